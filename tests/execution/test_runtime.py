import logging
import socket
import subprocess
import sys
import traceback

import numpy as np
import pytest
from qiskit.primitives import BaseSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Batch, EstimatorV2, SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qshotopt.execution.connect import connect
from qshotopt.execution.ledger import Bill
from qshotopt.execution.remote import ServiceUnreachable
from qshotopt.execution.service import JobFailed, UnusableSubmission
from tests.execution.fake_service import CLIENT_ATTEMPTS, TOKEN, Fate
from tests.execution.problems import COINS, expected, job_for, means_of, rows_of, run, shots_in

ANGLES = [[0.4, 2.0], [2.5, 1.0]]


@pytest.fixture
def executor(ibm):
    return connect(SamplerV2(mode=ibm.backend), None)


def failure_of(executor, **ticket):
    with pytest.raises(JobFailed) as caught:
        run(executor, job_for(executor), **ticket)
    return caught.value


@pytest.mark.parametrize("mode", [None, Batch, Session])
@pytest.mark.parametrize("kind", [SamplerV2, EstimatorV2])
def test_a_job_is_right_tagged_and_charged_as_it_ran(ibm, kind, mode):
    primitive = kind(mode=mode(ibm.backend) if mode else ibm.backend, options={"environment": {"job_tags": ["mine"]}})
    options, before = primitive.options, primitive.options.model_dump()
    executor = connect(primitive, None)
    assert executor.service.is_remote and executor.backend is ibm.backend
    ibm.script(Fate(usage=7))
    job, heard = job_for(executor, ANGLES, [1024, 2048], batches=2), []
    np.testing.assert_allclose(means_of(run(executor, job, save=heard.append)), expected(ANGLES * 2), atol=0.13)
    (ran,) = ibm.jobs
    assert executor.ledger.spent == Bill(ran.shots, job.circuits, 1, 7) and job.shots == ran.shots
    assert [submission.job_id for submission in heard] == [None, ran.id]
    assert (ran.tags, ran.session_id) == (["mine", "qshotopt", heard[0].tag], mode and "session-0")
    assert primitive.options is options and options.model_dump() == before


def test_a_job_has_at_most_eight_tags_and_keeps_the_one_that_finds_it(ibm):
    def tagged(tags):
        return connect(SamplerV2(mode=ibm.backend, options={"environment": {"job_tags": list(tags)}}), None)

    executor, heard = tagged("abcdefg"), []
    run(executor, job_for(executor), save=heard.append)
    assert ibm.jobs[0].tags == [*"abcdefg", heard[0].tag]
    with pytest.raises(ValueError, match="Keep at most 7"):
        tagged("abcdefgh")


def test_a_backend_alone_gets_a_sampler_within_the_limits(ibm):
    service = connect(None, ibm.backend).service
    assert isinstance(service.primitive, SamplerV2) and service.is_remote
    assert (service.max_job_shots, service.max_block, service.granule) == (10_000_000, 100_000, 1)
    brief = connect(SamplerV2(mode=ibm.backend, options={"max_execution_time": 9}), None).service
    assert brief.max_block == brief.max_job_shots == pytest.approx(20_000, abs=1)
    slow = connect(SamplerV2(mode=ibm.backend, options={"execution": {"rep_delay": 0.01}}), None).service
    assert slow.max_job_shots * 0.01 < 3 * 3600


@pytest.mark.parametrize(
    ("twirling", "granule"),
    [
        ({}, 1),
        ({"shots_per_randomization": 64}, 64),
        ({"shots_per_randomization": 1}, 1),
        ({"shots_per_randomization": 5}, 5),
        ({"num_randomizations": 3}, 3),
        ({"num_randomizations": 3, "shots_per_randomization": 5}, 15),
    ],
)
def test_twirling_is_known_to_round_before_the_first_job(ibm, twirling, granule):
    executor = connect(SamplerV2(mode=ibm.backend, options={"twirling": {"enable_measure": True, **twirling}}), None)
    assert executor.granule == granule
    job = job_for(executor, [[0, np.pi], [np.pi, 0]], [10, 100])
    samples = run(executor, job)
    np.testing.assert_array_equal(means_of(samples), [[1, -1, -1], [-1, -1, 1]])
    assert job.shots == ibm.shots == executor.ledger.spent.shots == shots_in(samples)


