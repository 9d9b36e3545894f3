"""The sum of the energies of several circuits, as one objective that takes one job a step."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qshotopt._types import Floats
from qshotopt.estimation.measurement.terms import Terms, decompose
from qshotopt.estimation.model import Coefficients, Frame, Model
from qshotopt.estimation.template import Template, elementary_steps
from qshotopt.hosts.functions.forms import angles_of, with_angles
from qshotopt.objectives.energy import Energy
from qshotopt.objectives.objective import Objective
from qshotopt.simulator.expressions import Expression, is_symbolic
from qshotopt.simulator.unrolling import Step, is_parameterized, with_steps

MAX_JOINT_QUBITS = 16


class Part(NamedTuple):
    """A circuit, and what is measured on it."""

    circuit: QuantumCircuit
    operator: SparsePauliOp


def energy_sum(parts: Sequence[Part], parameters: Sequence[Parameter], regularization: float) -> Objective | None:
    """`sum(<operator>) + regularization * sum(x**2)`, or `None` if the circuits cannot share a job.

    A model has one parameterized circuit. So circuits must differ only in their angles, and in constant gates before
    and after those with parameters. Any others are put side by side, if they are narrow and not transpiled.
    """
    parts = _merged(parts)
    if len(parts) == 1 and not regularization and list(parts[0].circuit.parameters) == list(parameters):
        return Energy(*parts[0])
    model = _of_parts(parts, parameters)
    if model is None and (joint := _side_by_side(parts)):
        model = _of_parts([joint], parameters)
    return None if model is None else Objective(model, parameters, regularization=regularization)


def _merged(parts: Sequence[Part]) -> list[Part]:
    """Observables on the same circuit become one, so that terms which commute share their shots."""
    groups: list[tuple[QuantumCircuit, list[SparsePauliOp]]] = []
    for circuit, operator in parts:
        same = next((operators for known, operators in groups if known is circuit or known == circuit), None)
        if same is None:
            groups.append((circuit, same := []))
        same.append(operator)
    return [Part(circuit, SparsePauliOp.sum(operators)) for circuit, operators in groups]


def _of_parts(parts: Sequence[Part], parameters: Sequence[Parameter]) -> Model | None:
    items = as_items([part.circuit for part in parts], parameters)
    return items and items.model(*decompose([part.operator for part in parts]))


class Items(NamedTuple):
    """Circuits as one template. Each has a row of inputs, and may have constant gates before and after it."""

    template: Template
    inputs: Floats
    before: Frame | None = None
    after: Frame | None = None

    @classmethod
    def of(
        cls, circuit: QuantumCircuit, inputs: dict[Parameter, Floats], x: Sequence[Parameter], count: int
    ) -> "Items":
        table = np.array(list(inputs.values()), dtype=float).reshape(len(inputs), count).T
        return cls(Template(circuit, list(inputs), x), table)

    def model(self, terms: Terms, table: Floats) -> Model:
        """The sum over the items, each of which has a row of coefficients."""
        return Model(
            template=self.template,
            terms=terms,
            coefficients=Coefficients(table[:, None], np.arange(len(table)) if len(table) > 1 else None),
            inputs=self.inputs,
            weights=np.ones(len(table)),
            before=self.before,
            after=self.after,
        )


def as_items(circuits: Sequence[QuantumCircuit], parameters: Sequence[Parameter]) -> Items | None:
    """`None` if the circuits differ in more than their angles and the constant gates at their ends."""
    width = circuits[0].num_qubits
    if any(circuit.num_qubits != width for circuit in circuits):
        return None
    bodies = [elementary_steps(circuit) for circuit in circuits]
    before = after = None
    if not _are_alike(bodies):
        heads, bodies, tails = map(list, zip(*map(_split, bodies), strict=True))
        if not _are_alike(bodies):
            return None
        before, after = (
            [with_steps(QuantumCircuit(width), steps) for steps in ends].__getitem__ if any(ends) else None
            for ends in (heads, tails)
        )
    inputs: dict[Parameter, Floats] = {}
    steps = [
        with_angles(alike[0], [_shared_angle(angles, inputs) for angles in zip(*map(angles_of, alike), strict=True)])
        for alike in zip(*bodies, strict=True)
    ]
    circuit = with_steps(circuits[0].copy_empty_like(), steps)
    return Items.of(circuit, inputs, parameters, len(circuits))._replace(before=before, after=after)


def _are_alike(bodies: Sequence[Sequence[Step]]) -> bool:
    return all(len(other) == len(bodies[0]) and all(map(_is_same_gate, bodies[0], other)) for other in bodies[1:])


def _is_same_gate(first: Step, second: Step) -> bool:
    """Whether two steps differ in their angles at most."""
    is_placed_alike = (first.operation.name, first.qubits) == (second.operation.name, second.qubits)
    return is_placed_alike and bool(angles_of(first) or first.operation == second.operation)


def _split(steps: list[Step]) -> tuple[list[Step], list[Step], list[Step]]:
    """The steps before the first one with a parameter, those from there to the last such, and the rest."""
    places = [i for i, step in enumerate(steps) if is_parameterized(step.operation)]
    first, end = (places[0], places[-1] + 1) if places else (0, 0)
    return steps[:first], steps[first:end], steps[end:]


def _shared_angle(angles: Sequence[Expression], inputs: dict[Parameter, Floats]) -> Expression:
    """One expression that is `angles[i]` for item `i`. The inputs that it needs are added, with each item's value."""
    distinct = list(dict.fromkeys(angles))
    if len(distinct) == 1:
        return angles[0]
    if not any(map(is_symbolic, distinct)):
        return new_input(angles, inputs)
    return sum(new_input([angle == chosen for angle in angles], inputs) * chosen for chosen in distinct)


def new_input(values: ArrayLike, inputs: dict[Parameter, Floats]) -> Parameter:
    """A parameter that has one of the values for each item. It is added to `inputs`."""
    parameter = Parameter(uuid4().hex)
    inputs[parameter] = np.array(values, dtype=float)
    return parameter


def _side_by_side(parts: Sequence[Part]) -> Part | None:
    width = sum(part.circuit.num_qubits for part in parts)
    if width > MAX_JOINT_QUBITS or any(part.circuit.layout is not None for part in parts):
        return None
    joint, operators, first = QuantumCircuit(width), [], 0
    for circuit, operator in parts:
        qubits = list(range(first, first := first + circuit.num_qubits))
        joint.compose(with_steps(QuantumCircuit(len(qubits)), elementary_steps(circuit)), qubits, inplace=True)
        operators.append(operator.apply_layout(qubits, width))
    return Part(joint, SparsePauliOp.sum(operators))
