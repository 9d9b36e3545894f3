"""IBM's habits: bills in whole seconds, an allowance, and queues."""

import logging
import math

import pytest
from qiskit.circuit.library import real_amplitudes

from qshotopt import Adam, Energy, JobFailed, SantaQlaus, forecast
from qshotopt.execution.ledger import Ledger
from tests.execution.fake_service import Fate
from tests.optimizers.rig import Meter

ENERGY = Energy(real_amplitudes(2, reps=1), {"ZZ": 1.0, "XI": 0.5})


@pytest.mark.parametrize("rounded", [round, math.ceil, math.floor])
@pytest.mark.parametrize("cap", [13.5, 18, 26, 37])
def test_whole_seconds_keep_the_cap_and_the_final_estimate(rounded, cap):
    meter = Meter(usage=lambda shots, job: rounded(2 + 0.26e-3 * shots))
    result = SantaQlaus(qpu_seconds=cap, primitive=meter, seed=1).minimize(ENERGY)
    assert cap - 5 < result.qpu_seconds == sum(meter.seconds) <= cap
    assert result.shots > result.history[-1].shots


def test_rounding_does_not_raise_the_prices():
    ledger = Ledger()
    for shots in (1400, 1500, 4200, 4400, 1450):
        ledger.charge(shots, 10, round(2 + 0.35e-3 * shots))
    assert ledger.quote(3000, 10).qpu_seconds == pytest.approx(3.05, abs=0.2)
    assert ledger.ceiling(4300, 10) in (4, 5)


def test_a_tiny_first_job_that_agrees_with_the_model_does_not_keep_later_ones_tiny():
    ledger = Ledger()
    ledger.charge(20, 20, 2)
    assert ledger.ceiling(1000, 20) == 4
    assert ledger.ceiling(1000, 400) > 400 * 0.02  # Rounding may have hidden a price of rows.


@pytest.mark.parametrize(
    ("left", "caps", "message"),
    [
        (10, {"qpu_seconds": 60}, "10 s left, too few for qpu_seconds=60.*qpu_seconds=10 or less"),
        (100, {"shot_budget": 10**6}, "too few for shot_budget=1000000.*qpu_seconds=100 or less"),
        (1, {"qpu_seconds": 60}, "too few for a run"),
    ],
)
def test_a_budget_beyond_the_allowance_is_refused_but_can_be_forecast(ibm, left, caps, message, caplog):
    ibm.allowance = left
    optimizer = SantaQlaus(**caps, backend=ibm.backend, seed=1, max_iterations=2)
    with pytest.raises(ValueError, match=message):
        optimizer.minimize(ENERGY)
    assert forecast(optimizer, ENERGY).jobs >= 3 and f"{left} s left" in caplog.text and not ibm.jobs


def test_a_budget_within_the_allowance_runs(ibm, caplog):
    ibm.allowance = 12
    result = SantaQlaus(qpu_seconds=12, backend=ibm.backend, seed=1).minimize(ENERGY)
    assert result.qpu_seconds == ibm.seconds <= 12 and "s left" not in caplog.text


def test_no_job_is_sent_once_the_allowance_is_used_up_and_the_run_goes_on_later(ibm, tmp_path, caplog):
    ibm.allowance = 6
    optimizer = Adam(2000, shots=20, backend=ibm.backend, seed=1, checkpoint=tmp_path / "run.json")
    with pytest.raises(JobFailed, match="no time left"):
        optimizer.minimize(ENERGY)
    assert "may end the run" in caplog.text and optimizer.last_result.nit == len(ibm.jobs) == 3
    ibm.allowance = 600
    result = optimizer.minimize(ENERGY)
    assert result.nit > 3 and (result.shots, result.jobs) == (ibm.shots, len(ibm.jobs))


@pytest.mark.parametrize("progress", [False, True])
def test_a_queued_job_is_shown_with_its_id(ibm, progress, caplog, capsys):
    polls = iter(range(1000))
    ibm.script(Fate(hang=True))
    ibm.on_poll = lambda job: next(polls) == 40 and ibm.release()
    with caplog.at_level(logging.INFO, "qshotopt"):
        SantaQlaus(qpu_seconds=8, backend=ibm.backend, seed=1, progress=progress).minimize(ENERGY)
    said = [(record.levelname, record.message) for record in caplog.records if "job-0" in record.message]
    overdue = "INFO" if progress else "WARNING"
    assert said == [("INFO", "Job job-0 is queued."), (overdue, "Job job-0 is queued."), ("INFO", "Job job-0 is done.")]
    assert ("job job-0 is queued" in capsys.readouterr().err) == progress