@pytest.mark.parametrize("shots", [63, 100, 2047, 9001])
def test_long_twirled_rows_are_not_rounded_again(ibm, shots):
    executor = connect(SamplerV2(mode=ibm.backend, options={"twirling": {"enable_gates": True}}), None)
    job = job_for(executor, [COINS], shots)
    run(executor, job)
    assert job.shots == ibm.shots


def test_shots_that_the_service_rounds_up_are_counted_and_then_expected(ibm, executor):
    ibm.default_fate = Fate(round_up_to=50)
    assert shots_in(run(executor, job_for(executor, shots=10))) == executor.ledger.spent.shots == ibm.shots == 100
    job = job_for(executor, shots=10)
    run(executor, job)
    assert job.shots == ibm.jobs[1].shots


@pytest.mark.parametrize(
    "options",
    [
        {"resilience_level": 0},
        {"resilience": {"measure_noise_learning": {"num_randomizations": 7}}},
        {"twirling": {"shots_per_randomization": 16}},
        {"resilience_level": 2, "resilience": {"zne": {"extrapolator": "linear"}}},
        {"resilience": {"zne_mitigation": True, "zne": {"noise_factors": [1, 3], "extrapolator": "linear"}}},
    ],
    ids=["plain", "calibration", "short twirls", "level 2", "two factors"],
)
def test_the_shots_of_resilience_are_quoted_and_charged(ibm, options):
    executor = connect(EstimatorV2(mode=ibm.backend, options=options), None)
    job = job_for(executor, ANGLES, 500)
    np.testing.assert_allclose(means_of(run(executor, job)), expected(ANGLES), atol=0.25)
    assert job.shots == ibm.shots == executor.ledger.spent.shots


@pytest.mark.parametrize(("twirls", "calibrated"), [("auto", range(64, 80)), (3, range(3, 3 * 6 + 1))])
def test_the_default_estimator_runs_short_rows_and_still_twirls_and_calibrates(ibm, twirls, calibrated):
    options = {"resilience": {"measure_noise_learning": {"num_randomizations": twirls}}}
    executor = connect(EstimatorV2(mode=ibm.backend, options=options), None)
    job = job_for(executor, [[0, np.pi], [np.pi, 0]] * 8, 12)
    np.testing.assert_allclose(means_of(run(executor, job)), [[1, -1, -1], [-1, -1, 1]] * 8)
    *rows, calibration = ibm.jobs[0].program.items
    assert all(hasattr(item, "samplex") for item in rows) and calibration.size() * job.block in calibrated
    assert job.shots == ibm.shots == 16 * 12 + calibration.size() * job.block


def test_short_rows_still_have_their_readout_errors_mitigated():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.98, 0.02], [0.2, 0.8]])
    options = {"resilience": {"measure_noise_learning": {"num_randomizations": 150}}}
    executor = connect(EstimatorV2(AerSimulator(noise_model=noise), options=options), None)
    means = means_of(run(executor, job_for(executor, [[0, np.pi]] * 75, 32)))
    np.testing.assert_allclose(np.mean(means, axis=0), [1, -1, -1], atol=0.2)  # Unmitigated: 0.96, -0.6 and -0.58.


def test_what_cannot_be_counted_or_run_is_refused_first(ibm):
    with pytest.raises(ValueError, match=r"pec_mitigation.*Set it to False"):
        connect(EstimatorV2(mode=ibm.backend, options={"resilience": {"pec_mitigation": True}}), None)
    with pytest.raises(ValueError, match="'classified', not 'kerneled'"):
        connect(SamplerV2(mode=ibm.backend, options={"execution": {"meas_type": "kerneled"}}), None)
    with pytest.raises(ValueError, match="primitive's backend, ibm_loopback: the backend has no 'ry'"):
        job_for(connect(SamplerV2(mode=ibm.backend), AerSimulator()))
    assert not ibm.jobs


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_deprecated_primitives_are_refused():
    from qiskit_ibm_runtime.server_side.sampler import SamplerV2 as OldSampler

    with pytest.raises(TypeError, match="Import SamplerV2 or EstimatorV2 from qiskit_ibm_runtime"):
        connect(OldSampler(mode=AerSimulator()), None)


