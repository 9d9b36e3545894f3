"""Works out what a cost function computes, by calling it at a few points with made-up expectation values.

Each such call is a *probe*. The function must be `offset + weights @ expectations + regularization * sum(x**2)`, of
fixed observables on circuits whose angles are linear in `x`. Every fit is made on more probes than it has unknowns, and
they cover both ends of each expectation's range and a full turn to either side of each parameter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qshotopt._types import Floats
from qshotopt.hosts.bindings import SPARE_POINTS, Binding, ChangingGates, find_binding
from qshotopt.hosts.calls import Call, CostFunction, Expectation, Unsupported

FIRST_PROBES = 4
_SPAN = 3 * np.pi  # To either side of the start.
_TOLERANCE = 1e-9  # Of the spread of the function's values.
_ROUNDING = 1e-14  # Of their size.
_DIGITS = 12  # Of a weight. The rest are the fit's rounding errors.


class Formula(NamedTuple):
    """What a cost function computes.

    Attributes:
        asked: The expectations that it asks for in one call.
        centres, radii: Each one lies within its radius of its centre.
        bindings: The circuit of each expectation that has a weight.
        tolerance: By how much a value of the function may differ from this formula.
        takes_nan: Whether the expectations without a weight can be NaN without harm to the value.
    """

    asked: list[Expectation]
    centres: Floats
    radii: Floats
    offset: float
    weights: Floats
    regularization: float
    bindings: dict[int, Binding]
    tolerance: float
    takes_nan: bool


def find_formula(function: CostFunction, x0: Floats, limits: Floats | None) -> Formula:
    """Probe the function within `limits`, the lower and the upper bounds. Raises `Unsupported` if no formula fits."""
    probes = _Probes(function, x0, limits)
    offset, weights, regularization = _fit_value(probes)
    if not weights.any():
        raise function.refusal("returns a value that does not depend on its estimator's results")
    bindings: dict[int, Binding] = {}
    for k in np.flatnonzero(weights).tolist():
        same = next((j for j in reversed(bindings) if probes.share_circuit(j, k)), None)
        bindings[k] = _fit_circuit(probes, k) if same is None else bindings[same]
    asked, tolerance = probes.calls[0].asked, probes.tolerance
    takes_nan = not weights.all() and probes.ignores(weights == 0)
    return Formula(asked, probes.centres, probes.radii, offset, weights, regularization, bindings, tolerance, takes_nan)


class _Probes:
    """The probes so far. They are the same in every run, so that a checkpoint finds the same objective again."""

    def __init__(self, function: CostFunction, x0: Floats, limits: Floats | None) -> None:
        self.function, self._rng = function, np.random.default_rng(0)
        low, high = (-np.inf, np.inf) if limits is None else limits
        start = np.clip(x0, low, high)
        self._low, self._high = np.maximum(start - _SPAN, low), np.minimum(start + _SPAN, high)
        self.calls: list[Call] = []

        far = self._rng.choice([-1, 1], len(x0)) * self._rng.uniform(0.8, 1, len(x0))
        self._probe(self._rng.uniform(-0.1, 0.1, len(x0)), 0.3)
        if not self.calls[0].asked:
            raise function.refusal("calls no V2 Estimator, so there is no circuit to spend shots on")
        self.centres, self.radii = np.array([_range(one.observable) for one in self.calls[0].asked]).T
        self._probe(far, 1.0)
        self._probe(-far, -1.0)
        if len(self.radii) > 1:  # Against each other as well, which shows a maximum or a distance between them.
            # Levels that are evenly spaced would cancel under some weights, and those would pass for equal ones.
            count = len(self.radii)
            spread = self._rng.permutation(np.linspace(-0.9, 0.9, count)) + self._rng.uniform(-0.1, 0.1, count)
            for levels in spread, -spread:
                self._probe(self._rng.uniform(-1, 1, len(x0)), levels)
        self.extend(FIRST_PROBES)

    @property
    def points(self) -> Floats:
        return np.array([call.x for call in self.calls])

    @property
    def values(self) -> Floats:
        return np.array([call.value for call in self.calls])

    @property
    def tolerance(self) -> float:
        return float(_TOLERANCE * np.ptp(self.values) + _ROUNDING * np.abs(self.values).max())

    def extend(self, count: int) -> None:
        """Add random probes until there are `count`."""
        while len(self.calls) < count:
            self._probe(self._rng.uniform(-1, 1, len(self._low)), self._rng.uniform(-1, 1, len(self.radii)))

    def share_circuit(self, j: int, k: int) -> bool:
        """Whether two expectations have always been of one circuit with the same values, as in one PUB."""
        pairs = ((call.asked[j], call.asked[k]) for call in self.calls)
        return all(a.circuit is b.circuit and np.array_equal(a.values, b.values) for a, b in pairs)

    def ignores(self, chosen: np.ndarray) -> bool:
        """Whether the function's value stays the same with NaN for the chosen expectations."""
        first = self.calls[0]
        told = np.where(chosen, np.nan, first.told)
        try:
            call = self.function(first.x, lambda done, new: (told[done:][: len(new)], np.zeros(len(new))))
        except Exception:
            return False
        return abs(call.value - first.value) <= self.tolerance

    def _probe(self, where: Floats, levels: Floats | float) -> None:
        """Both arguments run from -1 to 1, over the range of each parameter and of each expectation."""

        def answer(done: int, new: Sequence[Expectation]) -> tuple[Floats, Floats]:
            if self.calls and done + len(new) > len(self.calls[0].asked):
                raise self._changing_observables()
            centres, radii = np.array([_range(one.observable) for one in new]).reshape(-1, 2).T
            own = levels[done:][: len(new)] if isinstance(levels, np.ndarray) else levels
            # The errors vary too, so that a value that depends on them fits no formula.
            return centres + own * radii, self._rng.uniform(0.01, 0.05) * radii

        x = self._low + (where + 1) / 2 * (self._high - self._low)
        try:
            call = self.function(x, answer, copy_circuits=True)
        except Exception as error:
            if not isinstance(error, Unsupported):
                error.add_note(
                    "qshotopt was probing this cost function with made-up parameters and expectation values, to learn "
                    "what it computes. No shot has been spent. If it takes only some parameters, pass bounds."
                )
            raise
        self.calls.append(call)
        if [one.observable for one in call.asked] != [one.observable for one in self.calls[0].asked]:
            raise self._changing_observables()

    def _changing_observables(self) -> Unsupported:
        return self.function.refusal(
            "asks for different observables from call to call",
            "Build the observables, and transpile and lay out, once and outside it",
        )


