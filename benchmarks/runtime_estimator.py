"""SantaQlaus on Runtime's default Estimator, in local mode, against the embedded simulator, on a small budget.

    OMP_NUM_THREADS=1 python benchmarks/runtime_estimator.py [--seeds 10]

The problem is an XXZ chain of 4 spins with 16 parameters. Both runs of a seed have the same start. The error is the
state's: its exact energy above the ground energy. The price of a row was chosen on two Ising chains and an XYZ chain,
with seeds 100 to 111.
"""

import argparse
import time

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import EstimatorV2
from report import interval, print_table, ratio

from qshotopt import Energy, SantaQlaus

SHOTS = 30_000
COUPLINGS = {"XX": 0.6, "YY": 0.6, "ZZ": 0.4}
CHAIN = SparsePauliOp.from_sparse_list([(p, [i, i + 1], c) for i in range(3) for p, c in COUPLINGS.items()], 4)
ENERGY = Energy(efficient_su2(4, reps=1), CHAIN)
GROUND = np.linalg.eigvalsh(CHAIN.to_matrix())[0]


def solve(primitive, seed):
    """The error, the iterations and the CPU seconds."""
    start = np.random.default_rng(seed).uniform(-3, 3, ENERGY.num_parameters)
    began = time.process_time()
    result = SantaQlaus(SHOTS, primitive=primitive, seed=seed).minimize(ENERGY, start)
    return ENERGY.exact(result.x) - GROUND, result.nit, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    primitives = {"Embedded simulator": None, "Runtime's Estimator": EstimatorV2(AerSimulator())}
    runs = {name: np.transpose([solve(primitive, seed) for seed in seeds]) for name, primitive in primitives.items()}
    rows = [[name, *map(interval, columns)] for name, columns in runs.items()]
    print_table(f"Medians of {len(seeds)} seeds", ["Runs on", "Error", "Iterations", "CPU seconds"], rows)
    embedded, runtime = (columns[0] for columns in runs.values())
    print(f"Ratio of the errors: {ratio(runtime, embedded)}")
    print("By seed:", *(f"{theirs:.2f}/{ours:.2f}" for theirs, ours in zip(runtime, embedded, strict=True)))


if __name__ == "__main__":
    main()
