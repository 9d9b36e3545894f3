"""Finds the frequencies at which a regressor should start.

A gate `RY(w . u + b)` can follow a wave only if `w` starts within about half a period of the wave's own over the range
of the data. Elsewhere the gradient leads to a straight line. So the start takes `w` from a periodogram of the targets,
and leaves phases, amplitudes and all else to the shots.
"""

import numpy as np

from qshotopt._types import Floats

_FREQUENCIES = np.arange(1.0, 12.0, 0.5)  # In radians for a standard deviation of the inputs.
_MOST_AXES = 64
_RANDOM_DIRECTIONS = 40
_MOST_ROWS = 600
_LEAST_SHARE = 0.1  # Of the targets' variance, that a wave must explain beyond a straight line.


def strongest_waves(
    inputs: Floats, targets: Floats, axes: Floats, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Up to `count` vectors `w`, for each of which a sine of `w . u` explains what a line and earlier ones do not.

    They are sought along the rows of `axes`, and along random directions.
    """
    rows = rng.permutation(len(targets))[:_MOST_ROWS]
    inputs = inputs[rows]
    targets = targets[rows]
    width = inputs.shape[1]
    directions = np.vstack([axes[:_MOST_AXES], rng.normal(size=(_RANDOM_DIRECTIONS * (width > 1), width))])
    spreads = (inputs @ directions.T).std(axis=0)
    directions = directions[spreads > 1e-6] / spreads[spreads > 1e-6, None]
    candidates = (directions[:, None] * _FREQUENCIES[:, None]).reshape(-1, width)
    waves = np.exp(1j * inputs @ candidates.T)
    known = np.column_stack([np.ones(len(inputs)), inputs])
    found: list[Floats] = []
    while len(found) < count and len(candidates) and (freedom := len(targets) - known.shape[1]) > 0:
        basis = np.linalg.qr(known)[0]
        rest = targets - basis @ (basis.T @ targets)
        news = waves - basis @ (basis.T @ waves)
        explained = 2 * np.abs(rest @ news) ** 2 / np.maximum((np.abs(news) ** 2).sum(axis=0), 1e-9)
        by_chance = 2 * np.log(100 * len(candidates)) * (rest @ rest) / freedom  # Noise passes it once in a hundred.
        best = explained.argmax()
        if explained[best] <= max(_LEAST_SHARE * len(targets) * targets.var(), by_chance, 1e-9):
            break
        found.append(candidates[best])
        known = np.column_stack([known, waves[:, best].real, waves[:, best].imag])
    return found
