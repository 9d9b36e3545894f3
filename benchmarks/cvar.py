"""CVaR under SantaQlaus, against CVaR under COBYLA at its best shots, on combinatorial problems of 10 to 12 variables.

    OMP_NUM_THREADS=1 python benchmarks/cvar.py [--seeds 20] [--tuning]

Each seed draws an instance and a start, which both optimizers share. The ansatz is `real_amplitudes(reps=1)` with
pairwise entanglement, and alpha is 0.1. A run is scored by the exact probability that its state gives an optimum.

COBYLA has Qiskit's defaults, and is run with each number of shots for a value. At a budget, it returns the lowest point
that it has seen by then. The table has the number of shots that does best at each budget, chosen in hindsight.
SantaQlaus has `final_share=0.02`. `--tuning` takes other instances, on which the library's constants were fitted.
"""

import argparse
import itertools

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms.optimizers import COBYLA

from qshotopt import BatchSampler, CVaR, SantaQlaus

ALPHA = 0.1
BUDGETS = (10_000, 30_000, 100_000, 300_000, 1_000_000)
COBYLA_SHOTS = (64, 256, 1024, 4096)


def bits(size):
    return np.arange(2**size)[:, None] >> np.arange(size) & 1


def max_cut(size, rng):
    """Half of all edges, with weights from 1 to 10."""
    edges = [pair for pair in itertools.combinations(range(size), 2) if rng.random() < 0.5]
    return SparsePauliOp.from_sparse_list([("ZZ", pair, rng.integers(1, 11) / 2) for pair in edges], size)


def spin_glass(size, rng):
    """Gaussian couplings between all pairs, and Gaussian fields."""
    sites = [*itertools.combinations(range(size), 2), *itertools.combinations(range(size), 1)]
    return SparsePauliOp.from_sparse_list([("Z" * len(where), where, rng.normal()) for where in sites], size)


def portfolio(size, rng):
    """Risk less return, with a penalty unless half of the assets are chosen."""
    factors, returns = rng.normal(size=(size, size)) / np.sqrt(size), rng.uniform(0, 1, size)
    quadratic = 0.5 * factors @ factors.T + 1
    fields = (returns + size - quadratic.sum(axis=1)) / 2  # An asset is chosen where Z is -1.
    terms = [("ZZ", (i, j), quadratic[i, j] / 2) for i, j in itertools.combinations(range(size), 2)]
    return SparsePauliOp.from_sparse_list([*terms, *(("Z", (i,), fields[i]) for i in range(size))], size)


PROBLEMS = {"Max-cut, 12": (max_cut, 12), "Spin glass, 10": (spin_glass, 10), "Portfolio, 11": (portfolio, 11)}


class Instance:
    def __init__(self, problem, seed):
        (make, size), rng = PROBLEMS[problem], np.random.default_rng(seed)
        self.seed, self.operator = seed, make(size, rng)
        self.ansatz = real_amplitudes(size, reps=1, entanglement="pairwise")
        self.x0 = rng.uniform(-np.pi, np.pi, self.ansatz.num_parameters)
        self.energies = (1 - 2 * (bits(size) @ self.operator.paulis.z.T % 2)) @ self.operator.coeffs.real

    def chance_of_optimum(self, x):
        chances = Statevector(self.ansatz.assign_parameters(x)).probabilities()
        return chances[self.energies < self.energies.min() + 1e-9].sum()

    def santaqlaus(self, budget):
        objective = CVaR(self.ansatz, self.operator, ALPHA)
        return self.chance_of_optimum(
            SantaQlaus(budget, seed=self.seed, final_share=0.02).minimize(objective, self.x0).x
        )

    def cobyla(self, shots):
        """The chance of the optimum at each budget, from one run."""
        sampler = BatchSampler(seed=np.random.default_rng(self.seed))
        circuit, points, values = self.ansatz.measure_all(inplace=False), [], []
        weights = np.diff(np.minimum(np.arange(shots + 1) / shots, ALPHA)) / ALPHA

        def cvar(x):
            outcomes = sampler.run([(circuit, x, shots)]).result()[0].data.meas.array @ np.array([256, 1])
            points.append(x.copy())
            values.append(weights @ np.sort(self.energies[outcomes]))
            return values[-1]

        COBYLA(maxiter=min(1000, max(BUDGETS) // shots)).minimize(cvar, self.x0)
        return [self.chance_of_optimum(points[np.argmin(values[: budget // shots])]) for budget in BUDGETS]


def summary(chances):
    """The mean with its standard error, and the share of runs that give the optimum at least once in 100 shots."""
    return f"{chances.mean():.3f} ± {chances.std(ddof=1) / np.sqrt(len(chances)):.3f} | {np.mean(chances >= 0.01):.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tuning", action="store_true")
    options = parser.parse_args()
    print("| Problem | Budget | SantaQlaus | Solved | COBYLA | Solved | Its best shots |")
    print("| --- | ---: | --- | ---: | --- | ---: | ---: |")
    for problem in PROBLEMS:
        instances = [Instance(problem, seed + 1000 * options.tuning) for seed in range(options.seeds)]
        theirs = np.array([[instance.cobyla(shots) for instance in instances] for shots in COBYLA_SHOTS])
        for k, budget in enumerate(BUDGETS):
            ours, best = np.array([one.santaqlaus(budget) for one in instances]), theirs[..., k].mean(axis=1).argmax()
            row = problem, f"{budget:,}", summary(ours), summary(theirs[best, :, k]), str(COBYLA_SHOTS[best])
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
