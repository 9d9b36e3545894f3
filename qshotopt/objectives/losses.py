"""Losses of a model's outputs, and their estimates from shots. A loss of several outputs is the sum over them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.plan import Moments

_MAX_DEGREE = 12  # Beyond this, the U-statistics lose their digits to cancellation.
BIAS_DOUBT = 0.3  # The standard deviation of a true bias about what `Loss.bias` makes of it, as a share of that.


class LossEstimate(NamedTuple):
    """For each data row: the loss, its derivatives by the outputs, and their covariance.

    `excess` is by how much the first-order variance of the loss, `slope @ covariance @ slope`, is too large.
    """

    value: Floats
    slope: Floats
    slope_covariance: Floats
    excess: Floats | float = 0.0


class Loss(ABC):
    """A loss `l(E, y)` of expectations `E` and targets `y`, both shaped (rows, outputs).

    Its methods are how an objective is estimated. A loss of your own needs none of them:
    give its formula to `PolynomialLoss` or `PlugInLoss`.
    """

    @abstractmethod
    def __call__(self, outputs: Floats, targets: Floats) -> Floats:
        """The exact loss of each row."""

    def highest_power(self, *, for_values: bool = False) -> int:
        """The highest power of `E` that `estimate` needs. With `for_values`, the loss's variance is unbiased too."""
        return 1

    @abstractmethod
    def estimate(self, moments: Moments, targets: Floats) -> LossEstimate:
        """The loss of each row and its slopes, from the measured moments of that row's outputs."""

    def bias(self, moments: Moments, targets: Floats) -> Floats:
        """By roughly how much `estimate` is too high on each row. Only the mean over many rows has a meaning."""
        return np.zeros(len(targets))

    def variance(self, moments: Moments, targets: Floats) -> Floats:
        """What shot noise adds to the variance of each row's `estimate`, less its `bias`."""
        found = self.estimate(moments, targets)
        return _along(found.slope, moments.covariance) - found.excess + self.bias(moments, targets) ** 2


def _along(slope: Floats, covariance: Floats) -> Floats:
    return np.einsum("ra,rab,rb->r", slope, covariance, slope)


def _through(curvature: Floats, covariance: Floats) -> Floats:
    """The covariance of slopes that follow their outputs at these rates."""
    return curvature[:, :, None] * covariance * curvature[:, None, :]


class PolynomialLoss(Loss):
    """`l(E, y) = sum(a[z] * E**z)`. The loss and its gradient are estimated without bias.

    Each power of `E` is a U-statistic (SantaQlaus, section IV A), so a loss of degree `D` takes at least `2 D - 2`
    unshifted shots for each row and basis. The variances are U-statistics too, but for the covariance between
    the losses of several outputs, which is a plug-in estimate.

    Args:
        coefficients: `a[0], a[1], ...`, or a function that makes them from an array of targets.

    >>> squared = PolynomialLoss(lambda y: [y**2, -2 * y, 1])
    >>> squared(np.array([[0.5]]), np.array([[2.0]]))
    array([2.25])
    """

    def __init__(self, coefficients: Sequence[float] | Callable[[Floats], Sequence[Any]]) -> None:
        if not callable(coefficients):
            coefficients = _checks.finite_array("coefficients", coefficients, None).tolist()
        self._coefficients = coefficients
        with np.errstate(all="ignore"):  # Only their number counts here, and 1 need not be a valid target.
            self._degree = _checked_degree(len(self._given(np.ones((1, 1)))) - 1)

    @property
    def degree(self) -> int:
        """Of the polynomial."""
        return self._degree

    def highest_power(self, *, for_values: bool = False) -> int:
        return 2 * self._degree if for_values else max(self._degree, 2 * self._degree - 2)

    def _given(self, targets: Floats) -> Sequence[Any]:
        return self._coefficients(targets) if callable(self._coefficients) else self._coefficients

    def _table(self, targets: Floats) -> Floats:
        given = self._given(targets)
        table = np.zeros((*targets.shape, len(given)))
        for power, coefficient in enumerate(given):
            table[..., power] = coefficient
        return _checks.finite_array("coefficients", table)

    def __call__(self, outputs: Floats, targets: Floats) -> Floats:
        return (self._table(targets) * outputs[..., None] ** np.arange(self._degree + 1)).sum(axis=(1, 2))

    def estimate(self, moments: Moments, targets: Floats) -> LossEstimate:
        degree, powers, table = self._degree, moments.powers, self._table(targets)
        first = table[..., 1:] * np.arange(1, degree + 1)
        second = first[..., 1:] * np.arange(1, degree)
        slope = (first * powers[..., :degree]).sum(axis=-1)
        covariance = _through((second * powers[..., : degree - 1]).sum(axis=-1), moments.covariance)
        excess, own = covariance * moments.covariance / 2, np.arange(slope.shape[1])
        if powers.shape[-1] > 2 * degree:
            excess[:, own, own] = slope**2 * moments.covariance[:, own, own] - _variance(table, powers)
        if degree > 2:
            covariance[:, own, own] = _variance(first, powers)
        value = (table * powers[..., : degree + 1]).sum(axis=(1, 2))
        return LossEstimate(value, slope, covariance, excess.sum(axis=(1, 2)))


