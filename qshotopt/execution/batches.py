"""What goes into a job, and what comes back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qshotopt._types import Floats, Ints, Words


class Batch(NamedTuple):
    """One measured circuit, to be run at many rows of parameter values, each with its own shot count.

    `values(rows)` makes rows on demand, since all of them together can fill gigabytes. An Estimator returns no bits, so
    it is told what is wanted of them: `observables(setting[row])` are diagonal operators on the clbits.

    Rows with the same `group` are the sides of one derivative in one basis. Their results are subtracted, so they must
    run under the same noise. Without groups, each row stands alone.
    """

    circuit: QuantumCircuit
    values: Callable[[Ints], Floats]
    shots: Ints
    setting: Ints | None = None
    observables: Callable[[int], Sequence[SparsePauliOp]] | None = None
    group: Ints | None = None


class Samples(NamedTuple):
    """Independent samples of consecutive rows of a batch: those of row `first + r` are `offsets[r]:offsets[r + 1]`.

    From a sampler, a sample is an outcome (clbit `c` is bit `c % 64` of word `c // 64`) that was seen `counts` times.
    From an Estimator, it is the `means` of the row's observables over one block of `block` shots.

    Error mitigation may add `scales`, a factor on whatever is read from each sample, and `z_values[c, b]`, what clbit
    `c` counts for as a Z eigenvalue when it reads `b`, in place of +1 and -1. If it changed the circuits of some shots,
    `bare_scales` in place of `scales` give the mean of the others.
    """

    batch: int
    first: int
    offsets: Ints
    counts: Floats
    outcomes: Words
    means: Floats
    block: int = 1
    scales: Floats = np.empty(0)
    z_values: Floats = np.empty((0, 2))
    bare_scales: Floats = np.empty(0)


class Job(NamedTuple):
    """Batches as they will run: row `r` of batch `b` is repeated `repeats[b][r]` times at `block` shots.

    `repeats` is `None` where each row runs once, with just its own shots.
    """

    batches: Sequence[Batch]
    shots: int
    circuits: int
    repeats: Sequence[Ints] | None = None
    block: int = 1
