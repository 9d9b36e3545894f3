"""Chooses the meter for an objective."""

from qshotopt.estimation.mitigation.channel import layer_of
from qshotopt.estimation.mitigation.clifford.balance import Balanced, find_probes
from qshotopt.estimation.mitigation.clifford.calibrator import Calibrator
from qshotopt.estimation.mitigation.reference import Referenced
from qshotopt.estimation.mitigation.riding import Carrier
from qshotopt.objectives.distribution import Distribution
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.calibrated import CalibratedMeter
from qshotopt.objectives.meters.checked import CheckedMeter
from qshotopt.objectives.meters.data import DataMeter, DistributionMeter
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
    if not evaluator.is_literal:
        return PlainMeter(evaluator)
    circuits = evaluator.planner.circuits
    if referenced := layer_of(evaluator.channel, Referenced):
        if isinstance(referenced, Balanced):
            referenced.probes = find_probes(circuits)
        return CalibratedMeter(Calibrator(circuits), referenced, keeps_counts)
    if isinstance(evaluator.definition.score, Distribution):
        return DistributionMeter(evaluator)
    is_data = evaluator.definition.is_data
    if is_data and evaluator.definition.loss is not None:
        return DataMeter(evaluator, keeps_counts, keeps_items, reads_all_rows)
    meter: Meter = PlainMeter(evaluator, keeps_counts, keeps_items, reads_all_rows or is_data)
    if EnergyMeter.serves(evaluator) and not (keeps_counts or keeps_items):
        meter = EnergyMeter(evaluator)
    carrier = layer_of(evaluator.channel, Carrier)
    return meter if carrier is None else CheckedMeter(meter, Calibrator(circuits), carrier)
