"""Plain SantaQlaus, which needs no settings: it chooses a stage, and lets that take the steps."""

from dataclasses import dataclass
from typing import Any, Protocol, cast

from qshotopt._types import Floats
from qshotopt.objectives.evaluation import Estimate
from qshotopt.optimizers.santaqlaus import upgrading
from qshotopt.optimizers.santaqlaus.descent import Exploring, Learning
from qshotopt.optimizers.santaqlaus.gain import WithGain
from qshotopt.optimizers.santaqlaus.growth.stage import Growth
from qshotopt.optimizers.santaqlaus.guard import Guarded, Guarding
from qshotopt.optimizers.santaqlaus.refinement import Refinement
from qshotopt.optimizers.santaqlaus.settings import Settings
from qshotopt.optimizers.santaqlaus.tuning import EXPLORING, LEARNING
from qshotopt.runs import rounds
from qshotopt.runs.protocol import Context, Findings, Measurement, Request, State

_FIRST_REFINING_SHARE = 0.2  # Refining tells what is left to gain, and is extended for as long as that pays.
_WARM_REFINING_SHARE = 0.7  # A start's error shows only to a search with more shots than went into that start.


class Stage(Protocol):
    """A method with a typed state, in which `"x"` is the best estimate of the minimum so far."""

    def init(self, x0: Floats, context: Context) -> Any: ...

    def request(self, state: Any, context: Context) -> Request | Measurement | None: ...

    def update(self, state: Any, estimate: Estimate, context: Context) -> Any:
        """The next state, or `None` to hand over to exploring."""

    def extended(self, state: Any, context: Context, factor: float) -> Any: ...


def stages_for(settings: Settings) -> dict[str, Stage]:
    return {
        "explore": Guarded(Exploring(settings, EXPLORING), Guarding()),
        "learn": WithGain(
            Guarded(
                Learning(settings, LEARNING),
                Guarding(doubt=1.4, fewest_shots=200, tie=0.04, margin=0.5, compare_share=0.04, compare_length=0.0),
            )
        ),
        "refine": Refinement(settings),
        "grow": cast(Stage, Growth(settings)),  # It sends only Measurements, and so needs no update.
    }


@dataclass(frozen=True)
class Automatic:
    """An ansatz of excitations near its reference state is refined, data are learned, and all else is explored."""

    settings: Settings
    stages: dict[str, Stage]

    def _choice(self, x0: Floats, context: Context) -> str:
        if context.data_size > 1:
            return "learn"
        if self.settings.prescribed:
            return "explore"
        if context.problem.growth:
            return "grow"
        return "refine" if Refinement.suits(x0, context) else "explore"

    def search_share(self, x0: Floats, context: Context, total_shots: float, relative_variance: float) -> float:
        """On data it is the model that is wanted, and not its loss, so learning gets all that it can."""
        stage = self._choice(x0, context)
        if stage == "explore":
            return max(rounds.usual_share(len(x0), total_shots, relative_variance), 0.4)
        if stage == "refine":
            return _WARM_REFINING_SHARE if x0.any() else _FIRST_REFINING_SHARE
        return 1.0

    def init(self, x0: Floats, context: Context) -> State:
        stage = self._choice(x0, context)
        is_passed_over = stage == "explore" and Refinement.suits(x0, context)
        state = self._begin(stage, x0, context) | {"earlier": [], "is_passed_over": is_passed_over}
        return state | {"final_share": Growth.final_share(context)} if stage == "grow" else state

    def upgrade(self, state: State, context: Context) -> State:
        """A state of release 0.1 has no stage. Its run goes on from its point, with the steps planned anew."""
        if "stage" not in state:
            state = self._begin("learn" if context.data_size > 1 else "explore", state["x"], context)
        return {"earlier": [], "is_passed_over": False} | upgrading.from_release_2(state)

    def request(self, state: State, context: Context) -> Request | Measurement | None:
        return self.stages[state["stage"]].request(state, context)

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        new = self.stages[state["stage"]].update(state, estimate, context)
        if new is None:
            new = self._begin("explore", state["x"], context) | {"earlier": [*state["earlier"], state["stage"]]}
        return state | new

    def extended(self, state: State, context: Context, factor: float) -> State:
        return state | self.stages[state["stage"]].extended(state, context, factor)

    def findings(self, state: State, context: Context) -> Findings:
        if state["stage"] == "grow":
            return Growth.findings(state, context)
        cautions: tuple[str, ...] = ()
        if state["is_passed_over"]:
            cautions = (
                f"This ansatz would be refined by Newton steps, which take far fewer shots, but "
                f"{' and '.join(self.settings.prescribed)} turned that off. Leave out what you do not need.",
            )
        gain_left = Refinement.gain_left(state) if state["stage"] == "refine" else None
        return Findings((*state["earlier"], state["stage"]), cautions, gain_left)

    def _begin(self, stage: str, x0: Floats, context: Context) -> State:
        return {"stage": stage, **self.stages[stage].init(x0, context)}
