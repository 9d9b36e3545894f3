"""Our gradient estimators, for Qiskit's own optimizers and neural networks."""

import math
import threading
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import AlgorithmJob
from qiskit_algorithms.gradients import BaseEstimatorGradient, EstimatorGradientResult, SamplerGradientResult

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.derivatives.shifts import ParameterShift, ShiftRule
from qshotopt.estimation.measurement.terms import Axes, Terms, decompose, zero_projector
from qshotopt.estimation.mitigation.channel import MitigationOption, open_channel
from qshotopt.estimation.model import Coefficients, Model
from qshotopt.estimation.plan import Plan
from qshotopt.estimation.planner import Planner, Scheme
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.template import Template
from qshotopt.execution import billing
from qshotopt.execution.batches import Job, Samples
from qshotopt.execution.connect import Backend, Primitive, Seed, connect, generator
from qshotopt.execution.ledger import Bill
from qshotopt.execution.prices import shot_seconds
from qshotopt.execution.service import Ticket
from qshotopt.hosts.outcomes import MOST_MITIGATED_BITS, key_qubits, outcome_derivatives
from qshotopt.objectives.estimates import check_scheme
from qshotopt.objectives.observables import as_operator

_PROBLEMS_KEPT = 64


class _Problem(NamedTuple):
    """A transpiled problem. The parameters that are not differentiated are its model's inputs."""

    key: tuple[Any, ...]
    circuit: QuantumCircuit
    planner: Planner


class _Task(NamedTuple):
    """A circuit at a point, to be differentiated by the `wanted` parameters with `shots` on each side."""

    circuit: QuantumCircuit
    values: Sequence[float]
    wanted: Sequence[Parameter]
    shots: int

    @property
    def key(self) -> Hashable:
        return id(self.circuit), tuple(self.values), tuple(self.wanted), self.shots

    @property
    def trained(self) -> list[Parameter]:
        return list(dict.fromkeys(self.wanted))

    @property
    def order(self) -> list[int]:
        """The place of each wanted parameter among the trained ones."""
        place = {parameter: index for index, parameter in enumerate(self.trained)}
        return [place[parameter] for parameter in self.wanted]


