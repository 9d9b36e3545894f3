"""What a run, or `estimate_value`, asks of the way in which a value is measured."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from qshotopt._types import Floats
from qshotopt.execution.batches import Job
from qshotopt.execution.service import Ticket

Tally = dict[str, Any]
"""What has been measured so far: numbers, strings, arrays, and lists and dicts of them, as a checkpoint holds."""


class Allowance(NamedTuple):
    """What a meter may still spend, and what it is to reach. With tiles, a shot of each copy counts as a shot.

    Attributes:
        shots: All that is left, if it is spent in one more job.
        job_overhead: By how many shots each further job lowers that. It is 0 where jobs are free.
        target_stderr: The standard error at which to stop. Without one, the shots are there to be spent.
    """

    shots: int
    job_overhead: float = 0.0
    target_stderr: float | None = None


class Reported(NamedTuple):
    """A value with its standard error, and the same without mitigation.

    Attributes:
        cautions: Sentences, each a reason not to take the value at face value.
        least_stderr: The part of `stderr` that more shots would not remove.
    """

    value: float
    stderr: float
    raw: float
    raw_stderr: float
    cautions: tuple[str, ...] = ()
    least_stderr: float = 0.0

    def growth_for(self, target: float) -> float:
        """By how much the shots must be multiplied to reach a standard error. It is infinite if none would."""
        room = target**2 - self.least_stderr**2
        return (self.stderr**2 - self.least_stderr**2) / room if room > 0 else math.inf


class Planned(Protocol):
    """A job whose cost is known, with whatever is needed to read its results."""

    @property
    def job(self) -> Job: ...


class Meter(Protocol):
    """Estimates an objective at one point. It keeps nothing itself: all that it learns is in the tally."""

    def begin(self, x: Floats) -> Tally:
        """The tally before any job. It holds the point as `"x"`."""

    def next_shots(self, tally: Tally, allowance: Allowance) -> int | None:
        """The shots of the next job, or `None` if there is to be none."""

    def plan(self, tally: Tally, shots: int, rng: np.random.Generator) -> Planned:
        """A job of about so many shots, or the smallest that is of use. It may never be run.

        The caller plans again with fewer shots until the job fits its budget. So a job may be smaller than was asked
        for, and if none fits, the tally is reported as it is.
        """

    def run(self, tally: Tally, planned: Any, rng: np.random.Generator, ticket: Ticket) -> Tally:
        """Run a job that `plan` has made, and return the new tally. The old one must be left as it is."""

    def report(self, tally: Tally) -> Reported | None:
        """The best that the tally supports, after any job. `None` says that it supports no value yet."""
