"""Finds the fingerprint by which release 0.2 knew a cost function, so that its checkpoints are told apart as they were.

That release fitted an affine function to made-up values, and the fit's rounding errors went into the fingerprint. Only
the same calls and the same arithmetic give them again, so nothing here may change. No shot is spent.
"""

from contextlib import suppress
from itertools import count

import numpy as np

from qshotopt._types import Floats
from qshotopt.hosts.functions.affine import affine_objective
from qshotopt.hosts.functions.asks import Ask, Mean, Observable, Told
from qshotopt.hosts.functions.bindings import SPARE_POINTS, Binding, Bindings, linear_angles
from qshotopt.hosts.functions.calls import Call, CostFunction
from qshotopt.hosts.functions.forms import Forms
from qshotopt.hosts.functions.probing import Formula
from qshotopt.objectives.objective import definition_of

_FIRST_PROBES = 4
_SPAN = 3 * np.pi
_TOLERANCE = 1e-9
_ROUNDING = 1e-14
_DIGITS = 12


def fingerprint_in_release_2(function: CostFunction, x0: Floats, limits: Floats) -> str | None:
    """`None` if that release would have refused the function."""
    with suppress(Exception):  # A function may fail on made-up values. Any other error recurs in its first real call.
        probes = _Probes(function, x0, limits)
        formula = probes.formula()
        places = np.flatnonzero(formula.weights).tolist()
        bindings = Bindings([probes.calls[0].asked[k] for k in places], [probes.binding(k) for k in places])
        objective = affine_objective(formula._replace(weights=formula.weights[places]), bindings)
        return None if objective is None else definition_of(objective).fingerprint()
    return None


class _Probes:
    def __init__(self, function: CostFunction, x0: Floats, limits: Floats) -> None:
        self._function = function
        self._low = np.maximum(x0 - _SPAN, limits[0])
        self._high = np.minimum(x0 + _SPAN, limits[1])
        self._rng = rng = np.random.default_rng(0)
        self._forms = Forms()
        self._bindings: dict[tuple[int, bytes], Binding] = {}
        self.calls: list[Call] = []
        far = rng.choice([-1, 1], len(x0)) * rng.uniform(0.8, 1, len(x0))
        self._probe(rng.uniform(-0.1, 0.1, len(x0)), 0.3)
        self._probe(far, 1.0)
        self._probe(-far, -1.0)
        self._size = len(self.calls[0].asked)
        if self._size > 1:
            spread = rng.permutation(np.linspace(-1, 1, self._size))
            for levels in spread, -spread:
                self._probe(rng.uniform(-1, 1, len(x0)), levels)
        self._extend(_FIRST_PROBES)

    def formula(self) -> Formula:
        varies = np.array([mean.radius > 0 for mean in _means(self.calls[0])])
        alike = varies[:, None].astype(float)
        apart = np.eye(self._size)[:, varies]
        first = len(self.calls)
        for groups, is_regularized in (alike, False), (apart, False), (apart, True):
            self._extend(first + groups.shape[1] - 1 + is_regularized)
            values = np.array([call.value for call in self.calls])
            told = np.array([[mean.value for mean in _means(call)] for call in self.calls])
            squares = is_regularized * (self._points**2).sum(axis=1)
            rounding = _ROUNDING * np.abs(values).max()
            tolerance = _TOLERANCE * np.ptp(values) + rounding
            columns = np.column_stack([told @ groups, squares])
            moves = columns[1:] - columns[0]
            rises = values[1:] - values[0]
            sizes = np.abs(moves).max(axis=0)
            sizes[sizes == 0] = 1
            effects = np.linalg.lstsq(moves / sizes, rises)[0]
            slopes = np.where(np.abs(effects) > tolerance, effects / sizes, 0)
            if slopes[-1] >= 0 and np.abs(moves @ slopes - rises).max() <= tolerance:
                *shares, regularization = (float(f"{slope:.{_DIGITS}g}") for slope in slopes)
                weights = groups @ shares
                offset = values[0] - weights @ told[0] - regularization * squares[0]
                return Formula(float(offset) * (abs(offset) > rounding), weights, regularization, 0.0, tolerance)
        raise ValueError("The function is not affine.")

    def binding(self, k: int) -> Binding:
        for size in _FIRST_PROBES, 1 + len(self._low) + SPARE_POINTS:
            self._extend(size)
            each = [(call.asked[k].form, call.asked[k].values) for call in self.calls]
            if len({form for form, _ in each}) > 1:
                each = [self._forms.of_bound(form.circuit.assign_parameters(values)) for form, values in each]
            (form,) = {form for form, _ in each}
            angles = np.array([values for _, values in each])
            slopes, is_linear = linear_angles(self._points, angles, _DIGITS, _TOLERANCE)
            if is_linear.all():
                found = Binding(form, slopes, (angles[0] - slopes @ self._points[0]).round(_DIGITS))
                return self._bindings.setdefault((id(form), angles.tobytes()), found)
        raise ValueError("The angles are not linear in x.")

    @property
    def _points(self) -> Floats:
        return np.array([call.x for call in self.calls])

    def _extend(self, size: int) -> None:
        while len(self.calls) < size:
            self._probe(self._rng.uniform(-1, 1, len(self._low)), self._rng.uniform(-1, 1, self._size))

    def _probe(self, where: Floats, levels: Floats | float) -> None:
        """Both arguments run from -1 to 1, over the range of each parameter and of each expectation."""
        places = count()

        def made_up(ask: Ask) -> Told:
            assert isinstance(ask.readout, Observable)
            centre, radius = ask.readout.range
            level = levels[next(places)] if isinstance(levels, np.ndarray) else levels
            return Mean(centre + level * radius, 0.03 * radius, 0, centre, radius)

        call = self._function(
            self._low + (where + 1) / 2 * (self._high - self._low), lambda asks: [*map(made_up, asks)]
        )
        self._rng.random(len(call.jobs))  # A standard error was drawn for each job.
        self.calls.append(call)


def _means(call: Call) -> list[Mean]:
    return [told for told in call.told if isinstance(told, Mean)]
