"""Real operators as sums of bit masks, on which products and changes of register are integer arithmetic."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from qshotopt._types import Bools, Floats, Ints

MAX_QUBITS = 62  # A mask is a 64-bit integer.
_CANCELLED = 1e-12  # Of the largest coefficient: what rounding leaves of terms that cancel.


def parity(masks: Ints) -> Ints:
    return np.bitwise_count(masks).astype(np.int64) & 1


def sign(masks: Ints) -> Ints:
    """-1 for each mask that has an odd number of bits, and otherwise 1."""
    return 1 - 2 * parity(masks)


def bits(masks: Ints, width: int) -> Bools:
    """A row for each mask, with bit 0 first."""
    return np.asarray(masks, dtype=np.int64)[:, None] >> np.arange(width) & 1 == 1


def masks_of(rows: Bools) -> Ints:
    return rows @ (1 << np.arange(rows.shape[-1], dtype=np.int64))


class Strings(NamedTuple):
    """The sum of `coefficient * X**flips * Z**phases`. A Pauli string with an even number of Ys is one such term."""

    flips: Ints
    phases: Ints
    coefficients: Floats

    @classmethod
    def of(cls, operator: SparsePauliOp, reference: int) -> Self:
        """A real operator, with the bits of `reference` flipped, so that the reference state is all zeros."""
        flips = masks_of(operator.paulis.x)
        phases = masks_of(operator.paulis.z)
        coefficients = (operator.coeffs * 1j ** np.bitwise_count(flips & phases)).real  # Y is i X Z.
        return cls(flips, phases, coefficients * sign(phases & reference)).merged()

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The sum of the parts, not yet `merged`."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def is_term(self) -> Bools:
        """Whether each string is more than the identity."""
        return self.flips | self.phases != 0

    def where(self, chosen: Bools) -> Self:
        return type(self)(*(column[chosen] for column in self))

    def scaled(self, factors: Floats | float) -> Self:
        return self._replace(coefficients=self.coefficients * factors)

    def merged(self) -> Self:
        """The same sum with each string once, sorted by flips."""
        order = np.lexsort((self.phases, self.flips))
        flips = self.flips[order]
        phases = self.phases[order]
        is_first = (np.diff(flips, prepend=-1) != 0) | (np.diff(phases, prepend=-1) != 0)
        sums = np.bincount(is_first.cumsum() - 1, self.coefficients[order]).astype(float)
        largest = np.abs(self.coefficients[self.is_term]).max(initial=0)
        return type(self)(flips[is_first], phases[is_first], sums).where(np.abs(sums) > _CANCELLED * largest)

    def operator(self, width: int) -> SparsePauliOp:
        paulis = PauliList.from_symplectic(bits(self.phases, width), bits(self.flips, width))
        return SparsePauliOp(paulis, self.pauli_coefficients)

    @property
    def pauli_coefficients(self) -> Floats:
        """The coefficients of the same terms when they are written with Ys."""
        return self.coefficients * np.where(np.bitwise_count(self.flips & self.phases) & 2, -1, 1)
