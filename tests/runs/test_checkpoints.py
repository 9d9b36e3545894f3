import dataclasses
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQD
from qiskit_algorithms.state_fidelities import ComputeUncompute

from qshotopt import BatchSampler, CostModel, Schedule, cnot_noise
from qshotopt.execution.remote import ServiceUnreachable
from qshotopt.runs.saving import checkpoints, journal
from qshotopt.runs.saving.checkpoints import Checkpoint
from tests.execution.fake_service import fake_service
from tests.optimizers.rig import X0, Descent, Meter, ansatz, bill, contents, energy, regression

ENERGY = energy()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def ctrl_c_at(iteration):
    def hook(record):
        if record.iteration == iteration:
            raise KeyboardInterrupt

    return hook


def interrupt(optimizer, objective=ENERGY, iteration=3):
    """The result of a copy of the optimizer that was stopped by Ctrl-C."""
    stopped = dataclasses.replace(optimizer, hook=ctrl_c_at(iteration))
    with pytest.raises(KeyboardInterrupt):
        stopped.minimize(objective)
    return stopped.last_result


@pytest.mark.parametrize("objective", [ENERGY, regression(10)], ids=["energy", "data"])
@pytest.mark.parametrize(
    "make",
    [lambda: None, lambda: Meter(minimum=9), lambda: Meter(usage=lambda shots, job: 3 + job % 2)],
    ids=["embedded", "rounding", "usage"],
)
def test_a_resumed_run_ends_where_a_whole_one_does(path, objective, make):
    options = {"qpu_seconds": 40, "shots": Schedule(20, 90), "rows": 3, "suffix_average": 0.8, "seed": 1}
    whole = Descent(2500, primitive=make(), **options).minimize(objective)
    optimizer = Descent(2500, primitive=make(), checkpoint=path, **options)
    for iteration in (1, 4, whole.nit):
        interrupt(optimizer, objective, iteration)
    assert contents(optimizer.minimize(objective)) == contents(whole)
    assert list(path.parent.iterdir()) == [path]


