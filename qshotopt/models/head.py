"""Fits a classifier's head: the linear map from the probabilities of the readings to the classes' log-odds.

Training gives each class fixed readings, and a small circuit cannot put all of a row's probability on those. The head
learns which other readings a class tends to give. It is fitted to the shots of the run's final estimate, so it costs
none of its own.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax

from qshotopt._types import Floats, Ints
from qshotopt.models.model import ClassReadout

_USUAL_GAIN = 4.0  # The log-odds that a class gets from its own readings, before any shot says more.
_PENALTY = 30.0  # Over the number of rows, it weighs half of each squared departure against their summed loss.
_SCALES = (0.01, 100.0)


def fitted_head(readout: ClassReadout, frequencies: Floats, labels: Ints, weights: Floats) -> Floats:
    """Logistic regression on the measured `frequencies` of each row's readings, drawn towards the plain readout.

    So with few rows, or none, the labels stay those of the plain readout.
    """
    plain = replace(readout, head=None).values(readout.qubits)
    truth = np.eye(plain.shape[1])[labels]
    penalty = _PENALTY / max(len(labels), 1)

    def loss(vector: Floats) -> tuple[float, Floats]:
        gain, departure = vector[0], vector[1:].reshape(plain.shape)
        logs = log_softmax(frequencies @ (gain * plain + departure), axis=1)
        slope = frequencies.T @ (weights[:, None] * (np.exp(logs) - truth))
        value = -weights @ (truth * logs).sum(axis=1) + penalty / 2 * (departure**2).sum()
        return value, np.append((slope * plain).sum(), slope + penalty * departure)

    start = np.append(_USUAL_GAIN, np.zeros(plain.size))
    bounds = [(1.0, 100.0)] + [(None, None)] * plain.size
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 200}).x
    return found[0] * plain + found[1:].reshape(plain.shape)


def calibrating_scale(scores: Floats, labels: Ints, weights: Floats) -> float:
    """The factor on the rows' scores that makes their softmax the best forecast. It changes no label.

    As in Platt's scaling, a class of `n` rows is taken to be right `(n + 1) / (n + 2)` of the time, so that rows
    without an error do not lead to certainty.
    """
    count = scores.shape[1]
    doubt = 1 / (np.bincount(labels, minlength=count)[labels, None] + 2)
    truth = np.where(np.eye(count, dtype=bool)[labels], 1 - doubt, doubt / (count - 1))

    def loss(log_scale: float) -> float:
        return -weights @ (truth * log_softmax(np.exp(log_scale) * scores, axis=1)).sum(axis=1)

    return float(np.exp(minimize_scalar(loss, bounds=np.log(_SCALES), method="bounded").x))
