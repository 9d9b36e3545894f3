"""The short way into the embedded simulator: each row with its own shots, and histograms instead of bit strings."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from qshotopt.execution import targets
from qshotopt.execution.batches import Batch, Job, Samples
from qshotopt.execution.executors import NO_MEANS, SamplerExecutor
from qshotopt.execution.ledger import Ledger
from qshotopt.execution.service import Service, Ticket
from qshotopt.simulator.engines import compile_circuit
from qshotopt.simulator.lanes import LANES
from qshotopt.simulator.program import Program, Unsupported
from qshotopt.simulator.sampler import BatchSampler, noise_table

_CHUNK = 2**21  # The most numbers that one call of a kernel takes and returns, which bounds memory.


class EmbeddedExecutor(SamplerExecutor):
    """Calls the engines directly. A job with a circuit that they cannot run goes through the sampler, and so to Aer."""

    is_replayable = True

    def __init__(self, sampler: BatchSampler, backend: BackendV2 | None, ledger: Ledger) -> None:
        super().__init__(Service(sampler), backend, ledger)
        self._noise_model = sampler.noise_model
        self._noise = noise_table(sampler.noise_model)
        self._programs: dict[int, tuple[QuantumCircuit, Program | None]] = {}

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        if self.backend is not None:
            return super().prepare(circuit, placed=placed)
        return circuit if self._noise is None else targets.for_noise_model(circuit, self._noise_model)

    def pack(self, batches: Sequence[Batch], *, min_samples: int = 2, exact: bool = False) -> Job:
        if any(self._program(batch.circuit) is None for batch in batches):
            return super().pack(batches, min_samples=min_samples, exact=exact)
        return Job(batches, int(sum(b.shots.sum() for b in batches)), sum(len(b.shots) for b in batches))

    def run(self, job: Job, rng: np.random.Generator, ticket: Ticket) -> Iterable[Samples]:
        if job.repeats is not None:
            return super().run(job, rng, ticket)
        programs = [self._programs[id(batch.circuit)][1] for batch in job.batches]
        samples = Simulation(job.batches, programs, rng).kept_if_small()  # type: ignore[arg-type]
        self.ledger.charge(job.shots, job.circuits)
        return samples

    def _program(self, circuit: QuantumCircuit) -> Program | None:
        if id(circuit) not in self._programs:
            self._programs[id(circuit)] = (circuit, None)
            with suppress(Unsupported):
                self._programs[id(circuit)] = (circuit, self._compile(circuit))
        return self._programs[id(circuit)][1]

    def _compile(self, circuit: QuantumCircuit) -> Program:
        return compile_circuit(circuit, self._noise)


class ExactExecutor(EmbeddedExecutor):
    """Returns the expected counts of an ideal device."""

    def __init__(self) -> None:
        super().__init__(BatchSampler(), None, Ledger())

    def pack(self, batches: Sequence[Batch], *, min_samples: int = 2, exact: bool = False) -> Job:
        return Job(batches, 0, 0)

    def run(self, job: Job, rng: np.random.Generator, ticket: Ticket) -> Iterable[Samples]:
        try:
            programs = [self._program(batch.circuit) or compile_circuit(batch.circuit) for batch in job.batches]
        except Unsupported as reason:
            raise ValueError(f"The circuit is beyond exact simulation: {reason}.") from None
        return Simulation(job.batches, programs, None)


class Simulation:
    """A job's histograms, made chunk by chunk. Each pass replays the same shots, so none need be kept."""

    def __init__(self, batches: Sequence[Batch], programs: Sequence[Program], rng: np.random.Generator | None) -> None:
        self._work = list(zip(batches, programs, strict=True))
        self._seed = None if rng is None else int(rng.integers(2**63))
        self._kept: list[Samples] | None = None

    def kept_if_small(self) -> Iterable[Samples]:
        outcomes = sum(np.minimum(batch.shots, 2.0**program.num_measured).sum() for batch, program in self._work)
        return list(self) if outcomes <= 2 * _CHUNK else self

    def __iter__(self) -> Iterator[Samples]:
        """A job with few distinct outcomes after all is simulated only once."""
        if self._kept is not None:
            yield from self._kept
            return
        kept = []
        outcomes = 0
        for samples in self._simulate():
            outcomes += len(samples.counts)
            if outcomes <= 2 * _CHUNK:
                kept.append(samples)
            yield samples
        if outcomes <= 2 * _CHUNK:
            self._kept = kept

    def _simulate(self) -> Iterator[Samples]:
        rng = None if self._seed is None else np.random.default_rng(self._seed)
        for index, (batch, program) in enumerate(self._work):
            for first, last in self._chunks(batch, program):
                values = batch.values(np.arange(first, last))
                seen = program.sample(values, batch.shots[first:last], rng)
                yield Samples(index, first, seen.offsets, seen.counts, seen.words, NO_MEANS)

    def _chunks(self, batch: Batch, program: Program) -> Iterator[tuple[int, int]]:
        """Ranges of rows whose angles and outcomes are about `_CHUNK` numbers."""
        possible = 2.0**program.num_measured
        seen = batch.shots if self._seed is not None else np.full(len(batch.shots), possible)
        sizes = np.minimum(np.minimum(seen, possible) + 2 * batch.circuit.num_parameters, _CHUNK // LANES)
        chunk = (np.cumsum(sizes) - sizes) // _CHUNK
        return pairwise([*np.flatnonzero(np.diff(chunk, prepend=-1)).tolist(), len(chunk)])
