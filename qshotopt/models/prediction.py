"""Runs a fitted model with shots, under a hard cap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import MitigationOption, Order
from qshotopt.estimation.plan import Plan
from qshotopt.estimation.planner import Planner
from qshotopt.estimation.rows import plan_rows
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import Scheme
from qshotopt.estimation.tiling import open_tiled_channel
from qshotopt.execution import billing
from qshotopt.execution.batches import Job
from qshotopt.execution.connect import Backend, Primitive, Seed, connect, generator
from qshotopt.execution.executors import Executor
from qshotopt.execution.ledger import Bill, CostModel
from qshotopt.execution.prices import shot_seconds
from qshotopt.execution.service import JobFailed, Ticket
from qshotopt.models.doubt import RowTotals, further_shots
from qshotopt.models.predictors import Labelling, Predictor, predictor_of
from qshotopt.runs.budget import Budget
from qshotopt.runs.options import RunOptions
from qshotopt.runs.sizing import Purpose, Sizer

_MOST_ROUNDS = 5
_JOB_SHARE = 0.25  # The most of the budget that the overhead of jobs may take, where they have a price.
_MOST_FIRST_SHOTS = 64  # For each row, if later rounds follow.
_ESTIMATOR_SAMPLES = 8  # An Estimator's variance is known only from the spread between repeats.
_DOUBTFUL_SHARE = 0.02  # Of the labels. If more are expected to be wrong, a caution says so.


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """What a model predicted with shots, and the bill. A field that does not apply to the model is `None`.

    Attributes:
        labels: A classifier's, as its own `predict` gives them.
        doubt: For each label, the chance that endless shots on the same device would give another.
        probabilities: By row and class. They are rough for a row whose label took few shots to settle.
        values, stderr: A regressor's predictions, and the standard error that shot noise gives each.
        row_shots: The shots behind each row. With tiles, each copy's count.
        shots, circuits, jobs, qpu_seconds: As in `Result`.
        cautions: Sentences, each a reason not to take the predictions at face value.
    """

    labels: NDArray[Any] | None = None
    doubt: Floats | None = None
    probabilities: Floats | None = None
    values: Floats | None = None
    stderr: Floats | None = None
    row_shots: Ints
    shots: int
    circuits: int
    jobs: int
    qpu_seconds: float
    cautions: tuple[str, ...] = ()

    @property
    def bill(self) -> Bill:
        return Bill(self.shots, self.circuits, self.jobs, self.qpu_seconds)


def predict(
    model: Any,
    X: ArrayLike,
    shot_budget: int | None = None,
    *,
    qpu_seconds: float | None = None,
    backend: Backend | None = None,
    primitive: Primitive | None = None,
    tiles: int | Literal["auto"] = 1,
    mitigation: MitigationOption = None,
    seed: Seed = None,
    cost_model: CostModel | None = None,
) -> Prediction:
    """Run a fitted model on the rows of `X` with shots, within a hard cap.

    A regressor's rows share the shots equally. A classifier's get a few each, and then, in up to four more rounds, the
    shots go to those whose label is still in doubt. What is not needed is not spent.

    Args:
        model: A `QuantumClassifier` or `QuantumRegressor`, or qiskit-machine-learning's `VQC`, `VQR`,
            `NeuralNetworkClassifier` or `NeuralNetworkRegressor`.
        X: As for the model's own `predict`.
        shot_budget, qpu_seconds: Hard caps for all rows together. At least one is needed.
        backend, primitive: Where to run. The default is the primitive of a Qiskit model's network, or else the ideal
            simulator. That of the optimizer which trained the model is not used.
        tiles, mitigation, seed, cost_model: As in `Optimizer`.

    >>> from qshotopt import QuantumClassifier
    >>> X, y = [[0.0], [1.0], [4.0], [5.0]], ["low", "low", "high", "high"]
    >>> model = QuantumClassifier(20_000, layers=1, random_state=0).fit(X, y)
    >>> found = predict(model, [[0.5], [4.5]], 1000, backend="ibmq_bogota", seed=1)
    >>> found.labels.tolist(), found.shots < 1000
    (['low', 'high'], True)
    """
    options = RunOptions(
        shot_budget,
        qpu_seconds=qpu_seconds,
        backend=backend,
        primitive=primitive,
        tiles=tiles,
        mitigation=mitigation,
        seed=seed,
        cost_model=cost_model,
    )
    return Predicting(predictor_of(model, X), options).run()


class _Planned(NamedTuple):
    plan: Plan
    order: Order
    rows: Ints

    @property
    def job(self) -> Job:
        return self.order.job


class Predicting:
    """A prediction in rounds. A round is one job, unless it has more rows or shots than a job may have."""

    def __init__(
        self, predictor: Predictor, options: RunOptions, through: Callable[[Executor], Executor] = lambda each: each
    ) -> None:
        """`through` wraps the executor, as for a rehearsal."""
        is_chosen = options.primitive is not None or options.backend is not None
        primitive = options.primitive if is_chosen else predictor.primitive
        executor = through(connect(primitive, options.backend, options.cost_model))
        self._predictor = predictor
        self._options = options
        self._executor = executor
        self._rng = generator(options.seed, options.primitive)
        self._channel = open_tiled_channel(executor, options.mitigation, options.tiles)
        self._planner = Planner(predictor.model, self._channel, Scheme(), MIN_DRAWS)
        self._budget = Budget(options._limits(), executor.ledger)
        self._sizer = Sizer(executor, self._budget)
        self._totals = RowTotals.empty(len(predictor.model.weights), predictor.model.coefficients.table.shape[1])
        self._settings = max(len(self._planner.circuits.setting_basis), 1)
        self._least = self._settings * (MIN_DRAWS if executor.sees_shots else _ESTIMATOR_SAMPLES)

    def run(self) -> Prediction:
        """If a later job fails, or on Ctrl-C, the labels so far are returned with a caution."""
        rows = len(self._totals.shots)
        self._check_that_all_rows_fit()
        rounds = self._num_rounds()
        each = self._room(rounds) / rows
        if rounds > 1:
            each = min(each / (1.5 * rounds), _MOST_FIRST_SHOTS * self._settings)
        self._measure(np.full(rows, max(int(each), self._least)))
        if not self._totals.shots.all():
            raise ValueError(f"The budget ran out with {np.sum(self._totals.shots == 0):,} rows to go. Raise it.")
        cautions: tuple[str, ...] = ()
        try:
            for left in range(rounds - 1, 0, -1):
                shots = further_shots(self._totals, max(self._room(left), 0) / left)
                self._measure(np.where(shots >= max(self._least, self._planner.least_row_shots), shots, 0))
        except (JobFailed, KeyboardInterrupt) as error:
            reason = str(error) or "The last was interrupted, and may be missing from the bill."
            cautions = (f"The labels rest on the earlier jobs alone. {reason}",)
        billing.settle(self._executor.service, self._executor.ledger, wait=True)
        return self._result(cautions)

    def _check_that_all_rows_fit(self) -> None:
        """Also tells the ledger how long a shot takes."""
        executor = self._executor
        shots = np.full(len(self._totals.shots), self._least)
        jobs = [self._plan(rows, shots[rows], 0.0, np.random.default_rng(0)).job for rows in self._parts(shots)]
        circuits = [batch.circuit for batch in jobs[0].batches]
        executor.ledger.follow_device(shot_seconds(executor.backend, circuits, executor.service.rep_delay))
        least_shots = sum(job.shots for job in jobs)
        least_seconds = sum(executor.ledger.quote(job.shots, job.circuits).qpu_seconds for job in jobs)
        for name, least in (("shot_budget", least_shots), ("qpu_seconds", least_seconds)):
            if (cap := getattr(self._options, name)) is not None and cap < least:
                raise ValueError(
                    f"{name}={cap:.15g} is below the {np.ceil(least):.15g} that it takes to measure each of the "
                    f"{len(shots):,} rows. Raise the budget: about 100 shots a row are usual."
                )

    def _num_rounds(self) -> int:
        if not isinstance(self._predictor.meaning, Labelling):
            return 1
        affordable = self._room(0) / len(self._totals.shots) / self._least
        prices = self._executor.ledger.prices
        if prices.per_job and (self._options.qpu_seconds is not None or self._executor.service.is_remote):
            affordable = min(affordable, max(_JOB_SHARE * self._budget.total * prices.per_shot / prices.per_job, 2))
        rounds = int(np.clip(affordable, 1, _MOST_ROUNDS))
        return rounds if self._room(rounds) >= self._room(1) / 2 else 1

    def _room(self, rounds: int) -> int:
        """The shots that are left for so many rounds, where each copy's count."""
        circuits = len(self._totals.shots) * self._settings // self._channel.copies
        jobs = max(rounds - 1, 0) + len(self._parts(np.ones(len(self._totals.shots), dtype=np.int64))) * (rounds > 0)
        return self._budget.room(jobs, circuits, final=True) * self._channel.copies

    def _parts(self, shots: Ints) -> list[Ints]:
        """The rows that are to get shots, in as few jobs as the service's limits allow."""
        rows = np.flatnonzero(shots)
        repeats = 1 if self._executor.sees_shots else _ESTIMATOR_SAMPLES // MIN_DRAWS
        by_rows = len(rows) * self._settings * repeats / self._channel.max_rows
        by_shots = shots.sum() / self._channel.copies / self._sizer.largest(len(rows))
        return np.array_split(rows, min(int(np.ceil(max(by_rows, by_shots))), len(rows))) if len(rows) else []

    def _plan(self, rows: Ints, shots: Ints, scale: float, rng: np.random.Generator) -> _Planned:
        scaled = np.maximum(scale * shots, self._least).astype(np.int64)
        least = self._least // self._settings
        return _Planned(*plan_rows(self._planner, self._predictor.weights, rows, scaled, rng, least), rows)

    def _measure(self, shots: Ints) -> None:
        """Give each row about so many shots, or fewer where the budget ends."""
        parts = self._parts(shots)
        for index, rows in enumerate(parts):
            # Jobs are rounded up to whole blocks, which must not take the shots of those that follow.
            share = shots[rows].sum() / sum(shots[later].sum() for later in parts[index:])
            room = share * self._budget.room(len(parts) - index, final=True)
            asked = self._plan(rows, shots[rows], 1.0, np.random.default_rng(0)).job.shots if share < 1 else 0
            wanted = shots[rows] * min(room / asked, 1) if asked else shots[rows]
            self._attempt(partial(self._plan, rows, wanted))

    def _attempt(self, planner: Callable[[float, np.random.Generator], _Planned]) -> None:
        """Run the largest such job that fits, if any does. One that fails is planned again for what is left."""
        for retries_left in range(self._options.retries, -1, -1):
            if (sized := self._sizer.fit(planner, self._rng, Purpose.FINAL)) is None:
                return
            plan, order, rows = sized.planned
            try:
                samples = self._run(order.job) if plan.batches else []
            except JobFailed as failure:
                if not (failure.retryable and retries_left):
                    raise
            else:
                return self._totals.add(rows, plan.read(order.deliver(samples)).moments())

    def _run(self, job: Job) -> Any:
        executor = self._executor
        samples = executor.run(job, self._rng, Ticket())
        self._sizer.learn(job)
        billing.settle(executor.service, executor.ledger, wait=False)
        if self._budget.is_in_doubt:
            billing.settle(executor.service, executor.ledger, wait=True)
        return samples

    def _result(self, cautions: tuple[str, ...]) -> Prediction:
        totals = self._totals
        meaning = self._predictor.meaning
        shared: dict[str, Any] = self._executor.ledger.spent._asdict() | {"row_shots": totals.shots.astype(np.int64)}
        if not isinstance(meaning, Labelling):
            values = meaning.shaped(meaning.centre + meaning.scale * totals.means)
            return Prediction(values=values, stderr=meaning.shaped(meaning.scale * totals.stderr), **shared)
        doubt = totals.doubt()
        if doubt.mean() > _DOUBTFUL_SHARE:
            cautions += (
                f"More shots would change about {doubt.mean():.0%} of the labels. Each row's doubt says which.",
            )
        probabilities = meaning.probabilities and meaning.probabilities(totals.means)
        labels = meaning.labels(totals.means)
        return Prediction(labels=labels, doubt=doubt, probabilities=probabilities, cautions=cautions, **shared)
