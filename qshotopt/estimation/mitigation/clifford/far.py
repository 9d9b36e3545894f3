"""The calibration for a state that is near no Clifford point: a Clifford regression.

A term that is carried back through the circuit passes each rotation as it is, with a cosine, or turned, with a sine.
Its value is a sum over those *paths*, and noise damps each path by its own factor. At a Clifford point just one path is
left, so there that factor can be measured. Paths are drawn by the squares of their weights in the wanted state, so that
they meet the noise that it meets.
"""

from functools import partial

import numpy as np

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.mitigation.clifford.anchor import QUARTER, Anchor, as_words, is_odd, quarter_turned
from qshotopt.estimation.mitigation.clifford.calibration import Calibration
from qshotopt.estimation.mitigation.clifford.mirrors import choose_mirrors

_MOST_MIRRORS = 8
_MOST_PATHS = 96
_MOST_GROUPS = 12
_POINTS_PER_GROUP = 10
_WALKERS = 64  # For each path. Most die on the way, and the others are copied in their place.
_LEAST_CHANCE = 1e-3  # Of turning at a slot, so that a term that is 0 at these angles has paths too.
_PATH_VARIANCE = 0.3  # Of a term that is certain but for noise.
_DAMPING_SHARE = 0.25
_LEAST_DOUBT = 0.015  # Of the signal that is lost.
_DOUBT = 0.6  # Of the spread among paths. Their mean was off by up to 0.8 of it, where paths cancel as in QAOA.


