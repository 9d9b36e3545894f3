import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2, n_local
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer.noise import NoiseModel, pauli_error

from qshotopt import BatchSampler, Energy, SantaQlaus, cnot_noise, estimate_value, task
from qshotopt.simulator.aer import aer_method
from qshotopt.simulator.chain import ChainProgram
from qshotopt.simulator.density import DensityProgram
from qshotopt.simulator.mixed import mixed_circuit
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.program import OPERATORS, wire
from qshotopt.simulator.pure import pure_circuit
from qshotopt.simulator.statevector import StatevectorProgram


def shallow_circuit(width, rng):
    """Six entangling gates between any qubits, some with a parameter, and rotations in between."""
    circuit, angles = QuantumCircuit(width), iter(ParameterVector("a", 99))
    for _ in range(6):
        for qubit in np.flatnonzero(rng.random(width) < 0.6).tolist():
            getattr(circuit, rng.choice(["rx", "ry", "rz"]))(next(angles), qubit)
        name, pair = rng.choice(["cx", "cz", "rzz", "rxx"]), rng.permutation(width)[:2].tolist()
        getattr(circuit, name)(*([next(angles)] if name[0] == "r" else []), *pair)
    for qubit in range(width):
        circuit.ry(next(angles), qubit)
    return circuit


@settings(max_examples=25, deadline=None, derandomize=True)
@given(width=st.integers(2, 6), seed=st.integers(0, 10**6))
def test_shallow_circuits_match_statevector(width, seed):
    rng = np.random.default_rng(seed)
    circuit = shallow_circuit(width, rng)
    values = rng.normal(size=(2, circuit.num_parameters)).repeat(2, axis=0)
    values[1, -1] += 1  # The same state in another basis.
    states = [Statevector(circuit.assign_parameters(row)) for row in values]
    read = sorted(rng.permutation(width)[: rng.integers(1, width + 1)].tolist())
    circuit.add_register(ClassicalRegister(len(read)))
    circuit.measure(read, range(len(read)))
    wiring = wire(circuit)
    chain = ChainProgram(pure_circuit(wiring))

    offsets, outcomes, counts = chain.sample(values, np.ones(4, dtype=int), None)
    table = np.zeros((4, 2 ** len(read)))
    np.add.at(table, (np.repeat(np.arange(4), np.diff(offsets)), outcomes), counts)
    np.testing.assert_allclose(table, [state.probabilities(read) for state in states], atol=1e-10)

    factors = rng.integers(5, size=(4, len(read)))
    expected = np.zeros((4, 4))
    for row, term in np.ndindex(4, 4):
        acted = states[row]
        for factor, qubit in zip(factors[term], read, strict=True):
            acted = acted.evolve(Operator(OPERATORS[factor].reshape(2, 2)), [qubit])
        expected[row, term] = states[row].inner(acted).real
    for program in (
        chain,
        StatevectorProgram(pure_circuit(wiring)),
        DensityProgram(mixed_circuit(wiring, NoiseTable(None))),
    ):
        np.testing.assert_allclose(program.expectations(values, factors), expected, atol=1e-10)


def test_a_chain_draws_the_same_shots_as_a_state_vector():
    circuit = pure_circuit(wire(n_local(8, ["ry", "rz"], "cz", "linear").measure_all(inplace=False)))
    values, shots = np.random.default_rng(0).normal(size=(3, 64)), np.array([1, 12, 500])
    ours, theirs = (
        engine(circuit).sample(values, shots, np.random.default_rng(1)) for engine in (ChainProgram, StatevectorProgram)
    )
    for mine, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(mine, other)


def ghz(order):
    circuit = QuantumCircuit(len(order))
    circuit.ry(Parameter("a"), order[0])
    circuit.cx(order[:-1], order[1:])
    return circuit


def test_130_qubits_in_any_order_come_back_at_their_clbits():
    circuit = ghz(np.random.default_rng(0).permutation(130).tolist())
    circuit.x([3, 64, 129])
    circuit.measure_all()
    counts = BatchSampler(seed=0).run([(circuit, [np.pi / 3], 2000)]).result()[0].data.meas.get_int_counts()
    flipped = 2**3 + 2**64 + 2**129
    assert set(counts) == {flipped, 2**130 - 1 - flipped}
    assert counts[flipped] == pytest.approx(1500, abs=4 * np.sqrt(2000 * 3 / 16))


def test_the_sampled_energy_of_100_qubits_is_the_exact_one():
    chain = task("tfim:100")
    x = 0.2 * chain.start(0)
    value = estimate_value(chain.objective, x, 4000, seed=0)
    assert abs(value.value - chain.objective.exact(x)) < 4 * value.stderr < 4


def test_aer_runs_a_wide_noisy_circuit_and_keeps_its_rows_apart():
    noise = NoiseModel()
    noise.add_quantum_error(pauli_error([("X", 1.0)]), "ry", [0])
    circuit = ghz(list(range(70))).measure_all(inplace=False)
    bits = BatchSampler(seed=0, noise_model=noise).run([(circuit, [[np.pi], [0], [np.pi]], 2)]).result()[0].data.meas
    assert [bits.get_counts(row) for row in range(3)] == [{"0" * 70: 2}, {"1" * 70: 2}, {"0" * 70: 2}]


def test_many_gates_on_one_pair_entangle_no_more_than_two():
    circuit = QuantumCircuit(50)
    for qubit in np.arange(49).repeat(20).tolist():
        circuit.rxx(0.1, qubit, qubit + 1)
    assert aer_method(circuit, None) == "matrix_product_state"


def test_a_circuit_that_is_too_large_gets_one_line_and_costs_nothing():
    run = SantaQlaus(1000, seed=0).start(Energy(efficient_su2(50, reps=1, entanglement="full"), "Z" * 50))
    with pytest.raises(ValueError, match=r"^The circuit is too large to simulate: it has 50 qubits.*$"):
        run.step()
    assert run.progress == 0


def test_noise_lowers_the_limit_of_a_state_vector():
    with pytest.raises(ValueError, match="it has 25 qubits, where a noisy state vector holds 24"):
        aer_method(efficient_su2(25, reps=1, entanglement="full"), cnot_noise(0.01))
