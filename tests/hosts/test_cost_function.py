"""Users' own cost functions: the affine route against calling them for real, their logs, and what is refused."""

import contextlib
import functools
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, qaoa_ansatz, real_amplitudes, z_feature_map
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_aer.primitives import Estimator as OldEstimator
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from scipy.optimize import minimize

from qshotopt import Energy, SantaQlaus, estimate_gradient, hosts
from qshotopt.hosts.functions.affine import Affine
from qshotopt.hosts.functions.probing import FIRST_PROBES
from qshotopt.objectives.objective import definition_of
from qshotopt.runs.opening import open_run
from tests.hosts.counting import CountingEstimator, CountingSampler, laying_out

ANSATZ = real_amplitudes(2, reps=1)
H = SparsePauliOp(["ZZ", "XI", "IX", "IZ", "II"], [1, 0.5, 0.5, 0.3, 0.2])
X0 = np.array([0.3, -0.2, 0.5, 0.1])
PLACED = laying_out([3, 0]).run(ANSATZ)
QAOA = qaoa_ansatz(SparsePauliOp(["ZZ", "IZ"], [1, 0.5]), reps=2)
ENCODED = z_feature_map(2, reps=1, parameter_prefix="a").compose(ANSATZ)
DATA = np.array([[0.1, 0.9], [1.2, 0.4], [0.7, 0.7]])
ESTIMATOR = CountingEstimator()


def brief(**options):
    return SantaQlaus(4000, seed=1, max_iterations=2, **options)


def opened(cost, x0, *args, **options):
    """The function's host, after its probes."""
    host = hosts.recover(cost, x0, args)
    open_run(brief(**options), host, x0)
    return host


def evs(estimator, *pub):
    return estimator.run([pub]).result()[0].data.evs


def energy(x, estimator):
    return evs(estimator, ANSATZ, H, x)


def each(estimator, *pubs):
    return np.array([result.data.evs for result in estimator.run(pubs).result()])


def flipped(circuit, qubit):
    start = QuantumCircuit(2)
    start.x(qubit)
    return start.compose(circuit)


def by_hand(x, *, extra=False):
    circuit = QuantumCircuit(2)
    circuit.ry(2 * x[0], 0)
    circuit.u(x[1], 0.3, -x[2], 1)
    circuit.crx(x[3] + 1, 0, 1)
    if extra:
        circuit.x(0)
    return circuit


REUSED = QuantumCircuit(2)


def in_place(x):
    REUSED.clear()
    return REUSED.compose(by_hand(x), inplace=True) or REUSED


def in_a_thread(x, estimator):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(energy, x, estimator).result()


