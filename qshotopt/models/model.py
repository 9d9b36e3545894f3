"""A classifier or a regressor as plain data: its predictions and its file. It needs only NumPy, and so loads fast."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.models.documents import FilePath, as_json, read_json, write_file
from qshotopt.models.features import Cells, Encoding, Scaling
from qshotopt.models.reuploading import Reuploading

MAX_CLASSES = 64
LIMITS = {"max_features": 256, "qubits": 12, "layers": 20}


@dataclass(frozen=True, eq=False)
class ClassReadout:
    """Gives each class a score for the reading of the first `qubits` qubits. The highest mean score wins.

    Attributes:
        head: The scores, by reading and class. The softmax of their means gives the classes' probabilities. Without a
            head, the readout is *plain*: a reading scores 1 for its remainder by the number of classes, so the mean
            scores are themselves probabilities.
    """

    estimator: ClassVar = "classifier"
    classes: NDArray[Any]
    head: Floats | None = None

    def __post_init__(self) -> None:
        if not 2 <= (count := len(self.classes)) <= MAX_CLASSES:
            raise ValueError(f"A classifier needs 2 to {MAX_CLASSES} classes, got {count} class{'es' * (count != 1)}.")
        if self.head is not None:
            object.__setattr__(self, "head", _checks.finite_array("head", self.head, 2**self.qubits, count))

    @property
    def qubits(self) -> int:
        return (len(self.classes) - 1).bit_length()

    def values(self, width: int) -> Floats:
        """The scores for each reading of `width` qubits."""
        readings = np.arange(2**width) % 2**self.qubits
        count = len(self.classes)
        return np.eye(count)[readings % count] if self.head is None else self.head[readings]

    def encoded(self, y: NDArray[Any]) -> Floats:
        """A column of 0 and 1 for each class."""
        return (y[:, None] == self.classes).astype(float)

    def probabilities(self, outputs: Floats) -> Floats:
        odds = outputs.clip(0, 1) if self.head is None else np.exp(outputs - outputs.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def predict(self, outputs: Floats) -> NDArray[Any]:
        return self.classes[outputs.argmax(axis=1)]


@dataclass(frozen=True)
class ValueReadout:
    """The target is `centre + scale * z`, where `z` is the mean of Z over all qubits."""

    estimator: ClassVar = "regressor"
    qubits: ClassVar = 1
    centre: float
    scale: float

    def __post_init__(self) -> None:
        _checks.finite_array("y", [self.centre, self.scale], 2)

    def values(self, width: int) -> Floats:
        """`z` for each reading of `width` qubits."""
        return 1 - 2 * np.bitwise_count(np.arange(2**width))[:, None] / width

    def encoded(self, y: Floats) -> Floats:
        """A column of the `z` that would give these targets."""
        return (y[:, None] - self.centre) / (self.scale or 1.0)

    def predict(self, outputs: Floats) -> Floats:
        return self.centre + self.scale * outputs[:, 0]


@dataclass(frozen=True, eq=False)
class Model:
    """All that it takes to get from a table's cells to predictions.

    Attributes:
        feature_names, target_name: The columns that it was trained on, if they had names.
        options: The arguments of the estimator that would train it again.
    """

    encoding: Encoding
    scaling: Scaling
    circuit: Reuploading
    readout: ClassReadout | ValueReadout
    weights: Floats
    feature_names: list[str] | None = None
    target_name: str = "prediction"
    options: dict[str, Any] = field(default_factory=dict)

    def inputs(self, cells: Cells) -> Floats:
        """What the circuit gets for each row."""
        return self.scaling(self.encoding(cells))

    def outputs(self, cells: Cells) -> Floats:
        """For each row, the mean score of each class, or a regressor's `z`. They are exact."""
        values = self.readout.values(self.circuit.qubits)
        return self.circuit.expectations(self.inputs(cells), self.weights, values)

    def predict(self, cells: Cells) -> NDArray[Any]:
        return self.readout.predict(self.outputs(cells))

    def save(self, path: FilePath) -> None:
        content = {
            "estimator": self.readout.estimator,
            "options": self.options,
            "feature_names": self.feature_names,
            "target_name": self.target_name,
            "targets": vars(self.readout),
            "shape": self.circuit,
            "columns": self.encoding.columns,
            **vars(self.scaling),
            "weights": self.weights,
        }
        write_file(path, as_json("model", content, version=len(_MIGRATIONS) + 1))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        document = read_json("model", path, _MIGRATIONS)
        try:
            return cls.from_json(document)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{path}: the model is damaged ({str(error).rstrip('.')}); train it again.") from None

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        """From the content of a file of the newest format, all of which is checked."""
        _checks.one_of("estimator", document["estimator"], [ClassReadout.estimator, ValueReadout.estimator])
        targets, names = document["targets"], document["feature_names"]
        readout: ClassReadout | ValueReadout
        if document["estimator"] == ClassReadout.estimator:
            readout = ClassReadout(np.asarray(targets["classes"]).ravel(), targets.get("head"))
        else:
            readout = ValueReadout(float(targets["centre"]), float(targets["scale"]))
        circuit = Reuploading(*map(limited, LIMITS, document["shape"]))
        _checks.count("qubits", circuit.qubits, readout.qubits)
        encoding = Encoding.from_json(document["columns"])
        width = sum(encoding.widths)
        scaling = Scaling(
            _checks.finite_array("mean", document["mean"], width),
            _checks.finite_array("projection", document["projection"], width, circuit.features),
            None if document["limits"] is None else _checks.finite_array("limits", document["limits"], width),
        )
        if names is not None and len(names := list(map(str, names))) != len(encoding.columns):
            raise ValueError(f"it has {len(names)} names for {len(encoding.columns)} features")
        weights = _checks.finite_array("weights", document["weights"], circuit.num_weights)
        target_name, options = str(document["target_name"]), dict(document["options"])
        return cls(encoding, scaling, circuit, readout, weights, names, target_name, options)


def limited(name: str, value: Any) -> int:
    """A checked part of a circuit's shape."""
    if _checks.count(name, value) > LIMITS[name]:
        raise ValueError(f"{name} must be at most {LIMITS[name]}, got {value!r}.")
    return int(value)


def from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has only numeric columns, and clips nothing. Each column's mean stands in for a missing cell."""
    return document | {"columns": document.get("mean"), "limits": None}


def _from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """A classifier of version 2 has no head, which is how version 3 says that its readout is plain."""
    return document


_MIGRATIONS = (from_version_1, _from_version_2)
