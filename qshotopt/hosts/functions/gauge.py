"""Measures what calls have asked for, as they asked for it, but in one job and with shots of our choice."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.measurement.terms import decompose, zero_projector
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Coefficients, Model
from qshotopt.estimation.sampling.allocation import MIN_DRAWS, Cells, allocate, total
from qshotopt.estimation.sampling.scoring import term_values
from qshotopt.estimation.scheme import Scheme
from qshotopt.execution.batches import Batch, Samples
from qshotopt.hosts.functions.asks import Ask, Bits, Counts, Histogram, Mean, Measured, Observable
from qshotopt.hosts.functions.forms import Form

_SAMPLES_AT_ONCE = 2**13  # Bounds memory.
_ROW_SHARE = 0.25  # Of the rows that a job may have.


class _Setup:
    """A form with all that is read from it: observables, which share their bases, or counts.

    Attributes:
        table: For each readout, a coefficient for each term, and last the constant.
        factors: For each basis, the readouts that it adds to, and their factors on each of its entries.
    """

    def __init__(self, form: Form, asks: Sequence[Ask], channel: Channel, scheme: Scheme) -> None:
        self.form = form
        operators = [ask.readout.operator for ask in asks if isinstance(ask.readout, Observable)]
        self.has_counts = not operators
        if operators:
            terms, table = decompose(operators)
        else:
            check_counts(channel)
            terms = zero_projector(form.circuit.num_qubits, list(form.reads.values()))
            table = np.tile([1.0, 0.0], (len(asks), 1))
        model = Model(template=form.template, terms=terms, coefficients=Coefficients(table[None]))
        self.table = model.coefficients.table[0]
        self.radii = np.abs(self.table[:, :-1]).sum(axis=1)
        self.bases = Bases(terms, model.coefficients.sizes, overlap=scheme.overlap, kind=scheme.bases)
        self.circuits = Circuits(model, self.bases, channel)
        self.factors = [self._factors(basis) for basis in range(len(self.bases.axes))]
        self._variances = (self.bases.weights.power(2) @ self.table[:, :-1].T ** 2)[self.circuits.setting_basis]

    def _factors(self, basis: int) -> tuple[Ints, Ints, Floats]:
        entries = np.arange(*self.bases.weights.indptr[basis : basis + 2])
        factors = self.table[:, self.bases.members[basis]] * self.bases.weights.data[entries]
        readouts = np.flatnonzero(factors.any(axis=1))
        return entries, readouts, factors[readouts].T

    def deviations(self, weights: Floats | None) -> Floats:
        """For each setting, that of a shot of the weighted sum. By default each readout counts by its own range."""
        weights = 1 / np.maximum(self.radii, 1e-300) * (self.radii > 0) if weights is None else weights
        return np.sqrt(self._variances @ weights**2) * np.abs(self.circuits.setting_weight)


class _Source(NamedTuple):
    """A setup at some values. `places` are those of its asks among the asks of all calls."""

    setup: _Setup
    values: Floats
    places: Ints


class Gauge:
    """Plans such jobs. Each circuit is prepared for the channel once."""

    def __init__(self, channel: Channel, scheme: Scheme) -> None:
        self._channel = channel
        self._scheme = scheme
        self._setups: dict[Hashable, _Setup] = {}

    def count_settings(self, asks: Sequence[Ask]) -> int:
        """The circuits that it takes to measure all of a call's asks."""
        return sum(len(source.setup.circuits.setting_basis) for source in self._sources(asks, 0))

    def plan(
        self,
        calls: Sequence[Sequence[Ask]],
        shots: Ints,
        floor: int | None,
        rng: np.random.Generator,
        weights: Floats | None = None,
    ) -> "Gauging":
        """Spend `shots[c]` on the asks of call `c`.

        Args:
            floor: The shots that each setting gets in any case. Without one, small settings are drawn by lot. That
                leaves a weighted sum unbiased, but a single value may then lie far outside its range.
            weights: Of the asks of a call, if it is their weighted sum that should be precise.
        """
        edges = np.cumsum([0, *map(len, calls)])
        by_call = [self._sources(asks, first) for asks, first in zip(calls, edges, strict=False)]
        sources = [source for own in by_call for source in own]
        sizes = [
            source.setup.deviations(None if weights is None else weights[source.places % len(weights)])
            for source in sources
        ]
        columns = np.cumsum([0, *map(len, sizes)])
        starts = columns[np.cumsum([0, *map(len, by_call)])]
        table = np.concatenate([np.empty(0), *sizes])[None]
        draws = np.maximum(shots, MIN_DRAWS).astype(np.int64)
        if floor is None:
            block = sources[0].setup.circuits.block(int(draws.sum()), table.size, _ROW_SHARE)
            cells = allocate(table, starts, draws, "auto", rng, block=block)
        else:
            cells = allocate(table, starts, draws, "weighted", rng, floor)
        source = np.searchsorted(columns, cells.column, side="right") - 1
        return Gauging(sources, cells._replace(row=source, column=cells.column - columns[source]), edges)

    def _sources(self, asks: Sequence[Ask], first: int) -> list[_Source]:
        sources = []
        for places in same_circuits(asks):
            own = [asks[k] for k in places]
            key = (own[0].form, *(ask.readout.key for ask in own))
            if key not in self._setups:
                self._setups[key] = _Setup(own[0].form, own, self._channel, self._scheme)
            sources.append(_Source(self._setups[key], own[0].values, first + np.array(places)))
        return sources


