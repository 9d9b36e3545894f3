"""Gives a search more of the budget: after a round that has left enough to gain, and when a cap is raised."""

import math
from functools import partial

import numpy as np

from qshotopt.runs import rounds
from qshotopt.runs.apparatus import Apparatus
from qshotopt.runs.budget import Limits
from qshotopt.runs.jobs import send
from qshotopt.runs.protocol import Request
from qshotopt.runs.results import StopReason
from qshotopt.runs.sizing import Purpose
from qshotopt.runs.snapshots import Snapshot
from qshotopt.runs.transactions import Transactions

_MOST_FOR_SHOTS = 0.5  # The share of a small budget that the search gets even if the balance asks for less.
_MOST_FOR_JOBS = 0.8


def first_horizon(apparatus: Apparatus, x0: np.ndarray) -> float:
    """The share of the caps that the search is given at first."""
    options, context = apparatus.options, apparatus.context
    total = max(apparatus.budget.total * apparatus.channel.copies, 1)
    least = min(rounds.first_round_shots(len(x0), context.job_overhead) / total, 1.0)
    if options.target_stderr is not None:
        return least
    if options.final_share is not None or context.planned_iterations is not None:
        return 1.0
    # A search of a few dear jobs is short of steps rather than of shots, which the balance does not know.
    for_jobs = rounds.first_round_shots(0, context.job_overhead) / total if context.job_overhead else 0.0
    wanted = apparatus.method._search_share(x0, context, total, apparatus.relative_variance)
    return max(wanted, min(least, _MOST_FOR_SHOTS), min(for_jobs, _MOST_FOR_JOBS))


def needs_check(apparatus: Apparatus, now: Snapshot) -> bool:
    """Whether what a round has gained must be measured, since there is a target and the method cannot tell."""
    return now.round.limits.target_stderr is not None and _gain_told(apparatus, now) is None


def checked(apparatus: Apparatus, transactions: Transactions) -> Snapshot:
    """Measure the objective where the round began and where it ended, and infer what is left to gain."""
    now, context = transactions.now, apparatus.context
    x, start = now.state["x"], now.round.start
    shots = _search_shots(apparatus)
    if now.round.gain_left is None or start is None or start.shape != x.shape:
        error = rounds.usual_error(len(x), now.totals.shot_variance, shots)
        return now._replace(round=now.round._replace(gain_left=error))
    request = Request(np.array([start, x]), int(rounds.CHECK_SHARE * shots / 2 + context.job_overhead))
    sized = apparatus.sizer.fit(apparatus.planner(request, now.cursor), apparatus.rng, Purpose.FINAL)
    if sized is None or 2 * sized.planned.job.shots > apparatus.budget.room(final=True):
        error = rounds.error_after(now.round.gain_left, now.round.factor, 0.0, 0.0)
        return now._replace(round=now.round._replace(gain_left=error))
    run = partial(apparatus.evaluator.run, sized.planned.evaluation, apparatus.rng)
    delivery = send(apparatus, transactions, sized.planned.job, run)
    before, after = delivery.found.values
    variance = np.maximum(delivery.found.value_variances, delivery.found.resolution**2).sum()
    error = rounds.error_after(now.round.gain_left, now.round.factor, before - after, variance)
    now = delivery.set_aside()
    return now._replace(round=now.round._replace(gain_left=float(error)), nfev=now.nfev + 2)


def after_round(apparatus: Apparatus, now: Snapshot) -> Snapshot:
    """The snapshot with a longer horizon, or with the search ended."""
    apparatus.follow(now)
    if (told := _gain_told(apparatus, now)) is not None:
        now = now._replace(round=now.round._replace(gain_left=told))
    return _extended(apparatus, now) or now._replace(stop=StopReason.BUDGET)


def under(limits: Limits, apparatus: Apparatus, now: Snapshot) -> Snapshot:
    """The snapshot under new limits. The search goes on if they leave it enough to do, and else the final estimate."""
    budget = apparatus.budget
    old_total = budget.total
    sized_for = now.round.sized_for or old_total
    budget.limit_to(limits)
    horizon = now.round.horizon * old_total / max(budget.total, 1)
    now = now._replace(
        round=now.round._replace(limits=limits, horizon=horizon, sized_for=sized_for),
        final=now.final and now.final._replace(is_done=False),
    )
    apparatus.follow(now)
    if now.stop is StopReason.CONSTANT or now.nit >= (limits.max_iterations or math.inf):
        return now
    if now.stop is not StopReason.BUDGET:
        now = now._replace(stop=None, final=None)
    if now.stop is None and limits.target_stderr is not None:
        return now
    return _extended(apparatus, now) or now


def _extended(apparatus: Apparatus, now: Snapshot) -> Snapshot | None:
    budget, current = apparatus.budget, now.round
    factor = min(_wanted_growth(apparatus, now), budget.longest_horizon / current.horizon)
    if not rounds.is_worth_it(factor):
        return None
    horizon = factor * current.horizon
    is_resized = current.sized_for is not None
    longer = current._replace(
        horizon=horizon,
        sized_for=max(int(horizon * budget.total), 1) if is_resized else None,
        start=now.state["x"],
        factor=factor,
    )
    now = now._replace(round=longer, stop=None, final=None)
    apparatus.follow(now)
    return now._replace(state=apparatus.method._extended(now.state, apparatus.context_at(now), factor))


def _wanted_growth(apparatus: Apparatus, now: Snapshot) -> float:
    budget, current = apparatus.budget, now.round
    target = current.limits.target_stderr
    is_prescribed = apparatus.options.final_share is not None or apparatus.context.planned_iterations is not None
    if target is None and is_prescribed:
        return math.inf
    total = budget.longest_horizon * budget.total * apparatus.channel.copies
    variance = apparatus.relative_variance
    if current.gain_left is None:
        share = apparatus.method._search_share(now.state["x"], apparatus.context, total, variance)
        return share * budget.longest_horizon / current.horizon
    variance *= now.totals.shot_variance
    return rounds.growth(current.gain_left, _search_shots(apparatus), total, variance, target)


def _search_shots(apparatus: Apparatus) -> float:
    return apparatus.budget.search_share * apparatus.budget.total * apparatus.channel.copies


def _gain_told(apparatus: Apparatus, now: Snapshot) -> float | None:
    return apparatus.method._findings(now.state, apparatus.context).gain_left
