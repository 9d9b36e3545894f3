"""The hosts of qiskit-machine-learning. Each loss is the host's own, in the form that costs the fewest shots."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qiskit_machine_learning.algorithms import (
    BinaryObjectiveFunction,
    MultiClassObjectiveFunction,
    OneHotObjectiveFunction,
)
from qiskit_machine_learning.exceptions import QiskitMachineLearningError
from qiskit_machine_learning.utils.loss_functions import CrossEntropyLoss, L1Loss, L2Loss

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.measurement.terms import decompose
from qshotopt.estimation.model import Coefficients
from qshotopt.execution.runtime import is_runtime
from qshotopt.execution.seeding import layers_of
from qshotopt.hosts.hosted import Hosted, closure_of
from qshotopt.hosts.networks import Outputs, model_of, outputs_of
from qshotopt.objectives.losses import CrossEntropy, Loss, PlugInLoss, PolynomialLoss, SquaredLoss
from qshotopt.objectives.objective import Objective

_FUNCTIONS = (BinaryObjectiveFunction, MultiClassObjectiveFunction, OneHotObjectiveFunction)


def recover_model(fun: Any) -> Hosted | None:
    """`fun` is a method of the model's objective function or, if the model has a callback, a closure around that."""
    variables = closure_of(fun)
    function = variables.get("function", getattr(fun, "__self__", None))
    if type(function) not in _FUNCTIONS or getattr(fun, "__name__", None) != "objective":
        return None
    return _HostedModel(function, getattr(variables.get("self"), "_callback", None))


class _HostedModel(Hosted):
    def __init__(self, function: Any, callback: Callable[..., Any] | None) -> None:
        outputs = outputs_of(function._neural_network)
        super().__init__(_NetworkLoss(function, outputs), outputs.primitive)
        self._callback = callback
        if any(is_runtime(layer) and not _is_local(layer) for layer in layers_of(outputs.primitive)):
            warnings.warn(
                "The model's Runtime primitive holds your API token, and to_dill() would write it to the file. "
                "Save model.weights instead, or give the primitive to the optimizer alone, as primitive=.",
                stacklevel=2,
            )

    def report(self, x: Floats, value: float, stderr: float, callback: Callable[..., Any] | None) -> None:
        """The model's own callback comes first, since another model may have been given the same optimizer."""
        if (chosen := callback if self._callback is None else self._callback) is not None:
            chosen(x, value)


def _is_local(client: Any) -> bool:
    return getattr(getattr(client, "_service", None), "is_local", False)


class _Form(NamedTuple):
    """A loss of what is measured: the network's outputs, or for each row `mix[row] @ (*outputs, 1)` alone."""

    loss: Loss | None
    targets: Floats
    mix: Floats | None = None


class _NetworkLoss(Objective):
    """The mean loss of a network over the rows of data."""

    def __init__(self, function: Any, outputs: Outputs) -> None:
        network = function._neural_network
        terms, table = decompose(outputs.operators)
        table = table.real
        loss, targets, mix = _form(function, table, outputs.are_probabilities, len(function._X))
        coefficients = Coefficients(table[None])
        if mix is not None:
            distinct, kinds = np.unique(mix, axis=0, return_inverse=True)
            table = distinct @ np.vstack([table, np.eye(1, table.shape[1], table.shape[1] - 1)])
            coefficients = Coefficients(table[:, None], kinds.ravel())
        model = model_of(network, function._X, terms, coefficients)
        super().__init__(model, list(network._circuit.parameters)[network.num_inputs :], loss, targets, is_data=True)


