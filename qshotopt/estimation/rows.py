"""Plans a job in which each row of data has its own number of shots."""

from dataclasses import replace

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.mitigation.channel import Order
from qshotopt.estimation.plan import Plan
from qshotopt.estimation.planner import Planner
from qshotopt.execution.batches import Job


def plan_rows(
    planner: Planner, x: Floats, rows: Ints, shots: Ints, rng: np.random.Generator, least: int
) -> tuple[Plan, Order]:
    """Measure the outputs at `x` with `shots[k]` on `rows[k]`, and at least `least` samples in each basis."""
    most = max(int(shots.max()), 1)
    plan = planner.plan(x[None], rows, most * len(rows), None, rng)
    if not plan.batches:
        return plan, Order(Job([], 0, 0))
    wanted = np.split(shots[plan.readouts.site], plan.edges[1:-1])
    batches = [
        batch._replace(shots=np.maximum(batch.shots / most * own, least).astype(np.int64))
        for batch, own in zip(plan.batches, wanted, strict=True)
    ]
    return replace(plan, batches=batches), planner.circuits.channel.order(batches, rng, min_samples=least)
