"""What passes between a method and the run. A method never sees a circuit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Estimate, Evaluator
from qshotopt.objectives.meters.protocol import Planned
from qshotopt.objectives.objective import Objective
from qshotopt.runs.budget import Budget
from qshotopt.runs.problem import Problem

State = dict[str, Any]
"""Numbers, strings, arrays, and lists and dicts of them. A checkpoint is this, saved. `state["x"]` is the point."""

MONITOR_SHARE = 0.01  # Of a gradient's shots, for the value that the history shows.


@dataclass(frozen=True, eq=False)
class Request:
    """The measurements that a method wants from one job. The run scales them if the budget requires it.

    Attributes:
        points: Where to estimate the objective, shaped (points, parameters).
        shots: For each point.
        gradient_shots: For each side of each parameter's shift at the first point, if a gradient is wanted.
        batch_size: Rows of data, among which all of these shots are shared. The default suits the shots.
        same_batch: Whether to use the previous job's rows again.
        completes: Whether this job ends an iteration.
        curvature: Whether to measure second derivatives too, which takes half as many shots again. One flag, or flags
            that broadcast against `gradient_shots`. The objective must be linear in its expectations.
        term_weights: Measures the gradient in parts, each with a factor on every term, shaped (parts, parameters,
            terms). `gradient_shots`, and the estimate's derivatives, then have a row for each part. A component whose
            factors are all 0 costs nothing.
    """

    points: Floats
    shots: int
    gradient_shots: Ints | None = None
    batch_size: int | None = None
    same_batch: bool = False
    completes: bool = True
    curvature: Bools | bool = False
    term_weights: Floats | None = None

    def gradient_order(self, scale: float = 1.0) -> GradientOrder | None:
        """The gradient, if one is wanted, with its shots scaled."""
        draws = self.gradient_shots
        if draws is None:
            return None
        draws = draws if scale == 1 else np.maximum((draws * scale).astype(np.int64), MIN_DRAWS)
        return GradientOrder(draws, self.term_weights, self.curvature)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A job that a method plans and reads by itself, in place of a `Request`. The run sizes, sends and bills it.

    Attributes:
        plan: Takes the run's evaluator, a scale for the shots and the generator. The scale 0 asks for the smallest job
            that is of use. The plan may never be run.
        run: Runs such a plan with the ticket, and returns the method's next state.
        completes: Whether this job ends an iteration.
        value: If the job measures the objective and its gradient at `x`: takes the next state, and gives that
            value, its standard error and its shots.
    """

    plan: Callable[[Evaluator, float, np.random.Generator], Planned]
    run: Callable[[Any, np.random.Generator, Ticket], State]
    completes: bool = False
    value: Callable[[State], tuple[float, float, int]] | None = None


class Revision(NamedTuple):
    """An objective that takes the place of the user's. It is built and connected anew whenever `key` changes."""

    key: Any
    build: Callable[[], Objective]


class Findings(NamedTuple):
    """What a method can tell of its search so far.

    Attributes:
        stages: The names of those that have run.
        cautions: Sentences, each a reason not to take its answer at face value.
        gain_left: How far the objective at `x` is expected to be above the minimum that more shots would find.
        ansatz: The circuit that `x` belongs to, if the method has built it.
    """

    stages: tuple[str, ...] = ("search",)
    cautions: tuple[str, ...] = ()
    gain_left: float | None = None
    ansatz: QuantumCircuit | None = None


