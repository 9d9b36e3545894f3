"""Noise models: those of the papers, and the one that a calibration implies."""

import functools
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PTM, Kraus
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, depolarizing_error

from qshotopt._types import Floats
from qshotopt.devices._calibration import Calibration, QubitCalibration
from qshotopt.simulator.noise import DeferredError

Z_ROTATIONS = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg")
ONE_QUBIT_GATES = ("id", "x", "y", "h", "sx", "sxdg", "rx", "ry", "r", "u", "u2", "u3")
TWO_QUBIT_GATES = (
    *("cx", "cy", "cz", "ecr", "swap", "rxx", "ryy", "rzz", "rzx"),
    *("cp", "crx", "cry", "crz", "csx", "cu", "cu1", "cu3"),
)


def depolarizing_noise(one_qubit: float = 1e-3, two_qubit: float = 1e-2) -> NoiseModel:
    """Local depolarizing noise after every gate but single-qubit Z rotations (SantaQlaus, section V C).

    Each argument is the probability that a Pauli error other than the identity follows a gate, all 3 or 15 being
    equally likely. Aer's ``depolarizing_error`` takes 4/3 or 16/15 of that. Readout is ideal.

    Args:
        one_qubit: The probability of an error after a one-qubit gate.
        two_qubit: The probability of an error after a two-qubit gate, ``rzz`` included.
    """
    model = NoiseModel(basis_gates=[*Z_ROTATIONS, *ONE_QUBIT_GATES, *TWO_QUBIT_GATES])
    model.add_all_qubit_quantum_error(_uniform_pauli_error("one_qubit", one_qubit, 1), ONE_QUBIT_GATES)
    model.add_all_qubit_quantum_error(_uniform_pauli_error("two_qubit", two_qubit, 2), TWO_QUBIT_GATES)
    return model


def cnot_noise(error: float) -> NoiseModel:
    """Teo's Eq. 7: each of the 15 two-qubit Pauli errors follows a CNOT with probability ``error / 15``.

    One-qubit gates and readout are ideal. CNOT is the only two-qubit basis gate.
    """
    model = NoiseModel(basis_gates=[*Z_ROTATIONS, *ONE_QUBIT_GATES, "cx"])
    model.add_all_qubit_quantum_error(_uniform_pauli_error("error", error, 2), "cx")
    return model


def noise_digest(model: NoiseModel) -> str:
    """Equal for equal models, in any process."""
    errors = model.to_dict(serializable=True)["errors"]
    text = "".join(sorted(json.dumps({**error, "id": None}, sort_keys=True) for error in errors))
    return hashlib.sha256(text.encode()).hexdigest()


def _uniform_pauli_error(name: str, probability: float, num_qubits: int) -> QuantumError:
    if not (isinstance(probability, Real) and 0 <= probability <= 1):
        raise ValueError(f"{name} must be a probability from 0 to 1, got {probability!r}.")
    return depolarizing_error(probability * 4**num_qubits / (4**num_qubits - 1), num_qubits)


def calibrated_noise(calibration: Calibration) -> NoiseModel:
    """The gate and readout errors of ``NoiseModel.from_backend``, for a calibration without dead parts.

    Each gate's error is folded into one channel. Aer's own products of circuits take far longer to build, and Aer
    serializes the whole model on every run.
    """
    model = NoiseModel(basis_gates=sorted({gate.name for gate in calibration.gates}))
    for gate in calibration.gates:
        error = _gate_error(gate.error, gate.duration, tuple(calibration.qubits[qubit] for qubit in gate.qubits))
        if error is not None:
            model.add_quantum_error(DeferredError(*error), gate.name, gate.qubits)
    for index, qubit in enumerate(calibration.qubits):
        if qubit.operational and qubit.readout_error is not None:
            up, down = qubit.misread or (qubit.readout_error, qubit.readout_error)
            model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [index])
    return model


@functools.lru_cache(maxsize=8192)  # The gates of several large devices.
def _gate_error(
    infidelity: float, duration: float | None, qubits: Sequence[QubitCalibration]
) -> tuple[Floats, Callable[[], QuantumError]] | None:
    """Depolarizing noise, then relaxation, with just enough of the first to reach the reported infidelity.

    Returns its Pauli transfer matrix and a way to make it for Aer, or `None` for a perfect gate.
    """
    dimension = 2 ** len(qubits)
    relaxes = bool(duration) and any(qubit.t1 or qubit.t2 for qubit in qubits)
    relaxation: NDArray[np.floating] = np.eye(1)
    for qubit in qubits:
        relaxation = np.kron(_relaxation(qubit, duration or 0.0), relaxation)
    fidelity = (np.trace(relaxation) / dimension + 1) / (dimension + 1)
    excess = infidelity - (1 - fidelity)
    strength = 0.0
    if excess > 0:
        strength = min(dimension * excess / max(dimension * fidelity - 1, 1e-12), dimension**2 / (dimension**2 - 1))
    transfer = relaxation * np.r_[1, np.full(dimension**2 - 1, 1 - strength)]
    transfer.flags.writeable = False
    if relaxes:
        return transfer, lambda: QuantumError(Kraus(PTM(transfer)))
    return (transfer, lambda: depolarizing_error(strength, len(qubits))) if strength else None


def _relaxation(qubit: QubitCalibration, duration: float) -> NDArray[np.float64]:
    """The Pauli transfer matrix of thermal relaxation at zero temperature, with T2 held to at most 2 T1."""
    t1 = qubit.t1 or math.inf
    population, coherence = math.exp(-duration / t1), math.exp(-duration / min(qubit.t2 or math.inf, 2 * t1))
    transfer = np.diag([1, coherence, coherence, population])
    transfer[3, 0] = 1 - population
    return transfer
