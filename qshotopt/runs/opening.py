"""Checks a call, connects to its primitive, and takes up its checkpoint. Nothing is spent here."""

from collections.abc import Callable
from typing import cast

from numpy.typing import ArrayLike

from qshotopt.execution.connect import Backend, Primitive, connect
from qshotopt.execution.executors import Executor
from qshotopt.hosts.hosted import Hosted
from qshotopt.objectives.objective import definition_of
from qshotopt.objectives.spectrum import periods
from qshotopt.runs.apparatus import Apparatus, is_literal
from qshotopt.runs.bounds import BoundsLike, Region, as_limits
from qshotopt.runs.budget import Budget, Limits
from qshotopt.runs.loop import Loop
from qshotopt.runs.options import RunOptions, settings_of
from qshotopt.runs.protocol import Method
from qshotopt.runs.saving.calibration import as_calibrated, calibration_of
from qshotopt.runs.saving.checkpoints import Checkpoint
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
    definition = definition_of(host.objective)
    start = None if x0 is None else definition.point("x0", x0)
    limits = as_limits(bounds, host.objective.num_parameters)
    region = Region(limits, periods(host.objective) if limits is not None and is_literal(host) else None)
    is_chosen = optimizer.primitive is not None or optimizer.backend is not None

    def connected(primitive: Primitive | None, backend: Backend | None) -> Executor:
        return through(connect(primitive, backend, optimizer.cost_model))

    def begun(executor: Executor, checkpoint: Checkpoint | None) -> Steps:
        budget = Budget(optimizer._limits(), executor.ledger)
        steps = Steps(Apparatus(cast(Method, optimizer), optimizer, host, executor, budget, region), start)
        if checkpoint is None:
            steps.begin(None)
        else:
            steps.begin(Journal(checkpoint, calibration_of(executor.backend) if executor.service.is_remote else None))
        return steps

    executor = connected(optimizer.primitive if is_chosen else host.primitive, optimizer.backend)
    if optimizer.checkpoint is None:
        return Loop(begun(executor, None), optimizer, host)
    identity = {"objective": definition.fingerprint(), "bounds": limits}
    identity |= {"backend": device_name(executor), "runs_on": runs_on(executor)}
    identity |= {name: value for name, value in settings_of(optimizer).items() if name not in Limits._fields}
    checkpoint = Checkpoint(optimizer.checkpoint, identity, may_add=may_add)
    with checkpoint.held():
        calibration = (checkpoint.saved or {}).get("calibration")
        if calibration and (earlier := as_calibrated(executor.backend, calibration)):
            # The job in flight is read as it was planned. Later ones go to the qubits that are best today.
            steps = begun(connected(executor.service.primitive, earlier), checkpoint)
            return Loop(steps, optimizer, host, successor=lambda: begun(executor, checkpoint))
        return Loop(begun(executor, checkpoint), optimizer, host)
