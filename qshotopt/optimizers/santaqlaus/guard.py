"""Keeps a descent from spoiling a good start, such as a converged circuit or a trained model, or from wasting it.

The guard goes through up to three phases.

1. *Watching.* The descent runs at full heat, and its value is compared with the start's. If that clearly falls, the
   start was poor and the guard ends. If it clearly rises, the start lies in a well, and the run goes back to it.
2. *Listening.* Gradients are summed at the start until they stand out from their noise. How many shots that takes says
   what the start is *worth*: the shots of a run that would leave a gradient as small.
3. *Weighing.* The descent runs again. Its heat and its share in the answer are those of its shots against that worth.

At the end, one job compares the values of the answer and the start, in case the heat has lost the well.
"""

from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus import pacing
from qshotopt.optimizers.santaqlaus.descent import DescentState, Exploring, shifted_shots
from qshotopt.optimizers.santaqlaus.settings import phase_units
from qshotopt.runs.bounds import clip
from qshotopt.runs.protocol import Context, Request


@dataclass(frozen=True, kw_only=True)
class Guarding:
    """The guard's constants. Shares are of the search's budget, and thresholds are in standard errors."""

    start_share: float = 0.015  # For the value at the start.
    watch_share: float = 0.1  # Of each job, for the value at the iterate.
    watch_until: float = 0.3
    watch_memory: float = 0.08
    risen: float = 2.0
    fallen: float = 3.0
    early_threshold: float = 3.0  # For the summed gradients. It falls to the next one as they take `patience`.
    late_threshold: float = 1.4
    patience: float = 0.3
    listen_until: float = 0.7
    compare_at: float = 0.85
    compare_share: float = 0.08
    compare_length: float = 0.8  # The least phase between the two points.
    lost: float = 2.0  # By how much the answer must be worse to be given up, if gradients have called for it.
    fewest_shots: int = 0  # For the value at the start. With fewer, nothing is watched.
    doubt: float = 1.0  # A factor on standard errors.
    margin: float = -0.5  # The most by which any other answer may seem worse. Below 0, it must seem better.
    tie: float = 0.0  # A limit on that, as a share of the start's value.
    refit_power: float = 0.7  # A model that is fitted again has its heat lowered by the new shots' share to this power.


class Watching(TypedDict):
    """`first` is the start's value and its variance, once measured.

    `seen` has fading sums over jobs: of their shares, of the rise above the first value, and of its variance.
    """

    phase: Literal["watching"]
    start: Floats
    first: list[float]
    seen: list[float]


class Listening(TypedDict):
    """The gradients at the start, summed with their `shots` as weights, and the variance of that sum."""

    phase: Literal["listening"]
    start: Floats
    gradient: Floats
    variance: Floats
    shots: float


class Weighing(TypedDict):
    """The answer lies between the start and the descent's, which count by their `worth` and their `shots`."""

    phase: Literal["weighing"]
    start: Floats
    worth: float
    shots: float
    is_compared: bool


Guard = Watching | Listening | Weighing


class GuardedState(TypedDict):
    x: Floats
    descent: DescentState
    guard: Guard | None


