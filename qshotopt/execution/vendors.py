"""Backends that come neither from Qiskit nor from IBM, such as IonQ's, IQM's and AQT's.

Qiskit's `BackendSamplerV2` reads a result's `memory` as hexadecimal, and takes a missing one for zeros. Vendors give
bit strings there, or nothing. Their `counts` are right, so the memory is rebuilt from those before the sampler sees it.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result import Result
from qiskit_aer.backends.aerbackend import AerBackend

from qshotopt.execution import packing
from qshotopt.execution.prices import device_setting
from qshotopt.execution.seeding import swapped
from qshotopt.execution.service import Delivery, JobFailed, Service, Ticket
from qshotopt.execution.status import announce

_OWN_PACKAGES = ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")
_USUAL_MAX_SHOTS = 10_000  # IonQ's limit on a circuit, for a backend that states none.
_FEWEST_ROWS = 50  # AQT's limit on a job. A backend that takes fewer gets several jobs for a step.
_NOTABLE_LOSS = 0.05  # Of a job's shots.

_logger = logging.getLogger(__name__)


def is_vendors(backend: BackendV2 | None) -> bool:
    """Whether the backend's class, or its `run`, is from elsewhere, so that its memory cannot be trusted."""
    if backend is None:
        return False
    return type(backend).__module__.partition(".")[0] not in _OWN_PACKAGES or "run" in vars(backend)


class VendorService(Service):
    """A primitive on a vendor's backend. That is taken to be remote, unless it is built on a simulator of devices."""

    def __init__(self, primitive: Any) -> None:
        super().__init__(primitive)
        backend = self.backend
        assert backend is not None
        self._backend = backend
        self.is_remote = not isinstance(backend, AerBackend | GenericBackendV2)
        if self.is_remote:
            allowed = backend.max_circuits or packing.MAX_DEVICE_ROWS
            self.max_rows = min(max(allowed, _FEWEST_ROWS), packing.MAX_DEVICE_ROWS)
            self.max_job_shots = self.max_rows * self.max_block

    @property
    def max_block(self) -> int:
        backend = self._backend
        stated = [getattr(backend, name, None) for name in ("max_shots", "MAX_SHOTS", "_max_shots")]
        stated += [device_setting(backend, "max_shots", None), self._allowed_shots[1]]
        limits = [limit for limit in stated if isinstance(limit, int) and limit > 1]  # IonQ's simulator states 1.
        if self.is_remote and not limits:
            return _USUAL_MAX_SHOTS
        return min([*limits, super().max_block])

    @property
    def granule(self) -> int:
        return max(int(self._allowed_shots[0]), 1)

    @property
    def _allowed_shots(self) -> tuple[int, int | None]:
        """The range to which the backend's options hold `shots`."""
        allowed = getattr(self._backend.options, "validator", {}).get("shots")
        return allowed if isinstance(allowed, tuple) else (1, None)

    def run(self, pubs: Sequence[Any], rng: np.random.Generator, ticket: Ticket) -> Delivery:
        run = self._backend.run
        jobs: list[_CountedJob] = []
        context = copy_context()  # Qiskit's primitives call the backend from another thread.

        def run_for_counts(circuits: Any, **options: Any) -> _CountedJob:
            options.pop("memory", None)
            if options.get("seed_simulator") is None:  # Qiskit's primitives pass it on, and a device may refuse it.
                options.pop("seed_simulator", None)
            jobs.append(_CountedJob(run(circuits, **options), options.get("shots"), rng))
            if self.is_remote:
                context.run(announce, jobs[-1].job_id(), "submitted")
            return jobs[-1]

        with swapped(self._backend, "run", run_for_counts), ExitStack() as stack:
            if (seed := getattr(self._backend.options, "sampler_seed", None)) is not None:
                # IonQ's simulator would draw the same random numbers for every circuit.
                stack.callback(self._backend.set_options, sampler_seed=seed)
                self._backend.set_options(sampler_seed=None)
            return super().run(pubs, rng, ticket)._replace(jobs=max(len(jobs), 1) if self.is_remote else 1)


class _CountedJob:
    """A vendor's job, whose result has the memory that Qiskit expects."""

    def __init__(self, job: Any, shots: int | None, rng: np.random.Generator) -> None:
        self._job = job
        self._shots = shots
        self._rng = rng

    def __getattr__(self, name: str) -> Any:
        return getattr(self._job, name)

    def result(self, *args: Any, **options: Any) -> Result:
        try:
            result = self._job.result(*args, **options)
            if not result.success:
                raise RuntimeError(result.status or "no reason was given")
            counts = [result.get_counts(index) for index in range(len(result.results))]
            shots = self._shots or result.results[0].shots
            for experiment, own in zip(result.results, counts, strict=True):
                experiment.data.memory = _memory(own, shots, self._rng)
        except Exception as error:  # Each vendor has errors of its own. The job may have run, so it is not sent again.
            raise JobFailed(f"Job {self._job.job_id()} gave no counts: {error}", retryable=False) from error
        kept = sum(sum(own.values()) for own in counts) / (shots * len(counts))
        if kept < 1 - _NOTABLE_LOSS:
            _logger.warning(
                "Job %s returned %.0f%% of its shots, so error bars are too narrow.", self._job.job_id(), 100 * kept
            )
        return result


def _memory(counts: dict[str, int], shots: int, rng: np.random.Generator) -> list[str]:
    """Just `shots` outcomes, in random order.

    Counts need not add up to the shots: IonQ rounds them from probabilities, and IQM's heralding drops shots. Those
    that are missing are drawn from the others, which keeps every mean.
    """
    outcomes = [hex(int(bits.replace(" ", ""), 2)) for bits in counts]
    seen = np.repeat(outcomes, [round(count) for count in counts.values()])
    filled = np.concatenate([seen, rng.choice(seen, max(shots - len(seen), 0))])
    return rng.permutation(filled)[:shots].tolist()
