"""Estimates an objective and its gradient from one job: the chain rule through the loss, with its variance."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Channel, Order
from qshotopt.estimation.plan import Moments, Plan, Readings, Shifted
from qshotopt.estimation.planner import NUDGE, Planner
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.batches import Job, Samples
from qshotopt.execution.service import Ticket
from qshotopt.objectives.losses import LossEstimate
from qshotopt.objectives.objective import Objective, definition_of


@dataclass(frozen=True)
class Estimate:
    """What one job measured.

    Attributes:
        values, value_variances: The objective at each requested point, and the variance of that estimate.
        gradient, variance: The gradient at the first point, and the variance that shot noise gives each component.
            The noise of choosing a mini-batch is not in it. Both are empty if no gradient was requested.
        shots: The shots that each component got on each side of its shift, so that `variance * shots` is the variance
            of a single pair of shots.
        shifted_values: The two rows whose difference is twice the gradient, without its regularization. For the angle
            of a plain rotation they are the objective at +pi/2 and -pi/2, less the terms that do not depend on it.
            Empty unless the objective is linear in its expectations.
        curvature, curvature_variance: If requested, the second derivative by each parameter, and its variance. For a
            parameter of several gates it is the sum of theirs, without the mixed terms.
        resolution: By how much one shot that came out otherwise would change a value.
        calibration_variance: The part of the first value's variance that comes from a mitigation's calibration.
        raw: The first value and its standard error without mitigation, from an evaluator that is not literal.
    """

    values: Floats
    value_variances: Floats
    gradient: Floats
    variance: Floats
    shots: Floats
    shifted_values: Floats = field(default_factory=lambda: np.empty((2, 0)))
    curvature: Floats = field(default_factory=lambda: np.empty(0))
    curvature_variance: Floats = field(default_factory=lambda: np.empty(0))
    resolution: float = 0.0
    calibration_variance: float = 0.0
    raw: tuple[float, float] | None = None

    @property
    def stderr(self) -> float:
        """The first value's standard error. Shots that all agree by chance do not make it 0."""
        return max(math.sqrt(self.value_variances[0]), self.resolution)


class Evaluation(NamedTuple):
    """An estimate that is planned, and whose cost is known."""

    points: Floats
    items: Ints
    plan: Plan
    order: Order
    gradient_shape: tuple[int, ...]

    @property
    def job(self) -> Job:
        return self.order.job


