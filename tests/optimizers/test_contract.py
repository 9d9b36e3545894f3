"""The promises that every optimizer in the registry keeps, with its defaults and with its published settings."""

import copy
import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes, z_feature_map
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_machine_learning.algorithms import VQC

import qshotopt
from qshotopt import NFT, SGLBO, Classes, Energy, Optimizer, ReadoutCorrection, ScaledParameterShift, Supervised
from qshotopt.optimizers.registry import OPTIMIZERS
from tests.hosts.counting import CountingEstimator
from tests.optimizers.rig import X0, Meter, ansatz, bill, contents, energy, regression

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

H = SparsePauliOp(["ZZ", "XI", "IX", "IZ"], [1, 0.5, 0.5, 0.3])
GROUND, START = np.linalg.eigvalsh(H.to_matrix())[0], [0.3, -0.2, 0.5, 0.1]
ENERGY, REGRESSION = Energy(real_amplitudes(2, reps=1), H), regression(10)
CUT = SparsePauliOp(["ZZI", "IZZ"], [1, 2])
QAOA = Energy(qaoa_ansatz(CUT, 1), CUT)
ENSEMBLE = qshotopt.autoencoder(real_amplitudes(2, reps=1), [[1, 0, 0, 0], [0.6, 0, 0, 0.8]], trash=[1])
FEATURES = np.column_stack([[0, 0.1, 0.2, 0.3, 1.2, 1.3, 1.4, 1.5], np.tile([0.0, 0.2], 4)])
LABELS = np.arange(8) // 4


def line_fit(**options):
    """Best at weights that sum to 1, and started far from there."""
    feature, weights, circuit = Parameter("feature"), ParameterVector("w", 2), QuantumCircuit(1)
    for angle in (feature, *weights):
        circuit.ry(angle, 0)
    inputs = np.linspace(0, 3, 12)
    options = {"observable": "Z", "y": np.cos(inputs + 1)} | options
    return Supervised(circuit, X=inputs, inputs=[feature], **options)


@pytest.fixture(params=OPTIMIZERS)
def method(request):
    return OPTIMIZERS[request.param]


@pytest.fixture(params=["default", "paper"])
def make(request, method):
    return method if request.param == "default" else method.paper


def assert_spent_well(optimizer, result):
    """Every job is of an iteration, but for the final estimate's."""
    jobs = np.diff([0, *(record.jobs for record in result.history), result.jobs])
    assert result.nit > 0 and 1 <= jobs[-1] <= 3
    assert set(jobs[:-1]) <= ({2, 3, 4, 5, 6, 7} if isinstance(optimizer, SGLBO) else {1})
    assert np.isfinite([*result.x, result.fun, result.fun_stderr]).all()


def test_the_registry_holds_every_public_method():
    public = [getattr(qshotopt, name) for name in qshotopt.__all__]
    methods = {each for each in public if isinstance(each, type) and issubclass(each, Optimizer)}
    assert methods - {Optimizer, qshotopt.GradientOptimizer, qshotopt.QiskitOptimizer} == set(OPTIMIZERS.values())


# The budget is a hard cap, the ledger is true, and an iteration is one job.


@pytest.mark.parametrize("objective", [ENERGY, REGRESSION], ids=["energy", "data"])
def test_the_ledger_is_what_the_sampler_ran_and_nearly_the_budget(make, objective):
    budget = 151 * objective.num_parameters + 200
    optimizer = make(budget, primitive=Meter(), seed=0)
    result = optimizer.minimize(objective)
    assert bill(result) == bill(optimizer.primitive)
    assert 0.95 * budget <= result.shots <= budget
    assert_spent_well(optimizer, result)


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(budget=st.integers(400, 900), objective=st.sampled_from([ENERGY, QAOA, ENSEMBLE]), is_published=st.booleans())
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_any_budget_is_kept_and_nearly_used(name, budget, objective, is_published):
    optimizer = (OPTIMIZERS[name].paper if is_published else OPTIMIZERS[name])(budget, seed=budget)
    result = optimizer.minimize(objective)
    assert 0.95 * budget <= result.shots <= budget
    assert_spent_well(optimizer, result)


