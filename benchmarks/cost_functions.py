"""Five hand-written cost functions that are no plain energy: SantaQlaus against COBYLA and SPSA at their best shots.

    python benchmarks/cost_functions.py [--seeds 8] [--only NAME]     the errors
    python benchmarks/cost_functions.py --overhead                    our CPU time against Aer's

COBYLA and SPSA get the whole budget, and each is shown at the best of several numbers of shots for a call, which is
chosen afterwards. SantaQlaus gets a third of the budget where the circuit is fixed, and pays for its first call and its
final estimate out of that. An error is the state's: the exact cost at the returned point, less the lowest known.

The general routes' constants were chosen with `--tuning`: other graphs, fields and data, from the seeds 100 and up.
"""

import argparse
import time
from collections import defaultdict
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2, qaoa_ansatz, real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler.passes import Optimize1qGatesDecomposition
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals
from scipy.optimize import minimize

from qshotopt import SantaQlaus
from qshotopt.simulator.engines import compile_circuit

CALLS = {"COBYLA": (30, 60, 120, 300), "SPSA": (150, 400, 1000, 2500, 6000)}  # Among which the budget is divided.
MERGE = Optimize1qGatesDecomposition(["rz", "sx"])


class Primitives:
    """Measures as a user's program does. `seconds` is the CPU time of the calling threads within the primitives."""

    def __init__(self):
        self.estimator = StatevectorEstimator()
        self.sampler = StatevectorSampler()
        self.seconds = 0.0

    def _data(self, primitive, *pub):
        began = time.thread_time()
        data = primitive.run([pub]).result()[0].data
        self.seconds += time.thread_time() - began
        return data

    def means(self, circuit, observables, values):
        return self._data(self.estimator, circuit, observables, values).evs

    def transpiled_means(self, circuit, observables, values):
        return self.means(MERGE(circuit.assign_parameters(values)), observables, None)

    def shares(self, circuit, values):
        outcomes = self._data(self.sampler, circuit, values).meas
        counts = outcomes.get_int_counts()
        return np.bincount(list(counts), list(counts.values()), 2**circuit.num_qubits) / outcomes.num_shots


class Simulator:
    """Measures the same much faster, for the baselines: with `shots` in each basis, or exactly without."""

    def __init__(self, shots=None, seed=0):
        self.shots = shots
        self.circuits = 0
        self._rng = np.random.default_rng(seed)
        self._kept = {}

    def means(self, circuit, observables, values):
        if (key := (id(circuit), id(observables))) not in self._kept:
            self._kept[key] = list(_bases(circuit, observables))
        return sum(self._shares(program, values) @ table for program, table in self._kept[key]).squeeze()

    transpiled_means = means

    def shares(self, circuit, values):
        if id(circuit) not in self._kept:
            self._kept[id(circuit)] = compile_circuit(circuit)
        return self._shares(self._kept[id(circuit)], values)[0]

    def _shares(self, program, values):
        values = np.atleast_2d(values)
        self.circuits += len(values)
        seen = program.sample(values, np.full(len(values), self.shots or 1), self.shots and self._rng)
        shares = np.zeros((len(values), 2**program.num_measured))
        shares[np.arange(len(values)).repeat(np.diff(seen.offsets)), seen.words[:, 0]] = seen.counts
        return shares / (self.shots or 1)


def _bases(circuit, observables):
    """For each basis, its program, and what each outcome adds to each observable. Every term has one kind of Pauli."""
    tables = defaultdict(lambda: np.zeros((2**circuit.num_qubits, len(observables))))
    for k, observable in enumerate(observables):
        for paulis, qubits, coefficient in observable.to_sparse_list():
            ones = np.bitwise_count(np.arange(2**circuit.num_qubits) & sum(1 << qubit for qubit in qubits))
            tables[paulis[0]][:, k] += coefficient.real * (-1.0) ** ones
    for axis, table in tables.items():
        turned = circuit.copy()
        if axis != "Z":
            turned.r(np.pi / 2, 0 if axis == "Y" else -np.pi / 2, turned.qubits)
        yield compile_circuit(turned.measure_all(inplace=False)), table


