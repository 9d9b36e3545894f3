"""Compiled kernels that follow a pure state through Pauli rotations and randomly drawn faults.

A Pauli error is never applied to the amplitudes. It is kept as a string `X**x Z**z` that follows them, and reverses the
later rotations with which it anticommutes.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qshotopt._types import Floats, Ints, Words
from qshotopt.simulator.density_kernels import update_blocks, update_effects
from qshotopt.simulator.faults import STRINGS, Faults
from qshotopt.simulator.fusion import Fused
from qshotopt.simulator.lanes import parity, uncounted
from qshotopt.simulator.outcomes import draw, empty_histograms, new_tree
from qshotopt.simulator.sharing import Bodies
from qshotopt.simulator.subspace import (
    State,
    add_string,
    admit,
    clear,
    copy_state,
    lay_out,
    new_state,
    rows_of,
    squared_norm,
)

_POWERS_OF_I = np.array([1, 1j, -1, -1j])
_NO_TURN = 1e-12
_LEAST_SINE = 0.1  # Dividing by less would magnify rounding errors.


class Rotations(NamedTuple):
    """Rotation `k` turns by angle `k` about `strings[k]`, which is the `x`, `z` and `phase` of a `PauliString`."""

    strings: Ints
    joins: Ints  # A later rotation about the same string, to which the angle can be added; or `k` itself.


class Sites(NamedTuple):
    """The places where a fault can happen, in time order."""

    position: Ints  # how many rotations come before
    channel: Ints  # which of the `Faults`
    factors: Ints  # (sites, 4, 3): the strings that X0, Z0, X1 and Z1 of the channel's qubits are there
    hazard: Floats  # minus the logarithm of the chance that nothing has happened, up to and including the site


class Ending(NamedTuple):
    """The noisy one-qubit gates that come last, and the measurement, as `density_kernels.update_effects` takes them."""

    tail: Fused
    readouts: Floats
    writes: Words


class _Meter(NamedTuple):
    """The measurement of one row, as `outcomes.draw` takes it, and the tail's blocks from which it was worked out."""

    turns: Any
    chances: Floats  # per level and ideal result: the chance of reading 1
    matrices: Floats
    seen: Floats


@uncounted
def _rotate(state: State, strings: Ints, k: int, angle: float) -> None:
    if abs(angle) > _NO_TURN:
        weight = -1j * np.sin(angle / 2) * _POWERS_OF_I[strings[k, 2]]
        add_string(state.amplitudes, np.cos(angle / 2), weight, strings[k, 0], strings[k, 1], state)


@uncounted
def _advance(
    state: State, rotations: Rotations, angles: Floats, owed: Floats, x: int, z: int, first: int, last: int
) -> None:
    """Apply the rotations `first:last` after the error `X**x Z**z`. `owed` holds the angles that were put off."""
    strings = rotations.strings
    for k in range(first, last):
        angle = owed[k] + (-angles[k] if parity(x & strings[k, 1] ^ z & strings[k, 0]) else angles[k])
        owed[k] = 0.0
        if rotations.joins[k] == k:
            _rotate(state, strings, k, angle)
        else:
            owed[rotations.joins[k]] = angle


@uncounted
def _settle(state: State, rotations: Rotations, owed: Floats) -> None:
    """Apply the angles that were put off."""
    for k in range(len(owed)):
        if owed[k] != 0:
            _rotate(state, rotations.strings, k, owed[k])
            owed[k] = 0.0


@uncounted
def _string(factors: Ints, site: int, number: int) -> tuple[int, int, int]:
    """The `x`, `z` and `phase` of one of a site's strings."""
    x = z = phase = 0
    for k in range(4):
        if number >> k & 1:
            phase += factors[site, k, 2] + 2 * parity(z & factors[site, k, 0])
            x ^= factors[site, k, 0]
            z ^= factors[site, k, 1]
    return x, z, phase & 3


