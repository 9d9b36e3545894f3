"""Makes each Hypothesis test draw the same examples, whichever tests run with it.

Hypothesis mixes constants from the project's imported modules into its examples, even when it is derandomized. So the
whole package is imported before the first such test, and the benchmarks only after the last.
"""

import importlib
import pkgutil

import pytest
from hypothesis import is_hypothesis_test

import qshotopt


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name == "test_benchmarks.py")
    if any(is_hypothesis_test(getattr(item, "function", None)) for item in items):
        for module in pkgutil.walk_packages(qshotopt.__path__, "qshotopt."):
            importlib.import_module(module.name)
