"""Draws shots from a pure state, one qubit at a time, and only along the branches that some shot takes."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.lanes import parity, uncounted

FREE = -1
CONSTANT_ONE = 1 << 40  # In a mask, the bit that every index is taken to have.


class Tree(NamedTuple):
    """A state to draw from, and room for its branches.

    The state's amplitudes come first in `parts[0] + 1j * parts[1]`. Levels count the qubits from the highest down.
    If `masks[level]` is `FREE`, the qubit is the top bit of the amplitudes' index. Else it has no bit of its own, and
    equals the parity of those bits of the index.
    """

    parts: Floats
    masks: Ints
    nodes: Ints  # A stack of branches: the level, where the state is, its size, and where there is room after it.
    paths: Words
    shares: Floats


@njit(cache=True)
def new_tree(width: int) -> Tree:
    parts = np.empty((2, 3 << width))
    stack = width + 2
    return Tree(
        parts, np.full(width, FREE), np.empty((stack, 4), np.int64), np.empty(stack, np.uint64), np.empty(stack)
    )


@njit(cache=True)
def empty_histograms(shots: Ints, depth: int, exact: bool) -> tuple[Ints, Words, Floats]:
    """Offsets, and room for every outcome of `depth` bits that the rows can see."""
    capacity = 0
    for row in range(len(shots)):
        capacity += 1 << depth if exact else min(shots[row], 1 << depth)
    return np.zeros(len(shots) + 1, np.int64), np.empty(capacity, np.uint64), np.empty(capacity)


@njit(cache=True, inline="always")
def count_ones(shots: float, probability: float, exact: bool, rng: np.random.Generator) -> float:
    """How many of the shots read 1."""
    ones = 0.0
    if exact:
        ones = shots * probability
    elif shots > 16:
        ones = float(rng.binomial(int(shots), probability))
    else:
        for _ in range(int(shots)):
            ones += rng.random() < probability
    return ones


@njit(cache=True, fastmath=True, _nrt=False)
def _branch(tree: Floats, source: int, target: int, size: int, mask: int, matrices: Any, k: int) -> float:
    """Turn the top qubit of the state at `source`, and put the states after a 0 and a 1 at `target`. Return P(1)."""
    a, b, c, d = matrices[k, 0], matrices[k, 1], matrices[k, 2], matrices[k, 3]
    weight0 = weight1 = 0.0
    # Unsigned indices need no wrap-around check, so these loops vectorize.
    x_at, y_at = np.uint64(source), np.uint64(source + size)
    zero_at, one_at = np.uint64(target), np.uint64(target + size)
    if mask == FREE:
        for i in range(np.uint64(size)):
            x = complex(tree[0, x_at + i], tree[1, x_at + i])
            y = complex(tree[0, y_at + i], tree[1, y_at + i])
            zero = a * x + b * y
            one = c * x + d * y
            tree[0, zero_at + i], tree[1, zero_at + i] = zero.real, zero.imag
            tree[0, one_at + i], tree[1, one_at + i] = one.real, one.imag
            weight0 += zero.real * zero.real + zero.imag * zero.imag
            weight1 += one.real * one.real + one.imag * one.imag
    else:
        for i in range(np.uint64(size)):
            x = complex(tree[0, x_at + i], tree[1, x_at + i])
            bit = parity((np.int64(i) | CONSTANT_ONE) & mask)
            zero = (b if bit else a) * x
            one = (d if bit else c) * x
            tree[0, zero_at + i], tree[1, zero_at + i] = zero.real, zero.imag
            tree[0, one_at + i], tree[1, one_at + i] = one.real, one.imag
            weight0 += zero.real * zero.real + zero.imag * zero.imag
            weight1 += one.real * one.real + one.imag * one.imag
    return weight1 / (weight0 + weight1)


@uncounted
def draw(
    tree: Tree,
    size: int,
    matrices: Any,
    writes: Words,
    shots: float,
    exact: bool,
    rng: np.random.Generator,
    outcomes: Words,
    counts: Floats,
) -> int:
    """Fill `outcomes` and `counts`, and return how many there are. With `exact`, the counts are expected values.

    The state has `size` amplitudes. Its top `len(writes)` qubits are measured. Each is first turned by
    `matrices[-1 - level]`, and a 1 sets the bits `writes[level]` of the outcome.

    Shots are split between the branches binomially, so neither time nor memory grows with their number.
    """
    depth = len(writes)
    parts, masks, nodes, paths, shares = tree
    paths[0] = 0
    nodes[0, 0], nodes[0, 1], nodes[0, 2], nodes[0, 3] = 0, 0, size, size
    shares[0] = shots
    top = filled = 0
    while top >= 0 and shots > 0:
        level, source, size, room = nodes[top, 0], nodes[top, 1], nodes[top, 2], nodes[top, 3]
        path = paths[top]
        number = shares[top]
        top -= 1
        if level == depth:
            outcomes[filled] = path
            counts[filled] = number
            filled += 1
            continue
        if masks[level] == FREE:
            size //= 2
        chance = _branch(parts, source, room, size, masks[level], matrices, len(matrices) - 1 - level)
        ones = count_ones(number, chance, exact, rng)
        for bit in range(2):
            share = ones if bit else number - ones
            if share > 0:
                top += 1
                nodes[top, 0], nodes[top, 1] = level + 1, room + bit * size
                nodes[top, 2], nodes[top, 3] = size, room + 2 * size
                paths[top] = path | writes[level] if bit else path
                shares[top] = share
    return filled
