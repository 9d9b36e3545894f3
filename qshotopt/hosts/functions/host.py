"""Chooses a function's route, and moves on to a more general one when a call contradicts it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Channel, layer_of
from qshotopt.estimation.mitigation.reference import Referenced
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.executors import Executor
from qshotopt.execution.ledger import Bill
from qshotopt.execution.service import JobFailed, Ticket
from qshotopt.hosts.functions.affine import Affine, affine_objective
from qshotopt.hosts.functions.asks import Mean
from qshotopt.hosts.functions.calls import CostFunction, Departure, OtherCircuits
from qshotopt.hosts.functions.chain_rule import ChainRule
from qshotopt.hosts.functions.differences import Differences, worthwhile_steps
from qshotopt.hosts.functions.first_call import FirstCall
from qshotopt.hosts.functions.probing import Probes
from qshotopt.hosts.functions.release_2 import fingerprint_in_release_2
from qshotopt.hosts.functions.resampling import NotFinite
from qshotopt.hosts.functions.route import GeneralRoute, Measuring, Route
from qshotopt.hosts.hosted import RELEASE_2, Hosted, Opening
from qshotopt.objectives.evaluation import Estimate, Evaluator
from qshotopt.objectives.objective import definition_of

_LATE = 0.25  # Of the budget. A run that changes its route after this has spent much of it on another function.
_MORE_SHOTS = 6  # The factor on the fewest shots of a call, after one that returned no number.
_NO_JOB = (
    "calls no V2 Estimator, Sampler or backend, so there is no circuit to spend shots on. If it computes "
    "Statevector(ansatz.assign_parameters(x)).expectation_value(observable), this rehearses it with shots: "
    "SantaQlaus(100_000).minimize(Energy(ansatz, observable), x0). If it has a cache, clear that"
)


class HostedFunction(Hosted):
    """A function that calls a V2 primitive or a backend. It has an objective only once it is connected.

    Attributes:
        function: The function, which counts its calls.
        probes: How many of them were made before the first step.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], x0: Floats, limits: Floats | None) -> None:
        self.function = CostFunction(fun, args)
        self._limits = np.outer([-np.inf, np.inf], np.ones(len(x0))) if limits is None else limits
        self._x0 = np.clip(x0, *self._limits)
        self._first: FirstCall | None = None
        self._followed = 0
        self.departure = Departure("is not a weighted sum of expectations on fixed circuits")

    @property
    def spent(self) -> Bill:
        return self._first.spent if self._first else Bill()

    @property
    def is_literal(self) -> bool:
        return self.route.is_literal

    def connect(self, opening: Opening) -> Executor:
        self._migrated = self._fingerprint_if_migrated(opening)
        if self._migrated is not None:
            opening = opening._replace(must_resume=True)
        self._opening = opening
        self._first = first = FirstCall(self.function, opening)
        with self.function.in_bulk():
            first.make(self._x0)
            if not first.call.asked:
                raise self.function.refusal(_NO_JOB)
            self._probes = Probes(self.function, first, self._limits)
            self._bindings = self._probes.bindings()
            if self._bindings and not any(binding.slopes.any() for binding in self._bindings.each):
                raise self.function.refusal("does not pass x to its circuit. Pass x as the PUB's parameter values")
            affine = self._affine(first)
            unused = () if affine is None else affine.references
            self._executor = first.executor([ask for k, ask in enumerate(first.call.asked) if k not in unused])
            self.route = affine or self._general(first)
        if isinstance(self.route, Differences):
            steps = worthwhile_steps(opening.total_shots(self._executor), len(self._x0))
            self.planned_iterations = min(self.planned_iterations or steps, steps)
        self.objective = self.route.objective
        self.note = (first.note if self._migrated is None else {RELEASE_2: self._migrated}) | {
            "fingerprint": self._fingerprint,
            "spread": self._spread,
            "departures": self._departures,  # The two lists grow with the run, and are saved with it.
            "cautions": self._late_changes,
        }
        self.probes = self.function.calls
        return self._executor

    def fingerprint(self) -> str:
        return self._fingerprint

    def _fingerprint_if_migrated(self, opening: Opening) -> str | None:
        """That of the function's run, if the checkpoint holds one that release 0.2 began."""
        saved = [note[RELEASE_2] for note in opening.notes if note and RELEASE_2 in note]
        if not saved:
            return None
        own = fingerprint_in_release_2(self.function, self._x0, self._limits)
        return own if own in saved else None

    def _identify(self, fingerprint: str) -> None:
        """Take up what the checkpoint knows of the function. Its scale may have come from a random mini-batch."""
        self._fingerprint = self._migrated or fingerprint
        own = (note for note in self._opening.notes if note and note.get("fingerprint") == self._fingerprint)
        saved = next(own, {})
        self._spread = saved.get("spread", self._probes.spread)
        self._departures: list[tuple[str, bool]] = list(saved.get("departures", ()))
        self._late_changes: list[str] = list(saved.get("cautions", ()))

    def _affine(self, first: FirstCall) -> Affine | None:
        formula = self._bindings and self._probes.formula()
        if not (self._bindings and formula and (objective := affine_objective(formula, self._bindings))):
            return None
        self._identify(definition_of(objective).fingerprint())
        means = [result for result in first.measured if isinstance(result, Mean)]
        return Affine(self.function, formula, self._bindings, objective, means)

    def _general(self, first: FirstCall) -> Route:
        if self._probes.ignores_results():
            raise self.function.refusal("returns a value that does not depend on its estimator's results")
        is_repeatable = self._probes.is_repeatable()
        self._identify(self._probes.fingerprint(is_repeatable=is_repeatable))
        if is_repeatable and self._bindings:
            seems_linear = self._probes.seems_linear()
            return ChainRule(self.function, self._bindings, self._limits, self._spread, seems_linear=seems_linear)
        differences = self._differences(is_repeatable)
        differences.check_waits(first.call.waits)
        return differences

    def _differences(self, is_repeatable: bool) -> Differences:
        probes = self._probes
        return Differences(
            self.function,
            probes.asks,
            probes.frequencies(),
            self._limits,
            self._spread,
            is_repeatable=is_repeatable,
            allows_rounds=self._opening.qpu_seconds == math.inf and not self._executor.service.is_remote,
        )

    def evaluator(self, channel: Channel, scheme: Scheme) -> Evaluator:
        self._is_calibrated = layer_of(channel, Referenced) is not None and not self._departures
        following = _Following(self, channel, scheme)
        self._follow_departures()  # A resumed run goes on by the route that it had come to.
        return following

    def report(self, x: Floats, value: float, stderr: float, callback: Callable[..., Any] | None) -> None:
        try:
            if not math.isnan(value):
                self.route.report(x, value, stderr)
        except Departure as departure:
            self.go_on_after(departure)

    def finish(
        self, x: Floats, value: float, stderr: float, counts: dict[int, float], items: Sequence[float] = ()
    ) -> None:
        try:
            if not math.isnan(value):
                self.route.finish(x, value, stderr)
        except Departure as departure:
            raise self.stopped(f"{departure}, when it was given the final estimate") from None
        self.cautions = (*self._late_changes, *self.route.cautions)

    def go_on_after(self, departure: Departure) -> None:
        """Change the route, and note what that means for the result."""
        if isinstance(self.route, Differences):
            self.departure = departure
            return
        self._departures.append((str(departure), isinstance(departure, OtherCircuits)))
        self._follow_departures()
        if self._is_calibrated:
            self._is_calibrated = False
            self._late_changes.append(f"The cost function {departure}, so its value is not corrected by references.")
        spent = self._executor.ledger.spent
        share = max(spent.shots / self._opening.shot_budget, spent.qpu_seconds / self._opening.qpu_seconds)
        if share > _LATE:
            self._late_changes.append(
                f"After {share:.0%} of the budget the cost function {departure}. Only the rest of the run took account "
                "of that, so it may have ended short of the minimum."
            )

    def _follow_departures(self) -> None:
        """Take the most efficient route that no call has contradicted."""
        for reason, is_of_circuits in self._departures[self._followed :]:
            self.departure = Departure(reason)
            if isinstance(self.route, Affine) and not is_of_circuits:
                bindings = self.route.bindings
                self.route = ChainRule(self.function, bindings, self._limits, self._spread, seems_linear=False)
            else:
                self.route = self._differences(is_repeatable=True)
        self._followed = len(self._departures)

    def stopped(self, reason: str) -> TypeError:
        return self.function.refusal(
            f"{reason}. The run was stopped, and optimizer.last_result has the point that it had reached. Start again "
            "from there"
        )