class Gauging:
    """The `batches` of a planned measurement. A cell's row is a source, and its column is a setting."""

    def __init__(self, sources: Sequence[_Source], cells: Cells, edges: Ints) -> None:
        self._sources = sources
        self._cells = cells
        self._edges = edges
        groups: dict[tuple[_Setup, int], list[int]] = defaultdict(list)
        for cell, (source, setting) in enumerate(zip(cells.row, cells.column, strict=True)):
            setup = sources[source].setup
            groups[setup, int(setup.circuits.keys(setting))].append(cell)
        self._batch_cells = list(groups.values())
        self._batch_setups = [setup for setup, _ in groups]
        self.batches = [self._batch(setup, key, own) for (setup, key), own in groups.items()]

    def _batch(self, setup: _Setup, key: int, cells: list[int]) -> Batch:
        angles = setup.form.template.angles(np.array([self._sources[row].values for row in self._cells.row[cells]]))
        return setup.circuits.batch(key, angles.__getitem__, self._cells.column[cells], self._cells.shots[cells])

    def read_unmitigated(self, samples: Iterable[Samples]) -> "Readings":
        """Its values are NaN if no shot ran without mitigation."""
        circuits = [setup.circuits for setup in self._batch_setups]
        return self.read(bare for chunk in samples for bare in circuits[chunk.batch].unmitigated(self.batches, [chunk]))

    def read(self, samples: Iterable[Samples]) -> "Readings":
        moments: dict[int, Floats] = {}  # Of a constant 1, followed by the readouts.
        seen: dict[int, list[tuple[Bits, Floats]]] = defaultdict(list)
        for chunk in samples:
            for row in np.flatnonzero(np.diff(chunk.offsets)).tolist():
                cell = self._batch_cells[chunk.batch][chunk.first + row]
                setup = self._sources[self._cells.row[cell]].setup
                end = chunk.offsets[row + 1]
                for start in range(chunk.offsets[row], end, _SAMPLES_AT_ONCE):
                    own = slice(start, min(start + _SAMPLES_AT_ONCE, end))
                    if setup.has_counts:
                        bits = as_clbits(chunk.outcomes[own], setup.bases.qubits, setup.form)
                        seen[self._cells.row[cell]].append((bits, chunk.counts[own]))
                    else:
                        moments[cell] = moments.get(cell, 0.0) + _moments(setup, self._cells.column[cell], chunk, own)
        histograms = {
            int(place): Histogram.of(*map(np.concatenate, zip(*parts, strict=True)))
            for source, parts in seen.items()
            for place in self._sources[source].places
        }
        spreads = [self._spread(cell, own) for cell, own in moments.items()]
        cells = Cells(*(column[list(moments)] for column in self._cells))
        return Readings(self._sources, self._edges, cells, spreads, histograms)

    def _spread(self, cell: int, moments: Floats) -> "_Spread":
        source = self._sources[self._cells.row[cell]]
        readouts = source.setup.factors[source.setup.circuits.setting_basis[self._cells.column[cell]]][1]
        count = moments[0, 0]
        mean = moments[0, 1:] / count
        covariance = (moments[1:, 1:] / count - np.outer(mean, mean)) / max(count - 1, 1)
        return _Spread(source.places[readouts], mean, covariance)


def _moments(setup: _Setup, setting: int, chunk: Samples, own: slice) -> Floats:
    entries, _, factors = setup.factors[setup.circuits.setting_basis[setting]]
    scores = np.ones((own.stop - own.start, 1 + factors.shape[1]))
    scores[:, 1:] = term_values(chunk, own, setup.bases.entries, entries) @ factors
    scores[:, 1:] *= setup.circuits.setting_weight[setting]
    return (scores.T * chunk.counts[own]) @ scores


