"""Exploring and learning: annealed descent, where the budget decides the temperature and not the other way round.

Both are `pacing`, `momentum` and `averages` put together. They differ in their `Tuning`, and in the units of a step.
"""

import zlib
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus import averages, momentum, pacing
from qshotopt.optimizers.santaqlaus.settings import Settings, phase_units
from qshotopt.optimizers.santaqlaus.tuning import Tuning
from qshotopt.runs.bounds import clip
from qshotopt.runs.protocol import Context, Request

_USUAL_SHOTS = 3000  # For each side of each shift. The tuned amplitudes are those of such a budget.
_CHECK_SHOTS_PER_ROW = 8  # Few, since the choice of rows would otherwise be most of a value's noise.


class DescentState(TypedDict):
    """`x` is the answer so far, and `taken` of the `steps` are taken.

    `v` is each gradient's running mean square for one pair of shots, and `noise` is the part of it that shots cause.
    """

    x: Floats
    motion: momentum.Motion
    average: averages.Average
    v: Floats
    noise: Floats
    steps: int
    taken: int


@dataclass(frozen=True)
class Exploring:
    """Early steps take few shots, whose noise carries the iterate out of poor minima. Later ones let it settle."""

    settings: Settings
    tuning: Tuning

    def init(self, x0: Floats, context: Context) -> DescentState:
        return DescentState(
            x=x0,
            motion=momentum.at_rest(x0, self.amplitude(context)),
            average=averages.init(x0),
            v=np.zeros(len(x0)),
            noise=np.zeros(len(x0)),
            steps=pacing.step_count(context),
            taken=0,
        )

    def restarted(self, state: DescentState, x: Floats, amplitude: float) -> DescentState:
        """At rest at `x`, with what is known of the gradient's size, and with the steps that are left."""
        return state | {"x": x, "motion": momentum.at_rest(x, amplitude), "average": averages.init(x)}

    def extended(self, state: DescentState, context: Context, factor: float) -> DescentState:
        """As if the run had been this much longer from its start. It warms up again, since its progress has fallen."""
        amplitude = state["motion"]["amplitude"] * factor**self.tuning.amplitude_power
        return state | {
            "motion": state["motion"] | {"amplitude": amplitude},
            "average": averages.extended(state["average"], self.tuning.recent_power, factor),
            "steps": state["taken"] + pacing.step_count(context),
        }

    def request(self, state: DescentState, context: Context) -> Request:
        slope_share = self._slope_share(context)
        shots = pacing.step_shots(context, state["steps"], state["taken"], self.tuning.growth, slope_share)
        request = self.settings.gradient_request(state["motion"]["iterate"], shots, context)
        if context.problem.is_linear:
            return request
        return replace(request, shots=max(request.shots, int(slope_share * shifted_shots(request, context))))

    def update(self, state: DescentState, estimate: Estimate, context: Context) -> DescentState:
        shots = np.maximum(estimate.shots, 1)
        signal = estimate.gradient * np.sqrt(shots)
        news = pacing.news_weight(context, state["taken"])
        v = state["v"] + news * (signal**2 - state["v"])
        noise = state["noise"] + news * (estimate.variance * shots - state["noise"])
        direction = np.divide(signal, np.sqrt(v), out=np.zeros_like(v), where=v > 0)
        noisiness = _noisiness(v, noise, phase_units(state["x"], context))
        motion = state["motion"]
        u = momentum.kicked(motion, direction, noisiness, self.tuning, self.settings, context)
        units = self._units(motion["iterate"], context)
        iterate = clip(motion["iterate"] + self.settings.scale * units * u, context.bounds)
        average = averages.updated(state["average"], iterate, self.tuning.recent_power, context)
        return state | {
            "x": average["mean"],
            "motion": motion | {"iterate": iterate, "u": u},
            "average": average,
            "v": v,
            "noise": noise,
            "steps": pacing.replanned(context, state["steps"], state["taken"] + 1),
            "taken": state["taken"] + 1,
        }

    def amplitude(self, context: Context) -> float:
        shots = max(pacing.shots_per_parameter(context), 1.0) / _USUAL_SHOTS
        crowded = self.tuning.joint_amplitude / self._crowding(context)
        return min(self.tuning.amplitude, crowded) * shots**self.tuning.amplitude_power

    def with_value_shots(self, request: Request, shots: int, context: Context) -> Request:
        """The request with at least so many shots for each value."""
        return replace(request, shots=max(request.shots, shots))

    def _crowding(self, context: Context) -> float:
        """If `k` parameters of a term jitter by `a`, its average shrinks by about `exp(-k * a**2 / 2)`."""
        return float(np.sqrt(max(context.problem.parameters_per_term, 1)))

    def _slope_share(self, context: Context) -> float:
        return self.tuning.slope_share

    def _units(self, x: Floats, context: Context) -> Floats:
        return phase_units(x, context)


@dataclass(frozen=True)
class Learning(Exploring):
    """The same on mini-batches of data, where several parameters often turn one gate."""

    def init(self, x0: Floats, context: Context) -> DescentState:
        # A model that is fitted again with `warm_start` has the same seed. The same noise each time would add up.
        context.rng.bit_generator.advance(zlib.crc32(x0.tobytes()) << 40)  # type: ignore[attr-defined]
        return super().init(x0, context)

    def with_value_shots(self, request: Request, shots: int, context: Context) -> Request:
        """More rows rather than more shots a row, which would change the bias of a loss such as the cross-entropy."""
        if shots <= request.shots:
            return request
        if request.gradient_shots is None:
            rows = shots / max(_CHECK_SHOTS_PER_ROW, context.problem.min_shots_per_row)
        else:
            rows = request.gradient_shots.max() / max(MIN_DRAWS, context.least_row_shots) * shots / request.shots
        return replace(request, shots=shots, batch_size=request.batch_size or max(min(int(rows), context.most_rows), 1))

    def _crowding(self, context: Context) -> float:
        """The trained gates that reach the outputs, where those that share a parameter count as one."""
        problem = context.problem
        return max(float(np.sum((problem.frequencies / problem.gate_frequencies)[problem.is_angle] ** 2)), 1.0)

    def _slope_share(self, context: Context) -> float:
        return float(self.tuning.slope_share / np.sqrt(self._crowding(context)))

    def _units(self, x: Floats, context: Context) -> Floats:
        """The weights of one gate divide its step, so that it turns no further than a gate with a single angle."""
        problem = context.problem
        return np.where(problem.is_angle, 1 / problem.gate_frequencies, phase_units(x, context))


def shifted_shots(request: Request, context: Context) -> int:
    return 0 if request.gradient_shots is None else context.gradient_cost(request.gradient_shots)


def _noisiness(v: Floats, noise: Floats, units: Floats) -> float:
    """The shot noise over the whole size of the gradient: 0 if that is exact, and 1 if it is nothing but noise."""
    return float(np.sqrt(np.clip(units**2 @ noise / (units**2 @ v), 0, 1))) if v.any() else 1.0
