"""How exploring and learning divide the budget into steps."""

import numpy as np

from qshotopt.optimizers.santaqlaus.tuning import Tuning
from qshotopt.runs.protocol import MONITOR_SHARE, Context

_STEPS = 5.0  # There are _STEPS * N**_STEPS_POWER steps, for N shots on each side of each shift.
_STEPS_POWER = 0.4
_MOST_STEPS = 1000
_FEWEST_SHOTS = 3  # For each side of each shift in one step.
_REPLAN = 1.25  # Steps are planned anew once those to come are this many times what the rest of the budget suits.
_MEMORY = 0.15  # The share of the budget over which a gradient's mean square is taken.
_OTHER_JOBS = 3  # The iterations that are left free for the guard and the gain.
_MANY = 720  # Shots that any small number of pools divides evenly.


def shots_per_parameter(context: Context, jobs: float = 0, slope_share: float = Tuning.slope_share) -> float:
    """What is left for each side of each shift, over `jobs` more steps.

    A loss that is not linear also takes unshifted shots for its slopes: `slope_share` of the shifted ones.
    """
    cost = max(context.gradient_cost(np.full(context.num_parameters, _MANY)) / _MANY, 1)
    unshifted = MONITOR_SHARE if context.problem.is_linear else slope_share
    return context.shots_left(jobs) / cost / (1 + unshifted)


def step_count(context: Context) -> int:
    """Too few steps waste shots about as 1 / steps. Too many cost their overhead, and some classical time."""
    affordable = max(shots_per_parameter(context), 1.0)
    wanted = max(min(_STEPS * affordable**_STEPS_POWER, _MOST_STEPS), 1.0)
    most = min(wanted, max((context.planned_iterations or np.inf) - _OTHER_JOBS, 1))
    steps = np.unique(np.geomspace(1, most, 60).round())
    left = np.array([shots_per_parameter(context, count) for count in steps])
    shots = np.maximum([context.shots_left(count) for count in steps], 1)
    # Past the point where every row has the fewest shots that are worth one, more steps make no more rows.
    rows = np.minimum(steps * context.row_overhead / shots, context.least_row_shots / 2)
    waste = 0.1 * (wanted / steps + steps / wanted) + np.log1p(steps * context.job_overhead / shots + rows)
    return int(steps[np.where(left >= _FEWEST_SHOTS * steps, waste, np.inf).argmin()])


def replanned(context: Context, steps: int, taken: int) -> int:
    """The number of steps in all. It is cut if jobs have turned out to cost more time than was planned for."""
    if not context.job_overhead:
        return steps
    remaining = step_count(context)
    return taken + remaining if steps - taken > _REPLAN * remaining else steps


def step_shots(context: Context, steps: int, taken: int, growth: float, slope_share: float) -> float:
    """For each side of each shift: what is left, divided among steps that grow by `exp(growth)` over the whole run."""
    remaining = max(steps - taken, 1)
    rate = growth / steps
    left = shots_per_parameter(context, remaining, slope_share)
    return float(np.rint(left * np.expm1(rate) / np.expm1(rate * remaining)))


def job_share(context: Context) -> float:
    """The share of the budget that the latest job took."""
    return max(context.spent - context.progress, 1e-12)


def news_weight(context: Context, taken: int) -> float:
    """The weight of the latest job in a running mean over the last `_MEMORY` of the budget."""
    share = job_share(context)
    return min(share / min(max(context.spent, share), _MEMORY), 0.5) if taken else 1
