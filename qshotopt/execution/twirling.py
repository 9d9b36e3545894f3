"""How Runtime divides a row's shots among twirls, and what that adds to a job.

Left at "auto", the client gives each twirl at least 64 shots, and rounds a row up to that. A gradient has hundreds of
rows that want a few shots each, so one step would take thousands. Here a shorter row is one twirl of its own length.
Every row draws its own twirl, so a job has more of them for its shots than "auto" gives. Numbers that the user has set
are kept.
"""

import math
from typing import Any, NamedTuple

_AUTO_SHOTS = 64  # The least that the client gives a twirl, and so the readout's calibration.
_AUTO_TWIRLS = 32  # The most that it gives a row.
_CALIBRATION_SHARE = 1 / 16  # Of a job's shots. All rows share the calibration's error, so it must shrink with theirs.


class Division(NamedTuple):
    """The twirls of a row, the shots of each, and the twirls of the job's readout calibration, which are as long."""

    twirls: int
    shots: int
    calibration_twirls: int


class Twirling:
    """The twirling of a primitive with these finalized options. `resilience` is `None` for a Sampler."""

    def __init__(self, twirling: Any, resilience: Any) -> None:
        self.is_on = bool(twirling.enable_gates or twirling.enable_measure)
        self._given = (twirling.num_randomizations, twirling.shots_per_randomization)
        self._is_automatic = self.is_on and self._given == ("auto", "auto")
        calibrates = resilience is not None and resilience.measure_mitigation
        self._calibration_twirls = resilience.measure_noise_learning.num_randomizations if calibrates else 0

    @property
    def is_fixed(self) -> bool:
        """Whether a row runs the same shots, whatever is asked."""
        return self.is_on and "auto" not in self._given

    def kept(self, block: int) -> int:
        """The largest block up to this one that "auto" does not round up."""
        if not self._is_automatic or block <= _AUTO_SHOTS:
            return block
        return block - block % (_AUTO_SHOTS if block <= _AUTO_SHOTS * _AUTO_TWIRLS else _AUTO_TWIRLS)

    def division(self, rows: int, block: int) -> Division:
        from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots

        if not self.is_on or (self._is_automatic and block < _AUTO_SHOTS):
            twirls, shots = 1, block
        else:
            twirls, shots = calculate_twirling_shots(block, *self._given)
        if self._calibration_twirls != "auto":
            return Division(twirls, shots, self._calibration_twirls)
        wanted = max(_AUTO_SHOTS, _CALIBRATION_SHARE * rows * block)
        return Division(twirls, shots, max(twirls, math.ceil(wanted / shots)))

    def apply(self, options: Any, rows: int, block: int) -> None:
        """Write the division into a copy of the primitive's options, where those say "auto"."""
        division = self.division(rows, block)
        if self._is_automatic:
            options.twirling.shots_per_randomization = division.shots
        if self._calibration_twirls == "auto":
            options.resilience.measure_noise_learning.num_randomizations = division.calibration_twirls