class _Spread(NamedTuple):
    """What a cell adds to the asks at some places, and the covariance of that."""

    places: Ints
    mean: Floats
    covariance: Floats


class Readings:
    """What was measured.

    Attributes:
        values: For the asks of all calls in turn, each expectation value, or 0 for counts.
    """

    def __init__(
        self,
        sources: Sequence[_Source],
        edges: Ints,
        cells: Cells,
        spreads: Sequence[_Spread],
        histograms: dict[int, Histogram],
    ) -> None:
        self._edges = edges
        self._cells = cells
        self._spreads = spreads
        self._histograms = histograms
        self._centres = np.zeros(edges[-1])
        self._radii = np.zeros(edges[-1])
        for source in sources:
            self._centres[source.places] = source.setup.table[:, -1]
            self._radii[source.places] = source.setup.radii
        places = np.concatenate([np.empty(0, dtype=np.int64), *(each.places for each in spreads)])
        means = np.concatenate([np.empty(0), *(each.mean for each in spreads)])
        variances = np.concatenate([np.empty(0), *(each.covariance.diagonal() for each in spreads)])
        entries = Cells(*(column.repeat([len(each.places) for each in spreads]) for column in cells))
        values, variances = total(entries, means, variances, places, edges[-1])
        self.values = values + self._centres
        self._stderrs = np.sqrt(variances)
        self._shots = np.bincount(places, entries.shots, edges[-1])

    def results(
        self, rng: np.random.Generator, draws: int = 0, others: Sequence["Readings"] = ()
    ) -> list[list[Measured]]:
        """For each call, the result of each ask.

        Args:
            draws: Of each mean's noise.
            others: The same shots, read with each calibrated number of a mitigation off by its standard error.
        """
        noise = np.zeros((len(self.values), draws))
        for places, _, covariance in self._spreads if draws else ():
            variances, directions = np.linalg.eigh(covariance)
            noise[places] += directions * np.sqrt(np.maximum(variances, 0)) @ rng.normal(size=(len(places), draws))
        noise *= (self._stderrs / np.sqrt((noise**2).sum(axis=1) / max(draws, 1) + 1e-300))[:, None]
        for other in others:
            noise += np.outer(other.values - self.values, rng.choice([-1, 1], draws))
        columns = (self.values, self._stderrs, self._shots, self._centres, self._radii)
        rows = zip(*(column.tolist() for column in columns), noise, strict=True)
        results = [self._histograms.get(place) or Mean(*row) for place, row in enumerate(rows)]
        return [results[first:end] for first, end in zip(self._edges, self._edges[1:], strict=False)]

    def weighted_sums(self, weights: Floats) -> tuple[Floats, Floats]:
        """For each call, the sum of its values with these weights, and the variance of that."""
        count = len(weights)
        own = [weights[each.places % count] for each in self._spreads]
        means = np.array([weight @ each.mean for weight, each in zip(own, self._spreads, strict=True)])
        variances = np.array([w @ each.covariance @ w for w, each in zip(own, self._spreads, strict=True)])
        calls = np.array([each.places[0] // count for each in self._spreads], dtype=np.int64)
        return self.values.reshape(-1, count) @ weights, total(
            self._cells, means, variances, calls, len(self._edges) - 1
        )[1]


def same_circuits(asks: Sequence[Ask]) -> list[list[int]]:
    """The places of asks that one circuit can serve: they have one form, the same values, and one kind of readout."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, ask in enumerate(asks):
        groups[ask.form, ask.values.tobytes(), isinstance(ask.readout, Counts)].append(place)
    return list(groups.values())


def as_clbits(outcomes: np.ndarray, qubits: Ints, form: Form) -> Bits:
    """Outcomes whose bit `c` reads `qubits[c]`, with their bits where the function's own circuit has them."""
    ours = np.unpackbits(np.ascontiguousarray(outcomes).view(np.uint8), axis=1, bitorder="little")
    bits = np.zeros((len(outcomes), form.circuit.num_clbits), dtype=np.uint8)
    bits[:, list(form.reads)] = ours[:, np.searchsorted(qubits, list(form.reads.values()))]
    return bits


def check_counts(channel: Channel) -> None:
    if not channel.executor.sees_shots:
        name = type(channel.executor.service.primitive).__name__
        raise TypeError(f"The cost function reads counts, which {name} does not return. Pass a Sampler as primitive=.")
    if channel.is_mitigated:
        raise ValueError("The cost function reads counts, and mitigation corrects only means. Leave out mitigation.")
