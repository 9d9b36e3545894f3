"""Compiled kernels for pure states.

Rows are simulated eight at a time, with the row axis innermost. Neighbouring rows that differ only in the tail (the
same state measured in several bases) share one lane. The tail is applied while sampling, one qubit at a time, and only
along the branches that some shot takes: a row with few shots costs a few passes over its state.
"""

from typing import Any

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.fusion import BLOCK, CONSTANT, Fused
from qshotopt.simulator.lanes import LANES, aligned_zeros, load, splat, store
from qshotopt.simulator.outcomes import draw, empty_histograms, new_tree

CX, CZ = 0, 1


@njit(cache=True)
def update_blocks(fused: Fused, angles: Floats, seen: Floats, matrices: Any, first: int, last: int) -> bool:
    """Rebuild those of the blocks `first:last` whose angles differ from `seen`, and say whether any did."""
    start, axis, index, constants = fused.start, fused.axis, fused.source, fused.constants
    any_changed = False
    for block in range(first, last):
        changed = np.isnan(matrices[block, 0].real)
        for factor in range(start[block], start[block + 1]):
            if axis[factor] != CONSTANT and seen[index[factor]] != angles[index[factor]]:
                seen[index[factor]] = angles[index[factor]]
                changed = True
        if not changed:
            continue
        any_changed = True
        a, b, c, d = 1 + 0j, 0j, 0j, 1 + 0j
        for factor in range(start[block], start[block + 1]):
            k = index[factor]
            if axis[factor] == CONSTANT:
                p, q, r, s = constants[k, 0, 0], constants[k, 0, 1], constants[k, 1, 0], constants[k, 1, 1]
            else:
                cos, sin = np.cos(angles[k] / 2), np.sin(angles[k] / 2)
                if axis[factor] == 1:
                    p, q, r, s = complex(cos, 0), complex(0, -sin), complex(0, -sin), complex(cos, 0)
                elif axis[factor] == 2:
                    p, q, r, s = complex(cos, 0), complex(-sin, 0), complex(sin, 0), complex(cos, 0)
                else:
                    p, q, r, s = complex(cos, -sin), 0j, 0j, complex(cos, sin)
            a, b, c, d = p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d
        matrices[block, 0], matrices[block, 1], matrices[block, 2], matrices[block, 3] = a, b, c, d
    return any_changed


@njit(cache=True, inline="always")
def _insert_zero(number: int, bit: int) -> int:
    return (number >> bit << (bit + 1)) | (number & ((1 << bit) - 1))


@njit(cache=True)
def _evolve(operations: Ints, gates: Floats, initial: Any, state: Floats) -> None:
    """Run the body in every lane. Amplitude `i` is `state[2 * i] + 1j * state[2 * i + 1]`, and likewise `gates`."""
    size = len(initial)
    for i in range(size):
        store(state, 2 * i, splat(initial[i].real))
        store(state, 2 * i + 1, splat(initial[i].imag))
    for step in range(len(operations)):
        kind, first, second = operations[step, 0], operations[step, 1], operations[step, 2]
        if kind == BLOCK:
            at = 8 * second
            ar, ai, br, bi = load(gates, at), load(gates, at + 1), load(gates, at + 2), load(gates, at + 3)
            cr, ci, dr, di = load(gates, at + 4), load(gates, at + 5), load(gates, at + 6), load(gates, at + 7)
            for pair in range(size // 2):
                i = 2 * _insert_zero(pair, first)
                j = i + (2 << first)
                xr, xi, yr, yi = load(state, i), load(state, i + 1), load(state, j), load(state, j + 1)
                store(state, i, ar * xr - ai * xi + br * yr - bi * yi)
                store(state, i + 1, ar * xi + ai * xr + br * yi + bi * yr)
                store(state, j, cr * xr - ci * xi + dr * yr - di * yi)
                store(state, j + 1, cr * xi + ci * xr + dr * yi + di * yr)
            continue
        low, high = min(first, second), max(first, second)
        for quartet in range(size // 4):
            i = 2 * _insert_zero(_insert_zero(quartet, low), high) + (2 << first)
            j = i + (2 << second)
            yr, yi = load(state, j), load(state, j + 1)
            if kind == CZ:
                store(state, j, splat(0.0) - yr)
                store(state, j + 1, splat(0.0) - yi)
            else:
                store(state, j, load(state, i))
                store(state, j + 1, load(state, i + 1))
                store(state, i, yr)
                store(state, i + 1, yi)


@njit(cache=True, inline="always")
def _fill_lane(gates: Floats, lane: int, matrices: Any) -> None:
    for block in range(len(gates) // 8):
        for k in range(4):
            gates[8 * block + 2 * k, lane] = matrices[block, k].real
            gates[8 * block + 2 * k + 1, lane] = matrices[block, k].imag


@njit(cache=True)
def amplitudes(fused: Fused, initial: Any, angles: Floats) -> Any:
    """Each row's state after `fused.operations`."""
    size, rows, blocks = len(initial), len(angles), len(fused.start) - 1
    state, gates = aligned_zeros(2 * size), aligned_zeros(8 * blocks)
    matrices, seen = np.full((blocks, 4), np.nan + 0j), np.full(angles.shape[1], np.nan)
    result = np.empty((rows, size), np.complex128)
    for done in range(0, rows, LANES):
        lanes = min(LANES, rows - done)
        for lane in range(lanes):
            update_blocks(fused, angles[done + lane], seen, matrices, 0, blocks)
            _fill_lane(gates, lane, matrices)
        _evolve(fused.operations, gates, initial, state)
        for i in range(size):
            for lane in range(lanes):
                result[done + lane, i] = complex(state[2 * i, lane], state[2 * i + 1, lane])
    return result


@njit(cache=True, fastmath={"contract", "reassoc"})
def sample(
    fused: Fused, initial: Any, writes: Words, angles: Floats, shots: Ints, exact: bool, rng: np.random.Generator
) -> tuple[Ints, Words, Floats]:
    """Histogram each row's shots, or with `exact` give their expected counts."""
    size, depth, rows = len(initial), len(writes), len(angles)
    blocks = len(fused.start) - 1
    body = blocks - int(np.log2(size) + 0.5)
    offsets, outcomes, counts = empty_histograms(shots, depth, exact)

    state, gates = aligned_zeros(2 * size), aligned_zeros(8 * body)
    matrices, seen = np.full((blocks, 4), np.nan + 0j), np.full(angles.shape[1], np.nan)
    lane_of = np.empty(rows, np.int64)
    tree = new_tree(blocks - body)
    parts = tree.parts

    done = filled = 0
    while done < rows:
        stop, lanes = done, 0
        while stop < rows:
            if update_blocks(fused, angles[stop], seen, matrices, 0, body) or lanes == 0:
                if lanes == LANES:
                    break
                _fill_lane(gates, lanes, matrices)
                lanes += 1
            lane_of[stop] = lanes - 1
            stop += 1
        _evolve(fused.operations, gates, initial, state)

        for row in range(done, stop):
            lane = lane_of[row]
            if row == done or lane != lane_of[row - 1]:
                for i in range(size):
                    parts[0, i], parts[1, i] = state[2 * i, lane], state[2 * i + 1, lane]
            update_blocks(fused, angles[row], seen, matrices, body, blocks)
            number = float(shots[row])
            filled += draw(tree, size, matrices, writes, number, exact, rng, outcomes[filled:], counts[filled:])
            offsets[row + 1] = filled
        done = stop
    return offsets, outcomes[:filled].copy(), counts[:filled].copy()
