"""Submits a job to IBM's service just once, follows it to its end through outages, and finds out what it cost."""

import logging
import re
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from qshotopt.execution.client import api_errors, describe, is_silence, is_transient, status_of
from qshotopt.execution.service import (
    Delivery,
    JobFailed,
    JobTimedOut,
    Submission,
    Ticket,
    UnusableSubmission,
    delivered,
)
from qshotopt.execution.status import announce
from qshotopt.execution.usage import SessionClock, Usage, usage_of

T = TypeVar("T")

TAG = "qshotopt"

_logger = logging.getLogger(__name__)
_sleep = time.sleep

_OUTAGE_SECONDS = 1800  # For how long the service is asked again.
_PAUSES = (1, 2, 4, 8, 15, 30, *[60] * 29)  # Between those attempts.
_FIRST_POLL, _SLOWEST_POLL, _SLOWEST_SESSION_POLL = 0.1, 5.0, 0.25
_SHORT_WAIT = (0.5, 0.5)  # A finished job's result and usage can lag behind its status.
_LONG_WAIT = (1, 2, 4, 8, 15, 30)  # For usage that is worth waiting for.
_NOTABLE_WAIT = 60  # Seconds in the queue.
_BEST_FIRST = ("DONE", "RUNNING", "QUEUED", "INITIALIZING", "ERROR", "CANCELLED")
_CLOSED = re.compile(r"\b1217\b|session (is|was|has been) closed", re.IGNORECASE)
_TIMED_OUT = re.compile(r"\bError code 1305\b")
_CLOSED_MESSAGE = "The session is closed. Make the primitive in a new Session or Batch, or in job mode."


class ServiceUnreachable(ConnectionError):
    """The service gave no answer about a job. Unlike a failed job, it may yet deliver: do not send it again."""


def closed_session() -> JobFailed:
    return JobFailed(_CLOSED_MESSAGE, qpu_seconds=0.0, retryable=False, accepted=False)


