"""The route of any function of what fixed circuits give, such as a squared error, or a mean over counts.

Shift rules give the derivatives of the circuits' results, as for any objective. The function's own slopes come from
calling it again with those results moved a little, which costs no shots. The two factors come from different shots,
so the gradient of a function that is at most quadratic in the results has no bias.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterVector
from scipy import sparse

from qshotopt._types import Floats, Ints
from qshotopt.estimation.measurement.terms import Terms, decompose, zero_projector
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.batches import Job, Samples
from qshotopt.execution.service import Ticket
from qshotopt.hosts.functions.asks import Ask, Histogram, Mean, Measured, Observable, Told
from qshotopt.hosts.functions.bindings import Bindings, shared_template
from qshotopt.hosts.functions.calls import Call, CostFunction
from qshotopt.hosts.functions.count_slopes import Sampled, slopes_through_counts
from qshotopt.hosts.functions.energy_sum import Items
from qshotopt.hosts.functions.gauge import Gauge
from qshotopt.hosts.functions.resampling import corrected, dealt, finite, plain_value
from qshotopt.hosts.functions.route import GeneralRoute, Joint, Shifts, count_splits
from qshotopt.objectives.evaluation import Estimate, Evaluation
from qshotopt.objectives.losses import PlugInLoss
from qshotopt.objectives.objective import Objective

SLOPE_SHARE = 1.5  # Over the root of the number of shifts, it is the unshifted shots' ratio to the shifted ones.
_STEP = 0.01  # By which a parameter is moved, to see what it does beside turning gates.


UNKNOWN_LOSS = PlugInLoss(lambda outputs, targets: outputs)
"""Tells a method that the objective is not linear, nor a polynomial. No estimate goes through it."""


class _Family:
    """Asks whose circuits are the items of one model. One that is sampled has a projector on its qubits for a term.

    Attributes:
        places: Of the asks, in a call.
        item, table: For each of them, its item, and its coefficients on the model's terms.
        linear: The model as an objective, in which each ask counts by its own range. That divides the shots.
    """

    def __init__(self, bindings: Bindings, places: list[int], items: Items, item: Ints, scale: float) -> None:
        self.places = places
        self.item = item
        terms, self.table = _terms_of([bindings.asks[k] for k in places])
        self._sum_by_item = sparse.csr_array((np.ones(len(item)), (item, np.arange(len(item)))))
        radii = abs(self.table).sum(axis=1)
        squares = sparse.diags_array(1 / np.where(radii > 0, radii, 1) ** 2) @ self.table**2
        sizes = scale * np.sqrt((self._sum_by_item @ squares).toarray())
        self.model = items.model(terms, np.pad(sizes, ((0, 0), (0, 1))))
        self.linear = Objective(self.model, list(ParameterVector("_x", items.template.num_parameters)))

    @classmethod
    def if_alike(cls, bindings: Bindings, places: list[int], scale: float) -> "_Family | None":
        keys = [(id(bindings.each[k]), type(bindings.asks[k].readout)) for k in places]
        distinct = {key: bindings.each[k] for key, k in zip(keys, places, strict=True)}
        item = {key: index for index, key in enumerate(distinct)}
        x = list(ParameterVector("_x", bindings.each[0].slopes.shape[1]))
        items = shared_template(list(distinct.values()), x)
        return items and cls(bindings, places, items, np.array([item[key] for key in keys]), scale)

    def coefficients(self, weights: Floats) -> Floats:
        """Those of the sum of a call's expectations with these weights."""
        table = (self._sum_by_item @ sparse.diags_array(weights[self.places]) @ self.table).toarray()
        return np.pad(table, ((0, 0), (0, 1)))[:, None]


