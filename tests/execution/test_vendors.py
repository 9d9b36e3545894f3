"""Backends with the habits of IonQ's, IQM's and AQT's providers."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers.basic_provider import BasicSimulator

from qshotopt import Energy, JobFailed, SantaQlaus, estimate_value
from qshotopt.execution.connect import connect
from tests.execution.problems import COINS, expected, job_for, means_of, replayed, rows_of, run

ANGLES = [[0.4, 2.0], [2.5, 1.0]]


def no_memory(data, width):
    data.memory = None


def bit_strings(data, width):
    data.memory = [f"{int(shot, 16):0{width}b}" for shot in data.memory]
    data.counts = {f"{int(outcome, 16):0{width}b}": count for outcome, count in data.counts.items()}


def dropped_shots(data, width):
    data.memory = None
    data.counts = {outcome: round(0.9 * count) for outcome, count in data.counts.items()}


class Vendor(BasicSimulator):
    """Keeps the circuits and shots of each job."""

    max_circuits = None

    def __init__(self, habit=no_memory, **limits):
        super().__init__()
        self.habit = habit
        self.jobs = []
        vars(self).update(limits)

    def run(self, circuits, **options):
        self.jobs.append((len(circuits), options["shots"]))
        job = super().run(circuits, **options | {"memory": True})
        for experiment in job.result().results:
            self.habit(experiment.data, experiment.header["memory_slots"])
        return job

    @property
    def bill(self):
        circuits, shots = np.transpose(self.jobs)
        return circuits @ shots, circuits.sum(), len(circuits)


@pytest.mark.parametrize("habit", [no_memory, bit_strings, dropped_shots])
@pytest.mark.parametrize("as_primitive", [False, True])
def test_samples_come_from_the_counts(habit, as_primitive, caplog):
    backend = Vendor(habit)
    executor = connect(BackendSamplerV2(backend=backend), None) if as_primitive else connect(None, backend)
    samples = run(executor, job_for(executor, ANGLES, 4000))
    np.testing.assert_allclose(means_of(samples), expected(ANGLES), atol=0.07)
    assert executor.ledger.spent[:3] == backend.bill and "run" not in vars(backend)
    assert ("90% of its shots" in caplog.text) == (habit is dropped_shots)


def test_shots_come_in_random_order_and_a_fixed_seed_does_not_replay_them():
    backend = Vendor()
    backend.set_options(seed_simulator=1)
    executor = connect(None, backend)
    job = job_for(executor, [COINS], 200)
    first, again, other = (rows_of(run(executor, job, seed))[0] for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not replayed([first, other])
    assert not np.array_equal(first.sum(axis=0), other.sum(axis=0))


def test_a_seed_that_every_circuit_would_share_is_set_aside():
    seeds = []
    backend = Vendor(lambda data, width: seeds.append(backend.options.sampler_seed))
    backend.options.update_options(sampler_seed=5)
    executor = connect(None, backend)
    run(executor, job_for(executor))
    assert set(seeds) == {None} and backend.options.sampler_seed == 5


@pytest.mark.parametrize("make", [BackendSamplerV2, BackendEstimatorV2])
def test_a_run_keeps_to_the_limits_and_bills_the_backends_jobs(make):
    backend = Vendor(bit_strings, MAX_SHOTS=100, max_circuits=50)
    energy = Energy(real_amplitudes(3, reps=0), {"ZII": 1, "IZI": 1, "IIZ": 1})
    result = SantaQlaus(8000, primitive=make(backend=backend), seed=1).minimize(energy, [2.0, 2.5, 4.0])
    assert result.fun == pytest.approx(-3, abs=0.15)
    assert (result.shots, result.circuits, result.jobs) == backend.bill
    assert (np.max(backend.jobs, axis=0) <= (50, 100)).all()
    assert result.jobs <= (result.nit + 1) * (1 if make is BackendSamplerV2 else 2)  # An Estimator repeats its rows.


def test_the_range_in_the_options_is_kept_and_split_jobs_are_counted():
    backend = Vendor(max_circuits=2)
    backend.options.set_validator("shots", (10, 300))
    executor = connect(None, backend)
    run(executor, job_for(executor, ANGLES, [3, 2000]))
    assert all(10 <= shots <= 300 for _, shots in backend.jobs)
    assert executor.ledger.spent[:3] == backend.bill and len(backend.jobs) > 1


def test_a_job_without_counts_fails_once_and_is_billed():
    backend = Vendor(lambda data, width: setattr(data, "counts", {}))
    executor = connect(None, backend)
    with pytest.raises(JobFailed, match="gave no counts") as failure:
        run(executor, job_for(executor))
    assert not failure.value.retryable and executor.ledger.spent[:3] == backend.bill


def test_an_estimate_larger_than_one_job_is_right():
    backend = Vendor(MAX_SHOTS=20, max_circuits=50)
    estimate = estimate_value(Energy(real_amplitudes(1, reps=0), "Z"), [1.0], 3000, backend=backend, seed=1)
    assert estimate.value == pytest.approx(np.cos(1), abs=0.07)
    assert estimate.shots == backend.bill[0] <= 3000 and max(shots for _, shots in backend.jobs) <= 20
