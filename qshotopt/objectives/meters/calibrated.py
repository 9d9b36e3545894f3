"""The meter that corrects an energy by what Clifford points of its circuit show of the noise."""

import math
from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.clifford.calibration import Calibration
from qshotopt.estimation.mitigation.clifford.calibrator import Calibrator
from qshotopt.estimation.mitigation.reference import Referenced
from qshotopt.estimation.sampling.survey import PlannedSurvey
from qshotopt.execution.batches import Job
from qshotopt.execution.service import Ticket
from qshotopt.objectives.meters.protocol import Allowance, Reported, Tally

_PILOT_SHOTS = 20_000
_MARGIN = 1.05  # On the shots that a target seems to need, so that one more job mostly reaches it.
_MOST_GROWTH = 100  # Of the shots in all, from one job to the next.
_LEAST_REST = 0.1  # Of the shots so far. A smaller rest is not worth a job.
_LEAST_DAMPING = 0.05
_WORST_DAMPING_ERROR = 0.25  # Relative. Beyond it, the error of a ratio is not told by its slopes.
_DOUBT_MARGIN = 0.3  # If a target is out of reach, shots go on until their error is this part of the doubt.


class PlannedCalibration(NamedTuple):
    calibration: Calibration
    survey: PlannedSurvey
    shots: int

    @property
    def job(self) -> Job:
        return self.survey.job


class CalibratedMeter:
    """Each job holds the energy together with all of its calibration, so that a drift between jobs cancels.

    The tally has the `means` over the jobs of all rests and then all dampings, and their `covariance`.
    """

    relative_variance = 4.0

    def __init__(self, calibrator: Calibrator, channel: Referenced, keeps_counts: bool = False) -> None:
        self._channel = channel
        self._calibrator = calibrator
        self._keeps_counts = keeps_counts

    def begin(self, x: Floats) -> Tally:
        return {"x": x, "shots": 0, "counts": {}, "items": []}

    def next_shots(self, tally: Tally, allowance: Allowance) -> int | None:
        taken = tally["shots"]
        target = allowance.target_stderr
        if target is None:
            return allowance.shots if allowance.shots >= _LEAST_REST * taken else None
        if not taken:
            return min(max(_PILOT_SHOTS, int(allowance.job_overhead)), allowance.shots)
        found = corrected(tally)
        growth: float = _MOST_GROWTH
        if found is not None:
            wanted = max(target**2 - found.doubt**2, (_DOUBT_MARGIN * found.doubt) ** 2)
            if found.variance <= wanted:
                return None
            growth = min(_MARGIN * found.variance / wanted, _MOST_GROWTH)
        return min(math.ceil(taken * (growth - 1)), allowance.shots)

    def plan(self, tally: Tally, shots: int, rng: np.random.Generator) -> PlannedCalibration:
        calibrator = self._calibrator
        calibration = calibrator.design(tally["x"], shots, tally.get("first_shots"))
        with self._channel.for_values():
            return PlannedCalibration(calibration, calibrator.plan(calibration, shots, rng), shots)

    def run(self, tally: Tally, planned: PlannedCalibration, rng: np.random.Generator, ticket: Ticket) -> Tally:
        calibration = planned.calibration
        outcomes = self._calibrator.survey.run(planned.survey, rng, ticket)
        means, covariances = self._calibrator.read(calibration, outcomes)
        at_first = np.eye(len(means), 1)[:, :, None] * calibration.coefficients
        raw, raw_variance = (float(each.flat[0]) for each in outcomes.unmitigated().sums(at_first))
        dampings = slice(calibration.rests.shape[1], None)
        found = {
            "known": self._calibrator.constant + calibration.known,
            "raw": self._calibrator.constant + raw,
            "means": means.sum(axis=0),
            "least_rests": calibration.least_rests,
            "doubts": calibration.doubts(means[:, dampings], covariances.diagonal(axis1=1, axis2=2)[:, dampings]),
        }
        shots = int(planned.survey.cells.shots.sum())
        weight = shots / (tally["shots"] + shots)
        spreads = {"covariance": covariances.sum(axis=0), "raw_variance": raw_variance}
        return tally | {
            **{name: (1 - weight) * tally.get(name, 0.0) + weight * new for name, new in found.items()},
            **{name: (1 - weight) ** 2 * tally.get(name, 0.0) + weight**2 * new for name, new in spreads.items()},
            "shots": tally["shots"] + shots,
            "size": float(np.linalg.norm(calibration.coefficients)),
            "first_shots": tally.get("first_shots", planned.shots),
            "counts": {str(bits): count for bits, count in outcomes.counts(0).items()} if self._keeps_counts else {},
        }

    def report(self, tally: Tally) -> Reported | None:
        if not tally["shots"]:
            return None
        raw = tally["raw"]
        raw_stderr = max(math.sqrt(tally["raw_variance"]), _resolution(tally))
        found = corrected(tally)
        if found is None:
            return Reported(raw, math.inf, raw, raw_stderr, (_too_little_signal(tally),))
        return Reported(found.value, math.sqrt(found.variance + found.doubt**2), raw, raw_stderr, (), found.doubt)


class Corrected(NamedTuple):
    """An energy, the variance that shots give it, and the error that more shots would not remove."""

    value: float
    variance: float
    doubt: float


def corrected(tally: Tally) -> Corrected | None:
    """`None` says that a damping is too strong, or too uncertain, to divide by."""
    rests, dampings = np.split(tally["means"], 2)
    covariance = tally["covariance"]
    rest_variances, damping_variances = np.split(covariance.diagonal(), 2)
    if (dampings < np.maximum(_LEAST_DAMPING, np.sqrt(damping_variances) / _WORST_DAMPING_ERROR)).any():
        return None
    parts = rests / dampings
    slopes = np.concatenate([1 / dampings, -parts / dampings])
    variance = max(float(slopes @ covariance @ slopes), _resolution(tally) ** 2)
    sizes = np.sqrt(np.maximum(rests**2 - rest_variances, 0)) / dampings  # Shot noise makes a rest seem larger.
    doubt = np.maximum(sizes, tally["least_rests"]) @ (tally["doubts"] / dampings)
    return Corrected(float(tally["known"] + parts.sum()), variance, float(doubt))


def _resolution(tally: Tally) -> float:
    """Shots that all agree by chance do not make an error 0."""
    return float(tally["size"] / tally["shots"])


def _too_little_signal(tally: Tally) -> str:
    dampings = np.split(tally["means"], 2)[1]
    errors = np.sqrt(np.split(tally["covariance"].diagonal(), 2)[1])
    if not (dampings.any() or errors.any()):
        return (
            "No Clifford point was found that shows how noise damps these terms. The value is the raw one, and its "
            "error is unknown. Use ZeroNoiseExtrapolation."
        )
    worst = np.argmin(dampings - errors / _WORST_DAMPING_ERROR)
    remedy = "more shots" if dampings[worst] + 2 * errors[worst] > _LEAST_DAMPING else "a shorter circuit"
    return (
        f"Too little signal is left to correct the value: Clifford points keep {max(dampings[worst], 0):.0%} "
        f"(+/- {errors[worst]:.0%}) of theirs. The value is the raw one, and its error is unknown. It takes {remedy}, "
        "or a better device."
    )
