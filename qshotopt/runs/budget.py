"""The caps on a run, and what is left under them."""

import math
from typing import NamedTuple

from qshotopt.execution.ledger import Bill, Ledger

DEFAULT_FINAL_SHARE = 0.02
_NEGLIGIBLE_DOUBT = 0.05  # Of the seconds that are left.
_MARGIN = 1 - 1e-12  # Keeps the rounding errors of a sum of seconds from passing the cap.


class Limits(NamedTuple):
    """The options that end a run. They are no part of a checkpoint's identity, so that a run can be extended."""

    shot_budget: int | None = None
    qpu_seconds: float | None = None
    max_iterations: int | None = None
    target_stderr: float | None = None

    def lowered_from(self, saved: "Limits") -> list[str]:
        """The names of the caps that allow less than those of a saved run."""
        caps = ("shot_budget", "qpu_seconds", "max_iterations")
        return [name for name in caps if (getattr(self, name) or math.inf) < (getattr(saved, name) or math.inf)]


class Budget:
    """Caps on shots and QPU seconds, shared by all the stages of a run. What the search may not use is the `reserve`.

    Attributes:
        horizon: The share of the caps that the search takes for its whole budget.
        final_share: The share of that which is held back. Raising it cannot take back what is already spent.
        set_aside: The shots and the seconds that were spent outside the search.
        least_reserve: The shots and circuits of the smallest final estimate.
    """

    def __init__(self, limits: Limits, ledger: Ledger) -> None:
        self._ledger = ledger
        self.limit_to(limits)
        self.horizon = 1.0
        self.final_share = DEFAULT_FINAL_SHARE
        self.set_aside = (0, 0.0)
        self.least_reserve = Bill()

    def limit_to(self, limits: Limits) -> None:
        self._shots = limits.shot_budget or math.inf
        self._seconds = limits.qpu_seconds or math.inf
        self._given = (self._shots, self._seconds)

    @property
    def total(self) -> int:
        """The shots that the whole budget would buy if jobs were free."""
        return int(min(self._shots, self._seconds / self._ledger.prices.per_shot, 2**62))

    @property
    def longest_horizon(self) -> float:
        """The share of the caps that has not been spent outside the search."""
        shots, seconds = self.set_aside
        return 1 - max(shots / self._shots, seconds / self._seconds)

    @property
    def search_share(self) -> float:
        return self.horizon * (1 - self.final_share)

    @property
    def reserve(self) -> int:
        share = self.longest_horizon - self.horizon + self.horizon * self.final_share
        return max(self.least_reserve.shots, int(share * self.total))

    @property
    def _reserve_seconds(self) -> float:
        least, ledger = self.least_reserve, self._ledger
        return max(ledger.quote(self.reserve, least.circuits).qpu_seconds, ledger.ceiling(least.shots, least.circuits))

    @property
    def progress(self) -> float:
        """The share of the search's budget that is spent, from 0 to 1, by whichever cap is nearer."""
        shots_aside, seconds_aside = self.set_aside
        share = (self._ledger.spent.shots - shots_aside) / max(self._shots - shots_aside - self.reserve, 1)
        if self._seconds < math.inf:
            seconds = max(self._seconds - seconds_aside - self._reserve_seconds, 1e-9)
            share = max(share, (self._seconds_used - seconds_aside) / seconds)
        return min(share, 1.0)

    @property
    def overall_progress(self) -> float:
        """Like `progress`, but of the longest search that the caps allow, so that it does not fall with a new round."""
        return min(1 - self.longest_horizon + self.horizon * self.progress, 1.0)

    @property
    def is_in_doubt(self) -> bool:
        """Whether usage that has not been reported holds back a part of the budget that is worth waiting for."""
        doubt = self._ledger.doubt
        return doubt > 0 and doubt > _NEGLIGIBLE_DOUBT * self._left(final=False)[1]

    @property
    def _seconds_used(self) -> float:
        return self._ledger.spent.qpu_seconds + self._ledger.doubt

    def room(self, jobs: float = 1, circuits: int = 0, *, final: bool = False) -> int:
        """The shots that are left for `jobs` more jobs. Only the `final` one may use the reserve."""
        (shots, seconds), prices = self._left(final), self._ledger.prices
        seconds -= jobs * prices.per_job + circuits * prices.per_circuit
        return math.floor(min(shots, seconds / prices.per_shot))

    def rows_left(self, shots: int, row_seconds: float) -> float:
        """The rows that a job of so many shots could have within the time cap, if each took `row_seconds`."""
        return (self._left(final=False)[1] - self._ledger.quote(shots, 0).qpu_seconds) / row_seconds

    def is_safe(self, shots: int, circuits: int, *, final: bool) -> bool:
        """Whether a job stays within the caps even if it takes as long as the reported usage lets one fear.

        Such a job would raise the prices too, and the final estimate must still fit at those.
        """
        shots_left, seconds_left = self._left(final)
        if shots > shots_left or seconds_left == math.inf:
            return shots <= shots_left
        later = self._ledger.at_worst_after(shots, circuits)
        needed = 0.0 if final else later.ceiling(self.least_reserve.shots, self.least_reserve.circuits)
        used = later.spent.qpu_seconds + self._ledger.doubt
        return self._ledger.ceiling(shots, circuits) <= seconds_left and used + needed <= self._seconds

    def _left(self, final: bool) -> tuple[float, float]:
        shots, seconds = self._shots - self._ledger.spent.shots, self._seconds * _MARGIN - self._seconds_used
        if final:
            return shots, seconds
        return shots - self.reserve, seconds - self._reserve_seconds if seconds < math.inf else seconds

    def widen(self, step: Bill) -> None:
        """Raise the caps until this step and the final estimate fit, in order to name a budget that would do."""
        least, quote = self.least_reserve, self._ledger.quote
        self._shots = max(self._shots, step.shots + least.shots, math.ceil(step.shots / (1 - self.final_share)))
        seconds = quote(step.shots, step.circuits).qpu_seconds + quote(0, least.circuits).qpu_seconds
        seconds = max(seconds + least.shots * self._ledger.prices.per_shot, seconds / (1 - self.final_share))
        if self._seconds * _MARGIN < seconds:
            self._seconds = float(f"{1.005 * seconds:.3g}")  # The factor makes three digits round up.

    def shortfall(self) -> str:
        """Says which caps `widen` had to raise, and to what."""
        caps = zip(
            ("shot_budget", "qpu_seconds"), self._given, (self._shots, self._seconds), ("shots", "s"), strict=True
        )
        return " ".join(
            f"{name}={given:.15g} is below one step, which takes {needed:.15g} {unit} with the final estimate."
            for name, given, needed, unit in caps
            if given < needed
        )
