from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from sklearn.datasets import make_moons

from qshotopt import QuantumClassifier, SantaQlaus, Supervised, task
from qshotopt.optimizers.santaqlaus import gain
from tests.optimizers.tracing import trace

WINE = task("wine", seed=0)
MEAN = np.array([0.7, 2.0])  # An angle, and a weight in the observable.


def fitted_gain(best):
    """From the exact slopes of a squared loss whose minimum is at the gain `best`."""
    state = gain.Gain(weights=np.array([0.0, 1.0]), factor=1.0, slope=None, is_settled=False)
    for factor in (1, 2):
        if not state["is_settled"]:
            estimate = SimpleNamespace(gradient=np.array([5.0, 2 * (factor - best) * MEAN[1]]), variance=np.zeros(2))
            state = gain.measured(state, MEAN, estimate)
    assert state["is_settled"]
    return state


@pytest.mark.parametrize(("best", "found"), [(1.3, 1.3), (0.5, 1.0), (9.0, 2.0)])
def test_the_gain_is_the_minimum_of_a_squared_loss_within_its_limits(best, found):
    assert fitted_gain(best)["factor"] == pytest.approx(found)


def test_a_weight_in_the_observable_is_learned_with_the_angles():
    feature, angle, weight, circuit = Parameter("x"), Parameter("angle"), Parameter("weight"), QuantumCircuit(1)
    circuit.ry(feature + angle, 0)
    rows, observable = np.linspace(-2, 2, 60), SparsePauliOp("Z", np.array([weight], dtype=object))
    objective = Supervised(circuit, observable, rows, 1.8 * np.cos(rows + 0.6), inputs=[feature])
    ends = [SantaQlaus(50_000, seed=seed).minimize(objective, [0.0, 1.0]).x for seed in range(5)]
    np.testing.assert_allclose(np.median(ends, axis=0), [0.6, 1.8], atol=0.1)


@pytest.fixture(scope="module")
def trained():
    return SantaQlaus(200_000, seed=0).minimize(WINE.objective, WINE.start(0)).x


@pytest.mark.parametrize("budget", [2000, 30_000])
def test_a_trained_model_is_not_spoiled(trained, budget):
    ends = [SantaQlaus(budget, seed=seed).minimize(WINE.objective, trained).x for seed in range(1, 6)]
    assert np.median([WINE.error(x) for x in ends]) < 1.02 * WINE.error(trained)


def test_a_random_start_is_left_and_later_steps_get_more_shots():
    jobs = trace(SantaQlaus(100_000, seed=0), WINE.objective, WINE.start(0))
    shots = [job.request.gradient_shots.max() for job in jobs if job.request.gradient_shots is not None]
    assert np.median(shots[-20:]) > 2 * shots[0]
    assert WINE.error(jobs[-1].state["x"]) < 0.7 * WINE.error(WINE.start(0))


def test_a_classifier_of_two_features_leaves_the_best_straight_line():
    """That line scores 0.88."""
    X, y = make_moons(300, noise=0.1, random_state=7)
    scores = [QuantumClassifier(50_000, random_state=seed).fit(X, y).score(X, y) for seed in range(5)]
    assert np.median(scores) > 0.95
