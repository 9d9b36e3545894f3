"""Correction of a reported energy by Clifford points of the same circuit."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from qshotopt.estimation.mitigation.channel import Channel, Detour, Mitigation


@dataclass(frozen=True)
class ReferenceCorrection(Mitigation):
    """Calibrates an energy at Clifford points of its own circuit, whose exact values are cheap at any width.

    The points run in the same jobs as the energy, and on the same qubits. They show what noise adds to the terms and
    how much it damps them, and both are taken out. It learns from those measurements alone, on any primitive. The
    standard error includes the calibration's, and an allowance for what the calibration cannot see.

    It acts on `estimate_value` and on the final estimate of a run. See `docs/mitigation.md`.

    >>> from qshotopt import estimate_value, task
    >>> energy, x = task("h2").objective, [0.2, 0.0, 0.0]
    >>> found = estimate_value(energy, x, 1e7, backend="ibmq_bogota", mitigation=ReferenceCorrection(), seed=1)
    >>> found.raw_value - energy.exact(x) > 0.3, abs(found.value - energy.exact(x)) < 0.002
    (True, True)
    """

    _treats = "remaining"

    def _wrap(self, channel: Channel) -> Channel:
        raise ValueError(
            "ReferenceCorrection corrects the value of an Energy, and neither a derivative nor any other objective. "
            "Use mitigation='auto', or another method."
        )


class Referenced(Detour):
    """The channel of an energy whose reported value is to be calibrated. It leaves all samples as they are."""

    def __init__(self, inner: Channel) -> None:
        super().__init__(inner)
        self.is_mitigated = inner.is_mitigated

    def on_best_copies(self) -> AbstractContextManager[None]:
        """Every copy counts, since its noise is calibrated with the others'."""
        return nullcontext()

    def for_values(self) -> AbstractContextManager[None]:
        """Until the block ends, jobs are laid out for the reported value, and not for a search."""
        return nullcontext()
