"""Rules for the whole suite: real parts are required in CI, and property tests are seeded."""

import ctypes.util
import functools
import os
import shutil
import signal

import pytest
from hypothesis import settings

from tests.support import NO_SHARED_FOLDER

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Commands must buffer their output as they do for users, or a missing flush would go unseen.
os.environ.pop("PYTHONUNBUFFERED", None)

# Started with & or nohup, the suite would hand ignored signals on to the commands that it stops.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


@functools.cache
def _installed(part):
    if part.startswith("lib"):
        return ctypes.util.find_library(part.removeprefix("lib")) is not None
    return shutil.which(part) is not None


def pytest_runtest_setup(item):
    if item.get_closest_marker("posix") and os.name != "posix":
        pytest.skip("needs a POSIX system")
    for marker in item.iter_markers("needs"):
        if missing := [part for part in marker.args if not _installed(part)]:
            pytest.skip(f"not installed: {', '.join(missing)}")


def _fail_a_skip_in_ci(report):
    in_ci = os.environ.get("CI") == "true"
    if in_ci and report.skipped and NO_SHARED_FOLDER not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))
