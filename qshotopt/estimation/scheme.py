"""What a method asks of the estimation: for a whole run, and for one gradient."""

from typing import NamedTuple

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.derivatives.shifts import ParameterShift, ShiftRule
from qshotopt.estimation.measurement.grouping import BasisKind
from qshotopt.estimation.sampling.allocation import Allocation


class Scheme(NamedTuple):
    """How a run's gradients are measured.

    With the allocation `"auto"`, a derivative reads only the terms in its light cone, a gate is shifted once for all of
    its parameters, and (with the plain rule) a block of rotations such as an excitation is shifted as one gate.

    Attributes:
        simultaneous: Whether gates with disjoint light cones are shifted in the same circuits, and so share shots.
        width: If set, a parameter of enough gates is measured by a finite difference, over this phase to each side.
        overlap: Whether a term is read in every basis that admits it, and not in one alone.
        bases: Which terms share a basis.
    """

    allocation: Allocation = "auto"
    rule: ShiftRule = ParameterShift()
    simultaneous: bool = False
    width: float | None = None
    overlap: bool = False
    bases: BasisKind = "qubit_wise"


class GradientOrder(NamedTuple):
    """One gradient. `Request` describes these, under the names `gradient_shots`, `term_weights` and `curvature`."""

    draws: Ints
    term_weights: Floats | None = None
    curvature: Bools | bool = False
