"""Many sums of strings on one register, and the noise that is to be expected of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.growth.strings import Strings, parity

_UNSETTLED = 0.05  # The variance that is allowed for in a string that the reference state would fix.


def numbered(*columns: Ints) -> tuple[Ints, Ints]:
    """A number for each row that is the same for equal rows, and a row that has each number."""
    order = np.lexsort(columns[::-1])
    is_first = np.any([np.diff(column[order], prepend=-1) != 0 for column in columns], axis=0)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = is_first.cumsum() - 1
    return numbers, order[is_first]


class Sums(NamedTuple):
    """String `e` belongs to the sum `owner[e]`, and adds `variances[e]` to a shot of it."""

    owner: Ints
    strings: Strings
    variances: Floats

    @classmethod
    def of(cls, sums: Sequence[Strings], turned: Ints | None = None) -> Self:
        """Sums that are measured near the reference state, or with the bits `turned[s]` flipped half of the time.

        Strings that differ only by Zs on other qubits then mostly have the same value, and may well cancel.
        """
        owner = np.arange(len(sums)).repeat([len(each.flips) for each in sums])
        strings = Strings.joined(sums)
        is_opposed = np.zeros_like(owner) if turned is None else parity(strings.phases & turned[owner])
        alike, _ = numbered(owner, strings.flips, strings.flips & strings.phases, is_opposed)
        squares = strings.coefficients**2
        joint = np.bincount(alike, strings.coefficients) ** 2 / np.bincount(alike, squares)
        variances = squares * (joint[alike] * (strings.flips | is_opposed != 0) + _UNSETTLED)
        return cls(owner, strings, variances * strings.is_term)

    def where(self, chosen: Bools) -> Self:
        return type(self)(self.owner[chosen], self.strings.where(chosen), self.variances[chosen])

    def then(self, other: Self, offset: int) -> Self:
        """With more sums, whose numbers begin at `offset`."""
        owner = np.append(self.owner, other.owner + offset)
        return type(self)(
            owner, Strings.joined([self.strings, other.strings]), np.append(self.variances, other.variances)
        )

    def deviations(self, parts: Ints, importance: Floats) -> Floats:
        """For each part of the entries, the deviations of a shot in each of its bases, added up."""
        bases, first = numbered(parts, self.strings.flips, self.strings.flips & self.strings.phases)
        return np.bincount(parts[first], np.sqrt(np.bincount(bases, self.variances * importance[self.owner])))

    def omitted(self, amplitudes: Floats, count: int) -> Floats:
        """For each of `count` sums, the likely square of its entries' total, whose strings have these amplitudes."""
        return np.bincount(self.owner, self.variances * amplitudes**2, count).astype(float)
