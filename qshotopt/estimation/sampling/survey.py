"""Measures sums of a model's terms at given angles, with their means and covariances, in one job."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.mitigation.channel import Order
from qshotopt.estimation.sampling.allocation import MIN_DRAWS, Cells, allocate, total_covariance
from qshotopt.estimation.sampling.scoring import count_outcomes, term_values
from qshotopt.execution.batches import Batch, Job, Samples
from qshotopt.execution.service import Ticket

_ROW_SHARE = 0.5  # Of the rows that a job may have. Packing and calibrations add more.
_VALUES_AT_ONCE = 2**20  # Of terms in samples, which bounds memory.


class PlannedSurvey(NamedTuple):
    """A job's `cells`, whose row is a point and whose column is a setting. Batch `b` has `edges[b]:edges[b + 1]`."""

    order: Order
    cells: Cells
    edges: Sequence[int]
    num_points: int
    batches: Sequence[Batch]

    @property
    def job(self) -> Job:
        return self.order.job


class Spread(NamedTuple):
    """The number of a cell's samples, their mean, and an unbiased estimate of the covariance of one (0 from one)."""

    num_samples: float
    mean: Floats
    covariance: Floats


class Survey:
    """Plans and runs such jobs.

    Args:
        bases: What is read from the circuits, if not their own bases: those `widened()`.
    """

    def __init__(self, circuits: Circuits, bases: Bases | None = None) -> None:
        self.circuits = circuits
        self.bases = circuits.bases if bases is None else bases

    def deviations(self, coefficients: Floats) -> Floats:
        """For each basis, the deviation of a shot if terms were independent. Several sums count together."""
        return np.sqrt(self.bases.weights.power(2) @ (np.atleast_2d(coefficients) ** 2).sum(axis=0))

    def deviations_at(self, coefficients: Floats) -> Floats:
        """The `deviations` at each point, for coefficients that are shaped (points, sums, terms)."""
        return np.array([self.deviations(each) for each in coefficients])

    def plan(self, angles: Floats, shots: Ints | int, deviations: Floats, rng: np.random.Generator) -> PlannedSurvey:
        """Spend `shots[p]` at the slots' `angles[p]`. Any number will do, since small bases are sampled.

        Args:
            shots: One number is shared among the points, by their deviations.
            deviations: For each basis, or each point and basis. Shots go in proportion, and 0 leaves a basis out.
        """
        rows = self.rows(angles, shots, deviations, rng)
        if not rows.batches:
            return rows
        return rows._replace(order=self.circuits.channel.order(rows.batches, rng, min_samples=MIN_DRAWS))

    def rows(self, angles: Floats, shots: Ints | int, deviations: Floats, rng: np.random.Generator) -> PlannedSurvey:
        """A `plan` without a job, whose batches are to ride in another."""
        circuits = self.circuits
        num_settings = len(circuits.setting_basis)
        sizes = np.broadcast_to(deviations, (len(angles), len(self.bases.axes)))[:, circuits.setting_basis]
        wanted = shots if np.ndim(shots) else shots * sizes.sum(axis=1) / sizes.sum()
        sizes = (sizes * np.abs(circuits.setting_weight)).reshape(1, -1)
        draws = np.maximum(wanted, MIN_DRAWS).astype(np.int64)
        block = circuits.block(int(draws.sum()), sizes.size, _ROW_SHARE)
        # Points are compared, so with tiles their rows of one basis are a group, which all copies can share alike.
        copies = circuits.channel.copies if len(angles) > 1 else 1
        cells = allocate(sizes, np.arange(len(angles) + 1) * num_settings, draws, "auto", rng, block=block)
        cells = cells._replace(shots=-(-cells.shots // copies) * copies)
        point, setting = np.divmod(cells.column, max(num_settings, 1))
        keys = circuits.keys(setting)
        by_circuit = np.argsort(keys, kind="stable")
        cells = Cells(*(column[by_circuit] for column in cells._replace(row=point, column=setting)))
        keys = keys[by_circuit]
        edges = [*np.flatnonzero(np.diff(keys, prepend=-1)).tolist(), len(keys)]
        batches = [
            circuits.batch(
                int(keys[a]), partial(_angles_of, angles, cells.row[a:b]), cells.column[a:b], cells.shots[a:b]
            )._replace(observables=self.bases.diagonal_operators, group=cells.column[a:b])
            for a, b in pairwise(edges)
        ]
        return PlannedSurvey(Order(Job([], 0, 0)), cells, edges, len(angles), batches)

    def outcomes(self, rows: PlannedSurvey, samples: list[Samples]) -> "Outcomes":
        """Of `rows` that rode in another job."""
        return Outcomes(self, rows, samples.copy)

    def run(self, planned: PlannedSurvey, rng: np.random.Generator, ticket: Ticket) -> "Outcomes":
        channel = self.circuits.channel
        order = planned.order
        measured = channel.executor.run(order.job, rng, ticket) if order.job.batches else []
        if not channel.is_mitigated:
            return Outcomes(self, planned, partial(order.deliver, measured))
        samples = list(order.deliver(measured))  # Just once, since a mitigation learns as it delivers.
        return Outcomes(self, planned, lambda: samples, partial(order.variations, measured))


def _angles_of(angles: Floats, points: Ints, rows: Ints) -> Floats:
    return angles[points[rows]]


class Outcomes:
    """What a survey has seen. Any sums of terms can be read from it."""

    def __init__(
        self,
        survey: Survey,
        planned: PlannedSurvey,
        samples: Callable[[], Iterable[Samples]],
        variations: Callable[[], Iterable[Iterable[Samples]]] = tuple,
    ) -> None:
        self.cells = planned.cells
        self.cell_basis: Ints = survey.circuits.setting_basis[self.cells.column]
        self._survey = survey
        self._planned = planned
        self._samples = samples
        self._variations = variations

    def sums(self, coefficients: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """Unbiased means, shaped (points, sums), and the covariance of those means, shaped (points, sums, sums).

        Args:
            coefficients: Shaped (sums, terms), or (points, sums, terms).
            weights: The part of its term that each of the bases' entries reads, in place of the bases' own.
        """
        bases = self._survey.bases
        count = coefficients.shape[-2]
        by_point = np.broadcast_to(coefficients, (self._planned.num_points, count, coefficients.shape[-1]))
        parts = bases.weights.data if weights is None else weights

        def reading(point: int, basis: int) -> tuple[Ints, Floats]:
            entries = np.arange(*bases.weights.indptr[basis : basis + 2])
            factors = (by_point[point][:, bases.members[basis]] * parts[entries]).T
            is_used = factors.any(axis=1)
            return entries[is_used], factors[is_used]

        spreads = self.spreads(reading)
        weight = self._survey.circuits.setting_weight[self.cells.column]
        means = np.array([each.mean for each in spreads]).reshape(-1, count) * weight[:, None]
        covariances = np.array([each.covariance / each.num_samples for each in spreads]).reshape(-1, count, count)
        return total_covariance(self.cells, means, covariances * weight[:, None, None] ** 2, len(by_point))

    def spreads(self, reading: Callable[[int, int], tuple[Ints, Floats]]) -> list[Spread]:
        """For each cell, the spread of some sums of its terms.

        Args:
            reading: For a point and a basis, some of its entries, and their factors, shaped (entries, sums).
        """
        entries = self._survey.bases.entries
        # Of a constant 1, followed by the sums. An Estimator's samples are so exact that the difference between two
        # tiles would pass for their noise, so each chunk of them has moments of its own.
        moments: defaultdict[int, dict[int, Floats]] = defaultdict(dict)
        for index, chunk in enumerate(self._samples()):
            first = self._planned.edges[chunk.batch] + chunk.first
            part = index if len(chunk.means) else 0
            for row in np.flatnonzero(np.diff(chunk.offsets)).tolist():
                cell = first + row
                wanted, factors = reading(self.cells.row[cell], self.cell_basis[cell])
                step = 1 + _VALUES_AT_ONCE // max(factors.shape)
                for start in range(chunk.offsets[row], chunk.offsets[row + 1], step):
                    chosen = slice(start, min(start + step, chunk.offsets[row + 1]))
                    scores = term_values(chunk, chosen, entries, wanted) @ factors
                    scores = np.column_stack([np.ones(len(scores)), scores])
                    moments[cell][part] = moments[cell].get(part, 0.0) + (scores.T * chunk.counts[chosen]) @ scores
        return [_spread([*moments.pop(cell).values()]) for cell in range(len(self.cell_basis))]

    def edited(self, edit: Callable[[Samples, Ints], Samples]) -> "Outcomes":
        """The same with other samples. `edit` takes some, and the basis of each of their rows."""

        def samples() -> Iterator[Samples]:
            for chunk in self._samples():
                first = self._planned.edges[chunk.batch] + chunk.first
                yield edit(chunk, self.cell_basis[first : first + len(chunk.offsets) - 1])

        return Outcomes(self._survey, self._planned, samples)

    def unmitigated(self) -> "Outcomes":
        circuits = self._survey.circuits
        return Outcomes(
            self._survey, self._planned, lambda: circuits.unmitigated(self._planned.batches, self._samples())
        )

    def counts(self, point: int) -> dict[int, float]:
        """How often each outcome came at one point, as `count_outcomes` gives it."""

        def at_point(chunk: Samples) -> Samples:
            first = self._planned.edges[chunk.batch] + chunk.first
            is_kept = (self.cells.row[first : first + len(chunk.offsets) - 1] == point).repeat(np.diff(chunk.offsets))
            return chunk._replace(outcomes=chunk.outcomes[is_kept[: len(chunk.outcomes)]], counts=chunk.counts[is_kept])

        return count_outcomes(map(at_point, self._samples()), self._survey.bases)

    def variations(self) -> Iterator["Outcomes"]:
        """The same outcomes for each number that a mitigation has calibrated, with that one off by its error."""
        return (Outcomes(self._survey, self._planned, list(varied).copy) for varied in self._variations())


def _spread(parts: list[Floats]) -> Spread:
    moments = np.sum(parts, axis=0)
    count = float(moments[0, 0])
    parts = parts if count > len(parts) else [moments]
    centres = sum(np.outer(part[0, 1:], part[0, 1:]) / part[0, 0] for part in parts)
    return Spread(count, moments[0, 1:] / count, (moments[1:, 1:] - centres) / max(count - len(parts), 1))
