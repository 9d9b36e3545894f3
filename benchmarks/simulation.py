"""Whole runs on the embedded simulator, with and without a device's noise, against another version.

    OMP_NUM_THREADS=1 python benchmarks/simulation.py [--against CHECKOUT] [--cases h4 ...] [--seeds 1]
    OMP_NUM_THREADS=1 python benchmarks/simulation.py --check

Each case runs in a process of its own, after a small run that loads the device and the compiled kernels. Times are CPU
seconds, and medians over the seeds. CHECKOUT is the root of another version of qshotopt. It skips the cases that
version 0.2 hands to Aer, where they take hours.

The second form tests the trajectories' shots on 12 noisy qubits against Aer's density matrix instead.

The formulas that choose an engine were fitted on single jobs: of these cases, of Ising and Heisenberg chains of 8 to 16
qubits, and of QAOA on 10 and 14.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from scipy.stats import chisquare

from qshotopt import BatchSampler, Energy, SantaQlaus, estimate_value, load_backend, task
from qshotopt.simulator.noise import NoiseTable
from qshotopt.studies.molecules import molecule
from qshotopt.studies.tasks import named_system

# The qubits of each rotation about Y X ... X, with that of the Y first, as a greedy search with exact gradients chose.
H4_ROTATIONS = [
    (2, 3, 4, 5),
    (1, 2, 5, 6),
    (7, 0, 3, 4),
    (7, 0, 1, 6),
    (5, 0, 1, 4),
    (2, 3, 6, 7),
    (5, 0, 3, 6),
    (2, 1, 4, 7),
    (0, 2, 4, 6),
    (7, 1, 3, 5),
]

Work = Callable[[], object]


def rotations(occupation: list[int], strings: list[tuple[int, ...]]) -> QuantumCircuit:
    circuit = QuantumCircuit(len(occupation))
    circuit.x(np.flatnonzero(occupation).tolist())
    for angle, (first, *others) in zip(ParameterVector("t", len(strings)), strings, strict=True):
        circuit.cx(first, others)
        circuit.ry(angle, first)
        circuit.cx(first, others[::-1])
    return circuit


def grown_h4() -> Energy:
    h4 = molecule("h4")
    return Energy(rotations(list(h4.occupation), H4_ROTATIONS), h4.operator)


def h4(seed: int, share: float) -> Work:
    energy = grown_h4()
    return lambda: SantaQlaus(int(3e5 * share), backend="fake_fez", seed=seed).minimize(energy, np.zeros(10))


def again(seed: int, share: float) -> Work:
    circuit = rotations([1, 0], [(0, 1)])
    return lambda: estimate_value(Energy(circuit, {"XX": 1, "ZI": 1}), [0.3], 1000, backend="fake_fez", seed=seed)


def noisy_qaoa(seed: int, share: float) -> Work:
    cut = task("maxcut:12", ansatz="qaoa:2")
    optimizer = SantaQlaus(int(1e5 * share), backend="fake_fez", seed=seed)
    return lambda: optimizer.minimize(cut.objective, cut.start(seed))


def wide_value(seed: int, share: float) -> Work:
    rng = np.random.default_rng(0)
    strings = [tuple(rng.permutation(14)[:4].tolist()) for _ in range(20)]
    terms = [("".join(rng.choice(list("XYZ"), 4)), rng.permutation(14)[:4], 1.0) for _ in range(300)]
    energy = Energy(rotations([1] * 6 + [0] * 8, strings), SparsePauliOp.from_sparse_list(terms, 14))
    return lambda: estimate_value(energy, np.full(20, 0.2), int(1e5 * share), backend="fake_fez", seed=seed)


def qaoa_steps(seed: int, share: float) -> Work:
    cut = task("maxcut:20", ansatz="qaoa:2")
    run = SantaQlaus(10**5, seed=seed).start(cut.objective, cut.start(seed))
    return lambda: [run.step() for _ in range(max(round(5 * share), 1))]


def shared_angles(seed: int, share: float) -> Work:
    """The Hamiltonian variational ansatz for a frustrated Heisenberg model on a grid of 4 by 3."""
    across = [[(4 * y + x, 4 * y + x + 1) for y in range(3) for x in columns] for columns in ((0, 2), (1,))]
    groups = across + [[(4 * y + x, 4 * y + x + 4) for x in range(4)] for y in (0, 1)]
    bonds = [(bond, 0.25) for group in groups for bond in group]
    bonds += [(bond, 0.125) for i in (0, 1, 2, 4, 5, 6) for bond in ((i, i + 5), (i + 1, i + 4))]
    operator = SparsePauliOp.from_sparse_list([(2 * axis, *bond) for bond in bonds for axis in "XYZ"], 12)
    circuit = QuantumCircuit(12)
    for pair in groups[0]:
        circuit.x(pair)
        circuit.h(pair[0])
        circuit.cx(*pair)
    for angle, group in zip(ParameterVector("t", 8), 2 * (groups[1:] + groups[:1]), strict=True):
        for pair in group:
            for gate in (circuit.rxx, circuit.ryy, circuit.rzz):
                gate(angle, *pair)
    start = 0.1 * np.random.default_rng(seed).normal(size=8)
    return lambda: SantaQlaus(int(1e5 * share), seed=seed).minimize(Energy(circuit, operator), start)


CASES = {
    "h4": (h4, "`h4` with ten rotations, 3e5 shots, `fake_fez`"),
    "again": (again, "A second estimate on `fake_fez`, two qubits"),
    "noisy_qaoa": (noisy_qaoa, "QAOA, 12 nodes, two layers, 1e5 shots, `fake_fez`"),
    "wide_value": (wide_value, "One value, 14 qubits, 20 rotations, 1e5 shots, `fake_fez`"),
    "qaoa_steps": (qaoa_steps, "Five steps of QAOA, 20 nodes, two layers"),
    "shared_angles": (shared_angles, "Heisenberg grid, 12 qubits, 8 shared angles, 1e5 shots"),
}
BEYOND_OLD_VERSIONS = ("noisy_qaoa", "wide_value")


def time_here(name: str, seeds: int) -> None:
    """Print the CPU seconds, and the peak megabytes of this process. It needs Linux."""
    case, _ = CASES[name]
    case(0, 0.03)()
    times = []
    for seed in range(seeds):
        work = case(seed, 1.0)
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    print(median(times), int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024)


def time_in(checkout: Path, name: str, seeds: int) -> list[float]:
    command = [sys.executable, __file__, "--here", "--cases", name, "--seeds", str(seeds)]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout.resolve())}, text=True)
    return [float(word) for word in output.split()]


def check(shots: int = 500_000) -> None:
    """Pearson's test on QAOA's outcomes. Without gate noise the same test must fail."""
    backend = load_backend("fake_fez")
    noise = backend.options.noise_model
    ansatz = named_system("maxcut:12").ansatz("qaoa:1").circuit.assign_parameters([0.4, 0.6])
    circuit = transpile(ansatz.measure_all(inplace=False), backend, seed_transpiler=0)
    qubits = circuit.layout.final_index_layout()
    bare = circuit.remove_final_measurements(inplace=False)
    bare.save_probabilities(qubits)
    counts = BatchSampler(seed=0, noise_model=noise).run([circuit], shots=shots).result()[0].data.meas.get_int_counts()
    seen = np.array([counts.get(outcome, 0) for outcome in range(2 ** len(qubits))])
    for title, simulator in (
        ("Aer's density matrix", AerSimulator(method="density_matrix", noise_model=noise)),
        ("No gate noise", AerSimulator(method="statevector")),
    ):
        expected = shots * simulator.run(bare, shots=1).result().data()["probabilities"]
        for bit, qubit in enumerate(qubits):
            expected = (NoiseTable(noise).readout(qubit).T @ expected.reshape(-1, 2, 2**bit)).ravel()
        statistic, p_value = chisquare(seen, expected)
        print(f"{title}: chi-squared {statistic:.0f} on {len(seen) - 1} degrees of freedom, p = {p_value:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.against and not (options.against / "qshotopt").is_dir():
        parser.error("--against needs a folder that holds qshotopt/")
    if options.check:
        check()
        return
    if options.here:
        time_here(options.cases[0], options.seeds)
        return
    print("| Case | CPU seconds | Peak memory, MB | Other version, CPU seconds | Ratio |\n" + "| --- " * 5 + "|")
    for name in options.cases:
        own, megabytes = time_in(Path(__file__).parents[1], name, options.seeds)
        rival = " | "
        if options.against and name not in BEYOND_OLD_VERSIONS:
            theirs, _ = time_in(options.against, name, options.seeds)
            rival = f"{theirs:.3g} | {theirs / own:.1f}"
        print(f"| {CASES[name][1]} | {own:.3g} | {megabytes:.0f} | {rival} |", flush=True)


if __name__ == "__main__":
    main()
