"""The calibration for a state near its reference, as a molecule's is near Hartree-Fock.

The reference is measured, and with it each gate turned a quarter either way. Along one gate an expectation is a
sinusoid, so those three points tell what noise adds to the reference and to that gate's part of the energy. What the
gates do only together is divided by the damping that the same points show. The diagonal terms have one damping, and the
others another.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats
from qshotopt.estimation.mitigation.clifford.anchor import QUARTER, Anchor
from qshotopt.estimation.mitigation.clifford.calibration import Calibration
from qshotopt.estimation.mitigation.clifford.mirrors import choose_mirrors
from qshotopt.estimation.template import Template

_MOST_MIRRORS = 8
_MOST_TURNS = 32
_LEAST_ANGLE = 1e-9  # Gives a direction to a gate that is not turned at all.
_LEAST_YIELD = 0.1  # Of a gate's rotations. Where they cancel further, the gate leaves the reference alone.
_NEGLIGIBLE = 0.01  # Of the largest turn's effect.
_DIAGONAL_VARIANCE = 0.3  # Of a term that is certain but for noise.
_DAMPING_SHARE = 0.08
_DOUBT = 0.35  # Of the logarithm of a damping.
_NEAR = 0.9  # The weight of a reference that is near whatever the gates are.
_NEAR_FOR_EXCITATIONS = 0.4


class Turn(NamedTuple):
    """A gate by itself, which takes the reference towards one other basis state.

    Attributes:
        flips, angle: The bits of that state, and how far the gate turns.
        quarter: The slots' offsets at which that angle is pi/2.
        even, odd: What it adds to each term: `even * (1 - cos(angle)) + odd * sin(angle)`.
    """

    flips: int
    angle: float
    quarter: Floats
    even: Floats
    odd: Floats


def find_turns(anchor: Anchor, template: Template) -> list[Turn]:
    """A gate is the slots that have the same parameters, and that turn the reference about the same axis."""
    parameters: defaultdict[int, list[int]] = defaultdict(list)
    for slot, parameter in zip(template.entry_slot.tolist(), template.entry_parameter.tolist(), strict=True):
        parameters[slot].append(parameter)
    gates: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
    for slot, generator in enumerate(anchor.generators):
        if generator.x:
            gates[generator.x, generator.phase % 2, *parameters[slot]].append(slot)
    turns = []
    for (flips, axis, *_), slots in gates.items():
        senses = np.array([1 - anchor.generators[slot].phase // 2 * 2 for slot in slots])
        offsets = anchor.offsets[slots] if anchor.offsets[slots].any() else _LEAST_ANGLE * senses
        angle = float(offsets @ senses)
        if abs(angle) > _LEAST_YIELD * np.abs(offsets).sum():
            quarter = np.zeros_like(anchor.offsets)
            quarter[slots] = offsets * QUARTER / angle
            even = -anchor.values * [(term.z & flips).bit_count() % 2 for term in anchor.terms]
            odd = [(1j ** (1 + term.phase - axis)).real if term.x == flips else 0.0 for term in anchor.terms]
            turns.append(Turn(flips, angle, quarter, even, np.array(odd)))
    return turns


def are_excitations(turns: list[Turn]) -> bool:
    """Gates with the same flips add up their angles, which is missed when they are turned one at a time."""
    return len({turn.flips for turn in turns}) == len(turns)


def is_near(turns: list[Turn]) -> bool:
    return _reference_weight(turns) >= (_NEAR_FOR_EXCITATIONS if are_excitations(turns) else _NEAR)


def _reference_weight(turns: list[Turn]) -> float:
    """The chance that no gate leaves the reference."""
    return float(np.prod([np.cos(turn.angle / 2) ** 2 for turn in turns]))


def near_calibration(
    anchor: Anchor, turns: list[Turn], coefficients: Floats, most_points: int, rng: np.random.Generator
) -> Calibration | None:
    """The points are the mirrors, the reference and each turn's pair. `None` says that no turn changes a term."""
    sizes = np.abs(coefficients)
    turns = _largest(turns, sizes, min(max(most_points // 3, 1), _MOST_TURNS))
    if not turns:
        return None
    is_diagonal = anchor.values != 0
    mirrors = choose_mirrors(anchor, sizes * ~is_diagonal, min(max(most_points // 3, 2), _MOST_MIRRORS), 0.0, rng)
    quarters = np.array([sign * turn.quarter for turn in turns for sign in (1, -1)])
    angles = np.vstack([mirrors.angles(anchor, anchor.offsets), anchor.angles, anchor.angles + quarters])
    reference = len(mirrors.signs)

    even = np.array([turn.even * 2 * np.sin(turn.angle / 2) ** 2 for turn in turns])
    odd = np.array([turn.odd * np.sin(turn.angle) for turn in turns])
    by_turn = np.stack([even @ coefficients, odd @ coefficients], axis=1)
    known = float(coefficients @ anchor.values + by_turn.sum())
    least_rests = 2 * np.abs(by_turn).sum(axis=0) * (1 - _reference_weight(turns[1:]))

    def along_turns(even_weights: Floats, odd_weights: Floats) -> Floats:
        """Coefficients that read the even and the odd response of each turn's terms, with these weights."""
        table = np.zeros((len(angles), len(coefficients)))
        table[reference] = -even_weights.sum(axis=0)
        table[reference + 1 :: 2] = (even_weights + odd_weights) / 2
        table[reference + 2 :: 2] = (even_weights - odd_weights) / 2
        return table

    # Under noise a turn also changes diagonal terms that it should leave alone.
    versines = np.array([[2 * np.sin(turn.angle / 2) ** 2] for turn in turns])
    sines = np.array([np.abs(turn.odd) * np.sin(turn.angle) for turn in turns])
    rest = -along_turns(versines * is_diagonal, sines)
    rest[:reference] += mirrors.signs / reference
    rest[reference] -= mirrors.signs.mean(axis=0)
    rests = [coefficients * rest * is_diagonal, coefficients * rest * ~is_diagonal]

    even_weights = sizes * even
    odd_weights = sizes * np.abs(odd) * [turn.odd for turn in turns]
    responses = [
        (along_turns(even_weights, 0 * odd), np.abs(even_weights).sum()),
        (along_turns(0 * even, odd_weights), np.abs(odd_weights).sum()),
    ]
    dampings = [table / total for table, total in responses if total]

    variances = np.tile(np.where(is_diagonal, _DIAGONAL_VARIANCE, 1.0), (len(angles), 1))
    variances[reference + 1 :] = np.where(even.repeat(2, axis=0), 1.0, _DIAGONAL_VARIANCE)
    both = np.stack([dampings[0], dampings[-1]], axis=1)
    return Calibration(
        coefficients, angles, known, np.stack(rests, axis=1), both, variances, _DAMPING_SHARE, least_rests, _doubts
    )


def _doubts(parts: Floats, variances: Floats) -> Floats:
    dampings = np.maximum(parts.sum(axis=0), 1e-9)
    return _DOUBT * np.sqrt(np.maximum((dampings * np.log(dampings)) ** 2 - variances.sum(axis=0), 0))


def _largest(turns: list[Turn], sizes: Floats, count: int) -> list[Turn]:
    effects = [
        abs(turn.angle) * (sizes @ np.abs(turn.odd)) + turn.angle**2 / 2 * (sizes @ np.abs(turn.even)) for turn in turns
    ]
    order = np.argsort(effects, kind="stable")[::-1][:count]
    return [turns[k] for k in order if effects[k] > _NEGLIGIBLE * effects[order[0]]]
