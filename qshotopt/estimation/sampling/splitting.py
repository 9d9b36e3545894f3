"""The split of an observable among its bases that gives the least variance, from measured covariances.

A basis reads `sum(amount * term)` from each shot. The estimate is unbiased as long as each term's amounts add up to its
coefficient, so any amount can be moved between bases. An amount may be negative: a term then cancels the noise of
others. With `d[b]` what is moved into basis `b`, `C[b]` the covariance of its terms, `r[b]` their covariance with what
it reads now, and `s[b]` its share of the shots, the least variance under `sum(d) = 0` is at

    d[b] = inv(C[b]) @ (s[b] * y - r[b]),    where    sum(s[b] * inv(C[b])) @ y = sum(inv(C[b]) @ r[b]).

The best shares are in proportion to the deviations, and the two are solved by turns (Yen et al., npj Quantum
Information 9, 14). A sample covariance is singular wherever a rare outcome did not come, and the split would then
stake everything on its never coming. So each basis is taken to have had a few more shots, with random outcomes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qshotopt._types import Floats, Ints
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.sampling.survey import Spread

RANDOM_SHOTS = 6.0  # From 4 to 8, the variance that is reached changes by a few percent.
_LEAST_RIDGE = 1e-6  # Keeps the equations well conditioned after any number of shots.
_ROUNDS = 4  # More gain under 1%.
_EVEN = 0.02  # The part of the shots that is taken to be shared evenly, so that no basis falls out of use.
_MOST_TERMS = 2000  # That are moved, the largest first. The equations have the square of this many numbers.
_MOST_COVARIANCES = 2 * 10**7  # Of all bases together.


class Split(NamedTuple):
    """What each basis reads, and what is expected of it.

    Attributes:
        amounts: For each of the bases' entries.
        means, deviations: For each basis, a guess at those of one shot.
    """

    amounts: Floats
    means: Floats
    deviations: Floats


class _Quadratic(NamedTuple):
    """A basis's variance once `d` is moved into it: `least + (d - best) @ inv(inverse) @ (d - best)`."""

    inverse: Floats
    best: Floats
    least: float


class Splitter:
    """Moves the largest terms that have several bases. The others stay as they are split.

    Attributes:
        movable: For each basis, the entries of such terms.
    """

    def __init__(self, bases: Bases, sizes: Floats) -> None:
        self._bases = bases
        terms = bases.entries.terms
        shared = np.flatnonzero(np.bincount(terms, minlength=len(sizes)) > 1)
        largest = shared[np.argsort(-sizes[shared], kind="stable")[:_MOST_TERMS]]
        rank = np.full(len(sizes), len(largest))
        rank[largest] = np.arange(len(largest))
        most = math.isqrt(_MOST_COVARIANCES // len(bases.members))
        self.movable: list[Ints] = []
        for start, members in zip(bases.weights.indptr, bases.members, strict=False):
            first = np.argsort(rank[members], kind="stable")[:most]
            self.movable.append(start + first[rank[members[first]] < len(largest)])
        self._moved = np.unique(terms[np.concatenate(self.movable)])
        self._places = [np.searchsorted(self._moved, terms[entries]) for entries in self.movable]

    @property
    def can_move(self) -> bool:
        return bool(len(self._moved))

    def improved(self, split: Split, spreads: Sequence[Spread | None]) -> Split:
        """A better split, given each basis's spread of what it reads now, followed by its `movable` terms."""
        squares = np.bincount(self._bases.entry_basis, split.amounts**2)
        forms = [
            _quadratic(spread, split.amounts[entries], square)
            for spread, entries, square in zip(spreads, self.movable, squares, strict=True)
        ]
        least = np.array([form.least for form in forms])
        deviations = split.deviations
        for _ in range(_ROUNDS):
            shares = (1 - _EVEN) * deviations / deviations.sum() + _EVEN / len(deviations)
            steps, excess = self._steps(forms, shares)
            deviations = np.sqrt(least + excess)
        amounts = split.amounts.copy()
        amounts[np.concatenate(self.movable)] += np.concatenate(steps)
        return Split(amounts, self._means(split.amounts, amounts, spreads), deviations)

    def _steps(self, forms: Sequence[_Quadratic], shares: Floats) -> tuple[list[Floats], Floats]:
        """What to move into each basis, and by how much its variance then exceeds its least."""
        count = len(self._moved)
        matrix = np.zeros((count, count))
        surplus = np.zeros(count)
        for form, share, places in zip(forms, shares, self._places, strict=True):
            matrix[np.ix_(places, places)] += share * form.inverse
            surplus[places] += form.best
        y = linalg.cho_solve(linalg.cho_factor(matrix, overwrite_a=True), -surplus)
        pulls = [share * y[places] for share, places in zip(shares, self._places, strict=True)]
        steps = [form.best + form.inverse @ pull for form, pull in zip(forms, pulls, strict=True)]
        return steps, np.array([pull @ form.inverse @ pull for form, pull in zip(forms, pulls, strict=True)])

    def _means(self, before: Floats, after: Floats, spreads: Sequence[Spread | None]) -> Floats:
        """What each basis will read with the amounts `after`. A moved term's mean comes from all of its bases."""
        totals = np.zeros(len(self._moved))
        counts = np.full(len(self._moved), RANDOM_SHOTS)
        unmoved = np.zeros(len(spreads))
        for basis, spread in enumerate(spreads):
            if spread is not None:
                totals[self._places[basis]] += spread.num_samples * spread.mean[1:]
                counts[self._places[basis]] += spread.num_samples
                unmoved[basis] = (1 - _ridge(spread)) * (spread.mean[0] - before[self.movable[basis]] @ spread.mean[1:])
        means = totals / counts
        return unmoved + [after[own] @ means[places] for own, places in zip(self.movable, self._places, strict=True)]


def _ridge(spread: Spread) -> float:
    """The weight of the random outcomes beside the measured ones."""
    return max(RANDOM_SHOTS / (RANDOM_SHOTS + spread.num_samples - 1), _LEAST_RIDGE)


def _quadratic(spread: Spread | None, amounts: Floats, square: float) -> _Quadratic:
    """`amounts` are those of the movable terms, and `square` is the sum of all the basis's squared amounts."""
    joint = np.eye(1 + len(amounts))  # With random outcomes, terms are independent and have the variance 1.
    joint[0] = joint[:, 0] = np.append(square, amounts)
    if spread is not None:
        joint += (1 - _ridge(spread)) * (spread.covariance - joint)
    inverse = np.linalg.inv(joint[1:, 1:])
    best = -inverse @ joint[0, 1:]
    return _Quadratic(inverse, best, max(joint[0, 0] + joint[0, 1:] @ best, 0.0))
