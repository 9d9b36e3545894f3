"""Splits a noise channel into the things that can happen to one shot.

Mostly nothing happens, or a Pauli error does, with a chance that does not depend on the state. What remains, such as
relaxation, is itself a channel, and is rarely drawn. Only for that must a Kraus operator be chosen by the state. The
split is exact to about 1e-10: no channel is twirled.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PTM, Choi

from qshotopt._types import Floats, Ints

STRINGS = 16  # Bits 0 to 3 of a string's number say which of X0, Z0, X1 and Z1 are its factors, in this order.
_NEGLIGIBLE = 1e-10
_HALVINGS = 12


class Faults(NamedTuple):
    """The faults of a channel, or of several with one more axis in front.

    Kraus operator `k` is the string `leading[k]` after the sum of strings `terms[k]`, and is scaled to a norm of 1. It
    is proposed with the cumulative chances `proposals`, and accepted with the squared norm that it leaves.
    """

    chance: Floats  # that anything happens
    paulis: Floats  # if so, the cumulative chances of the strings. The rest is the chance of a Kraus operator.
    proposals: Floats
    leading: Ints
    terms: NDArray[Any]


def faults_of(transfers: list[Floats]) -> Faults:
    """The faults of some channels on one or two qubits, given as Pauli transfer matrices."""
    each = [_faults(transfer.tobytes(), len(transfer)) for transfer in transfers or [np.eye(4)]]
    return Faults(*map(np.array, zip(*each, strict=True)))


@lru_cache(maxsize=2048)
def _faults(transfer: bytes, size: int) -> Faults:
    strings = _strings(size)
    vectors = strings.transpose(0, 2, 1).reshape(size, size)
    process = vectors @ Choi(PTM(np.frombuffer(transfer).reshape(size, size))).data @ vectors.T / size
    paulis = np.zeros(STRINGS)
    paulis[:size] = _pauli_part(process)
    bounds = np.zeros(STRINGS)
    leading = np.zeros(STRINGS, dtype=np.int64)
    terms = np.zeros((STRINGS, STRINGS), dtype=complex)
    for k, (pivot, column) in enumerate(_cholesky(process - np.diag(paulis[:size]))):
        if np.count_nonzero(column) == 1:
            paulis[pivot] += abs(column[pivot]) ** 2
            continue
        operator = strings[pivot].T @ np.tensordot(column, strings, 1)
        bounds[k] = np.linalg.norm(operator, 2) ** 2
        leading[k] = pivot
        terms[k, :size] = np.tensordot(strings, operator, 2) / np.sqrt(size * bounds[k])
    terms[abs(terms) < 1e-13] = 0
    rest = bounds @ (abs(terms) ** 2).sum(axis=1)
    chance = paulis[1:].sum() + rest
    paulis[0] = 0
    return Faults(chance, paulis.cumsum() / (chance or 1), bounds.cumsum() / (bounds.sum() or 1), leading, terms)


@cache
def _strings(size: int) -> Floats:
    x = np.array([[0.0, 1], [1, 0]])
    z = np.diag([1.0, -1])
    single = [np.eye(2), x, z, x @ z]
    return np.array(single if size == 4 else [np.kron(high, low) for high in single for low in single])


def _pauli_part(process: NDArray[Any]) -> Floats:
    """Large weights that can be taken from the diagonal of a process matrix, and leave it positive semidefinite.

    Any such weights give the right statistics, and larger ones leave fewer Kraus operators to apply. Weight `p` alone
    could be as large as `1 / inverse[p, p]`. The identity takes nearly that, and the others then share what is left.
    """
    is_coupled = (abs(process - np.diag(process.diagonal())) > 1e-14).any(axis=1)
    weights = np.where(is_coupled, 0.0, process.diagonal().real.clip(0))
    coupled = np.flatnonzero(is_coupled)
    for step in range(_HALVINGS if len(coupled) else 0):
        rest = (process - np.diag(weights - 1e-12))[np.ix_(coupled, coupled)]
        inverse = np.linalg.inv(rest)
        most = 1 / inverse.diagonal().real
        if step == 0 and coupled[0] == 0:
            weights[0] = max(most[0] - abs(rest[0, 1:]).sum(), 0)
        elif most.min() > 0:
            most[coupled == 0] = 0
            weights[coupled] += most / (2 * np.linalg.eigvalsh(inverse * np.sqrt(np.outer(most, most)))[-1])
    return weights


def _cholesky(matrix: NDArray[Any]) -> list[tuple[int, NDArray[Any]]]:
    """Columns whose outer products sum to the matrix, with their pivots. Unlike eigenvectors, they keep its zeros."""
    columns = []
    while matrix.diagonal().real.max() > _NEGLIGIBLE:
        pivot = int(matrix.diagonal().real.argmax())
        column = np.where(abs(matrix[:, pivot]) > 1e-14, matrix[:, pivot], 0) / np.sqrt(matrix[pivot, pivot].real)
        columns.append((pivot, column))
        matrix = matrix - np.outer(column, column.conj())
    return columns
