"""The electron counts that a Hamiltonian conserves, found without knowing how its electrons were mapped to qubits.

Under Jordan-Wigner, parity and Bravyi-Kitaev mappings, tapered or not, an orbital's occupation is a string of Zs that
the Hamiltonian itself has. A count of electrons is then a sum of such strings that commutes with the Hamiltonian.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from qshotopt._types import Floats, Ints
from qshotopt.estimation.growth.register import Register
from qshotopt.estimation.growth.strings import Strings, parity

_CONSERVED = 1e-10  # Of the largest squared commutator. Files print as few as six or eight digits.
_DECIMALS = 3  # Of a charge's weights, which are simple fractions.


def conserved_charges(hamiltonian: Strings, width: int) -> list[Strings]:
    """Sums of Z strings that commute with the Hamiltonian. Each counts in ones, and is 0 in the state of all zeros.

    For a molecule they are the electrons of each spin that a state has gained. Products of those are left out.
    """
    phases = np.union1d(hamiltonian.phases[hamiltonian.flips == 0], 1 << np.arange(width))
    squares = _squared_commutators(hamiltonian, phases)
    can_change = squares.diagonal() > _CONSERVED * squares.max()
    if not can_change.any():
        return []
    phases = phases[can_change]
    sizes, vectors = np.linalg.eigh(squares[np.ix_(can_change, can_change)])
    charges: list[Strings] = []
    counted = Register([])
    for weights in sorted(_sparse_basis(vectors[:, sizes < _CONSERVED * sizes[-1]].T), key=np.count_nonzero):
        own = phases[weights != 0]
        if counted.coordinates(own).rest.any():
            counted = Register.spanning([*counted.masks, *own.tolist()])
            halves = weights[weights != 0] / (2 * np.abs(weights[weights != 0]).min())
            charges.append(
                Strings(np.zeros(len(own) + 1, np.int64), np.append(own, 0), np.append(halves, -halves.sum()))
            )
    return charges


def squared(charge: Strings) -> Strings:
    phases = (charge.phases[:, None] ^ charge.phases).ravel()
    return Strings(np.zeros_like(phases), phases, np.outer(charge.coefficients, charge.coefficients).ravel()).merged()


def _squared_commutators(hamiltonian: Strings, phases: Ints) -> Floats:
    """The inner products of the commutators of these Z strings with the Hamiltonian, in proportion."""
    squares = np.zeros((len(phases), len(phases)))
    flips, starts = np.unique(hamiltonian.flips, return_index=True)
    for mask, terms in zip(flips, np.split(np.arange(len(hamiltonian.flips)), starts[1:]), strict=True):
        opposed = np.flatnonzero(parity(phases & mask))
        products, row = np.unique(hamiltonian.phases[terms, None] ^ phases[opposed], return_inverse=True)
        entries = hamiltonian.coefficients[terms].repeat(len(opposed))
        column = np.tile(np.arange(len(opposed)), len(terms))
        commutators = sparse.csr_array((entries, (row.ravel(), column)), shape=(len(products), len(opposed)))
        squares[np.ix_(opposed, opposed)] += (commutators.T @ commutators).toarray()
    return squares


def _sparse_basis(rows: Floats) -> list[Floats]:
    """The same space in reduced echelon form, which parts vectors that have no string in common."""
    if not len(rows):
        return []
    pivots = qr(rows, mode="r", pivoting=True)[1][: len(rows)]
    return list(np.linalg.solve(rows[:, pivots], rows).round(_DECIMALS))
