"""What the three ways of minimizing a function have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Channel, Order
from qshotopt.estimation.planner import Planner
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.batches import Job, Samples
from qshotopt.execution.service import Ticket
from qshotopt.hosts.functions.asks import Bits, Histogram, Mean, Measured
from qshotopt.hosts.functions.calls import Call, CostFunction
from qshotopt.hosts.functions.gauge import Gauging, Readings
from qshotopt.hosts.functions.resampling import Value
from qshotopt.objectives.evaluation import Estimate, Evaluation, Evaluator
from qshotopt.objectives.objective import Objective

STEP_SPLITS = 2  # For the error of a value that only steers a step.
FINAL_SPLITS = 48
_OTHER_OUTCOMES = 8
_NO_ORDER = Order(Job([], 0, 0))


class Measuring(Protocol):
    """The part of an `Evaluator` that differs between routes."""

    planner: Planner

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | None, rng: np.random.Generator
    ) -> Any: ...

    def run(
        self, planned: Any, rng: np.random.Generator, ticket: Ticket, /, *, with_calibration: bool = False
    ) -> Estimate: ...


class Route(ABC):
    """A way to minimize a function.

    Attributes:
        objective: What a method may know of the function. Only on the affine route is it the function itself.
        is_literal: Whether measuring that objective is all there is to do.
    """

    objective: Objective
    is_literal = False

    @abstractmethod
    def measuring(self, channel: Channel, scheme: Scheme) -> Measuring: ...

    @abstractmethod
    def report(self, x: Floats, value: float, stderr: float) -> None:
        """Hear of a step's value. It may raise `Departure`."""

    @abstractmethod
    def finish(self, x: Floats, value: float, stderr: float) -> None:
        """Call the function with the final estimate's measurements. It may raise `Departure`."""

    @property
    @abstractmethod
    def cautions(self) -> tuple[str, ...]: ...


class GeneralRoute(Route):
    """One that measures by calling the function.

    Attributes:
        limits: The lower bounds and the upper ones, outside which it is never called.
        spread: Roughly the standard deviation that one shot gave its value at the start.
        least_shots: For each basis of a call's circuits. It grows if so few shots give values that are not finite.
    """

    LEAST_SHOTS: ClassVar[int]

    def __init__(self, function: CostFunction, limits: Floats, spread: float) -> None:
        self.function = function
        self.limits = limits
        self.spread = spread
        self.least_shots = self.LEAST_SHOTS
        self._outcomes: dict[tuple[int, int], Bits] = {}  # By an ask's place and width, the most that one job saw.
        self._final: tuple[Call, Value] | None = None

    def estimate(
        self, values: Sequence[Value], call: Call, measured: Sequence[Measured], *, is_final: bool
    ) -> Estimate:
        """One without a gradient, given the call for the first value and what was measured for that."""
        estimate = of_values(values, self.spread / max(sum(result.shots for result in measured), 1))
        histograms = {k: result for k, result in enumerate(measured) if isinstance(result, Histogram)}
        for k, (outcomes, _) in histograms.items():
            key = (k, outcomes.shape[1])
            self._outcomes[key] = max(self._outcomes.get(key, outcomes), outcomes, key=len)
        if is_final:
            self._final = call, values[0]
            estimate = replace(estimate, resolution=max(estimate.resolution, self._one_shot(call, histograms)))
        bare = [mean._replace(value=mean.raw) for mean in measured if isinstance(mean, Mean) and mean.raw is not None]
        if not bare:
            return estimate
        is_known = np.isfinite([mean.value for mean in bare]).all()
        return replace(estimate, raw=(self.function.again(call, bare) if is_known else np.nan, estimate.stderr))

    def _one_shot(self, call: Call, histograms: dict[int, Histogram]) -> float:
        """The most that one shot would change the value, had it given an outcome that came earlier in the run."""
        changes = [0.0]
        for k, histogram in histograms.items():
            for outcome in self._outcomes[k, histogram.outcomes.shape[1]][:_OTHER_OUTCOMES]:
                bits = np.array(call.told[k])
                bits[0] = outcome
                change = self.function.again(call, [*call.told[:k], bits, *call.told[k + 1 :]]) - call.value
                changes.append(abs(change) * len(bits) / histogram.shots)
        return max(filter(np.isfinite, changes))

    def report(self, x: Floats, value: float, stderr: float) -> None:
        """The function has seen the step's results already."""

    def finish(self, x: Floats, value: float, stderr: float) -> None:
        """So that its log ends with a measurement at the answer, and not with a resample."""
        if self._final is not None:
            self.function.again(self._final[0], self._final[0].told)

    @property
    def cautions(self) -> tuple[str, ...]:
        if self._final is None or (value := self._final[1]).bias ** 2 <= value.variance:
            return ()
        return (
            f"The cost function is curved, so shot noise biased its value by about {value.bias:.2g}, which is more "
            "than the standard error. That was subtracted, but a part may remain. More shots shrink it.",
        )


