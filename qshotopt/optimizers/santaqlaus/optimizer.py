"""SantaQlaus."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.estimation.derivatives.shifts import ParameterShift
from qshotopt.estimation.scheme import Scheme
from qshotopt.objectives.evaluation import Estimate
from qshotopt.objectives.objective import Objective
from qshotopt.optimizers.gradient import Composed, GradientOptimizer, GradientOptions, ShotRule, UpdateRule
from qshotopt.optimizers.rules.schedules import Scheduled, check_scheduled
from qshotopt.optimizers.santaqlaus import published
from qshotopt.optimizers.santaqlaus.automatic import Automatic, stages_for
from qshotopt.optimizers.santaqlaus.growth.stage import Growth
from qshotopt.optimizers.santaqlaus.published import PaperTask
from qshotopt.optimizers.santaqlaus.settings import Settings, finite_difference_width
from qshotopt.runs.protocol import Context, Findings, Measurement, Request, Revision, State


@GradientOptimizer.register  # It has all of that interface, though it uses `rules` only if it is given `beta`.
@dataclass(eq=False, kw_only=True)
class SantaQlaus(GradientOptions):
    """Annealed momentum descent whose heat bath is the shot noise (Ito and Fujii, arXiv:2312.15791, Algorithm 1).

    With `G = scale / v**(1/4)` from the gradient's running mean square `v`, each step is

        u <- exp(-alpha / 2) * (exp(-alpha / 2) * u - eta * G * gradient),    x <- x + G * u,

    and a thermostat moves the friction `alpha` to hold `u**2` at `eta / beta`. Given `beta`, each parameter gets the
    shots whose noise has that temperature (Eq. 41). That is the published method, and it depends on the units.

    Without `beta`, there is no thermostat: the budget is divided into growing steps, and the temperature follows.
    Step sizes come from the budget and the measured gradients, the answer is an average of the iterates, and a good
    start is kept. An ansatz of excitations, such as UCCSD from Hartree-Fock, is refined by Newton steps instead. All of
    this goes beyond the paper, and none of it needs tuning.

    Against Algorithm 1 as printed, `v'` takes `chi**2` (Eq. 42) and `n` takes `gamma` (Eq. 41); `alpha` is bounded, and
    no step may take more than a twentieth of the budget.

    Args:
        learning_rate: `eta`; a number or a schedule.
        beta: The inverse temperature; a number or a schedule.
        friction: `C`. The friction starts at `C * sqrt(eta)`.
        scale: A factor on the steps; one number, or one for each parameter.
        warm_up: With `beta`, the first steps, which take `min_shots` and do not enter the shot rule's averages.
        inject_noise: With `beta`, whether to add noise where even `min_shots` shots are too cold.

    >>> from qshotopt import task
    >>> ising = task("tfim:4")
    >>> result = SantaQlaus(shot_budget=200_000, seed=7).minimize(ising.objective)
    >>> result.shots, ising.error(result.x) < 0.1
    (200000, True)
    """

    learning_rate: Scheduled | None = None
    beta: Scheduled | None = None
    friction: float | None = None
    scale: ArrayLike = 1.0
    warm_up: int = 5
    inject_noise: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_scheduled("learning_rate", self.learning_rate)
        check_scheduled("beta", self.beta)
        _checks.count("warm_up", self.warm_up, 0)
        if self.friction is not None:
            _checks.positive("friction", self.friction, or_zero=True)
        _checks.positive("scale", _checks.finite_array("scale", self.scale).min().item(), or_zero=True)
        if self.inject_noise and self.beta is None:
            raise ValueError("inject_noise needs a temperature to aim at. Give beta, or use SantaQlaus.paper.")

    @classmethod
    def paper(cls, shot_budget: int | None = None, *, task: PaperTask = "vqe", **options: Any) -> Self:
        """The published settings for one of the paper's three tasks. Any option overrides them."""
        return cls(shot_budget, **published.settings(task, options.get("learning_rate")) | options)

    def init(self, x0: Floats, context: Context) -> State:
        if np.shape(self.scale) not in ((), x0.shape):
            raise ValueError(f"scale must be one number or one for each of the {len(x0)} parameters, got {self.scale}.")
        return self._method().init(x0, context)

    def upgrade(self, state: State, context: Context) -> State:
        return self._automatic().upgrade(state, context) if self.beta is None else state

    def request(self, state: State, context: Context) -> Request | Measurement | None:  # type: ignore[override]
        return self._method().request(state, context)

    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        return self._method().update(state, estimate, context)

    def _objective(self, state: State, given: Objective) -> Revision | None:
        if state.get("stage") != "grow":
            return super()._objective(state, given)
        if self.suffix_average:
            raise ValueError("The iterates of a circuit that grows cannot be averaged. Leave out suffix_average.")
        return Growth.revision(state, given)

    def _search_share(self, x0: Floats, context: Context, total_shots: float, relative_variance: float) -> float:
        if self.beta is not None:
            return super()._search_share(x0, context, total_shots, relative_variance)
        return self._automatic().search_share(x0, context, total_shots, relative_variance)

    def _extended(self, state: State, context: Context, factor: float) -> State:
        return self._automatic().extended(state, context, factor) if self.beta is None else state

    def _findings(self, state: State, context: Context) -> Findings:
        return self._automatic().findings(state, context) if self.beta is None else Findings()

    def rules(self, context: Context) -> tuple[UpdateRule, ShotRule]:
        """Those of Algorithm 1. A run without `beta` does not use them."""
        beta = published.settings("vqe", self.learning_rate)["beta"] if self.beta is None else self.beta
        scale = np.asarray(self.scale, dtype=float)
        return published.rules(self.learning_rate, beta, self.friction, scale, self.warm_up, self.inject_noise)

    def scheme(self, total_shots: int) -> Scheme:
        if self.beta is not None or not self._measures_freely:
            return super().scheme(total_shots)
        return Scheme(simultaneous=True, width=finite_difference_width(total_shots), overlap=True)

    @property
    def _measures_freely(self) -> bool:
        return self.allocation == "auto" and self.rule == ParameterShift()

    def _method(self) -> Automatic | Composed:
        """The automatic method or, given `beta`, the two rules of the published one."""
        return self._automatic() if self.beta is None else Composed(self.rules, self._gradient_request)

    def _automatic(self) -> Automatic:
        scale = np.asarray(self.scale, dtype=float)
        is_given = {
            "learning_rate": self.learning_rate is not None,
            "friction": self.friction is not None,
            "scale": bool((scale != 1).any()),
            "allocation": self.allocation != "auto",
            "rule": self.rule != ParameterShift(),
        }
        settings = Settings(
            learning_rate=self.learning_rate,
            friction=self.friction,
            scale=scale,
            prescribed=tuple(name for name, given in is_given.items() if given),
            min_shots=self.min_shots,
            min_job_shots=self.min_job_shots or 0,
            gradient_request=self._gradient_request,
        )
        return Automatic(settings, stages_for(settings))

    def _least_job_shots(self, context: Context) -> int:
        return super()._least_job_shots(context) if self.beta is not None else self.min_job_shots or 0
