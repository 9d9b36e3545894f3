"""The bill: what has run, and what it cost."""

import copy
import math
import operator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from qshotopt import _checks
from qshotopt.execution.prices import fitted_prices

_SLACK = 1 + 1e-9  # A job can meet a bound exactly, but for rounding.
_FITTED_JOBS, _RECENT_JOBS = 20, 5  # The reports that the prices are fitted to, and those that no quote falls below.
_DEAREST_SHOT = 5.0  # Times the model's price, as long as the reports agree with the model.
_CAUTION = 2.0  # How much dearer than the model a job is taken to be while the first report is overdue.


class Bill(NamedTuple):
    """An amount of quantum work. `circuits` counts executed rows of parameter values."""

    shots: int = 0
    circuits: int = 0
    jobs: int = 0
    qpu_seconds: float = 0.0

    def plus(self, other: "Bill") -> "Bill":
        return Bill._make(map(operator.add, self, other))

    def minus(self, other: "Bill") -> "Bill":
        return Bill._make(map(operator.sub, self, other))


@dataclass(frozen=True, kw_only=True)
class CostModel:
    """QPU seconds for a job, for each of its circuits and for each shot. The defaults are IBM's rule of thumb.

    If `per_shot` is left at its default, a run replaces it by the device's `rep_delay` plus the circuit's duration.
    """

    per_job: float = 2.0
    per_circuit: float = 0.0
    per_shot: float = 0.35e-3

    def __post_init__(self) -> None:
        for field in fields(self):
            _checks.positive(field.name, getattr(self, field.name), or_zero=field.name != "per_shot")


