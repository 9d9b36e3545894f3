"""Growing: rounds that each add the best rotations, fit all angles, and drop the rotations that came to nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.growth.amplitudes import Amplitudes
from qshotopt.estimation.growth.couplers import Couplers
from qshotopt.estimation.growth.jobs import Jobs
from qshotopt.estimation.growth.probe import Measured, Probe
from qshotopt.estimation.growth.register import Register
from qshotopt.estimation.growth.rotations import Rotation, Shape
from qshotopt.objectives.adaptive import AdaptiveEnergy, wide_ansatz
from qshotopt.objectives.objective import Objective
from qshotopt.optimizers.santaqlaus.growth import fit
from qshotopt.optimizers.santaqlaus.growth.choice import Market, Responses
from qshotopt.optimizers.santaqlaus.growth.schedule import Entry, Pace, Task, pace_for, polishing_begins, schedule
from qshotopt.optimizers.santaqlaus.settings import Settings
from qshotopt.runs.protocol import Context, Findings, Measurement, Revision, State


class Growing:
    """Constants. `benchmarks/adaptive.py` says what they were chosen on."""

    FINAL_SHARE = 0.25
    MITIGATED_FINAL_SHARE = 0.6
    LEAST_FOR_SHOTS = 0.3
    MOST_CANDIDATES = 400  # That are screened in one job.
    CORRELATED = 0.3  # Below this sum of squared angles, a second rotation of the same bits only repeats the first.
    LEAST_GAIN = 0.01  # For each gate, in standard errors of the final estimate.
    MITIGATED_ERROR = 0.02  # The share of a gate's error that is taken to outlast mitigation.
    QUBIT_ERROR = 0.06  # The same for a qubit's readout, in errors of a gate. It does no harm to the state.
    SETTLED = 0.03  # In standard errors of the final estimate: a smaller misfit is not worth more shots.
    KEPT_WORTH = 0.5  # Of its price. A rotation that brings less is dropped.
    UNRESOLVED = 4.0  # Times the misfit: what the rotations whose slopes are lost in the noise would bring.
    NOTABLE = 0.1  # Of what the circuit has gained. If more than that is left, the result says so.
    LEAST_CURVATURE = 0.02  # Of the typical gap.


class GrowthState(TypedDict):
    """`x` are the angles of the `shape` after `taken` entries of the schedule.

    Attributes:
        shapes: The shape after each iteration, to which the angles of its record belong.
        couplers: The arguments of the `Couplers` that the circuit follows.
        contenders: The candidates that a screening has left.
        dropped: The flips of rotations that came to nothing, which are not tried again.
        value: The energy that the latest fit measured, its standard error, and its shots.
        misfit: What the errors of the angles are expected to cost.
        unclaimed: What further rotations would bring: in all, and beyond the noise of their gates.
    """

    x: Floats
    shape: dict[str, Any]
    shapes: list[dict[str, Any]]
    couplers: list[Any]
    pace: list[Any]
    taken: int
    contenders: list[list[int]]
    dropped: list[int]
    fit: fit.Fit
    value: list[float]
    misfit: float | None
    unclaimed: Floats


@dataclass(frozen=True)
class Growth:
    """The stage. Its jobs are `Measurement`s, which return the next state themselves."""

    settings: Settings

    @staticmethod
    def final_share(context: Context) -> float:
        """Noise leaves less to find, and mitigation takes more shots to report it."""
        return Growing.MITIGATED_FINAL_SHARE if _jobs(context).is_mitigated else Growing.FINAL_SHARE

    @staticmethod
    def revision(state: State, given: Objective) -> Revision:
        assert isinstance(given, AdaptiveEnergy)
        shape = Shape.from_lists(state["shape"])
        return Revision(shape, lambda: given._with(shape, Couplers(*state["couplers"])))

    def init(self, x0: Floats, context: Context) -> GrowthState:
        if context.bounds is not None:
            raise ValueError("The angles of an AdaptiveEnergy are not known beforehand, so it takes no bounds.")
        jobs = _jobs(context)
        shape = jobs.shape
        couplers = Couplers.on(jobs.target, Register.spanning([*shape.masks, *jobs.pool.flips.tolist()]).width)
        if couplers.size < len(shape.masks):
            raise ValueError(f"The ansatz needs {len(shape.masks)} coupled qubits, and the device has {couplers.size}.")
        return GrowthState(
            x=x0,
            shape=shape.listed(),
            shapes=[],
            couplers=[couplers.size, list(map(list, couplers.pairs))],
            pace=list(pace_for((1 - self.final_share(context)) * context.total_shots, context.job_overhead)),
            taken=0,
            contenders=[],
            dropped=[],
            fit=fit.first(jobs.pool.gaps_of(shape.rotations) / 2),
            value=[],
            misfit=None,
            unclaimed=np.zeros(2),
        )

    def request(self, state: GrowthState, context: Context) -> Measurement | None:
        if not (ahead := _ahead(state)):
            return None
        jobs = _jobs(context)
        task, share = ahead[0]
        # If the jobs ahead would leave next to no shots, the last of them are given up.
        left = max(context.shots_left(len(ahead)), Growing.LEAST_FOR_SHOTS * context.shots_left(1))
        shots = left * share / sum(entry.share for entry in ahead)
        after = state | {"taken": state["taken"] + 1}
        if task in (Task.FIT, Task.PRUNE):
            probe = jobs.shifting(state["x"], 1 / state["fit"]["curvatures"], shots)
            measurement = _measurement(probe, shots, lambda measured: _fitted(after, task, measured, context))
            return replace(measurement, completes=True, value=itemgetter("value"))
        candidates = [Rotation(*each) for each in state["contenders"]] or _candidates(state, jobs)
        if not candidates:
            return self.request(after, context)
        probe = jobs.screening(state["x"], candidates, shots)
        read = _screened if task is Task.SCREEN else _grown
        return _measurement(probe, shots, lambda measured: read(after, candidates, measured, context))

    def extended(self, state: State, context: Context, factor: float) -> State:
        """A new schedule for the shots that are now left. They may resolve what was dropped."""
        pace = pace_for(context.shots_left(), context.job_overhead)
        return state | {"pace": list(pace), "taken": 0, "contenders": [], "dropped": []}

    @staticmethod
    def findings(state: State, context: Context) -> Findings:
        ansatz = wide_ansatz(Shape.from_lists(state["shape"]), _jobs(context).pool.occupation, state["shapes"])
        misfit = state["misfit"]
        gain_left = None if misfit is None else (1 + Growing.UNRESOLVED) * misfit + float(state["unclaimed"][1])
        return Findings(("grow",), _cautions(state, context), gain_left, ansatz)


def _cautions(state: State, context: Context) -> tuple[str, ...]:
    left, affordable = state["unclaimed"]
    gained = state["fit"]["curvatures"] @ (1 - np.cos(state["x"]))
    if left <= max(Growing.NOTABLE * gained, _stderr(context)):
        return ()
    cause = "More shots would add them" if affordable > left / 2 else "Their gates would be too noisy on this device"
    return (f"The circuit stops short of the ground state: further rotations would gain about {left:.1g}. {cause}.",)


def _jobs(context: Context) -> Jobs:
    assert context.problem.growth is not None
    return context.problem.growth


def _ahead(state: GrowthState) -> list[Entry]:
    return schedule(Pace(*state["pace"]))[state["taken"] :]


def _rounds_left(state: GrowthState) -> int:
    return sum(entry.task is Task.CHOOSE for entry in _ahead(state))


def _measurement(probe: Probe, shots: float, read: Callable[[Measured], Any]) -> Measurement:
    return Measurement(
        plan=lambda _, scale, rng: probe.plan(int(scale * shots), rng),
        run=lambda planned, rng, ticket: read(probe.run(planned, rng, ticket)),
    )


def _stderr(context: Context) -> float:
    """Roughly that of a final estimate with a quarter of the shots."""
    return np.abs(_jobs(context).pool.couplings).sum() / math.sqrt(max(context.total_shots / 4, 1))


def _market(context: Context) -> Market:
    """A CNOT that fails excites the register, at about the cost of a typical gap."""
    jobs = _jobs(context)
    noise = jobs.gate_error * jobs.pool.typical_gap * (Growing.MITIGATED_ERROR if jobs.is_mitigated else 1)
    return Market(jobs.couplers, Growing.LEAST_GAIN * _stderr(context), noise, Growing.QUBIT_ERROR * jobs.gate_error)


def _candidates(state: GrowthState, jobs: Jobs) -> list[Rotation]:
    found = jobs.pool.candidates(jobs.shape, Amplitudes(jobs.shape.flips, state["x"]))
    barred = set(state["dropped"])
    if state["x"] @ state["x"] < Growing.CORRELATED:
        barred |= {rotation.flips for rotation in jobs.shape.rotations}
    return [each for each in found if each.flips not in barred][: Growing.MOST_CANDIDATES]


def _screened(state: GrowthState, candidates: list[Rotation], measured: Measured, context: Context) -> GrowthState:
    found = Responses.of(measured)
    market = _market(context)
    shape = _jobs(context).shape
    kept = market.contenders(shape, candidates, found, _rounds_left(state))
    return state | {
        "contenders": [list(candidates[k]) for k in kept],
        "unclaimed": np.delete(market.unclaimed(shape, candidates, found), kept, axis=1).sum(axis=1),
        "taken": state["taken"] if len(kept) else polishing_begins(Pace(*state["pace"])),
    }


def _grown(state: GrowthState, candidates: list[Rotation], measured: Measured, context: Context) -> GrowthState:
    jobs = _jobs(context)
    found = Responses.of(measured)
    market = _market(context)
    shape, chosen = market.choose(jobs.shape, candidates, found, _rounds_left(state) + 1)
    is_left = ~np.isin([each.flips for each in candidates], [candidates[k].flips for k in chosen])
    screened_out = state["unclaimed"] if state["contenders"] else 0.0
    state = state | {
        "contenders": [],
        "unclaimed": screened_out + market.unclaimed(jobs.shape, candidates, found) @ is_left,
    }
    if not len(chosen):
        return state
    own = measured.only(np.append(chosen, len(candidates) + chosen))
    return state | {
        "x": np.append(state["x"], found.angles[chosen].clip(-fit.Fitting.LONGEST_STEP, fit.Fitting.LONGEST_STEP)),
        "shape": shape.listed(),
        "fit": fit.extended(state["fit"], state["x"], own, Growing.LEAST_CURVATURE * jobs.pool.typical_gap),
    }


def _fitted(state: GrowthState, task: Task, measured: Measured, context: Context) -> GrowthState:
    jobs = _jobs(context)
    known = fit.updated(state["fit"], state["x"], measured, Growing.LEAST_CURVATURE * jobs.pool.typical_gap)
    step = fit.step(known, jobs.shape.flips, jobs.links)
    misfit = float(known["curvatures"] @ step.variances / 2)
    value = [float(measured.values[-1]), math.sqrt(measured.variances[-1]), measured.last_shots]
    state = state | {"x": step.x, "fit": known, "value": value, "misfit": misfit}
    if task is Task.PRUNE:
        state = _pruned(state, step, jobs.shape, _market(context))
    elif step.gain + misfit < Growing.SETTLED * _stderr(context) and all(task is Task.FIT for task, _ in _ahead(state)):
        state["taken"] += len(_ahead(state))
    return state | {"shapes": [*state["shapes"], state["shape"]]}


def _pruned(state: GrowthState, step: fit.Step, shape: Shape, market: Market) -> GrowthState:
    """While rounds are left, a rotation has the benefit of the doubt."""
    doubts = step.variances if _rounds_left(state) else 0
    gains = state["fit"]["curvatures"] * (1 - np.cos(step.x) + doubts)
    is_kept = gains >= Growing.KEPT_WORTH * market.price(2 * np.bitwise_count(shape.flips).astype(np.int64) - 2)
    is_kept[gains.argmax()] = True
    kept = np.flatnonzero(is_kept)
    return state | {
        "x": step.x[kept],
        "shape": shape.only(kept.tolist()).listed(),
        "fit": fit.only(state["fit"], kept),
        "dropped": state["dropped"] + [shape.rotations[k].flips for k in np.flatnonzero(~is_kept)],
    }
