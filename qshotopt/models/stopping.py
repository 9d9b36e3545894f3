"""Early stopping: ends a fit once the loss on rows that it does not train on has stopped falling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qshotopt._types import Floats
from qshotopt.runs.budget import Limits
from qshotopt.runs.results import Record

_CHECKS = 20  # Over the whole budget. A single iteration moves the weights too little to tell.
_LEAST_GAIN = 0.005  # Of the best loss so far.


@dataclass
class EarlyStopping:
    """An optimizer's hook, which first calls the `hook` that the optimizer had.

    Attributes:
        patience: The checks in a row without a gain after which it stops the run.
        losses: That of each check.
    """

    loss: Callable[[Floats], float]
    limits: Limits
    patience: int
    hook: Callable[[Record], Any] | None
    losses: list[float] = field(default_factory=list)
    _last_check: int = 0

    def __call__(self, record: Record) -> Any:
        verdict = None if self.hook is None else self.hook(record)
        spent = zip((record.shots, record.qpu_seconds, record.iteration), self.limits, strict=False)
        check = int(_CHECKS * max(used / cap for used, cap in spent if cap))
        if check > self._last_check:
            self._last_check = check
            self.losses.append(self.loss(record.x))
        earlier, recent = self.losses[: -self.patience], self.losses[-self.patience :]
        has_stalled = bool(earlier) and min(recent) > (1 - _LEAST_GAIN) * min(earlier)
        return has_stalled or verdict
