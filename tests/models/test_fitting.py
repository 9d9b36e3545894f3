"""Weights, warm starts, early stopping, and what the defaults take from the data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from scipy.special import softmax
from sklearn.metrics import recall_score
from sklearn.model_selection import GridSearchCV

from qshotopt import Adam, QuantumClassifier, QuantumRegressor, SantaQlaus
from qshotopt.models.head import calibrating_scale, fitted_head
from qshotopt.models.model import ClassReadout
from qshotopt.models.training import Rows, Shape, prepare
from qshotopt.models.waves import strongest_waves
from qshotopt.models.weighting import as_copies

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1000, 3))
LABELS = X[:, 0] > 0


def test_a_rare_class_is_found_once_it_is_weighted(tmp_path):
    is_rare = X[:, 0] + RNG.normal(size=1000) > 2.4
    plain, weighted = (QuantumClassifier(30_000, class_weight=each, random_state=0) for each in (None, {True: 20}))
    assert recall_score(is_rare, plain.fit(X, is_rare).predict(X)) < 0.5
    assert recall_score(is_rare, weighted.fit(X, is_rare).predict(X)) > 0.7
    weighted.save(tmp_path / "model.json")
    assert QuantumClassifier.load(tmp_path / "model.json").class_weight == {True: 20}


@settings(derandomize=True, max_examples=60, database=None, deadline=None)
@given(st.lists(st.sampled_from([0, 1e-6, 0.4, 1, 3, 1e5]), min_size=1, max_size=20).filter(any))
def test_copies_carry_exactly_the_weights_and_stay_few(weights):
    copies = as_copies(np.array(weights, dtype=float))
    totals = np.bincount(copies.rows, copies.weights, len(weights))
    assert totals / totals.sum() == pytest.approx(np.array(weights) / sum(weights))
    assert len(copies.rows) <= 9 * len(weights)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, -np.ones(1000), "sample_weight must be non-negative"),
        ({}, np.ones(3), "sample_weight must have shape"),
        ({"class_weight": "even"}, None, "class_weight must be 'balanced'"),
        ({"early_stopping": True, "validation_fraction": 1e-4}, None, "cannot hold out"),
    ],
)
def test_bad_options_are_named(options, weights, message):
    with pytest.raises(ValueError, match=message):
        QuantumClassifier(5000, **options).fit(X, LABELS, sample_weight=weights)


def test_a_warm_start_goes_on_from_the_last_weights():
    model = QuantumClassifier(20_000, warm_start=True, random_state=0).fit(X, LABELS)
    weights, inputs = model.weights_, model.circuit_inputs(X)
    model.set_params(optimizer=Adam(1000, learning_rate=1e-9), shot_budget=1000).fit(X[:50] + 1, LABELS[:50])
    assert model.weights_ == pytest.approx(weights, abs=1e-6)
    assert np.array_equal(model.circuit_inputs(X), inputs)
    with pytest.raises(ValueError, match="new class 2"):
        model.fit(X, np.arange(1000) % 3)
    with pytest.raises(ValueError, match="has layers=2"):
        model.set_params(layers=3).fit(X, LABELS)


def test_early_stopping_ends_a_fit_that_gains_nothing_and_keeps_the_users_hook():
    records = []
    stalled = Adam(20_000, learning_rate=1e-9, hook=records.append)
    model = QuantumClassifier(optimizer=stalled, early_stopping=True, n_iter_no_change=3, random_state=0).fit(X, LABELS)
    assert len(model.validation_scores_) == 4 and model.result_.shots < 10_000
    assert len(records) == model.result_.nit
    model.set_params(optimizer=SantaQlaus(10_000)).fit(X, LABELS)
    assert len(model.validation_scores_) > 4 and model.validation_scores_[-1] > model.validation_scores_[0]


def test_a_grid_reaches_the_optimizers_options():
    optimizer = Adam(3000)
    grid = {"optimizer__learning_rate": [1e-9, 0.1]}
    search = GridSearchCV(QuantumRegressor(optimizer=optimizer, layers=1, random_state=0), grid, cv=2).fit(X, X[:, 0])
    assert search.best_estimator_.optimizer.learning_rate == 0.1
    assert search.best_score_ > search.cv_results_["mean_test_score"][0] + 0.2
    assert QuantumRegressor(optimizer=optimizer).set_params(optimizer__seed=3).optimizer.seed == 3
    assert optimizer.seed is None
    with pytest.raises(ValueError, match=r"An option of Adam .* got 'speed'"):
        QuantumRegressor(optimizer=optimizer).set_params(optimizer__speed=1)


def test_the_exposed_circuit_and_the_head_give_the_probabilities():
    model = QuantumClassifier(3000, random_state=0).fit(X, np.arange(1000) % 3)
    readings = Statevector(model.circuit_.assign_parameters(model.circuit_inputs(X)[0])).probabilities()
    assert model.predict_proba(X[:1])[0] == pytest.approx(softmax(readings @ model._fitted().readout.head))


def test_the_head_learns_which_readings_a_class_gives_and_is_plain_without_shots():
    readout, labels = ClassReadout(np.arange(3)), np.arange(300) % 3
    frequencies = np.eye(4)[[0, 1, 3]][labels]  # The plain readout takes the last for class 0.
    assert ((frequencies @ fitted_head(readout, frequencies, labels, np.ones(300))).argmax(axis=1) == labels).all()
    assert fitted_head(readout, frequencies[:0], labels[:0], np.ones(0)).argmax(axis=1).tolist() == [0, 1, 2, 0]


def test_calibration_finds_the_true_scale():
    scores = np.random.default_rng(1).normal(size=(5000, 3))
    labels = (2.5 * scores + np.random.default_rng(2).gumbel(size=scores.shape)).argmax(axis=1)
    assert calibrating_scale(scores, labels, np.ones(5000)) == pytest.approx(2.5, rel=0.1)


def test_a_regressor_follows_a_wave_and_takes_none_from_noise():
    y = np.cos(5 * X[:, 1].clip(-2, 2))
    assert QuantumRegressor(10**5, random_state=0).fit(X.clip(-2, 2), y).score(X.clip(-2, 2), y) > 0.8
    assert strongest_waves(X[:40], RNG.normal(size=40), np.eye(3), 2, RNG) == []


def untrained(cells, y, shots=10**5, **shape):
    return prepare(
        Rows.of(cells, y), [False] * cells.shape[1], Shape(**shape), classify=True, shots=shots, seed=0
    ).model


def test_reducing_features_keeps_a_signal_of_little_variance():
    wide = np.column_stack([X[:, :2] @ RNG.normal(size=(2, 20)), X[:, 2]])
    inputs = untrained(wide, X[:, 2] > 0, max_features=2).inputs(wide)
    assert abs(np.corrcoef(inputs[:, 0], X[:, 2])[0, 1]) > 0.95


def test_layers_follow_the_budget_and_the_classes():
    cases = [(2, 10**4), (2, 10**6), (6, 10**6), (9, 10**6)]
    assert [untrained(X, np.arange(1000) % count, shots).circuit.layers for count, shots in cases] == [2, 4, 6, 10]


def test_a_larger_budget_goes_on_with_the_layers_of_the_checkpoint(tmp_path):
    first, second = (
        QuantumClassifier(optimizer=SantaQlaus(shots, checkpoint=tmp_path / "run.json"), random_state=0).fit(X, LABELS)
        for shots in (5000, 40_000)
    )
    assert len(second.weights_) == len(first.weights_) and second.result_.shots > 30_000
