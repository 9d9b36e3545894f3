"""The meter for an energy in several bases: its first jobs learn how to measure it in the later ones.

Each job is unbiased, since its split and its shares are fixed before it runs. So is their average, whose weights
depend on the jobs' shots and on nothing that was measured.
"""

import math
from functools import cached_property

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.sampling.allocation import Cells, total
from qshotopt.estimation.sampling.splitting import RANDOM_SHOTS, Split, Splitter
from qshotopt.estimation.sampling.survey import PlannedSurvey, Spread, Survey
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.mitigating import is_energy
from qshotopt.objectives.meters.protocol import Allowance, Reported, Tally

_LEARNING_JOBS = 2  # A third gains 0 to 7%.
_LEARNING_SHARE = 0.1  # Of the shots that are expected in all, for one such job.
_LEAST_GROWTH = 3  # From the first of them to the second.
_LEAST_PILOT = 200  # A first job of fewer shots teaches nothing.
_LEAST_PILOT_PER_BASIS = 4
_FULL_PILOT = 10  # Times the least.
_SHOTS_PER_OVERHEAD = 25  # A job is added for learning only if so many times its price are to be spent.
_PILOT_WEIGHT = 0.5  # Of a shot of the first job, where a better split follows. It costs at most 2.5% of variance.
_FIRST_TRY = 0.85  # Of the shots that a target seems to need, while most of them are still to come.
_MARGIN = 0.995  # On the target, so that one more job mostly reaches it.
_LEAST_TOP_UP = 0.02  # Of the shots so far.
_LEAST_REST = 0.1  # Of the shots so far. A smaller rest is not worth a job.


