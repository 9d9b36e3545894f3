"""A job that measures many sums of strings in a grown circuit, each as a weighted total over a few points."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy import sparse

from qshotopt._types import Floats, Ints
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.growth.strings import Strings
from qshotopt.estimation.growth.sums import Sums, numbered
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.measurement.terms import Terms, axes_of
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Coefficients, Model
from qshotopt.estimation.sampling.allocation import Cells, total
from qshotopt.estimation.sampling.survey import PlannedSurvey, Survey
from qshotopt.estimation.template import Template
from qshotopt.execution.service import Ticket


class Measured(NamedTuple):
    """For each sum: its value, the variance that shots give it, and the likely square of what was left out.

    `last_shots` are those that the last point had.
    """

    values: Floats
    variances: Floats
    omitted: Floats
    last_shots: int = 0

    @property
    def errors(self) -> Floats:
        """The squared errors that are to be expected."""
        return self.variances + self.omitted

    def only(self, sums: Ints) -> "Measured":
        return Measured(self.values[sums], self.variances[sums], self.omitted[sums], self.last_shots)


class Bench:
    """A circuit with one slot for each angle, ready to measure any of the given strings on a channel."""

    def __init__(self, circuit: QuantumCircuit, strings: Strings, channel: Channel) -> None:
        strings = strings.where(strings.is_term)
        _, first = numbered(strings.flips, strings.phases)
        self._strings = Strings(strings.flips[first], strings.phases[first], np.ones(len(first)))
        axes = axes_of(self._strings.operator(circuit.num_qubits).paulis)
        terms = Terms(axes, np.zeros(len(axes), dtype=bool))
        table = Coefficients(np.ones((1, 1, len(axes) + 1)))
        model = Model(template=Template(circuit, [], list(circuit.parameters)), terms=terms, coefficients=table)
        # Grouping takes the terms in order of size. This order keeps those together that flip the same qubits.
        self.survey = Survey(Circuits(model, Bases(terms, np.arange(len(axes), 0.0, -1)), channel))

    def columns(self, strings: Strings) -> Ints:
        """The term that each of these strings is."""
        both = Strings.joined([self._strings, strings])
        return numbered(both.flips, both.phases)[0][len(self._strings.flips) :]

    def table(self, sums: Sums, entries: Floats, count: int) -> sparse.csr_array:
        """A row for each of `count` sums and a column for each term, with a number for each string but the identity."""
        is_term = sums.strings.is_term
        places = sums.owner[is_term], self.columns(sums.strings.where(is_term))
        return sparse.csr_array((entries[is_term], places), shape=(count, len(self._strings.flips)))


@dataclass(frozen=True, eq=False)
class Probe:
    """Result `s` is the total of `weights[s, p]` times the expectation of sum `s` at the angles `points[p]`.

    Shots are divided so that the total of `importance` times variance is least.
    """

    bench: Bench
    sums: Sums
    omitted: Floats
    points: Floats
    weights: Floats
    importance: Floats

    def plan(self, shots: int, rng: np.random.Generator) -> PlannedSurvey:
        by_point = self._deviations.sum(axis=1)
        shares = by_point / (by_point.sum() or 1)
        return self.bench.survey.plan(self.points, (shots * shares).astype(np.int64), self._deviations, rng)

    def run(self, planned: PlannedSurvey, rng: np.random.Generator, ticket: Ticket) -> Measured:
        survey = self.bench.survey
        strings = self.sums.strings
        count = len(self.weights)
        table = self.bench.table(self.sums, strings.pauli_coefficients, count).tocsc()
        blocks = {basis: _dense(table[:, survey.bases.members[basis]]) for basis in range(len(survey.bases.axes))}
        outcomes = survey.run(planned, rng, ticket)

        def owners_at(point: int, basis: int) -> Ints:
            return np.flatnonzero(self.weights[blocks[basis][0], point])

        def reading(point: int, basis: int) -> tuple[Ints, Floats]:
            factors = blocks[basis][1][:, owners_at(point, basis)]
            used = np.flatnonzero(factors.any(axis=1))
            return survey.bases.weights.indptr[basis] + used, factors[used]

        spreads = outcomes.spreads(reading)
        places = zip(outcomes.cells.row, outcomes.cell_basis, strict=True)
        owners = [blocks[basis][0][owners_at(point, basis)] for point, basis in places]
        cells = Cells(*(np.repeat(column, list(map(len, owners))) for column in outcomes.cells))
        owner = np.concatenate([np.empty(0, np.int64), *owners])
        factor = survey.circuits.setting_weight[cells.column] * self.weights[owner, cells.row]
        means = factor * np.concatenate([[], *(each.mean for each in spreads)])
        variances = factor**2 * np.concatenate(
            [[], *(each.covariance.diagonal() / each.num_samples for each in spreads)]
        )
        pairs = total(cells, means, variances, owner * len(self.points) + cells.row, self.weights.size)
        values, variances = (each.reshape(self.weights.shape).sum(axis=1) for each in pairs)
        constants = np.bincount(self.sums.owner, strings.coefficients * ~strings.is_term, count)
        values = values + constants * self.weights.sum(axis=1)
        last_shots = int(planned.cells.shots @ (planned.cells.row == len(self.points) - 1))
        return Measured(values, variances + self._floor(planned), self.omitted, last_shots)

    @cached_property
    def _basis_variances(self) -> sparse.csr_array:
        """What is expected of a shot, for each sum and basis."""
        return self.bench.table(self.sums, self.sums.variances, len(self.weights)) @ self.bench.survey.bases.weights.T

    @cached_property
    def _deviations(self) -> Floats:
        return np.sqrt((self.importance[:, None] * self.weights**2).T @ self._basis_variances)

    def _floor(self, planned: PlannedSurvey) -> Floats:
        """A few shots can agree by chance, or miss a basis. So each basis is given one more, as it was expected."""
        shots = np.zeros(self._deviations.shape)
        cells = planned.cells
        np.add.at(shots, (cells.row, self.bench.survey.circuits.setting_basis[cells.column]), cells.shots)
        return (self.weights**2 * (self._basis_variances @ (1 / (1 + shots.T) ** 2))).sum(axis=1)


def _dense(block: sparse.csc_array) -> tuple[Ints, Floats]:
    """The rows that have an entry, and those rows as the columns of a table."""
    rows, column = np.unique(block.indices, return_inverse=True)
    table = np.zeros((block.shape[1], len(rows)))
    table[np.arange(block.shape[1]).repeat(np.diff(block.indptr)), column] = block.data
    return rows, table