def _range(observable: SparseObservable) -> tuple[float, float]:
    """The centre and the radius of an interval that holds every expectation value, and any estimate of one."""
    operator = SparsePauliOp.from_sparse_observable(observable)
    is_identity = ~(operator.paulis.x | operator.paulis.z).any(axis=1)
    return operator.coeffs.real[is_identity].sum(), np.abs(operator.coeffs[~is_identity]).sum()


def _fit_value(probes: _Probes) -> tuple[float, Floats, float]:
    """The offset, the weights and the regularization. A sum or a mean of any length needs only the first probes."""
    varies = probes.radii > 0
    alike, apart = varies[:, None].astype(float), np.eye(len(varies))[:, varies]
    first = len(probes.calls)
    for groups, is_regularized in (alike, False), (apart, False), (apart, True):
        probes.extend(first + groups.shape[1] - 1 + is_regularized)  # One more for each further unknown.
        values, squares = probes.values, is_regularized * (probes.points**2).sum(axis=1)
        if not np.isfinite(values).all():
            break
        told = np.array([call.told for call in probes.calls])
        columns = np.column_stack([told @ groups, squares])
        moves, rises = columns[1:] - columns[0], values[1:] - values[0]
        sizes = np.abs(moves).max(axis=0)
        sizes[sizes == 0] = 1
        effects = np.linalg.lstsq(moves / sizes, rises)[0]
        slopes = np.where(np.abs(effects) > probes.tolerance, effects / sizes, 0)
        if slopes[-1] >= 0 and np.abs(moves @ slopes - rises).max() <= probes.tolerance:
            *shares, regularization = (float(f"{slope:.{_DIGITS}g}") for slope in slopes)
            weights = groups @ shares
            offset = values[0] - weights @ told[0] - regularization * squares[0]
            return float(offset) * (abs(offset) > _ROUNDING * np.abs(values).max()), weights, regularization
    raise probes.function.refusal(
        "is not affine: it does not return a constant plus a fixed weighted sum of its expectation values. An estimate "
        "from a few shots would be biased",
        "Move a square or a penalty into the observable, use Supervised(...) for a loss over data",
    )


def _fit_circuit(probes: _Probes, k: int) -> Binding:
    """The binding of expectation `k`. Only an angle that mixes several parameters takes a probe for each of them."""
    try:
        for count in FIRST_PROBES, 1 + probes.points.shape[1] + SPARE_POINTS:
            probes.extend(count)
            if binding := find_binding(probes.points, [call.asked[k] for call in probes.calls]):
                return binding
    except ChangingGates:
        raise probes.function.refusal(
            "submits a circuit whose gates change from call to call",
            "Build and transpile one parameterized circuit outside it, and pass x as the PUB's parameter values",
        ) from None
    raise probes.function.refusal(
        "gives its circuit angles that are not linear in x",
        "Pass x itself, and write any formula into the circuit, as in circuit.ry(theta.sin(), 0)",
    )
