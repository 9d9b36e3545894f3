import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes, z_feature_map

from qshotopt import Classes, ReadoutCorrection, Scheme, Supervised
from qshotopt.estimation.mitigation.channel import Channel, open_channel
from qshotopt.execution.connect import connect
from qshotopt.execution.service import Ticket
from qshotopt.objectives.evaluation import Evaluator
from qshotopt.objectives.meters.choice import meter_for
from qshotopt.objectives.meters.data import DataMeter, _systematic_sample
from qshotopt.objectives.objective import definition_of

RNG = np.random.default_rng(5)
ROWS = RNG.uniform(0, 1.5, (200, 2))
FEATURES = z_feature_map(2, reps=1)
POINT = np.array([0.3, 1.0, -0.6, 0.8])


def supervised(observable, y, loss, **options):
    circuit = FEATURES.compose(real_amplitudes(2, reps=1))
    return Supervised(circuit, observable, ROWS, y, inputs=FEATURES.parameters, loss=loss, **options)


OUTPUTS = definition_of(supervised("IZ", ROWS[:, 0], "squared")).exact_outputs(POINT)[:, 0]
UNEVEN = RNG.exponential(size=200) ** 3
CASES = {
    "squared": lambda: supervised("IZ", np.sign(OUTPUTS), "squared", regularization=0.1),
    "squared, weighted": lambda: supervised("IZ", np.sign(OUTPUTS), "squared", weights=UNEVEN),
    "linear, weighted": lambda: supervised("IZ", np.sign(OUTPUTS), "linear", weights=UNEVEN),
    "absolute, at its kink": lambda: supervised("IZ", OUTPUTS + 0.02 * np.cos(np.arange(200)), "absolute"),
    "cross-entropy": lambda: supervised(Classes(4, [0, 1]), np.arange(200) % 4, "cross_entropy"),
}


def meter_of(objective, **options):
    return meter_for(Evaluator(objective, Channel(connect(None, None)), Scheme()), **options)


def measured(meter, shots, rng):
    tally = meter.begin(POINT)
    planned = meter.plan(tally, shots, rng)
    assert 0.8 * shots <= planned.job.shots <= 1.01 * shots
    return meter.run(tally, planned, rng, Ticket())


@pytest.mark.parametrize("shots", [200, 5000])
@pytest.mark.parametrize("case", CASES)
def test_two_standard_errors_hold_the_exact_loss_and_are_not_idly_wide(case, shots):
    objective, rng = CASES[case](), np.random.default_rng(1)
    meter = meter_of(objective)
    reports = [meter.report(measured(meter, shots, rng)) for _ in range(120)]
    scores = np.abs([(each.value - objective.exact(POINT)) / each.stderr for each in reports])
    assert np.mean(scores <= 2) > 0.85
    assert np.median(scores) > 0.3


def test_a_bias_beyond_the_bar_gets_a_caution():
    rng = np.random.default_rng(1)
    biased, unbiased = (meter_of(CASES[case]()) for case in ("absolute, at its kink", "squared"))
    assert "bias" in biased.report(measured(biased, 5000, rng)).cautions[0]
    assert unbiased.report(measured(unbiased, 5000, rng)).cautions == ()


def test_kept_items_are_the_terms_of_each_measured_row():
    meter = meter_of(supervised("IZ", OUTPUTS, "absolute"), keeps_items=True)
    rows, means = np.reshape(measured(meter, 10**6, np.random.default_rng(1))["items"], (-1, 2)).T
    assert rows.tolist() == list(range(200))
    np.testing.assert_allclose(means, OUTPUTS, atol=0.07)


@settings(derandomize=True, max_examples=10, database=None, deadline=None)
@given(st.lists(st.sampled_from([0.0, 0.1, 0.35, 0.9, 1.0]), min_size=1, max_size=8))
def test_each_row_is_drawn_with_its_chance(chances):
    rng = np.random.default_rng(0)
    drawn = np.concatenate([_systematic_sample(np.array(chances), rng) for _ in range(1000)])
    np.testing.assert_allclose(np.bincount(drawn, minlength=len(chances)) / 1000, chances, atol=0.07)


def test_jobs_that_share_a_calibration_do_not_average_its_error_away():
    objective = Supervised(real_amplitudes(1, reps=0), "Z", np.zeros((1, 0)), [-1.0], inputs=[])
    channel = open_channel(connect(None, "ibmq_bogota"), ReadoutCorrection())
    meter = meter_for(Evaluator(objective, channel, Scheme()))
    assert isinstance(meter, DataMeter)
    rng = np.random.default_rng(0)
    fresh = channel.state()
    found = []
    for _ in range(150):
        channel.restore(fresh)
        tally = meter.begin(np.array([0.1]))
        for _ in range(5):
            tally = meter.run(tally, meter.plan(tally, 20_000, rng), rng, Ticket())
        found.append(meter.report(tally))
    spread = np.std([each.value for each in found])
    assert np.mean([each.stderr for each in found]) == pytest.approx(spread, rel=0.2)