def count_splits(*, has_gradient: bool, is_final: bool) -> int:
    """Of the shots, for a value's error. That of a step only steers it, and points without a gradient are compared."""
    return FINAL_SPLITS if is_final else STEP_SPLITS if has_gradient else 4 * STEP_SPLITS


class Shifts(Evaluator):
    """The gradient of a linear objective, in a job that is another's."""

    def cost(self, gradient: GradientOrder | None) -> int:
        """Roughly, in shots."""
        return 0 if gradient is None else 2 * int(gradient.draws.max(initial=0)) * self.planner.design.num_pools

    def planned(self, x: Floats, gradient: GradientOrder, rng: np.random.Generator) -> Evaluation:
        items = np.arange(self.definition.num_items)
        plan = self.planner.plan(x[None], items, 0, gradient, rng)
        return Evaluation(x[None], items, plan, _NO_ORDER, gradient.draws.shape)

    def gradient(self, planned: Evaluation, samples: Iterable[Samples], coefficients: Floats | None = None) -> Estimate:
        """An estimate whose values mean nothing. The shots may be scored with other coefficients than the model's."""
        plan = planned.plan if coefficients is None else replace(planned.plan, coefficients=coefficients)
        return self._estimate(planned, plan.read(samples))


class Joint(NamedTuple):
    """One job for what a gauge measures, and for the shifted circuits of any number of gradients."""

    gauging: Gauging
    shifts: Sequence[Evaluation]
    channel: Channel
    order: Order

    @classmethod
    def of(cls, gauging: Gauging, shifts: Sequence[Evaluation], channel: Channel, rng: np.random.Generator) -> "Joint":
        batches = [*gauging.batches, *(batch for each in shifts for batch in each.plan.batches)]
        return cls(
            gauging, shifts, channel, channel.order(batches, rng, min_samples=MIN_DRAWS) if batches else _NO_ORDER
        )

    @property
    def job(self) -> Job:
        return self.order.job

    def run(self, rng: np.random.Generator, ticket: Ticket, *, with_calibration: bool = False) -> "Delivered":
        measured = self.channel.executor.run(self.job, rng, ticket) if self.job.batches else []
        own, *shifted = self._divided(self.order.deliver(measured))
        delivered = Delivered(self.gauging.read(own), [], None, shifted)
        if not (with_calibration and self.channel.is_mitigated):
            return delivered
        others = [self.gauging.read(self._divided(each)[0]) for each in self.order.variations(measured)]
        return delivered._replace(others=others, bare=self.gauging.read_unmitigated(own))

    def _divided(self, samples: Iterable[Samples]) -> list[list[Samples]]:
        edges = np.cumsum([0, len(self.gauging.batches), *(len(each.plan.batches) for each in self.shifts)])
        parts: list[list[Samples]] = [[] for _ in edges[1:]]
        for chunk in samples:
            part = np.searchsorted(edges, chunk.batch, side="right") - 1
            parts[part].append(chunk._replace(batch=int(chunk.batch - edges[part])))
        return parts


class Delivered(NamedTuple):
    """What a joint job measured.

    Attributes:
        others, bare: Of a final estimate, the readings under each error of a calibration, and without mitigation.
        shifted: The samples of each gradient.
    """

    readings: Readings
    others: list[Readings]
    bare: Readings | None
    shifted: list[list[Samples]]

    def results(self, rng: np.random.Generator, draws: int) -> list[list[Measured]]:
        """For each call, the result of each ask, with so many draws of each mean's noise."""
        results = self.readings.results(rng, draws, self.others)
        if self.bare is None:
            return results
        raw = iter(self.bare.values.tolist())
        return [[mean._replace(raw=next(raw)) for mean in own if isinstance(mean, Mean)] for own in results]


def of_values(values: Sequence[Value], resolution: float) -> Estimate:
    """An estimate without a gradient."""
    nothing = np.empty(0)
    variances = np.array([each.variance for each in values])
    return Estimate(
        np.array([each.value for each in values]), variances, nothing, nothing, nothing, resolution=resolution
    )
