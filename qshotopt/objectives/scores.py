"""What an objective needs if it is the mean of some function of single shots, and not of an observable's terms."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from qshotopt._types import Ints
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.plan import Plan
from qshotopt.execution.batches import Samples
from qshotopt.objectives.diagonal import Diagonal


class ShotScore(Protocol):
    """Gives each shot of a job a score, which takes the place of the model's one term. `Tail` is that of a CVaR."""

    @property
    def least_shots(self) -> int:
        """The unshifted shots that a job needs for its scores."""

    @property
    def diagonal(self) -> Diagonal | None:
        """The observable by which single outcomes are ranked, if there is one."""

    def check(self, channel: Channel) -> None:
        """Raise if the channel's shots cannot be scored."""

    def scored(self, plan: Plan, samples: Iterable[Samples]) -> list[Samples]:
        """The samples, each with its score as its mean."""

    def fingerprint(self) -> tuple[Any, ...]:
        """The numbers and arrays that tell it from another score."""


def points_of(plan: Plan, chunk: Samples) -> Ints:
    """For each of the samples, the point that it measures, or -1 if its row is shifted."""
    rows = plan.edges[chunk.batch] + chunk.first + np.arange(len(chunk.offsets) - 1)
    first = plan.readouts.start[rows]
    is_unshifted = plan.reading_order[first] < len(plan.unshifted.cells.row)
    return np.where(is_unshifted, plan.readouts.site[first], -1).repeat(np.diff(chunk.offsets))