@pytest.mark.parametrize(
    ("fate", "words", "seconds", "retryable"),
    [
        (Fate("failed", usage=3), "job-0 failed: .*electronics", 3, True),
        (Fate("failed", started=False), "failed", 0, True),
        (Fate("failed", started=False, usage="pending"), "failed", 0, True),
        (Fate("failed", usage="pending"), "failed", None, True),
        (Fate("failed", started=False, reason="Session has been closed."), "closed", 0, False),
        (Fate("timed out", usage=5), "1305", 5, True),
        (Fate("cancelled", usage=1), "cancelled", 1, False),
        (Fate("cancelled", started=False), "cancelled", 0, False),
    ],
)
def test_a_job_that_ends_badly_is_charged_and_not_sent_again(ibm, executor, fate, words, seconds, retryable):
    ibm.script(fate)
    with pytest.raises(JobFailed, match=words) as caught:
        run(executor, job_for(executor))
    assert (caught.value.qpu_seconds, caught.value.retryable) == (seconds, retryable)
    spent = executor.ledger.spent
    assert (spent.shots, spent.jobs) == (ibm.shots, len(ibm.jobs)) and spent.jobs == 1
    assert round(spent.qpu_seconds) == ibm.jobs[0].usage


@pytest.mark.parametrize("mode", [Batch, Session])
@pytest.mark.parametrize("by_service", [False, True])
def test_a_closed_session_costs_nothing(ibm, mode, by_service):
    session = mode(ibm.backend)
    executor = connect(SamplerV2(mode=session), None)
    ibm.close_sessions() if by_service else session.close()
    failure = failure_of(executor)
    assert "session is closed" in str(failure) and not failure.retryable and failure.qpu_seconds == 0
    assert executor.ledger.spent == Bill() and not ibm.jobs


@pytest.mark.parametrize(("mode", "seconds"), [(Session, 20), (Batch, 6)])
def test_only_a_session_is_charged_for_the_time_that_it_holds(ibm, mode, seconds):
    executor = connect(SamplerV2(mode=mode(ibm.backend)), None)
    session = ibm.sessions["session-0"]
    session["elapsed_time"] = 100
    ibm.on_poll = lambda job: session.update(elapsed_time=100 + 10 * len(ibm.jobs))
    ibm.default_fate = Fate(usage=3)
    for _ in range(2):
        run(executor, job_for(executor))
    assert executor.ledger.spent.qpu_seconds == seconds


def test_submission_is_retried_only_by_the_client(ibm, executor):
    ibm.outage("submit", CLIENT_ATTEMPTS)
    failure = failure_of(executor)
    assert "did not confirm" in str(failure) and not failure.retryable
    assert executor.ledger.spent == Bill() and not ibm.jobs
    ibm.outage("submit", 1)
    run(executor, job_for(executor))
    assert len(ibm.jobs) == executor.ledger.spent.jobs == 1


@pytest.mark.parametrize(("where", "status"), [("status", 503), ("status", 429), ("results", 503), ("metrics", 503)])
def test_an_outage_does_not_lose_the_job(ibm, executor, where, status):
    ibm.outage(where, 3 * CLIENT_ATTEMPTS, status)
    assert shots_in(run(executor, job_for(executor))) == ibm.shots == executor.ledger.spent.shots
    assert len(ibm.jobs) == 1 and round(executor.ledger.spent.qpu_seconds) == ibm.jobs[0].usage


@pytest.mark.parametrize("status", [503, 401])
def test_after_a_lasting_outage_the_job_is_fetched_by_its_id(ibm, executor, status):
    ibm.outage("status", 10_000, status)
    job, heard = job_for(executor), []
    with pytest.raises(ServiceUnreachable, match=r"job-0.*checkpoint="):
        run(executor, job, save=heard.append)
    ibm.outage("status", CLIENT_ATTEMPTS)
    assert shots_in(run(executor, job, submission=heard[-1])) == executor.ledger.spent.shots == ibm.shots
    assert len(ibm.jobs) == 1


@pytest.mark.parametrize("kind", [SamplerV2, EstimatorV2])
def test_a_queued_job_outlives_its_executor_and_session(ibm, kind):
    def interrupt(submission):
        heard.append(submission)
        if submission.job_id:
            assert ibm.jobs[0].status == "Queued"
            raise KeyboardInterrupt

    heard = []
    ibm.script(Fate(hang=True))
    with Session(ibm.backend) as session, pytest.raises(KeyboardInterrupt):
        first = connect(kind(mode=session), None)
        run(first, job_for(first), save=interrupt)
    polls = []
    ibm.on_poll = lambda job: ibm.release() if len(polls) == 4 else polls.append(job)
    second = connect(kind(mode=session), None)
    samples = run(second, job_for(second), submission=heard[-1])
    np.testing.assert_allclose(means_of(samples), expected(ANGLES), atol=0.25)
    assert len(ibm.jobs) == 1 and second.ledger.spent.shots == ibm.shots


