"""The few qubits on which a grown circuit runs.

Rotations that flip the masks `m[0], m[1], ...` keep the state within the reference state's bits plus sums of those
masks, modulo 2. So one qubit for each independent mask holds the whole state, and says whether that mask is flipped.
CNOTs would spread those qubits out over the molecule's. They are not run: the Hamiltonian is carried through them
instead, and loses every term that leads out of the span. This is tapering by the symmetries of the circuit. It removes
the qubits that no gate touches, and more, and it makes the same circuit under every linear mapping of the electrons.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit

from qshotopt._types import Ints
from qshotopt.estimation.growth.strings import Strings, bits, masks_of, parity


class Coordinates(NamedTuple):
    """Masks as sums: of the register's masks whose qubits are the bits of `inside`, and of a rest, 0 in the span."""

    inside: Ints
    rest: Ints


class Register:
    """Qubit `j` is 1 where the bits `masks[j]` of the reference state are flipped. The masks are independent."""

    def __init__(self, masks: Sequence[int]) -> None:
        self.masks = tuple(masks)
        self._echelon: list[tuple[int, int]] = []
        for qubit, mask in enumerate(self.masks):
            inside, rest = self.locate(mask)
            self._echelon.append((rest, inside | 1 << qubit))

    @classmethod
    def spanning(cls, masks: Iterable[int]) -> Self:
        """The register of each mask that is no sum of earlier ones."""
        register = cls([])
        for mask in masks:
            if register.locate(mask)[1]:
                register = cls([*register.masks, mask])
        return register

    @property
    def width(self) -> int:
        return len(self.masks)

    def locate(self, mask: int) -> tuple[int, int]:
        """The `Coordinates` of one mask."""
        inside = 0
        for row, qubits in self._echelon:
            if mask & row & -row:
                mask ^= row
                inside ^= qubits
        return inside, mask

    def coordinates(self, masks: Ints) -> Coordinates:
        inside = np.zeros_like(masks)
        for row, qubits in self._echelon:
            has_pivot = masks & (row & -row) != 0
            masks = masks ^ row * has_pivot
            inside ^= qubits * has_pivot
        return Coordinates(inside, masks)

    def phases(self, phases: Ints) -> Ints:
        """What strings of Z on the molecule's qubits are on the register."""
        return masks_of(parity(phases[:, None] & np.array(self.masks, dtype=np.int64)) == 1)

    def restricted(self, operator: Strings) -> Strings:
        """The operator on the register: it has the same expectation in every state that the register can hold."""
        inside, rest = self.coordinates(operator.flips)
        return Strings(inside, self.phases(operator.phases), operator.coefficients).where(rest == 0).merged()

    def encoded(self, circuit: QuantumCircuit, occupation: Sequence[int]) -> QuantumCircuit:
        """A circuit on the register as one on the molecule's qubits, by Gaussian elimination with CNOTs."""
        table = bits(np.array(self.masks), len(occupation)).T
        homes: list[int] = []
        eliminations = []
        for column in table.T:
            qubits = np.flatnonzero(column).tolist()
            home = min((qubit for qubit in qubits if qubit not in homes), key=lambda qubit: table[qubit].sum())
            homes.append(home)
            qubits.remove(home)
            table[qubits] ^= table[home]
            eliminations += [(home, qubit) for qubit in qubits]
        wide = QuantumCircuit(len(occupation)).compose(circuit, homes)
        for control, target in reversed(eliminations):
            wide.cx(control, target)
        for qubit in np.flatnonzero(occupation).tolist():
            wide.x(qubit)
        return wide
