"""What the stages of automatic SantaQlaus are told of the user's options."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qshotopt._types import Floats
from qshotopt.optimizers.rules.schedules import Scheduled
from qshotopt.runs.protocol import Context, Request


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The first three are the options of `SantaQlaus`.

    Attributes:
        prescribed: The names of the options that fix the steps or the way to measure them.
        min_shots, min_job_shots: The options of those names.
        gradient_request: Takes a point, the shots for each side of each shift, and the context. It applies the options
            `batch_size`, `min_shots` and `min_job_shots`.
    """

    learning_rate: Scheduled | None
    friction: float | None
    scale: Floats
    prescribed: tuple[str, ...]
    min_shots: int
    min_job_shots: int
    gradient_request: Callable[[Floats, Floats | float, Context], Request]


def finite_difference_width(total_shots: int) -> float:
    """The phase to each side. Its squared bias goes as `width**4`, and its variance as `1 / (shots * width**2)`."""
    return min((1000 / max(total_shots, 1)) ** (1 / 6), 0.9)


def phase_units(x: Floats, context: Context) -> Floats:
    """How far each parameter moves for one radian of phase. A weight in the observable moves by its own size."""
    problem = context.problem
    return np.where(problem.is_angle, 1 / problem.frequencies, np.maximum(np.abs(x), 1))
