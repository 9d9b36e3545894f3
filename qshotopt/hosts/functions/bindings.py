"""Finds out how a cost function turns `x` into angles, from the circuits that it submitted at a few points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qshotopt._types import Bools, Floats
from qshotopt.hosts.functions.asks import Ask
from qshotopt.hosts.functions.energy_sum import Items, as_items, new_input
from qshotopt.hosts.functions.forms import Form
from qshotopt.simulator.expressions import Expression, is_symbolic

SPARE_POINTS = 2  # Beyond those that determine a fit. They verify it.
_TOLERANCE = 1e-10  # In radians.
_DIGITS = 11


class Binding(NamedTuple):
    """A form whose values are `slopes @ x + offsets`."""

    form: Form
    slopes: Floats
    offsets: Floats

    def circuit(self, x: Sequence[Parameter]) -> QuantumCircuit:
        return _in_terms_of(x, self.form, self.slopes.tolist(), self.offsets.tolist())


class Bindings(NamedTuple):
    """The asks of a function whose circuits are fixed, and the binding of each. Asks of one circuit share theirs."""

    asks: list[Ask]
    each: list[Binding]

    def asks_at(self, x: Floats) -> list[Ask]:
        values = {id(binding): binding.slopes @ x + binding.offsets for binding in self.each}
        return [ask._replace(values=values[id(own)]) for ask, own in zip(self.asks, self.each, strict=True)]


def linear_angles(
    points: Floats, angles: Floats, digits: int = _DIGITS, tolerance: float = _TOLERANCE
) -> tuple[Floats, Bools]:
    """The slopes of each angle by the parameters, and whether they give that angle at all of the points."""
    moves = points[1:] - points[0]
    turns = angles[1:] - angles[0]
    if len(moves) >= points.shape[1] + SPARE_POINTS:
        slopes = np.linalg.lstsq(moves, turns)[0].T
    else:
        slopes = _one_parameter_each(moves, turns)
    return slopes.round(digits), (np.abs(moves @ slopes.T - turns) <= tolerance).all(axis=0)


def find_binding(form: Form, points: Floats, angles: Floats) -> Binding | None:
    """The binding that gives `angles[i]` at `points[i]`, or `None` if no linear one can be verified."""
    slopes, is_linear = linear_angles(points, angles)
    return Binding(form, slopes, (angles[0] - slopes @ points[0]).round(_DIGITS - 2)) if is_linear.all() else None


def _one_parameter_each(moves: Floats, turns: Floats) -> Floats:
    """The best slopes if each angle follows a single parameter, which a few points can tell however many there are."""
    lengths = np.maximum(np.linalg.norm(moves, axis=0), _TOLERANCE)
    projections = turns.T @ (moves / lengths)
    is_best = np.arange(len(lengths)) == np.abs(projections).argmax(axis=1, keepdims=True)
    return is_best * projections / lengths


def shared_template(bindings: Sequence[Binding], x: Sequence[Parameter]) -> Items | None:
    """The circuits as the items of one template, if they can be. Rows of data on one form are its inputs."""
    form = bindings[0].form
    if any(binding.form is not form for binding in bindings):
        return as_items([binding.circuit(x) for binding in bindings], x)
    inputs: dict[Parameter, Floats] = {}

    def shared(values: Floats) -> Expression:
        return new_input(values, inputs) if np.ptp(values) else float(values[0])

    slopes = [list(map(shared, row)) for row in np.stack([binding.slopes for binding in bindings], axis=-1)]
    offsets = list(map(shared, np.stack([binding.offsets for binding in bindings], axis=-1)))
    return Items.of(_in_terms_of(x, form, slopes, offsets), inputs, x, len(bindings))


def _in_terms_of(
    x: Sequence[Parameter], form: Form, slopes: Sequence[Sequence[Expression]], offsets: Sequence[Expression]
) -> QuantumCircuit:
    angles = []
    for row, offset in zip(slopes, offsets, strict=True):
        terms = [own if _is(slope, 1) else slope * own for slope, own in zip(row, x, strict=True) if not _is(slope, 0)]
        first, *rest = terms if terms and _is(offset, 0) else [*terms, offset]
        angles.append(sum(rest, first))
    return form.circuit.assign_parameters(angles)


def _is(factor: Expression, number: float) -> bool:
    return not is_symbolic(factor) and factor == number
