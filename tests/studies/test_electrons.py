from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector

from qshotopt import task
from qshotopt.objectives.observables import as_occupation
from qshotopt.studies import electrons
from qshotopt.studies.ansatzes import excitations, named_ansatz
from qshotopt.studies.molecules import MOLECULES, molecule
from qshotopt.studies.tasks import molecular_system


def in_halves(name):
    """The molecule with all up spins first. Each fermionic swap of neighbours is a SWAP and a CZ."""
    found = molecule(name)
    order, swaps = list(range(found.operator.num_qubits)), QuantumCircuit(found.operator.num_qubits)
    for _ in order:
        for q in range(len(order) - 1):
            if order[q] % 2 > order[q + 1] % 2:
                order[q : q + 2] = order[q + 1], order[q]
                swaps.swap(q, q + 1)
                swaps.cz(q, q + 1)
    paulis = found.operator.paulis.evolve(Clifford(swaps), frame="s")
    return SparsePauliOp(paulis, found.operator.coeffs), tuple(found.occupation[q] for q in order)


@pytest.mark.parametrize("name", MOLECULES)
def test_the_fci_energy_is_that_of_pyscf_in_either_order_of_spins(name):
    found, (operator, occupation) = molecule(name), in_halves(name)
    half = operator.num_qubits // 2
    assert electrons.spin_labels(found.operator).tolist() == [0, 1] * half
    assert electrons.spin_labels(operator).tolist() == [0] * half + [1] * half
    assert electrons.fci_energy(found.operator, found.occupation) == pytest.approx(found.fci_energy, abs=1e-9)
    assert electrons.fci_energy(operator, occupation) == pytest.approx(found.fci_energy, abs=1e-9)


def test_a_large_sector_with_complex_hopping_has_the_energy_of_free_fermions():
    hops = [(pauli, [q, q + 1], sign / 2) for q in range(11) for pauli, sign in (("XY", 1), ("YX", -1))]
    chain = SparsePauliOp.from_sparse_list(hops, 12)
    assert electrons.spin_labels(chain).tolist() == [0] * 12
    modes = np.sort(2 * np.cos(np.pi * np.arange(1, 13) / 13))
    assert electrons.fci_energy(chain, [1] * 5 + [0] * 7) == pytest.approx(modes[:5].sum())


def test_a_mapping_that_hides_the_electrons_gets_no_excitations():
    operator = SparsePauliOp(["ZI", "IZ", "XX"], [0.4, -0.4, 0.18]) + SparsePauliOp("IX", 0.1)
    system = molecular_system("m", operator, (1, 0), stated_energy=-1.0)
    assert (system.usual_ansatz, system.fci_energy) == ("ry_rz:3", -1.0)
    with pytest.warns(UserWarning, match="Jordan-Wigner"), pytest.raises(ValueError, match="room to move"):
        named_ansatz("excitations", operator, (1, 0))


def test_excitations_are_exponentials_of_fermionic_operators():
    occupation, spins = [1, 0, 1, 1, 0, 0], np.array([0, 0, 0, 1, 1, 1])
    doubles = [((a, 3), (1, b)) for a in (0, 2) for b in (4, 5)]
    moves = [*doubles, ((0,), (1,)), ((2,), (1,)), ((3,), (4,)), ((3,), (5,))]
    lower = [
        SparsePauliOp.from_sparse_list([("Z" * q + "X", range(q + 1), 0.5), ("Z" * q + "Y", range(q + 1), 0.5j)], 6)
        for q in range(6)
    ]
    circuit, angles = excitations(occupation, spins, 2), np.random.default_rng(0).uniform(-2, 2, 16)
    start = state = Statevector.from_int(0b001101, 64).data
    for index, (source, target) in enumerate(moves * 2):
        factors = [lower[q].adjoint() for q in target] + [lower[q] for q in source]
        move = reduce(np.matmul, [factor.to_matrix() for factor in factors])
        generator = (move - move.T) * np.sign((move @ start).real.sum())  # A positive angle gives a positive amplitude.
        half = angles[index] / 2
        state = state + np.sin(half) * generator @ state + (1 - np.cos(half)) * generator @ generator @ state
    found = Statevector(circuit.assign_parameters(-angles)).data
    assert abs(np.vdot(found, state)) == pytest.approx(1)


def test_a_molecule_starts_exactly_at_hartree_fock():
    ion = task("h3+")
    assert not ion.start(3).any()
    assert ion.error(ion.start(3)) == pytest.approx(ion.levels["Hartree-Fock"]) == pytest.approx(0.02803011)


@pytest.mark.parametrize("occupation", ["1100", "1,1,0,0", "11 00", [1, 1, 0, 0], np.array([True, True, False, False])])
def test_spellings_of_an_occupation(occupation):
    assert as_occupation(occupation, 4) == (1, 1, 0, 0)


@pytest.mark.parametrize("occupation", ["110", "1200", 2, [0.5] * 4])
def test_what_is_no_occupation(occupation):
    with pytest.raises(ValueError, match="4 zeros and ones"):
        as_occupation(occupation, 4)
