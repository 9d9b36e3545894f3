"""Decides what the option `mitigation` means for an objective whose value is to be reported."""

from typing import Literal

from qshotopt.estimation.mitigation.channel import Channel, MitigationOption, as_methods
from qshotopt.estimation.mitigation.clifford.anchor import obstacle_to_clifford_points
from qshotopt.estimation.mitigation.clifford.balance import Balanced
from qshotopt.estimation.mitigation.reference import ReferenceCorrection, Referenced
from qshotopt.estimation.mitigation.riding import Carrier
from qshotopt.estimation.tiling import open_tiled_channel
from qshotopt.execution.executors import Executor
from qshotopt.execution.noisiness import Noisiness, noisiness
from qshotopt.objectives.definition import Definition


def open_channel_for(
    definition: Definition | None,
    executor: Executor,
    mitigation: MitigationOption,
    tiles: int | Literal["auto"] = 1,
) -> Channel:
    """A channel from which `meter_for` can tell what is wanted.

    An energy on something noisy gets a `Referenced` one if its value is to be corrected, which for `"auto"` also
    balances the search. Otherwise it gets a `Carrier`, for a check of its bias.

    Args:
        definition: `None` if what is reported is not the objective itself, but a host's function of it.
    """
    if definition is None or not is_energy(definition):
        sorts_shots = definition is not None and definition.score is not None
        return open_tiled_channel(executor, None if sorts_shots and mitigation == "auto" else mitigation, tiles)
    methods = as_methods(mitigation)
    others = [method for method in methods if not isinstance(method, ReferenceCorrection)]
    is_asked = len(others) < len(methods)
    if not len(definition.model.terms.axes):
        return open_tiled_channel(executor, others, tiles)
    noise = noisiness(executor)
    may_choose = mitigation == "auto" and noise is not Noisiness.IDEAL
    if not (is_asked or may_choose or noise is Noisiness.NOISY):
        return open_tiled_channel(executor, mitigation, tiles)
    if (obstacle := obstacle_to_clifford_points(definition.model.template)) is None:
        kind = Referenced if is_asked else Balanced if may_choose else Carrier
        return kind(open_tiled_channel(executor, others, tiles))
    if is_asked:
        raise ValueError(
            f"ReferenceCorrection needs Clifford points, and the circuit has none because of its '{obstacle}'. "
            "Use mitigation='auto', or another method."
        )
    return open_tiled_channel(executor, mitigation, tiles)


def is_energy(definition: Definition) -> bool:
    """Whether it is a fixed sum of Pauli terms in one state, and nothing more."""
    model = definition.model
    is_one_state = definition.num_items == 1 and not (model.has_frames or model.inputs.size or definition.is_data)
    is_sum = definition.loss is None and definition.score is None and not definition.regularization.any()
    is_fixed = model.coefficients.is_constant and not model.terms.is_projector.any()
    return is_one_state and is_sum and is_fixed and bool(model.weights[0] == 1)