def test_a_submission_stands_only_for_the_very_same_job(ibm, executor):
    heard = []
    run(executor, job_for(executor), save=heard.append)
    for other in (job_for(executor, ANGLES[::-1]), job_for(executor, shots=128), job_for(executor, [COINS] * 3)):
        with pytest.raises(UnusableSubmission):
            run(executor, other, submission=heard[-1])
    with pytest.raises(UnusableSubmission):
        run(executor, job_for(executor), submission=heard[-1]._replace(job_id="forgotten"))
    assert len(ibm.jobs) == 1


def test_a_result_that_is_gone_is_a_failure_that_was_paid_for(ibm, executor):
    ibm.outage("results", 100, 404)
    assert failure_of(executor).retryable and executor.ledger.spent.shots == ibm.shots > 0


@pytest.mark.parametrize("where", ["submit", "status", "reason"])
def test_no_token_reaches_a_message_or_a_log(ibm, executor, caplog, where):
    caplog.set_level(logging.DEBUG, "qshotopt")
    ibm.script(Fate("failed", reason=f"Refused {TOKEN}, sent as Bearer abc.def."))
    ibm.outage(where, 100, 403)
    with pytest.raises((JobFailed, ServiceUnreachable), match=r"\*\*\*") as caught:
        run(executor, job_for(executor))
    text = "".join(traceback.format_exception(caught.value)) + caplog.text
    assert TOKEN not in text and "abc.def" not in text


def test_a_wrapped_sampler_is_still_known_to_be_remote(ibm):
    class Wrapper(BaseSamplerV2):
        def __init__(self, inner):
            self.inner = inner

        def run(self, pubs, *, shots=None):
            return self.inner.run(pubs, shots=shots)

    executor = connect(Wrapper(SamplerV2(mode=ibm.backend)), None)
    run(executor, job_for(executor))
    assert executor.service.is_remote and "qshotopt" in ibm.jobs[0].tags


@pytest.mark.parametrize(
    "make",
    [
        lambda: SamplerV2(mode=FakeManilaV2(), options={"simulator": {"seed_simulator": 1}}),
        lambda: SamplerV2(mode=Session(AerSimulator(seed_simulator=1)), options={"twirling": {"enable_gates": True}}),
        lambda: EstimatorV2(mode=Batch(FakeManilaV2()), options={"simulator": {"seed_simulator": 1}}),
        lambda: EstimatorV2(mode=AerSimulator(), options={"resilience_level": 0}),
    ],
    ids=["sampler", "twirled in a session", "estimator in a batch", "estimator on aer"],
)
def test_local_mode_has_fresh_noise_that_a_seed_reproduces(make):
    primitive = make()
    before = dict(vars(primitive)), primitive.options.model_dump()
    executor = connect(primitive, None)
    assert not executor.service.is_remote and executor.service.max_block == 2048
    job, heard = job_for(executor, [COINS] * 2, 128, batches=2), []
    first, again, other = (
        [row.tobytes() for row in rows_of(run(executor, job, seed, save=heard.append))] for seed in (0, 0, 1)
    )
    assert first == again and len({*first, *other}) == 8
    assert executor.ledger.spent[:3] == (3 * job.shots, 3 * job.circuits, 3) and not heard
    assert (vars(primitive), primitive.options.model_dump()) == before


def test_local_mode_keeps_the_noise_of_a_fake_backend():
    executor = connect(SamplerV2(mode=FakeManilaV2()), None)
    assert 0.8 < means_of(run(executor, job_for(executor, [[0, 0]], 2000)))[0, 2] < 0.99


def test_the_package_is_not_imported_until_it_is_used():
    code = "import sys, qshotopt.execution.connect; sys.exit('qiskit_ibm_runtime' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_fake_service_refuses_other_sockets(ibm):
    refused = pytest.raises(RuntimeError, match="Only the fake service")
    with socket.create_server(("127.0.0.1", 0)) as other, socket.socket() as caller, refused:
        caller.connect(other.getsockname())
