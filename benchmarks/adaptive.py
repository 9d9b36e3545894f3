"""Circuits that grow: their errors and gates without noise, what they report on a device, and Qiskit's AdaptVQE.

    python benchmarks/adaptive.py ideal LiH.json:1e6 BeH2.json:1e7 H2O.json:1e7
    python benchmarks/adaptive.py device LiH.json h4 [--backend fake_fez] [--qpu-seconds 600]
    python benchmarks/adaptive.py stretched          # Needs pyscf
    python benchmarks/adaptive.py peer LiH.json      # Needs qiskit-nature

A problem is a built-in molecule or a file. Errors are in mHa above FCI. The stage's constants were chosen with seeds
from 100 on HF, BH, NH2-, H6, H4 at 1.8 angstrom, LiH at 3 and H2O at 1.5, and the price of a qubit after one run of LiH
on fake_fez.
"""

import argparse
import os
import tempfile
import time
import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparsePauliOp

from qshotopt import AdaptiveEnergy, BatchSampler, Energy, SantaQlaus, estimate_value, read_hamiltonian
from qshotopt.files.tasks import system_of
from qshotopt.studies.tasks import named_system

STRETCHED = {
    "LiH at 2.6": ("Li 0 0 0; H 0 0 2.6", 10**6),
    "H4 at 1.5": ("H 0 0 0; H 0 0 1.5; H 0 0 3; H 0 0 4.5", 10**6),
    "BeH2 at 2.0": ("Be 0 0 0; H 0 0 2; H 0 0 -2", 10**7),
    "H2O at 1.3": ("O 0 0 0; H 0 1.028 0.796; H 0 -1.028 0.796", 10**7),
}


def load(problem):
    return (
        system_of(read_hamiltonian(problem), os.path.basename(problem))
        if os.path.exists(problem)
        else named_system(problem)
    )


def grow(label, system, seeds, **options):
    """Prints the median and the range of each figure."""
    objective = AdaptiveEnergy(system.operator, system.occupation)
    rows = []
    for seed in range(seeds):
        start = time.process_time()
        result = SantaQlaus(seed=seed, **options).minimize(objective)
        seconds = time.process_time() - start
        exact = Energy(result.ansatz, system.operator).exact(result.x)
        errors = 1e3 * np.array([exact - system.fci_energy, abs(result.fun - system.fci_energy), result.fun_stderr])
        rows.append([*errors, len(result.x), result.ansatz.count_ops().get("cx", 0), seconds])
    names = "state", "reported", "stderr", "rotations", "CNOTs", "CPU s"
    columns = zip(names, np.transpose(rows), strict=True)
    figures = ", ".join(f"{name} {np.median(each):.3g} ({each.min():.3g}-{each.max():.3g})" for name, each in columns)
    hartree_fock = 1e3 * (system.hartree_fock_energy - system.fci_energy)
    print(f"{label}, {seeds} seeds: Hartree-Fock {hartree_fock:.1f}, {figures}", flush=True)


def stretched(seeds):
    from pyscf import gto, scf
    from pyscf.tools import fcidump

    for name, (atoms, shots) in STRETCHED.items():
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "molecule.fcidump")
            fcidump.from_scf(scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)).run(), path)
            grow(f"{name}, {shots:.0e} shots", load(path), seeds, shot_budget=shots)


class CountingEstimator(BaseEstimatorV2):
    """Measures each observable that AdaptVQE asks for with so many shots, as frugally as `estimate_value` can."""

    def __init__(self, shots_per_value, seed):
        self.shots_per_value = shots_per_value
        self.shots = 0
        self.rng = np.random.default_rng(seed)

    def run(self, pubs, *, precision=None):
        job = PrimitiveJob(lambda: PrimitiveResult([self._measure(EstimatorPub.coerce(pub)) for pub in pubs]))
        job._submit()
        return job

    def _measure(self, pub):
        x = pub.parameter_values.as_array(pub.circuit.parameters).ravel()
        circuit = pub.circuit
        if not len(x):  # The first round has the reference state alone, and an Energy needs a parameter.
            circuit = circuit.copy()
            circuit.rz(Parameter("idle"), 0)
            x = np.zeros(1)
        values = []
        for terms in pub.observables.ravel():
            energy = Energy(circuit, SparsePauliOp.from_list(terms.items()))
            estimate = estimate_value(energy, x, self.shots_per_value, seed=self.rng)
            values.append(estimate.value)
            self.shots += estimate.shots
        return PubResult(DataBin(evs=np.reshape(values, pub.shape), stds=np.zeros(pub.shape), shape=pub.shape))


def peer(system, seeds, rounds, shots_per_value, shots_per_fit):
    """AdaptVQE with UCCSD's excitations. SantaQlaus fits its angles, which Qiskit's optimizers do with more shots."""
    from qiskit_algorithms import VQE, AdaptVQE
    from qiskit_nature.second_q.circuit.library import UCCSD
    from qiskit_nature.second_q.mappers import InterleavedQubitMapper, JordanWignerMapper

    width = system.operator.num_qubits
    electrons = sum(system.occupation[::2]), sum(system.occupation[1::2])
    pool = UCCSD(width // 2, electrons, InterleavedQubitMapper(JordanWignerMapper())).operators
    reference = QuantumCircuit(width)
    reference.x(np.flatnonzero(system.occupation).tolist())
    for seed in range(seeds):
        estimator = CountingEstimator(shots_per_value, seed)
        optimizer = SantaQlaus(shots_per_fit, primitive=BatchSampler(), final_share=0.02, seed=seed)
        solver = VQE(estimator, reference, optimizer)
        adapt = AdaptVQE(
            solver, operators=pool, initial_state=reference, max_iterations=rounds, eigenvalue_threshold=1e-9
        )
        result = adapt.compute_minimum_eigenvalue(system.operator)
        circuit = result.optimal_circuit
        error = 1e3 * (Energy(circuit, system.operator).exact(result.optimal_point) - system.fci_energy)
        cnots = transpile(circuit, basis_gates=["cx", "u"], optimization_level=2, seed_transpiler=0).count_ops()["cx"]
        print(
            f"AdaptVQE on {system.name}, seed {seed}: state {error:.3g}, {circuit.num_parameters} excitations, {cnots} "
            f"CNOTs, {estimator.shots:,} shots to select and {optimizer.bill.shots:,} to fit",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("ideal", "device", "stretched", "peer"))
    parser.add_argument("problems", nargs="*", help="for ideal, each with its shots after a colon")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--backend", default="fake_fez")
    parser.add_argument("--qpu-seconds", type=float, default=600)
    parser.add_argument("--rounds", type=int, default=5, help="of AdaptVQE")
    parser.add_argument("--shots-per-value", type=int, default=10_000, help="for each of AdaptVQE's gradients")
    parser.add_argument("--shots-per-fit", type=int, default=100_000, help="for each of AdaptVQE's rounds")
    args = parser.parse_args()
    if args.part == "stretched":
        stretched(args.seeds)
    for problem in args.problems:
        if args.part == "ideal":
            path, _, shots = problem.rpartition(":")
            grow(os.path.basename(problem), load(path), args.seeds, shot_budget=int(float(shots)))
        elif args.part == "device":
            options = {"backend": args.backend, "qpu_seconds": args.qpu_seconds, "tiles": "auto", "mitigation": "auto"}
            grow(f"{os.path.basename(problem)} on {args.backend}", load(problem), args.seeds, **options)
        else:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                peer(load(problem), args.seeds, args.rounds, args.shots_per_value, args.shots_per_fit)


if __name__ == "__main__":
    main()
