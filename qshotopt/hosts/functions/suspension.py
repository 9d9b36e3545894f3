"""Lets many calls of a function wait for one job.

Each call has a thread, but only one runs at a time, and always in the same order. So a function need not be safe for
threads, and its log comes out in order.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue

from qshotopt._types import Floats
from qshotopt.hosts.functions.asks import Ask, Told
from qshotopt.hosts.functions.calls import Call, CostFunction

_PATIENCE = 300.0  # Seconds for a call to reach its job, after which it is taken to wait for another call's lock.


class _Cancelled(Exception):
    """The job that a call was waiting for will not come."""


class _Suspended:
    """A call, with the `asks` that it is waiting for, or else finished as `call`."""

    def __init__(self, function: CostFunction, x: Floats) -> None:
        self._function = function
        self._replies: SimpleQueue[Sequence[Told] | None] = SimpleQueue()
        self._events: SimpleQueue[list[Ask] | Call | BaseException] = SimpleQueue()
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=(self._work, x), daemon=True)
        self.asks: list[Ask] = []
        self.call: Call | None = None

    def start(self) -> None:
        self._thread.start()
        self._wait()

    def resume(self, told: Sequence[Told]) -> None:
        self._replies.put(told)
        self._wait()

    def cancel(self) -> None:
        self._replies.put(None)
        if self.asks:
            self._thread.join(_PATIENCE)

    def _wait(self) -> None:
        self.asks = []
        try:
            event = self._events.get(timeout=_PATIENCE)
        except Empty:
            raise self._function.refusal(
                "seems to wait for another of its own calls. Do not hold a lock while it waits for a job"
            ) from None
        if isinstance(event, BaseException):
            raise event
        if isinstance(event, Call):
            self.call = event
        else:
            self.asks = event

    def _work(self, x: Floats) -> None:
        try:
            self._events.put(self._function(x, self._answer))
        except BaseException as error:
            self._events.put(error)

    def _answer(self, asks: list[Ask]) -> Sequence[Told]:
        self._events.put(asks)
        if (told := self._replies.get()) is None:
            raise _Cancelled
        return told


def call_together(
    function: CostFunction, points: Floats, answer: Callable[[list[list[Ask]]], Sequence[Sequence[Told]]]
) -> list[Call]:
    """Call the function at each point. Whenever all calls are waiting or done, `answer` gets the asks of each."""
    calls = [_Suspended(function, x) for x in points]
    try:
        for call in calls:
            call.start()
        while any(call.asks for call in calls):
            for call, told in zip(calls, answer([call.asks for call in calls]), strict=True):
                if call.asks:
                    call.resume(told)
    finally:
        for call in calls:
            call.cancel()
    return [call.call for call in calls if call.call is not None]
