"""Plans the rows of a job: values at some points, and shifted circuits for a gradient at the first."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.derivatives.design import Design, expand
from qshotopt.estimation.derivatives.gates import single_gates
from qshotopt.estimation.derivatives.pools import in_parts, make_pools
from qshotopt.estimation.derivatives.shifts import ParameterShift
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Model
from qshotopt.estimation.plan import Plan, Shifted, Unshifted
from qshotopt.estimation.sampling.allocation import MIN_DRAWS, Cells, allocate
from qshotopt.estimation.sampling.scoring import Readouts
from qshotopt.estimation.scheme import GradientOrder, Scheme
from qshotopt.execution.batches import Batch

NUDGE = 1e-4  # By which a trained coefficient is moved. The same shots are scored again, so this costs none.
_UNSHIFTED_ROWS = 0.25  # Of the rows that a job may have.


class _Rows(NamedTuple):
    """Rows of a job. An unshifted one has the `shift` 0."""

    site: Ints
    setting: Ints
    shots: Ints
    move: Ints
    shift: Floats
    group: Ints
    num_readings: Ints


class _Readings(NamedTuple):
    """What is read from the rows, in their order."""

    fragment: Ints
    site: Ints
    scale: Floats


class Planner:
    """A model, ready to run through a channel. A *site* is a point together with an item.

    Args:
        order: 0 if only the weighted sum over items is wanted. Otherwise each site's outputs are estimated by
            themselves, with their powers up to this one.
    """

    def __init__(self, model: Model, channel: Channel, scheme: Scheme, order: int) -> None:
        variants, is_auto = channel.variants, scheme.allocation == "auto"
        self.model, self.scheme, self.order = model, scheme, order
        self.bases = model.bases
        if scheme.overlap or scheme.bases != "qubit_wise":
            self.bases = Bases(model.terms, model.coefficients.sizes, overlap=scheme.overlap, kind=scheme.bases)
        self.gates = model.gates if is_auto and scheme.rule == ParameterShift() else single_gates(model.template)
        self._pools = make_pools(
            model,
            self.gates,
            cones=is_auto,
            shared=is_auto,
            simultaneous=is_auto and scheme.simultaneous,
            width=scheme.width,
        )
        self.circuits = Circuits(model, self.bases, channel)
        self._num_bases, self._num_variants = len(self.bases.members), len(variants)
        self._setting_weight = self.circuits.setting_weight
        self._setting_basis = self.circuits.setting_basis
        self._power = 2 if is_auto else 1  # Terms' errors add in squares; the papers weigh by the sum of magnitudes.
        self.design = Design(self._pools, self.bases, len(variants), model.template.num_parameters)
        self._whole = self.design, self.design.fragment_matrix(self._power)
        self._last_parts: tuple[Floats, Design, sparse.csr_array] | None = None
        self._constant_sizes: Floats | None = None

    def plan(
        self, points: Floats, items: Ints, shots: int, gradient: GradientOrder | Ints | None, rng: np.random.Generator
    ) -> Plan:
        """Spend `shots` at each point, and a gradient's draws on each side of each shift, all shared among `items`."""
        model = self.model
        gradient = GradientOrder(gradient) if isinstance(gradient, np.ndarray) else gradient
        design, matrix = self._design_for(None if gradient is None else gradient.term_weights)
        values = model.values(points, items)
        angles = model.template.angles(values)
        weights = model.weights[items] * (len(model.weights) / len(items))
        coefficients = self._coefficients(values, np.tile(items, len(points)), nudged=gradient is not None)
        sizes = self._fragment_sizes(matrix, coefficients)

        unshifted = self._allocate_unshifted(self._basis_sizes(sizes, points[0]), weights, len(points), shots, rng)
        site, setting = unshifted.row, unshifted.column
        zeros = np.zeros(len(site), dtype=np.int64)
        all_rows = [_Rows(site, setting, unshifted.shots, zeros, 0.0 * zeros, np.arange(len(site)), zeros + 1)]
        all_readings = [_Readings(self._setting_basis[setting], site, self._setting_weight[setting])]
        shifted, chain = None, np.ones((len(items), 1))
        if gradient is not None:
            chain = np.hstack([model.template.jacobian(values[: len(items)]), chain])  # The last entry is `ONE`.
            shifted, more_rows, more_readings = self._shift(design, gradient, sizes[: len(items)], weights, chain, rng)
            all_rows += [rows._replace(group=rows.group + len(site)) for rows in more_rows]
            all_readings += more_readings
        rows = _Rows(*map(np.concatenate, zip(*all_rows, strict=True)))
        readings = _Readings(*map(np.concatenate, zip(*all_readings, strict=True)))

        # Rows of one circuit make a batch. Within it, rows that differ only in their basis are neighbours.
        circuit = self.circuits.keys(rows.setting, items[rows.site % len(items)])
        order = np.lexsort((rows.shift, rows.move, rows.site, circuit))
        _, reading_order = expand(np.append(0, rows.num_readings.cumsum()), order)
        rows, circuit = _Rows(*(column[order] for column in rows)), circuit[order]
        readouts = Readouts(np.append(0, rows.num_readings.cumsum()), *(part[reading_order] for part in readings))
        edges = [*np.flatnonzero(np.diff(circuit, prepend=-1)).tolist(), len(circuit)]
        batches = [
            self._batch(int(circuit[a]), _Rows(*(column[a:b] for column in rows)), design, angles, chain)
            for a, b in pairwise(edges)
        ]
        centre = Unshifted(unshifted, len(points), weights, self.order)
        parts = readouts, reading_order, design.fragments, coefficients, centre, shifted
        return Plan(model, self.bases, batches, edges, *parts)

    @property
    def least_row_shots(self) -> int:
        return self.circuits.least_row_shots

    def _design_for(self, term_weights: Floats | None) -> tuple[Design, sparse.csr_array]:
        """The last one is kept, since a request is planned again and again until it fits the budget."""
        if term_weights is None:
            return self._whole
        if self._last_parts is None or not np.array_equal(self._last_parts[0], term_weights):
            components = len(term_weights) * self.model.template.num_parameters
            pools = make_pools(self.model, self.gates, cones=True, shared=False, simultaneous=False, width=None)
            design = Design(in_parts(pools, term_weights), self.bases, self._num_variants, components)
            self._last_parts = term_weights.copy(), design, design.fragment_matrix(self._power)
        return self._last_parts[1:]

    def _coefficients(self, values: Floats, items: Ints, *, nudged: bool) -> Floats:
        """The outputs, followed by the same with each trained coefficient's parameter nudged up, and then down."""
        evaluate = self.model.coefficients
        tables = [evaluate(values, items)]
        for parameter in evaluate.trained if nudged else ():
            step = NUDGE * (np.arange(values.shape[1]) == self.model.inputs.shape[1] + parameter)
            tables += [evaluate(values + step, items), evaluate(values - step, items)]
        if not all(np.isfinite(table).all() for table in tables):
            raise ValueError("A coefficient of the observable is not finite here. Change x0, or set bounds.")
        return np.concatenate(tables, axis=1)

    def _fragment_sizes(self, matrix: sparse.csr_array, coefficients: Floats) -> Floats:
        """For each site (or all at once) and fragment, the sum of its terms' magnitudes to the power `_power`."""
        is_usual = matrix is self._whole[1] and self.model.coefficients.is_constant
        if is_usual and self._constant_sizes is not None:
            return self._constant_sizes
        sizes = (matrix @ (np.abs(coefficients[..., :-1]) ** self._power).sum(axis=1).T).T
        if is_usual:
            self._constant_sizes = sizes
        return sizes

    def _basis_sizes(self, sizes: Floats, point: Floats) -> Floats:
        """The sizes of whole bases. Near the reference state of an excitation ansatz, diagonal terms hardly vary."""
        excitations = self.model.excitations if self.scheme.overlap else None
        if excitations is None:
            return sizes[:, : self._num_bases]
        return (self.bases.weights.power(2) @ excitations.term_variances(point))[None]

    def _allocate_unshifted(
        self, sizes: Floats, weights: Floats, num_points: int, shots: int, rng: np.random.Generator
    ) -> Cells:
        """Cells whose row is a site, and whose column is a setting."""
        settings, sites = len(self._setting_basis), num_points * len(weights)
        sizes = sizes[:, self._setting_basis] ** (1 / self._power) * np.abs(self._setting_weight)
        shares = np.ones(sites) if self.order else np.tile(weights, num_points)
        sizes = (sizes * shares[:, None]).reshape(1, -1)
        if self.order:
            pools, each, allocation = sites, max(shots // len(weights), MIN_DRAWS), "weighted"
        else:
            pools, each, allocation = num_points, shots, self.scheme.allocation
        starts, draws = np.arange(pools + 1) * (sizes.size // pools), np.full(pools, each and max(each, MIN_DRAWS))
        floor, block = max(self.order, MIN_DRAWS), self.circuits.block(draws.sum(), sizes.size, _UNSHIFTED_ROWS)
        cells = allocate(sizes, starts, draws, allocation, rng, floor, block)  # type: ignore[arg-type]
        site, setting = np.divmod(cells.column, max(settings, 1))
        return cells._replace(row=site, column=setting)

    def _shift(
        self,
        design: Design,
        gradient: GradientOrder,
        sizes: Floats,
        weights: Floats,
        chain: Floats,
        rng: np.random.Generator,
    ) -> tuple[Shifted, list[_Rows], list[_Readings]]:
        """The shifted cells, with their rows and readings: up, down, and unshifted where a curvature is wanted."""
        draws = np.maximum(design.pool_draws(gradient.draws), MIN_DRAWS)
        plain_size, plain_slope = self.scheme.rule.gradient_stencil(2 * draws, self.model.num_active_qubits)
        size = np.where(design.shift_is_plain, plain_size[design.shift_pool], design.shift_size)
        slope = np.where(design.shift_is_plain, plain_slope[design.shift_pool], design.shift_slope)
        curvature = np.where(design.shift_is_plain, 0.25 / np.sin(size / 2) ** 2, design.shift_curvature)

        by_column = self._column_sizes(design, sizes, chain)
        by_column *= np.abs(weights[:, None] * self._setting_weight[design.column_setting])
        by_column *= np.abs(design.shift_slope[design.column_shift])
        wants_centre = self._has_centre(design, gradient)
        block = self.circuits.block(draws.sum(), by_column.size, (1 - _UNSHIFTED_ROWS) / (2 + wants_centre.any()))
        cells = allocate(by_column, design.pool_columns, draws, self.scheme.allocation, rng, block=block)

        shift, setting = design.column_shift[cells.column], design.column_setting[cells.column]
        cell, reading = expand(design.column_readings, cells.column)
        counts = np.diff(design.column_readings)[cells.column]
        move = design.shift_move[shift]
        up = _Rows(cells.row, setting, cells.shots, move, size[shift], np.arange(len(shift)), counts)
        read = _Readings(design.reading_fragment[reading], cells.row[cell], self._setting_weight[setting][cell])
        rows, readings = [up, up._replace(shift=-up.shift)], [read, read]
        has_centre = wants_centre[design.shift_pool[shift]]
        if has_centre.any():
            rows.append(_Rows(*(column[has_centre] for column in up._replace(move=0 * move, shift=0 * up.shift))))
            readings.append(_Readings(*(column[has_centre[cell]] for column in read)))

        source, link = expand(design.derivative_links, design.fragment_derivative[read.fragment])
        factor, of_link = chain[read.site[source], design.link_entry[link]], shift[cell[source]]
        given = np.bincount(design.shift_pool[shift], cells.shots, design.num_pools)
        shifted = Shifted(
            cells=Cells(*(column[cell[source]] for column in cells)),
            reading=source,
            slope=factor * slope[of_link],
            curvature=factor**2 * curvature[of_link],
            stratum=design.link_stratum[link],
            stratum_component=design.stratum_component,
            has_centre=has_centre[cell],
            draws=design.component_draws(given),
        )
        return shifted, rows, readings

    def _column_sizes(self, design: Design, sizes: Floats, chain: Floats) -> Floats:
        """For each item and column, the size of what is read from it, through the chain rule."""
        if not design.num_pools:
            return np.empty((len(chain), 0))
        links = np.abs(chain[:, design.link_entry]) ** self._power
        by_derivative = np.add.reduceat(links, design.derivative_links[:-1], axis=1)
        fragment = design.reading_fragment
        by_reading = by_derivative[:, design.fragment_derivative[fragment]] * sizes[:, fragment]
        return np.add.reduceat(by_reading, design.column_readings[:-1], axis=1) ** (1 / self._power)

    @staticmethod
    def _has_centre(design: Design, gradient: GradientOrder) -> Bools:
        """For each pool, whether any of its components wants a curvature."""
        wanted = np.broadcast_to(gradient.curvature, gradient.draws.shape).ravel()[design.stratum_component]
        return np.bincount(design.stratum_pool, wanted, design.num_pools) > 0

    def _batch(self, key: int, rows: _Rows, design: Design, angles: Floats, chain: Floats) -> Batch:
        def shifted_angles(chosen: Ints) -> Floats:
            table = angles[rows.site[chosen]]
            moved = np.flatnonzero(rows.shift[chosen])
            owner, index = expand(design.move_slots, rows.move[chosen[moved]])
            row = chosen[moved[owner]]
            rate = design.slot_rate[index] * chain[rows.site[row], design.slot_entry[index]]
            table[moved[owner], design.slot[index]] += rows.shift[row] * rate
            return table

        return self.circuits.batch(key, shifted_angles, rows.setting, rows.shots)._replace(group=rows.group)
