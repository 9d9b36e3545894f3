"""The value without mitigation: that it is reported, and that it gets a caution where noise has biased it."""

import re

import numpy as np
import pytest
from qiskit_aer.noise import NoiseModel

from qshotopt import (
    BatchSampler,
    ProbabilisticErrorCancellation,
    ReadoutCorrection,
    ReferenceCorrection,
    SantaQlaus,
    ZeroNoiseExtrapolation,
    cnot_noise,
    estimate_value,
    load_backend,
    task,
)
from tests.estimation.mitigated import CountingSampler, X, energy

BOGOTA = {"backend": "ibmq_bogota", "seed": 1}
H2_X = [0.2, 0.0, 0.0]


def cancellation():
    return ProbabilisticErrorCancellation(load_backend("ibmq_bogota").options.noise_model)


def named_bias(found):
    (caution,) = found.cautions
    assert "mitigation='auto'" in caution
    return float(re.search(r"roughly (\S+),", caution)[1])


@pytest.mark.parametrize(
    "others",
    [list, lambda: [ZeroNoiseExtrapolation()], lambda: [cancellation()], lambda: [ReferenceCorrection()]],
    ids=["alone", "extrapolation", "cancellation", "reference"],
)
def test_the_raw_value_is_that_of_an_unmitigated_estimate(others):
    plain = estimate_value(energy(), X, 1e8, **BOGOTA)
    found = estimate_value(energy(), X, 4e5, mitigation=[ReadoutCorrection(), *others()], **BOGOTA)
    assert abs(found.raw_value - plain.value) < 4 * found.raw_stderr < abs(found.value - plain.value)


def test_a_loss_on_data_has_a_raw_value_too():
    loss = task("regression").objective
    x = np.ones(loss.num_parameters)
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.7, 0.3], [0.05, 0.95]])
    options = {"primitive": BatchSampler(noise_model=noise), "seed": 1}
    plain = estimate_value(loss, x, 1e6, **options)
    found = estimate_value(loss, x, 1e6, mitigation="auto", **options)
    assert abs(found.raw_value - plain.value) < 6 * plain.stderr < abs(found.value - plain.value)
    assert abs(found.value - loss.exact(x)) < 4 * found.stderr


def test_without_the_factor_1_there_is_no_raw_value():
    found = estimate_value(energy(), X, 1000, mitigation=ZeroNoiseExtrapolation((3, 5)), **BOGOTA)
    assert np.isnan(found.raw_value)
    assert np.isfinite(found.value)


@pytest.mark.parametrize(
    ("objective", "x", "mitigation"),
    [
        (task("h2").objective, H2_X, None),
        (task("h2").objective, H2_X, [ReadoutCorrection(), ZeroNoiseExtrapolation()]),
        (task("tfim:4", ansatz="real_amplitudes:1").objective, [0.9] * 4 + [0.6] * 4, None),
    ],
)
def test_a_biased_value_gets_a_caution_that_names_the_bias(objective, x, mitigation):
    found = estimate_value(objective, x, 1e7, mitigation=mitigation, **BOGOTA)
    assert named_bias(found) == pytest.approx(found.value - objective.exact(x), rel=0.4)


def test_what_extrapolation_leaves_is_flagged_at_few_shots_but_not_where_it_is_nothing():
    options = {"mitigation": [ReadoutCorrection(), ZeroNoiseExtrapolation()], "backend": "ibmq_bogota"}
    found = [estimate_value(task("h2").objective, H2_X, 3e4, seed=seed, **options) for seed in range(10)]
    assert sum(bool(each.cautions) for each in found) >= 8
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.9, 0.1], [0.1, 0.9]])
    options = {"mitigation": options["mitigation"], "primitive": BatchSampler(noise_model=noise), "seed": 1}
    assert not estimate_value(task("h2").objective, H2_X, 1e8, **options).cautions


def test_a_bias_below_the_error_bar_gets_none():
    slight = BatchSampler(noise_model=cnot_noise(1e-5))
    assert not estimate_value(task("h2").objective, H2_X, 1e5, primitive=slight, seed=1).cautions
    assert not estimate_value(energy(), X, 1e5, mitigation=[ReadoutCorrection(), cancellation()], **BOGOTA).cautions


def test_in_a_run_the_check_is_on_the_bill_and_takes_no_job():
    sampler = CountingSampler(noise_model=cnot_noise(0.02))
    optimizer = SantaQlaus(20_000, primitive=sampler, final_share=0.5, max_iterations=3, seed=1)
    result = optimizer.minimize(task("h2").objective, H2_X)
    assert named_bias(result) > 0.1
    assert (result.shots, result.jobs) == (sampler.shots, sampler.jobs)
    assert result.raw_fun == result.fun
