"""Adds to an energy's meter a check of whether noise has biased its value."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.clifford.calibrator import Calibrator, Check
from qshotopt.estimation.mitigation.riding import Carrier, Rider
from qshotopt.estimation.sampling.survey import PlannedSurvey
from qshotopt.execution.batches import Job
from qshotopt.execution.service import Ticket
from qshotopt.objectives.meters.protocol import Allowance, Meter, Reported, Tally

_MOST_SHARE = 0.03  # Of a job's shots.
_LEAST_SHARE = 0.005
_USUAL_SHOTS = 1000
_LEAST_SHOTS = 16
_CLEAR = 2.0  # Standard errors of the check, by which a bias must exceed the value's own.
_LEAST_DAMPING = 0.05
_EXTRAPOLATION_REST = 1.5  # That of the factors 1 and 3 on an exponential decay.


class PlannedCheck(NamedTuple):
    inner: Any
    check: Check | None = None
    rows: PlannedSurvey | None = None
    rider: Rider = Rider([])

    @property
    def job(self) -> Job:
        return self.inner.job


@dataclass(frozen=True)
class CheckedMeter:
    """Clifford points ride in the jobs of another meter, under the same mitigation. They only ever add a caution.

    The tally's `"check"` has the sums of their offset and damping over the jobs, each times its shots.
    """

    inner: Meter
    calibrator: Calibrator
    carrier: Carrier

    def begin(self, x: Floats) -> Tally:
        return self.inner.begin(x)

    def next_shots(self, tally: Tally, allowance: Allowance) -> int | None:
        shots = self.inner.next_shots(tally, allowance)
        return shots and min(shots + _own_shots(shots), allowance.shots)

    def plan(self, tally: Tally, shots: int, rng: np.random.Generator) -> PlannedCheck:
        own = _own_shots(shots)
        check = self.calibrator.check(tally["x"], own) if own >= _LEAST_SHOTS * self.carrier.copies else None
        if check is None:
            return PlannedCheck(self.inner.plan(tally, shots, rng))
        survey = self.calibrator.survey
        rows = survey.rows(check.angles, own, survey.deviations_at(check.sums), rng)
        rider = Rider(rows.batches)
        with self.carrier.carrying(rider):
            return PlannedCheck(self.inner.plan(tally, shots - int(rows.cells.shots.sum()), rng), check, rows, rider)

    def run(self, tally: Tally, planned: PlannedCheck, rng: np.random.Generator, ticket: Ticket) -> Tally:
        inner, check, rows, rider = planned
        tally = tally | self.inner.run(tally, inner, rng, ticket)
        if check is None or rows is None:
            return tally
        means, covariances = self.calibrator.survey.outcomes(rows, rider.samples).sums(check.sums)
        shots = int(rows.cells.shots.sum())
        found = {
            "shots": shots,
            "errors": shots * (means.sum(axis=0) - check.ideal),
            "variances": shots**2 * covariances.sum(axis=0).diagonal(),
        }
        return tally | {"check": {name: tally.get("check", {}).get(name, 0) + new for name, new in found.items()}}

    def report(self, tally: Tally) -> Reported | None:
        found = self.inner.report(tally)
        if found is None or "check" not in tally:
            return found
        check = tally["check"]
        offset, gain = check["errors"] / check["shots"]
        damping = max(1 + gain, _LEAST_DAMPING)
        signal = (found.value - self.calibrator.constant) / damping
        bias = offset + gain * signal
        doubt = math.sqrt(check["variances"] @ [1, signal**2]) / check["shots"]
        is_clear = abs(bias) > found.stderr + _CLEAR * doubt
        if not is_clear and (expected := self._left_by_extrapolation(found)):
            trust = expected**2 / (expected**2 + (_CLEAR * doubt) ** 2)
            bias = expected + trust * (bias - expected)
        elif not is_clear:
            return found
        if abs(bias) <= 2 * found.stderr:
            return found
        caution = (
            f"Noise has biased the value by roughly {bias:+.2g}, which its standard error of {found.stderr:.2g} does "
            "not include. Correct it with mitigation='auto', or --mitigation auto."
        )
        return found._replace(cautions=(*found.cautions, caution))

    def _left_by_extrapolation(self, found: Reported) -> float:
        """From `k` factors it leaves the `k`-th power of the noise. It is too noisy for few Clifford points to show."""
        order = len(self.carrier.variants)
        removed = found.raw - found.value
        if order == 1 or not abs(removed) > _CLEAR * found.stderr:
            return 0.0
        signal = max(abs(found.value - self.calibrator.constant), abs(removed))
        return _EXTRAPOLATION_REST * removed * abs(removed / signal) ** (order - 1)


def _own_shots(shots: int) -> int:
    return int(np.clip(_USUAL_SHOTS, _LEAST_SHARE * shots, _MOST_SHARE * shots))
