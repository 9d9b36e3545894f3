"""The options of a run, which every optimizer takes: their checks, and how they are copied and pickled."""

import copy
import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Self

import numpy as np

from qshotopt import _checks
from qshotopt.estimation.derivatives.shifts import ParameterShift
from qshotopt.estimation.measurement.grouping import BASIS_KINDS, BasisKind
from qshotopt.estimation.mitigation.channel import MitigationOption, as_methods
from qshotopt.estimation.sampling.allocation import Allocation
from qshotopt.execution.connect import Backend, Primitive, Seed, check_connection, generator
from qshotopt.execution.ledger import Bill, CostModel
from qshotopt.objectives.estimates import check_scheme
from qshotopt.runs.budget import Limits
from qshotopt.runs.credentials import Detached, without_credentials
from qshotopt.runs.fits import Fit
from qshotopt.runs.results import Record, Result
from qshotopt.runs.saving.identity import chosen_options

_SHARED_BY_COPIES = ("primitive", "backend", "hook", "callback", "last_result")


def _incidental(default: Any, *, init: bool = True) -> Any:
    """An option that a resumed run is free to change."""
    return field(default=default, init=init, repr=False, compare=False)


def _checked_tiles(tiles: Any) -> int | Literal["auto"]:
    if isinstance(tiles, str) and tiles == "auto":
        return "auto"
    try:
        return _checks.count("tiles", tiles)
    except ValueError:
        raise ValueError(f"tiles must be 'auto' or a whole number of at least 1, got {tiles!r}.") from None


@dataclass(eq=False)
class RunOptions:
    """`Optimizer` documents these. They count towards a checkpoint's identity unless they are `_incidental`."""

    shot_budget: int | None = None
    _: KW_ONLY
    qpu_seconds: float | None = None
    target_stderr: float | None = None
    primitive: Primitive | None = _incidental(None)
    backend: Backend | None = _incidental(None)
    seed: Seed = None
    checkpoint: str | os.PathLike[str] | None = _incidental(None)
    cost_model: CostModel | None = None
    mitigation: MitigationOption = None
    allocation: Allocation = "auto"
    bases: BasisKind = "qubit_wise"
    suffix_average: float = 0.0
    max_iterations: int | None = None
    final_share: float | None = None
    tiles: int | Literal["auto"] = 1
    retries: int = _incidental(2)
    hook: Callable[[Record], Any] | None = _incidental(None)
    progress: bool = _incidental(False)
    last_result: Result | None = _incidental(None, init=False)
    bill: Bill = _incidental(Bill(), init=False)
    _last_fit: Fit | None = _incidental(None, init=False)
    callback: Callable[..., Any] | None = _incidental(None, init=False)

    _needs_expectations = False  # Whether the method cannot work from scores of single shots.

    def __post_init__(self) -> None:
        self._check_attached()
        if self.shot_budget is None and self.qpu_seconds is None:
            raise ValueError("A budget is needed: pass shot_budget, qpu_seconds or both.")
        if self.shot_budget is not None:
            self.shot_budget = _checks.count("shot_budget", self.shot_budget)
        if self.qpu_seconds is not None:
            self.qpu_seconds = _checks.positive("qpu_seconds", self.qpu_seconds)
        if self.target_stderr is not None:
            self.target_stderr = _checks.positive("target_stderr", self.target_stderr)
        if self.max_iterations is not None:
            self.max_iterations = _checks.count("max_iterations", self.max_iterations)
        if self.final_share is not None:
            self.final_share = _checks.fraction("final_share", self.final_share)
        self.tiles = _checked_tiles(self.tiles)
        self.retries = _checks.count("retries", self.retries, 0)
        _checks.fraction("suffix_average", self.suffix_average, or_one=True)
        _checks.one_of("bases", self.bases, BASIS_KINDS)
        check_connection(self.primitive, self.backend)
        check_scheme(self.allocation, ParameterShift())
        as_methods(self.mitigation)
        generator(self.seed, None)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path, got {self.checkpoint!r}.")
        if not isinstance(self.cost_model, CostModel | None):
            raise TypeError(f"cost_model must be a CostModel, got {self.cost_model!r}.")
        if not (self.hook is None or callable(self.hook)):
            raise TypeError(f"hook must be a function, got {self.hook!r}.")

    def _limits(self) -> Limits:
        return Limits(self.shot_budget, self.qpu_seconds, self.max_iterations, self.target_stderr)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(generator(self.seed, self.primitive).integers(2**63))

    def _check_attached(self) -> None:
        if isinstance(self.backend, Detached) and isinstance(self.primitive, Primitive):
            self.backend = None
        if missing := [name for name, value in vars(self).items() if isinstance(value, Detached)]:
            raise ValueError(
                f"This optimizer was saved without its {' and '.join(missing)}, to keep an account's token out of the "
                f"file. Set optimizer.{missing[0]} again."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Whatever leads to an IBM account holds its token, and is left out. A host sets `callback` anew."""
        state = {
            name: value if name == "last_result" else without_credentials(value) for name, value in vars(self).items()
        }
        return state | {"callback": None} if isinstance(state.get("callback"), Detached) else state

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies share their connection to a device, and those who listen to them."""
        clone = memo[id(self)] = copy.copy(self)
        own = {name: value for name, value in vars(self).items() if name not in _SHARED_BY_COPIES}
        vars(clone).update(copy.deepcopy(own, memo))
        return clone


def settings_of(options: RunOptions) -> dict[str, Any]:
    """The method and the options that its results depend on. Those left at their defaults are not listed."""
    return {"optimizer": type(options).__name__} | chosen_options(options)
