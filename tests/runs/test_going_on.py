"""Runs that are extended, that stop at a target, and that say what happened."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes
from qiskit.primitives import BaseSamplerV2, StatevectorEstimator
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize

from qshotopt import BatchSampler, CVaR, Energy, SantaQlaus, forecast, task
from qshotopt.objectives.exact import ExactOutputs
from qshotopt.objectives.objective import Objective
from qshotopt.optimizers.registry import OPTIMIZERS
from qshotopt.runs import rounds
from qshotopt.runs.bounds import Region

ENERGY = Energy(real_amplitudes(2, reps=1), {"ZZ": 1.0, "XI": 0.5, "IX": 0.5})
GROUND = -np.sqrt(2)
H2 = task("h2")
ISING = task("tfim:4", ansatz="ry_rz:2")


class Recording(BaseSamplerV2):
    """Keeps every bitstring that it returns. From its job `short_from` on, it returns one shot for each row."""

    def __init__(self, short_from=np.inf):
        self.inner, self.short_from = BatchSampler(seed=1), short_from
        self.jobs, self.shots, self.seen = 0, 0, set()

    def run(self, pubs, *, shots=None):
        self.jobs += 1
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        is_short = self.jobs >= self.short_from
        job = self.inner.run([(pub.circuit, pub.parameter_values, 1 if is_short else pub.shots) for pub in pubs])
        for result in job.result():
            bitstrings = result.join_data().get_bitstrings()
            self.shots += len(bitstrings)
            self.seen.update(bitstrings)
        return job


@pytest.mark.parametrize("first", [{}, {"hook": lambda record: record.iteration == 9}, {"max_iterations": 9}])
def test_a_raised_budget_extends_a_run_under_one_cap(tmp_path, first):
    path = tmp_path / "run.json"
    before = SantaQlaus(10_000, seed=1, checkpoint=path, **first).minimize(ISING.objective)
    optimizer = SantaQlaus(200_000, seed=1, checkpoint=path)
    after = optimizer.minimize(ISING.objective)
    assert [record.shots for record in after.history[: before.nit]] == [record.shots for record in before.history]
    assert 199_000 < after.shots <= 200_000 and optimizer.bill.shots == after.shots - before.shots
    assert ISING.error(after.x) < ISING.error(before.x) / 1.5 and after.stop_reason == "budget"
    again = SantaQlaus(200_000, seed=1, checkpoint=path)
    assert again.minimize(ISING.objective).fun == after.fun and again.bill.shots == 0


def test_a_budget_raised_a_little_goes_into_the_final_estimate(tmp_path):
    path = tmp_path / "run.json"
    options = {"seed": 1, "checkpoint": path, "final_share": 0.02}
    before, after = (SantaQlaus(budget, **options).minimize(ENERGY) for budget in (20_000, 22_000))
    assert np.array_equal(before.x, after.x) and after.shots > 21_900 and after.fun_stderr < 0.55 * before.fun_stderr


def test_a_raised_time_cap_extends_a_run_and_a_lowered_one_is_refused(tmp_path):
    path = tmp_path / "run.json"
    before, after = (SantaQlaus(qpu_seconds=cap, seed=1, checkpoint=path).minimize(ENERGY) for cap in (30, 120))
    assert after.nit > before.nit and 110 < after.qpu_seconds <= 120
    with pytest.raises(ValueError, match=r"qpu_seconds=120\.0, which can be raised but not lowered"):
        SantaQlaus(qpu_seconds=60, seed=1, checkpoint=path).start(ENERGY)


def test_more_shots_from_the_bare_point_do_good():
    gains = []
    for seed in range(5):
        first = SantaQlaus(5000, seed=seed).minimize(ISING.objective, ISING.start(seed)).x
        gains.append(ISING.error(SantaQlaus(60_000, seed=seed).minimize(ISING.objective, first).x) / ISING.error(first))
    assert np.median(gains) < 0.7


def test_a_start_that_cannot_be_improved_is_named_and_its_value_gets_the_rest():
    best = minimize(ENERGY.exact, np.ones(4), tol=1e-12).x
    results = [SantaQlaus(20_000, seed=seed).minimize(ENERGY, best) for seed in range(7)]
    kept = [result for result in results if np.array_equal(result.x, best)]
    assert len(kept) >= 3
    assert all("unchanged" in result.cautions[0] and "200,000 shots" in result.cautions[0] for result in kept)
    assert all(result.history[-1].shots < 16_000 and result.shots > 19_900 for result in kept)


@pytest.mark.parametrize("name", ["santaqlaus", "adam"])
@pytest.mark.parametrize(("objective", "ground"), [(H2.objective, H2.optimum), (ENERGY, GROUND)])
def test_a_target_ends_the_run_with_the_value_and_the_state_within_it(name, objective, ground):
    x0 = np.full(objective.num_parameters, 0.0 if objective is H2.objective else 0.7)
    runs = [OPTIMIZERS[name](10**8, target_stderr=5e-3, seed=seed).minimize(objective, x0) for seed in range(3)]
    assert all(run.stop_reason == "target" and run.cautions == () and run.shots < 10**6 for run in runs)
    assert all(4e-3 < run.fun_stderr <= 5e-3 and abs(run.fun - objective.exact(run.x)) < 0.02 for run in runs)
    assert np.median([objective.exact(run.x) for run in runs]) < ground + 5e-3


def test_a_missed_target_names_a_budget_that_reaches_it_and_the_forecast_agrees(tmp_path):
    options = {"target_stderr": 1e-3, "seed": 1, "checkpoint": tmp_path / "run.json"}
    short = SantaQlaus(20_000, **options).minimize(H2.objective, np.zeros(3))
    (caution,) = short.cautions
    assert short.stop_reason == "budget" and 19_000 < short.shots <= 20_000
    needed = int(caution.partition("about ")[2].split()[0].replace(",", ""))
    optimizer = SantaQlaus(10**8, **options)
    result = optimizer.minimize(H2.objective, np.zeros(3))
    assert result.stop_reason == "target" and 0.6 < result.shots / needed < 1.5
    assert 0.6 < forecast(optimizer, H2.objective, np.zeros(3)).shots / result.shots < 1.5


def test_the_final_estimate_gets_most_of_a_budget_that_the_state_does_not_need():
    chosen, given = (SantaQlaus(10**6, seed=1, final_share=share) for share in (None, 0.1))
    chosen, given = (optimizer.minimize(H2.objective, np.zeros(3)) for optimizer in (chosen, given))
    assert given.history[-1].shots == pytest.approx(900_000, rel=0.01) and chosen.history[-1].shots < 300_000
    assert H2.error(chosen.x) < chosen.fun_stderr < given.fun_stderr / 2
    assert chosen.stages == ("refine", "final estimate") and chosen.raw_fun == chosen.fun and not chosen.cautions


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(1e-3, 1), st.floats(10, 1e4), st.floats(0.01, 100))
def test_the_balanced_division_has_the_least_squared_error(error, shots, variance):
    def squared_error(search):
        return (error * shots / search) ** 2 + variance / (1e6 - search)

    found = rounds.balanced_shots(error, shots, 1e6, variance)
    assert squared_error(found) <= 1.0001 * squared_error(np.geomspace(1, 9.8e5, 500)).min()


@pytest.mark.parametrize(
    ("options", "reason"),
    [({}, "budget"), ({"max_iterations": 2}, "max_iterations"), ({"hook": lambda record: True}, "hook")],
)
def test_the_stop_reason_is_a_string_that_survives_a_pickle(options, reason):
    result = pickle.loads(pickle.dumps(SantaQlaus(3000, seed=1, **options).minimize(ENERGY)))
    assert result.stop_reason == reason == str(result.stop_reason) and result.stages == ("explore", "final estimate")


def test_the_bill_adds_up_every_call_even_an_interrupted_one():
    sampler = Recording()
    optimizer = SantaQlaus(2000, seed=1, primitive=sampler)
    optimizer.minimize(ENERGY)
    minimize(ENERGY, np.ones(4), method=optimizer)
    optimizer.hook = lambda record: 1 / (3 - record.iteration)
    with pytest.raises(ZeroDivisionError):
        optimizer.minimize(ENERGY)
    assert (optimizer.bill.shots, optimizer.bill.jobs) == (sampler.shots, sampler.jobs) and sampler.shots > 3900
    assert optimizer.last_result.stop_reason == "interrupted"


def test_a_primitive_that_returns_too_few_shots_is_named():
    sampler = Recording(short_from=3)
    result = SantaQlaus(5000, seed=1, primitive=sampler).minimize(ENERGY)
    assert result.stop_reason == "short_delivery" and f"returned {sampler.shots:,} of" in " ".join(result.cautions)
    assert not abs(result.fun - ENERGY.exact(result.x)) > 4 * result.fun_stderr


def costs(width):
    rng = np.random.default_rng(0)
    terms = [("ZZ", [a, b], rng.normal()) for a in range(width) for b in range(a)] + [("Z", [0], 0.3), ("", [], 2.0)]
    return SparsePauliOp.from_sparse_list(terms, width)


@pytest.mark.parametrize("alpha", [1.0, 0.25])
def test_the_best_bitstring_is_that_of_all_shots_and_is_kept_in_the_checkpoint(tmp_path, alpha):
    operator, sampler = costs(10), Recording()
    values = operator.to_matrix(sparse=True).diagonal().real
    objective = CVaR(qaoa_ansatz(operator), operator, alpha)
    optimizer = SantaQlaus(600, seed=1, primitive=sampler, checkpoint=tmp_path / "run.json")
    for result in (optimizer.minimize(objective), optimizer.minimize(objective)):
        assert result.best_bitstring == min(sampler.seen, key=lambda bits: values[int(bits, 2)])
        assert result.best_value == pytest.approx(values[int(result.best_bitstring, 2)])


def test_the_best_bitstring_of_a_transpiled_circuit_is_in_its_own_order():
    circuit = transpile(
        real_amplitudes(3, reps=1), coupling_map=[[k, k + 1] for k in range(4)], initial_layout=[3, 2, 1]
    )
    result = SantaQlaus(2000, seed=1).minimize(Energy(circuit, {"IIZ": 1.0, "IZI": -1.0, "ZII": -0.5}))
    assert (result.best_bitstring, result.best_value) == ("001", -2.5)


def test_there_is_no_best_bitstring_without_single_shots_of_a_diagonal_observable():
    diagonal = Energy(real_amplitudes(2, reps=1), "ZZ")
    for objective, primitive in [(ENERGY, None), (diagonal, StatevectorEstimator(seed=1))]:
        result = SantaQlaus(2000, seed=1, primitive=primitive, max_iterations=1).minimize(objective)
        assert result.best_bitstring is result.best_value is None


@pytest.mark.parametrize(("high", "lowest"), [(np.pi, -1.0), (2.0, np.cos(4 + np.pi + 0.6))])
def test_bounds_wrap_if_they_span_a_period_and_else_clip(high, lowest):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * Parameter("beta") + np.pi + 0.6, 0)  # Lowest at -0.3, and so at pi - 0.3.
    energy = Energy(circuit, "Z")
    result = SantaQlaus(20_000, seed=1).minimize(energy, [-0.1], bounds=[(0, high)])
    assert all(0 <= record.x[0] <= high for record in (*result.history, result))
    assert energy.exact(result.x) == pytest.approx(min(lowest, energy.exact([0])), abs=0.01)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(-50, 50), st.floats(-5, 5), st.floats(0.5, 7), st.floats(0, 3))
def test_wrapping_turns_an_angle_into_its_bounds_by_whole_periods(x, low, period, slack):
    region = Region(np.array([[low], [low + period + slack]]), np.array([period]))
    (wrapped,) = region.wrapped(np.array([x]))
    turns = (wrapped - x) / period
    assert low <= wrapped <= low + period + slack and turns == pytest.approx(round(turns), abs=1e-9)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_no_optimizer_computes_an_expectation(monkeypatch, name):
    def refuse(*args, **options):
        raise AssertionError("An expectation was computed.")

    monkeypatch.setattr(ExactOutputs, "__init__", refuse)
    monkeypatch.setattr(ExactOutputs, "__call__", refuse)
    monkeypatch.setattr(Objective, "exact", refuse)
    with pytest.raises(AssertionError, match="was computed"):
        ENERGY.exact(np.zeros(4))

    class Blind(Recording):
        """Runs an empty circuit, so that an optimizer which learns by measuring learns nothing of the real one."""

        def run(self, pubs, *, shots=None):
            pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
            return super().run(
                [(pub.circuit, np.zeros(pub.parameter_values.as_array().shape), pub.shots) for pub in pubs]
            )

    def found(sign):
        operator = SparsePauliOp(["ZI", "IZ"], [1.0, 0.5])
        circuit = QuantumCircuit(2)
        for qubit in range(2):
            circuit.ry(Parameter(f"t{qubit}") + sign * 0.8, qubit)
        return (
            OPTIMIZERS[name](3000, seed=1, primitive=Blind(), max_iterations=3)
            .minimize(Energy(circuit, operator), [0, 0])
            .x
        )

    np.testing.assert_allclose(found(1), found(-1))
