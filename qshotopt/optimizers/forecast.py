"""What a run would cost, before anything is spent."""

import copy

from numpy.typing import ArrayLike

from qshotopt.execution.ledger import Bill
from qshotopt.execution.rehearsal import Rehearsal
from qshotopt.hosts.hosted import Hosted
from qshotopt.objectives.objective import Objective, check_objective
from qshotopt.optimizers.optimizer import Optimizer, complete
from qshotopt.runs.opening import open_run


def forecast(optimizer: Optimizer, objective: Objective, x0: ArrayLike | None = None) -> Bill:
    """The expected `shots`, `circuits`, `jobs` and `qpu_seconds` of `optimizer.minimize(objective, x0)`.

    The run is rehearsed: its circuits are transpiled, checked and packed for the real primitive, so it raises what the
    real run would raise before its first job, but nothing is sent. Outcomes come from the ideal simulator, or beyond 14
    qubits are random bits, which makes the number of jobs a rough guess. It takes about as long as a simulated run.

    With `target_stderr`, it prices the target: the rehearsal stops where the run would.

    The optimizer stays as it is. Its hook is not called and its checkpoint is not opened, so the bill is a whole run's.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import Energy, SantaQlaus
    >>> bill = forecast(SantaQlaus(qpu_seconds=60), Energy(real_amplitudes(2), "ZZ"))
    >>> 55 < bill.qpu_seconds <= 60
    True
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be one of qshotopt's, such as SantaQlaus(shot_budget), got {optimizer!r}.")
    check_objective(objective)
    understudy = copy.copy(optimizer)
    understudy.seed = 0 if optimizer.seed is None else copy.deepcopy(optimizer.seed)
    understudy.checkpoint = understudy.hook = None
    understudy.progress = False
    result = complete(understudy, open_run(understudy, Hosted(objective), x0, through=Rehearsal))
    return Bill(result.shots, result.circuits, result.jobs, result.qpu_seconds)
