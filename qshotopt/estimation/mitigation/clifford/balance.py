"""Keeps noise from moving the minimum that a search finds.

Near the reference, the diagonal terms rise with the square of an angle and the others fall in proportion to it. So the
minimum is at the ratio of the two. Noise usually damps the others more, which makes every angle too small: by a quarter
for H2 on ibmq_bogota. Quarter turns of the main gates measure both dampings, and the search's samples of the other
terms are scaled to make them equal.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from qshotopt._types import Bools, Floats
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.mitigation.channel import Channel, Order
from qshotopt.estimation.mitigation.clifford.anchor import Anchor, NotClifford
from qshotopt.estimation.mitigation.clifford.near import are_excitations, find_turns
from qshotopt.estimation.mitigation.reference import Referenced
from qshotopt.estimation.mitigation.riding import Rider
from qshotopt.estimation.sampling.survey import Survey
from qshotopt.execution.batches import Batch, Samples

_NUDGE = 1e-3  # Of each parameter from 0, which shows how the slots of its gates turn.
_LARGEST_OFFSET = 0.1
_MOST_TURNS = 3
_SHARE = 1 / 8  # Of the search's shots.
_LEAST_SHOTS = 400  # Of one calibration. Each is at least as large as all before it.
_ENOUGH_SHOTS = 10_000  # They give the ratio within a few percent. The energy is off by the square of that.
_LARGEST_RATIO = 2.0


class Probes(NamedTuple):
    """Points, and the coefficients there of two sums: the damping of the diagonal terms, and that of the others.

    Attributes:
        is_scaled: For each basis, whether it reads the others.
    """

    survey: Survey
    angles: Floats
    dampings: Floats
    is_scaled: Bools


def find_probes(circuits: Circuits) -> Probes | None:
    """`None` unless the circuit excites a reference at 0, and no basis reads terms of both kinds."""
    model = circuits.model
    if not model.template.is_affine:
        return None
    try:
        anchor = Anchor(model, model.template.angles(np.full((1, model.template.num_parameters), _NUDGE))[0])
    except NotClifford:
        return None
    turns = find_turns(anchor, model.template)
    kinds = [set(anchor.values[members] == 0) for members in circuits.bases.members]
    if not (np.abs(anchor.offsets) < _LARGEST_OFFSET).all() or not are_excitations(turns) or max(map(len, kinds)) > 1:
        return None
    coefficients = model.coefficients.table[0, 0, :-1]
    rises = np.array([turn.even @ coefficients for turn in turns])
    slopes = np.array([turn.odd @ coefficients for turn in turns])
    tiny = 1e-6 * np.abs(coefficients).max()
    gains = np.where((rises > tiny) & (np.abs(slopes) > tiny), np.hypot(rises, slopes) - rises, 0.0)
    chosen = np.argsort(-gains)[: min(np.count_nonzero(gains), _MOST_TURNS)]
    if not len(chosen):
        return None
    angles = [anchor.angles]
    dampings = [np.zeros((2, len(coefficients)))]
    for k, weight in zip(chosen, gains[chosen] / gains[chosen].sum(), strict=True):
        even = weight * coefficients * np.abs(anchor.values) / rises[k]
        odd = weight * coefficients * np.abs(turns[k].odd) / slopes[k]
        angles += [anchor.angles + turns[k].quarter, anchor.angles - turns[k].quarter]
        dampings += [np.array([even, odd]) / 2, np.array([even, -odd]) / 2]
        dampings[0][0] -= even
    return Probes(Survey(circuits), np.array(angles), np.array(dampings), np.array([True in each for each in kinds]))


class Balanced(Referenced):
    """Also balances the jobs of a search, once it has `probes`. They ride in its first jobs."""

    def __init__(self, inner: Channel) -> None:
        super().__init__(inner)
        self.probes: Probes | None = None
        self._served = 0  # The search's shots.
        self._shots = 0  # The probes'.
        self._dampings = np.zeros(2)  # Summed over the jobs, each times its shots.
        self._variances = np.zeros(2)

    @property
    def ratio(self) -> float:
        """Of the two dampings. It stays near 1 until they are known to differ."""
        if not (self._dampings > 0).all():
            return 1.0
        logarithm = np.log(self._dampings[0] / self._dampings[1])
        variance = (self._variances / self._dampings**2).sum()
        shrunk = logarithm * max(1 - variance / (logarithm**2 or 1), 0)
        return float(np.clip(np.exp(shrunk), 1 / _LARGEST_RATIO, _LARGEST_RATIO))

    @contextmanager
    def for_values(self) -> Iterator[None]:
        probes = self.probes
        self.probes = None
        try:
            yield
        finally:
            self.probes = probes

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        probes = self.probes
        if probes is None or any(probes.survey.circuits.variant_of(batch.circuit) is None for batch in batches):
            return super().order(batches, rng, min_samples=min_samples, exact=exact)
        asked = int(sum(batch.shots.sum() for batch in batches))
        served = self._served + asked
        shots = int(min(_SHARE * served - self._shots, _ENOUGH_SHOTS, asked / 2))
        rows = None
        if shots >= max(_LEAST_SHOTS, self._shots) and self._shots < _ENOUGH_SHOTS:
            rows = probes.survey.rows(probes.angles, shots, probes.survey.deviations_at(probes.dampings), rng)
        rider = Rider([] if rows is None else rows.batches)
        order = rider.order(self.inner, batches, rng, min_samples, exact)
        scales = np.where(probes.is_scaled, self.ratio, 1.0)

        def deliver(samples: Iterable[Samples]) -> Iterator[Samples]:
            for chunk in order.deliver(samples):
                yield _scaled(chunk, scales[batches[chunk.batch].setting])
            if rows is not None and self._served < served:  # The samples may be read more than once.
                means, covariances = probes.survey.outcomes(rows, rider.samples).sums(probes.dampings)
                self._shots += shots
                self._dampings = self._dampings + shots * means.sum(axis=0)
                self._variances = self._variances + shots**2 * covariances.sum(axis=0).diagonal()
            self._served = served

        return Order(order.job, deliver)

    def state(self) -> dict[str, Any]:
        sums = {"dampings": self._dampings.tolist(), "variances": self._variances.tolist()}
        return {"inner": super().state(), "served": self._served, "shots": self._shots, **sums}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state["inner"])
        self._served = state["served"]
        self._shots = state["shots"]
        self._dampings = np.array(state["dampings"])
        self._variances = np.array(state["variances"])


def _scaled(chunk: Samples, by_row: Floats) -> Samples:
    own = by_row[chunk.first : chunk.first + len(chunk.offsets) - 1]
    return chunk._replace(scales=own.repeat(np.diff(chunk.offsets)))