class ChainRule(GeneralRoute):
    """All circuits that depend on `x` are one family if they can be, and else each form is one.

    Attributes:
        slope_share: It is 0 for a function that seems linear in its results, whose slopes need no shots.
    """

    LEAST_SHOTS = 4

    def __init__(
        self, function: CostFunction, bindings: Bindings, limits: Floats, spread: float, *, seems_linear: bool
    ) -> None:
        super().__init__(function, limits, spread)
        self.slope_share = 0.0 if seems_linear else SLOPE_SHARE
        self.bindings = bindings
        places = [k for k, binding in enumerate(bindings.each) if binding.slopes.any()]
        scale = (spread or 1) / len(places)
        families = [_Family.if_alike(bindings, places, scale)]
        if families[0] is None:
            by_form = defaultdict(list)
            for k in places:
                by_form[bindings.each[k].form].append(k)
            families = [_Family.if_alike(bindings, own, scale) for own in by_form.values()]
        self.families = sorted(filter(None, families), key=lambda each: -len(set(each.model.template.entry_parameter)))
        self.objective = Objective(self.families[0].model, self.families[0].linear.parameters, UNKNOWN_LOSS)

    def measuring(self, channel: Channel, scheme: Scheme) -> "_Measuring":
        return _Measuring(self, channel, scheme)


def _terms_of(asks: list[Ask]) -> tuple[Terms, sparse.csr_array]:
    """The terms of all asks, and each ask's coefficients without its constant."""
    width = asks[0].form.circuit.num_qubits
    operators = {ask.readout.key: ask.readout.operator for ask in asks if isinstance(ask.readout, Observable)}
    terms = Terms(np.empty((0, width), dtype=np.int8), np.empty(0, dtype=bool))
    table = np.empty((0, 1))
    if operators:
        terms, table = decompose(list(operators.values()))
    keys = [
        ask.readout.key if isinstance(ask.readout, Observable) else tuple(sorted(set(ask.form.reads.values())))
        for ask in asks
    ]
    measured = [key for key in dict.fromkeys(keys) if key not in operators]
    for qubits in measured:
        terms = terms.joined(zero_projector(width, qubits))  # type: ignore[arg-type]
    row = {key: k for k, key in enumerate([*operators, *measured])}
    rows = sparse.block_diag([table[:, :-1].real, np.eye(len(measured))], format="csr")
    return terms, sparse.csr_array(rows)[[row[key] for key in keys]]


class _Planned(NamedTuple):
    joint: Joint
    points: Floats

    @property
    def job(self) -> Job:
        return self.joint.job


