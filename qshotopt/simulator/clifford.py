"""Carries Pauli strings backwards through Clifford gates, at any width."""

from collections.abc import Iterator, Sequence
from functools import cache
from math import pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Operation
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford, Pauli

from qshotopt.simulator.unrolling import is_parameterized, is_rotation, is_standard

_CLIFFORDS = {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "cx", "cy", "cz", "swap", "iswap", "ecr", "dcx"}
_ANGLE_TOLERANCE = 1e-12


class PauliString(NamedTuple):
    """`i**phase * X**x * Z**z`, where bit `q` of the masks `x` and `z` is qubit `q`."""

    x: int = 0
    z: int = 0
    phase: int = 0

    def times(self, other: "PauliString") -> "PauliString":
        phase = self.phase + other.phase + 2 * (self.z & other.x).bit_count()
        return PauliString(self.x ^ other.x, self.z ^ other.z, phase % 4)

    def commutes(self, other: "PauliString") -> bool:
        return (self.x & other.z ^ self.z & other.x).bit_count() % 2 == 0


def quarter_turns(angle: float) -> int | None:
    """The angle in units of pi/2, from 0 to 3, or `None` if it is not a whole number of them."""
    turns = round(angle / (pi / 2))
    return turns % 4 if abs(angle - turns * pi / 2) < _ANGLE_TOLERANCE else None


def is_clifford(operation: Operation) -> bool:
    """Whether `CliffordFrame.append` takes this gate as it is."""
    if operation.name in _CLIFFORDS:
        return is_standard(operation)
    is_fixed_rotation = is_rotation(operation) and not is_parameterized(operation)
    return is_fixed_rotation and quarter_turns(float(operation.params[0])) is not None


class CliffordFrame:
    """A Clifford circuit `C`, held as the strings `C† X C` and `C† Z C` of each qubit.

    A rotation about `P` that follows `C` equals a rotation about `C† P C` that precedes it. So all Clifford gates of a
    circuit can be moved to its end, where the CX ladders around each rotation cancel.
    """

    def __init__(self, num_qubits: int) -> None:
        self._images = [(PauliString(x=1 << qubit), PauliString(z=1 << qubit)) for qubit in range(num_qubits)]

    def append(self, gate: Operation, qubits: Sequence[int]) -> None:
        """Extend the circuit by a gate for which `is_clifford` holds."""
        turns = quarter_turns(float(gate.params[0])) if gate.params else None
        images = [
            tuple(self._product(phase, factors, qubits) for phase, factors in pair)
            for pair in _conjugates(gate.name, turns)
        ]
        for qubit, (x, z) in zip(qubits, images, strict=True):
            self._images[qubit] = x, z

    def image(self, letters: str, qubits: Sequence[int]) -> PauliString:
        """`C† P C`, where `P` has one of `letters` (I, X, Y or Z) on each of `qubits`."""
        return self._product(letters.count("Y") % 4, list(_factors(letters)), qubits)

    @property
    def is_local(self) -> bool:
        """Whether the circuit neither entangles nor permutes qubits."""
        return all(image.x | image.z == 1 << qubit for qubit, pair in enumerate(self._images) for image in pair)

    def disentangle(self) -> list[PauliString]:
        """Take quarter turns about the returned strings off the circuit's start, until it no longer entangles.

        Such a turn takes a string that anticommutes with its own to their product. So at most two of them bring both of
        a qubit's strings onto one place, and they leave alone the places that are done.
        """
        turns: list[PauliString] = []

        def turn(image: PauliString, x: int, z: int) -> None:
            """Take `image` to the string with these masks."""
            x ^= image.x
            z ^= image.z
            string = PauliString(x, z, (x & z).bit_count() % 4)
            factor = string._replace(phase=string.phase + 1)
            for qubit, pair in enumerate(self._images):
                first, second = (each if each.commutes(string) else each.times(factor) for each in pair)
                self._images[qubit] = first, second
            turns.append(string)

        for qubit in range(len(self._images)):
            first, second = self._images[qubit]
            differ = first.x & second.z ^ first.z & second.x
            place = differ & -differ
            if second.x | second.z != place:
                turn(second, first.x & place, first.z & place)
            first, second = self._images[qubit]
            if first.x | first.z != place:
                turn(first, first.x & place ^ second.x, first.z & place ^ second.z)
        return turns

    def unpermute(self) -> list[int]:
        """Make a disentangled circuit local, by renaming each place `result[q]` at its start to `q`."""
        places = [(x.x | x.z).bit_length() - 1 for x, _ in self._images]
        for qubit, (place, pair) in enumerate(zip(places, self._images, strict=True)):
            x, z = (each._replace(x=each.x >> place << qubit, z=each.z >> place << qubit) for each in pair)
            self._images[qubit] = x, z
        return places

    def one_qubit_gates(self) -> list[NDArray[Any]]:
        """A local circuit as one matrix on each qubit."""
        gates = []
        for pair in self._images:
            x, z = (_matrix(image) for image in pair)
            zero = np.linalg.eigh(z)[1][:, 1]  # C†|0> is the +1 eigenvector of C† Z C.
            gates.append(np.array([zero, x @ zero]).conj())
        return gates

    def _product(self, phase: int, factors: Sequence[tuple[int, int]], qubits: Sequence[int]) -> PauliString:
        if not phase and len(factors) == 1:
            return self._images[qubits[factors[0][0]]][factors[0][1]]
        product = PauliString(phase=phase)
        for place, is_z in factors:
            product = product.times(self._images[qubits[place]][is_z])
        return product


def _factors(letters: str) -> Iterator[tuple[int, int]]:
    """A string as (place, 0) for each X and (place, 1) for each Z. Y is i X Z."""
    for place, letter in enumerate(letters):
        if letter in "XY":
            yield place, 0
        if letter in "YZ":
            yield place, 1


@cache
def _conjugates(name: str, turns: int | None) -> list[list[tuple[int, list[tuple[int, int]]]]]:
    """`G† X G` and `G† Z G` for each qubit of a gate `G`, as a power of i and `_factors`."""
    gate = get_standard_gate_name_mapping()[name]
    gate = gate if turns is None else gate.base_class(turns * pi / 2)
    clifford, width = Clifford.from_matrix(gate.to_matrix()), gate.num_qubits

    def conjugate(letter: str, place: int) -> tuple[int, list[tuple[int, int]]]:
        label = Pauli("I" * (width - 1 - place) + letter + "I" * place).evolve(clifford, frame="h").to_label()
        return (2 * label.startswith("-") + label.count("Y")) % 4, list(_factors(label.lstrip("-")[::-1]))

    return [[conjugate(letter, place) for letter in "XZ"] for place in range(width)]


def _matrix(string: PauliString) -> NDArray[Any]:
    z = np.diag([1, -1 if string.z else 1])
    return 1j**string.phase * (z[::-1] if string.x else z)
