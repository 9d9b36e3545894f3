"""Second derivatives: by the template's slots from shots, and from there by the chain rule."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qshotopt import _checks
from qshotopt._types import Floats, Ints
from qshotopt.estimation.derivatives.shifts import DIFFERENCES, Component, ParameterShift, ShiftRule
from qshotopt.estimation.mitigation.channel import MitigationOption, open_channel
from qshotopt.estimation.model import Coefficients
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import Scheme
from qshotopt.estimation.template import Template
from qshotopt.execution.connect import Backend, Primitive, Seed, connect, generator
from qshotopt.execution.service import Ticket
from qshotopt.objectives.estimates import Derivative, check_scheme
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.objective import Objective, definition_of

_MOST_NUMBERS = 30_000_000  # In the tables of a job's angles and cells, which keeps them within a gigabyte or so.


def estimate_hessian(
    objective: Objective,
    x: ArrayLike,
    shots: int,
    *,
    diagonal: bool = False,
    primitive: Primitive | None = None,
    backend: Backend | None = None,
    seed: Seed = None,
    rule: ShiftRule = ParameterShift(),
    mitigation: MitigationOption = None,
) -> Derivative:
    """Estimate the Hessian in one job. With the default rule it is unbiased, and so is its variance.

    With `a` the angles of the gates and `J = da / dx`, it is `J.T @ (d2f / da2) @ J + (df / da) @ (d2a / dx2)`. Each
    gate takes three shifted circuits, each pair of gates that reach a common term four, and a gate whose angle is not
    linear in `x` two more. The arguments not listed here are those of `estimate_gradient`.

    Args:
        objective: One that is linear in its expectations, such as `Energy`.
        x: Where.
        shots: For each shifted circuit, at least 2. They are shared among the terms and the rows of data.
        diagonal: Whether to estimate only the diagonal, as a vector. That needs no pairs but those within a parameter.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import Energy
    >>> hessian = estimate_hessian(Energy(real_amplitudes(2, reps=0), "ZZ"), [0.0, 0.0], 100, seed=1)
    >>> hessian.value.diagonal(), hessian.shots
    (array([-1., -1.]), 1000)
    """
    definition = definition_of(objective)
    check_scheme("auto", rule)
    point, shots = definition.point("x", x), _checks.count("shots", shots, MIN_DRAWS)
    if definition.loss is not None or definition.score is not None:
        raise ValueError(
            "estimate_hessian needs an objective that is linear in its expectations, with no trained weights in the "
            "observable. Use Energy or loss='linear', or take differences of estimate_gradient."
        )
    model, size = definition.model, len(point)
    items = np.arange(len(model.weights))
    values = model.values(point[None], items)
    entries = np.arange(size) * (size + 1) if diagonal else np.arange(size**2)
    moves, weights = _stencils(objective, values, entries, shots, rule)

    rng, executor = generator(seed, primitive), connect(primitive, backend)
    evaluator = Evaluator(_by_slots(objective, values), open_channel(executor, mitigation), Scheme())
    value, variance = (
        np.diag(2 * definition.regularization * np.ones(size)).ravel()[entries],
        np.zeros(len(entries)),
    )
    if len(moves):
        estimate = evaluator.run(evaluator.plan(moves, items, shots, None, rng), rng, Ticket())
        value, variance = value + weights.T @ estimate.values, weights.power(2).T @ estimate.value_variances
    shape = (size,) if diagonal else (size, size)
    return Derivative(value.reshape(shape), variance.reshape(shape), executor.ledger.spent.shots)


def _stencils(
    objective: Objective, values: Floats, entries: Ints, shots: int, rule: ShiftRule
) -> tuple[Floats, sparse.csr_array]:
    """What each circuit adds to the slots' angles, and the weight of its value in each entry of the flat Hessian."""
    model = definition_of(objective).model
    parts, count = _chain_rule(objective, values, entries), len(model.template.slot_steps)
    circuits = sum(len(DIFFERENCES[component].weights) * len(slots) for component, (slots, _) in parts.items())
    if circuits * len(values) * (count + len(model.bases.members)) > _MOST_NUMBERS:
        raise ValueError(
            f"This Hessian takes {circuits:,} circuits of {count} angles for each of {len(values)} items, which is too "
            "much for one job. Use diagonal=True, fewer rows of data, or bind some of the parameters."
        )
    moves, weights = [], []
    for component, (slots, chain) in parts.items():
        difference = DIFFERENCES[component]
        total = np.array([shots * len(difference.weights)])
        (shift,), (factor,) = rule.stencil(total, model.num_active_qubits, component)
        for weight, multiples in zip(difference.weights, difference.moves, strict=True):
            move = np.zeros((len(slots), count))
            np.add.at(move, (np.arange(len(slots))[:, None], slots), shift * np.array(multiples))
            moves.append(move)
            weights.append(factor * weight * chain)
    return np.vstack(moves), sparse.vstack(weights, format="csr")


