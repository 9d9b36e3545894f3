"""A run as it stands between two jobs."""

import math
from typing import Any, NamedTuple

from qshotopt._types import Floats
from qshotopt.execution.service import Submission
from qshotopt.objectives.meters.protocol import Reported, Tally
from qshotopt.runs.batching import Cursor
from qshotopt.runs.budget import Limits
from qshotopt.runs.protocol import State
from qshotopt.runs.results import StopReason


class Round(NamedTuple):
    """How much of the budget the search has been given so far. `rounds` decides whether it gets more.

    Attributes:
        limits: Those under which the run is planned. A resumed call may bring higher ones.
        horizon: The share of the caps that the search takes for its whole budget.
        sized_for: The shots for which the method's scheme is chosen, if not those of the caps.
        set_aside: The shots and the seconds that were spent outside the search.
        start: Where the search stood when this round began.
        gain_left: How far above its minimum the objective seemed to be there.
        factor: By which this round has multiplied the horizon.
        is_spent: Whether the search has used its horizon, and waits for the round's gain to be measured.
    """

    limits: Limits
    horizon: float = 1.0
    sized_for: int | None = None
    set_aside: tuple[int, float] = (0, 0.0)
    start: Floats | None = None
    gain_left: float | None = None
    factor: float = 1.0
    is_spent: bool = False


class Final(NamedTuple):
    """The final estimate so far.

    Attributes:
        tally: The meter's. In a finished run of release 0.2 or before, it has only `"counts"` and `"items"`.
        reported: What the tally supports.
        shots: What its jobs were planned to take.
    """

    tally: Tally
    reported: Reported | None = None
    shots: int = 0
    is_done: bool = False


class Totals(NamedTuple):
    """Sums over a run's jobs.

    Attributes:
        missing_shots: Those that were asked of the primitive, and did not come.
        value_shots, value_noise: The shots of the search's values, and the variances of all those shots.
    """

    missing_shots: int = 0
    value_shots: int = 0
    value_noise: float = 0.0

    @property
    def shot_variance(self) -> float:
        """That of the objective, estimated from a single shot."""
        return self.value_noise / max(self.value_shots, 1)


class Snapshot(NamedTuple):
    """All that changes during a run, but for the history, which only grows.

    A run moves on by replacing its snapshot, in one assignment. So wherever it is interrupted, it has a whole one.

    Attributes:
        state: The method's.
        machinery: The states of the random generator, the ledger, the sizer and the channel.
        start: Where the run began, unless an earlier release began it.
        point, fun, fun_stderr: Where the search last measured the objective, and what it found.
        fun_shots: Roughly the shots behind `fun`, if they are known.
        stop: Why the search has ended, once it has.
        submission: The next job, if that is in flight on a service from which it can be fetched.
    """

    state: State
    cursor: Cursor
    machinery: dict[str, Any]
    round: Round
    start: Floats | None
    point: Floats
    fun: float = math.nan
    fun_stderr: float = math.nan
    fun_shots: int | None = None
    nit: int = 0
    nfev: int = 0
    totals: Totals = Totals()
    stop: StopReason | None = None
    final: Final | None = None
    submission: Submission | None = None

    @property
    def is_finished(self) -> bool:
        return self.final is not None and self.final.is_done

    @property
    def reported(self) -> Reported | None:
        """The final estimate, if there is one yet."""
        return None if self.final is None else self.final.reported
