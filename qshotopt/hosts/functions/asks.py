"""What a function asks of a primitive, one entry of a PUB at a time, and the results that answer it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qshotopt._types import Floats
from qshotopt.hosts.functions.forms import Form

Bits = NDArray[np.uint8]
"""A row for each shot or outcome, and a column for each of the circuit's clbits."""


@dataclass(frozen=True, eq=False)
class Observable:
    """What an Estimator is to read."""

    sparse: SparseObservable

    @cached_property
    def key(self) -> Hashable:
        parts = (self.sparse.coeffs, self.sparse.bit_terms, self.sparse.indices, self.sparse.boundaries)
        return tuple(np.asarray(part).tobytes() for part in parts)

    @cached_property
    def operator(self) -> SparsePauliOp:
        return SparsePauliOp.from_sparse_observable(self.sparse)

    @property
    def range(self) -> tuple[float, float]:
        """The centre and the radius of an interval that holds every expectation value."""
        operator = self.operator
        is_identity = ~(operator.paulis.x | operator.paulis.z).any(axis=1)
        return float(operator.coeffs.real[is_identity].sum()), float(np.abs(operator.coeffs[~is_identity]).sum())


class Counts(NamedTuple):
    """What a Sampler or a backend is to read. The function may divide by `shots`, so it always gets just so many."""

    shots: int

    @property
    def key(self) -> Hashable:
        return "counts"


class Ask(NamedTuple):
    """A circuit at some values of its parameters, and what is read from it.

    Attributes:
        runner: The primitive or backend that was called.
        is_in_order: Whether it came from the function's own thread. Other threads may overtake each other.
    """

    runner: Any
    form: Form
    values: Floats
    readout: Observable | Counts
    is_in_order: bool = True

    def is_like(self, other: "Ask") -> bool:
        """Whether the two differ in their angles at most."""
        return self.form is other.form and self.readout.key == other.readout.key


class Mean(NamedTuple):
    """A measured expectation value.

    Attributes:
        centre, radius: The true value lies within this radius of this centre.
        noise: Draws of its error. Those of values that share shots are correlated as the values are.
        raw: The value without mitigation, in a final estimate that has any.
    """

    value: float
    stderr: float
    shots: float
    centre: float
    radius: float
    noise: Floats = np.empty(0)
    raw: float | None = None

    @property
    def is_in_range(self) -> bool:
        return abs(self.value - self.centre) <= self.radius * (1 + 1e-12)

    def resampled(self, rng: np.random.Generator, reach: float = 1.0) -> "Mean":
        """A value within `reach` standard errors. If all shots agreed, it is as if there were up to one more."""
        share = reach * rng.uniform(0.3, 1)
        if self.stderr > 1e-6 * self.radius:
            move = rng.choice([-1, 1]) * self.stderr
        else:
            move = (self.centre - self.value or self.radius) / (self.shots + 1)
        return self._replace(value=self.value + share * move)


class Histogram(NamedTuple):
    """Distinct outcomes, and how often each was seen."""

    outcomes: Bits
    counts: Floats

    @classmethod
    def of(cls, outcomes: Bits, counts: Floats) -> "Histogram":
        first, which = distinct_rows(outcomes)
        return cls(outcomes[first], np.bincount(which, counts))

    @property
    def shots(self) -> float:
        return float(self.counts.sum())

    def dealt(self, blocks: int, ask: Ask, rng: np.random.Generator) -> Bits:
        """Blocks of as many shots as were asked for. Together they have each outcome in its proportion."""
        assert isinstance(ask.readout, Counts)
        drawn = rng.permutation(apportioned(self.counts, blocks * ask.readout.shots, rng))
        return self.outcomes[drawn.reshape(blocks, -1)]

    def split(self, share: float, rng: np.random.Generator) -> tuple["Histogram", "Histogram"]:
        """A random part of the shots, and the rest."""
        counts = self.counts.astype(np.int64)
        part = rng.multivariate_hypergeometric(counts, math.ceil(share * counts.sum()))
        rest = counts - part
        return self._replace(counts=part), self._replace(counts=rest if rest.any() else part)


Measured = Mean | Histogram
Told = Mean | Bits
"""What a function is given for one ask."""


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first row of each kind, and the kind of each row. It is much faster than `np.unique` along an axis."""
    size = rows.shape[1] * rows.itemsize
    whole = np.ascontiguousarray(rows).view(f"u{size}" if size in (1, 2, 4, 8) else f"V{size}").ravel()
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


def apportioned(weights: Floats, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """`count` indices in proportion to the weights, by systematic sampling: unbiased, and off by less than one each."""
    edges = np.cumsum(weights)
    places = (np.arange(count) + rng.random()) * (edges[-1] / max(count, 1))
    return np.minimum(np.searchsorted(edges, places, side="right"), len(edges) - 1)
