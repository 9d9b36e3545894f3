"""Divides draws among cells, and estimates sums over the cells. A cell is an item, a shift and a basis.

A cell whose fair share is two draws or more is given them outright. The others form the *tail*, whose draws go to cells
chosen at random, in proportion to their sizes. So two draws are enough for any number of cells, and both the estimate
and its variance are unbiased.
"""

from typing import Literal, NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints

Allocation = Literal["auto", "uniform", "weighted", "random", "hybrid"]
ALLOCATIONS = ("auto", "uniform", "weighted", "random", "hybrid")
MIN_DRAWS = 2


class Cells(NamedTuple):
    """The cells that were given draws, and their shots. A draw is one shot, or in a tail perhaps a block of them.

    A cell's mean counts `factor` times; `tail` is its tail's draws, or 0.
    """

    row: Ints
    column: Ints
    draws: Ints
    factor: Floats
    tail: Ints
    shots: Ints


def allocate(
    sizes: Floats,
    starts: Ints,
    shots: Ints,
    allocation: Allocation,
    rng: np.random.Generator,
    floor: int = MIN_DRAWS,
    block: int = 1,
) -> Cells:
    """Spend `shots[k]` on the cells `sizes[:, starts[k]:starts[k + 1]]`, in proportion to their sizes.

    The deterministic allocations give every cell `floor` shots even if that is more than was asked for. The others
    give no cell fewer than `block`, as far as there are shots for several blocks.
    """
    if allocation == "uniform":
        sizes = (sizes > 0).astype(float)
    threshold = {"uniform": 0.0, "weighted": 0.0, "random": np.inf}.get(allocation, float(floor))
    blocks = np.clip(shots // (2 * floor), 1, block if threshold else 1)
    seed = int(rng.integers(2**32))
    return Cells(*_allocate(np.ascontiguousarray(sizes), starts, shots, blocks, threshold, floor, seed))


@njit(cache=True)
def _allocate(
    sizes: Floats, starts: Ints, shots: Ints, blocks: Ints, threshold: float, floor: int, seed: int
) -> tuple[Ints, Ints, Ints, Floats, Ints, Ints]:
    np.random.seed(seed)  # noqa: NPY002 (Numba's own generator, which is cheaper to enter than a Generator)
    found = np.empty((5, sizes.size), np.int64)
    factors = np.empty(sizes.size)
    filled = 0
    for pool in range(len(shots)):
        width, total = starts[pool + 1] - starts[pool], shots[pool]
        block, least = blocks[pool], max(floor, blocks[pool])
        share = sizes[:, starts[pool] : starts[pool + 1]].copy().ravel()
        if total == 0 or not share.sum() > 0:
            continue
        share /= share.sum()
        is_certain = (share > 0) & (share * total >= threshold * least / floor * (1 - 1e-9))
        while True:
            in_tail = share[~is_certain].sum()
            tail = max(floor, int(in_tail * total / block + 0.5)) if in_tail > 0 else 0
            spare = total - tail * block - least * is_certain.sum()
            if spare >= 0 or threshold == 0 or not is_certain.any():
                break
            is_certain[np.where(is_certain, share, 2.0).argmin()] = False
        claims = np.maximum(share * total - least, 1e-9) * is_certain
        claims *= max(spare, 0) / max(claims.sum(), 1e-300)
        last_in_tail = np.flatnonzero((share > 0) & ~is_certain)[-1] if tail else -1
        owed, unplaced, unseen = 0.5, tail, in_tail
        for cell in range(len(share)):
            if is_certain[cell]:
                owed += claims[cell]
                count, factor = least + int(owed), 1.0
                owed -= int(owed)
            elif share[cell] > 0 and unplaced:
                chance = share[cell] / max(unseen, share[cell])
                count = unplaced if cell == last_in_tail else np.random.binomial(unplaced, chance)  # noqa: NPY002
                factor = count * in_tail / (tail * share[cell])
                unplaced, unseen = unplaced - count, unseen - share[cell]
            else:
                continue
            if count:
                found[0, filled], found[1, filled] = cell // width, starts[pool] + cell % width
                found[2, filled], found[3, filled] = count, 0 if is_certain[cell] else tail
                found[4, filled], factors[filled] = count if is_certain[cell] else count * block, factor
                filled += 1
    return (
        found[0, :filled],
        found[1, :filled],
        found[2, :filled],
        factors[:filled],
        found[3, :filled],
        found[4, :filled],
    )


def total(cells: Cells, means: Floats, variances: Floats, groups: Ints, count: int) -> tuple[Floats, Floats]:
    """Estimate the sum over all cells within each of `count` groups, and the variance of that estimate.

    `variances` are unbiased estimates for the cells' `means`; they are not used for a cell with one draw. A tail of `n`
    draws is `n` independent estimates of its sum, so their spread covers the choice of cells as well as the shots.
    """
    values, variances = cells.factor * means, cells.factor**2 * variances
    value = np.bincount(groups, values, count)
    if not cells.tail.any():
        return value, np.maximum(np.bincount(groups, variances, count), 0.0)  # Rounding can leave it below 0.
    in_tail, others = cells.tail > 0, np.maximum(cells.tail - 1, 1)
    squares = cells.tail * (values**2 + (cells.draws - 1) * variances) / (cells.draws * others)
    square_of_sum = np.bincount(groups, in_tail * values / np.sqrt(others), count) ** 2
    return value, np.maximum(np.bincount(groups, np.where(in_tail, squares, variances), count) - square_of_sum, 0.0)


def total_covariance(cells: Cells, means: Floats, covariances: Floats, count: int) -> tuple[Floats, Floats]:
    """`total` for vectors, over the cells of each of `count` rows: the sums, and their covariance matrices."""
    values = cells.factor[:, None] * means
    spreads = cells.factor[:, None, None] ** 2 * covariances
    others = np.maximum(cells.tail - 1, 1)
    squares = values[:, :, None] * values[:, None, :] + (cells.draws - 1)[:, None, None] * spreads
    squares *= (cells.tail / (cells.draws * others))[:, None, None]
    in_tail = cells.tail > 0
    value = np.zeros((count, means.shape[1]))
    tail_sum = np.zeros_like(value)
    covariance = np.zeros((count, *covariances.shape[1:]))
    np.add.at(value, cells.row, values)
    np.add.at(tail_sum, cells.row, values * (in_tail / np.sqrt(others))[:, None])
    np.add.at(covariance, cells.row, np.where(in_tail[:, None, None], squares, spreads))
    covariance -= tail_sum[:, :, None] * tail_sum[:, None, :]
    diagonal = np.arange(means.shape[1])
    covariance[:, diagonal, diagonal] = np.maximum(covariance[:, diagonal, diagonal], 0.0)
    return value, covariance
