"""Checks a call, connects to its primitive, and takes up its checkpoint. Only a cost function spends shots here."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

from numpy.typing import ArrayLike

from qshotopt.estimation.mitigation.channel import open_channel
from qshotopt.execution.connect import Backend, Primitive, connect
from qshotopt.execution.executors import Executor
from qshotopt.hosts.hosted import Hosted, Opening
from qshotopt.objectives.forms import as_stated, by_expectations, measurable
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.objectives.spectrum import periods
from qshotopt.runs.apparatus import Apparatus
from qshotopt.runs.bounds import BoundsLike, Region, as_limits
from qshotopt.runs.budget import Budget, Limits
from qshotopt.runs.loop import Loop
from qshotopt.runs.options import RunOptions, settings_of
from qshotopt.runs.protocol import Method
from qshotopt.runs.saving.calibration import as_calibrated, calibration_of
from qshotopt.runs.saving.checkpoints import Checkpoint, first_version, saved_notes
from qshotopt.runs.saving.identity import device_name, runs_on
from qshotopt.runs.saving.journal import Journal
from qshotopt.runs.steps import Steps


def open_run(
    optimizer: RunOptions,
    host: Hosted,
    x0: ArrayLike | None,
    bounds: BoundsLike = None,
    *,
    may_add: bool = False,
    through: Callable[[Executor], Executor] = lambda executor: executor,
) -> Loop:
    """A run that is ready for its next step.

    Args:
        optimizer: The options, in an object that is also the `Method`.
        may_add: Whether the checkpoint may gain a run for a new problem.
        through: Wraps the executor, as for a rehearsal.
    """
    optimizer.__post_init__()  # An option may have been set since it was made.
    executor = through(_connected(optimizer, host, may_add))
    host.objective = _form_for(optimizer, host.objective, executor)
    definition = definition_of(host.objective)
    start = None if x0 is None else definition.point("x0", x0)
    limits = as_limits(bounds, host.objective.num_parameters)
    region = Region(limits, periods(host.objective) if limits is not None and host.is_literal else None)

    def begun(executor: Executor, checkpoint: Checkpoint | None) -> Steps:
        budget = Budget(optimizer._limits(), executor.ledger)
        steps = Steps(Apparatus(cast(Method, optimizer), optimizer, host, executor, budget, region), start)
        if checkpoint is None:
            steps.begin(None)
        else:
            steps.begin(Journal(checkpoint, calibration_of(executor.backend) if executor.service.is_remote else None))
        return steps

    if optimizer.checkpoint is None:
        return Loop(begun(executor, None), optimizer, host)
    identity = {"objective": host.fingerprint(), "bounds": limits}
    identity |= {"backend": device_name(executor), "runs_on": runs_on(executor)}
    identity |= {name: value for name, value in settings_of(optimizer).items() if name not in Limits._fields}
    checkpoint = Checkpoint(optimizer.checkpoint, identity, may_add=may_add, note=host.note)
    with checkpoint.held():
        calibration = (checkpoint.saved or {}).get("calibration")
        if calibration and (earlier := as_calibrated(executor.backend, calibration)):
            # The job in flight is read as it was planned. Later ones go to the qubits that are best today.
            steps = begun(through(connect(executor.service.primitive, earlier, optimizer.cost_model)), checkpoint)
            return Loop(steps, optimizer, host, successor=lambda: begun(executor, checkpoint))
        return Loop(begun(executor, checkpoint), optimizer, host)


def _form_for(optimizer: RunOptions, objective: Objective, executor: Executor) -> Objective:
    """Before format 3, each objective was run as stated. Such a run's state, and its job in flight, fit no other."""
    if optimizer.checkpoint is not None and first_version(optimizer.checkpoint) < 3:
        return as_stated(objective)
    if optimizer._needs_expectations:
        return by_expectations(objective)
    return measurable(objective, executor, optimizer.mitigation)


def _connected(optimizer: RunOptions, host: Hosted, may_add: bool) -> Executor:
    is_chosen = optimizer.primitive is not None or optimizer.backend is not None

    def connected(primitive: Primitive | None, backend: Backend | None) -> Executor:
        if is_chosen:
            return connect(optimizer.primitive, optimizer.backend, optimizer.cost_model)
        return connect(primitive, backend, optimizer.cost_model)

    notes, is_finished = ([], True) if optimizer.checkpoint is None else saved_notes(optimizer.checkpoint)
    must_resume = bool(notes) and not (may_add and is_finished)
    opening = Opening(
        connect=connected,
        overrides_primitive=is_chosen,
        channel=partial(open_channel, mitigation=optimizer.mitigation),
        generator=lambda: optimizer._generator().spawn(1)[0],
        shot_budget=optimizer.shot_budget or math.inf,
        qpu_seconds=optimizer.qpu_seconds or math.inf,
        retries=optimizer.retries,
        notes=notes,
        resumed_note=notes[-1 if may_add else 0] if must_resume else None,
        must_resume=must_resume,
    )
    try:
        return host.connect(opening)
    finally:
        optimizer.bill = optimizer.bill.plus(host.spent)
