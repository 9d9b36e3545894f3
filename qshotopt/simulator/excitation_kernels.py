"""Compiled kernels for sparse pure states, and the excitations that act on them.

A row pays only for what differs from the row before it. The same state in another basis is not computed again, and a
shifted excitation starts from the saved state before it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.fusion import Fused
from qshotopt.simulator.lanes import parity
from qshotopt.simulator.outcomes import count_ones, empty_histograms
from qshotopt.simulator.statevector_kernels import update_blocks

_ROUNDING = 1e-14  # A sum that is smaller than this, next to its terms, is taken to be 0.


class Excitations(NamedTuple):
    """Excitation `e` is the rotations `start[e]:start[e + 1]`, and rotation `r` takes column `r` of the angles.

    Its string is `sign[r] * X**flips[e] * Z**z[e]` (times i if that is not Hermitian), times `Z**parities[e, k]` for
    each bit `k` of `code[r]`.
    """

    flips: Ints
    z: Ints
    num_parities: Ints
    parities: Ints
    start: Ints
    code: Ints
    sign: Ints


class _Sparse(NamedTuple):
    """Basis state `basis[k]` has `amplitude[k]`, for `k` below a count that is kept apart.

    `place` is the inverse of `basis`. Entries are only ever appended, so a stale place is told by its state and none
    needs clearing.
    """

    basis: Ints
    amplitude: Any
    place: Ints


@njit(cache=True)
def _sparse(initial: Any) -> tuple[_Sparse, int]:
    size, count = len(initial), 0
    state = _Sparse(np.zeros(size, np.int64), np.empty(size, np.complex128), np.zeros(size, np.int64))
    for i in range(size):
        if initial[i] != 0:
            state.basis[count], state.amplitude[count], state.place[i] = i, initial[i], count
            count += 1
    return state, count


@njit(cache=True)
def _update_turns(body: Excitations, angles: Floats, seen: Floats, turns: Floats) -> int:
    """Update `turns[e, parities]`, the cosine and sine of each pair's angle. Return the first `e` changed."""
    start, code, sign, count = body.start, body.code, body.sign, len(body.flips)
    differences = 0
    for r in range(len(seen)):  # Without a branch, this loop vectorizes.
        differences += seen[r] != angles[r]
    first = count
    for e in range(count if differences else 0):
        changed, scale = False, 0.0
        for r in range(start[e], start[e + 1]):
            changed |= seen[r] != angles[r]
            seen[r] = angles[r]
            scale += abs(angles[r])
        if not changed:
            continue
        first = min(first, e)
        for parities in range(1 << body.num_parities[e]):
            angle = 0.0
            for r in range(start[e], start[e + 1]):
                angle += angles[r] * sign[r] * (0.5 - parity(code[r] & parities))
            if abs(angle) <= _ROUNDING * scale:
                turns[e, parities, 0], turns[e, parities, 1] = 1.0, 0.0
            else:
                turns[e, parities, 0], turns[e, parities, 1] = np.cos(angle), np.sin(angle)
    return first


@njit(cache=True)
def _evolve(body: Excitations, turns: Floats, first: int, last: int, state: _Sparse, count: int) -> int:
    """Apply the excitations `first:last`, and return the new count of amplitudes."""
    index, amplitude, place = state
    masks = body.parities
    for e in range(first, last):
        flips, z, num_parities = body.flips[e], body.z[e], body.num_parities[e]
        is_idle = True
        for parities in range(1 << num_parities):
            is_idle &= turns[e, parities, 1] == 0
        if is_idle:
            continue
        unit = 1 + 0j if parity(flips & z) else -1j
        for k in range(count):
            i, parities = index[k], 0
            for bit in range(num_parities):
                parities |= parity(i & masks[e, bit]) << bit
            cos, sin = turns[e, parities, 0], turns[e, parities, 1]
            if sin == 0:
                continue
            moved = unit * (sin * (1 - 2 * parity(i & z)))
            if flips == 0:
                amplitude[k] *= cos + moved
                continue
            other = place[i ^ flips]
            if other >= count or index[other] != i ^ flips:
                other = count
                index[other], amplitude[other], place[i ^ flips] = i ^ flips, 0, other
                count += 1
            if other > k:
                a, b = amplitude[k], amplitude[other]
                amplitude[k], amplitude[other] = cos * a - moved.conjugate() * b, cos * b + moved * a
    return count


