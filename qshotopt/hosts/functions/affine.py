"""The fast route: a function that is a weighted sum of expectations on fixed circuits is an energy.

Its gradient is measured without it. It is called once a step with what was measured, which fills its log and checks
the formula. If it reads several values, each of them is measured, since their sum alone would not tell it any.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.batches import Job
from qshotopt.execution.service import Ticket
from qshotopt.hosts.functions.asks import Ask, Mean, Observable
from qshotopt.hosts.functions.bindings import Bindings
from qshotopt.hosts.functions.calls import CostFunction, Departure
from qshotopt.hosts.functions.energy_sum import Part, energy_sum
from qshotopt.hosts.functions.gauge import Gauge
from qshotopt.hosts.functions.probing import Formula
from qshotopt.hosts.functions.resampling import Value
from qshotopt.hosts.functions.route import Joint, Measuring, Route, Shifts, of_values
from qshotopt.hosts.hosted import is_ideal
from qshotopt.objectives.evaluation import Estimate, Evaluator
from qshotopt.objectives.objective import Objective

_LOGGED_WEIGHT = 0.05  # Of the values that the function only logs, all together, against those that it adds up.
_MOST_TO_COMPLETE = 0.05  # Of a gradient's shots, for a shot or two in every basis.


def affine_objective(formula: Formula, bindings: Bindings) -> Objective | None:
    """`None` if its circuits cannot share a job."""
    x = list(ParameterVector("_x", bindings.each[0].slopes.shape[1]))
    circuits = {}
    parts = []
    for ask, binding, weight in zip(bindings.asks, bindings.each, formula.weights, strict=True):
        if weight and isinstance(ask.readout, Observable):
            if id(binding) not in circuits:
                circuits[id(binding)] = binding.circuit(x)
            parts.append(Part(circuits[id(binding)], ask.readout.operator * weight))
    first = parts[0].circuit
    parts.append(Part(first, SparsePauliOp("I" * first.num_qubits, formula.offset)))
    return energy_sum(parts, x, formula.regularization)


class Affine(Route):
    """The route of a function with a formula.

    Attributes:
        latest: The last measurement of each value.
        references: The places of values that it only logs, from a reference simulator beside its real Estimator.
    """

    def __init__(
        self, function: CostFunction, formula: Formula, bindings: Bindings, objective: Objective, first: list[Mean]
    ) -> None:
        self._function = function
        self.formula = formula
        self.bindings = bindings
        self.objective = objective
        self.is_literal = len(first) == 1 and not formula.offset_variance
        self.latest = first
        self._measured_at: Floats | None = None
        self._is_fresh = False
        is_simulated = np.array([is_ideal(ask.runner) for ask in bindings.asks])
        is_weighted = formula.weights != 0
        self.references = np.flatnonzero(is_simulated & ~is_weighted & ~is_simulated[is_weighted].any())

    def measuring(self, channel: Channel, scheme: Scheme) -> Measuring:
        return Evaluator(self.objective, channel, scheme) if self.is_literal else _EachValue(self, channel, scheme)

    @property
    def cautions(self) -> tuple[str, ...]:
        if not self.formula.offset_variance:
            return ()
        return ("The cost function subtracts its first value, which had few shots. The standard error includes that.",)

    def take(self, x: Floats, means: dict[int, Mean], *, is_final: bool) -> None:
        """Take note of a measurement. Those of a final estimate's jobs are pooled."""
        is_repeat = is_final and self._measured_at is not None and np.array_equal(x, self._measured_at)
        self.latest = [
            old if k not in means else _pooled(old, means[k]) if is_repeat else means[k]
            for k, old in enumerate(self.latest)
        ]
        self._measured_at = x if is_final else None
        self._is_fresh = True

    def finish(self, x: Floats, value: float, stderr: float) -> None:
        self.report(x, value, stderr)

    def report(self, x: Floats, value: float, stderr: float) -> None:
        formula = self.formula
        asks = self.bindings.asks_at(x)
        if self.is_literal:
            (weight,) = formula.weights
            told = [
                self.latest[0]._replace(value=(value - formula(x, np.zeros(1))) / weight, stderr=stderr / abs(weight))
            ]
        elif self._is_fresh:
            told = [_exact(asks[k], mean) if k in self.references else mean for k, mean in enumerate(self.latest)]
        else:  # A finished run was read from its checkpoint.
            return
        returned = self._function.checked(x, asks, told).value
        expected = formula(x, np.array([mean.value for mean in told]))
        # Outside a value's range, where noise can lead, the function is free to clip it.
        if all(mean.is_in_range for mean in told) and not abs(returned - expected) <= formula.tolerance:
            raise Departure(f"returned {returned:.9g} where the weighted sum that it was near x0 gives {expected:.9g}")


