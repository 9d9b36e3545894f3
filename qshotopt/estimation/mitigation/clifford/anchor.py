"""A circuit as seen from the Clifford point that is nearest to its angles.

With every angle rounded to a multiple of pi/2, all gates can be moved out of the state and into the terms. What is left
of the state is `prod(exp(-i offset[s] P[s] / 2)) |0>`, where `P[s]` is a Pauli string for each slot. That holds at any
width, and nothing here evaluates the product.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping

from qshotopt._types import Bools, Floats, Words
from qshotopt.estimation.model import Model
from qshotopt.estimation.template import Template
from qshotopt.simulator.clifford import CliffordFrame, PauliString, is_clifford
from qshotopt.simulator.unrolling import (
    ROTATIONS,
    CannotUnroll,
    Step,
    is_parameterized,
    is_rotation,
    unroll,
    with_steps,
)

QUARTER = math.pi / 2
_ROUNDING = 1e-6  # Of a string's weight in a sum. The transpiler's two-qubit synthesis is no more exact.
_MOST_STRINGS = 256  # In such a sum. Rotations that cancel do so within a few qubits.


class NotClifford(ValueError):
    """The gates without parameters do not add up to a Clifford circuit."""


def anticommute(first: PauliString, second: PauliString) -> bool:
    return bool((first.x & second.z ^ first.z & second.x).bit_count() % 2)


def parity_checks(flips: Sequence[int], width: int) -> tuple[dict[int, int], list[int]]:
    """Sets of bits whose parity stays even: by the first of the `flips` that breaks it, and those that none breaks."""
    broken = {}
    kept = [1 << bit for bit in range(width)]
    for index, flipped in enumerate(flips):
        odd = [bits for bits in kept if (bits & flipped).bit_count() % 2]
        if odd:
            broken[index] = odd[0]
            kept = [bits ^ odd[0] if bits in odd else bits for bits in kept if bits != odd[0]]
    return broken, kept


def as_words(masks: Sequence[int], width: int) -> Words:
    """A row for each set of bits, as in `Samples.outcomes`."""
    size = -(-width // 64)
    return np.frombuffer(b"".join(bits.to_bytes(8 * size, "little") for bits in masks), "<u8").reshape(-1, size)


def is_odd(words: Words) -> Bools:
    return np.bitwise_count(words).sum(axis=-1) % 2 == 1


class Anchor:
    """The Clifford point nearest to the slots' `angles`. Its state is the *reference*.

    Attributes:
        angles, offsets: The point, and how far each slot is from it.
        generators, terms: The strings of the slots and of the model's terms, as they act on |0>.
        image: Gives that of any other Pauli operator at the circuit's end.
        values: Of each term in the reference: 1 or -1 if it flips no bit, and else 0.
    """

    def __init__(self, model: Model, angles: Floats) -> None:
        self.angles: Floats = QUARTER * np.round(angles / QUARTER)
        self.offsets: Floats = angles - self.angles
        self.num_qubits = model.template.num_qubits
        self.generators: list[PauliString] = []
        frame = _Frame(self.num_qubits)
        gates = get_standard_gate_name_mapping()
        for operation, qubits, _ in _cliffords_and_rotations(model.template):
            if is_parameterized(operation):
                angle = self.angles[len(self.generators)]
                self.generators.append(frame.image(ROTATIONS[operation.name], qubits))
                frame.append(Step(gates[operation.name].base_class(angle % (4 * QUARTER)), qubits))
            else:
                frame.append(Step(operation, qubits))
        self.image = frame.image
        supports = [np.flatnonzero(axes) for axes in model.terms.axes]
        self.terms = [
            frame.image("".join("IXYZ"[axis] for axis in axes[support]), support.tolist())
            for axes, support in zip(model.terms.axes, supports, strict=True)
        ]
        self.values: Floats = np.array([0.0 if term.x else 1.0 - term.phase for term in self.terms])

    @cached_property
    def checks(self) -> tuple[dict[int, int], list[int]]:
        """The `parity_checks` of the slots."""
        return parity_checks([generator.x for generator in self.generators], self.num_qubits)

    @cached_property
    def is_possible(self) -> Bools:
        """For each term, whether it keeps the circuit's symmetries. If not, its value is 0 at any angles."""
        return np.array([not any((bits & term.x).bit_count() % 2 for bits in self.checks[1]) for term in self.terms])


