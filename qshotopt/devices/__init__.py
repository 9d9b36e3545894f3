"""Calibration data, turned into backends."""

from qshotopt.devices._backends import load_backend, shared_backend
from qshotopt.devices._error_rate import circuit_error_rate
from qshotopt.devices._noise import cnot_noise, depolarizing_noise, noise_digest
from qshotopt.devices._simulated import is_device, simulated_noise

__all__ = [
    "circuit_error_rate",
    "cnot_noise",
    "depolarizing_noise",
    "is_device",
    "load_backend",
    "noise_digest",
    "shared_backend",
    "simulated_noise",
]
