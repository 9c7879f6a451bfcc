"""The live benchmark reaches into the audio process, so a change there can break it unnoticed."""

import subprocess
import sys

import numpy as np
import pytest

from tests.live.rig import NEEDS
from tests.support import ROOT, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.needs(*NEEDS)]


def test_the_live_benchmark_times_the_real_callback(rig, tmp_path):
    times = tmp_path / "times"
    command = [sys.executable, "-m", "benchmarks.live.players", "ours", times]
    player = rig.spawn(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    player.stdin.write(b"\n")
    player.stdin.flush()
    assert player.stdout.readline().strip().isdigit()  # Its count of dropouts.
    wait_until(lambda: np.fromfile(times, np.int64).any())
