"""Holds a budget against the time that the account has left. IBM keeps jobs beyond that queued, for up to weeks."""

import logging
import math

from qshotopt.execution.ledger import CostModel
from qshotopt.execution.service import JobFailed

_MANY_JOBS = 200  # Few runs on a device have more.

_logger = logging.getLogger(__name__)


def check_allowance(left: float, prices: CostModel, shots: int | None, seconds: float | None) -> None:
    """Refuse caps that would take more than the seconds that are `left`, and warn of a cap on shots that might."""
    for_shots = math.inf if shots is None else shots * prices.per_shot
    if seconds is not None and seconds <= left:
        return
    if left < 2 * prices.per_job:
        raise ValueError(
            f"The instance has {left:g} s left, too few for a run. Wait for more, or use another instance."
        )
    remedy = f"Pass qpu_seconds={math.floor(left)} or less, and the run plans for that."
    if for_shots + 2 * prices.per_job > left:
        cap = f"shot_budget={shots}" if seconds is None else f"qpu_seconds={seconds:g}"
        raise ValueError(f"The instance has {left:g} s left, too few for {cap}, so jobs would stay queued. {remedy}")
    if for_shots + _MANY_JOBS * prices.per_job > left:
        _logger.warning(
            "The instance has %g s left, which may end the run before its shots are spent. %s", left, remedy
        )


def used_up() -> JobFailed:
    return JobFailed(
        "The instance has no time left, so the job was not sent: it would stay queued. A run with checkpoint= goes on "
        "once there is more.",
        qpu_seconds=0.0,
        retryable=False,
        accepted=False,
    )