class _Measuring:
    def __init__(self, route: ChainRule, channel: Channel, scheme: Scheme) -> None:
        self._route = route
        self._function = route.function
        self._channel = channel
        self._shifts = [Shifts(family.linear, channel, scheme) for family in route.families]
        self._gauge = Gauge(channel, scheme)
        self._gauge.count_settings(route.bindings.asks)  # What cannot run fails here.
        self.planner = self._shifts[0].planner

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | None, rng: np.random.Generator
    ) -> _Planned:
        """A method has sized the job for the first family. It is shared with the others, and with the slopes."""
        shifts = []
        if gradient is not None:
            cost = sum(each.cost(gradient) for each in self._shifts)
            wanted = max(self._route.slope_share / np.sqrt(max(self.planner.design.num_pools, 1)) * cost, shots)
            scale = (self._shifts[0].cost(gradient) + shots) / (cost + wanted or 1)
            gradient = GradientOrder(np.maximum(np.rint(scale * gradient.draws), MIN_DRAWS).astype(np.int64))
            shifts = [each.planned(points[0], gradient, rng) for each in self._shifts]
            shots = int(scale * wanted)
        calls = [self._route.bindings.asks_at(x) for x in points]
        gauging = self._gauge.plan(calls, np.full(len(points), shots), self._route.least_shots, rng)
        return _Planned(Joint.of(gauging, shifts, self._channel, rng), points)

    def run(
        self, planned: _Planned, rng: np.random.Generator, ticket: Ticket, /, *, with_calibration: bool = False
    ) -> Estimate:
        function = self._function
        delivered = planned.joint.run(rng, ticket, with_calibration=with_calibration)
        shifted = delivered.shifted
        splits = count_splits(has_gradient=bool(shifted), is_final=with_calibration)
        results = delivered.results(rng, splits)
        values = []
        calls = []
        for x, measured in zip(planned.points, results, strict=True):
            asks = self._route.bindings.asks_at(x)
            blocks = dealt(asks, measured, rng)
            call = replace(function.checked(x, asks, blocks[0]), told=blocks[0])
            calls.append(call)
            values.append(corrected(function, call, measured, plain_value(function, call, blocks), splits, rng))
        estimate = self._route.estimate(values, calls[0], results[0], is_final=with_calibration)
        if not shifted:
            return estimate
        gradient, variance, shots = self._gradient(planned.joint.shifts, shifted, calls[0], results[0], rng)
        finite(gradient.sum())
        return replace(estimate, gradient=gradient, variance=variance, shots=shots)

    def _gradient(
        self,
        plans: Sequence[Evaluation],
        shifted: list[list[Samples]],
        call: Call,
        measured: list[Measured],
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats, Floats]:
        slopes, curvatures = np.array([self._slope(call, k) for k in range(len(measured))]).T
        stderrs = np.array([result.stderr if isinstance(result, Mean) else 0.0 for result in measured])
        slope_noise = curvatures * stderrs * rng.choice([-1, 1], len(slopes))  # One draw of it.
        gradient = self._explicit_slopes(call, rng)
        variance = np.zeros(len(gradient))
        shots = np.zeros(len(gradient))
        for family, shifts, planned, samples in zip(self._route.families, self._shifts, plans, shifted, strict=True):
            through_means = shifts.gradient(planned, samples, family.coefficients(slopes))
            gradient += through_means.gradient
            variance += through_means.variance
            shots += through_means.shots
            if slope_noise.any():
                draw = shifts.gradient(planned, samples, family.coefficients(slope_noise))
                variance += np.maximum(draw.gradient**2 - draw.variance, 0)
            sampled = [
                Sampled(place, family.item[k], family.table.indices[family.table.indptr[k]], result)
                for k, place in enumerate(family.places)
                if isinstance(result := measured[place], Histogram)
            ]
            if sampled and samples:
                first, second = slopes_through_counts(self._function, call, sampled, planned.plan, samples, rng)
                gradient += (first + second) / 2
                variance += (first - second) ** 2 / 4
        return gradient, variance, shots

    def _slope(self, call: Call, k: int) -> tuple[float, float]:
        """The function's first two derivatives by one mean, from a parabola about as wide as that mean's error.

        So a kink or a rounding is smoothed. The parabola stays within the mean's range.
        """
        mean = call.told[k]
        if not isinstance(mean, Mean) or not mean.radius:
            return 0.0, 0.0
        step = max(mean.stderr, mean.radius / mean.shots) / 2
        inwards = np.sign(mean.centre - mean.value) or 1.0
        has_room = mean.stderr > 0 and abs(mean.value - mean.centre) + step < mean.radius
        moves = inwards * step * np.array([1, -1 if has_room else 2])
        told: list[Told] = list(call.told)
        secants = np.empty(2)
        for side, move in enumerate(moves):
            told[k] = mean._replace(value=mean.value + move)
            secants[side] = (self._function.again(call, told) - call.value) / move
        half_curvature = (secants[1] - secants[0]) / (moves[1] - moves[0])
        return secants[0] - half_curvature * moves[0], 2 * half_curvature

    def _explicit_slopes(self, call: Call, rng: np.random.Generator) -> Floats:
        """The derivatives by `x` with the results held, as of a penalty. One call tells if there are any."""

        def value_at(x: Floats) -> float:
            return self._function.again(call, call.told, x)

        x = call.x
        lower = np.maximum(x - _STEP, self._route.limits[0])
        upper = np.minimum(x + _STEP, self._route.limits[1])
        slopes = np.zeros(len(x))
        if value_at(rng.uniform(lower, upper)) != call.value:
            for j in np.flatnonzero(upper > lower):
                is_moved = np.arange(len(x)) == j
                rise = value_at(np.where(is_moved, upper, x)) - value_at(np.where(is_moved, lower, x))
                slopes[j] = rise / (upper[j] - lower[j])
        return slopes
