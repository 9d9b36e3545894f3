"""Answers a function's first call with real measurements, before the run has an objective. They go on its bill."""

import hashlib
import math
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2
from qiskit.providers import BackendV2

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution import billing
from qshotopt.execution.batches import Job
from qshotopt.execution.executors import Executor
from qshotopt.execution.ledger import Bill
from qshotopt.execution.prices import shot_seconds
from qshotopt.execution.service import JobFailed, Ticket
from qshotopt.hosts.functions.asks import Ask, Counts, Histogram, Mean, Measured, Told
from qshotopt.hosts.functions.calls import CostFunction
from qshotopt.hosts.functions.gauge import Gauge, check_counts
from qshotopt.hosts.functions.interception import diverted
from qshotopt.hosts.functions.route import Joint
from qshotopt.hosts.hosted import Opening, is_ideal

_SHARE = 0.005  # Of the budget, for the first job. The k-th gets that over k**2.
_FEWEST_SHOTS = 16
_MOST_SHOTS = 1000
_MOST_SHARE_TO_COMPLETE = 0.05  # Of the budget, for a shot or two in every basis.
_TRACE = 1e-6  # Of a standard error. A mean that is moved by so much is not a round number by chance.


class FirstCall:
    """The call at the start. A resumed run repeats it with the results that its checkpoint holds.

    Attributes:
        measured: For each of its asks.
        note: What the checkpoint keeps.
    """

    def __init__(self, function: CostFunction, opening: Opening) -> None:
        self._function = function
        self._opening = opening
        self._executors: dict[int, Executor] = {}
        self._notes = [note for note in opening.notes if note and "results" in note]
        self._saved = {key: result for note in self._notes for key, result in note["results"].items()}
        self._rng = np.random.default_rng(0)
        self._shot_rng = opening.generator()
        self.measured: list[Measured] = []
        self.note: dict[str, Any] = {"results": {}}

    def make(self, x0: Floats) -> None:
        """A resumed run ignores its `x0`, unless that tells which of the checkpoint's runs it is."""
        resumed = (self._opening.resumed_note or {}).get("x0", ())
        is_saved = any(np.array_equal(note["x0"], x0) for note in self._notes)
        self.note["x0"] = resumed if len(resumed) == len(x0) and not is_saved else x0
        self.call = self._function(self.note["x0"], self._answer)

    @property
    def spent(self) -> Bill:
        total = Bill()
        for executor in self._executors.values():
            total = total.plus(executor.ledger.spent)
        return total

    def executor(self, asks: list[Ask]) -> Executor:
        """The one for the run, which is to measure these asks. Its ledger has all that was spent here."""
        chosen = self._executor_for(self._one_runner(asks))
        for other in self._executors.values():
            shots, circuits, jobs, seconds = other.ledger.spent
            if other is not chosen and jobs and (chosen.is_embedded or not other.is_embedded):
                chosen.ledger.charge(shots, circuits, seconds, typical=False, jobs=jobs)
        self._executors = {0: chosen}
        return chosen

    def _one_runner(self, asks: list[Ask]) -> Any:
        """A step is one job. A Sampler can measure an Estimator's observables, if both are of one device."""
        runners = {(type(ask.readout), _identity(ask.runner)): ask.runner for ask in asks}
        if len({kind for kind, _ in runners}) < len(runners):
            raise self._function.refusal("combines the results of several estimators, or of several samplers. Use one")
        *others, runner = sorted(runners.values(), key=lambda each: not isinstance(each, BaseEstimatorV2))
        if (
            others
            and not is_ideal(others[0])
            and _device(self._executor_for(others[0])) != _device(self._executor_for(runner))
        ):
            raise self._function.refusal(
                f"calls {type(others[0]).__name__} and {type(runner).__name__}, which do not run on the same device. "
                "Give the optimizer one Sampler as primitive=, to run the circuits of both"
            )
        return runner

    def _executor_for(self, runner: Any) -> Executor:
        key = 0 if self._opening.overrides_primitive else _identity(runner)
        if key not in self._executors:
            is_backend = isinstance(runner, BackendV2)
            primitive = None if is_backend or is_ideal(runner) else runner
            self._executors[key] = self._opening.connect(primitive, runner if is_backend else None)
        return self._executors[key]

    def _answer(self, asks: list[Ask]) -> list[Told]:
        keys = [digest(ask) for ask in asks]
        if all(key in self._saved for key in keys):
            measured = [_decoded(self._saved[key]) for key in keys]
        elif self._opening.must_resume:
            measured = list(map(_unmeasured, asks))
        else:
            measured = self._measured(asks)
        self.measured += measured
        self.note["results"] |= {key: _encoded(result) for key, result in zip(keys, measured, strict=True)}
        return [
            result.resampled(self._rng, _TRACE) if isinstance(result, Mean) else result.dealt(1, ask, self._rng)[0]
            for ask, result in zip(asks, measured, strict=True)
        ]

    def _measured(self, asks: list[Ask]) -> list[Measured]:
        executors = [self._executor_for(ask.runner) for ask in asks]
        results: dict[int, Measured] = {}
        with diverted(None):
            for executor in dict.fromkeys(executors):
                places = [k for k, own in enumerate(executors) if own is executor]
                results.update(zip(places, self._run(executor, [asks[k] for k in places]), strict=True))
        return [results[k] for k in range(len(asks))]

    def _run(self, executor: Executor, asks: list[Ask]) -> list[Measured]:
        opening = self._opening
        if any(isinstance(ask.readout, Counts) for ask in asks):
            check_counts(opening.channel(executor))
        channel = Channel(executor)
        gauge = Gauge(channel, Scheme())
        executor.ledger.follow_device(shot_seconds(executor.backend, (), executor.service.rep_delay))
        budget = opening.total_shots(executor)
        shots = max(
            min(_SHARE * budget, _MOST_SHOTS) / (self.spent.jobs + 1) ** 2, _FEWEST_SHOTS / (self.spent.jobs + 1)
        )
        least = MIN_DRAWS * gauge.count_settings(asks)
        has_counts = any(isinstance(ask.readout, Counts) for ask in asks)
        is_complete = has_counts or least <= max(_MOST_SHARE_TO_COMPLETE * budget * (len(asks) > 1), shots)
        gauging = gauge.plan([asks], np.array([int(shots)]), MIN_DRAWS if is_complete else None, self._shot_rng)
        joint = Joint.of(gauging, [], channel, self._shot_rng)
        for retries_left in reversed(range(opening.retries + 1)):
            self._check_room(executor, joint.job)
            try:
                readings = joint.run(self._shot_rng, Ticket()).readings
                break
            except JobFailed as failure:
                if not (failure.retryable and retries_left):
                    raise
        billing.settle(executor.service, executor.ledger, wait=False)
        return readings.results(self._shot_rng)[0]

    def _check_room(self, executor: Executor, job: Job) -> None:
        """A step and the final estimate must be able to follow, and each takes about as much as this job at least."""
        quote = executor.ledger.quote(job.shots, job.circuits)
        shots = self.spent.shots + 2 * quote.shots
        seconds = self.spent.qpu_seconds + 3 * quote.qpu_seconds
        caps = ("shot_budget", self._opening.shot_budget, shots), ("qpu_seconds", self._opening.qpu_seconds, seconds)
        for name, given, needed in caps:
            if given < needed:
                hint = " Or submit all of its PUBs before it waits for a result." if self.spent.jobs else ""
                raise ValueError(
                    f"{name}={given:.15g} is below one step, which takes at least {math.ceil(needed)} with the cost "
                    f"function's first call and the final estimate. Raise the budget.{hint}"
                )