class EnergyMeter:
    """Up to two small jobs measure the terms' covariances, and each improves the `Split` for the next.

    The tally's `value`, `variance` and `unseen` are of the sum over the jobs, each times its weight.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self._model = evaluator.definition.model
        self._coefficients = self._model.coefficients.table[0, 0, :-1]
        self._least_pilot = max(_LEAST_PILOT, _LEAST_PILOT_PER_BASIS * len(evaluator.planner.bases.members))

    @staticmethod
    def serves(evaluator: Evaluator) -> bool:
        """Whether the objective is an energy in several bases, whose single shots can be seen as they are."""
        has_choice = len(evaluator.planner.bases.members) > 1 and evaluator.planner.scheme.allocation == "auto"
        sees_shots = evaluator.channel.executor.sees_shots and not evaluator.channel.is_mitigated
        return is_energy(evaluator.definition) and has_choice and sees_shots

    def begin(self, x: Floats) -> Tally:
        bases = self._bases
        excitations = self._model.excitations
        variances = self._coefficients**2 if excitations is None else excitations.term_variances(x)
        deviations = np.sqrt(bases.weights.power(2) @ variances)
        split = Split(bases.weights.data * self._coefficients[bases.entries.terms], 0 * deviations, deviations)
        sums = {"weight": 0.0, "value": 0.0, "variance": 0.0, "unseen": 0.0}
        return {"x": x, "lessons": 0, "shots": 0, **sums, **_expecting(split)}

    def next_shots(self, tally: Tally, allowance: Allowance) -> int | None:
        wanted = self._rest(tally, allowance)
        if wanted is None:
            return None
        taken = tally["shots"]
        in_all = taken + wanted
        share = int(_LEARNING_SHARE * in_all)
        least = max(self._least_pilot, _LEAST_GROWTH * taken)
        can_learn = tally["lessons"] < _LEARNING_JOBS and in_all >= _SHOTS_PER_OVERHEAD * allowance.job_overhead
        if can_learn and share >= least:
            # What a job loses by a rough split grows with its shots, and what the next loses falls with them.
            return min(share, math.isqrt(taken * in_all) if taken else _FULL_PILOT * self._least_pilot)
        return wanted

    def plan(self, tally: Tally, shots: int, rng: np.random.Generator) -> PlannedSurvey:
        angles = self._model.template.angles(tally["x"][None])
        return self._survey.plan(angles, np.array([shots]), tally["deviations"], rng)

    def run(self, tally: Tally, planned: PlannedSurvey, rng: np.random.Generator, ticket: Ticket) -> Tally:
        split = Split(tally["amounts"], tally["means"], tally["deviations"])
        shots = int(planned.cells.shots.sum())
        learns = tally["lessons"] < _LEARNING_JOBS and 2 * shots >= max(self._least_pilot, tally["shots"])
        outcomes = self._survey.run(planned, rng, ticket)
        spreads = outcomes.spreads(lambda _, basis: self._reading(split, basis, learns=learns))
        value, variance, unseen = self._estimate(split, planned.cells, spreads)
        is_pilot = not tally["shots"] and self._splitter.can_move
        weight = _PILOT_WEIGHT * shots if is_pilot else shots
        tally = tally | {
            "lessons": tally["lessons"] + learns,
            "shots": tally["shots"] + shots,
            "weight": tally["weight"] + weight,
            "value": tally["value"] + weight * value,
            "variance": tally["variance"] + weight**2 * variance,
            "unseen": max(tally["unseen"], weight**2 * unseen),
            "shot_variance": shots * variance,
        }
        if not learns:
            return tally
        by_basis = dict(zip(outcomes.cell_basis.tolist(), spreads, strict=True))
        return tally | _expecting(self._splitter.improved(split, [by_basis.get(b) for b in range(len(split.means))]))

    def report(self, tally: Tally) -> Reported | None:
        if not tally["shots"]:
            return None
        value = float(tally["value"] / tally["weight"] + self._model.coefficients.table[0, 0, -1])
        stderr = _stderr(tally)
        return Reported(value, stderr, value, stderr)

    @cached_property
    def _bases(self) -> Bases:
        return self.evaluator.planner.bases.widened()

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.evaluator.planner.circuits, self._bases)

    @cached_property
    def _splitter(self) -> Splitter:
        return Splitter(self._bases, np.abs(self._coefficients))

    def _rest(self, tally: Tally, allowance: Allowance) -> int | None:
        """The shots that are still to be spent, as far as can be told."""
        target = allowance.target_stderr
        if target is None:
            return allowance.shots if allowance.shots >= _LEAST_REST * tally["shots"] else None
        if not tally["shots"]:
            return min(max(math.ceil(tally["shot_variance"] / target**2), self._least_pilot), allowance.shots)
        if _stderr(tally) <= target or allowance.shots < _LEAST_TOP_UP * tally["shots"]:
            return None
        rest = max(_shots_to_reach(_MARGIN * target, tally), _LEAST_TOP_UP * tally["shots"], allowance.job_overhead)
        is_far = rest > max(tally["shots"], _SHOTS_PER_OVERHEAD * allowance.job_overhead)
        return min(math.ceil(_FIRST_TRY * rest if is_far else rest), allowance.shots)

    def _reading(self, split: Split, basis: int, *, learns: bool) -> tuple[Ints, Floats]:
        """A basis's sum, followed by each of its movable terms if their covariances are wanted."""
        entries = np.arange(*self._bases.weights.indptr[basis : basis + 2])
        factors = split.amounts[entries, None]
        if learns:
            factors = np.hstack([factors, entries[:, None] == self._splitter.movable[basis]])
        is_read = factors.any(axis=1)
        return entries[is_read], factors[is_read]

    def _estimate(self, split: Split, cells: Cells, spreads: list[Spread]) -> tuple[float, float, float]:
        """One job's value, its variance, and what outcomes that never came might add to that.

        Small bases are drawn at random. Only their distance from the expected mean then adds noise. The variance is
        unbiased, but mostly too low if it hangs on a rare outcome. So the basis where one would count most is
        taken to have had a few random outcomes too, as in the interval of Agresti and Coull.
        """
        counts, means, variances = np.array([(s.num_samples, s.mean[0], s.covariance[0, 0]) for s in spreads]).T
        (value,), (variance,) = total(cells, means - split.means[cells.column], variances / counts, cells.row, 1)
        squares = np.bincount(self._bases.entry_basis, split.amounts**2)[cells.column]
        doubts = np.maximum(squares - variances, 0) * RANDOM_SHOTS / (counts + RANDOM_SHOTS)
        return float(value + split.means.sum()), float(variance), float((cells.factor**2 * doubts / counts).max())


def _expecting(split: Split) -> Tally:
    """The part of a tally that says how the next job is to be measured, and the variance of one of its shots."""
    return split._asdict() | {"shot_variance": float(split.deviations.sum() ** 2)}


def _stderr(tally: Tally) -> float:
    return math.sqrt(tally["variance"] + tally["unseen"]) / tally["weight"]


def _shots_to_reach(stderr: float, tally: Tally) -> float:
    """The `n` at which `variance + n * shot_variance = (stderr * (weight + n))**2`."""
    scale = tally["shot_variance"] / stderr**2
    held = (tally["variance"] + tally["unseen"]) / stderr**2
    return scale / 2 + math.sqrt(max(scale**2 / 4 - scale * tally["weight"] + held, 0)) - tally["weight"]
