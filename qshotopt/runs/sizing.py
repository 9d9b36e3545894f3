"""Scales a job until the budget and the service allow it."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from qshotopt.execution.batches import Job
from qshotopt.execution.executors import Executor
from qshotopt.execution.ledger import Bill
from qshotopt.execution.prices import FEARED_ROW_SECONDS
from qshotopt.objectives.meters.protocol import Planned
from qshotopt.runs.budget import Budget
from qshotopt.runs.rounding import Rounding

P = TypeVar("P", bound=Planned)
Planner = Callable[[float, np.random.Generator], P]
"""Plans a job with its shots multiplied by a scale. The scale 0 gives the smallest job that is of use."""

_TIME_MARGIN = 0.9  # The share of a job's time limit that is planned for, since a job that passes it is lost.
_LEAST_SHARE_FOR_SHOTS = 0.25  # Of that limit, where the overhead seems to take the rest.
_TRIES = 8  # Shots are allocated partly at random, so the cost of the smallest job varies.
_MOST_STRETCH = 2


class Purpose(Enum):
    """What a job is for, which decides how it may be scaled."""

    STEP = auto()  # It ends an iteration, so the search may end with it, and it may grow to take what is left.
    PART = auto()  # Another job of the search must follow it.
    FINAL = auto()  # It may use the reserve.


class Sized(NamedTuple, Generic[P]):
    """A plan that fits, and whether it takes all that the search had left."""

    planned: P
    is_last: bool = False


class _Timeout(NamedTuple):
    """A limit on one job's seconds, and the shots of the last job that passed it."""

    seconds: float
    shots: float


