"""Sends the jobs of a run, whatever they measure, and takes note of how they went."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qshotopt.execution import billing
from qshotopt.execution.batches import Job
from qshotopt.execution.ledger import Bill
from qshotopt.execution.service import Ticket
from qshotopt.runs.apparatus import Apparatus
from qshotopt.runs.snapshots import Snapshot
from qshotopt.runs.transactions import Transactions

_FULL_DELIVERY = 0.9  # Of a job's shots. Some services drop a few.


class Delivery(NamedTuple):
    """What a job found and what it cost, and the snapshot with any shots that it lacked."""

    found: Any
    bill: Bill
    snapshot: Snapshot
    is_short: bool

    def set_aside(self) -> Snapshot:
        """The snapshot, with the job marked as not the search's."""
        current = self.snapshot.round
        shots, seconds = current.set_aside
        total = (shots + self.bill.shots, seconds + self.bill.qpu_seconds)
        return self.snapshot._replace(round=current._replace(set_aside=total))


def send(apparatus: Apparatus, transactions: Transactions, job: Job, run: Callable[[Ticket], Any]) -> Delivery:
    """Have `run` send the job, and collect the usage that the service has reported."""
    executor = apparatus.executor
    before = executor.ledger.spent
    found = run(transactions.ticket(job))
    now = transactions.now
    if apparatus.sizer.learn(job) and now.stop is None:
        apparatus.hold_reserve(now.state["x"])
    bill = executor.ledger.spent.minus(before)
    billing.settle(executor.service, executor.ledger, wait=False)
    if now.stop is None and apparatus.budget.is_in_doubt:
        billing.settle(executor.service, executor.ledger, wait=True)
    is_short = bill.shots < _FULL_DELIVERY * job.shots
    if is_short:
        now = now._replace(totals=now.totals._replace(missing_shots=now.totals.missing_shots + job.shots - bill.shots))
    return Delivery(found, bill, now, is_short)
