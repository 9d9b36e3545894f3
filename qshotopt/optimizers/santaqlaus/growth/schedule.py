"""The jobs of a growing run, and their shares of its shots."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np


class Task(Enum):
    SCREEN = auto()  # Measure all candidates with few shots, and keep those that have not clearly lost.
    CHOOSE = auto()  # Measure those, and add the best.
    FIT = auto()
    PRUNE = auto()  # Fit, and then drop the rotations that came to nothing.


class Scheduling:
    ROUNDS_PER_DECADE = 2.0  # Of shots above `FEWEST_SHOTS`.
    FEWEST_SHOTS = 100
    MOST_ROUNDS = 14
    GROWTH = 30.0  # The last round has this many times the shots of the first, since its gains are smaller.
    POLISHING_SHARE = 0.35  # For the angles, once the circuit is complete.
    OVERHEAD_SHARE = 0.3  # Of the search's budget, that the price of jobs may take.
    NEEDED_JOBS = 12  # So many may take twice that share.
    ROUND = ((Task.SCREEN, 0.15), (Task.CHOOSE, 0.3), (Task.FIT, 0.2), (Task.PRUNE, 0.35))
    LEAN_ROUND = ((Task.CHOOSE, 0.4), (Task.PRUNE, 0.6))
    POLISHING = ((Task.FIT, 0.1), (Task.PRUNE, 0.2), (Task.FIT, 0.3), (Task.FIT, 0.4))
    LEAN_POLISHING = ((Task.FIT, 1.0),)
    FEWEST_FULL_ROUNDS = 5


class Pace(NamedTuple):
    """How many rounds a run has, and whether each is cut to two jobs because jobs are dear."""

    rounds: int
    is_lean: bool


class Entry(NamedTuple):
    task: Task
    share: float


def pace_for(shots: float, job_overhead: float) -> Pace:
    decades = math.log10(max(shots / Scheduling.FEWEST_SHOTS, 1))
    wanted = int(np.clip(round(Scheduling.ROUNDS_PER_DECADE * decades), 1, Scheduling.MOST_ROUNDS))
    jobs = Scheduling.OVERHEAD_SHARE * shots / job_overhead if job_overhead else math.inf
    jobs = max(jobs, min(2 * jobs, Scheduling.NEEDED_JOBS))
    full = (jobs - len(Scheduling.POLISHING)) / len(Scheduling.ROUND)
    if full >= min(wanted, Scheduling.FEWEST_FULL_ROUNDS):
        return Pace(int(min(wanted, full)), False)
    return Pace(int(np.clip(jobs / len(Scheduling.LEAN_ROUND) - 1, 1, wanted)), True)


def schedule(pace: Pace) -> list[Entry]:
    """First the angles that the run begins with are fitted, then come the rounds, and last the polishing."""
    sizes = np.geomspace(1, Scheduling.GROWTH, pace.rounds + 1)
    sizes *= (1 - Scheduling.POLISHING_SHARE) / sizes.sum()
    each = Scheduling.LEAN_ROUND if pace.is_lean else Scheduling.ROUND
    polishing = Scheduling.LEAN_POLISHING if pace.is_lean else Scheduling.POLISHING
    entries = [Entry(Task.FIT, sizes[0] * share) for task, share in each if task in (Task.FIT, Task.PRUNE)]
    entries += [Entry(task, size * share) for size in sizes[1:] for task, share in each]
    return entries + [Entry(task, Scheduling.POLISHING_SHARE * share) for task, share in polishing]


def polishing_begins(pace: Pace) -> int:
    """Its place in the schedule."""
    return len(schedule(pace)) - len(Scheduling.LEAN_POLISHING if pace.is_lean else Scheduling.POLISHING)
