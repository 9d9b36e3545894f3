"""Probabilistic error cancellation."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer.noise import NoiseModel

from qshotopt._types import Floats, Ints, Words
from qshotopt.devices import noise_digest
from qshotopt.estimation.mitigation.channel import Channel, Detour, Mitigation, Order
from qshotopt.estimation.mitigation.pauli_frames import PauliFrames, lets_paulis_pass
from qshotopt.execution.batches import Batch, Samples
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.program import Unsupported
from qshotopt.simulator.unrolling import CannotUnroll, Step, steps_of, unroll, with_steps

_COMMUTATION = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_LARGEST_GAMMA = 1e3


@dataclass(frozen=True)
class ProbabilisticErrorCancellation(Mitigation):
    """Removes the bias of known Pauli errors on gates (SantaQlaus, section IV C). It needs a Sampler.

    The inverse of each gate's error is a sum of Paulis with weights `q`, some negative. Every shot draws one for each
    gate, with a chance in proportion to `abs(q)`, and counts `gamma = prod(sum(abs(q)))` times, with the signs drawn.
    The variance grows by about `gamma**2`, or `exp(4 * errors)` for a circuit that expects so many errors.

    No gate is added: the Paulis are applied by reversing angles and flipping measured bits. Errors of the readout are
    left to `ReadoutCorrection`.

    Args:
        noise_model: The device's errors, by physical qubit. Those that the circuit meets must be Pauli channels, which
            depolarizing ones are.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import BatchSampler, Energy, cnot_noise, estimate_value
    >>> energy, noisy = Energy(real_amplitudes(2, reps=1), "ZZ"), BatchSampler(noise_model=cnot_noise(0.1))
    >>> for mitigation in (None, ProbabilisticErrorCancellation(cnot_noise(0.1))):
    ...     print(round(estimate_value(energy, [0] * 4, 1e6, primitive=noisy, mitigation=mitigation, seed=1).value, 2))
    0.89
    1.0
    """

    noise_model: NoiseModel = field(compare=False, repr=False)
    _digest: str = field(init=False, repr=False)  # By which a checkpoint tells one model from another.

    def __post_init__(self) -> None:
        if not isinstance(self.noise_model, NoiseModel):
            raise TypeError(
                f"noise_model must be an Aer NoiseModel, got {type(self.noise_model).__name__}. "
                "For a simulated backend, pass backend.options.noise_model."
            )
        object.__setattr__(self, "_digest", noise_digest(self.noise_model))

    def _wrap(self, channel: Channel) -> Channel:
        self._require_shots(channel)
        if channel.executor.granule > 1:
            raise ValueError(
                f"The primitive rounds shots up to {channel.executor.granule}, and ProbabilisticErrorCancellation runs "
                "many rows of one shot. Turn twirling off, or set shots_per_randomization=1."
            )
        return _Cancelling(channel, NoiseTable(self.noise_model))


class _Drawn(NamedTuple):
    """A batch's shots, as rows of those with the same corrections. They are in the order of the `origin` rows."""

    origin: Ints
    shots: Ints
    flips: Words
    reversals: Words
    scales: Floats
    bare_scales: Floats


class _Inverse:
    """The inverse of a circuit's noise, to draw from. A *site* is a noisy gate, and a *choice* one of its effects."""

    def __init__(self, circuit: QuantumCircuit, noise: NoiseTable) -> None:
        self.frames = frames = PauliFrames(circuit)
        self._clbit_words = frames.first_angle // 64
        sign_bit = frames.first_angle + 64 * -(-frames.circuit.num_parameters // 64)  # In a last word of its own.
        self.gamma = 1.0
        rates: list[float] = []
        edges, choices = [], []
        for step, effects in frames.effects:
            merged: defaultdict[int, float] = defaultdict(float)  # Paulis with one effect partly cancel, for free.
            for effect, weight in zip(effects, _inverse_weights(step, noise), strict=False):
                merged[effect] += weight
            idle, others = merged.pop(0, 1.0), {effect: q for effect, q in merged.items() if abs(q) > 1e-12}
            if others:
                sizes = np.abs(list(others.values())).cumsum()
                edges += (len(rates) + sizes / sizes[-1]).tolist()
                choices += [effect | (q < 0) << sign_bit for effect, q in others.items()]
                rates.append(math.log1p(sizes[-1] / idle))
                self.gamma *= idle + sizes[-1]
        if self.gamma > _LARGEST_GAMMA:
            raise ValueError(
                f"Cancelling this circuit's errors would multiply the variance by {self.gamma * self.gamma:.1e}. "
                "Use a shallower circuit, or ZeroNoiseExtrapolation."
            )
        words = sign_bit // 64 + 1
        self._rates, self._edges = np.array(rates), np.array(edges)
        packed = b"".join(choice.to_bytes(8 * words, "little") for choice in choices)
        self._choices = np.frombuffer(packed, "<u8").reshape(-1, words)

    def draw(self, shots: Ints, rng: np.random.Generator) -> _Drawn:
        """The work is in proportion to the corrections drawn, and not to shots times gates."""
        # A shot is corrected at a site if a Poisson process hits it there at least once.
        total, count = int(shots.sum()), max(len(self._rates), 1)
        sites = np.arange(len(self._rates)).repeat(rng.poisson(total * self._rates))
        hits = np.sort(rng.integers(total, size=len(sites)) * count + sites)
        shot, site = np.divmod(hits[np.diff(hits, prepend=-1) != 0], count)
        chosen = np.searchsorted(self._edges, site + 1 - rng.random(len(site)))
        firsts = np.flatnonzero(np.diff(shot, prepend=-1))
        effects = np.bitwise_xor.reduceat(self._choices[chosen], firsts, axis=0)
        origin = np.searchsorted(shots.cumsum(), shot[firsts], side="right")

        untouched = shots - np.bincount(origin, minlength=len(shots))
        kept = np.flatnonzero(untouched)
        keys = np.zeros((len(kept) + len(origin), effects.shape[1] + 1), dtype=np.uint64)
        keys[len(kept) :, :-1], keys[:, -1] = effects, np.concatenate([kept, origin])
        order = np.lexsort(keys.T)
        keys, counts = keys[order], np.concatenate([untouched[kept], np.ones_like(origin)])[order]
        firsts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
        keys, split = keys[firsts], self._clbit_words
        scales = np.where(keys[:, -2], -self.gamma, self.gamma)
        counts = np.add.reduceat(counts, firsts)
        is_bare = ~keys[:, :-2].any(axis=1)
        bare_scales = np.where(is_bare, 1.0, 0.0) * (total / (float(counts @ is_bare) or np.nan))
        return _Drawn(keys[:, -1].astype(np.int64), counts, keys[:, :split], keys[:, split:-2], scales, bare_scales)

    def corrected(self, batch: Batch, drawn: _Drawn) -> Batch:
        def values(rows: Ints) -> Floats:
            distinct, which = np.unique(drawn.origin[rows], return_inverse=True)
            angles = self.frames.angles(batch.values(distinct))[which]
            return np.where(_bits(drawn.reversals[rows], angles.shape[1]), -angles, angles)

        return Batch(self.frames.circuit, values, drawn.shots)


def _inverse_weights(step: Step, noise: NoiseTable) -> list[float]:
    """Each Pauli's weight in the inverse of the step's error. There are none if it has no error."""
    try:
        matrix = noise.after(step)
    except Unsupported as reason:
        raise ValueError(f"The noise model cannot be cancelled: {reason}. Use ZeroNoiseExtrapolation.") from None
    if matrix is None:
        return []
    where, fidelities = f"The error of '{step.operation.name}' on qubits {list(step.qubits)}", matrix.diagonal()
    if np.abs(matrix - np.diag(fidelities)).max() > 1e-9:
        raise ValueError(
            f"{where} is not a Pauli channel: it has relaxation or a coherent part. "
            "Pass a Pauli or depolarizing model, or use ZeroNoiseExtrapolation."
        )
    if fidelities.min() <= 0:
        raise ValueError(f"{where} is too strong to be cancelled. Place the circuit on other qubits.")
    return (reduce(np.kron, [_COMMUTATION] * len(step.qubits)) @ (1 / fidelities) / len(fidelities)).tolist()


def _bits(words: Words, count: int) -> Ints:
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=1, count=count, bitorder="little")


