"""What to measure for a calibrated energy, and how to put it together."""

from collections.abc import Callable
from typing import NamedTuple

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.clifford.selection import Selection


class Calibration(NamedTuple):
    """`energy = known + sum(rest[g] / damping[g])`, over groups `g` of terms that noise damps alike.

    Each rest and each damping is a sum of terms that are measured at some points. A damping is 1 without noise.

    Attributes:
        coefficients: Of the terms that are measured.
        angles: Of the slots, at each point. The first point is the one whose energy is wanted.
        rests, dampings: Their coefficients, shaped (points, groups, terms).
        variances: A guess at that of each term at each point, in one shot.
        damping_share: Of the shots.
        least_rests: The size of what is in each rest, even if that cancels.
        doubts: By how much each damping may differ from that of its rest, however many shots there are. It takes what
            each point has added to each damping, and the variances of that.
        selection: Of the shots, for rests and dampings alike.
    """

    coefficients: Floats
    angles: Floats
    known: float
    rests: Floats
    dampings: Floats
    variances: Floats
    damping_share: float
    least_rests: Floats
    doubts: Callable[[Floats, Floats], Floats]
    selection: Selection | None = None
