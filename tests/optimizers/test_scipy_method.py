"""Our optimizers as the `method` of `scipy.optimize.minimize`."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_ibm_runtime import EstimatorV2, Session
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning, minimize

from qshotopt import Energy, SantaQlaus
from tests.execution.fake_service import ibm  # noqa: F401
from tests.hosts.counting import CountingEstimator, Interrupt

ANSATZ, H = real_amplitudes(2, reps=1), SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.5, 0.5])
ENERGY, X0 = Energy(ANSATZ, H), [0.3, -0.2, 0.5, 0.1]


def cost(x, ansatz, hamiltonian, estimator, log):
    job = estimator.run(pubs=[(ansatz, [hamiltonian], [x])])
    assert job.job_id() and job.done()
    log.append((x, job.result()[0].data.evs[0]))
    return log[-1][1]


def solve(optimizer=None, log=None, **keywords):
    args = (ANSATZ, H, StatevectorEstimator(), [] if log is None else log)
    return minimize(cost, X0, args=args, method=optimizer or SantaQlaus(20_000, seed=1), **keywords)


@pytest.mark.filterwarnings("error")
def test_the_result_is_scipys_with_our_bill():
    optimizer, log = SantaQlaus(50_000, seed=1), []
    result, ours = solve(optimizer, log, tol=1e-2, constraints=[]), optimizer.last_result
    assert isinstance(result, OptimizeResult) and (result.success, result.status) == (True, 0)
    assert ENERGY.exact(result.x) < -1.3 and abs(result.fun - ENERGY.exact(result.x)) < 5 * result.fun_stderr
    assert (result.shots, result.nit, result.history) == (ours.shots, ours.nit, ours.history)
    assert result.nfev == len(log) == result.nprobes + result.nit + 1
    assert list(log[-1][0]) == list(result.x) and log[-1][1] == pytest.approx(result.fun)
    assert len(repr(result).splitlines()) < 25


def test_an_objective_and_qiskits_vqe_may_come_through_scipy():
    def through_scipy(fun, x0, jac, bounds):
        return minimize(fun, x0, jac=jac, bounds=bounds, method=SantaQlaus(20_000, seed=1))

    vqe = VQE(StatevectorEstimator(), ANSATZ, through_scipy, initial_point=X0).compute_minimum_eigenvalue(H)
    assert list(through_scipy(ENERGY, X0, None, None).x) == list(vqe.optimal_point)


def test_both_forms_of_callback_and_the_hook_hear_of_each_iteration():
    points, results, records = [], [], []
    result = solve(SantaQlaus(5000, seed=1, hook=records.append), callback=lambda xk: points.append(xk) or True)
    solve(SantaQlaus(5000, seed=1), callback=lambda intermediate_result: results.append(intermediate_result))
    assert np.array_equal(points, [record.x for record in result.history]) and len(records) == result.nit > 1
    assert [(one.nit, one.fun) for one in results] == [(record.iteration, record.fun) for record in records]


def test_stop_iteration_ends_the_run_with_a_result():
    def callback(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.nit, result.success, result.status) == (3, False, 99) and "StopIteration" in result.message


def test_options_hold_for_one_call(capsys):
    optimizer = SantaQlaus(20_000, seed=1)
    with pytest.warns(OptimizeWarning, match="Unknown solver options: rhobeg$"):
        result = solve(optimizer, options={"maxiter": 3, "disp": True, "rhobeg": 1.0})
    assert (result.nit, result.success, result.status) == (3, False, 1)
    assert f"Shots: {result.shots}" in capsys.readouterr().out
    assert solve(optimizer, options={"shot_budget": 3000}).shots <= 3000
    assert (optimizer.max_iterations, optimizer.shot_budget, optimizer.hook) == (None, 20_000, None)


def test_a_tutorials_maxiter_does_not_cut_the_run_short():
    result = solve(SantaQlaus(100_000, seed=1), options={"maxiter": 40})
    assert result.success and result.nit <= 40 < solve(SantaQlaus(100_000, seed=1)).nit
    assert result.shots > 99_000 and ENERGY.exact(result.x) < -1.38


@pytest.mark.parametrize("bounds", [Bounds(0, 0.4), [(0, 0.4)] * 4])
def test_bounds_hold(bounds):
    log = []
    solve(SantaQlaus(5000, seed=1), log, bounds=bounds)
    assert all((x >= 0).all() and (x <= 0.4).all() for x, _ in log)


@pytest.mark.parametrize("constraints", [{"type": "eq", "fun": sum}, [LinearConstraint(np.ones(4), 0, 1)]])
def test_constraints_are_refused_before_any_call(constraints):
    with pytest.raises(ValueError, match="cannot handle constraints"):
        solve(log=(log := []), constraints=constraints)
    assert not log


def test_a_gradient_that_the_function_computes_spends_nothing():
    estimator = CountingEstimator()

    def with_gradient(x):
        gradient = ParamShiftEstimatorGradient(estimator).run([ANSATZ], [H], [x]).result().gradients[0]
        return cost(x, ANSATZ, H, estimator, []), gradient

    result = minimize(with_gradient, X0, jac=True, method=SantaQlaus(3000, seed=1, max_iterations=2))
    assert (sum(estimator.shots), len(estimator.shots)) == (result.shots, result.jobs)


def test_a_checkpoint_resumes(tmp_path):
    path = tmp_path / "run.json"
    interrupted = SantaQlaus(20_000, seed=1, checkpoint=path, hook=Interrupt(3))
    with pytest.raises(KeyboardInterrupt):
        solve(interrupted)
    assert interrupted.last_result.nit == 3
    resumed = solve(SantaQlaus(20_000, seed=1, checkpoint=path))
    assert list(resumed.x) == list(solve().x) and resumed.nfev == resumed.nprobes + resumed.nit - 3 + 1


@pytest.mark.parametrize("is_made_inside", [False, True])
def test_in_a_runtime_session_the_service_runs_only_the_bill(ibm, is_made_inside):  # noqa: F811
    placed = generate_preset_pass_manager(3, ibm.backend, initial_layout=[3, 2], seed_transpiler=0).run(ANSATZ)
    operator, log = H.apply_layout(placed.layout), []
    with Session(backend=ibm.backend) as session:
        estimator = EstimatorV2(mode=session)
        estimator.options.default_shots = 10_000

        def fun(x):
            return cost(x, placed, operator, EstimatorV2(mode=session) if is_made_inside else estimator, log)

        result = minimize(fun, X0, method=SantaQlaus(30_000, seed=1), options={"maxiter": 2})
    assert (result.shots, result.jobs) == (ibm.shots, len(ibm.jobs)) and result.shots <= 30_000
    assert {job.session_id for job in ibm.jobs} == {"session-0"}
    assert abs(log[-1][1] - ENERGY.exact(result.x)) < 5 * result.fun_stderr
