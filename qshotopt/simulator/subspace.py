"""Kernels for a pure state that is held only on the basis states which its gates can have reached.

Pauli strings take |0...0> to the basis states that are sums, modulo 2, of the sets of qubits that they flip. If `rank`
of those sets are independent, the state has `2**rank` amplitudes, and amplitude `j` belongs to the sum of the vectors
`span[k]` for the bits `k` of `j`. A molecule's symmetries keep the rank well below its number of qubits.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints
from qshotopt.simulator.lanes import LANES, aligned_zeros, bit_count, exchanged, load, parity, splat, store, uncounted
from qshotopt.simulator.outcomes import CONSTANT_ONE, FREE, Tree

_LANE_BITS = 3
_SIGNS = np.array([[(-1.0) ** (lane & z).bit_count() for lane in range(LANES)] for z in range(LANES)])


class State(NamedTuple):
    """Rows `2 * i` and `2 * i + 1` of `amplitudes` are the real and imaginary parts of those from `LANES * i` on."""

    amplitudes: Floats
    span: Ints  # No vector has the lowest bit of an earlier one. The last entry is the rank.


@njit(cache=True)
def rows_of(rank: int) -> int:
    """The rows of `amplitudes` that are in use."""
    return 2 << max(rank - _LANE_BITS, 0)


@njit(cache=True)
def new_state(width: int) -> State:
    """All qubits at 0."""
    state = State(aligned_zeros(rows_of(width)), np.zeros(width + 1, np.int64))
    state.amplitudes[0, 0] = 1.0
    return state


@uncounted
def copy_state(source: State, target: State) -> None:
    for k in range(len(source.span)):
        target.span[k] = source.span[k]
    for row in range(rows_of(source.span[-1])):
        store(target.amplitudes, row, load(source.amplitudes, row))


@uncounted
def clear(amplitudes: Floats, first: int, last: int) -> None:
    for row in range(first, last):
        store(amplitudes, row, splat(0.0))


@uncounted
def admit(state: State, flips: int) -> int:
    """The bits of an amplitude's index that change when these qubits flip. The span grows if it must."""
    span = state.span
    rank = span[-1]
    bits = 0
    for k in range(rank):
        if flips & span[k] & -span[k]:
            flips ^= span[k]
            bits |= 1 << k
    if flips:
        span[rank] = flips
        span[-1] = rank + 1
        bits |= 1 << rank
        clear(state.amplitudes, rows_of(rank), rows_of(rank + 1))
    return bits


@uncounted
def _sign_bits(span: Ints, z: int) -> int:
    """The bits of an amplitude's index whose parity is that of the qubits `z`."""
    bits = 0
    for k in range(span[-1]):
        bits |= parity(span[k] & z) << k
    return bits


@uncounted
def add_string(target: Floats, keep: float, weight: complex, x: int, z: int, state: State) -> None:
    """`target = keep * target + weight * X**x Z**z state`, where `target` may be the state's own amplitudes."""
    x = admit(state, x)
    z = _sign_bits(state.span, z)
    if parity(x & z):
        weight = -weight  # From here on, a sign goes by the index that an amplitude moves to.
    source = state.amplitudes
    lane_flips = x & LANES - 1
    row_flips = x >> _LANE_BITS << 1
    row_signs = z >> _LANE_BITS << 1
    signs = load(_SIGNS, z & LANES - 1)
    kept = splat(keep)
    partner_sign = splat(1.0 - 2 * parity(row_flips & row_signs))
    rows = rows_of(state.span[-1])
    below = (row_flips & -row_flips) - 1  # A pair of rows is found from its member without the lowest flipped bit.
    for count in range(0, rows // 2 if row_flips else rows, 2):
        i = (count & ~below) << 1 | count & below
        j = i ^ row_flips
        sign = signs * splat(1.0 - 2 * parity(i & row_signs))
        real = sign * splat(weight.real)
        imag = sign * splat(weight.imag)
        i_real, i_imag = load(source, i), load(source, i + 1)
        j_real, j_imag = load(source, j), load(source, j + 1)
        if lane_flips:
            i_real, i_imag = exchanged(i_real, lane_flips), exchanged(i_imag, lane_flips)
            j_real, j_imag = exchanged(j_real, lane_flips), exchanged(j_imag, lane_flips)
        store(target, i, kept * load(target, i) + real * j_real - imag * j_imag)
        store(target, i + 1, kept * load(target, i + 1) + real * j_imag + imag * j_real)
        if row_flips:
            real = real * partner_sign
            imag = imag * partner_sign
            store(target, j, kept * load(target, j) + real * i_real - imag * i_imag)
            store(target, j + 1, kept * load(target, j + 1) + real * i_imag + imag * i_real)


@njit(cache=True, fastmath=True)
def squared_norm(amplitudes: Floats, rows: int) -> float:
    total = 0.0
    for row in range(rows):
        for lane in range(LANES):
            total += amplitudes[row, lane] ** 2
    return total


@njit(cache=True)
def lay_out(state: State, x: int, z: int, tree: Tree) -> int:
    """Put `X**x Z**z state` into the tree, and return its size.

    The lowest qubit of each vector of the span is free, and every other qubit is a parity of lower free ones.
    """
    span = state.span
    rank = span[-1]
    width = len(span) - 1
    masks = tree.masks
    parts = tree.parts
    free = 0
    for k in range(rank):
        free |= span[k] & -span[k]
    reduced = span.copy()  # These vectors have one free qubit each. The last entry is the offset, which has none.
    reduced[-1] = x
    for k in range(rank - 1, -1, -1):
        for other in range(-1, k):
            if reduced[other] & span[k] & -span[k]:
                reduced[other] ^= reduced[k]
    for level in range(width):
        qubit = 1 << width - 1 - level
        masks[level] = FREE
        if not free & qubit:
            masks[level] = CONSTANT_ONE if reduced[-1] & qubit else 0
            for k in range(rank):
                if reduced[k] & qubit:
                    masks[level] |= _extract(reduced[k], free)

    moves = reduced  # How the place in the tree changes from one index to the next, by the index's trailing zeros.
    move = 0
    for k in range(rank):
        move ^= _extract(span[k], free)
        moves[k] = move
    z = _sign_bits(span, z)
    place = _extract(x, free)
    for j in range(1 << rank):
        sign = 1.0 - 2 * parity(j & z)
        row, lane = np.uint64(j >> _LANE_BITS << 1), np.uint64(j & LANES - 1)
        parts[0, np.uint64(place)] = sign * state.amplitudes[row, lane]
        parts[1, np.uint64(place)] = sign * state.amplitudes[row + np.uint64(1), lane]
        place ^= moves[np.uint64(bit_count(j & ~(j + 1)))]
    return 1 << rank


@njit(cache=True)
def _extract(bits: int, mask: int) -> int:
    """The bits that the mask selects, moved next to each other."""
    packed = 0
    bits &= mask
    while bits:
        lowest = bits & -bits
        packed |= 1 << bit_count(mask & lowest - 1)
        bits ^= lowest
    return packed
