"""A pytest plugin that skips whatever needs IBM's Runtime client where that is not installed.

The client needs Qiskit 2.3, so the oldest supported versions are tested without it. Where it is installed, nothing is
skipped.
"""

from importlib.util import find_spec

import pytest

PACKAGES = ("qiskit_ibm_runtime", "ibm_quantum_schemas")
IS_MISSING = find_spec("qiskit_ibm_runtime") is None
REASON = "Skipped: needs qiskit-ibm-runtime"


def lacks_runtime(error):
    """Whether the error comes of importing the client, as it does when a fake backend is loaded by name."""
    if error is None or not IS_MISSING:
        return False
    is_import = isinstance(error, ModuleNotFoundError) and (error.name or "").startswith(PACKAGES)
    return is_import or lacks_runtime(error.__context__)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and lacks_runtime(report.call.excinfo.value):
        report.outcome = "skipped"
        report.longrepr = (str(collector.path), 1, REASON)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.excinfo and lacks_runtime(call.excinfo.value):
        report.outcome = "skipped"
        report.longrepr = (str(item.path), item.location[1] + 1, REASON)
    return report
