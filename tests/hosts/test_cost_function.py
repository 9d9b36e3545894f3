"""Users' own cost functions: what is inferred against calling them for real, and what is refused."""

import functools
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, qaoa_ansatz, real_amplitudes, z_feature_map
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_algorithms.state_fidelities import ComputeUncompute

from qshotopt import Energy, SantaQlaus, estimate_gradient, hosts
from qshotopt.hosts.probing import FIRST_PROBES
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
    "a sum of terms": (lambda x, e: evs(e, ANSATZ, list(H), x).sum(), 6),
    "weighted terms": (lambda x, e: evs(e, ANSATZ, list(H.paulis), x) @ H.coeffs, 9),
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
    host = hosts.recover(cost, X0, (estimator,))
    assert (host.primitive, host.probes, estimator.shots) == (estimator, probes, [])
    for x in np.random.default_rng(1).uniform(-4, 4, (2, 4)):
        expected = np.real(np.asarray(cost(x, StatevectorEstimator()))).item()
        assert host.objective.exact(x) == pytest.approx(expected, rel=1e-8, abs=0)
    result = brief().minimize(cost, X0, args=(StatevectorEstimator(),))
    assert abs(result.fun - host.objective.exact(result.x)) < 5 * result.fun_stderr


@pytest.mark.parametrize("form", ["two initial states", "rows of data", "two sets of values", "regularized"])
def test_the_gradient_is_that_of_the_function(form):
    cost, estimator = FORMS[form][0], StatevectorEstimator()
    slopes = [(cost(X0 + step, estimator) - cost(X0 - step, estimator)) / 2e-4 for step in 1e-4 * np.eye(4)]
    gradient = estimate_gradient(hosts.recover(cost, X0, (estimator,)).objective, X0, 50_000, seed=1)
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

    assert hosts.recover(cost, x0).objective.exact(X0) == pytest.approx(cost(X0), abs=1e-8)


@pytest.mark.parametrize("size", range(1, 21))
def test_unequal_weights_never_pass_for_equal_ones(size):
    ansatz, weights = real_amplitudes(1, reps=size - 1), np.array([-2.0, 0.4, 0.4])

    def cost(x):
        return evs(StatevectorEstimator(), ansatz, ["Z", "X", "Y"], x) @ weights

    x = np.linspace(0.1, 0.7, size)
    assert hosts.recover(cost, np.ones(size)).objective.exact(x) == pytest.approx(cost(x))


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


def test_a_run_is_that_of_the_energy():
    result = SantaQlaus(20_000, seed=1).minimize(lambda x: energy(x, StatevectorEstimator()), X0)
    assert list(result.x) == list(SantaQlaus(20_000, seed=1).minimize(Energy(ANSATZ, H), X0).x)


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


@pytest.mark.parametrize("kind", [StatevectorEstimator, CountingEstimator])
def test_an_expectation_that_is_only_logged_is_true_or_nan(kind):
    log, estimator = [], kind()

    def cost(x):
        value, other = evs(estimator, ANSATZ, [H, "XX"], x)
        log.append(other)
        return value

    result = brief().minimize(cost, X0)
    expected = Energy(ANSATZ, "XX").exact(result.x) if kind is StatevectorEstimator else np.nan
    assert log[-1] == pytest.approx(expected, nan_ok=True)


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
    try:
        return sampler.run([(ANSATZ.measure_all(inplace=False), x)]).result()[0].data.meas.array.mean()
    except Exception:
        return energy(x, ESTIMATOR)


