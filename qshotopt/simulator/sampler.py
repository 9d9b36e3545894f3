"""`BatchSampler`, which runs circuits on the embedded engines where it can, and else on Aer."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveJob, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit_aer.noise import NoiseModel

from qshotopt.simulator.aer import run_on_aer
from qshotopt.simulator.engines import compile_circuit
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.program import Program, Unsupported

_PROGRAMS_KEPT = 64


def noise_table(noise_model: NoiseModel | None) -> NoiseTable | None:
    """The table of a noise model, or `None` if it holds no noise."""
    return None if noise_model is None or noise_model.is_ideal() else NoiseTable(noise_model)


def _pub_result(pub: SamplerPub, data: dict[str, BitArray]) -> SamplerPubResult:
    metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
    return SamplerPubResult(DataBin(**data, shape=pub.shape), metadata=metadata)


class BatchSampler(BaseSamplerV2):
    """A sampler that simulates all parameter rows of a PUB together, and draws real shots.

    It is made for many rows at a few shots each. Idle qubits are dropped, so a small circuit that was transpiled for a
    large device runs at its own width. Shallow circuits run at any width. Aer takes over for deep or noisy ones
    beyond 20 active qubits, and for mid-circuit measurements and control flow.

    Args:
        seed: Reproduces the whole sequence of calls. Rows, PUBs and calls still get independent shots.
        noise_model: An Aer noise model. As in Aer, its errors follow the gates that it names, so transpile first.
        default_shots: For PUBs that do not give their own.

    >>> from qiskit import QuantumCircuit
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> circuit.measure_all()
    >>> BatchSampler(seed=1).run([circuit], shots=10).result()[0].data.meas.get_counts()
    {'01': 10}
    """

    def __init__(
        self,
        *,
        seed: int | np.random.Generator | None = None,
        noise_model: NoiseModel | None = None,
        default_shots: int = 1024,
    ) -> None:
        if noise_model is not None and not isinstance(noise_model, NoiseModel):
            raise TypeError(
                f"noise_model must be an Aer NoiseModel, got {type(noise_model).__name__}. "
                "For a simulated backend, pass backend.options.noise_model."
            )
        self.noise_model = noise_model
        self.default_shots = default_shots
        self._seed = np.random.default_rng(seed)
        self._programs: dict[int, tuple[tuple[Any, ...], Program | None]] = {}

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        coerced = [SamplerPub.coerce(pub, self.default_shots if shots is None else shots) for pub in pubs]
        job = PrimitiveJob(self._run, coerced, np.random.default_rng(self._seed.integers(2**63)))
        job._submit()
        return job

    def _run(self, pubs: list[SamplerPub], rng: np.random.Generator) -> PrimitiveResult:
        return PrimitiveResult([self._run_pub(pub, rng) for pub in pubs], metadata={"version": 2})

    def _run_pub(self, pub: SamplerPub, rng: np.random.Generator) -> SamplerPubResult:
        circuit = pub.circuit
        program = self._program(circuit)
        if program is None:
            return _pub_result(pub, run_on_aer(pub, self.noise_model, rng))
        values = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, circuit.num_parameters)
        histograms = program.sample(values.astype(float), np.full(pub.size, pub.shots), rng)
        drawn = np.arange(len(histograms.counts)).repeat(histograms.counts.astype(np.int64))
        outcomes = histograms.words[rng.permuted(drawn.reshape(pub.size, pub.shots), axis=1)]
        data = {}
        for register in circuit.cregs:
            packed = np.zeros((pub.size, pub.shots, (register.size + 7) // 8), dtype=np.uint8)
            for k, clbit in enumerate(register):
                word, place = divmod(circuit.find_bit(clbit).index, 64)
                bit = (outcomes[..., word] >> np.uint64(place)).astype(np.uint8) & 1
                packed[..., -1 - k // 8] |= bit << (k % 8)
            data[register.name] = BitArray(packed.reshape(*pub.shape, *packed.shape[1:]), register.size)
        return _pub_result(pub, data)

    def _program(self, circuit: QuantumCircuit) -> Program | None:
        # Circuits and noise models are mutable, so a program is kept only for an ideal circuit that still looks alike.
        contents = (self.noise_model is None, circuit.qubits[:], circuit.clbits[:], list(circuit.data))
        known = self._programs.get(id(circuit))
        if self.noise_model is None and known and known[0] == contents:
            return known[1]
        program = None
        with suppress(Unsupported):
            program = compile_circuit(circuit, noise_table(self.noise_model))
        if len(self._programs) >= _PROGRAMS_KEPT:
            self._programs.clear()
        self._programs[id(circuit)] = (contents, program)
        return program

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_programs": {}}
