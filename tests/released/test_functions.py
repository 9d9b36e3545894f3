"""A checkpoint that release 0.2 wrote for a cost function opens for that function, and for no other."""

import json
import zipfile

import pytest

from qshotopt import SantaQlaus
from tests.hosts.counting import Interrupt
from tests.released.functions import ARCHIVE, FUNCTIONS, means, solve
from tests.released.samples import BUDGET, summary
from tests.released.test_checkpoints import assert_goes_on


def unpacked(name, folder):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return archive.extract(f"{name}.json", folder), json.loads(archive.read("results.json"))[name]


def test_finished_runs_give_their_results_and_spend_nothing(tmp_path):
    path, saved = unpacked("both, finished", tmp_path)
    optimizer = SantaQlaus(BUDGET, seed=1, checkpoint=path)
    assert [*map(summary, solve(optimizer, *FUNCTIONS.values()))] == saved
    assert optimizer.bill.shots == 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_half_done_run_goes_on_more_than_once(tmp_path, name):
    path, saved = unpacked(f"{name}, half", tmp_path)
    first, second = (SantaQlaus(BUDGET, seed=1, checkpoint=path, hook=hook) for hook in (Interrupt(1), None))
    with pytest.raises(KeyboardInterrupt):
        solve(first, FUNCTIONS[name])
    (result,) = solve(second, FUNCTIONS[name])
    assert_goes_on(result, saved)
    assert result.shots == saved["shots"] + first.bill.shots + second.bill.shots
    assert abs(result.fun - FUNCTIONS[name](result.x)) < 5 * result.fun_stderr


@pytest.mark.parametrize("other", [lambda x: means("ZZ", x) / 4, lambda x: means("ZZ", x) ** 2, FUNCTIONS["terms"]])
def test_another_function_is_refused(tmp_path, other):
    optimizer = SantaQlaus(BUDGET, seed=1, checkpoint=unpacked("scaled, half", tmp_path)[0])
    with pytest.raises(ValueError, match="another run: it differs in objective"):
        solve(optimizer, other)
    assert optimizer.bill.shots == 0
