"""The models of qiskit-machine-learning: our loss against theirs, and whole fits."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes, z_feature_map
from qiskit.quantum_info import Pauli, SparsePauliOp
from qiskit_machine_learning.algorithms import VQC, VQR, NeuralNetworkClassifier, NeuralNetworkRegressor
from qiskit_machine_learning.circuit.library import raw_feature_vector
from qiskit_machine_learning.kernels import TrainableFidelityQuantumKernel
from qiskit_machine_learning.kernels.algorithms import QuantumKernelTrainer
from qiskit_machine_learning.neural_networks import EstimatorQNN, SamplerQNN
from qiskit_machine_learning.utils.loss_functions import Loss

from qshotopt import SantaQlaus, estimate_gradient, hosts
from qshotopt.objectives.losses import CrossEntropy, PlugInLoss, PolynomialLoss, SquaredLoss
from qshotopt.objectives.objective import definition_of
from tests.execution.fake_service import TOKEN, ibm  # noqa: F401
from tests.hosts.counting import CountingEstimator, CountingSampler, Interrupt, laying_out

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.random.default_rng(0).uniform(0, 1.5, (6, 2))
TWO, THREE, REAL = np.array([0, 1, 1, 0, 1, 0]), np.array([0, 1, 2, 2, 1, 0]), np.linspace(-0.8, 0.9, 6)
NAMES = np.array(["b", "a", "c"])[THREE]
SEVERAL = [SparsePauliOp(["ZI", "II"], [0.5, 0.5]), SparsePauliOp(["XZ", "IY"], [0.7, -0.2]), Pauli("ZZ")]
L1, L2, ENTROPY = "absolute_error", "squared_error", "cross_entropy"


def design():
    return {"feature_map": z_feature_map(2, reps=1), "ansatz": real_amplitudes(2, reps=1)}


def wiring():
    """The names sort weights first, and each list is in neither the circuit's order nor that of the names."""
    a, b, c, y, z = map(Parameter, "abcyz")
    circuit = QuantumCircuit(2)
    circuit.ry(y, 0)
    circuit.rx(a + z, 1)
    circuit.cry(c, 0, 1)
    circuit.ry(b * y, 0)
    return {"circuit": circuit, "input_params": [z, y], "weight_params": [c, a, b]}


def sampling(classes=3, **options):
    return SamplerQNN(**wiring() | {"interpret": lambda key: key % classes, "output_shape": classes} | options)


def estimating(observables=None, **options):
    return EstimatorQNN(**wiring() | options, observables=observables)


def classifier(network, loss=L2, one_hot=False):
    return NeuralNetworkClassifier(network, loss, one_hot)


def brief(**options):
    return SantaQlaus(20_000, seed=1, max_iterations=4, **options)


class Cosh(Loss):
    def evaluate(self, predict, target):
        return np.cosh(predict - target)

    def gradient(self, predict, target):
        raise AssertionError("The host's gradient is not needed.")


def assert_same_loss(model, y, data=X):
    """Returns our objective."""
    model.optimizer = lambda fun, x0, jac: (fun, hosts.recover(fun).objective)
    fun, objective = model._fit_internal(data, y)
    for weights in np.random.default_rng(1).uniform(-3, 3, (2, objective.num_parameters)):
        assert objective.exact(weights) == pytest.approx(fun(weights), abs=1e-7)
    return objective