@njit(cache=True, inline="always")
def _weight(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag


@njit(cache=True)
def _measure(
    index: Ints, amplitude: Any, first: int, last: int, half: int, a: complex, b: complex, c: complex, d: complex
) -> tuple[int, int, int, int, float]:
    """Apply a matrix to the qubit of value `half`, the highest left in the sorted entries `first:last`, and read it.

    Return the ranges of the entries that follow a 0 and a 1, and the probability of 1. A qubit that is read along Z
    only divides the range. Otherwise the two halves are merged into new entries, from `2 * half` and `3 * half`.
    """
    middle, weight0, weight1 = first, 0.0, 0.0
    while middle < last and not index[middle] & half:
        weight0 += _weight(amplitude[middle])
        middle += 1
    if min(_weight(a), _weight(b)) < _ROUNDING**2:
        for k in range(middle, last):
            weight1 += _weight(amplitude[k])
        if _weight(a) > _weight(b):
            # The halves keep their amplitudes, since a phase on a whole branch cannot be seen.
            return first, middle, middle, last, weight1 / (weight0 + weight1)
        return middle, last, first, middle, weight0 / (weight0 + weight1)
    i, j, count, weight0 = first, middle, 0, 0.0
    while i < middle or j < last:
        left, right = index[i] & (half - 1) if i < middle else half, index[j] & (half - 1) if j < last else half
        takes_left, takes_right = left <= right, right <= left
        x, y = amplitude[i] if takes_left else 0j, amplitude[j] if takes_right else 0j
        zero, one = a * x + b * y, c * x + d * y
        index[2 * half + count] = index[3 * half + count] = min(left, right)
        amplitude[2 * half + count], amplitude[3 * half + count] = zero, one
        weight0 += _weight(zero)
        weight1 += _weight(one)
        i, j, count = i + takes_left, j + takes_right, count + 1
    return 2 * half, 2 * half + count, 3 * half, 3 * half + count, weight1 / (weight0 + weight1)


@njit(cache=True)
def _sort_into(state: _Sparse, count: int, index: Ints, amplitude: Any, first: int) -> int:
    """Write the entries in order of their index, from `first` on, and return where they end."""
    present = np.zeros((len(state.basis) + 63) // 64, np.int64)
    for k in range(count):
        if _weight(state.amplitude[k]) > _ROUNDING**2:
            present[state.basis[k] >> 6] |= 1 << (state.basis[k] & 63)
    for word in range(len(present)):
        for bit in range(64 if present[word] else 0):
            if present[word] >> bit & 1:
                index[first], amplitude[first] = 64 * word + bit, state.amplitude[state.place[64 * word + bit]]
                first += 1
    return first


@njit(cache=True)
def _copy(source: Any, target: Any, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@njit(cache=True)
def sample(
    body: Excitations,
    tail: Fused,
    initial: Any,
    writes: Words,
    angles: Floats,
    shots: Ints,
    exact: bool,
    rng: np.random.Generator,
) -> tuple[Ints, Words, Floats]:
    """As `statevector_kernels.sample`. The angles of the tail follow those of the body."""
    size, depth, width, steps, slots = len(initial), len(writes), len(tail.start) - 1, len(body.flips), len(body.code)
    offsets, outcomes, counts = empty_histograms(shots, depth, exact)
    turns, seen = np.empty((steps, 1 << body.parities.shape[1], 2)), np.full(slots, np.nan)
    matrices, seen_tail = np.full((width, 4), np.nan + 0j), np.full(angles.shape[1] - slots, np.nan)
    state, initial_count = _sparse(initial)
    start, saved = state.amplitude[:initial_count].copy(), np.empty(size, np.complex128)
    saved_step, saved_count = steps + 1, 0
    index, amplitude = np.empty(3 * size + 1, np.int64), np.empty(3 * size + 1, np.complex128)
    stack_node, stack_bits = np.empty((depth + 2, 3), np.int64), np.empty(depth + 2, np.uint64)
    stack_shots = np.empty(depth + 2)

    filled = root_end = 0
    for row in range(len(angles)):
        changed = _update_turns(body, angles[row], seen, turns)
        if changed < steps or row == 0:
            if saved_step > changed:
                saved_step, saved_count = 0, initial_count
                _copy(start, saved, saved_count)
            _copy(saved, state.amplitude, saved_count)
            saved_step, saved_count = changed, _evolve(body, turns, saved_step, changed, state, saved_count)
            _copy(state.amplitude, saved, saved_count)
            count = _evolve(body, turns, changed, steps, state, saved_count)
            root_end = _sort_into(state, count, index, amplitude, 2 * size)
        update_blocks(tail, angles[row, slots:], seen_tail, matrices, 0, width)

        stack_node[0, 0], stack_node[0, 1], stack_node[0, 2] = 0, 2 * size, root_end
        stack_bits[0], stack_shots[0], top = 0, shots[row], 0
        while top >= 0:
            level, first, last = stack_node[top, 0], stack_node[top, 1], stack_node[top, 2]
            bits, number = stack_bits[top], stack_shots[top]
            top -= 1
            if level == depth:
                outcomes[filled], counts[filled] = bits, number
                filled += 1
                continue
            q = width - 1 - level
            a, b, c, d = matrices[q, 0], matrices[q, 1], matrices[q, 2], matrices[q, 3]
            first0, last0, first1, last1, p = _measure(index, amplitude, first, last, 1 << q, a, b, c, d)
            ones = count_ones(number, p, exact, rng)
            if ones < number:
                top += 1
                stack_node[top, 0], stack_node[top, 1], stack_node[top, 2] = level + 1, first0, last0
                stack_bits[top], stack_shots[top] = bits, number - ones
            if ones > 0:
                top += 1
                stack_node[top, 0], stack_node[top, 1], stack_node[top, 2] = level + 1, first1, last1
                stack_bits[top], stack_shots[top] = bits | writes[level], ones
        offsets[row + 1] = filled
    return offsets, outcomes[:filled].copy(), counts[:filled].copy()


@njit(cache=True)
def amplitudes(body: Excitations, tail: Fused, initial: Any, angles: Floats) -> Any:
    """Each row's final state, with all its amplitudes."""
    size, width, steps, slots = len(initial), len(tail.start) - 1, len(body.flips), len(body.code)
    turns, seen = np.empty((steps, 1 << body.parities.shape[1], 2)), np.full(slots, np.nan)
    matrices, seen_tail = np.full((width, 4), np.nan + 0j), np.full(angles.shape[1] - slots, np.nan)
    result = np.zeros((len(angles), size), np.complex128)
    for row in range(len(angles)):
        _update_turns(body, angles[row], seen, turns)
        state, count = _sparse(initial)
        for k in range(_evolve(body, turns, 0, steps, state, count)):
            result[row, state.basis[k]] = state.amplitude[k]
        update_blocks(tail, angles[row, slots:], seen_tail, matrices, 0, width)
        for q in range(width):
            for k in range(4):
                if _weight(matrices[q, k]) < _ROUNDING**2:
                    matrices[q, k] = 0  # So that amplitudes of 0 stay 0.
            a, b, c, d = matrices[q, 0], matrices[q, 1], matrices[q, 2], matrices[q, 3]
            for i in range(size):
                if not i >> q & 1:
                    x, y = result[row, i], result[row, i | 1 << q]
                    result[row, i], result[row, i | 1 << q] = a * x + b * y, c * x + d * y
    return result
