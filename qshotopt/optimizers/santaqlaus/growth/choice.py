"""Which rotations are worth their gates."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.growth.couplers import Couplers
from qshotopt.estimation.growth.probe import Measured
from qshotopt.estimation.growth.register import Coordinates
from qshotopt.estimation.growth.rotations import Rotation, Shape


class Choosing:
    RESOLVED = 2.5  # Standard errors by which a slope must stand out.
    PROBABLE = 0.6  # The share of that margin which is taken off where gains are only added up.
    ROTATION_GATES = 2  # What a rotation counts for in CNOTs, beside its own: it has an angle to be fitted.
    MOST_TURNING = 1.0  # The sum of the squared angles that a round may add, since rotations interact.
    NEAR = 0.25  # Of the best candidate's gain for its price. All above that are taken with it.
    MOST_CONTENDERS = 40


class Responses(NamedTuple):
    """What is known of candidates: each one's slope, how far that may be off, and its curvature."""

    slopes: Floats
    margins: Floats
    curvatures: Floats

    @classmethod
    def of(cls, measured: Measured) -> Self:
        margins = Choosing.RESOLVED * np.sqrt(measured.errors)
        slopes, curvatures = measured.values.reshape(2, -1)
        return cls(slopes, margins[: len(slopes)], np.abs(curvatures))

    def gains(self, margins: float) -> Floats:
        """What each brings at its best angle, if its slope is larger by so many margins."""
        return np.hypot(np.maximum(np.abs(self.slopes) + margins * self.margins, 0), self.curvatures) - self.curvatures

    @property
    def angles(self) -> Floats:
        return -np.arctan2(self.slopes, self.curvatures)


class Chosen(NamedTuple):
    """A longer shape, and which candidates it has gained."""

    shape: Shape
    candidates: Ints


@dataclass(frozen=True)
class Market:
    """The prices of gates, as energies.

    Attributes:
        least: Of any gate. A smaller gain could never show in the final estimate.
        noise: Of a CNOT, for the error that it adds on a device.
        readout: Of one more qubit there, as a share of the gap that misreading it seems to cross.
    """

    couplers: Couplers
    least: float
    noise: float
    readout: float

    def price(self, cnots: Ints | int) -> Floats:
        return np.asarray(self.least * (cnots + Choosing.ROTATION_GATES) + self.noise * cnots)

    def contenders(self, shape: Shape, candidates: list[Rotation], found: Responses, rounds_left: int) -> Ints:
        """The candidates that have not clearly lost, against their price or against the best."""
        prices = self.price(_fewest_cnots(shape, candidates)) + self._rents(shape, candidates, found)
        hopes = found.gains(+1) / prices
        bar = _bar((found.gains(-1) / prices).max(), rounds_left)
        order = np.argsort(-found.gains(0) / prices, kind="stable")
        return order[hopes[order] > bar][: Choosing.MOST_CONTENDERS]

    def unclaimed(self, shape: Shape, candidates: list[Rotation], found: Responses) -> Floats:
        """Two rows: what each would probably bring, and that less the noise of its gates. Roots share one gain."""
        losses = self.noise * _fewest_cnots(shape, candidates) + self._rents(shape, candidates, found)
        gains = np.maximum(found.gains(-Choosing.PROBABLE) - np.outer([0, 1], losses), 0)
        _, same, counts = np.unique([each.flips for each in candidates], return_inverse=True, return_counts=True)
        return gains / counts[same]

    def choose(self, shape: Shape, candidates: list[Rotation], found: Responses, rounds_left: int) -> Chosen:
        """The best for their price, as long as they come near the first. The fewer rounds are left, the more pass."""
        gains = found.gains(-1)
        chosen: list[int] = []
        is_open = np.ones(len(candidates), dtype=bool)
        cnots = _fewest_cnots(shape, candidates)
        is_routed = np.zeros(len(candidates), dtype=bool)
        bar = 1.0
        while True:
            worth = is_open * gains / (self.price(cnots) + self._rents(shape, candidates, found))
            best = int(worth.argmax())
            if worth[best] <= bar:
                break
            longer = shape.extended(candidates[best])
            if len(longer.masks) > self.couplers.size:
                is_open[best] = False
            elif not is_routed[best]:
                cnots[best] = max(longer.cnots(self.couplers) - shape.cnots(self.couplers), cnots[best])
                is_routed[best] = True
            elif chosen and (found.angles[[*chosen, best]] ** 2).sum() > Choosing.MOST_TURNING:
                break
            else:
                bar = bar if chosen else _bar(worth[best], rounds_left)
                shape = longer
                chosen.append(best)
                is_open &= [candidate.flips != candidates[best].flips for candidate in candidates]
                cnots = _fewest_cnots(shape, candidates)
                is_routed[:] = False
        return Chosen(shape, np.array(chosen, dtype=np.int64))

    def _rents(self, shape: Shape, candidates: list[Rotation], found: Responses) -> Floats:
        """For each candidate, the price of the qubit that it adds, if it does."""
        return self.readout * 2 * found.curvatures * (_located(shape, candidates).rest != 0)


def _located(shape: Shape, candidates: list[Rotation]) -> Coordinates:
    return shape.register.coordinates(np.array([candidate.flips for candidate in candidates], dtype=np.int64))


def _bar(best: float, rounds_left: int) -> float:
    """The gain for its price that a candidate needs beside the best one. It comes down to 1 by the last round."""
    return max(min(Choosing.NEAR * best, max(best, 1) ** (1 - 1 / rounds_left)), 1)


def _fewest_cnots(shape: Shape, candidates: list[Rotation]) -> Ints:
    """What each takes if all qubits are coupled."""
    inside, rest = _located(shape, candidates)
    return np.where(rest, 0, 2 * np.bitwise_count(inside).astype(np.int64) - 2)
