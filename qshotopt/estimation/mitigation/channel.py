"""The way from planned rows to samples. Error mitigation is a detour on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from qshotopt.execution.batches import Batch, Job, Samples
from qshotopt.execution.executors import Executor
from qshotopt.execution.noisiness import Noisiness, noisiness


class Variant(NamedTuple):
    """A change to the prepared circuit, and the weight of its results. Extrapolation adds up several."""

    weight: float = 1.0
    change: Callable[[QuantumCircuit], QuantumCircuit] = lambda circuit: circuit
    is_bare: bool = True  # Whether the change is none.


class Order(NamedTuple):
    """A job, and how to turn its samples into those of the batches that were asked for.

    After that, `variations` gives them again for each calibrated number, with that one off by its standard error.
    """

    job: Job
    deliver: Callable[[Iterable[Samples]], Iterable[Samples]] = lambda samples: samples
    variations: Callable[[Iterable[Samples]], Iterable[Iterable[Samples]]] = lambda samples: ()

    def keeping(self, kept: list[Samples]) -> "Order":
        """The same order, which also puts what it delivers into a list."""

        def deliver(samples: Iterable[Samples]) -> Iterable[Samples]:
            kept.extend(self.deliver(samples))
            return kept

        return self._replace(deliver=deliver)


class Channel:
    """The direct way."""

    variants: tuple[Variant, ...] = (Variant(),)
    is_mitigated = False  # If so, only the means of its samples have a meaning.

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    @property
    def copies(self) -> int:
        """The samples that one shot of the device yields. The shots of a batch are samples; those of a job are not."""
        return 1

    @property
    def row_price(self) -> float:
        """What a row of a batch costs beyond its samples, in samples."""
        return self.executor.row_price

    @property
    def max_rows(self) -> int:
        """The most rows that the batches of a job should have together."""
        return self.executor.max_rows * self.copies

    def on_best_copies(self) -> AbstractContextManager[None]:
        """Until the block ends, jobs are laid out on only the best copies of the circuit, as a final estimate is."""
        return nullcontext()

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        return self.executor.prepare(circuit, placed=placed)

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        """Lay out a job. It may never be run, so nothing may change until its samples are delivered."""
        return Order(self.executor.pack(batches, min_samples=min_samples, exact=exact))

    def state(self) -> dict[str, Any]:
        """What the channel has learned from past jobs, for a checkpoint."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a `state()`."""


Layer = TypeVar("Layer", bound=Channel)


class Detour(Channel):
    """Leaves to another channel whatever a subclass does not change."""

    is_mitigated = True

    def __init__(self, inner: Channel) -> None:
        super().__init__(inner.executor)
        self.inner, self.variants = inner, inner.variants

    @property
    def copies(self) -> int:
        return self.inner.copies

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        return self.inner.prepare(circuit, placed=placed)

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        return self.inner.order(batches, rng, min_samples=min_samples, exact=exact)

    def state(self) -> dict[str, Any]:
        return self.inner.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.inner.restore(state)


def layer_of(channel: Channel, kind: type[Layer]) -> Layer | None:
    """The channel, or one that it wraps, that is of this kind."""
    while not isinstance(channel, kind):
        if not isinstance(channel, Detour):
            return None
        channel = channel.inner
    return channel


class Mitigation(ABC):
    """A method of error mitigation."""

    _treats: ClassVar[Literal["readout", "gate", "remaining"]] = "gate"

    @abstractmethod
    def _wrap(self, channel: Channel) -> Channel:
        """A channel that applies the method on top of `channel`. Raises if it cannot work there."""

    def _require_shots(self, channel: Channel) -> None:
        if not channel.executor.sees_shots:
            raise ValueError(
                f"{type(self).__name__} needs single shots, which {type(channel.executor.service.primitive).__name__} "
                "does not return. Pass a Sampler as primitive=, or use the Estimator's own mitigation."
            )


MitigationOption: TypeAlias = Mitigation | Sequence[Mitigation] | Literal["auto"] | None


def as_methods(mitigation: MitigationOption) -> list[Mitigation]:
    """The methods in the order in which they see the samples: that for the readout first. `"auto"` has none yet."""
    if isinstance(mitigation, str) and mitigation == "auto":
        return []
    methods = [] if mitigation is None else list(mitigation) if isinstance(mitigation, list | tuple) else [mitigation]
    chosen: dict[str, Mitigation] = {}
    for method in methods:
        if not isinstance(method, Mitigation):
            raise TypeError(
                f"mitigation must be a method such as ReadoutCorrection(), a list of them, or 'auto' by itself, "
                f"got {method!r}."
            )
        if method._treats in chosen:
            raise ValueError(
                f"{type(chosen[method._treats]).__name__} and {type(method).__name__} would both remove the "
                f"{method._treats} errors. Keep one of them in mitigation."
            )
        chosen[method._treats] = method
    return [chosen[errors] for errors in ("readout", "gate", "remaining") if errors in chosen]


def open_channel(executor: Executor, mitigation: MitigationOption = None) -> Channel:
    return mitigated(Channel(executor), mitigation)


def mitigated(channel: Channel, mitigation: MitigationOption) -> Channel:
    """Of the methods that act on every sample, `"auto"` takes the one that is cheap and always safe."""
    methods = as_methods(mitigation)
    if mitigation == "auto" and channel.executor.sees_shots and noisiness(channel.executor) is not Noisiness.IDEAL:
        from qshotopt.estimation.mitigation.readout import ReadoutCorrection  # It is built on this module.

        methods = [ReadoutCorrection()]
    for method in methods:
        channel = method._wrap(channel)
    return channel