LINEAR = type(None)
CASES = {
    "vqc": (lambda: VQC(**design()), TWO, CrossEntropy),
    "vqc, string labels": (lambda: VQC(**design(), output_shape=3), NAMES, CrossEntropy),
    "vqc, one-hot labels": (lambda: VQC(**design(), output_shape=3), np.eye(3)[THREE], CrossEntropy),
    "vqc, interpret": (lambda: VQC(**design(), output_shape=2, interpret=lambda k: k == 2), TWO, CrossEntropy),
    "vqc, L1": (lambda: VQC(**design(), output_shape=3, loss=L1), THREE, LINEAR),
    "vqc, L2 of two": (lambda: VQC(**design(), loss=L2), TWO, PolynomialLoss),
    "vqc, L2 of three": (lambda: VQC(**design(), output_shape=3, loss=L2), THREE, SquaredLoss),
    "vqc, own loss": (lambda: VQC(**design(), output_shape=3, loss=Cosh()), THREE, PlugInLoss),
    "vqc, trivial layout": (lambda: VQC(**design(), pass_manager=laying_out([0, 1])), TWO, CrossEntropy),
    "vqr": (lambda: VQR(**design()), REAL, SquaredLoss),
    "vqr, L1": (lambda: VQR(**design(), observable=SEVERAL[1], loss=L1), REAL[:, None], PlugInLoss),
    "vqr, entropy": (lambda: VQR(**design(), observable=SEVERAL[0], loss=ENTROPY), REAL + 1, PlugInLoss),
    "binary, L1": (lambda: classifier(estimating(), L1), 2 * TWO - 1, LINEAR),
    "binary, L2": (lambda: classifier(estimating()), 2 * TWO - 1, SquaredLoss),
    "binary, string labels": (lambda: classifier(estimating(), L1), NAMES[TWO], PlugInLoss),
    "multiclass, L1": (lambda: classifier(sampling(), L1), THREE, LINEAR),
    "multiclass, string labels": (lambda: classifier(sampling()), NAMES, LINEAR),
    "multiclass, own loss": (lambda: classifier(sampling(), Cosh()), THREE, LINEAR),
    "multiclass, no interpret": (lambda: classifier(SamplerQNN(**wiring())), THREE, LINEAR),
    "multiclass, tuples": (lambda: classifier(sampling(2, interpret=lambda k: (k >> 1,))), TWO, LINEAR),
    "multiclass, observables": (lambda: classifier(estimating(SEVERAL)), THREE, LINEAR),
    "multiclass, laid out": (lambda: classifier(sampling(pass_manager=laying_out([3, 0]))), THREE, LINEAR),
    "one-hot, observables, L1": (lambda: classifier(estimating(SEVERAL), L1, True), THREE, PlugInLoss),
    "one-hot, observables, L2": (lambda: classifier(estimating(SEVERAL[:2]), L2, True), TWO, SquaredLoss),
    "one-hot, observables, entropy": (lambda: classifier(estimating(SEVERAL), ENTROPY, True), THREE, PlugInLoss),
    "regressor": (lambda: NeuralNetworkRegressor(estimating(SEVERAL[1]), Cosh()), REAL, PlugInLoss),
    "regressor, observables": (lambda: NeuralNetworkRegressor(estimating(SEVERAL)), REAL, LINEAR),
    "regressor, sampler": (lambda: NeuralNetworkRegressor(sampling(), L1), REAL, LINEAR),
}


@pytest.mark.parametrize("case", CASES)
def test_the_loss_is_the_hosts_own_in_its_cheapest_form(case):
    make, y, kind = CASES[case]
    objective = assert_same_loss(make(), y)
    assert type(definition_of(objective).loss) is kind
    assert np.isfinite(brief().minimize(objective).fun)


