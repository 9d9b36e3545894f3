"""What an optimizer gets from the algorithm that called it, and what it owes in return."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers import BackendV2

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.connect import Primitive
from qshotopt.execution.executors import Executor
from qshotopt.execution.ledger import Bill
from qshotopt.execution.seeding import layers_of
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.objective import Objective, definition_of

_LEARNING_DEFAULTS = ("QMLSampler", "QMLEstimator")


Note = dict[str, Any]
"""What a host keeps in a checkpoint: numbers, strings, arrays, and lists and dicts of them."""

RELEASE_2 = "release 0.2"
"""A key in the note of a run that release 0.2 or an earlier one began. It gives the objective's fingerprint."""


class Opening(NamedTuple):
    """What a run offers its host before it begins. It serves one that has to measure to know its objective.

    Attributes:
        connect: Takes the host's primitive or backend. The optimizer's own come first, if it `overrides_primitive`.
        channel: The one that the run would open on an executor.
        notes: Those of the runs in the checkpoint, or `None` for a run that has none.
        resumed_note: That of the run which is likely to be resumed.
        must_resume: Whether a run that the checkpoint does not hold would be refused.
    """

    connect: Callable[[Primitive | None, BackendV2 | None], Executor]
    overrides_primitive: bool
    channel: Callable[[Executor], Channel]
    generator: Callable[[], np.random.Generator]
    shot_budget: float
    qpu_seconds: float
    retries: int
    notes: Sequence[Note | None]
    resumed_note: Note | None
    must_resume: bool

    def total_shots(self, executor: Executor) -> float:
        """What the whole budget would buy if jobs were free."""
        return min(self.shot_budget, self.qpu_seconds / executor.ledger.prices.per_shot)


class Hosted:
    """An objective, with the host's primitive, or `None` where the embedded simulator stands in for that.

    Attributes:
        wants_counts, wants_items: Whether `finish` needs the final estimate's outcomes, and the value of each item.
        planned_iterations: If the caller has set it, the budget should be spent within so many iterations.
        cautions: Reasons not to take the result at face value. They are complete once `finish` has been called.
        note: What the checkpoint is to keep for the host.
    """

    planned_iterations: int | None = None
    wants_counts = False
    wants_items = False
    cautions: tuple[str, ...] = ()
    note: Note | None = None

    def __init__(self, objective: Objective, primitive: Primitive | None = None) -> None:
        self.objective = objective
        self.primitive = None if is_ideal(primitive) else primitive

    def connect(self, opening: Opening) -> Executor:
        """The run's executor. Whatever has been `spent` on the way is on its ledger."""
        return opening.connect(self.primitive, None)

    @property
    def spent(self) -> Bill:
        """What `connect` has spent, even if it failed."""
        return Bill()

    @property
    def is_literal(self) -> bool:
        """Whether the objective is the very function to be minimized, so that its structure can be relied on."""
        return type(self).evaluator is Hosted.evaluator

    def fingerprint(self) -> str:
        """By which a checkpoint knows the problem."""
        return definition_of(self.objective).fingerprint()

    def evaluator(self, channel: Channel, scheme: Scheme) -> Evaluator:
        """What plans and runs the jobs that measure the objective."""
        return Evaluator(self.objective, channel, scheme)

    def report(self, x: Floats, value: float, stderr: float, callback: Callable[..., Any] | None) -> None:
        """Tell the host of a value that a step has measured. `callback` is the one that it set on the optimizer."""

    def finish(
        self, x: Floats, value: float, stderr: float, counts: dict[int, float], items: Sequence[float] = ()
    ) -> None:
        """Tell the host where the run ended, and the final estimate's outcomes and items' values if it wants them."""


def is_ideal(primitive: Any) -> bool:
    """Whether it is exactly one of Qiskit's reference simulators. A subclass may do anything, so it is not."""
    kind = type(primitive)
    is_default = kind.__module__.startswith("qiskit_machine_learning.") and kind.__name__ in _LEARNING_DEFAULTS
    return is_default or kind in (StatevectorSampler, StatevectorEstimator)


def sampler_of(fidelity: Any) -> Primitive | None:
    """The primitive inside one of qiskit-algorithms' state fidelities."""
    return next(iter(layers_of(fidelity)[1:]), None)


def is_local(fidelity: Any) -> bool:
    """Whether a state fidelity averages over single qubits."""
    return bool(getattr(fidelity, "_local", False))


def closure_of(fun: Any) -> dict[str, Any]:
    """The variables that a nested function takes from the one around it."""
    if not inspect.isfunction(fun) or not fun.__closure__:
        return {}
    try:
        return {name: cell.cell_contents for name, cell in zip(fun.__code__.co_freevars, fun.__closure__, strict=True)}
    except ValueError:  # One of them is not assigned yet.
        return {}
