"""Where prices come from: the timing of a device, and the usage that its jobs report."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from scipy.optimize import nnls

from qshotopt._types import Floats

# IBM's rule of thumb, in seconds. The time of a circuit includes what it takes to reset and read its qubits.
JOB_SECONDS, CIRCUIT_SECONDS, REP_DELAY = 2.0, 100e-6, 250e-6
# IBM names no price for a row of parameters. This is the highest that has been put forward, from one user's bills.
FEARED_ROW_SECONDS = 0.036

# How far the truth is expected to lie from a cost model. Its price of a row is the least certain, as IBM names none.
_RELATIVE_DOUBT = 0.5
_LEAST_DOUBT = np.array([1.0, 0.01, 0.0])  # Seconds for a job, a row and a shot.
_LEAST_SHARE = np.array([0.0, 0.0, 0.1])  # Of the model's prices. A shot is never free.
_RELATIVE_SCATTER, _LEAST_SCATTER = 0.02, 0.05  # Of the usage of equal jobs: a share of it, and seconds.


def device_setting(backend: BackendV2 | None, name: str, default: Any) -> Any:
    """An entry of the configuration that IBM's backends have, and their fakes."""
    configuration = getattr(backend, "configuration", None)
    return (configuration and getattr(configuration(), name, None)) or default


def shot_seconds(backend: BackendV2 | None, circuits: Iterable[QuantumCircuit], rep_delay: float | None) -> float:
    """The time of a shot: the pause between shots and the longest circuit, which counts as no shorter than usual."""
    longest = CIRCUIT_SECONDS
    for circuit in circuits if backend is not None else ():
        with suppress(QiskitError):  # A simulator's gates have no durations.
            longest = max(longest, circuit.estimate_duration(backend.target))  # type: ignore[union-attr]
    return round((rep_delay or device_setting(backend, "default_rep_delay", REP_DELAY)) + longest, 9)


def fitted_prices(model: Floats, sizes: Floats, seconds: Floats, tick: float = 0.0) -> Floats:
    """The most probable prices of a job, a row and a shot, under a Gaussian prior around those of the model.

    `sizes` holds `(1, rows, shots)` for each job that reported its `seconds`. Where the jobs are too alike to tell
    the three prices apart, the prior decides, and lays what the model does not explain to the least certain one.
    The seconds were rounded to multiples of `tick`, unless that is 0.
    """
    if np.allclose(sizes @ model, seconds, rtol=1e-9, atol=0):
        return model
    doubt, least = np.maximum(_RELATIVE_DOUBT * model, _LEAST_DOUBT), _LEAST_SHARE * model
    scatter = _RELATIVE_SCATTER * seconds + max(_LEAST_SCATTER, tick / np.sqrt(12))
    for _ in range(2):  # The second fit trusts the reports less if the first could not explain them.
        system = np.vstack([sizes * doubt / scatter[:, None], np.eye(3)])
        wanted = np.append((seconds - sizes @ least) / scatter, (model - least) / doubt)
        prices = least + doubt * nnls(system, wanted)[0]
        scatter = scatter * max(np.sqrt(np.mean(((sizes @ prices - seconds) / scatter) ** 2)), 1.0)
    return prices
