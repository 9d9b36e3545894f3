"""Makes each job of a run happen whole or not at all, with retries, and keeps the checkpoint up to date."""

import logging
from collections.abc import Callable

from qshotopt.execution import billing
from qshotopt.execution.batches import Job
from qshotopt.execution.ledger import Bill
from qshotopt.execution.service import JobFailed, JobTimedOut, Submission, Ticket, UnusableSubmission
from qshotopt.runs.apparatus import Apparatus
from qshotopt.runs.results import Record
from qshotopt.runs.saving.journal import Journal
from qshotopt.runs.snapshots import Snapshot

_logger = logging.getLogger(__name__)


class Transactions:
    """A run's last snapshot and its history, and the way from one snapshot to the next, or back.

    Attributes:
        now: The last snapshot.
        history: A record of each iteration up to it.
        journal: Where they are saved, if the run has a checkpoint.
    """

    def __init__(self, first: Snapshot, apparatus: Apparatus) -> None:
        self._apparatus = apparatus
        self._sizer = apparatus.sizer
        self._executor = apparatus.executor
        self._ledger = apparatus.executor.ledger
        self._sent: Job | None = None  # The job that has been sent since the last snapshot.
        self._loose_end: tuple[Bill, str] | None = None  # If that was interrupted: the true bill, and a note on it.
        self.now = self._with_machinery(first)
        self.history: list[Record] = []
        self.journal: Journal | None = None

    def resume(self, snapshot: Snapshot, history: list[Record]) -> None:
        self.now = snapshot
        self.history = history
        self.restore()

    def bill(self) -> tuple[Bill, str]:
        """What has been spent, and a note if a job was interrupted."""
        bill, note = self._loose_end or (self._ledger.spent, "")
        if (submission := self.now.submission) is None or self._is_charged(bill):
            return bill, note
        if submission.job_id is None:
            return bill, f"A job with the tag {submission.tag} may have reached the service, and is not on the bill."
        note = f"Job {submission.job_id} is still with the service, and is billed as quoted."
        return bill.plus(self._ledger.quote(submission.shots, submission.circuits)), note

    def ticket(self, job: Job) -> Ticket:
        """Take note of a job that is about to be sent. A service that can find it again has that saved at once."""

        def save(submission: Submission) -> None:
            self.now = self.now._replace(submission=submission._replace(shots=job.shots, circuits=job.circuits))
            self.save()

        if job.shots:
            self._sent = job
        return Ticket(self.now.submission, save)

    def attempt(self, action: Callable[[], Snapshot]) -> None:
        """Do all of an action or, if it raises, none of it. A failed job is sent again."""
        retries_left = self._apparatus.options.retries
        while True:
            try:
                return self._atomically(action)
            except UnusableSubmission:
                self._atomically(self._write_off)
            except JobFailed as failure:
                if not (failure.retryable and retries_left):
                    raise
                retries_left -= 1
                self.save()

    def commit(self, snapshot: Snapshot) -> None:
        """Move on to a snapshot, in one assignment."""
        self._sent, self._loose_end, self.now = None, None, self._with_machinery(snapshot)
        self.save(can_wait=self._executor.is_replayable and snapshot.stop is None)

    def settle(self) -> None:
        """Wait a while for the usage that is still an estimate."""
        if self._ledger.unsettled:
            self._atomically(self._settled)

    def _atomically(self, action: Callable[[], Snapshot]) -> None:
        before = self.now
        try:
            snapshot = action()
            if snapshot.submission is not None and self._sent is None:  # The action had no use for the job in flight.
                raise UnusableSubmission
            self.commit(snapshot._replace(submission=None))
        except BaseException as error:
            if self.now.machinery is before.machinery:  # Otherwise it was done, and only its saving is not.
                self._roll_back(error)
            raise

    def _settled(self) -> Snapshot:
        billing.settle(self._executor.service, self._ledger, wait=True)
        return self.now

    def _write_off(self) -> Snapshot:
        """Pay for a job in flight that the run cannot read, as when another release has planned it."""
        submission = self.now.submission
        assert submission is not None
        if billing.write_off(self._executor.service, self._ledger, submission):
            name = submission.job_id or submission.tag
            _logger.warning("The job %s is on the bill, but its result cannot be used by the resumed run.", name)
        return self.now._replace(submission=None)

    def _roll_back(self, error: BaseException) -> None:
        """Return to the last snapshot. What has run since goes on its bill, unless it can be had again for nothing."""
        now, job, bill, note = self.now, self._sent, self._ledger.spent, ""
        if isinstance(error, JobTimedOut) and job is not None:
            self._sizer.learn_timeout(job, error.qpu_seconds)
        has_failed = isinstance(error, JobFailed) and (job is not None or now.submission is None)
        if has_failed or (now.submission is None and not self._executor.is_replayable):
            if job is not None and not has_failed and not self._is_charged(bill):
                note = f"A job of {job.shots} shots gave no result, and is not on the bill."
            learned = {"ledger": self._ledger.state(), "sizer": self._sizer.state()}
            self.now = now._replace(machinery=now.machinery | learned, submission=None)
        elif now.submission is not None and job is not None and not now.submission.shots:
            # A checkpoint of version 1 does not have the size of its job. It is likely to be much like this one.
            self.now = now._replace(submission=now.submission._replace(shots=job.shots, circuits=job.circuits))
        self._sent, self._loose_end = None, (bill, note)
        self.restore()

    def _is_charged(self, bill: Bill) -> bool:
        """Whether a job has been added to the bill since the last snapshot."""
        return bill.jobs != Bill(*self.now.machinery["ledger"]["spent"]).jobs

    def _with_machinery(self, snapshot: Snapshot) -> Snapshot:
        self._apparatus.follow(snapshot)
        return snapshot._replace(machinery=self._apparatus.state())

    def restore(self) -> None:
        """Put everything back as it was at the last snapshot."""
        self._apparatus.restore(self.now)
        del self.history[self.now.nit :]

    def save(self, *, can_wait: bool = False) -> None:
        if self.journal is not None:
            self.journal.save(self.now, self.history, can_wait=can_wait)
