"""What an objective needs if it is the mean of some function of single shots, and not of an observable's terms."""

from collections.abc import Iterable
from typing import Any, Protocol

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
