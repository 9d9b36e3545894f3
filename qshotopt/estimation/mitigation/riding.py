"""Lets a few rows ride in a job that was planned for something else, so that they cost no job of their own."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from qshotopt.estimation.mitigation.channel import Channel, Detour, Order
from qshotopt.execution.batches import Batch, Samples


class Rider:
    """Some batches and, once the job's own samples have all been read, theirs."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self.samples: list[Samples] = []

    def order(
        self, channel: Channel, batches: Sequence[Batch], rng: np.random.Generator, min_samples: int, exact: bool
    ) -> Order:
        """An order that runs all the batches, and delivers the samples of the given ones."""
        order = channel.order([*batches, *self.batches], rng, min_samples=min_samples, exact=exact)

        def own(chunks: Iterable[Samples]) -> Iterator[Samples]:
            return (chunk for chunk in chunks if chunk.batch < len(batches))

        def deliver(samples: Iterable[Samples]) -> Iterator[Samples]:
            riding = []
            for chunk in order.deliver(samples):
                if chunk.batch < len(batches):
                    yield chunk
                else:
                    riding.append(chunk._replace(batch=chunk.batch - len(batches)))
            self.samples = riding

        return Order(order.job, deliver, lambda samples: map(own, order.variations(samples)))


class Carrier(Detour):
    """A channel that changes nothing, but can take a rider along."""

    def __init__(self, inner: Channel) -> None:
        super().__init__(inner)
        self.is_mitigated = inner.is_mitigated
        self._rider: Rider | None = None

    def on_best_copies(self) -> AbstractContextManager[None]:
        return self.inner.on_best_copies()

    @contextmanager
    def carrying(self, rider: Rider) -> Iterator[None]:
        """The rider is in any job that is laid out before the block ends."""
        self._rider = rider
        try:
            yield
        finally:
            self._rider = None

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        if self._rider is None:
            return super().order(batches, rng, min_samples=min_samples, exact=exact)
        return self._rider.order(self.inner, batches, rng, min_samples, exact)
