"""The engine for ideal circuits that are made of fermionic excitations, or of similar blocks of Pauli rotations.

The Clifford gates are moved to the end of the circuit, which leaves a list of rotations about Pauli strings. Neighbours
that commute and flip the same qubits are one *excitation*: together they rotate each pair of basis states `i` and
`i ^ flips` by one angle, which for most pairs is 0. A state that conserves particles therefore stays sparse.
"""

from dataclasses import dataclass, field
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qshotopt._types import Floats, Ints
from qshotopt.simulator import excitation_kernels as kernels
from qshotopt.simulator.clifford import CliffordFrame, PauliString, is_clifford
from qshotopt.simulator.expressions import Expression, ExpressionMap
from qshotopt.simulator.program import Histograms, checked
from qshotopt.simulator.pure import UNUSED_RNG, PureCircuit, PureProgram, fuse
from qshotopt.simulator.unrolling import ROTATIONS, Step, is_rotation, split_tail, unroll

_MAX_PARITIES = 5  # That tell the angles of one excitation apart. A double excitation needs 3, and a triple one 5.


class ExcitationProgram(PureProgram):
    """A circuit as excitations, followed by one block of gates on each qubit.

    Clifford gates that still entangle once they are moved to the end, as those of commuting bases do, become a few
    more rotations.
    """

    def __init__(self, circuit: PureCircuit) -> None:
        super().__init__(circuit)
        width = len(circuit.wiring.qubits)
        body, tail = split_tail(circuit.gates)
        frame = CliffordFrame(width)
        strings: list[PauliString] = []
        angles: list[Expression] = []
        for operation, qubits, _ in unroll(body, _is_rotation_or_clifford):
            if is_clifford(operation):
                frame.append(operation, qubits)
            else:
                strings.append(frame.image(ROTATIONS[operation.name], qubits))
                angles.append(operation.params[0])
        if not frame.is_local:
            turns = frame.disentangle()
            places = frame.unpermute()
            strings = [
                each._replace(x=_renamed(each.x, places), z=_renamed(each.z, places)) for each in strings + turns
            ]
            angles += [pi / 2] * len(turns)
            self.initial = self.initial[np.argsort(_renamed(np.arange(2**width), places))]
        excitations: list[_Excitation] = []
        for string in strings:
            if not excitations or not excitations[-1].admits(string):
                excitations.append(_Excitation(string))
            excitations[-1].add(string)
        fuser = fuse(tail, width, first=frame.one_qubit_gates())
        self.num_excitations, self.num_gates = len(excitations), len(body)
        self._body, self._tail = _as_arrays(excitations), fuser.finish()
        self._angles = ExpressionMap(angles + fuser.angles, circuit.wiring.parameters)

    def sample(self, values: Floats, shots: Ints, rng: np.random.Generator | None) -> Histograms:
        angles, circuit = checked(self._angles(values, copy=False)), (self._body, self._tail, self.initial)
        return Histograms(*kernels.sample(*circuit, self.writes, angles, shots, not rng, rng or UNUSED_RNG))

    def amplitudes(self, values: Floats) -> NDArray[Any]:
        return kernels.amplitudes(self._body, self._tail, self.initial, checked(self._angles(values)))


@dataclass
class _Excitation:
    """Rotations whose strings differ from `first` by a sign and by a product of the Z strings in `parities`."""

    first: PauliString
    parities: list[int] = field(default_factory=list)
    codes: list[int] = field(default_factory=list)  # per rotation: bit k says whether `parities[k]` is a factor
    signs: list[int] = field(default_factory=list)
    _code_of: dict[int, int] = field(default_factory=lambda: {0: 0})

    def admits(self, string: PauliString) -> bool:
        commutes = string.x == self.first.x and (string.phase - self.first.phase) % 2 == 0
        return commutes and (string.z ^ self.first.z in self._code_of or len(self.parities) < _MAX_PARITIES)

    def add(self, string: PauliString) -> None:
        difference = string.z ^ self.first.z
        if difference not in self._code_of:
            bit = 1 << len(self.parities)
            self._code_of |= {mask ^ difference: code | bit for mask, code in self._code_of.items()}
            self.parities.append(difference)
        self.codes.append(self._code_of[difference])
        self.signs.append(-1 if string.phase >= 2 else 1)


def _renamed(masks: Any, places: list[int]) -> Any:
    """With bit `places[q]` moved to `q`."""
    return sum((masks >> place & 1) << qubit for qubit, place in enumerate(places))


def _is_rotation_or_clifford(step: Step) -> bool:
    return is_clifford(step.operation) or is_rotation(step.operation)


def _as_arrays(excitations: list[_Excitation]) -> kernels.Excitations:
    def integers(values: Any) -> Ints:
        return np.array(list(values), dtype=np.int64)

    padded = (each.parities + [0] * (_MAX_PARITIES - len(each.parities)) for each in excitations)
    return kernels.Excitations(
        flips=integers(each.first.x for each in excitations),
        z=integers(each.first.z for each in excitations),
        num_parities=integers(len(each.parities) for each in excitations),
        parities=integers(padded).reshape(-1, _MAX_PARITIES),
        start=integers([0, *(len(each.codes) for each in excitations)]).cumsum(),
        code=integers(code for each in excitations for code in each.codes),
        sign=integers(sign for each in excitations for sign in each.signs),
    )
