"""The embedded simulator against Aer, its memory, and the cost of an iteration against the size of the data.

    OMP_NUM_THREADS=1 python benchmarks/speed.py
    OMP_NUM_THREADS=1 python benchmarks/speed.py --molecules FOLDER [--against CHECKOUT]

Times are the process's CPU time, with one thread on both sides. The two sides take turns, and medians are reported.

The second form times whole UCCSD runs instead, on the Symmer project's files in FOLDER. CHECKOUT is the root of another
version of qshotopt, whose runs at a million shots are timed too. Each of those is stopped after `PATIENCE` CPU seconds.
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from qiskit.circuit.library import n_local
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from qshotopt import Classes, Energy, Run, SantaQlaus, Supervised, load_backend, task
from qshotopt.execution.batches import Job
from qshotopt.studies.ansatzes import learning_circuit

UCCSD_RUNS = (("H4", 10**6), ("LiH", 10**6), ("BeH2", 10**7), ("H2O", 10**7))
PATIENCE = 120


def seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def record_jobs(run: Run) -> list[Job]:
    jobs, send = [], run._loop._steps.apparatus.executor.run
    run._loop._steps.apparatus.executor.run = lambda job, *more: jobs.append(job) or send(job, *more)
    return jobs


def kindest_pubs(job: Job) -> list[tuple]:
    """Each row once, and all at the job's mean shots. Aer is many times slower with the true, mixed counts."""
    shots = max(job.shots // job.circuits, 1)
    return [(batch.circuit, batch.values(np.arange(len(batch.shots))), shots) for batch in job.batches]


def race(title: str, run: Run, rivals: dict[str, SamplerV2], rounds: int) -> None:
    """A whole iteration of ours, against nothing but Aer's sampling of that iteration's circuits."""
    jobs = record_jobs(run)
    while run.progress < 0.1:
        run.step()
    ours, theirs = [], {name: [] for name in rivals}
    for _ in range(rounds):
        ours += [seconds(run.step) for _ in range(3)]
        pubs = kindest_pubs(jobs[-1])
        for name, sampler in rivals.items():
            theirs[name].append(seconds(lambda: sampler.run(pubs).result()))  # noqa: B023
    best = min(theirs, key=lambda name: median(theirs[name]))
    own, aer, job = median(ours), median(theirs[best]), jobs[-1]
    print(f"| {title} | {job.circuits} | {job.shots} | {own * 1e3:.1f} | {aer * 1e3:.0f} ({best}) | {aer / own:.0f} |")


def aer(**options: object) -> SamplerV2:
    return SamplerV2.from_backend(AerSimulator(max_parallel_threads=1, **options))


def against_aer() -> None:
    print("| Iteration | Circuits | Shots | Ours, ms | Aer, ms | Ratio |\n" + "| --- " * 6 + "|")
    late = {"late binding": aer(runtime_parameter_bind_enable=True)}
    for width, rounds in ((6, 25), (12, 7)):
        ising = task(f"tfim:{width}").objective
        race(f"tfim:{width}", SantaQlaus(10**6, seed=1).start(ising), late, rounds)
        race(f"tfim:{width}, `.paper`", SantaQlaus.paper(10**6, seed=1).start(ising), late, rounds)
    noise = load_backend("ibmq_bogota").options.noise_model
    noisy = {
        f"{method}{', fused' * fusion}": aer(noise_model=noise, method=method, fusion_enable=fusion)
        for method in ("density_matrix", "statevector")
        for fusion in (False, True)
    }
    run = SantaQlaus(10**6, backend="ibmq_bogota", seed=1).start(task("tfim:4", ansatz="ry_rz:4").objective)
    race("tfim:4, ibmq_bogota", run, noisy, 3)


def one_large_step(shots: int) -> tuple[int, float]:
    """The shots of one job on 14 qubits and 1,000 terms, and the peak megabytes of the process. It needs Linux."""
    terms = random_pauli_list(14, 1000, seed=1, phase=False)
    operator = SparsePauliOp(terms, np.random.default_rng(1).normal(size=1000))
    circuit = n_local(14, "ry", "cz", "linear", reps=1)
    record = SantaQlaus(shots, min_job_shots=shots, seed=1).start(Energy(circuit, operator)).step()
    # getrusage would include the peak of the parent process.
    return record.shots, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def memory() -> None:
    print("\n| Shots in one job | Peak memory, MB |\n| --- | --- |")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for shots in (10**5, 10**7, 10**9):
            print("| {:.1e} | {:.0f} |".format(*pool.apply(one_large_step, [shots])), flush=True)


def data_size() -> None:
    print("\n| Rows | An iteration, ms |\n| --- | --- |")
    circuit, inputs = learning_circuit(4, 4)
    rng, runs = np.random.default_rng(1), {}
    for rows in (1000, 10_000):
        X, y = rng.random((rows, 4)), rng.integers(3, size=rows)
        objective = Supervised(circuit, Classes(3, [0, 1]), X, y, inputs=inputs, loss="squared")
        runs[rows] = SantaQlaus(10**6, seed=1).start(objective)
    times = [[seconds(run.step) for run in runs.values()] for _ in range(60)]
    for rows, typical in zip(runs, np.median(times, axis=0), strict=True):
        print(f"| {rows:,} | {typical * 1e3:.1f} |")


def uccsd_run(path: Path, shots: int, checkout: Path) -> list[float]:
    """CPU seconds, peak megabytes and the share of the budget that was spent, in a process of its own."""
    command = [sys.executable, Path(__file__).with_name("uccsd_run.py"), path, str(shots), str(PATIENCE)]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout.resolve())}, text=True)
    return [float(word) for word in output.split()]


def molecules(folder: Path, other: Path | None) -> None:
    print(
        "| Molecule | Shots | CPU seconds | Peak memory, MB | Other version, CPU seconds | Ratio |\n"
        + "| --- " * 6
        + "|"
    )
    for name, shots in UCCSD_RUNS:
        path = folder / f"{name}_STO-3G_SINGLET_JW.json"
        own, megabytes, _ = uccsd_run(path, shots, Path(__file__).parents[1])
        rival = " | "
        if other and shots <= 10**6:
            theirs, _, share = uccsd_run(path, shots, other)
            rival = f"{theirs:.1f} | {theirs / own:.0f}"
            if theirs > PATIENCE:
                rival = f"Stopped at {theirs:.0f}, with {share:.0%} of the shots spent | Over {theirs / own:.0f}"
        print(
            f"| {name} | {shots:.0e} | {'Over ' * (own > PATIENCE)}{own:.1f} | {megabytes:.0f} | {rival} |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--molecules", type=Path, metavar="FOLDER")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    if options.against and not (options.molecules and (options.against / "qshotopt").is_dir()):
        parser.error("--against needs --molecules, and a folder that holds qshotopt/")
    if options.molecules:
        molecules(options.molecules, options.against)
    else:
        against_aer()
        data_size()
        memory()


if __name__ == "__main__":
    main()
