"""Whether the shots come from something noisy. What the noise is like is never read."""

from enum import Enum, auto

from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit_aer import AerSimulator

from qshotopt.devices import is_device
from qshotopt.execution.executors import Executor
from qshotopt.execution.seeding import layers_of
from qshotopt.simulator.sampler import BatchSampler

_IDEAL_UNLESS_TOLD = (BatchSampler, StatevectorSampler, StatevectorEstimator, AerSimulator)


class Noisiness(Enum):
    IDEAL = auto()
    NOISY = auto()
    UNKNOWN = auto()


def noisiness(executor: Executor) -> Noisiness:
    """A subclass or a wrapper of an ideal simulator may add anything, so it is unknown."""
    service = executor.service
    backend = service.backend
    owners = [*layers_of(service.primitive), backend and backend.options]
    models = [model for owner in owners if (model := getattr(owner, "noise_model", None)) is not None]
    if service.is_remote or is_device(backend) or not all(model.is_ideal() for model in models):
        return Noisiness.NOISY
    is_ideal = type(service.primitive if backend is None else backend) in _IDEAL_UNLESS_TOLD
    is_stock = type(service.primitive).__module__.partition(".")[0] in ("qiskit", "qiskit_aer", "qshotopt")
    return Noisiness.IDEAL if is_ideal and is_stock else Noisiness.UNKNOWN
