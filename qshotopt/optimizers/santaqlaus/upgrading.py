"""Brings a state that release 0.2 has saved to today's form."""

import numpy as np

from qshotopt.optimizers.santaqlaus import averages, guard, scouting
from qshotopt.runs.protocol import State

_DESCENT = ("motion", "averages", "v", "noise", "steps", "taken")


def from_release_2(state: State) -> State:
    """Exploring and learning each had a flat state of their own. Any other state is returned as it is."""
    if state["stage"] == "refine":
        return {"scout": scouting.at_rest(len(state["x"])), "usual": state["x"], "gain_left": None} | state
    if "descent" in state or state["stage"] not in ("explore", "learn"):
        return state
    if "path" in state:
        state = _from_path(state)
    descent = {name: state[name] for name in _DESCENT} | {"x": averages.recent(state["averages"])}
    rest = {name: value for name, value in state.items() if name not in _DESCENT}
    return rest | {"descent": descent, "guard": state["guard"] and _guard(state["guard"])}


def _from_path(state: State) -> State:
    path = state["path"]
    motion = {"iterate": path["iterate"], "u": path["u"], "braking": 0 * path["u"], "amplitude": path["amplitude"]}
    means = averages.init(path["mean"]) | {"weights": np.array([path["weight"], 0.0])}
    rest = {name: value for name, value in state.items() if name != "path"}
    return rest | {"motion": motion, "averages": means, "noise": state["v"]}


def _guard(old: State) -> guard.Guard:
    """The old guard also ended in a comparison with the start, and that is the phase to go on in."""
    return guard.Watching(phase="watching", start=old["start"], first=old["first"], seen=old["seen"])
