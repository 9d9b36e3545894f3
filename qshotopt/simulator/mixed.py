"""What the engines for noisy circuits share: the gates and channels that they start from."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.simulator.fusion import Fuser
from qshotopt.simulator.noise import NoiseTable, transfer_matrix
from qshotopt.simulator.program import Unsupported, Wiring
from qshotopt.simulator.pure import PureCircuit
from qshotopt.simulator.unrolling import ROTATIONS, Step, is_parameterized, is_rotation, is_standard, unroll

_CHANNELS = ("kraus", "quantum_channel", "reset")
_PROBABILITIES_FROM_I_AND_Z = np.array([[0.5, 0.5], [0.5, -0.5]])


class Channel(NamedTuple):
    """A Pauli transfer matrix, and the one or two qubits that it acts on."""

    transfer: Floats
    qubits: tuple[int, ...]


class MixedCircuit(NamedTuple):
    """Channels, constant gates on at most two qubits and one-qubit rotations, on places in `wiring`.

    `readouts[level, bit]` times a qubit's components I and Z is the chance of reading `bit`, from the highest down.
    """

    wiring: Wiring
    steps: list[Step | Channel]
    readouts: Floats

    @property
    def is_noisy(self) -> bool:
        misreads = bool((self.readouts != _PROBABILITIES_FROM_I_AND_Z).any())
        return misreads or any(isinstance(step, Channel) for step in self.steps)


def mixed_circuit(wiring: Wiring, noise: NoiseTable) -> MixedCircuit:
    """Raises `Unsupported` or `CannotUnroll` if the circuit or its noise is of another kind."""
    if any(clbits.bit_count() > 1 for clbits in wiring.writes):
        raise Unsupported("it measures a qubit twice")
    steps: list[Step | Channel] = []
    # Noise follows the gates that Aer would run, however we break them up to apply them.
    for gate in unroll(wiring.steps, _is_run_by_aer):
        error = noise.after(gate)
        for operation, qubits, _ in unroll([gate], _is_native):
            places = tuple(wiring.places(qubits))
            if operation.name in _CHANNELS:
                steps.append(Channel(transfer_matrix(operation), places))
            elif operation.name not in ("barrier", "delay"):
                steps.append(Step(operation, places))
        if error is not None:
            steps.append(Channel(error, tuple(wiring.places(gate.qubits))))
    measured = wiring.qubits[len(wiring.qubits) - len(wiring.writes) :]
    for qubit in measured:
        if (error := noise.before_measuring(qubit)) is not None:
            steps.append(Channel(error, tuple(wiring.places([qubit]))))
    readouts = [noise.readout(qubit).T @ _PROBABILITIES_FROM_I_AND_Z for qubit in reversed(measured)]
    return MixedCircuit(wiring, steps, np.array(readouts).reshape(-1, 2, 2))


def without_noise(circuit: PureCircuit) -> MixedCircuit:
    """The same gates, for a circuit that starts from all zeros."""
    readouts = np.tile(_PROBABILITIES_FROM_I_AND_Z, (len(circuit.wiring.writes), 1, 1))
    return MixedCircuit(circuit.wiring, list(circuit.gates), readouts)


def fuse_mixed(steps: Iterable[Step | Channel], width: int) -> tuple[Fuser, list[Floats]]:
    """Collect the steps as transfer matrices. Those of two qubits are returned beside the fuser, which numbers them."""
    fuser = Fuser(width, np.eye(4))
    pairs: list[Floats] = []
    last: tuple[int, ...] = ()
    for step in steps:
        if isinstance(step, Step) and is_parameterized(step.operation):
            fuser.rotation(step.qubits[0], ROTATIONS[step.operation.name], step.operation.params[0])
        else:
            matrix = step.transfer if isinstance(step, Channel) else transfer_matrix(step.operation)
            if len(step.qubits) == 1:
                fuser.constant(step.qubits[0], matrix)
            elif step.qubits == last:
                pairs[-1] = matrix @ pairs[-1]
            else:
                fuser.pair(len(pairs), *step.qubits)
                pairs.append(matrix)
        last = step.qubits
    return fuser, pairs


def _is_run_by_aer(step: Step) -> bool:
    return is_standard(step.operation) or step.operation.name in (*_CHANNELS, "unitary")


def _is_native(step: Step) -> bool:
    if step.clbits or len(step.qubits) > 2:
        return False
    if is_parameterized(step.operation):
        return len(step.qubits) == 1 and is_rotation(step.operation)
    return True
