"""Spends a Newton step's shots where they buy the most energy, and only on terms that they can resolve.

An error `e` in the derivative by a parameter of curvature `h` costs the energy `e**2 / (2 h)`. Reading a class of terms
with the weight `w` leaves out `(1 - w) * signal`, and adds `w * noise / sqrt(shots)`. At the least total cost,

    w = max(0, 1 - level * sqrt(h) * noise / signal**2),    shots = w * noise / (level * sqrt(h)),

where the `level` is set so that the shots add up to the budget. With more shots it falls, and all weights tend to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from qshotopt._types import Bools, Floats
from qshotopt.estimation.excitations import Excitations
from qshotopt.optimizers.santaqlaus.constants import Refining


class Focus(NamedTuple):
    """A plan for a gradient in two parts: the diagonal terms, and the others.

    Attributes:
        weights: For each parameter and class of terms. What the diagonal class lacks of 1 is made up by its parabola.
        shares: Of the shots, for each part and parameter.
        omitted: For each parameter, the expected square of what the weights leave out of its derivative.
        noise: For each parameter, the deviation that one pair of shots is expected to give the second part.
        left_out: For each parameter, the share of the second part that the weights leave out.
    """

    weights: Floats
    shares: Floats
    omitted: Floats
    noise: Floats
    left_out: Floats


def focus(
    excitations: Excitations, x: Floats, curvatures: Floats, diagonal_noise: Floats, is_free: Bools, pairs: float
) -> Focus:
    """Plan for `pairs` pairs of shots, given each parameter's curvature and the noise of its diagonal part."""
    frequency, relevance = excitations.frequencies, excitations.relevance(x)
    phase = np.minimum(np.abs(frequency * x), 1)
    signals = Refining.SIGNAL * frequency[:, None] ** 2 * relevance * excitations.class_squares
    noises = Refining.NOISE * frequency[:, None] * np.sqrt(excitations.class_squares)
    # Near the reference state the diagonal terms give `curvature * x`, which is known far better than one measurement
    # of their derivative. Their signal is what that parabola misses.
    gap = np.maximum(curvatures, np.median(curvatures[is_free])) / frequency
    missed = Refining.DIAGONAL_SIGNAL * relevance[:, 0] + (phase * (1 - excitations.reference_weight(x))) ** 2
    signals[:, 0], noises[:, 0] = gap**2 * missed, diagonal_noise
    signals[~is_free] = 0
    thresholds = np.divide(signals, np.sqrt(curvatures)[:, None] * noises, out=0 * signals, where=noises > 0)

    def plan(level: float) -> tuple[Floats, Floats]:
        weights = np.maximum(1 - level / np.maximum(thresholds, 1e-3 * level), 0)
        diagonal = np.hypot(weights[:, 0], phase * is_free) * noises[:, 0]  # The parabola needs its curvature too.
        return weights, np.array([diagonal, (weights * noises)[:, 1:].sum(axis=1)]) / (level * np.sqrt(curvatures))

    def excess(log_level: float) -> float:
        return float(plan(np.exp(log_level))[1].sum() / pairs - 1)

    middle = np.log(thresholds.max() or 1.0)
    is_bracketed = excess(middle - 60) > 0
    weights, shots = plan(np.exp(brentq(excess, middle - 60, middle + 60, xtol=1e-3) if is_bracketed else middle))
    omitted = ((1 - weights) ** 2 * signals).sum(axis=1)
    left_out = ((1 - weights) * signals)[:, 1:].sum(axis=1) / np.maximum(signals[:, 1:].sum(axis=1), 1e-300)
    return Focus(weights, shots / (shots.sum() or 1.0), omitted, (weights * noises)[:, 1:].sum(axis=1), left_out)