def _form(function: Any, table: Floats, are_probabilities: bool, count: int) -> _Form:
    """`table` has a row of Pauli coefficients for each output, with the identity's last."""
    loss, y = function._loss, _checks.finite_array("y", function._y)
    if not count or y.shape[:1] != (count,):
        raise ValueError(f"X needs at least one row, and y as many, got {count} rows and y of shape {y.shape}.")
    zeros, ones = np.zeros((count, 1)), np.ones((count, 1))
    if type(function) is MultiClassObjectiveFunction:
        costs = _class_costs(loss, y, len(table))
        if are_probabilities:
            _warn_of_dead_classes(table, np.isin(range(len(table)), y))
        return _Form(None, zeros, np.hstack([costs, zeros]))

    y = y.reshape(count, -1)
    if y.shape[1] != len(table):
        raise ValueError(
            f"The network has {len(table)} outputs, but y has {y.shape[1]} classes or columns. Give it one for each."
        )
    is_one_hot = type(function) is OneHotObjectiveFunction and np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all()
    radius = np.abs(table[:, :-1]).sum(axis=1)
    low, high = table[:, -1] - radius, table[:, -1] + radius
    if are_probabilities:
        low, high = np.maximum(low, 0), np.minimum(high, 1)
        _warn_of_dead_classes(table, y.any(axis=0))
    true_class = np.hstack([y, zeros])

    if type(loss) is L2Loss:
        if is_one_hot and are_probabilities and len(table) == 2:  # Both outputs are off by 1 - p.
            return _Form(PolynomialLoss([2, -4, 2]), ones, true_class)
        return _Form(SquaredLoss(), y)
    if type(loss) is L1Loss and ((y <= low) | (y >= high)).all():  # No output can cross its target.
        signs = np.where(y <= low, 1.0, -1.0)
        return _Form(None, zeros, np.column_stack([signs, -(signs * y).sum(axis=1)]))
    if type(loss) is CrossEntropyLoss and is_one_hot:
        return _Form(CrossEntropy(base=2) if are_probabilities else PlugInLoss(loss), ones, true_class)
    return _Form(_plug_in(loss, y, low, high), y)


def _class_costs(loss: Any, y: Floats, num_classes: int) -> Floats:
    """The multiclass objective is linear: `sum(output[i] * loss(i, y))`. These are its coefficients, for each row."""
    try:
        costs = np.array([loss(np.full(len(y), i), y) for i in range(num_classes)], dtype=float)
    except QiskitMachineLearningError:
        costs = np.empty(0)
    if costs.shape not in ((num_classes, len(y)), (num_classes, len(y), 1)):
        raise ValueError(
            f"Without one_hot, the model needs one label for each row and a loss for each label, but got y of shape "
            f"{y.shape} and {type(loss).__name__}. Pass one_hot=True to a classifier, or use Supervised(...)."
        )
    return _checks.finite_array("the loss", costs).reshape(num_classes, -1).T


def _plug_in(loss: Any, y: Floats, low: Floats, high: Floats) -> PlugInLoss:
    """The general path. The loss is shown only outputs that the network could give, and any few of the rows."""
    name, general = type(loss).__name__, PlugInLoss(lambda outputs, targets: loss(outputs.clip(low, high), targets))
    targets = np.vstack([y, y])
    outputs = np.random.default_rng(0).uniform(low, high, targets.shape)
    if np.shape(loss(outputs, targets))[:1] != (len(targets),) or not np.allclose(
        general(outputs, targets)[:1], general(outputs[:1], targets[:1]), equal_nan=True
    ):
        raise ValueError(
            f"{name} must return a loss for each row that depends on that row alone, since rows are taken in "
            "mini-batches. Leave the sum or mean over rows to the model."
        )
    for end in (low, high):
        with np.errstate(all="ignore"):
            if not np.isfinite(general(np.broadcast_to(end, y.shape), y)).all():
                raise ValueError(f"{name} is not finite at the outputs {end}, which a few shots can give. Clip them.")
    return general


def _warn_of_dead_classes(table: Floats, is_present: Any) -> None:
    if dead := np.flatnonzero(is_present & ~table.any(axis=1)).tolist():
        warnings.warn(
            f"No measurement is interpreted as class {dead[0]}, so the model can never predict it. VQC's default is "
            f"for two classes: pass output_shape={len(table)}, with enough qubits, or an interpret that reaches all.",
            stacklevel=2,
        )
