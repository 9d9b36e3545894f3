"""Computes the molecular data in qshotopt/studies/data. Needs PySCF, which the package itself does not.

    pip install pyscf && python scripts/make_molecules.py

Qubits 2p and 2p + 1 are the up and down spins of orbital p. Lengths are in angstrom, and energies in hartree.
"""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import ao2mo, gto, mcscf, scf
from qiskit.quantum_info import SparsePauliOp

DATA = Path(__file__).resolve().parent.parent / "qshotopt" / "studies" / "data"
BOND_LENGTHS = np.linspace(0.3, 2.3, 101)
LITHIUM_HYDRIDE_LENGTHS = (1.2, 1.6, 2.0, 2.4, 2.8, 3.2)
DIGITS = 12

Matrix = NDArray[np.float64]


def hartree_fock(atoms: str, *, basis: str = "sto-3g", charge: int = 0, symmetry: str) -> Any:
    """A converged restricted Hartree-Fock solution. The symmetry pins down degenerate orbitals."""
    solution = scf.RHF(gto.M(atom=atoms, basis=basis, charge=charge, symmetry=symmetry, verbose=0))
    solution.run(conv_tol=1e-12)
    if not solution.converged:
        raise RuntimeError(f"Hartree-Fock did not converge for {atoms}.")
    return solution


def with_fixed_signs(orbitals: Matrix) -> Matrix:
    """The orbitals with their first sizeable coefficient positive, so that a rerun writes the same terms."""
    first = np.argmax(np.abs(orbitals) > 1e-3, axis=0)
    return orbitals * np.sign(orbitals[first, np.arange(len(first))])


def jordan_wigner(constant: float, one_body: Matrix, two_body: Matrix) -> SparsePauliOp:
    """``constant + sum h_pq E_pq + 1/2 sum (pq|rs) (E_pq E_rs - delta_qr E_ps)``, where E_pq moves an electron."""
    size = len(one_body)
    lower = [
        SparsePauliOp.from_sparse_list(
            [("Z" * mode + letter, range(mode + 1), weight) for letter, weight in (("X", 0.5), ("Y", 0.5j))], 2 * size
        )
        for mode in range(2 * size)
    ]
    moves = {
        (p, q): SparsePauliOp.sum([lower[2 * p + spin].adjoint() @ lower[2 * q + spin] for spin in (0, 1)])
        for p, q in itertools.product(range(size), repeat=2)
    }
    effective = one_body - 0.5 * np.einsum("prrq->pq", two_body)
    terms = [SparsePauliOp("I" * 2 * size, constant)]
    for pair, move in moves.items():
        field = SparsePauliOp.sum([other * (0.5 * two_body[pair + index]) for index, other in moves.items()])
        terms += [move * effective[pair], move @ field]
    return SparsePauliOp.sum(terms).simplify(atol=1e-14).chop(1e-10).sort()


def active_space(solution: Any, orbitals: Matrix, frozen: int = 0) -> tuple[SparsePauliOp, int, float]:
    """The Hamiltonian, electron count and PySCF's FCI energy in the orbitals after the first ``frozen``."""
    size, electrons = orbitals.shape[1] - frozen, solution.mol.nelectron - 2 * frozen
    space = mcscf.casci.CASCI(solution, size, electrons)
    space.canonicalization = False
    one_body, constant = space.get_h1eff(orbitals)
    two_body = ao2mo.restore(1, space.get_h2eff(orbitals), size)
    energy, _ = space.fcisolver.kernel(one_body, two_body, size, electrons, ecore=constant)
    return jordan_wigner(constant, one_body, two_body), electrons, float(energy)


