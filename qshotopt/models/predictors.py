"""What it takes to run a fitted model with shots, whoever's model it is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qshotopt._types import Floats
from qshotopt.estimation import model as estimation
from qshotopt.estimation.measurement.terms import decompose
from qshotopt.estimation.template import Template
from qshotopt.execution.connect import Primitive
from qshotopt.models.features import Cells
from qshotopt.models.model import ClassReadout, Model
from qshotopt.models.reuploading import build_circuit
from qshotopt.objectives.observables import diagonal_operators


class Labelling(NamedTuple):
    """A classifier's label is that of its highest output. Both functions take a row of outputs for each row of data."""

    labels: Callable[[Floats], NDArray[Any]]
    probabilities: Callable[[Floats], Floats] | None = None


class Valuing(NamedTuple):
    """A regressor's values are `centre + scale * outputs`, in the shape that its own `predict` gives them."""

    shaped: Callable[[Floats], Floats]
    centre: float = 0.0
    scale: float = 1.0


class Predictor(NamedTuple):
    """The outputs of `model` at `weights` on each row, and their meaning.

    Attributes:
        primitive: The model's own, unless that is an ideal simulator.
    """

    model: estimation.Model
    weights: Floats
    meaning: Labelling | Valuing
    primitive: Primitive | None = None


def own_predictor(model: Model, cells: Cells) -> Predictor:
    """The circuit gets each row's angles as its inputs, which spares it all symbolic sums."""
    readout = model.readout
    circuit, _ = build_circuit(model.circuit._replace(features=0))
    meaning: Labelling | Valuing
    if isinstance(readout, ClassReadout):
        qubits = range(readout.qubits)
        values = readout.values(readout.qubits)
        meaning = Labelling(readout.predict, readout.probabilities)
    else:
        qubits = range(circuit.num_qubits)
        values = readout.values(circuit.num_qubits)
        meaning = Valuing(np.ravel, readout.centre, readout.scale)
    terms, table = decompose(diagonal_operators(values.T, qubits, qubits, circuit))
    table = table.real
    table[:, :-1] *= np.abs(table[:, :-1]) > 1e-12 * np.abs(table).max()
    angles = model.circuit.angles(model.inputs(cells), model.weights)
    measured = estimation.Model(
        template=Template(circuit, list(circuit.parameters), []),
        terms=terms,
        coefficients=estimation.Coefficients(table[None]),
        inputs=angles,
        weights=np.full(len(angles), 1 / len(angles)),
    )
    return Predictor(measured, np.empty(0), meaning)


def predictor_of(model: Any, X: Any) -> Predictor:
    """For one of our estimators, or one of qiskit-machine-learning's models."""
    from qshotopt.models.base import QuantumEstimator  # The command line does without scikit-learn.

    if isinstance(model, QuantumEstimator):
        return own_predictor(model._fitted(), model._cells(X))
    if any(kind.__module__.startswith("qiskit_machine_learning.") for kind in type(model).__mro__):
        from qiskit_machine_learning.algorithms import NeuralNetworkClassifier, NeuralNetworkRegressor

        if isinstance(model, NeuralNetworkClassifier | NeuralNetworkRegressor):
            return _network_predictor(model, X, classify=isinstance(model, NeuralNetworkClassifier))
    hint = " For a pipeline, give its last step, and pipeline[:-1].transform(X)." * hasattr(model, "steps")
    raise TypeError(
        "model must be a fitted QuantumClassifier, QuantumRegressor, VQC, VQR, NeuralNetworkClassifier or "
        f"NeuralNetworkRegressor, got {type(model).__name__}.{hint}"
    )


def _network_predictor(model: Any, X: Any, *, classify: bool) -> Predictor:
    from qshotopt.hosts.hosted import is_ideal
    from qshotopt.hosts.networks import model_of, outputs_of

    weights = np.asarray(model.weights, dtype=float)  # It raises if the model has not been fitted.
    outputs = outputs_of(model.neural_network)
    terms, table = decompose(outputs.operators)
    table = table.real
    meaning: Labelling | Valuing
    if not classify:
        meaning = Valuing(np.asarray)
    elif len(table) == 1:  # The label is the output's sign.
        table = np.vstack([-table, table])
        meaning = Labelling(lambda found: model._validate_output(2.0 * found.argmax(axis=1)[:, None] - 1))
    else:
        codes = np.eye(len(table)) if model._one_hot else np.arange(len(table))
        probabilities = _as_probabilities if outputs.are_probabilities else None
        meaning = Labelling(lambda found: model._validate_output(codes[found.argmax(axis=1)]), probabilities)
    measured = model_of(model.neural_network, X, terms, estimation.Coefficients(table[None]))
    return Predictor(measured, weights, meaning, None if is_ideal(outputs.primitive) else outputs.primitive)


def _as_probabilities(outputs: Floats) -> Floats:
    """Mitigation can take an output below 0."""
    shares = outputs.clip(0, None)
    return shares / shares.sum(axis=1, keepdims=True)
