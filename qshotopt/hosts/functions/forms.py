"""Tells which of the circuits that a function submits are one circuit at different angles."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterVector

from qshotopt._types import Floats
from qshotopt.estimation.template import Template, elementary_steps
from qshotopt.simulator.expressions import Expression, is_symbolic
from qshotopt.simulator.unrolling import Step, is_standard, split_final_measurements, steps_of, with_steps


@dataclass(frozen=True, eq=False)
class Form:
    """A parameterized circuit. One that came bound has a parameter for each of its angles.

    Attributes:
        reads: The qubit that each clbit reads at the end.
    """

    circuit: QuantumCircuit
    reads: dict[int, int]

    @cached_property
    def template(self) -> Template:
        return Template(self.circuit, [], list(self.circuit.parameters))


class Forms:
    """The forms seen so far. Equal circuits get the very same one, so that it is transpiled or compiled once."""

    def __init__(self) -> None:
        self._parameterized: dict[Hashable, list[Form]] = defaultdict(list)
        self._bound: dict[Hashable, Form] = {}
        self._standard: dict[Hashable, Form] = {}

    def of_parameterized(self, circuit: QuantumCircuit) -> Form:
        """Parameters count by their order, since a function may build its ansatz anew in each call."""
        index = {qubit: k for k, qubit in enumerate(circuit.qubits)}  # In Qiskit 2.1, each ansatz has its own qubits.
        gates = tuple(
            (item.name, tuple(map(index.get, item.qubits)), tuple(map(_plain, item.params))) for item in circuit.data
        )
        alike = self._parameterized[circuit.layout is None, gates]
        for form in alike:
            names = form.circuit.parameters
            if form.circuit == (circuit if circuit.parameters == names else circuit.assign_parameters(list(names))):
                return form
        alike.append(Form(circuit.copy(), _reads(circuit)))
        return alike[-1]

    def of_bound(self, circuit: QuantumCircuit) -> tuple[Form, Floats]:
        """The form, and the values of its parameters. A circuit of standard gates is unrolled only once."""
        items = list(circuit.data)
        if not all(item.name in ("measure", "barrier") or (item.is_standard_gate() and item.qubits) for item in items):
            return self._unrolled(circuit)
        gates = tuple((item.name, item.qubits, item.clbits) for item in items)
        key = (circuit.layout is None, tuple(circuit.qubits), tuple(circuit.clbits), tuple(circuit.cregs), gates)
        if key not in self._standard:
            self._standard[key] = self._unrolled(circuit)[0]
        return self._standard[key], np.array([float(angle) for item in items for angle in item.params])

    def _unrolled(self, circuit: QuantumCircuit) -> tuple[Form, Floats]:
        steps = elementary_steps(circuit)
        angles = [angles_of(step) for step in steps]
        gates = tuple(
            (step.operation.name, step.qubits, () if own else tuple(map(_plain, step.operation.params)))
            for step, own in zip(steps, angles, strict=True)
        )
        reads = _reads(circuit)
        registers = tuple((register.name, register.size) for register in circuit.cregs)
        key = (circuit.layout is None, circuit.num_qubits, gates, tuple(sorted(reads.items())), registers)
        values = np.array([float(angle) for own in angles for angle in own])
        if key not in self._bound:
            parameters = iter(ParameterVector("_angle", len(values)))
            free = [with_angles(step, [next(parameters) for _ in angles_of(step)]) for step in steps]
            empty = circuit.copy_empty_like()
            empty.global_phase = 0
            self._bound[key] = Form(with_steps(empty, free), reads)
        return self._bound[key], values


def _reads(circuit: QuantumCircuit) -> dict[int, int]:
    return split_final_measurements(steps_of(circuit))[1] if circuit.num_clbits else {}


def _plain(argument: Any) -> Hashable:
    if isinstance(argument, np.ndarray):
        return argument.tobytes()
    if is_symbolic(argument):
        return None
    return argument if isinstance(argument, float | int | complex | str) else type(argument).__name__


def angles_of(step: Step) -> list[Any]:
    """The arguments of a standard gate. Those of other instructions, such as a matrix or a duration, are no angles."""
    return step.operation.params if isinstance(step.operation, Gate) and is_standard(step.operation) else []


def with_angles(step: Step, angles: Sequence[Expression]) -> Step:
    return step._replace(operation=step.operation.base_class(*angles)) if angles else step
