import numpy as np
import pytest
import qiskit
from qiskit.circuit import ParameterVector

from qshotopt.simulator.expressions import ExpressionMap, derivative

A, B, C, D = PARAMETERS = list(ParameterVector("p", 4))


@pytest.mark.parametrize(
    ("expressions", "is_quadratic"),
    [
        ([A * B + C * D + 0.5, 2 * A, (np.pi - A) * (np.pi - C), A * A - B, A + B], True),
        ([A * B, A * B * C], False),
        ([A * B + A * C], False),
        ([A.sign() + B, A / B], False),
    ],
)
def test_expressions_have_the_values_that_qiskit_gives_them(expressions, is_quadratic):
    values = np.random.default_rng(0).normal(size=(3, 4))
    rows = [dict(zip(PARAMETERS, row, strict=True)) for row in values]
    expected = [[float(each.bind(row, allow_unknown_parameters=True)) for each in expressions] for row in rows]
    found = ExpressionMap(expressions, PARAMETERS)
    np.testing.assert_allclose(found(values), expected)
    assert (found._as_quadratics() is not None) == is_quadratic


@pytest.mark.parametrize(
    ("expression", "value", "slope"), [(1 / A, 2, -4), (A / 2 - 1 / A, -1.75, 4.5), (abs(A), 0.5, 1)]
)
def test_no_version_of_qiskit_gives_a_wrong_value_or_derivative(expression, value, slope):
    at = np.array([[0.5]])
    assert ExpressionMap([expression], [A])(at) == pytest.approx(value)
    if qiskit.__version__.startswith("2.1.") and "/" in str(expression):
        with pytest.raises(ValueError, match="Upgrade it"):
            derivative(expression, A)
    else:
        assert ExpressionMap([derivative(expression, A)], [A])(at) == pytest.approx(slope)
