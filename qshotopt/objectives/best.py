"""Keeps the best outcome of all the shots that pass through a channel, for an observable of Z and I alone."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from qshotopt.estimation.measurement.terms import Z
from qshotopt.estimation.mitigation.channel import Channel, Detour, Order
from qshotopt.execution.batches import Batch, Samples
from qshotopt.objectives.diagonal import Diagonal
from qshotopt.objectives.objective import Objective, definition_of


class BestOutcome(NamedTuple):
    """Bit `q` of `bits` is the circuit's qubit `q`. It is 0 if the observable does not depend on that qubit."""

    bits: int
    value: float


class Watching(Detour):
    """Every shot is a candidate, that of a shifted circuit too: a bitstring's value does not depend on its origin."""

    def __init__(self, inner: Channel, diagonal: Diagonal, constant: float, qubits: Sequence[int]) -> None:
        super().__init__(inner)
        self.is_mitigated = inner.is_mitigated
        self.best: BestOutcome | None = None
        self._diagonal = diagonal
        self._constant = constant
        self._qubits = np.array(qubits)

    @classmethod
    def if_diagonal(cls, channel: Channel, objective: Objective) -> Channel:
        """A channel that watches, if the objective is a diagonal observable's mean or CVaR. Otherwise the same."""
        definition = definition_of(objective)
        model = definition.model
        is_energy = definition.loss is None and definition.num_items == 1 and not len(model.coefficients.trained)
        if not is_energy or model.has_frames or not len(model.terms.axes):
            return channel
        coefficients = model.weights[0] * model.coefficients.table[0, 0, :-1]
        constant = float(model.weights[0] * model.coefficients.table[0, 0, -1])
        axes = model.terms.axes[coefficients != 0]
        if definition.score is not None:
            diagonal = definition.score.diagonal
        else:
            diagonal = Diagonal(axes == Z, coefficients[coefficients != 0]) if np.isin(axes, (0, Z)).all() else None
        return channel if diagonal is None else cls(channel, diagonal, constant, model.bases.qubits.tolist())

    def on_best_copies(self) -> AbstractContextManager[None]:
        return self.inner.on_best_copies()

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        order = super().order(batches, rng, min_samples=min_samples, exact=exact)

        def watched(samples: Iterable[Samples]) -> Iterator[Samples]:
            for chunk in order.deliver(samples):
                if len(chunk.outcomes) and batches[chunk.batch].circuit.num_clbits == len(self._qubits):
                    self._consider(chunk)
                yield chunk

        return order._replace(deliver=watched)

    def _consider(self, chunk: Samples) -> None:
        values = self._diagonal.values(chunk.outcomes, self._qubits) + self._constant
        values[chunk.counts[: len(values)] == 0] = np.inf
        lowest = values.argmin()
        if values[lowest] < (np.inf if self.best is None else self.best.value):
            clbits = int.from_bytes(chunk.outcomes[lowest].tobytes(), "little")
            bits = sum((clbits >> clbit & 1) << qubit for clbit, qubit in enumerate(self._qubits.tolist()))
            self.best = BestOutcome(bits, float(values[lowest]))

    def state(self) -> dict[str, Any]:
        return self.inner.state() | {"best": self.best}

    def restore(self, state: dict[str, Any]) -> None:
        self.best = state.get("best") and BestOutcome(*state["best"])
        self.inner.restore({name: value for name, value in state.items() if name != "best"})
