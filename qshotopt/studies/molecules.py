"""Small molecules, and the ground states of H2 as a quantum data set.

``scripts/make_molecules.py`` computes the data with PySCF from restricted Hartree-Fock orbitals and the Jordan-Wigner
mapping. Qubits 2p and 2p + 1 are the up and down spins of orbital p. Energies are in hartree.
"""

import json
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp

MOLECULES = ("h2", "h3+", "h4", "lih")


@dataclass(frozen=True)
class Molecule:
    """A molecule's Hamiltonian on qubits.

    Attributes:
        operator: In Qiskit's order, with the nuclear repulsion and any frozen core's energy included.
        occupation: The Hartree-Fock bit of each qubit, qubit 0 first.
        ground_energy: The lowest eigenvalue of ``operator``, over all electron counts.
        fci_energy: The lowest energy at the molecule's own electron count. Only for ``"h3+"`` is it above
            ``ground_energy``, because the ion binds a third electron.
    """

    operator: SparsePauliOp
    occupation: tuple[int, ...]
    ground_energy: float
    fci_energy: float


def molecule(name: str) -> Molecule:
    """One of ``MOLECULES``, in the STO-3G basis.

    - ``"h2"``: 4 qubits, at 0.735 angstrom.
    - ``"h3+"``: 6 qubits, an equilateral triangle of side 0.99 angstrom.
    - ``"h4"``: 8 qubits, a straight chain with a spacing of 1 angstrom.
    - ``"lih"``: 6 qubits, at 1.595 angstrom. The lithium 1s orbital is frozen and the two pi orbitals are dropped,
      which leaves two electrons in three sigma orbitals. Its energy is 1.3 millihartree above that on all 12 qubits.

    Raises:
        ValueError: If the name is unknown.
    """
    key = name.strip().casefold()
    if key not in MOLECULES:
        raise ValueError(f"Unknown molecule {name!r}; use one of {', '.join(MOLECULES)}.")
    return _as_molecule(_load("molecules.json")[key])


def lithium_hydride_curve() -> dict[float, Molecule]:
    """The ``"lih"`` of `molecule` by its bond length, from 1.2 to 3.2 angstrom in steps of 0.4."""
    return {float(length): _as_molecule(record) for length, record in _load("lithium_hydride.json").items()}


def _as_molecule(record: dict[str, Any]) -> Molecule:
    operator = SparsePauliOp.from_list(record["terms"].items())
    occupation = tuple(int(qubit < record["electrons"]) for qubit in range(operator.num_qubits))
    return Molecule(operator, occupation, record["ground_energy"], record["fci_energy"])


def hydrogen_ground_states(num_qubits: int) -> NDArray[np.complex128]:
    """The two-electron ground states of H2 at 101 bond lengths, one state vector a row, in Qiskit's order.

    These are the data sets of the Refoqus paper, section VII. It does not state its bond lengths: ours run from 0.3
    to 2.3 angstrom in steps of 0.02. Orbitals keep their order and sign along the curve, so the states vary smoothly.

    Args:
        num_qubits: 4 for the STO-3G basis, or 8 for 6-31G.

    Raises:
        ValueError: For any other number of qubits.
    """
    if num_qubits not in (4, 8):
        raise ValueError(f"num_qubits must be 4 (STO-3G) or 8 (6-31G), got {num_qubits!r}.")
    record = _load("hydrogen_states.json")[str(num_qubits)]
    states = np.zeros((len(record["amplitudes"]), 2**num_qubits), dtype=complex)
    states[:, record["basis_states"]] = record["amplitudes"]
    return states / np.linalg.norm(states, axis=1, keepdims=True)


def _load(name: str) -> Any:
    return json.loads((resources.files(__package__) / "data" / name).read_text(encoding="utf-8"))
