"""An executor that does all that another would, except send the job."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np
from qiskit import QuantumCircuit

from qshotopt.execution.batches import Batch, Job, Samples
from qshotopt.execution.embedded import EmbeddedExecutor, Simulation
from qshotopt.execution.executors import NO_MEANS, Executor
from qshotopt.execution.service import Ticket
from qshotopt.simulator.program import Program, wire
from qshotopt.simulator.sampler import BatchSampler

_MAX_QUBITS = 14

_logger = logging.getLogger(__name__)


class Rehearsal(EmbeddedExecutor):
    """Prepares and packs as `real` does, charges the quote, and draws ideal outcomes, or else random ones."""

    def __init__(self, real: Executor) -> None:
        super().__init__(BatchSampler(), real.backend, real.ledger)
        self._real = real
        self.service, self.granule, self.sees_shots = real.service, real.granule, real.sees_shots

    def check_allowance(self, shots: int | None, seconds: float | None) -> None:
        """What a run would cost is worth knowing even if the account cannot pay for it yet."""
        try:
            super().check_allowance(shots, seconds)
        except ValueError as refusal:
            _logger.warning("%s", refusal)

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        return self._real.prepare(circuit, placed=placed)

    def pack(self, batches: Sequence[Batch], *, min_samples: int = 2, exact: bool = False) -> Job:
        self._real.granule = self.granule
        self._real.max_block = self.max_block
        return self._real.pack(batches, min_samples=min_samples, exact=exact)

    def run(self, job: Job, rng: np.random.Generator, ticket: Ticket) -> Iterable[Samples]:
        # IBM's reports, in whole seconds, make a run more careful near its cap.
        reported = max(round(self.ledger.modelled(job.shots, job.circuits)), 1) if self.service.is_ibm else None
        self.ledger.charge(job.shots, job.circuits, reported)
        batches = job.batches
        if job.repeats is not None:
            batches = [batch._replace(shots=job.block * n) for batch, n in zip(batches, job.repeats, strict=True)]
        programs = [program for batch in batches if (program := self._program(batch.circuit))]
        if len(programs) == len(batches):
            return Simulation(batches, programs, rng).kept_if_small()
        return [_random_samples(index, batch, rng) for index, batch in enumerate(batches)]

    def _compile(self, circuit: QuantumCircuit) -> Program:
        wire(circuit, _MAX_QUBITS)  # Raises if the circuit is wider.
        return super()._compile(circuit)


def _random_samples(index: int, batch: Batch, rng: np.random.Generator) -> Samples:
    offsets, width = np.concatenate([[0], batch.shots.cumsum()]), batch.circuit.num_clbits
    words = [rng.integers(2 ** min(width - bit, 64), size=offsets[-1], dtype=np.uint64) for bit in range(0, width, 64)]
    return Samples(index, 0, offsets, np.ones(offsets[-1]), np.stack(words, axis=1), NO_MEANS)