class Sizer:
    """Finds jobs that stay within the budget and the service's limit on one job."""

    def __init__(self, executor: Executor, budget: Budget) -> None:
        self._executor = executor
        self._budget = budget
        self._rounding = Rounding(executor)
        self._timeout: _Timeout | None = None

    def fit(self, plan: Planner[P], rng: np.random.Generator, purpose: Purpose) -> Sized[P] | None:
        """The job, shrunk if it does not fit, or stretched if less than half of another would be left."""
        with self._rounding.probing(self._budget.total):
            return self._fit(plan, rng, purpose)

    def _fit(self, plan: Planner[P], rng: np.random.Generator, purpose: Purpose) -> Sized[P] | None:
        planned = plan(1.0, rng)
        job = planned.job
        if not job.shots:
            return Sized(planned)
        is_safe = self._safety_check(plan, purpose)
        limit = self._limit(job, purpose)
        leaves_little = purpose is Purpose.STEP and self._budget.room(2, 2 * job.circuits) < 1.5 * job.shots
        if job.shots <= limit and not leaves_little and is_safe(job):
            return Sized(planned)
        if purpose is Purpose.FINAL and self._rounding.may_round(job):
            # Merely shrinking the job would not do: smaller blocks might be rounded up just as far.
            with self._rounding.in_kept_blocks():
                if kept := self._largest_that_fits(plan, 1.0, job.shots, rng, purpose, is_safe):
                    return Sized(kept.planned)
        scale = min(limit / job.shots, _MOST_STRETCH if leaves_little else 1)
        sized = self._largest_that_fits(plan, scale, job.shots, rng, purpose, is_safe)
        is_limited_by_budget = limit < self.largest(job.circuits)
        return sized and Sized(sized.planned, sized.is_last and is_limited_by_budget and purpose is Purpose.STEP)

    def _largest_that_fits(
        self,
        plan: Planner[P],
        scale: float,
        full_shots: int,
        rng: np.random.Generator,
        purpose: Purpose,
        is_safe: Callable[[Job], bool],
    ) -> Sized[P] | None:
        """Lower the scale by what the job is too large, and by a margin that doubles with each try."""
        margin = 0.001
        tries_left = _TRIES  # At the smallest job.
        was_unsafe = False
        while tries_left:
            is_smallest = scale * full_shots < 1
            planned = plan(0.0 if is_smallest else scale, rng)
            job = planned.job
            limit = self._limit(job, purpose)
            if job.shots <= limit:
                if is_safe(job) or (is_smallest and not self._rounding.is_known):
                    # A job that was only made small to be safe leaves room for more.
                    return Sized(planned, is_last=not was_unsafe or 2 * job.shots > limit)
                was_unsafe = True
            tries_left -= is_smallest
            scale *= min(max(limit / job.shots, 0.5), 1 - margin)
            margin = min(2 * margin, 0.5)
        return None

    def smallest(self, plan: Planner[P]) -> Bill:
        """What the smallest job may cost."""
        rng = np.random.default_rng(0)
        jobs = [plan(0.0, rng).job for _ in range(_TRIES)]
        shots = max(self._rounding.most_shots(job) if self._rounding.is_known else job.shots for job in jobs)
        return Bill(shots, max(job.circuits for job in jobs))

    def largest(self, circuits: int) -> int:
        """The most shots that a job of so many circuits may have, whatever the budget."""
        service = self._executor.service
        prices = self._executor.ledger.expected
        limit = service.max_job_seconds
        if limit == math.inf:
            return service.max_job_shots
        seconds = max(limit - prices.per_job - circuits * prices.per_circuit, _LEAST_SHARE_FOR_SHOTS * limit)
        shots = min(service.max_job_shots, _TIME_MARGIN * seconds / prices.per_shot)
        if self._timeout is not None and self._timeout.seconds == limit:
            shots = min(shots, self._timeout.shots / 2)
        return int(shots)

    def learn(self, job: Job) -> bool:
        """Take note of a job that has run. Returns whether that changed what is known of the primitive's rounding."""
        before = self._rounding.state()
        self._rounding.learn(job)
        return self._rounding.state() != before

    def learn_timeout(self, job: Job, seconds: float | None) -> None:
        """Take note of a job that ran too long. Under the same limit, later ones have at most half of its shots.

        A job that is mostly overhead, and was stopped far below the limit, met a fault that no fewer shots would mend.
        """
        limit = self._executor.service.max_job_seconds
        prices = self._executor.ledger.expected
        is_fault = seconds is not None and seconds < limit / 2
        self._timeout = _Timeout(limit, max(job.shots, 2 * prices.per_job / prices.per_shot if is_fault else 0))

    def state(self) -> dict[str, Any]:
        return {"rounding": self._rounding.state(), "reserve": self._budget.least_reserve, "timeout": self._timeout}

    def restore(self, state: dict[str, Any]) -> None:
        self._rounding.restore(state["rounding"])
        self._timeout = state["timeout"] and _Timeout(*state["timeout"])
        if state["reserve"] is not None:
            self._budget.least_reserve = Bill(*state["reserve"])

    def _limit(self, job: Job, purpose: Purpose) -> int:
        room = self._budget.room(1, job.circuits, final=purpose is Purpose.FINAL)
        return min(room, self.largest(job.circuits))

    def _safety_check(self, plan: Planner[P], purpose: Purpose) -> Callable[[Job], bool]:
        """Tells whether a job keeps to the caps even if it costs more than it is quoted."""
        fewest_rows = cache(lambda: self.smallest(plan).circuits)

        def is_safe(job: Job) -> bool:
            if not self._is_affordable(job, purpose):
                return False
            return not self._has_risky_rows(job) or job.circuits <= fewest_rows()

        return is_safe

    def _is_affordable(self, job: Job, purpose: Purpose) -> bool:
        return self._budget.is_safe(self._rounding.most_shots(job), job.circuits, final=purpose is Purpose.FINAL)

    def _has_risky_rows(self, job: Job) -> bool:
        """Whether the first job on a service would pass the time cap if rows turned out to be dear."""
        ledger = self._executor.ledger
        is_blind = self._executor.service.is_remote and not ledger.spent.jobs and not ledger.prices.per_circuit
        return is_blind and job.circuits > self._budget.rows_left(job.shots, FEARED_ROW_SECONDS)
