"""PennyLane's ShotAdaptiveOptimizer, which is Rosalin, beside our Rosalin and plain SantaQlaus on tfim:6.

    pip install pennylane
    OMP_NUM_THREADS=1 python benchmarks/shot_adaptive.py [--seeds 5]

PennyLane is charged the shots that it reports, though it runs every parameter at the largest count. Its last step may
pass the budget. Times are the process's CPU time.
"""

import argparse
import time

import numpy as np
import pennylane as qml

from qshotopt import Rosalin, SantaQlaus, task

QUBITS, LAYERS, BUDGET, MIN_SHOTS, STEP = 6, 3, 100_000, 10, 0.07
ISING = task(f"tfim:{QUBITS}")
HAMILTONIAN = qml.Hamiltonian(
    [-1.0] * (QUBITS - 1) + [-1.5] * QUBITS,
    [qml.Z(q) @ qml.Z(q + 1) for q in range(QUBITS - 1)] + [qml.X(q) for q in range(QUBITS)],
)


def energy(x):
    for layer in range(LAYERS + 1):
        for q in range(QUBITS - 1 if layer else 0):
            qml.CZ([q, q + 1])
        for q in range(QUBITS):
            qml.RY(x[2 * QUBITS * layer + q], q)
            qml.RZ(x[2 * QUBITS * layer + QUBITS + q], q)
    return qml.expval(HAMILTONIAN)


def pennylane(x0, seed, device):
    np.random.seed(seed)  # noqa: NPY002 (it draws its terms from the global generator)
    node = qml.set_shots(qml.QNode(energy, qml.device(device, wires=QUBITS, seed=seed)), 100)
    optimizer = qml.ShotAdaptiveOptimizer(MIN_SHOTS, "weighted_random_sampling", stepsize=STEP)
    x = qml.numpy.array(x0, requires_grad=True)
    while optimizer.total_shots_used < BUDGET:
        x = optimizer.step(node, x)
    return np.array(x), optimizer.total_shots_used


def ours(optimizer, x0):
    result = optimizer.minimize(ISING.objective, x0)
    return result.x, result.shots


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--device", default="default.qubit")
    options = parser.parse_args()
    x = ISING.start(0)
    assert np.isclose(qml.QNode(energy, qml.device("default.qubit"))(x), ISING.objective.exact(x))
    ours(SantaQlaus(BUDGET), x)  # Loads the compiled kernels.
    alike = {"min_shots": MIN_SHOTS, "learning_rate": STEP}
    methods = {
        "PennyLane": lambda x0, seed: pennylane(x0, seed, options.device),
        "Rosalin, with its settings": lambda x0, seed: ours(Rosalin.paper(BUDGET, seed=seed, **alike), x0),
        "SantaQlaus": lambda x0, seed: ours(SantaQlaus(BUDGET, seed=seed, final_share=0.02), x0),
    }
    print("| Optimizer | Median error per site | Range | Shots | Seconds |\n" + "| --- " * 5 + "|")
    for name, method in methods.items():
        runs = []
        for seed in range(options.seeds):
            began = time.process_time()
            x, shots = method(ISING.start(seed), seed)
            runs.append((ISING.error(x), shots, time.process_time() - began))
        (error, shots, seconds), errors = np.median(runs, axis=0), [run[0] for run in runs]
        spread = f"{min(errors):.3f} to {max(errors):.3f}"
        print(f"| {name} | {error:.3f} | {spread} | {shots:,.0f} | {seconds:.3g} |", flush=True)


if __name__ == "__main__":
    main()