KILLED_RUN = """
import os, signal, sys
from qshotopt.runs.saving import journal
from tests.optimizers.rig import Descent, energy

def sync(descriptor):
    if len(seen) == 5:  # The new file is written, but has not yet replaced the old.
        os.kill(os.getpid(), signal.SIGKILL)

seen, os.fsync = [], sync
journal._LEAST_PAUSE = journal._PAUSE_PER_SAVE = 0
Descent(5000, seed=1, checkpoint=sys.argv[1], hook=seen.append).minimize(energy())
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_run_killed_in_the_middle_of_saving_ends_where_a_whole_one_does(path):
    child = subprocess.run([sys.executable, "-c", KILLED_RUN, path], cwd=Path(__file__).parents[2], timeout=300)
    assert child.returncode == -signal.SIGKILL
    seen = []
    resumed = Descent(5000, seed=1, checkpoint=path, hook=seen.append).minimize(ENERGY)
    assert seen[0].iteration == 6 and contents(resumed) == contents(Descent(5000, seed=1).minimize(ENERGY))


def test_an_unseeded_run_resumes_and_a_finished_one_costs_nothing(path):
    meter = Meter()
    optimizer = Descent(2000, primitive=meter, checkpoint=path)
    partial, result = interrupt(optimizer), optimizer.minimize(ENERGY)
    assert contents(result)[1:4] == contents(partial)[1:] and bill(result) == bill(meter)
    saved = path.read_bytes()
    assert contents(optimizer.minimize(ENERGY)) == contents(result)
    assert bill(result) == bill(meter) and path.read_bytes() == saved


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_runtime_job_in_flight_is_billed_at_once_and_paid_only_once(path, by_hand):
    with fake_service() as ibm:
        optimizer = Descent(10**5, backend=ibm.backend, checkpoint=path, max_iterations=3)
        run = optimizer.start(ENERGY)
        run.step()
        ibm.outage("status", 2, 401)
        with pytest.raises(ServiceUnreachable):
            run.step()
        partial = optimizer.last_result
        assert (partial.nit, partial.shots, partial.jobs) == (1, ibm.shots, 2) and ibm.jobs[1].id in partial.message
        result = run.finish() if by_hand else optimizer.minimize(ENERGY)
        assert (result.nit, result.shots, result.jobs) == (2 if by_hand else 3, ibm.shots, len(ibm.jobs))
        assert result.jobs == result.nit + 1


@dataclasses.dataclass(eq=False, kw_only=True)
class Other(Descent):
    pass


@pytest.mark.parametrize(
    ("difference", "call"),
    [
        ("objective", lambda optimizer: optimizer.minimize(energy(0.6))),
        ("bounds", lambda optimizer: optimizer.minimize(ENERGY, bounds=[(0, 1)] * 2)),
        ("optimizer", lambda o: Other(2000, seed=1, checkpoint=o.checkpoint).minimize(ENERGY)),
        *[
            (name, lambda optimizer, change={name: value}: dataclasses.replace(optimizer, **change).minimize(ENERGY))
            for name, value in {
                "shot_budget": 1000,
                "seed": None,
                "shots": lambda share: 50 + share,
                "cost_model": CostModel(per_job=1),
                "backend": "ibmq_bogota",
            }.items()
        ],
    ],
)
def test_another_run_is_refused_with_the_difference(path, difference, call):
    meter = Meter()
    optimizer = Descent(2000, seed=1, primitive=meter, checkpoint=path)
    interrupt(optimizer)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {difference}\\."):
        call(optimizer)
    assert path.read_bytes() == saved and meter.calls == 3


def test_a_run_under_other_noise_is_refused(path):
    def minimize(error):
        return Descent(500, primitive=BatchSampler(noise_model=cnot_noise(error)), checkpoint=path).minimize(ENERGY)

    assert contents(minimize(0.01)) == contents(minimize(0.01))
    with pytest.raises(ValueError, match="differs in backend"):
        minimize(0.02)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: b"", "damaged"),
        (lambda text: text.replace(b'"nit": 3', b'"nit": 2'), "checksum"),
        (lambda text: text.replace(b'"version": 3', b'"version": 4'), "version 4. Upgrade"),
        (lambda text: b'{"thesis": "my only copy"}', "not a checkpoint"),
        (lambda text: b"\x80\x04\xff", "not a checkpoint"),
        (lambda text: b"[" * 10**5, "not a checkpoint"),
    ],
)
def test_a_faulty_file_is_refused_and_left_alone(path, damage, complaint):
    interrupt(Descent(2000, checkpoint=path))
    path.write_bytes(damaged := damage(path.read_bytes()))
    meter = Meter()
    with pytest.raises(ValueError, match=complaint):
        Descent(2000, primitive=meter, checkpoint=path).minimize(ENERGY)
    assert path.read_bytes() == damaged and meter.calls == 0


def test_a_path_that_cannot_be_written_is_refused_before_any_shot(path, monkeypatch):
    interrupt(Descent(2000, checkpoint=path))
    meter, saved = Meter(), path.read_bytes()
    monkeypatch.setattr(os, "access", lambda *args: False)  # File modes do not bind root.
    for target, complaint in [(path.parent, "directory"), (path / "a.json", "cannot be written"), (path, "read-only")]:
        with pytest.raises((ValueError, OSError), match=complaint):
            Descent(2000, primitive=meter, checkpoint=target).minimize(ENERGY)
    assert meter.calls == 0 and path.read_bytes() == saved and list(path.parent.iterdir()) == [path]


def test_a_full_disk_leaves_the_result_at_hand_and_the_last_file_whole(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    meter = Meter()
    optimizer = Descent(2000, primitive=meter, checkpoint=path, hook=lambda _: monkeypatch.setattr(os, "fsync", full))
    with pytest.raises(OSError, match="No space left"):
        optimizer.minimize(ENERGY)
    monkeypatch.undo()
    assert optimizer.last_result.nit == 2 and bill(optimizer.last_result) == bill(meter)
    assert optimizer.start(ENERGY).x.tolist() == optimizer.last_result.history[0].x.tolist()


def test_folders_are_made_and_a_change_of_directory_does_no_harm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Descent(1000, checkpoint="runs/a.json", hook=lambda record: os.chdir(tmp_path / "runs")).minimize(ENERGY)
    assert list(tmp_path.rglob("*.json")) == [tmp_path / "runs" / "a.json"]


def test_the_calls_of_one_host_share_a_file(path):
    def solve(**options):
        optimizer = Descent(2000, seed=1, **options)
        fidelity = ComputeUncompute(StatevectorSampler(seed=1))
        vqd = VQD(StatevectorEstimator(), fidelity, ansatz(), optimizer, k=2, betas=[3, 3], initial_point=X0)
        return vqd.compute_eigenvalues(SparsePauliOp(["ZZ", "XI"], [1, 0.5])).optimal_points.tolist()

    whole, seen = [], []
    points = solve(hook=whole.append)
    stop = len(whole) - 2
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=path, hook=lambda record: seen.append(record) or (len(seen) == stop and ctrl_c_at(1)(seen[0])))
    assert solve(checkpoint=path, hook=seen.append) == solve(checkpoint=path, hook=seen.append) == points
    assert len(seen) == len(whole) and len(json.loads(path.read_text())["runs"]) == 2


def test_a_file_gains_a_run_only_after_a_finished_one_with_the_same_settings(path):
    first = Checkpoint(path, {"objective": "a", "seed": 1}, may_add=False)
    for final, seed, may_add in [(None, 1, True), ({"counts": {}}, 2, True), ({"counts": {}}, 1, False)]:
        first.write({"final": final and {"is_done": True}})
        with pytest.raises(ValueError, match="another run"):
            Checkpoint(path, {"objective": "b", "seed": seed}, may_add=may_add)
    assert Checkpoint(path, {"objective": "b", "seed": 1}, may_add=True).saved is None


def test_arrays_come_back_bit_for_bit(path):
    arrays = [np.array([[0.1, np.inf, -0.0]]), np.arange(3), np.array([True]), np.array([1j]), np.empty((0, 2))]
    Checkpoint(path, {}, may_add=False).write({"arrays": arrays})
    loaded = Checkpoint(path, {}, may_add=False).saved["arrays"]
    assert [(a.dtype, a.shape, a.tobytes()) for a in loaded] == [(a.dtype, a.shape, a.tobytes()) for a in arrays]
    with pytest.raises(TypeError, match="got set"):
        Checkpoint(path, {}, may_add=False).write({"state": {1}})


@pytest.mark.parametrize(("make", "saves"), [(lambda: None, 4), (Meter, 33)], ids=["embedded", "sampler"])
def test_saving_encodes_each_record_once_and_waits_where_steps_are_free(path, monkeypatch, make, saves):
    encoded, digested = [], []
    encode, digest = journal.encoded, checkpoints._digest
    monkeypatch.setattr(journal, "_LEAST_PAUSE", np.inf)
    monkeypatch.setattr(journal, "encoded", lambda record: encoded.append(record) or encode(record))
    monkeypatch.setattr(checkpoints, "_digest", lambda content: digested.append(content) or digest(content))
    result = Descent(10**5, max_iterations=30, primitive=make(), checkpoint=path).minimize(ENERGY)
    assert tuple(encoded) == result.history and len(digested) == saves


def test_options_gained_in_a_later_release_do_not_change_the_identity(path):
    def release(*gained):
        prices = dataclasses.make_dataclass("CostModel", gained[:1], bases=(CostModel,), frozen=True, kw_only=True)
        method = dataclasses.make_dataclass("Descent", gained, bases=(Descent,), eq=False, kw_only=True)
        return method(2000, cost_model=prices(per_job=1), checkpoint=path)

    partial = interrupt(release())
    later = release(("extra", float, 0.5), ("more", list, dataclasses.field(default_factory=list)))
    assert contents(later.minimize(ENERGY))[1:4] == contents(partial)[1:]