# Each is a function of `x` and an estimator, and the probes that it should take.
FORMS = {
    "plain": (energy, 4),
    "lists of one": (lambda x, e: evs(e, ANSATZ, [H], [x])[0], 4),
    "an array of one": (lambda x, e: evs(e, ANSATZ, H, [x]), 4),
    "a precision": (lambda x, e: float(e.run([(ANSATZ, H, x, 0.0)], precision=0.0).result()[0].data.evs), 4),
    "a dict of values": (
        lambda x, e: evs(e, ANSATZ, {"ZZ": 2}, dict(zip(ANSATZ.parameters[::-1], x, strict=True))),
        4,
    ),
    "a sparse observable": (lambda x, e: 1 - evs(e, ANSATZ, SparseObservable("ZX"), x), 4),
    "laid out": (lambda x, e: evs(e, PLACED, H.apply_layout(PLACED.layout), x), 4),
    "offset and scale": (lambda x, e: (energy(x, e) - 1075.3) / 6, 4),
    "tiny units": (lambda x, e: 4.36e-18 * energy(x, e), 4),
    "maximized": (lambda x, e: -energy(x, e), 4),
    "a sum of terms": (lambda x, e: evs(e, ANSATZ, list(H), x).sum(), 5),
    "weighted terms": (lambda x, e: evs(e, ANSATZ, list(H.paulis), x) @ H.coeffs, 8),
    "several pubs": (lambda x, e: each(e, (ANSATZ, H, x), (ANSATZ.copy(), "YY", x)) @ [1, -3], 6),
    "several jobs": (lambda x, e: energy(x, e) + evs(e, ANSATZ, "XZ", x), 5),
    "regularized": (lambda x, e: energy(x, e) + 0.01 * x @ x, 5),
    "reordered and scaled": (lambda x, e: evs(e, QAOA, H, np.pi * x[[2, 0, 3, 1]] - 1), 4),
    "partly frozen": (lambda x, e: energy([x[0], 0.4, x[0], x[3]], e), 4),
    "a linear map": (lambda x, e: evs(e, QAOA, H, np.cumsum(x)), 7),
    "bound by the function": (lambda x, e: evs(e, ANSATZ.assign_parameters(x), H), 4),
    "bound and laid out": (lambda x, e: evs(e, PLACED.assign_parameters(x), H.apply_layout(PLACED.layout)), 4),
    "bound evolutions": (lambda x, e: evs(e, QAOA.assign_parameters(x), H), 4),
    "built by the function": (lambda x, e: evs(e, by_hand(x), H), 4),
    "built in place": (lambda x, e: evs(e, in_place(x), H), 4),
    "a new ansatz each time": (lambda x, e: evs(e, real_amplitudes(2, reps=1), H, x), 4),
    "two initial states": (lambda x, e: each(e, (ANSATZ, H, x), (flipped(ANSATZ, 0), H, x)) @ [1, 0.5], 6),
    "rows of data": (lambda x, e: evs(e, ENCODED, "ZZ", [[*row, *x] for row in DATA]) @ [1, -1, 1] / 3, 7),
    "two sets of values": (lambda x, e: evs(e, ANSATZ, H, [x, x[::-1]]).mean(), 5),
    "two ansatzes": (lambda x, e: each(e, (ANSATZ, H, x), (efficient_su2(1, reps=1), "X", x)).sum(), 5),
    "in a thread": (in_a_thread, 4),
}


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("form", FORMS)
def test_the_objective_is_the_function(form):
    (cost, probes), estimator = FORMS[form], CountingEstimator()
    host = opened(cost, X0, estimator)
    assert isinstance(host.route, Affine) and host.probes == probes
    assert 0 < sum(estimator.shots) == host.spent.shots < 100
    for x in np.random.default_rng(1).uniform(-4, 4, (2, 4)):
        expected = np.real(np.asarray(cost(x, StatevectorEstimator()))).item()
        assert host.objective.exact(x) == pytest.approx(expected, rel=1e-7, abs=0)
    result = brief().minimize(cost, X0, args=(StatevectorEstimator(),))
    assert abs(result.fun - host.objective.exact(result.x)) < 5 * result.fun_stderr


@pytest.mark.parametrize("form", ["two initial states", "rows of data", "two sets of values", "regularized"])
def test_the_gradient_is_that_of_the_function(form):
    cost, estimator = FORMS[form][0], StatevectorEstimator()
    slopes = [(cost(X0 + step, estimator) - cost(X0 - step, estimator)) / 2e-4 for step in 1e-4 * np.eye(4)]
    gradient = estimate_gradient(opened(cost, X0, estimator).objective, X0, 50_000, seed=1)
    assert (np.abs(gradient.value - slopes) < 4 * np.sqrt(gradient.variance) + 1e-6).all()


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    st.lists(st.sampled_from([0, 1, -0.25, 40]), min_size=3, max_size=3).filter(any),
    st.floats(-100, 100),
    st.lists(st.integers(0, 3), min_size=4, max_size=4),
    st.lists(st.floats(-50, 50), min_size=4, max_size=4),
)
def test_any_affine_function_from_any_start(weights, offset, order, x0):
    def cost(x):
        return offset + evs(StatevectorEstimator(), ANSATZ, [H, "XZ", "YY"], x[order]) @ weights

    assert opened(cost, x0).objective.exact(X0) == pytest.approx(cost(X0), abs=1e-6)


@pytest.mark.parametrize("size", range(1, 21, 3))
def test_unequal_weights_never_pass_for_equal_ones(size):
    ansatz, weights = real_amplitudes(1, reps=size - 1), np.array([-2.0, 0.4, 0.4])

    def cost(x):
        return evs(StatevectorEstimator(), ansatz, ["Z", "X", "Y"], x) @ weights

    x = np.linspace(0.1, 0.7, size)
    assert opened(cost, np.ones(size)).objective.exact(x) == pytest.approx(cost(x))


