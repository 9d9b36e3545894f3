"""A planned job, and what its samples say about the model's expectations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.measurement.bases import Bases, Fragments
from qshotopt.estimation.model import Model
from qshotopt.estimation.sampling import ustatistics
from qshotopt.estimation.sampling.allocation import Cells, total
from qshotopt.estimation.sampling.scoring import Readouts, Sums, count_outcomes
from qshotopt.execution.batches import Batch, Samples


class Unshifted(NamedTuple):
    """The cells measured at the points themselves, one reading each. `weights` are those of the job's items."""

    cells: Cells
    num_points: int
    weights: Floats
    order: int


class Shifted(NamedTuple):
    """What the shifted cells add to the gradient. The first five have an entry for each link of each reading.

    Attributes:
        cells: The reading's cell, whose row is an item.
        reading: Its place among the readings of one side.
        slope, curvature: The stencil's weights, through the chain rule.
        stratum, stratum_component: As in `Design`.
        has_centre: For each reading, whether it is also taken without a shift.
        draws: For each component.
    """

    cells: Cells
    reading: Ints
    slope: Floats
    curvature: Floats
    stratum: Ints
    stratum_component: Ints
    has_centre: Bools
    draws: Floats


class Moments(NamedTuple):
    """Estimates for each site's outputs: the mean, its covariance, its powers (last axis), and the shots behind it."""

    mean: Floats
    covariance: Floats
    powers: Floats
    shots: Floats


@dataclass(frozen=True)
class Plan:
    """Batches to run. The rows `edges[b]:edges[b + 1]` are batch `b`."""

    model: Model
    bases: Bases
    batches: Sequence[Batch]
    edges: Sequence[int]
    readouts: Readouts
    reading_order: Ints
    fragments: Fragments
    coefficients: Floats
    unshifted: Unshifted
    shifted: Shifted | None

    def read(self, samples: Iterable[Samples]) -> "Readings":
        sums = Sums(self.readouts, self.fragments, self.bases, self.coefficients, max(self.unshifted.order, 1))
        for chunk in samples:
            sums.add(chunk, self.edges[chunk.batch] + chunk.first)
        return Readings(self, sums)

    def counts(self, samples: Iterable[Samples]) -> dict[int, float]:
        return count_outcomes(samples, self.bases)


class Readings:
    """Means and covariances of a plan's readings, and the estimates that are made of them."""

    def __init__(self, plan: Plan, sums: Sums) -> None:
        self._plan, self._sums = plan, sums
        place = np.empty_like(plan.reading_order)
        place[plan.reading_order] = np.arange(len(place))
        count = len(plan.unshifted.cells.row)
        side = 0 if plan.shifted is None else len(plan.shifted.has_centre)
        self._centre, self._plus, self._minus, self._middle = np.split(place, [count, count + side, count + 2 * side])
        self._mean, self._covariance = sums.means()
        self.weights = plan.unshifted.weights
        self._sites = plan.unshifted.num_points * len(self.weights)

    def weighted_sums(self) -> tuple[Floats, Floats]:
        """For each point, the first output's weighted sum over the items, and its variance."""
        cells, points = self._plan.unshifted.cells, self._plan.unshifted.num_points
        point, item = np.divmod(cells.row, len(self.weights))
        weight = self.weights[item]
        mean, variance = weight * self._mean[self._centre, 0], weight**2 * self._covariance[self._centre, 0, 0]
        value, variance = total(cells, mean, variance, point, points)
        return value + self._constants()[:, 0].reshape(points, -1) @ self.weights, variance

    def item_values(self) -> Floats:
        """The first output of each site, unweighted."""
        cells = self._plan.unshifted.cells
        mean, variance = self._mean[self._centre, 0], self._covariance[self._centre, 0, 0]
        return total(cells, mean, variance, cells.row, self._sites)[0] + self._constants()[:, 0]

    def moments(self) -> Moments:
        """Each site by itself. The plan must have been made for that."""
        site, outputs = self._plan.unshifted.cells.row, self._mean.shape[1]
        power_sums = self._sums.powers[self._centre]
        powers = ustatistics.powers_of_sum(ustatistics.powers_of_mean(power_sums), site, self._constants())
        covariance = np.zeros((self._sites, outputs, outputs))
        np.add.at(covariance, site, self._covariance[self._centre])
        shots = np.bincount(site, power_sums[:, 0, 0], self._sites) * self._sums.block
        return Moments(powers[..., 1], covariance, powers, shots)

    def derivatives(self, direction: Floats, *, by_item: bool = False) -> tuple[Floats, Floats]:
        """Estimate the gradient of `sum(direction[item, output] * E[item, output])`, and its variance.

        With `by_item`, each item has its own row of the results.
        """
        shifted = self._shifted
        along, outputs = shifted.slope[:, None] * direction[shifted.cells.row], direction.shape[1]
        plus, minus = self._plus[shifted.reading], self._minus[shifted.reading]
        difference = (self._mean[plus] - self._mean[minus])[:, :outputs]
        covariance = (self._covariance[plus] + self._covariance[minus])[:, :outputs, :outputs]
        mean, variance = (along * difference).sum(axis=1), np.einsum("ta,tab,tb->t", along, covariance, along)
        value, variance = self._by_component(mean, variance, len(direction) if by_item else 1)
        return (value, variance) if by_item else (value[0], variance[0])

    def shifted_values(self) -> Floats:
        """Two rows, up and down, whose difference is twice the gradient of the first output's weighted sum."""
        shifted = self._shifted
        weight = 2 * shifted.cells.factor * shifted.slope * self.weights[shifted.cells.row]
        component, count = shifted.stratum_component[shifted.stratum], len(shifted.draws)
        sides = (self._mean[side[shifted.reading], 0] for side in (self._plus, self._minus))
        return np.array([np.bincount(component, weight * side, count) for side in sides], dtype=float)

    def curvatures(self) -> tuple[Floats, Floats]:
        """Estimate the second derivatives of the same sum, and their variances. Both are 0 where none was planned."""
        shifted = self._shifted
        middle = np.zeros_like(self._plus)
        middle[shifted.has_centre] = self._middle
        plus, minus, middle = (side[shifted.reading] for side in (self._plus, self._minus, middle))
        weight = shifted.curvature * self.weights[shifted.cells.row] * shifted.has_centre[shifted.reading]
        mean, spread = self._mean[:, 0], self._covariance[:, 0, 0]
        second, noise = mean[plus] + mean[minus] - 2 * mean[middle], spread[plus] + spread[minus] + 4 * spread[middle]
        value, variance = self._by_component(weight * second, weight**2 * noise, 1)
        return value[0], variance[0]

    @property
    def _shifted(self) -> Shifted:
        assert self._plan.shifted is not None
        return self._plan.shifted

    def _by_component(self, mean: Floats, variance: Floats, items: int) -> tuple[Floats, Floats]:
        """Add up the links within each stratum, and then the strata. Items are kept apart if there are several."""
        shifted = self._shifted
        strata, count = len(shifted.stratum_component), len(shifted.draws)
        group = shifted.stratum + (shifted.cells.row * strata if items > 1 else 0)
        owner = (np.arange(items)[:, None] * count + shifted.stratum_component).ravel()
        value, variance = (
            np.bincount(owner, sums, items * count).reshape(items, count).astype(float)
            for sums in total(shifted.cells, mean, variance, group, items * strata)
        )
        return value, variance

    def _constants(self) -> Floats:
        constants = self._plan.coefficients[:, :, -1]
        return np.broadcast_to(constants, (self._sites, constants.shape[1]))
