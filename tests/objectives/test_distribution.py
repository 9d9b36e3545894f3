import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector

from qshotopt import (
    Classes,
    ReadoutCorrection,
    SantaQlaus,
    Supervised,
    estimate_gradient,
    estimate_log_likelihood,
    estimate_value,
)

CIRCUIT = real_amplitudes(8, reps=1)
QUBITS = [3, 0, 1, 2, 7, 5, 4]
POINT = np.concatenate([np.random.default_rng(0).uniform(1, 2, 8), np.random.default_rng(1).uniform(-0.3, 0.3, 8)])


def probabilities(x):
    return Statevector(CIRCUIT.assign_parameters(x)).probabilities(QUBITS)


TARGET = probabilities(POINT + 0.3)
LOSSES = {"cross_entropy": lambda p: -TARGET @ np.log(p), "squared": lambda p: ((p - TARGET) ** 2).sum()}


def born(loss="cross_entropy"):
    return Supervised(CIRCUIT, Classes(128, QUBITS), np.zeros((1, 0)), TARGET[None], inputs=[], loss=loss)


@pytest.mark.parametrize("loss", LOSSES)
def test_value_and_gradient_are_those_of_the_loss(loss):
    def exact(x):
        return LOSSES[loss](probabilities(x))

    slopes = np.array([(exact(POINT + step) - exact(POINT - step)) / 2e-5 for step in 1e-5 * np.eye(16)])
    assert born(loss).exact(POINT) == pytest.approx(exact(POINT))
    assert estimate_value(born(loss), POINT, 1e11, seed=1).value == pytest.approx(exact(POINT), rel=1e-3)
    found = estimate_gradient(born(loss), POINT, 1e11, seed=1).value
    np.testing.assert_allclose(found, slopes, atol=0.01 * np.abs(slopes).max())


@pytest.mark.parametrize("shots", [1000, 30_000])
def test_the_error_bar_holds_although_some_classes_are_never_hit(shots):
    objective = born()
    found = [estimate_value(objective, POINT, shots, seed=seed) for seed in range(40)]
    assert np.mean([abs(each.value - objective.exact(POINT)) <= 2 * each.stderr for each in found]) >= 0.8


def test_training_approaches_the_target():
    entropy = -TARGET @ np.log(TARGET)
    x = SantaQlaus(500_000, seed=1).minimize(born(), POINT).x
    assert born().exact(x) - entropy < (born().exact(POINT) - entropy) / 3


def test_samples_are_their_histogram():
    circuit, samples = real_amplitudes(2, reps=1), np.array([0, 3, 3, 1])
    pair = [
        Supervised(circuit, Classes(4, [0, 1]), np.zeros((len(y), 0)), y, inputs=[], loss="cross_entropy")
        for y in (samples, np.array([[0.25, 0.25, 0, 0.5]]))
    ]
    first, second = (SantaQlaus(2000, seed=1).minimize(each, POINT[:4]).x for each in pair)
    np.testing.assert_allclose(first, second)
    found = estimate_log_likelihood(pair[0], first, 10**6, shots_per_row=10**5, seed=1)
    assert -found.value == pytest.approx(pair[0].exact(first), abs=0.05)


def test_many_classes_need_plain_single_shots():
    with pytest.raises(TypeError, match="Use a Sampler"):
        estimate_value(born(), POINT, 1000, primitive=StatevectorEstimator())
    with pytest.raises(ValueError, match="Leave out mitigation"):
        estimate_value(born(), POINT, 1000, mitigation=ReadoutCorrection())
