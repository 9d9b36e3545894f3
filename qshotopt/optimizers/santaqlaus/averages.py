"""Running means of the iterates. They remove the heat that is left in any one of them, at no cost in shots."""

from typing import TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus import pacing
from qshotopt.optimizers.santaqlaus.tuning import Tuning
from qshotopt.runs.protocol import Context

_LONG_FROM = 0.15  # The share of the budget at which the long mean begins.
_DECIDE_AT = 0.7


class Averages(TypedDict):
    """A recent mean and a long one, as two rows, and the sum of the gradients with its variance."""

    means: Floats
    weights: Floats
    pull: Floats
    pull_variance: Floats


def init(x: Floats) -> Averages:
    zeros = np.zeros(len(x))
    return Averages(means=np.array([x, x]), weights=np.zeros(2), pull=zeros, pull_variance=zeros)


def update(averages: Averages, iterate: Floats, estimate: Estimate, tuning: Tuning, context: Context) -> Averages:
    share = pacing.job_share(context)
    weight = share * np.array([max(context.spent, share) ** tuning.recent_power, context.spent > _LONG_FROM])
    weights = averages["weights"] + weight
    news = np.divide(weight, weights, out=np.ones(2), where=weights > 0)
    counted = share * (_LONG_FROM < context.progress < _DECIDE_AT)
    return Averages(
        means=averages["means"] + news[:, None] * (iterate - averages["means"]),
        weights=weights,
        pull=averages["pull"] + counted * estimate.gradient,
        pull_variance=averages["pull_variance"] + counted**2 * estimate.variance,
    )


def extended(averages: Averages, factor: float, tuning: Tuning) -> Averages:
    """With its weights as shares of a budget that has grown by `factor`."""
    return averages | {
        "weights": averages["weights"] / factor ** np.array([1 + tuning.recent_power, 1]),
        "pull": averages["pull"] / factor,
        "pull_variance": averages["pull_variance"] / factor**2,
    }


def recent(averages: Averages) -> Floats:
    return averages["means"][0]


def best(averages: Averages, tuning: Tuning, context: Context) -> Floats:
    """The long mean is the better one if every parameter is held in a well.

    That shows in the sum of the gradients: it stays far below its shot noise, where a parameter that drifts or is free
    lets it grow.
    """
    noisy = averages["pull_variance"] > 0
    if context.spent < _DECIDE_AT or not noisy.any():
        return averages["means"][0]
    is_confined = np.mean(averages["pull"][noisy] ** 2 / averages["pull_variance"][noisy]) < tuning.confined
    return averages["means"][int(is_confined)]
