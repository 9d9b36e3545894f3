"""Cost functions that are not a weighted sum of expectations on fixed circuits, against their exact values."""

import itertools
import threading

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_ibm_runtime import EstimatorV2, SamplerV2
from scipy.optimize import minimize

from qshotopt import NFT, ReadoutCorrection, SantaQlaus, hosts
from qshotopt.execution.service import Ticket
from qshotopt.hosts.functions.affine import Affine
from qshotopt.hosts.functions.chain_rule import ChainRule
from qshotopt.hosts.functions.differences import Differences
from qshotopt.runs.opening import open_run
from tests.execution.fake_service import ibm  # noqa: F401
from tests.hosts.counting import CountingEstimator, CountingSampler, Interrupt
from tests.hosts.test_cost_function import ANSATZ, DATA, ENCODED, X0, H, by_hand, flipped

MEASURED = ANSATZ.measure_all(inplace=False)
UNDONE = ANSATZ.compose(flipped(ANSATZ, 0).assign_parameters([1, 2, 3, 4]).inverse())
OVERLAP = UNDONE.measure_all(inplace=False)
SCORES = np.array([0.3, -1, 2, 0.5])


class Primitives:
    """What a function measures with."""

    def __init__(self, estimator=None, sampler=None):
        self.estimator = estimator or StatevectorEstimator()
        self.sampler = sampler or StatevectorSampler()

    def mean(self, circuit, observable, x=None):
        return self.estimator.run([(circuit, observable, x)]).result()[0].data.evs

    def shares(self, circuit, x=None):
        """It divides by the shots that it asked for, as many programs do."""
        counts = self.sampler.run([(circuit, x)], shots=200).result()[0].data.meas.get_int_counts()
        return np.array([counts.get(outcome, 0) for outcome in range(4)]) / 200


class Exact(Primitives):
    def shares(self, circuit, x=None):
        bare = circuit.remove_final_measurements(inplace=False)
        return Statevector(bare if x is None else bare.assign_parameters(x)).probabilities()


def squared_error(x, p):
    return np.mean((p.mean(ENCODED, "ZZ", [[*row, *x] for row in DATA]) - [0.5, -0.2, 0.1]) ** 2)


def mean_of_counts(x, p):
    return p.shares(MEASURED, x) @ SCORES


def with_overlap(x, p):
    return p.mean(ANSATZ, H, x) + 2 * p.shares(OVERLAP, x)[0]


def curved_angles(x, p):
    return p.mean(ANSATZ, H, x + 0.3 * np.sin(x))


def rebuilt_in_rounds(x, p):
    circuit = by_hand(x, extra=False)
    circuit.ry(np.sin(x[0]), 1)
    return p.mean(circuit, H) + p.shares(circuit.measure_all(inplace=False)) @ SCORES


FUNCTIONS = {
    "squared error": (squared_error, ChainRule),
    "variance": (lambda x, p: p.mean(ANSATZ, H @ H, x) - p.mean(ANSATZ, H, x) ** 2, ChainRule),
    "tanh": (lambda x, p: np.prod(np.tanh(p.mean(ANSATZ, ["ZZ", "XI", "IZ"], x))), ChainRule),
    "rounded": (lambda x, p: np.round(p.mean(ANSATZ, H, x), 5), ChainRule),
    "weight in x": (lambda x, p: x[0] * p.mean(ANSATZ, H, x) + 0.3 * np.abs(x).sum(), ChainRule),
    "mean of counts": (mean_of_counts, ChainRule),
    "distance of counts": (lambda x, p: np.sum((p.shares(MEASURED, x) - [0.1, 0.2, 0.3, 0.4]) ** 2), ChainRule),
    "with overlap": (with_overlap, ChainRule),
    "curved angles": (curved_angles, Differences),
    "observable in x": (lambda x, p: p.mean(ANSATZ, {"ZZ": 1, "XI": x[0]}, x), Differences),
    "two ansatzes": (lambda x, p: p.mean(ANSATZ, H, x) * p.mean(efficient_su2(1, reps=1), "Z", x), ChainRule),
    "rebuilt in rounds": (rebuilt_in_rounds, Differences),
}


