"""The price of an energy: the tables of docs/energies.md.

    OMP_NUM_THREADS=1 python benchmarks/energies.py values FILE ...      # One value near the ground state
    OMP_NUM_THREADS=1 python benchmarks/energies.py runs FILE ...        # A whole run from Hartree-Fock
    OMP_NUM_THREADS=1 python benchmarks/energies.py coverage [FILE ...]  # Whether the error bar holds
    OMP_NUM_THREADS=1 python benchmarks/energies.py large                # Time and memory for 10,000 terms

A FILE is a molecule that `qshotopt vqe` reads. The meter's constants were chosen on H2 in 6-31G, H4 and LiH, and the
size of its second job on H2O too.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from report import print_table

from qshotopt import Energy, Objective, SantaQlaus, Scheme, classical_start, estimate_value, read_task, task
from qshotopt.estimation.mitigation.channel import open_channel
from qshotopt.execution.connect import connect
from qshotopt.execution.ledger import Bill
from qshotopt.objectives.estimates import measure_with
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.choice import meter_for
from qshotopt.objectives.meters.protocol import Allowance

TARGET = 1.6e-3
CAP = 10**9
KINDS = ("qubit_wise", "commuting")


def repeated(objective: Objective, kind: str, allowances: list[Allowance], seeds: int) -> Iterator[np.ndarray]:
    """For each allowance, the errors, standard errors and shots that `estimate_value` gives. Circuits are reused."""
    x = classical_start(objective)
    exact = objective.exact(x)
    executor = connect(None, None)
    meter = meter_for(Evaluator(objective, open_channel(executor), Scheme(overlap=True, bases=kind)))
    for allowance in allowances:
        rows = []
        for seed in range(seeds):
            executor.ledger.spent = Bill()
            found = measure_with(meter, x, allowance, executor.ledger, np.random.default_rng(seed))
            rows.append([found.value - exact, found.stderr, executor.ledger.spent.shots])
        yield np.transpose(rows)


def values(arguments: argparse.Namespace) -> None:
    def row(path: Path, kind: str) -> list[object]:
        objective = read_task(path).objective
        ((_, _, shots),) = repeated(objective, kind, [Allowance(CAP, target_stderr=TARGET)], arguments.seeds)
        added = estimate_value(objective, np.zeros(objective.num_parameters), 2, bases=kind).added_gates
        return [name_of(path), kind, f"{np.median(shots):.2g}", added]

    rows = (row(path, kind) for path in arguments.paths for kind in arguments.bases)
    print_table("One value to 1.6 mHa", ["Molecule", "Bases", "Median shots", "Added CNOTs"], rows)


def runs(arguments: argparse.Namespace) -> None:
    def row(path: Path, kind: str) -> list[object]:
        molecule = read_task(path)
        found = []
        for seed in range(arguments.seeds):
            optimizer = SantaQlaus(CAP, target_stderr=TARGET, bases=kind, seed=seed)
            result = optimizer.minimize(molecule.objective, molecule.start(seed))
            found.append([result.shots, result.history[-1].shots, molecule.error(result.x)])
        shots, search, errors = np.transpose(found)
        figures = [f"{np.median(shots):.2g}", f"{shots.max():.2g}", f"{np.median(search):.2g}"]
        return [name_of(path), kind, *figures, f"{1000 * np.median(errors):.2f}", f"{1000 * errors.max():.2f}"]

    header = ["Molecule", "Bases", "Median shots", "Most", "Of the search", "State's error, mHa", "Worst"]
    print_table("A run to 1.6 mHa", header, (row(path, kind) for path in arguments.paths for kind in arguments.bases))


def coverage(arguments: argparse.Namespace) -> None:
    def row(name: str, objective: Objective, kind: str) -> list[object]:
        allowances = [Allowance(100), Allowance(10**4), Allowance(CAP, target_stderr=TARGET)]
        found = repeated(objective, kind, allowances, arguments.seeds)
        return [name, kind, *(f"{np.mean(abs(errors) < 2 * stderrs):.1%}" for errors, stderrs, _ in found)]

    molecules = {name_of(path): read_task(path) for path in arguments.paths} or {"h3+": task("h3+")}
    rows = (row(name, each.objective, kind) for name, each in molecules.items() for kind in arguments.bases)
    print_table("Values within two standard errors", ["Molecule", "Bases", "100 shots", "1e4", "To 1.6 mHa"], rows)


def large(arguments: argparse.Namespace) -> None:
    def row(kind: str) -> list[object]:
        start = time.process_time()
        found = estimate_value(energy, x, 10**6, bases=kind, seed=0)
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        return [kind, f"{time.process_time() - start:.0f}", f"{gigabytes:.2f}", f"{found.stderr:.3g}"]

    rng = np.random.default_rng(0)
    width = 12
    terms = {}
    while len(terms) < arguments.terms:
        terms["".join(rng.choice(list("IXYZ"), width, p=[0.45, 0.15, 0.15, 0.25]))] = rng.normal() * rng.lognormal()
    energy = Energy(efficient_su2(width, reps=1), SparsePauliOp.from_list(terms.items()))
    x = rng.normal(0, 0.2, energy.num_parameters)
    header = ["Bases", "CPU seconds", "Peak GB so far", "Standard error"]
    print_table(f"{len(terms):,} terms on {width} qubits, with 1e6 shots", header, map(row, arguments.bases))


def name_of(path: Path) -> str:
    return path.name.partition("_")[0]


def main() -> None:
    tables = {table.__name__: table for table in (values, runs, coverage, large)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("paths", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--bases", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--terms", type=int, default=10_000, help="for the table `large`")
    arguments = parser.parse_args()
    if arguments.table in ("values", "runs") and not arguments.paths:
        parser.error(f"{arguments.table} needs the files of some molecules")
    tables[arguments.table](arguments)


if __name__ == "__main__":
    main()
