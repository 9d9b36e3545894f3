import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from qshotopt import Adam, QuantumClassifier, QuantumRegressor, SantaQlaus
from qshotopt.models.reuploading import Reuploading

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
LABELS = np.where(X[:, 0] > 0, "yes", "no")
VALUES = 2 * X[:, 0] - X[:, 1]


def brief(cls, **options):
    return cls(optimizer=SantaQlaus(5000, max_iterations=3), **{"layers": 1, "random_state": 0} | options)


ONE_STEP = {"optimizer": SantaQlaus(5000, max_iterations=1), "layers": 1, "qubits": 1, "max_features": 1}
NEED_TRAINING = (
    "check_classifiers_train",
    "check_regressors_train",
    "check_classifiers_classes",
    "check_class_weight_classifiers",
)


@parametrize_with_checks([QuantumClassifier(**ONE_STEP), QuantumRegressor(**ONE_STEP)])
def test_scikit_learn_accepts_them(estimator, check):
    if check.func.__name__ in NEED_TRAINING:
        estimator = type(estimator)(30_000, layers=1, max_features=10)
    check(estimator)


def test_the_default_circuit_learns_three_named_classes():
    iris = load_iris()
    parts = train_test_split(iris.data, iris.target_names[iris.target], random_state=0)
    model = QuantumClassifier(optimizer=Adam(300_000), random_state=0).fit(parts[0], parts[2])
    assert model.score(parts[1], parts[3]) > 0.85
    assert model.classes_.tolist() == ["setosa", "versicolor", "virginica"]
    assert 0.95 * 300_000 < model.result_.shots <= 300_000


def test_units_do_not_matter():
    plain = brief(QuantumRegressor).fit(X, VALUES).predict(X)
    other = X * [1e6, 1e-6, 1] + [5, 0, -70]
    assert brief(QuantumRegressor).fit(other, 1e3 * VALUES + 9).predict(other) == pytest.approx(1e3 * plain + 9)


def test_many_classes_widen_the_circuit_and_many_features_are_reduced():
    model = brief(QuantumClassifier, max_features=2).fit(RNG.normal(size=(40, 30)), np.arange(40) % 5)
    assert len(model.weights_) == Reuploading(features=2, qubits=3, layers=1).num_weights
    assert model.predict_proba(np.ones((1, 30))).sum() == pytest.approx(1)


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(
        RobustScaler(), QuantumClassifier(optimizer=Adam(1, max_iterations=20), layers=1, random_state=0)
    )
    search = GridSearchCV(pipeline, {"quantumclassifier__shot_budget": [10_000, 20_000]}, cv=2).fit(X, LABELS)
    assert search.best_estimator_[-1].result_.shots <= search.best_params_["quantumclassifier__shot_budget"]
    assert search.best_score_ > 0.6


def test_the_optimizer_is_copied_and_shot_budget_overrides_its_own():
    optimizer = SantaQlaus(10**9, seed=3)
    model = QuantumRegressor(2000, optimizer=optimizer, layers=1).fit(X, VALUES)
    assert model.result_.shots <= 2000
    assert (optimizer.shot_budget, optimizer.last_result) == (10**9, None)
    assert np.array_equal(clone(model).fit(X, VALUES).weights_, model.weights_)


def test_an_interrupted_fit_keeps_its_weights():
    def interrupt(record):
        raise KeyboardInterrupt

    model = QuantumClassifier(optimizer=SantaQlaus(10**5, hook=interrupt), layers=1)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, LABELS)
    assert model.result_.nit == 1
    assert set(model.predict(X)) <= {"yes", "no"}