@dataclass(frozen=True)
class Guarded:
    inner: Exploring
    constants: Guarding

    def init(self, x0: Floats, context: Context) -> GuardedState:
        descent = self.inner.init(x0, context)
        if not context.earlier_shots:
            return GuardedState(
                x=x0, descent=descent, guard=Watching(phase="watching", start=x0, first=[], seen=[0, 0, 0])
            )
        # The start's worth is known, so the descent goes on as one long run would.
        share = context.total_shots / (context.total_shots + context.earlier_shots)
        descent = self.inner.restarted(descent, x0, self.inner.amplitude(context) * share**self.constants.refit_power)
        guard = Weighing(phase="weighing", start=x0, worth=0.0, shots=0.0, is_compared=False)
        return GuardedState(x=x0, descent=descent, guard=guard)

    def extended(self, state: GuardedState, context: Context, factor: float) -> GuardedState:
        guard = state["guard"]
        if guard is not None and guard["phase"] == "weighing":
            guard = guard | {"is_compared": False}
        return state | {"descent": self.inner.extended(state["descent"], context, factor), "guard": guard}

    def request(self, state: GuardedState, context: Context) -> Request | None:
        guard, constants = state["guard"], self.constants
        if guard is not None and guard["phase"] == "listening" and context.progress > constants.listen_until:
            return None  # The rest of the budget does more good in the final estimate.
        if guard is not None and self._must_compare(state, context):
            stretch = self._stretch(state["x"], guard["start"], context)
            points = _ends(state["x"], guard["start"], stretch)
            shots = int(constants.compare_share * context.total_shots / len(points))
            return self.inner.with_value_shots(Request(points, MIN_DRAWS), shots, context)
        request = self.inner.request(state["descent"], context)
        if guard is None or guard["phase"] != "watching" or not self._is_watching(context):
            return request
        if guard["first"]:
            shots = int(constants.watch_share * shifted_shots(request, context))
        else:
            shots = int(constants.start_share * context.shots_left())
        return self.inner.with_value_shots(request, shots, context)

    def update(self, state: GuardedState, estimate: Estimate, context: Context) -> GuardedState:
        guard, descent = state["guard"], state["descent"]
        if guard is not None and not estimate.gradient.size:
            guard, descent = self._compared(guard, descent, estimate, context)
            return state | {"x": _answer(guard, descent["x"]), "descent": descent, "guard": guard}
        descent = self.inner.update(descent, estimate, context)
        if guard is None:
            return state | {"x": descent["x"], "descent": descent}
        phase = guard["phase"]
        if guard["phase"] == "watching":
            guard = self._watched(guard, estimate, context)
        elif guard["phase"] == "listening":
            guard = self._listened(guard, estimate, context)
        else:
            guard = guard | {"shots": guard["shots"] + _job_shots(context)}
        if guard is not None and "listening" in (phase, guard["phase"]):
            descent = self.inner.restarted(descent, guard["start"], self._amplitude(guard, context))
        return state | {"x": _answer(guard, descent["x"]), "descent": descent, "guard": guard}

    def _is_watching(self, context: Context) -> bool:
        constants = self.constants
        has_shots = constants.start_share * context.total_shots >= constants.fewest_shots
        return has_shots and context.progress <= constants.watch_until

    def _watched(self, guard: Watching, estimate: Estimate, context: Context) -> Guard | None:
        constants = self.constants
        if not self._is_watching(context):
            return guard
        value = float(estimate.values[0])
        variance = constants.doubt**2 * float(estimate.value_variances[0])
        if not guard["first"]:
            return guard | {"first": [value, variance]}
        first_value, first_variance = guard["first"]
        share = pacing.job_share(context)
        # A variance from a few shots can be far too small by chance. The first job's says what to expect.
        variance = max(variance, first_variance * constants.start_share / (constants.watch_share * share))
        kept = np.exp(-share / constants.watch_memory)
        news = [share, share * (value - first_value), share**2 * variance]
        weight, rise, spread = seen = (np.array([kept, kept, kept**2]) * guard["seen"] + news).tolist()
        error = np.sqrt(spread + weight**2 * first_variance)
        if weight < constants.start_share or -constants.fallen * error <= rise <= constants.risen * error:
            return guard | {"seen": seen}
        return listening(guard["start"]) if rise > 0 else None

    def _listened(self, guard: Listening, estimate: Estimate, context: Context) -> Guard:
        constants = self.constants
        shots = _job_shots(context)
        units = shots * self.inner.settings.scale * phase_units(guard["start"], context)
        gradient = guard["gradient"] + units * _inwards(estimate.gradient, guard["start"], context)
        variance = guard["variance"] + units**2 * np.maximum(estimate.variance, 0)
        guard = guard | {"gradient": gradient, "variance": variance, "shots": guard["shots"] + shots}
        signal = gradient @ gradient - variance.sum()
        error = constants.doubt * np.sqrt(2 * variance @ variance)
        waited = guard["shots"] / (constants.patience * context.total_shots)
        threshold = np.interp(waited, (0, 1), (constants.early_threshold, constants.late_threshold))
        skew = 2 / 3 * (threshold**2 - 1) * variance.max()  # A sum of few squares has a long tail.
        if signal <= threshold * error + skew:
            return guard
        worth = guard["shots"] * variance.sum() / (signal - 0.8 * error)
        return Weighing(phase="weighing", start=guard["start"], worth=float(worth), shots=0.0, is_compared=False)

    def _amplitude(self, guard: Guard, context: Context) -> float:
        left = max(context.shots_left(), 1)
        heat = left / (left + guard["worth"]) if guard["phase"] == "weighing" else 0.0
        return heat * self.inner.amplitude(context)

    def _must_compare(self, state: GuardedState, context: Context) -> bool:
        guard, descent = state["guard"], state["descent"]
        if guard is None or guard["phase"] == "listening" or guard.get("is_compared"):
            return False
        is_ending = 0 < descent["taken"] >= descent["steps"] - 1
        return is_ending or context.progress >= self.constants.compare_at

    def _stretch(self, answer: Floats, start: Floats, context: Context) -> float:
        """A short move is magnified about its middle. On a parabola, the difference of the values grows alike."""
        length = float(np.linalg.norm((answer - start) / phase_units(start, context)))
        stretch = max(self.constants.compare_length / length, 1.0) if length else 1.0
        ends = _ends(answer, start, stretch)
        return stretch if np.array_equal(clip(ends, context.bounds), ends) else 1.0

    def _compared(
        self, guard: Guard, descent: DescentState, estimate: Estimate, context: Context
    ) -> tuple[Guard | None, DescentState]:
        """The guard and the descent after the values of the answer and the start."""
        answer, start = estimate.values
        error = np.sqrt(np.maximum(estimate.value_variances, estimate.resolution**2).sum())
        allowed = (
            self.constants.lost * error
            if guard["phase"] == "weighing"
            else min(self.constants.tie * abs(start), self.constants.margin * error)
        )
        if answer - start > allowed:
            return listening(guard["start"]), self.inner.restarted(descent, guard["start"], 0.0)
        return (guard | {"is_compared": True} if guard["phase"] == "weighing" else None), descent


def listening(start: Floats) -> Listening:
    return Listening(phase="listening", start=start, gradient=0 * start, variance=0 * start, shots=0.0)


def _ends(answer: Floats, start: Floats, stretch: float) -> Floats:
    return np.array([answer, start]) + np.outer([1, -1], (stretch - 1) / 2 * (answer - start))


def _answer(guard: Guard | None, mean: Floats) -> Floats:
    if guard is None or guard["phase"] != "weighing":
        return mean
    trust = guard["shots"] / (guard["shots"] + guard["worth"] or 1)
    return guard["start"] + trust * (mean - guard["start"])


def _job_shots(context: Context) -> float:
    return pacing.job_share(context) * context.total_shots


def _inwards(gradient: Floats, x: Floats, context: Context) -> Floats:
    """Without the components that only press against a bound."""
    if context.bounds is None:
        return gradient
    low, high = context.bounds
    return np.where((x <= low) & (gradient > 0) | (x >= high) & (gradient < 0), 0, gradient)
