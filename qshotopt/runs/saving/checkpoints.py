"""Checkpoint files: JSON with a format version and a checksum, replaced atomically, and locked while in use.

A file holds a list of runs, since AdaptVQE and VQD call one optimizer on several problems.
"""

import base64
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from qshotopt.runs.saving.migration import from_version_1, from_version_2

FORMAT = "qshotopt checkpoint"
VERSION = 3

_RUNS = b'"runs": '  # The checksum covers the bytes between this and the closing brace.
_HEAD = 256  # The bytes at the start of a file that are sure to hold its checksum.
_PROBLEM = ("objective", "bounds")
_FIRST_VERSION = "first_version"  # The key for the format that a run began in, if that is not the file's.


class Checkpoint:
    """One run's place in a checkpoint file.

    Args:
        identity: What the run must have in common with a saved one to resume it.
        may_add: Whether the file may gain a run for a new problem, after a finished one with the same settings.
        note: What the run's host wants kept.
    """

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, Any], *, may_add: bool, note: Any = None
    ) -> None:
        self._extras = {} if note is None else {"note": note}
        self.path = Path(os.path.realpath(os.path.expanduser(path)))
        self._identity = json.loads(_dumps(identity))
        self._is_held = False
        # The file begins with one of these two, even if a write is cut short.
        self._head = self._next_head = _head_of(self.path)
        runs = _read(self.path, self._identity) if self.path.exists() else []
        known = [run["identity"] for run in runs]
        self._index = known.index(self._identity) if self._identity in known else len(known)
        self._texts = [json.dumps(run) for run in runs]
        if self._index < len(runs) and _FIRST_VERSION in runs[self._index]:
            self._extras[_FIRST_VERSION] = runs[self._index][_FIRST_VERSION]
        if known and self._index == len(known):
            different = [key for key in self._identity | known[-1] if known[-1].get(key) != self._identity.get(key)]
            if not (may_add and (runs[-1]["run"]["final"] or {}).get("is_done") and set(different) <= set(_PROBLEM)):
                difference = _difference(known[-1], self._identity, different)
                raise ValueError(
                    f"The checkpoint {self.path} is of another run: {difference}. "
                    "Repeat the original call to resume it, or give a new path."
                )

    @property
    def saved(self) -> dict[str, Any] | None:
        """The run as it was last written, or `None` if it is new."""
        if self._index == len(self._texts):
            return None
        return json.loads(self._texts[self._index], object_hook=_decode)["run"]

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep every other run out of the file until the block ends. Blocks may be nested.

        The system releases the lock of a process that dies. Between two blocks another run may take the file over, and
        then this one is refused.
        """
        if self._is_held:
            yield
            return
        with _locked(self.path):
            self._check_unchanged()
            try:
                self._is_held = True
                yield
            finally:
                self._is_held = False

    def _check_unchanged(self) -> None:
        if _head_of(self.path) not in (self._head, self._next_head, b""):
            raise ValueError(
                f"Another run has written the checkpoint {self.path} in the meantime, so this one would spend the "
                "budget a second time. Repeat the call to go on from the file."
            )

    def write(self, run: dict[str, Any]) -> None:
        self._texts[self._index : self._index + 1] = [_dumps({"identity": self._identity, "run": run} | self._extras)]
        runs = f"[{', '.join(self._texts)}]".encode()
        head = f'{{"format": "{FORMAT}", "version": {VERSION}, "sha256": "{_digest(runs)}", '.encode()
        self._check_unchanged()
        self._head, self._next_head = _head_of(self.path), (head + _RUNS + runs[:_HEAD] + b"}\n")[:_HEAD]
        draft = self.path.with_name(f".{self.path.name}.part")
        try:
            if self.path.exists() and not os.access(self.path, os.W_OK):
                raise PermissionError(0, "it is read-only")
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.writelines([head, _RUNS, runs, b"}\n"])
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise OSError(
                f"The checkpoint {self.path} cannot be written: {error.strerror}. Give another path."
            ) from error


def saved_notes(path: str | os.PathLike[str]) -> tuple[list[Any], bool]:
    """The note of each run in a file, and whether the last run is finished. A file that is in use is refused."""
    runs = _saved_runs(path)
    notes = [json.loads(json.dumps(run.get("note")), object_hook=_decode) for run in runs]
    return notes, not runs or bool((runs[-1]["run"]["final"] or {}).get("is_done"))


def first_version(path: str | os.PathLike[str]) -> int:
    """The format version in which a file's oldest run began, even if that has been resumed since."""
    return min((run.get(_FIRST_VERSION, VERSION) for run in _saved_runs(path)), default=VERSION)


def _saved_runs(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    path = Path(os.path.realpath(os.path.expanduser(path)))
    with _locked(path):
        return _read(path, defaultdict(str)) if path.exists() else []


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"The checkpoint {path} is in use by another run, and both would spend the budget. Stop that one or wait "
            "for it, or give a new path."
        ) from None
    except (OSError, NotImplementedError):  # A finished run may be read from anywhere, and each write checks the file.
        pass
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):  # Windows removes it on release instead.
                os.unlink(lock.lock_file)
            lock.release()


def _head_of(path: Path) -> bytes:
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return file.read(_HEAD)
    return b""


def _difference(saved: dict[str, Any], wanted: dict[str, Any], keys: list[str]) -> str:
    if keys == ["runs_on"]:
        return f"it ran on {saved['runs_on']}, and this one would run on {wanted['runs_on']}"
    return f"it differs in {', '.join(key for key in keys if key != 'runs_on')}"


def _read(path: Path, identity: dict[str, Any]) -> list[dict[str, Any]]:
    remedy = "It was left as it is; give a new path to start afresh."
    if not path.is_file():
        raise ValueError(f"The checkpoint {path} is a directory or a device. Give the path of a file.")
    try:
        content = path.read_bytes()
        document = json.loads(content)
    except OSError as error:
        raise ValueError(f"The checkpoint {path} cannot be read: {error.strerror}. {remedy}") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is damaged, or is not a checkpoint. {remedy}")
    if document.get("version") not in (1, 2, VERSION):
        raise ValueError(f"The checkpoint {path} has format version {document.get('version')!r}. Upgrade qshotopt.")
    if document.get("sha256") != _digest(content.partition(_RUNS)[2].rstrip()[:-1]):
        raise ValueError(f"The checkpoint {path} is damaged: its checksum does not match. {remedy}")
    runs = document["runs"]
    if document["version"] < 2:
        runs = [from_version_1(entry, identity) for entry in runs]
    if document["version"] < 3:
        runs = [from_version_2(entry) | {_FIRST_VERSION: document["version"]} for entry in runs]
    return runs


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _dumps(value: Any) -> str:
    return json.dumps(value, default=_encode)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        raise TypeError(f"A checkpoint holds numbers, strings, arrays, lists and dicts, got {type(value).__name__}.")
    return {"dtype": value.dtype.str, "shape": value.shape, "base64": base64.b64encode(value.tobytes()).decode()}


def _decode(entry: dict[str, Any]) -> Any:
    if entry.keys() != {"dtype", "shape", "base64"}:
        return entry
    return np.frombuffer(base64.b64decode(entry["base64"]), entry["dtype"]).reshape(entry["shape"]).copy()
