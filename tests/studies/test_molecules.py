import numpy as np
import pytest

from qshotopt.studies.molecules import MOLECULES, _load, hydrogen_ground_states, lithium_hydride_curve, molecule

# Qubits, and the Hartree-Fock and FCI energies from PySCF's own solvers, which know nothing of qubits.
REFERENCE = {
    "h2": (4, -1.11699900, -1.13730604),
    "h3+": (6, -1.24639241, -1.27442252),
    "h4": (8, -2.09854594, -2.16638745),
    "lih": (6, -7.86202386, -7.88114508),
}


@pytest.mark.parametrize("name", MOLECULES)
def test_energies(name):
    num_qubits, hartree_fock, fci = REFERENCE[name]
    found = molecule(name)
    matrix = found.operator.to_matrix()
    assert found.operator.num_qubits == len(found.occupation) == num_qubits
    assert not found.operator.coeffs.imag.any()

    index = sum(bit << qubit for qubit, bit in enumerate(found.occupation))
    assert matrix[index, index] == pytest.approx(hartree_fock, abs=1e-7)
    sector = np.flatnonzero(np.bitwise_count(np.arange(2**num_qubits)) == sum(found.occupation))
    assert np.linalg.eigvalsh(matrix[np.ix_(sector, sector)])[0] == pytest.approx(fci, abs=1e-7)
    assert found.fci_energy == pytest.approx(fci, abs=1e-7)
    assert found.ground_energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-9)
    assert (found.ground_energy < fci - 1e-6) == (name == "h3+")


def test_names():
    assert molecule(" LiH ") == molecule("lih")
    with pytest.raises(ValueError, match=r"'h2o'; use one of h2, h3\+, h4, lih"):
        molecule("h2o")


@pytest.mark.parametrize("num_qubits", [4, 8])
def test_hydrogen_states_are_a_smooth_curve_of_two_electron_states(num_qubits):
    states = hydrogen_ground_states(num_qubits)
    assert states.shape == (101, 2**num_qubits)
    assert states.dtype == complex
    np.testing.assert_allclose(np.linalg.norm(states, axis=1), 1, atol=1e-14)
    assert set(np.bitwise_count(np.nonzero(states)[1])) == {2}
    assert np.sum(states[1:] * states[:-1], axis=1).real.min() > 0.999
    assert abs(states[0, 0b11]) ** 2 > 0.99  # Hartree-Fock is good at short range, and poor at long range.
    assert abs(states[-1, 0b11]) ** 2 < 0.75


def test_hydrogen_state_near_equilibrium_has_the_fci_energy():
    state, h2 = hydrogen_ground_states(4)[22], molecule("h2")  # 0.74 against 0.735 angstrom.
    assert state @ h2.operator.to_matrix() @ state == pytest.approx(h2.fci_energy, abs=1e-5)
    curves = _load("hydrogen_states.json")
    assert curves["4"]["fci_energies"][22] == pytest.approx(-1.137284, abs=1e-6)
    assert curves["8"]["fci_energies"][22] == pytest.approx(-1.15167, abs=1e-5)


def test_other_widths_are_refused():
    with pytest.raises(ValueError, match="got 14"):
        hydrogen_ground_states(14)


def test_the_curve_of_lithium_hydride_has_its_minimum_at_the_named_molecule():
    curve = lithium_hydride_curve()
    assert min(curve, key=lambda length: curve[length].fci_energy) == 1.6
    assert curve[1.6].fci_energy == pytest.approx(molecule("lih").fci_energy, abs=2e-4)
    for system in curve.values():
        assert np.linalg.eigvalsh(system.operator.to_matrix())[0] == pytest.approx(system.fci_energy)
