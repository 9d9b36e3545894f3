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


class DescentState(TypedDict):
    """`x` is the answer so far, and `taken` of the `steps` are taken.

    `v` is each gradient's running mean square for one pair of shots, and `noise` is the part of it that shots cause.
    """

    x: Floats
    motion: momentum.Motion
    averages: averages.Averages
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
            averages=averages.init(x0),
            v=np.zeros(len(x0)),
            noise=np.zeros(len(x0)),
            steps=pacing.step_count(context),
            taken=0,
        )

    def restarted(self, state: DescentState, x: Floats, amplitude: float) -> DescentState:
        """At rest at `x`, with what is known of the gradient's size, and with the steps that are left."""
        return state | {"x": x, "motion": momentum.at_rest(x, amplitude), "averages": averages.init(x)}

    def extended(self, state: DescentState, context: Context, factor: float) -> DescentState:
        """As if the run had been this much longer from its start. It warms up again, since its progress has fallen."""
        amplitude = state["motion"]["amplitude"] * factor**self.tuning.amplitude_power
        return state | {
            "motion": state["motion"] | {"amplitude": amplitude},
            "averages": averages.extended(state["averages"], factor, self.tuning),
            "steps": state["taken"] + pacing.step_count(context),
        }

    def request(self, state: DescentState, context: Context) -> Request:
        iterate = state["motion"]["iterate"]
        point = iterate + self.tuning.blend * (averages.recent(state["averages"]) - iterate)
        slope_share = self._slope_share(context)
        shots = pacing.step_shots(context, state["steps"], state["taken"], self.tuning.growth, slope_share)
        request = self.settings.gradient_request(point, shots, context)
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
        motion, phases = momentum.kicked(state["motion"], direction, noisiness, self.tuning, self.settings, context)

        iterate = motion["iterate"] + self.settings.scale * self._units(state, context) * phases
        drawn = -np.expm1(-self.tuning.attraction * pacing.job_share(context))
        iterate = clip(iterate + drawn * (averages.recent(state["averages"]) - iterate), context.bounds)
        means = averages.update(state["averages"], iterate, estimate, self.tuning, context)
        return state | {
            "x": averages.best(means, self.tuning, context),
            "motion": motion | {"iterate": iterate},
            "averages": means,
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

    def _units(self, state: DescentState, context: Context) -> Floats:
        return phase_units(state["motion"]["iterate"], context)


@dataclass(frozen=True)
class Learning(Exploring):
    """The same on mini-batches, held near the running mean of its iterates.

    A gradient on data is mostly noise, and that noise heats the iterate. Heat flattens the outputs of a circuit, and
    with them the very gradient that is being measured. The mean is colder. So the gradient is taken part of the way
    towards it, and the iterate is drawn towards it.
    """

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
        growth = np.exp(self.tuning.slope_growth * max(context.progress - 0.3, 0))
        return float(self.tuning.slope_share * growth / np.sqrt(self._crowding(context)))

    def _units(self, state: DescentState, context: Context) -> Floats:
        """The weights of one gate divide its step, so that it turns no further than a gate with a single angle."""
        problem = context.problem
        speed = np.where(np.isclose(problem.gate_frequencies, problem.frequencies), 1, self.tuning.shared_speed)
        coefficient_unit = self.tuning.coefficient_speed * np.maximum(np.abs(averages.recent(state["averages"])), 1)
        return np.where(problem.is_angle, speed / problem.gate_frequencies, coefficient_unit)


_CHECK_SHOTS_PER_ROW = 8  # Few, since the choice of rows would otherwise be most of a value's noise.


def shifted_shots(request: Request, context: Context) -> int:
    return 0 if request.gradient_shots is None else context.gradient_cost(request.gradient_shots)


def _noisiness(v: Floats, noise: Floats, units: Floats) -> float:
    """The shot noise over the whole size of the gradient: 0 if that is exact, and 1 if it is nothing but noise."""
    return float(np.sqrt(np.clip(units**2 @ noise / (units**2 @ v), 0, 1))) if v.any() else 1.0