class _EachValue:
    """Measures the gradient of the sum, and at each point every value that the function reads."""

    def __init__(self, route: Affine, channel: Channel, scheme: Scheme) -> None:
        self._route = route
        self._shifts = Shifts(route.objective, channel, scheme)
        self._gauge = Gauge(channel, scheme)
        self.planner = self._shifts.planner
        weights = route.formula.weights
        radii = np.array([mean.radius for mean in route.latest])
        self._size = float(np.linalg.norm(weights * radii))
        self._weighted = np.flatnonzero(weights)
        self._all = np.setdiff1d(np.arange(len(weights)), route.references)
        is_logged = (weights == 0) & (radii > 0)
        self._emphasis = np.abs(weights)
        self._emphasis[is_logged] = _LOGGED_WEIGHT * self._size / (is_logged.sum() * radii[is_logged])
        asks = route.bindings.asks
        self._least_shots = MIN_DRAWS * self._gauge.count_settings([asks[k] for k in self._all])

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | None, rng: np.random.Generator
    ) -> "_Planned":
        """If a shot or two in every basis is too dear, the sum is sampled, and logged values stay as they were."""
        is_complete = self._least_shots <= max(shots, _MOST_TO_COMPLETE * self._shifts.cost(gradient))
        places = self._all if is_complete else self._weighted
        calls = [[asks[k] for k in places] for asks in map(self._route.bindings.asks_at, points)]
        floor = MIN_DRAWS if is_complete else None
        gauging = self._gauge.plan(calls, np.full(len(points), shots), floor, rng, self._emphasis[places])
        shifts = [] if gradient is None else [self._shifts.planned(points[0], gradient, rng)]
        return _Planned(Joint.of(gauging, shifts, self._shifts.channel, rng), points, places, max(shots, MIN_DRAWS))

    def run(
        self, planned: "_Planned", rng: np.random.Generator, ticket: Ticket, /, *, with_calibration: bool = False
    ) -> Estimate:
        points = planned.points
        formula = self._route.formula
        readings, others, bare, shifted = planned.joint.run(rng, ticket, with_calibration=with_calibration)
        weights = formula.weights[planned.places]
        sums, variances = readings.weighted_sums(weights)
        shared = sum(((other.weighted_sums(weights)[0] - sums) ** 2 for other in others), np.zeros(len(points)))
        shared += with_calibration * formula.offset_variance
        variances += shared
        constants = formula.offset + formula.regularization * (points**2).sum(axis=1)
        values = sums + constants
        means = zip(planned.places.tolist(), readings.results(rng)[0], strict=True)
        self._route.take(points[0], {k: mean for k, mean in means if isinstance(mean, Mean)}, is_final=with_calibration)
        estimate = of_values(list(map(Value, values, variances)), self._size / planned.shots)
        if bare is not None:
            raw, raw_variances = bare.weighted_sums(weights)
            estimate = replace(estimate, raw=(float(raw[0] + constants[0]), float(np.sqrt(raw_variances[0]))))
        if not shifted:
            return replace(estimate, calibration_variance=float(shared[0]))
        gradient = self._shifts.gradient(planned.joint.shifts[0], shifted[0])
        return replace(gradient, values=values, value_variances=variances, resolution=estimate.resolution)


class _Planned(NamedTuple):
    """A job, the places of the values that it measures, and the shots for them at each point."""

    joint: Joint
    points: Floats
    places: Ints
    shots: int

    @property
    def job(self) -> Job:
        return self.joint.job


def _pooled(old: Mean, new: Mean) -> Mean:
    share = new.shots / (old.shots + new.shots or 1)
    value = old.value + share * (new.value - old.value)
    stderr = float(np.hypot((1 - share) * old.stderr, share * new.stderr))
    return new._replace(value=value, stderr=stderr, shots=old.shots + new.shots)


def _exact(ask: Ask, mean: Mean) -> Mean:
    assert isinstance(ask.readout, Observable)
    result = ask.runner.run([(ask.form.circuit, ask.readout.sparse, ask.values)]).result()[0]
    return mean._replace(value=float(result.data.evs), stderr=0.0)
