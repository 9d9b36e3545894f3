"""The settings in which an observable is measured, and how much of each term is read in each."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from qshotopt._types import Bools, Floats, Ints, Words
from qshotopt.estimation.measurement.diagonalizing import diagonalizing_circuit
from qshotopt.estimation.measurement.grouping import BasisKind, Grouping
from qshotopt.estimation.measurement.terms import Axes, Terms, Z, axes_of, paulis_of

_MAX_EXPANDED_PROJECTOR = 12
_SPLITTING_ROUNDS = 30
_LEAST_WEIGHT = 0.05  # A smaller part of a term is not worth the time that it takes to read.


class Entries(NamedTuple):
    """How each term is read in each of its bases, in the order of `Bases.weights.data`.

    Attributes:
        places: Of the term among the basis's members.
        masks, signs: The term is its sign times the product of Zs on these clbits, as in `Samples.outcomes`.
    """

    terms: Ints
    places: Ints
    masks: Words
    signs: Floats
    is_projector: Bools


class Fragments(NamedTuple):
    """Weighted sums of terms, each within one basis. Fragment `f` has the `entries[start[f]:start[f + 1]]`."""

    start: Ints
    entries: Ints
    weights: Floats


class Bases:
    """Groups of terms of which one shot gives a value each.

    The terms of a group commute qubit by qubit or, if the `kind` is `"commuting"`, just as a whole. Such a group may
    need an *entangler*, a Clifford circuit ahead of the measurement. Projectors are always read qubit by qubit.

    With `overlap`, a term's coefficient is split among all the groups that admit it, in proportion to the shots that
    they will get (Yen et al., npj Quantum Information 9, 14). Terms of Z alone stay together, where they cancel most.

    Attributes:
        qubits: The measured qubits. Clbit `c` reads `qubits[c]`.
        axes: For each basis and clbit, the axis that is measured. It is Z after an entangler.
        entanglers: By basis, for those that have one. Its qubit `c` is `qubits[c]`.
        weights: The part of each term (column) that is read in each basis (row). A column adds up to 1.
        members: For each basis, the terms that are read in it.
        masks: For each term, the clbits that it acts on.
    """

    def __init__(self, terms: Terms, sizes: Floats, *, overlap: bool = False, kind: BasisKind = "qubit_wise") -> None:
        self.qubits: Ints = np.flatnonzero(terms.axes.any(axis=0))
        self.is_projector = terms.is_projector
        self._strings = terms.axes[:, self.qubits]
        self.masks = _words(self._strings != 0)
        self._grouping = Grouping(self._strings, sizes, "qubit_wise" if self.is_projector.any() else kind)
        groups = self._grouping.groups()
        weights = _incidence(groups, len(sizes))
        if overlap and len(groups) > 1:
            groups = [np.union1d(group, self._grouping.guests(self._strings[group])) for group in groups]
            weights = _split(_incidence(groups, len(sizes)), sizes)
        used = np.flatnonzero(np.diff(weights.indptr))
        self.axes: Axes = np.full((len(used), len(self.qubits)), Z, dtype=np.int8)
        self.entanglers: dict[int, QuantumCircuit] = {}
        for basis, group in enumerate(used):
            strings = self._strings[groups[group]]
            axes = strings.max(axis=0)
            if ((strings == axes) | (strings == 0)).all():
                self.axes[basis] = np.where(axes == 0, Z, axes)
            else:
                self.entanglers[basis] = diagonalizing_circuit(strings)
        self._take(weights[used])

    def widened(self) -> "Bases":
        """The same settings and weights. Terms that a basis could read as well are among its members, at weight 0."""
        count, num_terms = self.weights.shape
        groups = [np.union1d(self.members[b], self._grouping.readable(self._measured(b))) for b in range(count)]
        weights = _incidence(groups, num_terms)
        weights.data = np.asarray(self.weights[weights.nonzero()], dtype=float)
        wide = copy.copy(self)
        wide._take(weights)
        return wide

    @property
    def entry_basis(self) -> Ints:
        return np.arange(len(self.axes)).repeat(np.diff(self.weights.indptr))

    def fragments(self, observables: Sequence[Floats]) -> tuple[Fragments, Ints, Ints]:
        """Divide observables, each a factor on every term, among the bases.

        Returns the fragments, with the observable and the basis of each. They are sorted by those two.
        """
        basis = self.entry_basis
        terms = self.entries.terms
        found = [np.flatnonzero(factors[terms]) for factors in observables]
        firsts = [np.flatnonzero(np.diff(basis[entries], prepend=-1)) for entries in found]
        offsets = np.cumsum([0, *map(len, found)])
        start = np.concatenate([*map(np.add, firsts, offsets), offsets[-1:]])
        weights = np.empty(offsets[-1])
        for factors, entries, offset in zip(observables, found, offsets, strict=False):
            weights[offset : offset + len(entries)] = factors[terms[entries]] * self.weights.data[entries]
        fragments = Fragments(start, np.concatenate(found), weights)
        owner = np.arange(len(found)).repeat([len(each) for each in firsts])
        return fragments, owner, basis[fragments.entries[start[:-1]]]

    def diagonal_operators(self, basis: int) -> list[SparsePauliOp]:
        """The basis's terms as operators on the clbits, for an Estimator."""
        return [self._diagonal(entry) for entry in range(*self.weights.indptr[basis : basis + 2])]

    def _take(self, weights: sparse.csr_array) -> None:
        weights.sort_indices()
        self.weights: sparse.csr_array = weights
        terms = weights.indices.astype(np.int64)
        self.members = np.split(terms, weights.indptr[1:-1])[: len(self.axes)]
        masks = self.masks[terms]
        signs = np.ones(len(terms))
        for basis, entangler in self.entanglers.items():
            images = paulis_of(self._strings[self.members[basis]]).evolve(entangler, frame="s")
            own = slice(*weights.indptr[basis : basis + 2])
            masks[own] = _words(images.z)
            signs[own] = 1 - images.phase
        places = np.arange(len(terms)) - weights.indptr[self.entry_basis]
        self.entries = Entries(terms, places, masks, signs, self.is_projector[terms])

    def _measured(self, basis: int) -> Axes:
        """For each clbit, the string whose value it holds."""
        strings = np.diag(self.axes[basis])
        if basis not in self.entanglers:
            return strings
        return axes_of(paulis_of(strings).evolve(self.entanglers[basis], frame="h"))

    def _diagonal(self, entry: int) -> SparsePauliOp:
        clbits = np.flatnonzero(np.unpackbits(self.entries.masks[entry].view(np.uint8), bitorder="little")).tolist()
        width = len(self.qubits)
        if not self.entries.is_projector[entry]:
            return SparsePauliOp.from_sparse_list([("Z" * len(clbits), clbits, self.entries.signs[entry])], width)
        if len(clbits) > _MAX_EXPANDED_PROJECTOR:
            raise ValueError(f"An Estimator cannot measure a projector on {len(clbits)} qubits. Use a Sampler.")
        projector = SparsePauliOp("I" * width)
        for clbit in clbits:
            projector = projector @ SparsePauliOp.from_sparse_list([("", [], 0.5), ("Z", [clbit], 0.5)], width)
        return projector


