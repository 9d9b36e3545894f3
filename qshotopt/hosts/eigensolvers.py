"""The eigensolvers of qiskit-algorithms and qiskit-optimization. AdaptVQE calls through VQE; QAOA is a SamplingVQE."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp

from qshotopt._types import Floats
from qshotopt.estimation.measurement.terms import zero_projector
from qshotopt.estimation.model import Coefficients
from qshotopt.execution.runtime import is_runtime
from qshotopt.execution.seeding import layers_of
from qshotopt.hosts.aggregation import level_of
from qshotopt.hosts.closing import EigenstateSampler, check_aux_operators
from qshotopt.hosts.hosted import Hosted, is_ideal, is_local, sampler_of
from qshotopt.hosts.overlaps import Deflation
from qshotopt.objectives.cvar import CVaR
from qshotopt.objectives.energy import Energy
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.objectives.observables import as_operator


class _Eigensolver(Hosted):
    """Calls the solver's callback as `(count, parameters, value, metadata, *extra)`."""

    def __init__(self, solver: Any, objective: Objective, primitive: Any, *extra: int) -> None:
        super().__init__(objective, primitive)
        self._solver, self._extra, self._count = solver, extra, 0

    def report(self, x: Floats, value: float, stderr: float, callback: Callable[..., Any] | None) -> None:
        self._count += 1
        if self._solver.callback is not None:
            self._solver.callback(self._count, x, value, {"stderr": stderr}, *self._extra)


class HostedVQE(_Eigensolver):
    """VQE lays out its operator, and takes its whole result from ours."""

    def __init__(self, solver: Any, ansatz: QuantumCircuit, operator: Any) -> None:
        check_aux_operators(solver, ansatz, solver.estimator)
        super().__init__(solver, Energy(ansatz, operator), solver.estimator)


class HostedSamplingVQE(_Eigensolver):
    """SamplingVQE learns of its best measurement through the callback of its diagonal `estimator`."""

    wants_counts = True

    def __init__(self, solver: Any, ansatz: QuantumCircuit, operator: Any, estimator: Any) -> None:
        operator, self._place = _placed(solver, ansatz, operator)
        if operator.paulis.x.any():
            term = operator.paulis[operator.paulis.x.any(axis=1).argmax()]
            raise ValueError(f"{type(solver).__name__} needs a diagonal operator, got the term {term}. Use VQE.")
        self._signs, self._coefficients = operator.paulis.z[:, self._place].astype(np.int64), operator.coeffs.real
        self._store = estimator.callback
        check_aux_operators(solver, ansatz, solver.sampler, is_sampled=True)
        self._closing = EigenstateSampler(solver, ansatz) if isinstance(solver.sampler, BaseSamplerV2) else None
        objective = CVaR(ansatz, operator, level_of(solver.aggregation))
        super().__init__(solver, _measuring(objective, self._place), solver.sampler)

    def finish(
        self, x: Floats, value: float, stderr: float, counts: dict[int, float], items: Sequence[float] = ()
    ) -> None:
        width, total = len(self._place), sum(counts.values())
        shares: dict[int, float] = defaultdict(float)
        for outcome, count in counts.items():
            shares[sum((outcome >> qubit & 1) << i for i, qubit in enumerate(self._place))] += count / (total or 1)

        def measurement(state: int) -> dict[str, Any]:
            parities = self._signs @ [state >> i & 1 for i in range(width)] % 2
            energy = float(self._coefficients @ (1 - 2 * parities))
            return {"state": state, "bitstring": f"{state:0{width}b}", "value": energy, "probability": shares[state]}

        self._store([measurement(state) for state in sorted(shares)])
        if self._closing is not None:
            self._closing.step_in()


def _placed(solver: Any, ansatz: QuantumCircuit, operator: Any) -> tuple[SparsePauliOp, list[int]]:
    """The operator on the ansatz's qubits, and where each qubit of the user's own operator is measured."""
    everything = list(range(ansatz.num_qubits))
    if ansatz.layout is not None and getattr(solver, "pass_manager", None):  # qiskit-optimization lays it out.
        return as_operator(operator, ansatz), ansatz.layout.final_index_layout()
    if ansatz.layout is None or getattr(solver, "_transpiler", None) is None:
        return as_operator(operator, ansatz), everything
    place = ansatz.layout.final_index_layout()
    if place != everything:
        warnings.warn(
            f"QAOA does not undo its transpiler's layout: result.eigenstate has qubit i at bit {place}[i]. "
            "Read result.best_measurement, which is in the operator's order, or pass backend= to the optimizer "
            "instead of transpiler= to QAOA.",
            stacklevel=2,
        )
    return as_operator(operator, QuantumCircuit(len(place))).apply_layout(place, ansatz.num_qubits), place


def _measuring(objective: Objective, qubits: Sequence[int]) -> Objective:
    """The same objective, but all of `qubits` are read, so that a measurement is a whole bitstring."""
    model = definition_of(objective).model
    score = definition_of(objective).score
    width, unread = model.template.num_qubits, np.setdiff1d(qubits, model.bases.qubits).tolist()
    if not unread:
        return objective
    if score is not None:
        return Objective(replace(model, terms=zero_projector(width, qubits)), objective.parameters, tail=score)
    terms = model.terms.joined(zero_projector(width, unread))
    coefficients = Coefficients(np.insert(model.coefficients.table, -1, 0, axis=-1))
    return Objective(replace(model, terms=terms, coefficients=coefficients), objective.parameters)


class HostedVQD(_Eigensolver):
    """VQD ignores the result, and reads `current_optimal_point`, which its `fun` would have kept up to date."""

    wants_items = True

    def __init__(
        self,
        solver: Any,
        operator: Any,
        betas: Sequence[float],
        prev_states: Sequence[QuantumCircuit],
        step: int,
        current_optimal_point: dict[str, Any],
    ) -> None:
        ansatz, fidelity = solver.ansatz, solver.fidelity
        if len(betas) < solver.k - 1:
            raise ValueError(f"betas needs a value for each of the first k - 1 = {solver.k - 1} states, got {betas}.")
        objective: Objective = Energy(ansatz, operator)
        if prev_states:
            objective = Deflation(ansatz, operator, prev_states, betas[: len(prev_states)], local=is_local(fidelity))
        check_aux_operators(solver, ansatz, solver.estimator)
        primitive = max(solver.estimator, sampler_of(fidelity), key=_realism)
        super().__init__(solver, objective, primitive, step)
        self._best, self._is_excited = current_optimal_point, bool(prev_states)

    def finish(
        self, x: Floats, value: float, stderr: float, counts: dict[int, float], items: Sequence[float] = ()
    ) -> None:
        energy = items[0] if self._is_excited and len(items) else value
        if self._is_excited and not len(items):
            warnings.warn(
                "Nothing was left for a final estimate, so this eigenvalue includes its penalty for overlap. "
                "Measure it with estimate_value(Energy(ansatz, operator), point, shots).",
                stacklevel=2,
            )
        self._best.update(optimal_value=value, x=x, eigenvalue=energy, total_fidelity=np.array([value - energy]))


def _realism(primitive: Any) -> int:
    """One job runs on one primitive. Of VQD's two, it must not be a simulator if the other is a device."""
    if primitive is None or is_ideal(primitive):
        return 0
    return 2 if any(map(is_runtime, layers_of(primitive))) else 1
