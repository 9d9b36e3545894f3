"""How a job reaches a primitive and comes back."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, PrimitiveResult
from qiskit.providers import BackendV2

from qshotopt.execution import packing
from qshotopt.execution.seeding import layers_of, reseeded, swapped, takes_seed
from qshotopt.simulator.aer import LONGEST_AER_BLOCK


class JobFailed(RuntimeError):
    """A job ended without a result.

    Attributes:
        qpu_seconds: The usage that the service reported for it, or `None` if it reported none.
        retryable: Whether sending the same work again makes sense. It does not after a cancellation.
        accepted: Whether the service took the job at all. If not, the ledger does not count it.
    """

    def __init__(
        self, message: str, *, qpu_seconds: float | None = None, retryable: bool = True, accepted: bool = True
    ) -> None:
        super().__init__(message)
        self.qpu_seconds = qpu_seconds
        self.retryable = retryable
        self.accepted = accepted


class JobTimedOut(JobFailed):
    """A job was stopped at the limit on its time. A smaller one may succeed."""


class UnusableSubmission(Exception):
    """The job in flight cannot stand for the one that is wanted: it is another, or the service will not show it."""


class Submission(NamedTuple):
    """A job that is about to be sent to a service, or has been, and all that it takes to find it again.

    Attributes:
        tag: Of this submission alone.
        fingerprint: Of its circuits, angles and shots. Without one, the job can be billed but not used.
        job_id: Once the service has given one.
        session_id, session_seconds: If it is in a Session: which, and how much of that one's time was billed before.
        shots, circuits: Its size.
    """

    tag: str | None
    fingerprint: str | None
    job_id: str | None = None
    session_id: str | None = None
    session_seconds: float | None = None
    shots: int = 0
    circuits: int = 0


class Ticket(NamedTuple):
    """Lets a job outlive its process. `save` hears of a submission before it is made, and again with its id.

    Given such a `submission`, a service fetches its job instead of sending a new one.
    """

    submission: Submission | None = None
    save: Callable[[Submission], None] = lambda submission: None


class Delivery(NamedTuple):
    """What became of a job.

    Attributes:
        result: `None` if it has none, or if that is not wanted.
        qpu_seconds: The usage that it reported.
        job_id: By which the service can be asked for the usage later.
        started: Whether it ran any shot.
        failure: Why it has no result.
        duplicates: Copies of it that the service also accepted.
        jobs: How many of the backend's jobs it was split into.
    """

    result: PrimitiveResult | None
    qpu_seconds: float | None = None
    job_id: str | None = None
    started: bool = True
    failure: JobFailed | None = None
    duplicates: tuple["Delivery", ...] = ()
    jobs: int = 1


def delivered(job: Any) -> Delivery:
    """Wait for any primitive's job. It may report its seconds as Runtime's jobs do, by a method `usage`."""
    result = job.result()
    seconds = job.usage() if callable(getattr(job, "usage", None)) else None
    return Delivery(result, float(seconds) if isinstance(seconds, int | float) and seconds > 0 else None)


class Service:
    """Any V2 primitive, called directly."""

    is_remote = False  # Whether jobs wait in a queue and are paid for.
    is_ibm = False  # Whether they go to IBM's service, which reports their usage and can be asked for them again.
    row_price = packing.LOCAL_ROW_PRICE  # In shots, where the cost model names none.
    max_rows = packing.MAX_LOCAL_ROWS
    checks_isa = False  # Whether a circuit outside the backend's instruction set is refused before it is sent.
    max_job_shots = 2**62
    max_job_seconds = math.inf
    rep_delay: float | None = None  # The pause between shots, if the primitive asks for another than its device's.

    def __init__(self, primitive: Any) -> None:
        self.primitive = primitive

    @property
    def backend(self) -> BackendV2 | None:
        """The backend behind the primitive, if it shows one."""
        for layer in layers_of(self.primitive):
            for name in ("backend", "_backend"):
                if isinstance(backend := getattr(layer, name, None), BackendV2):
                    return backend
        return None

    @property
    def max_block(self) -> int:
        """The most shots that one row may have."""
        backend = self.backend
        return LONGEST_AER_BLOCK if backend is not None and takes_seed(backend) else 100_000

    @property
    def granule(self) -> int:
        """The multiple that the primitive is known, before any job, to round shots up to."""
        return 1

    def kept(self, block: int) -> int:
        """The largest block up to this one that the primitive runs as it is, as far as `granule` does not say."""
        return block

    def adapted(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """The circuit within any limits that the primitive has beyond those of its backend."""
        return circuit

    def cost(self, rows: int, block: int) -> tuple[int, int]:
        """The shots and circuits that a job of `rows` rows at `block` shots runs, with any that the primitive adds."""
        return rows * block, rows

    def run(self, pubs: Sequence[Any], rng: np.random.Generator, ticket: Ticket) -> Delivery:
        """Run one job to its end. A failure that may have been billed is delivered, or raised, as `JobFailed`."""
        with reseeded(self.primitive, rng), ExitStack() as stack:
            for layer in layers_of(self.primitive):
                if isinstance(layer, BackendEstimatorV2):  # Ungrouped, it would run a row's shots for every term.
                    stack.enter_context(swapped(layer.options, "abelian_grouping", True))
            return delivered(self.primitive.run(pubs))

    def allowance(self) -> float:
        """The QPU seconds that the account has left."""
        return math.inf

    def collect(self, submission: Submission) -> Delivery | None:
        """Wait for the job of an earlier submission. `None` says that there is none."""
        return None

    def late_usage(self, job_ids: Sequence[str], *, wait: bool) -> dict[str, float]:
        """The seconds of those of the jobs that have reported their usage since they were delivered."""
        return {}
