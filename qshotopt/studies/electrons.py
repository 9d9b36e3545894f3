"""What a Hamiltonian on qubits says about its electrons, when each qubit holds the occupation of a spin orbital."""

import math
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse
from scipy.sparse.linalg import eigsh

from qshotopt._types import Floats, Ints

_ROUNDING = 1e-6  # Of the largest coefficient. Files print as few as six or eight digits.
_MAX_QUBITS = 62  # A determinant is a 64-bit integer.
_MAX_MATRIX_ENTRIES = 2**25
_MAX_DENSE_SIZE = 500


def spin_labels(operator: SparsePauliOp) -> Ints | None:
    """The spin, 0 or 1, of each qubit, such that the operator conserves the electrons of each spin.

    Spins either alternate, as in OpenFermion, or fill one half each, as in qiskit-nature. An operator that conserves
    only the total has a single label. `None` means that it does not conserve even that, as under the parity mapping.
    """
    qubits = np.arange(operator.num_qubits)
    for labels in (qubits % 2, qubits * 2 // len(qubits), qubits * 0):
        if all(_conserves_count(operator, qubits[labels == spin]) for spin in set(labels)):
            return labels
    return None


def _conserves_count(operator: SparsePauliOp, qubits: Ints) -> bool:
    """Whether the operator commutes with the sum of Z over `qubits`. Only terms that flip a qubit fail to for its Z."""
    flips = operator.paulis.x
    parts = [
        operator[flips[:, qubit]].dot(SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], operator.num_qubits))
        for qubit in qubits
        if flips[:, qubit].any()
    ]
    if not parts:
        return True
    scale = np.abs(operator.coeffs[(flips | operator.paulis.z).any(axis=1)]).max()
    return bool(np.abs(SparsePauliOp.sum(parts).simplify(atol=0, rtol=0).coeffs).max() <= _ROUNDING * scale)


def determinant_energy(operator: SparsePauliOp, occupation: Sequence[int]) -> float:
    """The expectation in the basis state whose bits are `occupation`."""
    signs = (-1) ** (operator.paulis.z @ np.array(occupation, dtype=int))
    return float((signs * operator.coeffs.real)[~operator.paulis.x.any(axis=1)].sum())


def fci_energy(operator: SparsePauliOp, occupation: Sequence[int]) -> float | None:
    """The lowest eigenvalue among states with as many electrons of each spin as `occupation` has.

    It is `None` if the operator does not conserve electrons, or if there are too many such states.
    """
    labels = spin_labels(operator)
    if labels is None or operator.num_qubits > _MAX_QUBITS:
        return None
    orbitals = [np.flatnonzero(labels == spin).tolist() for spin in set(labels)]
    spins = [(qubits, sum(occupation[qubit] for qubit in qubits)) for qubits in orbitals]
    size = math.prod(math.comb(len(qubits), electrons) for qubits, electrons in spins)
    if size * len(np.unique(operator.paulis.x, axis=0)) > _MAX_MATRIX_ENTRIES:
        return None
    fillings = [[sum(1 << qubit for qubit in filled) for filled in combinations(*spin)] for spin in spins]
    matrix = _restricted(operator, np.sort([sum(parts) for parts in product(*fillings)]))
    if size <= _MAX_DENSE_SIZE:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    start: Floats = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(matrix, k=1, which="SA", v0=start, return_eigenvectors=False)[0])


def _restricted(operator: SparsePauliOp, states: Ints) -> sparse.csr_array:
    """The operator's matrix between the given basis states, which are sorted."""
    place_values = 1 << np.arange(operator.num_qubits)
    flips, phases = operator.paulis.x @ place_values, operator.paulis.z @ place_values
    coefficients = operator.coeffs * 1j ** np.bitwise_count(flips & phases)  # Y is i X Z.
    rows, columns, values = [], [], []
    for flip in np.unique(flips):
        reached = np.searchsorted(states, states ^ flip) % len(states)
        inside, terms = np.flatnonzero(states[reached] == states ^ flip), flips == flip
        signs = (-1.0) ** np.bitwise_count(states[inside, None] & phases[terms])
        rows.append(reached[inside])
        columns.append(inside)
        values.append(signs @ coefficients[terms])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(states), len(states)))
