"""A checkpoint of a release resumes with its point, history, bill and cap. It need not take the old steps."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from qshotopt import BatchSampler, CostModel, SantaQlaus
from tests.execution.fake_service import Fate, fake_service
from tests.optimizers import rig
from tests.released import samples
from tests.released.samples import BUDGET, DATA, IN_FLIGHT, LABELS, METHODS, ROWS, STAGES, X0, digest, summary

ENERGY = samples.energy()
FAKE_START = [3.0] * len(X0)  # A resumed run ignores its x0.


def assert_goes_on(result, saved, budget=BUDGET):
    assert digest(result.history[: saved["nit"]]) == saved["history"]
    assert result.nit > saved["nit"] and np.isfinite(result.fun)
    assert result.history[saved["nit"]].shots > saved["shots"] and result.history[saved["nit"]].jobs > saved["jobs"]
    assert 0.9 * budget < result.shots <= budget


@pytest.mark.parametrize("name", METHODS)
def test_a_finished_run_gives_its_result_and_is_left_as_it_is(released, name):
    path, saved = released(f"{name}, finished.json")
    before = path.read_bytes()
    assert summary(METHODS[name](BUDGET, seed=1, checkpoint=path).minimize(ENERGY, FAKE_START)) == saved
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", METHODS)
def test_a_half_done_run_goes_on(released, name):
    path, saved = released(f"{name}, half.json")
    optimizer = METHODS[name](BUDGET, seed=1, checkpoint=path)
    x = json.loads(path.read_text())["runs"][0]["run"]["state"]["x"]
    optimizer.start(ENERGY, FAKE_START)
    rewritten = json.loads(path.read_text())
    assert rewritten["version"] == 3 and rewritten["runs"][0]["run"]["state"]["x"] == x
    assert_goes_on(optimizer.minimize(ENERGY, FAKE_START), saved)


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [("plain", SantaQlaus(5000, seed=1)), ("paper", SantaQlaus.paper(5000, cost_model=CostModel(per_job=1), seed=1))],
)
def test_a_run_that_had_just_begun_still_descends(tmp_path, name, optimizer):
    path, energy = shutil.copy(DATA / f"checkpoint-1-{name}.json", tmp_path), rig.energy()
    run = replace(optimizer, checkpoint=path).start(energy)
    assert [record.iteration for record in run][:1] == [9]
    result = run.finish()
    assert 4900 < result.shots <= 5000 and energy.exact(result.x) < energy.exact(result.history[0].x) - 0.2


@pytest.mark.parametrize("release", [2])
@pytest.mark.parametrize("name", STAGES)
def test_each_stage_goes_on_to_as_good_an_end(released, name):
    make, x0, options = STAGES[name]
    objective = make()
    path, whole = released(f"{name}, finished.json")
    assert summary(SantaQlaus(seed=1, checkpoint=path, **options).minimize(objective, x0)) == whole
    path, half = released(f"{name}, half.json")
    result = SantaQlaus(seed=1, checkpoint=path, **options).minimize(objective, x0)
    assert_goes_on(result, half, options["shot_budget"])
    assert objective.exact(result.x) < objective.exact(whole["x"]) + 3 * whole["fun_stderr"]


def test_a_run_inside_vqc_goes_on(released):
    path, saved = released("VQC, half.json")
    assert_goes_on(samples.classifier(checkpoint=path).fit(ROWS, LABELS).fit_result, saved)


@pytest.mark.parametrize(("name", "end"), [*((name, "completed") for name in IN_FLIGHT), ("later step", "failed")])
def test_a_job_in_flight_is_collected_and_billed(released, name, end):
    (path, saved), (requests, _) = released(f"{name}.json"), released(f"{name}, requests.json")
    options, jobs = IN_FLIGHT[name]
    with fake_service() as ibm:
        ibm.price = lambda shots, rows: 2 + 0.35e-3 * shots  # As the saved jobs were billed.
        ibm.script(*[Fate()] * (jobs - 1), Fate(end, hang=True))
        for request in json.loads(requests.read_text()):
            ibm.answer("POST", "/jobs", json.dumps(request))
        ibm.on_poll = lambda job: ibm.release()
        result = SantaQlaus(backend=ibm.backend, seed=1, checkpoint=path, **options).minimize(ENERGY, FAKE_START)
    assert digest(result.history[: saved["nit"]]) == saved["history"] and np.isfinite(result.fun)
    assert (result.jobs, result.qpu_seconds) == pytest.approx((len(ibm.jobs), ibm.seconds)) and result.jobs >= jobs
    assert result.shots == ibm.shots or end == "failed"  # Version 1 did not save a job's size, and this has no result.
    assert result.shots <= options.get("shot_budget", np.inf) and ibm.seconds <= options.get("qpu_seconds", np.inf)


def test_a_simulation_and_a_run_on_hardware_are_told_apart(released):
    options, _ = IN_FLIGHT["final estimate"]
    with fake_service() as ibm:
        for name, primitive in [("rehearsal", None), ("final estimate", BatchSampler())]:
            path, _ = released(f"{name}.json")
            with pytest.raises(ValueError, match="another run: it ran on"):
                SantaQlaus(backend=ibm.backend, primitive=primitive, seed=1, checkpoint=path, **options).start(ENERGY)
        same = {"backend": ibm.backend, "primitive": BatchSampler(), "checkpoint": path.with_name("rehearsal.json")}
        assert SantaQlaus(seed=1, **same, **options).minimize(ENERGY).nit == 1 and not ibm.jobs
