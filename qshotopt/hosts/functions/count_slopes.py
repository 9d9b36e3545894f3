"""The gradient of a function of a Sampler's counts.

A shift rule holds for the probability of each outcome, so the shifted circuits give the derivative of a whole
distribution by each parameter. The function is called on the unshifted counts with a few shots moved along that
derivative, and with the same shots moved against it. That takes a few calls for a parameter, however many outcomes
there are, and is exact on average for a function that is at most quadratic in the counts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qshotopt._types import Floats, Ints
from qshotopt.estimation.plan import Plan
from qshotopt.execution.batches import Samples
from qshotopt.hosts.functions.asks import Bits, Histogram, Told, apportioned, distinct_rows
from qshotopt.hosts.functions.calls import Call, CostFunction
from qshotopt.hosts.functions.gauge import as_clbits

_MOVED_SHARES = (1 / 32, 1 / 4)  # Of the shots. Within these, about as many are moved as noise would move.


class Sampled(NamedTuple):
    """An ask for counts: its place in the call, its item and term in the model, and what it gave without a shift."""

    place: int
    item: int
    term: int
    unshifted: Histogram


class _Derivatives(NamedTuple):
    """Of an ask's outcomes: their probabilities, and their derivatives.

    Attributes:
        slopes: Shaped (2, parameters, outcomes): the estimate plus a draw of its noise, and minus that.
        shots: For each parameter, those behind its derivatives.
    """

    outcomes: Bits
    probabilities: Floats
    slopes: Floats
    shots: Floats


class _Shifted:
    """The samples of a job's shifted rows, and the weight with which each row enters each derivative."""

    def __init__(self, plan: Plan, samples: Sequence[Samples]) -> None:
        assert plan.shifted is not None
        self._plan = plan
        self._links = links = plan.shifted
        firsts = [plan.edges[chunk.batch] + chunk.first for chunk in samples]
        sizes = [np.diff(chunk.offsets) for chunk in samples]
        self._row = np.concatenate([(a + np.arange(len(n))).repeat(n) for a, n in zip(firsts, sizes, strict=True)])
        self._outcomes = np.concatenate([chunk.outcomes[: chunk.offsets[-1]] for chunk in samples])
        self._counts = np.concatenate([chunk.counts[: chunk.offsets[-1]] for chunk in samples])
        self._row_shots = np.maximum(np.bincount(self._row, self._counts, plan.edges[-1]), 1)
        readings = np.argsort(plan.reading_order)  # Those of the upward shifts, and then of the downward ones.
        sides = readings[np.add.outer([0, len(links.has_centre)], links.reading)]
        self._link_rows = np.searchsorted(plan.readouts.start, sides, side="right") - 1
        start, entries, weights = plan.fragments
        shape = (len(start) - 1, len(plan.model.terms.axes))
        fragments = sparse.csr_array((weights, plan.bases.entries.terms[entries], start), shape=shape)
        self._link_terms = fragments[plan.readouts.fragment[sides[0]]].tocsc()
        self._parts: dict[int, Floats] = {}

    def derivatives(self, ask: Sampled, call: Call, rng: np.random.Generator) -> _Derivatives:
        links = self._links
        if ask.term not in self._parts:  # A link outside the measured qubits' light cone has no part of the term.
            self._parts[ask.term] = self._link_terms[:, [ask.term]].toarray().ravel()
        own = np.flatnonzero((links.cells.row == ask.item) & (self._parts[ask.term] != 0))
        rows, link_row = np.unique(self._link_rows[:, own].ravel(), return_inverse=True)
        weight = (links.cells.factor * links.slope * self._parts[ask.term])[own]
        weights = np.zeros((len(links.draws), len(rows)))
        parameter = links.stratum_component[links.stratum[own]]
        np.add.at(weights, (np.tile(parameter, 2), link_row), np.concatenate([weight, -weight]))

        chosen: Ints = np.flatnonzero(np.isin(self._row, rows))
        seen = as_clbits(self._outcomes[chosen], self._plan.bases.qubits, call.asked[ask.place].form)
        outcomes = np.concatenate([seen, ask.unshifted.outcomes])
        first, kind = distinct_rows(outcomes)
        row = np.searchsorted(rows, self._row[chosen])
        shots = self._row_shots[rows]
        shares = self._counts[chosen] / shots[row]
        noise = rng.normal(size=len(row)) * np.sqrt(shares / shots[row])
        noise -= shares * np.bincount(row, noise, len(rows))[row]
        slopes = [
            sparse.coo_array((own, (kind[: len(seen)], row)), shape=(len(first), len(rows))) @ weights.T
            for own in (shares + noise, shares - noise)
        ]
        probabilities = np.bincount(kind[len(seen) :], ask.unshifted.counts / ask.unshifted.shots, len(first))
        table = np.reshape(slopes, (2, len(first), len(weights))).transpose(0, 2, 1)
        return _Derivatives(outcomes[first], probabilities, table, (weights != 0) @ shots)


