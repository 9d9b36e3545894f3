"""The log-likelihood of a classifier, by inverse binomial sampling (Refoqus, appendix A)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, polygamma

from qshotopt import _checks
from qshotopt._types import Floats, Ints
from qshotopt.estimation.measurement.terms import decompose
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Coefficients, Model
from qshotopt.estimation.plan import Moments
from qshotopt.estimation.planner import Planner, Scheme
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.execution.connect import Backend, Primitive, Seed, connect, generator
from qshotopt.execution.executors import Executor
from qshotopt.execution.service import Ticket
from qshotopt.objectives.distribution import Distribution
from qshotopt.objectives.forms import as_stated
from qshotopt.objectives.objective import Objective, check_objective, definition_of

_GROWTH = 4  # Of the shots of a row that has had no hit, from one job to the next.


@dataclass(frozen=True)
class LogLikelihood:
    """An estimated log-likelihood, its variance, its bill, and the rows that the cap stopped before their first hit."""

    value: float
    variance: float
    shots: int
    jobs: int
    unfinished: int


def estimate_log_likelihood(
    objective: Objective,
    x: ArrayLike,
    max_shots: int,
    *,
    shots_per_row: int = MIN_DRAWS,
    primitive: Primitive | None = None,
    backend: Backend | None = None,
    seed: Seed = None,
) -> LogLikelihood:
    """Estimate `sum(weight[i] * log(p[i]))`, where `p[i]` is the probability of row `i`'s true class.

    A row is run until a shot gives its class. If that is shot `K`, then `H(K - 1) = 1 + 1/2 + ... + 1/(K - 1)` has the
    mean `-log p`, and a variance below `pi**2 / 6` however small `p` is. The paper draws shots one by one. Here each
    job takes the rows that are still waiting to four times their shots, and the estimate is averaged over the orders in
    which a row's last shots could have come. That keeps it unbiased, wastes no shot, and needs few jobs.

    If `max_shots` stops a row after `s` shots, the series `-log p = sum((1 - p)**j / j)` is cut off at `j = s`. Its
    log-likelihood is then too high on average, by less than `(1 - p)**(s + 1) / ((s + 1) * p)`.

    Args:
        objective: A `Supervised` or an `Ensemble` with `Classes`. Its loss and regularization play no part.
        x: Where.
        max_shots: The cap for all jobs together.
        shots_per_row: In the first job. More give a smaller variance.
        primitive: Any V2 Sampler. The default is the embedded simulator.
        backend: To transpile for, and to run on unless `primitive` is given.
        seed: Reproduces a simulated estimate.

    >>> from qiskit.circuit import Parameter, QuantumCircuit
    >>> from qshotopt import Classes, Supervised
    >>> feature, circuit = Parameter("feature"), QuantumCircuit(1)
    >>> _ = circuit.ry(feature + Parameter("angle"), 0)
    >>> data = Supervised(circuit, Classes(2, [0]), [0.0, np.pi], [0, 1], inputs=[feature])
    >>> estimate_log_likelihood(data, [0.0], 1000)
    LogLikelihood(value=0.0, variance=0.0, shots=4, jobs=1, unfinished=0)
    """
    check_objective(objective)
    point, model = definition_of(objective).point("x", x), _true_classes(as_stated(objective))
    max_shots, block = _checks.count("max_shots", max_shots), _checks.count("shots_per_row", shots_per_row, MIN_DRAWS)
    rng, executor = generator(seed, primitive), connect(primitive, backend)
    if not executor.sees_shots:
        raise TypeError("Inverse binomial sampling counts single shots, which an Estimator hides. Use a Sampler.")
    planner = Planner(model, Channel(executor), Scheme("uniform"), order=1)
    waiting = np.flatnonzero(model.weights)
    if block * len(waiting) > max_shots:
        raise ValueError(
            f"max_shots must cover {block} shots for each of the {len(waiting)} rows, got {max_shots}. "
            f"Give at least {block * len(waiting)}."
        )

    misses = np.zeros(len(model.weights), dtype=np.int64)
    extra = np.zeros((len(misses), 2))
    while len(waiting) and (moments := _run(planner, executor, point, waiting, block, max_shots, rng)):
        shots = np.rint(moments.shots).astype(np.int64)
        hits = np.rint(moments.mean[:, 0] * shots).astype(np.int64)
        cases, case = np.unique(np.column_stack([misses[waiting], shots, hits]), axis=0, return_inverse=True)
        extra[waiting] = np.array([_last_block(*each) for each in cases.tolist()])[case.ravel()]
        waiting, shots = waiting[hits < np.minimum(shots, 1)], shots[hits < np.minimum(shots, 1)]
        misses[waiting] += shots
        block = (_GROWTH - 1) * int(misses.max())

    spent = executor.ledger.spent
    if len(waiting) and not spent.jobs:
        raise ValueError(f"max_shots={max_shots} does not cover one job, since the primitive rounds shots up.")
    losses = _harmonic(misses) + extra[:, 0]
    variances = polygamma(1, 1) - polygamma(1, misses + 1) + extra[:, 1]
    variance = max(float(model.weights**2 @ variances), 0.0)
    return LogLikelihood(0.0 - float(model.weights @ losses), variance, spent.shots, spent.jobs, len(waiting))


def _true_classes(objective: Objective) -> Model:
    """The model whose one output is the probability of each row's true class."""
    definition = definition_of(objective)
    if isinstance(definition.score, Distribution):
        raise ValueError("This distribution has too many classes to run each until it is hit. Use estimate_value.")
    if definition.classes is None:
        raise ValueError("A likelihood needs probabilities. Build the objective with Classes(...) as its observable.")
    operators, y = definition.classes
    model = definition.model
    if model.inputs.shape == (1, 0) and not model.has_frames and y.shape[1] > 1 and y.any():
        seen = np.flatnonzero(y[0])  # A histogram stands for its samples.
        model = replace(model, inputs=np.empty((len(seen), 0)), weights=y[0, seen] / y.sum())
        y = seen[:, None]
    if y.shape[1] > 1 and not (np.sort(y, axis=1) == np.eye(y.shape[1])[-1]).all():
        raise ValueError("A likelihood needs one true class for each row. Give class numbers or one-hot rows as y.")
    labels = y.argmax(axis=1) if y.shape[1] > 1 else y[:, 0].astype(np.int64)
    terms, table = decompose(operators)
    if impossible := [label for label in np.unique(labels).tolist() if not table[label].any()]:
        raise ValueError(f"No reading stands for class {impossible[0]}, so its likelihood is 0. Change the Classes.")
    return replace(model, terms=terms, coefficients=Coefficients(table[:, None], labels))


