"""Bounds on the parameters."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.optimize import Bounds

from qshotopt._types import Floats

BoundsLike: TypeAlias = Sequence[tuple[float | None, float | None]] | Bounds | None


def as_limits(bounds: BoundsLike, length: int) -> Floats | None:
    """The lower and the upper limits as two rows, or `None` if there are none."""
    if bounds is None:
        return None
    try:
        if isinstance(bounds, Bounds):
            limits = np.array([np.broadcast_to(side, length) for side in (bounds.lb, bounds.ub)], float)
        else:
            pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
            limits = np.array(pairs, float).T
    except (TypeError, ValueError):
        limits = np.empty(0)
    if limits.shape != (2, length) or not (limits[0] <= limits[1]).all():
        raise ValueError(f"bounds must be a pair (low, high) for each of the {length} parameters, got {bounds!r}.")
    return limits if np.isfinite(limits).any() else None


def clip(x: Floats, limits: Floats | None) -> Floats:
    return x if limits is None else np.clip(x, *limits)


class Region:
    """Where the parameters may be. Bounds that span an angle's period exclude no state, so they wrap and do not clip.

    Attributes:
        limits: Those that the search must keep to, which leave out the ones that wrap.
    """

    def __init__(self, limits: Floats | None, periods: Floats | None = None) -> None:
        self._given = limits
        self.limits = limits
        self._wraps = np.empty(0, dtype=np.int64)
        if limits is None or periods is None:
            return
        wraps = np.isfinite(periods) & (limits[1] - limits[0] >= periods * (1 - 1e-9)) & np.isfinite(limits).any(axis=0)
        self._wraps = np.flatnonzero(wraps)
        self._periods = periods[wraps]
        clipping = np.where(wraps, [[-np.inf], [np.inf]], limits)
        self.limits = clipping if np.isfinite(clipping).any() else None

    def clipped(self, x: Floats) -> Floats:
        return clip(x, self.limits)

    def wrapped(self, x: Floats) -> Floats:
        """A copy of a point of the search, with angles that are out of bounds turned by whole periods."""
        if not len(self._wraps):
            return x.copy()
        excess = (x - clip(x, self._given))[self._wraps]
        turned = x.copy()
        turned[self._wraps] -= np.sign(excess) * np.ceil(np.abs(excess) / self._periods) * self._periods
        return clip(turned, self._given)

    def mean(self, points: Sequence[Floats]) -> Floats:
        """The mean of a path of wrapped points."""
        path = np.array(points)
        if len(self._wraps):
            turns = np.unwrap(path[:, self._wraps] / self._periods, period=1, axis=0)
            path[:, self._wraps] = turns * self._periods
        return self.wrapped(self.clipped(path.mean(axis=0)))

    def scattered(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Redraw the entries of a random start that are out of bounds. Clipping would put them all on the edge."""
        if self._given is None:
            return x
        low, high = self._given
        nearest = clip(x, self._given)
        return nearest + np.sign(nearest - x) * rng.uniform(0, np.minimum(high - low, 2 * np.pi))
