"""One call of a user's cost function, in which its primitives run nothing and return what we tell them to."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qshotopt._types import Floats
from qshotopt.hosts.functions.asks import Ask, Counts, Told
from qshotopt.hosts.functions.forms import Forms
from qshotopt.hosts.functions.interception import diverted, runners_with_own_run
from qshotopt.hosts.functions.jobs import HeldJob, Submitted, Unsupported, read_job

Answer = Callable[[list[Ask]], Sequence[Told]]
"""Is given all that is pending when the function waits for a result."""

ANGLE_TOLERANCE = 1e-6  # In radians.
_NUDGE = 1e-15  # Relative, and for each call that has been nudged so far.
_nudges = itertools.count(1)


class Departure(Exception):
    """A call contradicts what is known of the function. The text completes a sentence about it."""


class OtherCircuits(Departure):
    """It asked for other circuits or observables than it was expected to."""


class _Abandoned(BaseException):
    """Unwinds a call that cannot be answered. A function that catches errors to try again lets it pass."""


@dataclass
class Call:
    """What a function asked for at `x`, what it was told, and what it made of that.

    Attributes:
        jobs: For each one that it submitted, the places of its asks, and what makes its result.
        waits: How often it had to wait for results.
    """

    x: Floats
    asked: list[Ask] = field(default_factory=list)
    told: list[Told] = field(default_factory=list)
    jobs: list[tuple[slice, Callable[[Sequence[Told]], Any]]] = field(default_factory=list)
    waits: int = 0
    value: float = np.nan


class CostFunction:
    """A function of the parameters that submits jobs to V2 primitives or to backends.

    Attributes:
        calls: How often it has been called.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._fun = fun
        self._args = args
        self._patched = runners_with_own_run()
        self._forms = Forms()
        self._has_cache = False
        self.calls = 0

    def refusal(self, reason: str) -> TypeError:
        """The error to raise. `reason` completes a sentence about the function, and may add a remedy."""
        inner = getattr(self._fun, "func", self._fun)  # A partial has no name.
        name = getattr(inner, "__qualname__", type(inner).__name__)
        return TypeError(
            f"The cost function {name} {reason}. An objective can also be stated directly, as in "
            "optimizer.minimize(Energy(ansatz, observable), x0)."
        )

    def in_bulk(self) -> AbstractContextManager[None]:
        """Calls within the block are faster, since the diversion is set up once for all of them."""
        return diverted(None, self._patched)

    def __call__(self, x: Floats, answer: Answer) -> Call:
        """Call it and answer what it asks. If it asks nothing, its cache is got past by the last digits of `x`."""
        call = self._once(x, answer)
        if not call.asked:
            self._has_cache = True
            call = self._once(x, answer)
        return call

    def _once(self, x: Floats, answer: Answer) -> Call:
        call = Call(x)
        caller = threading.current_thread()
        submitting = threading.Lock()
        waiting = threading.Lock()
        failures: list[BaseException] = []

        def run(runner: Any, *args: Any, **options: Any) -> HeldJob:
            with _noting(failures), submitting:
                job = self._read(runner, args, options)
                own = slice(len(call.asked), len(call.asked) + len(job.asks))
                is_in_order = threading.current_thread() is caller
                call.asked += job.asks if is_in_order else [ask._replace(is_in_order=False) for ask in job.asks]
                call.jobs.append((own, job.result))
            return HeldJob(partial(result, own, job))

        def result(own: slice, job: Submitted) -> Any:
            with _noting(failures), waiting:
                if len(call.told) < own.stop:
                    call.waits += 1
                    call.told += answer(call.asked[len(call.told) :])
            return job.result(call.told[own])

        call.value = self._value(x, run, failures)
        del call.asked[len(call.told) :]  # It never looked at their results.
        return call

    def checked(self, x: Floats, asks: Sequence[Ask], told: Sequence[Told]) -> Call:
        """A call that is expected to make just these asks. It has them in this order, whatever its threads did."""
        checking = _Checking(asks, told)
        call = self(x, checking)
        if len(checking.asked) < len(asks):
            raise OtherCircuits("asked for fewer results than it did near x0")
        if not all(ask.is_in_order for ask in (*asks, *call.asked)):
            call.asked = [ask._replace(is_in_order=False) for ask in asks]
        return call

    def again(self, call: Call, told: Sequence[Told], x: Floats | None = None) -> float:
        """Its value if the asks of a call had other results, at that call's point or a near one."""
        x = call.x if x is None else x
        # Threads may come in another order, and a backend's result is looked up by the names of new circuits.
        if any(not ask.is_in_order or isinstance(ask.runner, BackendV2) for ask in call.asked):
            return self(x, Matching(call.asked, told)).value
        jobs = iter(call.jobs)
        failures: list[BaseException] = []

        def run(*_: Any, **__: Any) -> HeldJob:
            with _noting(failures):  # Reading the PUBs once more would take longer than most functions do.
                if (job := next(jobs, None)) is None:
                    raise OtherCircuits("submitted more jobs than before at the same point")
            return HeldJob(partial(job[1], told[job[0]]))

        value = self._value(x, run, failures)
        if next(jobs, None) is None or self._has_cache:
            return value
        self._has_cache = True
        return self.again(call, told, x)

    def _read(self, runner: Any, args: Sequence[Any], options: dict[str, Any]) -> Submitted:
        try:
            return read_job(self._forms, runner, args, options)
        except Unsupported as reason:
            raise self.refusal(str(reason)) from None

    def _value(self, x: Floats, run: Callable[..., HeldJob], failures: list[BaseException]) -> float:
        self.calls += 1
        nudge = _NUDGE * next(_nudges) * np.maximum(np.abs(x), 1) if self._has_cache else 0.0
        try:
            with diverted(run, self._patched):
                returned = self._fun(x + nudge, *self._args)
        except (Exception, _Abandoned):
            if not failures:
                raise
        if failures:  # The function may have caught it, or raised an error of its own in its place.
            raise failures[0]
        try:
            value = complex(np.asarray(returned).item())
        except (TypeError, ValueError):
            value = 1j
        if value.imag:
            raise self.refusal(f"must return one real number, got {returned!r:.80}. Return the cost alone")
        return value.real


