"""What a primitive may add to a job by rounding its shots up, without saying so beforehand."""

import math
from contextlib import AbstractContextManager, nullcontext

from qshotopt.execution.batches import Job
from qshotopt.execution.executors import Executor
from qshotopt.execution.seeding import swapped

_LARGEST_UNIT = 1024  # The coarsest rounding that a first job allows for.
_LARGEST_IBM_UNIT = 128  # IBM's client is known, and its service is not known to round at all.
_PROBE_SHARE = 1 / 512  # Of the budget.
_EXACT_PACKAGES = ("qiskit", "qiskit_aer", "qiskit_ibm_runtime", "qshotopt")  # Their code rounds only as is foreseen.


class Rounding:
    """A primitive may round a row's shots up to a multiple of some unit, or to a minimum.

    Every count that it has run is such a multiple, and is not below the minimum. So their greatest common divisor and
    the least of them bound what it will make of any other count.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        is_familiar = type(executor.service.primitive).__module__.partition(".")[0] in _EXACT_PACKAGES
        self._is_exact = is_familiar and not executor.service.is_ibm
        self._largest_unit = _LARGEST_IBM_UNIT if is_familiar else _LARGEST_UNIT
        self._divisor = self._least = int(self._is_exact)

    @property
    def is_known(self) -> bool:
        return self._divisor > 0

    def probing(self, budget: int) -> AbstractContextManager[None]:
        """Keep the rows of the first job short, so that multiples of their count can use up the budget."""
        if self.is_known:
            return nullcontext()
        return swapped(self._executor, "max_block", max(int(_PROBE_SHARE * budget), 1))

    def in_kept_blocks(self) -> AbstractContextManager[None]:
        """Pack jobs in multiples of the smallest count that has run, which the primitive will not round up."""
        return swapped(self._executor, "granule", self._least)

    def may_round(self, job: Job) -> bool:
        """Whether the job's count might be rounded up, while there are others that will not be."""
        return self.is_known and self.most_shots(job) > job.shots

    def most_shots(self, job: Job) -> int:
        """The shots that the job could turn out to run."""
        if self.is_known:
            block = math.ceil(max(job.block, self._least) / self._divisor) * self._divisor
        else:
            block = job.block + self._largest_unit - 1
        return -(-job.shots * block // job.block)

    def learn(self, job: Job) -> None:
        """Take note of a job that has run. If it was rounded, the executor's granule is what each row got."""
        if job.shots:
            block = max(job.block, self._executor.granule)
            self._divisor, self._least = math.gcd(self._divisor, block), min(self._least or block, block)

    def state(self) -> list[int]:
        return [self._executor.granule, self._divisor, self._least]

    def restore(self, state: list[int]) -> None:
        granule, self._divisor, self._least = state
        if self._is_exact:  # The state may be of another primitive.
            self._divisor = self._least = 1
        self._executor.granule = max(self._executor.service.granule, granule)
