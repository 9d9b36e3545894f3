"""Named circuits, and where to start them."""

import warnings
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2, n_local, qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import SparsePauliOp

from qshotopt import _checks
from qshotopt._types import Floats, Ints
from qshotopt.studies.electrons import spin_labels

ANSATZES = ("ry_rz", "real_amplitudes", "efficient_su2", "qaoa", "excitations", "qubit_excitations", "adaptive")
_NEAR_HARTREE_FOCK = 0.05  # Radians.


class Ansatz(NamedTuple):
    """A circuit. A start is drawn uniformly within `spread` of `centre`."""

    circuit: QuantumCircuit
    centre: Floats | float = 0.0
    spread: Floats | float = np.pi


def named_ansatz(name: str, operator: SparsePauliOp, occupation: Sequence[int] | None = None) -> Ansatz:
    """`NAME` or `NAME:LAYERS`. Excitations start at the Hartree-Fock `occupation`, and `ry_rz` near it."""
    kind, _, suffix = name.strip().lower().partition(":")
    _checks.one_of("The ansatz", kind, ANSATZES)
    if kind == "adaptive":
        raise ValueError(
            "An adaptive circuit differs from run to run, so it makes no task to compare on. "
            "Use qshotopt vqe --ansatz adaptive, or AdaptiveEnergy(observable, occupation)."
        )
    if suffix and not (suffix.isdecimal() and int(suffix) <= 100):
        raise ValueError(f"The layers of an ansatz must be a whole number up to 100, got {suffix!r}.")
    width, layers = operator.num_qubits, int(suffix or (1 if kind.endswith("excitations") else 3))
    if kind == "qaoa":
        ramp = (np.arange(layers) + 0.5) / max(layers, 1)
        sizes = np.abs(operator.coeffs[(operator.paulis.x | operator.paulis.z).any(axis=1)])
        gammas = 0.4 * ramp / max(np.sqrt(2 * (sizes**2).sum() / width), 1e-12)
        return Ansatz(qaoa_ansatz(operator, layers), np.concatenate([-0.4 * (1 - ramp), gammas]), 0.2)
    if kind.endswith("excitations"):
        if occupation is None:
            raise ValueError(
                f"The ansatz {kind!r} needs a molecule. Give its Hartree-Fock occupation, or choose another."
            )
        has_signs = kind == "excitations" and sum(occupation) > 2  # Two electrons reach the same energy without.
        return Ansatz(excitations(occupation, _spins(operator), layers, fermionic=has_signs), 0.0, 0.0)
    if kind != "ry_rz":
        return Ansatz((real_amplitudes if kind == "real_amplitudes" else efficient_su2)(width, reps=layers))
    circuit = n_local(width, ["ry", "rz"], "cz" if width > 1 else [], "linear", reps=layers)
    if occupation is None:
        return Ansatz(circuit)
    centre = np.zeros(circuit.num_parameters)
    centre[-2 * width : -width] = np.pi * np.array(occupation)
    return Ansatz(circuit, centre, _NEAR_HARTREE_FOCK)


def _spins(operator: SparsePauliOp) -> Ints:
    if (labels := spin_labels(operator)) is not None:
        return labels
    warnings.warn(
        "Excitations keep the number of ones, and this Hamiltonian does not, so they may miss its ground state. "
        "They are meant for the Jordan-Wigner mapping.",
        stacklevel=2,
    )
    return np.arange(operator.num_qubits) % 2


def excitations(occupation: Sequence[int], spins: Ints, layers: int = 1, *, fermionic: bool = True) -> QuantumCircuit:
    """UCCSD under the Jordan-Wigner mapping: the Hartree-Fock state, then each double and single that keeps the spin.

    An excitation T is the gate exp(t (T - T^dagger) / 2), up to the sign of its parameter t. That is a product of
    commuting Pauli rotations, eight for a double and two for a single, which here share their CNOTs.

    Args:
        occupation, spins: The Hartree-Fock bit and the spin of each qubit.
        layers: How often the whole list of excitations is applied.
        fermionic: Without the fermionic signs the circuit is shorter, and less accurate beyond two electrons.
    """
    filled, empty = np.flatnonzero(occupation).tolist(), np.flatnonzero(np.logical_not(occupation)).tolist()
    moves = [
        (source, target)
        for size in (2, 1)
        for source in combinations(filled, size)
        for target in combinations(empty, size)
        if spins[list(source)].sum() == spins[list(target)].sum()
    ] * layers
    if layers and not moves:
        raise ValueError(f"The occupation {''.join(map(str, occupation))} leaves no electron room to move. Check it.")
    circuit = QuantumCircuit(len(occupation))
    for qubit in filled:
        circuit.x(qubit)
    for angle, (source, target) in zip(ParameterVector("t", len(moves)), moves, strict=True):
        string = _jordan_wigner_string([*source, *target]) if fermionic else []
        _flip_sign_by_parity(circuit, string, source[0])
        _givens(circuit, angle, source, target)
        _flip_sign_by_parity(circuit, string, source[0], undo=True)
    return circuit


def _jordan_wigner_string(orbitals: Sequence[int]) -> list[int]:
    """The other qubits on which a product of these orbitals' ladder operators has a Z."""
    ends = sorted(orbitals)
    return [qubit for low, high in zip(ends[::2], ends[1::2], strict=True) for qubit in range(low + 1, high)]


def _flip_sign_by_parity(circuit: QuantumCircuit, string: Sequence[int], qubit: int, *, undo: bool = False) -> None:
    """Apply Z to `qubit` if the parity of `string` is odd. That reverses an RY on it before the undoing."""
    if not string:
        return
    gates = [*((circuit.cx, pair) for pair in pairwise(string)), (circuit.cz, (string[-1], qubit))]
    for gate, pair in reversed(gates) if undo else gates:
        gate(*pair)


def _givens(circuit: QuantumCircuit, angle: Parameter, source: Sequence[int], target: Sequence[int]) -> None:
    """Rotate between `source` filled and `target` filled.

    CNOTs make the two states differ in the first qubit alone. The RY on it, controlled by all the others, is then a
    walk through their parities in Gray-code order.
    """
    first, others = source[0], [*source[1:], *target]
    for qubit in others:
        circuit.cx(first, qubit)
    ones, count = 2 ** len(others) - 2 ** (len(source) - 1), 2 ** len(others)
    for step in range(count):
        code, following = step ^ step >> 1, (step + 1) % count
        circuit.ry((-1) ** (code & ones).bit_count() * angle / count, first)
        circuit.cx(others[(code ^ following ^ following >> 1).bit_length() - 1], first)
    for qubit in others:
        circuit.cx(first, qubit)


def learning_circuit(width: int, layers: int) -> tuple[QuantumCircuit, list[Parameter]]:
    """The SantaQlaus paper's model, and its inputs: the encoding of Eq. 46, and then RX, RY, RZ between rings of CZ."""
    inputs = list(ParameterVector("feature", width))
    circuit = QuantumCircuit(width)
    for _ in range(2):
        circuit.h(range(width))
        for qubit in range(width):
            circuit.rz(2 * np.pi * inputs[qubit], qubit)
        for a, b in combinations(range(width), 2):
            circuit.rzz(2 * np.pi * inputs[a] * inputs[b], a, b)
    return circuit.compose(n_local(width, ["rx", "ry", "rz"], "cz", "circular", reps=layers)), inputs