def _checked_degree(degree: int) -> int:
    if not 1 <= degree <= _MAX_DEGREE:
        raise ValueError(f"The degree of a polynomial loss must be 1 to {_MAX_DEGREE}, got {degree}.")
    return degree


def _variance(polynomial: Floats, powers: Floats) -> Floats:
    """The variance of an unbiased estimate is estimated by its square, less an unbiased estimate of the square."""
    size = polynomial.shape[-1]
    times_power = np.stack([(polynomial * powers[..., z : z + size]).sum(axis=-1) for z in range(size)], axis=-1)
    return times_power[..., 0] ** 2 - (polynomial * times_power).sum(axis=-1)


class SquaredLoss(PolynomialLoss):
    """`(E - y)**2`."""

    def __init__(self) -> None:
        super().__init__(self._expanded)

    @staticmethod
    def _expanded(targets: Floats) -> list[Any]:
        return [targets**2, -2 * targets, 1]


class TaylorCrossEntropy(PolynomialLoss):
    """`y * sum((1 - p)**z / z for z in 1..degree)`: the start of `-y log p`, which has unbiased estimates."""

    def __init__(self, degree: int = 4) -> None:
        degree = _checked_degree(_checks.count("degree", degree))
        terms = range(1, degree + 1)
        self._series = [(-1) ** k * sum(math.comb(z, k) / z for z in terms) for k in range(degree + 1)]
        super().__init__(self._expanded)

    def _expanded(self, targets: Floats) -> list[Floats]:
        return [targets * coefficient for coefficient in self._series]


