"""What a method may know of its objective: structure, and never an expectation value."""

from functools import cached_property

import numpy as np
from scipy import sparse

from qshotopt._types import Bools, Floats, Ints
from qshotopt.estimation.derivatives.frequencies import parameters_per_term, typical_frequencies
from qshotopt.estimation.excitations import Excitations
from qshotopt.estimation.growth.jobs import Jobs
from qshotopt.estimation.sampling.allocation import Allocation
from qshotopt.objectives.adaptive import AdaptiveDefinition
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.objective import Objective
from qshotopt.objectives.smoothness import Smoothness, smoothness
from qshotopt.objectives.spectrum import spectrum


class Problem:
    """The structure of a run's objective, as `context.problem`. Reading it costs no shots."""

    def __init__(self, objective: Objective, evaluator: Evaluator) -> None:
        self._objective, self._evaluator, self._definition = objective, evaluator, evaluator.definition

    @property
    def is_linear(self) -> bool:
        """Whether the objective is a weighted sum of expectations. If not, a gradient also needs unshifted shots."""
        return self._definition.loss is None

    @property
    def regularization(self) -> Floats:
        """For each parameter, the weight of its square in the objective."""
        return np.broadcast_to(self._definition.regularization, len(self._definition.parameters))

    @property
    def is_angle(self) -> Bools:
        """For each parameter, whether it turns a gate that reaches the observable."""
        return self._evaluator.planner.design.component_pools > 0

    @property
    def is_coefficient(self) -> Bools:
        """For each parameter, whether a coefficient of the observable depends on it."""
        return np.isin(np.arange(len(self._definition.parameters)), self._definition.model.coefficients.trained)

    @cached_property
    def frequencies(self) -> Floats:
        """Roughly how fast the objective oscillates with each parameter: 1 for the angle of a plain rotation."""
        return typical_frequencies(self._definition.model, self._evaluator.planner.gates)

    @cached_property
    def gate_frequencies(self) -> Floats:
        """For each parameter, the root of the summed squared `frequencies` of all that turn a gate together with it."""
        template, count = self._definition.model.template, len(self.frequencies)
        places = (template.entry_slot, template.entry_parameter)
        turns = sparse.csr_array((np.ones(len(places[0])), places), shape=(len(template.slot_steps), count))
        together = turns.T @ turns + sparse.eye_array(count) > 0
        return np.sqrt(together @ self.frequencies**2)

    @property
    def parameters_per_term(self) -> float:
        """How many parameters a term of the observable depends on, on average."""
        return parameters_per_term(self._definition.model)

    @property
    def excitations(self) -> Excitations | None:
        """For an energy whose ansatz excites a reference state, its symmetries and which terms matter. Else `None`."""
        return self._definition.model.excitations if self.is_linear else None

    @cached_property
    def growth(self) -> Jobs | None:
        """For an `AdaptiveEnergy`, the jobs that measure what its circuit could gain. Else `None`."""
        return (
            self._definition.jobs(self._evaluator.channel) if isinstance(self._definition, AdaptiveDefinition) else None
        )

    @property
    def allocation(self) -> Allocation:
        """How a request's shots are shared among terms, gates and rows of data."""
        return self._evaluator.planner.scheme.allocation

    @property
    def min_shots_per_row(self) -> int:
        """The unshifted shots that each row of a mini-batch takes at least."""
        return self._evaluator.min_shots_per_item

    def smoothness(self, x: Floats) -> Smoothness:
        """The objective's `size`, each parameter's highest `rates`, and `lipschitz` bounds on the curvature."""
        return smoothness(self._objective, x)

    def harmonics(self, x: Floats) -> tuple[Floats, Ints]:
        """Each parameter's base frequency and number of harmonics. Raises if the objective is no short series."""
        return spectrum(self._objective, x)
