"""Runs the pipeline in a folder once for each point at which `kill -9` can strike.

    python kill_points.py FOLDER

Run N works on a copy named `killed-N`, and dies at the Nth entry to or return from a call that
changes a file or the ledger. The last run finds no such point, and its copy is deleted.
"""

import os
import shutil
import signal
import sys
import threading
from itertools import count

import streamfilt.batch.ledger.in_place
import streamfilt.batch.ledger.outputs  # noqa: F401  Imported once here, and not in each child.
from streamfilt.batch.pipeline import run_pipeline

CALLS = {"commit", "fsync", "link", "rename", "replace", "unlink", "utime"}


def run_until(point):
    points = count(1)

    def profile(_frame, event, function):
        is_point = event in ("c_call", "c_return") and function.__name__ in CALLS
        if is_point and not isinstance(function.__self__, str) and next(points) == point:
            os.kill(os.getpid(), signal.SIGKILL)

    threading.setprofile(profile)
    sys.setprofile(profile)
    run_pipeline("pipeline.json", jobs=1)


def main(template):
    for point in count(1):
        folder = shutil.copytree(template, f"killed-{point}")
        if not (child := os.fork()):
            os.chdir(folder)
            run_until(point)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            shutil.rmtree(folder)
            sys.exit(code)


if __name__ == "__main__":
    main(sys.argv[1])