def _identity(runner: Any) -> int:
    return 0 if is_ideal(runner) else id(runner)


def _device(executor: Executor) -> tuple[Any, ...]:
    primitive = executor.service.primitive
    options = getattr(getattr(primitive, "options", None), "backend_options", None)
    noise = options.get("noise_model") if isinstance(options, dict) else getattr(primitive, "noise_model", None)
    return executor.service.is_remote, executor.backend and executor.backend.name, noise


def digest(ask: Ask) -> str:
    """The same for the same ask in any process."""
    gates = [(step.operation.name, step.qubits) for step in ask.form.template.steps]
    angles = ask.form.template.angles(ask.values[None]).astype(np.float32).tobytes()
    return hashlib.sha256(repr((gates, angles, ask.form.reads, ask.readout.key)).encode()).hexdigest()[:16]


def _encoded(result: Measured) -> list[Any]:
    return list(result if isinstance(result, Histogram) else result[: Mean._fields.index("noise")])


def _decoded(saved: list[Any]) -> Measured:
    return Histogram(*saved) if len(saved) == len(Histogram._fields) else Mean(*saved)


def _unmeasured(ask: Ask) -> Measured:
    """For a checkpoint that has no result to give, as one of release 0.2. Its budget may be spent already."""
    if isinstance(ask.readout, Counts):
        return Histogram(np.zeros((1, ask.form.circuit.num_clbits), dtype=np.uint8), np.ones(1))
    centre, radius = ask.readout.range
    return Mean(centre, radius / 2, 0, centre, radius)
