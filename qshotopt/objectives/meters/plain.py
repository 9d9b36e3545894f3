"""The meter for any objective: it repeats the evaluator's estimate, and pools the jobs."""

import math
from dataclasses import dataclass

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.execution.batches import Samples
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Evaluation, Evaluator
from qshotopt.objectives.meters.protocol import Allowance, Reported, Tally

_PILOT_SHOTS = 2000  # Enough for a variance within some percent.
_MARGIN = 1.05  # On the shots that a target seems to need, so that one more job mostly reaches it.
_MOST_GROWTH = 100  # Of the shots in all, from one job to the next.
_LEAST_REST = 0.1  # Of the shots so far. A smaller rest is not worth a job.
_SHOTS_PER_ROW = 32  # Of data. Fewer would bias a loss that is not a polynomial.


@dataclass(frozen=True)
class PlainMeter:
    """One job of all the shots or, for a target, a small one and then as many shots as its variance calls for.

    Attributes:
        keeps_counts, keeps_items: Whether the tally gets the last job's outcomes, and its value of each item.
        reads_all_rows: Whether a job takes every row of data, however few shots that leaves for each.
    """

    evaluator: Evaluator
    keeps_counts: bool = False
    keeps_items: bool = False
    reads_all_rows: bool = False

    def begin(self, x: Floats) -> Tally:
        return {"x": x, "shots": 0, "value": 0.0, "stderr": 0.0, "counts": {}, "items": []}

    def next_shots(self, tally: Tally, allowance: Allowance) -> int | None:
        taken = tally["shots"]
        target = allowance.target_stderr
        if target is None:
            return allowance.shots if allowance.shots >= _LEAST_REST * taken else None
        if not taken:
            return min(max(_PILOT_SHOTS, int(allowance.job_overhead)), allowance.shots)
        if tally["stderr"] <= target or allowance.shots < (_MARGIN - 1) * taken:
            return None
        needed = taken * min(_MARGIN * (tally["stderr"] / target) ** 2, _MOST_GROWTH)
        return min(math.ceil(needed - taken), allowance.shots)

    def plan(self, tally: Tally, shots: int, rng: np.random.Generator) -> Evaluation:
        shots = max(shots, MIN_DRAWS)
        return self.evaluator.plan(tally["x"][None], self._rows(shots, rng), shots, None, rng)

    def run(self, tally: Tally, planned: Evaluation, rng: np.random.Generator, ticket: Ticket) -> Tally:
        counts: dict[int, float] = {}
        items: list[float] = []
        wanted = counts if self.keeps_counts else None, items if self.keeps_items else None
        samples: list[Samples] = []
        if self.evaluator.channel.is_mitigated and self.evaluator.is_literal:
            planned = planned._replace(order=planned.order.keeping(samples))
        estimate = self.evaluator.run(planned, rng, ticket, *wanted, with_calibration=True)
        # An objective that is a constant takes no shots, and is known as well as all the shots could make it.
        shots = planned.job.shots * self.evaluator.channel.copies or 2**62
        weight = shots / (tally["shots"] + shots)
        raw = self.evaluator.unmitigated(planned, samples) if samples else estimate.raw
        return tally | {
            "shots": tally["shots"] + shots,
            "value": (1 - weight) * tally["value"] + weight * float(estimate.values[0]),
            "stderr": self._pooled_stderr(tally["stderr"], weight, estimate.stderr, estimate.calibration_variance),
            **(self._pooled_raw(tally, weight, *raw) if raw else {}),
            "counts": {str(outcome): count for outcome, count in counts.items()},
            "items": items,
        }

    def report(self, tally: Tally) -> Reported | None:
        if not tally["shots"]:
            return None
        found = [tally["value"], tally["stderr"]]
        return Reported(*found, *tally.get("raw", found))

    @staticmethod
    def _pooled_stderr(held: float, weight: float, stderr: float, calibration_variance: float) -> float:
        """The standard error after a job of this weight, whose own `stderr` includes the calibration's variance."""
        # A calibration only ever grows, so its latest error is also that job's covariance with the earlier ones.
        shared = 2 * weight * (1 - weight) * calibration_variance
        return math.hypot((1 - weight) * held, weight * stderr, math.sqrt(shared))

    @staticmethod
    def _pooled_raw(tally: Tally, weight: float, value: float, stderr: float) -> Tally:
        """The tally's value without mitigation, and its standard error, after a job of this weight."""
        held, held_stderr = tally.get("raw", (0.0, 0.0))
        return {"raw": [(1 - weight) * held + weight * value, math.hypot((1 - weight) * held_stderr, weight * stderr)]}

    def _rows(self, shots: int, rng: np.random.Generator) -> Ints:
        """All items, or as many rows of data as the shots can serve."""
        definition = self.evaluator.definition
        least = self.evaluator.min_shots_per_item
        count = shots // (max(least, _SHOTS_PER_ROW) if least else 1)
        if self.reads_all_rows or not definition.is_data or count >= definition.num_items:
            return np.arange(definition.num_items)
        return rng.choice(definition.num_items, max(count, 1), replace=False)