def _words(bits: Bools) -> Words:
    padded = np.pad(bits, ((0, 0), (0, -bits.shape[1] % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view("<u8")


def _incidence(groups: Sequence[Ints], num_terms: int) -> sparse.csr_array:
    """A row for each group, with a 1 for each of its terms."""
    start = np.cumsum([0, *map(len, groups)])
    terms = np.concatenate([np.empty(0, dtype=np.int64), *groups])
    return sparse.csr_array((np.ones(len(terms)), terms, start), shape=(len(groups), num_terms))


def _split(admits: sparse.csr_array, sizes: Floats) -> sparse.csr_array:
    """Weights that minimize the sum of the groups' deviations, by turns: weights from shots, and shots from weights."""
    group, term = admits.nonzero()
    squares, shots = np.maximum(sizes[term] / sizes.max(), 1e-50) ** 2, np.ones(admits.shape[0])
    for _ in range(_SPLITTING_ROUNDS):
        weights = shots[group] / np.bincount(term, shots[group])[term]
        shots = np.sqrt(np.bincount(group, weights**2 * squares, len(shots))) + 1e-100
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, term, weights)
    kept = weights >= _LEAST_WEIGHT * largest[term]
    group, term, weights = group[kept], term[kept], weights[kept]
    return sparse.csr_array((weights / np.bincount(term, weights)[term], (group, term)), shape=admits.shape)
