import numpy as np
import pytest
from qiskit.circuit import ParameterVector

from qshotopt.simulator.expressions import ExpressionMap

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
