"""Fits per-row shot counts into a job that has one shot count, the *block*, by repeating rows.

IBM Runtime allows nothing else, and Aer is ten times slower, and replays its random numbers, with mixed counts. A small
block follows the wanted counts closely but makes many rows, and each row has a price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qshotopt._types import Ints

# Prices of a row, in shots. `docs/simulator.md` gives the measurements behind them.
LOCAL_ROW_PRICE = 32.0  # On a simulator, where a row is free but takes as long as some 200 shots, and at vendors.
DEVICE_ROW_PRICE = 4.0  # On IBM's service, which names none, until the usage that it reports shows a higher one.

MAX_DEVICE_ROWS = 4_000  # Bounds what an unknown price can add to one job, and the size of its upload.
MAX_LOCAL_ROWS = 50_000  # Bounds memory.

_TOLERANCE = 0.1  # By how much a job's shots may differ from those that were asked for.
_FEW_ROWS = 128  # A job that can have just the wanted counts in so many rows gets them.


class Terms(NamedTuple):
    """What a packing must respect, and what it should save.

    Attributes:
        row_price: What a row costs, in shots.
        max_rows: Kept if any block allows it.
        min_samples: Each row gets as many samples, if it asked for as many shots.
        sees_shots: Whether each shot is a sample. An Estimator returns only means, so there each block is one.
        exact: Whether to leave every count as it is, if any block allows it.
        bills_rows: Whether the price of a row comes out of the budget, so that not even a few are free.
    """

    row_price: float
    max_rows: int
    min_samples: int = 2
    sees_shots: bool = True
    exact: bool = False
    bills_rows: bool = False


def repeats_for(shots: Ints, block: int, terms: Terms) -> Ints:
    """The nearest whole number of blocks, but enough for the samples that a row's statistics need."""
    needed = -(-np.minimum(shots, terms.min_samples) // (block if terms.sees_shots else 1))
    return np.maximum(np.floor(shots / block + 0.5).astype(np.int64), needed)


def block_sizes(shots: Ints, granule: int, largest: int) -> Sequence[int]:
    """The sizes worth trying, largest first. A primitive that rounds up is offered only multiples of its `granule`."""
    if granule > 1:
        return [granule * size for size in block_sizes(shots // granule, 1, largest // granule)]
    top = max(int(min(shots.max(), largest)), 1)
    ladder = np.geomspace(1, top, 4 * top.bit_length()).astype(np.int64)
    common = int(np.gcd.reduce(shots))
    divisors = [_largest_divisor(common, min(top, common // parts)) for parts in (1, 2, 4, 8, 16)]
    typical = (shots.min(), np.median(shots), shots.mean(), shots.max())
    natural = [size // parts for size in typical for parts in (1, 2, 3, 4)]
    return sorted({int(size) for size in (*ladder, *divisors, *natural) if 1 <= size <= top}, reverse=True)


def _largest_divisor(number: int, limit: int) -> int:
    candidates = np.arange(1, min(number, limit) + 1)
    return int(candidates[number % candidates == 0].max(initial=1))


def choose_block(shots: Ints, sizes: Sequence[int], terms: Terms) -> int:
    """The size that gives the least variance for its cost, among those that keep the job about as large as was asked.

    Shots are allocated in proportion to standard deviations, so a row that asked for `s` and gets `n` adds `s**2 / n`
    to the variance. The cost is the shots, and the price of the rows.
    """
    wanted, number = np.unique(shots[shots > 0], return_counts=True)
    asked = max(int(wanted @ number), 1)

    def faults_and_waste(block: int) -> tuple[float, int, float]:
        repeats = repeats_for(wanted, block, terms)
        rows, given = int(repeats @ number), block * repeats
        is_moved = (given != wanted).any()
        drift = abs(block * rows / asked - 1)
        waste = (number @ (wanted * (wanted / given))) * rows * (block + terms.row_price) / asked**2
        if not is_moved and rows <= _FEW_ROWS and not terms.bills_rows:
            waste = 0.0
        fault = is_moved + drift if terms.exact else max(drift - _TOLERANCE, 0)
        return fault, max(rows - terms.max_rows, 0), waste * (1 + drift) * (1 + _TOLERANCE / 2 * is_moved)

    return min(sizes, key=faults_and_waste)
