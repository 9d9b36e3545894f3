"""A circuit rewritten so that the parameter-shift rule is exact for each of its angles."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Parameter, ParameterExpression

from qshotopt._types import Floats, Ints
from qshotopt.simulator.expressions import Expression, ExpressionMap, derivative, is_symbolic
from qshotopt.simulator.unrolling import (
    CannotUnroll,
    Step,
    is_parameterized,
    is_rotation,
    is_standard,
    split_final_measurements,
    steps_of,
    unroll,
)

_KEPT_WHOLE = ("state_preparation", "unitary", "kraus", "quantum_channel")


class Template:
    """A circuit in which every gate that has a parameter is a Pauli rotation. Its angle is a *slot*.

    Shots are spent on derivatives by slots, and the chain rule does the rest. That covers shared parameters,
    expressions and composite gates alike, and stays true however the circuit is transpiled afterwards.

    Attributes:
        steps: The gates, without final measurements.
        slot_steps: Where in `steps` each slot is.
        entry_slot, entry_parameter: The entries of the Jacobian of slots by trained parameters that are not zero.
        placed: Whether the circuit was transpiled, so that its qubits are physical ones.
        virtual_qubits: If so, where each qubit of the original circuit ends.
        unchecked_angles, unchecked_jacobian: As `angles` and `jacobian`, but they may return what is not finite.
    """

    virtual_qubits: list[int] | None = None

    def __init__(self, circuit: QuantumCircuit, inputs: Sequence[Parameter], trained: Sequence[Parameter]) -> None:
        self.num_qubits = circuit.num_qubits
        self.placed = circuit.layout is not None
        if self.placed:
            self.virtual_qubits = circuit.layout.final_index_layout()
        self.num_parameters, self.num_values = len(trained), len(inputs) + len(trained)
        self.steps = elementary_steps(circuit)
        self.slot_steps = [i for i, step in enumerate(self.steps) if is_parameterized(step.operation)]
        self.expressions: list[ParameterExpression] = [self.steps[i].operation.params[0] for i in self.slot_steps]

        position = {parameter: j for j, parameter in enumerate(trained)}
        entries = [
            (slot, j)
            for slot, expression in enumerate(self.expressions)
            for j in sorted(position[p] for p in expression.parameters if p in position)
        ]
        self.entry_slot, self.entry_parameter = np.array(entries, dtype=np.int64).reshape(-1, 2).T.copy()
        derivatives = [self._derivative(slot, trained[j]) for slot, j in entries]
        self.is_affine = not any(map(is_symbolic, derivatives))
        self._variables, self._trained, self._derivatives = [*inputs, *trained], trained, derivatives
        self.unchecked_angles = ExpressionMap(self.expressions, self._variables)
        self.unchecked_jacobian = ExpressionMap(derivatives, self._variables)

    def angles(self, values: Floats) -> Floats:
        """The slots' angles, for rows of inputs followed by trained parameters."""
        return self._finite(self.unchecked_angles(values), range(len(self.expressions)), "angle")

    def jacobian(self, values: Floats) -> Floats:
        """The Jacobian's entries, for the same rows."""
        return self._finite(self.unchecked_jacobian(values), self.entry_slot.tolist(), "derivative of the angle")

    def second_derivatives(self, values: Floats) -> tuple[Ints, Floats]:
        """Those that are not zero: a row (slot, parameter, parameter) for each, and their values for the same rows."""
        places, seconds = [], []
        for slot, j, slope in zip(self.entry_slot, self.entry_parameter, self._derivatives, strict=True):
            for k in self.entry_parameter[self.entry_slot == slot] if is_symbolic(slope) else ():
                expression: ParameterExpression = slope
                if self._trained[k] in expression.parameters:
                    places.append((slot, j, k))
                    try:
                        seconds.append(derivative(expression, self._trained[k]))
                    except RuntimeError:
                        raise ValueError(
                            f"The gate {self._describe(slot)} cannot be differentiated twice. Use a smooth expression."
                        ) from None
        table = ExpressionMap(seconds, self._variables)(values)
        table = self._finite(table, [slot for slot, *_ in places], "second derivative of the angle")
        return np.array(places, dtype=np.int64).reshape(-1, 3), table

    def _finite(self, table: Floats, slots: Sequence[int], what: str) -> Floats:
        if not np.isfinite(table).all():
            slot = slots[np.argwhere(~np.isfinite(table))[0, 1]]
            raise ValueError(f"The {what} of {self._describe(slot)} is not finite here. Change x0, or set bounds.")
        return table

    def _derivative(self, slot: int, parameter: Parameter) -> Expression:
        try:
            return derivative(self.expressions[slot], parameter)
        except RuntimeError:
            raise ValueError(
                f"The gate {self._describe(slot)} cannot be differentiated by {parameter}. Use a smooth expression."
            ) from None

    def _describe(self, slot: int) -> str:
        return f"'{self.steps[self.slot_steps[slot]].operation.name}({self.expressions[slot]})'"


def elementary_steps(circuit: QuantumCircuit) -> list[Step]:
    """The circuit as constant gates and Pauli rotations, without final measurements."""
    steps: list[Step] = []
    for step in steps_of(circuit):
        try:
            steps.extend(unroll([step], _is_elementary))
        except CannotUnroll as error:
            gate = error.operation
            if isinstance(gate, ControlFlowOp):
                raise ValueError(f"Control flow is not supported, and the circuit has '{gate.name}'.") from None
            names = sorted({p.name for value in gate.params if is_symbolic(value) for p in value.parameters})
            problem = f"cannot be differentiated by {', '.join(names)}" if names else "cannot be run"
            inside = "" if gate is step.operation else f" (inside '{step.operation.name}')"
            raise ValueError(
                f"The gate '{gate.name}'{inside} {problem}: it has no decomposition into standard gates. "
                "Give it a definition, or build it from rotations."
            ) from None
    steps, _ = split_final_measurements(steps)
    if any(step.clbits for step in steps):
        raise ValueError("Mid-circuit measurements are not supported. Use a reset, or defer them to the end.")
    return steps


def _is_elementary(step: Step) -> bool:
    if is_parameterized(step.operation):
        return is_rotation(step.operation)
    return is_standard(step.operation) or step.operation.name in _KEPT_WHOLE
