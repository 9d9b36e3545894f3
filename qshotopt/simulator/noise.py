"""Reads an Aer noise model by Aer's own rules. Aer has no public look-up, so its private tables are read here alone."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM, Kraus, SuperOp
from qiskit_aer.noise import NoiseModel, QuantumError
from qiskit_aer.noise.errors.base_quantum_error import BaseQuantumError

from qshotopt._types import Floats
from qshotopt.simulator.program import Unsupported
from qshotopt.simulator.unrolling import Step, is_standard


def transfer_matrix(operation: Operation) -> Floats:
    """The Pauli transfer matrix of a gate or channel with no free parameters, in the order I, X, Y, Z."""
    if is_standard(operation) and not operation.params:
        return _standard_transfer_matrix(operation.name)
    if operation.name == "kraus":
        return _rounded(Kraus(operation.params))
    if operation.name == "quantum_channel":
        return _rounded(operation._quantum_error.to_quantumchannel())
    return _rounded(SuperOp(operation))


@cache
def _standard_transfer_matrix(name: str) -> Floats:
    return _rounded(SuperOp(get_standard_gate_name_mapping()[name]))


def _rounded(channel: object) -> Floats:
    matrix = PTM(channel).data.real
    return np.where(np.abs(matrix) < 1e-13, 0.0, matrix)


class DeferredError(QuantumError):
    """An error with a known transfer matrix, whose circuits `build` makes only once they are asked for.

    Making them for every gate of a large device takes seconds, and the embedded engines need only the matrix.
    """

    def __init__(self, transfer: Floats, build: Callable[[], QuantumError]) -> None:
        BaseQuantumError.__init__(self, num_qubits=len(transfer).bit_length() // 2)
        self._transfer = transfer
        self._build = build

    @property
    def transfer(self) -> Floats | None:
        """The matrix, until the circuits are handed out: from then on they may have been changed."""
        return None if "_built" in vars(self) else self._transfer

    @cached_property
    def _built(self) -> QuantumError:
        return self._build()

    @property
    def _circs(self) -> list[QuantumCircuit]:
        return self._built.circuits

    @property
    def _probs(self) -> list[float]:
        return self._built.probabilities

    def to_dict(self) -> dict[str, Any]:
        """What Aer reads to run a circuit. It comes from a copy, so that such a run leaves this error as it was."""
        error = self._built if self.transfer is None else self._copy_for_aer
        return {**error.to_dict(), "id": self.id}

    @cached_property
    def _copy_for_aer(self) -> QuantumError:
        return self._build()

    def ideal(self) -> bool:
        if self.transfer is None:
            return bool(super().ideal())
        return bool((self.transfer == np.eye(len(self.transfer))).all())

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles are plain errors of Aer's."""
        return object.__new__, (QuantumError,), vars(self._built)


class NoiseTable:
    """The channel that follows each gate, and each qubit's readout error. `None` stands for no noise."""

    def __init__(self, noise_model: NoiseModel | None) -> None:
        self._model = noise_model or NoiseModel()
        self._matrices: dict[int, Floats] = {}

    @property
    def affects_delays(self) -> bool:
        return bool(self._model._custom_noise_passes) or "delay" in self._model.noise_instructions

    def after(self, step: Step) -> Floats | None:
        """The transfer matrix of the error on this step. A label takes the place of the gate's name."""
        return self._error(getattr(step.operation, "label", None) or step.operation.name, step.qubits)

    def before_measuring(self, qubit: int) -> Floats | None:
        return self._error("measure", (qubit,))

    def readout(self, qubit: int) -> Floats:
        """`matrix[true, read]`: the probability of each reading."""
        if any(len(qubits) > 1 for qubits in self._model._local_readout_errors):
            raise Unsupported("its readout errors are correlated")
        error = self._model._local_readout_errors.get((qubit,), self._model._default_readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities, dtype=float)

    def _error(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        local = self._model._local_quantum_errors.get(name, {})
        error = local.get(qubits, self._model._default_quantum_errors.get(name))
        if error is None:
            return None
        if error.num_qubits != len(qubits) or len(qubits) > 2:
            raise Unsupported(f"it has noise on '{name}' over {len(qubits)} qubits")
        if isinstance(error, DeferredError) and error.transfer is not None:
            return error.transfer
        if id(error) not in self._matrices:
            self._matrices[id(error)] = _rounded(error.to_quantumchannel())
        return self._matrices[id(error)]