def far_calibration(
    anchor: Anchor,
    coefficients: Floats,
    ranking: Ints,
    most_points: int,
    grouped_for: int,
    rng: np.random.Generator,
) -> Calibration:
    """The points are the mirrors, and a pair for each path. If no path is found, the dampings are 0.

    Args:
        ranking: The terms, in an order in which neighbours are likely to be damped alike.
        grouped_for: The number of points that the terms' groups are chosen for. Pooled jobs need the same.
    """
    sizes = np.abs(coefficients)
    mirrors = choose_mirrors(anchor, sizes, min(max(most_points // 4, 2), _MOST_MIRRORS), 0.5, rng)
    num_mirrors = len(mirrors.signs)
    count = min(max((most_points - num_mirrors) // 2, 2), _MOST_PATHS)
    edges = sizes[ranking].cumsum() / sizes.sum()
    drawn = ranking[np.searchsorted(edges[:-1], (np.arange(count) + 0.5) / count)]
    is_turned, is_found = _draw_paths(anchor, drawn, rng)
    drawn = drawn[is_found]

    most_groups = min(max(grouped_for // _POINTS_PER_GROUP, 1), _MOST_GROUPS)
    middles = np.empty_like(sizes)
    middles[ranking] = edges - sizes[ranking] / sizes.sum() / 2
    labels = np.minimum(middles * most_groups, most_groups - 1).astype(np.int64)
    groups = np.unique(labels[sizes > 0])
    num_groups = len(groups)
    rests = np.zeros((num_mirrors + 2 * len(drawn), num_groups, len(sizes)))
    rests[:num_mirrors] = (mirrors.signs * coefficients / num_mirrors)[:, None] * (labels == groups[:, None])

    is_served = (labels[drawn, None] == groups) | ~np.isin(groups, labels[drawn])  # A group with no path takes all.
    weights = is_served / np.maximum(is_served.sum(axis=0), 1)
    dampings = np.zeros_like(rests)
    angles = [*mirrors.angles(anchor, anchor.offsets)]
    for term, turned, weight in zip(drawn, is_turned[is_found], weights, strict=True):
        values = _value(anchor, term, turned) * mirrors.signs[:, term]
        by_value = np.argsort(values + rng.random(num_mirrors))
        for mirror in by_value[[0, -1]]:  # With opposite signs, so that what noise adds to the term cancels here too.
            dampings[len(angles), :, term] = values[mirror] * weight / 2
            angles.append(mirrors.angles(anchor, QUARTER * turned)[mirror])

    variances = np.where(np.arange(len(angles)) < num_mirrors, 1.0, _PATH_VARIANCE)[:, None]
    # Terms that cancel in a group's rest are still damped differently. The groups' errors from that add in squares.
    members = sizes * (labels == groups[:, None])
    least_rests = np.sqrt(((members**2).sum(axis=1) - members.max(axis=1) ** 2) / num_groups)
    doubts = partial(_doubts, np.searchsorted(groups, labels[drawn]))
    return Calibration(
        coefficients, np.array(angles), 0.0, rests, dampings, variances, _DAMPING_SHARE, least_rests, doubts
    )


def _doubts(path_groups: Ints, parts: Floats, variances: Floats) -> Floats:
    """If all paths of a group are damped alike, it cannot matter which were drawn. Their spread is pooled."""
    dampings = parts.sum(axis=0)
    counts = np.bincount(path_groups)[path_groups]
    pairs = len(parts) - 2 * len(path_groups) + np.arange(2 * len(path_groups)).reshape(-1, 2)
    misses = counts * parts[pairs, path_groups[:, None]].sum(axis=1) - dampings[path_groups]
    noise = counts**2 * variances[pairs, path_groups[:, None]].sum(axis=1)
    excess = np.sum(misses**2 - noise) - np.sqrt(2 * np.sum(noise**2))  # Beyond what shots give by chance.
    spread = np.sqrt(max(excess, 0) / max(len(path_groups), 1))
    return np.hypot(_DOUBT * spread, _LEAST_DOUBT * (1 - dampings))


def _value(anchor: Anchor, term: int, is_turned: Bools) -> int:
    string = anchor.terms[term]
    for slot in np.flatnonzero(is_turned)[::-1]:
        string = quarter_turned(string, anchor.generators[slot])
    return 1 - string.phase


def _draw_paths(anchor: Anchor, terms: Ints, rng: np.random.Generator) -> tuple[Bools, Bools]:
    """For each of the terms, the slots at which a path turns, and whether it ends in a string that flips no bit."""
    strings = [anchor.terms[term] for term in terms]
    x = as_words([string.x for string in strings], anchor.num_qubits)[:, None].repeat(_WALKERS, axis=1)
    z = as_words([string.z for string in strings], anchor.num_qubits)[:, None].repeat(_WALKERS, axis=1)
    turns = np.zeros((len(terms), _WALKERS, len(anchor.generators) // 8 + 1), dtype=np.uint8)
    chances = np.maximum(np.sin(anchor.offsets) ** 2, _LEAST_CHANCE)
    checks = anchor.checks[0]
    rows = np.arange(len(terms))[:, None]
    for slot, generator in reversed(list(enumerate(anchor.generators))):
        axis_x, axis_z, check = as_words([generator.x, generator.z, checks.get(slot, 0)], anchor.num_qubits)
        can_turn = is_odd(x & axis_z ^ z & axis_x)
        if slot in checks:  # No earlier slot can mend this parity, so there is no choice.
            must_turn = is_odd(x & check)
            is_turning = must_turn & can_turn
        else:
            is_turning = can_turn & (rng.random(can_turn.shape) < chances[slot])
        x[is_turning] ^= axis_x
        z[is_turning] ^= axis_z
        turns[is_turning, slot // 8] |= 1 << slot % 8
        if slot in checks:
            chance = can_turn * chances[slot]
            kept = _resampled(np.where(must_turn, chance, 1 - chance), rng)
            x = x[rows, kept]
            z = z[rows, kept]
            turns = turns[rows, kept]
    chosen = rng.integers(_WALKERS)
    is_turned = np.unpackbits(turns[:, chosen], axis=1, count=len(anchor.generators), bitorder="little")
    return is_turned.astype(bool), np.count_nonzero(x[:, chosen], axis=1) == 0


def _resampled(weights: Floats, rng: np.random.Generator) -> Ints:
    """For each row, walkers in proportion to their weights. The draws are evenly spaced, so equal ones all stay."""
    edges = weights.cumsum(axis=1)
    draws = (np.arange(_WALKERS) + rng.random((len(weights), 1))) / _WALKERS * edges[:, -1:]
    return (draws[:, :, None] >= edges[:, None, :-1]).sum(axis=2)
