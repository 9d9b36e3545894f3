"""What a network of qiskit-machine-learning computes, and warnings where that is not what its user meant."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import SparsePauliOp
from qiskit_machine_learning.circuit.library.raw_feature_vector import ParameterizedInitialize
from qiskit_machine_learning.neural_networks import EstimatorQNN, SamplerQNN
from scipy import sparse

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.measurement.terms import Terms
from qshotopt.estimation.model import Coefficients, Frame, Model
from qshotopt.estimation.template import Template
from qshotopt.execution.connect import Primitive
from qshotopt.hosts.hosted import is_ideal
from qshotopt.hosts.readout import class_operators
from qshotopt.objectives.observables import as_operator
from qshotopt.simulator.expressions import ExpressionMap
from qshotopt.simulator.unrolling import split_final_measurements, steps_of


class Outputs(NamedTuple):
    """The operator behind each output of a network, and what the network measures them with."""

    operators: list[SparsePauliOp]
    are_probabilities: bool
    primitive: Primitive


def outputs_of(network: Any) -> Outputs:
    if type(network)._forward is SamplerQNN._forward and type(network)._postprocess is SamplerQNN._postprocess:
        qubits, width = _read_qubits(network), network._circuit.num_qubits
        operators = class_operators(network._interpret, network.output_shape[0], qubits, width)
        return Outputs(operators, True, network.sampler)
    if (
        type(network)._forward is EstimatorQNN._forward
        and type(network)._forward_postprocess is EstimatorQNN._forward_postprocess
    ):
        return Outputs(_observables(network), False, network.estimator)
    raise TypeError(
        f"{type(network).__name__} computes its outputs in its own way. Use a SamplerQNN or an EstimatorQNN, or call "
        "optimizer.minimize(Supervised(...))."
    )


def _read_qubits(network: Any) -> list[int | None]:
    """The qubit behind each bit that `interpret` is given, or `None` for a bit that is never written."""
    circuit: QuantumCircuit = network._circuit
    registers = [register for register in circuit.cregs if register.name == "meas"]
    if not registers:
        registers = circuit.cregs
        _warn(
            "SamplerQNN pools the counts of all rows unless the circuit's classical register is called 'meas', so "
            "predict() will give every row the same answer. Name the register 'meas', or leave out the measurements."
        )
    _, reads = split_final_measurements(steps_of(circuit))
    measured = dict(enumerate(reads.get(circuit.find_bit(bit).index) for register in registers for bit in register))
    plain = [measured.get(bit) for bit in range(network.num_virtual_qubits)]
    if network._org_circuit.layout is None:
        if any(qubit is not None for bit, qubit in measured.items() if bit >= len(plain)):
            raise ValueError(
                f"SamplerQNN drops the shots that set a clbit past the first {len(plain)}. Measure into those only."
            )
        return plain
    place = network._org_circuit.layout.final_index_layout()
    qubits = [measured.get(bit) for bit in place]
    if qubits not in (place, plain):
        _warn(
            f"The network reads the wrong bits: its circuit was measured before it was laid out on qubits {place}, as "
            "VQC(pass_manager=) does. Leave out pass_manager and give the optimizer backend=, or use "
            "NeuralNetworkClassifier with a SamplerQNN(pass_manager=) of a circuit without measurements."
        )
    return qubits


def _observables(network: Any) -> list[SparsePauliOp]:
    circuit: QuantumCircuit = network._circuit
    for observable in network.observables:
        if getattr(observable, "num_qubits", circuit.num_qubits) != circuit.num_qubits:
            raise ValueError(
                f"An observable acts on {observable.num_qubits} qubits and the network's circuit on "
                f"{circuit.num_qubits}. Transpile the circuit first, and pass observable.apply_layout(circuit.layout)."
            )
    operators = [as_operator(observable, circuit) for observable in network.observables]
    if any(operator.parameters for operator in operators):
        raise ValueError("An observable of the network has unbound parameters. Bind them, or use Supervised(...).")
    if circuit.layout is not None:
        place = circuit.layout.final_index_layout()
        touched = np.vstack([operator.paulis.x | operator.paulis.z for operator in operators]).any(axis=0)
        if strays := sorted(set(np.flatnonzero(touched).tolist()) - set(place)):
            _warn(
                f"The observable acts on qubits {strays}, but the circuit was laid out on {place}: the default one is "
                "not mapped with it. Pass observable= to VQR, or observables with apply_layout() to EstimatorQNN."
            )
    if is_ideal(network.estimator) and "measure" in circuit.count_ops():
        _warn(
            "The network's circuit has measurements, as after VQR(pass_manager=), so predict() will fail on "
            f"{type(network.estimator).__name__}. Pass an estimator for the backend, or leave out pass_manager."
        )
    return operators


def model_of(network: Any, X: Any, terms: Terms, coefficients: Coefficients) -> Model:
    """What the network's circuit gives these terms on each row of data."""
    rows = _checks.finite_array("X", X.toarray() if sparse.issparse(X) else X, None, network.num_inputs)
    if not len(rows):
        raise ValueError("X needs at least one row, got none.")
    parameters = list(network._circuit.parameters)  # The network has renamed them, so that the inputs sort first.
    inputs = parameters[: network.num_inputs]
    circuit, before = _split_amplitudes(network._circuit, inputs, rows)
    return Model(
        template=Template(circuit, inputs, parameters[network.num_inputs :]),
        terms=terms,
        coefficients=coefficients,
        inputs=rows,
        weights=np.full(len(rows), 1 / len(rows)),
        before=before,
    )


def _split_amplitudes(
    circuit: QuantumCircuit, inputs: Sequence[Parameter], rows: Floats
) -> tuple[QuantumCircuit, Frame | None]:
    """Take `raw_feature_vector` out of a circuit. It has no angles to bind, so each row prepares its own state."""
    rest, busy, loads = circuit.copy_empty_like(), set[Any](), []
    for instruction in circuit.data:
        if isinstance(instruction.operation, ParameterizedInitialize):
            amplitudes = instruction.operation.params
            used = {parameter for entry in amplitudes for parameter in getattr(entry, "parameters", ())}
            if busy & set(instruction.qubits) or not used <= set(inputs):
                raise ValueError("raw_feature_vector must come first on its qubits, and take inputs alone. Move it.")
            states = ExpressionMap(amplitudes, inputs)(rows)
            if not (norms := np.linalg.norm(states, axis=1, keepdims=True)).all():
                raise ValueError(f"raw_feature_vector cannot encode row {norms.argmin()} of X, which is 0. Drop it.")
            loads.append((states / norms, instruction.qubits))
        else:
            rest._append(instruction)
        if instruction.name != "barrier":
            busy.update(instruction.qubits)

    def prepare(row: int) -> QuantumCircuit:
        frame = QuantumCircuit(circuit.qubits)
        for states, qubits in loads:
            frame.append(StatePreparation(states[row]), qubits)
        return frame

    return (rest, prepare) if loads else (circuit, None)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