def test_the_cap_holds_on_a_sampler_that_rounds_up(method):
    optimizer = method(40_000, primitive=Meter(multiple=128), seed=0)
    result = optimizer.minimize(energy())
    assert bill(result) == bill(optimizer.primitive) and 36_000 <= result.shots <= 40_000
    assert_spent_well(optimizer, result)


def test_the_ledger_is_true_on_an_estimator(method):
    optimizer = method(400, primitive=CountingEstimator(), seed=0, max_iterations=3)
    result = optimizer.minimize(energy())
    assert (result.shots, result.jobs) == (sum(optimizer.primitive.shots), len(optimizer.primitive.shots))
    assert result.shots <= 400


def test_a_time_cap_is_kept_and_nearly_used(make):
    optimizer = make(qpu_seconds=50, seed=0)
    result = optimizer.minimize(ENERGY, START)
    assert 47 <= result.qpu_seconds <= 50
    assert_spent_well(optimizer, result)


def test_the_defaults_spend_capped_time_on_shots_and_reach_the_ground(method):
    result = method(qpu_seconds=150, seed=0).minimize(ENERGY, START)
    assert result.jobs * 2 < 0.75 * 150 and ENERGY.exact(result.x) - GROUND < 0.15


def test_the_shots_of_mitigation_are_within_the_cap(method):
    optimizer = method(6000, primitive=Meter(), mitigation=ReadoutCorrection(), seed=0, min_job_shots=500)
    result = optimizer.minimize(energy())
    assert bill(result) == bill(optimizer.primitive) and 5700 <= result.shots <= 6000


# A seed reproduces a run, and spent shots are never lost.


def test_a_seed_reproduces_a_run_and_another_does_not(make):
    first, other = make(20_000, seed=1, max_iterations=4), make(20_000, seed=2, max_iterations=4)
    results = [contents(optimizer.minimize(ENERGY, START)) for optimizer in (first, first, other)]
    assert results[0] == results[1] and results[0][0]["x"] != results[2][0]["x"]


@pytest.mark.parametrize("objective", [ENERGY, REGRESSION], ids=["energy", "data"])
def test_a_resumed_run_ends_where_a_whole_one_does(make, objective, tmp_path):
    """The third and the tenth job are in the middle of two iterations of SGLBO."""
    options = {"shot_budget": 100_000, "seed": 1, "suffix_average": 0.5}
    options["max_iterations"] = 2 if isinstance(make(10), SGLBO) else 11
    whole = make(**options, primitive=Meter()).minimize(objective)
    meter = Meter(faults={2: KeyboardInterrupt(), 10: ConnectionError()})
    for error in (KeyboardInterrupt, ConnectionError):
        optimizer = make(**options, primitive=meter, checkpoint=tmp_path / "run.json")
        with pytest.raises(error):
            optimizer.minimize(objective)
        assert bill(optimizer.last_result) == bill(meter)
    resumed = make(**options, primitive=meter, checkpoint=tmp_path / "run.json").minimize(objective)
    assert contents(resumed) == contents(whole) and bill(meter) == bill(whole)


def test_a_run_that_is_resumed_at_every_iteration_ends_where_a_whole_one_does(method, tmp_path):
    """This passes through each method's stages, to the end of its budget."""
    options = {"shot_budget": 3000, "seed": 1, "min_job_shots": 100 if method is SGLBO else 300}
    whole = method(**options).minimize(ENERGY)
    optimizer = method(**options, checkpoint=tmp_path / "run.json", hook=lambda record: 1 / 0)
    for _ in range(whole.nit):
        with pytest.raises(ZeroDivisionError):
            optimizer.minimize(ENERGY)
    assert contents(optimizer.minimize(ENERGY)) == contents(whole)


