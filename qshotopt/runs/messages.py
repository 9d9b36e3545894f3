"""What a result says of why its run ended, and of the figures in it that need a word of caution."""

import math

import numpy as np

from qshotopt._types import Floats
from qshotopt.execution.ledger import Bill, Ledger
from qshotopt.runs import rounds
from qshotopt.runs.budget import Limits
from qshotopt.runs.snapshots import Snapshot

NO_FINAL = "Nothing was left for a final estimate."
_HELPFUL_FACTOR = 10  # On the shots of a search that could not improve its start: it resolves a tenth of the gain.


def about_the_value(now: Snapshot, x: Floats) -> str:
    """Where `fun` comes from, unless that is a final estimate at `x`."""
    if now.reported is not None:
        return ""
    cause = f"{NO_FINAL} " if now.is_finished else ""
    if math.isnan(now.fun):
        return f"{cause}No value was measured, so fun is NaN."
    source = "the last step" if now.fun_shots is None else f"about {now.fun_shots:,} shots of the last step"
    distance = float(np.abs(now.point - x).max(initial=0)) if now.point.shape == x.shape else math.inf
    where = f"not at x, but at a point whose parameters differ by up to {distance:.2g}" if distance else "at x"
    return f"{cause}fun is a rough estimate from {source}, measured {where}."


def about_the_bill(bill: Bill, ledger: Ledger, limits: Limits) -> list[str]:
    """Which part of the bill is an estimate, and whether a cap was passed."""
    sentences = []
    if count := len(ledger.unsettled):
        seconds = sum(job.qpu_seconds for job, _ in ledger.unsettled.values())
        jobs = f"job {next(iter(ledger.unsettled))}" if count == 1 else f"{count} jobs"
        sentences.append(
            f"The service has not reported the usage of {jobs}, so {seconds:.1f} QPU seconds are an estimate."
        )
    if bill.shots > (limits.shot_budget or math.inf) or bill.qpu_seconds > (limits.qpu_seconds or math.inf):
        sentences.append("The cap was passed, since a job cost more than could be foreseen.")
    return sentences


def about_the_bases(added_gates: int) -> str:
    gates = "two-qubit gate" if added_gates == 1 else "two-qubit gates"
    return f"The commuting bases add up to {added_gates} {gates}." if added_gates else ""


def about_the_delivery(now: Snapshot, bill: Bill) -> str:
    if not (missing := now.totals.missing_shots):
        return ""
    return (
        f"The primitive returned {bill.shots:,} of the {bill.shots + missing:,} shots that it was asked for, so the "
        "search and fun_stderr rest on fewer than were planned. Check its limit on shots."
    )


def about_the_start(now: Snapshot, bill: Bill) -> str:
    if not now.nit or now.start is None or not np.array_equal(now.state["x"], now.start):
        return ""
    return (
        f"The start was returned unchanged: {bill.shots:,} shots resolved no gain from it. If it is not the minimum "
        f"already, about {_rounded_up(_HELPFUL_FACTOR * bill.shots):,} shots would show a gain a tenth as large."
    )


def is_on_target(now: Snapshot) -> bool:
    """Whether the value has the standard error that was asked for, and the state nothing of that size to gain."""
    target = now.round.limits.target_stderr
    if target is None or now.reported is None or now.round.gain_left is None:
        return False
    return now.reported.stderr <= target and now.round.gain_left <= target


def about_the_target(now: Snapshot, bill: Bill, ledger: Ledger) -> str:
    """What it would take to reach a target that was missed."""
    target = now.round.limits.target_stderr
    if target is None or now.final is None or now.reported is None:
        return ""
    stderr = now.reported.stderr
    gain = now.round.gain_left or 0.0
    if max(stderr, gain) <= target:
        return ""
    final_shots = now.final.shots * max(now.reported.growth_for(target), 1)
    needed = final_shots + rounds.shots_for_target(gain, bill.shots - now.final.shots, target)
    state = f", and the state may have {gain:.2g} left to gain" if gain > target else ""
    if now.reported.least_stderr >= target:
        state += f". More shots cannot help: the correction itself is in doubt by {now.reported.least_stderr:.2g}"
    if not math.isfinite(needed):
        return f"target_stderr={target:g} was not reached: fun_stderr is {stderr:.2g}{state}."
    seconds = _rounded_up(bill.qpu_seconds + ledger.quote(int(needed) - bill.shots, 0).qpu_seconds)
    return (
        f"target_stderr={target:g} was not reached: fun_stderr is {stderr:.2g}{state}. It would take about "
        f"{_rounded_up(needed):,} shots in all, or {seconds:,} QPU seconds."
    )


def _rounded_up(number: float) -> int:
    """To two digits."""
    unit = 10 ** max(len(str(int(number))) - 2, 0)
    return math.ceil(number / unit) * unit
