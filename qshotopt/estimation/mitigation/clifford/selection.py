"""Post-selection of the diagonal terms' shots, by the parities that the circuit keeps.

An outcome with a wrong parity is certainly an error, and its energy is far from all others. It is counted as the
reference's outcome. That is linear in the shots, so it needs no normalization: the signal that it costs is a damping
like any other, and is calibrated with them.
"""

from typing import NamedTuple

import numpy as np

from qshotopt._types import Ints, Words
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.measurement.terms import Z
from qshotopt.estimation.mitigation.clifford.anchor import Anchor, as_words, is_odd, parity_checks
from qshotopt.execution.batches import Samples


class Selection(NamedTuple):
    """In the `bases` that read just Z, a right outcome and the `reference` have the same parity on each check."""

    bases: Ints
    reference: Words
    checks: Words

    def applied(self, samples: Samples, row_bases: Ints) -> Samples:
        if not len(samples.outcomes):  # They are an Estimator's.
            return samples
        is_checked = np.isin(row_bases, self.bases).repeat(np.diff(samples.offsets))
        flips = samples.outcomes ^ self.reference
        is_wrong = np.zeros(len(flips), dtype=bool)
        for check in self.checks:
            is_wrong |= is_odd(flips & check)
        return samples._replace(outcomes=np.where((is_checked & is_wrong)[:, None], self.reference, samples.outcomes))


def find_selection(anchor: Anchor, bases: Bases) -> Selection | None:
    """`None` unless the reference has just one outcome."""
    strings = [anchor.image("Z", [qubit]) for qubit in bases.qubits.tolist()]
    if any(string.x for string in strings):
        return None
    reference = sum((string.phase // 2) << clbit for clbit, string in enumerate(strings))
    flips = [
        sum(((string.z & bits).bit_count() % 2) << clbit for clbit, string in enumerate(strings))
        for bits in {generator.x for generator in anchor.generators}
    ]
    checks = parity_checks(flips, len(strings))[1]
    chosen = np.setdiff1d(np.flatnonzero((bases.axes == Z).all(axis=1)), list(bases.entanglers))
    return Selection(chosen, as_words([reference], len(strings))[0], as_words(checks, len(strings)))
