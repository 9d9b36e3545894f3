"""Turns a caller's `fun` into an objective. Nothing else knows the private parts of Qiskit's algorithms.

A *host* is the code that calls an optimizer: an algorithm such as VQE, a model such as VQC, or a user's own cost
function. Qiskit's are recognised and read, since calling their `fun` with made-up values would fire their callbacks and
spoil their results. Any other function is probed.
"""

import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.hosts.eigensolvers import HostedSamplingVQE, HostedVQD, HostedVQE
from qshotopt.hosts.evolution import HostedPVQD
from qshotopt.hosts.functions.host import HostedFunction
from qshotopt.hosts.hosted import Hosted, closure_of

# A subclass that writes its own `fun` may compute anything in it, so a host is known by where its `fun` was written.
_ALGORITHMS: dict[str, Callable[..., Hosted]] = {
    "qiskit_algorithms.minimum_eigensolvers.vqe": HostedVQE,
    "qiskit_algorithms.minimum_eigensolvers.sampling_vqe": HostedSamplingVQE,
    "qiskit_algorithms.eigensolvers.vqd": HostedVQD,
    "qiskit_algorithms.time_evolvers.pvqd.pvqd": HostedPVQD,
    "qiskit_optimization.minimum_eigensolvers.vqe": HostedVQE,
    "qiskit_optimization.minimum_eigensolvers.sampling_vqe": HostedSamplingVQE,
}


def recover(
    fun: Callable[..., Any], x0: ArrayLike | None = None, args: tuple[Any, ...] = (), limits: Floats | None = None
) -> Hosted:
    """The objective behind `fun(x, *args)`. Only a function that must be probed needs the start and the bounds."""
    if not callable(fun):
        raise TypeError(
            f"The objective must be one with a circuit behind it, got {type(fun).__name__}. "
            "Pass Energy(ansatz, observable), Supervised(...), Ensemble(...) or a function that calls a primitive."
        )
    if hosted := _recognised(fun):
        return hosted
    if x0 is None:
        raise TypeError(
            "A function needs x0. Only an objective with a circuit behind it, such as Energy(ansatz, observable), "
            "can go without."
        )
    start = _checks.finite_array("x0", x0, None)
    if not len(start):
        raise ValueError("x0 must have a value for each parameter, got none.")
    return HostedFunction(fun, args, start, limits)


def _recognised(fun: Callable[..., Any]) -> Hosted | None:
    module, variables = _written_in(fun), closure_of(fun)
    if module == "qiskit_algorithms.amplitude_estimators.mlae":
        raise TypeError(
            "MaximumLikelihoodAmplitudeEstimation is not supported: it minimizes a classical likelihood, after all of "
            "its shots have run. Leave out minimizer=."
        )
    if module in _ALGORITHMS:
        adapter, variables["solver"] = _ALGORITHMS[module], variables.get("self")
        wanted = inspect.signature(adapter).parameters  # An adapter names the variables that it needs.
        if "self" not in variables or not wanted.keys() <= variables.keys():
            raise TypeError(
                f"{fun.__qualname__} is not as it was in the versions of {module.partition('.')[0]} that qshotopt "
                "supports. Install one of those, or call optimizer.minimize(Energy(ansatz, observable))."
            )
        return adapter(**{name: variables[name] for name in wanted})
    if module.startswith("qiskit_machine_learning."):
        from qshotopt.hosts.learning import recover_model  # Importing that package takes seconds.

        return recover_model(fun)
    return None


def _written_in(fun: Any) -> str:
    """The module of a function's code. `__module__` will not do, since `functools.wraps` copies it."""
    return str(getattr(fun, "__globals__", {}).get("__name__", ""))
