"""Takes each mechanism of plain SantaQlaus out in turn: the table of docs/defaults.md.

    OMP_NUM_THREADS=1 python benchmarks/ablation.py                    # All stages
    OMP_NUM_THREADS=1 python benchmarks/ablation.py learn --seeds 5

A figure is the state's error without the mechanism over that with it, as a geometric mean over problems and seeds.
The last column picks the largest of several noisy figures, so it overstates. No tuning has used these seeds.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed
from problems import Problem
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import SparsePauliOp
from report import interval, print_table
from sklearn.datasets import make_moons

from qshotopt import SantaQlaus, Supervised, Task, task
from qshotopt.optimizers.santaqlaus import automatic, gain
from qshotopt.optimizers.santaqlaus.constants import Refining

FIRST_SEED = 500
PROBLEMS = {
    "explore": [
        Problem("tfim:6", 10**4),
        Problem("tfim:6", 10**6, "ry_rz:2"),
        Problem("tfim:4", 10**5, "ry_rz:8"),
        Problem("tfim:5", 16, in_seconds=True),
        Problem("tfim:6", 120, in_seconds=True),
        Problem("heisenberg:4", 10**5, "ry_rz:2"),
        Problem("maxcut:8", 10**4, "qaoa:2"),
        Problem("h2", 10**5, "real_amplitudes:2"),
    ],
    "learn": [
        Problem("iris", 10**5),
        Problem("wine", 10**5),
        Problem("regression", 3 * 10**5),
        Problem("moons", 10**5),
    ],
    "refine": [Problem(name, budget, "excitations") for name in ("lih", "h4") for budget in (10**4, 10**6)],
}


def _exploring(**changes):
    return lambda: patch.object(automatic, "EXPLORING", replace(automatic.EXPLORING, **changes))


def _learning(**changes):
    return lambda: patch.object(automatic, "LEARNING", replace(automatic.LEARNING, **changes))


def _refining(**changes):
    return lambda: patch.multiple(Refining, **changes)


WITHOUT = {
    "explore": {
        "Growing steps": _exploring(growth=1e-6),
        "A limit on the joint amplitude": _exploring(joint_amplitude=np.inf),
        "An amplitude that follows the budget": _exploring(amplitude_power=0),
        "A longest step": _exploring(longest_step=np.inf),
        "Less friction for precise gradients": _exploring(precise_friction=automatic.EXPLORING.friction),
    },
    "learn": {
        "Growing steps": _learning(growth=1e-6),
        "A limit on the joint amplitude": _learning(joint_amplitude=np.inf),
        "An amplitude that follows the budget": _learning(amplitude_power=0),
        "A longest step": _learning(longest_step=np.inf),
        "Fitting the gain": lambda: patch.object(gain, "_FITTED_AT", 2),
    },
    "refine": {
        "Growing jobs": _refining(JOB_SIZES=(1, 1)),
        "More steps under correlation": _refining(CORRELATED_STEPS=0),
        "Damping": _refining(DAMPING=1),
        "Doubt from moves": _refining(FIRST_DRIFT=0, DRIFT=0),
    },
}


def _moons() -> Task:
    """One qubit that uploads the features three times, with a trained weight in the observable."""
    features, weights = ParameterVector("x", 2), iter(ParameterVector("w", 18))
    circuit = QuantumCircuit(1)
    for rotate in 3 * [circuit.ry, circuit.rz]:
        rotate(next(weights) * features[0] + next(weights) * features[1] + next(weights), 0)
    rows, labels = make_moons(200, noise=0.15, random_state=3)
    observable = SparsePauliOp("Z", np.array([Parameter("weight")], dtype=object))
    objective = Supervised(circuit, observable, rows, 2.0 * labels - 1, inputs=list(features))
    is_weight = np.array([parameter.name == "weight" for parameter in objective.parameters])
    return Task("moons", objective, centre=1.0 * is_weight, spread=0.5 * ~is_weight)


@cache
def _task(name: str, ansatz: str | None) -> Task:
    return _moons() if name == "moons" else task(name, ansatz=ansatz, seed=FIRST_SEED)


def log_errors(stage: str, mechanism: str | None, problem: Problem, seeds: int) -> np.ndarray:
    instance = _task(problem.name, problem.ansatz)
    errors = []
    with WITHOUT[stage][mechanism]() if mechanism else nullcontext():
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            optimizer = SantaQlaus(**problem.options(seed), final_share=0.02)
            errors.append(instance.error(optimizer.minimize(instance.objective, instance.start(seed)).x))
    return np.log(errors)


def _geometric_mean(logs: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.exp(np.mean(logs, axis=axis))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stages", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; the default is one for each core")
    arguments = parser.parse_args()
    with Parallel(arguments.jobs) as parallel:

        def measured(stage: str, mechanism: str | None) -> np.ndarray:
            runs = (delayed(log_errors)(stage, mechanism, problem, arguments.seeds) for problem in PROBLEMS[stage])
            return np.array(parallel(runs))

        def rows(stage: str):
            whole = measured(stage, None)
            for mechanism in WITHOUT[stage]:
                ratios = measured(stage, mechanism) - whole
                most = ratios.mean(axis=1).argmax()
                served = f"{PROBLEMS[stage][most].key}: {interval(ratios[most], _geometric_mean)}"
                yield mechanism, interval(ratios.ravel(), _geometric_mean), served

        for stage in arguments.stages:
            print_table(stage, ["Without", "All problems", "Where it matters most"], rows(stage))


if __name__ == "__main__":
    main()
