"""Works out what a cost function computes, by calling it near the start with resamples of what was measured there.

Each such call, and the first one, is a *probe*. Every fit has more probes than unknowns, and they are drawn from a
continuum, so a wrong fit does not pass by coincidence. But a fit holds near the start only: each later call checks it.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.hosts.functions.asks import Ask, Histogram, Mean, Told
from qshotopt.hosts.functions.bindings import SPARE_POINTS, Binding, Bindings, find_binding, linear_angles
from qshotopt.hosts.functions.calls import CostFunction, Matching, OtherCircuits, is_same_value
from qshotopt.hosts.functions.first_call import FirstCall, digest

FIRST_PROBES = 4
_SPAN = 0.02  # To either side of the start.
_TOLERANCE = 1e-9  # Of the spread of the function's values.
_ROUNDING = 4e-15  # Of their size.
_DIGITS = 10  # Of a weight. The rest are the fit's rounding errors.


class Formula(NamedTuple):
    """`offset + weights @ expectations + regularization * sum(x**2)`.

    Attributes:
        offset_variance: If the function subtracts its first value, the offset has the error of that measurement.
        tolerance: By how much a value of the function may differ from this.
    """

    offset: float
    weights: Floats
    regularization: float
    offset_variance: float
    tolerance: float

    def __call__(self, x: Floats, values: Floats) -> float:
        return float(self.offset + self.weights @ values + self.regularization * x @ x)


class _Probe(NamedTuple):
    """The asks and what was told are in the order of the first call's. Asks that were not made are missing."""

    x: Floats
    asked: dict[int, Ask]
    told: list[Told]
    value: float