class Evaluator:
    """An objective, connected to a channel. `for_values` takes the shots that their variance needs to be unbiased."""

    def __init__(self, objective: Objective, channel: Channel, scheme: Scheme, *, for_values: bool = False) -> None:
        self.definition, self.channel = definition_of(objective), channel
        self._loss = self.definition.loss
        self._score = self.definition.score
        if self._score is not None:
            self._score.check(channel)
        order = 0 if self._loss is None else self._loss.highest_power(for_values=for_values)
        self.planner = Planner(self.definition.model, channel, scheme, order)
        self._min_samples = max(self.planner.order, 2)

    @property
    def is_literal(self) -> bool:
        """Whether measuring the definition is all that `run` does, so that a meter may do that in its own way."""
        return True

    @property
    def min_shots_per_item(self) -> int:
        """The unshifted shots that each item of a batch takes at least."""
        if self._loss is None:
            return 0
        return self._min_samples * len(self.planner.bases.members) * len(self.channel.variants)

    @property
    def most_items(self) -> int:
        """The largest mini-batch whose unshifted rows leave room in a job for the shifted ones."""
        settings = len(self.planner.bases.members) * len(self.channel.variants)
        return max(self.channel.max_rows // (4 * max(settings, 1)), 1)

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | Ints | None, rng: np.random.Generator
    ) -> Evaluation:
        """Plan `shots` at each point, and a gradient at the first. That may be given as its draws alone."""
        gradient = GradientOrder(gradient) if isinstance(gradient, np.ndarray) else gradient
        if gradient is not None:
            self._check(gradient)
        if self._score is not None:
            shots = max(shots, self._score.least_shots)
        plan, order = self.planner.plan(points, items, shots, gradient, rng), Order(Job([], 0, 0))
        if plan.batches:
            order = self.channel.order(plan.batches, rng, min_samples=self._min_samples)
        return Evaluation(points, items, plan, order, () if gradient is None else gradient.draws.shape)

    def _check(self, gradient: GradientOrder) -> None:
        draws, weights, curvature = gradient
        if self._loss is not None and (weights is not None or np.any(curvature)):
            raise ValueError("term_weights and curvature need an objective that is linear in its expectations.")
        shape = (*draws.shape, len(self.definition.model.terms.axes))
        if weights is not None and (draws.ndim != 2 or weights.shape != shape):
            raise ValueError(
                "term_weights must be shaped (parts, parameters, terms) and gradient_shots (parts, parameters), "
                f"for {shape[-1]} terms, got {weights.shape} and {draws.shape}."
            )

    def run(
        self,
        evaluation: Evaluation,
        rng: np.random.Generator,
        ticket: Ticket,
        counts: dict[int, float] | None = None,
        item_values: list[float] | None = None,
        *,
        with_calibration: bool = False,
    ) -> Estimate:
        """Run the job, unless the objective is a constant. `counts` and `item_values` are filled in, if given.

        `with_calibration` adds to the variances what the error of a mitigation's calibration does to the estimate.
        """
        plan, (job, deliver, variations) = evaluation.plan, evaluation.order
        ledger = self.channel.executor.ledger
        shots_before = ledger.spent.shots
        measured = self.channel.executor.run(job, rng, ticket) if plan.batches else []
        delivered = ledger.spent.shots - shots_before
        samples = deliver(measured)
        if counts is not None:
            counts.update(plan.counts(samples := list(samples)))
        readings = plan.read(samples if self._score is None else self._score.scored(plan, samples))
        if item_values is not None:
            item_values.extend(readings.item_values().tolist())
        estimate = self._estimate(evaluation, readings)
        if 0 < delivered < job.shots:
            estimate = replace(estimate, resolution=estimate.resolution * job.shots / delivered)
        for varied in variations(measured) if with_calibration else ():
            other = self._estimate(evaluation, plan.read(varied))
            estimate = replace(
                estimate,
                value_variances=estimate.value_variances + (other.values - estimate.values) ** 2,
                calibration_variance=estimate.calibration_variance + float(other.values[0] - estimate.values[0]) ** 2,
                variance=estimate.variance + (other.gradient - estimate.gradient) ** 2,
            )
        return estimate

    def unmitigated(self, evaluation: Evaluation, samples: Iterable[Samples]) -> tuple[float, float]:
        """The first value and its standard error without mitigation, or NaN if no shot ran without it."""
        bare = list(self.planner.circuits.unmitigated(evaluation.plan.batches, samples))
        if not all(np.isfinite(chunk.scales).all() for chunk in bare):
            return math.nan, math.nan
        estimate = self._estimate(evaluation, evaluation.plan.read(bare))
        return float(estimate.values[0]), estimate.stderr

    def _estimate(self, evaluation: Evaluation, readings: Readings) -> Estimate:
        (points, items, plan, _, shape), nothing = evaluation, np.empty(0)
        gradient, variance, shots = nothing, nothing, nothing
        more: dict[str, Any] = {}
        unshifted_shots = plan.unshifted.cells.shots.sum() / len(points)
        if self._loss is None:
            values, variances = readings.weighted_sums()
            if plan.shifted:
                gradient, variance = readings.derivatives(readings.weights[:, None])
                more = self._from_shifted_values(plan.shifted, readings, shape)
        else:
            moments = readings.moments()
            targets = np.tile(self.definition.targets[items], (len(points), 1))
            losses = self._losses(moments, targets, 0)
            values, variances = self._sum_over_items(losses, moments, readings.weights)
            if plan.shifted:
                gradient, variance = self._chain_rule(readings, losses)
                self._add_trained_coefficients(gradient, variance, moments, targets, readings.weights)
        if plan.shifted:
            gradient, variance = gradient.reshape(shape), variance.reshape(shape)
            np.atleast_2d(gradient)[0] += 2 * self.definition.regularization * points[0]
            shots = np.where(plan.shifted.draws > 0, plan.shifted.draws, unshifted_shots).reshape(shape)
        if not (np.isfinite(values).all() and np.isfinite(gradient).all()):
            raise FloatingPointError("An estimate is not finite: check the primitive's results, and the loss.")
        values, variances = values + self.definition.penalty(points), np.maximum(variances, 0)
        size = np.linalg.norm(plan.coefficients[:, 0, :-1], axis=1).max() * self.definition.model.weights.sum()
        resolution = float(size / unshifted_shots) if unshifted_shots else 0.0
        return Estimate(values, variances, gradient, variance, shots, **more, resolution=resolution)

    def _from_shifted_values(self, shifted: Shifted, readings: Readings, shape: tuple[int, ...]) -> dict[str, Floats]:
        found = {"shifted_values": readings.shifted_values().reshape(2, *shape)}
        if shifted.has_centre.any():
            curvature, variance = (part.reshape(shape) for part in readings.curvatures())
            np.atleast_2d(curvature)[0] += 2 * self.definition.regularization
            found |= {"curvature": curvature, "curvature_variance": variance}
        return found

    def _losses(self, moments: Moments, targets: Floats, copy: int) -> LossEstimate:
        """The loss of one copy of the outputs: 0 is the plain one, and the others have a coefficient nudged."""
        assert self._loss is not None
        part = slice(copy * targets.shape[1], (copy + 1) * targets.shape[1])
        mean, covariance, powers, shots = moments
        return self._loss.estimate(Moments(mean[:, part], covariance[:, part, part], powers[:, part], shots), targets)

    def _sum_over_items(self, losses: LossEstimate, moments: Moments, weights: Floats) -> tuple[Floats, Floats]:
        outputs, size = losses.slope.shape[1], len(weights)
        shares = losses.value.reshape(-1, size) * weights
        by_site = _quadratic_form(losses.slope, moments.covariance[:, :outputs, :outputs]) - losses.excess
        noise = by_site.reshape(-1, size) @ weights**2
        seen = size / len(self.definition.targets)
        if seen < 1 and size > 1:  # The spread between rows holds both their shot noise and the choice of rows.
            noise = seen * noise + (1 - seen) * size * shares.var(axis=1, ddof=1)
        return shares.sum(axis=1), noise

    def _chain_rule(self, readings: Readings, losses: LossEstimate) -> tuple[Floats, Floats]:
        """Slopes times derivatives, which come from different shots. See Eqs. 25 and 29 of SantaQlaus."""
        weights, size = readings.weights[:, None], len(readings.weights)
        gradient, variance = readings.derivatives(weights * losses.slope[:size])
        spreads, directions = np.linalg.eigh(losses.slope_covariance[:size])
        unbiased, positive = variance.copy(), variance.copy()
        for spread, direction in zip(spreads.T, directions.transpose(2, 0, 1), strict=True):
            derivative, noise = readings.derivatives(weights * direction, by_item=True)
            unbiased += spread @ (derivative**2 - noise)
            positive += np.maximum(spread, 0) @ derivative**2
        return gradient, np.where(unbiased > 0, unbiased, positive)

    def _add_trained_coefficients(
        self, gradient: Floats, variance: Floats, moments: Moments, targets: Floats, weights: Floats
    ) -> None:
        """The loss's estimate is unbiased for any coefficients, and so is its derivative by them (Eqs. 26 and 31)."""
        size, outputs = len(weights), targets.shape[1]
        for k, parameter in enumerate(self.definition.model.coefficients.trained):
            up, down = (self._losses(moments, targets, 2 * k + side) for side in (1, 2))
            both = slice((2 * k + 1) * outputs, (2 * k + 3) * outputs)
            influence = np.hstack([up.slope, -down.slope])[:size] / (2 * NUDGE)
            gradient[parameter] += weights @ (up.value - down.value)[:size] / (2 * NUDGE)
            variance[parameter] += max(
                weights**2 @ _quadratic_form(influence, moments.covariance[:size, both, both]), 0
            )


def _quadratic_form(vectors: Floats, matrices: Floats) -> Floats:
    return np.einsum("ra,rab,rb->r", vectors, matrices, vectors)
