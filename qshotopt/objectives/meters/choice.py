"""Chooses the meter for an objective."""

from qshotopt.estimation.mitigation.channel import layer_of
from qshotopt.estimation.mitigation.clifford.calibrator import Calibrator
from qshotopt.estimation.mitigation.reference import Referenced
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.calibrated import CalibratedMeter
from qshotopt.objectives.meters.data import DataMeter
from qshotopt.objectives.meters.energy import EnergyMeter
from qshotopt.objectives.meters.plain import PlainMeter
from qshotopt.objectives.meters.protocol import Meter


def meter_for(
    evaluator: Evaluator, *, keeps_counts: bool = False, keeps_items: bool = False, reads_all_rows: bool = False
) -> Meter:
    """The meter that gives the best value. It raises here, before any shot, if it cannot serve the objective.

    Args:
        keeps_counts, keeps_items: Whether the tally must have the `"counts"` and `"items"` that `PlainMeter` gives it.
        reads_all_rows: As in `PlainMeter`.
    """
    if layer_of(evaluator.channel, Referenced):
        return CalibratedMeter(Calibrator(evaluator.planner.circuits), keeps_counts)
    if EnergyMeter.serves(evaluator) and not (keeps_counts or keeps_items):
        return EnergyMeter(evaluator)
    is_data = evaluator.definition.is_data
    if is_data and evaluator.definition.loss is not None:
        return DataMeter(evaluator, keeps_counts, keeps_items, reads_all_rows)
    return PlainMeter(evaluator, keeps_counts, keeps_items, reads_all_rows or is_data)
