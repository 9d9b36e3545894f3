"""Writes a run's snapshot and history to its checkpoint, and reads them back."""

import math
import time
from typing import Any

from qshotopt.execution.service import Submission
from qshotopt.objectives.meters.protocol import Reported
from qshotopt.runs.batching import Cursor
from qshotopt.runs.budget import Limits
from qshotopt.runs.results import Record, StopReason
from qshotopt.runs.saving.calibration import Calibration
from qshotopt.runs.saving.checkpoints import Checkpoint
from qshotopt.runs.saving.history import decoded, encoded
from qshotopt.runs.snapshots import Final, Round, Snapshot, Totals

_LEAST_PAUSE = 0.25  # Seconds between saves that can wait.
_PAUSE_PER_SAVE = 10  # So that those take at most a tenth of the time.


class Journal:
    """Keeps a checkpoint up to date. Each record of the history is encoded only once.

    Args:
        calibration: That of the device, which is saved along with a job in flight.
    """

    def __init__(self, checkpoint: Checkpoint, calibration: Calibration | None = None) -> None:
        self.checkpoint = checkpoint
        self._calibration = calibration
        self._rows: list[str] = []
        self._due = -math.inf

    def load(self, limits: Limits) -> tuple[Snapshot, list[Record]] | None:
        """The saved run, if there is one. It is refused if it was given more than `limits` allow."""
        if (saved := self.checkpoint.saved) is None:
            return None
        snapshot = _snapshot(saved)
        if lowered := limits.lowered_from(snapshot.round.limits):
            had = " and ".join(f"{name}={getattr(snapshot.round.limits, name)}" for name in lowered)
            raise ValueError(
                f"The checkpoint {self.checkpoint.path} is of another run: it differs in {', '.join(lowered)}. "
                f"That run has {had}, which can be raised but not lowered. Repeat the original call to resume it, or "
                "give a new path."
            )
        self._rows = saved["history"]
        return snapshot, decoded(self._rows)

    def save(self, snapshot: Snapshot, history: list[Record], *, can_wait: bool = False) -> None:
        began = time.monotonic()
        if can_wait and began < self._due:
            return
        self._rows += [encoded(record) for record in history[len(self._rows) : snapshot.nit]]
        run = _document(snapshot) | {"history": self._rows}
        if snapshot.submission is not None:
            run["calibration"] = self._calibration
        self.checkpoint.write(run)
        ended = time.monotonic()
        self._due = ended + max(_LEAST_PAUSE, _PAUSE_PER_SAVE * (ended - began))


def _document(snapshot: Snapshot) -> dict[str, Any]:
    document = snapshot._asdict() | {
        "round": snapshot.round._asdict() | {"limits": snapshot.round.limits._asdict()},
        "totals": snapshot.totals._asdict(),
        "final": snapshot.final and snapshot.final._asdict() | {"reported": _in_words(snapshot.final.reported)},
        "submission": snapshot.submission and snapshot.submission._asdict(),
    }
    return document | {"fun": None, "fun_stderr": None} if math.isnan(snapshot.fun) else document  # JSON has no NaN.


def _in_words(reported: Reported | None) -> list[Any] | None:
    """JSON has no infinity either, which is the error of a value that could not be corrected."""
    return reported and [str(x) if isinstance(x, float) and not math.isfinite(x) else x for x in reported]


def _from_words(field: Any) -> Any:
    return float(field) if isinstance(field, str) else field


def _snapshot(saved: dict[str, Any]) -> Snapshot:
    fields = {name: saved[name] for name in Snapshot._fields if name in saved}
    fields |= {name: math.nan for name in ("fun", "fun_stderr") if saved[name] is None}
    fields["cursor"] = Cursor(*saved["cursor"])
    fields["round"] = Round(**saved["round"] | {"limits": Limits(**saved["round"]["limits"])})
    fields["totals"] = Totals(**saved["totals"])
    fields["stop"] = saved["stop"] and StopReason(saved["stop"])
    fields["submission"] = saved["submission"] and Submission(**saved["submission"])
    if (final := saved["final"]) is not None:
        reported = final["reported"] and Reported(*map(_from_words, final["reported"]))
        fields["final"] = Final(**final | {"reported": reported})
    return Snapshot(**fields)
