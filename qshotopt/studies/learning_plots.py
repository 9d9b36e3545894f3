"""The plot of a training run: its learning curve, and beside it what the model makes of the held-out rows."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qshotopt._types import Floats
from qshotopt.models.documents import FilePath, write_file
from qshotopt.studies.plots import draw, image_format
from qshotopt.studies.scoring import confusion

_MOST_COUNTED_CLASSES = 12  # With more, the counts would not fit their cells.
_LONGEST_LABEL = 14


def draw_training(
    path: FilePath,
    title: str,
    curve: Mapping[str, Floats],
    truth: NDArray[Any],
    predicted: NDArray[Any],
    classes: NDArray[Any] | None,
) -> None:
    """Beside the curve comes the confusion matrix or, without `classes`, predicted against true values."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    shots = curve["shots"][1:]
    curves = {"Training": (shots, curve["train_loss"][1:]), "Held out": (shots, curve["test_loss"][1:])}
    metric = "squared error of the scaled target" if classes is None else "cross-entropy"
    draw(left, curves, against="shots", metric=metric, title=title, note="Evaluated without noise")
    if classes is None:
        _draw_values(right, truth, predicted)
    else:
        _draw_confusion(right, truth, predicted, classes)
    right.set_title(f"{len(truth):,} held-out rows", loc="left", fontweight="bold")
    image = io.BytesIO()
    figure.savefig(image, format=image_format(path), dpi=150)
    write_file(path, image.getvalue())


def _draw_values(axes: Axes, truth: Floats, predicted: Floats) -> None:
    ends = [min(truth.min(), predicted.min()), max(truth.max(), predicted.max())]
    axes.plot(ends, ends, color="0.35", linestyle="--", linewidth=1)
    axes.scatter(truth, predicted, s=14, color="#0072B2", alpha=0.6, linewidths=0, rasterized=len(truth) > 5000)
    axes.set(xlabel="True value", ylabel="Predicted value", aspect="equal")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_confusion(axes: Axes, truth: NDArray[Any], predicted: NDArray[Any], classes: NDArray[Any]) -> None:
    """A cell's shade is its share of the true class, so that a rare class shows as clearly as a common one."""
    counts = confusion(truth, predicted, classes)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    is_counted = len(classes) <= _MOST_COUNTED_CLASSES
    for (row, column), count in np.ndenumerate(counts) if is_counted else ():
        colour = "white" if shares[row, column] > 0.6 else "black" if count else "0.7"
        axes.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    names = [name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…" for name in map(str, classes)]
    size = "medium" if is_counted else 200 / len(classes)
    is_crowded = len(names) * max(map(len, names)) > 36
    axes.set_xticks(range(len(names)), names, parse_math=False, fontsize=size, rotation=90 * is_crowded)
    axes.set_yticks(range(len(names)), names, parse_math=False, fontsize=size)
    axes.set(xlabel="Predicted class", ylabel="True class")
