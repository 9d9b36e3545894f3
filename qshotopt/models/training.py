"""From data to an untrained model, to the objective that trains its weights, and on to the trained model."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import hadamard

from qshotopt._types import Floats
from qshotopt.hosts.hosted import Hosted
from qshotopt.models.documents import FilePath
from qshotopt.models.features import Cells
from qshotopt.models.head import calibrating_scale, fitted_head
from qshotopt.models.model import ClassReadout, Model, ValueReadout, limited
from qshotopt.models.preprocessing import fit_encoding, fit_scaling
from qshotopt.models.recipes import (
    CLASSIFIER,
    DEFAULT_FEATURES,
    DEFAULT_QUBITS,
    REGRESSOR,
    Recipe,
    earlier_recipes,
    layers_for,
)
from qshotopt.models.reuploading import Reuploading, build_circuit
from qshotopt.models.waves import strongest_waves
from qshotopt.models.weighting import as_copies
from qshotopt.objectives.objective import definition_of
from qshotopt.objectives.observables import Classes
from qshotopt.objectives.supervised import Supervised
from qshotopt.runs.options import RunOptions

_HEAD_SHARE = 0.08  # Of the budget, for the final estimate of a model with more than four classes.
_USED_RANGE = 0.9  # Of an expectation's [-1, 1], whose ends are flat and so slow to reach.


@dataclass(frozen=True, eq=False)
class Rows:
    """Data to train on, in which a heavy row has several copies.

    Attributes:
        weights: What is left of each row's weight. Their mean is 1.
        evidence: The number of rows that the regularization is weighed against.
    """

    cells: Cells
    y: NDArray[Any]
    weights: Floats
    evidence: float

    @classmethod
    def of(cls, cells: Cells, y: NDArray[Any], weights: Floats | None = None) -> "Rows":
        copies = as_copies(np.ones(len(y)) if weights is None else weights)
        return cls(cells[copies.rows], y[copies.rows], copies.weights, copies.evidence)

    def sorted_by(self, numbers: Floats) -> "Rows":
        """In an order that the order of the user's table does not change."""
        order = np.lexsort([self.weights, *numbers.T, np.unique(self.y, return_inverse=True)[1]])
        return Rows(self.cells[order], self.y[order], self.weights[order], self.evidence)


class Training(Hosted):
    """The loss of a model's weights on its rows, as the host of the run that lowers it.

    Attributes:
        model: Its weights are the start.
    """

    def __init__(self, model: Model, rows: Rows, recipe: Recipe) -> None:
        regularization = recipe.penalty / rows.evidence * model.circuit.is_feature_weight() if recipe.penalty else 0.0
        super().__init__(loss_on(model, rows.cells, rows.y, rows.weights, regularization))
        self.model = model
        self.wants_items = isinstance(model.readout, ClassReadout)
        self._has_large_head = recipe.is_current and model.readout.qubits > DEFAULT_QUBITS
        self._rows = rows
        self._items: Sequence[float] = ()

    def reserve_shots(self, optimizer: RunOptions) -> None:
        """Have the optimizer hold back what the head needs, unless the user has chosen a share."""
        if optimizer.final_share is None and self._has_large_head:
            optimizer.final_share = _HEAD_SHARE

    def finish(
        self, x: Floats, value: float, stderr: float, counts: dict[int, float], items: Sequence[float] = ()
    ) -> None:
        self._items = items

    def trained(self, weights: Floats) -> Model:
        """The model with the weights that the run has reached and, for a classifier, with a head to suit them."""
        model = replace(self.model, weights=weights)
        if not isinstance(readout := model.readout, ClassReadout):
            return model
        rows = self._rows
        labels = np.searchsorted(readout.classes, rows.y)
        # The final estimate has measured strings of Z on some rows. Their Walsh transform is the readings' frequencies.
        axes = definition_of(self.objective).model.terms.axes
        table = np.reshape(self._items, (-1, 1 + len(axes)))
        measured = table[:, 0].astype(np.int64)
        walsh = hadamard(2**readout.qubits) / 2**readout.qubits
        frequencies = walsh[0] + table[:, 1:] @ walsh[(axes > 0) @ 2 ** np.arange(axes.shape[1])]
        head = fitted_head(readout, frequencies, labels[measured], rows.weights[measured])
        scores = replace(model, readout=replace(readout, head=head)).outputs(rows.cells)
        return replace(model, readout=replace(readout, head=head * calibrating_scale(scores, labels, rows.weights)))