class Problem:
    def __init__(self, estimator):
        self.estimator = estimator

    def __call__(self, x):
        return energy(x, self.estimator)


@pytest.mark.parametrize(
    ("cost", "args"),
    [
        (energy, (ESTIMATOR,)),
        (energy, ESTIMATOR),
        (lambda x: energy(x, ESTIMATOR), ()),
        ((lambda estimator: lambda x: energy(x, estimator))(ESTIMATOR), ()),
        (functools.partial(energy, estimator=ESTIMATOR), ()),
        (Problem(ESTIMATOR), ()),
        (Problem(ESTIMATOR).__call__, ()),
    ],
    ids=["args", "bare args", "global", "closure", "partial", "object", "method"],
)
def test_the_estimator_is_found_anywhere_and_runs_only_the_bill(cost, args):
    ESTIMATOR.shots.clear()
    result = brief().minimize(fun=cost, x0=X0, args=args)
    assert (sum(ESTIMATOR.shots), len(ESTIMATOR.shots)) == (result.shots, result.jobs)


def test_the_objective_of_a_plain_function_is_its_energy():
    host = opened(energy, X0, StatevectorEstimator())
    assert host.is_literal
    assert definition_of(host.objective).fingerprint() == definition_of(Energy(ANSATZ, H)).fingerprint()


def test_a_run_that_was_assigned_to_the_estimator_sees_only_real_jobs():
    estimator, jobs = AerEstimator(), []
    plain = estimator.run
    estimator.run = counted = lambda pubs: jobs.append(pubs) or plain(pubs)
    assert brief().minimize(energy, X0, args=(estimator,)).jobs == len(jobs)
    assert estimator.run is counted


def test_the_log_has_the_probes_then_each_iteration_then_the_result():
    log = []

    def cost(x):
        result = StatevectorEstimator().run([(ANSATZ, H, x)]).result()[0]
        log.append((x, 3 - result.data.evs / 2, result.data.stds / 2))
        return log[-1][1]

    result = SantaQlaus(20_000, seed=1).minimize(cost, X0)
    points, values, errors = zip(*log[FIRST_PROBES:], strict=True)
    assert values == pytest.approx([record.fun for record in (*result.history, result)])
    assert errors == pytest.approx([record.fun_stderr for record in (*result.history, result)])
    assert list(points[0]) == list(X0) and list(points[-1]) == list(result.x)


@pytest.mark.parametrize("x0", [X0, np.zeros(4), np.array([np.pi, 0, 0, 0])], ids=["any", "certain", "lowest"])
def test_a_log_begins_with_what_was_measured_at_the_start(x0):
    log, diagonal = [], SparsePauliOp(["ZI", "IZ", "ZZ"], [1, 1, 1])

    def cost(x):
        log.append((x, evs(StatevectorEstimator(), ANSATZ, diagonal, x)))
        return log[-1][1]

    SantaQlaus(200_000, seed=1, max_iterations=2).minimize(cost, x0)
    points, values = map(np.array, zip(*log, strict=True))
    assert list(points[0]) == list(x0) and np.abs(points[:FIRST_PROBES] - x0).max() <= 0.02
    assert values[:FIRST_PROBES] == pytest.approx(Energy(ANSATZ, diagonal).exact(x0), abs=0.2)
    assert values.min() >= -1 - 1e-9


def test_each_value_that_the_function_reads_is_measured():
    log, observables = [], [H, "XZ", "XX"]

    def cost(x):
        data = StatevectorEstimator().run([(ANSATZ, observables, x)]).result()[0].data
        log.append((x, data.evs, data.stds))
        return data.evs[0] - 0.5 * data.evs[1]

    result = SantaQlaus(50_000, seed=1).minimize(cost, X0)
    x, values, errors = log[-1]
    assert list(x) == list(result.x) and values @ [1, -0.5, 0] == pytest.approx(result.fun)
    assert (errors < 0.25).all()
    assert (np.abs(values - [Energy(ANSATZ, each).exact(x) for each in observables]) < 4 * errors + 0.01).all()


