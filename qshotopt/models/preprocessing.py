"""Fits a model's encoding and scaling with scikit-learn's transformers, and keeps what they found as plain numbers."""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from qshotopt._types import Floats
from qshotopt.models.features import Cells, Encoding, Scaling, as_categories, as_numbers, is_missing

MAX_CATEGORIES = 32  # Of one column. The rarer ones are encoded like text that was never seen.

# Divides each column of a category. Standardizing those would make a rare category the largest of all features.
_CATEGORY_SCALE = 0.7
_FEW_FEATURES = 8  # So many enter a classifier as they are.
# The spread of a direction that explains a class fully, over that of all features together. A regressor loses by it.
_STRETCH = 1.5


def text_columns(cells: Cells) -> list[bool]:
    """For each column, whether any of its cells is text that is no number."""
    if cells.dtype.kind not in "OU":
        return [False] * cells.shape[1]
    found = []
    for index, column in enumerate(cells.T):
        filled = [cell for cell in column if not is_missing(cell)]
        words = [cell for cell in filled if isinstance(cell, str) and not _is_number(cell)]
        if words and len(set(map(str, filled)) - set(words)) > MAX_CATEGORIES:
            raise ValueError(
                f"Column {index} of X holds numbers, but also the text {str(words[0])!r}. "
                "Correct it, or give NaN for a missing value."
            )
        found.append(bool(words))
    return found


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def fit_encoding(cells: Cells, is_text: Sequence[bool]) -> Encoding:
    """A missing number becomes its column's median. Missing text is a category of its own."""
    columns: list[float | tuple[str, ...]] = [0.0] * len(is_text)
    if numeric := [index for index, has_text in enumerate(is_text) if not has_text]:
        numbers = np.column_stack([as_numbers(cells[:, index]) for index in numeric])
        imputer = SimpleImputer(strategy="median", keep_empty_features=True).fit(numbers)
        for index, median in zip(numeric, imputer.statistics_.tolist(), strict=True):
            columns[index] = median
    for index in np.flatnonzero(is_text).tolist():
        encoder = OneHotEncoder(max_categories=MAX_CATEGORIES + 1).fit(as_categories(cells[:, index])[:, None])
        [categories], [rare] = encoder.categories_, encoder.infrequent_categories_
        columns[index] = tuple(sorted(set(categories) - set(() if rare is None else rare)))
    return Encoding(tuple(columns))


def fit_scaling(
    numbers: Floats, encoding: Encoding, most: int, length: float, limit: float | None, targets: Floats | None
) -> Scaling:
    """Standardizes the encoded rows, and reduces them to at most `most` features.

    Args:
        length: The root mean square length that the rows get.
        limit: In standard deviations from the mean, where a feature is clipped.
        targets: A column for each output. Without them, the features are principal components alone.
    """
    if np.abs(numbers).max() > 1e150:
        raise ValueError(f"A feature of size {np.abs(numbers).max():g} cannot be standardized. Use larger units.")
    scaler = StandardScaler().fit(numbers)
    scale = np.where(np.repeat(encoding.is_text, encoding.widths), _CATEGORY_SCALE, scaler.scale_)
    limits = None if limit is None else limit * scale
    standard = (numbers - scaler.mean_) / scale
    standard = standard if limit is None else standard.clip(-limit, limit)
    axes = np.eye(numbers.shape[1])
    has_classes = targets is not None and targets.shape[1] > 1
    is_wide = numbers.shape[1] > (min(most, _FEW_FEATURES) if has_classes else most)
    if is_wide:
        with np.errstate(invalid="ignore", divide="ignore"):  # Constant features explain 0 / 0 of the variance.
            axes = PCA(min(most, *numbers.shape), random_state=0).fit(standard).components_.T
    if is_wide and targets is not None:
        axes = _led_by_linear_fit(axes, standard, targets, _STRETCH if has_classes else 0.0)
    found = np.sqrt(((standard @ axes) ** 2).sum(axis=1).mean())
    return Scaling(scaler.mean_, axes / scale[:, None] * (length / found if found > 1e-6 else 1.0), limits)


def _led_by_linear_fit(axes: Floats, standard: Floats, targets: Floats, stretch: float) -> Floats:
    """As many axes, of which the first, and at most half, are the directions of a linear model of the targets.

    A signal need not lie where the variance does. With a `stretch`, each of these directions grows with how much of the
    targets it explains, since the shot noise in the weights of all the others would otherwise drown it.
    """
    left, sizes, _ = np.linalg.svd(targets - targets.mean(axis=0), full_matrices=False)
    white = left[:, sizes > 1e-9 * sizes[0]] * np.sqrt(len(targets))
    if not white.size:
        return axes
    span = _linear_slopes(standard, targets)
    slopes = span @ np.linalg.lstsq(standard @ span, white, rcond=1e-6)[0]
    signal = slopes @ np.linalg.svd(standard @ slopes, full_matrices=False)[2][: (axes.shape[1] + 1) // 2].T
    others = np.linalg.qr(np.hstack([signal, axes]))[0][:, signal.shape[1] : axes.shape[1]]
    factors = np.maximum(stretch * np.sqrt(standard.var(axis=0).sum()), 1 / np.linalg.norm(signal, axis=0).clip(1e-12))
    return np.hstack([signal * factors, others])


def _linear_slopes(standard: Floats, targets: Floats) -> Floats:
    """Of ridge regression on one column of targets, or of logistic regression on a column for each class."""
    if targets.shape[1] == 1:
        return RidgeCV(len(standard) * np.logspace(-3, 2, 6)).fit(standard, targets[:, 0]).coef_[:, None]
    with warnings.catch_warnings(action="ignore"):  # Rough directions serve, even of classes with one row each.
        return LogisticRegression(C=0.3).fit(standard, targets.argmax(axis=1)).coef_.T
