"""The objective of classifiers and regressors."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp
from scipy import sparse

from qshotopt import _checks
from qshotopt._types import Floats, Ints
from qshotopt.estimation.measurement.terms import decompose, zero_projector
from qshotopt.estimation.model import Coefficients, Model
from qshotopt.estimation.template import Template
from qshotopt.objectives.distribution import Distribution
from qshotopt.objectives.losses import CrossEntropy, Loss, PlugInLoss, PolynomialLoss, SquaredLoss, absolute_error
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.objectives.observables import (
    Classes,
    ObservableLike,
    as_operator,
    check_circuit,
    projectors_of,
    read_qubits,
    trained_parameters,
)

_MOST_EXPECTED_CLASSES = 64
_MOST_STATED_CLASSES = 4096  # The projectors of more would not fit into memory.

LossName = Literal["squared", "linear", "cross_entropy", "absolute"]
_LOSSES: dict[str, Callable[[], Loss | None]] = {
    "squared": SquaredLoss,
    "linear": lambda: None,
    "cross_entropy": CrossEntropy,
    "absolute": lambda: PlugInLoss(absolute_error),
}


class _Rows(NamedTuple):
    """The checked arguments of `Supervised`."""

    circuit: QuantumCircuit
    observable: Any
    X: Floats
    y: Floats
    inputs: list[Parameter]
    loss: Loss | None
    shares: Floats
    regularization: ArrayLike


class Supervised(Objective):
    """`sum(weight[i] * loss(E[i], y[i])) + regularization * sum(x**2)`, where `E[i]` is measured on data row `i`.

    Args:
        circuit: Its `inputs` take a row of `X`, and may recur anywhere (data re-uploading). Its other parameters are
            trained, in the order of `circuit.parameters`.
        observable: One operator; a list with one for each column of `y`; `Classes`; or a function that makes the
            operator from a row of `X`. Coefficients may be expressions in the inputs, or in further parameters, which
            are trained and come last in `x`.
        X: Shaped (rows, inputs).
        y: The targets. With `Classes`, either class numbers (then `E` is the true class's probability, and its target
            is 1) or a column for each class.
        inputs: The parameters for the columns of `X`, such as `feature_map.parameters`. With none, and with
            `Classes`, the circuit learns a distribution: `y` holds samples of it, or its probabilities as one row.
        loss: `"squared"` is `(E - y)**2`, `"linear"` is `1 - y * E`, `"cross_entropy"` is `-y log E`, `"absolute"` is
            `abs(E - y)`. Or pass a loss object.
        weights: Of the rows. They are scaled to sum to 1.
        regularization: One number, or one for each parameter.

    >>> from qiskit.circuit import Parameter
    >>> feature, angle = Parameter("feature"), Parameter("angle")
    >>> circuit = QuantumCircuit(1)
    >>> _ = circuit.ry(feature + angle, 0)
    >>> round(Supervised(circuit, "Z", [[0.0], [np.pi]], [1, 1], inputs=[feature]).exact([0.0]), 9)
    2.0
    """

    _given: _Rows | None = None  # Kept by a Born machine, which may be measured in another form.

    def __init__(
        self,
        circuit: QuantumCircuit,
        observable: ObservableLike | Sequence[ObservableLike] | Classes | Callable[[Floats], ObservableLike],
        X: ArrayLike,
        y: ArrayLike,
        *,
        inputs: Sequence[Parameter],
        loss: LossName | Loss = "squared",
        weights: ArrayLike | None = None,
        regularization: ArrayLike = 0.0,
    ) -> None:
        check_circuit("circuit", circuit)
        inputs = _checked_inputs(inputs)
        rows, targets = _checked_data(X, y, len(inputs))
        chosen = as_loss(loss, observable)
        shares = _checks.probabilities("weights", weights, len(rows))
        stated = _Rows(circuit, observable, rows, targets, inputs, chosen, shares, regularization)
        if not isinstance(observable, Classes) or inputs:
            self._init_rows(stated)
            return
        merged = stated
        if isinstance(chosen, CrossEntropy):  # It is linear in y, so samples have the loss of their histogram.
            merged = stated._replace(X=rows[:1], y=_histogram(observable, targets, shares), shares=np.ones(1))
        if _has_many_classes(observable, merged.y) and isinstance(chosen, CrossEntropy | PolynomialLoss):
            self._init_distribution(circuit, observable, merged.y[0], chosen, regularization)
        else:
            self._init_rows(merged)
        if observable.num_classes <= _MOST_STATED_CLASSES:
            self._given = stated._replace(circuit=circuit.copy(), regularization=definition_of(self).regularization)

    @cached_property
    def _as_stated(self) -> Objective:
        if self._given is None:
            return self
        stated = copy.copy(self)
        stated._given = None
        stated._init_rows(self._given)
        return stated

    def _init_rows(self, given: _Rows) -> None:
        circuit, observable, rows, targets, inputs, loss, shares, regularization = given
        labels = targets
        operators, kinds, targets = outputs(observable, circuit, rows, targets)
        known = {*circuit.parameters, *(parameter for operator in operators for parameter in operator.parameters)}
        _check_known(inputs, known)
        parameters = trained_parameters(circuit, operators, inputs)
        terms, table = decompose(operators)
        table = table.reshape(-1, targets.shape[1], table.shape[1])
        if loss is None:
            table, kinds, targets = linear(table, kinds, targets)
        model = Model(
            template=Template(circuit, inputs, parameters),
            terms=terms,
            coefficients=Coefficients(table, kinds, inputs, parameters),
            inputs=rows,
            weights=shares,
        )
        classes = (operators, labels) if isinstance(observable, Classes) else None
        super().__init__(model, parameters, loss, targets, regularization, is_data=True, classes=classes)

    def _init_distribution(
        self, circuit: QuantumCircuit, classes: Classes, target: Floats, loss: Loss, regularization: ArrayLike
    ) -> None:
        _check_probabilities(target)
        qubits = read_qubits(classes, circuit)
        parameters = trained_parameters(circuit, [])
        model = Model(
            template=Template(circuit, [], parameters),
            terms=zero_projector(circuit.num_qubits, qubits),
            coefficients=Coefficients(np.array([[[1.0, 0.0]]])),
        )
        score = Distribution(loss, target, tuple(qubits), classes._labels)
        super().__init__(model, parameters, regularization=regularization, tail=score)

    def exact(self, x: ArrayLike) -> float:
        """The noiseless value, by simulation and without shots."""
        definition = definition_of(self)
        if not isinstance(definition.score, Distribution):
            return super().exact(x)
        point = definition.point("x", x)
        return definition.score.exact(definition.model, point) + float(definition.penalty(point))


def _has_many_classes(classes: Classes, targets: Floats) -> bool:
    """Whether the targets are one distribution, over more classes than can be measured as expectations."""
    return targets.shape == (1, classes.num_classes) and classes.num_classes > _MOST_EXPECTED_CLASSES


def _histogram(classes: Classes, targets: Floats, shares: Floats) -> Floats:
    if targets.shape[1] > 1:
        _check_probabilities(targets)
        return (shares @ targets)[None]
    return np.bincount(_class_numbers(targets, classes.num_classes), shares, classes.num_classes)[None]


def _check_probabilities(targets: Floats) -> None:
    if targets.min() < 0:
        raise ValueError(f"The columns of y stand for the classes' probabilities, got {targets.min():g}.")


def _class_numbers(targets: Floats, count: int) -> Ints:
    if wrong := np.setdiff1d(targets, range(count)).tolist():
        raise ValueError(f"y must hold class numbers from 0 to {count - 1}, got {wrong[0]:g}.")
    return targets[:, 0].astype(np.int64)


def as_loss(loss: LossName | Loss, observable: Any) -> Loss | None:
    """The loss object, or `None` for the linear loss."""
    if not isinstance(loss, Loss):
        _checks.one_of("loss", loss, _LOSSES)
    chosen = loss if isinstance(loss, Loss) else _LOSSES[loss]()
    if isinstance(chosen, CrossEntropy) and not isinstance(observable, Classes):
        raise ValueError("Cross-entropy needs probabilities. Pass Classes(...) as the observable.")
    return chosen


def _checked_inputs(inputs: Any) -> list[Parameter]:
    listed = list(inputs) if np.iterable(inputs) and not isinstance(inputs, QuantumCircuit) else [None]
    if not all(isinstance(parameter, Parameter) for parameter in listed):
        raise TypeError(f"inputs must be a list of Parameter objects, such as feature_map.parameters, got {inputs!r}.")
    return listed


def _check_known(inputs: list[Parameter], known: set[Parameter]) -> None:
    """An input may go unused. But if it has only the name of a parameter, that one would be trained by mistake."""
    names = {parameter.name for parameter in known}
    if twins := [parameter for parameter in inputs if parameter not in known and parameter.name in names]:
        raise ValueError(f"The input {twins[0]} is not the circuit's parameter of that name. Pass the same object.")
    if len(set(inputs)) < len(inputs) or (inputs and known.isdisjoint(inputs)):
        raise ValueError(f"inputs must be different Parameter objects of the circuit, got {inputs}.")


def _checked_data(X: ArrayLike, y: ArrayLike, num_inputs: int) -> tuple[Floats, Floats]:
    rows = _checks.finite_array("X", X.toarray() if sparse.issparse(X) else X)  # type: ignore[union-attr]
    rows = _checks.finite_array("X", rows[:, None] if rows.ndim == num_inputs == 1 else rows, None, num_inputs)
    targets = _checks.finite_array("y", y)
    if not len(rows) or targets.ndim not in (1, 2) or len(targets) != len(rows):
        raise ValueError(f"X needs at least one row, and y as many, got shapes {rows.shape} and {targets.shape}.")
    return rows, targets.reshape(len(rows), -1)


def outputs(
    observable: Any, circuit: QuantumCircuit, rows: Floats, targets: Floats
) -> tuple[list[SparsePauliOp], Ints | None, Floats]:
    """The operators of each kind of row in turn, each row's kind, and the outputs' targets."""
    if isinstance(observable, Classes):
        operators = projectors_of(observable, circuit)
        if targets.shape[1] == 1:
            return operators, _class_numbers(targets, len(operators)), np.ones_like(targets)
        _check_probabilities(targets)
    elif callable(observable) and not isinstance(observable, SparsePauliOp | Pauli | Operator):
        if targets.shape[1] != 1:
            raise ValueError(f"With a function as the observable, y must have one column, got {targets.shape[1]}.")
        return [as_operator(observable(row), circuit) for row in rows], np.arange(len(rows)), targets
    else:
        several = observable if isinstance(observable, list | tuple) else [observable]
        operators = [as_operator(one, circuit) for one in several]
    if len(operators) != targets.shape[1]:
        raise ValueError(f"y must have a column for each of the {len(operators)} outputs, got {targets.shape[1]}.")
    return operators, None, targets


def linear(table: NDArray[Any], kinds: Ints | None, targets: Floats) -> tuple[NDArray[Any], Ints, Floats]:
    """`1 - y * E` is itself an expectation, of one operator for each distinct target."""
    kinds = np.zeros(len(targets), dtype=np.int64) if kinds is None else kinds
    distinct, kinds = np.unique(np.column_stack([kinds, targets]), axis=0, return_inverse=True)
    table = -(table[distinct[:, 0].astype(np.int64)] * distinct[:, 1:, None]).sum(axis=1, keepdims=True)
    table[..., -1] += 1
    return table, kinds.ravel(), np.zeros((len(targets), 1))
