"""The estimators' circuit: data re-uploading with trained weights on the features."""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qshotopt._types import Bools, Floats

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.circuit import Parameter

_AMPLITUDES_AT_ONCE = 2**20


class Reuploading(NamedTuple):
    """The shape of a circuit with inputs `u`.

    A layer is `RY(w . u + b)` on each qubit, with its own `w` and `b`. Between layers come a chain of CZ and a trained
    RZ on each qubit. The `b` of the last layer are offset by pi / 2, so zero weights give even odds for every reading.
    The weights are in the order of the gates, with each `b` before its `w`.
    """

    features: int
    qubits: int
    layers: int

    @property
    def num_weights(self) -> int:
        return self.qubits * (self.layers * (self.features + 2) - 1)

    def by_layer(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The RZ angles before each layer (0 for the first), the `b` and the `w`, all indexed by layer and qubit."""
        layers = np.concatenate([np.zeros(self.qubits, weights.dtype), weights]).reshape(self.layers, -1)
        rotations = layers[:, self.qubits :].reshape(self.layers, self.qubits, -1)
        return layers[:, : self.qubits], rotations[..., 0], rotations[..., 1:]

    def is_feature_weight(self) -> Bools:
        """For each weight, whether it is part of a `w`."""
        places = np.arange(self.num_weights)
        return np.isin(places, self.by_layer(places)[2])

    def angles(self, inputs: Floats, weights: Floats) -> Floats:
        """For each row of inputs, the weights with which the circuit that has no features makes that row's state."""
        phases, biases, slopes = self.by_layer(weights)
        turns = biases + np.einsum("lqf,rf->rlq", slopes, inputs)
        layers = np.concatenate([np.broadcast_to(phases, turns.shape), turns], axis=2)
        return layers.reshape(len(inputs), -1)[:, self.qubits :]

    def probabilities(self, inputs: Floats, weights: Floats) -> Floats:
        """Of each reading, for each row of inputs. This is plain NumPy, so that predicting need not load Qiskit."""
        phases, biases, slopes = self.by_layer(weights)
        bits = np.arange(2**self.qubits)[:, None] >> np.arange(self.qubits) & 1
        chain = (-1.0) ** (bits[:, :-1] & bits[:, 1:]).sum(axis=1)
        state = np.zeros((len(inputs), len(bits)), dtype=complex)
        state[:, 0] = 1
        for layer in range(self.layers):
            state *= chain * np.exp(1j * bits @ phases[layer])  # This leaves the first layer's |0...0> as it is.
            angles = inputs @ slopes[layer].T + biases[layer] + np.pi / 2 * (layer == self.layers - 1)
            for qubit, half in enumerate(angles.T[:, :, None] / 2):
                flipped = state[:, np.arange(len(bits)) ^ 1 << qubit]
                state = np.cos(half) * state + np.sin(half) * (2 * bits[:, qubit] - 1) * flipped
        return np.abs(state) ** 2

    def expectations(self, inputs: Floats, weights: Floats, values: Floats) -> Floats:
        """Of the observables that have `values[reading, observable]`, for each row of inputs."""
        size = max(_AMPLITUDES_AT_ONCE >> self.qubits, 1)
        chunks = np.split(inputs, range(size, len(inputs), size))
        return np.concatenate([self.probabilities(chunk, weights) @ values for chunk in chunks])


@lru_cache(maxsize=16)
def build_circuit(shape: Reuploading) -> "tuple[QuantumCircuit, list[Parameter]]":
    """The circuit and its inputs."""
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    inputs = list(ParameterVector("feature", shape.features))
    weights = iter(ParameterVector("weight", shape.num_weights))
    circuit = QuantumCircuit(shape.qubits)
    for layer in range(shape.layers):
        if layer:
            for qubit in range(shape.qubits - 1):
                circuit.cz(qubit, qubit + 1)
            for qubit in range(shape.qubits):
                circuit.rz(next(weights), qubit)
        for qubit in range(shape.qubits):
            bias = next(weights) + np.pi / 2 * (layer == shape.layers - 1)
            circuit.ry(sum((next(weights) * feature for feature in inputs), bias), qubit)
    return circuit, inputs