class Context:
    """What a method may know of its problem and of the budget.

    With tiles, a shot of each copy of the circuit counts as a shot here and in a `Request`. A method therefore needs
    to know nothing of them: it sees a larger budget, and dearer jobs.

    Attributes:
        problem: The structure of the objective.
        num_parameters: The length of `x`.
        data_size: The rows of data, or 1 if the objective has none.
        iteration: How many are complete.
        progress: The share of the budget that had been spent when the current job was requested.
        bounds: The lower bounds and the upper ones, as two rows, if there are any. The run enforces them.
        planned_iterations: If the caller has set it, the budget should be spent in no more iterations than this.
        earlier_shots: Those that this optimizer has spent on reaching the start, if it is fitting a model again.
        rng: The only randomness that a method may use, if its runs are to be reproduced and resumed.
    """

    def __init__(
        self, objective: Objective, evaluator: Evaluator, budget: Budget, rng: np.random.Generator, pays_for_jobs: bool
    ) -> None:
        self._evaluator = evaluator
        self._budget = budget
        self._pays_for_jobs = pays_for_jobs
        self.problem = Problem(objective, evaluator)
        self.num_parameters = objective.num_parameters
        self.data_size = evaluator.definition.num_items if evaluator.definition.is_data else 1
        self.iteration = 0
        self.progress = 0.0
        self.rng = rng
        self.bounds: Floats | None = None
        self.planned_iterations: int | None = None
        self.earlier_shots = 0

    @property
    def _copies(self) -> int:
        return self._evaluator.channel.copies

    @property
    def spent(self) -> float:
        """Like `progress`, but with the current job in it once that has run."""
        return self._budget.progress

    @property
    def total_shots(self) -> int:
        """The budget to plan for, in shots. It grows if the search is extended."""
        return int(self._budget.horizon * self._budget.total) * self._copies

    @property
    def job_overhead(self) -> float:
        """The price of a job in shots, where time is capped or jobs wait in a queue. Otherwise 0."""
        prices = self._evaluator.channel.executor.ledger.prices
        return self._copies * prices.per_job / prices.per_shot if self._pays_for_jobs else 0.0

    @property
    def row_overhead(self) -> float:
        """The price in shots of a gradient's rows, with one row for each side of each shift in each basis."""
        rows = min(2 * len(self._evaluator.planner.design.column_pool), self._evaluator.channel.max_rows)
        return self._evaluator.channel.row_price * rows

    @property
    def most_rows(self) -> int:
        """The largest `batch_size` that keeps a job within the executor's limit on circuits."""
        return self._evaluator.most_items

    @property
    def least_row_shots(self) -> int:
        """Where each circuit of a job has a price, fewer shots than this are not worth one. Otherwise 1."""
        return self._evaluator.planner.least_row_shots

    def shots_left(self, jobs: float = 1) -> int:
        """What the budget still allows, if it is to be spent in so many jobs."""
        return max(self._budget.room(jobs), 0) * self._copies

    def cost(self, request: Request) -> int:
        """The shots that the request's job would take, with the floors of its allocation and any mitigation."""
        definition = self._evaluator.definition
        rows = min(request.batch_size or 1, self.data_size) if definition.is_data else definition.num_items
        rng = np.random.default_rng(0)
        evaluation = self._evaluator.plan(request.points, np.arange(rows), request.shots, request.gradient_order(), rng)
        return evaluation.job.shots * self._copies

    def gradient_cost(self, shots: Ints) -> int:
        """The shots of the shifted circuits, for `shots[j]` on each side of parameter `j`."""
        return 2 * int(self._evaluator.planner.design.pool_draws(shots).sum())

    def gradient_request(self, x: Floats, shots: Floats | Ints | float, batch_size: int | None = None) -> Request:
        """A request for the gradient at `x`, with the unshifted shots that the loss and the history need."""
        wanted = np.clip(np.ceil(np.broadcast_to(shots, len(x))), MIN_DRAWS, max(self.total_shots, MIN_DRAWS))
        draws = wanted.astype(np.int64)
        unshifted = MONITOR_SHARE * self.gradient_cost(draws) if self.problem.is_linear else draws.max()
        return Request(x[None], max(int(unshifted), MIN_DRAWS), draws, batch_size)


class Method(Protocol):
    """All that a run knows of an optimization method. `Optimizer` documents each of these."""

    def scheme(self, total_shots: int) -> Scheme: ...

    def init(self, x0: Floats, context: Context) -> State: ...

    def upgrade(self, state: State, context: Context) -> State: ...

    def request(self, state: State, context: Context) -> Request | Measurement | None: ...

    def update(self, state: State, estimate: Estimate, context: Context) -> State: ...

    def _objective(self, state: State, given: Objective) -> Revision | None: ...

    def _search_share(self, x0: Floats, context: Context, total_shots: float, relative_variance: float) -> float: ...

    def _extended(self, state: State, context: Context, factor: float) -> State: ...

    def _findings(self, state: State, context: Context) -> Findings: ...
