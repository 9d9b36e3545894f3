"""Pools of shifts as flat tables, from which a job is planned without a loop in Python."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.derivatives.pools import Pool
from qshotopt.estimation.derivatives.stencils import exact_stencil
from qshotopt.estimation.measurement.bases import Bases

_PLAIN = exact_stencil(1.0, 1)


class Design:
    """All that a job could measure. A name's prefix says what indexes it.

    - A *shift* is one point of a move's stencil, to be taken in both directions.
    - A *column* is a shift in one setting, which is a basis in one variant of the circuit: `variant * bases + basis`.
    - A *reading* is a fragment of the observable that is read from a column. Fragment `b` is all of basis `b`.
    - A *link* adds a derivative to a component of the gradient, times an entry of the Jacobian.
    - A *stratum* is a component within a pool. Strata have independent shots, so their variances add.

    An array `a_bs` gives the range of `b` for each `a`, as `expand` takes it.
    """

    def __init__(self, pools: Sequence[Pool], bases: Bases, num_variants: int, num_components: int) -> None:
        moves = [move for pool in pools for move in pool]
        derivatives = [derivative for move in moves for derivative in move.derivatives]
        move_pool, derivative_move = _owners(pools), _owners([move.derivatives for move in moves])
        self.num_pools, self.num_components = len(pools), num_components
        self.move_slots = _starts([move.slots for move in moves])
        self.slot, self.slot_entry = _join([move.slots for move in moves]), _join([move.entries for move in moves])
        self.slot_rate = _join([move.rates for move in moves], float)

        stencils = [move.stencil or _PLAIN for move in moves]
        self.shift_move = _owners([stencil.shifts for stencil in stencils])
        self.shift_pool = move_pool[self.shift_move]
        self.shift_is_plain: Bools = np.array([move.stencil is None for move in moves], dtype=bool)[self.shift_move]
        self.shift_size, self.shift_slope, self.shift_curvature = (
            _join([stencil[k] for stencil in stencils], float) for k in range(3)
        )

        num_bases, num_terms = bases.weights.shape
        self.fragments, owner, basis = bases.fragments([np.ones(num_terms), *(each.terms for each in derivatives)])
        self.fragment_derivative = owner - 1
        fragment_move = derivative_move[self.fragment_derivative[num_bases:]]
        move_fragments = np.searchsorted(fragment_move, np.arange(len(moves) + 1)) + num_bases
        shift, fragment = expand(move_fragments, self.shift_move.repeat(num_variants))
        key = shift * num_bases + basis[fragment]
        order = np.argsort(key, kind="stable")
        first = np.flatnonzero(np.diff(key[order], prepend=-1))
        self.column_readings, self.reading_fragment = np.append(first, len(key)), fragment[order]
        self.column_shift, self.column_setting = np.divmod(key[order][first], max(num_variants * num_bases, 1))
        self.column_pool = self.shift_pool[self.column_shift]
        self.pool_columns = np.searchsorted(self.column_pool, np.arange(len(pools) + 1))

        self.derivative_links = _starts([each.components for each in derivatives])
        self.link_entry = _join([each.entries for each in derivatives])
        link_pool = move_pool[derivative_move].repeat(np.diff(self.derivative_links))
        strata, self.link_stratum = np.unique(
            link_pool * num_components + _join([each.components for each in derivatives]), return_inverse=True
        )
        self.stratum_pool, self.stratum_component = np.divmod(strata, num_components)
        self.component_pools: Ints = np.bincount(self.stratum_component, minlength=num_components)
        self._num_terms = num_terms
        self._entry_terms = bases.entries.terms

    def fragment_matrix(self, power: int) -> sparse.csr_array:
        """The magnitudes of the fragments' weights on the terms, to a power."""
        start, entries, weights = self.fragments
        terms = self._entry_terms[entries]
        return sparse.csr_array((np.abs(weights) ** power, terms, start), shape=(len(start) - 1, self._num_terms))

    def pool_draws(self, draws: Ints) -> Ints:
        """A component divides its draws evenly among its pools, and a pool takes the most that it is offered."""
        result, component = np.zeros(self.num_pools, dtype=np.int64), self.stratum_component
        np.maximum.at(result, self.stratum_pool, -(-draws.ravel()[component] // self.component_pools[component]))
        return result

    def component_draws(self, pool_draws: Floats) -> Floats:
        return np.bincount(self.stratum_component, pool_draws[self.stratum_pool], self.num_components)


def expand(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """List the ranges `start[c]:start[c + 1]` of the `chosen`, as (place in `chosen`, index) for each element."""
    first = start[chosen]
    lengths = start[chosen + 1] - first
    owner = np.arange(len(chosen)).repeat(lengths)
    return owner, np.arange(len(owner)) + (first - lengths.cumsum() + lengths)[owner]


def _starts(lists: Sequence[Sequence[object] | np.ndarray]) -> Ints:
    return np.cumsum([0, *map(len, lists)])


def _owners(lists: Sequence[Sequence[object] | np.ndarray]) -> Ints:
    return np.arange(len(lists)).repeat(np.diff(_starts(lists)))


def _join(arrays: Sequence[np.ndarray], dtype: type = np.int64) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=dtype), *arrays])
