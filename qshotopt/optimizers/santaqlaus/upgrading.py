"""Brings a state that release 0.2 has saved to today's form."""

from qshotopt.optimizers.santaqlaus import averages, guard, scouting
from qshotopt.optimizers.santaqlaus.descent import DescentState
from qshotopt.optimizers.santaqlaus.momentum import Motion
from qshotopt.runs.protocol import State

_KEPT = ("stage", "x", "final_share", "gain")


def from_release_2(state: State) -> State:
    """Exploring and learning each had a flat state of their own. A state of today is returned as it is."""
    if state["stage"] == "refine":
        return {"scout": scouting.at_rest(len(state["x"])), "usual": state["x"], "gain_left": None} | state
    if "descent" in state or state["stage"] not in ("explore", "learn"):
        return state
    if state["stage"] == "learn":
        motion = state["path"]
        average = averages.Average(mean=motion["mean"], weight=motion["weight"])
    else:
        motion = state["motion"]
        average = averages.Average(mean=state["averages"]["means"][0], weight=float(state["averages"]["weights"][0]))
    descent = DescentState(
        x=average["mean"],
        motion=Motion(iterate=motion["iterate"], u=motion["u"], amplitude=motion["amplitude"]),
        average=average,
        v=state["v"],
        noise=state["noise" if "noise" in state else "v"],
        steps=state["steps"],
        taken=state["taken"],
    )
    kept = {name: state[name] for name in _KEPT if name in state}
    return kept | {"descent": descent, "guard": state["guard"] and _guard(state["guard"])}


def _guard(old: State) -> guard.Guard:
    """The old guard also ended in a comparison with the start, and that is the phase to go on in."""
    return guard.Watching(phase="watching", start=old["start"], first=old["first"], seen=old["seen"])
