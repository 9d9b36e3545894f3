"""IBM Runtime's Sampler and Estimator, on the service or in local mode. The package is optional: import it late."""

import copy
import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseEstimatorV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator

from qshotopt.execution import packing
from qshotopt.execution.allowance import used_up
from qshotopt.execution.client import api_errors, describe, timeouts
from qshotopt.execution.prices import JOB_SECONDS, device_setting, shot_seconds
from qshotopt.execution.remote import TAG, RemoteJobs, closed_session
from qshotopt.execution.seeding import draw_aer_seed, layers_of, reseeding_each_run, swapped
from qshotopt.execution.service import Delivery, Service, Submission, Ticket
from qshotopt.execution.twirling import Twirling
from qshotopt.simulator.unrolling import steps_of

_MAX_EXECUTIONS = 10_000_000
_MAX_SECONDS = 3 * 3600
_MAX_TAGS = 8


def is_runtime(thing: Any) -> bool:
    """Whether this primitive or backend comes from qiskit-ibm-runtime."""
    return any(cls.__module__.startswith("qiskit_ibm_runtime") for cls in type(thing).__mro__)


def runtime_sampler(backend: Any) -> Any:
    from qiskit_ibm_runtime import SamplerV2

    return SamplerV2(mode=backend)


class RuntimeService(Service):
    """A Runtime primitive, or a wrapper around one. Options that the ledger cannot follow are refused at once."""

    checks_isa = True
    row_price = packing.DEVICE_ROW_PRICE  # In local mode too, which serves to rehearse for the service.

    def __init__(self, primitive: Any) -> None:
        super().__init__(primitive)
        self._client = next(filter(is_runtime, layers_of(primitive)))
        if not hasattr(self._client, "finalize_options"):
            raise TypeError(
                f"{type(self._client).__module__}.{type(self._client).__name__} is not supported: it does not tell "
                "how many shots it runs. Import SamplerV2 or EstimatorV2 from qiskit_ibm_runtime, version 0.52."
            )
        self._options = self._client.finalize_options()
        self._resilience = self._options.resilience if isinstance(self._client, BaseEstimatorV2) else None
        self._check_options()
        self._twirling = Twirling(self._options.twirling, self._resilience)
        self._account = self._client._service
        self.is_remote = not self._account.is_local
        self.is_ibm = self.is_remote
        self._may_run_out = self.is_remote
        if self.is_remote:
            self.max_rows = packing.MAX_DEVICE_ROWS
            self._check_tags()
        self._jobs = RemoteJobs(self._account, self._client.mode) if self.is_remote else None
        limits = (self._options.max_execution_time, self._options.environment.max_execution_time, _MAX_SECONDS)
        self.max_job_seconds = seconds = min(next(filter(None, limits)), _MAX_SECONDS)
        self.rep_delay = self._options.execution.rep_delay or None
        per_shot = shot_seconds(self.backend, (), self.rep_delay)
        self.max_job_shots = min(_MAX_EXECUTIONS, int(max(seconds - JOB_SECONDS, seconds / 2) / per_shot))
        self._fetch_calibration()

    @property
    def backend(self) -> BackendV2:
        return self._client.backend()

    @property
    def max_block(self) -> int:
        if self._twirling.is_fixed:
            return self.granule
        allowed = device_setting(self.backend, "max_shots", 100_000)
        return min(allowed, self.max_job_shots if self.is_remote else super().max_block)

    @property
    def granule(self) -> int:
        division = self._twirling.division(1, 1)
        return division.twirls * division.shots

    def kept(self, block: int) -> int:
        return self._twirling.kept(block)

    def adapted(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Twirling and the Estimator take only IBM's kind of gates, though a simulator's target has many more."""
        if (self._twirling.is_on or self._resilience) and self.backend.target.build_coupling_map() is None:
            return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=1, seed_transpiler=0)
        return circuit

    def cost(self, rows: int, block: int) -> tuple[int, int]:
        shots, circuits = rows * block, rows
        if self._resilience is None or rows == 0:
            return shots, circuits
        if self._resilience.zne_mitigation:
            from qiskit_ibm_runtime.options_models.zne import DEFAULT_NOISE_FACTORS

            factors = self._resilience.zne.noise_factors
            copies = len(DEFAULT_NOISE_FACTORS if factors == "auto" else factors)
            shots, circuits = shots * copies, circuits * copies
        if self._resilience.measure_mitigation:  # Each job calibrates the readout with one more circuit.
            division = self._twirling.division(rows, block)
            shots += division.calibration_twirls * division.shots
            circuits += 1
        return shots, circuits

    def run(self, pubs: Sequence[Any], rng: np.random.Generator, ticket: Ticket) -> Delivery:
        if self._jobs is None:
            return self._run_locally(pubs, rng)

        def submit(tag: str) -> Any:
            self._check_session()
            if self.allowance() <= 0:
                raise used_up()
            with self._options_for(pubs, tag):
                return self.primitive.run(pubs)

        with self._timeouts():
            return self._jobs.run(submit, _fingerprint(pubs), ticket)

    def allowance(self) -> float:
        """An instance that has no limit is asked only once. One that does not answer is taken to have time enough."""
        if self._may_run_out:
            with self._timeouts(), suppress(*api_errors()):
                usage = self._account.usage()
                left = 0 if usage.get("usage_limit_reached") else usage.get("usage_remaining_seconds", math.inf)
                self._may_run_out = left < math.inf
                return float(left)
        return math.inf

    def collect(self, submission: Submission) -> Delivery | None:
        with self._timeouts():
            return None if self._jobs is None else self._jobs.collect(submission)

    def late_usage(self, job_ids: Sequence[str], *, wait: bool) -> dict[str, float]:
        with self._timeouts():
            return {} if self._jobs is None else self._jobs.late_usage(job_ids, wait=wait)

    def _timeouts(self) -> AbstractContextManager[None]:
        return timeouts(self._account) if self.is_remote else nullcontext()

    def _fetch_calibration(self) -> None:
        """A backend asks the service for its target when that is first used, which would be without a timeout."""
        try:
            with self._timeouts():
                _ = self.backend.target
        except api_errors() as error:
            problem = describe(error, self._account)
            raise ConnectionError(f"The service gives no calibration of {self.backend.name}: {problem}") from None

    def _run_locally(self, pubs: Sequence[Any], rng: np.random.Generator) -> Delivery:
        """Local mode gives every PUB the same seed, so it is handed a simulator that draws its own."""
        self._check_session()
        with (
            self._options_for(pubs) as options,
            swapped(self._client, "_mode", None),
            swapped(self._client, "_backend", self._simulator),
            reseeding_each_run(self._simulator, rng),
        ):
            options.simulator.seed_simulator = draw_aer_seed(rng)  # For the twirls.
            return Delivery(self.primitive.run(pubs).result())

    @cached_property
    def _simulator(self) -> AerSimulator:
        """What local mode would build anew for each job."""
        backend = self.backend
        simulator = copy.deepcopy(backend) if isinstance(backend, AerSimulator) else AerSimulator.from_backend(backend)
        simulator.__deepcopy__ = lambda memo: simulator
        return simulator

    @contextmanager
    def _options_for(self, pubs: Sequence[Any], *tags: str) -> Iterator[Any]:
        """Give the primitive a copy of its options, with this job's twirls and tags, until the block ends."""
        options = copy.deepcopy(self._client.options)
        self._twirling.apply(options, *_size_of(pubs))
        own = options.environment.job_tags
        common = [TAG] if len({*own, TAG, *tags}) <= _MAX_TAGS else []
        options.environment.job_tags = list(dict.fromkeys([*own, *common, *tags]))
        with swapped(self._client, "options", options):
            yield options

    def _check_tags(self) -> None:
        if (count := len(set(self._options.environment.job_tags))) >= _MAX_TAGS:
            raise ValueError(
                f"The primitive has {count} job_tags. IBM takes {_MAX_TAGS}, and a run needs one to find each job "
                f"again. Keep at most {_MAX_TAGS - 1}."
            )

    def _check_session(self) -> None:
        if self._client.mode is not None and not self._client.mode._active:
            raise closed_session()

    def _check_options(self) -> None:
        if self._resilience is None:
            if (kind := self._options.execution.meas_type) != "classified":
                raise ValueError(
                    f"The Sampler must return bits: set execution.meas_type to 'classified', not {kind!r}."
                )
        elif self._resilience.pec_mitigation:
            raise ValueError(
                "The Estimator's resilience.pec_mitigation chooses its own number of shots, so no budget would hold. "
                "Set it to False."
            )


def _size_of(pubs: Sequence[Any]) -> tuple[int, int]:
    """The rows of a job, and the shots of each. An Estimator's PUB has observables, and ends in a precision."""
    rows = sum(1 if pub[-2] is None else len(pub[-2]) for pub in pubs)
    _, *observables, _, size = pubs[0]
    return rows, math.ceil(1 / size**2) if observables else size


def _fingerprint(pubs: Sequence[Any]) -> str:
    """Equal for jobs that run the same gates on the same qubits, at the same angles and shots, in any process."""
    digest = hashlib.sha256()
    gates: dict[int, bytes] = {}
    for circuit, *observables, values, shots in pubs:
        if id(circuit) not in gates:
            steps = [(operation.name, list(qubits), list(clbits)) for operation, qubits, clbits in steps_of(circuit)]
            gates[id(circuit)] = hashlib.sha256(repr(steps).encode()).digest()
        labels = [sorted(terms) for column in observables for (terms,) in column.tolist()]
        angles = np.asarray(() if values is None else values, dtype="<f4")  # The last digits may depend on the machine.
        digest.update(gates[id(circuit)] + repr((labels, float(shots), angles.shape)).encode() + angles.tobytes())
    return digest.hexdigest()[:32]
