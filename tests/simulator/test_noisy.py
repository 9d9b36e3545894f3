"""Both engines for noise, against the density matrix that Aer computes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import RXGate, efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import PTM, Kraus, random_quantum_channel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from qiskit_aer.noise import thermal_relaxation_error as relax
from scipy.stats import chi2

from qshotopt import BatchSampler, Energy, estimate_value, load_backend
from qshotopt.simulator.density import DensityProgram
from qshotopt.simulator.engines import compile_circuit
from qshotopt.simulator.faults import _strings, faults_of
from qshotopt.simulator.mixed import mixed_circuit
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.program import Unsupported, wire
from qshotopt.simulator.trajectories import TrajectoryProgram


def aer_probabilities(circuit, row, model):
    """Exact, with readout errors. Clbit `c` must be the `c`-th that is measured."""
    qubits = [circuit.find_bit(item.qubits[0]).index for item in circuit.data if item.name == "measure"]
    bare = circuit.assign_parameters(row).remove_final_measurements(inplace=False)
    bare.save_probabilities(qubits)
    table = AerSimulator(method="density_matrix", noise_model=model).run(bare, shots=1).result().data()["probabilities"]
    for bit, qubit in enumerate(qubits):
        table = NoiseTable(model).readout(qubit).T @ table.reshape(-1, 2, 2**bit)
    return table.ravel()


def table_of(histograms, size):
    table = np.zeros((len(histograms.offsets) - 1, size))
    np.add.at(
        table, (np.arange(len(table)).repeat(np.diff(histograms.offsets)), histograms.outcomes), histograms.counts
    )
    return table


def p_value(counts, probabilities):
    """Pearson's test, with the rare outcomes pooled."""
    expected = counts.sum() * probabilities
    common = expected > 10
    seen = np.append(counts[common], counts[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    return chi2.sf(((seen - expected) ** 2 / np.maximum(expected, 3)).sum(), len(seen) - 1)


ERRORS = {
    "relaxing": (relax(1, 1.7, 0.03), relax(1, 0.6, 0.1).expand(relax(1, 2, 0.08))),
    "device": (relax(1, 1, 0.02), depolarizing_error(0.05, 2).compose(relax(1, 1.5, 0.06), [1])),
    "coherent": (coherent_unitary_error(RXGate(0.2).to_matrix()), amplitude_damping_error(0.2).expand(relax(1, 1, 0))),
    "general": (
        depolarizing_error(0.03, 1),
        QuantumError(Kraus(0.85 * PTM(np.eye(16)) + 0.15 * PTM(random_quantum_channel(4, rank=3, seed=1)))),
    ),
}


def model_of(kind):
    one, two = ERRORS[kind]
    model = NoiseModel()
    model.add_all_qubit_quantum_error(one, ["sx", "ry", "h"])
    model.add_all_qubit_quantum_error(two, ["cx", "cz", "rzz"])
    model.add_readout_error(ReadoutError([[0.95, 0.05], [0.2, 0.8]]), [1])
    return model


@settings(max_examples=24, deadline=None, derandomize=True)
@given(kind=st.sampled_from(list(ERRORS)), width=st.integers(2, 6), seed=st.integers(0, 10**6))
def test_random_noisy_circuits_match_aer(kind, width, seed):
    rng = np.random.default_rng(seed)
    a, b, c = ParameterVector("t", 3)
    circuit = QuantumCircuit(width)
    circuit.ry(a, 0)
    for angle in (b, -2 * a):
        layers = random_circuit(width, 2, max_operands=2, seed=rng.integers(2**30))
        circuit.compose(
            transpile(layers, basis_gates=["rz", "sx", "h", "cx", "cz"], optimization_level=0), inplace=True
        )
        circuit.rzz(angle, *rng.permutation(width)[:2].tolist())
        if rng.random() < 0.2:
            circuit.reset(0)
    circuit.ry(c, range(width))
    read = rng.permutation(width)[: rng.integers(1, width + 1)].tolist()
    circuit.add_register(ClassicalRegister(len(read)))
    circuit.measure(read, range(len(read)))
    values = rng.normal(size=3) + np.array([[0, 1, 0], [0, 0, 0], [0, 0, 1]])

    model = model_of(kind)
    expected = np.array([aer_probabilities(circuit, row, model) for row in values])
    mixed = mixed_circuit(wire(circuit), NoiseTable(model))
    exact = DensityProgram(mixed).sample(values, np.ones(3, dtype=int), None)
    np.testing.assert_allclose(table_of(exact, 2 ** len(read)), expected, atol=1e-7)
    for program in (DensityProgram(mixed), TrajectoryProgram(mixed)):
        counts = table_of(program.sample(values, np.full(3, 5000), rng), 2 ** len(read))
        assert (counts.sum(axis=1) == 5000).all()
        assert min(map(p_value, counts, expected)) > 1e-6


@pytest.mark.parametrize("error", [error for pair in ERRORS.values() for error in pair])
def test_the_faults_of_a_channel_add_up_to_it(error):
    transfer = PTM(error.to_quantumchannel()).data.real.copy()
    chance, paulis, proposals, leading, terms = (field[0] for field in faults_of([transfer]))
    strings = _strings(len(transfer))
    weights = chance * np.diff(paulis, prepend=0)[: len(strings)]
    weights[0] = 1 - chance
    operators = [np.sqrt(max(weight, 0)) * string for weight, string in zip(weights, strings, strict=True)]
    proposed = np.diff(proposals, prepend=0)
    accepted = proposed @ (abs(terms) ** 2).sum(axis=1)
    for share, first, row in zip(proposed, leading, terms, strict=True):
        if share > 0:
            scale = np.sqrt(chance * (1 - paulis[-1]) * share / accepted)
            operators.append(scale * strings[first] @ np.tensordot(row[: len(strings)], strings, 1))
    np.testing.assert_allclose(PTM(Kraus(operators)).data, transfer, atol=1e-8)


def test_rows_that_share_a_state_or_its_start_get_what_they_would_alone():
    circuit = efficient_su2(3, reps=3).measure_all(inplace=False)
    rng = np.random.default_rng(0)
    shifts = np.vstack([np.eye(24), -np.eye(24), np.eye(24)[::3] + np.eye(24)[1::3]]).repeat(2, axis=0)
    shifts[::2, -1] += 1
    values = rng.permutation(rng.normal(size=24) + shifts)
    program = compile_circuit(circuit, NoiseTable(model_of("device")))
    shots = np.arange(len(values))
    alone = [table_of(program.sample(values[[k]], shots[[k]], None), 8)[0] for k in shots]
    np.testing.assert_allclose(table_of(program.sample(values, shots, None), 8), alone, atol=1e-10)


def ladders(width):
    """Rotations about strings of four qubits, which a device has to route."""
    circuit = QuantumCircuit(width)
    circuit.x(range(0, width, 2))
    for first in range(width - 3):
        others = [first + 1, first + 2, first + 3]
        circuit.cx(first, others)
        circuit.ry(Parameter(f"t{first:02}"), first)
        circuit.cx(first, others[::-1])
    return circuit


def test_a_routed_circuit_on_a_device_matches_aer():
    backend = load_backend("fake_guadalupe")
    model = backend.options.noise_model
    circuit = transpile(ladders(7).measure_all(inplace=False), backend, seed_transpiler=0)
    values = np.array([[0.4, -0.7, 0.3, 1.1]])
    program = TrajectoryProgram(mixed_circuit(wire(circuit), NoiseTable(model)))
    counts = table_of(program.sample(values, np.array([200_000]), np.random.default_rng(0)), 128)[0]
    assert p_value(counts, aer_probabilities(circuit, values[0], model)) > 1e-4


def damped_ghz(width):
    """Each qubit decays with a chance of 0.3 once the state is made."""
    circuit = QuantumCircuit(width)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, range(1, width))
    circuit.id(range(width))
    circuit.cz(0, range(1, width))
    model = NoiseModel(basis_gates=["ry", "cx", "cz", "id"])
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.3), "id")
    return circuit, model


