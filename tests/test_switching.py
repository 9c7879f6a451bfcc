"""The commands that docs/switching.md sets side by side give the same audio."""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.support import ROOT

BLOCKS = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs/switching.md").read_text("utf-8"))
STEPS = {"PCM_16": 2.0**-15, "PCM_24": 2.0**-23}

pytestmark = [pytest.mark.needs("sox", "ffmpeg"), pytest.mark.slow]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the page's shell commands have run."""
    folder = tmp_path_factory.mktemp("switching")
    shutil.copytree(ROOT / "samples", folder / "samples")
    script = "".join(code for language, code in BLOCKS if language == "sh")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "stdin": subprocess.DEVNULL}
    subprocess.run(["sh", "-ec", script], check=True, **options)
    return folder


def test_every_file_of_sox_and_ffmpeg_is_within_a_step_of_ours(folder, monkeypatch):
    monkeypatch.chdir(folder)
    peer = re.compile("-sox|-ffmpeg")
    theirs = [name for name in map(str, Path("out").rglob("*.wav")) if peer.search(name)]
    assert len(theirs) == 4 + len(list(Path("samples").glob("*.wav")))
    for name in theirs:
        ours = peer.sub("", name)
        subtype = soundfile.info(ours).subtype
        assert soundfile.info(name).subtype == subtype
        difference = soundfile.read(name)[0] - soundfile.read(ours)[0]
        assert np.abs(difference).max() <= STEPS[subtype], name


def test_every_array_of_scipy_equals_ours(folder, monkeypatch):
    monkeypatch.chdir(folder)
    examples = [code for language, code in BLOCKS if language == "python"]
    assert len(examples) == 3
    scope = {}
    for code in examples:
        exec(code, scope)
        np.testing.assert_allclose(scope.pop("ours"), scope.pop("theirs"), rtol=0, atol=1e-9)


def test_the_loudness_recipe_reaches_its_target_and_keeps_the_length(folder):
    path = folder / "out/switch/loud.flac"
    command = ["ffmpeg", "-nostdin", "-i", path, "-af", "ebur128=peak=true", "-f", "null", "-"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loudness, peak = (float(re.findall(rf"{name}: +(\S+)", log)[-1]) for name in ("I", "Peak"))
    assert (loudness, peak < -1) == (pytest.approx(-16, abs=1), True)
    assert soundfile.info(path).duration == soundfile.info(folder / "samples/voice.wav").duration
