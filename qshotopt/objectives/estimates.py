"""Single estimates, outside any optimizer."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.derivatives.shifts import ParameterShift, ShiftRule
from qshotopt.estimation.measurement.grouping import BASIS_KINDS, BasisKind
from qshotopt.estimation.mitigation.channel import MitigationOption, open_channel
from qshotopt.estimation.sampling.allocation import ALLOCATIONS, MIN_DRAWS, Allocation
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.connect import Backend, Primitive, Seed, connect, generator
from qshotopt.execution.ledger import Ledger
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.forms import measurable
from qshotopt.objectives.meters.choice import meter_for
from qshotopt.objectives.meters.mitigating import open_channel_for
from qshotopt.objectives.meters.protocol import Allowance, Meter, Reported
from qshotopt.objectives.objective import Objective, definition_of


@dataclass(frozen=True)
class Derivative:
    """An estimated derivative, the variance of each of its components, and the shots that were spent."""

    value: Floats
    variance: Floats
    shots: int


@dataclass(frozen=True)
class Value:
    """An estimated value, its standard error, and the shots that were spent.

    Attributes:
        raw_value, raw_stderr: The same without mitigation. They equal `value` and `stderr` where there is none.
        cautions: Sentences, each a reason not to take the value at face value.
        added_gates: The most two-qubit gates that one of the commuting bases adds to the circuit as it runs.
    """

    value: float
    stderr: float
    shots: int
    raw_value: float = math.nan
    raw_stderr: float = math.nan
    cautions: tuple[str, ...] = ()
    added_gates: int = 0


def check_scheme(allocation: Any, rule: Any) -> None:
    _checks.one_of("allocation", allocation, ALLOCATIONS)
    if not isinstance(rule, ShiftRule):
        raise TypeError(f"rule must be a shift rule such as ParameterShift(), got {rule!r}.")


def estimate_gradient(
    objective: Objective,
    x: ArrayLike,
    shots: ArrayLike,
    *,
    primitive: Primitive | None = None,
    backend: Backend | None = None,
    seed: Seed = None,
    allocation: Allocation = "auto",
    rule: ShiftRule = ParameterShift(),
    mitigation: MitigationOption = None,
) -> Derivative:
    """Estimate the gradient in one job. With the default rule it is unbiased, as far as the loss allows.

    Args:
        objective: What to differentiate.
        x: Where.
        shots: For each side of each parameter's shift, at least 2: one number, or one for each parameter. They are
            shared among the parameter's gates, the observable's terms and the rows of data. A parameter that reaches
            no term costs nothing. A loss that is not linear also takes `max(shots)` unshifted shots, and at least two
            for each row.
        primitive: Any V2 Sampler or Estimator. The default is the embedded simulator.
        backend: To transpile for, and to run on unless `primitive` is given.
        seed: Reproduces a simulated estimate.
        allocation: How shots are shared. `"uniform"`, `"weighted"`, `"random"` and `"hybrid"` are those of the Refoqus
            paper; the first two need two shots for every basis. `"auto"` is a hybrid that also leaves out the terms
            outside a gate's light cone, shifts a gate once for all of its parameters, and shifts a block of rotations,
            such as an excitation, as one gate.
        rule: How far to shift.
        mitigation: One method of error mitigation, several, or `"auto"` to have them chosen.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import Energy
    >>> gradient = estimate_gradient(Energy(real_amplitudes(2, reps=1), "XZ"), [0.1, 0.2, 0.3, 0.4], 100, seed=1)
    >>> gradient.value.shape, gradient.shots
    ((4,), 800)
    """
    point = definition_of(objective).point("x", x)
    check_scheme(allocation, rule)
    given = np.asarray(shots, dtype=object)
    if given.shape not in ((), point.shape):
        raise ValueError(f"shots must be one number or one for each of the {len(point)} parameters, got {shots!r}.")
    draws = np.array([_checks.count("shots", n, MIN_DRAWS) for n in np.broadcast_to(given, point.shape).tolist()])
    rng, executor = generator(seed, primitive), connect(primitive, backend)
    objective = measurable(objective, executor, mitigation)
    definition = definition_of(objective)
    evaluator = Evaluator(objective, open_channel(executor, mitigation), Scheme(allocation, rule))
    unshifted = 0 if definition.loss is None and definition.score is None else int(draws.max())
    evaluation = evaluator.plan(point[None], np.arange(definition.num_items), unshifted, draws, rng)
    assert evaluation.plan.shifted is not None
    if allocation != "auto" and (excess := evaluation.plan.shifted.draws - draws).max() > 0:
        raise ValueError(
            f"allocation={allocation!r} needs {draws[excess.argmax()] + excess.max():.0f} shots to reach every "
            f"term, got {draws[excess.argmax()]}. Give more, or use allocation='auto'."
        )
    estimate = evaluator.run(evaluation, rng, Ticket(), with_calibration=True)
    return Derivative(estimate.gradient, estimate.variance, executor.ledger.spent.shots)


def estimate_value(
    objective: Objective,
    x: ArrayLike,
    shots: int,
    *,
    primitive: Primitive | None = None,
    backend: Backend | None = None,
    seed: Seed = None,
    mitigation: MitigationOption = None,
    target_stderr: float | None = None,
    bases: BasisKind = "qubit_wise",
) -> Value:
    """Estimate the objective at one point, in one job or a few. The other arguments are those of `estimate_gradient`.

    Args:
        shots: With a target, the most that may be spent. Without one they are no strict cap: the first job is rounded
            to whole blocks on a primitive, and its readout calibration comes on top. A loss that is not linear shares
            them equally among rows of data. A row needs two for each basis, or `2 D` for a polynomial of degree `D`.
        target_stderr: The standard error at which to stop. If `shots` run out first, a caution says what it would take.
        bases: `"commuting"` measures terms together that commute only as a whole. That takes fewer shots, and adds
            two-qubit gates to the circuit.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import Energy
    >>> energy = Energy(real_amplitudes(2, reps=1), {"XX": 1.0, "YY": 1.0, "ZZ": 1.0})
    >>> found = estimate_value(energy, [0.1, 0.2, 0.3, 0.4], 1e6, target_stderr=0.01, bases="commuting", seed=1)
    >>> found.stderr <= 0.01, found.shots < 10_000, found.added_gates
    (True, True, 1)
    """
    point = definition_of(objective).point("x", x)
    shots = _checks.count("shots", shots, MIN_DRAWS)
    target = None if target_stderr is None else _checks.positive("target_stderr", target_stderr)
    _checks.one_of("bases", bases, BASIS_KINDS)
    rng = generator(seed, primitive)
    executor = connect(primitive, backend)
    objective = measurable(objective, executor, mitigation)
    definition = definition_of(objective)
    scheme = Scheme(overlap=definition.loss is None, bases=bases)
    evaluator = Evaluator(objective, open_channel_for(definition, executor, mitigation), scheme, for_values=True)
    if shots < (least := evaluator.min_shots_per_item * definition.num_items):
        raise ValueError(
            f"shots must be at least {least}, since this loss needs {evaluator.min_shots_per_item} for each of the "
            f"{definition.num_items} rows, got {shots}."
        )
    meter = meter_for(evaluator, reads_all_rows=target is None)
    found = measure_with(meter, point, Allowance(shots, target_stderr=target), executor.ledger, rng)
    spent = executor.ledger.spent.shots
    cautions = found.cautions
    if target is not None and found.stderr > target:
        cautions += (_about_the_target(found, target, spent),)
    added_gates = evaluator.planner.circuits.added_gates
    return Value(found.value, found.stderr, spent, found.raw, found.raw_stderr, cautions, added_gates)


def _about_the_target(found: Reported, target: float, spent: int) -> str:
    if found.least_stderr >= target:
        return f"More shots cannot reach {target:.2g}: the correction itself is in doubt by {found.least_stderr:.2g}."
    needed = spent * found.growth_for(target)
    advice = f" Reaching {target:.2g} would take about {needed:.1e} shots." if math.isfinite(needed) else ""
    return f"The shots ran out at a standard error of {found.stderr:.2g}.{advice}"


def measure_with(meter: Meter, x: Floats, allowance: Allowance, ledger: Ledger, rng: np.random.Generator) -> Reported:
    """Run the meter's jobs, until it wants no more or no more fit."""
    tally = meter.begin(x)
    while (left := allowance.shots - ledger.spent.shots) > 0:
        shots = meter.next_shots(tally, allowance._replace(shots=left))
        if shots is None:
            break
        may_exceed = allowance.target_stderr is None and not ledger.spent.jobs
        planned = meter.plan(tally, shots, rng)
        while planned.job.shots > left and shots > MIN_DRAWS and not may_exceed:
            shots = max(min(shots * left // planned.job.shots, shots - 1 - shots // 100), MIN_DRAWS)
            planned = meter.plan(tally, shots, rng)
        if planned.job.shots > left and not may_exceed:
            if not ledger.spent.jobs:
                raise ValueError(f"shots must be at least {planned.job.shots}, for the smallest job, got {left}.")
            break
        tally = meter.run(tally, planned, rng, Ticket())
    if (found := meter.report(tally)) is None:
        raise ValueError(f"{allowance.shots} shots are too few for a value with this mitigation. Give more.")
    return found
