"""Moves the point at which a refinement measures ahead of its answer, along valleys that a diagonal Hessian misses.

Where excitations are strongly coupled, as under a spin penalty, a Newton step covers a small part of the way along the
valley, and averaging such steps would stall. So the gradient is measured at a *scout*, which follows the steps with
momentum. Where the diagonal is right, a step points at the minimum from anywhere nearby, and the scout costs nothing.
"""

from typing import TypedDict

import numpy as np

from qshotopt._types import Bools, Floats
from qshotopt.optimizers.santaqlaus.constants import Refining


class Scout(TypedDict):
    """Its `lead` over the answer, and its last `move`."""

    lead: Floats
    move: Floats


def at_rest(size: int) -> Scout:
    return Scout(lead=np.zeros(size), move=np.zeros(size))


def moved(scout: Scout, point: Floats, target: Floats, answer: Floats, is_free: Bools, curvatures: Floats) -> Scout:
    """After a step from `point` that aimed at `target`. That and `curvatures` are for the free parameters alone.

    Noisy steps would carry the scout to where the energy is no parabola. It is then called back to the answer.
    """
    move = Refining.SCOUT_MOMENTUM * scout["move"]
    move[is_free] += Refining.SCOUT_STEP * (target - point[is_free])
    lead = point + move - answer
    squared_distance = curvatures @ lead[is_free] ** 2 / curvatures.mean()
    kept = 1 / (1 + (squared_distance / Refining.SCOUT_RANGE**2) ** 2)
    return Scout(lead=kept * lead, move=kept * move)