class Ledger:
    """Adds up executed jobs. Where a job reports its usage, that is charged, and later quotes follow it.

    Attributes:
        spent: The bill so far.
        unsettled: By job id, what was charged as an estimate, because the service has yet to report the usage.
        expected: The best guess at the prices.
    """

    def __init__(self, cost_model: CostModel | None = None) -> None:
        self.spent = Bill()
        self.unsettled: dict[str, tuple[Bill, bool]] = {}  # With whether the job is typical.
        self._given = self._model = self.expected = cost_model or CostModel()
        self._reports: list[Bill] = []

    def follow_device(self, shot_seconds: float) -> None:
        """Take the time of a shot as its price, unless the user has named one."""
        if self._given.per_shot == CostModel.per_shot:
            self._model = replace(self._given, per_shot=shot_seconds)
            self._learn(self._reports)

    @property
    def prices(self) -> CostModel:
        """What to plan with: the expected prices, or higher ones if no report has come and one is overdue."""
        return _scaled(self.expected, _CAUTION) if self.unsettled and not self._reports else self.expected

    @property
    def doubt(self) -> float:
        """The seconds by which the unsettled jobs could yet raise the bill."""
        return sum(max(self.ceiling(*job[:2]) - job.qpu_seconds, 0.0) for job, _ in self.unsettled.values())

    def quote(self, shots: int, circuits: int) -> Bill:
        """The bill of one job, at the prices to plan with."""
        return Bill(shots, circuits, 1, _seconds(self.prices, shots, circuits))

    def modelled(self, shots: int, circuits: int) -> float:
        """The seconds of one job by the cost model alone, whatever has been reported."""
        return _seconds(self._model, shots, circuits)

    def ceiling(self, shots: int, circuits: int) -> float:
        """The seconds that a job could take, however wrong the model is about the prices.

        Fitted prices can be too low for a job unlike those that they were fitted to. But no job takes longer than a
        larger one, and the time grows no faster than the job does. So each report sets a bound, which stands until a
        later job breaks it.
        """
        tick = self._tick
        known = self._reports if tick else self._reports[-_RECENT_JOBS:]

        def breaks(job: Bill, earlier: Bill) -> bool:
            return job.qpu_seconds > _SLACK * self._bound(earlier, job.shots, job.circuits) + tick

        bounds = [
            self._bound(earlier, shots, circuits)
            for k, earlier in enumerate(known, 1)
            if not any(breaks(job, earlier) for job in known[k:])
        ]
        seconds = max(_seconds(self.prices, shots, circuits), min(bounds, default=0))
        return math.ceil(seconds / _SLACK) if tick else seconds

    @property
    def _tick(self) -> float:
        """1 if bills are whole seconds, as IBM's are by a rule that it does not publish, and otherwise 0."""
        return float(bool(self._reports) and all(job.qpu_seconds % 1 == 0 for job in self._reports))

    def _bound(self, known: Bill, shots: int, circuits: int) -> float:
        """What the model's prices of a job and a shot do not explain may be the price of rows, and grow with those.

        A small job that took as long as the model said was mostly overhead, so only a little of its time can grow.
        """
        model = self._model
        seconds = known.qpu_seconds
        unexplained = max(seconds - model.per_job - model.per_shot * known.shots, 0)
        for_rows = seconds if model.per_circuit else unexplained
        growth = max(1, shots / max(known.shots, 1))
        row_growth = max(1, circuits / max(known.circuits, 1))
        bound = (seconds - for_rows) * growth + for_rows * max(growth, row_growth)
        if unexplained > self._tick:
            return bound
        for_more_shots = _DEAREST_SHOT * model.per_shot * max(shots - known.shots, 0)
        return min(bound, seconds + for_more_shots + (for_rows + self._tick / 2) * (row_growth - 1))

    def at_worst_after(self, shots: int, circuits: int) -> "Ledger":
        """The ledger as it would be after a job that took its `ceiling`."""
        later = copy.copy(self)
        later.charge(shots, circuits, self.ceiling(shots, circuits), typical=bool(self._reports))
        return later

    def charge(
        self,
        shots: int,
        circuits: int,
        reported_seconds: float | None = None,
        *,
        typical: bool = True,
        job_id: str | None = None,
        jobs: int = 1,
    ) -> None:
        """Record one job, which the backend may have run as several `jobs`.

        A job that is not `typical` (it failed) says nothing about the prices. One with a `job_id` and no report is
        charged at the expected prices until it is settled.
        """
        seconds = _seconds(self.expected, shots, circuits) if reported_seconds is None else reported_seconds
        job = Bill(shots, circuits, jobs, seconds)
        if reported_seconds is None and job_id is not None:
            self.unsettled = self.unsettled | {job_id: (job, typical)}
        elif reported_seconds and typical:
            self._learn([*self._reports, job])
        self.spent = self.spent.plus(job)

    def charge_time(self, seconds: float) -> None:
        """Record time that was billed without a job, as a session's is."""
        self.spent = self.spent.plus(Bill(qpu_seconds=seconds))

    def settle(self, job_id: str, reported_seconds: float) -> None:
        """Replace a job's estimate by the usage that it has reported."""
        job, typical = self.unsettled[job_id]
        self.unsettled = {name: entry for name, entry in self.unsettled.items() if name != job_id}
        self.charge_time(reported_seconds - job.qpu_seconds)
        if reported_seconds and typical:
            self._learn([*self._reports, job._replace(qpu_seconds=reported_seconds)])

    def state(self) -> dict[str, Any]:
        return {"spent": list(self.spent), "reports": self._reports, "unsettled": self.unsettled}

    def restore(self, state: dict[str, Any]) -> None:
        self.spent = Bill(*state["spent"])
        self.unsettled = {name: (Bill(*job), typical) for name, (job, typical) in state["unsettled"].items()}
        self._learn([Bill(*job) for job in state["reports"]])

    def _learn(self, reports: list[Bill]) -> None:
        """Fit the prices to the reports, and scale them so that none of the recent jobs would be quoted too low."""
        self._reports, self.expected = reports[-_FITTED_JOBS:], self._model
        if reports:
            model = np.array([self._model.per_job, self._model.per_circuit, self._model.per_shot])
            sizes = np.array([(1, job.circuits, job.shots) for job in self._reports], dtype=float)
            seconds = np.array([job.qpu_seconds for job in self._reports])
            prices = fitted_prices(model, sizes, seconds, self._tick)
            billed = seconds[-_RECENT_JOBS:]
            fitted = sizes[-_RECENT_JOBS:] @ prices
            # What rounding explains is no reason to raise the prices.
            scale = np.clip(1.0, ((billed - self._tick / 2) / fitted).max(), (billed / fitted).max())
            per_job, per_circuit, per_shot = (scale * prices).tolist()
            self.expected = CostModel(per_job=per_job, per_circuit=per_circuit, per_shot=per_shot)


def _scaled(prices: CostModel, factor: float) -> CostModel:
    return CostModel(
        per_job=factor * prices.per_job, per_circuit=factor * prices.per_circuit, per_shot=factor * prices.per_shot
    )


def _seconds(prices: CostModel, shots: int, circuits: int) -> float:
    return prices.per_job + prices.per_circuit * circuits + prices.per_shot * shots
