"""Plots of a quantity against a cost. They need no display, and leave pyplot alone."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from qshotopt._types import Floats
from qshotopt.models.documents import FilePath, write_file

COST_NAMES = {"shots": "Shots", "jobs": "Jobs", "qpu_seconds": "QPU seconds"}
# Okabe and Ito's colours, which stay distinct to colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", "--", ":", "-.")
_ROUNDING = 1e-12
_MARKERS = "DXsP"


class Mark(NamedTuple):
    """A measured value at its cost, and its standard error if that is to be shown."""

    cost: float
    value: float
    stderr: float = math.nan


def image_format(path: FilePath) -> str:
    kind = Path(path).suffix[1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes() or kind == "pgf":
        raise ValueError(f"{path}: is not a kind of image that can be drawn; end the name in .png, .svg or .pdf.")
    return kind


def draw(
    target: Axes | FilePath | None,
    curves: Mapping[str, tuple[Floats, Floats]],
    *,
    against: str,
    metric: str,
    title: str,
    note: str = "",
    levels: Mapping[str, float] | None = None,
    marks: Mapping[str, Mark] | None = None,
) -> Axes:
    """Draw each label's values against its costs. Values in three rows are a median between two quartiles.

    `levels` are values to mark with a named horizontal line, and `marks` are single points.
    """
    levels = {name: level for name, level in (levels or {}).items() if level > _ROUNDING}
    axes = target if isinstance(target, Axes) else Figure(figsize=(7, 4.2), layout="constrained").add_subplot()
    marks = {label: mark for label, mark in (marks or {}).items() if math.isfinite(mark.value)}
    everything = np.concatenate([np.ravel(values) for _, values in curves.values()] + [[*levels.values()]])
    highest = max([everything.max(), *(abs(mark.value) for mark in marks.values())])
    is_log = everything.min() > -_ROUNDING and highest > 4 * max(everything.min(), _ROUNDING)
    lines: list[Artist] = []
    for index, (costs, values) in enumerate(curves.values()):
        rows = np.atleast_2d(np.maximum(values, _ROUNDING) if is_log else values)
        colour, dashes = _COLOURS[index % len(_COLOURS)], _DASHES[index // len(_COLOURS) % len(_DASHES)]
        if len(rows) == 3:
            axes.fill_between(costs, rows[0], rows[2], color=colour, alpha=0.15, linewidth=0)
        style = {"color": colour, "linestyle": dashes, "linewidth": 2, "zorder": 3 - index / len(curves)}
        lines += axes.plot(costs, rows[len(rows) // 2], marker="o", markersize=5, markevery=[-1], **style)  # type: ignore[arg-type]
    for name, level in levels.items():
        axes.axhline(level, color="0.35", linestyle="--", linewidth=1, zorder=1)
        beside = axes.get_yaxis_transform()
        axes.text(1.01, level, name.replace(" ", "\n"), transform=beside, va="center", fontsize="small", color="0.35")
    labels = list(curves)
    for index, (label, mark) in enumerate(marks.items()):
        lines.append(_draw_mark(axes, mark, len(curves) + index, everything.min() if is_log else None))
        labels.append(f"{label} (negative)" if is_log and mark.value < 0 else label)
    axes.set(xscale="log", yscale="log" if is_log else "linear", xlabel=COST_NAMES[against])
    if is_log and highest < 300 * everything.min():
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "25" else "")
    axes.set_ylabel(metric[:1].upper() + metric[1:], parse_math=False)
    axes.set_title(title, loc="left", fontweight="bold", parse_math=False)
    axes.set_title(note, loc="right", fontsize="small", color="0.4", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    axes.set_axisbelow(True)
    for line, label in zip(lines, labels, strict=True):
        line.set_label(label)
    for text in axes.legend(lines, labels, frameon=False, loc=_free_corner(axes, len(lines))).get_texts():
        text.set_parse_math(False)
    if target is not None and not isinstance(target, Axes):
        image = io.BytesIO()
        axes.figure.savefig(image, format=image_format(target), dpi=150)  # type: ignore[union-attr]
        write_file(target, image.getvalue())
    return axes


def _draw_mark(axes: Axes, mark: Mark, index: int, least: float | None) -> Artist:
    """On a logarithmic axis, whose `least` value is given, a bar that reaches 0 ends a little below that."""
    colour = _COLOURS[index % len(_COLOURS)]
    value = mark.value if least is None else max(abs(mark.value), least / 2, _ROUNDING)
    if math.isfinite(mark.stderr):
        low = value - mark.stderr if least is None else max(value - mark.stderr, min(least, value) / 2)
        axes.plot([mark.cost] * 2, [low, value + mark.stderr], color=colour, linewidth=2)
    return axes.plot(mark.cost, value, color=colour, marker=_MARKERS[(index - 1) % len(_MARKERS)], linestyle="")[0]


def _free_corner(axes: Axes, entries: int) -> Literal["lower left", "best"]:
    """Falling curves leave the lower left empty, unless a level passes through it."""
    axes.autoscale_view()
    points = np.concatenate(
        [(line.get_transform() - axes.transAxes).transform(line.get_xydata()) for line in axes.lines]
    )
    return "best" if (points < (0.35, 0.08 * entries + 0.04)).all(axis=1).any() else "lower left"
