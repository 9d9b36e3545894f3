"""SciPy's conventions for a `method=` of `scipy.optimize.minimize`: its options, its callback and its result."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from qshotopt import _checks
from qshotopt.hosts.functions.host import HostedFunction
from qshotopt.hosts.hosted import Hosted
from qshotopt.runs.options import RunOptions
from qshotopt.runs.results import Record, Result

Options = TypeVar("Options", bound=RunOptions)

_IGNORED = ("hess", "hessp", "tol")  # The budget ends a run, and derivatives come from shifted circuits.
_FEWEST_PLANNED = 30  # A lower `maxiter` is a trial run, which should not spend the whole budget.
_FINISHED, _ITERATION_LIMIT, _STOPPED = 0, 1, 99


class SciPyCall(Generic[Options]):
    """The keywords that SciPy gives a method, beyond the function, its arguments, the start and the bounds.

    Attributes:
        optimizer: A copy of the optimizer for this call, with `options` and `callback` applied.
        planned_iterations: The `maxiter` within which the budget should be spent, if there is one.
    """

    def __init__(self, optimizer: Options, keywords: Mapping[str, Any]) -> None:
        options = {name: value for name, value in keywords.items() if name not in _IGNORED}
        constraints = options.pop("constraints", None)
        if constraints is not None and not (isinstance(constraints, list | tuple | dict) and not constraints):
            raise ValueError(
                f"{type(optimizer).__name__} cannot handle constraints. Use bounds, or add a penalty to the observable."
            )
        self._callback, self._shows = _taking_records(options.pop("callback", None)), options.pop("disp", False)
        if (limit := options.pop("maxiter", None)) is not None:
            limit = options["max_iterations"] = _checks.count("maxiter", limit)
        self.planned_iterations = limit if limit is not None and limit >= _FEWEST_PLANNED else None
        known = {field.name for field in fields(optimizer) if field.init}
        if unknown := [name for name in options if name not in known]:
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
        self.optimizer = copy.copy(optimizer)
        vars(self.optimizer).update({name: value for name, value in options.items() if name in known})
        self._hook, self.optimizer.hook = self.optimizer.hook, self._after_iteration
        self._stop: str | None = None

    def _after_iteration(self, record: Record) -> bool:
        verdict = self._hook(record) if self._hook else None
        if isinstance(verdict, bool | np.bool_) and verdict:
            self._stop = "The hook stopped the run."
        try:
            self._callback(record)
        except StopIteration:
            self._stop = "`callback` raised `StopIteration`."
        return self._stop is not None

    def result(self, result: Result, host: Hosted) -> OptimizeResult:
        """Every field of our result, with SciPy's own."""
        status = _ITERATION_LIMIT if result.message.startswith("max_iterations") else _FINISHED
        status = _STOPPED if self._stop else status
        answer = OptimizeResult(_as_dict(result), success=status == _FINISHED, status=status)
        answer.history = _History(result.history)
        answer.message = self._stop or result.message
        if isinstance(host, HostedFunction):
            answer.update(nfev=host.function.calls, nprobes=host.probes)
        if self._shows:
            print(answer.message)
            print(f"         Current function value: {result.fun:f} +/- {result.fun_stderr:f}")
            print(f"         Iterations: {result.nit}\n         Shots: {result.shots}\n         Jobs: {result.jobs}")
        return answer


class _History(tuple[Record, ...]):
    """SciPy prints every entry of a result, and this one would fill the screen."""

    def __repr__(self) -> str:
        return f"({len(self)} records)"


def without_gradient(fun: Any, jac: Any) -> Any:
    """With `jac=True`, SciPy wraps a function of the value and the gradient in a cache. This takes the value alone."""
    if jac is None or type(fun).__name__ != "MemoizeJac":
        return fun

    def value(*args: Any) -> Any:
        return fun.fun(*args)[0]

    value.__qualname__ = getattr(fun.fun, "__qualname__", "fun")
    return value


def _taking_records(callback: Callable[..., Any] | None) -> Callable[[Record], Any]:
    """SciPy tells the two forms of a callback apart by the name of its parameter."""
    if callback is None:
        return lambda record: None
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}.")
    with suppress(ValueError):  # Some built-in functions have no signature.
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda record: callback(
                intermediate_result=OptimizeResult(_as_dict(record), x=record.x.copy(), nit=record.iteration)
            )
    return lambda record: callback(record.x.copy())


def _as_dict(result: Record | Result) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}
