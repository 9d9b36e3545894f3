"""The overall error rate of a circuit on a device."""

import math

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qshotopt._tables import FilePath
from qshotopt.devices._backends import shared_backend


def circuit_error_rate(circuit: QuantumCircuit, backend: BackendV2 | FilePath) -> float:
    """The chance that some gate fails, ``1 - prod(1 - e)``, as in Teo's Eq. 8.

    ``e`` is each gate's error as the backend's target reports it. Readout and idling are not counted. A circuit that
    conforms to the backend is taken as it stands; any other is transpiled first, with a fixed seed. `backend`
    may be anything that `load_backend` takes.

    Raises:
        ValueError: If the circuit is too wide, or the backend is noisy but has no calibration.
    """
    backend = backend if isinstance(backend, BackendV2) else shared_backend(backend)
    target = backend.target
    if target.num_qubits and circuit.num_qubits > target.num_qubits:
        raise ValueError(f"The circuit has {circuit.num_qubits} qubits but {backend.name} has {target.num_qubits}.")
    noise_model = getattr(backend.options, "noise_model", None)
    if noise_model is not None and not noise_model.is_ideal() and not _is_calibrated(target):
        raise ValueError(f"{backend.name} has a noise model but no calibrated errors; get one from load_backend.")
    if not all(target.instruction_supported(name, qubits) for name, qubits, _ in _instructions(circuit)):
        circuit = transpile(circuit, backend, seed_transpiler=0)
    errors = (_error(target, name, qubits) for name, qubits, is_gate in _instructions(circuit) if is_gate)
    return 1.0 - math.prod(1.0 - error for error in errors)


def _instructions(circuit: QuantumCircuit) -> list[tuple[str, tuple[int, ...], bool]]:
    return [
        (item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits), isinstance(item.operation, Gate))
        for item in circuit.data
        if not item.is_directive()
    ]


def _is_calibrated(target: Target) -> bool:
    return any(_error(target, name, qubits) for name in target.operation_names for qubits in target[name])


def _error(target: Target, name: str, qubits: tuple[int, ...] | None) -> float:
    properties = target[name].get(qubits) or target[name].get(None)
    return getattr(properties, "error", None) or 0.0
