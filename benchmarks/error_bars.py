"""How often `fun` +/- 2 `fun_stderr` holds the exact value at `x`, for every objective and every mitigation.

    OMP_NUM_THREADS=1 python benchmarks/error_bars.py [--seeds 200] [--shots 10000]

Each run takes one step from its seed's start, and spends about `--shots` on its final estimate. A miss is *silent* if
the result has no caution. With true bars 95% are covered, give or take 1.5 at 200 seeds.
"""

import argparse
import time

import numpy as np
from qiskit.circuit.library import real_amplitudes, z_feature_map
from qiskit.quantum_info import random_statevector
from report import print_table

import qshotopt
from qshotopt import SantaQlaus, Supervised, Task, task

FINAL_SHARE = 0.8


def ideal_cases():
    """A label, a task and the options of its runs."""
    ansatz = real_amplitudes(2, reps=1)
    states = [random_statevector(4, seed=seed) for seed in range(3)]
    features = z_feature_map(2, reps=1)
    rows = np.random.default_rng(0).uniform(0, 1.5, (200, 2))

    def on_data(targets, loss):
        return Supervised(features.compose(ansatz), "IZ", rows, targets, inputs=features.parameters, loss=loss)

    molecule = task("lih")
    yield "Energy, lih", molecule, {}
    yield "Energy, lih, commuting bases", molecule, {"bases": "commuting"}
    yield "Energy, tfim:4", task("tfim:4"), {}
    objectives = {
        "CVaR": qshotopt.CVaR(real_amplitudes(3, reps=1), {"ZZI": 1.0, "IZZ": 0.7, "IIZ": -0.4}, 0.25),
        "Ensemble": qshotopt.Ensemble(ansatz, {"ZZ": 1.0, "XI": 0.5}, states),
        "autoencoder": qshotopt.autoencoder(ansatz, states, trash=[1]),
        "fidelity": qshotopt.fidelity(ansatz, states),
        "compiling": qshotopt.compiling(ansatz, states[0]),
        "vqse": qshotopt.vqse(ansatz, states),
        "vqsd": qshotopt.vqsd(ansatz, states),
        "Supervised, squared": on_data(np.sign(rows[:, 0] - 0.75), "squared"),
        "Supervised, linear": on_data(np.sign(rows[:, 0] - 0.75), "linear"),
        "Supervised, absolute": on_data(0.5 * np.cos(2 * rows[:, 0]), "absolute"),
    }
    for label, objective in objectives.items():
        yield label, Task(label, objective), {}
    yield "Supervised, cross-entropy (iris)", task("iris"), {}


def noisy_cases():
    readout = qshotopt.ReadoutCorrection()
    cancellation = qshotopt.ProbabilisticErrorCancellation(qshotopt.load_backend("ibmq_bogota").options.noise_model)
    methods = {
        "none": None,
        "readout": readout,
        "readout, extrapolation": [readout, qshotopt.ZeroNoiseExtrapolation()],
        "readout, cancellation": [readout, cancellation],
        "reference": qshotopt.ReferenceCorrection(),
        "auto": "auto",
    }
    for problem in (task("h2"), task("tfim:4", ansatz="real_amplitudes:2")):
        for label, mitigation in methods.items():
            yield (
                f"{problem.name} on ibmq_bogota: {label}",
                problem,
                {"backend": "ibmq_bogota", "mitigation": mitigation},
            )


def row(label, problem, options, seeds, shots):
    is_covered, is_silent = np.zeros((2, seeds), dtype=bool)
    for seed in range(seeds):
        optimizer = SantaQlaus(
            int(shots / FINAL_SHARE), max_iterations=1, final_share=FINAL_SHARE, seed=seed, **options
        )
        result = optimizer.minimize(problem.objective, problem.start(seed))
        is_covered[seed] = abs(result.fun - problem.objective.exact(result.x)) <= 2 * result.fun_stderr
        is_silent[seed] = not (is_covered[seed] or result.cautions)
    return label, f"{is_covered.mean():.0%}", f"{is_silent.mean():.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--shots", type=int, default=10_000)
    options = parser.parse_args()
    rows = (row(*case, options.seeds, options.shots) for cases in (ideal_cases, noisy_cases) for case in cases())
    print_table(f"Of {options.seeds} runs each.", ["Objective", "Covered", "Silent misses"], rows)
    print(f"\n{time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
