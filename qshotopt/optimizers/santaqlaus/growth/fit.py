"""Fits the angles of a growing circuit by Newton steps, from all the gradients that recent jobs have measured.

In units in which each angle's own curvature is 1, the gradient at `u` is `g + (1 + M) u`. Both `g` and the symmetric
`M` are unknown, with Gaussian priors. Their posterior is a regression on the measured gradients: it averages
those that were taken at nearly one point, and learns from the others how the rotations interact. A rotation joins at
the angle 0, so that what was known of the others still holds.
"""

from typing import NamedTuple, TypedDict

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from qshotopt._types import Floats, Ints
from qshotopt.estimation.growth.amplitudes import Amplitudes
from qshotopt.estimation.growth.probe import Measured


class Fitting:
    """Constants in those units."""

    MOST_SLOPES = 600  # That are remembered. The time of a step grows as their cube.
    INTERACTION = 0.01  # The prior deviation of an entry of M, beside what the structure suggests.
    TWINS = 0.8  # The prior mean for two rotations of the same bits.
    BENDING = 0.1  # A gradient from a distance d is off by this times d**2, for angles of typical curvature.
    LEAST_CURVATURE = 0.2  # In any direction.
    CAUTION = 1.5  # Times the prior size of a row of M is added to the curvature, so that no step overshoots by far.
    USUAL_STEP = 0.15  # Radians. The prior of the gradient, which keeps few shots from throwing an angle far.
    LONGEST_STEP = 0.6  # Radians.
    DRIFT = 0.3  # The relative change of a curvature, for each radian that the point moves.


class Fit(TypedDict):
    """Each job's `points` and `slopes` with their `precisions`, which are 0 for a rotation that came later.

    `curvatures` are the amplitudes of each angle's sinusoid, and `doubts` their variances.
    """

    points: Floats
    slopes: Floats
    precisions: Floats
    curvatures: Floats
    doubts: Floats


class Step(NamedTuple):
    """The angles that the fit leads to, their variances, and the energy that the step there should gain."""

    x: Floats
    variances: Floats
    gain: float


def first(curvatures: Floats) -> Fit:
    """Before any job, with rough curvatures."""
    table = np.zeros((0, len(curvatures)))
    return Fit(points=table, slopes=table, precisions=table, curvatures=curvatures, doubts=curvatures**2)


def extended(fit: Fit, x: Floats, measured: Measured, least_curvature: float) -> Fit:
    """With more rotations, whose slopes and then curvatures were measured at `x`, before they were added."""
    slopes, curvatures = measured.values.reshape(2, -1)
    slope_variances, variances = measured.errors.reshape(2, -1)

    def with_row(table: Floats, old: Floats, new: Floats) -> Floats:
        return np.vstack([np.pad(table, ((0, 0), (0, len(new)))), np.append(old, new)])

    return Fit(
        points=with_row(fit["points"], x, 0 * slopes),
        slopes=with_row(fit["slopes"], 0 * x, slopes),
        precisions=with_row(fit["precisions"], 0 * x, _precisions(slope_variances, least_curvature)),
        curvatures=np.append(fit["curvatures"], np.maximum(np.hypot(slopes, curvatures), least_curvature)),
        doubts=np.append(fit["doubts"], variances),
    )


def _precisions(variances: Floats, least_curvature: float) -> Floats:
    return 1 / (variances + (1e-6 * least_curvature) ** 2)


def only(fit: Fit, kept: Ints) -> Fit:
    """Without the other rotations, whose angles were too small to matter."""
    return Fit(
        points=fit["points"][:, kept],
        slopes=fit["slopes"][:, kept],
        precisions=fit["precisions"][:, kept],
        curvatures=fit["curvatures"][kept],
        doubts=fit["doubts"][kept],
    )


def updated(fit: Fit, x: Floats, measured: Measured, least_curvature: float) -> Fit:
    """With the slopes and curvatures that were measured at `x`."""
    count = len(x)
    slopes, curvatures = measured.values[: 2 * count].reshape(2, count)
    slope_variances, variances = measured.errors[: 2 * count].reshape(2, count)
    moved = ((x - fit["points"][-1]) ** 2).sum() if len(fit["points"]) else 0.0
    doubts = fit["doubts"] + moved * (Fitting.DRIFT * fit["curvatures"]) ** 2
    gain = doubts / (doubts + variances)
    amplitudes = fit["curvatures"] + gain * (np.hypot(slopes, curvatures) - fit["curvatures"])
    recent = slice(-max(Fitting.MOST_SLOPES // count, 3), None)
    return Fit(
        points=np.vstack([fit["points"], x])[recent],
        slopes=np.vstack([fit["slopes"], slopes])[recent],
        precisions=np.vstack([fit["precisions"], _precisions(slope_variances, least_curvature)])[recent],
        curvatures=np.maximum(amplitudes, least_curvature),
        doubts=(1 - gain) * doubts,
    )


def step(fit: Fit, flips: Ints, links: Floats) -> Step:
    """The Newton step from the latest point, for rotations that flip these masks of the register.

    Args:
        links: For each two rotations, the size of the terms that turn the one's excited state into the other's.
    """
    x = fit["points"][-1]
    unit = np.sqrt(fit["curvatures"])
    count = len(x)
    others = 1 - np.eye(count)
    expected = np.eye(count) + Fitting.TWINS * (flips[:, None] == flips) * others
    overlaps = Amplitudes(flips, x)(flips[:, None] ^ flips) * others
    prior = Fitting.INTERACTION**2 + (links / np.outer(unit, unit) / 2) ** 2 + (overlaps / 2) ** 2
    prior += np.diag(fit["doubts"] / unit**4)

    job, own = np.nonzero(fit["precisions"])
    moves = (fit["points"] - x) * unit
    residuals = (fit["slopes"] / unit - moves @ expected)[job, own]
    bending = Fitting.BENDING * (moves**2).sum(axis=1) / unit.mean()
    noise = 1 / (fit["precisions"][job, own] * unit[own] ** 2) + bending[job] ** 2
    moves = moves[job]
    is_same = own[:, None] == own
    across = moves[:, own]
    kernel = np.where(is_same, (moves * prior[own]) @ moves.T, prior[np.ix_(own, own)] * across * across.T)
    factor = cho_factor(kernel + np.diag(noise + 1e-10 * kernel.diagonal()))
    design = np.eye(count)[own]
    weighted = cho_solve(factor, design)
    covariance = np.linalg.inv(design.T @ weighted + np.diag((Fitting.USUAL_STEP * unit) ** -2))
    gradient = covariance @ (residuals @ weighted)
    pull = (design.T * cho_solve(factor, residuals - design @ gradient)) @ moves
    hessian = expected + prior * (pull + pull.T * others)

    sizes, directions = np.linalg.eigh(hessian)
    positive = directions * np.maximum(sizes, Fitting.LEAST_CURVATURE) @ directions.T
    move = -np.linalg.solve(positive + Fitting.CAUTION * np.diag(np.sqrt(prior.sum(axis=1))), gradient) / unit
    move *= Fitting.LONGEST_STEP / max(np.abs(move).max(), Fitting.LONGEST_STEP)
    return Step(x + move, covariance.diagonal() / unit**2, -gradient @ (move * unit) / 2)
