"""Optimizers that a release pickled, by themselves or inside a model, load with their options and results, and run."""

import pickle

import numpy as np
import pytest
import qiskit
from qiskit_machine_learning.algorithms import VQC

from qshotopt.runs.options import settings_of
from tests.released import samples
from tests.released.samples import BUDGET, LABELS, PICKLED, ROWS, X0, summary

pytestmark = pytest.mark.skipif(
    not hasattr(qiskit.circuit, "CircuitData"), reason="Circuits that Qiskit 2.6 pickled do not load in this one."
)


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_optimizer_runs_as_a_new_one_does(released, name):
    path, saved = released(f"{name}.pickle", f"{name}, pickled")
    loaded, new = pickle.loads(path.read_bytes()), PICKLED[name](BUDGET, seed=1, max_iterations=2)
    assert summary(loaded.last_result) == saved and settings_of(loaded) == settings_of(new)
    again = pickle.loads(pickle.dumps(loaded))
    assert summary(again.minimize(samples.energy(), X0)) == summary(new.minimize(samples.energy(), X0))


def test_a_saved_vqc_predicts_and_trains_on(released):
    path, saved = released("VQC.dill", "VQC, pickled")
    model = VQC.from_dill(str(path))
    assert summary(model.fit_result) == saved and model.predict(ROWS).shape == LABELS.shape
    np.testing.assert_array_equal(model.fit(ROWS, LABELS).weights, samples.classifier().fit(ROWS, LABELS).weights)