def _chain_rule(objective: Objective, values: Floats, entries: Ints) -> dict[Component, tuple[Ints, sparse.csr_array]]:
    """For each kind of derivative by slots, the pairs of slots that are needed, and their weights in the entries."""
    definition = definition_of(objective)
    template, cones = definition.model.template, sparse.csr_array(definition.model.cones)
    count, size = len(template.slot_steps), objective.num_parameters
    slot, parameter = template.entry_slot, template.entry_parameter
    jacobian = sparse.csr_array((_alike(template.jacobian(values)), (slot, parameter)), shape=(count, size))
    left, right = (jacobian[:, index] for index in np.divmod(entries, size))
    first, second = sparse.triu(cones @ cones.T, k=1).nonzero()  # Other pairs have no term in common.
    alone = np.unique(cones.nonzero()[0])
    parts: dict[Component, tuple[Ints, Ints, sparse.csr_array]] = {
        "gradient": (alone, alone, _curvature(objective, values)[alone][:, entries]),
        "diagonal": (alone, alone, left[alone] * right[alone]),
        "off_diagonal": (first, second, left[first] * right[second] + left[second] * right[first]),
    }
    needed = {component: np.unique(chain.nonzero()[0]) for component, (*_, chain) in parts.items()}
    return {c: (np.column_stack([a, b])[needed[c]], chain[needed[c]]) for c, (a, b, chain) in parts.items()}


def _curvature(objective: Objective, values: Floats) -> sparse.csr_array:
    """Each slot's own flat Hessian."""
    template, size = definition_of(objective).model.template, objective.num_parameters
    places, table = template.second_derivatives(values)
    slot, j, k = places.T
    return sparse.csr_array((_alike(table), (slot, j * size + k)), shape=(len(template.slot_steps), size**2))


def _alike(by_item: Floats) -> Floats:
    if (by_item != by_item[0]).any():
        raise ValueError(
            "estimate_hessian cannot handle a gate whose angle multiplies data by a trained parameter. "
            "Take differences of estimate_gradient."
        )
    return by_item[0]


class _Displaced(Template):
    """The same gates, whose inputs are their angles and whose parameters are added to those."""

    def __init__(self, template: Template) -> None:
        vars(self).update(vars(template))

    def angles(self, values: Floats) -> Floats:
        return np.add(*np.hsplit(values, 2))


def _by_slots(objective: Objective, values: Floats) -> Objective:
    """The objective without its regularization, as a function of what is added to each slot at these `values`."""
    model, items = definition_of(objective).model, np.arange(len(values))
    coefficients = model.coefficients
    if coefficients.expressions:
        coefficients = Coefficients(coefficients(values, items), items)
    template, angles = _Displaced(model.template), model.template.angles(values)
    return Objective(replace(model, template=template, inputs=angles, coefficients=coefficients), objective.parameters)
