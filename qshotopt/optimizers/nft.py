"""The method of Nakanishi, Fujii and Todo."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers import harmonics
from qshotopt.optimizers.optimizer import Optimizer
from qshotopt.optimizers.rules.pacing import ratio
from qshotopt.optimizers.rules.schedules import Schedule, Scheduled, at, check_scheduled
from qshotopt.runs.protocol import Context, Request, State

_COPIES = 5  # Of each shifted point, where the unshifted one is measured only for the history.
_SWEEPS_PER_ROOT = 0.07  # Of a parameter's shots for each harmonic. More, noisier fits undo each other's gains.
_FEWEST_SWEEPS = 3


@dataclass(eq=False, kw_only=True)
class NFT(Optimizer):
    """Sequential minimal optimization: each job moves one parameter to the minimum of the sinusoid fitted along it.

    A parameter that turns one gate gives `a + b cos(x) + c sin(x)`, which three values determine. One that is shared
    or scaled, as in QAOA, or seen through a polynomial loss, gives `R` harmonics of a base frequency, and takes
    `2 R + 1` values. Anything else is refused: cross-entropy, trained coefficients, angles that are not linear in the
    parameters, and rates that have no common divisor.

    Of the minima that are equally low within the noise, the nearest is taken, so that iterates can be averaged.

    Args:
        shots: For each value; a number or a schedule. The default grows, and suits the budget.
        damping: Holds a parameter back where the fit is mostly noise: `1 - cos(move)` times this many standard errors
            is added to it, and harmonics that are within the noise are dropped.
        reset_interval: The value at the current point is measured in one of so many iterations. In the others, the
            last fit's minimum stands in for it, and the two shifts are a quarter turn. That is done for single
            sinusoids without data. The history still needs a value, which takes a tenth of their shots.
        min_job_shots: Smaller jobs are scaled up to this. By default that happens only where jobs cost time.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import Energy
    >>> energy = Energy(real_amplitudes(2), "ZZ")
    >>> energy.exact(NFT(20_000, seed=1).minimize(energy).x) < -0.95
    True
    """

    shots: Scheduled | None = None
    damping: float = 2.0
    reset_interval: int = 1
    min_job_shots: int | None = None
    suffix_average: float = 0.2

    _needs_expectations = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_scheduled("shots", self.shots)
        _checks.positive("damping", self.damping, or_zero=True)
        _checks.count("reset_interval", self.reset_interval)
        if self.min_job_shots is not None:
            _checks.count("min_job_shots", self.min_job_shots, 0)

    @classmethod
    def paper(cls, shot_budget: int | None = None, **options: Any) -> Self:
        """The original method, with the 1,000 shots that the SGLBO paper gives it. Any option overrides that."""
        settings: dict[str, Any] = {"shots": 1000, "damping": 0.0, "reset_interval": 32, "suffix_average": 0.0}
        settings |= {"allocation": "weighted", "min_job_shots": 0}
        return cls(shot_budget, **settings | options)

    def init(self, x0: Floats, context: Context) -> State:
        bases, counts = context.problem.harmonics(x0)
        return {"x": x0, "bases": bases, "harmonics": counts, "fitted_at": np.empty(0), "fitted": 0.0}

    def request(self, state: State, context: Context) -> Request:
        j, phases, reuses = self._turn(state, context)
        shots = self._shots(state, context, 2 if reuses else len(phases))
        shots = max(math.ceil(shots / (_COPIES if reuses else 1)), MIN_DRAWS)
        rows = shots // max(context.problem.min_shots_per_row, 1)
        return Request(self._points(state, j, phases), shots, batch_size=max(rows, 1))

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        j, phases, reuses = self._turn(state, context)
        regularization, base, x = context.problem.regularization, state["bases"][j], state["x"].copy()
        values = estimate.values - (regularization * self._points(state, j, phases) ** 2).sum(axis=1)
        if reuses:
            plus, minus = values[1:].reshape(2, -1).mean(axis=1)
            middle = (plus + minus) / 2
            series = np.array([middle, state["fitted"] - middle - 0.5j * (plus - minus)])
        else:
            series = harmonics.fit(values)
        error = math.sqrt(2 * estimate.value_variances.mean() / len(values))  # Of each real coefficient.
        if self.damping and len(series) > 2:
            series[1:] *= np.maximum(1 - ratio(np.full(1, 2 * error**2), np.abs(series[1:]) ** 2), 0)
        pull = self.damping * error
        series[1] -= pull
        weight = regularization[j]
        tolerance = 3 * error * math.sqrt(len(series) - 1)
        phase, lowest = harmonics.nearest_minimum(series, tolerance, (2 * weight * x[j] / base, weight / base**2))
        x[j] += phase / base
        return state | {"x": x, "fitted_at": x, "fitted": lowest + pull * math.cos(phase)}

    def _turn(self, state: State, context: Context) -> tuple[int, Floats, bool]:
        """Whose turn it is, the phases to measure, and whether the last fit gives the value at 0."""
        counts = state["harmonics"]
        active = np.flatnonzero(counts + (context.problem.regularization > 0))
        j = int(active[context.iteration % len(active)]) if len(active) else 0
        is_known = context.data_size == 1 and np.array_equal(state["fitted_at"], state["x"])  # Bounds can move x.
        if is_known and counts[j] == 1 and context.iteration % self.reset_interval:
            return j, np.repeat([0, np.pi / 2, -np.pi / 2], [1, _COPIES, _COPIES]), True
        return j, harmonics.phases(max(counts[j], 1)), False

    def _points(self, state: State, j: int, phases: Floats) -> Floats:
        points = np.tile(state["x"], (len(phases), 1))
        points[:, j] += phases / state["bases"][j]
        return points

    def _shots(self, state: State, context: Context, count: int) -> float:
        """For each of `count` values."""
        active = max(int(np.count_nonzero(state["harmonics"])), 1)
        each = context.total_shots / active  # What one parameter gets in all.
        for_overhead = min(context.job_overhead / 2, each / _FEWEST_SWEEPS)
        least = for_overhead if self.min_job_shots is None else self.min_job_shots
        if self.shots is not None:
            return max(at(self.shots, context.progress), least / count)
        per_harmonic = context.total_shots / max(state["harmonics"].sum(), 1)
        job = each / max(_SWEEPS_PER_ROOT * math.sqrt(per_harmonic), _FEWEST_SWEEPS)
        return max(Schedule(job / 2, job * 3, power=2)(context.progress), least) / count
