"""Chooses the calibration for a point, and shares a job's shots among its rows."""

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.mitigation.clifford.anchor import Anchor, with_clifford_points
from qshotopt.estimation.mitigation.clifford.calibration import Calibration
from qshotopt.estimation.mitigation.clifford.far import far_calibration
from qshotopt.estimation.mitigation.clifford.near import find_turns, is_near, near_calibration
from qshotopt.estimation.mitigation.clifford.selection import find_selection
from qshotopt.estimation.sampling.survey import Outcomes, PlannedSurvey, Survey

_SHOTS_PER_POINT = 200
_ROWS_PER_ROW_PRICE = 20  # A point is worth so many times the price of a row.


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
        self._last: tuple[bytes, Anchor] | None = None

    def design(self, x: Floats, shots: int, num_groups: int | None = None) -> Calibration:
        """For a job of about so many shots. Jobs that are to be pooled need the same `num_groups`."""
        anchor = self._anchor(x)
        coefficients = self._coefficients * (anchor.is_possible if anchor.is_possible.any() else 1)
        rng = np.random.default_rng(0)
        channel = self.survey.circuits.channel
        most_points = int(shots / max(_SHOTS_PER_POINT, _ROWS_PER_ROW_PRICE * channel.row_price))
        turns = find_turns(anchor, self._model.template)
        found = near_calibration(anchor, turns, coefficients, most_points, rng) if is_near(turns) else None
        if found is None:
            return far_calibration(anchor, coefficients, self._ranking, most_points, num_groups, rng)
        return found._replace(selection=find_selection(anchor, self.survey.bases))

    def plan(self, calibration: Calibration, shots: int, rng: np.random.Generator) -> PlannedSurvey:
        spreads = np.sqrt(calibration.variances)[:, None]
        rests, dampings = (
            np.array([self.survey.deviations(each) for each in table * spreads])
            for table in (calibration.rests, calibration.dampings)
        )
        share = calibration.damping_share
        deviations = np.hypot((1 - share) * rests / rests.sum(), share * dampings / (dampings.sum() or 1))
        by_point = deviations.sum(axis=1) / deviations.sum()
        return self.survey.plan(calibration.angles, (shots * by_point).astype(np.int64), deviations, rng)

    @staticmethod
    def read(calibration: Calibration, outcomes: Outcomes) -> tuple[Floats, Floats]:
        """For each point, what it adds to all rests and then to all dampings, and the covariance of that."""
        if calibration.selection is not None:
            outcomes = outcomes.edited(calibration.selection.applied)
        return outcomes.sums(np.concatenate([calibration.rests, calibration.dampings], axis=1))

    def _anchor(self, x: Floats) -> Anchor:
        if self._last is None or self._last[0] != x.tobytes():
            angles = self._fixed_angles.copy()
            angles[np.isnan(angles)] = self._template.angles(x[None])[0]
            self._last = x.tobytes(), Anchor(self._model, angles)
        return self._last[1]
