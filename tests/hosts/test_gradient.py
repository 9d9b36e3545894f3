import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, real_amplitudes, z_feature_map
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import ADAM, GradientDescent
from qiskit_machine_learning.neural_networks import EstimatorQNN, SamplerQNN

from qshotopt import (
    BatchSampler,
    Energy,
    FiniteDifference,
    ReadoutCorrection,
    ShotGradient,
    ZeroNoiseExtrapolation,
    estimate_gradient,
    load_backend,
)
from qshotopt.execution import targets
from tests.estimation import mitigated as m
from tests.hosts.counting import laying_out

OPERATOR = SparsePauliOp.from_list(list(m.TERMS.items()))
ISING = SparsePauliOp(["ZZ", "XI", "IX"], [1.0, 0.5, 0.5])
START = [0.1, 0.2, 0.3, 0.4]


def test_it_is_the_estimator_of_estimate_gradient():
    options = {"seed": 5, "rule": FiniteDifference(), "backend": "ibmq_bogota", "mitigation": ZeroNoiseExtrapolation()}
    gradient = ShotGradient(100, **options)
    result = gradient.run([m.ansatz()], [OPERATOR], [m.X]).result()
    expected = estimate_gradient(m.energy(), m.X, 100, **options)
    np.testing.assert_array_equal(result.gradients[0], expected.value)
    np.testing.assert_array_equal(result.metadata[0]["variance"], expected.variance)
    assert gradient.shots_spent == expected.shots


def test_several_circuits_are_one_job_that_pays_only_for_the_chosen_parameters():
    sampler, circuit = m.CountingSampler(), m.ansatz()
    gradient, (a, b, c) = ShotGradient(20_000, primitive=sampler, seed=1), circuit.parameters
    points = [m.X, m.X + 1, m.X, m.X]
    observables = [OPERATOR, OPERATOR, SparsePauliOp("III"), OPERATOR]
    result = gradient.run([circuit] * 4, observables, points, [[c, a], [c, a], None, [b, b]]).result()
    here, there = (m.exact_gradient(m.energy(), x) for x in points[:2])
    for found, expected in zip(result.gradients, [here[[2, 0]], there[[2, 0]], [0] * 3, here[[1, 1]]], strict=True):
        np.testing.assert_allclose(found, expected, atol=0.07)
    assert sampler.jobs == 1
    assert gradient.shots_spent == sampler.shots == pytest.approx(5 * 40_000, rel=0.1)


def test_a_precision_takes_the_place_of_shots():
    gradient = ShotGradient(10, seed=1)
    gradient.run([m.ansatz()] * 2, [OPERATOR] * 2, [m.X] * 2, precision=[0.125, 0.25]).result()
    assert gradient.shots_spent == 6 * (64 + 16)
    with pytest.raises(ValueError, match="precision"):
        gradient.run([m.ansatz()], [OPERATOR], [m.X], precision=0).result()


def solved(optimizer, gradient, **options):
    ansatz = real_amplitudes(2, reps=1)
    vqe = VQE(StatevectorEstimator(), ansatz, optimizer, gradient=gradient, initial_point=START, **options)
    return vqe.compute_minimum_eigenvalue(ISING).eigenvalue


@pytest.mark.parametrize("make", [lambda: GradientDescent(30, 0.3), lambda: ADAM(30, lr=0.1)], ids=["plain", "adam"])
def test_qiskits_optimizers_get_as_far_as_with_exact_gradients(make):
    gradient, exact = ShotGradient(500, seed=1), solved(make(), ParamShiftEstimatorGradient(StatevectorEstimator()))
    assert exact < -1
    assert solved(make(), gradient) == pytest.approx(exact, abs=0.05)
    assert gradient.shots_spent == 30 * 8 * 500


def test_a_circuit_is_transpiled_once_also_from_a_transpiling_host(monkeypatch):
    calls, original, backend = [], targets.for_backend, load_backend("ibmq_bogota")
    monkeypatch.setattr(targets, "for_backend", lambda *args, **kwargs: calls.append(1) or original(*args, **kwargs))
    gradient = ShotGradient(200, backend="ibmq_bogota", mitigation=ReadoutCorrection(), seed=1)
    transpiler = generate_preset_pass_manager(1, backend, initial_layout=[3, 2])
    assert solved(GradientDescent(30, 0.3), gradient, transpiler=transpiler) < -1.2
    assert len(calls) == 3  # The ansatz, and the two circuits of the calibration.


