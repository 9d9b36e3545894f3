"""What an optimizer gets from the algorithm that called it, and what it owes in return."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.primitives import StatevectorEstimator, StatevectorSampler

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.connect import Primitive
from qshotopt.execution.seeding import layers_of
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.objective import Objective

_LEARNING_DEFAULTS = ("QMLSampler", "QMLEstimator")


class Hosted:
    """An objective, with the host's primitive, or `None` where the embedded simulator stands in for that.

    Attributes:
        wants_counts, wants_items: Whether `finish` needs the final estimate's outcomes, and the value of each item.
        planned_iterations: If the caller has set it, the budget should be spent within so many iterations.
        cautions: Reasons not to take the result at face value. They are complete once `finish` has been called.
    """

    planned_iterations: int | None = None
    wants_counts = False
    wants_items = False
    cautions: tuple[str, ...] = ()

    def __init__(self, objective: Objective, primitive: Primitive | None = None) -> None:
        self.objective = objective
        self.primitive = None if is_ideal(primitive) else primitive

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
