"""The reported energy under a device's noise, with `mitigation="auto"`.

    OMP_NUM_THREADS=1 python benchmarks/mitigation.py [--seeds 20] [--tables targets noises methods]

`targets` has whole runs. Their bias is the mean of `fun` less the noiseless energy at the same parameters. The other
tables measure one state near the minimum, with so many shots that what is left is bias. The UCCSD row needs
qiskit-nature and PySCF.

The correction's constants were chosen with expected counts, at the minima of these problems and of tfim:4, tfim:5,
heisenberg:4 to 6, maxcut:5 and 6, h4 and LiH with several circuits, and with runs of the seeds 100 to 102.
"""

import argparse
import time
import warnings

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, coherent_unitary_error, depolarizing_error
from report import print_table
from scipy.linalg import expm
from scipy.optimize import minimize

import qshotopt
from qshotopt import BatchSampler, Energy, SantaQlaus, Task, estimate_value, task
from qshotopt.studies.tasks import CHEMICAL_ACCURACY

UCCSD = "LiH, UCCSD"
RUNS = [
    ("h2", "ibmq_bogota", {"shot_budget": 10**7}),
    *(
        (name, "fake_fez", {"qpu_seconds": 600, "tiles": tiles})
        for name in ("lih", "h3+", UCCSD)
        for tiles in (1, "auto")
    ),
    ("tfim:6", "fake_fez", {"qpu_seconds": 600}),
]
STATES = [("lih", None), ("h3+", None), ("tfim:6", None), ("heisenberg:4", None), ("maxcut:6", "qaoa:2")]
MANY_SHOTS = 10**10


def nature_task():
    """LiH with two electrons in three orbitals, in the parity mapping."""
    from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
    from qiskit_nature.second_q.drivers import PySCFDriver
    from qiskit_nature.second_q.mappers import ParityMapper
    from qiskit_nature.second_q.transformers import ActiveSpaceTransformer

    problem = ActiveSpaceTransformer(2, 3, [1, 2, 5]).transform(PySCFDriver(atom="Li 0 0 0; H 0 0 1.6").run())
    mapper = ParityMapper(problem.num_particles)
    space = (problem.num_spatial_orbitals, problem.num_particles, mapper)
    operator = mapper.map(problem.hamiltonian.second_q_op())
    energy = Energy(UCCSD(*space, initial_state=HartreeFock(*space)), operator)
    return Task("LiH", energy, np.linalg.eigvalsh(operator.to_matrix())[0], spread=0.0)


def run_row(name, backend, options, seeds):
    try:
        problem = nature_task() if name == UCCSD else task(name)
    except ImportError as error:
        return [name, f"needs {error.name}"]
    found = []
    for seed in range(seeds):
        optimizer = SantaQlaus(backend=backend, mitigation="auto", seed=seed, **options)
        result = optimizer.minimize(problem.objective, problem.start(seed))
        exact = problem.objective.exact(result.x)
        found.append([result.raw_fun - exact, result.fun - exact, result.fun_stderr, exact - problem.optimum])
    raw, error, stderr, state = 1000 * np.transpose(found)
    budget = "1e7 shots" if "shot_budget" in options else "600 s" + ", tiles" * (options.get("tiles") == "auto")
    return [
        name,
        f"{backend}, {budget}",
        f"{raw.mean():.0f}",
        f"{error.mean():.1f} ± {error.std(ddof=1) / np.sqrt(seeds):.1f}",
        f"{np.median(stderr):.2f}",
        f"{error.std(ddof=1):.2f}",
        f"{np.median(state):.2f}",
        int(np.sum(np.abs(error + state) <= 1000 * CHEMICAL_ACCURACY)),
    ]


def targets(seeds):
    title = (
        f"Runs with {seeds} seeds, in mHa or thousandths. Targets: a bias under 2 for molecules, and under a fifth of "
        "the raw one for tfim:6; on fake_fez a standard error of 4 for molecules, and of 1.6 with tiles."
    )
    header = ["Problem", "Device", "Raw bias", "Bias", "Standard error", "Spread", "State error", "Within 1.6 of FCI"]
    print_table(title, header, (run_row(*each, seeds) for each in RUNS))


def near_minimum(name, ansatz):
    problem = task(name, ansatz=ansatz)
    return problem.objective, minimize(problem.objective.exact, problem.start(1), options={"maxiter": 30}).x


def with_cnot_error(error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(error.compose(depolarizing_error(0.003, 2)), "cx")
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.04, 0.96]])
    return BatchSampler(noise_model=model)


def noises():
    axis = SparsePauliOp(["ZZ", "ZX", "YI"], [0.8, 0.48, 0.36]).to_matrix()
    decay = amplitude_damping_error(0.005)
    samplers = {
        "Turn by 0.01": with_cnot_error(coherent_unitary_error(expm(-0.005j * axis))),
        "Turn by 0.03": with_cnot_error(coherent_unitary_error(expm(-0.015j * axis))),
        "Decay of 0.5%": with_cnot_error(decay.tensor(decay)),
    }

    def row(name, ansatz):
        energy, x = near_minimum(name, ansatz)
        exact = energy.exact(x)
        found = [
            estimate_value(energy, x, MANY_SHOTS, primitive=each, mitigation="auto", seed=1)
            for each in samplers.values()
        ]
        return [name, *(f"{1000 * (v.raw_value - exact):.0f} → {1000 * (v.value - exact):.1f}" for v in found)]

    title = "Bias in thousandths, raw and corrected. Each CNOT also depolarizes by 0.3%; readout errors are 1% and 4%."
    print_table(title, ["Problem", *samplers], (row(*each) for each in STATES))


def methods():
    readout = qshotopt.ReadoutCorrection()
    cancellation = qshotopt.ProbabilisticErrorCancellation(qshotopt.load_backend("ibmq_bogota").options.noise_model)
    choices = {
        "None": None,
        "Readout": readout,
        "Readout, extrapolation": [readout, qshotopt.ZeroNoiseExtrapolation()],
        "Readout, cancellation": [readout, cancellation],
        "Reference": qshotopt.ReferenceCorrection(),
    }
    states = {name: near_minimum(name, None) for name in ("h2", "tfim:4")}

    def cell(energy, x, mitigation):
        options = {"backend": "ibmq_bogota", "mitigation": mitigation, "seed": 1}
        many_shots = 10**7 if mitigation is choices["Readout, cancellation"] else MANY_SHOTS  # It draws for each shot.
        long, short = (estimate_value(energy, x, shots, **options) for shots in (many_shots, 10**6))
        return f"{1000 * (long.value - energy.exact(x)):.0f} | {1000 * short.stderr:.1f}"

    rows = ([label, *(cell(*state, mitigation) for state in states.values())] for label, mitigation in choices.items())
    header = ["Methods", *(f"{name}: {figure}" for name in states for figure in ("bias", "standard error"))]
    print_table("On ibmq_bogota, in thousandths. The standard error is that of 1e6 shots.", header, rows)


def main():
    tables = {"targets": lambda: targets(options.seeds), "noises": noises, "methods": methods}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Of qiskit-nature.
    for name in options.tables:
        tables[name]()
    print(f"\n{time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
