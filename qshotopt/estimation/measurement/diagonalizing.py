"""A short Clifford circuit after which commuting Pauli strings can be read qubit by qubit.

Take any string of weight `w` that commutes with all of them. `w - 1` CNOTs turn it into a Z on one qubit, where all of
the strings then have a Z or nothing: that qubit is done. Taking the lightest such string each time keeps the circuit
short. The terms of a molecule mostly commute with some `ZZ`, and so take one CNOT for a qubit, or none.
"""

from collections import Counter, defaultdict
from itertools import combinations, pairwise

import numpy as np
from qiskit import QuantumCircuit

from qshotopt.estimation.measurement.grouping import as_bits
from qshotopt.estimation.measurement.terms import Axes, X, Y, Z

_String = dict[int, int]  # The axis on each qubit that it acts on.


def diagonalizing_circuit(strings: Axes) -> QuantumCircuit:
    """A circuit that turns each of the commuting `strings` into a product of Zs, up to its sign."""
    tableau = _Tableau(strings)
    while tableau.open_qubits:
        tableau.settle(tableau.lightest_commuting())
    return tableau.circuit


class _Tableau:
    """The strings after `circuit`, without their signs: bit `k` of `x[q]` and `z[q]` is string `k` on qubit `q`."""

    def __init__(self, strings: Axes) -> None:
        self.circuit = QuantumCircuit(strings.shape[1])
        self.open_qubits = list(range(strings.shape[1]))
        self._count = len(strings)
        self._x = [as_bits((column == X) | (column == Y)) for column in strings.T]
        self._z = [as_bits((column == Z) | (column == Y)) for column in strings.T]

    def lightest_commuting(self) -> _String:
        """A string on the open qubits that commutes with all: the lightest, if that has at most three factors."""
        factors = [(qubit, axis) for axis in (Z, X, Y) for qubit in self.open_qubits]
        alike: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for factor in factors:
            alike[self._clashes(*factor)].append(factor)
        if 0 in alike:
            return dict(alike[0][:1])
        # Factors that clash with the same strings make a pair that commutes with them. Where two qubits have three
        # such pairs, as in a Bell basis, one CNOT settles both.
        pairs = [dict(pair) for same in alike.values() for pair in combinations(same, 2)]
        if pairs:
            ways = Counter(frozenset(pair) for pair in pairs)
            return max(pairs, key=lambda pair: (ways[frozenset(pair)], min(pair) - max(pair)))
        for first, second in combinations(factors, 2):
            third = alike.get(self._clashes(*first) ^ self._clashes(*second))
            if third and first[0] != second[0]:
                return dict([first, second, *third])
        return min(filter(None, map(self._open_part, range(self._count))), key=len)

    def settle(self, string: _String) -> None:
        """Turn the string into a Z on its last qubit. The CNOTs join neighbours, which suits a line of qubits."""
        qubits = sorted(string)
        for qubit in qubits:
            self._turn_to_z(qubit, string[qubit])
        for control, target in pairwise(qubits):
            self.circuit.cx(control, target)
            self._x[target] ^= self._x[control]
            self._z[control] ^= self._z[target]
        self.open_qubits.remove(qubits[-1])

    def _turn_to_z(self, qubit: int, axis: int) -> None:
        if axis == Y:
            self.circuit.sdg(qubit)
            self._z[qubit] ^= self._x[qubit]
        if axis != Z:
            self.circuit.h(qubit)
            self._x[qubit], self._z[qubit] = self._z[qubit], self._x[qubit]

    def _clashes(self, qubit: int, axis: int) -> int:
        """The strings that anticommute with this one Pauli."""
        return {X: self._z[qubit], Y: self._x[qubit] ^ self._z[qubit], Z: self._x[qubit]}[axis]

    def _open_part(self, index: int) -> _String:
        axes = np.array([0, X, Z, Y])
        found = {q: int(axes[(self._x[q] >> index & 1) + 2 * (self._z[q] >> index & 1)]) for q in self.open_qubits}
        return {qubit: axis for qubit, axis in found.items() if axis}