class _Frame:
    """A Clifford circuit that may be written with other rotations, as the transpiler's synthesis leaves it."""

    def __init__(self, num_qubits: int) -> None:
        self._cliffords = CliffordFrame(num_qubits)
        self._rotations: list[tuple[PauliString, float]] = []  # Moved ahead of all the Clifford gates.

    def append(self, step: Step) -> None:
        operation, qubits, _ = step
        if is_clifford(operation):
            self._cliffords.append(operation, qubits)
        else:
            axis = self._cliffords.image(ROTATIONS[operation.name], qubits)
            self._rotations.append((axis, float(operation.params[0])))

    def image(self, letters: str, qubits: Sequence[int]) -> PauliString:
        weights = {self._cliffords.image(letters, qubits): 1.0}
        for axis, angle in reversed(self._rotations):
            if any(anticommute(axis, string) for string in weights):
                weights = _turned(weights, axis, angle)
            if len(weights) > _MOST_STRINGS:
                raise NotClifford
        (string, weight), *others = weights.items()
        if others:
            raise NotClifford
        return string if weight > 0 else string.times(PauliString(phase=2))


def quarter_turned(string: PauliString, axis: PauliString) -> PauliString:
    """What a string was before a quarter turn about an axis that it anticommutes with."""
    return PauliString(phase=1).times(axis).times(string)


def _turned(weights: dict[PauliString, float], axis: PauliString, angle: float) -> dict[PauliString, float]:
    total: defaultdict[PauliString, float] = defaultdict(float)
    for string, weight in weights.items():
        parts = [(string, 1.0)]
        if anticommute(axis, string):
            parts = [(string, math.cos(angle)), (quarter_turned(string, axis), math.sin(angle))]
        for part, factor in parts:
            total[part._replace(phase=part.phase % 2)] += weight * factor * (-1) ** (part.phase // 2)
    return {string: weight for string, weight in total.items() if abs(weight) > _ROUNDING}


def _cliffords_and_rotations(template: Template) -> Iterator[Step]:
    touched: set[int] = set()
    for step in template.steps:
        name = step.operation.name
        if name in ("barrier", "delay") or (name == "reset" and touched.isdisjoint(step.qubits)):
            continue
        touched.update(step.qubits)
        yield from _unrolled(step)


def _unrolled(step: Step) -> list[Step]:
    return list(unroll([step], lambda part: is_clifford(part.operation) or is_rotation(part.operation)))


def obstacle_to_clifford_points(template: Template) -> str | None:
    """The name of an instruction that is not made of rotations, such as a reset, if there is one."""
    try:
        list(_cliffords_and_rotations(template))
    except CannotUnroll as error:
        return str(error.operation.name)
    return None


def with_clifford_points(model: Model) -> tuple[Model, Floats]:
    """The model or, if its fixed gates are not Clifford, one in which their rotations have become slots.

    Returns it with the angle of each slot that used to be fixed. For the others that is NaN.
    """
    template = model.template
    try:
        Anchor(model, np.zeros(len(template.slot_steps)))
    except NotClifford:
        pass
    else:
        return model, np.full(len(template.slot_steps), np.nan)
    is_idle = ("barrier", "delay", "reset")
    steps = [new for step in template.steps for new in ([step] if step.operation.name in is_idle else _unrolled(step))]
    slots = [k for k, step in enumerate(steps) if is_rotation(step.operation) and not is_clifford(step.operation)]
    fixed = [np.nan if is_parameterized(steps[k].operation) else float(steps[k].operation.params[0]) for k in slots]
    parameters = ParameterVector("slot", len(slots))
    for k, parameter in zip(slots, parameters, strict=True):
        steps[k] = steps[k]._replace(operation=steps[k].operation.base_class(parameter))
    freed = Template(with_steps(QuantumCircuit(template.num_qubits), steps), [], list(parameters))
    freed.placed = template.placed
    return replace(model, template=freed), np.array(fixed)
