"""Bootstrap intervals over seeds, and Markdown tables."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

RESAMPLES = 2000
Statistic = Callable[..., np.ndarray]


class Interval(NamedTuple):
    """A figure and its 95% interval. It prints with the digits that the interval leaves meaningful."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, value: float, resampled: np.ndarray) -> "Interval":
        return cls(value, *np.percentile(resampled, [2.5, 97.5]))

    def __str__(self) -> str:
        size = max(min(abs(self.value), 3 * (self.high - self.low) or np.inf), 1e-9)
        digits = max(1 - int(np.floor(np.log10(size))), 0)
        return "{:.{d}f} ({:.{d}f}–{:.{d}f})".format(*self, d=digits)  # noqa: RUF001


def resampled(errors: np.ndarray, statistic: Statistic = np.median) -> np.ndarray:
    """The statistic of each resample. Arrays of one length are resampled alike, so a seed's runs stay together."""
    return statistic(errors[np.random.default_rng(0).integers(len(errors), size=(RESAMPLES, len(errors)))], axis=1)


def interval(errors: np.ndarray, statistic: Statistic = np.median) -> Interval:
    return Interval.of(statistic(errors), resampled(errors, statistic))


def ratio(above: np.ndarray, below: np.ndarray) -> Interval:
    """Of the two medians."""
    return Interval.of(np.median(above) / np.median(below), resampled(above) / resampled(below))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
