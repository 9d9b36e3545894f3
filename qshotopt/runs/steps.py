"""The steps of a run. Each runs at most one job, and returns the snapshot that follows it."""

import math
from bisect import bisect_left
from functools import partial

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.execution.service import JobFailed
from qshotopt.runs import extending, rounds
from qshotopt.runs.apparatus import Apparatus
from qshotopt.runs.batching import Cursor
from qshotopt.runs.final import next_final_job
from qshotopt.runs.fits import earlier_shots
from qshotopt.runs.jobs import Delivery, send
from qshotopt.runs.protocol import Measurement, Request, State
from qshotopt.runs.requests import PlannedRequest
from qshotopt.runs.results import Record, StopReason
from qshotopt.runs.saving.journal import Journal
from qshotopt.runs.sizing import Purpose, Sized
from qshotopt.runs.snapshots import Round, Snapshot
from qshotopt.runs.transactions import Transactions

_NO_JOB_FITS = "No step fits into one job, which may have {} shots. Raise the primitive's max_execution_time."
_FREE_EPOCHS = 30  # An epoch takes more than half of the rows, so this many miss none.


class Steps:
    """A method, connected to its apparatus. Call `begin` before the first step."""

    def __init__(self, apparatus: Apparatus, x0: Floats | None) -> None:
        self.apparatus = apparatus
        self._method = apparatus.method
        self._budget = apparatus.budget
        self._limits = apparatus.options._limits()
        objective, rng = apparatus.host.objective, apparatus.rng
        sized_for = None
        if self._limits.target_stderr is not None:
            sized_for = min(int(rounds.first_round_shots(objective.num_parameters, 0)), self._budget.total)
        apparatus.connect(objective, sized_for)
        cursor = Cursor(int(rng.integers(2**63)))
        if x0 is None:
            start = apparatus.region.scattered(apparatus.evaluator.definition.random_point(rng), rng)
        else:
            start = apparatus.region.clipped(x0)
        apparatus.price(start)
        self._budget.horizon = extending.first_horizon(apparatus, start)
        self.earlier_shots = earlier_shots(apparatus.options._last_fit, objective, start)
        apparatus.context.earlier_shots = self.earlier_shots
        state = self._method.init(start, apparatus.context)
        first = Snapshot(state, cursor, {}, Round(self._limits, self._budget.horizon, sized_for), start, start)
        if self._is_constant(state):
            first = first._replace(stop=StopReason.CONSTANT)
        self.transactions = Transactions(first, apparatus)

    def begin(self, journal: Journal | None) -> None:
        """Resume the journal's run if it has one, and keep it up to date. A new run fails if no step fits."""
        transactions = self.transactions
        if saved := journal and journal.load(self._limits):
            transactions.resume(*saved)
            transactions.now = transactions.now._replace(state=self._upgraded(transactions.now))
        else:
            if not self._can_begin(transactions.now.state):
                self._begin_with_whole_budget()
            options = self.apparatus.options
            self.apparatus.executor.check_allowance(options.shot_budget, options.qpu_seconds)
        transactions.restore()
        transactions.journal = journal
        if not transactions.now.is_finished:
            transactions.save()  # A path that cannot be written fails here, before any shot.

    @property
    def has_new_limits(self) -> bool:
        return self.transactions.now.round.limits != self._limits

    def answer(self) -> Floats:
        """The point that the run would return now."""
        now, region = self.transactions.now, self.apparatus.region
        count = math.ceil(self.apparatus.options.suffix_average * now.nit)
        if not count:
            return region.wrapped(now.state["x"])
        return region.mean([record.x for record in self.transactions.history[-count:]])

    def advance(self) -> Snapshot:
        """Do whatever comes next. New limits wait for a job in flight, which is read as it was planned."""
        now = self.transactions.now
        if self.has_new_limits and now.submission is None:
            return extending.under(self._limits, self.apparatus, now)
        if now.stop is not None:
            return next_final_job(self.apparatus, self.transactions, self.answer())
        if not now.round.is_spent:
            return self._search()
        if extending.needs_check(self.apparatus, now):
            now = extending.checked(self.apparatus, self.transactions)
        return extending.after_round(self.apparatus, now._replace(round=now.round._replace(is_spent=False)))

    # Before the first job.

    def _upgraded(self, saved: Snapshot) -> State:
        """The state to go on from. Once a search has ended, its point stays where the final estimate is made."""
        state = self._method.upgrade(saved.state, self.apparatus.context_at(saved))
        return state if saved.stop is None else state | {"x": saved.state["x"]}

    def _is_constant(self, state: State) -> bool:
        apparatus = self.apparatus
        if self._method._objective(state, apparatus.host.objective) is not None:
            return False
        problem = apparatus.context.problem
        return not (problem.is_angle.any() or problem.is_coefficient.any() or problem.regularization.any())

    def _can_begin(self, state: State) -> bool:
        now = self.transactions.now
        self.apparatus.hold_final_share(state)
        request = self._first_request(state)
        if request is None:
            return False
        purpose = _purpose(request) if now.stop is None else Purpose.FINAL
        planner = self.apparatus.planner(request, now.cursor)
        return self.apparatus.sizer.fit(planner, self.apparatus.rng, purpose) is not None

    def _first_request(self, state: State) -> Request | Measurement | None:
        if self.transactions.now.stop is None:
            return self._method.request(state, self.apparatus.context)
        return Request(state["x"][None], MIN_DRAWS)

    def _begin_with_whole_budget(self) -> None:
        """No step fits into the first round. If none fits into the whole budget either, say what would do."""
        now = self.transactions.now
        now = now._replace(round=now.round._replace(horizon=1.0))
        self.apparatus.restore(now)
        state = self._method.init(now.point, self.apparatus.context)
        if not self._can_begin(state):
            raise ValueError(self._shortfall(state, now.point))
        self.transactions.now = now._replace(state=state)

    def _shortfall(self, state: State, x0: Floats) -> str:
        """Says why no step fits, and tries ever larger budgets in order to name one that suffices."""
        context, sizer = self.apparatus.context, self.apparatus.sizer
        request = self._first_request(state) or context.gradient_request(x0, MIN_DRAWS)
        step = sizer.smallest(self.apparatus.planner(request, self.transactions.now.cursor))
        largest = sizer.largest(step.circuits)
        while step.shots <= min(largest, 2**40):
            self._budget.widen(step)
            if self._can_begin(self._method.init(x0, context)) and self._budget.shortfall():
                return f"{self._budget.shortfall()} Raise the budget."
            step = step._replace(shots=math.ceil(1.2 * step.shots + 1))
        return _NO_JOB_FITS.format(largest)

    # The search.

    def _search(self) -> Snapshot:
        """Measure what the method asks for, and let it move."""
        apparatus, now = self.apparatus, self.transactions.now
        request = self._method.request(now.state, apparatus.context_at(now))
        if request is None:
            return self._round_spent(now)
        sized = apparatus.sizer.fit(apparatus.planner(request, now.cursor), apparatus.rng, _purpose(request))
        if sized is None:
            self._check_that_the_budget_is_the_cause(request)
            return self._round_spent(now)
        delivery = (
            self._measured(request, sized) if isinstance(request, Measurement) else self._estimated(request, sized)
        )
        now = delivery.snapshot
        if not np.isfinite(now.state["x"]).all():
            raise FloatingPointError("A step left the parameters not finite. Lower the learning rate.")
        now = now._replace(state=now.state | {"x": apparatus.region.clipped(now.state["x"])})
        if request.completes:
            now = now._replace(nit=now.nit + 1)
            x = apparatus.region.wrapped(now.state["x"])
            spent = apparatus.executor.ledger.spent
            self.transactions.history.append(Record(now.nit, x, now.fun, now.fun_stderr, *spent))
        if self._is_last(sized, now.state):
            now = now._replace(stop=StopReason.SHORT_DELIVERY) if delivery.is_short else self._round_spent(now)
        elif isinstance(request, Request) and self._has_nothing_to_measure(sized.planned):
            return now._replace(stop=StopReason.BUDGET)
        if now.stop is None and now.nit == now.round.limits.max_iterations:
            return now._replace(stop=StopReason.MAX_ITERATIONS)
        return now

    def _estimated(self, request: Request, sized: Sized[PlannedRequest]) -> Delivery:
        apparatus, planned = self.apparatus, sized.planned
        run = partial(apparatus.evaluator.run, planned.evaluation, apparatus.rng)
        delivery = send(apparatus, self.transactions, planned.job, run)
        now, estimate = delivery.snapshot, delivery.found
        point = apparatus.region.wrapped(request.points[0])
        after = _with_value(now, point, float(estimate.values[0]), estimate.stderr, planned.value_shots)._replace(
            state=self._method.update(now.state, estimate, apparatus.context),
            cursor=planned.cursor,
            nfev=now.nfev + len(request.points) + 2 * estimate.gradient.shape[-1],
        )
        return delivery._replace(snapshot=after)

    def _measured(self, request: Measurement, sized: Sized) -> Delivery:
        apparatus = self.apparatus
        run = partial(request.run, sized.planned, apparatus.rng)
        delivery = send(apparatus, self.transactions, sized.planned.job, run)
        now = delivery.snapshot
        if request.value is not None:
            now = _with_value(now, now.state["x"], *request.value(delivery.found))
            now = now._replace(nfev=now.nfev + 1 + 2 * len(now.point))
        return delivery._replace(snapshot=now._replace(state=delivery.found))

    def _round_spent(self, now: Snapshot) -> Snapshot:
        """If the round's gain has to be measured, that is a job of its own, and so a step of its own."""
        if extending.needs_check(self.apparatus, now):
            return now._replace(round=now.round._replace(is_spent=True))
        return extending.after_round(self.apparatus, now)

    def _check_that_the_budget_is_the_cause(self, request: Request | Measurement) -> None:
        """A step that does not fit has not spent the budget if it is the limit on one job that it passes."""
        step = self.apparatus.planner(request, self.transactions.now.cursor)(0.0, np.random.default_rng(0)).job
        largest = self.apparatus.sizer.largest(step.circuits)
        if largest < step.shots <= self._budget.room(1, step.circuits):
            raise JobFailed(_NO_JOB_FITS.format(largest), qpu_seconds=0.0, retryable=False, accepted=False)

    def _is_last(self, sized: Sized, state: State) -> bool:
        """A job that took all that was left is not the last if the method then frees some of the final share."""
        held = self._budget.reserve
        self.apparatus.hold_final_share(state)
        return sized.is_last and self._budget.reserve >= held

    def _has_nothing_to_measure(self, planned: PlannedRequest) -> bool:
        """Jobs without shots would go on for ever. But a mini-batch can be free by chance, if rows have no weight."""
        if planned.job.shots:
            return False
        rows = planned.cursor.size
        data_size = self.apparatus.context.data_size
        history = self.transactions.history
        last_paid = bisect_left(history, self.apparatus.executor.ledger.spent.shots, key=lambda record: record.shots)
        return rows >= data_size or rows * (len(history) - last_paid) > _FREE_EPOCHS * data_size


def _with_value(now: Snapshot, point: Floats, value: float, stderr: float, shots: int) -> Snapshot:
    totals = now.totals._replace(
        value_shots=now.totals.value_shots + shots, value_noise=now.totals.value_noise + float(stderr * shots) ** 2
    )
    return now._replace(point=point, fun=value, fun_stderr=stderr, fun_shots=shots, totals=totals)


def _purpose(request: Request | Measurement) -> Purpose:
    return Purpose.STEP if request.completes else Purpose.PART
