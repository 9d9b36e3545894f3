"""Decides which rows of a prediction get the next job's shots: those whose label is still in doubt.

A row's label is the output with the highest mean. Its lead over another output is judged by a sign test, `z = lead *
sqrt(shots) / rms`, where `rms` is the root mean square of a single shot's difference between the two. Unlike a test on
the measured variance, that is not fooled by a few shots that all agree.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, owens_t

from qshotopt._types import Floats, Ints
from qshotopt.estimation.plan import Moments

_SETTLED = 3.5  # The `z` past which a row gets no more shots. Its label is then wrong once in 4,000 times.
_GROWTHS = np.geomspace(0.25, 8, 11)  # Of a row's shots in one round.
_PRICES = np.geomspace(1e-12, 1, 4096).tolist()  # Of a shot, in wrong labels. At the highest, none is bought.


@dataclass
class RowTotals:
    """For each row, its shots, and the sums over them of its outputs and of their products."""

    shots: Floats
    sums: Floats
    products: Floats

    @classmethod
    def empty(cls, rows: int, outputs: int) -> "RowTotals":
        return cls(np.zeros(rows), np.zeros((rows, outputs)), np.zeros((rows, outputs, outputs)))

    def add(self, rows: Ints, moments: Moments) -> None:
        shots = np.maximum(moments.shots, 1)[:, None]  # Outputs that are constant take none.
        square = moments.mean[:, :, None] * moments.mean[:, None, :]
        self.shots[rows] += shots[:, 0]
        self.sums[rows] += shots * moments.mean
        self.products[rows] += shots[:, None] * (square + (shots[:, None] - 1) * moments.covariance)

    @property
    def means(self) -> Floats:
        return self.sums / self.shots[:, None]

    @property
    def stderr(self) -> Floats:
        spread = np.einsum("rkk->rk", self.products) / self.shots[:, None] - self.means**2
        return np.sqrt(np.maximum(spread, 0) / np.maximum(self.shots - 1, 1)[:, None])

    def leads(self) -> Floats:
        """For each row, the `z` of its best output's lead over the closest rival."""
        rows = np.arange(len(self.shots))
        best = self.sums.argmax(axis=1)
        squares = np.einsum("rkk->rk", self.products)
        differences = squares[rows, best, None] + squares - 2 * self.products[rows, best]
        leads = (self.sums[rows, best, None] - self.sums) / np.sqrt(np.maximum(differences, 1e-300))
        leads[rows, best] = np.inf
        return leads.min(axis=1)

    def doubt(self) -> Floats:
        """The chance that endless shots would give a row another label, judged by its closest rival."""
        return ndtr(-self.leads())


def further_shots(totals: RowTotals, available: float) -> Ints:
    """For each row, its part of the `available` shots, such that the fewest labels are expected to stay wrong.

    If a row's shots grow by the share `g`, its label is afterwards wrong with the chance `2 T(z, 1 / sqrt(g))`, where
    `T` is Owen's function. Each row takes the `g` that gains most over a common price of shots.
    """
    leads = totals.leads()[:, None]
    gains = np.where(leads < _SETTLED, ndtr(-leads) - 2 * owens_t(leads, _GROWTHS**-0.5), 0.0)
    gains = np.pad(gains, ((0, 0), (1, 0)))
    costs = np.pad(totals.shots[:, None] * _GROWTHS, ((0, 0), (1, 0))).astype(np.int64)

    def bought(price: float) -> Ints:
        return np.take_along_axis(costs, (gains - price * costs).argmax(axis=1)[:, None], axis=1)[:, 0]

    return bought(_PRICES[bisect_left(_PRICES, True, key=lambda price: bought(price).sum() <= available)])
