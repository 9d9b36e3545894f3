"""Qiskit's own optimizers, under the same budget and ledger as ours."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit_algorithms import optimizers as qiskit_optimizers
from qiskit_algorithms.utils import algorithm_globals

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.execution.seeding import swapped
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.optimizer import Optimizer
from qshotopt.runs.loop import Loop
from qshotopt.runs.protocol import Context, Request, State
from qshotopt.runs.results import Result
from qshotopt.runs.run import Run

PEERS = ("spsa", "nft", "cobyla")
_ENDLESS = 10**7
_SPSA_CALIBRATION = 50  # Values, which it asks for two at a time.


class _Spent(Exception):
    """Unwinds the foreign loop."""


@dataclass(eq=False, kw_only=True)
class QiskitOptimizer(Optimizer):
    """Runs an optimizer of qiskit-algorithms until it stops or the budget is spent. Each of its calls is an iteration.

    Its values come from the same estimator as ours, with shots weighted over commuting groups. That is less noisy than
    the equal shots for each group that it would get inside VQE.

    Args:
        method: `"spsa"`, `"nft"` or `"cobyla"`, with Qiskit's defaults but no limit on iterations. Or any instance
            with Qiskit's `minimize`; if the budget ends first, its answer is the lowest point that it saw.
        shots: For each value. They cover the whole of a data set if they can, and otherwise a mini-batch.
    """

    method: Any = "spsa"
    shots: int = 1024

    def __post_init__(self) -> None:
        super().__post_init__()
        self.shots = _checks.count("shots", self.shots, 2)
        if not hasattr(self.method, "minimize"):
            _checks.one_of("method", self.method, PEERS)
        if self.checkpoint is not None:
            raise ValueError("Qiskit's optimizers keep their state to themselves, so they cannot have a checkpoint.")

    def init(self, x0: Floats, context: Context) -> State:
        self._points, self._iterate, self._values = x0[None], None, np.empty(0)
        return {"x": x0, "lowest": np.inf}

    def request(self, state: State, context: Context) -> Request:
        rows = self.shots // max(context.problem.min_shots_per_row, 1)
        return Request(self._points, self.shots, batch_size=max(rows, 1))

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        self._values = estimate.values
        if self.method == "spsa":  # Its callback would cost a third value, and its two points lie around the iterate.
            return {"x": self._points.mean(axis=0)}
        if self._iterate is not None:
            return {"x": self._iterate}
        best = estimate.values.argmin()
        is_lower = estimate.values[best] < state["lowest"]
        return {"x": self._points[best], "lowest": estimate.values[best]} if is_lower else state

    def remark(self, result: Result) -> str:
        """A sentence for the result's message, if the budget ended before the method had got going."""
        if self.method != "spsa" or 2 * result.nit > _SPSA_CALIBRATION + 2:
            return ""
        return (
            f" SPSA first calibrates itself with {_SPSA_CALIBRATION} values, which take "
            f"{_SPSA_CALIBRATION * self.shots:,} shots. Raise the budget, or lower the shots for each value."
        )

    def start(self, *args: Any, **options: Any) -> Run:
        raise TypeError(
            "Qiskit's optimizers own their loop, so they cannot be stepped by hand. Use minimize and a hook."
        )

    def _drive(self, loop: Loop) -> None:
        x0 = loop.now.state["x"].copy()

        def fun(x: Floats) -> Any:
            self._points = np.array(x, dtype=float).reshape(-1, len(x0))
            if loop.step() is None:
                raise _Spent
            return self._values if np.size(x) > len(x0) else self._values[0]

        rng = np.random.default_rng(int(loop.context.rng.integers(2**31)))
        with swapped(algorithm_globals, "_random", rng), contextlib.suppress(_Spent):
            loop.conclude(self._method().minimize(fun, x0).x)

    def _method(self) -> Any:
        def moved(x: Floats) -> None:
            self._iterate = np.array(x)  # type: ignore[assignment]

        if self.method == "spsa":
            spsa = qiskit_optimizers.SPSA(maxiter=_ENDLESS)
            spsa.set_max_evals_grouped(2)
            return spsa
        if self.method == "nft":
            return qiskit_optimizers.NFT(maxiter=_ENDLESS, maxfev=_ENDLESS, callback=moved)
        return qiskit_optimizers.COBYLA(maxiter=10**5) if self.method == "cobyla" else self.method