def molecule_record(solution: Any, kept: Sequence[int] | None = None, frozen: int = 0) -> dict[str, Any]:
    """What ``qshotopt.studies.molecules.molecule`` reads."""
    orbitals = with_fixed_signs(np.asarray(solution.mo_coeff))
    operator, electrons, fci_energy = active_space(solution, orbitals if kept is None else orbitals[:, kept], frozen)
    return {
        "electrons": electrons,
        "hartree_fock_energy": round(solution.e_tot, DIGITS),
        "fci_energy": round(fci_energy, DIGITS),
        "ground_energy": round(np.linalg.eigvalsh(operator.to_matrix())[0], DIGITS),
        "terms": {pauli: round(weight.real, DIGITS) for pauli, weight in operator.to_list()},
    }


def lithium_hydride_record(length: float) -> dict[str, Any]:
    """Two electrons in the three sigma orbitals above the core."""
    solution = hartree_fock(f"Li 0 0 0; H 0 0 {length}", symmetry="C2v")
    sigma = [index for index, irrep in enumerate(solution.get_orbsym()) if irrep == 0]
    return molecule_record(solution, sigma, frozen=1)


def molecules() -> dict[str, Any]:
    """The named molecules."""
    side = 0.99
    triangle = f"H 0 {-side / 2} 0; H 0 {side / 2} 0; H 0 0 {side * math.sqrt(3) / 2}"
    return {
        "h2": molecule_record(hartree_fock("H 0 0 0; H 0 0 0.735", symmetry="D2h")),
        "h3+": molecule_record(hartree_fock(triangle, charge=1, symmetry="C2v")),
        "h4": molecule_record(hartree_fock("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", symmetry="D2h")),
        "lih": lithium_hydride_record(1.595),
    }


def hydrogen_states(basis: str) -> Iterator[tuple[Matrix, float]]:
    """The two-electron ground state of H2 and its energy at each bond length."""
    previous = None
    for length in BOND_LENGTHS:
        solution = hartree_fock(f"H 0 0 0; H 0 0 {length}", basis=basis, symmetry="D2h")
        orbitals = with_fixed_signs(np.asarray(solution.mo_coeff))
        if previous is not None:
            # Levels cross along the curve. Follow each orbital and its sign, so that a qubit keeps its meaning.
            overlap = previous.T @ solution.get_ovlp() @ orbitals
            order = np.argmax(np.abs(overlap), axis=1)
            orbitals = orbitals[:, order] * np.sign(overlap[np.arange(len(order)), order])
        previous = orbitals
        operator, electrons, fci_energy = active_space(solution, orbitals)
        sector = np.flatnonzero(np.bitwise_count(np.arange(2**operator.num_qubits)) == electrons)
        energies, vectors = np.linalg.eigh(operator.to_matrix().real[np.ix_(sector, sector)])
        if abs(energies[0] - fci_energy) > 1e-8:
            raise RuntimeError(f"At {length:.2f} the qubit Hamiltonian gives {energies[0]}, but FCI {fci_energy}.")
        state = np.zeros(2**operator.num_qubits)
        state[sector] = vectors[:, 0] * np.sign(vectors[0, 0])
        yield state, fci_energy


def hydrogen_record(basis: str) -> dict[str, Any]:
    """The curve as one row of amplitudes per bond length, over the basis states that occur at all."""
    states, energies = map(np.array, zip(*hydrogen_states(basis), strict=True))
    support = np.flatnonzero(np.abs(states).max(axis=0) > 1e-9)
    return {
        "basis_states": support.tolist(),
        "fci_energies": energies.round(DIGITS).tolist(),
        "amplitudes": states[:, support].round(DIGITS).tolist(),
    }


def write(name: str, records: dict[str, Any]) -> None:
    """One record a line."""
    lines = [f"{json.dumps(key)}:{json.dumps(record, separators=(',', ':'))}" for key, record in records.items()]
    (DATA / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write("molecules.json", molecules())
    write("lithium_hydride.json", {str(length): lithium_hydride_record(length) for length in LITHIUM_HYDRIDE_LENGTHS})
    write("hydrogen_states.json", {"4": hydrogen_record("sto-3g"), "8": hydrogen_record("6-31g")})
