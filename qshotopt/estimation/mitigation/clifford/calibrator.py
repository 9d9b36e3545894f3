"""Chooses the calibration for a point, and shares a job's shots among its rows."""

from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.mitigation.clifford.anchor import Anchor, with_clifford_points
from qshotopt.estimation.mitigation.clifford.calibration import Calibration
from qshotopt.estimation.mitigation.clifford.far import far_calibration
from qshotopt.estimation.mitigation.clifford.near import Turn, find_turns, is_near, near_calibration
from qshotopt.estimation.mitigation.clifford.selection import find_selection
from qshotopt.estimation.sampling.survey import Outcomes, PlannedSurvey, Survey

_SHOTS_PER_POINT = 100
_ROWS_PER_ROW_PRICE = 20  # A point is worth so many times the price of a row.
_LEAST_DAMPING_SHOTS = 800
_MOST_DAMPING_SHARE = 0.4
_CHECK_DENSITY = 4  # A check has so many times the points for its shots, since it wants only their mean.
_MOST_CHECK_POINTS = 32


class Check(NamedTuple):
    """Clifford points, and the coefficients there of two sums: one that shows an offset, and one that shows a damping.

    Attributes:
        ideal: The two sums without noise.
    """

    angles: Floats
    sums: Floats
    ideal: Floats


class _View(NamedTuple):
    """What every calibration of one point starts from. Terms that a symmetry makes 0 have no coefficient."""

    anchor: Anchor
    turns: list[Turn]
    coefficients: Floats


class Calibrator:
    """Calibrates the energy of these circuits.

    Attributes:
        constant: The coefficient of the identity.
    """

    def __init__(self, circuits: Circuits) -> None:
        self._template = circuits.model.template
        self._model, self._fixed_angles = with_clifford_points(circuits.model)
        if self._model is not circuits.model:
            circuits = Circuits(self._model, circuits.bases, circuits.channel)
        self.survey = Survey(circuits)
        table = self._model.coefficients.table[0, 0]
        self.constant = float(table[-1])
        self._coefficients = table[:-1]
        axes = self._model.terms.axes
        self._ranking = np.lexsort((*axes.T, axes.max(axis=1), (axes != 0).sum(axis=1)))
        self._last: tuple[bytes, _View] | None = None

    def design(self, x: Floats, shots: int, first_shots: int | None = None) -> Calibration:
        """For a job of about so many shots. It can be pooled with an earlier one, of `first_shots`."""
        anchor, turns, coefficients = self._seen_from(x)
        rng = np.random.default_rng(0)
        most_points = self._most_points(shots)
        found = near_calibration(anchor, turns, coefficients, most_points, rng) if is_near(turns) else None
        if found is None:
            grouped_for = self._most_points(shots if first_shots is None else first_shots)
            return far_calibration(anchor, coefficients, self._ranking, most_points, grouped_for, rng)
        return found._replace(selection=find_selection(anchor, self.survey.bases))

    def check(self, x: Floats, shots: int) -> Check | None:
        """`None` says that no Clifford point was found."""
        anchor, turns, coefficients = self._seen_from(x)
        diagonal = coefficients * np.abs(anchor.values)
        if diagonal.any() and is_near(turns):
            sums = np.array([[diagonal, 0 * diagonal]])
            return Check(anchor.angles[None], sums, np.array([diagonal @ anchor.values, 0.0]))
        most_points = min(self._most_points(_CHECK_DENSITY * shots), _MOST_CHECK_POINTS)
        far = far_calibration(anchor, coefficients, self._ranking, most_points, 1, np.random.default_rng(0))
        is_path = far.dampings.any(axis=(1, 2))
        sums = np.concatenate([0 * far.dampings, far.dampings], axis=1)
        return Check(far.angles[is_path], sums[is_path], np.array([0.0, 1.0])) if is_path.any() else None

    def plan(self, calibration: Calibration, shots: int, rng: np.random.Generator) -> PlannedSurvey:
        spreads = np.sqrt(calibration.variances)[:, None]
        rests, dampings = (
            self.survey.deviations_at(table * spreads) for table in (calibration.rests, calibration.dampings)
        )
        share = float(np.clip(_LEAST_DAMPING_SHOTS / max(shots, 1), calibration.damping_share, _MOST_DAMPING_SHARE))
        deviations = np.hypot((1 - share) * rests / rests.sum(), share * dampings / (dampings.sum() or 1))
        return self.survey.plan(calibration.angles, shots, deviations, rng)

    @staticmethod
    def read(calibration: Calibration, outcomes: Outcomes) -> tuple[Floats, Floats]:
        """For each point, what it adds to all rests and then to all dampings, and the covariance of that."""
        if calibration.selection is not None:
            outcomes = outcomes.edited(calibration.selection.applied)
        return outcomes.sums(np.concatenate([calibration.rests, calibration.dampings], axis=1))

    def _most_points(self, shots: int) -> int:
        return int(shots / max(_SHOTS_PER_POINT, _ROWS_PER_ROW_PRICE * self.survey.circuits.channel.row_price))

    def _seen_from(self, x: Floats) -> _View:
        if self._last is None or self._last[0] != x.tobytes():
            angles = self._fixed_angles.copy()
            angles[np.isnan(angles)] = self._template.angles(x[None])[0]
            anchor = Anchor(self._model, angles)
            coefficients = self._coefficients * (anchor.is_possible if anchor.is_possible.any() else 1)
            self._last = x.tobytes(), _View(anchor, find_turns(anchor, self._model.template), coefficients)
        return self._last[1]