def test_a_reference_simulator_beside_the_real_estimator_stays_exact():
    log, estimator = [], CountingEstimator()

    def cost(x):
        log.append(energy(x, StatevectorEstimator()))
        return energy(x, estimator)

    result = brief().minimize(cost, X0)
    assert log[-1] == pytest.approx(Energy(ANSATZ, H).exact(result.x))
    assert (result.shots, result.jobs) == (sum(estimator.shots), len(estimator.shots))


def test_a_cost_relative_to_its_first_value_has_that_error_too():
    def solve(seed):
        log = []
        result = brief(final_share=0.5)
        result.seed = seed
        result = result.minimize(lambda x: log.append(energy(x, StatevectorEstimator())) or log[-1] - log[0], X0)
        assert "first value" in " ".join(result.cautions)
        return (result.fun - Energy(ANSATZ, H).exact(result.x) + Energy(ANSATZ, H).exact(X0)) / result.fun_stderr

    assert 0.5 < np.sqrt(np.mean(np.square(list(map(solve, range(10)))))) < 1.8


@pytest.mark.parametrize("change", [float, np.square])
def test_a_function_with_a_cache_can_be_minimized_twice(change):
    cached = functools.cache(lambda key: energy(np.array(key), StatevectorEstimator()))
    for _ in range(2):
        result = brief().minimize(lambda x: change(cached(tuple(x))), X0)
        assert abs(result.fun - change(Energy(ANSATZ, H).exact(result.x))) < 5 * result.fun_stderr


def test_threads_may_overtake_each_other():
    turns = itertools.count()

    def part(x, k, first):
        time.sleep(0.003 * (k != first))
        return (1 + k) * evs(StatevectorEstimator(), ANSATZ, H[2 * k : 2 * k + 2], x)

    def cost(x):
        with ThreadPoolExecutor(2) as pool:
            return sum(pool.map(functools.partial(part, x, first=next(turns) % 2), range(2)))

    assert opened(cost, X0).objective.exact(-X0) == pytest.approx(cost(-X0))
    result = brief().minimize(cost, X0)
    assert abs(result.fun - cost(result.x)) < 5 * result.fun_stderr


def test_a_penalty_that_is_switched_off_leaves_the_value_finite():
    log = []

    def cost(x):
        log.append(evs(ESTIMATOR, ANSATZ, [H, "XX"], x) @ [1, 0])
        return log[-1]

    assert brief().minimize(cost, X0).fun == pytest.approx(log[-1])


def test_probes_keep_within_the_bounds():
    def cost(x):
        assert (x >= 0).all() and (x <= 1).all()
        return energy(x % 2, ESTIMATOR)

    assert brief().minimize(cost, X0, bounds=[(0, 1)] * 3 + [(0.5, 0.5)]).x[3] == 0.5


def swallowing(x, sampler):
    while True:
        with contextlib.suppress(Exception):
            return sampler.run([(ANSATZ, x)]).result()