class Problem(NamedTuple):
    cost: Any
    num_parameters: int
    budget: int
    start: tuple[float, float] = (-np.pi, np.pi)
    is_fixed: bool = True


def random_edges(nodes, count, rng):
    return rng.permutation(list(combinations(range(nodes), 2)))[:count].tolist()


def ising(width, rng):
    couplings = [("ZZ", [q, q + 1], -1.0) for q in range(width - 1)]
    fields = [(axis, [q], rng.uniform(0.4, 1.0)) for q in range(width) for axis in "XZ"]
    return [SparsePauliOp.from_sparse_list(couplings + fields, width)]


def mean_cut(rng):
    """QAOA with two layers on 8 vertices, scored from a Sampler's counts."""
    edges = random_edges(8, 12, rng)
    circuit = qaoa_ansatz(SparsePauliOp.from_sparse_list([("ZZ", edge, 0.5) for edge in edges], 8), reps=2)
    circuit.measure_all()
    outcomes = np.arange(2**8)
    cuts = sum((outcomes >> a ^ outcomes >> b) & 1 for a, b in edges)
    return Problem(lambda x, device: -device.shares(circuit, x * [-1, -1, 1, 1]) @ cuts, 4, 60_000, (0.05, 0.6))


def excited_state(rng):
    """An Estimator's energy on 3 qubits, plus a Sampler's overlap with the ground state."""
    ansatz = real_amplitudes(3, reps=2)
    hamiltonian = ising(3, rng)
    exact = Simulator()
    ground = lowest(lambda x: exact.means(ansatz, hamiltonian, x), 9, (-np.pi, np.pi)).x
    overlap = ansatz.compose(ansatz.assign_parameters(ground).inverse()).measure_all(inplace=False)
    return Problem(
        lambda x, device: device.means(ansatz, hamiltonian, x).item() + 6 * device.shares(overlap, x)[0], 9, 300_000
    )


def squared_error(rng):
    """A regression on 12 rows, with 2 qubits."""
    features = ParameterVector("a", 2)
    model = QuantumCircuit(2)
    model.ry(features[0], 0)
    model.ry(features[1], 1)
    model.compose(real_amplitudes(2, reps=2), inplace=True)
    rows = rng.uniform(-2, 2, (12, 2))
    observable = [SparsePauliOp("ZZ")]

    def predictions(x, device):
        return device.means(model, observable, np.hstack([rows, np.tile(x, (len(rows), 1))]))

    targets = predictions(rng.uniform(-np.pi, np.pi, 6), Simulator())
    return Problem(lambda x, device: np.mean((predictions(x, device) - targets) ** 2), 6, 300_000)


def correlation_encoding(rng):
    """A cut of 18 vertices, relaxed to tanh of the correlations of 4 qubits (Sciorilli et al., 2025)."""
    ansatz = efficient_su2(4, reps=1)
    pairs = list(combinations(range(4), 2))
    observables = [SparsePauliOp.from_sparse_list([(2 * axis, pair, 1)], 4) for axis in "XYZ" for pair in pairs]
    first, second = np.transpose(random_edges(18, 30, rng))

    def cost(x, device):
        spins = np.tanh(4 * device.means(ansatz, observables, x))
        return spins[first] @ spins[second] + 4 * np.mean(spins**2) ** 2

    return Problem(cost, 16, 300_000)


def transpiled(rng):
    """An energy on 3 qubits, whose circuit is bound and then transpiled, so that its angles are not linear in x."""
    ansatz = efficient_su2(3, reps=1)
    hamiltonian = ising(3, rng)
    return Problem(
        lambda x, device: device.transpiled_means(ansatz, hamiltonian, x).item(), 12, 100_000, is_fixed=False
    )


PROBLEMS = [mean_cut, excited_state, squared_error, correlation_encoding, transpiled]


