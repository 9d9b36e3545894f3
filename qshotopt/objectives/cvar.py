"""The objective of combinatorial optimization."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qshotopt import _checks
from qshotopt.estimation.measurement.terms import Z, zero_projector
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Coefficients
from qshotopt.estimation.planner import Planner
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.embedded import ExactExecutor
from qshotopt.execution.service import Ticket
from qshotopt.objectives.energy import Energy
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.objectives.observables import ObservableLike, as_operator
from qshotopt.objectives.tail import Tail


class CVaR(Objective):
    """The conditional value at risk: the mean of the lowest share `alpha` of a diagonal observable's outcomes.

    To solve a combinatorial problem, a state need only give the best bitstring often enough. The CVaR rewards that,
    where the mean also counts all the bad ones (Barkoutsos et al., arXiv:1907.04769). It needs a Sampler.

    The value from `n` shots is the mean of the lowest `alpha * n`, as in Qiskit. It is too high on average, by an
    amount that falls as `1 / n`. The gradient has no bias but that of its threshold, the `alpha` quantile of those
    shots. See `docs/objectives.md`.

    Args:
        ansatz: As in `Energy`.
        observable: A sum of strings of Z and I.
        alpha: Above 0 and at most 1, which is the mean.

    >>> from qiskit.circuit import Parameter
    >>> circuit = QuantumCircuit(1)
    >>> _ = circuit.ry(Parameter("a"), 0)
    >>> [round(CVaR(circuit, "Z", alpha).exact([np.pi / 2]), 9) for alpha in (0.5, 0.8)]
    [-1.0, -0.25]
    """

    def __init__(self, ansatz: QuantumCircuit, observable: ObservableLike, alpha: float) -> None:
        if not _checks.positive("alpha", alpha) <= 1:
            raise ValueError(f"alpha is a share of the shots and must lie in (0, 1], got {alpha!r}.")
        mean = definition_of(Energy(ansatz, observable))
        model, tail = mean.model, None
        if not np.isin(model.terms.axes, (0, Z)).all():
            paulis = as_operator(observable, ansatz).simplify(atol=0).paulis
            term = paulis[paulis.x.any(axis=1).argmax()]
            raise ValueError(f"CVaR needs a diagonal observable, of Z and I alone, got the term {term}. Use Energy.")
        if alpha < 1 and len(model.terms.axes):
            *coefficients, constant = model.coefficients.table[0, 0]
            tail = Tail(float(alpha), model.terms.axes == Z, np.array(coefficients))
            stand_in = zero_projector(ansatz.num_qubits, model.bases.qubits.tolist())
            model = replace(model, terms=stand_in, coefficients=Coefficients(np.array([[[tail.size, constant]]])))
        super().__init__(model, mean.parameters, tail=tail)

    def exact(self, x: ArrayLike) -> float:
        """The noiseless value, by simulation and without shots."""
        definition = definition_of(self)
        if definition.score is None:
            return super().exact(x)
        executor, rng = ExactExecutor(), np.random.default_rng(0)
        planner = Planner(definition.model, Channel(executor), Scheme("uniform"), order=0)
        plan = planner.plan(definition.point("x", x)[None], np.arange(1), 2, None, rng)
        expected_counts = executor.run(executor.pack(plan.batches), rng, Ticket())
        return float(plan.read(definition.score.scored(plan, expected_counts)).weighted_sums()[0][0])
