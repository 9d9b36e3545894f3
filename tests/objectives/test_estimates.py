"""`estimate_value` with a target, and with commuting bases."""

import re

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler

from qshotopt import CVaR, Energy, ReadoutCorrection, Scheme, estimate_value
from qshotopt.estimation.mitigation.channel import open_channel
from qshotopt.execution.connect import connect
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.plain import PlainMeter

ANSATZ = real_amplitudes(2, reps=1)
HEISENBERG = Energy(ANSATZ, {"XX": 1.0, "YY": 1.0, "ZZ": 1.0})
X = [0.4, 1.1, -0.7, 0.9]


@pytest.mark.parametrize("objective", [HEISENBERG, CVaR(ANSATZ, {"ZZ": 1.0, "ZI": 0.5}, 0.8)])
def test_a_target_is_reached_with_about_the_shots_that_it_needs(objective):
    needed = 1e8 * (estimate_value(objective, X, 1e8, seed=0).stderr / 0.002) ** 2
    found = estimate_value(objective, X, 1e9, target_stderr=0.002, seed=1)
    assert found.stderr <= 0.002
    assert found.shots == pytest.approx(needed, rel=0.25)
    assert found.value == pytest.approx(objective.exact(X), abs=0.008)
    assert (found.raw_value, found.raw_stderr, found.cautions) == (found.value, found.stderr, ())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"primitive": StatevectorSampler()},
        {"primitive": StatevectorEstimator()},
        {"mitigation": ReadoutCorrection()},
    ],
)
def test_with_a_target_the_shots_are_a_cap_and_a_caution_names_those_that_it_takes(options):
    found = estimate_value(HEISENBERG, X, 5001, target_stderr=0.001, seed=1, **options)
    assert 4000 < found.shots <= 5001
    (caution,) = found.cautions
    needed = float(re.search(r"about (\S+) shots", caution)[1])
    assert needed == pytest.approx(found.shots * (found.stderr / 0.001) ** 2, rel=0.1)


def test_commuting_bases_trade_gates_for_shots():
    plain, joint = (estimate_value(HEISENBERG, X, 1e5, bases=kind, seed=1) for kind in ("qubit_wise", "commuting"))
    assert (plain.added_gates, joint.added_gates) == (0, 1)
    assert joint.stderr < 0.8 * plain.stderr
    assert joint.value == pytest.approx(HEISENBERG.exact(X), abs=4 * joint.stderr)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_stderr": 0}, "target_stderr must be a finite number above 0"),
        ({"target_stderr": np.nan}, "target_stderr must be a finite number above 0"),
        ({"bases": "general"}, "bases must be .*commuting"),
        ({"target_stderr": 0.1, "mitigation": ReadoutCorrection()}, "shots must be at least 202"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        estimate_value(HEISENBERG, X, 100, **options)


def test_jobs_that_share_a_calibration_do_not_average_its_error_away():
    energy = Energy(real_amplitudes(1, reps=0), "Z")
    channel = open_channel(connect(None, "ibmq_bogota"), ReadoutCorrection())
    meter = PlainMeter(Evaluator(energy, channel, Scheme()))
    rng = np.random.default_rng(0)
    fresh = channel.state()
    found = []
    for _ in range(200):
        channel.restore(fresh)
        tally = meter.begin(np.array([0.1]))
        for _ in range(5):
            tally = meter.run(tally, meter.plan(tally, 20_000, rng), rng, Ticket())
        found.append(meter.report(tally))
    spread = np.std([each.value for each in found])
    assert np.mean([each.stderr for each in found]) == pytest.approx(spread, rel=0.2)
