"""Merges each run of one-qubit gates into one block, whose matrix the kernels build from a row's angles."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qshotopt._types import Ints
from qshotopt.simulator.expressions import Expression

CONSTANT = 0  # Factors are constant matrices, or rotations about axis 1, 2 or 3 (X, Y, Z).
BLOCK = -1  # Operations are blocks, or two-qubit gates numbered from 0 by the engine.


class Fused(NamedTuple):
    """A circuit as flat arrays. Block `b` is the product of the factors `start[b]:start[b + 1]`, in time order.

    The blocks of the body come first, in order of use. The last blocks, one a qubit, are the tail: all that follows
    that qubit's last two-qubit gate.
    """

    operations: Ints  # (operations, 3): kind, then two qubits or a qubit and its block
    start: Ints
    axis: Ints
    source: Ints  # per factor: the column of its angle, or its place in `constants`
    constants: NDArray[Any]

    def block_of_angles(self) -> Ints:
        """For each angle, the block that takes it."""
        is_rotation = self.axis != CONSTANT
        blocks = np.arange(len(self.start) - 1).repeat(np.diff(self.start))
        return blocks[is_rotation][np.argsort(self.source[is_rotation])]


class Fuser:
    """Collects gates in time order. `identity` gives the size and type of the engine's one-qubit matrices."""

    def __init__(self, num_qubits: int, identity: NDArray[Any]) -> None:
        self.angles: list[Expression] = []
        self._constants = [identity]
        self._pending: list[list[tuple[int, int]]] = [[] for _ in range(num_qubits)]
        self._blocks: list[list[tuple[int, int]]] = []
        self._operations: list[tuple[int, int, int]] = []

    def constant(self, qubit: int, matrix: NDArray[Any]) -> None:
        run = self._pending[qubit]
        if run and run[-1][0] == CONSTANT:
            self._constants[run[-1][1]] = matrix @ self._constants[run[-1][1]]
        else:
            run.append((CONSTANT, len(self._constants)))
            self._constants.append(matrix)

    def rotation(self, qubit: int, axis: str, angle: Expression) -> None:
        self._pending[qubit].append(("IXYZ".index(axis), len(self.angles)))
        self.angles.append(angle)

    def pair(self, kind: int, first: int, second: int) -> None:
        for qubit in (first, second):
            if self._pending[qubit]:
                self._operations.append((BLOCK, qubit, len(self._blocks)))
                self._blocks.append(self._pending[qubit])
                self._pending[qubit] = []
        self._operations.append((kind, first, second))

    def finish(self) -> Fused:
        blocks = self._blocks + self._pending
        factors = np.array([factor for block in blocks for factor in block], dtype=np.int64).reshape(-1, 2)
        return Fused(
            operations=np.array(self._operations, dtype=np.int64).reshape(-1, 3),
            start=np.cumsum([0, *map(len, blocks)], dtype=np.int64),
            axis=factors[:, 0].copy(),
            source=factors[:, 1].copy(),
            constants=np.array(self._constants, dtype=self._constants[0].dtype),
        )
