"""Makes a task of a Hamiltonian file."""

import os
from collections.abc import Sequence

from qshotopt._tables import FilePath
from qshotopt.files.circuits import read_ansatz
from qshotopt.files.hamiltonians import HamiltonianFile, read_hamiltonian
from qshotopt.files.terms import QubitOrder
from qshotopt.objectives.observables import as_occupation
from qshotopt.studies.ansatzes import ANSATZES, Ansatz
from qshotopt.studies.tasks import QAOA, System, Task, molecular_system


def read_task(
    path: FilePath,
    *,
    ansatz: FilePath | None = None,
    free_angles: bool = False,
    occupation: str | Sequence[int] | None = None,
    qubit_order: QubitOrder | None = None,
) -> Task:
    """The task that `qshotopt vqe` would run on a file: its `objective`, its `start(seed)` and its `error(x)`.

    Args:
        path: Any file that `read_hamiltonian` reads.
        ansatz: A name, as for `task`, or a file that `read_circuit` reads. A molecule's default is `"excitations"`,
            which starts at Hartree-Fock, and a graph's is `"qaoa:2"`.
        free_angles: Whether to train the bound angles of the ansatz's file, starting from their values.
        occupation: The Hartree-Fock bits with qubit 0 first, such as `"1100"`. They make any Hamiltonian a molecule.
        qubit_order: As for `read_hamiltonian`.
    """
    system = system_of(read_hamiltonian(path, qubit_order=qubit_order), os.path.basename(path), occupation)
    return system.task(choose_ansatz(system, ansatz, free_angles=free_angles))


def choose_ansatz(system: System, choice: FilePath | None, *, free_angles: bool = False) -> Ansatz:
    """A name wins over a file that is called the same."""
    if choice is None or (isinstance(choice, str) and choice.strip().lower().partition(":")[0] in ANSATZES):
        if free_angles:
            raise ValueError("Only an ansatz from a file has bound angles to free. Name one, or drop that option.")
        return system.ansatz(choice)
    return read_ansatz(choice, free_angles=free_angles)


def system_of(file: HamiltonianFile, name: str, occupation: str | Sequence[int] | None = None) -> System:
    """`occupation` overrides the file's own. The energy that the file states then no longer applies."""
    bits = file.occupation if occupation is None else as_occupation(occupation, file.operator.num_qubits)
    if file.graph is not None:
        if bits is not None:
            raise ValueError(f"{name} is a graph, which has no electrons. Drop the occupation.")
        return System(name, file.operator, QAOA, graph=file.graph)
    if bits is None:
        return System(name, file.operator, fci_energy=file.reference_energy)
    return molecular_system(name, file.operator, bits, file.reference_energy if bits == file.occupation else None)