def test_an_update_leaves_the_old_state_as_it_was(make):
    """A failed step is taken again from that state."""
    optimizer = make(20_000, seed=0, max_iterations=3)
    update = optimizer.update

    def checked(state, *rest):
        before, after = copy.deepcopy(state), update(state, *rest)
        np.testing.assert_equal(state, before)
        return after

    optimizer.update = checked
    assert optimizer.minimize(ENERGY).nit == 3


# Nothing is spent before the input is checked.


def test_every_numeric_option_refuses_a_bad_value_by_name(method):
    fields = [field for field in dataclasses.fields(method) if field.init]
    for name in (field.name for field in fields if re.search(r"\b(int|float)\b", str(field.type))):
        for value in (-1, float("nan"), "many"):
            with pytest.raises((ValueError, TypeError), match=name):
                method(**{"shot_budget": 1000, name: value})


@pytest.mark.parametrize("x0", [[0.1], [np.nan, 0.0]])
def test_a_bad_start_is_refused_before_any_shot(method, x0):
    meter = Meter()
    with pytest.raises(ValueError, match="x0"):
        method(1000, primitive=meter).minimize(energy(), x0)
    assert meter.calls == 0


@pytest.mark.parametrize("objective", [ENERGY, REGRESSION], ids=["energy", "data"])
def test_a_budget_below_one_step_is_refused_with_one_that_suffices(make, objective):
    meter = Meter()
    with pytest.raises(ValueError, match="shot_budget=5 is below one step") as refusal:
        make(5, primitive=meter, seed=0).minimize(objective)
    assert meter.calls == 0
    enough = int(re.search(r"takes (\d+) shots", str(refusal.value))[1])
    result = make(enough, primitive=meter, seed=0).minimize(objective)
    assert result.nit >= 1 and result.shots == meter.shots <= enough


# The defaults work, in any units.


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e4)])
def test_the_defaults_find_the_ground_state_in_any_units(method, scale, offset):
    objective = Energy(real_amplitudes(2, reps=1), scale * H + SparsePauliOp("II", offset))
    result = method(20_000, seed=0).minimize(objective, START)
    assert ENERGY.exact(START) - GROUND > 2.5 and ENERGY.exact(result.x) - GROUND < 0.15
    assert abs(result.fun - objective.exact(result.x)) < 5 * result.fun_stderr


@pytest.mark.parametrize("rate", [0.01, 100])
def test_the_units_of_the_parameters_do_not_matter(method, rate):
    circuit = real_amplitudes(2, reps=1)
    circuit = circuit.assign_parameters([rate * angle for angle in ParameterVector("slow", 4)])
    result = method(20_000, seed=0).minimize(Energy(circuit, H), np.divide(START, rate))
    assert ENERGY.exact(result.x * rate) - GROUND < 0.15


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_defaults_fit_data_in_any_units(method, scale):
    objective = line_fit(observable={"Z": scale}, y=scale * np.cos(np.linspace(0, 3, 12) + 1))
    result = method(15_000, seed=0).minimize(objective, [-0.5, -0.4])
    assert objective.exact(result.x) < 0.05 * objective.exact([-0.5, -0.4])


def test_the_defaults_compress_quantum_data(method):
    result = method(15_000, seed=0).minimize(ENSEMBLE, [1.0, 2.0, 0.5, 0.5])
    assert ENSEMBLE.exact([1.0, 2.0, 0.5, 0.5]) > 0.5 and ENSEMBLE.exact(result.x) < 0.05


# Hosts.


def test_it_is_the_only_change_to_vqe(make):
    optimizer = make(20_000, seed=0, max_iterations=6)
    vqe = VQE(StatevectorEstimator(), real_amplitudes(2, reps=1), optimizer, initial_point=START)
    found = vqe.compute_minimum_eigenvalue(H)
    alone = make(20_000, seed=0, max_iterations=6).minimize(ENERGY, START)
    assert contents(optimizer.last_result) == contents(alone)
    assert (found.eigenvalue, found.optimal_point.tolist()) == (alone.fun, alone.x.tolist())


