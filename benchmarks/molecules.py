"""UCCSD from Hartree-Fock: the tables of docs/molecules.md. Errors are the state's, in mHa above the FCI energy.

    OMP_NUM_THREADS=1 python benchmarks/molecules.py files FILE ...    # As `qshotopt vqe FILE`, and in stock VQE
    OMP_NUM_THREADS=1 python benchmarks/molecules.py peers FILE ...    # Beside NFT, SPSA and ExcitationSolve
    OMP_NUM_THREADS=1 python benchmarks/molecules.py variants          # Other geometries, mappings and ansatzes

SantaQlaus has `final_share=0.02`. The peers get only the parameters that no symmetry fixes.
A FILE is a molecule under the Jordan-Wigner mapping, with alternating spins. `variants` needs `pip install pyscf`.
The peers' runs are kept in results/molecules.json, and measuring them again needs `pip install excitationsolve`.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import kept
import numpy as np
from joblib import Parallel, delayed
from molecule_variants import VARIANTS, Molecule, build, uccsd
from ours import STATE_SHARE, crossing
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE
from report import interval, print_table

from qshotopt import Energy, QiskitOptimizer, SantaQlaus, Task, read_hamiltonian, read_task
from qshotopt.files.tasks import system_of
from qshotopt.objectives.objective import definition_of

BUDGETS = (10**4, 10**5, 10**6, 10**7)
LADDER = (1000, 3000, 10**4, 10**5, 10**6)  # Our budgets beside the peers.
PEER_BUDGET, PEER_SEEDS = 10**7, 5
# Passes through all the parameters, or values, in a peer's run. They fix its shots for each value.
NFT_SWEEPS, EXCITATIONSOLVE_SWEEPS, SPSA_VALUES = (1, 2), (1, 2), (1000,)

from_file = cache(read_task)


@cache
def stock(path: Path) -> Molecule:
    """The file's Hamiltonian, with qiskit-nature's circuit."""
    file = read_hamiltonian(path)
    return Molecule(uccsd(file.occupation), file.operator, from_file(path).optimum)


@cache
def reduced(path: Path) -> Task:
    """The file's task without the parameters that symmetry holds at 0, which SantaQlaus leaves out by itself."""
    task = from_file(path)
    system = system_of(read_hamiltonian(path), path.name)
    is_fixed = definition_of(task.objective).model.excitations.fixed_by_symmetry(task.start(0) != 0)
    circuit = system.ansatz(None).circuit
    fixed = {parameter: 0 for parameter, flag in zip(circuit.parameters, is_fixed, strict=True) if flag}
    energy = Energy(circuit.assign_parameters(fixed), system.operator)
    return replace(task, objective=energy, centre=0.0, spread=0.0)


def _ours(budget: int, seed: int) -> SantaQlaus:
    return SantaQlaus(budget, seed=seed, final_share=STATE_SHARE)


def command_error(path: Path, budget: int, seed: int) -> float:
    task = from_file(path)
    return 1000 * task.error(_ours(budget, seed).minimize(task.objective, task.start(seed)).x)


def stock_error(make: Callable, key: object, budget: int, seed: int) -> float:
    """A budget of 0 gives the error of Hartree-Fock."""
    ansatz, operator, fci_energy = make(key)
    x = np.zeros(ansatz.num_parameters)
    if budget:
        vqe = VQE(StatevectorEstimator(), ansatz, _ours(budget, seed), initial_point=x)
        x = vqe.compute_minimum_eigenvalue(operator).optimal_point
    return 1000 * (_energy(make, key).exact(x) - fci_energy)


@cache
def _energy(make: Callable, key: object) -> Energy:
    return Energy(*make(key)[:2])


