"""Tells the user where a remote job stands, since it may wait for hours."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_logger = logging.getLogger(__name__)
_display: ContextVar[Callable[[str], None] | None] = ContextVar("display", default=None)


@contextmanager
def shown_on(display: Callable[[str], None]) -> Iterator[None]:
    """Pass each change of a job's status to `display`, such as a progress bar, until the block ends."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def announce(job_id: str, status: str, *, is_overdue: bool = False) -> None:
    """Log the status. If nothing displays it, a long wait is a warning, which Python prints by default."""
    display = _display.get()
    _logger.log(logging.WARNING if is_overdue and display is None else logging.INFO, "Job %s is %s.", job_id, status)
    if display is not None:
        display(f"job {job_id} is {status}")