@uncounted
def _first_above(cumulative: Floats, value: float) -> int:
    low = 0
    high = len(cumulative)
    while low < high:
        middle = (low + high) >> 1
        if cumulative[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@uncounted
def _jump(
    state: State, spare: Floats, sites: Sites, site: int, faults: Faults, x: int, z: int, rng: np.random.Generator
) -> int:
    """Draw a Kraus operator by rejection. Apply all of it but its leading string, and return that string's number."""
    channel = sites.channel[site]
    while True:
        k = min(_first_above(faults.proposals[channel], rng.random()), STRINGS - 1)
        terms = faults.terms[channel, k]
        for number in range(STRINGS):
            if terms[number] != 0:
                admit(state, _string(sites.factors, site, number)[0])
        rows = rows_of(state.span[-1])
        clear(spare, 0, rows)
        for number in range(STRINGS):
            if terms[number] != 0:
                flips, signs, phase = _string(sites.factors, site, number)
                phase += 2 * parity(x & signs ^ z & flips)
                add_string(spare, 1.0, terms[number] * _POWERS_OF_I[phase & 3], flips, signs, state)
        norm = squared_norm(spare, rows)
        if rng.random() < norm:
            add_string(state.amplitudes, 0.0, complex(norm**-0.5), np.int64(0), np.int64(0), State(spare, state.span))
            return faults.leading[channel, k]


@uncounted
def _run_faulty(
    state: State,
    spare: Floats,
    rotations: Rotations,
    angles: Floats,
    owed: Floats,
    sites: Sites,
    faults: Faults,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Run one shot in which at least one fault happens. Return the `x` and `z` of the error that follows the state."""
    state.span[-1] = 0
    clear(state.amplitudes, 0, rows_of(0))
    state.amplitudes[0, 0] = 1.0
    x = z = done = np.int64(0)  # For a literal, Numba would compile the callees twice.
    site = _first_above(sites.hazard, -np.log1p(rng.random() * np.expm1(-sites.hazard[-1])))
    while site < len(sites.hazard):
        _advance(state, rotations, angles, owed, x, z, done, sites.position[site])
        done = sites.position[site]
        number = _first_above(faults.paulis[sites.channel[site]], rng.random())
        if number == STRINGS:
            _settle(state, rotations, owed)
            number = _jump(state, spare, sites, site, faults, x, z, rng)
        flips, signs, _ = _string(sites.factors, site, number)
        x ^= flips
        z ^= signs
        site = _first_above(sites.hazard, sites.hazard[site] - np.log1p(-rng.random()))
    _advance(state, rotations, angles, owed, x, z, done, len(owed))
    return int(x), int(z)


@njit(cache=True)
def _run_body(
    state: State, trunk: State, owed: Floats, rotations: Rotations, angles: Floats, bodies: Bodies, body: int
) -> None:
    """Take the trunk on to the body's fork, and run the rest without faults. `owed` is the trunk's."""
    zero = np.int64(0)
    fork = bodies.fork[body]
    _advance(trunk, rotations, bodies.trunk, owed, zero, zero, bodies.fork[body - 1] if body else zero, fork)
    copy_state(trunk, state)
    _advance(state, rotations, angles[bodies.rows[bodies.start[body]]], owed.copy(), zero, zero, fork, len(owed))


@uncounted
def _mirror(state: State, usual: State, angles: Floats, bodies: Bodies, body: int, length: int) -> bool:
    """Turn the previous body's state into this one's, if they shift the same single angle. Say whether they do.

    A state is linear in the sine and cosine of half an angle. So the two sides of a derivative take one simulation,
    given the `usual` state, which is the trunk's at its end.
    """
    fork = bodies.fork[body]
    if body == 0 or bodies.fork[body - 1] != fork:
        return False
    known = angles[bodies.rows[bodies.start[body - 1]]]
    wanted = angles[bodies.rows[bodies.start[body]]]
    for k in range(fork + 1, length):
        if known[k] != bodies.trunk[k] or wanted[k] != bodies.trunk[k]:
            return False
    for k in range(-1, state.span[-1]):
        if state.span[k] != usual.span[k]:
            return False
    before = (known[fork] - bodies.trunk[fork]) / 2
    after = (wanted[fork] - bodies.trunk[fork]) / 2
    if abs(np.sin(before)) < _LEAST_SINE:
        return False
    weight = complex(np.sin(before - after) / np.sin(before))
    add_string(state.amplitudes, np.sin(after) / np.sin(before), weight, np.int64(0), np.int64(0), usual)
    return True


@njit(cache=True)
def _new_meter(ending: Ending, num_angles: int) -> _Meter:
    depth = len(ending.writes)
    width = len(ending.tail.start) - 1
    return _Meter(
        turns=np.empty((depth, 4), np.complex128),
        chances=np.empty((depth, 2)),
        matrices=np.full((width, 4, 4), np.nan),
        seen=np.full(num_angles, np.nan),
    )


@njit(cache=True)
def _set_meter(meter: _Meter, ending: Ending, angles: Floats) -> None:
    """Write each noisy measurement as a turn, an ideal measurement, and the chance of reading 1 after each result.

    That is exact, because the two effects of a qubit sum to the identity, and so have the same eigenvectors.
    """
    turns = meter.turns
    chances = meter.chances
    effects = np.empty((len(turns), 2, 4))
    update_blocks(ending.tail, angles, meter.seen, meter.matrices, np.int64(0), len(meter.matrices))
    update_effects(meter.matrices, ending.readouts, effects)
    for level in range(len(effects)):
        mean = effects[level, 1, 0]
        x, y, z = effects[level, 0, 1], effects[level, 0, 2], effects[level, 0, 3]
        length = np.sqrt(x * x + y * y + z * z)
        chances[level, 0] = mean - length
        chances[level, 1] = mean + length
        up, down = (complex(length + z), complex(x, y)) if z >= 0 else (complex(x, -y), complex(length - z))
        norm = np.sqrt(2 * length * (length + abs(z)))
        up, down = (up / norm, down / norm) if norm > 0 else (1 + 0j, 0j)
        turn = turns[len(turns) - 1 - level]
        turn[0], turn[1], turn[2], turn[3] = up.conjugate(), down.conjugate(), -down, up


@uncounted
def _misread(outcome: int, writes: Words, chances: Floats, rng: np.random.Generator) -> tuple[np.uint64, int]:
    """What is read after an ideal outcome: as clbits, and as one bit for each measured qubit."""
    clbits = np.uint64(0)
    key = 0
    for level in range(len(writes)):
        if rng.random() < chances[level, 1 if outcome & writes[level] else 0]:
            clbits |= writes[level]
            key |= 1 << level
    return clbits, key


@njit(cache=True)
def sample_ideal(
    rotations: Rotations,
    ending: Ending,
    angles: Floats,
    bodies: Bodies,
    shots: Ints,
    exact: bool,
    rng: np.random.Generator,
) -> tuple[Ints, Words, Floats]:
    """Histogram the shots of `bodies.rows`, in that order, or with `exact` give their expected counts."""
    offsets, outcomes, counts = empty_histograms(shots, len(ending.writes), exact)
    meter = _new_meter(ending, angles.shape[1])
    width = len(meter.matrices)
    tree = new_tree(width)
    trunk = new_state(width)
    state = new_state(width)
    usual = new_state(width)
    owed = np.zeros(len(rotations.joins))
    zero = np.int64(0)
    _advance(usual, rotations, bodies.trunk, owed, zero, zero, zero, len(owed))
    for body in range(len(bodies.fork)):
        if bodies.fork[body] == len(owed):
            copy_state(usual, state)
        elif not _mirror(state, usual, angles, bodies, body, len(owed)):
            _run_body(state, trunk, owed, rotations, angles, bodies, body)
        size = lay_out(state, zero, zero, tree)
        for i in range(bodies.start[body], bodies.start[body + 1]):
            _set_meter(meter, ending, angles[bodies.rows[i], len(owed) :])
            number = float(shots[bodies.rows[i]])
            at = offsets[i]
            offsets[i + 1] = at + draw(
                tree, size, meter.turns, ending.writes, number, exact, rng, outcomes[at:], counts[at:]
            )
    return offsets, outcomes, counts


@njit(cache=True)
def sample_noisy(
    rotations: Rotations,
    sites: Sites,
    faults: Faults,
    ending: Ending,
    angles: Floats,
    bodies: Bodies,
    shots: Ints,
    rng: np.random.Generator,
) -> tuple[Ints, Words, Floats]:
    """Histogram the shots of `bodies.rows`, in that order.

    The shots that meet no fault share their body's state. Each of the others has a trajectory of its own.
    """
    writes = ending.writes
    exact = np.bool_(False)
    offsets, outcomes, counts = empty_histograms(shots, len(writes), exact)
    _, ideal, ideal_counts = empty_histograms(np.full(1, shots.sum()), len(writes), exact)
    entry = np.full(1 << len(writes), -1)  # Where each reading was last put in `outcomes`.
    meter = _new_meter(ending, angles.shape[1])
    width = len(meter.matrices)
    tree = new_tree(width)
    trunk = new_state(width)
    clean = new_state(width)
    faulty = new_state(width)
    spare = new_state(width).amplitudes
    owed = np.zeros(len(rotations.joins))
    trunk_owed = np.zeros(len(owed))
    fault_chance = -np.expm1(-sites.hazard[-1]) if len(sites.hazard) else 0.0
    filled = 0
    for body in range(len(bodies.fork)):
        _run_body(clean, trunk, trunk_owed, rotations, angles, bodies, body)
        for i in range(bodies.start[body], bodies.start[body + 1]):
            row = bodies.rows[i]
            _set_meter(meter, ending, angles[row, len(owed) :])
            num_faulty = rng.binomial(shots[row], fault_chance)
            for trajectory in range(1 + num_faulty):
                if trajectory == 0:
                    size = lay_out(clean, np.int64(0), np.int64(0), tree)
                    number = float(shots[row] - num_faulty)
                else:
                    x, z = _run_faulty(faulty, spare, rotations, angles[row], owed, sites, faults, rng)
                    size = lay_out(faulty, x, z, tree)
                    number = 1.0
                found = draw(tree, size, meter.turns, writes, number, exact, rng, ideal, ideal_counts)
                for k in range(found):
                    for _ in range(int(ideal_counts[k])):
                        clbits, key = _misread(ideal[k], writes, meter.chances, rng)
                        if entry[key] < offsets[i]:
                            entry[key] = filled
                            outcomes[filled] = clbits
                            counts[filled] = 0.0
                            filled += 1
                        counts[entry[key]] += 1
            offsets[i + 1] = filled
    return offsets, outcomes, counts
