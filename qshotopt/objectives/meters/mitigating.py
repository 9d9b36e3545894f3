"""Decides what the option `mitigation` means for an objective whose value is to be reported."""

from typing import Literal

from qshotopt.estimation.mitigation.channel import Channel, MitigationOption, as_methods
from qshotopt.estimation.mitigation.clifford.anchor import obstacle_to_clifford_points
from qshotopt.estimation.mitigation.reference import ReferenceCorrection, Referenced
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

    Args:
        definition: `None` if what is reported is not the objective itself, but a host's function of it.
    """
    if definition is None or not _is_energy(definition):
        sorts_shots = definition is not None and definition.tail is not None
        return open_tiled_channel(executor, None if sorts_shots and mitigation == "auto" else mitigation, tiles)
    methods = as_methods(mitigation)
    others = [method for method in methods if not isinstance(method, ReferenceCorrection)]
    is_asked = len(others) < len(methods)
    if not (is_asked or (mitigation == "auto" and noisiness(executor) is not Noisiness.IDEAL)):
        return open_tiled_channel(executor, mitigation, tiles)
    obstacle = obstacle_to_clifford_points(definition.model.template)
    if obstacle is None:
        channel = open_tiled_channel(executor, others, tiles)
        return Referenced(channel) if len(definition.model.terms.axes) else channel
    if is_asked:
        raise ValueError(
            f"ReferenceCorrection needs Clifford points, and the circuit has none because of its '{obstacle}'. "
            "Use mitigation='auto', or another method."
        )
    return open_tiled_channel(executor, mitigation, tiles)


def _is_energy(definition: Definition) -> bool:
    """Whether it is a fixed sum of Pauli terms in one state, and nothing more."""
    model = definition.model
    is_one_state = definition.num_items == 1 and not (model.has_frames or model.inputs.size or definition.is_data)
    is_sum = definition.loss is None and definition.tail is None and not definition.regularization.any()
    is_fixed = model.coefficients.is_constant and not model.terms.is_projector.any()
    return is_one_state and is_sum and is_fixed and bool(model.weights[0] == 1)
