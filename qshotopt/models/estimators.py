"""A classifier and a regressor that need no wiring."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin

from qshotopt._types import Floats
from qshotopt.models.base import QuantumEstimator
from qshotopt.models.model import ClassReadout
from qshotopt.models.recipes import DEFAULT_FEATURES, DEFAULT_QUBITS
from qshotopt.models.weighting import ClassWeight
from qshotopt.optimizers.optimizer import Optimizer


class QuantumClassifier(ClassifierMixin, QuantumEstimator):
    """A data re-uploading classifier, trained with shots on cross-entropy. Its methods predict by exact simulation.

    Each layer turns each qubit by `RY(w . u + b)`, where `u` is the standardized row. The first `ceil(log2(classes))`
    qubits are read, and a linear head turns the readings' probabilities into those of the classes. A column of `X` may
    hold text, which is encoded as categories, and missing cells, which are filled in. `qshotopt.predict` runs the
    fitted model with shots.

    Args:
        shot_budget: For each `fit`. The default is the optimizer's own, or else a million.
        optimizer: Any of qshotopt's but `NFT`, with its backend and options. It is copied. The default is `SantaQlaus`.
        layers: How often the data enter the circuit. The default is 2 to 10, by the data and the budget.
        qubits: Its width. A classifier takes more if its classes need them.
        max_features: Wider data are reduced to this many directions: those of a linear fit, and principal components.
        random_state: Seeds the start and the optimizer.
        warm_start: Whether `fit` goes on from the last one's weights, with that one's circuit and preprocessing.
        early_stopping: Whether to hold out `validation_fraction` of the rows, and to stop once their exact loss has not
            fallen in `n_iter_no_change` checks. There is a check after each twentieth of the budget.
        class_weight: `"balanced"`, or a weight for each label. Rows are drawn in proportion to their weights.

    Attributes:
        classes_: The labels, sorted.
        weights_: The trained parameters.
        result_: The optimizer's `Result`, with the bill and the history.
        validation_scores_: With `early_stopping`, minus the loss at each check.

    >>> X, y = [[0.0], [1.0], [4.0], [5.0]], ["low", "low", "high", "high"]
    >>> QuantumClassifier(20_000, layers=1, random_state=0).fit(X, y).predict([[0.5], [4.5]]).tolist()
    ['low', 'high']
    """

    def __init__(
        self,
        shot_budget: int | None = None,
        *,
        optimizer: Optimizer | None = None,
        layers: int | None = None,
        qubits: int = DEFAULT_QUBITS,
        max_features: int = DEFAULT_FEATURES,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        early_stopping: bool = False,
        validation_fraction: float = 0.1,
        n_iter_no_change: int = 5,
        class_weight: ClassWeight = None,
    ) -> None:
        super().__init__(
            shot_budget,
            optimizer=optimizer,
            layers=layers,
            qubits=qubits,
            max_features=max_features,
            random_state=random_state,
            warm_start=warm_start,
            early_stopping=early_stopping,
            validation_fraction=validation_fraction,
            n_iter_no_change=n_iter_no_change,
        )
        self.class_weight = class_weight

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The probability of each of `classes_`, calibrated on the training rows."""
        readout = self._fitted().readout
        assert isinstance(readout, ClassReadout)
        return readout.probabilities(self._outputs(X))

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The likeliest class of each row."""
        return self._fitted().readout.predict(self._outputs(X))


class QuantumRegressor(RegressorMixin, QuantumEstimator):
    """A data re-uploading regressor, trained with shots on the squared error. It predicts by exact simulation.

    The circuit, arguments and attributes are those of `QuantumClassifier`, but for the classes. The output is the mean
    of Z over the qubits, and the range of the training targets is mapped to [-0.9, 0.9], so predictions stay close to
    that range.

    >>> import numpy as np
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> QuantumRegressor(50_000, layers=1, random_state=0).fit(X, 3 * X[:, 0]).score(X, 3 * X[:, 0]) > 0.9
    True
    """

    def predict(self, X: ArrayLike) -> Floats:
        """The target of each row, in its own units."""
        return self._fitted().readout.predict(self._outputs(X))
