"""VQE and its relatives, with our optimizer as their only change."""

import functools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector, state_fidelity
from qiskit_algorithms import (
    QAOA,
    VQD,
    VQE,
    AdaptVQE,
    EstimationProblem,
    MaximumLikelihoodAmplitudeEstimation,
    SamplingVQE,
)
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.minimum_eigensolvers.diagonal_estimator import _get_cvar_aggregation
from qiskit_algorithms.optimizers import OptimizerResult
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_machine_learning.primitives import QMLEstimator

from qshotopt import BatchSampler, Energy, SantaQlaus, estimate_gradient, hosts
from tests.hosts.counting import CountingEstimator, CountingSampler, Interrupt, laying_out

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

H = SparsePauliOp(["ZZ", "XI", "IX", "IZ"], [1, 0.5, 0.5, 0.3])
LEVELS = np.linalg.eigvalsh(H.to_matrix())
CUT = SparsePauliOp(["ZZI", "IZZ", "IIZ"], [1, -1, 0.5])  # Lowest at 011, which reads differently backwards.
X0 = [0.3, -0.2, 0.5, 0.1]


def ansatz():
    return real_amplitudes(2, reps=1)


def brief(**options):
    return SantaQlaus(20_000, seed=1, max_iterations=4, **options)


def vqd(optimizer, estimator=None, sampler=None, *, local=False, **options):
    fidelity = ComputeUncompute(sampler or StatevectorSampler(), local=local)
    options = {"initial_point": X0, "betas": [3.0, 4.0]} | options
    return VQD(estimator or StatevectorEstimator(), fidelity, ansatz(), optimizer, **options)


class Spy:
    """An optimizer that keeps what it recovers, and ends at a random point."""

    def __init__(self):
        self.hosted, self.points = [], []

    def __call__(self, fun, x0, jac=None, bounds=None):
        result = OptimizerResult()
        result.x, result.fun, result.nfev = np.random.default_rng(len(self.hosted)).uniform(-3, 3, len(x0)), 0.0, 1
        self.hosted.append(hosts.recover(fun))
        self.points.append(result.x)
        self.hosted[-1].finish(result.x, 0.0, 0.0, {}, [0.0])
        return result


@pytest.mark.parametrize("layout", [None, [3, 0]], ids=["plain", "transpiled"])
def test_vqe_finds_the_ground_state_and_fills_its_result(layout):
    optimizer, calls = SantaQlaus(100_000, seed=1), []
    transpiler = layout and laying_out(layout)
    solver = VQE(StatevectorEstimator(), ansatz(), optimizer, initial_point=X0, transpiler=transpiler)
    solver.callback = lambda *arguments: calls.append(arguments)
    result, ours = solver.compute_minimum_eigenvalue(H, {"H": H}), optimizer.last_result
    exact = Energy(ansatz(), H).exact(result.optimal_point)
    assert exact < LEVELS[0] + 0.1
    assert result.eigenvalue == result.optimal_value == pytest.approx(exact, abs=5 * ours.fun_stderr)
    assert result.aux_operators_evaluated["H"][0] == pytest.approx(exact)
    assert result.optimizer_result is ours and result.cost_function_evals == ours.nfev
    assert list(result.optimal_parameters.values()) == list(ours.x)
    assert [(count, value) for count, _, value, _ in calls] == [(r.iteration, r.fun) for r in ours.history]
    assert list(calls[0][1]) == X0 and calls[0][3] == {"stderr": ours.history[0].fun_stderr}


def test_vqe_runs_on_a_subclass_and_spends_nothing_else():
    estimator, optimizer = CountingEstimator(), SantaQlaus(3000, seed=1, max_iterations=2)
    gradient = ParamShiftEstimatorGradient(estimator)
    VQE(estimator, ansatz(), optimizer, gradient=gradient, initial_point=X0).compute_minimum_eigenvalue(H)
    assert (sum(estimator.shots), len(estimator.shots)) == (optimizer.last_result.shots, optimizer.last_result.jobs)


def test_the_optimizers_own_primitive_comes_first():
    estimator, sampler = CountingEstimator(), CountingSampler()
    optimizer = brief(primitive=sampler)
    VQE(estimator, ansatz(), optimizer).compute_minimum_eigenvalue(H)
    assert not estimator.shots and sum(sampler.shots) == optimizer.last_result.shots


