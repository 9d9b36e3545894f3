"""Turns the `primitive` and `backend` arguments into an executor."""

import os
from typing import Any, TypeAlias

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qshotopt import devices
from qshotopt.execution.embedded import EmbeddedExecutor
from qshotopt.execution.executors import EstimatorExecutor, Executor, SamplerExecutor
from qshotopt.execution.gaussian import GaussianExecutor
from qshotopt.execution.ledger import CostModel, Ledger
from qshotopt.execution.runtime import RuntimeService, is_runtime, runtime_sampler
from qshotopt.execution.seeding import layers_of
from qshotopt.execution.service import Service
from qshotopt.execution.vendors import VendorService, is_vendors
from qshotopt.simulator.aer import FastAerSampler
from qshotopt.simulator.sampler import BatchSampler

Primitive: TypeAlias = BaseSamplerV2 | BaseEstimatorV2
Backend: TypeAlias = BackendV2 | str | os.PathLike[str]
Seed = int | np.random.Generator | None


def check_connection(primitive: Any, backend: Any) -> None:
    if primitive is not None and not isinstance(primitive, Primitive):
        hint = " Pass a backend as backend=." if isinstance(primitive, BackendV2) else ""
        raise TypeError(f"primitive must be a V2 Sampler or Estimator, got {_describe(primitive)}.{hint}")
    if backend is not None and not isinstance(backend, BackendV2 | str | os.PathLike):
        hint = " Pass it as primitive=BatchSampler(noise_model=...)." if isinstance(backend, NoiseModel) else ""
        raise TypeError(f"backend must be a BackendV2, a name or a calibration file, got {_describe(backend)}.{hint}")


def _describe(thing: Any) -> str:
    if isinstance(thing, type):
        return f"the class {thing.__name__}, and not an instance"
    return getattr(thing, "description", None) or type(thing).__name__


def connect(primitive: Primitive | None, backend: Backend | None, cost_model: CostModel | None = None) -> Executor:
    """Circuits are transpiled for `backend` and run on `primitive`; either stands in for the other.

    Without a primitive, the embedded simulator runs a backend that is only a noise model: one that is given by name or
    file, a fake backend, or a plain Aer simulator.
    """
    check_connection(primitive, backend)
    if isinstance(backend, str | os.PathLike):
        backend = devices.shared_backend(backend)
    if primitive is None:
        primitive = BatchSampler() if backend is None else _sampler_on(backend)
    ledger = Ledger(cost_model)
    if type(primitive) is BatchSampler:
        return EmbeddedExecutor(primitive, backend, ledger)
    service = _service_of(primitive)
    if isinstance(primitive, AerEstimator):
        return GaussianExecutor(service, backend, ledger)
    return (SamplerExecutor if isinstance(primitive, BaseSamplerV2) else EstimatorExecutor)(service, backend, ledger)


def _service_of(primitive: Primitive) -> Service:
    if any(map(is_runtime, layers_of(primitive))):
        return RuntimeService(primitive)
    service = Service(primitive)
    return VendorService(primitive) if is_vendors(service.backend) else service


def _sampler_on(backend: BackendV2) -> BaseSamplerV2:
    if (noise_model := devices.simulated_noise(backend)) is not None:
        return BatchSampler(noise_model=None if noise_model.is_ideal() else noise_model)
    if isinstance(backend, AerSimulator):
        return FastAerSampler.from_backend(backend)
    return runtime_sampler(backend) if is_runtime(backend) else BackendSamplerV2(backend=backend)


def generator(seed: Seed, primitive: Primitive | None) -> np.random.Generator:
    """The source of all of a run's randomness. Without a seed of its own, a run goes by a `BatchSampler`'s."""
    if seed is None and isinstance(primitive, BatchSampler):
        seed = int(primitive._seed.integers(2**63))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a non-negative integer, a NumPy Generator or None, got {seed!r}.") from None
