"""Momentum with friction, on a gradient that is divided by its own root mean square, so that units drop out.

A step that takes the share `h` of the budget has the size `amplitude * sqrt(h)`, less as the run cools. Random kicks
add up as a square root, so noise heats the run alike however its shots are divided into jobs.
"""

from typing import TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.optimizers.rules.schedules import at
from qshotopt.optimizers.santaqlaus.pacing import job_share
from qshotopt.optimizers.santaqlaus.settings import Settings
from qshotopt.optimizers.santaqlaus.tuning import Tuning
from qshotopt.runs.protocol import Context


class Motion(TypedDict):
    """The iterate, its momentum `u` in phases, and the scale of the steps."""

    iterate: Floats
    u: Floats
    amplitude: float


def at_rest(x: Floats, amplitude: float) -> Motion:
    return Motion(iterate=x, u=np.zeros(len(x)), amplitude=float(amplitude))


def kicked(
    motion: Motion, direction: Floats, noisiness: float, tuning: Tuning, settings: Settings, context: Context
) -> Floats:
    """The momentum after a gradient.

    Args:
        noisiness: From 0 for an exact gradient, which meets less friction, to 1 for pure noise.
    """
    step = motion["amplitude"] * np.sqrt(job_share(context))
    step *= (0.99 * (1 - context.progress) ** tuning.cooling + 0.01) / np.hypot(1, step / tuning.longest_step)
    friction = tuning.friction**noisiness * tuning.precise_friction ** (1 - noisiness)
    eta = step * 2 * np.sinh(friction / 2)
    if settings.learning_rate is not None:
        eta = at(settings.learning_rate, context.progress)
    if settings.friction is not None:
        friction = np.sqrt(eta) * settings.friction
    damping = np.exp(-friction / 2)
    return damping * (damping * motion["u"] - eta * direction)
