import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import StatePreparation, efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy.stats import chi2_contingency, chisquare

from qshotopt import BatchSampler, load_backend
from qshotopt.simulator.engines import compile_circuit
from qshotopt.simulator.expressions import ExpressionMap
from qshotopt.simulator.mixed import without_noise
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.program import wire
from qshotopt.simulator.pure import pure_circuit
from qshotopt.simulator.statevector import StatevectorProgram
from qshotopt.simulator.trajectories import TrajectoryProgram


def probabilities(circuit, values, noise=None):
    return table_of(compile_circuit(circuit, noise), values, circuit.num_clbits)


def table_of(program, values, num_clbits):
    offsets, outcomes, counts = program.sample(values, np.ones(len(values), dtype=int), None)
    table = np.zeros((len(values), 2**num_clbits))
    table[np.repeat(np.arange(len(values)), np.diff(offsets)), outcomes] = counts
    return table


def parameterized(num_qubits, seed):
    """A random circuit in which every other angle is an expression of three shared parameters."""
    a, b, c = ParameterVector("t", 3)
    angles = [a, 2 * b + 1, a * c, -c, b.sin()]
    circuit = QuantumCircuit(num_qubits)
    circuit.u(a, b, c, 0)
    for k, item in enumerate(random_circuit(num_qubits, 5, max_operands=min(3, num_qubits), seed=seed)):
        gate = item.operation
        if gate.params and k % 2:
            gate = type(gate)(*(angles[(k + i) % 5] for i in range(len(gate.params))))
        circuit.append(gate, item.qubits)
    return circuit


@pytest.mark.parametrize("noise", [None, NoiseTable(None)], ids=["pure", "mixed"])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(num_qubits=st.integers(1, 5), seed=st.integers(0, 10**6))
def test_random_circuits_match_statevector(noise, num_qubits, seed):
    rng = np.random.default_rng(seed)
    circuit = parameterized(num_qubits, seed)
    read = rng.permutation(num_qubits)[: rng.integers(1, num_qubits + 1)].tolist()
    values = rng.normal(size=(6, 3)).repeat([1, 3, 1, 2, 2, 2], axis=0)
    expected = [Statevector(circuit.assign_parameters(row)).probabilities(read) for row in values]
    circuit.add_register(ClassicalRegister(len(read)))
    circuit.measure(read, range(len(read)))
    np.testing.assert_allclose(probabilities(circuit, values, noise), expected, atol=1e-10)


def test_many_distinct_rows_and_prepared_states():
    circuit = QuantumCircuit(4)
    circuit.append(StatePreparation(random_statevector(4, seed=1)), [3, 0])
    circuit.append(StatePreparation(random_statevector(2, seed=2)), [1])
    circuit.compose(efficient_su2(4, reps=1), inplace=True)
    values = np.random.default_rng(0).normal(size=(21, 16))
    values[5:12, :8] = values[5, :8]
    expected = [Statevector(circuit.assign_parameters(row)).probabilities() for row in values]
    np.testing.assert_allclose(probabilities(circuit.measure_all(inplace=False), values), expected, atol=1e-10)


