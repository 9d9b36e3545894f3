"""Scores single shots so that their mean is a CVaR, the mean of the lowest share `alpha` of the energies `H`.

    CVaR = max over t of mean(t + min(H - t, 0) / alpha)        (Rockafellar and Uryasev, 2000)

The maximum lies at the `alpha` quantile of `H`, the *threshold*. With the threshold held there, the score is an
ordinary diagonal observable, so every shift rule applies. And at a maximum, the threshold's own movement adds nothing
to the gradient.

Shots are scored after their job has run. So each job takes its threshold from its own unshifted shots, which are
independent of the shifted ones. It never lags behind the parameters, and there is nothing to carry from step to step.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qshotopt._types import Bools, Floats
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.plan import Plan
from qshotopt.execution.batches import Samples
from qshotopt.objectives.diagonal import Diagonal
from qshotopt.objectives.scores import points_of

# The fewest unshifted shots that must fall into the tail. One would give no standard error, and more did no better on
# the tuning instances of `benchmarks/cvar.py`.
TAIL_SHOTS = 2


@dataclass(frozen=True, eq=False)
class Tail:
    """The lowest share `alpha` of a diagonal observable, which has a row of `z` and a coefficient for each term.

    Its model has a single term that stands in for the score. That term is a projector on all measured qubits, with the
    coefficient `size`, so that no gate is taken to be outside its light cone and no two gates share their shots.
    """

    alpha: float
    z: Bools
    coefficients: Floats

    @property
    def size(self) -> float:
        return float(np.abs(self.coefficients).sum())

    @property
    def least_shots(self) -> int:
        """The unshifted shots that a threshold needs."""
        return math.ceil(TAIL_SHOTS / self.alpha)

    @property
    def diagonal(self) -> Diagonal:
        return Diagonal(self.z, self.coefficients)

    def fingerprint(self) -> tuple[float, Bools, Floats]:
        return self.alpha, self.z, self.coefficients

    def check(self, channel: Channel) -> None:
        if not channel.executor.sees_shots:
            name = type(channel.executor.service.primitive).__name__
            raise TypeError(f"CVaR sorts single shots, which {name} does not return. Use a Sampler.")
        if channel.is_mitigated:
            raise ValueError("CVaR sorts single shots, and error mitigation corrects only means. Leave out mitigation.")

    def scored(self, plan: Plan, samples: Iterable[Samples]) -> list[Samples]:
        """The samples, each with its score as the value of the model's one term."""
        chunks = list(samples)
        energies = [self.diagonal.values(chunk.outcomes, plan.bases.qubits) for chunk in chunks]
        points = [points_of(plan, chunk) for chunk in chunks]
        energy, point, count = map(np.concatenate, (energies, points, [chunk.counts for chunk in chunks]))
        thresholds = np.array(
            [self._quantile(energy[point == k], count[point == k]) for k in range(plan.unshifted.num_points)]
        )
        scored = []
        for chunk, own, owner in zip(chunks, energies, points, strict=True):
            threshold = thresholds[np.maximum(owner, 0)]  # Shifts are about the first point.
            scores = threshold + np.minimum(own - threshold, 0) / self.alpha
            scored.append(chunk._replace(means=scores[:, None] / self.size))
        return scored

    def _quantile(self, energies: Floats, counts: Floats) -> float:
        order = np.argsort(energies)
        below = np.cumsum(counts[order])
        return float(energies[order[np.searchsorted(below, self.alpha * below[-1])]])
