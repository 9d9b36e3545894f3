"""Scores single shots so that they give a loss on the distribution of many classes, as a Born machine's is.

The projectors on `2**n` outcomes are `2**n` Pauli strings each, so they cannot be measured as expectations. But the
loss is a sum over the classes, and its gradient is that of the mean score `dloss / dp[class of the shot]`. Each job
takes those slopes from the counts of its own unshifted shots, which are independent of the shifted ones.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import entr, exp1

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Model
from qshotopt.estimation.plan import Moments, Plan
from qshotopt.estimation.planner import Planner
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.batches import Samples
from qshotopt.execution.embedded import ExactExecutor
from qshotopt.execution.service import Ticket
from qshotopt.objectives.losses import CrossEntropy, Loss
from qshotopt.objectives.scores import points_of

_SHOTS_PER_CLASS = 2.0  # Unshifted, for each class that the target spreads over.


@dataclass(frozen=True, eq=False)
class Distribution:
    """`sum(loss(p[class], target[class]))`. `labels` has the class of each reading of `qubits`, the first lowest."""

    loss: Loss
    target: Floats
    qubits: tuple[int, ...]
    labels: Ints

    @property
    def least_shots(self) -> int:
        spread = math.exp(entr(self._shares).sum())
        return max(math.ceil(_SHOTS_PER_CLASS * spread), 2 * self.loss.highest_power())

    @property
    def diagonal(self) -> None:
        """No outcome is better than another."""

    def fingerprint(self) -> tuple[Any, ...]:
        return self.target, self.qubits, self.labels, self.value(np.full(len(self.target), 0.3))

    def check(self, channel: Channel) -> None:
        subject = f"A distribution over {len(self.target):,} classes is learned from single shots"
        if not channel.executor.sees_shots:
            name = type(channel.executor.service.primitive).__name__
            raise TypeError(f"{subject}, which {name} does not return. Use a Sampler.")
        if channel.is_mitigated:
            raise ValueError(f"{subject}, and error mitigation corrects only means. Leave out mitigation.")

    def scored(self, plan: Plan, samples: Iterable[Samples]) -> list[Samples]:
        chunks = list(samples)
        classes = [self._classes_of(plan, chunk) for chunk in chunks]
        points = [points_of(plan, chunk) for chunk in chunks]
        counts = np.zeros((plan.unshifted.num_points + 1, len(self.target)))  # The last row is for the shifted shots.
        for chunk, own, point in zip(chunks, classes, points, strict=True):
            np.add.at(counts, (point, own), chunk.counts[: len(own)])
        scores = np.array([self._scores(each) for each in counts[:-1]])
        return [
            chunk._replace(means=scores[np.maximum(point, 0), own][:, None])  # Shifts are about the first point.
            for chunk, own, point in zip(chunks, classes, points, strict=True)
        ]

    def value(self, probabilities: Floats) -> float:
        return float(self.loss(probabilities[:, None], self.target[:, None]).sum())

    def exact(self, model: Model, point: Floats) -> float:
        executor = ExactExecutor()
        rng = np.random.default_rng(0)
        plan = Planner(model, Channel(executor), Scheme("uniform"), order=0).plan(
            point[None], np.arange(1), 2, None, rng
        )
        counts = np.zeros(len(self.target))
        for chunk in executor.run(executor.pack(plan.batches), rng, Ticket()):
            np.add.at(counts, self._classes_of(plan, chunk), chunk.counts[: len(chunk.outcomes)])
        return self.value(counts / counts.sum())

    def bias(self, counts: dict[int, float]) -> float:
        """The estimated bias that was taken off the value from these counts, in whose keys bit `q` is qubit `q`."""
        readings = [sum((key >> qubit & 1) << bit for bit, qubit in enumerate(self.qubits)) for key in counts]
        by_class = np.bincount(self.labels[readings], list(counts.values()), len(self.target))
        return self._bias(self._moments(by_class))

    def _classes_of(self, plan: Plan, chunk: Samples) -> Ints:
        clbits = np.searchsorted(plan.bases.qubits, self.qubits)
        bits = chunk.outcomes[:, :1].astype(np.int64) >> clbits & 1
        return self.labels[bits @ 2 ** np.arange(len(clbits))]

    def _scores(self, counts: Floats) -> Floats:
        """The slopes, plus the constant that makes their mean over these very counts the loss."""
        moments = self._moments(counts)
        found = self.loss.estimate(moments, self.target[:, None])
        slopes = found.slope[:, 0]
        if isinstance(self.loss, CrossEntropy):
            # Its slope is too small by the chance of no hit, so a run would give up the target's tails. With this, the
            # mean slope is the same for all classes where p is the target, however few the shots.
            misses = self.loss.bias(moments, self.target[:, None])
            slopes = slopes + np.divide(misses, self._shares, out=np.zeros_like(misses), where=self._shares > 0)
        return slopes + found.value.sum() - self._bias(moments) - np.average(slopes, weights=counts)

    @property
    def _shares(self) -> Floats:
        return self.target / (self.target.sum() or 1.0)

    def _bias(self, moments: Moments) -> float:
        """A class without a hit loses `e**x E1(x)` of its logarithm, taking `x` to be the target's expected hits."""
        expected = np.clip(moments.shots * self._shares, 1e-300, 1)
        return float(self.loss.bias(moments, self.target[:, None]) @ np.maximum(np.exp(expected) * exp1(expected), 1))

    def _moments(self, counts: Floats) -> Moments:
        """Each class as a row with one output. Falling factorials estimate the powers of its probability."""
        shots = counts.sum()
        drawn = np.arange(self.loss.highest_power())
        powers = np.cumprod(
            np.column_stack([np.ones(len(counts)), (counts[:, None] - drawn) / (shots - drawn)]), axis=1
        )
        mean = counts[:, None] / shots
        return Moments(mean, (mean * (1 - mean) / (shots - 1))[:, None], powers[:, None], np.full(len(counts), shots))