def test_shots_on_14_noisy_qubits_are_independent_and_seeded():
    circuit, model = damped_ghz(14)
    pub = (circuit.measure_all(inplace=False), np.full((300, 1), np.pi / 2), 10)
    first, again = (BatchSampler(seed=1, noise_model=model).run([pub]).result()[0].data.meas for _ in range(2))
    assert first == again
    ones = first.bitcount()
    mean = 14 * 0.7 / 2
    variance = (14 * 0.7 * 0.3 + (14 * 0.7) ** 2) / 2 - mean**2
    assert ones.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / ones.size))
    assert ones.var() == pytest.approx(variance, rel=0.06)
    assert ones.mean(axis=1).var() == pytest.approx(variance / 10, rel=0.35)


@pytest.mark.parametrize("shots", [2000, 10**9], ids=["trajectories", "density"])
def test_an_estimate_is_right_on_either_engine(shots):
    circuit, model = damped_ghz(8)
    primitive = BatchSampler(noise_model=model)
    found = estimate_value(Energy(circuit, "IIIIIIZZ"), [np.pi / 2], shots, primitive=primitive, seed=0)
    assert found.value == pytest.approx((1 + 0.4**2) / 2, abs=4 / np.sqrt(shots))


def test_trajectories_give_no_exact_values():
    circuit, model = damped_ghz(11)
    program = compile_circuit(circuit.measure_all(inplace=False), NoiseTable(model))
    with pytest.raises(Unsupported, match="can only be drawn"):
        program.sample(np.ones((1, 1)), np.ones(1, dtype=int), None)
