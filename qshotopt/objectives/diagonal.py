"""The value of a diagonal observable on single shots."""

from typing import NamedTuple

import numpy as np

from qshotopt._types import Bools, Floats, Ints, Words

_CHUNK = 2**20  # Pairs of an outcome and a term that are held at once.


class Diagonal(NamedTuple):
    """A sum of strings of Z, with a row of `z` and a coefficient for each."""

    z: Bools
    coefficients: Floats

    def values(self, outcomes: Words, qubits: Ints) -> Floats:
        """The value of each outcome, whose bit `c` was measured on `qubits[c]`."""
        bits = np.pad(self.z[:, qubits], ((0, 0), (0, -len(qubits) % 64)))
        masks = np.ascontiguousarray(np.packbits(bits, axis=1, bitorder="little")).view("<u8")
        parts = np.array_split(outcomes, 1 + len(outcomes) * masks.size // _CHUNK)
        parities = (np.bitwise_count(part[:, None] & masks).sum(axis=2) & 1 for part in parts)
        return np.concatenate([(1 - 2.0 * parity) @ self.coefficients for parity in parities])
