"""Which terms can matter, judging by the angles alone.

A term that flips some qubits has an expectation only as far as the rotations flip those too. Its size is then that of
the product of their angles. Measuring it with `n` shots adds an error of `1 / sqrt(n)`, so a smaller one is left out.
"""

import numpy as np

from qshotopt._types import Bools, Floats, Ints

_MOST_MASKS = 2000
_LEAST_TURN = 0.005  # A rotation that is meant to be at 0 may not quite be.


class Amplitudes:
    """Rough sizes, from 0 to 1, of the expectations of strings after rotations with these `flips` and angles."""

    def __init__(self, flips: Ints, angles: Floats) -> None:
        masks = np.zeros(1, np.int64)
        squares: Floats = np.ones(1)
        for mask, turn in zip(flips, np.clip(np.abs(np.tan(angles / 2)), _LEAST_TURN, 1), strict=True):
            masks, place = np.unique(np.append(masks, masks ^ mask), return_inverse=True)
            squares = np.bincount(place, np.append(squares, squares * turn**2)).astype(float)
            largest = np.sort(np.argsort(-squares, kind="stable")[:_MOST_MASKS])
            masks = masks[largest]
            squares = squares[largest]
        self._masks = masks
        self._sizes = np.minimum(2 * np.sqrt(squares / squares[0]), 1)

    def __call__(self, flips: Ints) -> Floats:
        place = np.searchsorted(self._masks, flips) % len(self._masks)
        return np.where(self._masks[place] == flips, self._sizes[place], 0.0)


def worth_measuring(deviations: Floats, amplitudes: Floats, shots: float) -> Bools:
    """Which parts of a sum gain from being measured, if those share the shots in proportion to their deviations."""
    order = np.argsort(-deviations * amplitudes**2, kind="stable")
    is_worth = np.empty(len(order), dtype=bool)
    is_worth[order] = (shots * deviations * amplitudes**2)[order] > deviations[order].cumsum()
    return is_worth | (amplitudes == 1)
