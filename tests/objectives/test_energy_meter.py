"""The meter that learns an energy's covariances, against exact means and variances."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

from qshotopt import Energy, ReadoutCorrection, SantaQlaus, Scheme, classical_start, estimate_value, task
from qshotopt.estimation.mitigation.channel import open_channel
from qshotopt.estimation.sampling import splitting
from qshotopt.estimation.tiling import open_tiled_channel
from qshotopt.execution.connect import connect
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.choice import meter_for
from qshotopt.objectives.meters.energy import EnergyMeter
from qshotopt.objectives.meters.plain import PlainMeter
from qshotopt.objectives.meters.protocol import Allowance
from tests.estimation.statistics import assert_mean

MOLECULE = task("h3+").objective
GROUND = classical_start(MOLECULE)


def evaluator_for(objective, bases="qubit_wise", primitive=None, mitigation=None):
    return Evaluator(objective, open_channel(connect(primitive, None), mitigation), Scheme(overlap=True, bases=bases))


def measure(meter, x, allowance, rng):
    """The last tally, and the shots of each job."""
    tally = meter.begin(np.array(x, dtype=float))
    jobs = []
    while sum(jobs) + 2 <= allowance.shots:
        shots = meter.next_shots(tally, allowance._replace(shots=allowance.shots - sum(jobs)))
        if shots is None:
            break
        tally = meter.run(tally, meter.plan(tally, shots, rng), rng, Ticket())
        jobs.append(shots)
    return tally, jobs


def errors_and_stderrs(meter, objective, x, allowance, times):
    rng = np.random.default_rng(1)
    found = [meter.report(measure(meter, x, allowance, rng)[0]) for _ in range(times)]
    return np.array([each.value for each in found]) - objective.exact(x), np.array([each.stderr for each in found])


@pytest.mark.parametrize(
    ("bases", "allowance"),
    [
        ("qubit_wise", Allowance(30)),
        ("qubit_wise", Allowance(2500)),
        ("commuting", Allowance(30_000)),
        ("commuting", Allowance(10**6, target_stderr=0.004)),
    ],
)
def test_the_value_is_unbiased_and_its_bar_holds(bases, allowance):
    errors, stderrs = errors_and_stderrs(EnergyMeter(evaluator_for(MOLECULE, bases)), MOLECULE, GROUND, allowance, 120)
    assert_mean(errors, 0)
    assert np.mean(np.abs(errors) < 2 * stderrs) > 0.88
    if allowance.shots > 100:
        assert np.mean(errors**2) == pytest.approx(np.mean(stderrs**2), rel=0.45)


def product_state(*angles):
    circuit = QuantumCircuit(len(angles))
    for qubit in range(len(angles)):
        circuit.ry(Parameter(f"a{qubit}"), qubit)
    return circuit, angles


def test_shots_follow_the_measured_deviations():
    circuit, x = product_state(0.1)
    found = estimate_value(Energy(circuit, {"Z": 5.0, "X": 1.0}), x, 1e7, seed=1)
    least = (5 * np.sin(0.1) + np.cos(0.1)) ** 2  # Shots in proportion to the coefficients give 2.8 times this.
    assert 1e7 * found.stderr**2 == pytest.approx(least, rel=0.05)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_term_moves_to_where_it_cancels_noise(unit):
    """With qubit 0 in |0>, `XZ - XI` is always 0. So `XI` belongs with `XZ`, and none of it with `XX`."""
    circuit, x = product_state(0.0, 0.0)
    energy = Energy(circuit, unit * SparsePauliOp(["XZ", "XI", "XX"], [1.0, -1.0, 1.1]))
    found = estimate_value(energy, x, 1e7, seed=1)
    assert 1e7 * (found.stderr / unit) ** 2 == pytest.approx(1.1**2, rel=0.06)


@pytest.mark.parametrize(("shots", "ratio"), [(100, 1.15), (1000, 1.05), (2500, 1.0), (30_000, 0.9)])
def test_no_budget_has_more_variance_than_with_the_plain_meter(shots, ratio):
    evaluator = evaluator_for(MOLECULE)
    rng = np.random.default_rng(1)
    plain = [measure(PlainMeter(evaluator), GROUND, Allowance(shots), rng)[0] for _ in range(30)]
    meter = EnergyMeter(evaluator)
    learned = [measure(meter, GROUND, Allowance(shots), rng)[0] for _ in range(30)]
    variance = np.mean([tally["variance"] / tally["weight"] ** 2 for tally in learned])
    assert variance < ratio * np.mean([tally["stderr"] ** 2 for tally in plain])


@pytest.mark.parametrize("allowance", [Allowance(5000), Allowance(10**7, target_stderr=0.03)])
def test_an_outcome_that_the_first_job_misses_is_still_in_the_value_and_its_bar(allowance):
    circuit, x = product_state(2 * np.arcsin(np.sqrt(5e-4)))
    energy = Energy(circuit, {"Z": 100.0, "X": 1.0})
    errors, stderrs = errors_and_stderrs(EnergyMeter(evaluator_for(energy)), energy, x, allowance, 200)
    assert np.mean(np.abs(errors) < 2 * stderrs) > 0.86
    if allowance.target_stderr is None:
        assert_mean(errors, 0)


def test_bases_that_are_drawn_at_random_add_no_noise_by_their_means():
    circuit, x = product_state(0.0)
    meter = EnergyMeter(evaluator_for(Energy(circuit, {"Z": 1.0, "X": 1.0, "Y": 1.0})))
    rng = np.random.default_rng(0)
    tally = meter.begin(np.array(x))
    tally = meter.run(tally, meter.plan(tally, 3000, rng), rng, Ticket())
    tally |= {"lessons": 2, "weight": 0.0, "value": 0.0}
    values = [meter.report(meter.run(tally, meter.plan(tally, 4, rng), rng, Ticket())).value for _ in range(300)]
    assert_mean(np.array(values), 1.0)
    assert np.abs(np.array(values) - 1).max() < 2.3  # An uncentred draw of Z would count about seven times.


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.text("IXYZ", min_size=3, max_size=3), st.floats(0.01, 3), min_size=6, max_size=20),
    st.sampled_from(["qubit_wise", "commuting"]),
)
def test_any_observable_is_split_without_loss(terms, bases):
    energy = Energy(efficient_su2(3, reps=1), terms)
    x = np.linspace(0.1, 1.5, energy.num_parameters)
    found = estimate_value(energy, x, 1e12, bases=bases, seed=1)
    assert abs(found.value - energy.exact(x)) < 5 * found.stderr < 1e-3


def test_beyond_the_limits_on_memory_the_largest_terms_are_still_moved(monkeypatch):
    whole = estimate_value(MOLECULE, GROUND, 1e9, seed=1)
    monkeypatch.setattr(splitting, "_MOST_TERMS", 12)
    monkeypatch.setattr(splitting, "_MOST_COVARIANCES", 1000)
    part = estimate_value(MOLECULE, GROUND, 1e9, seed=1)
    assert whole.stderr < part.stderr
    assert part.value == pytest.approx(MOLECULE.exact(GROUND), abs=4 * part.stderr)


@pytest.mark.parametrize(
    ("allowance", "count"),
    [(Allowance(1500), 1), (Allowance(5000), 2), (Allowance(10**6), 3), (Allowance(10**5, job_overhead=5700), 1)],
)
def test_jobs_are_added_only_where_they_can_pay(allowance, count):
    _, jobs = measure(EnergyMeter(evaluator_for(MOLECULE)), GROUND, allowance, np.random.default_rng(0))
    assert (len(jobs), sum(jobs)) == (count, allowance.shots)


def test_another_meter_goes_on_from_a_saved_tally():
    first, second = (EnergyMeter(evaluator_for(MOLECULE, "commuting")) for _ in range(2))
    tally, _ = measure(first, GROUND, Allowance(1000), np.random.default_rng(0))
    saved = json.loads(json.dumps(tally, default=np.ndarray.tolist))
    saved = {key: np.array(value) if isinstance(value, list) else value for key, value in saved.items()}
    reports = []
    for meter, start in ((first, tally), (second, saved)):
        rng = np.random.default_rng(1)
        reports.append(meter.report(meter.run(start, meter.plan(start, 5000, rng), rng, Ticket())))
    assert reports[0] == reports[1]


def test_on_a_stock_sampler():
    found = estimate_value(MOLECULE, GROUND, 4000, primitive=StatevectorSampler(), bases="commuting", seed=1)
    assert found.value == pytest.approx(MOLECULE.exact(GROUND), abs=4 * found.stderr)
    assert 3600 < found.shots <= 4000


@pytest.mark.parametrize("bases", ["qubit_wise", "commuting"])
def test_every_tile_counts(bases):
    energy = Energy(real_amplitudes(2, reps=1), {"XX": 1.0, "YY": 0.7, "ZZ": 0.5, "ZI": 0.4, "IX": 0.3})
    x = [0.4, 1.1, -0.7, 0.9]
    channel = open_tiled_channel(connect(None, "fake_guadalupe"), None, 3)
    meter = meter_for(Evaluator(energy, channel, Scheme(overlap=True, bases=bases)))
    tally, jobs = measure(meter, x, Allowance(300_000), np.random.default_rng(0))
    alone = estimate_value(energy, x, 300_000, backend="fake_guadalupe", bases=bases, seed=1)
    assert len(jobs) == 3
    assert channel.executor.ledger.spent.shots == pytest.approx(100_000, rel=0.05)
    assert meter.report(tally).stderr == pytest.approx(alone.stderr, rel=0.15)
    assert meter.report(tally).value == pytest.approx(alone.value, abs=0.06)  # The copies' noise differs.


@pytest.mark.parametrize(
    ("observable", "options"),
    [
        ({"ZZ": 1.0, "ZI": 1.0}, {}),
        ({"ZZ": 1.0, "XX": 1.0}, {"primitive": StatevectorEstimator()}),
        ({"ZZ": 1.0, "XX": 1.0}, {"mitigation": ReadoutCorrection()}),
    ],
)
def test_the_plain_meter_serves_where_nothing_can_be_learned(observable, options):
    assert isinstance(meter_for(evaluator_for(Energy(real_amplitudes(2), observable), **options)), PlainMeter)


def test_a_run_says_what_commuting_bases_add_and_resumes_between_the_jobs_of_its_estimate(tmp_path, monkeypatch):
    def run(**options):
        optimizer = SantaQlaus(60_000, bases="commuting", final_share=0.8, seed=1, **options)
        return optimizer.minimize(MOLECULE, np.zeros(len(GROUND)))

    def interrupted(meter, tally, *rest):
        if tally["lessons"] == 1:
            raise KeyboardInterrupt
        return run_job(meter, tally, *rest)

    whole = run()
    added = estimate_value(MOLECULE, GROUND, 2, bases="commuting").added_gates
    assert f"add up to {added} two-qubit gates." in whole.message
    run_job = EnergyMeter.run
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(EnergyMeter, "run", interrupted)
        run(checkpoint=tmp_path / "run.json")
    resumed = run(checkpoint=tmp_path / "run.json")
    assert (resumed.fun, resumed.fun_stderr, resumed.shots) == (whole.fun, whole.fun_stderr, whole.shots)