def _run(
    planner: Planner, executor: Executor, point: Floats, rows: Ints, block: int, cap: int, rng: np.random.Generator
) -> Moments | None:
    """One job of `block` shots a row, or as many as the cap allows. `None` if that is too few."""
    room = min(cap - executor.ledger.spent.shots, executor.service.max_job_shots)
    block = min(block, room // len(rows))
    while block >= MIN_DRAWS:
        plan = planner.plan(point[None], rows, block * len(rows), None, rng)
        if not plan.batches:
            return plan.read([]).moments()
        job = executor.pack(plan.batches)
        if job.shots <= room:
            return plan.read(executor.run(job, rng, Ticket())).moments()
        block = min(block * room // job.shots, block - 1)
    return None


def _last_block(misses: int, shots: int, hits: int) -> tuple[float, float]:
    """What a block with hits adds to `H(misses)`, and to the estimate of its variance.

    With `u[j]`, the chance that the first `j` shots all missed, `sum(u[j] / j)` estimates `-log p` and
    `sum(2 * u[j] * H(j - 1) / j)` its square. The variance is estimated by the first one squared, less the second.
    """
    if not hits:
        return 0.0, 0.0
    done = np.arange(min(shots - hits, 40 * shots // hits))  # The chance of more misses is below exp(-40).
    terms = np.cumprod(1 - hits / (shots - done)) / (misses + done + 1)
    return terms.sum(), terms.sum() ** 2 - 2 * terms @ (_harmonic(misses + done) - _harmonic(np.array(misses)))


def _harmonic(numbers: Ints) -> Floats:
    return digamma(numbers + 1) - digamma(1)