@contextmanager
def _noting(failures: list[BaseException]) -> Iterator[None]:
    try:
        if failures:
            raise _Abandoned
        yield
    except BaseException as error:
        failures.append(error)
        raise _Abandoned from None


class Matching:
    """Answers a call with the results for `known` asks: in their order or, from threads, each with the nearest.

    Attributes:
        asked: What the call asked in the place of each known ask.
    """

    def __init__(self, known: Sequence[Ask], told: Sequence[Told]) -> None:
        self._known = known
        self._told = told
        self._open = list(range(len(known)))
        self.asked: dict[int, Ask] = {}

    def __call__(self, asks: list[Ask]) -> list[Told]:
        return [self._told[self._place(ask)] for ask in asks]

    def _place(self, ask: Ask) -> int:
        if not self._open:
            raise OtherCircuits("asked for more results than before")
        place = self._open[0]
        if not (ask.is_in_order and self._known[place].is_in_order):
            place = min(self._open, key=lambda k: _distance(ask, self._known[k]))
        known = self._known[place]
        if type(ask.readout) is not type(known.readout) or (
            isinstance(ask.readout, Counts)
            and (ask.readout, ask.form.circuit.num_clbits) != (known.readout, known.form.circuit.num_clbits)
        ):
            raise OtherCircuits("asked for another kind of result than before")
        self._open.remove(place)
        self.asked[place] = ask
        return place


class _Checking(Matching):
    """The same, if the call asks for just the known circuits, angles and observables."""

    def _place(self, ask: Ask) -> int:
        place = super()._place(ask)
        if not _distance(ask, self._known[place]) <= ANGLE_TOLERANCE:
            raise OtherCircuits("asked for other gates, angles or observables than it did near x0")
        return place


def _distance(first: Ask, second: Ask) -> float:
    return float(np.abs(first.values - second.values).max(initial=0)) if first.is_like(second) else np.inf


def is_same_value(first: float, second: float, spread: float) -> bool:
    """Whether two values differ by far less than shots, or a nudge past a cache, would make them."""
    return bool(np.isclose(first, second, rtol=1e-9, atol=1e-6 * spread, equal_nan=True))
