"""The engine that follows pure states: one for each shot that meets a fault, and one for all shots that meet none.

The Clifford gates are moved to the end of the circuit, so the CZ gates and swaps of a transpiled circuit cost nothing.
That leaves rotations about Pauli strings, and between them the sites at which noise may strike.
"""

from math import pi

import numpy as np
from qiskit.quantum_info import PTM, Operator

from qshotopt._types import Floats, Ints
from qshotopt.simulator import trajectory_kernels as kernels
from qshotopt.simulator.clifford import CliffordFrame, PauliString, is_clifford
from qshotopt.simulator.expressions import Expression, ExpressionMap, is_symbolic
from qshotopt.simulator.faults import faults_of
from qshotopt.simulator.mixed import Channel, MixedCircuit, fuse_mixed
from qshotopt.simulator.program import Histograms, Unsupported, checked
from qshotopt.simulator.pure import MAX_QUBITS, UNUSED_RNG
from qshotopt.simulator.sharing import find_bodies, in_row_order
from qshotopt.simulator.unrolling import ROTATIONS, Step, is_rotation, split_tail, unroll


class TrajectoryProgram:
    """A circuit as Pauli rotations and sites of noise, followed by one noisy block of gates on each qubit."""

    def __init__(self, circuit: MixedCircuit) -> None:
        wiring = circuit.wiring
        wiring.check_size(MAX_QUBITS)
        self._width = len(wiring.qubits)
        self.num_measured = len(wiring.writes)
        self._is_noisy = circuit.is_noisy
        steps, tail = split_tail(circuit.steps)
        body = _Body(self._width)
        for step in steps:
            body.append(step)
        for string in body.frame.disentangle():
            body.rotate(string, pi / 2)
        places = body.frame.unpermute()

        first = [Channel(PTM(Operator(gate)).data.real, (q,)) for q, gate in enumerate(body.frame.one_qubit_gates())]
        fuser, _ = fuse_mixed([*first, *tail], self._width)
        self._ending = kernels.Ending(fuser.finish(), circuit.readouts, np.array(wiring.writes, dtype=np.uint64))
        self._rotations = kernels.Rotations(_as_array(body.strings, places), np.array(body.joins, dtype=np.int64))
        self._faults = faults_of(body.transfers)
        channels = np.array(body.channels, dtype=np.int64)
        self._sites = kernels.Sites(
            position=np.array(body.positions, dtype=np.int64),
            channel=channels,
            factors=_as_array(body.factors, places).reshape(-1, 4, 3),
            hazard=-np.log1p(-self._faults.chance[channels].clip(max=1 - 1e-15)).cumsum(),
        )
        self._angles = ExpressionMap(body.angles + fuser.angles, wiring.parameters)
        self._rotation_of_angle = np.arange(len(body.angles) + len(fuser.angles)).clip(max=len(body.angles))

    def sample(self, values: Floats, shots: Ints, rng: np.random.Generator | None) -> Histograms:
        angles = checked(self._angles(values))
        bodies = find_bodies(angles, self._rotation_of_angle, len(self._rotations.joins))
        rows = (angles, bodies, shots)
        if not self._is_noisy:
            drawn = kernels.sample_ideal(self._rotations, self._ending, *rows, not rng, rng or UNUSED_RNG)
        elif rng:
            drawn = kernels.sample_noisy(self._rotations, self._sites, self._faults, self._ending, *rows, rng)
        else:
            raise self._not_exact()
        return in_row_order(bodies.rows, *drawn)

    def expectations(self, values: Floats, factors: Ints) -> Floats:
        raise self._not_exact()

    def _not_exact(self) -> Unsupported:
        return Unsupported(f"it is run by trajectories on {self._width} qubits, so its outcomes can only be drawn")

    def nanoseconds(self, values: Floats, shots: Ints) -> float:
        """Roughly how long `sample` takes."""
        length = len(self._rotations.joins)
        forks = find_bodies(self._angles(values), self._rotation_of_angle, length).fork
        faulty = shots.sum() * -np.expm1(-self._sites.hazard[-1:].sum())
        passes = (length - forks).sum() + length * (1 + faulty)
        measurements = len(forks) + len(values) + faulty
        overhead = 20 * passes + 1500 * faulty + 80 * self._is_noisy * shots.sum()
        return float(2**self._width * (0.25 * passes + 3 * measurements) + overhead)


class _Body:
    """Collects the rotations and the sites of noise, with their strings carried back to the start of the circuit."""

    def __init__(self, width: int) -> None:
        self.frame = CliffordFrame(width)
        self.strings: list[PauliString] = []
        self.angles: list[Expression] = []
        self.joins: list[int] = []
        self.positions: list[int] = []
        self.channels: list[int] = []
        self.factors: list[PauliString] = []
        self.transfers: list[Floats] = []
        self._channel_of: dict[bytes, int] = {}

    def append(self, step: Step | Channel) -> None:
        if isinstance(step, Channel):
            self._add_site(step)
            return
        for gate, qubits, _ in unroll([step], lambda part: is_clifford(part.operation) or is_rotation(part.operation)):
            if is_clifford(gate):
                self.frame.append(gate, qubits)
                continue
            angle = gate.params[0]
            if not is_symbolic(angle):
                # A transpiler leaves pairs of odd angles that sum to quarter turns. This way, the remainders cancel.
                quarters = round(float(angle) / (pi / 2)) * pi / 2
                self.frame.append(gate.base_class(quarters), qubits)
                angle = float(angle) - quarters
            self.rotate(self.frame.image(ROTATIONS[gate.name], qubits), angle)

    def rotate(self, string: PauliString, angle: Expression) -> None:
        if string.phase >= 2:
            string = string._replace(phase=string.phase - 2)
            angle = -angle
        for k in reversed(range(len(self.strings))):
            if self.strings[k] == string:
                self.joins[k] = len(self.strings)
            if self.strings[k] == string or not self.strings[k].commutes(string):
                break
        self.joins.append(len(self.strings))
        self.strings.append(string)
        self.angles.append(angle)

    def _add_site(self, channel: Channel) -> None:
        number = self._channel_of.setdefault(channel.transfer.tobytes(), len(self.transfers))
        if number == len(self.transfers):
            self.transfers.append(channel.transfer)
        self.positions.append(len(self.strings))
        self.channels.append(number)
        factors = [self.frame.image(letter, [qubit]) for qubit in channel.qubits for letter in "XZ"]
        self.factors += [*factors, PauliString(), PauliString()][:4]


def _as_array(strings: list[PauliString], places: list[int]) -> Ints:
    """Rows of `x`, `z` and `phase`, in which bit `places[q]` of a mask has become bit `q`."""
    table = np.array(strings, dtype=np.int64).reshape(-1, 3)
    table[:, :2] = (table[:, :2, None] >> np.array(places, dtype=np.int64) & 1) @ (1 << np.arange(len(places)))
    return table
