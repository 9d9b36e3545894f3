"""Other angles at which each term has the same value, or just the opposite sign.

A Pauli operator that is carried through the circuit reverses the rotations that it anticommutes with, and at the end
such terms. One comes for free from a Z on the initial state, or from half a turn more at a slot. If a term has each
sign in half of these *mirrors*, what noise adds to it cancels in their mean, and no shot is spent on measuring that.
"""

from typing import NamedTuple

import numpy as np

from qshotopt._types import Bools, Floats
from qshotopt.estimation.mitigation.clifford.anchor import Anchor, anticommute
from qshotopt.simulator.clifford import PauliString

_CANDIDATES = 24
_NEGLIGIBLE = 0.02  # Of the terms' sizes. Twice the rows are not worth it for less.


class Mirrors(NamedTuple):
    """For each mirror: the slots that it reverses, those that get half a turn more, and the terms that it reverses."""

    reversed_slots: Bools
    half_turns: Bools
    reversed_terms: Bools

    @property
    def signs(self) -> Floats:
        return 1.0 - 2 * self.reversed_terms

    def angles(self, anchor: Anchor, offsets: Floats) -> Floats:
        """The slots' angles in each mirror, for a state that has these offsets from the anchor."""
        return anchor.angles + np.where(self.reversed_slots, -offsets, offsets) + np.pi * self.half_turns


def choose_mirrors(anchor: Anchor, sizes: Floats, most: int, turn_chance: float, rng: np.random.Generator) -> Mirrors:
    """A group of up to `most` mirrors that gives both signs to terms of large `sizes`. The first changes nothing.

    Args:
        turn_chance: Of half a turn at each slot. Without any, all mirrors have the same reference.
    """
    slots = np.zeros((1, len(anchor.generators)), dtype=bool)
    group = Mirrors(slots, slots, np.zeros((1, len(sizes)), dtype=bool))
    candidates = [_random_mirror(anchor, turn_chance, rng) for _ in range(_CANDIDATES if most > 1 else 0)]
    while 2 * len(group.signs) <= most:
        left = sizes * ~group.reversed_terms.any(axis=0)
        gains = [float(left @ candidate.reversed_terms) for candidate in candidates]
        if max(gains) <= _NEGLIGIBLE * sizes.sum():
            break
        best = candidates[np.argmax(gains)]
        group = Mirrors(*(np.vstack([old, old ^ new]) for old, new in zip(group, best, strict=True)))
    return group


def _random_mirror(anchor: Anchor, turn_chance: float, rng: np.random.Generator) -> Mirrors:
    carried = PauliString(z=int.from_bytes(rng.bytes(anchor.num_qubits // 8 + 1)))
    half_turns = rng.random(len(anchor.generators)) < turn_chance
    reversed_slots = np.zeros_like(half_turns)
    for slot, generator in enumerate(anchor.generators):
        reversed_slots[slot] = anticommute(carried, generator)
        if half_turns[slot]:
            carried = carried.times(generator)
    return Mirrors(reversed_slots, half_turns, np.array([anticommute(carried, term) for term in anchor.terms]))
