"""Whether more shots do good, and whether a good start is safe: the table of docs/runs.md.

    OMP_NUM_THREADS=1 python benchmarks/going_on.py [--seeds 12]
    OMP_NUM_THREADS=1 python benchmarks/going_on.py --curve    # Warm starts along dissociation curves; needs pyscf

Errors are the state's, with `final_share=0.02`. MaxCut's is counted above the least that its circuit can reach, and
a classifier's is its loss. The guard was tuned on tfim:4, tfim:6, heisenberg:4, maxcut:8, h2, iris and wine with the
seeds 100 to 109, and refining on H4 at 1.0 to 1.9 angstrom and on water's active space. The seeds here begin at 0.
"""

import argparse
import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from problems import Problem, task_of
from report import interval, print_table, ratio
from scipy.optimize import minimize

from qshotopt import SantaQlaus, read_task

PROBLEMS = [
    Problem("lih", 400_000, "excitations"),
    Problem("h4", 400_000, "excitations"),
    Problem("tfim:5", 400_000),
    Problem("heisenberg:6", 400_000, "efficient_su2:2"),
    Problem("maxcut:6", 40_000, "qaoa:2"),
    Problem("wine", 160_000),
]
CURVES = {
    "LiH": ("Li 0 0 0; H 0 0 {0}", (1.4, 1.8, 2.2, 2.6)),
    "BeH2": ("Be 0 0 0; H 0 0 {0}; H 0 0 -{0}", (1.3, 1.5, 1.7, 1.9)),
}
CURVE_BUDGET = 100_000


def run(objective, budget, seed, x0, **options):
    return SantaQlaus(int(budget), seed=seed, final_share=0.02, **options).minimize(objective, x0).x


@cache
def floor(problem: Problem) -> float:
    if not problem.name.startswith("maxcut"):
        return 0.0
    task = task_of(problem, 0)
    return min(minimize(task.error, task.start(seed)).fun for seed in range(5))


def errors(problem: Problem, seed: int) -> list[float]:
    """After one run; a quarter; the rest from that point; the rest on its checkpoint; and a little after one run."""
    task, budget = task_of(problem, seed), problem.budget
    objective, x0 = task.objective, task.start(seed)
    once = run(objective, budget, seed, x0)
    with tempfile.TemporaryDirectory() as folder:
        quarter = run(objective, budget / 4, seed, x0, checkpoint=Path(folder) / "run.json")
        extended = run(objective, budget, seed, x0, checkpoint=Path(folder) / "run.json")
    bare = run(objective, 3 * budget / 4, 1000 + seed, quarter)
    disturbed = run(objective, budget / 30, 2000 + seed, once)
    return [task.error(x) - floor(problem) for x in (once, quarter, bare, extended, disturbed)]


@cache
def molecule(atoms: str):
    from pyscf import gto, scf
    from pyscf.tools import fcidump

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "molecule.fcidump")
        fcidump.from_scf(
            scf.RHF(gto.M(atom=atoms, basis="sto3g", symmetry="D2h" if "Be" in atoms else "C2v", verbose=0)).run(), path
        )
        return read_task(path)


def curve_errors(name: str, seed: int) -> list[float]:
    """The mean error in mHa over all points but the first, from the previous point and from Hartree-Fock."""
    atoms, lengths = CURVES[name]
    tasks = [molecule(atoms.format(length)) for length in lengths]
    x = run(tasks[0].objective, CURVE_BUDGET, seed, tasks[0].start(seed))
    found = []
    for index, (_, task) in enumerate(pairwise(tasks), 1):
        x = run(task.objective, CURVE_BUDGET, 100 * index + seed, x)
        cold = run(task.objective, CURVE_BUDGET, 100 * index + seed, task.start(seed))
        found.append([task.error(x), task.error(cold)])
    return 1000 * np.mean(found, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--curve", action="store_true")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; the default is one for each core")
    arguments = parser.parse_args()
    with Parallel(arguments.jobs, backend="multiprocessing") as parallel:

        def over_seeds(function, key):
            return np.transpose(parallel(delayed(function)(key, seed) for seed in range(arguments.seeds)))

        def row(problem):
            once, *others = over_seeds(errors, problem)
            return [problem.key, *(ratio(each, once) for each in others)]

        if arguments.curve:
            rows = ([name, *map(interval, over_seeds(curve_errors, name))] for name in CURVES)
            print_table(f"mHa with {CURVE_BUDGET:,} shots a point", ["Molecule", "Warm", "Cold"], rows)
        else:
            header = [
                "Problem",
                "A quarter",
                "The rest from x",
                "The rest on the checkpoint",
                "A thirtieth more from x",
            ]
            print_table("Median errors, over that of one run", header, map(row, PROBLEMS))


if __name__ == "__main__":
    main()
