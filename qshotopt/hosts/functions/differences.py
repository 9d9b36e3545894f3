"""The route that needs no knowledge of a function, as for one that rebuilds or transpiles its circuit for each `x`.

It is called at the point and to both sides of each parameter. The calls are suspended where they wait for results,
their circuits run as one job, and each goes on with what was measured for it. The gradient is their differences.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.batches import Job
from qshotopt.execution.service import Ticket
from qshotopt.hosts.functions.asks import Ask, Measured, Told
from qshotopt.hosts.functions.calls import Call, CostFunction, OtherCircuits, is_same_value
from qshotopt.hosts.functions.chain_rule import UNKNOWN_LOSS
from qshotopt.hosts.functions.gauge import Gauge
from qshotopt.hosts.functions.resampling import Value, corrected, dealt, finite, plain_value
from qshotopt.hosts.functions.route import FINAL_SPLITS, STEP_SPLITS, GeneralRoute, Joint, count_splits
from qshotopt.hosts.functions.suspension import call_together
from qshotopt.objectives.energy import Energy
from qshotopt.objectives.evaluation import Estimate, Evaluator
from qshotopt.objectives.objective import Objective, definition_of

_USUAL_WIDTH = 0.4  # The phase to each side, unless the method has chosen one.
FEWEST_STEPS = 30
STEPS = 1.5  # STEPS * N**0.4 steps, for N shots on each side of each parameter.


def worthwhile_steps(total_shots: float, num_parameters: int) -> int:
    """A third of those on a fixed circuit, since each call builds its circuits, and may take long to transpile them."""
    return max(int(STEPS * (total_shots / (2 * num_parameters)) ** 0.4), FEWEST_STEPS)


class Differences(GeneralRoute):
    """A method is shown a rotation for each parameter, which has the cost and the scale of one difference.

    Attributes:
        asks: Those of a recent call, by which a job is planned.
        is_repeatable: If not, a value's error comes from the spread between calls, and its bias is not corrected.
        allows_rounds: Whether a step may take a job for each time that the function waits.
    """

    LEAST_SHOTS = 8  # Fewer would bias a curved function badly.

    def __init__(
        self,
        function: CostFunction,
        asks: list[Ask],
        frequencies: Floats,
        limits: Floats,
        spread: float,
        *,
        is_repeatable: bool,
        allows_rounds: bool,
    ) -> None:
        super().__init__(function, limits, spread)
        self.asks = asks
        self.frequencies = frequencies
        self.is_repeatable = is_repeatable
        self.allows_rounds = allows_rounds
        circuit = QuantumCircuit(1)
        for frequency, parameter in zip(frequencies, ParameterVector("_x", len(frequencies)), strict=True):
            circuit.ry(float(frequency) * parameter, 0)
        self.linear = Energy(circuit, {"Z": float(f"{spread or 1:.1g}")})
        self.objective = Objective(definition_of(self.linear).model, self.linear.parameters, UNKNOWN_LOSS)

    def measuring(self, channel: Channel, scheme: Scheme) -> "_Measuring":
        return _Measuring(self, channel, scheme)

    @property
    def cautions(self) -> tuple[str, ...]:
        if self.is_repeatable:
            return super().cautions
        return (
            "The cost function does not repeat itself at the same point. The reported value is a mean "
            "over calls with few shots each, so it is biased if the function is curved.",
        )

    def check_waits(self, waits: int) -> None:
        if waits > 1 and not self.allows_rounds:
            raise self.function.refusal(
                "changes its circuits with x and waits for one job before it submits the next, so a step would take "
                "several jobs, each of which is billed. Submit all of its PUBs before it asks for a result"
            )


class _Planned(NamedTuple):
    """The calls of a step: `copies` at each of the `points`, and then one to each side of each parameter that is free.

    Attributes:
        job: What they would take if they asked as the latest call did. What they do ask is kept within that.
    """

    points: Floats
    copies: int
    places: Floats
    shots: Ints
    is_free: np.ndarray | None
    job: Job


class _Measuring:
    def __init__(self, route: Differences, channel: Channel, scheme: Scheme) -> None:
        self._route = route
        self._channel = channel
        self._gauge = Gauge(channel, scheme)
        self._gauge.count_settings(route.asks)  # What cannot run fails here.
        self._widths = (scheme.width or _USUAL_WIDTH) / route.frequencies
        self._was_disturbed = False
        self.planner = Evaluator(route.linear, Channel(channel.executor), Scheme()).planner

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | None, rng: np.random.Generator
    ) -> _Planned:
        route = self._route
        copies = 1
        if not route.is_repeatable:
            most = shots // (route.least_shots * self._gauge.count_settings(route.asks) or 1)
            copies = int(np.clip(most, 2, FINAL_SPLITS if gradient is None else 2 * STEP_SPLITS))
        places = points.repeat(copies, axis=0)
        wanted = np.full(len(places), shots // copies)
        is_free = None
        if gradient is not None:
            is_free = route.limits[0] < route.limits[1]
            moves = np.diag(self._widths)[is_free]
            sides = np.clip(points[0] + np.stack([moves, -moves], axis=1), *route.limits)
            places = np.vstack([places, *sides])
            wanted = np.append(wanted, gradient.draws[is_free].repeat(2))
        job = self._joint([route.asks] * len(places), wanted, route.least_shots, rng).job
        return _Planned(points, copies, places, wanted, is_free, job)

    def _joint(self, calls: list[list[Ask]], shots: Floats | Ints, floor: int, rng: np.random.Generator) -> Joint:
        return Joint.of(self._gauge.plan(calls, shots.astype(np.int64), floor, rng), [], self._channel, rng)

    def _fitted(self, calls: list[list[Ask]], shots: Floats, room: int, rng: np.random.Generator) -> Joint | None:
        """A job of nearly `room` shots and no more, if there is one."""
        floor = self._route.least_shots
        joint = self._joint(calls, shots, floor, rng)
        if 0 < joint.job.shots < 0.95 * room:
            shots = shots * (room / shots.sum())
            joint = self._joint(calls, shots, floor, rng)
        while joint.job.shots > room:
            if floor == MIN_DRAWS and shots.max() <= MIN_DRAWS:
                return None
            scale = min(room / joint.job.shots, 0.97)
            shots = shots * scale
            floor = max(int(floor * scale), MIN_DRAWS)
            joint = self._joint(calls, shots, floor, rng)
        return joint

    def run(
        self, planned: _Planned, rng: np.random.Generator, ticket: Ticket, /, *, with_calibration: bool = False
    ) -> Estimate:
        route = self._route
        splits = count_splits(has_gradient=planned.is_free is not None, is_final=with_calibration)
        calls, measured, blocks = self._call_all(planned, splits, rng, ticket, with_calibration)
        route.asks = calls[0].asked or route.asks
        count = len(planned.points) * planned.copies
        shots = np.array([max(sum(result.shots for result in own), 1) for own in measured])
        if planned.copies == 1:
            self._check_alone(calls[0])
            plain = np.array([plain_value(route.function, *each) for each in zip(calls, blocks, strict=True)])
            values = [corrected(route.function, calls[k], measured[k], plain[k], splits, rng) for k in range(count)]
        else:
            plain = np.array([finite(call.value) for call in calls])
            values = [
                Value(row.mean(), row.var(ddof=1) / len(row)) for row in plain[:count].reshape(-1, planned.copies)
            ]
        estimate = route.estimate(values, calls[0], measured[0], is_final=with_calibration)
        if planned.is_free is None:
            return estimate

        noise = values[0].variance * shots[: planned.copies].sum() / shots[count:]
        if planned.copies == 1 and len(calls) > count:  # One call beside the point stands for all of them.
            k = rng.integers(count, len(calls))
            noise = (
                corrected(route.function, calls[k], measured[k], plain[k], 1, rng).variance * shots[k] / shots[count:]
            )
        gradient, variance, draws = np.zeros((3, len(planned.is_free)))
        distances = (planned.places[count::2] - planned.places[count + 1 :: 2]).sum(axis=1)
        gradient[planned.is_free] = (plain[count::2] - plain[count + 1 :: 2]) / distances
        variance[planned.is_free] = (noise[::2] + noise[1::2]) / distances**2
        least = route.least_shots * self._gauge.count_settings(route.asks)
        draws[planned.is_free] = np.maximum(planned.shots[count::2], least)
        return replace(estimate, gradient=gradient, variance=variance, shots=draws)

    def _call_all(
        self, planned: _Planned, splits: int, rng: np.random.Generator, ticket: Ticket, with_calibration: bool
    ) -> tuple[list[Call], list[list[Measured]], list[list[list[Told]]]]:
        """Each call, what was measured for it, and that in blocks of which it was told the first."""
        route = self._route
        ledger = self._channel.executor.ledger
        end = ledger.spent.shots + planned.job.shots
        asked: list[list[Ask]] = [[] for _ in planned.places]
        measured: list[list[Measured]] = [[] for _ in planned.places]
        blocks: list[list[list[Told]]] = [[[]] for _ in planned.places]
        waits = 0

        def answer(calls: list[list[Ask]]) -> list[list[Told]]:
            nonlocal waits
            waits += 1
            route.check_waits(waits)
            for own, new in zip(asked, calls, strict=True):
                own += new
            shares = np.array(
                [len(new) / max(len(route.asks), len(own)) for own, new in zip(asked, calls, strict=True)]
            )
            later = sum(max(len(route.asks) - len(own), 0) for own, new in zip(asked, calls, strict=True) if new)
            now = sum(map(len, calls))
            fitted = self._fitted(calls, planned.shots * shares, (end - ledger.spent.shots) * now // (now + later), rng)
            if fitted is None:
                route.asks = max(asked, key=len)
                raise OtherCircuits("asked for more circuits than its step had shots for")
            results = fitted.run(rng, ticket, with_calibration=with_calibration).results(rng, splits)
            for earlier, found in zip(measured, results, strict=True):
                earlier += found
            parts = [dealt(new, found, rng) for new, found in zip(calls, results, strict=True)]
            for told, part in zip(blocks, parts, strict=True):
                told[:] = [told[k % len(told)] + part[k % len(part)] for k in range(max(len(told), len(part)))]
            return [part[0] for part in parts]

        return call_together(route.function, planned.places, answer), measured, blocks

    def _check_alone(self, call: Call) -> None:
        """Repeat a call. It may draw random numbers, or have read another call's `x` from a shared variable."""
        route = self._route

        def alone() -> float:
            return route.function.checked(call.x, call.asked, call.told).value

        try:
            is_disturbed = not is_same_value(value := alone(), call.value, route.spread)
            route.is_repeatable = not is_disturbed or is_same_value(alone(), value, route.spread)
        except OtherCircuits:
            route.is_repeatable = False
            return
        if is_disturbed and self._was_disturbed and route.is_repeatable:
            raise route.function.refusal(
                "changes its circuits with x, so several of its calls wait for one job, and it returned another "
                "value then than when called alone. Keep what it needs after the job in local variables"
            )
        self._was_disturbed = is_disturbed