@pytest.mark.parametrize("estimator", [StatevectorEstimator(), QMLEstimator()])
def test_a_reference_simulator_is_replaced(estimator):
    VQE(estimator, ansatz(), spy := Spy()).compute_minimum_eigenvalue(H)
    assert spy.hosted[0].primitive is None


class OwnVQE(VQE):
    """It changes the function, which is then probed like any other."""

    def _get_evaluate_energy(self, ansatz, operator):
        energy = super()._get_evaluate_energy(ansatz, operator)
        return functools.wraps(energy)(lambda x: self.change(energy(x)))


@pytest.mark.parametrize("fun", [np.sum, lambda x: x @ x, functools.partial(np.dot, X0), None])
def test_a_function_without_a_circuit_is_refused(fun):
    with pytest.raises(TypeError, match=r"Energy\(ansatz, observable\)"):
        brief()(fun, X0)


def test_a_host_that_changes_its_function_is_not_taken_for_the_original():
    solver = OwnVQE(StatevectorEstimator(), ansatz(), optimizer := brief())
    solver.change = lambda value: 100 - value
    result = solver.compute_minimum_eigenvalue(H)
    expected = 100 - Energy(ansatz(), H).exact(result.optimal_point)
    assert result.eigenvalue == pytest.approx(expected, abs=5 * optimizer.last_result.fun_stderr)
    solver.change = np.square
    result = solver.compute_minimum_eigenvalue(H)
    expected = Energy(ansatz(), H).exact(result.optimal_point) ** 2
    assert result.eigenvalue == pytest.approx(expected, abs=5 * optimizer.last_result.fun_stderr)


def test_amplitude_estimation_is_refused_by_name():
    estimation = MaximumLikelihoodAmplitudeEstimation(1, minimizer=brief())
    with pytest.raises(TypeError, match="MaximumLikelihoodAmplitudeEstimation is not supported"):
        estimation.compute_mle([{"0": 5, "1": 5}] * 2, EstimationProblem(QuantumCircuit(1), [0]))


@pytest.mark.parametrize("aggregation", [None, 1.0, 0.25, lambda pairs: sum(p * v for p, v in pairs)])
def test_sampling_vqe_reports_its_best_measurement(aggregation):
    sampler, optimizer, calls = CountingSampler(), brief(), []
    solver = SamplingVQE(sampler, real_amplitudes(3, reps=1), optimizer, aggregation=aggregation)
    solver.initial_point, solver.callback = [0, 0, 0, 2, 2, 1], lambda *arguments: calls.append(arguments)
    result = solver.compute_minimum_eigenvalue(CUT)
    probability = Statevector(real_amplitudes(3, reps=1).assign_parameters(result.optimal_point)).probabilities()[3]
    expected = {"state": 3, "bitstring": "011", "value": -2.5, "probability": pytest.approx(probability, abs=0.15)}
    assert result.best_measurement == expected
    assert result.eigenstate["011"] == pytest.approx(probability, abs=0.08)
    assert len(calls) == optimizer.last_result.nit
    assert (sum(sampler.shots[:-1]), sampler.shots[-1]) == (optimizer.last_result.shots, 1024)


@pytest.mark.parametrize("is_function", [False, True])
def test_an_aggregation_is_the_hosts_own_cvar(is_function):
    class Compare(Spy):
        def __call__(self, fun, x0, **options):
            assert hosts.recover(fun).objective.exact(x0) == pytest.approx(fun(x0), abs=0.03)
            return super().__call__(fun, x0)

    aggregation = _get_cvar_aggregation(0.3) if is_function else 0.3
    sampler = BatchSampler(default_shots=200_000, seed=1)
    QAOA(sampler, spy := Compare(), aggregation=aggregation, initial_point=[0.4, 0.7]).compute_minimum_eigenvalue(CUT)
    assert spy.hosted


@pytest.mark.parametrize("aggregation", [None, 0.5])
def test_a_best_measurement_has_the_qubits_that_the_operator_leaves_out(aggregation):
    circuit = real_amplitudes(2, entanglement=[], reps=1)
    solver = SamplingVQE(
        StatevectorSampler(), circuit, brief(), initial_point=[3, np.pi, 0, 0], aggregation=aggregation
    )
    assert solver.compute_minimum_eigenvalue(SparsePauliOp("IZ")).best_measurement["bitstring"] == "11"


