"""What a run measures with. All of it follows from the call and from the last snapshot."""

from functools import partial
from typing import Any

import numpy as np

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.executors import Executor
from qshotopt.execution.prices import shot_seconds
from qshotopt.hosts.hosted import Hosted
from qshotopt.objectives.best import BestOutcome, Watching
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.choice import meter_for
from qshotopt.objectives.meters.mitigating import open_channel_for
from qshotopt.objectives.meters.protocol import Meter, Planned, Tally
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.runs.batching import Cursor
from qshotopt.runs.bounds import Region
from qshotopt.runs.budget import DEFAULT_FINAL_SHARE, Budget
from qshotopt.runs.options import RunOptions
from qshotopt.runs.protocol import Context, Measurement, Method, Request, State
from qshotopt.runs.requests import plan_request
from qshotopt.runs.sizing import Planner, Sizer
from qshotopt.runs.snapshots import Snapshot


class Apparatus:
    """A method's objective, connected to an executor under a budget.

    The budget, the ledger and the sizer serve a whole run. The `channel`, `evaluator`, `meter` and `context` are made
    anew when the method revises its objective, or when a larger budget calls for another scheme.
    """

    def __init__(
        self, method: Method, options: RunOptions, host: Hosted, executor: Executor, budget: Budget, region: Region
    ) -> None:
        self.method = method
        self.options = options
        self.host = host
        self.executor = executor
        self.budget = budget
        self.region = region
        self.sizer = Sizer(executor, budget)
        self.rng = options._generator()
        self.pays_for_jobs = options.qpu_seconds is not None or executor.service.is_remote
        executor.ledger.follow_device(shot_seconds(executor.backend, (), executor.service.rep_delay))
        self._whole_shots = budget.total
        self._revision: Any = None
        self._sized_for: int | None = None

    def connect(self, objective: Objective, sized_for: int | None) -> None:
        """Open a channel for the objective. With tiles, its copies are placed when its circuit is first prepared."""
        self._objective = objective
        definition = definition_of(objective) if self.host.is_literal else None
        self.channel = open_channel_for(definition, self.executor, self.options.mitigation, self.options.tiles)
        if self.executor.sees_shots and self.host.is_literal:
            self.channel = Watching.if_diagonal(self.channel, objective)
        self._scheme: Scheme | None = None
        self._choose_scheme(sized_for)
        self._choose_scheme(sized_for)  # The copies are known only now.

    def _choose_scheme(self, sized_for: int | None) -> None:
        self._sized_for = sized_for
        shots = (sized_for or self._whole_shots) * self.channel.copies
        scheme = self.method.scheme(shots)._replace(bases=self.options.bases)
        if scheme == self._scheme:
            return
        self._scheme = scheme
        host = self.host
        if self._objective is host.objective:
            self.evaluator = host.evaluator(self.channel, scheme)
        else:
            self.evaluator = Evaluator(self._objective, self.channel, scheme)
        self._meters: dict[bool, Meter] = {}
        self.context = Context(self._objective, self.evaluator, self.budget, self.rng, self.pays_for_jobs)
        self.context.bounds = self.region.limits
        self.context.planned_iterations = host.planned_iterations

    @property
    def meter(self) -> Meter:
        """It is chosen anew if a cost function turns out not to be the sum that it seemed."""
        if (is_literal := self.evaluator.is_literal) not in self._meters:
            keeps = {"keeps_counts": self.host.wants_counts, "keeps_items": self.host.wants_items}
            self._meters[is_literal] = meter_for(self.evaluator, **keeps)
        return self._meters[is_literal]

    def follow(self, snapshot: Snapshot) -> None:
        """Set the budget's division, the objective and the scheme to those of a snapshot."""
        budget, current = self.budget, snapshot.round
        budget.limit_to(current.limits)
        budget.horizon = current.horizon
        budget.set_aside = current.set_aside
        self.hold_final_share(snapshot.state)
        revision = self.method._objective(snapshot.state, self.host.objective)
        if revision is not None and revision.key != self._revision:
            self._revision = None  # Until it is connected.
            self.connect(revision.build(), current.sized_for)
            self.price(snapshot.state["x"])
            self._revision = revision.key
        elif current.sized_for != self._sized_for:
            self._choose_scheme(current.sized_for)

    def context_at(self, snapshot: Snapshot) -> Context:
        self.context.progress = self.budget.progress
        self.context.iteration = snapshot.nit
        return self.context

    def hold_final_share(self, state: State) -> None:
        """The user's share for the final estimate comes first, and then the one that the method asks for."""
        given = self.options.final_share
        share = state.get("final_share", DEFAULT_FINAL_SHARE) if given is None else given
        self.budget.final_share = _checks.fraction("final_share", share)

    def price(self, x: Floats) -> None:
        """Tell the ledger how long a shot of this objective takes, and the budget what a final estimate needs."""
        job = self.meter.plan(self.meter.begin(x), 0, np.random.default_rng(0)).job
        circuits = [batch.circuit for batch in job.batches]
        self.executor.ledger.follow_device(
            shot_seconds(self.executor.backend, circuits, self.executor.service.rep_delay)
        )
        self.hold_reserve(x)

    def hold_reserve(self, x: Floats) -> None:
        with self.channel.on_best_copies():
            self.budget.least_reserve = self.sizer.smallest(self.final_planner(self.meter.begin(x), 0))

    def planner(self, request: Request | Measurement, cursor: Cursor) -> Planner[Any]:
        if isinstance(request, Measurement):
            return partial(request.plan, self.evaluator)
        return partial(plan_request, self.evaluator, request, cursor)

    def final_planner(self, tally: Tally, shots: int) -> Planner[Planned]:
        return lambda scale, rng: self.meter.plan(tally, int(scale * shots), rng)

    @property
    def relative_variance(self) -> float:
        """The variance of a shot of the final estimate, over that of a shot of the search."""
        return getattr(self.meter, "relative_variance", 1.0)

    @property
    def best(self) -> BestOutcome | None:
        return self.channel.best if isinstance(self.channel, Watching) else None

    def state(self) -> dict[str, Any]:
        return {
            "ledger": self.executor.ledger.state(),
            "sizer": self.sizer.state(),
            "channel": self.channel.state(),
            "rng": self.rng.bit_generator.state,
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Put everything back as it was at a snapshot."""
        self.follow(snapshot)
        machinery = snapshot.machinery
        self.rng.bit_generator.state = machinery["rng"]
        self.executor.ledger.restore(machinery["ledger"])
        self.sizer.restore(machinery["sizer"])
        self.channel.restore(machinery["channel"])