def classifier(optimizer, loss):
    design = {"feature_map": z_feature_map(2, reps=1), "ansatz": real_amplitudes(2, reps=1)}
    return VQC(**design, loss=loss, optimizer=optimizer, initial_point=np.array(START))


def test_it_trains_vqc(method):
    loss = "squared_error" if method is NFT else "cross_entropy"
    model = classifier(method(40_000, seed=0), loss).fit(FEATURES, LABELS)
    assert model.score(FEATURES, LABELS) >= 7 / 8 and 38_000 <= model.optimizer.last_result.shots <= 40_000


def test_its_published_settings_run_inside_vqc(method):
    model = classifier(method.paper(50_000, seed=0, max_iterations=3), "squared_error").fit(FEATURES, LABELS)
    assert model.optimizer.last_result.nit == 3 and np.array_equal(model.weights, model.optimizer.last_result.x)


# Shared options, and awkward objectives.


def test_suffix_averaging_returns_the_mean_of_the_last_iterates(make):
    result = make(100_000, seed=0, max_iterations=4, suffix_average=0.5).minimize(ENERGY, START)
    assert result.x == pytest.approx((result.history[2].x + result.history[3].x) / 2)


def test_the_iterates_stay_within_bounds(method):
    result = method(20_000, seed=0, max_iterations=10).minimize(ENERGY, START, bounds=[(-0.2, 0.5)] * 4)
    iterates = np.array([record.x for record in result.history])
    assert iterates.min() >= -0.2 and iterates.max() <= 0.5


@pytest.mark.parametrize("method", [method for method in OPTIMIZERS.values() if method is not NFT])
def test_a_gradient_method_takes_teos_estimator_as_its_rule(method):
    plain, scaled = (
        method(20_000, seed=0, max_iterations=30, **options).minimize(ENERGY, START)
        for options in ({}, {"rule": ScaledParameterShift()})
    )
    assert np.isfinite(scaled.x).all() and not np.array_equal(plain.x, scaled.x)


def flat(observable):
    """Nothing depends on the angles. X is always 1, and Z is pure noise."""
    circuit = QuantumCircuit(1)
    for angle in ParameterVector("a", 2):
        circuit.rz(angle, 0)
    circuit.ry(np.pi / 2, 0)
    return Energy(circuit, observable)


def certain():
    """At 0, the shifted circuits always read the same, so the gradient is steep and has no variance."""
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)
    return Energy(circuit, "X")


@pytest.mark.parametrize("objective", [flat("X"), flat("Z"), certain()], ids=["both", "gradient", "variance"])
def test_a_vanishing_gradient_or_variance_gives_no_nan_and_no_runaway(make, objective):
    result = make(200_000, seed=0, max_iterations=8).minimize(objective, np.zeros(objective.num_parameters))
    steps = np.diff([0, *(record.shots for record in result.history)])
    assert result.nit == 8 and steps.max() <= 0.11 * 200_000
    assert np.isfinite([result.fun, result.fun_stderr]).all() and np.abs(result.x).max() < 30


def test_a_parameter_out_of_reach_does_no_harm(method):
    result = method(4000, seed=0).minimize(Energy(ansatz(), "IZ"), X0)
    assert np.cos(result.x[0]) < -0.9 and np.isfinite(result.x).all()


def test_a_loss_with_poles_and_a_trained_weight_is_lowered_or_refused_before_any_shot(method):
    objectives = [
        line_fit(observable=Classes(2, [0]), y=np.arange(12) // 6, loss="cross_entropy"),
        line_fit(observable=SparsePauliOp(["Z"], np.array([Parameter("weight")])), regularization=0.01),
    ]
    for objective, x0 in zip(objectives, ([1.0, 1.0], [0.0, 0.0, 0.5]), strict=True):
        if method is NFT:
            with pytest.raises(ValueError, match=r"NFT needs .* Use .*SantaQlaus"):
                method(4000, primitive=Meter(faults={0: AssertionError()})).minimize(objective, x0)
        else:
            assert objective.exact(method(4000, seed=0).minimize(objective, x0).x) < 0.7 * objective.exact(x0)
