import json

import numpy as np
import pytest

from qshotopt.execution.ledger import Bill, CostModel, Ledger

PRICES = CostModel(per_job=2, per_circuit=0.5, per_shot=0.01)


def test_jobs_add_up_at_the_prices_quoted():
    ledger = Ledger(PRICES)
    assert ledger.quote(100, 4) == Bill(100, 4, 1, 5)
    ledger.charge(100, 4)
    ledger.charge(200, 2)
    assert ledger.spent == Bill(300, 6, 2, 10)


def test_quotes_follow_the_dearest_of_the_recent_jobs():
    ledger = Ledger(PRICES)
    ledger.charge(100, 4, 15)
    quotes = []
    for _ in range(5):
        ledger.charge(100, 4, 2.5)
        quotes.append(ledger.quote(100, 4).qpu_seconds)
    assert quotes == pytest.approx([15, 15, 15, 15, 2.5]) and ledger.spent.qpu_seconds == 27.5


@pytest.mark.parametrize(("per_job", "per_shot"), [(2, 0.04), (0.1, 0.03), (20, 0.001), (0.1, 0.001)])
def test_the_ceiling_holds_whatever_the_true_prices(per_job, per_shot):
    ledger = Ledger(PRICES)
    for shots in (1000, 2000):
        ledger.charge(shots, 0, per_job + per_shot * shots)
    assert all(ledger.ceiling(shots, 0) >= per_job + per_shot * shots for shots in (1, 1500, 10**5))


def test_a_report_bounds_smaller_jobs_until_a_later_one_breaks_it():
    ledger = Ledger(CostModel(per_job=0, per_shot=0.01))
    ledger.charge(100, 0, 6)
    ledger.charge(1000, 0, 42)
    assert (ledger.ceiling(10, 0), ledger.at_worst_after(2000, 0).spent.qpu_seconds) == pytest.approx((6, 48 + 84))
    ledger.charge(1000, 0, 70)
    assert (ledger.ceiling(10, 0), ledger.spent.jobs) == (70, 3)


def test_a_failed_job_is_charged_but_moves_no_price():
    ledger = Ledger(PRICES)
    ledger.charge(100, 4, 500, typical=False)
    ledger.charge(0, 0, 0, typical=False)
    assert ledger.spent == Bill(100, 4, 2, 500) and ledger.prices == PRICES


def test_the_state_survives_json():
    ledger, restored = Ledger(PRICES), Ledger(PRICES)
    ledger.charge(100, 4, 7)
    restored.restore(json.loads(json.dumps(ledger.state())))
    assert (restored.spent, restored.prices) == (ledger.spent, ledger.prices)


@pytest.mark.parametrize(("name", "price"), [("per_job", -1), ("per_shot", 0), ("per_circuit", float("nan"))])
def test_a_bad_price_is_named(name, price):
    with pytest.raises(ValueError, match=name):
        CostModel(**{name: price})


@pytest.mark.parametrize("truth", [(2, 0.036, 0.35e-3), (2, 0.001, 0.35e-3), (2, 0, 0.7e-3), (5, 0.005, 0.26e-3)])
def test_the_three_prices_are_learned_from_reports(truth):
    ledger, rng = Ledger(), np.random.default_rng(0)
    for rows, shots in zip(rng.integers(20, 2000, 12).tolist(), rng.integers(2000, 40_000, 12).tolist(), strict=True):
        ledger.charge(shots, rows, float(np.dot(truth, [1, rows, shots]) * rng.normal(1, 0.01)))
    assert ledger.prices.per_circuit == pytest.approx(truth[1], rel=0.15, abs=2e-4)
    for rows, shots in [(50, 30_000), (3000, 5000)]:
        assert ledger.quote(shots, rows).qpu_seconds == pytest.approx(np.dot(truth, [1, rows, shots]), rel=0.1)


def test_one_dear_job_of_many_rows_is_laid_to_its_rows_and_a_job_as_modelled_changes_nothing():
    ledger = Ledger()
    ledger.charge(5000, 1000, ledger.quote(5000, 1000).qpu_seconds)
    assert ledger.prices == CostModel()
    ledger = Ledger()
    ledger.charge(5000, 1000, 3.75 + 1000 * 0.036)
    assert ledger.prices.per_circuit == pytest.approx(0.036, rel=0.05)
    assert ledger.ceiling(5000, 4000) >= 3.75 + 4000 * 0.036 - 1e-9


def test_late_usage_is_estimated_doubted_and_then_settled():
    ledger, restored = Ledger(PRICES), Ledger(PRICES)
    ledger.charge(100, 4, job_id="a")
    assert (ledger.spent.qpu_seconds, ledger.doubt, ledger.quote(100, 4).qpu_seconds) == (5, 5, 10)
    restored.restore(json.loads(json.dumps(ledger.state())))
    restored.settle("a", 7)
    assert (restored.spent, restored.doubt, restored.unsettled) == (Bill(100, 4, 1, 7), 0, {})
    assert restored.quote(100, 4).qpu_seconds == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize(("given", "per_shot"), [(None, 4e-3), (CostModel(per_job=1), 4e-3), (PRICES, 0.01)])
def test_a_shot_costs_what_the_device_takes_unless_its_price_is_given(given, per_shot):
    ledger = Ledger(given)
    ledger.follow_device(4e-3)
    assert ledger.prices.per_shot == per_shot
