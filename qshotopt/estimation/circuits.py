"""The measured circuits of a model, made ready for an executor once."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qshotopt._types import Floats, Ints
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.measurement.terms import X, Y, Z
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.estimation.model import Model
from qshotopt.execution.batches import Batch, Samples
from qshotopt.simulator.unrolling import with_steps

# RZ(a), SX, RZ(b), SX turns an axis into Z. Bases without an entangler then differ in angles alone.
_TURNS = {X: (np.pi, 1.5 * np.pi), Y: (np.pi / 2, 1.5 * np.pi), Z: (0.0, np.pi)}


class Circuits:
    """Circuits whose angles are the template's slots, followed by the `basis_angles` of a basis.

    A *setting* is a basis in one variant of the circuit: `variant * bases + basis`. A circuit's *ending* is 0 for the
    layer that turns each qubit, and `1 + basis` for the entangler of a basis.

    Attributes:
        setting_basis, setting_weight: For each setting, its basis and the weight of its variant.
    """

    def __init__(self, model: Model, bases: Bases, channel: Channel) -> None:
        self.model = model
        self.bases = bases
        self.channel = channel
        num_bases = len(bases.axes)
        self.setting_basis: Ints = np.tile(np.arange(num_bases), len(channel.variants))
        self.setting_weight: Floats = np.repeat([variant.weight for variant in channel.variants], num_bases)
        self._turned = np.flatnonzero((bases.axes != Z).any(axis=0))
        turns = [[_TURNS[axis] for axis in row] for row in bases.axes[:, self._turned].tolist()]
        self.basis_angles: Floats = np.array(turns).reshape(num_bases, 2 * len(self._turned))
        self._angles = ParameterVector("angle", len(model.template.slot_steps) + self.basis_angles.shape[1])
        self._endings = np.array([1 + basis if basis in bases.entanglers else 0 for basis in range(num_bases)], int)
        self._stems: dict[int, QuantumCircuit] = {}
        self._prepared: dict[tuple[int, int], QuantumCircuit] = {}
        self._varied: dict[tuple[int, int, int], tuple[QuantumCircuit, Ints | None]] = {}
        # What cannot run fails here, before any shot. Tiles are fitted to the circuit that is prepared first.
        for ending in sorted({0, *self._endings.tolist()}) if num_bases else ():
            for variant in range(len(channel.variants)):
                self.get(0, variant, ending)

    @cached_property
    def added_gates(self) -> int:
        """The most two-qubit gates that a basis adds to the circuit as it runs, those for routing included."""
        if not self.bases.entanglers:
            return 0
        counts = [self._prepared[0, 1 + basis].num_nonlocal_gates() for basis in self.bases.entanglers]
        return max(max(counts) - self._prepared[0, 0].num_nonlocal_gates(), 0)

    @property
    def least_row_shots(self) -> int:
        """Where rows have a price, fewer shots than this are not worth one."""
        return max(math.ceil(math.sqrt(2 * self.channel.row_price)), 1)

    def block(self, shots: int, cells: int, share: float) -> int:
        """The fewest shots for a cell, if the `cells` that divide the `shots` may fill `share` of a job's rows."""
        rows = share * self.channel.max_rows
        return max(self.least_row_shots, math.ceil(shots / rows) if cells > rows else 1)

    def keys(self, settings: Ints, items: Ints | int = 0) -> Ints:
        """For each row of a job, a number that it shares with just the rows that run the same circuit."""
        variant, basis = np.divmod(settings, max(len(self._endings), 1))
        framed_item = items if self.model.has_frames else 0
        return (framed_item * len(self.channel.variants) + variant) * (1 + len(self._endings)) + self._endings[basis]

    def batch(self, key: int, slot_angles: Callable[[Ints], Floats], settings: Ints, shots: Ints) -> Batch:
        """Rows that have one of the `keys`. `slot_angles(rows)` makes their angles on demand."""
        rest, ending = divmod(key, 1 + len(self._endings))
        item, variant = divmod(rest, len(self.channel.variants))
        circuit, columns = self.get(item, variant, ending)
        basis = self.setting_basis[settings]

        def values(rows: Ints) -> Floats:
            table = np.hstack([slot_angles(rows), self.basis_angles[basis[rows]]])
            return table if columns is None else table[:, columns]

        return Batch(circuit, values, shots, basis, self.bases.diagonal_operators)

    def get(self, item: int, variant: int, ending: int = 0) -> tuple[QuantumCircuit, Ints | None]:
        """The circuit, and the angles that it takes if those are not all."""
        if (item, variant, ending) not in self._varied:
            if (item, ending) not in self._prepared:
                circuit = self._build(item, ending)
                self._prepared[item, ending] = self.channel.prepare(circuit, placed=self.model.template.placed)
            circuit = self.channel.variants[variant].change(self._prepared[item, ending])
            columns = np.array([parameter.index for parameter in circuit.parameters], dtype=np.int64)
            self._varied[item, variant, ending] = circuit, None if len(columns) == len(self._angles) else columns
        return self._varied[item, variant, ending]

    def variant_of(self, circuit: QuantumCircuit) -> int | None:
        """`None` if the circuit is not one of these."""
        return next((variant for (_, variant, _), (own, _) in self._varied.items() if own is circuit), None)

    def unmitigated(self, batches: Sequence[Batch], samples: Iterable[Samples]) -> Iterator[Samples]:
        """The samples of these batches, weighted so that their means are those without any mitigation."""
        variants = self.channel.variants
        has_bare = any(variant.is_bare for variant in variants)
        factors = [variant.is_bare / variant.weight if has_bare else np.nan for variant in variants]
        for chunk in samples:
            factor = factors[self.variant_of(batches[chunk.batch].circuit) or 0] if len(variants) > 1 else 1.0
            scales = chunk.bare_scales if len(chunk.bare_scales) else np.ones(len(chunk.counts))
            yield chunk._replace(scales=factor * scales, z_values=np.empty((0, 2)))

    def _build(self, item: int, ending: int) -> QuantumCircuit:
        qubits = self.bases.qubits.tolist()
        tail = QuantumCircuit(self.model.template.num_qubits, len(qubits))
        if ending:
            tail.compose(self.bases.entanglers[ending - 1], qubits, inplace=True)
        else:
            if len(self._turned) and not self.model.template.placed:
                tail.barrier()  # Else routing may swap a qubit after its turn, and each basis sees another noisy state.
            angles = iter(self._angles[len(self.model.template.slot_steps) :])
            for clbit in self._turned:
                for _ in range(2):
                    tail.rz(next(angles), qubits[clbit])
                    tail.sx(qubits[clbit])
        tail.measure(qubits, range(len(qubits)))
        stem = self._stems[item] if item in self._stems else self._stem(item)
        if self.bases.entanglers:
            self._stems[item] = stem
        return stem.compose(tail)

    def _stem(self, item: int) -> QuantumCircuit:
        """The circuit that prepares the state."""
        template = self.model.template
        steps = list(template.steps)
        for index, angle in zip(template.slot_steps, self._angles, strict=False):
            steps[index] = steps[index]._replace(operation=steps[index].operation.base_class(angle))
        before, after = self.model.frame_steps(item)
        return with_steps(QuantumCircuit(template.num_qubits, len(self.bases.qubits)), [*before, *steps, *after])