class _Cancelling(Detour):
    def __init__(self, inner: Channel, noise: NoiseTable) -> None:
        super().__init__(inner)
        self._noise = noise
        self._inverses: dict[int, tuple[QuantumCircuit, _Inverse]] = {}

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        try:
            circuit = with_steps(circuit.copy_empty_like(), unroll(steps_of(circuit), lets_paulis_pass))
        except CannotUnroll as error:
            raise ValueError(f"Errors cannot be cancelled here: {error}. Use ZeroNoiseExtrapolation.") from None
        prepared = super().prepare(circuit, placed=placed)
        self._inverses[id(prepared)] = prepared, _Inverse(prepared, self._noise)
        return prepared

    def order(
        self, batches: Sequence[Batch], rng: np.random.Generator, *, min_samples: int, exact: bool = False
    ) -> Order:
        inverses = [self._inverses[id(batch.circuit)][1] for batch in batches]
        draws = [inverse.draw(batch.shots, rng) for inverse, batch in zip(inverses, batches, strict=True)]
        corrected = list(map(_Inverse.corrected, inverses, batches, draws))
        job, deliver, variations = super().order(corrected, rng, min_samples=1, exact=True)

        def merged(samples: Iterable[Samples]) -> Iterable[Samples]:
            return (part for chunk in samples for part in _merged(chunk, draws[chunk.batch]))

        return Order(job, lambda samples: merged(deliver(samples)), lambda samples: map(merged, variations(samples)))


def _merged(chunk: Samples, drawn: _Drawn) -> Iterator[Samples]:
    """The samples of corrected rows, as those of the rows that were asked for."""
    place = np.arange(len(chunk.offsets) - 1).repeat(np.diff(chunk.offsets))
    row = chunk.first + place
    # If the primitive ran more shots than it was asked for, a row must still weigh as much as it was drawn.
    counts = chunk.counts * (drawn.shots[row] / np.bincount(place, chunk.counts)[place])
    origin, flips, scales = drawn.origin[row], drawn.flips[row], drawn.scales[row]

    def part(chosen: Ints | slice, outcomes: Words, z_values: Floats) -> Samples:
        rows = origin[chosen]
        offsets = np.searchsorted(rows, np.arange(rows[0], rows[-1] + 2))
        whole = chunk._replace(first=int(rows[0]), offsets=offsets, outcomes=outcomes, z_values=z_values)
        return whole._replace(counts=counts[chosen], scales=scales[chosen], bare_scales=drawn.bare_scales[row[chosen]])

    outcomes = chunk.outcomes ^ flips
    if not len(chunk.z_values):
        yield part(slice(None), outcomes, chunk.z_values)
        return
    # A readout is corrected for the bit that was read, so each pattern of flips has its own values.
    order = np.lexsort(flips.T)
    for chosen in _runs(order, flips[order]):
        is_flipped = _bits(flips[chosen[:1]], len(chunk.z_values)).T
        yield part(chosen, outcomes[chosen], np.where(is_flipped, -chunk.z_values[:, ::-1], chunk.z_values))


def _runs(indices: Ints, keys: Words) -> Iterable[Ints]:
    return np.split(indices, 1 + np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)))
