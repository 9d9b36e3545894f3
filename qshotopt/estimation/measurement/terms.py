"""Observables as sums of terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PauliList, SparsePauliOp

from qshotopt._types import Bools

X, Y, Z = 1, 2, 3
Axes = NDArray[np.int8]  # Pauli strings: an axis for each qubit, or 0 for the identity.


class Terms(NamedTuple):
    """Term `t` acts on qubit `q` along `axes[t, q]`, 0 being the identity.

    It is the product of those Paulis or, if `is_projector[t]`, the projector onto all of them being +1.
    """

    axes: Axes
    is_projector: Bools

    def joined(self, other: "Terms") -> "Terms":
        return Terms(np.vstack([self.axes, other.axes]), np.concatenate([self.is_projector, other.is_projector]))


def zero_projector(num_qubits: int, qubits: Sequence[int]) -> Terms:
    """The one term that is 1 where all of `qubits` read 0."""
    axes = np.zeros((1, num_qubits), dtype=np.int8)
    axes[0, list(qubits)] = Z
    return Terms(axes, np.ones(1, dtype=bool))


def axes_of(paulis: PauliList) -> Axes:
    return np.where(paulis.x, X + paulis.z, Z * paulis.z).astype(np.int8)


def paulis_of(axes: Axes) -> PauliList:
    return PauliList.from_symplectic((axes == Z) | (axes == Y), (axes == X) | (axes == Y))


def decompose(operators: Sequence[SparsePauliOp]) -> tuple[Terms, NDArray[Any]]:
    """The distinct Pauli strings of the operators, and a row of coefficients for each operator.

    The last column is the identity's, which is never measured. The rows are objects if a coefficient is symbolic.
    """
    axes = np.vstack([axes_of(operator.paulis) for operator in operators])
    distinct, column = np.unique(np.vstack([np.zeros_like(axes[:1]), axes]), axis=0, return_inverse=True)
    values = np.concatenate([operator.coeffs for operator in operators])
    row = np.repeat(np.arange(len(operators)), [len(operator) for operator in operators])
    table = np.zeros((len(operators), len(distinct)), dtype=values.dtype)
    np.add.at(table, (row, column.ravel()[1:] - 1), values)
    used = np.array([any(value != 0 for value in values) for values in table.T[:-1]], dtype=bool)
    return Terms(distinct[1:][used], np.zeros(used.sum(), dtype=bool)), table[:, [*used, True]]
