"""Files that a release wrote keep opening, whole. Those in `data` are never written again."""

import json
import pickle

import numpy as np
import pytest

from qshotopt import Comparison, QuantumClassifier, QuantumRegressor
from tests.released import samples
from tests.released.samples import DATA

ROWS = [[1.5, 0.0], [-1.5, 0.5]]


def test_a_classifier_of_version_1_predicts_as_it_did():
    model = QuantumClassifier.load(DATA / "classifier-1.json")
    assert model.predict(ROWS).tolist() == ["yes", "no"]
    np.testing.assert_allclose(model.predict_proba(ROWS), [[0.039669, 0.960331], [0.958523, 0.041477]], atol=1e-6)


def test_a_regressor_of_version_1_predicts_as_it_did():
    model = QuantumRegressor.load(DATA / "regressor-1.json")
    np.testing.assert_allclose(model.predict(ROWS), [3.087079, -3.517902], atol=1e-6)


@pytest.mark.parametrize("release", [2])
@pytest.mark.parametrize("kind", [QuantumClassifier, QuantumRegressor])
def test_a_model_of_version_2_predicts_as_it_did_from_its_file_and_its_pickle(released, kind):
    path, predicted = released(f"{kind.__name__}.json")
    pickled, _ = released(f"{kind.__name__}.pickle")
    for model in (kind.load(path), pickle.loads(pickled.read_bytes())):
        np.testing.assert_allclose(getattr(model, "predict_proba", model.predict)(samples.ROWS), predicted)


def test_a_comparison_of_version_1_keeps_every_run():
    path = DATA / "comparison-1.json"
    assert json.loads(Comparison.load(path).to_json())["runs"] == json.loads(path.read_text())["runs"]
