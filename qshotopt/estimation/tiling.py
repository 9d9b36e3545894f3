"""The channels that run a job on several copies of its circuit at once.

One deals the rows among the copies, and another joins the copies into wide circuits. Error mitigation stands between
the two, where each copy is a circuit on qubits of its own, and so treats each copy's noise without knowing of tiles.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import numpy as np
from qiskit import QuantumCircuit

from qshotopt._types import Floats, Ints
from qshotopt.devices import is_device
from qshotopt.estimation.mitigation.channel import Channel, Detour, MitigationOption, Order, mitigated, open_channel
from qshotopt.execution.batches import Batch, Job, Samples
from qshotopt.execution.embedded import EmbeddedExecutor
from qshotopt.execution.executors import Executor
from qshotopt.execution.seeding import takes_seed
from qshotopt.execution.tiles.dealing import Hand, deal
from qshotopt.execution.tiles.footprint import Footprint, relabelled
from qshotopt.execution.tiles.placement import Place, Placement, place_copies
from qshotopt.execution.tiles.wide import Joiner, WideJob, columns_of

_logger = logging.getLogger(__name__)

_WIDEST_SIMULATION = 24  # Qubits, for a primitive that simulates all copies in one state vector.
_SHOTS_PER_ROW_PRICE = 4  # A row is repeated on another copy only for so many times its price.


def open_tiled_channel(executor: Executor, mitigation: MitigationOption, tiles: int | Literal["auto"]) -> Channel:
    """A channel with so many copies of the circuit. They are placed when the first circuit is prepared."""
    if tiles == 1:
        return open_channel(executor, mitigation)
    if not is_device(executor.backend):
        found = "none was given" if executor.backend is None else f"{executor.backend.name} has no coupling map"
        raise ValueError(
            f"tiles={tiles!r} places copies of the circuit on a device's qubits, and {found}. "
            "Name a device as the backend, such as 'fake_fez', or leave out tiles."
        )
    joining = _Joining(executor)
    return _Dealing(mitigated(joining, mitigation), joining, tiles)


class _Joining(Channel):
    """Runs batches that are on different copies at the same time.

    Attributes:
        places: Those of the copies that are in use.
    """

    def __init__(self, executor: Executor) -> None:
        super().__init__(executor)
        self.places: list[Place] = []
        self._joiner = Joiner()

    @property
    def copies(self) -> int:
        return max(len(self.places), 1)

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        executor = self.executor
        if len(self.places) < 2:
            return super().order(batches, rng, min_samples=min_samples, exact=exact)
        copy_of = {qubit: copy for copy, place in enumerate(self.places) for qubit in place}
        copies = np.array([copy_of[_a_measured_qubit(batch.circuit)] for batch in batches])
        if executor.is_embedded:
            return Order(_billed_abreast(executor.pack(batches, min_samples=min_samples, exact=exact), copies))
        repeats, block = executor.blocks(batches, min_samples=min_samples, exact=exact, abreast=len(self.places))
        wide = WideJob(batches, repeats, copies, block, self._joiner)
        job = executor.lay_out(wide.batches, [np.ones_like(batch.shots) for batch in wide.batches], block)
        if isinstance(executor, EmbeddedExecutor):  # A rehearsal bills the wide job, and simulates each copy alone.
            return Order(job._replace(batches=batches, repeats=repeats))
        return Order(job, wide.split)


def _a_measured_qubit(circuit: QuantumCircuit) -> int:
    measurement = next(item for item in reversed(circuit.data) if item.name == "measure")
    return circuit.find_bit(measurement.qubits[0]).index


def _billed_abreast(job: Job, copies: Ints) -> Job:
    """A job whose batches are simulated one by one, with the bill of a device: that of its busiest copy."""
    if job.repeats is None:
        sizes = [(batch.shots.sum(), len(batch.shots)) for batch in job.batches]
    else:
        sizes = [(job.block * repeats.sum(), repeats.sum()) for repeats in job.repeats]
    shots, rows = (int(np.bincount(copies, column).max()) for column in np.transpose(sizes))
    return job._replace(shots=shots, circuits=rows)


class _Dealing(Detour):
    """Prepares circuits for the qubits of one copy, and gives each copy its share of a job's rows."""

    def __init__(self, inner: Channel, joining: _Joining, tiles: int | Literal["auto"]) -> None:
        super().__init__(inner)
        self._joining, self._tiles, self.is_mitigated = joining, tiles, inner.is_mitigated
        self._footprint: Footprint | None = None
        self._placement = Placement([], [])
        self._placed: dict[tuple[int, Place], tuple[QuantumCircuit, QuantumCircuit, Ints]] = {}

    @contextmanager
    def on_best_copies(self) -> Iterator[None]:
        before, self._joining.places = self._joining.places, self._placement.best
        try:
            yield
        finally:
            self._joining.places = before

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        if placed:
            raise ValueError(
                f"tiles={self._tiles!r} chooses the qubits, but the circuit is already transpiled onto some. Pass it "
                "as it was before, with no transpiler or pass manager, or leave out tiles."
            )
        assert self.executor.backend is not None
        target = self.executor.backend.target
        if self._footprint is not None:
            is_tiled = bool(self._placement.copies)
            return self._footprint.fitted(circuit, target) if is_tiled else super().prepare(circuit, placed=False)
        transpiled = super().prepare(circuit, placed=False)
        self._footprint = _, copy, couplers, origin = Footprint.of(circuit, transpiled)
        placement = place_copies(copy, couplers, target, None if self._tiles == "auto" else self._tiles, origin)
        self._check(len(placement.copies), copy.num_qubits)
        if len(placement.copies) < 2:
            _logger.info("No second copy of the circuit fits on good qubits, so the run has no tiles.")
            return transpiled
        _logger.info("%d copies, on the qubits %s. Final estimate: %s.", len(placement.copies), *placement)
        self._placement, self._joining.places = placement, placement.copies
        return copy

    def _check(self, count: int, width: int) -> None:
        executor = self.executor
        if self._tiles != "auto" and count < self._tiles:
            room = f"{count} copies" if count > 1 else "only one copy"
            raise ValueError(
                f"tiles={self._tiles} does not fit: the device has room for {room} of this circuit's "
                f"{width} qubits, with an idle qubit between copies. Ask for fewer, or for tiles='auto'."
            )
        simulator = executor.service.backend
        is_simulated = simulator is not None and not executor.service.is_remote and takes_seed(simulator)
        is_dense = is_simulated and getattr(simulator, "options", {}).get("method") != "matrix_product_state"
        if is_dense and count > 1 and count * width > _WIDEST_SIMULATION:
            raise ValueError(
                f"With tiles={self._tiles!r}, {type(executor.service.primitive).__name__} would simulate {count} "
                f"copies as one circuit of {count * width} qubits. Pass the device as backend= with no primitive, "
                "which simulates each copy by itself, or ask for fewer tiles."
            )

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        if not self._placement.copies:
            return super().order(batches, rng, min_samples=min_samples, exact=exact)
        shots = sum(batch.shots.sum() for batch in batches)
        least_piece = max(_SHOTS_PER_ROW_PRICE * self.row_price, 2 * shots / self.max_rows, self.executor.granule)
        hands = deal(batches, self.copies, least_piece, rng)
        dealt = [self._on_copy(batches[hand.batch], hand) for hand in hands]
        job, deliver, variations = super().order(dealt, rng, min_samples=min_samples, exact=exact)

        def gathered(samples: Iterable[Samples]) -> Iterator[Samples]:
            return (hands[chunk.batch].as_asked(chunk) for chunk in samples)

        return Order(job, lambda each: gathered(deliver(each)), lambda each: map(gathered, variations(each)))

    def _on_copy(self, batch: Batch, hand: Hand) -> Batch:
        place = self._joining.places[hand.copy]
        if (key := (id(batch.circuit), place)) not in self._placed:
            assert self.executor.backend is not None
            moved = relabelled(batch.circuit, dict(enumerate(place)), self.executor.backend.num_qubits)
            moved = self.inner.prepare(moved, placed=True)  # A coupler there may work only the other way round.
            self._placed[key] = batch.circuit, moved, columns_of(moved, batch.circuit)
        _, circuit, columns = self._placed[key]

        def values(rows: Ints) -> Floats:
            return batch.values(hand.rows[rows])[:, columns]

        setting = None if batch.setting is None else batch.setting[hand.rows]
        return Batch(circuit, values, hand.shots, setting, batch.observables)