def estimates(cost, count, shots, draws=None, **options):
    host = hosts.recover(cost, X0, (Primitives(),))
    evaluator = open_run(SantaQlaus(10**7, seed=0), host, X0).context._evaluator
    rng = np.random.default_rng(1)
    plans = (evaluator.plan(X0[None], np.arange(1), shots, draws, rng) for _ in range(count))
    return host, [evaluator.run(plan, rng, Ticket(), **options) for plan in plans]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_gradient_and_its_variance_are_those_of_the_function(name):
    cost, route = FUNCTIONS[name]
    exact = np.array([(cost(X0 + step, Exact()) - cost(X0 - step, Exact())) / 2e-2 for step in 1e-2 * np.eye(4)])
    host, found = estimates(cost, 12, 1000, np.full(4, 600))
    assert type(host.route) is route
    if route is ChainRule and name != "rounded":
        assert (host.route.slope_share == 0) == (name in ("weight in x", "mean of counts", "with overlap"))
    gradients = np.array([each.gradient for each in found])
    stderrs = gradients.std(axis=0, ddof=1) / np.sqrt(len(found))
    allowed = 0.05 if route is Differences else 0.01
    assert (np.abs(gradients.mean(axis=0) - exact) < 4.5 * stderrs + allowed * np.abs(exact).max()).all()
    assert stderrs.max() < 0.3 * np.abs(exact).max()
    if name != "weight in x":  # The noise of a derivative by x itself is not in the variance.
        assert 0.3 < np.mean([each.variance.sum() for each in found]) / gradients.var(axis=0, ddof=1).sum() < 4


@pytest.mark.parametrize(
    ("cost", "shots"),
    [
        (lambda x, p: np.sum(p.mean(ANSATZ, ["XI", "IX", "XZ"], x) ** 2), 16),
        (lambda x, p: np.sum(p.shares(MEASURED, 3 * x) ** 2), 6),
    ],
    ids=["means", "counts"],
)
def test_the_bias_of_a_square_is_taken_out(cost, shots):
    """At so few shots it would be more than 5 of these standard errors."""
    values = np.array([each.values[0] for each in estimates(cost, 150, shots)[1]])
    assert abs(values.mean() - cost(X0, Exact())) < 3.5 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("name", ["squared error", "mean of counts", "with overlap", "curved angles"])
def test_the_primitive_runs_just_the_bill_in_one_job_a_step(name):
    estimator, sampler = CountingEstimator(), CountingSampler()
    primitives = Primitives(StatevectorEstimator() if name == "with overlap" else estimator, sampler)
    result = SantaQlaus(3000, seed=1, max_iterations=3).minimize(FUNCTIONS[name][0], X0, args=(primitives,))
    jobs = estimator.shots + sampler.shots
    assert (result.shots, result.jobs) == (sum(jobs), len(jobs)) and len(jobs) == 1 + 3 + 1


@pytest.mark.parametrize("budget", [700, 1500])
def test_a_function_whose_jobs_multiply_stays_within_the_budget(budget):
    def cost(x):
        return np.mean([curved_angles(x, primitives) for _ in range(1 + 2 * (x[0] > 0.5))])

    primitives = Primitives(estimator := CountingEstimator())
    result = SantaQlaus(budget, seed=1).minimize(cost, X0)
    assert result.nit and sum(estimator.shots) == result.shots <= budget


OUTER = {
    "sum": lambda values, weights: values @ weights,
    "squares": lambda values, weights: np.sum((values - weights / 4) ** 2),
    "tanh": lambda values, weights: np.tanh(values) @ weights,
    "hinge": lambda values, weights: values @ weights + 4 * max(-0.5 - values[0], 0) ** 2,
    "rounded": lambda values, weights: round(values @ weights, 3),
}
ANGLES = {"same": lambda x: x, "mixed": lambda x: np.cumsum(x) / 2, "curved": lambda x: x + 0.2 * np.sin(x)}
ONE_QUBIT_EACH = real_amplitudes(2, reps=0)
TILTED = QuantumCircuit(2)
TILTED.ry(0.4, [0, 1])
TILTED.compose(ONE_QUBIT_EACH, inplace=True)


