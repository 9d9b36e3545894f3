"""Expands a circuit's instructions until each is one that the caller understands."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ControlFlowOp, Operation
from qiskit.circuit.library import RYGate, RZGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError

from qshotopt.simulator.expressions import is_symbolic

_STANDARD = {name: gate.base_class for name, gate in get_standard_gate_name_mapping().items()}

# The gates that are exp(-i angle P / 2) up to a global phase, with P's factor on each qubit.
ROTATIONS = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z", "rxx": "XX", "ryy": "YY", "rzz": "ZZ", "rzx": "ZX"}


class Step(NamedTuple):
    """An operation and the indices of the bits that it acts on."""

    operation: Operation
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()


class _OnQubits(Protocol):
    @property
    def qubits(self) -> tuple[int, ...]: ...


_Gate = TypeVar("_Gate", bound=_OnQubits)


class CannotUnroll(ValueError):
    """An operation is not wanted as it is, and has no decomposition."""

    def __init__(self, operation: Operation) -> None:
        super().__init__(f"the instruction '{operation.name}' has no decomposition into standard gates")
        self.operation = operation


def is_standard(operation: Operation) -> bool:
    """Whether this is one of Qiskit's standard instructions, and not a custom one under the same name."""
    return getattr(operation, "base_class", None) is _STANDARD.get(operation.name, False)


def is_rotation(operation: Operation) -> bool:
    """Whether this is a rotation about one Pauli string."""
    return operation.name in ROTATIONS and is_standard(operation)


def is_parameterized(operation: Operation) -> bool:
    """Whether any of the operation's arguments has a free parameter."""
    return any(map(is_symbolic, getattr(operation, "params", ())))


def steps_of(circuit: QuantumCircuit) -> list[Step]:
    """The circuit's instructions, with bits as indices."""
    qubit = {bit: i for i, bit in enumerate(circuit.qubits)}
    clbit = {bit: i for i, bit in enumerate(circuit.clbits)}
    return [
        Step(item.operation, tuple(qubit[bit] for bit in item.qubits), tuple(clbit[bit] for bit in item.clbits))
        for item in circuit.data
    ]


def with_steps(empty: QuantumCircuit, steps: Iterable[Step]) -> QuantumCircuit:
    """Append `steps` to the circuit `empty`, and return it."""
    for step in steps:
        empty.append(*step, copy=False)
    return empty


def unroll(steps: Iterable[Step], keep: Callable[[Step], bool]) -> Iterator[Step]:
    """Replace each step by its decomposition, again and again, until `keep` accepts it. Global phases are dropped."""
    for step in steps:
        if step.operation.name == "global_phase":
            continue
        if step.operation.name == "barrier" or keep(step):
            yield step
            continue
        yield from unroll(
            (
                Step(operation, tuple(step.qubits[q] for q in qubits), tuple(step.clbits[c] for c in clbits))
                for operation, qubits, clbits in _decompose(step.operation)
            ),
            keep,
        )


def _decompose(operation: Operation) -> list[Step]:
    if operation.name == "u" and is_standard(operation):
        theta, phi, lam = operation.params
        return [Step(RZGate(lam), (0,)), Step(RYGate(theta), (0,)), Step(RZGate(phi), (0,))]
    try:
        definition = getattr(operation, "definition", None)
        if definition is None and not is_standard(operation) and not isinstance(operation, ControlFlowOp):
            # Abstract operations (a Clifford, an annotated gate) are known only to the transpiler.
            alone = QuantumCircuit(operation.num_qubits, operation.num_clbits)
            alone.append(operation, alone.qubits, alone.clbits)
            definition = transpile(alone, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False)
    except (QiskitError, TypeError) as error:
        raise CannotUnroll(operation) from error
    if definition is None:
        raise CannotUnroll(operation)
    return steps_of(definition)


def split_final_measurements(steps: Iterable[Step]) -> tuple[list[Step], dict[int, int]]:
    """Return the other steps, and the qubit that each clbit reads. A measurement that is not final stays a step."""
    body: list[Step] = []
    reads: dict[int, int] = {}
    busy_qubits: set[int] = set()
    busy_clbits: set[int] = set()
    for step in reversed(list(steps)):
        name = step.operation.name
        if name == "measure" and step.qubits[0] not in busy_qubits and step.clbits[0] not in busy_clbits:
            reads.setdefault(step.clbits[0], step.qubits[0])
            continue
        body.append(step)
        if name not in ("barrier", "delay"):
            busy_qubits.update(step.qubits)
            busy_clbits.update(step.clbits)
    return body[::-1], reads


def split_tail(gates: Sequence[_Gate]) -> tuple[list[_Gate], list[_Gate]]:
    """The other gates, and those that follow their qubit's last two-qubit gate."""
    body, tail = [], []
    entangled_later: set[int] = set()
    for gate in reversed(gates):
        if len(gate.qubits) == 2 or gate.qubits[0] in entangled_later:
            entangled_later.update(gate.qubits)
            body.append(gate)
        else:
            tail.append(gate)
    return body[::-1], tail[::-1]
