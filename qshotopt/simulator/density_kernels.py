"""Compiled kernels for mixed states, held as the real expectation values of all 4^n Pauli strings.

In this basis a rotation mixes two components, and a noisy Clifford gate has a few dozen non-zero entries in 256.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.fusion import CONSTANT, Fused
from qshotopt.simulator.lanes import LANES, aligned_zeros, load, splat, store
from qshotopt.simulator.outcomes import count_ones, empty_histograms
from qshotopt.simulator.sharing import Bodies

NO_BLOCK = -1


class Pairs(NamedTuple):
    """A circuit's body as two-qubit channels, each of which first applies a block of one-qubit gates to its qubits."""

    qubits: Ints  # (pairs, 2)
    blocks: Ints  # (pairs, 2): the block on each qubit, or `NO_BLOCK`
    start: Ints  # the entries in row `r` of the transfer matrix of pair `p` begin at `start[16 * p + r]`
    column: Ints
    entry: Floats


@njit(cache=True)
def update_blocks(fused: Fused, angles: Floats, seen: Floats, matrices: Floats, first: int, last: int) -> None:
    """Rebuild the transfer matrices of those of the blocks `first:last` whose angles differ from `seen`."""
    start, axis, index, constants = fused.start, fused.axis, fused.source, fused.constants
    for block in range(first, last):
        changed = np.isnan(matrices[block, 0, 0])
        for factor in range(start[block], start[block + 1]):
            if axis[factor] != CONSTANT and seen[index[factor]] != angles[index[factor]]:
                seen[index[factor]] = angles[index[factor]]
                changed = True
        if not changed:
            continue
        m = matrices[block]
        for i in range(4):
            for j in range(4):
                m[i, j] = i == j
        for factor in range(start[block], start[block + 1]):
            k = index[factor]
            if axis[factor] == CONSTANT:
                for j in range(4):
                    w, x, y, z = m[0, j], m[1, j], m[2, j], m[3, j]
                    for i in range(4):
                        m[i, j] = constants[k, i, 0] * w + constants[k, i, 1] * x
                        m[i, j] += constants[k, i, 2] * y + constants[k, i, 3] * z
            else:
                cos, sin = np.cos(angles[k]), np.sin(angles[k])
                p, q = axis[factor] % 3 + 1, (axis[factor] + 1) % 3 + 1
                for j in range(4):
                    m[p, j], m[q, j] = cos * m[p, j] - sin * m[q, j], sin * m[p, j] + cos * m[q, j]


@njit(cache=True, inline="always")
def _insert_identity(number: int, qubit: int) -> int:
    return (number >> (2 * qubit) << (2 * qubit + 2)) | (number & ((1 << (2 * qubit)) - 1))


@njit(cache=True)
def _apply_block(state: Floats, at: int, stride: int, gates: Floats, block: int) -> None:
    """Transform the four components from `at` on. A channel keeps the trace, so the identity's component stays."""
    w = load(state, at)
    x = load(state, at + stride)
    y = load(state, at + 2 * stride)
    z = load(state, at + 3 * stride)
    for k in range(1, 4):
        row = 16 * block + 4 * k
        value = load(gates, row) * w + load(gates, row + 1) * x + load(gates, row + 2) * y + load(gates, row + 3) * z
        store(state, at + k * stride, value)


