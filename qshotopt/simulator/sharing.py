"""Finds the work that the rows of a job have in common.

The rows of a gradient are one circuit with an angle shifted here or there, each measured in several bases. So most rows
share their whole *body*, which is all but the last one-qubit gates, with others. And each body follows the *trunk*,
which has every angle at its usual value, up to its first shifted gate.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.program import Histograms


class Bodies(NamedTuple):
    """The distinct bodies of some rows, in the order in which they leave the trunk."""

    trunk: Floats  # its angles
    fork: Ints  # per body: the first operation in which it differs from the trunk
    start: Ints  # body `b` is that of `rows[start[b]:start[b + 1]]`
    rows: Ints


def find_bodies(angles: Floats, operation: Ints, num_operations: int) -> Bodies:
    """`operation[k]` is the operation that takes angle `k`, or `num_operations` for an angle that follows the body."""
    columns = np.flatnonzero(operation < num_operations)
    trunk, fork, key = _compare(angles, columns, operation, num_operations)
    rows = np.lexsort((key, fork))
    start = _starts(angles, columns, rows)
    return Bodies(trunk, fork[rows[start[:-1]]], start, rows)


@njit(cache=True)
def _compare(angles: Floats, columns: Ints, operation: Ints, num_operations: int) -> tuple[Floats, Ints, Floats]:
    """The trunk, by Boyer and Moore's majority vote. For each row its fork, and a key that equal bodies share."""
    trunk = np.zeros(angles.shape[1])
    lead = np.zeros(angles.shape[1], np.int64)
    for row in range(len(angles)):
        for k in columns:
            if lead[k] == 0:
                trunk[k] = angles[row, k]
            lead[k] += 1 if angles[row, k] == trunk[k] else -1
    fork = np.full(len(angles), num_operations)
    key = np.zeros(len(angles))
    for row in range(len(angles)):
        for k in columns:
            if angles[row, k] != trunk[k]:
                fork[row] = min(fork[row], operation[k])
                key[row] += (angles[row, k] - trunk[k]) / (k + np.pi)
    return trunk, fork, key


@njit(cache=True)
def _starts(angles: Floats, columns: Ints, rows: Ints) -> Ints:
    is_start = np.ones(len(rows) + 1, np.bool_)
    for i in range(1, len(rows)):
        is_start[i] = False
        for k in columns:
            if angles[rows[i], k] != angles[rows[i - 1], k]:
                is_start[i] = True
                break
    return np.nonzero(is_start)[0]


def in_row_order(rows: Ints, offsets: Ints, outcomes: Words, counts: Floats) -> Histograms:
    """Put back histograms that were drawn in the order `rows`."""
    place = np.argsort(rows)
    sizes = np.diff(offsets)[place]
    ordered = np.concatenate([[0], np.cumsum(sizes)])
    source = np.arange(ordered[-1]) + np.repeat(offsets[place] - ordered[:-1], sizes)
    return Histograms(ordered, outcomes[source], counts[source])
