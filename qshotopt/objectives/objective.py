"""What every objective is: a loss of a model's expectations, summed over weighted items."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.model import Model
from qshotopt.objectives.definition import Definition
from qshotopt.objectives.losses import Loss, PolynomialLoss
from qshotopt.objectives.scores import ShotScore


class Objective:
    """A function of circuit parameters that shots can estimate. Make one with `Energy`, `Supervised` or `Ensemble`.

    Attributes:
        parameters: What the entries of `x` stand for.
    """

    def __init__(
        self,
        model: Model,
        parameters: Sequence[Parameter],
        loss: Loss | None = None,
        targets: Floats | None = None,
        regularization: ArrayLike = 0.0,
        *,
        is_data: bool = False,
        classes: tuple[Sequence[SparsePauliOp], Floats] | None = None,
        tail: ShotScore | None = None,
    ) -> None:
        if not parameters:
            raise ValueError("The circuit has no parameters to train. Build it with Parameter objects, unbound.")
        self.parameters = tuple(parameters)
        loss = PolynomialLoss([0, 1]) if loss is None and len(model.coefficients.trained) else loss
        targets = np.zeros((len(model.weights), 1)) if targets is None else targets
        shape = (len(parameters),) if np.ndim(regularization) else ()
        strengths = _checks.finite_array("regularization", regularization, *shape)
        if (strengths < 0).any():
            raise ValueError(f"regularization must be at least 0, got {strengths.min()}.")
        if loss is not None:
            with np.errstate(all="ignore"):  # A loss that cannot take these targets fails here, before any shot.
                loss(np.full(targets.shape, 0.3), targets)
        self._definition = Definition(
            model=model,
            parameters=self.parameters,
            loss=loss,
            targets=targets,
            regularization=strengths,
            is_data=is_data,
            classes=classes,
            score=tail,
        )

    @property
    def num_parameters(self) -> int:
        return len(self.parameters)

    @property
    def _as_stated(self) -> "Objective":
        return self

    def exact(self, x: ArrayLike) -> float:
        """The noiseless value, by simulation and without shots."""
        definition = self._definition
        point = definition.point("x", x)
        outputs = definition.exact_outputs(point)
        values = outputs[:, 0] if definition.loss is None else definition.loss(outputs, definition.targets)
        return float(definition.model.weights @ values + definition.penalty(point))


def check_objective(objective: Any) -> None:
    if not isinstance(objective, Objective):
        raise TypeError(
            f"The objective must be one with a circuit behind it, got {type(objective).__name__}. "
            "Pass Energy(ansatz, observable), Supervised(...) or Ensemble(...)."
        )


def definition_of(objective: Objective) -> Definition:
    """The library's own way into an objective, whose public interface stays small."""
    check_objective(objective)
    return objective._definition