@pytest.mark.parametrize("case", ["vqc, string labels", "vqc, L2 of two", "vqc, own loss", "binary, L1"])
def test_the_gradient_is_that_of_the_loss(case):
    make, y, _ = CASES[case]
    objective = assert_same_loss(make(), y)
    x = np.random.default_rng(2).uniform(0, 1, objective.num_parameters)
    slopes = [(objective.exact(x + step) - objective.exact(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    gradient = estimate_gradient(objective, x, 100_000, seed=1)
    assert (np.abs(gradient.value - slopes) < 4 * np.sqrt(gradient.variance) + 1e-9).all()


@pytest.mark.parametrize("one_hot", [False, True])
def test_sparse_output_changes_nothing(one_hot):
    """The host's own sparse arithmetic takes many seconds to compile, so its dense twin is the reference."""
    dense = assert_same_loss(classifier(sampling(), L2, one_hot), THREE)
    model = NeuralNetworkClassifier(sampling(sparse=True), L2, one_hot, brief(), initial_point=np.ones(3))
    assert list(model.fit(X, THREE).weights) == list(brief().minimize(dense, np.ones(3)).x)


def test_raw_feature_vector_prepares_each_row():
    model = VQC(feature_map=raw_feature_vector(4), ansatz=real_amplitudes(2, reps=1))
    data = np.hstack([X, X - 1])
    assert_same_loss(model, TWO, data)
    model.optimizer = brief(primitive=(sampler := CountingSampler()))
    assert model.fit(data, TWO).fit_result.shots == sum(sampler.shots)
    with pytest.raises(ValueError, match="row 1 of X"):
        model.fit(data * (1 - TWO[:, None]), TWO)
    with pytest.raises(ValueError, match="must come first"):
        VQC(feature_map=real_amplitudes(2, reps=0), ansatz=raw_feature_vector(4), optimizer=brief()).fit(X, TWO)


def test_measurements_in_another_order_are_followed():
    circuit = (parts := wiring())["circuit"]
    circuit.add_register(ClassicalRegister(2, "meas"))
    circuit.measure([1, 0], [0, 1])
    assert_same_loss(classifier(SamplerQNN(**parts)), THREE)


def test_vqc_and_vqr_learn():
    data = np.random.default_rng(0).uniform(0, 1.5, (30, 2))
    labels, values = np.where(data[:, 0] > 0.75, "high", "low"), 0.8 * np.cos(2 * data[:, 0])
    start = {"initial_point": np.full(4, 0.5), "optimizer": SantaQlaus(100_000, seed=1)}
    assert VQC(**design(), **start).fit(data, labels).score(data, labels) > 0.8
    assert VQR(**design(), **start, observable=SparsePauliOp("IZ")).fit(data, values).score(data, values) > 0.8


def test_fitting_spends_only_what_the_ledger_says():
    sampler, estimator = CountingSampler(), CountingEstimator()
    result = VQC(**design(), sampler=sampler, optimizer=brief()).fit(X, TWO).fit_result
    assert (sum(sampler.shots), len(sampler.shots)) == (result.shots, result.nit + 1)
    optimizer = SantaQlaus(3000, seed=1, max_iterations=1)
    result = VQR(**design(), estimator=estimator, optimizer=optimizer).fit(X, REAL).fit_result
    assert sum(estimator.shots) == result.shots == optimizer.last_result.shots


@pytest.mark.parametrize("is_set_late", [False, True])
def test_the_callback_fires_and_a_warm_start_continues(is_set_late):
    calls, optimizer = [], brief()
    model = VQC(
        **design(), optimizer=None if is_set_late else optimizer, warm_start=True, callback=lambda *c: calls.append(c)
    )
    model.optimizer = optimizer
    VQC(**design(), optimizer=optimizer, callback=lambda *call: pytest.fail("This is another model's callback."))
    first = model.fit(X, TWO).fit_result
    assert [value for _, value in calls] == [record.fun for record in first.history]
    model.fit(X, TWO)
    assert list(calls[first.nit][0]) == list(first.x) != list(model.weights)


@pytest.mark.parametrize(("kind", "y"), [(VQC, TWO), (VQR, REAL)])
def test_a_model_survives_dill_and_trains_on(tmp_path, kind, y):
    model = kind(**design(), optimizer=brief(), warm_start=True).fit(X, y)
    model.to_dill(tmp_path / "model")
    loaded = kind.from_dill(tmp_path / "model")
    assert np.array_equal(loaded.predict(X), model.predict(X))
    assert np.array_equal(loaded.fit(X, y).weights, model.fit(X, y).weights)


def test_a_token_is_warned_of_in_the_model_and_dropped_from_the_optimizer(tmp_path, ibm):  # noqa: F811
    from qiskit_ibm_runtime import SamplerV2

    with pytest.raises(UserWarning, match=r"API token.*primitive="):
        VQC(**design(), sampler=SamplerV2(mode=ibm.backend), optimizer=brief()).fit(X, TWO)
    assert not ibm.jobs
    optimizer = SantaQlaus(3000, primitive=SamplerV2(mode=ibm.backend), max_iterations=1)
    VQC(**design(), optimizer=optimizer).fit(X, TWO).to_dill(tmp_path / "model")
    assert optimizer.last_result.shots == ibm.shots
    assert TOKEN.encode() not in (tmp_path / "model").read_bytes()


def test_a_checkpoint_resumes_inside_vqc(tmp_path):
    def fit(y=TWO, **options):
        return VQC(**design(), initial_point=np.ones(4), optimizer=brief(**options)).fit(X, y).fit_result

    path, steps, whole = tmp_path / "run.json", [], fit()
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path, hook=Interrupt(2))
    with pytest.raises(ValueError, match="another run"):
        fit(1 - TWO, checkpoint=path)
    resumed = fit(checkpoint=path, hook=steps.append)
    assert (list(resumed.x), resumed.shots, len(steps)) == (list(whole.x), whole.shots, whole.nit - 2)


def own_register():
    circuit = (parts := wiring())["circuit"]
    circuit.add_register(ClassicalRegister(2, "c"))
    circuit.measure([0, 1], [0, 1])
    return classifier(SamplerQNN(**parts))


TRAPS = {
    "class 2.*output_shape=3": (lambda: VQC(**design()), THREE),
    "wrong bits.*backend=": (lambda: VQC(**design(), pass_manager=laying_out([1, 0])), TWO),
    r"qubits \[0\].*apply_layout": (lambda: classifier(estimating(pass_manager=laying_out([2, 1]))), 2 * TWO - 1),
    "not mapped.*observable= to VQR": (lambda: VQR(**design(), pass_manager=laying_out([2, 1])), REAL),
    r"predict\(\) will fail": (lambda: VQR(**design(), pass_manager=laying_out([0, 1])), REAL),
    "pools the counts.*'meas'": (own_register, THREE),
}


@pytest.mark.parametrize("message", TRAPS)
def test_a_trap_is_warned_of_before_any_shot(message):
    make, y = TRAPS[message]
    model, sampler = make(), CountingSampler()
    model.optimizer = brief(primitive=sampler)
    with pytest.raises(UserWarning, match=message):
        model.fit(X, y)
    assert not sampler.shots


@pytest.mark.parametrize("message", list(TRAPS)[:3])
def test_in_a_trap_the_loss_is_still_the_hosts_own(message):
    make, y = TRAPS[message]
    with pytest.warns(UserWarning, match=message):
        objective = assert_same_loss(make(), y)
    assert np.isfinite(brief().minimize(objective).fun)


def test_a_class_that_is_never_predicted_costs_what_the_model_says():
    with pytest.warns(UserWarning, match="class 2"):
        objective = assert_same_loss(VQC(**design()), THREE)
    result = brief().minimize(objective)
    assert result.fun == pytest.approx(objective.exact(result.x), abs=0.5) and result.fun > 11


def test_vqr_with_a_pass_manager_maps_an_observable_that_it_is_given():
    def objective(**options):
        model = VQR(**design(), observable=SEVERAL[1], estimator=CountingEstimator(), **options)
        model.optimizer = lambda fun, x0, jac: hosts.recover(fun).objective
        return model._fit_internal(X, REAL)

    assert objective(pass_manager=laying_out([3, 1])).exact(REAL[:4]) == pytest.approx(objective().exact(REAL[:4]))


def loss_of(function):
    return type("Own", (Cosh,), {"evaluate": staticmethod(function)})()


class Squashed(EstimatorQNN):
    def _forward(self, input_data, weights):
        return np.tanh(super()._forward(input_data, weights))


REFUSALS = {
    "one_hot=True": (lambda: classifier(sampling(), ENTROPY), THREE),
    r"shape \(6, 3\).*Supervised": (lambda: NeuralNetworkRegressor(estimating(SEVERAL)), np.eye(3)[THREE]),
    "3 outputs, but y has 2": (lambda: classifier(sampling(), L2, True), TWO),
    "0 to 2, got 3 for 3": (lambda: VQC(**design(), output_shape=4), THREE),
    "a loss for each row": (lambda: VQR(**design(), loss=loss_of(lambda f, y: np.mean(f - y))), REAL),
    "that row alone": (lambda: VQR(**design(), loss=loss_of(lambda f, y: (f - y) ** 2 / len(y))), REAL),
    "not finite at": (lambda: VQC(**design(), loss=loss_of(lambda p, y: -y * np.log(p))), TWO),
    "y must": (lambda: VQR(**design()), REAL * np.nan),
    "2 qubits.*apply_layout": (
        lambda: NeuralNetworkRegressor(estimating(Pauli("ZZ"), pass_manager=laying_out([2, 1]))),
        REAL,
    ),
    "Squashed computes": (lambda: NeuralNetworkRegressor(Squashed(**wiring())), REAL),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_trained_is_refused_before_any_shot(message):
    make, y = REFUSALS[message]
    model, sampler = make(), CountingSampler()
    model.optimizer = brief(primitive=sampler)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(X, y)
    assert not sampler.shots


def test_the_kernel_trainer_is_a_cost_function_like_any_other():
    feature_map = QuantumCircuit(1)
    feature_map.ry(weight := Parameter("weight"), 0)
    feature_map.rz(Parameter("feature"), 0)
    kernel = TrainableFidelityQuantumKernel(feature_map=feature_map, training_parameters=[weight])
    trainer = QuantumKernelTrainer(kernel, optimizer=SantaQlaus(3000, seed=1), initial_point=[0.7])
    trainer.optimizer.max_iterations = 6
    assert 0.8 < trainer.fit(np.array([[0.1], [3.0]]), np.array([0, 1])).optimal_point[0] < 2.4  # The best is pi / 2.
