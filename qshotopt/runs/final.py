"""The last stage of a run: the objective at the answer, measured by a meter in as many jobs as that needs."""

import math
from functools import partial

import numpy as np

from qshotopt._types import Floats
from qshotopt.objectives.meters.protocol import Allowance
from qshotopt.runs.apparatus import Apparatus
from qshotopt.runs.jobs import send
from qshotopt.runs.results import StopReason
from qshotopt.runs.sizing import Purpose
from qshotopt.runs.snapshots import Final, Snapshot
from qshotopt.runs.transactions import Transactions

_MOST_AFTER_EARLY_STOP = 0.25  # Of the budget. Whoever stops a run does not expect the rest of it to be spent.


def next_final_job(apparatus: Apparatus, transactions: Transactions, x: Floats) -> Snapshot:
    """Run one job of the final estimate at `x`, if there is another, and return the snapshot that follows."""
    now, meter, rng = transactions.now, apparatus.meter, apparatus.rng
    final = now.final
    if final is None or not np.array_equal(final.tally.get("x", ()), x):
        final = Final(meter.begin(x))
    with apparatus.channel.on_best_copies():
        shots = _next_shots(apparatus, now, final)
        planner = None if shots is None else apparatus.final_planner(final.tally, shots)
        sized = planner and apparatus.sizer.fit(planner, rng, Purpose.FINAL)
        if not sized:
            return now._replace(final=final._replace(is_done=True))
        job = sized.planned.job
        delivery = send(apparatus, transactions, job, partial(meter.run, final.tally, sized.planned, rng))
        nfev = now.nfev + (not final.shots)
        final = Final(delivery.found, meter.report(delivery.found), final.shots + job.shots)
        is_done = delivery.is_short or not job.shots or _next_shots(apparatus, now, final) is None
    return delivery.set_aside()._replace(final=final._replace(is_done=is_done), nfev=nfev)


def _next_shots(apparatus: Apparatus, now: Snapshot, final: Final) -> int | None:
    budget = apparatus.budget
    target = now.round.limits.target_stderr
    allowed = math.inf
    if target is None and now.stop is not StopReason.BUDGET:
        share = max(budget.final_share, min(1 - budget.search_share, _MOST_AFTER_EARLY_STOP))
        allowed = max(int(share * budget.total), budget.least_reserve.shots) - final.shots
    left = int(min(budget.room(final=True), allowed))
    if left <= 0 and final.shots:
        return None
    allowance = Allowance(max(left, 0) * apparatus.channel.copies, apparatus.context.job_overhead, target)
    return apparatus.meter.next_shots(final.tally, allowance)