@pytest.mark.parametrize(("layout", "width"), [([2, 0, 1], 3), ([3, 0, 2], 4)])
def test_qaoa_with_a_transpiler_has_its_operator_laid_out(layout, width):
    QAOA(StatevectorSampler(), plain := Spy()).compute_minimum_eigenvalue(CUT)
    solver = QAOA(StatevectorSampler(), placed := Spy(), transpiler=laying_out(layout, width))
    with pytest.warns(UserWarning, match="eigenstate.*backend="):
        solver.compute_minimum_eigenvalue(CUT)
        solver.optimizer, solver.initial_point = brief(), [2.6, 0.4]
        best = solver.compute_minimum_eigenvalue(CUT).best_measurement
    assert placed.hosted[0].objective.exact([0.4, 0.7]) == pytest.approx(plain.hosted[0].objective.exact([0.4, 0.7]))
    assert (best["bitstring"], best["value"]) == ("011", -2.5)


def test_qaoa_lowers_the_cost():
    solver = QAOA(StatevectorSampler(), SantaQlaus(50_000, seed=1), initial_point=[2.9, 0.1])
    result = solver.compute_minimum_eigenvalue(CUT)
    energy = Energy(result.optimal_circuit, CUT)
    assert energy.exact(result.optimal_point) < energy.exact([2.9, 0.1]) - 0.5


@pytest.mark.parametrize(
    ("aggregation", "operator", "message"),
    [
        (min, CUT, "neither the mean nor a CVaR"),
        (lambda pairs: sum(p * (v + 0.1 * v**3) for p, v in pairs), CUT, "neither the mean nor a CVaR"),
        (0, CUT, "alpha must"),
        (None, H, "diagonal.*XI.*VQE"),
    ],
)
def test_what_sampling_cannot_minimize_is_refused_before_any_shot(aggregation, operator, message):
    with pytest.raises(ValueError, match=message):
        QAOA(sampler := CountingSampler(), brief(), aggregation=aggregation).compute_minimum_eigenvalue(operator)
    assert not sampler.shots


def test_adapt_vqe_calls_the_optimizer_for_each_operator(tmp_path):
    start = QuantumCircuit(2)
    start.h([0, 1])
    pool = [SparsePauliOp(label) for label in ("YZ", "ZY", "YI", "IY")]
    optimizer, sizes = SantaQlaus(20_000, seed=1, checkpoint=tmp_path / "run.json"), set()
    solver = VQE(StatevectorEstimator(), QuantumCircuit(2), optimizer, callback=lambda _, x, *rest: sizes.add(len(x)))
    result = AdaptVQE(solver, operators=pool, initial_state=start, max_iterations=2).compute_minimum_eigenvalue(H)
    assert sizes == {1, 2} and len(result.eigenvalue_history) == 2
    assert Energy(result.optimal_circuit, H).exact(result.optimal_point) < -0.5  # It starts at 1.


