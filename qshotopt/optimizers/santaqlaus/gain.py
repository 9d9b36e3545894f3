"""Fits the size of an observable's trained weights to the answer, late in a run on data.

Those weights are learned at the iterate, whose heat makes its outputs less telling than the mean's. So they come out
too small for the mean. Two jobs measure the loss's slope along their common factor, the *gain*, at 1 and at
2. The gain becomes the root between the two, which for a squared loss is the minimum.
"""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus.guard import Guarded, GuardedState
from qshotopt.runs.bounds import clip
from qshotopt.runs.protocol import Context, Request

_FITTED_AT = 0.85  # Of the budget.
_SHARE = 0.015  # Of the budget, for each of the two jobs.
_MOST_GAIN = 2.0


class Gain(TypedDict):
    """The `factor` on the parameters that are `weights`, and the loss's `slope` by it at 1, once that is measured."""

    weights: Floats
    factor: float
    slope: float | None
    is_settled: bool


class GainState(GuardedState):
    gain: Gain


@dataclass(frozen=True)
class WithGain:
    inner: Guarded

    def init(self, x0: Floats, context: Context) -> GainState:
        return {**self.inner.init(x0, context), "gain": self._unmeasured(context)}

    def extended(self, state: GainState, context: Context, factor: float) -> GainState:
        return {**self.inner.extended(state, context, factor), "gain": self._unmeasured(context)}

    def request(self, state: GainState, context: Context) -> Request | None:
        """A weight's derivative comes from the unshifted shots, so the shifted ones are as few as can be."""
        if not _is_due(state, context):
            return self.inner.request(state, context)
        gain = state["gain"]
        is_second = gain["slope"] is not None
        point = clip(state["descent"]["x"] * _MOST_GAIN ** (is_second * gain["weights"]), context.bounds)
        values = Request(point[None], MIN_DRAWS)
        values = self.inner.inner.with_value_shots(values, int(_SHARE * context.total_shots), context)
        return replace(values, gradient_shots=np.full(len(point), MIN_DRAWS), same_batch=is_second)

    def update(self, state: GainState, estimate: Estimate, context: Context) -> GainState:
        gain = state["gain"]
        if _is_due(state, context):
            gain = measured(gain, state["descent"]["x"], estimate)
            inner = GuardedState(x=state["descent"]["x"], descent=state["descent"], guard=None)
        else:
            inner = self.inner.update(state, estimate, context)
        return {**inner, "x": inner["x"] * gain["factor"] ** gain["weights"], "gain": gain}

    def _unmeasured(self, context: Context) -> Gain:
        problem = context.problem
        is_weight = problem.is_coefficient & ~problem.is_angle & (self.inner.inner.settings.scale > 0)
        least = context.gradient_cost(np.full(context.num_parameters, MIN_DRAWS)) + context.job_overhead
        is_worthwhile = is_weight.any() and not problem.is_linear and 2 * least < _SHARE * context.total_shots
        return Gain(weights=1.0 * is_weight, factor=1.0, slope=None, is_settled=not is_worthwhile)


def _is_due(state: GainState, context: Context) -> bool:
    return state["guard"] is None and not state["gain"]["is_settled"] and context.progress >= _FITTED_AT


def measured(gain: Gain, mean: Floats, estimate: Estimate) -> Gain:
    direction = mean * gain["weights"]
    slope = float(direction @ estimate.gradient)
    first = gain["slope"]
    if first is None:
        return gain | {"slope": slope, "is_settled": bool(slope >= -np.sqrt(direction**2 @ estimate.variance))}
    way = min(first / (first - slope), 1.0) if slope > first else 0.0
    return gain | {"factor": 1 + way * (_MOST_GAIN - 1), "is_settled": True}
