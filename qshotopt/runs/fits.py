"""Lets an optimizer recognise that a model is fitted again from the weights that it has just returned.

A loss on data is too noisy for a short run to measure how good its start is. But a `warm_start` comes from the same
optimizer, which knows how many shots that start has had.
"""

from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.objectives.objective import Objective, definition_of


class Fit(NamedTuple):
    """The weights that a run on data has ended with, and all the `shots` that went into them."""

    fingerprint: str
    x: Floats
    shots: int


def fit_of(objective: Objective, x: Floats, shots: int) -> Fit | None:
    definition = definition_of(objective)
    return Fit(definition.fingerprint(), x.copy(), shots) if definition.is_data else None


def earlier_shots(last: Fit | None, objective: Objective, x0: Floats) -> int:
    """The shots behind `x0`, if it is where the last fit of this very objective ended. Otherwise 0."""
    if last is None or not np.array_equal(last.x, x0):
        return 0
    return last.shots if last.fingerprint == definition_of(objective).fingerprint() else 0
