"""The caps hold, nearly all of them is used, and the bill is what ran."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import StatevectorEstimator

from qshotopt import CostModel, Energy, SantaQlaus, Schedule
from tests.optimizers.rig import X0, Descent, Meter, ansatz, bill, energy, regression

ENERGY = energy()
quick = settings(max_examples=25, derandomize=True, deadline=None)
allocations = st.sampled_from(["auto", "uniform", "weighted", "random", "hybrid"])
prices = st.builds(
    CostModel,
    per_job=st.sampled_from([0, 0.5, 2]),
    per_circuit=st.sampled_from([0, 0.003, 0.1]),
    per_shot=st.sampled_from([1e-4, 0.35e-3, 0.01]),
)


@quick
@given(st.integers(100, 10**6), st.floats(0.01, 3), allocations, st.booleans())
def test_a_shot_budget_is_kept_and_nearly_used(budget, appetite, allocation, is_packed):
    meter = Meter() if is_packed else None
    budget = min(budget, 30_000) if is_packed else budget
    shots = Schedule(max(2, appetite * budget / 20), max(2, appetite * budget / 5))
    result = Descent(budget, shots=shots, allocation=allocation, primitive=meter, seed=1).minimize(ENERGY, X0)
    assert 0.97 * budget - 4 <= result.shots <= budget
    assert 1 <= result.jobs - result.nit <= 3 and result.message == "The budget is spent."
    assert meter is None or bill(result) == bill(meter)


@pytest.mark.parametrize("budget", [20_806, 25_902, 29_437])
def test_a_run_of_few_large_steps_uses_its_budget_on_a_primitive_that_might_round(budget):
    result = Descent(budget, shots=budget // 8, allocation="uniform", primitive=Meter(), seed=1).minimize(ENERGY, X0)
    assert 0.98 * budget <= result.shots <= budget


@quick
@given(st.floats(12, 40), prices, allocations, st.booleans())
def test_a_time_budget_is_kept_and_nearly_used(seconds, model, allocation, is_packed):
    options = {"cost_model": model, "allocation": allocation, "primitive": Meter() if is_packed else None}
    result = Descent(qpu_seconds=seconds, shots=seconds / model.per_shot / 50, seed=1, **options).minimize(ENERGY, X0)
    assert 0.95 * seconds <= result.qpu_seconds <= seconds and 1 <= result.jobs - result.nit <= 3
    modelled = model.per_job * result.jobs + model.per_circuit * result.circuits + model.per_shot * result.shots
    assert result.qpu_seconds == pytest.approx(modelled)


@pytest.mark.parametrize(("shots", "seconds"), [(3000, 1000), (10**6, 20)])
def test_the_nearer_of_two_caps_ends_the_run(shots, seconds):
    result = Descent(shots, qpu_seconds=seconds, seed=1).minimize(ENERGY, X0)
    assert 0.99 < max(result.shots / shots, result.qpu_seconds / seconds) <= 1


@pytest.mark.parametrize("budget", [200, 1234, 5000])
def test_the_cap_holds_on_an_estimator_and_on_data(budget):
    on_estimator = Descent(budget, shots=200, primitive=StatevectorEstimator(), seed=1).minimize(ENERGY, X0)
    on_data = Descent(budget, shots=200, rows=8, seed=1).minimize(regression(50))
    assert all(0.9 * budget < result.shots <= budget for result in (on_estimator, on_data))


@settings(quick, max_examples=40)
@given(
    st.sampled_from([{"multiple": 7}, {"multiple": 64}, {"multiple": 1000}, {"minimum": 100}, {"minimum": 1000}]),
    st.floats(14, 100),
    st.sampled_from([2, 30, 128, 2000, Schedule(3000, 2), Schedule(2, 3000)]),
)
def test_the_cap_holds_on_a_sampler_that_rounds_up_unannounced(rounding, units, shots):
    """The smallest step and the final estimate are at most 12 rows, so 14 times the unit is always enough."""
    meter, budget = Meter(**rounding), int(units * max(rounding.values()))
    result = Descent(budget, shots=shots, primitive=meter, seed=1).minimize(ENERGY, X0)
    assert bill(result) == bill(meter) and 0.8 * budget < result.shots <= budget
    assert result.message == "The budget is spent."


def test_a_minimum_that_shows_only_in_the_final_estimate_is_allowed_for():
    meter = Meter(minimum=900)
    result = Descent(50_000, shots=4000, primitive=meter, seed=1).minimize(ENERGY, X0)
    assert result.shots == meter.shots <= 50_000 and 1 <= result.jobs - result.nit <= 3


def test_a_cap_that_rounding_makes_impossible_is_reported_as_passed():
    meter = Meter(multiple=1000)
    result = Descent(2000, primitive=meter, seed=1).minimize(ENERGY, X0)
    assert (result.shots, result.jobs) == (meter.shots, 1)
    assert "cap was passed" in result.message and "Nothing was left for a final estimate" in result.message


@pytest.mark.parametrize(
    ("per_job", "per_shot"),
    [(6, 1e-3), (6, 0.35e-3), (2, 1.5e-3), (2, 0.05e-3), (0.5, 0.35e-3), (0.1, 1e-3), (6, 0.05e-3)],
)
@pytest.mark.parametrize("shots", [Schedule(20, 8000, 3), Schedule(2000, 300)], ids=["growing", "shrinking"])
def test_the_time_cap_holds_where_the_model_is_wrong(per_job, per_shot, shots):
    meter = Meter(usage=lambda shots, job: per_job + per_shot * shots)
    result = Descent(qpu_seconds=80, shots=shots, primitive=meter, seed=1).minimize(ENERGY, X0)
    assert result.qpu_seconds == pytest.approx(sum(meter.seconds))
    least = 60 if per_job > 1e5 * per_shot else 70  # Shots are then quoted at twenty times their price.
    assert least < result.qpu_seconds <= 80 and 1 <= result.jobs - result.nit <= 3


def test_a_late_jump_in_usage_costs_the_final_estimate_and_says_so():
    meter = Meter(usage=lambda shots, job: 2.0 if job < 3 else 23.0)
    result = Descent(qpu_seconds=30, primitive=meter, seed=1).minimize(ENERGY, X0)
    assert (result.qpu_seconds, result.nit, result.fun) == (29, 4, result.history[-1].fun)
    assert "Nothing was left for a final estimate" in result.message


@dataclass(eq=False, kw_only=True)
class Choosy(Descent):
    """Does not begin unless a large step fits."""

    def request(self, state, context):
        return super().request(state, context) if context.shots_left() >= 700 else None


MANY_TERMS = Energy(ansatz(), {a + b: 0.1 + k / 10 for k, (a, b) in enumerate(zip("XXXYYZZ", "XYZXZXY", strict=True))})


@pytest.mark.parametrize("method", [Descent, Choosy, SantaQlaus])
@pytest.mark.parametrize("objective", [MANY_TERMS, regression(20)], ids=["energy", "data"])
@pytest.mark.parametrize("cap", ["shot_budget", "qpu_seconds"])
def test_a_budget_below_one_step_is_refused_with_one_that_suffices(method, objective, cap):
    for seed, allocation in enumerate(["auto", "weighted", "random"]):
        meter = Meter()
        options = {"primitive": meter, "seed": seed, "allocation": allocation, "cost_model": CostModel(per_circuit=0.3)}
        with pytest.raises(ValueError, match=f"{cap}=3 is below one step") as refusal:
            method(**{cap: 3}, **options).minimize(objective)
        assert meter.calls == 0
        figure = float(re.search(r"takes ([\d.]+)", str(refusal.value))[1])
        result = method(**{cap: figure}, **options).minimize(objective)
        assert 1 <= result.nit <= 3 and result.jobs == result.nit + 1 and np.isfinite(result.fun)
        assert (result.shots if cap == "shot_budget" else result.qpu_seconds) <= figure


def test_both_caps_are_named_if_both_are_too_small():
    with pytest.raises(ValueError, match=r"shot_budget=3 is below .* qpu_seconds=0.5 is below"):
        Descent(3, qpu_seconds=0.5).minimize(ENERGY)


def final_shots(result):
    return result.shots - result.history[-1].shots


@dataclass(eq=False, kw_only=True)
class Sharing(Descent):
    """Asks for one final share at first, and for another once `turn` of its budget is spent."""

    shares: tuple[float, float] = (0.1, 0.1)
    turn: float = 0.3

    def init(self, x0, context):
        return super().init(x0, context) | {"final_share": self.shares[0]}

    def update(self, state, estimate, context):
        share = self.shares[1] if context.spent >= self.turn else state["final_share"]
        return super().update(state, estimate, context) | {"final_share": share}


@pytest.mark.parametrize("method", [Descent, Sharing])
@pytest.mark.parametrize("share", [0, 0.25, 0.9])
def test_a_given_final_share_is_held_for_the_final_estimate(method, share):
    result = method(20_000, final_share=share, seed=1).minimize(ENERGY, X0)
    assert final_shots(result) == pytest.approx(share * 20_000, abs=30) and result.shots <= 20_000
    timed = method(qpu_seconds=100, shots=1000, final_share=share, seed=1).minimize(ENERGY, X0)
    assert share * 100 + 2 <= timed.qpu_seconds - timed.history[-1].qpu_seconds + 0.01 < share * 100 + 4.5


@pytest.mark.parametrize(
    ("shares", "turn", "expected"),
    [((0.1, 0.4), 0.3, 0.4), ((0.4, 0.1), 0.3, 0.1), ((0.4, 0.1), 0.99, 0.1), ((0.0, 0.9), 0.5, 0.5)],
    ids=["raised", "lowered", "lowered in the last step", "raised too late"],
)
def test_a_method_may_change_its_final_share(shares, turn, expected):
    result = Sharing(20_000, shares=shares, turn=turn, seed=1).minimize(ENERGY, X0)
    assert final_shots(result) == pytest.approx(expected * 20_000, abs=260) and 19_900 < result.shots <= 20_000


@pytest.mark.parametrize(
    "option",
    [{"final_share": value} for value in (1, -0.1, "0.1", np.nan)] + [{"tiles": n} for n in (0, 1.5, "all", None)],
)
def test_a_bad_final_share_or_number_of_tiles_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        Descent(1000, **option)
