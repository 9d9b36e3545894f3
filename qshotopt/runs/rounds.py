"""Divides the budget between the search and the final estimate, so that the reported value is best.

That value is off by the state's error `e` and by shot noise. With `s` shots for the search and `f` for the estimate,

    mean squared error = e(s)**2 + variance / f,    where e(s) falls about as 1 / s.

Neither term is known beforehand. So the search gets its shots in rounds: it plans for a *horizon* as if that were the
whole budget, and when that is spent, it is extended if the sum above, or the user's target, calls for it. A raised cap
is one more reason to extend it.
"""

import math

from scipy.optimize import brentq

_GROWTH = 3.0  # The most by which a round multiplies the horizon, while the error is still being learned.
_LEAST_GROWTH = 1.25  # A smaller extension is not worth disturbing the answer for.
_FIRST_SHOTS_PER_PARAMETER = 300
_FIRST_JOBS = 20  # Where jobs have a price, the first round gets at least that of so many.
_MOST_SEARCH = 0.98  # Of the budget.
_EXCESS = 2.5  # On the tuning problems, errors were about _EXCESS + n / _EXCESS_PARAMETERS times the least.
_EXCESS_PARAMETERS = 8
_POWER = 0.7  # From round to round, e is taken to fall as s**-_POWER, which errs towards going on.
_RESOLVED = 2.5  # Standard errors.

CHECK_SHARE = 0.05  # Of the search's shots, for the values at a round's start and at its end.


def first_round_shots(num_parameters: int, job_overhead: float) -> float:
    """The least that is worth planning a search for."""
    return max(_FIRST_SHOTS_PER_PARAMETER * max(num_parameters, 1), _FIRST_JOBS * job_overhead)


def usual_error(num_parameters: int, shot_variance: float, shots: float) -> float:
    """A rough guess at the error of a search from a random start, for a method that cannot tell its own.

    Each parameter has `shots / n`, which leaves about `deviation * n / shots` to gain in it. Valleys add to that.
    """
    least = num_parameters**2 * math.sqrt(shot_variance) / max(shots, 1)
    return least * (_EXCESS + num_parameters / _EXCESS_PARAMETERS)


def balanced_shots(error: float, search_shots: float, total_shots: float, final_variance: float) -> float:
    """The search's shots that make the mean squared error least, if it had `error` after `search_shots`."""

    def excess_of_the_search(share: float) -> float:
        return 2 * (error * search_shots * (1 - share)) ** 2 - final_variance * total_shots * share**3

    if not error > 0:
        return 0.0
    if excess_of_the_search(_MOST_SEARCH) >= 0:
        return _MOST_SEARCH * total_shots
    return total_shots * brentq(excess_of_the_search, 0, _MOST_SEARCH)


def usual_share(num_parameters: int, total_shots: float, relative_variance: float) -> float:
    """The balanced share of a search with the `usual_error`. It does not depend on the objective's units."""
    return balanced_shots(usual_error(num_parameters, 1, 1), 1, total_shots, relative_variance) / total_shots


def error_after(expected: float, factor: float, gain: float, gain_variance: float) -> float:
    """The error once the shots have grown by `factor`: less than `expected`, unless the round's `gain` belies that."""
    fall = max(factor, _LEAST_GROWTH) ** _POWER
    return max(expected / fall, (abs(gain) - _RESOLVED * math.sqrt(gain_variance)) / (fall - 1))


def growth(error: float, search_shots: float, total_shots: float, final_variance: float, target: float | None) -> float:
    """The factor by which the search's shots should grow next."""
    factor = min(balanced_shots(error, search_shots, total_shots, final_variance) / max(search_shots, 1), _GROWTH)
    if target is None:
        return factor
    return 1.0 if error <= target else min(factor, max(error / target, _GROWTH / 2))


def is_worth_it(factor: float) -> bool:
    return factor >= _LEAST_GROWTH


def shots_for_target(error: float, search_shots: float, target: float) -> float:
    """Those of a search that leaves nothing of the target's size to gain."""
    return search_shots * max(error / target, 1)
