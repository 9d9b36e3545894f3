"""Runs of plain SantaQlaus, and how many times fewer shots it needs than a peer."""

import hashlib
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib import Memory, Parallel, delayed
from problems import Problem, final_error, task_of
from reachable import floor
from report import Interval, resampled

import qshotopt
from qshotopt import Energy, SantaQlaus
from qshotopt.studies.tasks import named_system

HERE = Path(__file__).parent
RATIOS = (0.1, 0.3, 1, 3, 10, 30, 100, 300)  # The peer's budget over ours.
STATE_SHARE = 0.02  # For the final estimate, where the state alone is measured. The peers spend nothing on one.
SMALLEST_BUDGET = 100  # Shots, or a tenth as many seconds.


def _source_digest() -> str:
    files = [*sorted(Path(qshotopt.__file__).parent.rglob("*.py")), HERE / "outside.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


@Memory(HERE / "runs" / "suite" / _source_digest(), verbose=0).cache
def _run(problem: Problem, scale: float, seed: int) -> tuple[float, float]:
    """The error, and the CPU seconds."""
    began, optimizer = time.process_time(), SantaQlaus(**problem.options(seed), final_share=STATE_SHARE)
    if scale == 1:
        return final_error(problem, optimizer, seed), time.process_time() - began
    system, task = named_system(problem.name), task_of(problem, seed)
    energy = Energy(system.ansatz(problem.ansatz).circuit, scale * system.operator)
    return task.error(optimizer.minimize(energy, task.start(seed)).x), time.process_time() - began


class Runner:
    """Gives SantaQlaus's error on a problem from each seed. `scale` multiplies the Hamiltonian, but not the error.

    Args:
        is_quick: Whether to leave out the search for the ratio of budgets.
        fewer: SantaQlaus gets a problem's budget divided by this.
    """

    def __init__(self, parallel: Parallel, most_seeds: int | None, is_quick: bool, fewer: float) -> None:
        self._parallel, self._most_seeds, self._fewer = parallel, most_seeds, fewer
        self.is_quick = is_quick or fewer != 1
        self._runs: dict[tuple[Problem, float, int], tuple[float, float]] = {}

    @property
    def cpu_seconds(self) -> float:
        return sum(seconds for _, seconds in self._runs.values())

    def __call__(self, problem: Problem, scale: float = 1) -> np.ndarray:
        count = min(problem.seeds, self._most_seeds or problem.seeds)
        problem = problem._replace(budget=round(problem.budget / self._fewer))
        keys = [(problem._replace(seeds=1), scale, seed) for seed in range(count)]
        if missing := [key for key in keys if key not in self._runs]:
            self._runs.update(zip(missing, self._parallel(delayed(_run)(*key) for key in missing), strict=True))
            print(f"Ran {problem.key}; {self.cpu_seconds:.0f} CPU s so far", file=sys.stderr)
        return np.array([self._runs[key][0] for key in keys]) - floor(problem)[:count]


class Saving(NamedTuple):
    """A ratio of budgets, and the same for each resample of the seeds.

    Attributes:
        bound: "at least" or "at most" if the ratio lies beyond the budgets that were run.
    """

    value: float
    resampled: np.ndarray
    bound: str = ""

    @property
    def interval(self) -> Interval:
        return Interval.of(self.value, self.resampled)

    def __str__(self) -> str:
        return f"{self.bound} {self.value:g}" if self.bound else str(self.interval)


def crossing(ratios: list[float], errors: np.ndarray, target: float) -> float:
    """The ratio at which the errors first rise above the target, interpolated in logarithms and held to the ends."""
    logs = np.log(np.maximum([*np.maximum.accumulate(errors), target], 1e-12))
    return float(np.exp(np.interp(logs[-1], logs[:-1], np.log(ratios))))


def saving(ours: Runner, problem: Problem, theirs: np.ndarray) -> Saving:
    """Run whole budgets, half a decade apart, until their median errors lie on both sides of the peer's.

    The ladder goes on until it also holds the interval.
    """
    least = SMALLEST_BUDGET / (10 if problem.in_seconds else 1)
    ladder = [ratio for ratio in RATIOS if problem.budget / ratio >= least]
    low = high = ladder.index(1)
    while True:
        ratios = ladder[low : high + 1]
        runs = [ours(problem._replace(budget=round(problem.budget / ratio))) for ratio in ratios]
        medians, targets = np.array([resampled(errors) for errors in runs]), resampled(theirs)
        if np.mean(medians.max(axis=0) < targets) > 0.025 and high < len(ladder) - 1:
            high += 1
        elif np.mean(medians[0] > targets) > 0.025 and low > 0:
            low -= 1
        else:
            break
    middle, target = np.median(runs, axis=1), np.median(theirs)
    bound = "at least" if middle.max() < target else "at most" if middle[0] > target else ""
    again = [crossing(ratios, errors, each) for errors, each in zip(medians.T, targets, strict=True)]
    return Saving(crossing(ratios, middle, target), np.array(again), bound)
