"""A Born machine is now measured in another form than in release 0.2, whose runs must still open."""

import pickle

import pytest

from qshotopt import SantaQlaus, estimate_log_likelihood
from tests.released.born import ARCHIVE, BUDGET, RUNS, SAMPLES, X0, machine
from tests.released.samples import _ctrl_c_at, summary
from tests.released.test_checkpoints import assert_goes_on


@pytest.fixture
def archive_path():
    return ARCHIVE


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_gives_its_result_and_is_left_as_it_is(released, name):
    objective, method = RUNS[name]
    path, saved = released(f"{name}, finished.json")
    before = path.read_bytes()
    assert summary(method(BUDGET, seed=1, checkpoint=path).minimize(objective(), X0)) == saved
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", RUNS)
def test_a_half_done_run_goes_on_also_after_its_file_has_been_rewritten(released, name):
    make, method = RUNS[name]
    objective = make()
    path, saved = released(f"{name}, half.json")
    with pytest.raises(KeyboardInterrupt):
        method(BUDGET, seed=1, checkpoint=path, hook=_ctrl_c_at(saved["nit"] + 1)).minimize(objective, X0)
    result = method(BUDGET, seed=1, checkpoint=path).minimize(objective, X0)
    assert_goes_on(result, saved, BUDGET)


def test_other_samples_are_still_another_run(released):
    path, _ = released("samples, half.json")
    with pytest.raises(ValueError, match="it differs in objective"):
        SantaQlaus(BUDGET, seed=1, checkpoint=path).start(machine(128, SAMPLES + 1))


def test_a_pickled_objective_is_measured_as_a_new_one_is(released):
    path, _ = released("objective.pickle")
    pair = pickle.loads(path.read_bytes()), machine(4, SAMPLES % 4)
    old, new = (estimate_log_likelihood(each, X0, 1000, seed=1) for each in pair)
    assert old == new