class ShotGradient(BaseEstimatorGradient):
    """The estimator behind `estimate_gradient`, as the `gradient=` of `VQE`, an `EstimatorQNN` or a `SamplerQNN`.

    Each `run` is one job, however many circuits it is given, and a circuit is transpiled only when it is first seen.
    Observables that commute qubit by qubit share their shots. A result's `metadata` holds each gradient's
    `"parameters"` and, for an observable, its `"variance"`. A `precision`, if one is set or passed to `run`, takes the
    place of `shots` as `1 / precision**2`.

    Args:
        shots: For each side of each parameter's shift.
        shot_budget, qpu_seconds: Caps on all gradients together. A job that would pass one is not sent, and its result
            raises a `RuntimeError`. The values that the host measures on its own primitive do not count.
        primitive, backend, seed, rule, mitigation: As in `estimate_gradient`. The host's primitive is not used unless
            it is passed as `primitive`.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> gradient = ShotGradient(100, seed=1)
    >>> job = gradient.run([real_amplitudes(2, reps=1)], [SparsePauliOp("XZ")], [[0.1, 0.2, 0.3, 0.4]])
    >>> job.result().gradients[0].shape, gradient.shots_spent
    ((4,), 800)
    """

    def __init__(
        self,
        shots: int,
        *,
        shot_budget: int | None = None,
        qpu_seconds: float | None = None,
        primitive: Primitive | None = None,
        backend: Backend | None = None,
        seed: Seed = None,
        rule: ShiftRule = ParameterShift(),
        mitigation: MitigationOption = None,
    ) -> None:
        super().__init__(primitive)
        check_scheme("auto", rule)
        self._shots = _checks.count("shots", shots, MIN_DRAWS)
        self._most_shots = math.inf if shot_budget is None else _checks.count("shot_budget", shot_budget)
        self._most_seconds = math.inf if qpu_seconds is None else _checks.positive("qpu_seconds", qpu_seconds)
        self._scheme = Scheme(rule=rule)
        self._rng = generator(seed, primitive)
        self._channel = open_channel(connect(primitive, backend), mitigation)
        self._problems: deque[_Problem] = deque(maxlen=_PROBLEMS_KEPT)
        self._lock = threading.Lock()  # Each `run` has its own thread.

    @property
    def bill(self) -> Bill:
        """The `shots`, `circuits`, `jobs` and `qpu_seconds` of all gradients so far, without the host's own values."""
        return self._channel.executor.ledger.spent

    @property
    def shots_spent(self) -> int:
        """The same as `bill.shots`."""
        return self.bill.shots

    def run(
        self,
        circuits: Sequence[QuantumCircuit],
        observables: Any = None,
        parameter_values: Any = None,
        parameters: Any = None,
        *,
        precision: float | Sequence[float] | None = None,
    ) -> AlgorithmJob:
        """Start a job for the gradient of each circuit's observable.

        Called as a sampler gradient is, `run(circuits, parameter_values, parameters=...)`, it gives the derivatives of
        the outcomes' probabilities instead.
        """
        if observables is not None and parameter_values is not None:
            return super().run(circuits, observables, parameter_values, parameters, precision=precision)
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        values = observables if parameter_values is None else parameter_values
        chosen = [None] * len(circuits) if parameters is None else parameters
        if values is None or not len(circuits) == len(values) == len(chosen):
            raise ValueError(f"Give parameter values for each of the {len(circuits)} circuits.")
        wanted = [circuit.parameters if own is None else own for circuit, own in zip(circuits, chosen, strict=True)]
        job = AlgorithmJob(self._run_for_outcomes, self._tasks(circuits, values, wanted, precision or self.precision))
        job._submit()
        return job

    def _tasks(self, circuits: Any, values: Any, wanted: Any, precision: Any) -> list[_Task]:
        if np.shape(precision) not in ((), (len(circuits),)):
            raise ValueError(f"precision must be one number or one for each circuit, got {precision!r}.")
        precisions = np.broadcast_to(np.array(precision), len(circuits)).tolist()
        shots = [self._shots if p is None else math.ceil(_checks.positive("precision", p) ** -2) for p in precisions]
        return [_Task(*parts) for parts in zip(circuits, values, wanted, shots, strict=True)]

    def _run(
        self,
        circuits: Sequence[QuantumCircuit],
        observables: Sequence[Any],
        parameter_values: Sequence[Sequence[float]],
        parameters: Sequence[Sequence[Parameter]],
        *,
        precision: float | Sequence[float] | None,
    ) -> EstimatorGradientResult:
        tasks = self._tasks(circuits, parameter_values, parameters, precision)
        operators = [_bound(as_operator(*pair)) for pair in zip(observables, circuits, strict=True)]
        groups = list(_sharing_shots(tasks, operators))
        with self._lock:
            plans = [self._plan(tasks[group[0]], *decompose([operators[k] for k in group])) for group in groups]
            measured = self._measure(plans)
        gradients = [np.empty(0)] * len(tasks)
        metadata: list[dict[str, Any]] = [{"parameters": task.wanted} for task in tasks]
        for group, plan, samples in zip(groups, plans, measured, strict=True):
            readings = plan.read(samples)
            for index, direction in zip(group, np.eye(len(group)), strict=True):
                value, variance = readings.derivatives(direction[None])
                gradients[index] = value[tasks[index].order]
                metadata[index]["variance"] = variance[tasks[index].order]
        return EstimatorGradientResult(gradients, metadata, precision or [task.shots**-0.5 for task in tasks])

    def _run_for_outcomes(self, tasks: list[_Task]) -> SamplerGradientResult:
        executor = self._channel.executor
        if not executor.sees_shots:
            name = type(executor.service.primitive).__name__
            raise TypeError(
                f"The gradient of outcomes counts single shots, which {name} does not return. Use a Sampler."
            )
        keys = [key_qubits(task.circuit) for task in tasks]
        if self._channel.is_mitigated and (widest := max(map(len, keys), default=0)) > MOST_MITIGATED_BITS:
            raise ValueError(
                f"Outcomes can be mitigated on at most {MOST_MITIGATED_BITS} bits, got {widest}. "
                "Measure fewer qubits, or use an EstimatorQNN."
            )
        with self._lock:
            plans = []
            for task, qubits in zip(tasks, keys, strict=True):
                stand_in = zero_projector(task.circuit.num_qubits, [qubit for qubit in qubits if qubit is not None])
                plans.append(self._plan(task, stand_in, np.array([[1.0, 0.0]])))
            measured = self._measure(plans)
        found = map(outcome_derivatives, plans, measured, keys)
        gradients = [[each[index] for index in task.order] for task, each in zip(tasks, found, strict=True)]
        metadata = [{"parameters": task.wanted} for task in tasks]
        return SamplerGradientResult(gradients, metadata, [task.shots for task in tasks])

    def _plan(self, task: _Task, terms: Terms, table: Floats) -> Plan:
        """`table` has the terms' coefficients for each output."""
        given = _checks.finite_array("parameter_values", task.values, task.circuit.num_parameters)
        value_of = dict(zip(task.circuit.parameters, given, strict=True))
        if strangers := [parameter for parameter in task.trained if parameter not in value_of]:
            raise ValueError(f"The circuit has no parameter {strangers[0]}.")
        point = np.array([[value_of.pop(parameter) for parameter in task.trained]])
        planner = self._planner(task, list(value_of), terms, table)
        planner.model.inputs[0] = list(value_of.values())
        return planner.plan(point, np.zeros(1, dtype=np.int64), 0, np.full(point.size, task.shots), self._rng)

    def _planner(self, task: _Task, fixed: list[Parameter], terms: Terms, table: Floats) -> Planner:
        """Circuits and operators can be changed in place, so they are recognised by their contents."""
        circuit = task.circuit
        key = (task.trained, terms.axes.tolist(), terms.is_projector.tolist(), table.tolist(), circuit.layout is None)
        for known in reversed(self._problems):
            if known.key == key and known.circuit == circuit:
                return known.planner
        model = Model(
            template=Template(circuit, fixed, task.trained),
            terms=terms,
            coefficients=Coefficients(table[None]),
            inputs=np.zeros((1, len(fixed))),
        )
        self._problems.append(_Problem(key, circuit.copy(), Planner(model, self._channel, self._scheme, 0)))
        return self._problems[-1].planner

    def _measure(self, plans: Sequence[Plan]) -> list[list[Samples]]:
        """Run all of the plans in one job, and return the samples of each."""
        batches = [batch for plan in plans for batch in plan.batches]
        places = [(owner, index) for owner, plan in enumerate(plans) for index in range(len(plan.batches))]
        found: list[list[Samples]] = [[] for _ in plans]
        if batches:
            executor = self._channel.executor
            order = self._channel.order(batches, self._rng, min_samples=MIN_DRAWS)
            self._check_caps(order.job)
            samples = order.deliver(executor.run(order.job, self._rng, Ticket()))
            billing.settle(executor.service, executor.ledger, wait=False)
            for owner, own in groupby(samples, lambda chunk: places[chunk.batch][0]):
                found[owner] += [chunk._replace(batch=places[chunk.batch][1]) for chunk in own]
        return found

    def _check_caps(self, job: Job) -> None:
        executor = self._channel.executor
        ledger = executor.ledger
        if not ledger.spent.jobs:
            circuits = [batch.circuit for batch in job.batches]
            ledger.follow_device(shot_seconds(executor.backend, circuits, executor.service.rep_delay))
        seconds = ledger.ceiling(job.shots, job.circuits)
        for name, cap, spent, needed in (
            ("shot_budget", self._most_shots, ledger.spent.shots, job.shots),
            ("qpu_seconds", self._most_seconds, ledger.spent.qpu_seconds + ledger.doubt, seconds),
        ):
            if spent + needed > cap:
                raise RuntimeError(
                    f"ShotGradient has spent {spent:.10g} of its {name}={cap:.10g}, and this gradient would take "
                    f"{needed:.10g} more, so it was not sent. Stop here, or raise the cap."
                )


def _bound(operator: SparsePauliOp) -> SparsePauliOp:
    if operator.parameters:
        raise ValueError(f"The observable has the unbound parameter {next(iter(operator.parameters))}. Bind it.")
    return operator


def _sharing_shots(tasks: Sequence[_Task], operators: Sequence[SparsePauliOp]) -> Iterator[list[int]]:
    """Groups of equal tasks whose observables one basis measures, so that none of them loses by sharing.

    An observable that is asked for twice stands for two rows of data, whose noise must be independent.
    """
    groups: dict[Hashable, list[list[int]]] = {}
    axes = [decompose([operator])[0].axes for operator in operators]
    for index, task in enumerate(tasks):
        alike = groups.setdefault(task.key, [])
        for group in alike:
            is_new = all(operators[other] != operators[index] for other in group)
            if is_new and _has_one_basis(np.vstack([axes[member] for member in (*group, index)])):
                group.append(index)
                break
        else:
            alike.append([index])
    return (group for alike in groups.values() for group in alike)


def _has_one_basis(axes: Axes) -> bool:
    return bool(((axes == 0) | (axes == axes.max(axis=0, initial=0))).all())
