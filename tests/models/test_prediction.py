import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes, z_feature_map
from qiskit.quantum_info import SparsePauliOp
from qiskit_machine_learning.algorithms import VQC, VQR, NeuralNetworkClassifier
from qiskit_machine_learning.neural_networks import EstimatorQNN
from sklearn.exceptions import NotFittedError

from qshotopt import JobFailed, QuantumClassifier, QuantumRegressor, ReadoutCorrection, SantaQlaus, predict
from qshotopt.models.doubt import RowTotals, further_shots
from tests.execution.fake_service import fake_service
from tests.hosts.counting import CountingEstimator, CountingSampler

X = np.random.default_rng(0).normal(size=(300, 2))
LABELS = np.array(["a", "b", "c"])[np.digitize(X[:, 0] + X[:, 1] / 2, [-0.5, 0.5])]


@pytest.fixture(scope="module")
def classifier():
    return QuantumClassifier(20_000, random_state=0).fit(X, LABELS)


@pytest.fixture(scope="module")
def regressor():
    return QuantumRegressor(10_000, random_state=0).fit(X, 1e10 + 10 * X[:, 0])


def test_shots_go_to_the_rows_in_doubt_and_the_doubt_is_true(classifier):
    runs = [predict(classifier, X, 60 * len(X), seed=seed) for seed in range(10)]
    errors = np.mean([run.labels != classifier.predict(X) for run in runs])
    assert 0.4 < errors / np.mean([run.doubt for run in runs]) < 1.5
    assert all(run.jobs <= 5 and run.row_shots.sum() == run.shots <= 60 * len(X) for run in runs)

    model = classifier._fitted()
    chances = model.circuit.probabilities(model.inputs(X), model.weights)
    counts = np.random.default_rng(0).multinomial(60, chances, (10, len(X)))
    equal_shares = classifier.classes_[(counts @ model.readout.head).argmax(axis=2)]
    assert errors < 0.75 * np.mean(equal_shares != classifier.predict(X))


def test_settled_rows_leave_the_budget_unspent(classifier):
    clear = X[classifier.predict_proba(X).max(axis=1) > 0.9]
    found = predict(classifier, clear, 10**9, seed=1)
    assert (found.labels == classifier.predict(clear)).all() and found.doubt.max() < 1e-3 and not found.cautions
    assert found.shots < 1000 * len(clear)
    assert "More shots" in predict(classifier, X, 4 * len(X), seed=1).cautions[0]


def test_a_regressors_error_bars_hold(regressor):
    found = predict(regressor, X, 200 * len(X), seed=1)
    scores = (found.values - regressor.predict(X)) / found.stderr
    assert abs(scores.mean()) < 0.25 and 0.85 < scores.std() < 1.2
    assert (found.labels, found.jobs, found.shots) == (None, 1, 200 * len(X))


@pytest.mark.parametrize("make", [CountingSampler, CountingEstimator])
@pytest.mark.parametrize("cap", [{"shot_budget": 3000}, {"qpu_seconds": 9}])
def test_the_bill_is_what_the_primitive_ran(classifier, make, cap):
    primitive = make()
    found = predict(classifier, X[:20], primitive=primitive, seed=1, **cap)
    assert (found.shots, found.jobs) == (sum(primitive.shots), len(primitive.shots))
    assert found.shots <= cap.get("shot_budget", np.inf) and found.qpu_seconds <= cap.get("qpu_seconds", np.inf)
    assert np.mean(found.labels == classifier.predict(X[:20])) >= 0.8


def test_the_bill_is_that_of_the_runtime_service(classifier):
    with fake_service() as ibm:
        found = predict(classifier, X[:20], qpu_seconds=20, backend=ibm.backend, seed=1)
    assert (found.shots, found.jobs, found.qpu_seconds) == pytest.approx((ibm.shots, len(ibm.jobs), ibm.seconds))
    assert ibm.seconds <= 20 and found.jobs <= 3


def test_tiles_multiply_the_samples_and_mitigation_lowers_the_bias(regressor):
    tiled = predict(regressor, X[:40], 4000, backend="ibmq_bogota", tiles=2, seed=1)
    assert tiled.shots <= 4000 < 0.6 * tiled.row_shots.sum()
    plain, corrected = (
        predict(regressor, X[:40], 10**7, backend="ibmq_bogota", mitigation=mitigation, seed=1).values
        for mitigation in (None, ReadoutCorrection())
    )
    exact = regressor.predict(X[:40])
    assert np.abs(corrected - exact).mean() < np.abs(plain - exact).mean() / 2


def test_a_later_job_that_fails_loses_no_earlier_one(classifier):
    class Failing(CountingSampler):
        def run(self, pubs, *, shots=None):
            if self.shots:
                raise JobFailed("The device went down.", retryable=False)
            return super().run(pubs)

    found = predict(classifier, X[:20], 5000, primitive=Failing(), seed=1)
    assert "went down" in found.cautions[0] and len(found.labels) == 20


@pytest.mark.parametrize("kind", ["VQC", "sign", "VQR"])
def test_qiskits_models_predict_as_they_do_themselves(kind):
    rows, features, ansatz = X[:12] / 2, z_feature_map(2, reps=1), real_amplitudes(2, reps=1)
    options = {"optimizer": SantaQlaus(3000, seed=1, max_iterations=1), "initial_point": np.array([0.3, 1, -0.6, 0.8])}
    if kind == "VQR":
        model = VQR(feature_map=features, ansatz=ansatz, **options).fit(rows, rows[:, 0] / 3)
        np.testing.assert_allclose(predict(model, rows, 10**6, seed=1).values, model.predict(rows), atol=0.08)
        return
    if kind == "VQC":
        model = VQC(feature_map=features, ansatz=ansatz, output_shape=3, **options).fit(rows, LABELS[:12])
    else:
        parts = {"input_params": features.parameters, "weight_params": ansatz.parameters, "default_precision": 0}
        parts["observables"] = SparsePauliOp("IY") + SparsePauliOp("IZ", 0.1)
        network = EstimatorQNN(circuit=features.compose(ansatz), **parts)
        model = NeuralNetworkClassifier(network, **options).fit(rows, np.sign(rows[:, 0]))
    found, own = predict(model, rows, 10**6, seed=1).labels, model.predict(rows)
    assert found.shape == own.shape and np.mean(found == own) > 0.9 and len(np.unique(own)) > 1


def test_bad_input_is_refused_before_any_shot(classifier):
    sampler = CountingSampler()
    for model, rows, budget, error, message in [
        (classifier, X, 100, ValueError, "below the 600 that it takes"),
        (classifier, X, None, ValueError, "A budget is needed"),
        (classifier, X[:, :1], 10**4, ValueError, "2 features"),
        (QuantumClassifier(), X, 10**4, NotFittedError, "not fitted"),
        ("model.json", X, 10**4, TypeError, "must be a fitted"),
    ]:
        with pytest.raises(error, match=message):
            predict(model, rows, budget, primitive=sampler)
    assert not sampler.shots


@settings(derandomize=True, max_examples=50, database=None, deadline=None)
@given(st.lists(st.integers(0, 40), min_size=1, max_size=8), st.integers(0, 5000))
def test_a_closer_race_gets_no_fewer_shots_and_all_stay_within_what_is_there(hits, available):
    counts = np.column_stack([hits, 40 - np.array(hits)]).astype(float)
    shots = further_shots(RowTotals(np.full(len(hits), 40.0), counts, counts[:, :, None] * np.eye(2)), available)
    assert shots.sum() <= available
    assert (np.diff(shots[np.argsort(np.abs(counts[:, 0] - 20))]) <= 0).all()
