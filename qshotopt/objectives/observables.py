"""Users' observables and circuits, checked and put in one form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp
from scipy.linalg import hadamard

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.simulator.expressions import is_symbolic

ObservableLike: TypeAlias = SparsePauliOp | SparseObservable | Pauli | Operator | str | Mapping[str, float]
_MAX_CLASS_QUBITS = 14


def check_circuit(name: str, circuit: Any) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"{name} must be a QuantumCircuit, got {type(circuit).__name__}.")


def as_operator(observable: Any, circuit: QuantumCircuit) -> SparsePauliOp:
    """A Hermitian operator on the circuit's qubits. For a transpiled circuit, one on its virtual qubits is laid out."""
    operator = _as_sparse(observable)
    if circuit.layout and operator.num_qubits == len(circuit.layout.final_index_layout()) != circuit.num_qubits:
        operator = operator.apply_layout(circuit.layout)
    if operator.num_qubits != circuit.num_qubits:
        raise ValueError(
            f"The observable acts on {operator.num_qubits} qubits and the circuit on {circuit.num_qubits}. "
            "Make them equally wide."
        )
    values = np.array(
        [_sample(value) for value in operator.coeffs] if operator.parameters else operator.coeffs, complex
    )
    if not np.isfinite(values).all():
        term = np.argmin(np.isfinite(values))
        raise ValueError(f"Coefficients must be finite, but that of {operator.paulis[term]} is {values[term]}.")
    if values.imag.any():
        imaginary = SparsePauliOp(operator.paulis, values.imag / np.abs(values).max()).simplify(atol=1e-8)
        if imaginary.coeffs.any():
            raise ValueError(f"The observable must be Hermitian, but {imaginary.paulis[0]} has a complex coefficient.")
    return operator


def width_of(observable: Any) -> int:
    return int(_as_sparse(observable).num_qubits)


def as_occupation(occupation: str | Sequence[int], width: int) -> tuple[int, ...]:
    """Check a user's Hartree-Fock bits, which are given with qubit 0 first."""
    bits = [bit for bit in occupation if bit not in (" ", ",")] if np.iterable(occupation) else []
    if len(bits) != width or not all(bit in (0, 1, "0", "1") for bit in bits):
        raise ValueError(f"The occupation must be {width} zeros and ones, with qubit 0 first, got {occupation!r}.")
    return tuple(map(int, bits))


def _sample(value: Any) -> complex:
    return complex(value.bind(dict.fromkeys(value.parameters, 0.5)) if is_symbolic(value) else value)


def _as_sparse(observable: Any) -> SparsePauliOp:
    try:
        if isinstance(observable, SparsePauliOp):
            return observable
        if isinstance(observable, Pauli | str):
            return SparsePauliOp(observable)
        if isinstance(observable, Mapping):
            return SparsePauliOp.from_list(list(observable.items()))
        if isinstance(observable, SparseObservable):
            return SparsePauliOp.from_sparse_observable(observable)
        if isinstance(observable, Operator):
            scale = np.abs(observable.data).max() or 1.0
            return SparsePauliOp.from_operator(observable / scale, atol=1e-12, rtol=1e-12) * scale
    except (QiskitError, TypeError, ValueError) as error:
        raise ValueError(f"The observable is not a sum of equally long Pauli strings: {error}") from None
    raise TypeError(
        f"The observable must be a SparsePauliOp, a Pauli string or a dict like {{'ZZ': 0.5}}, "
        f"got {type(observable).__name__}."
    )


def trained_parameters(
    circuit: QuantumCircuit, operators: Sequence[SparsePauliOp], inputs: Sequence[Parameter] = ()
) -> list[Parameter]:
    """The circuit's parameters that are not inputs, and then those that only the operators have, sorted likewise."""
    taken = {*inputs, *circuit.parameters}
    extra = {parameter for operator in operators for parameter in operator.parameters} - taken
    ordered = sorted(extra, key=lambda p: (p.vector.name, p.index) if hasattr(p, "vector") else (p.name, -1))
    given = set(inputs)
    return [parameter for parameter in circuit.parameters if parameter not in given] + ordered


class Classes:
    """The observables of a classifier: the probability of each class.

    Args:
        num_classes: How many there are.
        qubits: Those that are read.
        interpret: Takes the reading as an integer, whose lowest bit is `qubits[0]`, and returns its class. The default
            is the remainder by `num_classes`.
    """

    def __init__(self, num_classes: int, qubits: Sequence[int], interpret: Callable[[int], int] | None = None) -> None:
        self.num_classes = _checks.count("num_classes", num_classes, 2)
        if not np.iterable(qubits):
            raise TypeError(f"qubits must be a list, such as [0, 1], got {qubits!r}.")
        self.qubits = [_checks.count("a qubit", qubit, 0) for qubit in qubits]
        if not 1 <= len(set(self.qubits)) == len(self.qubits) <= _MAX_CLASS_QUBITS:
            raise ValueError(f"qubits must be 1 to {_MAX_CLASS_QUBITS} different qubits, got {self.qubits}.")
        readings = range(2 ** len(self.qubits))
        if interpret is None and len(readings) < self.num_classes:
            raise ValueError(
                f"{self.num_classes} classes need {(self.num_classes - 1).bit_length()} qubits, got {self.qubits}."
            )
        labels = [interpret(k) if interpret else k % self.num_classes for k in readings]
        if wrong := [label for label in labels if np.ndim(label) or label not in range(self.num_classes)]:
            raise ValueError(f"interpret must return a class from 0 to {self.num_classes - 1}, got {wrong[0]}.")
        self._labels = np.array(labels, dtype=np.int64)


def read_qubits(classes: Classes, circuit: QuantumCircuit) -> list[int]:
    """The circuit's qubits that the classes read, which for a transpiled circuit are physical ones."""
    place = circuit.layout.final_index_layout() if circuit.layout else range(circuit.num_qubits)
    if max(classes.qubits) >= len(place):
        raise ValueError(f"The classes read qubit {max(classes.qubits)}, but the circuit has {len(place)} qubits.")
    return [place[qubit] for qubit in classes.qubits]


def projectors_of(classes: Classes, circuit: QuantumCircuit) -> list[SparsePauliOp]:
    """Each class's projector on the circuit's qubits, as a sum of Z strings."""
    qubits = read_qubits(classes, circuit)
    tables = np.equal.outer(range(classes.num_classes), classes._labels)
    return diagonal_operators(tables, qubits, range(circuit.num_qubits), circuit)


def diagonal_operators(
    tables: Floats, qubits: Sequence[int], place: Sequence[int], circuit: QuantumCircuit
) -> list[SparsePauliOp]:
    """For each table, the operator whose value is `table[k]` where `qubits` read `k`: its Walsh expansion."""
    series = np.array(tables, dtype=float)
    for bit in range(len(qubits)):
        series = (hadamard(2) / 2 @ series.reshape(-1, 2, 1 << bit)).reshape(len(tables), -1)

    def string(mask: int) -> tuple[str, list[int]]:
        return "Z" * mask.bit_count(), [place[qubit] for bit, qubit in enumerate(qubits) if mask >> bit & 1]

    terms = [[(*string(mask), row[mask]) for mask in np.flatnonzero(row).tolist()] for row in series]
    return [SparsePauliOp.from_sparse_list(row, circuit.num_qubits) for row in terms]