class _Following(Evaluator):
    """Measures by the host's present route. The structure that a method sees stays that of the first."""

    def __init__(self, host: HostedFunction, channel: Channel, scheme: Scheme) -> None:
        self.definition = definition_of(host.objective)
        self.channel = channel
        self._loss = None
        self._host = host
        self._scheme = scheme
        self._by_route: dict[Route, Measuring] = {}
        self.planner = self._measuring.planner

    @property
    def is_literal(self) -> bool:
        return self._host.is_literal

    @property
    def _measuring(self) -> Measuring:
        route = self._host.route
        if route not in self._by_route:
            self._by_route[route] = route.measuring(self.channel, self._scheme)
        return self._by_route[route]

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | Ints | None, rng: np.random.Generator
    ) -> Any:
        gradient = GradientOrder(gradient) if isinstance(gradient, np.ndarray) else gradient
        needs_sum = gradient is not None and (gradient.term_weights is not None or np.any(gradient.curvature))
        if needs_sum and not isinstance(self._host.route, Affine):
            raise self._host.stopped(f"{self._host.departure}, and the method has relied on that sum")
        return self._measuring.plan(points, items, shots, gradient, rng)

    def run(
        self,
        evaluation: Any,
        rng: np.random.Generator,
        ticket: Ticket,
        counts: dict[int, float] | None = None,
        item_values: list[float] | None = None,
        *,
        with_calibration: bool = False,
    ) -> Estimate:
        measuring = self._measuring
        if isinstance(self._host.route, Affine):
            return measuring.run(evaluation, rng, ticket, with_calibration=with_calibration)
        try:
            with self._host.function.in_bulk():
                return measuring.run(evaluation, rng, ticket, with_calibration=with_calibration)
        except NotFinite as departure:  # The job stays on the bill, and the step is taken again.
            assert isinstance(self._host.route, GeneralRoute)
            self._host.route.least_shots *= _MORE_SHOTS
            raise JobFailed(f"The cost function {departure}.") from None
        except Departure as departure:
            self._host.go_on_after(departure)
            raise JobFailed(f"The cost function {departure}, so its job was of no use. Allow retries.") from None
