"""Refinement: Newton steps for an ansatz of excitations, whose Hessian is nearly diagonal near its reference state.

The first job measures curvatures. Each later one measures a gradient in two parts, the diagonal terms and the others,
as `focus` plans it. It is measured a little ahead of the answer so far, where `scouting` puts it, and `belief` weighs
its Newton step against the earlier ones.
"""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from qshotopt._types import Bools, Floats
from qshotopt.estimation.excitations import Excitations
from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus import belief, curvatures, scouting
from qshotopt.optimizers.santaqlaus.constants import Refining
from qshotopt.optimizers.santaqlaus.focus import Focus, focus
from qshotopt.optimizers.santaqlaus.pacing import job_share
from qshotopt.optimizers.santaqlaus.settings import Settings
from qshotopt.runs.bounds import clip
from qshotopt.runs.protocol import MONITOR_SHARE, Context, Request, State


class RefinementState(TypedDict):
    """`x` is the answer after `taken` jobs. `is_free` marks the parameters that no symmetry fixes.

    The `belief` is about those parameters alone, and begins with the first Newton step. `usual` is the mean of the
    answers so far, each weighted by its job's shots.
    """

    x: Floats
    start: Floats
    is_free: Bools
    taken: int
    curvatures: curvatures.Curvatures
    belief: belief.Belief | None
    scout: scouting.Scout
    usual: Floats
    gain_left: float | None


@dataclass(frozen=True)
class Refinement:
    settings: Settings

    @staticmethod
    def suits(x0: Floats, context: Context) -> bool:
        excitations = context.problem.excitations
        if excitations is None:
            return False
        least = Refining.LEAST_REFERENCE_WEIGHT if excitations.has_blocks else Refining.LEAST_PLAIN_WEIGHT
        return excitations.reference_weight(x0) >= least

    def init(self, x0: Floats, context: Context) -> RefinementState:
        excitations = _excitations(context)
        is_turned = np.abs(excitations.frequencies * x0) > Refining.NEGLIGIBLE_PHASE
        is_turned |= clip(np.zeros(len(x0)), context.bounds) != 0
        is_free = ~excitations.fixed_by_symmetry(is_turned) & context.problem.is_angle
        return RefinementState(
            x=x0,
            start=x0,
            is_free=is_free,
            taken=0,
            curvatures=curvatures.init(len(x0)),
            belief=None,
            scout=scouting.at_rest(len(x0)),
            usual=x0,
            gain_left=None,
        )

    @staticmethod
    def gain_left(state: State) -> float | None:
        return state["gain_left"]

    def extended(self, state: RefinementState, context: Context, factor: float) -> RefinementState:
        """From now on fewer terms are left out, so the targets so far count for less than their variance says."""
        believed = state["belief"]
        if believed is None:
            return state
        return state | {"belief": believed | {"uncertainty": believed["uncertainty"] + believed["bias"] ** 2}}

    def request(self, state: RefinementState, context: Context) -> Request:
        request = _gradient_request(state, self.settings, context) if state["taken"] else _probe(state, context)
        assert request.gradient_shots is not None
        return replace(request, gradient_shots=np.maximum(request.gradient_shots, self.settings.min_shots))

    def update(self, state: RefinementState, estimate: Estimate, context: Context) -> RefinementState | None:
        """The next state, or `None` if the probe found no curvature to scale the steps by."""
        excitations, x, free = _excitations(context), state["x"], state["is_free"]
        # Curvatures change as the state leaves its reference, so old ones then fade.
        known = curvatures.update(
            state["curvatures"], estimate, excitations.frequencies, kept=excitations.reference_weight(x)
        )
        new = state | {"curvatures": known, "taken": state["taken"] + 1}
        if not state["taken"]:
            return _after_probe(new, estimate, context)

        target, stiffness = _newton_target(new, _focus(state, context), estimate, context)
        believed = belief.updated(state["belief"], target)
        answer = x.copy()
        answer[free] = belief.answer(believed, state["start"][free], stiffness)
        if belief.prefers_reference(believed, state["start"][free], answer[free], stiffness):
            new["start"] = np.zeros(len(x))
        is_first = state["belief"] is None
        believed = belief.after_move(believed, (answer - x)[free], stiffness, is_first=is_first)
        if not is_first:
            new["scout"] = scouting.moved(state["scout"], _point(state, context), target.point, answer, free, stiffness)
        news = 1 if is_first else job_share(context) / max(context.spent, job_share(context))
        usual = state["usual"] + news * (answer - state["usual"])
        gain_left = belief.gain_left(believed, (answer - usual)[free], stiffness)
        return new | {"x": answer, "belief": believed, "usual": usual, "gain_left": gain_left}


def _excitations(context: Context) -> Excitations:
    assert context.problem.excitations is not None
    return context.problem.excitations


def _point(state: RefinementState, context: Context) -> Floats:
    """Where the next gradient is measured."""
    return clip(state["x"] + state["scout"]["lead"], context.bounds)


def _probe(state: RefinementState, context: Context) -> Request:
    """Curvatures from the diagonal terms, each from three circuits. Fixed parameters get theirs if that is cheap."""
    is_free, total = state["is_free"], context.total_shots / 3
    free = np.clip(Refining.PROBE_SHARE * total / max(is_free.sum(), 1), *Refining.PROBE_SHOTS)
    fewest, most = Refining.SYMMETRY_PROBE_SHOTS
    fixed = min(Refining.SYMMETRY_PROBE_SHARE * total / max((~is_free).sum(), 1), most)
    weights = np.outer(is_free | (fixed >= fewest), _excitations(context).term_class == 0).astype(float)
    shots = np.maximum(np.where(is_free, free, fixed), MIN_DRAWS).astype(np.int64)
    monitor = max(int(MONITOR_SHARE * shots @ weights.any(axis=1)), MIN_DRAWS)
    return Request(state["x"][None], monitor, shots[None], curvature=True, term_weights=weights[None])


