"""Diverts the jobs that a user's function submits, so that calling it spends nothing.

`run` is replaced on the classes, which reaches a primitive wherever the function keeps it, and one that it makes anew
in each call. Only the calling thread is diverted, with the threads that it starts. All others are served as usual.
"""

import functools
import gc
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from qiskit.primitives import BaseEstimatorV1, BaseEstimatorV2, BaseSamplerV1, BaseSamplerV2
from qiskit.providers import BackendV2

Handler = Callable[..., Any]
"""Stands in for `run`. Its first argument is the estimator, sampler or backend that was called."""

V1_PRIMITIVES = (BaseEstimatorV1, BaseSamplerV1)

_handlers: dict[threading.Thread, Handler | None] = {}
_parents: WeakKeyDictionary[threading.Thread, threading.Thread] = WeakKeyDictionary()
_lock = threading.RLock()
_patches = ExitStack()


@contextmanager
def diverted(handler: Handler | None, patched: Sequence[Any] = ()) -> Iterator[None]:
    """Until the block ends, this thread's calls of `run` go to `handler`, or with `None` to where they belong.

    Args:
        patched: From `runners_with_own_run`.
    """
    thread = threading.current_thread()
    is_nested = thread in _handlers
    outer = _handlers.get(thread)
    try:
        with _lock:
            is_first = not _handlers
            _handlers[thread] = handler
            if is_first:
                _patch_classes()
            for runner in patched:
                if "run" in vars(runner) and getattr(runner.run, "diverts", None) is not runner:
                    _patch(runner, "run", _diverting(runner.run, runner))
                    runner.run.diverts = runner
        yield
    finally:
        with _lock:
            _handlers[thread] = outer
            if not is_nested:
                del _handlers[thread]
            if not _handlers:
                _patches.close()


def runners_with_own_run() -> list[Any]:
    """Those whose `run` was assigned to the instance, as for counting jobs. No patch of a class reaches it."""
    classes = _runner_classes()
    return [thing for thing in gc.get_objects() if type(thing) in classes and "run" in getattr(thing, "__dict__", ())]


def _runner_classes() -> set[type]:
    return set().union(*map(_subclasses, (BaseEstimatorV2, BaseSamplerV2, BackendV2, *V1_PRIMITIVES)))


def _patch_classes() -> None:
    classes = _runner_classes()
    if executor := getattr(sys.modules.get("qiskit_ibm_runtime"), "Executor", None):  # Runtime's primitives end in it.
        classes.add(executor)
    for owner in {next(base for base in cls.__mro__ if "run" in vars(base)) for cls in classes}:
        _patch(owner, "run", _diverting(vars(owner)["run"]))
    start = threading.Thread.start

    def start_as_child(thread: threading.Thread) -> None:
        if _current_handler() is not None:
            _parents[thread] = threading.current_thread()
        start(thread)

    _patch(threading.Thread, "start", start_as_child)


def _patch(owner: Any, name: str, value: Any) -> None:
    _patches.callback(setattr, owner, name, vars(owner)[name])
    setattr(owner, name, value)


def _diverting(run: Callable[..., Any], *bound: Any) -> Callable[..., Any]:
    @functools.wraps(run, updated=())
    def diverting_run(*args: Any, **options: Any) -> Any:
        handler = _current_handler()
        # The eigensolvers' private estimator aggregates a sampler's shots, so it is the sampler that is diverted.
        if handler is None or hasattr((*bound, *args)[0], "aggregation"):
            return run(*args, **options)
        return handler(*bound, *args, **options)

    return diverting_run


def _current_handler() -> Handler | None:
    thread = threading.current_thread()
    while thread not in _handlers and thread in _parents:
        thread = _parents[thread]
    return _handlers.get(thread)


def _subclasses(cls: type) -> set[type]:
    children: list[type] = cls.__subclasses__()
    return {found for child in children for found in (child, *_subclasses(child))}
