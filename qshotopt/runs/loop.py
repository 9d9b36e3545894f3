"""The one loop. It takes a run's steps, tells the host and the hook of each, and makes the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from qshotopt._types import Floats
from qshotopt.hosts.hosted import Hosted
from qshotopt.objectives.meters.protocol import Reported
from qshotopt.objectives.objective import definition_of
from qshotopt.runs import messages
from qshotopt.runs.fits import fit_of
from qshotopt.runs.options import RunOptions
from qshotopt.runs.progress import Show
from qshotopt.runs.protocol import Context
from qshotopt.runs.results import Record, Result, StopReason
from qshotopt.runs.snapshots import Snapshot
from qshotopt.runs.steps import Steps
from qshotopt.runs.transactions import Transactions


class Loop:
    """A run in progress. `Run` is the part of it that users see.

    Args:
        successor: Makes the steps that take over once the job in flight has been collected.

    Attributes:
        show: Updates the progress bar, if there is one.
    """

    def __init__(
        self, steps: Steps, options: RunOptions, host: Hosted, successor: Callable[[], Steps] | None = None
    ) -> None:
        self._steps = steps
        self._options = options
        self._host = host
        self._successor = successor
        self._billed = steps.apparatus.executor.ledger.spent  # What is on the optimizer's bill, or on an earlier one.
        self.show: Show | None = None

    @property
    def context(self) -> Context:
        """What the method may know."""
        return self._steps.apparatus.context

    @property
    def _transactions(self) -> Transactions:
        return self._steps.transactions

    @property
    def now(self) -> Snapshot:
        return self._transactions.now

    @property
    def x(self) -> Floats:
        return self._steps.apparatus.region.wrapped(self.now.state["x"])

    @property
    def progress(self) -> float:
        """The spent share of what the search can get at most."""
        if self.now.stop is StopReason.BUDGET and not self._steps.has_new_limits:
            return 1.0
        return self._steps.apparatus.budget.overall_progress

    def step(self) -> Record | None:
        """Take one iteration. Returns `None` once there are no more."""
        before = self.now.nit
        with self.guarded():
            while self.now.nit == before and (self.now.stop is None or self._steps.has_new_limits):
                self._advance()
            if self.now.nit == before:
                return None
            self._announce(self._transactions.history[-1])
        return self._transactions.history[-1]

    def finish(self) -> Result:
        """Estimate the objective where the run has come to, and return the result. No more steps can be taken."""
        with self.guarded():
            while self._steps.has_new_limits or (self.now.stop is None and self.now.submission is not None):
                self._advance()  # A job in flight is paid for, so collect it.
            if self.now.stop is None:
                self._transactions.commit(self.now._replace(stop=StopReason.BY_HAND))
            while not self.now.is_finished:
                self._advance()
            self._transactions.settle()
        assert self.now.final is not None and self.now.stop is not None
        reason = self.now.stop
        if reason is StopReason.BUDGET and messages.is_on_target(self.now):
            reason = StopReason.TARGET
        result = self._options.last_result = self._result(reason, reason.sentence)
        shots = self._steps.earlier_shots + result.shots * self._steps.apparatus.channel.copies
        self._options._last_fit = fit_of(self._host.objective, result.x, shots)
        if self.show:
            self.show(self.progress, result.shots, result.fun)
        tally = self.now.final.tally
        counts = {int(outcome): count for outcome, count in tally.get("counts", {}).items()}
        if self._host.wants_counts and (best := self._steps.apparatus.best):
            counts.setdefault(best.bits, 0.0)  # It may have come in an earlier job.
        self._host.finish(result.x.copy(), result.fun, result.fun_stderr, counts, tally.get("items", []))
        if self._host.cautions:
            result = self._options.last_result = replace(result, cautions=(*result.cautions, *self._host.cautions))
        return result

    def conclude(self, x: Floats) -> None:
        """End the search at a point that a loop other than this one has chosen."""
        x = self._steps.apparatus.region.clipped(np.asarray(x, dtype=float))
        self._transactions.commit(self.now._replace(state={"x": x}, stop=StopReason.CONVERGED))

    def _advance(self) -> None:
        self._transactions.attempt(self._steps.advance)
        if self._successor is not None:
            self._steps = self._successor()
            self._successor = None

    def _announce(self, record: Record) -> None:
        now, options = self.now, self._options
        self._add_to_bill()
        self._host.report(now.point.copy(), now.fun, now.fun_stderr, options.callback)
        if self.show:
            self.show(self.progress, record.shots, record.fun)
        verdict = options.hook(record) if options.hook else None
        if isinstance(verdict, bool | np.bool_) and verdict and now.stop is None:
            self._transactions.commit(now._replace(stop=StopReason.HOOK))

    def _add_to_bill(self) -> None:
        bill, _ = self._transactions.bill()
        self._options.bill = self._options.bill.plus(bill.minus(self._billed))
        self._billed = bill

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Lock the checkpoint for the block. If that raises, leave the run so far in `last_result` and in the file."""
        journal = self._transactions.journal
        with journal.checkpoint.held() if journal else nullcontext():
            try:
                yield
            except BaseException as error:
                sentence = f"The run was interrupted by {type(error).__name__}."
                self._options.last_result = self._result(StopReason.INTERRUPTED, sentence)
                self._transactions.save()
                raise
            finally:
                self._add_to_bill()

    def _result(self, reason: StopReason, sentence: str) -> Result:
        now, apparatus = self.now, self._steps.apparatus
        x = self._steps.answer()
        bill, note = self._transactions.bill()
        value = now.reported or Reported(now.fun, now.fun_stderr, now.fun, now.fun_stderr)
        findings = apparatus.method._findings(now.state, apparatus.context)
        remarks = [messages.about_the_value(now, x), note]
        remarks += messages.about_the_bill(bill, apparatus.executor.ledger, now.round.limits)
        cautions = [*remarks, *value.cautions, *findings.cautions, messages.about_the_delivery(now, bill)]
        if reason is StopReason.BUDGET:
            cautions.append(messages.about_the_start(now, bill))
        cautions.append(messages.about_the_target(now, bill, apparatus.executor.ledger))
        stages = findings.stages if bill.shots > now.round.set_aside[0] or now.nit else ()
        best = apparatus.best
        gates = messages.about_the_bases(apparatus.evaluator.planner.circuits.added_gates)
        return Result(
            x,
            value.value,
            value.stderr,
            now.nit,
            now.nfev,
            *bill,
            message=" ".join(filter(None, [sentence, *remarks, gates])),
            history=tuple(self._transactions.history[: now.nit]),
            stop_reason=reason,
            stages=stages if now.reported is None else (*stages, "final estimate"),
            cautions=tuple(filter(None, cautions)),
            raw_fun=value.raw,
            ansatz=findings.ansatz,
            best_bitstring=best and self._bitstring(best.bits),
            best_value=best and best.value,
        )

    def _bitstring(self, bits: int) -> str:
        """In Qiskit's order. The qubits of a transpiled circuit are those that it had before."""
        template = definition_of(self._host.objective).model.template
        qubits = template.virtual_qubits or range(template.num_qubits)
        return "".join(str(bits >> qubit & 1) for qubit in reversed(qubits))
