"""Gradient methods, each composed of a rule for its steps and a rule for its shots."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.derivatives.shifts import ParameterShift, ShiftRule
from qshotopt.estimation.scheme import Scheme
from qshotopt.objectives.estimates import check_scheme
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.optimizer import Optimizer
from qshotopt.optimizers.rules.schedules import Scheduled, at, check_scheduled
from qshotopt.runs.protocol import Context, Request, State

_JOB_SHOTS_PER_OVERHEAD = 2


class UpdateRule(ABC):
    """Moves `state["x"]`. Each method returns only the entries of the state that it sets."""

    def init(self, x0: Floats, context: Context) -> State:
        return {}

    @abstractmethod
    def update(self, state: State, estimate: Estimate, context: Context) -> State: ...


class ShotRule(ABC):
    """Chooses the next gradient's shots. Its `update` follows the update rule's, and may read all of the state."""

    def init(self, x0: Floats, context: Context) -> State:
        return {}

    @abstractmethod
    def shots(self, state: State, context: Context) -> Floats | float:
        """For each side of each parameter's shift, over the whole mini-batch."""

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        return {}


@dataclass(eq=False, kw_only=True)
class GradientOptions(Optimizer):
    """The options of any method that measures gradients. `GradientOptimizer` documents them."""

    rule: ShiftRule = ParameterShift()
    batch_size: Scheduled | None = None
    min_shots: int = 2
    min_job_shots: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_scheme(self.allocation, self.rule)
        check_scheduled("batch_size", self.batch_size)
        _checks.count("min_shots", self.min_shots, 2)
        if self.min_job_shots is not None:
            _checks.count("min_job_shots", self.min_job_shots, 0)

    def _gradient_request(self, x: Floats, shots: Floats | float, context: Context) -> Request:
        """The request for these shots, raised to `min_shots` and `min_job_shots`, on `batch_size` rows."""
        rows = self._rows(context)
        per_row = np.ceil(np.broadcast_to(shots, context.num_parameters) / (rows or 1))
        request = context.gradient_request(x, np.maximum(per_row, self.min_shots) * (rows or 1), rows)
        assert request.gradient_shots is not None
        scale = self._least_job_shots(context) / (context.gradient_cost(request.gradient_shots) + request.shots)
        return context.gradient_request(x, request.gradient_shots * scale, rows) if scale > 1 else request

    def _least_job_shots(self, context: Context) -> int:
        if self.min_job_shots is not None:
            return self.min_job_shots
        return int(min(_JOB_SHOTS_PER_OVERHEAD * context.job_overhead, context.total_shots / 20))

    def _rows(self, context: Context) -> int | None:
        if self.batch_size is None or context.data_size == 1:
            return None
        return min(max(round(at(self.batch_size, context.progress)), 1), context.data_size)

    def scheme(self, total_shots: int) -> Scheme:
        return Scheme(self.allocation, self.rule)


@dataclass(frozen=True)
class Composed:
    """The method that two rules make. `gradient_request` turns the shot rule's numbers into a request."""

    rules: Callable[[Context], tuple[UpdateRule, ShotRule]]
    gradient_request: Callable[[Floats, Floats | float, Context], Request]

    def init(self, x0: Floats, context: Context) -> State:
        steps, shots = self.rules(context)
        return {"x": x0} | steps.init(x0, context) | shots.init(x0, context)

    def request(self, state: State, context: Context) -> Request:
        return self.gradient_request(state["x"], self.rules(context)[1].shots(state, context), context)

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        steps, shots = self.rules(context)
        state = state | steps.update(state, estimate, context)
        return state | shots.update(state, estimate, context)


@dataclass(eq=False, kw_only=True)
class GradientOptimizer(GradientOptions):
    """A method that takes one gradient, in one job, for each step. A subclass names its two rules in `rules`.

    Args:
        rule: How far to shift. The default is the unbiased parameter shift.
        batch_size: Rows of data for each step; a number or a schedule. The default follows the shots.
        min_shots: For each side of each shift; and for each row, if `batch_size` is given.
        min_job_shots: Smaller steps are scaled up to this. By default that happens only where jobs cost time, so that
            their overhead stays below a third of it.
    """

    @abstractmethod
    def rules(self, context: Context) -> tuple[UpdateRule, ShotRule]:
        """The two rules. They keep nothing themselves: all that changes is in the state."""

    def init(self, x0: Floats, context: Context) -> State:
        return Composed(self.rules, self._gradient_request).init(x0, context)

    def request(self, state: State, context: Context) -> Request:
        return Composed(self.rules, self._gradient_request).request(state, context)

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        return Composed(self.rules, self._gradient_request).update(state, estimate, context)


def moving_average(average: Floats, sample: Floats, decay: float, count: int) -> Floats:
    """The exponential moving average after its `count`-th sample, corrected for its start at nothing."""
    return average + (sample - average) * ((1 - decay) / (1 - decay**count))
