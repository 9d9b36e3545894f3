"""Every name, parameter, default and flag of a release is still accepted."""

import json
from functools import reduce

import pytest

import qshotopt
from tests.released.samples import DATA, flags, parameters

MADE_BY_A_RUN = {"Run", "Context", "Problem"}  # Users are handed these, and cannot have called their constructors.
# Defaults that were changed on purpose. A call that relies on one still works, and gets the better result.
INTENDED = {f"{name} has max_features" for name in ("QuantumClassifier", "QuantumRegressor")}


@pytest.fixture
def interface(release):
    return json.loads((DATA / f"interface-{release}.json").read_text())


def breaks(old, new):
    """How a call that was written for the `old` parameters could fail, or mean something else, with the `new` ones."""
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [kind for _, kind, _ in new]:
                yield f"takes no more {name}"
        elif name not in now:
            yield f"has lost {name}"
        elif default not in (None, now[name][2]):
            yield f"has {name}={now[name][2]} in place of {default}"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD") or (
            kind != "KEYWORD_ONLY" and now[name][0] != position
        ):
            yield f"takes {name} in another way"
    for name in now.keys() - {name for name, _, _ in old}:
        if now[name][2] is None and not now[name][1].startswith("VAR_"):
            yield f"requires {name}"


def test_every_released_call_is_still_accepted(interface):
    problems = []
    for name in {name for name in interface if " " not in name} - MADE_BY_A_RUN:
        thing = reduce(getattr, name.split("."), qshotopt)
        if interface[name] is not None:
            problems += [f"{name} {problem}" for problem in breaks(interface[name], parameters(thing))]
    assert [problem for problem in problems if problem.partition("=")[0] not in INTENDED] == []


def test_every_released_flag_is_still_offered(interface):
    for command in ("vqe", "train", "predict", "compare"):
        assert set(interface[f"qshotopt {command}"]) - set(flags(command)) == set()


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    old = parameters(lambda a, b=1, *, c=2: None)
    assert not list(breaks(old, parameters(lambda a=0, b=1, c=2, *, d=3: None)))
    changed = [lambda a, b=1: 0, lambda a, b=2, *, c=2: 0, lambda a, *, b=1, c=2: 0, lambda a, b=1, *, c=2, d: 0]
    assert [len(list(breaks(old, parameters(new)))) for new in changed] == [1] * 4
