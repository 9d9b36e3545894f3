"""The choice among the embedded engines."""

from contextlib import suppress
from functools import cached_property
from typing import Protocol

import numpy as np
from qiskit import QuantumCircuit

from qshotopt._types import Floats, Ints
from qshotopt.simulator import density
from qshotopt.simulator.chain import ChainProgram
from qshotopt.simulator.density import DensityProgram
from qshotopt.simulator.excitations import ExcitationProgram
from qshotopt.simulator.mixed import MixedCircuit, mixed_circuit, without_noise
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.program import Histograms, Program, Unsupported, Wiring, wire
from qshotopt.simulator.pure import MAX_QUBITS, PureCircuit, pure_circuit
from qshotopt.simulator.statevector import StatevectorProgram
from qshotopt.simulator.trajectories import TrajectoryProgram
from qshotopt.simulator.unrolling import CannotUnroll

# A pass of the sparse engine costs about as much as this many vectorized gates.
_GATES_PER_EXCITATION = 10
# A matrix product state pays for each shot, and a state vector mostly for each row. With tens of shots a row they meet
# at about this width, and at about this ratio of their counts of operations.
_NARROWEST_CHAIN = 14
_CHAIN_SLOWNESS = 50
# Trajectories have to be prepared, and their kernels compiled. That is not repaid on fewer qubits, or by shorter jobs.
_NARROWEST_NOISY_TRAJECTORIES = 7
_NARROWEST_IDEAL_TRAJECTORIES = 10
_LEAST_NANOSECONDS_SAVED = 2e6


class _TimedProgram(Program, Protocol):
    def nanoseconds(self, values: Floats, shots: Ints) -> float:
        """Roughly how long `sample` takes. It is a formula and no measurement, so that a seed reproduces a run."""


class Quicker:
    """Draws each job's shots on an engine that goes gate by gate, or by trajectories if they are clearly quicker."""

    def __init__(self, usual: _TimedProgram, circuit: MixedCircuit) -> None:
        self.num_measured = usual.num_measured
        self._usual = usual
        self._circuit = circuit

    @cached_property
    def _trajectories(self) -> TrajectoryProgram:
        return TrajectoryProgram(self._circuit)

    def sample(self, values: Floats, shots: Ints, rng: np.random.Generator | None) -> Histograms:
        if rng or not self._circuit.is_noisy:
            to_beat = self._usual.nanoseconds(values, shots) - _LEAST_NANOSECONDS_SAVED
            if to_beat > 0 and self._trajectories.nanoseconds(values, shots) < to_beat:
                return self._trajectories.sample(values, shots, rng)
        return self._usual.sample(values, shots, rng)

    def expectations(self, values: Floats, factors: Ints) -> Floats:
        return self._usual.expectations(values, factors)


def compile_circuit(circuit: QuantumCircuit, noise: NoiseTable | None = None) -> Program:
    """Compile for the cheapest engine that can run the circuit, or raise `Unsupported`."""
    if noise is None:
        return compile_ideal(wire(circuit))
    if noise.affects_delays and "delay" in circuit.count_ops():
        raise Unsupported("it has noisy delays")
    try:
        return _compile_mixed(mixed_circuit(wire(circuit), noise))
    except CannotUnroll as error:
        raise Unsupported(str(error)) from error


def compile_ideal(wiring: Wiring) -> Program:
    """The same without a noise model."""
    try:
        return _compile_pure(pure_circuit(wiring))
    except (Unsupported, CannotUnroll) as reason:
        with suppress(Unsupported, CannotUnroll):  # Resets and channels need a mixed state.
            return DensityProgram(mixed_circuit(wiring, NoiseTable(None)))
        raise Unsupported(str(reason)) from reason


def _compile_mixed(circuit: MixedCircuit) -> Program:
    width = len(circuit.wiring.qubits)
    if width < _NARROWEST_NOISY_TRAJECTORIES:
        return DensityProgram(circuit)
    if width <= density.MAX_QUBITS:
        return Quicker(DensityProgram(circuit), circuit)
    return TrajectoryProgram(circuit)


def _compile_pure(circuit: PureCircuit) -> Program:
    width = len(circuit.wiring.qubits)
    if width > MAX_QUBITS or circuit.wiring.num_clbits > 64:
        return ChainProgram(circuit)
    with suppress(Unsupported):
        program = ExcitationProgram(circuit)
        if 0 < _GATES_PER_EXCITATION * program.num_excitations <= program.num_gates:
            return program
    general = StatevectorProgram(circuit)
    if width >= _NARROWEST_CHAIN and len(circuit.wiring.writes) == width:
        with suppress(Unsupported):
            chain = ChainProgram(circuit)
            if _CHAIN_SLOWNESS * chain.cost < general.cost:
                return chain
    if width >= _NARROWEST_IDEAL_TRAJECTORIES and circuit.initial is None:
        return Quicker(general, without_noise(circuit))
    return general