@settings(derandomize=True, max_examples=12, deadline=None, phases=[Phase.generate])
@given(
    st.sampled_from(list(OUTER)),
    st.sampled_from(list(ANGLES)),
    st.booleans(),
    st.permutations([-2.0, 0.4, 0.4]) | st.lists(st.sampled_from([-1.5, 1.0, 2.0]), min_size=3, max_size=3),
    st.sampled_from([0.0, 0.1]),
    st.sampled_from([1e-3, 1.0, 600.0]),
    st.integers(0, 1000),
)
def test_any_function_is_minimized_and_its_value_is_true(outer, angles, is_sampled, weights, penalty, unit, seed):
    def cost(x, p):
        if is_sampled:
            signs = [[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]
            values = signs @ p.shares(TILTED.measure_all(inplace=False), ANGLES[angles](x))
        else:
            values = p.mean(TILTED, ["IZ", "XI", "ZX"], ANGLES[angles](x))
        return unit * (7 + OUTER[outer](values, np.array(weights)) + penalty * x @ x)

    x0 = np.random.default_rng(seed).uniform(0.5, 2.5, 2)
    result = SantaQlaus(8000, seed=seed).minimize(cost, x0, args=(Primitives(),))
    reached = cost(result.x, Exact())
    lowest = minimize(cost, result.x, args=(Exact(),), method="COBYLA", options={"rhobeg": 0.2, "maxiter": 25}).fun
    assert reached - lowest < 0.12 * unit and reached < cost(x0, Exact()) + 0.02 * unit
    # A curved function of 200 shots is biased by itself, and it is that function which is reported.
    assert abs(result.fun - reached) < 4.5 * result.fun_stderr + 0.02 * unit * (is_sampled and outer != "sum")
    assert result.shots <= 8000


def test_a_floor_that_the_start_does_not_show_is_found():
    def cost(x):
        return abs(Primitives().mean(ANSATZ, H, x) + 0.5)

    host = hosts.recover(cost, X0)
    optimizer = SantaQlaus(20_000, seed=1)
    open_run(optimizer, host, X0)
    assert isinstance(host.route, Affine)
    result = optimizer.minimize(cost, X0)
    assert cost(result.x) < 0.1 and result.fun == pytest.approx(cost(result.x), abs=0.1)


def test_a_gate_that_comes_only_later_is_found():
    def cost(x):
        return Primitives().mean(by_hand(x, extra=x[0] > 0.5), "IZ") + 3 * (x[0] - 1) ** 2

    result = SantaQlaus(10_000, seed=1).minimize(cost, X0)
    assert result.x[0] > 0.5 and abs(result.fun - cost(result.x)) < 5 * result.fun_stderr


@pytest.mark.parametrize("kind", ["backend", "sampler"])
def test_registers_and_bit_order_are_the_functions_own(kind):
    circuit, seen = QuantumCircuit(3), []
    circuit.compose(real_amplitudes(1, reps=0), [1], inplace=True)
    circuit.x(0)
    circuit.add_register(low := ClassicalRegister(1, "low"), high := ClassicalRegister(9, "high"))
    circuit.measure([2, 0, 1], [low[0], high[8], high[0]])

    def cost(x):
        if kind == "backend":
            bound = circuit.assign_parameters(x)
            result = AerSimulator().run(bound, shots=50, memory=True).result()
            assert set(result.get_memory()) == set(counts := result.get_counts(bound))
        else:
            data = StatevectorSampler(default_shots=50).run([(circuit, x)]).result()[0].data
            counts = {f"{key} {data.low.get_bitstrings()[0]}": n for key, n in data.high.get_counts().items()}
        seen.append(counts)
        return counts.get("100000000 0", 0) / 50

    assert SantaQlaus(1000, seed=1).minimize(cost, [1.5]).x == pytest.approx([np.pi], abs=0.3)
    assert {key for counts in seen for key in counts} == {"100000000 0", "100000001 0"}
    assert {sum(counts.values()) for counts in seen} == {50}


def test_a_state_fidelity_can_be_maximized():
    fidelity, target = ComputeUncompute(StatevectorSampler(), shots=100), real_amplitudes(2, reps=0)
    result = SantaQlaus(2000, seed=1).minimize(
        lambda x: -fidelity.run(ONE_QUBIT_EACH, target, x, [1.0, -0.5]).result().fidelities[0], [0.0, 0.0]
    )
    assert result.x == pytest.approx([1.0, -0.5], abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_mini_batch_gives_its_mean_with_a_caution(seed):
    rng, observables = np.random.default_rng(seed), ["IZ", {"ZI": 1, "II": 0.5}]
    result = SantaQlaus(3000, seed=1).minimize(
        lambda x: Primitives().mean(TILTED, observables[rng.integers(2)], x), [2.0, 2.0]
    )
    mean = np.cos(result.x + 0.4).mean() + 0.25
    assert abs(result.fun - mean) < 4 * result.fun_stderr and mean < -0.4
    assert "does not repeat itself" in " ".join(result.cautions)


@pytest.mark.parametrize("name", ["squared error", "with overlap"])
def test_the_final_error_bar_is_the_scatter_of_the_value(name):
    cost = FUNCTIONS[name][0]
    found = estimates(cost, 25, 1500, with_calibration=True)[1]
    scores = [(each.values[0] - cost(X0, Exact())) / each.stderr for each in found]
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_function_that_shares_its_point_between_calls_is_refused():
    state = {}

    def cost(x):
        state["x"] = x
        return curved_angles(x, Primitives()) + state["x"] @ state["x"]

    with pytest.raises(TypeError, match="local variables"):
        SantaQlaus(3000, seed=1).minimize(cost, X0)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_in_a_suspended_call_leaves_no_thread_behind(error):
    calls, before = itertools.count(), threading.active_count()

    def cost(x):
        value = curved_angles(x, Primitives())
        if next(calls) == 25:
            raise error
        return value

    with pytest.raises(error):
        (optimizer := SantaQlaus(5000, seed=1)).minimize(cost, X0)
    assert optimizer.last_result.nit == 1 and threading.active_count() <= before + 1


@pytest.mark.parametrize("name", ["weight in x", "curved angles"])
def test_no_call_leaves_the_bounds(name):
    def cost(x):
        assert (x >= 0).all() and (x <= 0.4).all() and x[3] == 0.1
        return FUNCTIONS[name][0](x, Primitives())

    SantaQlaus(3000, seed=1, max_iterations=3).minimize(cost, X0, bounds=[(0, 0.4)] * 3 + [(0.1, 0.1)])


@pytest.mark.parametrize("name", ["with overlap", "curved angles"])
def test_a_checkpoint_resumes_without_measuring_the_start_again(name, tmp_path):
    def solve(sampler, x0=X0, **options):
        optimizer = SantaQlaus(3000, seed=1, max_iterations=4, primitive=sampler, **options)
        return optimizer.minimize(FUNCTIONS[name][0], x0, args=(Primitives(),))

    sampler, path = CountingSampler(), tmp_path / "run.json"
    with pytest.raises(KeyboardInterrupt):
        solve(sampler, checkpoint=path, hook=Interrupt(2))
    resumed = solve(sampler, X0 + 1, checkpoint=path)
    assert list(resumed.x) == list(solve(CountingSampler()).x) == list(solve(sampler, checkpoint=path).x)
    assert (resumed.shots, resumed.jobs) == (sum(sampler.shots), len(sampler.shots))


RANDOM = np.random.default_rng(0)
RESUMED = {
    "affine": lambda x, p: 1e5 + p.mean(ANSATZ, ["ZZ", "XI"], x) @ np.sqrt([2, 3]),
    "chain rule": squared_error,
    "differences": curved_angles,
    "a penalty sets in": lambda x, p: p.mean(ANSATZ, H, x) + 0.1 * max(0, np.abs(x - X0).max() - 0.03),
    "the observable changes": lambda x, p: p.mean(ANSATZ, H if np.abs(x - X0).max() < 0.03 else 1.1 * H, x),
    "mini-batches": lambda x, p: 100 * (p.mean(ENCODED, "ZZ", [*RANDOM.normal(size=2), *x]) - 0.3) ** 2,
}


@pytest.mark.parametrize("name", RESUMED)
def test_every_route_resumes_and_is_read_back_and_another_function_is_refused(name, tmp_path):
    cost, sampler = RESUMED[name], CountingSampler()

    def solve(cost, **options):
        optimizer = SantaQlaus(3000, seed=1, max_iterations=4, primitive=sampler, checkpoint=tmp_path / "a", **options)
        return optimizer.minimize(cost, X0, args=(Primitives(),))

    with pytest.raises(KeyboardInterrupt):
        solve(cost, hook=Interrupt(3))
    resumed, read = solve(cost), solve(cost)
    assert (read.fun, read.cautions, read.nit) == (resumed.fun, resumed.cautions, 4)
    other = (lambda x, p: p.mean(ANSATZ, H, x) + RANDOM.normal()) if name == "mini-batches" else lambda *a: -cost(*a)
    with pytest.raises(ValueError, match="another run: it differs in objective"):
        solve(other)
    assert read.shots == sum(sampler.shots) <= 3000


def test_each_of_several_runs_in_a_checkpoint_finds_its_own_start(tmp_path):
    def solve(**options):
        optimizer = SantaQlaus(2000, seed=1, max_iterations=2, **options)
        costs = [lambda x, k=k: np.tanh(Primitives().mean(ANSATZ, H, x) - k) for k in range(3)]
        return [optimizer.minimize(cost, X0 + k).fun for k, cost in enumerate(costs)]

    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=tmp_path / "a", hook=Interrupt(5))
    assert solve(checkpoint=tmp_path / "a") == solve()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mitigation": ReadoutCorrection(), "backend": "ibmq_bogota"}, ValueError, "corrects only means"),
        ({"primitive": CountingEstimator()}, TypeError, "Pass a Sampler"),
    ],
)
def test_counts_need_plain_single_shots(options, error, message):
    with pytest.raises(error, match=message):
        (optimizer := SantaQlaus(3000, **options)).minimize(mean_of_counts, X0, args=(Primitives(),))
    assert not optimizer.bill.shots


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, p: p.mean(ONE_QUBIT_EACH, ["ZI", "IZ"], x) @ [1, 0.5],
        lambda x, p: np.exp(p.mean(ONE_QUBIT_EACH, ["ZI", "IZ"], x).mean()),
        lambda x, p: p.mean(ONE_QUBIT_EACH, {"ZI": 1, "IZ": 1}, np.sin(x)),
    ],
    ids=["affine", "chain rule", "differences"],
)
def test_mitigation_corrects_the_values_that_a_function_reads(cost):
    optimizer = SantaQlaus(40_000, seed=1, backend="ibmq_bogota", mitigation=ReadoutCorrection(), final_share=0.8)
    optimizer.max_iterations = 1
    result = optimizer.minimize(cost, [0.1, 0.1], args=(Primitives(),), bounds=[(0, 0.2)] * 2)
    assert abs(result.fun - cost(result.x, Exact())) < abs(result.raw_fun - cost(result.x, Exact())) / 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_logarithm_of_counts_gets_the_shots_that_it_needs():
    measured = TILTED.measure_all(inplace=False)
    result = SantaQlaus(4000, seed=1).minimize(lambda x: -np.log(Primitives().shares(measured, x)[3]), [1.0, 1.0])
    assert Exact().shares(measured, result.x)[3] > 0.9 and result.shots <= 4000
    with pytest.raises(RuntimeError, match=r"returned inf.*Clip"):
        SantaQlaus(4000, seed=1).minimize(lambda x: -np.log(0 * Primitives().shares(measured, x)[3]), [1.0, 1.0])


def test_a_method_that_needs_sinusoids_says_so():
    with pytest.raises(ValueError, match="sum of sinusoids"):
        NFT(3000).minimize(squared_error, X0, args=(Primitives(),))


def test_on_a_service_an_estimators_share_runs_on_the_sampler_and_rounds_are_refused(ibm):  # noqa: F811
    manager = generate_preset_pass_manager(1, ibm.backend, initial_layout=[3, 2], seed_transpiler=0)
    placed, overlap = manager.run([ANSATZ, OVERLAP], num_processes=1)
    primitives = Primitives(EstimatorV2(mode=ibm.backend), SamplerV2(mode=ibm.backend))

    def cost(x):
        return primitives.mean(placed, H.apply_layout(placed.layout), x) + 2 * primitives.shares(overlap, x)[0]

    result = SantaQlaus(20_000, seed=1, max_iterations=1).minimize(cost, X0)
    assert (result.shots, result.jobs) == (ibm.shots, len(ibm.jobs))
    assert abs(result.fun - with_overlap(result.x, Exact())) < 5 * result.fun_stderr
    with pytest.raises(TypeError, match="several jobs"):
        SantaQlaus(20_000, seed=1).minimize(lambda x: cost(np.sin(x)), X0)
