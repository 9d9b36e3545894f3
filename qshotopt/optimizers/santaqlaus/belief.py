"""What a refinement knows of its minimum: a Kalman filter over Newton targets, and the answer that they support.

A Newton step points at a *target*, which is off in two ways. Shot noise averages out over steps. The error of the
diagonal Hessian does not, but it is in proportion to the distance moved. So each move of the answer adds to the
filter's uncertainty: targets count fully while the answer travels, and are averaged once it has arrived.
"""

from typing import NamedTuple, TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.optimizers.santaqlaus.constants import Refining

_SCALES = 16
_ROUNDS = 40


class Target(NamedTuple):
    """Where one Newton step points, with its variance from shots and its likely error from terms that were left out."""

    point: Floats
    variance: Floats
    bias: Floats


class Belief(TypedDict):
    """A weighted mean of targets, with its `variance` and `bias`. `uncertainty` also holds what moves added."""

    mean: Floats
    variance: Floats
    bias: Floats
    uncertainty: Floats


def updated(belief: Belief | None, target: Target) -> Belief:
    if belief is None:
        return Belief(mean=target.point, variance=target.variance, bias=target.bias, uncertainty=target.variance)
    total = belief["uncertainty"] + target.variance
    gain = np.divide(belief["uncertainty"], total, out=np.ones(len(total)), where=total > 0)
    return Belief(
        mean=belief["mean"] + gain * (target.point - belief["mean"]),
        variance=(1 - gain) ** 2 * belief["variance"] + gain**2 * target.variance,
        bias=(1 - gain) * belief["bias"] + gain * target.bias,
        uncertainty=(1 - gain) ** 2 * belief["uncertainty"] + gain**2 * target.variance,
    )


def after_move(belief: Belief, move: Floats, curvatures: Floats, *, is_first: bool) -> Belief:
    """Half of a parameter's doubt comes from its own move, and half from the mean energy of all the moves."""
    squares = (move**2 + np.mean(curvatures * move**2) / curvatures) / 2
    drift = Refining.FIRST_DRIFT if is_first else Refining.DRIFT
    return belief | {"uncertainty": belief["uncertainty"] + drift * squares}


def answer(belief: Belief, start: Floats, curvatures: Floats) -> Floats:
    """The start, moved by as much of the way to the mean as the data resolve."""
    return start + resolved(belief["mean"] - start, belief["variance"] + belief["bias"] ** 2, curvatures)


def prefers_reference(belief: Belief, start: Floats, x: Floats, curvatures: Floats) -> bool:
    """Whether the answer `x` has left a start that is a worse guide than zeros, as when orbitals have changed signs."""
    mean = belief["mean"]
    return not np.array_equal(x, start) and bool(curvatures @ mean**2 < curvatures @ (mean - start) ** 2)


def gain_left(belief: Belief, travel: Floats, curvatures: Floats) -> float:
    """The energy of the belief's error. An answer that has lately made a longer `travel` than that has not arrived."""
    return float(max(curvatures @ (belief["uncertainty"] + belief["bias"] ** 2), curvatures @ travel**2) / 2)


def resolved(move: Floats, variance: Floats, curvatures: Floats) -> Floats:
    """The posterior mean of the true move, or none of it if the whole does not stand out from its noise.

    The prior takes the slopes `curvatures * move` from one mixture of centred Gaussians, whose widths run from 0 to the
    largest slope. The mixture's weights are fitted to all parameters together, by expectation maximization.
    """
    slope, unit = move * curvatures, np.abs(move * curvatures).max(initial=0)
    if not unit:
        return 0 * move
    squares, noise = (slope / unit) ** 2, np.maximum(variance * (curvatures / unit) ** 2, 1e-30)
    if (squares / noise - 1).sum() < Refining.SIGNIFICANCE * np.sqrt(2 * len(move)):
        return 0 * move
    priors = np.append(0, np.geomspace(min(noise.min(), 0.5), 1, _SCALES))[:, None]
    logs = -0.5 * (squares / (priors + noise) + np.log(priors + noise))
    likelihood, mixture = np.exp(logs - logs.max(axis=0)), np.ones((len(priors), 1))
    for _ in range(_ROUNDS):
        posterior = mixture * likelihood
        posterior /= posterior.sum(axis=0)
        mixture = posterior.sum(axis=1, keepdims=True) + 1 / len(priors)
    return move * (posterior * priors / (priors + noise)).sum(axis=0)
