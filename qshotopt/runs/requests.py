"""Plans the job that answers a method's `Request`, on the next mini-batch if the objective has data."""

from typing import NamedTuple

import numpy as np

from qshotopt.estimation.sampling.allocation import MIN_DRAWS
from qshotopt.execution.batches import Job
from qshotopt.objectives.evaluation import Evaluation, Evaluator
from qshotopt.runs.batching import Cursor
from qshotopt.runs.protocol import Request

_VALUE_SHOTS_PER_ROW = 32  # Fewer would bias a loss that is not a polynomial.


class PlannedRequest(NamedTuple):
    """A planned job, its mini-batch, and the shots that it has for each value."""

    evaluation: Evaluation
    cursor: Cursor
    value_shots: int

    @property
    def job(self) -> Job:
        return self.evaluation.job


def plan_request(
    evaluator: Evaluator, request: Request, cursor: Cursor, scale: float, rng: np.random.Generator
) -> PlannedRequest:
    """The request with its shots scaled, but not below the least that gives an estimate."""
    data_size = evaluator.definition.num_items
    shots = max(int(request.shots * scale), MIN_DRAWS)
    if not (request.same_batch and cursor.size):
        cursor = cursor.advanced(_batch_size(evaluator, request, scale), data_size)
    evaluation = evaluator.plan(request.points, cursor.items(data_size), shots, request.gradient_order(scale), rng)
    return PlannedRequest(evaluation, cursor, shots)


def _batch_size(evaluator: Evaluator, request: Request, scale: float) -> int:
    data_size = evaluator.definition.num_items
    if not evaluator.definition.is_data:
        return data_size
    per_row = evaluator.min_shots_per_item
    if request.batch_size is not None:
        size = request.batch_size * min(scale, 1)
    elif request.gradient_shots is not None:
        least = max(per_row, MIN_DRAWS, evaluator.planner.least_row_shots)
        size = min(request.gradient_shots.max() * scale / least, evaluator.most_items)
    else:
        size = request.shots * scale / (max(per_row, _VALUE_SHOTS_PER_ROW) if per_row else 1)
    return int(min(max(size, 1), data_size))
