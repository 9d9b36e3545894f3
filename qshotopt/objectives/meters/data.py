"""The meter for a loss on rows of data, which has three errors: the shots', the choice of rows', and a bias.

A polynomial loss has no bias, so it gets as many rows as the shots can serve. Any other has one that falls with the
shots of a row, so rows and shots a row both grow as the root of the shots in all. What is left of that bias is taken
off the value, and the doubt about it is part of the standard error.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Order
from qshotopt.estimation.plan import Plan
from qshotopt.estimation.planner import Planner
from qshotopt.estimation.rows import plan_rows
from qshotopt.execution.batches import Job, Samples
from qshotopt.execution.service import Ticket
from qshotopt.objectives.distribution import Distribution
from qshotopt.objectives.losses import BIAS_DOUBT, Loss, PolynomialLoss
from qshotopt.objectives.meters.plain import PlainMeter
from qshotopt.objectives.meters.protocol import Reported, Tally

_SHOTS_OVER_ROWS = 0.5  # For each row, over the root of the shots in all.
_KEPT_ROW_SHOTS = 32  # The most for a row whose terms are kept, as long as there are rows to spare.
_MOST_KEPT_ROWS = 4096
_DISTRIBUTION_DOUBT = 2 * BIAS_DOUBT  # A class that the model has given up can have lost any amount.


class _Draw(NamedTuple):
    """A planned job, its rows of data, and the chance that each of them had to be drawn."""

    plan: Plan
    order: Order
    rows: Ints
    chances: Floats

    @property
    def job(self) -> Job:
        return self.order.job


class _Found(NamedTuple):
    """What one job says: a value from which `bias` has been taken, and its variance without the doubt about that."""

    value: float
    variance: float
    bias: float


@dataclass(frozen=True)
class DataMeter(PlainMeter):
    """Draws rows in proportion to their weights. A row that is due several draws gets the shots of all of them.

    With `keeps_items`, the tally's `"items"` are a flattened table: each measured row's number, and then the mean of
    each of the model's terms on that row.
    """

    def begin(self, x: Floats) -> Tally:
        return super().begin(x) | {"noise": 0.0, "bias": 0.0}

    def plan(self, tally: Tally, shots: int, rng: np.random.Generator) -> _Draw:  # type: ignore[override]
        weights = self.evaluator.definition.model.weights
        if self.reads_all_rows:
            chances = sizes = np.ones(len(weights))
        else:
            sizes = weights * self._num_draws(shots)
            chances = np.minimum(sizes * (1 + 1e-9), 1.0)  # Rounding must not leave a certain row in doubt.
        rows = _systematic_sample(chances, rng)
        claims = np.maximum(sizes[rows], 1)
        row_shots = (shots * claims / claims.sum() + 1e-6).astype(np.int64)
        plan, order = plan_rows(self._planner, tally["x"], rows, row_shots, rng, self._planner.order)
        return _Draw(plan, order, rows, chances[rows])

    def run(self, tally: Tally, planned: _Draw, rng: np.random.Generator, ticket: Ticket) -> Tally:  # type: ignore[override]
        channel = self.evaluator.channel
        order = planned.order
        measured = channel.executor.run(order.job, rng, ticket) if planned.plan.batches else []
        samples = list(order.deliver(measured))
        found = self._read(planned, samples)
        calibration = sum((self._read(planned, each).value - found.value) ** 2 for each in order.variations(measured))
        if not math.isfinite(found.value):
            raise FloatingPointError("An estimate is not finite: check the primitive's results, and the loss.")

        shots = order.job.shots * channel.copies or 2**62  # A constant is known as well as any shots could make it.
        weight = shots / (tally["shots"] + shots)
        penalty = float(self.evaluator.definition.penalty(tally["x"]))
        noise = self._pooled_stderr(tally["noise"], weight, math.sqrt(found.variance + calibration), calibration)
        bias = (1 - weight) * tally["bias"] + weight * found.bias
        if channel.is_mitigated:
            raw = self._read(planned, self._planner.circuits.unmitigated(planned.plan.batches, samples))
            tally = tally | self._pooled_raw(tally, weight, raw.value + penalty, math.sqrt(raw.variance))
        return tally | {
            "shots": tally["shots"] + shots,
            "value": (1 - weight) * tally["value"] + weight * (found.value + penalty),
            "noise": noise,
            "bias": bias,
            "stderr": math.hypot(noise, BIAS_DOUBT * bias),
            "items": [*tally["items"], *(_term_table(planned, samples) if self.keeps_items else ())],
        }

    def report(self, tally: Tally) -> Reported | None:
        reported = super().report(tally)
        return reported and _with_caution(reported, tally["bias"], reported.stderr)

    @property
    def _loss(self) -> Loss:
        assert self.evaluator.definition.loss is not None
        return self.evaluator.definition.loss

    @cached_property
    def _planner(self) -> Planner:
        """The evaluator's own, with the samples that the loss's variance needs as well."""
        planner = copy.copy(self.evaluator.planner)
        planner.order = max(self._loss.highest_power(for_values=True), 2)
        return planner

    def _num_draws(self, shots: int) -> int:
        evaluator = self.evaluator
        settings = max(len(self._planner.bases.members) * len(evaluator.channel.variants), 1)
        each = 0 if isinstance(self._loss, PolynomialLoss) else _SHOTS_OVER_ROWS * math.sqrt(shots)
        most = evaluator.channel.max_rows // settings
        if self.keeps_items:
            each = min(each, _KEPT_ROW_SHOTS)
            most = min(most, _MOST_KEPT_ROWS)
        each = max(each, settings * max(self._planner.order, self._planner.least_row_shots))
        return max(min(int(shots / each), most), 1)

    def _read(self, planned: _Draw, samples: Iterable[Samples]) -> _Found:
        """The Horvitz-Thompson sum over the rows."""
        definition = self.evaluator.definition
        plan, _, rows, chances = planned
        weights = definition.model.weights[rows] / chances
        targets = definition.targets[rows]
        moments = plan.read(samples).moments()
        bias = self._loss.bias(moments, targets)
        shares = weights * (self._loss.estimate(moments, targets).value - bias)
        variance = max(float(chances * weights**2 @ self._loss.variance(moments, targets)), 0.0)
        variance += _variance_of_choice(shares[chances < 1], 1 - chances[chances < 1])
        # Shots that all agree by chance do not make the error 0.
        size = np.linalg.norm(plan.coefficients[:, 0, :-1], axis=1).max()
        resolution = size / max(moments.shots.sum(), 1)
        return _Found(float(shares.sum()), float(max(variance, resolution**2)), float(weights @ bias))


@dataclass(frozen=True)
class DistributionMeter(PlainMeter):
    """For a loss on a distribution over many classes, which is biased by those that no shot has hit."""

    def begin(self, x: Floats) -> Tally:
        return super().begin(x) | {"bias": 0.0}

    def run(self, tally: Tally, planned: Any, rng: np.random.Generator, ticket: Ticket) -> Tally:
        distribution = self.evaluator.definition.score
        assert isinstance(distribution, Distribution)
        after = PlainMeter(self.evaluator, keeps_counts=True).run(tally, planned, rng, ticket)
        bias = distribution.bias({int(outcome): count for outcome, count in after["counts"].items()})
        return after | {"bias": bias + (tally["bias"] - bias) * tally["shots"] / after["shots"]}

    def report(self, tally: Tally) -> Reported | None:
        if not tally["shots"]:
            return None
        value = tally["value"]
        stderr = math.hypot(tally["stderr"], _DISTRIBUTION_DOUBT * tally["bias"])
        return _with_caution(Reported(value, stderr, value, stderr), tally["bias"], tally["stderr"])


def _with_caution(reported: Reported, bias: float, stderr: float) -> Reported:
    if abs(bias) <= 2 * stderr:
        return reported
    caution = (
        f"Few shots bias this loss. An estimate of that bias, {bias:+.2g}, has been taken off the value, and outweighs "
        "the shot noise. More shots for the final estimate would shrink it."
    )
    return reported._replace(cautions=(caution,))


def _variance_of_choice(shares: Floats, chances_left_out: Floats) -> float:
    """What drawing the rows adds, with that part of their shot noise which shows in the spread between them.

    It is Hájek's estimate, widened for few rows: by Student's factor, and for skewed losses by counting the farthest
    row twice.
    """
    count = len(shares)
    if count < 2:  # One row says nothing of the others.
        return float(chances_left_out @ shares**2)
    squares = chances_left_out * (shares - np.average(shares, weights=chances_left_out)) ** 2
    student = special.stdtrit(count - 1, 0.975) / special.ndtri(0.975)
    return float((squares.sum() + squares.max()) * count / (count - 1) * student**2)


def _systematic_sample(chances: Floats, rng: np.random.Generator) -> Ints:
    """Evenly spaced marks along the shuffled rows, each of which is as long as its chance."""
    order = rng.permutation(len(chances))
    marks = np.floor(np.cumsum(chances[order]) + rng.random())
    return np.sort(order[np.diff(marks, prepend=0) > 0])


def _term_table(planned: _Draw, samples: Iterable[Samples]) -> list[float]:
    plan = planned.plan
    count = len(plan.model.terms.axes)
    means = replace(plan, coefficients=np.eye(count, count + 1)[None]).read(samples).moments().mean
    return np.column_stack([planned.rows, means]).ravel().tolist()
