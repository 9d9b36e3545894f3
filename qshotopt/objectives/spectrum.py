"""The frequencies with which an objective can depend on each parameter."""

import math
from fractions import Fraction

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.model import Model
from qshotopt.objectives.distribution import Distribution
from qshotopt.objectives.losses import PolynomialLoss
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.objectives.smoothness import highest_frequencies

MOST_HARMONICS = 100


def spectrum(objective: Objective, x: Floats) -> tuple[Floats, Ints]:
    """Each parameter's base frequency, and how many multiples of it the objective can have: 0 if it has no effect."""
    definition = definition_of(objective)
    model, loss, template = definition.model, definition.loss, definition.model.template
    if len(model.coefficients.trained):
        raise _refusal(f"{objective.parameters[model.coefficients.trained[0]]} is a coefficient of the observable")
    if loss is not None and not isinstance(loss, PolynomialLoss):
        raise _refusal(f"the loss, {type(loss).__name__}, is not a polynomial", "a squared loss, or ")
    if isinstance(definition.score, Distribution):
        raise _refusal("this distribution has too many classes to be measured as expectations", "fewer, or ")
    if definition.score is not None:
        raise _refusal("a CVaR has kinks wherever its threshold moves", "the mean, or ")
    if not template.is_affine:
        raise _refusal("an angle is not a sum of constant multiples of the parameters")
    jacobian = _rates(model, x)
    jacobian = jacobian * model.cones[template.entry_slot].any(axis=1)
    highest = highest_frequencies(model, jacobian) * (1 if loss is None else loss.degree)
    bases = np.ones(len(x))
    for j in np.flatnonzero(highest):
        bases[j] = _common_divisor(jacobian[(template.entry_parameter == j) & (jacobian > 0)])
        if highest[j] > (MOST_HARMONICS + 0.5) * bases[j]:
            raise _refusal(f"{objective.parameters[j]} can have more than {MOST_HARMONICS} harmonics, or has no period")
    return bases, np.rint(highest / bases).astype(np.int64)


def periods(objective: Objective) -> Floats:
    """For each parameter, a shift that is sure to leave the objective as it is, or infinity if none is known."""
    definition = definition_of(objective)
    template = definition.model.template
    found = np.full(objective.num_parameters, np.inf)
    if not template.is_affine:
        return found
    rates = _rates(definition.model, np.zeros(len(found)))
    for j in np.setdiff1d(template.entry_parameter[rates > 0], definition.model.coefficients.trained):
        if base := _common_divisor(rates[(template.entry_parameter == j) & (rates > 0)]):
            found[j] = 2 * np.pi / base
    return np.where(definition.regularization > 0, np.inf, found)


def _rates(model: Model, x: Floats) -> Floats:
    """How fast each gate turns with each of its parameters."""
    return np.abs(model.template.jacobian(model.values(x[None], np.zeros(1, dtype=np.int64))))[0]


def _refusal(reason: str, remedy: str = "") -> ValueError:
    return ValueError(
        f"NFT needs a short sum of sinusoids in each parameter, but {reason}. "
        f"Use {remedy}a gradient method such as SantaQlaus."
    )


def _common_divisor(rates: Floats) -> float:
    """The largest number of which all are whole multiples, or 0 if that is below a hundredth of the smallest."""
    ratios = np.unique(rates / rates.min())
    multiples = ratios * math.lcm(*(Fraction(r).limit_denominator(MOST_HARMONICS).denominator for r in ratios.tolist()))
    is_whole = multiples[0] <= MOST_HARMONICS and np.allclose(multiples, np.rint(multiples), rtol=0, atol=1e-6)
    return rates.min() / multiples[0] if is_whole else 0.0
