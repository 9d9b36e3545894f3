"""Makes a circuit runnable where it is going, once."""

from contextlib import suppress

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ControlFlowOp, SessionEquivalenceLibrary
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator, InverseCancellation, Optimize1qGatesDecomposition
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qshotopt.simulator.unrolling import Step, is_standard, steps_of, unroll, with_steps

_UNIVERSAL = {"id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "rx", "ry", "rz", "p", "u"}
_UNIVERSAL |= {"cx", "cz", "ecr", "swap", "rxx", "ryy", "rzz", "measure", "reset", "delay"}

# The gates that Qiskit's level 1 cancels. Before Qiskit 2.2, the pass has no such default.
_GATES = get_standard_gate_name_mapping()
_INVERSES = [_GATES[name] for name in ("cx", "cy", "cz", "ecr", "swap", "x", "y", "z", "h")]
_INVERSES += [(_GATES[name], _GATES[f"{name}dg"]) for name in ("s", "t", "sx")]


def violation(circuit: QuantumCircuit, backend: BackendV2) -> str | None:
    """The first thing in the circuit that the backend's instruction set does not allow, if there is one."""
    return _violation(circuit, backend.target)


def _violation(circuit: QuantumCircuit, target: Target) -> str | None:
    if target.num_qubits and circuit.num_qubits > target.num_qubits:
        return f"it has {circuit.num_qubits} qubits and the backend has {target.num_qubits}"
    for operation, qubits, _ in steps_of(circuit):
        if operation.name != "barrier" and not target.instruction_supported(operation.name, qubits):
            return f"the backend has no '{operation.name}' on qubits {list(qubits)}"
    return None


def for_backend(circuit: QuantumCircuit, backend: BackendV2, *, placed: bool) -> QuantumCircuit:
    """Transpile. A circuit that is `placed` on physical qubits already stays on them."""
    target = backend.target
    is_device = target.build_coupling_map() is not None
    fits = not target.num_qubits or circuit.num_qubits <= target.num_qubits
    if not fits:
        drops_idle_qubits = isinstance(backend, AerSimulator) and not is_device
        needed = _num_active_qubits(circuit) if drops_idle_qubits else circuit.num_qubits
        if needed > target.num_qubits:
            raise ValueError(
                f"The circuit needs {needed} qubits and {backend.name} has {target.num_qubits}. Use a larger backend."
            )
        target = _widened(target, circuit.num_qubits)
    if is_device:
        target = _without_fractional_rzz(target)
    if (placed or not is_device) and _violation(circuit, target) is None:
        return circuit
    if not is_device and not placed and (translated := _translated(circuit, target)) is not None:
        return translated
    try:
        circuit = transpile(
            circuit,
            backend if fits else None,
            target=target,
            initial_layout=list(range(circuit.num_qubits)) if placed else None,
            optimization_level=2 if is_device and not placed else 1,
            seed_transpiler=0,
        )
    except TranspilerError as error:
        raise ValueError(f"The circuit cannot be transpiled for the backend {backend.name}: {error}") from error
    if problem := _violation(circuit, target):
        raise ValueError(f"The transpiled circuit cannot run on {backend.name}: {problem}.")
    return circuit


def _translated(circuit: QuantumCircuit, target: Target) -> QuantumCircuit | None:
    """The circuit in the target's gates, if Qiskit's table of equivalent gates is all that it takes.

    `transpile` gives the same, but first imports every installed plugin, which takes longer than a small run.
    """
    if all(item.is_standard_gate() or item.name in ("measure", "barrier") for item in circuit.data):
        tidying = [Optimize1qGatesDecomposition(target=target), InverseCancellation(_INVERSES)]
        passes = [
            InverseCancellation(_INVERSES),
            BasisTranslator(SessionEquivalenceLibrary, None, target),
            *tidying,
            *tidying,
        ]
        with suppress(TranspilerError):
            if _violation(translated := PassManager(passes).run(circuit), target) is None:
                return translated
    return None


def _without_fractional_rzz(target: Target) -> Target:
    """IBM's RZZ takes only angles in [0, pi / 2], which a shift would leave. Its devices have another entangler too."""
    if "rzz" not in target or not {"cx", "cz", "ecr"} & set(target.operation_names):
        return target
    rest = Target(num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties)
    for name in target.operation_names:
        if name != "rzz":
            operation = target.operation_from_name(name)
            rest.add_instruction(operation, None if isinstance(operation, type) else dict(target[name]), name=name)
    return rest


def _num_active_qubits(circuit: QuantumCircuit) -> int:
    return len({qubit for step in steps_of(circuit) if step.operation.name != "barrier" for qubit in step.qubits})


def _widened(target: Target, num_qubits: int) -> Target:
    """The same instructions, on any of more qubits."""
    wide = Target(num_qubits=num_qubits)
    for name in target.operation_names:
        wide.add_instruction(target.operation_from_name(name), name=name)
    return wide


def for_noise_model(circuit: QuantumCircuit, noise_model: NoiseModel) -> QuantumCircuit:
    """Translate into the gates that the model knows, so that none escapes its noise."""
    if set(circuit.count_ops()) <= {
        *noise_model.basis_gates,
        "measure",
        "barrier",
        "reset",
        "kraus",
        "quantum_channel",
    }:
        return circuit
    gates = [name for name in noise_model.basis_gates if name not in ("measure", "reset", "delay")]
    return transpile(circuit, basis_gates=gates, optimization_level=1, seed_transpiler=0)


def for_anything(circuit: QuantumCircuit) -> QuantumCircuit:
    """With no target to go by, leave only the gates that every simulator has."""
    return with_steps(circuit.copy_empty_like(), unroll(steps_of(circuit), _is_universal))


def _is_universal(step: Step) -> bool:
    operation = step.operation
    if isinstance(operation, ControlFlowOp) or operation.name in ("kraus", "quantum_channel"):
        return True
    return operation.name in _UNIVERSAL and is_standard(operation)
