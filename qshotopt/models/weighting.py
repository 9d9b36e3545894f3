"""Turns the weights of rows into copies of them, so that a mini-batch draws rows in proportion to their weights.

A weight on the loss alone would leave a rare class out of most mini-batches, and make the others very noisy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.class_weight import compute_class_weight

from qshotopt import _checks
from qshotopt._types import Floats, Ints

ClassWeight = dict[Any, float] | str | None

_MOST_COPIES = 8  # Of a row, on average.


class Copies(NamedTuple):
    """Rows with repeats, each copy's part of its row's weight, and how many rows of evidence they stand for."""

    rows: Ints
    weights: Floats
    evidence: float


def row_weights(y: NDArray[Any], sample_weight: ArrayLike | None, class_weight: ClassWeight = None) -> Floats:
    """The product of both kinds of weight, which mean what they do in scikit-learn."""
    weights = np.ones(len(y))
    if sample_weight is not None:
        weights *= _checks.finite_array("sample_weight", sample_weight, *[len(y)][: np.ndim(np.asarray(sample_weight))])
        _check("sample_weight", weights)
    if class_weight is None:
        return weights
    if not (isinstance(class_weight, dict) or (isinstance(class_weight, str) and class_weight == "balanced")):
        raise ValueError(f"class_weight must be 'balanced' or a dict from labels to weights, got {class_weight!r}.")
    classes, labels = np.unique(y, return_inverse=True)
    if class_weight == "balanced":
        totals = np.bincount(labels, weights)
        factors = np.divide(totals[totals > 0].mean(), totals, out=np.zeros_like(totals), where=totals > 0)
    else:
        factors = _checks.finite_array("class_weight", compute_class_weight(class_weight, classes=classes, y=y))
    return _check("class_weight", weights * factors[labels])


def _check(name: str, weights: Floats) -> Floats:
    if weights.min() < 0 or not weights.any():
        raise ValueError(f"{name} must be non-negative and not all zero, got a smallest weight of {weights.min():g}.")
    return weights


def as_copies(weights: Floats) -> Copies:
    """Small whole weights count as repeated rows. Of any others, only the ratios matter."""
    count = np.count_nonzero(weights)
    is_whole = (weights == weights.round()).all() and weights.sum() <= _MOST_COPIES * count
    unit = 1.0 if is_whole else max(weights[weights > 0].min(), weights.sum() / (_MOST_COPIES * count))
    repeats = np.maximum(np.rint(weights / unit), weights > 0).astype(np.int64)
    rows = np.arange(len(weights)).repeat(repeats)
    shares = weights[rows] / repeats[rows]
    return Copies(rows, shares / shares.mean(), float(weights.sum() if is_whole else count))