class Probes:
    """The probes so far. They follow from the first call, so that a resumed run finds the same objective again.

    Attributes:
        asks: Those of the first call.
    """

    def __init__(self, function: CostFunction, first: FirstCall, limits: Floats) -> None:
        self._function = function
        self._first = first
        self._limits = limits
        self._rng = np.random.default_rng(1)
        self.asks = first.call.asked
        self._probes = [_Probe(first.call.x, dict(enumerate(self.asks)), first.call.told, first.call.value)]
        self._extend(FIRST_PROBES)

    @property
    def spread(self) -> float:
        """Roughly the standard deviation that a single shot gives the function's value, or 0 if it never moved."""
        values = self._values[np.isfinite(self._values)]
        shots = sum(result.shots for result in self._first.measured)
        return float(values.std() * np.sqrt(shots + 1)) if len(values) else 0.0

    def bindings(self) -> Bindings | None:
        """`None` unless only the angles change, linearly. An angle that mixes parameters takes a probe for each."""
        for count in FIRST_PROBES, 1 + len(self._first.call.x) + SPARE_POINTS:
            self._extend(count)
            if not all(self._is_steady(self._probes, k) for k in range(len(self.asks))):
                return None
            points = self._points
            found: dict[tuple[int, bytes], Binding | None] = {}
            each = []
            for k, ask in enumerate(self.asks):
                angles = np.array([probe.asked[k].values for probe in self._probes])
                if (key := (id(ask.form), angles.tobytes())) not in found:
                    found[key] = find_binding(ask.form, points, angles)
                if (binding := found[key]) is None:
                    break
                each.append(binding)
            else:
                return Bindings(self.asks, each)
        return None

    def frequencies(self) -> Floats:
        """Roughly how fast the function oscillates with each parameter, by the angles that follow it linearly, or 1.

        The start is left out, since a transpiler drops gates at special angles such as 0.
        """
        later = self._probes[1:]
        squares = np.zeros(len(later[0].x))
        for k in range(len(self.asks)):
            if self._is_steady(later, k):
                slopes, is_linear = linear_angles(self._points[1:], np.array([one.asked[k].values for one in later]))
                squares = np.maximum(squares, (slopes[is_linear] ** 2).sum(axis=0))
        return np.where(squares > 1e-12, np.sqrt(squares), 1.0)

    def formula(self) -> Formula | None:
        """`None` if the function is not affine. A sum or a mean of any length needs only the first probes."""
        means = [result for result in self._first.measured if isinstance(result, Mean)]
        if len(means) < len(self.asks):
            return None
        radii = np.array([mean.radius for mean in means])
        alike = (radii[:, None] > 0).astype(float)
        apart = np.eye(len(radii))[:, radii > 0]
        for groups, is_regularized in (alike, False), (apart, False), (apart, True):
            self._extend(FIRST_PROBES + (len(radii) > 1) + groups.shape[1] - 1 + is_regularized)
            if not np.isfinite(self._values).all():
                break
            if (fit := self._fit(groups, is_regularized, radii)) is not None:
                offset, weights, regularization = fit
                stderrs = np.array([mean.stderr for mean in means])
                variance = float(weights**2 @ stderrs**2) if self._first.call.value == 0 else 0.0
                tolerance = 1e-6 * np.abs(weights) @ radii + 1e-10 * np.abs(self._values).max()
                return Formula(offset, weights, regularization, variance, tolerance) if weights.any() else None
        return None

    def fingerprint(self, *, is_repeatable: bool) -> str:
        """Of the first probes' asks and values. If those are left to chance, of the circuits and readouts that stay."""
        probes = self._probes[:FIRST_PROBES]
        known: list[Any] = [len(probes[0].x)]
        if is_repeatable:
            values = self._values[:FIRST_PROBES]
            is_rounding = np.abs(values) < _TOLERANCE * np.abs(values).max()
            known += [sorted(map(digest, self.asks)), np.where(is_rounding, 0, values).astype(np.float32).tobytes()]
        else:
            steady = [ask for k, ask in enumerate(self.asks) if self._is_steady(probes, k)]
            known += sorted({digest(ask._replace(values=np.ones_like(ask.values))) for ask in steady})
        return hashlib.sha256(repr(known).encode()).hexdigest()

    def is_repeatable(self) -> bool:
        """Whether the same point gives the same asks, and their results the same value. A mini-batch does not."""
        first = self._first.call
        try:
            value = self._function.checked(first.x, first.asked, first.told).value
        except OtherCircuits:
            return False
        return is_same_value(value, first.value, self.spread)

    def seems_linear(self) -> bool:
        """Whether mixing two probes' results mixes their values alike, as for a mean over counts."""
        if any(isinstance(result, Histogram) and len(result.counts) < 2 for result in self._first.measured):
            return False
        first, second = (probe.told for probe in self._probes[1:3])
        mixed = zip(*map(_mixed, first, second), strict=True)
        values = [self._function.again(self._first.call, told) for told in (first, second, *mixed)]
        return is_same_value(sum(values[:2]) - sum(values[2:]), 0.0, self.spread)

    def ignores_results(self) -> bool:
        """Whether its value is the same even at the ends of each expectation's range, where single shots lie."""
        means = [result for result in self._first.measured if isinstance(result, Mean)]
        if len(means) < len(self.asks) or np.ptp(self._values):
            return False
        ends = ([mean._replace(value=mean.centre + side * mean.radius) for mean in means] for side in (1, -1))
        return all(
            self._function(self._first.call.x, Matching(self.asks, told)).value == self._values[0] for told in ends
        )

    @property
    def _points(self) -> Floats:
        return np.array([probe.x for probe in self._probes])

    @property
    def _values(self) -> Floats:
        return np.array([probe.value for probe in self._probes])

    @staticmethod
    def _is_steady(probes: list[_Probe], k: int) -> bool:
        return all(k in probe.asked and probe.asked[k].is_like(probes[0].asked[k]) for probe in probes)

    def _extend(self, count: int) -> None:
        rng = self._rng
        start = self._first.call.x
        while len(self._probes) < count:
            low = np.maximum(start - _SPAN, self._limits[0])
            x = rng.uniform(low, np.minimum(start + _SPAN, self._limits[1]))
            told: list[Told] = [
                # The errors vary too, so that a value that depends on them fits no formula.
                result.resampled(rng)._replace(stderr=result.stderr * rng.uniform(0.9, 1.1))
                if isinstance(result, Mean)
                else result.split(0.5, rng)[0].dealt(1, ask, rng)[0]
                for ask, result in zip(self.asks, self._first.measured, strict=True)
            ]
            matching = Matching(self.asks, told)
            try:
                value = self._function(x, matching).value
                self._probes.append(_Probe(x, matching.asked, told, value))
            except OtherCircuits:
                self._probes.append(_Probe(x, {}, told, np.nan))

    def _fit(self, groups: Floats, is_regularized: bool, radii: Floats) -> tuple[float, Floats, float] | None:
        """The offset, the weights and the regularization, if the expectations of each group have one weight."""
        values = self._values
        rounding = _ROUNDING * np.abs(values).max()
        tolerance = _TOLERANCE * np.ptp(values) + rounding
        told = np.array([[mean.value for mean in probe.told if isinstance(mean, Mean)] for probe in self._probes])
        squares = is_regularized * (self._points**2).sum(axis=1)
        columns = np.column_stack([told @ groups, squares])
        moves = columns[1:] - columns[0]
        rises = values[1:] - values[0]
        sizes = np.abs(moves).max(axis=0)
        sizes[sizes == 0] = 1
        effects = np.linalg.lstsq(moves / sizes, rises)[0]
        slopes = np.where(np.abs(effects) > tolerance, effects / sizes, 0)
        if slopes[-1] < 0 or np.abs(moves @ slopes - rises).max() > tolerance:
            return None
        *shares, regularization = (float(f"{slope:.{_DIGITS}g}") for slope in slopes)
        weights = groups @ shares
        offset = float(values[0] - weights @ told[0] - regularization * squares[0])
        is_rounding = abs(offset) <= _TOLERANCE * (
            np.abs(weights) @ (np.abs(told[0]) + radii) + regularization * squares[0]
        )
        return 0.0 if is_rounding else offset, weights, regularization


def _mixed(first: Any, second: Any) -> tuple[Told, Told]:
    """Two results that add up to the same as these two."""
    if isinstance(first, Mean):
        middle = first._replace(value=(first.value + second.value) / 2)
        return middle, middle
    half = len(first) // 2
    return np.vstack([first[:half], second[half:]]), np.vstack([second[:half], first[half:]])