@pytest.mark.parametrize("layout", [None, [3, 1]], ids=["plain", "transpiled"])
def test_vqd_adds_each_overlap_with_its_own_beta(layout):
    vqd(spy := Spy(), k=3, transpiler=layout and laying_out(layout)).compute_eigenvalues(H)
    *earlier, state = (Statevector(ansatz().assign_parameters(x)) for x in spy.points)
    expected = state.expectation_value(H).real + np.dot([3, 4], [state_fidelity(state, one) for one in earlier])
    objective, x = spy.hosted[2].objective, spy.points[2]
    assert objective.exact(x) == pytest.approx(expected)
    slopes = [(objective.exact(x + step) - objective.exact(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    gradient = estimate_gradient(objective, x, 20_000, seed=1)
    assert (np.abs(gradient.value - slopes) < 4 * np.sqrt(gradient.variance)).all()


@pytest.mark.parametrize("layout", [None, [3, 1]], ids=["plain", "transpiled"])
def test_vqd_with_a_local_fidelity_is_the_hosts_own(layout):
    solver = vqd(spy := Spy(), local=True, transpiler=layout and laying_out(layout))
    solver.compute_eigenvalues(H)
    first, second = (solver.ansatz.assign_parameters(x) for x in spy.points)
    probabilities = dict(enumerate(Statevector(second.compose(first.inverse())).probabilities()))
    overlap = ComputeUncompute._get_local_fidelity(probabilities, first.num_qubits)
    x = spy.points[1]
    assert spy.hosted[1].objective.exact(x) == pytest.approx(Energy(ansatz(), H).exact(x) + 3 * overlap)


def test_vqd_finds_two_levels():
    calls = []
    solver = vqd(SantaQlaus(100_000, seed=1), callback=lambda *call: calls.append(call), convergence_threshold=0.5)
    result = solver.compute_eigenvalues(H)
    assert [Energy(ansatz(), H).exact(x) for x in result.optimal_points] == pytest.approx(LEVELS[:2], abs=0.15)
    expected = [(record.iteration, k + 1) for k, run in enumerate(result.optimizer_results) for record in run.history]
    assert [(call[0], call[4]) for call in calls] == expected


def test_vqd_reports_energies_without_the_penalty():
    """After so few steps from one start, the second state is still much like the first."""
    optimizer = SantaQlaus.paper(1_000_000, seed=1, max_iterations=2)
    result = vqd(optimizer).compute_eigenvalues(H)
    energies = [Energy(ansatz(), H).exact(x) for x in result.optimal_points]
    assert result.eigenvalues == pytest.approx(energies, abs=0.2)
    assert result.optimal_values[1] > energies[1] + 2
    with pytest.raises(Exception, match="Convergence threshold"):
        vqd(optimizer, convergence_threshold=1.0).compute_eigenvalues(H)


def test_vqd_takes_one_job_an_iteration_on_the_primitive_that_is_not_ideal():
    runs = vqd(brief(), sampler=(sampler := CountingSampler()), k=3).compute_eigenvalues(H).optimizer_results
    assert (sum(sampler.shots), len(sampler.shots)) == (sum(r.shots for r in runs), sum(r.nit + 1 for r in runs))
    optimizer = SantaQlaus(3000, seed=1, max_iterations=1)
    runs = vqd(optimizer, estimator := CountingEstimator()).compute_eigenvalues(H).optimizer_results
    assert (sum(estimator.shots), len(estimator.shots)) == (sum(r.shots for r in runs), sum(r.jobs for r in runs))


def test_vqd_without_a_final_estimate_warns_and_spends_nothing():
    vqd(spy := Spy(), estimator := CountingEstimator()).compute_eigenvalues(H)
    with pytest.warns(UserWarning, match="includes its penalty"):
        spy.hosted[1].finish(spy.points[1], 1.0, 0.1, {}, [])
    assert not estimator.shots


def test_vqd_with_too_few_betas_is_refused_before_any_shot():
    with pytest.raises(ValueError, match="betas"):
        vqd(brief(), sampler=(sampler := CountingSampler()), k=4).compute_eigenvalues(H)
    assert not sampler.shots


def solve_vqe(optimizer):
    result = VQE(StatevectorEstimator(), ansatz(), optimizer, initial_point=X0).compute_minimum_eigenvalue(H)
    return [result.eigenvalue, *result.optimal_point]


def solve_qaoa(optimizer):
    result = QAOA(StatevectorSampler(), optimizer, initial_point=[2.6, 0.4]).compute_minimum_eigenvalue(CUT)
    return [result.eigenvalue, result.best_measurement]


def solve_vqd(optimizer):
    result = vqd(optimizer).compute_eigenvalues(H)
    return [*result.eigenvalues, *result.optimal_points.ravel()]


@pytest.mark.parametrize(("solve", "runs"), [(solve_vqe, 1), (solve_qaoa, 1), (solve_vqd, 2)])
def test_a_checkpoint_resumes_inside_a_host(tmp_path, solve, runs):
    path, steps = tmp_path / "run.json", []
    whole = solve(brief(hook=steps.append))
    assert len(steps) > 2 * runs
    with pytest.raises(KeyboardInterrupt):
        solve(brief(checkpoint=path, hook=Interrupt(len(steps) - 1)))
    for remaining in (1, 0):
        steps.clear()
        assert solve(brief(checkpoint=path, hook=steps.append)) == whole
        assert len(steps) == remaining
