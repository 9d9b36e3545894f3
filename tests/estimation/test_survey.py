"""Sums of terms at given angles, against exact means and covariances."""

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector

from qshotopt import BatchSampler, Energy, ReadoutCorrection, ZeroNoiseExtrapolation
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.measurement.terms import paulis_of
from qshotopt.estimation.mitigation.channel import open_channel
from qshotopt.estimation.sampling.survey import Survey
from qshotopt.execution.connect import connect
from qshotopt.execution.service import Ticket
from qshotopt.objectives.objective import definition_of
from tests.estimation.statistics import assert_calibrated, assert_mean

ANSATZ = efficient_su2(3, reps=1)
LABELS = ["XXI", "YYI", "ZZI", "IXY", "IYX", "ZIZ", "XYZ", "IIX"]
MODEL = definition_of(Energy(ANSATZ, SparsePauliOp(LABELS, np.linspace(1, 0.2, 8)))).model
POINTS = np.random.default_rng(0).uniform(-2, 2, (2, ANSATZ.num_parameters))
SUMS = np.array([np.linspace(1, 2, 8), np.linspace(2, 0, 8)])
STATES = [Statevector(ANSATZ.assign_parameters(x)) for x in POINTS]
EXACT = np.array([[state.expectation_value(p).real for p in paulis_of(MODEL.terms.axes)] for state in STATES]) @ SUMS.T


def measure(shots, times, kind, primitive=None, mitigation=None):
    bases = Bases(MODEL.terms, MODEL.coefficients.sizes, overlap=True, kind=kind)
    survey = Survey(Circuits(MODEL, bases, open_channel(connect(primitive, None), mitigation)), bases.widened())
    rng = np.random.default_rng(1)
    angles = MODEL.template.angles(POINTS)
    plans = (survey.plan(angles, np.array([shots, 2 * shots]), survey.deviations(SUMS), rng) for _ in range(times))
    return map(np.array, zip(*(survey.run(planned, rng, Ticket()).sums(SUMS) for planned in plans), strict=True))


@pytest.mark.parametrize("kind", ["qubit_wise", "commuting"])
@pytest.mark.parametrize("shots", [3, 100])
def test_means_and_covariances_are_unbiased(shots, kind):
    means, covariances = measure(shots, 300, kind)
    variances = np.diagonal(covariances, axis1=2, axis2=3)
    assert_calibrated(means.reshape(300, -1), variances.reshape(300, -1), EXACT.ravel())
    assert_mean((means - EXACT).prod(axis=2) - covariances[:, :, 0, 1], 0)


@pytest.mark.parametrize(
    ("primitive", "mitigation"),
    [
        (StatevectorSampler(), None),
        (StatevectorEstimator(), None),
        (BatchSampler(), [ReadoutCorrection(), ZeroNoiseExtrapolation()]),
    ],
)
def test_commuting_bases_work_on_any_channel(primitive, mitigation):
    (mean,), (covariance,) = measure(5000, 1, "commuting", primitive, mitigation)
    stderr = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    assert (np.abs(mean - EXACT) < 5 * stderr).all()
    assert stderr.max() < 0.3
