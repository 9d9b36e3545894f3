import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from qshotopt.models.preprocessing import MAX_CATEGORIES, fit_encoding
from qshotopt.models.reuploading import Reuploading, build_circuit
from qshotopt.models.training import Rows, Shape, loss_on, prepare


@settings(derandomize=True, max_examples=15, database=None, deadline=None)
@given(st.builds(Reuploading, st.integers(1, 3), st.integers(1, 4), st.integers(1, 3)))
def test_the_numpy_circuit_is_the_qiskit_circuit(shape):
    rng, (circuit, _) = np.random.default_rng(0), build_circuit(shape)
    inputs, weights = rng.normal(size=(2, shape.features)), rng.normal(size=shape.num_weights)
    expected = [Statevector(circuit.assign_parameters([*row, *weights])).probabilities() for row in inputs]
    assert shape.probabilities(inputs, weights) == pytest.approx(np.array(expected))
    assert shape.is_feature_weight().sum() == shape.features * shape.qubits * shape.layers


@pytest.mark.parametrize("classify", [True, False])
def test_the_trained_loss_is_that_of_the_predictions(classify):
    X, y = np.random.default_rng(0).normal(size=(15, 2)), np.arange(15) % 5
    model = prepare(Rows.of(X, y), [False] * 2, Shape(layers=2, qubits=4), classify=classify, shots=1, seed=0).model
    if classify:
        expected = -np.log(model.outputs(X)[range(15), y])
    else:
        expected = ((model.predict(X) - y) / model.readout.scale) ** 2
    assert loss_on(model, X, y).exact(model.weights) == pytest.approx(expected.mean())


def test_the_encoding_is_that_of_scikit_learn():
    cells = np.array([[1.0, "red"], [np.nan, "blue"], [7.0, ""], [2.0, "red"]], dtype=object)
    new = np.array([[np.nan, "green"], [5.0, ""], [0.0, "red"]], dtype=object)
    steps = (SimpleImputer(strategy="median"), [0]), (OneHotEncoder(handle_unknown="ignore"), [1])
    expected = make_column_transformer(*steps, sparse_threshold=0).fit(cells).transform(new)
    assert np.array_equal(fit_encoding(cells, [False, True])(new), expected)


def test_only_the_commonest_categories_get_a_column():
    common = [f"c{index:02}" for index in range(MAX_CATEGORIES)]
    cells = np.array([*common, *common, "rare", "rarer"], dtype=object)[:, None]
    assert fit_encoding(cells, [True]).columns == (tuple(common),)
