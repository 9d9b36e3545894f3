"""The estimators' fitted constants. `benchmarks/learning.py` lists the data that they were fitted on."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.execution.ledger import CostModel
from qshotopt.models.model import ClassReadout, ValueReadout
from qshotopt.models.reuploading import Reuploading

DEFAULT_QUBITS = 2
DEFAULT_FEATURES = 64
_LAYERS = (2, 4, 6, 10)
_DEEP_SHOTS = 10_000  # For each feature. With fewer, two layers do better than more.


class Recipe(NamedTuple):
    """The constants of a kind of model.

    Attributes:
        length: The root mean square length of the circuit's inputs.
        limit: In standard deviations, where a feature is clipped. An outlier would turn a qubit right round.
        penalty: Divided by the number of rows, it is the weight of each squared feature weight in the loss.
        weight_spread: The standard deviation of the feature weights at the start. Small ones make the model start out
            nearly linear, and bend only as far as the data ask.
        angle_spreads: That of the other weights, for up to 2 layers, up to 6, and more. It makes the layers differ.
        bend: Divided by the number of features, it replaces `weight_spread` where it is larger. A linear model is a
            local minimum, and with few features a start that is already curved is likely to curve the right way.
        layers, most_features: Where they are fixed, as for a run that is resumed.
        is_current: Releases 0.1 and 0.2 kept the order of the rows, and reduced features without regard to the target.
    """

    length: float
    limit: float | None
    penalty: float
    weight_spread: float
    angle_spreads: tuple[float, float, float]
    bend: float
    layers: int | None = None
    most_features: int | None = None
    is_current: bool = True

    def start(self, circuit: Reuploading, waves: Sequence[Floats], rng: np.random.Generator) -> Floats:
        """Random weights. Each qubit takes one of the `waves` as its frequency, which its layers share."""
        bend = self.bend if circuit.layers > 1 else 0.0  # One layer can only draw parallel stripes.
        weight_spread = max(self.weight_spread, bend / max(circuit.features, 1))
        angle_spread = self.angle_spreads[(circuit.layers > 2) + (circuit.layers > 6)]
        weights = rng.normal(0, np.where(circuit.is_feature_weight(), weight_spread, angle_spread))
        places = circuit.by_layer(np.arange(circuit.num_weights))[2]
        for qubit in range(circuit.qubits if waves else 0):
            weights[places[:, qubit]] += waves[qubit % len(waves)] / circuit.layers
        return weights


CLASSIFIER = Recipe(length=1.5, limit=4.0, penalty=1.5, weight_spread=0.1, angle_spreads=(0.8, 0.8, 1.5), bend=1.4)
# Any wiggle of the output is an error here, while a classifier is hurt only by those near its boundary.
REGRESSOR = Recipe(length=1.0, limit=None, penalty=0.5, weight_spread=0.05, angle_spreads=(0.05, 0.4, 0.4), bend=0.0)


def planned_shots(shot_budget: int | None, qpu_seconds: float | None) -> float:
    """Roughly what the caps allow, where jobs take half of the time."""
    return min(shot_budget or math.inf, (qpu_seconds or math.inf) / CostModel.per_shot / 2)


def layers_for(readout: ClassReadout | ValueReadout, features: int, shots: float, *, is_wavy: bool) -> int:
    """More layers fit finer shapes, but each adds gates that the shots must be shared among."""
    each = shots / max(features, 1)
    if isinstance(readout, ValueReadout):
        return 4 if each >= _DEEP_SHOTS * (1 if is_wavy else 10) else 2
    if each < _DEEP_SHOTS:
        return 2
    return _LAYERS[min(max(readout.qubits - 1, 1), 3)]  # For up to 4 classes, up to 8, and more.


def earlier_recipes(recipe: Recipe, *, has_layers: bool, most_features: int) -> Iterator[Recipe]:
    """Those that a checkpoint's run may have been made with: under another budget, or by release 0.2 or 0.1."""
    yield from (recipe._replace(layers=layers) for layers in _LAYERS if not has_layers)
    second = recipe._replace(layers=4 if recipe is CLASSIFIER else 2, is_current=False)
    first = second._replace(length=1.0, limit=None, penalty=0.0)
    if most_features == DEFAULT_FEATURES:
        yield from (second._replace(most_features=32), first._replace(most_features=8))
    yield from (second, first)