SAMPLER, TICKS, OTHER = CountingSampler(), itertools.count(), laying_out([3, 0]).run(efficient_su2(2, reps=0))
SAVED_RUN = AerEstimator().run
REFUSED = {
    "square": (lambda x, e: (energy(x, e) - 1) ** 2, "not affine"),
    "distance": (lambda x, e: abs(energy(x, e) + 2), "not affine"),
    "floor": (lambda x, e: max(energy(x, e), -2), "not affine"),
    "root": (lambda x, e: np.sqrt(energy(x, e)), "not affine"),
    "slight curve": (lambda x, e: energy(x, e) + 1e-6 * energy(x, e) ** 2, "not affine"),
    "variance": (lambda x, e: evs(e, ANSATZ, H @ H, x) - energy(x, e) ** 2, "not affine"),
    "larger of two": (lambda x, e: evs(e, ANSATZ, ["ZZ", "XX"], x).max(), "not affine"),
    "least of three": (lambda x, e: evs(e, ANSATZ, ["ZZ", "XX", "ZX"], x).min(), "not affine"),
    "gap": (lambda x, e: energy(x, e) + max(np.ptp(evs(e, ANSATZ, ["ZZ", "XX"], x)), 0.5), "not affine"),
    "with its error": (lambda x, e: sum(list(e.run([(ANSATZ, H, x)]).result()[0].data.values())[:2]), "not affine"),
    "other penalty": (lambda x, e: energy(x, e) + 0.01 * abs(x).sum(), "not affine"),
    "wall": (lambda x, e: energy(x, e) + 100 * (abs(x) > 2 * np.pi).any(), "not affine"),
    "weight in x": (lambda x, e: x[0] * energy(x, e), "not affine"),
    "drifting": (lambda x, e: energy(x, e) * 1.01 ** next(TICKS), "not affine"),
    "constant": (lambda x, e: 0 * energy(x, e), "does not depend"),
    "x unused": (lambda x, e: energy(X0, e), "does not pass x"),
    "curved angles": (lambda x, e: energy(np.tanh(x), e), "not linear in x"),
    "wrapped angles": (lambda x, e: energy(x % (2 * np.pi), e), "not linear in x"),
    "gate by sign": (lambda x, e: evs(e, by_hand(x, extra=x[0] > 0), H), "gates change"),
    "gate by order": (lambda x, e: evs(e, by_hand(x, extra=x[1] > x[2]), H), "gates change"),
    "observable in x": (lambda x, e: evs(e, ANSATZ, {"ZZ": 1, "XX": x[0]}, x), "different observables"),
    "jobs by sign": (lambda x, e: energy(x, e) + (x[0] > 2 and energy(x, e)), "different observables"),
    "two estimators": (lambda x, e: energy(x, e) + energy(x, ESTIMATOR), "several estimators"),
    "two placed ansatzes": (lambda x, e: each(e, (PLACED, "ZIII", x), (OTHER, "ZIII", x)).sum(), "one ansatz"),
    "vector": (lambda x, e: evs(e, ANSATZ, ["ZZ", "XX"], x), "one real number"),
    "nothing": (lambda x, e: print(energy(x, e)), "one real number"),
    "classical": (lambda x, e: x @ x, "calls no V2 Estimator"),
    "sampler": (lambda x, e: swallowing(x, SAMPLER), "job to CountingSampler"),
    "fidelity": (lambda x, e: ComputeUncompute(SAMPLER).run(ANSATZ, ANSATZ, x, X0).result(), "job to CountingSampler"),
    "saved method": (lambda x, e: SAVED_RUN([(ANSATZ, H, x)]).result()[0].data.evs, "job to AerSimulator"),
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("form", REFUSED)
def test_what_cannot_be_followed_is_refused_before_any_shot(form):
    (cost, message), estimator = REFUSED[form], CountingEstimator()
    with pytest.raises(TypeError, match=rf"{message}.*Energy\(ansatz, observable\)"):
        brief().minimize(cost, X0, args=(estimator,))
    assert not estimator.shots and not SAMPLER.shots


@pytest.mark.parametrize(
    "later",
    [lambda x, e: 2 * energy(x, e), lambda x, e: energy(-x, e), lambda x, e: evs(e, ANSATZ, "ZZ", x)],
    ids=["value", "angles", "observable"],
)
def test_a_function_that_changes_after_the_probes_stops_the_run(later):
    calls, optimizer = itertools.count(), SantaQlaus(100_000, seed=1)
    with pytest.raises(TypeError, match="during the run"):
        optimizer.minimize(lambda x: (energy if next(calls) < 6 else later)(x, StatevectorEstimator()), X0)
    assert 3 <= optimizer.last_result.nit < 10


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
    with pytest.raises(error) as caught:
        brief().minimize(cost, X0)
    assert everything() == before and "run" not in vars(estimator)
    assert energy(X0, estimator) == pytest.approx(Energy(ANSATZ, H).exact(X0))
    assert ("probing" in "".join(getattr(caught.value, "__notes__", ()))) == (error is KeyError)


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
