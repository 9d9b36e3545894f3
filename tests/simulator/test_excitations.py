import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import StatePreparation, efficient_su2, get_standard_gate_name_mapping, pauli_feature_map
from qiskit.quantum_info import Operator, Pauli, Statevector, random_clifford, random_statevector
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper
from scipy.stats import chisquare

from qshotopt.simulator.clifford import CliffordFrame, is_clifford
from qshotopt.simulator.engines import compile_circuit
from qshotopt.simulator.excitations import ExcitationProgram
from qshotopt.simulator.program import wire
from qshotopt.simulator.pure import pure_circuit
from qshotopt.simulator.statevector import StatevectorProgram

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # qiskit-nature builds on BlueprintCircuit.


def table_of(histograms, num_bits):
    offsets, outcomes, counts = histograms
    table = np.zeros((len(offsets) - 1, 2**num_bits))
    table[np.repeat(np.arange(len(table)), np.diff(offsets)), outcomes] = counts
    return table


def pauli_rotations(width, rng):
    """Runs of rotations that flip the same qubits, each a CX ladder with its own angle, and then any Clifford."""
    circuit, angles = QuantumCircuit(width), iter(ParameterVector("a", 99))
    if rng.random() < 0.3:
        circuit.append(StatePreparation(random_statevector(4, seed=rng)), [width - 1, 0])
    for _ in range(4):
        getattr(circuit, rng.choice(["x", "h", "s", "t", "sx"]))(int(rng.integers(width)))
        flips = rng.random(width) < 0.5
        for _ in range(rng.integers(1, 9)):
            z = rng.random(width) < 0.5
            qubits = np.flatnonzero(flips | z).tolist()
            ladder = QuantumCircuit(width)
            for qubit in np.flatnonzero(flips).tolist():
                (ladder.sx if z[qubit] else ladder.h)(qubit)
            for qubit in qubits[1:]:
                ladder.cx(qubit, qubits[0])
            if qubits:
                circuit.compose(ladder, inplace=True)
                circuit.rz(next(angles), qubits[0])
                circuit.compose(ladder.inverse(), inplace=True)
    if rng.random() < 0.5:
        circuit.compose(random_clifford(width, seed=rng).to_circuit(), inplace=True)
    for qubit in range(width):
        circuit.rz(next(angles), qubit)
        circuit.ry(next(angles), qubit)
    return circuit


@settings(max_examples=20, deadline=None, derandomize=True)
@given(width=st.integers(2, 7), seed=st.integers(0, 10**6))
def test_pauli_rotations_match_statevector(width, seed):
    rng = np.random.default_rng(seed)
    circuit = pauli_rotations(width, rng)
    count = circuit.num_parameters
    # Zeros, equal angles that cancel, and single shifts in any order, as the rows of a gradient have them.
    values = np.tile(rng.choice([0, 0.3, -0.3, np.pi, rng.normal()], count), (8, 1))
    values[np.arange(1, 7), rng.integers(count, size=6)] += np.pi / 2
    values[7] = rng.normal(size=count)
    states = [Statevector(circuit.assign_parameters(row)) for row in values]
    read = sorted(rng.permutation(width)[: rng.integers(1, width + 1)].tolist())
    axes = rng.integers(4, size=(5, len(read)))
    strings = [Pauli("".join("IXYZ"[axis] for axis in row[::-1])) for row in axes]
    circuit.add_register(ClassicalRegister(len(read)))
    circuit.measure(read, range(len(read)))
    for engine in (ExcitationProgram, StatevectorProgram):
        program = engine(pure_circuit(wire(circuit, 20)))
        table = table_of(program.sample(values, np.ones(8, dtype=int), None), len(read))
        np.testing.assert_allclose(table, [state.probabilities(read) for state in states], atol=1e-10)
        expected = [[state.expectation_value(string, read).real for string in strings] for state in states]
        np.testing.assert_allclose(program.expectations(values, axes), expected, atol=1e-10)


def uccsd(mapper):
    return UCCSD(3, (1, 1), mapper, initial_state=HartreeFock(3, (1, 1), mapper)).decompose(reps=3)


@pytest.mark.parametrize("mapper", [JordanWignerMapper(), ParityMapper((1, 1)), BravyiKitaevMapper()], ids=type)
def test_uccsd_takes_one_pass_for_each_excitation(mapper):
    circuit = uccsd(mapper)
    values = np.random.default_rng(0).normal(size=(2, circuit.num_parameters))
    program = compile_circuit(circuit.measure_all(inplace=False))
    assert program.num_excitations <= circuit.num_parameters
    for row, state in zip(values, program.amplitudes(values), strict=True):
        assert Statevector(circuit.assign_parameters(row)).equiv(state)


@pytest.mark.parametrize("shots", [2, 20_000])
def test_shots_follow_the_born_rule_in_a_mixed_basis(shots):
    circuit = uccsd(JordanWignerMapper())
    circuit.h([0, 4])
    circuit.sx([2, 5])
    x = np.random.default_rng(1).normal(size=circuit.num_parameters)
    expected = 20_000 * Statevector(circuit.assign_parameters(x)).probabilities()
    rows, program = 20_000 // shots, compile_circuit(circuit.measure_all(inplace=False))
    seen = table_of(program.sample(np.tile(x, (rows, 1)), np.full(rows, shots), np.random.default_rng(0)), 6)
    assert (seen.sum(axis=1) == shots).all()
    possible = expected > 1e-9
    assert chisquare(seen.sum(axis=0)[possible], expected[possible]).pvalue > 1e-3


@pytest.mark.parametrize("circuit", [efficient_su2(5), pauli_feature_map(5)], ids=["entangling", "unfused"])
def test_other_circuits_run_gate_by_gate(circuit):
    assert isinstance(compile_circuit(circuit.measure_all(inplace=False)), StatevectorProgram)


def test_the_frame_conjugates_as_matrices_do():
    rng = np.random.default_rng(0)
    circuit = random_clifford(3, seed=1).to_circuit()
    for gate in get_standard_gate_name_mapping().values():
        for turns in range(-1, 3):
            fixed = gate.base_class(turns * np.pi / 2) if len(gate.params) == 1 and gate.name != "delay" else gate
            if is_clifford(fixed):
                circuit.append(fixed, rng.permutation(3)[: gate.num_qubits].tolist())
    frame, matrix = CliffordFrame(3), Operator(circuit).data
    for item in circuit.data:
        frame.append(item.operation, [circuit.find_bit(qubit).index for qubit in item.qubits])
    for letters in ("XII", "IYZ", "YYY", "ZXY"):
        x, z, phase = frame.image(letters, range(3))
        image = np.zeros((8, 8), dtype=complex)
        image[np.arange(8) ^ x, np.arange(8)] = 1j**phase * (-1.0) ** np.bitwise_count(np.arange(8) & z)
        np.testing.assert_allclose(image, matrix.conj().T @ Pauli(letters[::-1]).to_matrix() @ matrix, atol=1e-10)