class RemoteJobs:
    """The jobs of one `QiskitRuntimeService`, in a Session, in a Batch, or (`mode=None`) each on its own.

    Each submission has a tag of its own, which is saved before anything is sent. The tag finds a job whose id never
    arrived, and the duplicates that the client makes when it repeats a request that the service had accepted.
    """

    def __init__(self, service: Any, mode: Any) -> None:
        from qiskit_ibm_runtime import Batch

        self._service = service
        self._session_id = None if mode is None or isinstance(mode, Batch) else mode.session_id
        self._clocks: dict[str | None, SessionClock] = {}
        self._unsettled: dict[str, Any] = {}

    def run(self, submit: Callable[[str], Any], fingerprint: str, ticket: Ticket) -> Delivery:
        """Fetch the ticket's job if the service has it, or else call `submit` with a tag. Wait for its end."""
        from qiskit_ibm_runtime import RuntimeJobV2

        earlier = ticket.submission
        if earlier is not None:
            if earlier.fingerprint != fingerprint or (jobs := self._find(earlier)) is None:
                raise UnusableSubmission
            if jobs:
                return self._follow(jobs, earlier, ticket.save)
        # A request that is still on its way may yet become a job. Under the same tag, that is seen as a duplicate.
        tag = earlier.tag if earlier and earlier.tag else f"{TAG}-{secrets.token_hex(7)}"
        if clock := self._clock(self._session_id):
            clock.start()
        submission = Submission(tag, fingerprint, None, self._session_id, clock.billed if clock else None)
        ticket.save(submission)
        job = self._submit(submit, tag)
        if not isinstance(job, RuntimeJobV2):  # What a wrapper's own job makes of the result cannot be fetched again.
            ticket.save(submission._replace(fingerprint=None))
            return delivered(job)
        ticket.save(submission := submission._replace(job_id=job.job_id()))
        return self._follow([job], submission, ticket.save)

    def collect(self, submission: Submission) -> Delivery | None:
        """Wait for an earlier submission. `None` says that the service never got it."""
        jobs = self._find(submission)
        if jobs is None:
            return Delivery(None, job_id=submission.job_id or submission.tag)
        return self._follow(jobs, submission, lambda _: None) if jobs else None

    def late_usage(self, job_ids: Sequence[str], *, wait: bool) -> dict[str, float]:
        """The seconds of those jobs that have reported them by now, or within a minute."""
        reported: dict[str, float] = {}
        is_free = self._session_id is None  # A Session would bill the wait.
        for pause in (*(_LONG_WAIT if wait and is_free else ()), None):
            for job_id in job_ids:
                if job_id not in reported and (seconds := self._late_seconds(job_id)) is not None:
                    reported[job_id] = seconds
            if pause is None or len(reported) == len(job_ids):
                break
            _sleep(pause)
        return reported

    # Finding a job.

    def _submit(self, submit: Callable[[str], Any], tag: str) -> Any:
        """The job. A refusal is never retryable: the client has retried already."""
        try:
            return submit(tag)
        except JobFailed as failure:
            if failure.accepted:
                raise
            refusal = str(failure)
        except api_errors() as error:
            problem, was_silent = describe(error, self._service), is_silence(error)
            refusal = _CLOSED_MESSAGE if _CLOSED.search(str(error)) else ""
        if not refusal:
            if jobs := self._tagged(tag):  # Only the answer was lost.
                return jobs[0]
            if was_silent:
                raise _unreachable(f"the job with the tag {tag}", problem)
            refusal = f"The service did not confirm the job: {problem} It is not counted."
            refusal += f" If it was queued all the same, it has the tag {tag}."
        held = clock.charge(None, 0.0) if (clock := self._clock(self._session_id)) else 0.0
        raise JobFailed(refusal, qpu_seconds=held, retryable=False, accepted=False)

    def _find(self, submission: Submission) -> list[Any] | None:
        """The jobs that came of a submission, or `None` if there may be one that the service will not show."""
        from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

        def look_up() -> list[Any] | None:
            with suppress(RuntimeJobNotFound):
                return [self._service.job(submission.job_id)]
            return None

        if clock := self._clock(submission.session_id):
            clock.billed = submission.session_seconds
        if submission.job_id is None:
            return self._tagged(submission.tag)
        return self._patiently(f"job {submission.job_id}", look_up)

    def _tagged(self, tag: str | None) -> list[Any] | None:
        """The jobs that have the tag, or `None` if the service refuses to list any."""
        if tag is None:
            return None
        jobs = self._unless_refused(f"the job with the tag {tag}", lambda: self._service.jobs(job_tags=[tag]))
        return jobs and [job for job in jobs if tag in (job.tags or ())]

    # Following it.

    def _follow(self, jobs: list[Any], submission: Submission, save: Callable[[Submission], None]) -> Delivery:
        """Wait for the job that has come furthest, and cancel its duplicates."""
        listed = self._tagged(submission.tag)
        jobs = _union(jobs, listed)
        if len(jobs) > 1:
            jobs.sort(key=lambda job: _BEST_FIRST.index(self._ask(job, job.status)))
        if jobs[0].job_id() != submission.job_id:
            save(submission._replace(job_id=jobs[0].job_id()))
        duplicates = [self._discard(job) for job in jobs[1:]]
        self._wait(jobs[0])
        if listed is not None and len(listed) < len(jobs):  # The list lags behind, so it may have missed others too.
            duplicates += [self._discard(job) for job in _union(jobs, self._tagged(submission.tag))[len(jobs) :]]
        result, failure = self._outcome(jobs[0])
        seconds, started = self._usage(jobs[0])
        if (clock := self._clock(submission.session_id)) and clock.billed is not None:
            of_duplicates = sum(duplicate.qpu_seconds or 0 for duplicate in duplicates)
            seconds = clock.charge(jobs[0].job_id(), None if seconds is None else seconds + of_duplicates)
            duplicates = [duplicate._replace(qpu_seconds=0.0) for duplicate in duplicates]
        if failure is not None:
            failure.qpu_seconds = seconds
        return Delivery(result, seconds, jobs[0].job_id(), started, failure, tuple(duplicates))

    def _discard(self, job: Any) -> Delivery:
        _logger.warning("Job %s is a duplicate that the client made. It is cancelled if it has not run.", job.job_id())
        if not self._ask(job, job.in_final_state):
            with suppress(*api_errors()):
                job.cancel()
            self._wait(job)
        seconds, started = self._usage(job)
        return Delivery(None, seconds, job.job_id(), started)

    def _wait(self, job: Any) -> None:
        pause, slowest = _FIRST_POLL, _SLOWEST_POLL if self._session_id is None else _SLOWEST_SESSION_POLL
        waited = 0.0
        announced = None
        while True:
            status = self._ask(job, job.status)
            is_overdue = status == "QUEUED" and waited > _NOTABLE_WAIT
            if (status, is_overdue) != announced:
                announce(job.job_id(), "failed" if status == "ERROR" else status.lower(), is_overdue=is_overdue)
                announced = (status, is_overdue)
            if status in job.JOB_FINAL_STATES:
                return
            _sleep(pause)
            waited += pause
            pause = min(1.2 * pause, slowest)

    def _outcome(self, job: Any) -> tuple[Any, JobFailed | None]:
        """The result of a job that has ended, or why there is none."""
        name = job.job_id()
        if job.cancelled():
            return None, JobFailed(f"Job {name} was cancelled.", retryable=False)
        if job.errored():
            reason = describe(job._reason or job.error_message() or "no reason was given", self._service)
            kind = JobTimedOut if _TIMED_OUT.search(reason) else JobFailed
            return None, kind(f"Job {name} failed: {reason}", retryable=not _CLOSED.search(reason))
        if (result := _soon(lambda: self._ask(job, lambda: _result_if_kept(job)), lambda got: got is not None)) is None:
            return None, JobFailed(f"Job {name} ran, but the service has no result for it.")
        return result, None

    def _usage(self, job: Any) -> Usage:
        """That of a job with a result can be settled later. Of any other, it also tells whether shots have run."""

        def look() -> Usage:
            if not job.done():
                return self._unless_refused(f"job {job.job_id()}", lambda: usage_of(job)) or Usage(None, True)
            with suppress(*api_errors()):
                return usage_of(job)
            return Usage(None, True)

        is_billed_for_waiting = self._session_id is not None
        usage = _soon(look, lambda got: got.seconds is not None or is_billed_for_waiting)
        if usage.seconds is None:
            self._unsettled[job.job_id()] = job
        return usage

    def _late_seconds(self, job_id: str) -> float | None:
        with suppress(*api_errors()):
            if job_id not in self._unsettled:
                self._unsettled[job_id] = self._service.job(job_id)
            job = self._unsettled[job_id]
            seconds, clock = usage_of(job).seconds, self._clocks.get(job._session_id)
            return seconds if clock is None else clock.charge(job_id, seconds)
        return None

    def _clock(self, session_id: str | None) -> SessionClock | None:
        if session_id is None:
            return None
        return self._clocks.setdefault(session_id, SessionClock(self._service, session_id))

    def _ask(self, job: Any, question: Callable[[], T]) -> T:
        return self._patiently(f"job {job.job_id()}", question)

    def _unless_refused(self, subject: str, ask: Callable[[], T]) -> T | None:
        """The answer, or `None` if it is a question that the service does not take from this account."""

        def question() -> T | None:
            try:
                return ask()
            except api_errors() as error:
                if is_transient(error) or status_of(error) == 401:
                    raise
                return None

        return self._patiently(subject, question)

    def _patiently(self, subject: str, ask: Callable[[], T]) -> T:
        """Repeat a question through an outage. A refusal, such as a revoked key, gets one more try."""
        deadline = time.monotonic() + _OUTAGE_SECONDS
        for attempt, pause in enumerate([*_PAUSES, None]):
            try:
                return ask()
            except api_errors() as error:
                problem = describe(error, self._service)
                if pause is None or time.monotonic() > deadline or (attempt and not is_transient(error)):
                    break
            _logger.warning("No answer about %s; asking again in %d s. %s", subject, pause, problem)
            _sleep(pause)
        raise _unreachable(subject, problem)


def _unreachable(subject: str, problem: str) -> ServiceUnreachable:
    return ServiceUnreachable(
        f"The service gives no answer about {subject}: {problem} The job was not cancelled. A run with checkpoint= "
        "fetches it when it resumes."
    )


def _union(jobs: list[Any], more: list[Any] | None) -> list[Any]:
    known = {job.job_id() for job in jobs}
    return [*jobs, *(job for job in more or () if job.job_id() not in known)]


def _soon(ask: Callable[[], T], is_ready: Callable[[T], bool]) -> T:
    """The first answer that is ready, or else the last of a few."""
    for pause in _SHORT_WAIT:
        if is_ready(answer := ask()):
            return answer
        _sleep(pause)
    return ask()


def _result_if_kept(job: Any) -> Any:
    """`None` where there is no result to fetch, as when that of a private job has been read once."""
    try:
        return job.result()
    except api_errors() as error:
        if status_of(error) in (404, 410):
            return None
        raise