def slopes_through_counts(
    function: CostFunction,
    call: Call,
    asks: Sequence[Sampled],
    plan: Plan,
    samples: Sequence[Samples],
    rng: np.random.Generator,
) -> Floats:
    """Two estimates of what the counts add to the gradient. Half their difference is a draw of the noise."""
    shifted = _Shifted(plan, samples)
    derivatives = [shifted.derivatives(ask, call, rng) for ask in asks]
    sizes = [len(call.told[ask.place]) for ask in asks]
    told: list[Told] = list(call.told)
    gradients = np.zeros((2, len(call.x)))
    for which in np.ndindex(gradients.shape):
        masses = np.array([np.abs(each.slopes[which]).sum() / 2 for each in derivatives])
        if masses.max() < 1e-12:
            continue
        largest = derivatives[masses.argmax()]
        kinds = np.count_nonzero(largest.slopes[which])
        shots = largest.shots[which[1]]
        share = np.clip(math.sqrt(kinds / shots) / 2, *_MOVED_SHARES)
        step = share / masses.max()
        # Whole shots are moved. It takes so many pairs of calls for that rounding to stay well below the shot noise.
        pairs = math.ceil(math.sqrt(kinds * shots) / (2 * share * sizes[masses.argmax()]))
        for shorter in (step, step / 4, step / 16):  # A step may empty an outcome whose logarithm is taken.
            moved = [
                _moved(each.probabilities, shorter * each.slopes[which], size, pairs, rng)
                for each, size in zip(derivatives, sizes, strict=True)
            ]
            rise = 0.0
            for pair, side in np.ndindex(pairs, 2):
                for ask, each, own in zip(asks, derivatives, moved, strict=True):
                    told[ask.place] = each.outcomes[own[pair][side]]
                rise += (-1.0 if side else 1.0) * function.again(call, told)
            gradients[which] = rise / (pairs * shorter)
            if math.isfinite(rise):
                break
    return gradients


def _moved(
    probabilities: Floats, change: Floats, shots: int, pairs: int, rng: np.random.Generator
) -> list[tuple[Ints, Ints]]:
    """Pairs of lists of outcomes, whose distributions differ by `change`.

    Halfway between them are the `probabilities`, wherever those have enough shots to give away.
    """
    count = int(np.abs(change).sum() / 2 * shots * pairs + rng.random())
    gains = np.array_split(rng.permutation(apportioned(np.maximum(change, 0), count, rng)), pairs)
    losses = np.array_split(rng.permutation(apportioned(np.maximum(-change, 0), count, rng)), pairs)
    rest = np.maximum(probabilities - np.abs(change) / 2, 0)
    moved = []
    for gained, lost in zip(gains, losses, strict=True):
        kept = apportioned(rest, shots - len(gained), rng)
        order = rng.permutation(shots)
        moved.append((np.concatenate([kept, gained])[order], np.concatenate([kept, lost])[order]))
    return moved
