"""A running mean of the iterates. It removes the heat that is left in any one of them, at no cost in shots."""

from typing import TypedDict

from qshotopt._types import Floats
from qshotopt.optimizers.santaqlaus.pacing import job_share
from qshotopt.runs.protocol import Context


class Average(TypedDict):
    """An iterate counts by its job's share of the budget, times a power of the share that is spent."""

    mean: Floats
    weight: float


def init(x: Floats) -> Average:
    return Average(mean=x, weight=0.0)


def updated(average: Average, iterate: Floats, power: float, context: Context) -> Average:
    share = job_share(context)
    weight = share * max(context.spent, share) ** power
    total = average["weight"] + weight
    return Average(mean=average["mean"] + weight / total * (iterate - average["mean"]), weight=total)


def extended(average: Average, power: float, factor: float) -> Average:
    """With its weight in shares of a budget that has grown by `factor`."""
    return Average(mean=average["mean"], weight=average["weight"] / factor ** (1 + power))
