"""Santa's momentum and thermostat, on a gradient that is divided by its own root mean square, so that units drop out.

A step that takes the share `h` of the budget has the size `amplitude * sqrt(h)`, less as the run cools. Random kicks
add up as a square root, so noise heats the run alike however its shots are divided into jobs.
"""

from typing import TypedDict

import numpy as np

from qshotopt._types import Floats
from qshotopt.optimizers.rules.schedules import at
from qshotopt.optimizers.rules.update_rules import split_step
from qshotopt.optimizers.santaqlaus.pacing import job_share
from qshotopt.optimizers.santaqlaus.settings import Settings
from qshotopt.optimizers.santaqlaus.tuning import Tuning
from qshotopt.runs.protocol import Context


class Motion(TypedDict):
    """The iterate, its momentum `u`, the friction that the thermostat adds, and the scale of the steps."""

    iterate: Floats
    u: Floats
    braking: Floats
    amplitude: float


def at_rest(x: Floats, amplitude: float) -> Motion:
    return Motion(iterate=x, u=np.zeros(len(x)), braking=np.zeros(len(x)), amplitude=float(amplitude))


def kicked(
    motion: Motion, direction: Floats, noisiness: float, tuning: Tuning, settings: Settings, context: Context
) -> tuple[Motion, Floats]:
    """The motion after a gradient, and the phases by which its iterate should move.

    Args:
        noisiness: From 0 for an exact gradient, which gets longer steps and more momentum, to 1 for pure noise.
    """
    boost = tuning.precise_boost + (1 - tuning.precise_boost) * noisiness
    step = motion["amplitude"] * np.sqrt(job_share(context)) * boost
    step *= (0.99 * (1 - context.progress) ** tuning.cooling + 0.01) / np.hypot(1, step / tuning.longest_step)
    friction = tuning.friction**noisiness * tuning.precise_friction ** (1 - noisiness)
    eta = step * 2 * np.sinh(friction / 2)
    if settings.learning_rate is not None:
        eta = at(settings.learning_rate, context.progress)
    if settings.friction is not None:
        friction = np.sqrt(eta) * settings.friction
    temperature = eta**2 / (2 * np.sinh(max(friction, 0.01)))  # What kicks of pure noise would sustain.
    u, alpha = split_step(motion["u"], friction + motion["braking"], -eta * direction, temperature)
    ahead = np.exp(-alpha) * u - np.exp(-alpha / 2) * eta * direction  # The next momentum, if this gradient held.
    # The thermostat may only brake. In a narrow valley the kicks cancel, and less friction would then be unstable.
    braking = np.maximum(alpha - friction, 0) * tuning.brakes
    return motion | {"u": u, "braking": braking}, u + tuning.look_ahead * (ahead - u)