def test_a_problem_that_only_looks_like_an_earlier_one_is_not_taken_for_it():
    gradient, angle, circuit = ShotGradient(10**6, seed=1), Parameter("a"), QuantumCircuit(1)

    def check(circuit, operator):
        found = gradient.run([circuit], [operator], [[0.4]]).result().gradients[0]
        expected = m.exact_gradient(Energy(circuit, operator), np.array([0.4]))
        np.testing.assert_allclose(found, expected, atol=0.01 * abs(operator.coeffs[0]))

    for generator in "XYZ":
        circuit = QuantumCircuit(1)
        circuit.append(PauliEvolutionGate(SparsePauliOp(generator), angle, label="evolution"), [0])
        check(circuit, SparsePauliOp("Y"))
    circuit.ry(angle, 0)
    for size in (1e-12, 3e-12):
        check(circuit, SparsePauliOp("Z", size))
    circuit.x(0)
    check(circuit, SparsePauliOp("Z", 3e-12))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="shots must be"):
        ShotGradient(1)
    with pytest.raises(TypeError, match="rule must be"):
        ShotGradient(10, rule="scaled")
    with pytest.raises(ValueError, match="parameter_values must be finite"):
        ShotGradient(10).run([m.ansatz()], [OPERATOR], [[0, np.nan, 0]]).result()


def network_parts(width=3):
    features, ansatz = z_feature_map(width, reps=1), real_amplitudes(width, reps=1)
    return {
        "circuit": features.compose(ansatz),
        "input_params": features.parameters,
        "weight_params": ansatz.parameters,
    }


ROWS = np.array([[0.3, 0.9, 0.5], [1.1, 0.2, 0.7]])
WEIGHTS = np.array([0.4, 1.3, -0.8, 0.9, 0.2, -1.1])


def exact_outcome_gradients():
    """By inputs and weights, shaped (rows, outcomes, parameters)."""
    parts = network_parts()

    def probabilities(values):
        names = [*parts["input_params"], *parts["weight_params"]]
        return Statevector(parts["circuit"].assign_parameters(dict(zip(names, values, strict=True)))).probabilities()

    points = [np.concatenate([row, WEIGHTS]) for row in ROWS]
    slopes = [[(probabilities(x + h) - probabilities(x - h)) / 2e-5 for h in 1e-5 * np.eye(9)] for x in points]
    return np.transpose(slopes, (0, 2, 1))


def test_commuting_observables_share_their_shots_and_others_do_not():
    labels = ["IIZ", "IZI", "ZZI"]
    gradient = ShotGradient(40_000, seed=1)
    network = EstimatorQNN(**network_parts(), observables=list(map(SparsePauliOp, labels)), gradient=gradient)
    found = network.backward(ROWS, WEIGHTS)[1]
    signs = np.array([SparsePauliOp(label).to_matrix().diagonal().real for label in labels])
    np.testing.assert_allclose(found, signs @ exact_outcome_gradients()[..., 3:], atol=0.015)
    assert gradient.bill.jobs == 1 and gradient.bill.shots <= 2 * 6 * 2 * 40_000

    def cost(*labels):
        each, circuit = ShotGradient(100, seed=1), real_amplitudes(2, reps=1)
        each.run([circuit] * len(labels), list(map(SparsePauliOp, labels)), [START] * len(labels)).result()
        return each.shots_spent

    assert cost("ZZ", "XX") == cost("ZZ", "ZZ") == 2 * cost("ZZ") == 2 * cost("ZZ", "IZ")


@pytest.mark.parametrize("laid_out", [False, True])
def test_a_sampler_network_gets_the_derivatives_of_its_outcomes(laid_out):
    sampler = m.CountingSampler()
    gradient = ShotGradient(20_000, primitive=sampler, seed=1)
    options = {"pass_manager": laying_out([3, 1, 2])} if laid_out else {}
    network = SamplerQNN(**network_parts(), gradient=gradient, input_gradients=True, **options)
    found = np.concatenate(network.backward(ROWS, WEIGHTS), axis=2)
    np.testing.assert_allclose(found, exact_outcome_gradients(), atol=0.025)
    assert (gradient.bill.jobs, gradient.bill.shots) == (sampler.jobs, sampler.shots) and sampler.jobs == 1


def test_a_readout_correction_reaches_the_outcomes():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.9, 0.1], [0.2, 0.8]])
    errors = []
    for mitigation in (None, ReadoutCorrection()):
        gradient = ShotGradient(100_000, primitive=BatchSampler(noise_model=noise), mitigation=mitigation, seed=1)
        found = SamplerQNN(**network_parts(), gradient=gradient).backward(ROWS, WEIGHTS)[1]
        errors.append(np.abs(found - exact_outcome_gradients()[..., 3:]).max())
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize("cap", [{"shot_budget": 2000}, {"qpu_seconds": 5}])
def test_a_gradient_that_would_pass_the_cap_is_not_sent(cap):
    sampler = m.CountingSampler()
    gradient = ShotGradient(100, primitive=sampler, seed=1, **cap)
    with pytest.raises(RuntimeError, match=f"of its {next(iter(cap))}="):
        for _ in range(3):
            gradient.run([real_amplitudes(2, reps=1)], [SparsePauliOp("XZ")], [START]).result()
    assert sampler.shots == gradient.bill.shots == 1600


def test_outcomes_need_a_sampler_and_measurements():
    circuit = real_amplitudes(2, reps=1)
    with pytest.raises(ValueError, match="no measurements"):
        ShotGradient(10).run([circuit], [START]).result()
    with pytest.raises(TypeError, match="Use a Sampler"):
        ShotGradient(10, primitive=StatevectorEstimator()).run([circuit.measure_all(inplace=False)], [START]).result()
