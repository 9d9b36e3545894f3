"""Turns samples into sums. A *reading* takes one number from each shot of a row: a weighted sum of some terms."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Bools, Floats, Ints, Words
from qshotopt.estimation.measurement.bases import Bases, Entries, Fragments
from qshotopt.execution.batches import Samples


class Readouts(NamedTuple):
    """Row `r` has the readings `start[r]:start[r + 1]`. Each is a fragment with its site's coefficients, scaled."""

    start: Ints
    fragment: Ints
    site: Ints
    scale: Floats


class Sums:
    """For each reading, sums over its samples: of the outputs' powers from 0 to `order`, and of their products."""

    def __init__(
        self, readouts: Readouts, fragments: Fragments, bases: Bases, coefficients: Floats, order: int
    ) -> None:
        outputs = coefficients.shape[1]
        self.powers = np.zeros((len(readouts.site), outputs, order + 1))
        self.products = np.zeros((len(readouts.site), outputs, outputs))
        self.block = 1
        self._fixed = (*readouts, *fragments, *bases.entries, coefficients)

    def add(self, samples: Samples, first_row: int) -> None:
        self.block = samples.block
        drawn = (samples.offsets, samples.counts, np.ascontiguousarray(samples.outcomes), samples.means)
        _score(first_row, *drawn, samples.scales, samples.z_values, *self._fixed, self.powers, self.products)

    def means(self) -> tuple[Floats, Floats]:
        """Each reading's mean outputs, and an unbiased estimate of their covariance (0 after a single sample)."""
        count = self.powers[:, :1, 0]
        mean = self.powers[:, :, 1] / count
        spread = self.products / count[:, :, None] - mean[:, :, None] * mean[:, None, :]
        return mean, spread / np.maximum(count - 1, 1)[:, :, None]


def count_outcomes(samples: Iterable[Samples], bases: Bases) -> dict[int, float]:
    """How often each outcome came, over all rows. Bit `q` is qubit `q`, and 0 if that was not measured."""
    qubits = bases.qubits.tolist()
    counts: defaultdict[int, float] = defaultdict(float)
    for chunk in samples:
        distinct, which = np.unique(chunk.outcomes, axis=0, return_inverse=True)
        for words, count in zip(distinct, np.bincount(which.ravel(), chunk.counts[: len(which)]), strict=True):
            clbits = int.from_bytes(words.tobytes(), "little")
            counts[sum((clbits >> c & 1) << qubit for c, qubit in enumerate(qubits))] += float(count)
    return dict(counts)


def term_values(samples: Samples, chosen: slice, entries: Entries, wanted: Ints) -> Floats:
    """For each of the `chosen` samples, which are of one basis, its value of the `wanted` entries of that basis."""
    if len(samples.means):
        values = samples.means[chosen][:, entries.places[wanted]]
    else:
        outcomes = np.ascontiguousarray(samples.outcomes[chosen])
        values = _term_table(outcomes, entries.masks[wanted], entries.is_projector[wanted], samples.z_values)
        values *= entries.signs[wanted]
    return values * samples.scales[chosen, None] if len(samples.scales) else values


@njit(cache=True)
def _term_table(outcomes: Words, masks: Words, is_projector: Bools, z_values: Floats) -> Floats:
    table = np.empty((len(outcomes), len(masks)))
    for sample in range(len(outcomes)):
        for term in range(len(masks)):
            table[sample, term] = _term(outcomes, sample, masks, term, is_projector[term], z_values)
    return table


@njit(cache=True, inline="always")
def _term(outcomes: Words, sample: int, masks: Words, term: int, is_projector: bool, z_values: Floats) -> float:
    if len(z_values):
        value = 1.0
        for clbit in range(len(z_values)):
            word, bit = clbit // 64, np.uint64(1) << np.uint64(clbit % 64)
            if masks[term, word] & bit:
                z = z_values[clbit, 1 if outcomes[sample, word] & bit else 0]
                value *= (1 + z) / 2 if is_projector else z
        return value
    ones = np.uint64(0)
    for word in range(masks.shape[1]):
        hit = outcomes[sample, word] & masks[term, word]
        ones = ones | hit if is_projector else ones ^ hit
    if is_projector:
        return 0.0 if ones else 1.0
    for shift in (32, 16, 8, 4, 2, 1):
        ones ^= ones >> np.uint64(shift)
    return 1.0 - 2.0 * float(ones & np.uint64(1))


@njit(cache=True)
def _score(
    first_row: int,
    offsets: Ints,
    counts: Floats,
    outcomes: Words,
    means: Floats,
    scales: Floats,
    z_values: Floats,
    reading_start: Ints,
    reading_fragment: Ints,
    reading_site: Ints,
    reading_scale: Floats,
    fragment_start: Ints,
    fragment_entries: Ints,
    fragment_weights: Floats,
    terms: Ints,
    places: Ints,
    masks: Words,
    signs: Floats,
    is_projector: Bools,
    coefficients: Floats,
    powers: Floats,
    products: Floats,
) -> None:
    outputs = coefficients.shape[1]
    score = np.empty(outputs)
    for row in range(len(offsets) - 1):
        for reading in range(reading_start[first_row + row], reading_start[first_row + row + 1]):
            site, fragment = reading_site[reading] if len(coefficients) > 1 else 0, reading_fragment[reading]
            for sample in range(offsets[row], offsets[row + 1]):
                for output in range(outputs):
                    score[output] = 0.0
                for k in range(fragment_start[fragment], fragment_start[fragment + 1]):
                    entry = fragment_entries[k]
                    if len(means):
                        value = means[sample, places[entry]]
                    else:
                        value = signs[entry] * _term(outcomes, sample, masks, entry, is_projector[entry], z_values)
                    value *= fragment_weights[k]
                    for output in range(outputs):
                        score[output] += coefficients[site, output, terms[entry]] * value
                scale = reading_scale[reading] * (scales[sample] if len(scales) else 1.0)
                for output in range(outputs):
                    score[output] *= scale
                    power = counts[sample]
                    for order in range(powers.shape[2]):
                        powers[reading, output, order] += power
                        power *= score[output]
                for output in range(outputs):
                    for other in range(outputs):
                        products[reading, output, other] += counts[sample] * score[output] * score[other]
