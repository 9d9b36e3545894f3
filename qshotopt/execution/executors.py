"""Executors run batches as one job and charge the ledger. They never see a loss."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PubResult, StatevectorEstimator, StatevectorSampler
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qshotopt._types import Ints, Words
from qshotopt.devices import is_device
from qshotopt.execution import billing, packing, targets
from qshotopt.execution.allowance import check_allowance
from qshotopt.execution.batches import Batch, Job, Samples
from qshotopt.execution.ledger import Ledger
from qshotopt.execution.service import JobFailed, Service, Ticket
from qshotopt.simulator.sampler import BatchSampler
from qshotopt.simulator.unrolling import split_final_measurements, steps_of, with_steps

NO_MEANS = np.empty((0, 0))
_NO_OUTCOMES = np.empty((0, 1), dtype=np.uint64)
_SETTINGS_KEPT = 256
_WIDEST_STATEVECTOR = 26  # Qubits, which take a gigabyte.
_LEAST_REPEATS, _MOST_REPEATS, _MOST_ROUNDED_REPEATS = 2, 16, 4  # That a row needs on an Estimator.


class Part(NamedTuple):
    """A PUB, and which of a batch's repeated rows it runs."""

    pub: tuple[Any, ...]
    places: Ints


class _Answer(NamedTuple):
    """What came back for a part, and the shots that each of its rows really ran."""

    places: Ints
    data: DataBin
    shots: int


