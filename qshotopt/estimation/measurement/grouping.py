"""Divides Pauli strings into groups that can be measured together.

A set of terms is a Python integer with a bit for each term, the largest first. One operation then compares a string
with all terms, and no table of pairs is ever made.
"""

from collections.abc import Iterable
from functools import reduce
from operator import or_, xor
from typing import Literal

import numpy as np

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.measurement.terms import Axes, X, Y, Z

BasisKind = Literal["qubit_wise", "commuting"]
BASIS_KINDS = ("qubit_wise", "commuting")

_MOST_GUESTS = 256  # Of one group. Smaller terms than these gain little there, and each takes time to read.


class Grouping:
    """Terms, and which of them fit together: those that commute on each qubit, or those that commute as a whole."""

    def __init__(self, axes: Axes, sizes: Floats, kind: BasisKind) -> None:
        self._order = np.argsort(-sizes, kind="stable")
        self._axes = axes[self._order]
        self._combine = xor if kind == "commuting" else or_
        self._all = (1 << len(sizes)) - 1
        self._off_diagonal = as_bits(np.any(np.isin(self._axes, (X, Y)), axis=1))
        self._clashes = [
            {axis: as_bits((column != 0) & (column != axis)) for axis in (X, Y, Z)} for column in self._axes.T
        ]

    def groups(self) -> list[Ints]:
        """Each term in the first group that admits it, in order of size (Crawford et al., Quantum 5, 385).

        That keeps the large terms together, and needs fewer shots than a colouring with the fewest groups.
        """
        groups = []
        unplaced = self._all
        while unplaced:
            ranks = self._greedy(unplaced, len(self._order))
            unplaced -= sum(1 << rank for rank in ranks)
            groups.append(self._order[ranks])
        return groups

    def guests(self, members: Axes) -> Ints:
        """The largest terms with an X or a Y that fit a group's members, and each other. They may be members."""
        return self._order[self._greedy(self._fitting(members) & self._off_diagonal, _MOST_GUESTS)]

    def readable(self, measured: Axes) -> Ints:
        """The largest terms that are products of the `measured` strings, of which there is one for each qubit."""
        fitting = np.frombuffer(self._fitting(measured).to_bytes(len(self._order) // 8 + 1, "little"), np.uint8)
        return self._order[np.flatnonzero(np.unpackbits(fitting, bitorder="little"))[:_MOST_GUESTS]]

    def _greedy(self, candidates: int, most: int) -> list[int]:
        ranks: list[int] = []
        while candidates and len(ranks) < most:
            largest = candidates & -candidates
            ranks.append(largest.bit_length() - 1)
            candidates &= ~(largest | self._conflicts(self._axes[ranks[-1]]))
        return ranks

    def _fitting(self, strings: Iterable[Axes]) -> int:
        return self._all & ~reduce(or_, map(self._conflicts, strings), 0)

    def _conflicts(self, string: Axes) -> int:
        """Two strings commute if they clash on an even number of qubits, and qubit by qubit if on none."""
        clashes = (clash[axis] for clash, axis in zip(self._clashes, string.tolist(), strict=True) if axis)
        return reduce(self._combine, clashes, 0)


def as_bits(flags: Bools) -> int:
    """The integer whose bit `k` is `flags[k]`."""
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
