"""A run that the user steps by hand."""

from collections.abc import Iterator

from qshotopt._types import Floats
from qshotopt.runs.loop import Loop
from qshotopt.runs.results import Record, Result


class Run:
    """A run in progress, from `optimizer.start(...)`. Step it by hand or iterate over it, and then `finish()`.

    A step that raises has not happened, though its job stays on the bill. It can be taken again.
    A checkpoint is locked during each step. If another run writes it between two steps, this one is refused.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qshotopt import Energy, SantaQlaus
    >>> run = SantaQlaus(100_000, seed=1).start(Energy(real_amplitudes(2), "ZZ"))
    >>> for record in run:
    ...     if record.iteration == 10:
    ...         break
    >>> run.finish().nit
    10
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    @property
    def x(self) -> Floats:
        """The method's best estimate of the minimum so far."""
        return self._loop.x

    @property
    def progress(self) -> float:
        """The spent share of the budget."""
        return self._loop.progress

    def __iter__(self) -> Iterator[Record]:
        return iter(self.step, None)

    def step(self) -> Record | None:
        """Take one iteration. Returns `None` once there are no more."""
        return self._loop.step()

    def finish(self) -> Result:
        """Estimate the objective where the run has come to, and return the result. No more steps can be taken."""
        return self._loop.finish()
