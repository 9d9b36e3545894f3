"""A start from the quadratic Clifford expansion, which takes polynomial time and no shots.

At a Clifford point all gates can be moved to the end of the circuit, and into the observable `H`. What is left of the
state is `prod(exp(-i d[k] P[k] / 2)) |0>`, where `d[k]` is the change of a rotation's angle and `P[k]` a Pauli string.
Each string takes `|0>` to one basis state, so the derivatives at `d = 0` are single matrix elements. For `k <= l`:

    dE / dd[k]          = Im <0| H P[k] |0>
    d2E / dd[k] dd[l]   = Re (<0| P[l] H P[k] |0> - <0| H P[l] P[k] |0>) / 2
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.circuit.library import get_standard_gate_name_mapping
from scipy import sparse
from scipy.optimize import brentq

from qshotopt._types import Floats
from qshotopt.estimation.model import Model
from qshotopt.estimation.template import Template
from qshotopt.objectives.energy import Energy
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.simulator.clifford import CliffordFrame, PauliString, is_clifford, quarter_turns
from qshotopt.simulator.unrolling import ROTATIONS, CannotUnroll, Step, is_rotation, unroll

# In radians. On stretched hydrogen chains and random spin problems 0.8 to 1.5 all did well, while steps without a limit
# often raised the energy.
_LARGEST_TURN = 1.0
_NEGLIGIBLE = 1e-10
_ROUNDING = 1e-14
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


class Expansion(NamedTuple):
    """The circuit and its energy near a Clifford point.

    Attributes:
        gradient, hessian: The energy's derivatives by the parameters.
        jacobian: The derivatives of the rotations' angles.
        tangents: For each basis state and parameter, the rate at which `|0>` turns towards that state.
        flips: The bits of those basis states.
    """

    gradient: Floats
    hessian: Floats
    jacobian: sparse.csr_array
    tangents: NDArray[Any]
    flips: Floats

    def largest_turn(self, step: Floats) -> float:
        """The largest angle by which a step turns one gate, or one qubit under all gates together, to first order."""
        qubits = np.sqrt(np.abs(self.tangents @ step) ** 2 @ self.flips)
        return float(max(qubits.max(), np.abs(self.jacobian @ step).max()))


def classical_start(objective: Objective, x0: ArrayLike | None = None) -> Floats:
    """A better starting point than `x0`, computed without shots and in polynomial time.

    At a Clifford point, such as UCCSD at Hartree-Fock, the energy's gradient and Hessian can be computed classically
    (Mitarai et al., quadratic Clifford expansion). This takes one Newton step with them. The step goes downhill along
    negative curvature too, and is damped until it turns no gate or qubit by more than a radian. The energy at the
    result is not computed. No optimizer calls this by itself. See `docs/molecules.md`.

    Args:
        objective: An `Energy` whose gates without parameters are Cliffords.
        x0: A point at which every rotation's angle is a multiple of pi/2. The default is zeros.

    Returns:
        The new point. If the gradient at `x0` is zero, that is `x0` itself, with a warning.

    >>> from qiskit.circuit import Parameter, QuantumCircuit
    >>> circuit = QuantumCircuit(1)
    >>> _ = circuit.ry(Parameter("a"), 0)
    >>> classical_start(Energy(circuit, {"Z": -1.0, "X": -0.2})).round(6).tolist()
    [0.2]
    """
    definition = definition_of(objective)
    if not isinstance(objective, Energy):
        raise TypeError(
            f"classical_start needs an Energy, got {type(objective).__name__}. Pass Energy(ansatz, observable)."
        )
    x = np.zeros(objective.num_parameters) if x0 is None else definition.point("x0", x0)
    size = float(np.abs(definition.model.coefficients.table[0, 0, :-1]).sum())
    step = _newton_step(expand(definition.model, x), size)
    if not step.any():
        warnings.warn(
            "The gradient at x0 is zero, so classical_start returns x0 as it is. Unless that is the minimum, try "
            "another Clifford point, or a random start.",
            stacklevel=2,
        )
    return x + step


def _newton_step(expansion: Expansion, size: float) -> Floats:
    """`-(|hessian| + damping)**-1 @ gradient`, with the least damping that keeps the step within `_LARGEST_TURN`.

    It is taken in coordinates that measure how far the state turns. Parameters that do the same thus share their step,
    and those that only change the phase stay. `size` is that of the observable, against which rounding is judged.
    """
    rates = np.sqrt(expansion.jacobian.power(2).sum(axis=0))
    units = np.divide(1, rates, out=np.zeros_like(rates), where=rates > _ROUNDING * rates.max())
    tangents = expansion.tangents * units
    lengths, axes = np.linalg.eigh((tangents.conj().T @ tangents).real)
    axes = units[:, None] * axes[:, lengths > _NEGLIGIBLE] / np.sqrt(lengths[lengths > _NEGLIGIBLE])
    curvatures, rotation = np.linalg.eigh(axes.T @ expansion.hessian @ axes)
    slopes = expansion.gradient @ (modes := axes @ rotation)
    is_sloped = np.abs(slopes) > _NEGLIGIBLE * size
    if not is_sloped.any():
        return np.zeros(len(units))
    modes, slopes, curvatures = modes[:, is_sloped], slopes[is_sloped] / size, np.abs(curvatures[is_sloped]) / size

    def step(log_damping: float) -> Floats:
        return -modes @ (slopes / (curvatures + np.exp(log_damping)))

    def excess(log_damping: float) -> float:
        return expansion.largest_turn(step(log_damping)) - _LARGEST_TURN

    least = 2 * np.log(_NEGLIGIBLE)
    return step(least if excess(least) <= 0 else brentq(excess, least, -least))


def expand(model: Model, x: Floats) -> Expansion:
    """Raises `ValueError` unless the circuit is a Clifford circuit at `x`."""
    template, values = model.template, x[None]
    frame, generators = _move_cliffords_to_the_end(template, template.angles(values)[0])
    supports = [np.flatnonzero(axes) for axes in model.terms.axes]
    terms = [
        frame.image("".join("IXYZ"[axis] for axis in axes[support]), support.tolist())
        for axes, support in zip(model.terms.axes, supports, strict=True)
    ]
    # The basis states that the generators make of |0>, which is itself the first.
    place = {flips: k for k, flips in enumerate(dict.fromkeys([0, *(string.x for string in generators)]))}
    between, combined = _matrix_elements(terms, model.coefficients.table[0, 0, :-1], list(place), template.num_qubits)
    state = np.array([place[string.x] for string in generators])
    phase = _POWERS_OF_I[[string.phase for string in generators]]
    flips, signs = (_bits([getattr(string, part) for string in generators], template.num_qubits) for part in "xz")

    entries = (template.entry_slot, template.entry_parameter)
    jacobian = sparse.csr_array((template.jacobian(values)[0], entries), shape=(len(generators), len(x)))
    by_rotation = sparse.csr_array((phase, (state, np.arange(len(state)))), shape=(len(place), len(state)))
    tangents = (by_rotation @ jacobian).toarray()
    hessian = (tangents.conj().T @ between @ tangents).real / 2
    for later, turned in enumerate(np.split(template.entry_parameter, jacobian.indptr[1:-1])):
        pairs = (phase[later] * phase * combined[state[later], state]).real * (1 - 2 * (flips @ signs[later] % 2))
        pairs[later] /= 2
        pairs[later + 1 :] = 0
        rates = jacobian.data[jacobian.indptr[later] : jacobian.indptr[later + 1]]
        hessian[turned] -= np.outer(rates, pairs @ jacobian)  # Twice its share of one triangle.
    slopes = (between[0, state] * phase).imag
    places, curves = template.second_derivatives(values)
    np.add.at(hessian, (places[:, 1], places[:, 2]), slopes[places[:, 0]] * curves[0])
    states = _bits(list(place), template.num_qubits)
    return Expansion(slopes @ jacobian, (hessian + hessian.T) / 2, jacobian, tangents[1:], states[1:])


def _move_cliffords_to_the_end(template: Template, angles: Floats) -> tuple[CliffordFrame, list[PauliString]]:
    """The whole circuit at these angles, and the string that each of its trained rotations then turns about."""
    frame, generators, touched = CliffordFrame(template.num_qubits), [], set[int]()
    angle_at, gates = dict(zip(template.slot_steps, angles.tolist(), strict=True)), get_standard_gate_name_mapping()
    for index, step in enumerate(template.steps):
        name = step.operation.name
        if name in ("barrier", "delay") or (name == "reset" and touched.isdisjoint(step.qubits)):
            continue
        touched.update(step.qubits)
        if index not in angle_at:
            for operation, qubits, _ in _as_cliffords(step):
                frame.append(operation, qubits)
            continue
        generators.append(frame.image(ROTATIONS[name], step.qubits))
        if (turns := quarter_turns(angle_at[index])) is None:
            raise ValueError(
                f"classical_start needs a Clifford point, where each angle is a multiple of pi/2, but at x0 the gate "
                f"'{name}({step.operation.params[0]})' turns by {angle_at[index]:.12g}. Choose an x0 that gives "
                "such angles, as zeros do for UCCSD."
            )
        if turns:
            frame.append(gates[name].base_class(angle_at[index]), step.qubits)
    return frame, generators


def _as_cliffords(step: Step) -> list[Step]:
    try:
        parts = list(unroll([step], lambda part: is_clifford(part.operation) or is_rotation(part.operation)))
    except CannotUnroll:
        parts = [step]
    if not all(is_clifford(part.operation) for part in parts):
        raise ValueError(
            f"classical_start needs a circuit whose fixed gates are Cliffords, but it has '{step.operation.name}' on "
            f"the qubits {list(step.qubits)}. If it was transpiled, pass the original, whose start is the same."
        )
    return parts


def _matrix_elements(
    terms: Sequence[PauliString], coefficients: Floats, states: Sequence[int], width: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """`<a| H |b>` and `<0| H |a xor b>` for each pair of the basis states."""
    row = {flips: k for k, flips in enumerate(dict.fromkeys(term.x for term in terms))}
    weights = coefficients * _POWERS_OF_I[[term.phase for term in terms]]
    entries = ([row[term.x] for term in terms], range(len(terms)))
    by_flips = sparse.csr_array((weights, entries), shape=(len(row) + 1, len(terms)))  # The last row is for no term.
    signs, from_zero = _bits([term.z for term in terms], width), by_flips.sum(axis=1)
    between, combined = np.zeros((2, len(states), len(states)), dtype=complex)
    for k, (state, bits) in enumerate(zip(states, _bits(states, width), strict=True)):
        rows = [row.get(state ^ other, -1) for other in states]
        between[:, k], combined[:, k] = (by_flips @ (1 - 2 * (signs @ bits % 2)))[rows], from_zero[rows].conj()
    return between, combined


def _bits(masks: Sequence[int], width: int) -> Floats:
    return np.array([[mask >> qubit & 1 for qubit in range(width)] for mask in masks], dtype=float).reshape(-1, width)