SAMPLER, SAVED_RUN = CountingSampler(), AerEstimator().run
REFUSED_AT_ONCE = {
    "classical": (lambda x, e: x @ x, "calls no V2 Estimator"),
    "state vector": (
        lambda x, e: Statevector(ANSATZ.assign_parameters(x)).expectation_value(H).real,
        r"Statevector.*rehearses it with shots: SantaQlaus\(100_000\).minimize",
    ),
    "V1": (lambda x, e: OldEstimator().run(ANSATZ, H, x).result().values[0], "Estimator, which is a V1 primitive"),
    "no measurement": (lambda x, e: swallowing(x, SAMPLER), "measures nothing"),
    "saved method": (lambda x, e: SAVED_RUN([(ANSATZ, H, x)]).result()[0].data.evs, "job to AerSimulator"),
}
REFUSED_AFTER_A_CALL = {
    "constant": (lambda x, e: 0 * energy(x, e), "does not depend"),
    "x unused": (lambda x, e: energy(X0, e), "does not pass x"),
    "two estimators": (lambda x, e: energy(x, e) + energy(x, StatevectorEstimator()), "several estimators"),
    "vector": (lambda x, e: evs(e, ANSATZ, ["ZZ", "XX"], x), "one real number"),
    "nothing": (lambda x, e: print(energy(x, e)), "one real number"),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The input pub")
@pytest.mark.parametrize("form", REFUSED_AT_ONCE | REFUSED_AFTER_A_CALL)
def test_what_cannot_be_followed_is_refused_with_advice_and_a_true_bill(form):
    (cost, message), estimator = (REFUSED_AT_ONCE | REFUSED_AFTER_A_CALL)[form], CountingEstimator()
    with pytest.raises(TypeError, match=rf"{message}.*Energy\(ansatz, observable\)"):
        (optimizer := brief()).minimize(cost, X0, args=(estimator,))
    assert sum(estimator.shots) <= optimizer.bill.shots <= (0 if form in REFUSED_AT_ONCE else 50)
    assert not SAMPLER.shots


@pytest.mark.parametrize("caps", [{"shot_budget": 10}, {"qpu_seconds": 5}])
def test_a_budget_below_the_first_call_is_refused_before_any_shot(caps):
    with pytest.raises(ValueError, match="below one step"):
        SantaQlaus(**caps).minimize(energy, X0, args=(estimator := CountingEstimator(),))
    assert not estimator.shots


@pytest.mark.parametrize(
    "later",
    [lambda x, e: -2 * energy(x, e), lambda x, e: energy(-x, e), lambda x, e: evs(e, ANSATZ, "ZZ", x)],
    ids=["value", "angles", "observable"],
)
def test_a_function_that_changes_after_the_probes_is_followed(later):
    calls, estimator = itertools.count(), StatevectorEstimator()
    result = SantaQlaus(20_000, seed=1).minimize(lambda x: (energy if next(calls) < 6 else later)(x, estimator), X0)
    lowest = minimize(later, result.x, args=(estimator,)).fun
    assert later(result.x, estimator) < lowest + 0.15
    assert abs(result.fun - later(result.x, estimator)) < 5 * result.fun_stderr and not result.cautions


def test_a_function_that_changes_at_the_very_end_stops_the_run():
    calls, optimizer = itertools.count(), brief()
    with pytest.raises(TypeError, match=r"final estimate.*last_result"):
        optimizer.minimize(lambda x: energy(x, ESTIMATOR) + (next(calls) == FIRST_PROBES + 2), X0)
    assert optimizer.last_result.nit == 2


@pytest.mark.parametrize(("error", "call"), [(KeyError, 0), (KeyboardInterrupt, 2), (ZeroDivisionError, 5)])
def test_everything_is_restored_after_an_error(error, call):
    def everything():
        return [vars(cls)["run"] for cls in (BaseEstimatorV2, CountingEstimator, AerEstimator)], threading.Thread.start

    def cost(x):
        value = energy(x, estimator)
        if next(calls) == call:
            raise error
        return value

    before, calls, estimator = everything(), itertools.count(), CountingEstimator()
    with pytest.raises(error):
        brief().minimize(cost, X0)
    assert everything() == before and "run" not in vars(estimator)
    assert energy(X0, estimator) == pytest.approx(Energy(ANSATZ, H).exact(X0))


def test_another_thread_is_served_as_usual():
    estimator, seen = StatevectorEstimator(), []
    with ThreadPoolExecutor(1) as bystander:
        bystander.submit(int).result()  # Its thread starts here, outside the function.

        def cost(x):
            seen.append(bystander.submit(energy, X0, estimator).result())
            return energy(x, estimator)

        brief().minimize(cost, X0)
    assert seen == pytest.approx([Energy(ANSATZ, H).exact(X0)] * len(seen))


def test_runs_in_several_threads_do_not_mix():
    def solve(scale):
        return list(brief().minimize(lambda x: scale * energy(x, StatevectorEstimator()), X0).x)

    before = vars(StatevectorEstimator)["run"]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(solve, [1, -1, 3])) == list(map(solve, [1, -1, 3]))
    assert vars(StatevectorEstimator)["run"] is before


def test_bad_calls_are_refused():
    with pytest.raises(TypeError, match="needs x0"):
        brief().minimize(Problem(ESTIMATOR))
    with pytest.raises(TypeError, match="two names"):
        brief().minimize(Energy(ANSATZ, H), fun=Energy(ANSATZ, H))
    with pytest.raises(TypeError, match="takes none"):
        brief().minimize(Energy(ANSATZ, H), args=(1,))
    with pytest.raises(ValueError, match="x0 must be finite"):
        brief().minimize(Problem(ESTIMATOR), X0 * np.nan)