@njit(cache=True)
def _evolve(state: Floats, pairs: Pairs, gates: Floats, first: int, last: int) -> None:
    """Apply the pairs `first:last` in every lane, each in one pass over the state."""
    local = aligned_zeros(16)
    places = np.empty(16, np.int64)
    for pair in range(first, last):
        a = pairs.qubits[pair, 0]
        b = pairs.qubits[pair, 1]
        for k in range(16):
            places[k] = (k % 4 << 2 * a) + (k // 4 << 2 * b)
        block_a = pairs.blocks[pair, 0]
        block_b = pairs.blocks[pair, 1]
        start = pairs.start[16 * pair :]
        for rest in range(len(state) // 16):
            base = _insert_identity(_insert_identity(rest, min(a, b)), max(a, b))
            for k in range(16):
                store(local, k, load(state, base + places[k]))
            if block_a != NO_BLOCK:
                for k in range(4):
                    _apply_block(local, 4 * k, 1, gates, block_a)
            if block_b != NO_BLOCK:
                for k in range(4):
                    _apply_block(local, k, 4, gates, block_b)
            for k in range(16):
                total = splat(0.0)
                for i in range(np.uint64(start[k]), np.uint64(start[k + 1])):  # Unsigned: no wrap-around check.
                    total = total + splat(pairs.entry[i]) * load(local, pairs.column[i])
                store(state, base + places[k], total)


@njit(cache=True)
def _fill_lane(gates: Floats, lane: int, matrices: Floats) -> None:
    entries = matrices.reshape(-1)
    for k in range(len(gates)):
        gates[k, lane] = entries[k]


@njit(cache=True)
def _all_zeros(width: int) -> Floats:
    """The state |0...0> in every lane: each string of I and Z has the value 1."""
    state = aligned_zeros(4**width)
    for bits in range(1 << width):
        at = 0
        for qubit in range(width):
            at += 3 * (bits >> qubit & 1) << 2 * qubit
        store(state, at, splat(1.0))
    return state


@njit(cache=True)
def expectations(fused: Fused, pairs: Pairs, width: int, wanted: Ints, angles: Floats) -> Floats:
    """The components `wanted` of each row's final state."""
    blocks = len(fused.start) - 1
    gates = aligned_zeros(16 * blocks)
    matrices = np.full((blocks, 4, 4), np.nan)
    seen = np.full(angles.shape[1], np.nan)
    result = np.empty((len(angles), len(wanted)))
    for done in range(0, len(angles), LANES):
        lanes = min(LANES, len(angles) - done)
        for lane in range(lanes):
            update_blocks(fused, angles[done + lane], seen, matrices, 0, blocks)
            _fill_lane(gates, lane, matrices)
        state = _all_zeros(width)
        _evolve(state, pairs, gates, 0, len(pairs.qubits))
        for qubit in range(width):
            for rest in range(len(state) // 4):
                _apply_block(state, _insert_identity(rest, qubit), 4**qubit, gates, blocks - width + qubit)
        for lane in range(lanes):
            for k in range(len(wanted)):
                result[done + lane, k] = state[wanted[k], lane]
    return result


@njit(cache=True)
def update_effects(tails: Floats, readouts: Floats, effects: Floats) -> None:
    """Fold each measured qubit's last block into its readout, from the highest qubit down.

    `effects[level, bit]` times the qubit's components I, X, Y and Z before that block is the chance of reading `bit`.
    """
    for level in range(len(readouts)):
        tail = tails[len(tails) - 1 - level]
        for bit in range(2):
            for k in range(4):
                effects[level, bit, k] = readouts[level, bit, 0] * tail[0, k] + readouts[level, bit, 1] * tail[3, k]


@njit(cache=True, fastmath=True, _nrt=False)
def _condition(parent: Floats, effect: Floats, child: Floats) -> None:
    """The state of the lower qubits after a reading of the top one, times the chance of that reading."""
    size = len(child)
    w, x, y, z = effect
    ws, xs, ys, zs = parent[:size], parent[size : 2 * size], parent[2 * size : 3 * size], parent[3 * size :]
    for i in range(size):
        child[i] = w * ws[i] + x * xs[i] + y * ys[i] + z * zs[i]


@njit(cache=True)
def _draw(
    tree: Floats,
    effects: Floats,
    writes: Words,
    shots: float,
    exact: bool,
    rng: np.random.Generator,
    outcomes: Words,
    counts: Floats,
) -> int:
    """Split the shots between the readings of each qubit in turn, and return the number of outcomes.

    The state of `k` qubits is at `tree[4**k : 2 * 4**k]`. Only the branches that some shot takes are followed.
    """
    depth = len(writes)
    waiting = np.zeros(depth)  # At each level, the shots that read 1 and are still to be followed.
    path = np.zeros(depth + 1, np.uint64)
    level = filled = 0
    while True:
        if level < depth:
            size = 4 ** (depth - 1 - level)
            weight = 0.0
            for k in range(4):
                weight += effects[level, 1, k] * tree[(4 + k) * size]
            chance = min(max(weight / tree[4 * size], 0.0), 1.0) if tree[4 * size] > 0 else 0.0
            waiting[level] = count_ones(shots, chance, exact, rng)
            shots -= waiting[level]
            bit = 0
        else:
            outcomes[filled] = path[depth]
            counts[filled] = shots
            filled += 1
            shots = 0.0
            level -= 1
        if shots <= 0:
            while level >= 0 and waiting[level] <= 0:
                level -= 1
            if level < 0:
                return filled
            shots = waiting[level]
            waiting[level] = 0.0
            bit = 1
        size = 4 ** (depth - 1 - level)
        _condition(tree[4 * size : 8 * size], effects[level, bit], tree[size : 2 * size])
        path[level + 1] = path[level] | writes[level] if bit else path[level]
        level += 1


@njit(cache=True)
def sample(
    fused: Fused,
    pairs: Pairs,
    width: int,
    readouts: Floats,
    writes: Words,
    angles: Floats,
    bodies: Bodies,
    shots: Ints,
    exact: bool,
    rng: np.random.Generator,
) -> tuple[Ints, Words, Floats]:
    """Histogram the shots of `bodies.rows`, in that order, or with `exact` give their expected counts."""
    blocks = len(fused.start) - 1
    tail = blocks - width
    matrices = np.full((blocks, 4, 4), np.nan)
    seen = np.full(angles.shape[1], np.nan)
    gates = aligned_zeros(16 * tail)
    trunk_gates = aligned_zeros(16 * tail)
    update_blocks(fused, bodies.trunk, seen, matrices, 0, tail)
    for lane in range(LANES):
        _fill_lane(trunk_gates, lane, matrices)

    size = 4 ** len(writes)
    stride = 4**width // size  # Qubits that are not measured are traced out: only their identity is kept.
    tree = np.empty(2 * size)
    effects = np.empty((len(writes), 2, 4))
    offsets, outcomes, counts = empty_histograms(shots, len(writes), exact)
    trunk = _all_zeros(width)
    branch = aligned_zeros(len(trunk) if len(bodies.fork) > LANES else 0)
    fork = 0
    for done in range(0, len(bodies.fork), LANES):
        _evolve(trunk, pairs, trunk_gates, fork, bodies.fork[done])
        fork = bodies.fork[done]
        lanes = min(LANES, len(bodies.fork) - done)
        for lane in range(lanes):
            update_blocks(fused, angles[bodies.rows[bodies.start[done + lane]]], seen, matrices, 0, tail)
            _fill_lane(gates, lane, matrices)
        state = trunk  # The last bodies may use it up.
        if done + lanes < len(bodies.fork):
            state = branch
            for i in range(len(trunk)):
                store(state, i, load(trunk, i))
        _evolve(state, pairs, gates, fork, len(pairs.qubits))

        for lane in range(lanes):
            for i in range(size):
                tree[size + i] = state[i * stride, lane]
            for i in range(bodies.start[done + lane], bodies.start[done + lane + 1]):
                row = bodies.rows[i]
                update_blocks(fused, angles[row], seen, matrices, tail, blocks)
                update_effects(matrices, readouts, effects)
                at = offsets[i]
                if shots[row] > 0:
                    at += _draw(tree, effects, writes, float(shots[row]), exact, rng, outcomes[at:], counts[at:])
                offsets[i + 1] = at
    return offsets, outcomes, counts
