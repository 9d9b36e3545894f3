from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import real_amplitudes

from qshotopt import Energy, SantaQlaus, Schedule, task
from qshotopt.optimizers.santaqlaus import momentum, pacing
from qshotopt.optimizers.santaqlaus.tuning import EXPLORING
from tests.optimizers.tracing import ENERGY, START, assert_shots, average, gradients, pair_variances, trace

ISING = task("tfim:4", ansatz="ry_rz:2")


def median_error(problem, budget, seeds=5):
    runs = (SantaQlaus(budget, seed=seed).minimize(problem.objective, problem.start(seed)) for seed in range(seeds))
    return np.median([problem.error(result.x) for result in runs])


def test_the_steps_and_shots_are_those_of_algorithm_1():
    eta, beta, scale = Schedule(0.01, 0.002), Schedule(3e3, 3e4), np.array([1, 0.5, 1, 2])
    energy = Energy(real_amplitudes(2, reps=1), {"ZZ": 1.0, "XI": 0.5, "IX": 0.3})
    jobs = trace(SantaQlaus.paper(10**5, learning_rate=eta, beta=beta, scale=scale, max_iterations=40, seed=2), energy)
    theta, v, conditioners = jobs[0].state["x"], jobs[0].state["v"], [jobs[0].state["preconditioner"]]
    u, alpha = jobs[0].state["u"], jobs[0].state["alpha"]
    for t, job in enumerate(jobs[1:], start=2):
        rate, cold, f = eta(job.progress), beta(job.progress), job.estimate.gradient
        if t > 5:  # The averages begin with the fifth gradient.
            seen = slice(4, t - 1)
            xi, chi, big_gamma = (
                average(each[seen], 0.99) for each in (pair_variances(jobs), gradients(jobs), conditioners)
            )
            gamma = (1 - 0.5 * 0.01 * chi**2 / (0.99 * v + 0.01 * chi**2)) ** 2
            assert_shots(job, cold * rate * big_gamma * gamma * xi / 2, least=4)
        else:
            assert_shots(job, 4)
        v = 0.99 * v + 0.01 * f**2
        conditioners.append(G := scale / np.sqrt(1e-8 + np.sqrt(v)))
        theta = theta + G * u / 2
        alpha = alpha + (u**2 - rate / cold) / 2
        u = np.exp(-alpha / 2) * (np.exp(-alpha / 2) * u - rate * G * f)
        alpha = alpha + (u**2 - rate / cold) / 2
        theta = theta + G * u / 2
        np.testing.assert_allclose(job.state["x"], theta)
    assert len(jobs) == 40 and jobs[-1].request.gradient_shots.max() > 20


def test_the_published_start_is_a_momentum_of_variance_eta_and_a_friction_of_c_root_eta():
    state = SantaQlaus.paper(10**5, seed=1).start(task("tfim:12", ansatz="ry_rz:20").objective)._loop.now.state
    assert state["u"].std() == pytest.approx(0.1, rel=0.1)
    np.testing.assert_allclose(state["alpha"], 0.5)


def test_the_published_beta_has_a_burn_in_and_a_refinement():
    beta = SantaQlaus.paper(1000).beta
    assert [beta(0), beta(0.8 - 1e-12), beta(1)] == pytest.approx([10, 1e4, 1e4 / (100 * 0.001)])


def test_no_step_takes_the_budget_however_cold():
    result = SantaQlaus.paper(20_000, beta=1e12, seed=1).minimize(ENERGY, START)
    assert np.diff([record.shots for record in result.history])[:-1].max() < 0.06 * 20_000


@pytest.mark.parametrize("beta", [20, 1e9])
def test_injected_noise_makes_up_what_the_shots_lack_of_the_bath(beta):
    options = {"beta": beta, "learning_rate": 0.01, "max_iterations": 1, "seed": 1}
    (plain,), (heated,) = (
        trace(SantaQlaus(10**4, inject_noise=flag, **options), ISING.objective, None) for flag in (False, True)
    )
    G = plain.state["preconditioner"]
    lack = np.maximum(2 * 0.01 * G / beta - (0.01 * G) ** 2 * plain.estimate.variance, 0)
    damping = np.exp(-(plain.state["alpha"] - (plain.state["u"] ** 2 - 0.01 / beta) / 2) / 2)
    noise = damping * np.sqrt(lack) * heated.rng.standard_normal(len(G))
    np.testing.assert_allclose(heated.state["u"], plain.state["u"] + noise)
    assert (lack.max() > 1e-3) == (beta == 20)


def test_noise_cannot_be_injected_without_a_temperature():
    with pytest.raises(ValueError, match="Give beta"):
        SantaQlaus(1000, inject_noise=True)


