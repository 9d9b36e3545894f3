"""Scores a model's predictions on held-out rows, beside those of a constant answer and of a linear model."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import accuracy_score, balanced_accuracy_score, r2_score
from sklearn.preprocessing import StandardScaler

from qshotopt._types import Floats, Ints

ACCURACY = "accuracy"
BALANCED_ACCURACY = "balanced accuracy"
R2 = "R2"
METRICS = {ACCURACY: accuracy_score, BALANCED_ACCURACY: balanced_accuracy_score, R2: r2_score}


class Baselines(NamedTuple):
    """The predictions of the majority class or the mean, and of logistic or linear regression."""

    constant: NDArray[Any]
    linear: NDArray[Any]


def baselines(numbers: Floats, y: NDArray[Any], weights: Floats, train: Ints, test: Ints, metric: str) -> Baselines:
    """Fitted to the rows `train` with the same weights as the model, and applied to the rows `test`."""
    standard = StandardScaler().fit(numbers[train]).transform(numbers)
    peers = (
        (DummyRegressor(), LinearRegression())
        if metric == R2
        else (DummyClassifier(), LogisticRegression(max_iter=1000))
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fitted = [peer.fit(standard[train], y[train], sample_weight=weights[train]) for peer in peers]
    return Baselines(*(peer.predict(standard[test]) for peer in fitted))


def confusion(truth: NDArray[Any], predicted: NDArray[Any], classes: NDArray[Any]) -> Ints:
    """The number of rows by true class and predicted class."""
    return (truth[:, None] == classes).T.astype(np.int64) @ (predicted[:, None] == classes)
