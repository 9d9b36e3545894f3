"""What an objective consists of, for the layers that estimate it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qshotopt import _checks
from qshotopt._types import Bools, Floats
from qshotopt.estimation.model import Model
from qshotopt.objectives.exact import ExactOutputs
from qshotopt.objectives.losses import Loss
from qshotopt.objectives.scores import ShotScore


@dataclass(frozen=True, kw_only=True, eq=False)
class Definition:
    """`sum(weight[item] * loss(outputs[item], targets[item])) + sum(regularization * x**2)`.

    Attributes:
        model: Gives the outputs and the weights.
        parameters: What the entries of `x` stand for.
        loss: `None` where the one output is itself the loss.
        is_data: Whether the items are rows of data, to be taken in mini-batches.
        classes: A classifier's projectors, and its labels.
        score: For a CVaR, what scores the shots in place of the model's term.
    """

    model: Model
    parameters: tuple[Parameter, ...]
    loss: Loss | None
    targets: Floats
    regularization: Floats
    is_data: bool = False
    classes: tuple[Sequence[SparsePauliOp], Floats] | None = None
    score: ShotScore | None = None

    @property
    def num_items(self) -> int:
        return len(self.targets)

    @property
    def is_coefficient(self) -> Bools:
        """For each parameter, whether it is a weight in the observable and turns no gate."""
        indices = np.setdiff1d(self.model.coefficients.trained, self.model.template.entry_parameter)
        return np.isin(np.arange(len(self.parameters)), indices)

    def point(self, name: str, x: ArrayLike) -> Floats:
        """A user's argument as a checked vector of parameters."""
        point, count = _checks.finite_array(name, x), len(self.parameters)
        if point.shape != (count,):
            raise ValueError(f"{name} must have one value for each of the {count} parameters, got shape {point.shape}.")
        return point

    def random_point(self, rng: np.random.Generator) -> Floats:
        """Uniform angles, and 1 for the weights of an observable."""
        return np.where(self.is_coefficient, 1.0, rng.uniform(-np.pi, np.pi, len(self.parameters)))

    def penalty(self, points: Floats) -> Floats:
        return (self.regularization * points**2).sum(axis=-1)

    @cached_property
    def exact_outputs(self) -> ExactOutputs:
        """A function of the point that gives every item's noiseless outputs. No optimizer may call it."""
        return ExactOutputs(self.model)

    def fingerprint(self) -> str:
        """Equal for equal objectives, in any process and in every release."""
        digest = hashlib.sha256(self.model.fingerprint().encode())
        losses = 0.0 if self.loss is None else self.loss(np.full(self.targets.shape, 0.3), self.targets)
        score = () if self.score is None else self.score.fingerprint()
        for array in (self.targets, self.regularization, losses, *score):
            digest.update(np.asarray(array, dtype=np.float32).tobytes())
        return digest.hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "exact_outputs"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2 has pickled the score as `tail`."""
        vars(self).update({"score" if key == "tail" else key: value for key, value in state.items()})
