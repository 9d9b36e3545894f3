"""What a run returns."""

import math
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from typing import Any

from qiskit import QuantumCircuit

from qshotopt._types import Floats


class StopReason(StrEnum):
    """Why a run ended. Each equals its name in lower case."""

    BUDGET = "budget"
    TARGET = "target"
    MAX_ITERATIONS = "max_iterations"
    HOOK = "hook"
    BY_HAND = "by_hand"
    CONSTANT = "constant"
    CONVERGED = "converged"
    SHORT_DELIVERY = "short_delivery"
    INTERRUPTED = "interrupted"

    @property
    def sentence(self) -> str:
        return _SENTENCES[self]

    @classmethod
    def told_by(cls, message: str) -> "StopReason":
        """For what releases 0.1 and 0.2 have saved, which is only the message."""
        return next((reason for reason in cls if message.startswith(reason.sentence)), cls.INTERRUPTED)


_SENTENCES = {
    StopReason.BUDGET: "The budget is spent.",
    StopReason.TARGET: "The target was reached.",
    StopReason.MAX_ITERATIONS: "max_iterations was reached.",
    StopReason.HOOK: "The hook stopped the run.",
    StopReason.BY_HAND: "The run was stopped by hand.",
    StopReason.CONSTANT: "No parameter affects the objective.",
    StopReason.CONVERGED: "The optimizer stopped by itself.",
    StopReason.SHORT_DELIVERY: "The primitive returned too few shots to go on.",
    StopReason.INTERRUPTED: "The run was interrupted.",
}


@dataclass(frozen=True, eq=False)
class Record:
    """One iteration.

    Attributes:
        iteration: Counted from 1.
        x: The method's best estimate of the minimum when it ended.
        fun, fun_stderr: A rough estimate of the objective where the iteration's own job measured it. That is not at
            `x`: it is from before the move, and a method that averages measures at its iterates.
        shots, circuits, jobs, qpu_seconds: The bill so far.
    """

    iteration: int
    x: Floats
    fun: float
    fun_stderr: float
    shots: int
    circuits: int
    jobs: int
    qpu_seconds: float


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run, and its bill.

    Attributes:
        x: The parameters found.
        fun, fun_stderr: A fresh estimate of the objective at `x`. Without one, as after an interruption, it is the
            last step's, and `message` says where and from how many shots that was measured.
        nit: Iterations.
        nfev: Points at which the objective was estimated. A gradient counts two for each parameter.
        shots: All that the primitive executed, the final estimate included.
        circuits: Executed rows of parameter values.
        jobs: Calls of the primitive.
        qpu_seconds: As the jobs reported, or else by the cost model. `message` says if a report is outstanding.
        message: Why the run ended.
        history: A record of each iteration.
        stop_reason: `"budget"`, `"target"`, `"max_iterations"`, `"hook"`, `"by_hand"`, `"constant"`, `"converged"`,
            `"short_delivery"` or `"interrupted"`.
        stages: The names of those that ran, such as `("refine", "final estimate")`.
        cautions: Sentences, each a reason not to take the result at face value. A sound run has none.
        raw_fun: The final estimate without mitigation. It equals `fun` where there is none.
        ansatz: For an `AdaptiveEnergy`, the circuit that was grown. `x` follows its `parameters`.
        best_bitstring, best_value: For a diagonal observable on a Sampler, the best outcome of all the run's shots,
            with qubit 0 rightmost.
    """

    x: Floats
    fun: float
    fun_stderr: float
    nit: int
    nfev: int
    shots: int
    circuits: int
    jobs: int
    qpu_seconds: float
    message: str
    history: tuple[Record, ...] = field(repr=False)
    _: KW_ONLY
    stop_reason: StopReason = StopReason.BUDGET
    stages: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    raw_fun: float = math.nan
    ansatz: QuantumCircuit | None = field(default=None, repr=False)
    best_bitstring: str | None = None
    best_value: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that was pickled before release 0.3 has only the fields up to `history`."""
        vars(self).update({"stop_reason": StopReason.told_by(state["message"]), "raw_fun": state["fun"]} | state)