class Shape(NamedTuple):
    """What a user may choose of the circuit."""

    layers: int | None = None
    qubits: int = DEFAULT_QUBITS
    max_features: int = DEFAULT_FEATURES


def prepare(
    rows: Rows,
    is_text: Sequence[bool],
    shape: Shape,
    *,
    classify: bool,
    shots: float,
    seed: int | np.random.Generator | None,
    checkpoint: FilePath | None = None,
) -> Training:
    """Fit all of a model that takes no shots, for a budget of about so many `shots`.

    If the checkpoint holds a run with other layers, as a smaller budget would have chosen, or a run of an earlier
    release, the model is that run's.
    """
    readout = ClassReadout(np.unique(rows.y)) if classify else _value_readout(rows.y)
    qubits = max(limited("qubits", shape.qubits), readout.qubits)
    most_features = limited("max_features", shape.max_features)
    given_layers = None if shape.layers is None else limited("layers", shape.layers)
    encoding = fit_encoding(rows.cells, is_text)
    numbers = encoding(rows.cells)

    def training(recipe: Recipe) -> Training:
        rng = np.random.default_rng([seed, 1] if isinstance(seed, int) else seed)
        own = rows.sorted_by(numbers) if recipe.is_current else rows
        targets = readout.encoded(own.y)
        features = recipe.most_features or most_features
        guide = targets if recipe.is_current else None
        scaling = fit_scaling(encoding(own.cells), encoding, features, recipe.length, recipe.limit, guide)
        waves = []
        if not classify:
            columns = np.linalg.pinv(scaling.projection * numbers.std(axis=0)[:, None]).T  # In terms of the inputs.
            waves = strongest_waves(scaling(encoding(own.cells)), targets[:, 0], columns, qubits, rng)
        width = scaling.projection.shape[1]
        layers = given_layers or recipe.layers or layers_for(readout, width, shots, is_wavy=bool(waves))
        circuit = Reuploading(width, qubits, layers)
        return Training(Model(encoding, scaling, circuit, readout, recipe.start(circuit, waves, rng)), own, recipe)

    recipe = CLASSIFIER if classify else REGRESSOR
    usual = training(recipe)
    if saved := _content_of(checkpoint):
        others = earlier_recipes(recipe, has_layers=given_layers is not None, most_features=most_features)
        return next((each for each in chain([usual], map(training, others)) if _fingerprint(each) in saved), usual)
    return usual


def continued(model: Model, rows: Rows) -> Training:
    """A trained model's further training. Its preprocessing, its classes and its targets' scale stay as they are."""
    if not isinstance(readout := model.readout, ClassReadout):
        return Training(model, rows.sorted_by(model.encoding(rows.cells)), REGRESSOR)
    if new := sorted(set(rows.y.tolist()) - set(readout.classes.tolist())):
        raise ValueError(f"warm_start goes on with the classes of the first fit, and y has the new class {new[0]!r}.")
    return Training(model, rows.sorted_by(model.encoding(rows.cells)), CLASSIFIER)


def loss_on(
    model: Model, cells: Cells, y: NDArray[Any], weights: Floats | None = None, regularization: Floats | float = 0.0
) -> Supervised:
    """The cross-entropy of the plain readout, or the squared error of the scaled target, by the model's weights."""
    circuit, inputs = build_circuit(model.circuit)
    readout = model.readout
    options: dict[str, Any] = {"inputs": inputs, "weights": weights, "regularization": regularization}
    if isinstance(readout, ClassReadout):
        classes = Classes(len(readout.classes), range(readout.qubits))
        labels = np.searchsorted(readout.classes, y)
        return Supervised(circuit, classes, model.inputs(cells), labels, loss="cross_entropy", **options)
    width = circuit.num_qubits
    mean_z = SparsePauliOp.from_sparse_list([("Z", [qubit], 1 / width) for qubit in range(width)], width)
    return Supervised(circuit, mean_z, model.inputs(cells), readout.encoded(y), **options)


def _value_readout(y: Floats) -> ValueReadout:
    low, high = float(y.min()) / 2, float(y.max()) / 2  # Halved first, so that their difference cannot overflow.
    return ValueReadout(low + high, (high - low) / _USED_RANGE)


def _content_of(checkpoint: FilePath | None) -> bytes:
    """The run itself checks the file, and reports on it."""
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    return path.read_bytes() if path is not None and path.is_file() and os.access(path, os.R_OK) else b""


def _fingerprint(training: Training) -> bytes:
    """That by which a checkpoint names the objective."""
    return definition_of(training.objective).fingerprint().encode()
