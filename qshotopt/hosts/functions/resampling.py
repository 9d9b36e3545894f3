"""The value of any function of measured results, with its error and without most of its bias.

The shots are split in two halves at random. The function's values on the halves scatter about its value on the whole
just as that scatters about the truth, which gives the error. A curved function `f` of a mean with variance `v` is
biased by `f'' v / 2`. On a half the bias is twice that, so the difference is subtracted. What remains falls as
`1 / shots**2` if `f` is smooth. A mean's halves are drawn from a normal distribution with its measured covariance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qshotopt.hosts.functions.asks import Ask, Counts, Histogram, Mean, Measured, Told
from qshotopt.hosts.functions.calls import Call, CostFunction, Departure

_MOST_BLOCKS = 4  # Of a Sampler's shots that are split again and again. More are thinned to so many.


class NotFinite(Departure):
    """The function returned no number, perhaps because it was given too few shots."""


class Value(NamedTuple):
    """A value after its `bias` was subtracted, and the variance of that."""

    value: float
    variance: float
    bias: float = 0.0


def dealt(asks: Sequence[Ask], measured: Sequence[Measured], rng: np.random.Generator) -> list[list[Told]]:
    """What to tell the function. If there are more shots than it asked for, they are divided among several calls."""
    count = _blocks(asks, measured)
    columns = [
        [result] * count if isinstance(result, Mean) else result.dealt(count, ask, rng)
        for ask, result in zip(asks, measured, strict=True)
    ]
    return [[column[block] for column in columns] for block in range(count)]


def plain_value(function: CostFunction, call: Call, blocks: Sequence[Sequence[Told]]) -> float:
    """The mean over the blocks, of which the call has had the first."""
    return finite(float(np.mean([call.value, *(function.again(call, told) for told in blocks[1:])])))


def corrected(
    function: CostFunction,
    call: Call,
    measured: Sequence[Measured],
    plain: float,
    splits: int,
    rng: np.random.Generator,
) -> Value:
    """The call's `plain` value, corrected by so many random splits. Each mean needs as many draws of its noise."""

    def value_of(results: Sequence[Measured]) -> float:
        return float(np.mean([function.again(call, told) for told in dealt(call.asked, results, rng)]))

    share = min(_MOST_BLOCKS / _blocks(call.asked, measured), 1)
    odd = np.empty(splits)
    even = np.empty(splits)
    for split in range(splits):
        whole = [_thinned(result, share, rng) for result in measured] if share < 1 else measured
        first, second = map(value_of, zip(*(_halves(result, split, rng) for result in whole), strict=True))
        odd[split] = (first - second) / 2
        even[split] = (first + second) / 2 - (value_of(whole) if share < 1 else plain)
    is_finite = np.isfinite(odd)  # A half may lie where a logarithm is not defined.
    if not is_finite.any():
        return Value(plain, plain**2)
    bias = share * even[is_finite].mean()
    curved = share**2 * even[is_finite].var()  # At a minimum of the function, this is all of its error.
    variance = max(share * np.mean(odd[is_finite] ** 2), curved) + curved / splits
    if not variance:  # Shots that all agree by chance do not make the value exact.
        variance = np.nan_to_num(value_of(list(map(_with_one_shot_off, measured))) - plain) ** 2
    return Value(plain - bias, variance, bias)


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise NotFinite(
            f"returned {value}. A few shots can give a probability of 0, or an expectation value at the end of its "
            "range. Clip what it divides by, or takes a root or a logarithm of"
        )
    return value


def _blocks(asks: Sequence[Ask], measured: Sequence[Measured]) -> int:
    pairs = zip(asks, measured, strict=True)
    return max(
        (math.ceil(own.shots / ask.readout.shots) for ask, own in pairs if isinstance(ask.readout, Counts)), default=1
    )


def _with_one_shot_off(result: Measured) -> Measured:
    if isinstance(result, Histogram):  # An outcome that was never seen may be one that the function cannot take.
        return result
    inwards = np.sign(result.centre - result.value)
    return result._replace(value=result.value + inwards * 2 * result.radius / max(result.shots, 2))


def _thinned(result: Measured, share: float, rng: np.random.Generator) -> Measured:
    if isinstance(result, Histogram):
        return result.split(share, rng)[0]
    return result._replace(noise=result.noise / math.sqrt(share))


def _halves(result: Measured, split: int, rng: np.random.Generator) -> tuple[Measured, Measured]:
    if isinstance(result, Histogram):
        return result.split(0.5, rng)
    room = result.radius - abs(result.value - result.centre) if result.is_in_range else np.inf
    error = min(max(result.noise[split], -room), room)
    return result._replace(value=result.value + error), result._replace(value=result.value - error)