def _after_probe(state: RefinementState, probe: Estimate, context: Context) -> RefinementState | None:
    """Where the energy falls as a symmetry is broken, the start is a saddle: give up that symmetry, and step off."""
    excitations, is_free = _excitations(context), state["is_free"]
    if not probe.curvature.size or not probe.curvature[0, is_free].any():
        return None
    is_unstable = ~is_free & (probe.curvature[0] < Refining.UNSTABLE * np.sqrt(probe.curvature_variance[0]))
    start = np.where(is_free, state["x"], 0.0)
    x = start.copy()
    if is_unstable.any():
        steepest = np.where(is_unstable, probe.curvature[0] / excitations.frequencies**2, 0).argmin()
        x[steepest] = Refining.LONGEST_STEP / excitations.frequencies[steepest]
        is_free = ~excitations.fixed_by_symmetry(is_free | (x != 0)) & context.problem.is_angle
    return state | {"x": clip(x, context.bounds), "start": start, "is_free": is_free}


def _gradient_request(state: RefinementState, settings: Settings, context: Context) -> Request:
    excitations, plan, x = _excitations(context), _focus(state, context), _point(state, context)
    is_diagonal = excitations.term_class == 0
    term_weights = np.array(
        [np.outer(plan.shares[0] > 0, is_diagonal), plan.weights[:, excitations.term_class] * ~is_diagonal]
    )
    curvature = np.array([plan.weights[:, 0] < Refining.PARABOLA_BELOW, np.zeros(len(x), dtype=bool)])
    if excitations.reference_weight(x) < Refining.CORRELATED:
        curvature |= state["taken"] % Refining.CURVATURE_PERIOD == 0
    size = max(_job_shots(state, context), settings.min_job_shots)
    shots = np.maximum(np.rint(size * plan.shares / ((plan.shares * (2 + curvature)).sum() or 1)), MIN_DRAWS)
    monitor = max(int(MONITOR_SHARE * size), MIN_DRAWS)
    return Request(x[None], monitor, shots.astype(np.int64), curvature=curvature, term_weights=term_weights)


def _job_shots(state: RefinementState, context: Context) -> float:
    """Jobs grow as the run goes on. There are more of them where excitations are strong, and so interact."""
    pairs = context.total_shots / (2 * state["is_free"].sum())
    correlation = 1 - _excitations(context).reference_weight(state["x"])
    steps = pairs**Refining.STEPS_POWER * (Refining.STEPS + Refining.CORRELATED_STEPS * correlation)
    steps = float(np.clip(steps, Refining.FEWEST_STEPS, Refining.MOST_STEPS))
    steps = min(steps, max((context.planned_iterations or np.inf) / 1.2 - 2, 1))  # Growing jobs make 1.2 times as many.
    size = np.interp(context.progress, (0, 1), Refining.JOB_SIZES) * context.total_shots / steps
    return float(max(size, min(2 * context.job_overhead, context.total_shots / Refining.FEWEST_STEPS)))


def _focus(state: RefinementState, context: Context) -> Focus:
    excitations, known, is_free = _excitations(context), state["curvatures"], state["is_free"]
    positive = curvatures.positive(known, excitations.frequencies, is_free)
    pairs = context.total_shots / 2
    return focus(excitations, state["x"], positive, known["noise"], is_free, pairs)


def _newton_target(
    state: RefinementState, plan: Focus, estimate: Estimate, context: Context
) -> tuple[belief.Target, Floats]:
    """For the free parameters: where the step points, and the slope that each unit of it answers."""
    excitations, known, x, free = _excitations(context), state["curvatures"], _point(state, context), state["is_free"]
    frequency, weight = excitations.frequencies, plan.weights[:, 0]
    diagonal = curvatures.positive(known, frequency, free, diagonal_only=True)
    parabola = x * np.copysign(diagonal, known["means"][0])
    gradient = weight * estimate.gradient[0] + (1 - weight) * parabola + estimate.gradient[1]
    # A few shots can agree by chance. So each variance is given one more draw, with the spread that was expected.
    shots, noise = np.maximum(estimate.shots, 1), np.maximum(known["noise"], diagonal / (np.sqrt(2) * frequency))
    variance = (weight**2 + ((1 - weight) * frequency * x) ** 2) * noise**2 / shots[0]
    variance += estimate.variance[1] + (plan.noise / shots[1]) ** 2

    # The minimum of the sinusoid with this slope and curvature. Gates that do the same share the way there.
    curvature = curvatures.positive(known, frequency, free)
    phase = np.arctan2(frequency * gradient, curvature) / excitations.copies
    step = Refining.DAMPING * np.clip(phase, -Refining.LONGEST_STEP, Refining.LONGEST_STEP) / frequency
    stiffness = (excitations.copies * np.hypot(curvature, frequency * gradient))[free]
    point = clip(x - step, context.bounds)[free]
    # Terms that are left out draw the target towards 0, which is no reason to leave a start elsewhere.
    bias = np.maximum(np.sqrt(plan.omitted[free]) / stiffness, np.abs(plan.left_out * state["start"])[free])
    return belief.Target(point, variance[free] / stiffness**2, bias), stiffness