class Executor(ABC):
    """Runs jobs on a service, all rows of a job at one shot count."""

    sees_shots = True  # Whether single outcomes come back.
    is_replayable = False  # Whether a lost job can be had again for nothing, from the same random numbers.

    def __init__(self, service: Service, backend: BackendV2 | None, ledger: Ledger) -> None:
        self.service = service
        self.backend = backend or service.backend
        self.ledger = ledger
        self.granule = service.granule
        self.max_block = sys.maxsize  # A limit of the run's own, beside that of the service.
        self._checked: dict[int, QuantumCircuit] = {}

    @property
    def row_price(self) -> float:
        """What a row of a batch costs beyond its shots, in shots: in money, or in the time that the user waits."""
        return self._price_of_repeat * self._least_rows

    @property
    def max_rows(self) -> int:
        """The most rows that the batches of a job should have together. Packing cannot merge rows."""
        return self._max_repeats // self._least_rows

    @property
    def _least_rows(self) -> int:
        """The fewest rows of a job that a row of a batch takes."""
        return 1 if self.sees_shots else _LEAST_REPEATS

    @property
    def _price_of_repeat(self) -> float:
        prices = self.ledger.prices
        return max(prices.per_circuit / prices.per_shot, 0.0 if self.is_embedded else self.service.row_price)

    @cached_property
    def _max_repeats(self) -> int:
        """A simulated device keeps the bound of a real one, since it serves to rehearse for that."""
        if is_device(self.backend):
            return min(self.service.max_rows, packing.MAX_DEVICE_ROWS)
        return sys.maxsize if self.is_embedded else self.service.max_rows

    @property
    def is_embedded(self) -> bool:
        """Whether jobs are meant for the embedded simulator."""
        return type(self.service.primitive) is BatchSampler

    def check_allowance(self, shots: int | None, seconds: float | None) -> None:
        """Raise if the account has too little time left for a new run with these caps."""
        if (left := self.service.allowance()) < math.inf:
            check_allowance(left, self.ledger.prices, shots, seconds)

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        """The circuit as it will run. Call it once for each circuit."""
        if self.backend is None:
            return targets.for_anything(circuit)
        circuit = targets.for_backend(self.service.adapted(circuit), self.backend, placed=placed)
        primitive, width = self.service.primitive, circuit.num_qubits
        keeps_idle_qubits = isinstance(primitive, StatevectorSampler | StatevectorEstimator)
        if keeps_idle_qubits and is_device(self.backend) and width > _WIDEST_STATEVECTOR:
            raise ValueError(
                f"{type(primitive).__name__} would simulate all {width} qubits of the device, and without its noise. "
                "Leave out primitive= to simulate the device, or backend= to simulate the circuit without noise."
            )
        return circuit

    def pack(self, batches: Sequence[Batch], *, min_samples: int = 2, exact: bool = False) -> Job:
        """Lay out a job, so that its cost is known before it runs. That includes any shots that the primitive adds.

        Each row gets at least `min_samples` samples if it asked for as many shots. With `exact`, no count is rounded,
        unless the primitive itself would round it.
        """
        return self.lay_out(batches, *self.blocks(batches, min_samples=min_samples, exact=exact))

    def blocks(
        self, batches: Sequence[Batch], *, min_samples: int, exact: bool, abreast: int = 1
    ) -> tuple[list[Ints], int]:
        """How often to repeat each row, and the shots of each repeat, if `abreast` repeats share a row of the job."""
        shots = np.concatenate([batch.shots for batch in batches])
        if not self.sees_shots:  # A variance comes from the spread between repeats, so few rows get more of them.
            most = _MOST_REPEATS if self.granule == 1 else _MOST_ROUNDED_REPEATS
            min_samples = max(min_samples, min(max(2 * _MOST_REPEATS // len(shots), _LEAST_REPEATS), most))
        price = self._price_of_repeat or packing.LOCAL_ROW_PRICE  # What the embedded simulator cannot run, Aer does.
        bills_rows = self.ledger.prices.per_circuit > 0
        terms = packing.Terms(price, abreast * self._max_repeats, min_samples, self.sees_shots, exact, bills_rows)
        sizes = packing.block_sizes(shots, self.granule, min(self.max_block, self.service.max_block))
        block = packing.choose_block(shots, list(dict.fromkeys(map(self.service.kept, sizes))), terms)
        return [packing.repeats_for(batch.shots, block, terms) for batch in batches], block

    def lay_out(self, batches: Sequence[Batch], repeats: Sequence[Ints], block: int) -> Job:
        """The job that runs each row so many times."""
        for batch in batches:
            self._check_isa(batch.circuit)
        return Job(batches, *self.service.cost(int(sum(r.sum() for r in repeats)), block), repeats, block)

    def run(self, job: Job, rng: np.random.Generator, ticket: Ticket) -> Iterable[Samples]:
        """Run the job and charge for it as it ran. The result can be iterated more than once."""
        assert job.repeats is not None
        work = list(zip(job.batches, job.repeats, strict=True))
        parts = [list(self._parts(batch, np.arange(len(r)).repeat(r), job.block)) for batch, r in work]
        results = iter(self._submit(job, [part for own in parts for part in own], rng, ticket))
        samples = [self._read(k, *work[k], [next(results) for _ in own], job.block) for k, own in enumerate(parts)]
        width = max(each.means.shape[1] for each in samples)  # All batches get the columns of the widest.
        return [each._replace(means=np.pad(each.means, ((0, 0), (0, width - each.means.shape[1])))) for each in samples]

    def _submit(self, job: Job, parts: list[Part], rng: np.random.Generator, ticket: Ticket) -> list[_Answer]:
        if not parts:
            return []
        pubs, own_rng = [part.pub for part in parts], np.random.default_rng(rng.integers(2**63))
        result, delivery = billing.result_of(lambda: self.service.run(pubs, own_rng, ticket), self.ledger, job)
        if [(pub_result.data.shape or (1,))[-1] for pub_result in result] != [len(part.places) for part in parts]:
            billing.charge(self.ledger, delivery._replace(result=None), job.shots, job.circuits)
            message = "The result does not have the rows of the job."
            raise JobFailed(message, qpu_seconds=delivery.qpu_seconds, retryable=False)
        answers = [
            _Answer(part.places, pub_result.data, self._shots_per_row(pub_result, job.block))
            for part, pub_result in zip(parts, result, strict=True)
        ]
        if (longest := max(answer.shots for answer in answers)) > job.block:
            self.granule = longest
        unasked = sum((answer.shots - job.block) * len(answer.places) for answer in answers)
        billing.charge(self.ledger, delivery, job.shots + unasked, job.circuits)
        return answers

    def _check_isa(self, circuit: QuantumCircuit) -> None:
        if self.service.checks_isa and id(circuit) not in self._checked:
            backend = self.service.backend
            assert backend is not None
            if problem := targets.violation(circuit, backend):
                raise ValueError(
                    f"The circuit cannot run on the primitive's backend, {backend.name}: {problem}. "
                    "Leave out backend=, or give the one that the primitive has."
                )
            self._checked[id(circuit)] = circuit

    @abstractmethod
    def _parts(self, batch: Batch, rows: Ints, block: int) -> Iterator[Part]:
        """The PUBs that run these rows of the batch."""

    @abstractmethod
    def _shots_per_row(self, result: PubResult, asked: int) -> int:
        """The shots that each row really ran."""

    @abstractmethod
    def _read(self, index: int, batch: Batch, repeats: Ints, answers: list[_Answer], block: int) -> Samples:
        """The samples of one batch."""


def _together(circuit: QuantumCircuit, places: Ints) -> list[Ints]:
    """The rows that can share a PUB. Aer and Runtime run a circuit without parameters once, whatever its rows."""
    return [places] if circuit.num_parameters and len(places) else list(places[:, None])


def _values(batch: Batch, rows: Ints) -> Any:
    if not batch.circuit.num_parameters:
        return None
    distinct, inverse = np.unique(rows, return_inverse=True)
    return batch.values(distinct)[inverse]


class SamplerExecutor(Executor):
    """Any V2 Sampler."""

    def _parts(self, batch: Batch, rows: Ints, block: int) -> Iterator[Part]:
        for places in _together(batch.circuit, np.arange(len(rows))):
            yield Part((batch.circuit, _values(batch, rows[places]), block), places)

    def _shots_per_row(self, result: PubResult, asked: int) -> int:
        bits: Any = next(iter(result.data.values()), None)
        if not hasattr(bits, "num_shots"):
            name = type(self.service.primitive).__name__
            raise TypeError(f"{name} returned no shots. Use a sampler that draws them.")
        return int(bits.num_shots)

    def _read(self, index: int, batch: Batch, repeats: Ints, answers: list[_Answer], block: int) -> Samples:
        if not answers:
            return Samples(index, 0, _offsets(repeats), np.ones(0), _NO_OUTCOMES, NO_MEANS)
        words = np.concatenate([_words(batch.circuit, answer.data) for answer in answers])
        shots = np.concatenate([np.full(len(answer.places), answer.shots) for answer in answers])
        return Samples(index, 0, _offsets(shots)[_offsets(repeats)], np.ones(len(words)), words, NO_MEANS)


def _offsets(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)])


def _words(circuit: QuantumCircuit, data: DataBin) -> Words:
    """One outcome for each shot, with the registers' bits at their places in the circuit."""
    arrays = [data[register.name].array for register in circuit.cregs]
    arrays = [array.reshape(-1, array.shape[-1])[:, ::-1] for array in arrays]
    packed = arrays[0]
    if len(arrays) > 1 or circuit.cregs[0][:] != circuit.clbits[:]:
        bits = np.zeros((len(packed), circuit.num_clbits), dtype=np.uint8)
        for register, array in zip(circuit.cregs, arrays, strict=True):
            columns = [circuit.find_bit(clbit).index for clbit in register]
            bits[:, columns] = np.unpackbits(array, axis=1, count=register.size, bitorder="little")
        packed = np.packbits(bits, axis=1, bitorder="little")
    return np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view("<u8")


def _laid_out(
    observables: Callable[[int], Sequence[SparsePauliOp]], setting: int, qubits: tuple[int, ...], width: int
) -> ObservablesArray:
    """A setting's observables on the measured qubits, as a column that broadcasts against a PUB's rows."""
    return ObservablesArray([[operator.apply_layout(list(qubits), width)] for operator in observables(setting)])


class EstimatorExecutor(Executor):
    """Any V2 Estimator.

    Its `stds` mean something different in each class, so variances come from the spread between repeated rows. All
    observables of a row are diagonal: they make one measurement basis, and share `1 / precision**2` shots.
    """

    sees_shots = False

    def __init__(self, service: Service, backend: BackendV2 | None, ledger: Ledger) -> None:
        super().__init__(service, backend, ledger)
        self._unmeasured: dict[int, tuple[QuantumCircuit, QuantumCircuit, list[int]]] = {}
        self._laid_out = lru_cache(_SETTINGS_KEPT)(_laid_out)

    def _parts(self, batch: Batch, rows: Ints, block: int) -> Iterator[Part]:
        assert batch.setting is not None and batch.observables is not None
        precision = (1 + 1e-9) / math.sqrt(block)  # Rounding must not tip ceil(1 / precision**2) up by one.
        circuit, qubits = self._without_measurements(batch.circuit)
        settings = batch.setting[rows]
        for setting in np.unique(settings):
            observables = self._laid_out(batch.observables, setting, tuple(qubits), circuit.num_qubits)
            for places in _together(circuit, np.flatnonzero(settings == setting)):
                yield Part((circuit, observables, _values(batch, rows[places]), precision), places)

    def _shots_per_row(self, result: PubResult, asked: int) -> int:
        return int(result.metadata.get("shots") or asked)

    def _read(self, index: int, batch: Batch, repeats: Ints, answers: list[_Answer], block: int) -> Samples:
        means = np.zeros((repeats.sum(), max((len(answer.data.evs) for answer in answers), default=0)))
        for answer in answers:
            means[answer.places, : len(answer.data.evs)] = np.real(answer.data.evs).T
        if not np.isfinite(means).all():
            raise JobFailed(
                "The Estimator returned values that are not finite, as error mitigation can at few shots. "
                "Lower its resilience level, or use a Sampler."
            )
        block = min((answer.shots for answer in answers), default=block)
        return Samples(index, 0, _offsets(repeats), np.ones(len(means)), _NO_OUTCOMES, means, block)

    def _without_measurements(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        if id(circuit) not in self._unmeasured:
            steps, reads = split_final_measurements(steps_of(circuit))
            if any(step.clbits for step in steps):
                raise ValueError("An Estimator cannot run a circuit with mid-circuit measurements. Use a Sampler.")
            bare = with_steps(QuantumCircuit(circuit.num_qubits), steps)
            self._unmeasured[id(circuit)] = (circuit, bare, [reads[clbit] for clbit in sorted(reads)])
        return self._unmeasured[id(circuit)][1:]
