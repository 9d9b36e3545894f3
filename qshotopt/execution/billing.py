"""Puts what a service delivered on the ledger: results, failures, duplicates, and usage that is reported late."""

import math
from collections.abc import Callable

from qiskit.primitives import PrimitiveResult

from qshotopt.execution.batches import Job
from qshotopt.execution.ledger import Ledger
from qshotopt.execution.service import Delivery, JobFailed, Service, Submission

_NEWEST_JOBS = 8  # So many unsettled jobs are asked about after each job. At the end of a run, all are.


def result_of(run: Callable[[], Delivery], ledger: Ledger, job: Job) -> tuple[PrimitiveResult, Delivery]:
    """A job's result, and its delivery, which is yet to be charged. A job that fails is charged here, and raises."""
    shots, circuits = job.shots, job.circuits
    try:
        delivery = run()
    except JobFailed as failure:
        if failure.accepted:
            charge(ledger, Delivery(None, failure.qpu_seconds, started=failure.qpu_seconds != 0), shots, circuits)
        else:
            ledger.charge_time(failure.qpu_seconds or 0.0)
        raise
    if delivery.failure is not None:
        charge(ledger, delivery, shots, circuits)
        raise delivery.failure
    return delivery.result, delivery


def charge(ledger: Ledger, delivery: Delivery, shots: int, circuits: int) -> None:
    """Charge a job and its duplicates. How far a failed one came is unknown, so all of it counts if it started."""
    for job in (delivery, *delivery.duplicates):
        size = (shots, circuits) if job.started else (0, 0)
        ledger.charge(*size, job.qpu_seconds, typical=job.result is not None, job_id=job.job_id, jobs=job.jobs)


def write_off(service: Service, ledger: Ledger, submission: Submission) -> bool:
    """Wait for a submission whose result cannot be used, and charge it. Returns whether there was a job to charge."""
    if (delivery := service.collect(submission)) is not None:
        size = None if delivery.result is None else _size_of(delivery.result, service)
        charge(ledger, delivery, *(size or (submission.shots, submission.circuits)))
    return delivery is not None


def settle(service: Service, ledger: Ledger, *, wait: bool) -> None:
    """Replace estimates by the usage that has been reported since. With `wait`, the service is given a while."""
    if job_ids := list(ledger.unsettled):
        for job_id, seconds in service.late_usage(job_ids if wait else job_ids[-_NEWEST_JOBS:], wait=wait).items():
            ledger.settle(job_id, seconds)


def _size_of(result: PrimitiveResult, service: Service) -> tuple[int, int] | None:
    """The shots and circuits of a job, as far as its result shows them. All of its rows have the same shots."""
    rows = sum((pub_result.data.shape or (1,))[-1] for pub_result in result)
    block = getattr(next(iter(result[0].data.values())), "num_shots", None) or result.metadata.get("shots")
    if not block and (precision := result.metadata.get("target_precision")):
        block = math.ceil(1 / precision**2)
    return service.cost(rows, int(block)) if block else None