class CrossEntropy(Loss):
    """`-y log p`, for outputs that are probabilities. It has no unbiased estimate from a fixed number of shots.

    With `k` hits in `s` shots, `1 / p` is estimated by `(s + 1) / (k + 1)`, whose mean is `(1 - (1 - p)**(s + 1)) / p`:
    the slope of the Taylor cross-entropy of degree `s + 1`. The loss is estimated by `H(s) - H(k)`, with the harmonic
    numbers `H`, whose mean is that of degree `s`. Both are finite, and too small by a share that falls as `(1 - p)**s`.

    Args:
        base: Of the logarithm.
    """

    def __init__(self, base: float = math.e) -> None:
        if not _checks.positive("base", base) > 1:
            raise ValueError(f"base must be above 1, got {base!r}.")
        self._unit = 1 / math.log(base)

    def __call__(self, outputs: Floats, targets: Floats) -> Floats:
        return -self._unit * (targets * np.log(np.clip(outputs, 1e-10, None))).sum(axis=1)

    def estimate(self, moments: Moments, targets: Floats) -> LossEstimate:
        shots, scale = moments.shots[:, None], self._unit * targets
        hits = np.clip(moments.mean, 0, 1) * shots
        value = (scale * (digamma(shots + 1) - digamma(hits + 1))).sum(axis=1)
        # A row that took no shots has constant outputs, as for a class that no reading stands for: its loss is exact.
        value = np.where(moments.shots > 0, value, self(moments.mean, targets))
        slope = -scale * (shots + 1) / (hits + 1)
        # The slope's variance is about its square less (s + 1)(s + 2) / ((k + 1)(k + 2)), which estimates 1 / p**2.
        # That is written through the measured covariance, to take in error mitigation. With no hit that is 0, and half
        # of the formula is taken, since all of it would be far too much for a small p.
        rate = slope * shots * np.sqrt(np.maximum(shots - 1, 0) / ((shots + 1) * (hits + 2) * np.maximum(hits, 1)))
        covariance, own = _through(rate, moments.covariance), np.arange(slope.shape[1])
        covariance[:, own, own] += scale**2 * shots * (shots + 1) / 4 * np.maximum(1 - hits, 0)
        return LossEstimate(value, slope, covariance)

    def bias(self, moments: Moments, targets: Floats) -> Floats:
        """The series' remainder is 0.4 to 1.6 times the chance of no hit, where 2 to 0.2 hits are expected."""
        shots = moments.shots[:, None]
        misses = np.clip(1 - moments.mean * shots, 0, 1) * (shots > 0)
        return -self._unit * (targets * misses).sum(axis=1)

    def variance(self, moments: Moments, targets: Floats) -> Floats:
        """A row's is about `1 / (k + 1/2) - 1 / s`. That is written through the covariance, as in `estimate`."""
        shots = moments.shots[:, None]
        hits = np.maximum(moments.mean * shots, 1)
        slope = self._unit * targets * shots / np.sqrt(hits * (hits + 0.5))
        return _along(slope, moments.covariance) + 2 * self.bias(moments, targets) ** 2


class PlugInLoss(Loss):
    """Any loss, applied to the sample means. That is biased by about `l'' * variance / 2`, which more shots shrink.

    Its slopes are central differences over one standard error, so that a kink, as in `abs`, is smoothed.

    Args:
        function: Takes outputs and targets, shaped (rows, outputs), and returns a loss for each row or each entry.
    """

    def __init__(self, function: Callable[[Floats, Floats], Any]) -> None:
        if not callable(function):
            raise TypeError(f"function must take outputs and targets, got {function!r}.")
        self._function = function

    def __call__(self, outputs: Floats, targets: Floats) -> Floats:
        losses = np.asarray(self._function(outputs, targets), dtype=float)
        if losses.shape[:1] != outputs.shape[:1] and not losses.size == len(outputs) == 1:
            raise ValueError(
                f"The loss function must return a loss for each of the {len(outputs)} rows, got shape {losses.shape}. "
                "Do not average over them."
            )
        return losses.reshape(len(outputs), -1).sum(axis=1)

    def estimate(self, moments: Moments, targets: Floats) -> LossEstimate:
        value = self(moments.mean, targets)
        steps, up, down = self._either_side(moments, targets)
        curvature = (up + down - 2 * value[:, None]) / steps**2
        return LossEstimate(value, (up - down) / (2 * steps), _through(curvature, moments.covariance))

    def bias(self, moments: Moments, targets: Floats) -> Floats:
        """What the same noise would add once more is a smooth loss's bias. At a kink the bias is 2.2 times that."""
        _, up, down = self._either_side(moments, targets)
        return 1.5 * ((up + down) / 2 - self(moments.mean, targets)[:, None]).sum(axis=1)

    def _either_side(self, moments: Moments, targets: Floats) -> tuple[Floats, Floats, Floats]:
        """The standard error of each output, and the loss with that output raised by it, and lowered."""
        mean = moments.mean
        steps = np.sqrt(np.maximum(np.einsum("rkk->rk", moments.covariance), 0)) + 1e-5 * (1 + np.abs(mean))
        up, down = (
            np.column_stack([self(mean + sign * steps * unit, targets) for unit in np.eye(mean.shape[1])])
            for sign in (1, -1)
        )
        return steps, up, down


def absolute_error(outputs: Floats, targets: Floats) -> Floats:
    return np.abs(outputs - targets)
