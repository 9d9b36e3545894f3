"""Compiled kernels for matrix product states.

The sites below a cut hold one state for each value of its bond. Their *overlaps*, the matrix of inner products of those
states, are all that the sites above need to know of them.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.fusion import Fused
from qshotopt.simulator.outcomes import count_ones
from qshotopt.simulator.statevector_kernels import update_blocks

APPLY_BLOCK, PROJECT, X_IF, Z_IF = range(4)
_REORDER = {"contract", "reassoc"}


class Chain(NamedTuple):
    """Site `s` is the qubit at `place[s]`, and lies between bonds of the dimensions `bond[s]` and `bond[s + 1]`.

    Its tensor has the entries `entry_start[s]:entry_start[s + 1]`, one for each value of the wires that end at it or
    pass it. An entry joins the bonds' values `lower` and `upper`, and is the one-qubit state that the site's actions
    make from |0>. An action is its kind, and then a block or a wire's bit in the entry's number.
    """

    place: Ints
    bond: Ints
    action_start: Ints
    actions: Ints
    entry_start: Ints
    lower: Ints
    upper: Ints


@njit(cache=True, fastmath=_REORDER)
def _fill_entries(chain: Chain, matrices: Any, entries: Any) -> None:
    for site in range(len(chain.place)):
        first = chain.entry_start[site]
        own = entries[first : chain.entry_start[site + 1]]
        for entry in range(len(own)):
            own[entry, 0], own[entry, 1] = 1, 0
        for action in range(chain.action_start[site], chain.action_start[site + 1]):
            kind, what = chain.actions[action, 0], chain.actions[action, 1]
            if kind == APPLY_BLOCK:
                a, b, c, d = matrices[what, 0], matrices[what, 1], matrices[what, 2], matrices[what, 3]
                for entry in range(len(own)):
                    x, y = own[entry, 0], own[entry, 1]
                    own[entry, 0], own[entry, 1] = a * x + b * y, c * x + d * y
                continue
            for entry in range(len(own)):
                bit = entry >> what & 1
                if kind == PROJECT:
                    own[entry, 1 - bit] = 0
                elif bit and kind == X_IF:
                    own[entry, 0], own[entry, 1] = own[entry, 1], own[entry, 0]
                elif bit:
                    own[entry, 1] = -own[entry, 1]


@njit(cache=True, fastmath=_REORDER)
def _carry(chain: Chain, site: int, upwards: bool, kets: Any, bras: Any, known: Any, result: Any, work: Any) -> None:
    """Extend `known[bra, ket]`, the overlaps on one side of a site, over that site. `result` may be `known`."""
    near, far = (chain.lower, chain.upper) if upwards else (chain.upper, chain.lower)
    size, new_size = chain.bond[site + 1 - upwards], chain.bond[site + upwards]
    first, last = chain.entry_start[site], chain.entry_start[site + 1]
    for to in range(new_size):
        for k in range(size):
            work[0, to, k] = work[1, to, k] = 0
    for entry in range(first, last):
        x, y, origin, to = bras[entry, 0].conjugate(), bras[entry, 1].conjugate(), near[entry], far[entry]
        for k in range(np.uint64(size)):
            work[0, to, k] += x * known[origin, k]
            work[1, to, k] += y * known[origin, k]
    for to in range(new_size):
        for k in range(new_size):
            result[to, k] = 0
    for entry in range(first, last):
        x, y, origin, to = kets[entry, 0], kets[entry, 1], near[entry], far[entry]
        for k in range(np.uint64(new_size)):
            result[k, to] += x * work[0, k, origin] + y * work[1, k, origin]


@njit(cache=True, fastmath=_REORDER)
def _read(chain: Chain, site: int, entries: Any, matrix: Any, below: Any, vectors: Any, source: int) -> float:
    """Measure a site after `matrix`, given `vectors[site + 1, source]` on the bond above it.

    Leave in `vectors[site, bit]` the normalized vector on the bond below for each reading, and return P(it reads 1).
    """
    size = chain.bond[site]
    for k in range(size):
        vectors[site, 0, k] = vectors[site, 1, k] = 0
    for entry in range(chain.entry_start[site], chain.entry_start[site + 1]):
        above, k = vectors[site + 1, source, chain.upper[entry]], chain.lower[entry]
        vectors[site, 0, k] += entries[entry, 0] * above
        vectors[site, 1, k] += entries[entry, 1] * above
    for k in range(size):
        x, y = vectors[site, 0, k], vectors[site, 1, k]
        vectors[site, 0, k], vectors[site, 1, k] = matrix[0] * x + matrix[1] * y, matrix[2] * x + matrix[3] * y
    total = weight = 0.0
    for bit in range(2):
        weight = 0.0
        for j in range(np.uint64(size)):
            row = 0.5 * below[site, j, j] * vectors[site, bit, j]  # The overlaps are Hermitian, so half of them do.
            for k in range(j):
                row += below[site, j, k] * vectors[site, bit, k]
            weight += 2 * (vectors[site, bit, j].conjugate() * row).real
        weight = max(weight, 0.0)
        total += weight
        scale = 1 / np.sqrt(weight) if weight > 0 else 0.0
        for k in range(size):
            vectors[site, bit, k] *= scale
    return weight / total if total > 0 else 0.0


@njit(cache=True)
def _room(chain: Chain) -> tuple[Any, Any, Any]:
    """Arrays for the entries, for the overlaps at each cut, and for `_carry` to work in."""
    bond = chain.bond.max()
    overlaps = np.ones((len(chain.bond), bond, bond), np.complex128)
    return np.empty((len(chain.lower), 2), np.complex128), overlaps, np.empty((2, bond, bond), np.complex128)


@njit(cache=True)
def sample(
    chain: Chain, fused: Fused, writes: Words, angles: Floats, shots: Ints, exact: bool, rng: np.random.Generator
) -> tuple[Ints, Words, Floats]:
    """As `statevector_kernels.sample`, but all sites are read. `writes` is by site, and outcomes are rows of words."""
    width, blocks, words = len(chain.place), len(fused.start) - 1, writes.shape[1]
    capacity = 0
    for row in range(len(shots)):
        capacity += 1 << width if exact else min(shots[row], 1 << min(width, 62))
    offsets, outcomes = np.zeros(len(shots) + 1, np.int64), np.zeros((capacity, words), np.uint64)
    counts = np.empty(capacity)
    matrices, seen = np.full((blocks, 4), np.nan + 0j), np.full(angles.shape[1], np.nan)
    entries, below, work = _room(chain)
    vectors = np.ones((width + 1, 2, chain.bond.max()), np.complex128)
    stack_node, stack_shots = np.empty((width + 2, 2), np.int64), np.empty(width + 2)
    reading = np.zeros(width + 1, np.int64)

    filled = 0
    for row in range(len(angles)):
        if update_blocks(fused, angles[row], seen, matrices, 0, blocks - width) or row == 0:
            _fill_entries(chain, matrices, entries)
            for site in range(width - 1):
                _carry(chain, site, True, entries, entries, below[site], below[site + 1], work)
        update_blocks(fused, angles[row], seen, matrices, blocks - width, blocks)
        stack_node[0, 0], stack_node[0, 1], stack_shots[0], top = width, 0, shots[row], 0
        while top >= 0:
            done, number = stack_node[top, 0], stack_shots[top]
            reading[done] = stack_node[top, 1]
            top -= 1
            if done == 0:
                for site in range(width):
                    for word in range(words * reading[site]):
                        outcomes[filled, word] |= writes[site, word]
                counts[filled] = number
                filled += 1
                continue
            tail = matrices[blocks - width + chain.place[done - 1]]
            ones = count_ones(number, _read(chain, done - 1, entries, tail, below, vectors, reading[done]), exact, rng)
            for bit in range(2):
                share = ones if bit else number - ones
                if share > 0:
                    top += 1
                    stack_node[top, 0], stack_node[top, 1], stack_shots[top] = done - 1, bit, share
        offsets[row + 1] = filled
    return offsets, outcomes[:filled].copy(), counts[:filled].copy()


@njit(cache=True)
def _turn(chain: Chain, site: int, matrix: Any, source: Any, target: Any) -> None:
    for entry in range(chain.entry_start[site], chain.entry_start[site + 1]):
        x, y = source[entry, 0], source[entry, 1]
        target[entry, 0], target[entry, 1] = matrix[0] * x + matrix[1] * y, matrix[2] * x + matrix[3] * y


@njit(cache=True)
def expectations(chain: Chain, fused: Fused, operators: Any, factors: Ints, angles: Floats) -> Floats:
    """For each row and term, the expectation of the product of `operators[factors[term, site]]`, the first being I."""
    width, blocks = len(chain.place), len(fused.start) - 1
    matrices, seen = np.full((blocks, 4), np.nan + 0j), np.full(angles.shape[1], np.nan)
    entries, below, work = _room(chain)
    kets, above, inner = entries.copy(), below.copy(), below[0].copy()
    result = np.zeros((len(angles), len(factors)))
    for row in range(len(angles)):
        update_blocks(fused, angles[row], seen, matrices, 0, blocks)
        _fill_entries(chain, matrices, entries)
        for site in range(width):
            _turn(chain, site, matrices[blocks - width + chain.place[site]], entries, entries)
            _carry(chain, site, True, entries, entries, below[site], below[site + 1], work)
        for site in range(width - 1, -1, -1):
            _carry(chain, site, False, entries, entries, above[site + 1], above[site], work)
        for term in range(len(factors)):
            first, last = 0, width
            while first < last - 1 and not factors[term, first]:
                first += 1
            while first < last - 1 and not factors[term, last - 1]:
                last -= 1
            for site in range(first, last):
                _turn(chain, site, operators[factors[term, site]], entries, kets)
                _carry(chain, site, True, kets, entries, below[first] if site == first else inner, inner, work)
            for j in range(chain.bond[last]):
                for k in range(chain.bond[last]):
                    result[row, term] += (inner[j, k] * above[last, j, k]).real
    return result
