"""The general engine for ideal circuits, which applies them gate by gate."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qshotopt._types import Floats, Ints
from qshotopt.simulator import statevector_kernels as kernels
from qshotopt.simulator.expressions import ExpressionMap
from qshotopt.simulator.fusion import BLOCK
from qshotopt.simulator.lanes import LANES
from qshotopt.simulator.program import Histograms, checked
from qshotopt.simulator.pure import UNUSED_RNG, PureCircuit, PureProgram, fuse
from qshotopt.simulator.sharing import find_bodies

_AMPLITUDES_IN_CACHE = 2**17  # With all lanes, they take 16 MB.


class StatevectorProgram(PureProgram):
    """A circuit as fused one-qubit blocks, CX and CZ, after an initial state."""

    def __init__(self, circuit: PureCircuit) -> None:
        super().__init__(circuit)
        width = len(circuit.wiring.qubits)
        fuser = fuse(circuit.gates, width)
        self._fused = fuser.finish()
        self._angles = ExpressionMap(fuser.angles, circuit.wiring.parameters)
        self.cost = len(self._fused.operations) << width  # The amplitudes that one row passes over.
        body = len(self._fused.start) - 1 - width
        self._is_in_tail = (self._fused.block_of_angles() >= body).astype(np.int64)
        tail = np.array([(BLOCK, qubit, body + qubit) for qubit in range(width)], dtype=np.int64).reshape(-1, 3)
        self._with_tail = self._fused._replace(operations=np.vstack([self._fused.operations, tail]))

    def sample(self, values: Floats, shots: Ints, rng: np.random.Generator | None) -> Histograms:
        angles = checked(self._angles(values))
        arrays = kernels.sample(self._fused, self.initial, self.writes, angles, shots, not rng, rng or UNUSED_RNG)
        return Histograms(*arrays)

    def nanoseconds(self, values: Floats, shots: Ints) -> float:
        """Roughly how long `sample` takes."""
        bodies = len(find_bodies(self._angles(values), self._is_in_tail, 1).fork)
        pace = 1.1 if len(self.initial) <= _AMPLITUDES_IN_CACHE else 3.0
        return pace * self.cost * math.ceil(bodies / LANES) + 2 * len(self.initial) * (bodies + len(values))

    def amplitudes(self, values: Floats) -> NDArray[Any]:
        return kernels.amplitudes(self._with_tail, self.initial, checked(self._angles(values)))
