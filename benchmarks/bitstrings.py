"""How often stock QAOA's `best_measurement` is the optimum, beside COBYLA and random guessing, at equal shots.

    OMP_NUM_THREADS=1 python benchmarks/bitstrings.py [--seeds 30]

Each seed draws an instance of 14 variables, scaled to a largest coefficient of 1. One layer starts from the same
angles for both optimizers. COBYLA has 20 values. Nothing was tuned on these problems.
"""

import argparse

import numpy as np
from cvar import max_cut, portfolio
from qiskit_algorithms import QAOA
from qiskit_algorithms.optimizers import COBYLA
from report import print_table

from qshotopt import BatchSampler, SantaQlaus

SIZE = 14
VALUES = 20
START = np.array([-0.3, 0.1]) % np.pi


def found(make, shots: int, seed: int) -> list[float]:
    """Whether each optimizer finds the optimum, and the chance that uniformly random bits do."""
    operator = make(SIZE, np.random.default_rng(seed))
    operator /= np.abs(operator.coeffs).max()
    energies = operator.to_matrix(sparse=True).diagonal().real
    threshold = energies.min() + 1e-9
    hits = []
    for optimizer in (SantaQlaus(shots, seed=seed), COBYLA(maxiter=VALUES, rhobeg=0.1)):
        qaoa = QAOA(BatchSampler(default_shots=shots // VALUES, seed=seed), optimizer, initial_point=START)
        hits.append(np.real(qaoa.compute_minimum_eigenvalue(operator).best_measurement["value"]) < threshold)
    return [*hits, 1 - np.mean(energies > threshold) ** shots]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=30)
    seeds = parser.parse_args().seeds
    rows = (
        [name, f"{shots:,}", *(f"{share:.0%}" for share in np.mean([found(make, shots, s) for s in range(seeds)], 0))]
        for name, make in (("Portfolio", portfolio), ("MaxCut", max_cut))
        for shots in (2000, 10_000)
    )
    print_table(f"Optimum found, {seeds} instances", ["Problem", "Shots", "SantaQlaus", "COBYLA", "Guessing"], rows)


if __name__ == "__main__":
    main()
