"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event
from tqdm import tqdm

from qshotopt.execution.status import shown_on

Show = Callable[[float, int, float], None]
"""Takes the spent share of the budget, the shots so far, and the latest value."""

_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_TICKS = 1000


class _SkipCompilation(event.Listener):
    """Takes the time of compiling a kernel off the bar's clock, so that it does not inflate the estimate."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def on_start(self, _: event.Event) -> None:
        pass

    def on_end(self, _: event.Event) -> None:
        self._bar.unpause()


@contextmanager
def progress_bar(title: str, *, shown: bool) -> Iterator[Show | None]:
    if not shown:
        yield None
        return
    bar = tqdm(total=_TICKS, desc=title, bar_format=_LAYOUT)

    def show_job(status: str) -> None:
        bar.set_description_str(f"{title}, {status}")

    with bar, event.install_listener("numba:compile", _SkipCompilation(bar)), shown_on(show_job):

        def show(share: float, shots: int, value: float) -> None:
            bar.set_postfix_str(f"{shots:,} shots, value {value:.4g}", refresh=False)
            bar.update(round(_TICKS * share) - bar.n)

        yield show