@pytest.mark.parametrize("shots", [3, 40, 5000])
def test_shots_follow_the_born_rule(shots):
    circuit = efficient_su2(3, reps=1)
    x = np.random.default_rng(4).normal(size=12)
    expected = Statevector(circuit.assign_parameters(x)).probabilities()
    pub = (circuit.measure_all(inplace=False), np.tile(x, (60_000 // shots, 1)), shots)
    outcomes = BatchSampler(seed=0).run([pub]).result()[0].data.meas.array[..., 0]
    assert chisquare(np.bincount(outcomes.ravel(), minlength=8), expected * outcomes.size).pvalue > 1e-3
    first_third = outcomes[:, : shots // 3].ravel()
    assert chisquare(np.bincount(first_third, minlength=8), expected * first_third.size).pvalue > 1e-3


def test_a_seed_reproduces_but_rows_pubs_and_calls_differ():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    circuit.measure_all()
    pub = (circuit, [[np.pi / 2]] * 2, 64)

    def draws(sampler):
        results = [*sampler.run([pub, pub]).result(), *sampler.run([pub]).result()]
        return [row.tobytes() for result in results for row in result.data.meas.array]

    assert draws(BatchSampler(seed=3)) == draws(BatchSampler(seed=3))
    assert len(set(draws(BatchSampler(seed=3)))) == 6


def test_registers_shapes_idle_qubits_and_mutation():
    low, high = ClassicalRegister(2, "low"), ClassicalRegister(9, "high")
    circuit = QuantumCircuit(QuantumRegister(150), low, high)
    circuit.rx(Parameter("a"), 140)
    circuit.x(7)
    circuit.measure([140, 7, 3], [low[1], high[8], high[0]])
    sampler = BatchSampler()
    data = sampler.run([(circuit, np.full((2, 3, 1), np.pi), 5)]).result()[0].data
    assert data.low.shape == (2, 3)
    assert (data.low.get_counts(), data.high.get_counts()) == ({"10": 30}, {"100000000": 30})
    circuit.data[1] = circuit.data[1].replace(qubits=[circuit.qubits[3]])
    assert sampler.run([(circuit, [0.0], 5)]).result()[0].data.high.get_counts() == {"000000001": 5}


def test_aer_takes_wide_and_dynamic_circuits():
    wide = QuantumCircuit(40)
    wide.x(range(40))
    wide.measure_all()
    dynamic = QuantumCircuit(2, 2)
    dynamic.rx(Parameter("a"), 0)
    dynamic.measure(0, 0)
    with dynamic.if_test((0, 1)):
        dynamic.x(1)
    dynamic.measure(1, 1)
    first, second = BatchSampler(seed=0).run([wide, (dynamic, [np.pi / 2])], shots=50).result()
    assert first.data.meas.get_counts() == {"1" * 40: 50}
    assert set(second.data.c.get_counts()) == {"00", "11"}


def test_a_reset_gives_a_mixed_state():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.measure_all()
    np.testing.assert_allclose(probabilities(circuit, np.empty((1, 0))), [[0.5, 0, 0.5, 0]], atol=1e-12)


def lopsided_noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.1), ["ry", "measure"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), ["cx", "rzz"])
    model.add_quantum_error(pauli_error([("IX", 0.3), ("II", 0.7)]), "cx", (1, 2))
    model.add_readout_error(ReadoutError([[0.9, 0.1], [0.25, 0.75]]), [2])
    return model


@pytest.mark.parametrize("device", [False, True], ids=["lopsided", "bogota"])
def test_noise_agrees_with_aer(device):
    circuit = efficient_su2(4, reps=2)
    circuit.rzz(circuit.parameters[0], 0, 3)
    circuit.cx(1, 2)
    circuit.measure_all()
    model = lopsided_noise()
    if device:
        backend = load_backend("ibmq_bogota")
        circuit, model = transpile(circuit, backend, seed_transpiler=0), backend.options.noise_model
    pub = (circuit, np.random.default_rng(1).normal(size=24) / 2, 100_000)
    aer = AerSampler.from_backend(AerSimulator(noise_model=model, method="density_matrix"), seed=1)
    samplers = [aer, BatchSampler(seed=1, noise_model=model), BatchSampler(seed=1)]
    theirs, ours, ideal = (
        np.bincount(sampler.run([pub]).result()[0].data.meas.array.ravel(), minlength=16) for sampler in samplers
    )
    assert chi2_contingency([theirs, ours]).pvalue > 1e-3
    assert chi2_contingency([theirs, ideal]).pvalue < 1e-9


def test_expressions_match_qiskit_whatever_the_names():
    a, b = Parameter("import os; x"), Parameter("lambda")
    expressions = [a, 1 - b / 3, a - b, 2 / a, 2**b, abs(a).log(), a.sign() * b.arctan(), 0.5 + 0 * a]
    values = np.random.default_rng(0).normal(size=(4, 2))
    expected = [[float(e.bind({a: x, b: y}, allow_unknown_parameters=True)) for e in expressions] for x, y in values]
    np.testing.assert_allclose(ExpressionMap(expressions, [a, b])(values), expected)


def test_a_nan_angle_is_refused():
    circuit = efficient_su2(1, reps=0).measure_all(inplace=False)
    with pytest.raises(ValueError, match="not finite"):
        BatchSampler().run([(circuit, [np.nan, 0])]).result()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(num_qubits=st.integers(1, 7), seed=st.integers(0, 10**6))
def test_ideal_trajectories_match_statevector(num_qubits, seed):
    rng = np.random.default_rng(seed)
    circuit = parameterized(num_qubits, seed)
    circuit.rx(Parameter("u"), 0)
    read = rng.permutation(num_qubits)[: rng.integers(1, num_qubits + 1)].tolist()
    values = rng.normal(size=4) + rng.normal(size=(8, 4)) * (rng.random((8, 4)) < 0.2)
    expected = [Statevector(circuit.assign_parameters(row)).probabilities(read) for row in values]
    circuit.add_register(ClassicalRegister(len(read)))
    circuit.measure(read, range(len(read)))
    program = TrajectoryProgram(without_noise(pure_circuit(wire(circuit))))
    np.testing.assert_allclose(table_of(program, values, circuit.num_clbits), expected, atol=1e-10)


def test_a_large_job_of_two_qubit_rotations_goes_to_trajectories(monkeypatch):
    circuit = QuantumCircuit(12)
    circuit.h(range(12))
    for k, angle in enumerate(ParameterVector("t", 60)):
        (circuit.rzz, circuit.rxx, circuit.ryy)[k % 3](angle, k % 12, (k + 1 + k // 12) % 12)
    values = np.random.default_rng(0).normal(size=60) + np.vstack([np.eye(60), -2 * np.eye(60), 1e-9 * np.eye(60)])
    expected = [Statevector(circuit.assign_parameters(row)).probabilities() for row in values[::20]]
    monkeypatch.delattr(StatevectorProgram, "sample")
    np.testing.assert_allclose(probabilities(circuit.measure_all(inplace=False), values)[::20], expected, atol=1e-10)
