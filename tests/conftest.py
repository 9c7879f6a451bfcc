"""Rules for the whole suite: real parts are required in CI, and property tests are seeded."""

import ctypes.util
import functools
import os
import shutil
import signal
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import NO_SHARED_FOLDER, ROOT

# With `--portable`, tests use these parts where they are present, and no others.
_PORTABLE_PARTS = {"ffmpeg", "flac", "samplerate", "sox"}
# These import packages or libraries that such a run does not have.
_NOT_PORTABLE = ["tests/batch/test_cluster.py", "tests/control/test_panel.py", "tests/live/desktop"]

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
    return bool(shutil.which(part) or find_spec(part))


def _needs(item):
    return [part for marker in item.iter_markers("needs") for part in marker.args]


def pytest_ignore_collect(collection_path, config):
    if config.option.portable and collection_path in [ROOT / name for name in _NOT_PORTABLE]:
        return True
    return None


def pytest_collection_modifyitems(config, items):
    def wanted(item):
        if os.name != "posix" and item.get_closest_marker("posix"):
            return False
        if config.option.needing:
            return config.option.needing in _needs(item)
        if config.option.portable:
            return all(part in _PORTABLE_PARTS and _installed(part) for part in _needs(item))
        return True

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


def pytest_runtest_setup(item):
    if missing := [part for part in _needs(item) if not _installed(part)]:
        pytest.skip(f"not installed: {', '.join(missing)}")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Let pytest-xdist's workers share a lock, which a test marked `alone` takes for itself.

    Tests of JACK also take turns. It names a client's socket after the client alone, so two clients
    of one name can break each other's connection, even on different servers.
    """
    if os.name != "posix" or not hasattr(item.config, "workerinput"):
        return (yield)
    import fcntl

    folder = Path(item.config.option.basetemp).parent
    with open(folder / "running.lock", "w") as running, open(folder / "jack.lock", "w") as jack:
        if "jackd" in _needs(item):
            fcntl.flock(jack, fcntl.LOCK_EX)
        # A test that waits keeps its place at the front of the queue.
        with open(folder / "queue.lock", "w") as queue:
            fcntl.flock(queue, fcntl.LOCK_EX)
            alone = item.get_closest_marker("alone")
            fcntl.flock(running, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        return (yield)


def _fail_a_skip_in_ci(report):
    in_ci = os.environ.get("CI") == "true"
    if in_ci and report.skipped and NO_SHARED_FOLDER not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report


def _escape_stray_bytes(report):
    """pytest-xdist crashes on a report that quotes a file name which is not valid Unicode."""

    def escaped(text):
        return text.encode("utf-8", "backslashreplace").decode()

    if report.failed and (text := escaped(report.longreprtext)) != report.longreprtext:
        report.longrepr = text
    report.sections = [(title, escaped(text)) for title, text in report.sections]
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _escape_stray_bytes(_fail_a_skip_in_ci((yield)))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))
