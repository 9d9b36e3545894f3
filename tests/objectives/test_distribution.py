import pickle

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector
from qiskit_aer.primitives import EstimatorV2

from qshotopt import (
    NFT,
    Adam,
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


MEANS_ONLY = {
    "Estimator": lambda: {"primitive": EstimatorV2(options={"run_options": {"seed": 1}})},
    "mitigation": lambda: {"mitigation": ReadoutCorrection(), "seed": 1},
}


@pytest.mark.parametrize("options", MEANS_ONLY.values(), ids=MEANS_ONLY)
def test_many_classes_are_measured_as_expectations_where_there_are_only_means(options):
    objective = born("squared")
    assert estimate_value(objective, POINT, 10**7, **options()).value == pytest.approx(objective.exact(POINT), rel=0.05)
    slopes = estimate_gradient(objective, POINT, 1e11, seed=1).value
    found = estimate_gradient(objective, POINT, 10**7, **options()).value
    np.testing.assert_allclose(found, slopes, atol=0.05 * np.abs(slopes).max())


@pytest.mark.parametrize(
    ("method", "options"),
    [(Adam, {"mitigation": ReadoutCorrection(), "shots": 500, "learning_rate": 0.05}), (NFT, {"shots": 2000})],
)
def test_a_run_on_expectations_descends_and_resumes(tmp_path, method, options):
    objective = born("squared")
    optimizer = method(200_000, seed=1, checkpoint=tmp_path / "run.json", **options)
    first, again = (optimizer.minimize(objective, POINT) for _ in range(2))
    assert objective.exact(first.x) < objective.exact(POINT) / 2
    assert again.x.tolist() == first.x.tolist()


def test_the_likelihood_of_samples_of_many_classes_is_that_of_the_circuit_as_it_was_given():
    circuit = CIRCUIT.copy()
    samples = np.random.default_rng(0).choice(128, 20, p=TARGET)
    objective = Supervised(circuit, Classes(128, QUBITS), np.zeros((20, 0)), samples, inputs=[], loss="cross_entropy")
    circuit.h(0)
    found = estimate_log_likelihood(pickle.loads(pickle.dumps(objective)), POINT, 10**8, shots_per_row=10**6, seed=1)
    assert found.value == pytest.approx(np.log(probabilities(POINT)[samples]).mean(), abs=0.03)


def test_classes_whose_projectors_would_not_fit_into_memory_need_plain_single_shots():
    classes = Classes(2**13, range(13))
    target = np.eye(1, 2**13)
    objective = Supervised(real_amplitudes(13, reps=0), classes, np.zeros((1, 0)), target, inputs=[])
    x = np.zeros(13)
    with pytest.raises(TypeError, match="Use a Sampler"):
        estimate_value(objective, x, 1000, primitive=StatevectorEstimator())
    with pytest.raises(ValueError, match="Leave out mitigation"):
        estimate_value(objective, x, 1000, mitigation=ReadoutCorrection())
    with pytest.raises(ValueError, match="too many classes"):
        estimate_log_likelihood(objective, x, 1000)
    with pytest.raises(ValueError, match="too many classes"):
        NFT(1000).start(objective)
