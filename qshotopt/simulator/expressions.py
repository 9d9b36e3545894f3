"""Qiskit parameter expressions, evaluated for many rows of values at once."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from qshotopt._types import Floats

Expression: TypeAlias = ParameterExpression | float


def is_symbolic(value: object) -> bool:
    """Whether `value` is an expression with a free parameter."""
    return isinstance(value, ParameterExpression) and bool(value.parameters)


@cache
def _derives_reciprocals() -> bool:
    parameter = Parameter("p")
    return is_symbolic((1 / parameter).gradient(parameter))


def derivative(expression: ParameterExpression, parameter: Parameter) -> Expression:
    """Qiskit's `gradient`, except where version 2.1 would take the derivative of `1 / p` for 1."""
    if not _derives_reciprocals() and re.search(rf"1\)?/{re.escape(parameter.name)}(?!\w)", str(expression)):
        raise ValueError(f"This version of Qiskit differentiates {expression} wrongly. Upgrade it, or avoid 1 / p.")
    return expression.gradient(parameter)


def _as_line(expression: ParameterExpression) -> tuple[Parameter, float, float] | None:
    """Return `(p, slope, intercept)` if the expression is a straight line in one parameter `p`."""
    if len(expression.parameters) != 1:
        return None
    (parameter,) = expression.parameters
    if isinstance(expression, Parameter):
        return parameter, 1.0, 0.0
    try:
        slope = derivative(expression, parameter)
    except (RuntimeError, ValueError):  # Qiskit has no derivative for `sign`.
        return None
    if is_symbolic(slope):
        return None
    return parameter, complex(slope).real, complex(expression.bind({parameter: 0.0})).real


class ExpressionMap:
    """Maps values of `parameters`, shaped (rows, parameters), to values of `expressions`, shaped (rows, expressions).

    Nearly all expressions are `a * p + b`, which is a gather. Sums of products of two, as in `w . u + b`, take a
    gather and a sum. The rest are compiled to NumPy by SymPy.
    """

    def __init__(self, expressions: Sequence[Expression], parameters: Sequence[Parameter]) -> None:
        self._position = {parameter: i for i, parameter in enumerate(parameters)}
        self._column = np.zeros(len(expressions), dtype=np.int64)
        self._slope = np.zeros(len(expressions))
        self._intercept = np.zeros(len(expressions))
        self._curved: dict[int, ParameterExpression] = {}
        for i, expression in enumerate(expressions):
            if not is_symbolic(expression):
                self._intercept[i] = complex(expression).real
            elif line := _as_line(expression):
                self._column[i], self._slope[i], self._intercept[i] = self._position[line[0]], line[1], line[2]
            else:
                self._curved[i] = expression
        self._is_gather = not self._curved and bool(np.all(self._slope == 1) and np.all(self._intercept == 0))
        self._is_identity = self._is_gather and np.array_equal(self._column, np.arange(len(parameters)))

    def __call__(self, values: Floats, *, copy: bool = True) -> Floats:
        """Without `copy`, the result may be `values` itself."""
        if not copy and self._is_identity:
            return np.ascontiguousarray(values)
        if not self._position:
            return np.tile(self._intercept, (len(values), 1))
        result = values.take(self._column, axis=1)
        if self._is_gather:
            return result
        result *= self._slope
        result += self._intercept
        if self._curved:
            with np.errstate(all="ignore"):  # Callers check that the result is finite, and say where it is not.
                for i, column in zip(self._curved, self._compiled(values.T), strict=True):
                    result[:, i] = np.real(column)
        return result

    @cached_property
    def _compiled(self) -> Callable[[Floats], Iterable[Floats]]:
        return self._as_quadratics() or self._by_sympy()

    def _as_quadratics(self) -> Callable[[Floats], Iterable[Floats]] | None:
        """Where every derivative is a straight line, the trapezoid rule from 0 gives the expressions exactly."""
        expressions = list(self._curved.values())
        pairs = [(each, p) for each in expressions for p in sorted(each.parameters, key=self._position.__getitem__)]
        try:
            slopes = ExpressionMap([derivative(each, p) for each, p in pairs], list(self._position))
            if slopes._curved:
                return None
            at_zero = np.real([complex(each.bind(dict.fromkeys(each.parameters, 0.0))) for each in expressions])
        except (RuntimeError, ValueError, ZeroDivisionError):
            return None
        columns = np.array([self._position[p] for _, p in pairs])
        starts = np.cumsum([0, *(len(each.parameters) for each in expressions[:-1])])

        def evaluate(transposed: Floats) -> Floats:
            areas = (slopes(transposed.T) + slopes._intercept) * transposed.T.take(columns, axis=1)
            return (at_zero + np.add.reduceat(areas, starts, axis=1) / 2).T

        return evaluate

    def _by_sympy(self) -> Callable[[Floats], Iterable[Floats]]:
        import sympy

        # SymPy generates source code, so the users' parameter names are swapped for our own first.
        used = {parameter for expression in self._curved.values() for parameter in expression.parameters}
        renamed = {parameter: Parameter(f"_v{self._position[parameter]}") for parameter in used}
        formulas = [e.subs({p: renamed[p] for p in e.parameters}).sympify() for e in self._curved.values()]
        # Qiskit 2.1 leaves the derivative of `abs` to SymPy, which can take it only by a real symbol.
        real = {s: sympy.Symbol(s.name, real=True) for formula in formulas for s in formula.atoms(sympy.Symbol)}
        formulas = [formula.xreplace(real).doit() for formula in formulas]
        return sympy.lambdify([sympy.symbols(f"_v:{len(self._position)}", real=True)], formulas, "numpy")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}
