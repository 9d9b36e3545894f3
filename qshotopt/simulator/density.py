"""The exact engine for noisy circuits."""

from itertools import product

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.simulator import density_kernels as kernels
from qshotopt.simulator.expressions import ExpressionMap
from qshotopt.simulator.fusion import BLOCK, Fused
from qshotopt.simulator.lanes import LANES
from qshotopt.simulator.mixed import MixedCircuit, fuse_mixed
from qshotopt.simulator.program import ZERO, Histograms, Z, checked
from qshotopt.simulator.pure import UNUSED_RNG
from qshotopt.simulator.sharing import find_bodies, in_row_order

MAX_QUBITS = 10


class DensityProgram:
    """A circuit and its noise as Pauli transfer matrices."""

    def __init__(self, circuit: MixedCircuit) -> None:
        wiring = circuit.wiring
        wiring.check_size(MAX_QUBITS)
        self._width = len(wiring.qubits)
        self.num_measured = len(wiring.writes)
        fuser, pairs = fuse_mixed(circuit.steps, self._width)
        self._readouts = circuit.readouts
        self._writes = np.array(wiring.writes, dtype=np.uint64)
        self._digits = 4 ** np.arange(self._width - self.num_measured, self._width)
        self._fused = fuser.finish()
        self._pairs = _as_pairs(self._fused, pairs)
        self._pair_of_angle = _pair_of_angle(self._fused, self._pairs)
        self._angles = ExpressionMap(fuser.angles, wiring.parameters)

    def expectations(self, values: Floats, factors: Ints) -> Floats:
        # A projector is the mean of I and Z, so a term is the mean of some Pauli strings.
        choices = ([(0, Z) if factor == ZERO else (factor,) for factor in term] for term in factors.tolist())
        strings = [np.array(list(product(*term)), dtype=np.int64) @ self._digits for term in choices]
        sizes = np.array([len(each) for each in strings])
        angles = checked(self._angles(values))
        components = kernels.expectations(self._fused, self._pairs, self._width, np.concatenate(strings), angles)
        return np.add.reduceat(components, np.cumsum(sizes) - sizes, axis=1) / sizes

    def sample(self, values: Floats, shots: Ints, rng: np.random.Generator | None) -> Histograms:
        angles = checked(self._angles(values))
        bodies = find_bodies(angles, self._pair_of_angle, len(self._pairs.qubits))
        circuit = (self._fused, self._pairs, self._width, self._readouts, self._writes)
        return in_row_order(bodies.rows, *kernels.sample(*circuit, angles, bodies, shots, not rng, rng or UNUSED_RNG))

    def nanoseconds(self, values: Floats, shots: Ints) -> float:
        """Roughly how long `sample` takes."""
        pairs = len(self._pairs.qubits)
        forks = find_bodies(self._angles(values), self._pair_of_angle, pairs).fork
        passes = forks.max(initial=0) + (pairs - forks[::LANES]).sum()
        return float(4**self._width * (4 * passes + 2 * len(forks) + len(values)))


def _as_pairs(fused: Fused, matrices: list[Floats]) -> kernels.Pairs:
    """Join each block of the body to the two-qubit channel that follows it."""
    qubits = []
    blocks = []
    waiting: dict[int, int] = {}
    for kind, first, second in fused.operations.tolist():
        if kind == BLOCK:
            waiting[first] = second
        else:
            qubits.append((first, second))
            blocks.append([waiting.pop(qubit, kernels.NO_BLOCK) for qubit in (first, second)])
    table = np.array(matrices).reshape(-1, 16)
    rows, columns = np.nonzero(table)
    return kernels.Pairs(
        qubits=np.array(qubits, dtype=np.int64).reshape(-1, 2),
        blocks=np.array(blocks, dtype=np.int64).reshape(-1, 2),
        start=np.searchsorted(rows, np.arange(len(table) + 1)),
        column=columns.copy(),
        entry=table[rows, columns],
    )


def _pair_of_angle(fused: Fused, pairs: kernels.Pairs) -> Ints:
    """For each angle, the pair that applies it. Those of the tail get the number of pairs."""
    pair_of_block = np.full(len(fused.start) - 1, len(pairs.blocks))
    pair, side = np.nonzero(pairs.blocks != kernels.NO_BLOCK)
    pair_of_block[pairs.blocks[pair, side]] = pair
    return pair_of_block[fused.block_of_angles()]
