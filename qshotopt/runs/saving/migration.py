"""Brings the runs of an earlier format version to the current one. A method's own state is left to its `upgrade`."""

from itertools import pairwise
from typing import Any

from qshotopt.execution.service import Submission
from qshotopt.hosts.hosted import RELEASE_2
from qshotopt.runs.budget import Limits
from qshotopt.runs.results import StopReason
from qshotopt.runs.saving.history import decoded
from qshotopt.runs.saving.identity import IBM, SIMULATOR


def from_version_1(entry: dict[str, Any], identity: dict[str, Any]) -> dict[str, Any]:
    """An entry of version 2. Where version 1 did not record what a run ran on, the call with `identity` is believed."""
    run, machinery = dict(entry["run"]), entry["run"]["machinery"]
    gained = {"runs_on": _what_it_ran_on(run, identity["runs_on"])}
    if entry["identity"]["backend"].startswith("fake_") and identity["backend"].endswith(" with noise"):
        gained["backend"] = f"{entry['identity']['backend'].removesuffix(' with noise')} with noise"
    job_id = run.pop("job_id")
    run["submission"] = job_id and Submission(tag=None, fingerprint=None, job_id=job_id)._asdict()
    run["machinery"] = machinery | {
        "ledger": machinery["ledger"] | {"unsettled": {}},
        "sizer": machinery["sizer"] | {"reserve": None, "timeout": None},  # Jobs were planned in another way.
    }
    return {"identity": entry["identity"] | gained, "run": run}


def from_version_2(entry: dict[str, Any]) -> dict[str, Any]:
    """An entry of version 3. The caps move from the identity into the run, whose search had them all in one round.

    Its note tells a host by which fingerprint the objective was known, since that of a cost function has changed.
    """
    identity = dict(entry["identity"])
    run = dict(entry["run"])
    message = run.pop("message")
    run["stop"] = message and StopReason.told_by(message)
    run["round"] = {"limits": {name: identity.pop(name, None) for name in Limits._fields}}
    run["start"] = None
    run["totals"] = {}
    if run["final"] is not None:
        is_measured = "Nothing was left for a final estimate" not in message
        found: list[Any] = [run["fun"], run["fun_stderr"], run["fun"], run["fun_stderr"], []]
        run["final"] = {"tally": run["final"], "reported": found if is_measured else None, "is_done": True}
    return {"identity": identity, "run": run, "note": {RELEASE_2: identity["objective"]}}


def _what_it_ran_on(run: dict[str, Any], claimed: str) -> str:
    """Only IBM's jobs have ids and report usage. Only a simulator's rounding is known to be none without trying."""
    machinery = run["machinery"]
    if run["job_id"] is not None or machinery["ledger"]["reports"]:
        return IBM
    _, _, least_block = machinery["sizer"]["rounding"]
    bills = [(0, 0), *((record.shots, record.circuits) for record in decoded(run["history"]))]
    steps = pairwise([*bills, machinery["ledger"]["spent"][:2]])
    has_tried = any(after[0] - before[0] == after[1] - before[1] > 0 for before, after in steps)
    return SIMULATOR if claimed == IBM and least_block == 1 and not has_tried else claimed