def test_a_scale_of_zero_freezes_its_parameter():
    x = SantaQlaus(10_000, scale=[1, 0, 1, 1], seed=1).minimize(ENERGY, START).x
    assert np.isclose(x, START).tolist() == [False, True, False, False]


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20])
def test_the_plain_run_is_the_same_in_any_units(factor):
    circuit = real_amplitudes(2)
    plain, scaled = (
        SantaQlaus(10_000, seed=1).minimize(Energy(circuit, {"ZZ": size, "XI": size / 2, "II": offset}))
        for size, offset in ((1.0, 0.0), (factor, 3 * factor))
    )
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-6)


def test_plain_beats_the_published_settings_and_gains_from_more_shots():
    published = SantaQlaus.paper(30_000, seed=0).minimize(ISING.objective, ISING.start(0))
    few, many = (median_error(ISING, budget) for budget in (30_000, 300_000))
    assert few < ISING.error(published.x) / 2 and many < few / 1.5


def test_dear_jobs_make_fewer_and_larger_steps():
    timed = SantaQlaus(qpu_seconds=200, seed=1).minimize(ISING.objective)
    assert timed.nit < SantaQlaus(timed.shots, seed=1).minimize(ISING.objective).nit / 2
    assert 2 * timed.jobs < timed.qpu_seconds / 2


def test_a_random_start_is_never_retreated_to():
    for seed in range(5):
        amplitudes = {
            job.state["descent"]["motion"]["amplitude"]
            for job in trace(SantaQlaus(30_000, seed=seed), ISING.objective, ISING.start(seed))
        }
        assert len(amplitudes) == 1


def test_the_amplitude_shrinks_as_the_root_of_the_parameters_that_share_a_term():
    def amplitude(count):
        circuit = QuantumCircuit(1)
        for index, angle in enumerate(ParameterVector("t", count)):
            (circuit.rx if index % 2 else circuit.ry)(angle, 0)
        return (
            SantaQlaus(10_000 * count, final_share=0.02)
            .start(Energy(circuit, "Z"))
            ._loop.now.state["descent"]["motion"]["amplitude"]
        )

    assert amplitude(2) == pytest.approx(amplitude(10), rel=1e-3) and amplitude(50) == pytest.approx(
        2 * amplitude(200), rel=1e-3
    )


@pytest.fixture(scope="module")
def converged():
    return SantaQlaus(10**6, seed=0).minimize(ISING.objective, ISING.start(0)).x


@pytest.mark.parametrize("budget", [1000, 10_000, 100_000])
def test_a_converged_start_is_not_spoiled(converged, budget):
    ends = [SantaQlaus(budget, seed=seed).minimize(ISING.objective, converged).x for seed in range(5)]
    assert np.median([ISING.error(x) for x in ends]) < 1.1 * ISING.error(converged)


def test_maxcut_leaves_the_saddle_at_zero_angles():
    cut = task("maxcut:6", ansatz="real_amplitudes:1")
    ends = [SantaQlaus(30_000, seed=seed).minimize(cut.objective, np.zeros(12)).x for seed in range(5)]
    assert np.median([cut.error(x) for x in ends]) < cut.error(np.zeros(12)) / 50


def test_the_history_holds_a_good_answer_before_the_end():
    ratios = []
    for seed in range(5):
        result = SantaQlaus(100_000, seed=seed).minimize(ISING.objective, ISING.start(seed))
        early = next(record for record in result.history if record.shots >= 80_000)
        ratios.append(ISING.error(early.x) / ISING.error(result.x))
    assert np.median(ratios) < 1.5


def test_precise_gradients_keep_their_momentum_and_noisy_ones_lose_it():
    def kept(noisiness):
        motion = momentum.at_rest(np.zeros(1), 1.0) | {"u": np.array([1e-3])}
        settings = SimpleNamespace(learning_rate=None, friction=None)
        context = SimpleNamespace(progress=0.5, spent=0.51)
        return momentum.kicked(motion, np.zeros(1), noisiness, EXPLORING, settings, context)[0] / 1e-3

    assert kept(1.0) < 0.25 < kept(0.5) < 0.75 < kept(0.0) < 1


@pytest.mark.parametrize(("overhead", "is_cut"), [(0.0, False), (10.0, False), (20_000.0, True)])
def test_steps_are_cut_when_jobs_turn_out_dear(overhead, is_cut):
    context = SimpleNamespace(
        job_overhead=overhead,
        row_overhead=0,
        least_row_shots=1,
        num_parameters=10,
        planned_iterations=None,
        problem=SimpleNamespace(is_linear=True),
        gradient_cost=lambda shots: 2 * shots.sum(),
        shots_left=lambda jobs: max(200_000 - jobs * overhead, 0),
    )
    steps = pacing.replanned(context, 100, 20)
    assert 20 < steps < 30 if is_cut else steps == 100
