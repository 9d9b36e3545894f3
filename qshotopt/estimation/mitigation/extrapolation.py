"""Zero-noise extrapolation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Gate

from qshotopt import _checks
from qshotopt.estimation.mitigation.channel import Channel, Detour, Mitigation, Variant
from qshotopt.simulator.unrolling import Step, is_parameterized, steps_of, unroll, with_steps


@dataclass(frozen=True)
class ZeroNoiseExtrapolation(Mitigation):
    """Runs each circuit with its two-qubit gates repeated, and extrapolates the results to no such gates' noise.

    The estimate is the polynomial through the results, at 0: `sum(w[i] * E[i])`, where `w[i]` is the product of
    `c[j] / (c[j] - c[i])` over the other factors. Shots are shared in proportion to `abs(w)`, so the variance grows by
    about `sum(abs(w))**2`: 4 for the default, and 12 for `(1, 3, 5)`. With `k` factors, a bias of order `k` in the
    noise is left, and all that comes from one-qubit gates and the readout.

    Args:
        factors: How often each two-qubit gate runs: two or more different odd numbers.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import BatchSampler, Energy, cnot_noise, estimate_value
    >>> energy, noisy = Energy(real_amplitudes(2, reps=1), "ZZ"), BatchSampler(noise_model=cnot_noise(0.05))
    >>> for mitigation in (None, ZeroNoiseExtrapolation()):
    ...     print(round(estimate_value(energy, [0] * 4, 1e7, primitive=noisy, mitigation=mitigation, seed=1).value, 2))
    0.95
    1.0
    """

    factors: Sequence[int] = (1, 3)

    def __post_init__(self) -> None:
        factors = tuple(_checks.count("a factor", c) for c in _checks.finite_array("factors", self.factors).flat)
        if not 2 <= len(set(factors)) == len(factors) or not all(factor % 2 for factor in factors):
            raise ValueError(f"factors must be two or more different odd numbers, like (1, 3), got {self.factors!r}.")
        object.__setattr__(self, "factors", factors)

    def _wrap(self, channel: Channel) -> Channel:
        return _Folding(channel, self.factors)


class _Folding(Detour):
    def __init__(self, inner: Channel, factors: Sequence[int]) -> None:
        super().__init__(inner)
        self.variants = tuple(
            Variant(
                math.prod(c / (c - factor) for c in factors if c != factor), partial(folded, factor=factor), factor == 1
            )
            for factor in factors
        )

    def prepare(self, circuit: QuantumCircuit, *, placed: bool) -> QuantumCircuit:
        steps = unroll(steps_of(circuit), lambda step: not _is_entangler(step) or bool(_idle_pair(step.operation)))
        return super().prepare(with_steps(circuit.copy_empty_like(), steps), placed=placed)


def folded(circuit: QuantumCircuit, factor: int) -> QuantumCircuit:
    """The same unitary, with `factor` two-qubit gates in place of each one. Barriers keep them from being cancelled."""
    if factor == 1:
        return circuit
    return with_steps(circuit.copy_empty_like(), (new for step in steps_of(circuit) for new in _fold(step, factor)))


def _fold(step: Step, factor: int) -> Iterator[Step]:
    yield step
    if _is_entangler(step):
        if not (pair := _idle_pair(step.operation)):
            raise ValueError(
                f"ZeroNoiseExtrapolation cannot repeat the backend's gate '{step.operation.name}', whose inverse is "
                "another gate. Use a backend with cx, cz or ecr, or another method."
            )
        for gate in pair * (factor // 2):
            yield Step(Barrier(2), step.qubits)
            yield Step(gate, step.qubits)
        yield Step(Barrier(2), step.qubits)


def _is_entangler(step: Step) -> bool:
    return isinstance(step.operation, Gate) and len(step.qubits) == 2


def _idle_pair(gate: Gate) -> list[Gate]:
    """Two gates of this kind that undo each other, if there are such. They have no parameter, so a shift acts once."""
    if is_parameterized(gate):
        gate = gate.base_class(*[math.pi / 2] * len(gate.params), label=gate.label)
    inverse = gate.inverse().to_mutable()
    inverse.label = gate.label  # Noise models know a gate by its label.
    return [inverse, gate] if inverse.name == gate.name else []