def peers(size: int) -> Iterator[tuple[str, int]]:
    """Each method with each of its choices of shots for a value."""
    yield from (("NFT", int(PEER_BUDGET / (each * size * (2 + 1 / 32)))) for each in NFT_SWEEPS)  # See reset_interval.
    yield from (("ExcitationSolve", PEER_BUDGET // (each * size * 4 + 2)) for each in EXCITATIONSOLVE_SWEEPS)
    yield from (("SPSA", PEER_BUDGET // values) for values in SPSA_VALUES)


def peer_error(path: Path, name: str, shots: int, seed: int) -> float:
    task, method = reduced(path), name.lower()
    if name == "ExcitationSolve":
        from excitationsolve import ExcitationSolveScipy

        sweeps = PEER_BUDGET // (4 * shots * task.objective.num_parameters)
        method = ExcitationSolveScipy(maxiter=sweeps, param_scaling=1)  # The ansatz turns by half of its parameters.
    optimizer = QiskitOptimizer(PEER_BUDGET, method=method, shots=shots, final_share=0, seed=seed)
    return 1000 * task.error(optimizer.minimize(task.objective, task.start(seed)).x)


class Tables:
    def __init__(self, parallel: Parallel, seeds: int) -> None:
        self._parallel, self._seeds = parallel, seeds

    def _errors(self, run: Callable, *arguments: object, seeds: int | None = None) -> np.ndarray:
        return np.array(self._parallel(delayed(run)(*arguments, seed) for seed in range(seeds or self._seeds)))

    def _row(self, label: str, start: float, run: Callable, budgets: tuple[int, ...]) -> list[object]:
        return [label, f"{start:.1f}", *(interval(self._errors(run, budget)) for budget in budgets)]

    def files(self, paths: list[Path]) -> None:
        runs = {
            f"{path.name.partition('_')[0]}, {route}": (stock_error(stock, path, 0, 0), run)
            for path in paths
            for route, run in (("command", partial(command_error, path)), ("VQE", partial(stock_error, stock, path)))
        }
        rows = (self._row(label, start, run, BUDGETS) for label, (start, run) in runs.items())
        print_table("Medians", ["Molecule", "Hartree-Fock", *(f"{each:.0e}" for each in BUDGETS)], rows)

    def variants(self, paths: list[Path]) -> None:
        budgets = BUDGETS[:-1]
        rows = (
            self._row(name, stock_error(build, name, 0, 0), partial(stock_error, build, name), budgets)
            for name in VARIANTS
        )
        print_table("Medians", ["Molecule", "Hartree-Fock", *(f"{each:.0e}" for each in budgets)], rows)

    def peers(self, paths: list[Path]) -> None:
        for path in paths:
            found = {peer: self._kept(path, *peer) for peer in peers(reduced(path).objective.num_parameters)}
            ours = np.array([np.median(self._errors(command_error, path, budget)) for budget in LADDER])
            ratios, rows = [PEER_BUDGET / budget for budget in LADDER[::-1]], []
            for method in dict.fromkeys(name for name, _ in found):
                best = min((peer for peer in found if peer[0] == method), key=lambda peer: np.median(found[peer]))
                ratio = crossing(ratios, ours[::-1], np.median(found[best]))
                bound = "at most " * bool(ours.max() < np.median(found[best]))
                rows.append([method, f"{best[1]:,}", interval(found[best]), f"{bound}{PEER_BUDGET / ratio:,.0f}"])
            header = ["Peer", "Its best shots for a value", "Its error", "SantaQlaus's shots for that error"]
            print_table(f"{path.name}, peers with {PEER_BUDGET:.0e} shots", header, rows)
            print(
                "\nSantaQlaus:",
                "; ".join(f"{error:.2g} at {shots:,}" for shots, error in zip(LADDER, ours, strict=True)),
            )

    def _kept(self, path: Path, name: str, shots: int) -> np.ndarray:
        key = f"{path.name} at {PEER_BUDGET:.0e}: {name}, {shots:,}"
        if key not in kept.read("molecules"):
            kept.write("molecules", key, self._errors(peer_error, path, name, shots, seeds=PEER_SEEDS))
        return np.array(kept.read("molecules")[key])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["files", "peers", "variants"])
    parser.add_argument("paths", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    if arguments.table != "variants" and not arguments.paths:
        parser.error(f"{arguments.table} needs the files of some molecules")
    with Parallel(arguments.jobs, backend="multiprocessing") as parallel:
        getattr(Tables(parallel, arguments.seeds), arguments.table)(arguments.paths)


if __name__ == "__main__":
    main()