def lowest(cost, size, span, starts=6):
    points = np.random.default_rng(0).uniform(*span, (starts, size))
    return min((minimize(cost, x, method="L-BFGS-B") for x in points), key=lambda result: result.fun)


def baseline(method, calls, problem, x0, seed):
    problem.cost(x0, counter := Simulator())
    device = Simulator(max(problem.budget // (calls * counter.circuits), 1), seed)
    if method == "COBYLA":
        x = minimize(problem.cost, x0, args=(device,), method="COBYLA", options={"maxiter": calls}).x
    else:
        algorithm_globals.random_seed = seed
        x = SPSA(maxiter=(calls - 51) // 2).minimize(lambda x: problem.cost(x, device), x0).x  # 50 calls calibrate it.
    assert device.circuits * device.shots <= problem.budget
    return x


def ours(problem, x0, seed, device=None, **options):
    budget = problem.budget // 3 if problem.is_fixed else problem.budget
    return SantaQlaus(budget, seed=seed, **options).minimize(problem.cost, x0, args=(device or Primitives(),))


def compare(make, instance, seeds):
    problem = make(np.random.default_rng(instance))
    exact = Simulator()
    values = defaultdict(list)
    scores = []
    for seed in seeds:
        x0 = np.random.default_rng(seed).uniform(*problem.start, problem.num_parameters)
        result = ours(problem, x0, seed)
        values["ours"].append(problem.cost(result.x, exact))
        scores.append((result.fun - values["ours"][-1]) / result.fun_stderr)
        for method, counts in CALLS.items():
            for calls in counts:
                values[method, calls].append(problem.cost(baseline(method, calls, problem, x0, seed), exact))
    best = lowest(lambda x: problem.cost(x, exact), problem.num_parameters, problem.start).fun
    best = min(best, *map(min, values.values()))
    errors = {key: np.median(own) - best for key, own in values.items()}
    cells = [make.__name__, f"{errors['ours']:.3g} at {result.shots:,}"]
    for method, counts in CALLS.items():
        error, calls = min((errors[method, calls], calls) for calls in counts)
        cells.append(f"{error:.3g} at {problem.budget:,} in {calls} calls")
    print("|", " | ".join(cells), f"| {np.sqrt(np.mean(np.square(scores))):.1f} |", flush=True)


class TimedSampler(AerSampler):
    seconds = 0.0

    def run(self, pubs, *, shots=None):
        began = time.process_time()
        job = super().run(pubs, shots=shots)
        job.result()
        self.seconds += time.process_time() - began
        return job


def overhead(make):
    problem = make(np.random.default_rng(0))
    x0 = np.random.default_rng(0).uniform(*problem.start, problem.num_parameters)
    ours(problem, x0, 0, primitive=TimedSampler(), max_iterations=1)  # Imports and compiles.
    calls = []

    def timed(x, device):
        began = time.thread_time()
        value = problem.cost(x, device)
        calls.append(time.thread_time() - began)
        return value

    began = time.process_time()
    ours(problem._replace(cost=timed), x0, 0, device := Primitives(), primitive=(sampler := TimedSampler()))
    own = sum(calls) - device.seconds
    rest = time.process_time() - began - sampler.seconds - own
    print(f"| {make.__name__} | {rest:.2f} | {sampler.seconds:.2f} | {own:.2f} in {len(calls):,} calls |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--only", choices=[make.__name__ for make in PROBLEMS])
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--overhead", action="store_true")
    options = parser.parse_args()
    first = 100 * options.tuning
    if options.overhead:
        print("| Function | Our CPU seconds | Aer's | The function's own |")
    else:
        print("| Function | SantaQlaus: median error at shots | COBYLA | SPSA | RMS of (fun - exact) / fun_stderr |")
    for make in PROBLEMS:
        if options.only in (None, make.__name__):
            overhead(make) if options.overhead else compare(make, first, range(first, first + options.seeds))


if __name__ == "__main__":
    main()
