"""What tests of every part share: the project's folders, running the command, and waiting."""

import contextlib
import io
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from streamfilt.cli.main import run

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "streamfilt"]
NO_SHARED_FOLDER = "needs the public test files in ../shared, which are not part of the project"

# These use the process's real streams, signals or logging.
_NEEDS_OWN_PROCESS = {"-", "/dev/stdin", "/dev/stdout", "--debug", "--watch", "--scheduler", "live"}


def shared_file(name):
    """Return the path of a public test file beside the checkout, or skip the test without it."""
    if not SHARED.exists():
        pytest.skip(NO_SHARED_FOLDER)
    if not (SHARED / name).exists():
        pytest.skip(f"../shared has no {name}")
    return SHARED / name


def streamfilt(*arguments, cwd=None, **options):
    """Run the command to its end; output is captured, as text unless `text=False`.

    It runs in this process, which saves its start-up, unless an argument needs a new one or an
    option for `subprocess.run` is given.
    """
    arguments = list(map(str, arguments))
    on_main_thread = threading.current_thread() is threading.main_thread()
    if on_main_thread and not options and _NEEDS_OWN_PROCESS.isdisjoint(arguments):
        return _run_in_process(arguments, cwd)
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    return subprocess.run([*COMMAND, *arguments], check=False, cwd=cwd, **options)


def _run_in_process(arguments, cwd):
    streams = {
        name: io.TextIOWrapper(io.BytesIO(), "utf-8", errors)
        for name, errors in {"stdin": None, "stdout": None, "stderr": "backslashreplace"}.items()
    }
    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(cwd or "."):
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        code = run(arguments)
    for stream in streams.values():
        stream.seek(0)
    return subprocess.CompletedProcess(
        arguments, code, streams["stdout"].read(), streams["stderr"].read()
    )


def wait_until(condition, timeout_s=30):
    """Poll until `condition()` is true, and return what it gave."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            code = condition.__code__
            raise TimeoutError(f"still waiting at {code.co_filename}:{code.co_firstlineno}")
        time.sleep(0.01)
    return result