@pytest.mark.parametrize(
    ("cls", "y"), [(QuantumClassifier, LABELS), (QuantumClassifier, X[:, 0] > 0), (QuantumRegressor, VALUES)]
)
def test_a_saved_model_predicts_the_same(cls, y, tmp_path):
    model = brief(cls, max_features=2).fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = cls.load(tmp_path / "model.json")
    assert np.array_equal(loaded.predict(X), model.predict(X))
    assert loaded.predict(X).dtype == model.predict(X).dtype
    assert loaded.get_params() == model.get_params() | {"optimizer": None}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "format version 4"),
        ({"format": "other"}, "not a model"),
        ({"estimator": "regressor", "targets": {"centre": 0, "scale": 1}}, "holds a regressor"),
        ({"estimator": None}, "damaged"),
        ({"version": "1"}, "damaged"),
        ({"weights": [1.0]}, "damaged"),
        ({"shape": [3, 2, 10**9]}, "damaged"),
        ({"mean": [None, 0, 0]}, "damaged"),
        ({"targets": {}}, "damaged"),
        ({"targets": {"classes": [0, 1], "head": [[1, 0]]}}, "damaged"),
        ({"options": {"class_weight": [1]}}, "damaged"),
        ({"feature_names": ["a"]}, "damaged"),
        ({"columns": [0, ["a", "b"], 0]}, "damaged"),
        ({"columns": [0, None, 0]}, "damaged"),
        ({"limits": [1]}, "damaged"),
        ({"options": {"colour": 1}}, "damaged"),
    ],
)
def test_a_faulty_file_is_refused(change, message, tmp_path):
    path = tmp_path / "model.json"
    brief(QuantumClassifier).fit(X, LABELS).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        QuantumClassifier.load(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"layers": 0}, "layers"), ({"qubits": 40}, "at most 12"), ({"shot_budget": 5}, "below one step")],
)
def test_bad_options_leave_the_model_unfitted(options, message, tmp_path):
    model = brief(QuantumClassifier, **options)
    with pytest.raises(ValueError, match=message):
        model.fit(X, LABELS)
    with pytest.raises(NotFittedError):
        model.save(tmp_path / "model.json")


def test_text_and_missing_cells_are_learned_from_and_saved(tmp_path):
    cells = np.array([[a, "Red" if b > 0 else "blue"] for a, b in X[:, :2]], dtype=object)
    cells[:3, 0], cells[3, 1] = [None, np.nan, ""], None
    model = QuantumClassifier(optimizer=Adam(20_000), layers=1, random_state=0).fit(cells, X[:, 1] > 0)
    model.save(tmp_path / "model.json")
    new = [[0.0, "red"], [None, "BLUE"], [0.0, "green"]]
    assert model.predict(new)[:2].tolist() == [True, False]
    assert np.array_equal(QuantumClassifier.load(tmp_path / "model.json").predict_proba(new), model.predict_proba(new))


@pytest.mark.parametrize(("cell", "message"), [("?", "Column 1 of X holds numbers, but also"), (np.inf, "infinite")])
def test_a_slip_among_numbers_is_refused(cell, message):
    cells = X.astype(object)
    cells[5, 1] = cell
    with pytest.raises(ValueError, match=message):
        brief(QuantumClassifier).fit(cells, LABELS)


RELEASED = Path(__file__).parent / "data"  # Written by release 0.2, three iterations into a fit on these rows.
RELEASED_X = np.sin(np.arange(240.0).reshape(20, 12) ** 2)


def test_an_estimator_that_the_release_pickled_predicts_as_it_did():
    model = pickle.loads((RELEASED / "classifier-1.pickle").read_bytes())
    assert model.predict_proba(RELEASED_X[:2])[:, 0] == pytest.approx([0.50630023, 0.15389916])


def test_a_fit_that_the_release_began_resumes(tmp_path):
    checkpoint = shutil.copy(RELEASED / "half-trained-1.json", tmp_path)
    model = QuantumClassifier(optimizer=Adam(3000, checkpoint=checkpoint), layers=1, random_state=0)
    result = model.fit(RELEASED_X, RELEASED_X[:, 0] > 0).result_
    assert [record.shots for record in result.history[:3]] == [57, 114, 171]
    assert result.nit > 3
    assert result.shots <= 3000


def test_a_fit_that_the_second_release_began_resumes_on_its_own_features(tmp_path):
    rows = np.sin(np.arange(1600.0).reshape(40, 40) ** 2)
    checkpoint = shutil.copy(RELEASED / "half-trained-2.json", tmp_path)
    model = QuantumClassifier(optimizer=Adam(3000, checkpoint=checkpoint), random_state=0).fit(rows, np.arange(40) % 5)
    assert len(model.weights_) == Reuploading(features=32, qubits=3, layers=4).num_weights
    assert model.result_.nit > 1 and model.result_.shots <= 3000
