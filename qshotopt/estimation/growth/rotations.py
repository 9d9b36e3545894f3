"""A grown circuit: a list of rotations, on the register that they span."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qshotopt._types import Ints
from qshotopt.estimation.growth.couplers import Couplers
from qshotopt.estimation.growth.register import Register


class Rotation(NamedTuple):
    """On the register, a rotation about Y on one qubit and X on the others that `flips` changes.

    Attributes:
        flips: A mask of the molecule's qubits.
        root: The register's mask for the qubit with the Y. Every root excites the reference state alike, but they give
            other signs to the states that are excited already.
    """

    flips: int
    root: int


@dataclass(frozen=True)
class Shape:
    """Rotations in the order in which they act, and the masks of their register."""

    masks: tuple[int, ...] = ()
    rotations: tuple[Rotation, ...] = ()

    @cached_property
    def register(self) -> Register:
        return Register(self.masks)

    @cached_property
    def supports(self) -> list[list[int]]:
        """For each rotation, the register's qubits that it flips."""
        insides = [self.register.locate(rotation.flips)[0] for rotation in self.rotations]
        return [[qubit for qubit in range(len(self.masks)) if inside >> qubit & 1] for inside in insides]

    @cached_property
    def flips(self) -> Ints:
        """The same as masks."""
        return np.array([sum(1 << qubit for qubit in support) for support in self.supports], dtype=np.int64)

    def listed(self) -> dict[str, Any]:
        """As lists of integers, for a checkpoint."""
        return {"masks": list(self.masks), "rotations": list(map(list, self.rotations))}

    @classmethod
    def from_lists(cls, lists: Mapping[str, Any]) -> Self:
        return cls(tuple(lists["masks"]), tuple(Rotation(*each) for each in lists["rotations"]))

    def extended(self, rotation: Rotation) -> Self:
        """With one more rotation. One that leads out of the span gets a new qubit, and so needs no CNOT."""
        inside, rest = self.register.locate(rotation.flips)
        if rest:
            return type(self)(
                (*self.masks, rotation.flips), (*self.rotations, Rotation(rotation.flips, rotation.flips))
            )
        if rotation.root not in self.masks:  # It was to have a new qubit, and can have another rotation's as its root.
            rotation = rotation._replace(root=self.masks[inside.bit_length() - 1])
        return type(self)(self.masks, (*self.rotations, rotation))

    def only(self, kept: Sequence[int]) -> Self:
        """Just the rotations with these indices, without the qubits that none of them flips."""
        used = {qubit for index in kept for qubit in self.supports[index]}
        return type(self)(tuple(self.masks[q] for q in sorted(used)), tuple(self.rotations[index] for index in kept))

    def cnots(self, couplers: Couplers) -> int:
        return couplers.arrange(self.supports, len(self.masks))[1]

    def circuit(self, couplers: Couplers) -> QuantumCircuit:
        """The rotations on the register's qubits, in their order, with CNOTs only where the couplers allow them."""
        width = len(self.masks)
        place, _ = couplers.arrange(self.supports, width)
        circuit = QuantumCircuit(width)
        angles = ParameterVector("t", len(self.rotations))
        for angle, rotation, support in zip(angles, self.rotations, self.supports, strict=True):
            root = self.masks.index(rotation.root)
            gates = couplers.gather([place[qubit] for qubit in support], place[root], width)
            pairs = [(place.index(control), place.index(target)) for control, target in gates]
            for pair in pairs:
                circuit.cx(*pair)
            circuit.ry(angle, root)
            for pair in reversed(pairs):
                circuit.cx(*pair)
        return circuit
