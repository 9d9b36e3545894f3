"""The structure of an ansatz that excites a reference state, as unitary coupled cluster does with Hartree-Fock.

With all angles at 0 and the Clifford gates moved to the end, the state is |0...0>. Each gate then flips a fixed set of
its bits, and so does each term of the observable. A term can add to a derivative only if its flips, the gate's flips
and those of some other gates cancel. All that follows is drawn from those sets and from the magnitudes of coefficients
and angles. Signs are never used, so none of it gives an expectation value.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.derivatives.gates import Gate
from qshotopt.estimation.derivatives.generators import Generators
from qshotopt.estimation.measurement.terms import Terms
from qshotopt.estimation.template import Template

_TABLE_BITS = 16  # Flips of more bits are hashed to so many. A collision only makes a term seem to matter.
_LARGEST_PROBABILITY = 0.45  # From 1/2 on, a gate's flips could not be divided out of the table again.
_LEAST_VARIANCE = 0.02  # Of a diagonal term, for a coefficient of 1: a device misreads some bits in any state.
_EXCITATION_SHARE = 2 / 3


class Excitations:
    """Gates and terms by the bits that they flip. Terms with the same flips form a *class*; class 0 flips nothing.

    Attributes:
        frequencies: For each parameter, the highest frequency of one of its gates.
        copies: For each parameter, how many gates of the circuit have the flips of one of its own.
        term_class: For each term, its class.
        class_squares: For each class, the sum of its squared coefficients.
    """

    def __init__(
        self, template: Template, gates: Sequence[Gate], generators: Generators, terms: Terms, sizes: Floats
    ) -> None:
        leads = np.array([gate.slots[0] for gate in gates])
        entries = np.searchsorted(template.entry_slot, leads)
        zero = np.zeros((1, template.num_parameters))
        self._parameter: Ints = template.entry_parameter[entries]
        self._rates = np.abs(template.jacobian(zero)[0, entries]) * [gate.frequency for gate in gates]
        self._is_block = [len(gate.slots) > 1 for gate in gates]
        self._strings = [len(gate.slots) for gate in gates]
        self._gate_flips = [generators.strings[slot].x for slot in leads]
        self._sizes = sizes

        term_flips = generators.flips(terms)
        place = {flips: k for k, flips in enumerate(dict.fromkeys([0, *term_flips]))}
        self._class_flips = list(place)
        self.term_class: Ints = np.array([place[flips] for flips in term_flips])
        self.class_squares: Floats = np.bincount(self.term_class, sizes**2, len(place))

        self._counts = Counter(self._gate_flips)
        self.frequencies, self.copies = np.zeros(template.num_parameters), np.ones(template.num_parameters)
        np.maximum.at(self.frequencies, self._parameter, self._rates)
        np.maximum.at(self.copies, self._parameter, [self._counts[flips] for flips in self._gate_flips])
        self.frequencies[self.frequencies == 0] = 1.0
        self._bits = min(template.num_qubits, _TABLE_BITS)
        self._gate_keys, self._class_keys = (
            _hashed(flips, template.num_qubits) for flips in (self._gate_flips, self._class_flips)
        )

    @staticmethod
    def applies(template: Template, gates: Sequence[Gate], generators: Generators) -> bool:
        """Whether the circuit is Clifford at 0, and each gate has one parameter, one set of flips and a fixed rate."""
        return (
            generators.is_whole
            and template.is_affine
            and 0 < len(template.slot_steps) == len(template.entry_slot) == len(set(template.entry_slot.tolist()))
            and not template.angles(np.zeros((1, template.num_parameters))).any()
            and all(len({generators.strings[slot].x for slot in gate.slots}) == 1 for gate in gates)
        )

    @property
    def is_typical(self) -> bool:
        """Whether most gates that keep the symmetries are excitations: a term has their flips, and they are no repeat.

        A gate of more than two Pauli strings is one in any case: between distant atoms, no term has its flips.
        A hardware-efficient circuit fails this. It is redundant, and its reference state is often a trap.
        """
        coupled, span = set(self._class_flips[1:]), _Span(self._class_flips)
        verdicts = [
            strings > 2 or (flips in coupled and (strings > 1 or self._counts[flips] == 1))
            for flips, strings in zip(self._gate_flips, self._strings, strict=True)
            if flips in span
        ]
        return bool(verdicts) and sum(verdicts) >= _EXCITATION_SHARE * len(verdicts)

    @property
    def has_blocks(self) -> bool:
        """Whether some gate is a sum of Pauli strings, as a fermionic excitation is."""
        return any(self._is_block)

    def fixed_by_symmetry(self, is_free: Bools) -> Bools:
        """The parameters whose derivative is exactly 0 as long as only the `is_free` ones break a symmetry.

        The terms' flips span a space over GF(2), whose complement is the observable's Z2 symmetries that the reference
        state shares. A gate with flips outside that space changes the sign of one of them.
        """
        moved = (flips for flips, free in zip(self._gate_flips, is_free[self._parameter], strict=True) if free)
        span = _Span([*self._class_flips, *moved])
        return np.bincount(self._parameter, [flips in span for flips in self._gate_flips], len(is_free)) == 0

    def reference_weight(self, x: Floats) -> float:
        """The probability that no gate flips its bits: 1 at the reference state, and near 0 at a random point."""
        return float(np.prod(np.cos(self._rates * x[self._parameter] / 2) ** 2))

    def term_variances(self, x: Floats) -> Floats:
        """A guess at the variance of each term in one shot."""
        diagonal = min(4 * (1 - self.reference_weight(x)) + _LEAST_VARIANCE, 1.0)
        return self._sizes**2 * np.where(self.term_class == 0, diagonal, 1.0)

    def relevance(self, x: Floats) -> Floats:
        """For each parameter and class, the probability that the other gates make up the difference in their flips.

        It is 1 for a gate's own class at the reference state, and falls with each small angle that is needed. The
        square of what the class adds to the derivative is of the order of this, times `class_squares`.
        """
        turns = np.minimum(self._rates * np.abs(x[self._parameter]) / 2, np.pi / 2)
        chances = np.minimum(np.sin(turns) ** 2, _LARGEST_PROBABILITY)
        table = np.zeros(2**self._bits)
        table[0], every = 1.0, np.arange(len(table))
        for key, chance in zip(self._gate_keys[chances > 0], chances[chances > 0], strict=True):
            table += chance * (table[every ^ key] - table)
        own = self._gate_keys[:, None]
        by_gate = table[own ^ self._class_keys]
        # The gate's own flips are no help to the diagonal class: they give it the plain sinusoid, and nothing more.
        by_gate[:, 0] = np.maximum((1 - chances) * by_gate[:, 0] - chances * table[0], 0) / (1 - 2 * chances)
        result = np.zeros((len(x), len(self._class_keys)))
        np.add.at(result, self._parameter, by_gate)
        return result


class _Span:
    """The sets of bits that are sums, modulo 2, of some given ones."""

    def __init__(self, vectors: Iterable[int]) -> None:
        self._basis: list[int] = []
        for vector in vectors:
            if rest := self._reduced(vector):
                self._basis.append(rest)

    def __contains__(self, vector: int) -> bool:
        return not self._reduced(vector)

    def _reduced(self, vector: int) -> int:
        for other in self._basis:
            vector = min(vector, vector ^ other)
        return vector


def _hashed(flips: Sequence[int], num_qubits: int) -> Ints:
    """A map to at most `_TABLE_BITS` bits that keeps sums modulo 2, and leaves narrow circuits as they are."""
    images = np.random.default_rng(0).integers(1, 2**_TABLE_BITS, num_qubits)
    images[:_TABLE_BITS] = 1 << np.arange(min(num_qubits, _TABLE_BITS))
    bits = np.array([[each >> qubit & 1 for qubit in range(num_qubits)] for each in flips])
    return np.bitwise_xor.reduce(bits * images, axis=1)
