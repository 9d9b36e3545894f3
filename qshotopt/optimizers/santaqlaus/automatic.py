"""Plain SantaQlaus, which needs no settings: it chooses a stage, and lets that take the steps."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qshotopt._types import Floats
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus.constants import Reporting
from qshotopt.optimizers.santaqlaus.exploration import Exploration
from qshotopt.optimizers.santaqlaus.growth.stage import Growth
from qshotopt.optimizers.santaqlaus.learning import Learning
from qshotopt.optimizers.santaqlaus.refinement import Refinement
from qshotopt.optimizers.santaqlaus.settings import Settings
from qshotopt.runs.protocol import Context, Findings, Request, State


class Stage(Protocol):
    """A method with a typed state, in which `"x"` is the best estimate of the minimum so far."""

    def init(self, x0: Floats, context: Context) -> Any: ...

    def request(self, state: Any, context: Context) -> Request: ...

    def update(self, state: Any, estimate: Estimate, context: Context) -> Any: ...


@dataclass(frozen=True)
class Automatic:
    """An ansatz of excitations near its reference state is refined, data are learned, and all else is explored.

    Refining hands over to exploring if its first job finds no curvature to scale the steps by.
    """

    settings: Settings

    def init(self, x0: Floats, context: Context) -> State:
        if context.data_size > 1:
            return self._begin("learn", x0, context) | {"final_share": Reporting.LEAST}
        if self.settings.is_plain and context.problem.growth:
            return self._begin("grow", x0, context) | {"final_share": Growth.final_share(context)}
        if self.settings.is_plain and Refinement.suits(x0, context):
            return self._begin("refine", x0, context) | {"final_share": Reporting.MOST}
        share = np.clip(Reporting.PER_PARAMETER / len(x0), Reporting.LEAST, Reporting.MOST)
        return self._begin("explore", x0, context) | {"final_share": float(share)}

    def upgrade(self, state: State, context: Context) -> State:
        """A state of release 0.1 has no stage. Its run goes on from its point, with the steps planned anew."""
        if "stage" in state:
            return state
        stage = "learn" if context.data_size > 1 else "explore"
        return self._begin(stage, state["x"], context) | {"final_share": Reporting.LEAST}

    def request(self, state: State, context: Context) -> Request:
        return self._stage(state["stage"]).request(state, context)

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        new = self._stage(state["stage"]).update(state, estimate, context)
        if new is None:
            return self._begin("explore", state["x"], context) | {"final_share": state["final_share"]}
        return state | new

    def findings(self, state: State, context: Context) -> Findings:
        if state["stage"] == "grow":
            return Growth.findings(state, context)
        return Findings(stages=(state["stage"],))

    def _begin(self, stage: str, x0: Floats, context: Context) -> State:
        return {"stage": stage, **self._stage(stage).init(x0, context)}

    def _stage(self, name: str) -> Stage:
        stages: dict[str, Any] = {"explore": Exploration, "refine": Refinement, "learn": Learning, "grow": Growth}
        return stages[name](self.settings)
