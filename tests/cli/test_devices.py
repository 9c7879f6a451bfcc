import json
import os

import pytest

from tests.live.rig import NEEDS, JackRig
from tests.support import ROOT, streamfilt


@pytest.mark.needs(*NEEDS)
def test_devices_are_listed_as_a_table_and_as_json():
    with JackRig(inputs=1) as rig:
        table = streamfilt("devices", env=rig.env)
        listed = streamfilt("devices", "--json", env=rig.env)
    (device,) = (device for device in json.loads(listed.stdout) if device["name"] == "rig")
    assert (device["input_channels"], device["output_channels"]) == (1, 2)
    assert device["sample_rate"] == 48000
    rows = [line.split()[:6] for line in table.stdout.splitlines()]
    assert [str(device["index"]), "rig", "1", "2", "48000", "JACK"] in rows
    assert table.stderr == listed.stderr == ""


@pytest.mark.slow
def test_without_portaudio_one_line_says_what_to_do_and_files_still_work(tmp_path):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    for arguments in ["devices"], ["live", "--cutoff", 80]:
        done = streamfilt(*arguments, env=env)
        (line,) = done.stderr.splitlines()
        assert done.returncode == 1
        assert line.startswith("error: audio devices need the PortAudio library")
    voice, out = ROOT / "samples/voice.wav", tmp_path / "out.wav"
    assert streamfilt("process", voice, "-o", out, "--cutoff", 80, env=env).returncode == 0


def test_without_a_device_one_line_says_what_to_do(tmp_path):
    (tmp_path / "sounddevice.py").write_text("query_devices = query_hostapis = list")
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    for arguments in ["devices"], ["live", "--cutoff", 80]:
        done = streamfilt(*arguments, env=env)
        (line,) = done.stderr.splitlines()
        assert done.returncode == 1
        assert line.startswith("error: no audio device was found; connect one")


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["devices"], ["live", "--cutoff", 80]])
def test_debug_shows_what_the_audio_process_prints(tmp_path, arguments):
    (tmp_path / "sounddevice.py").write_text(
        "import os\n"
        "print('from Python')\n"
        "os.write(2, b'from a \\x1b[2J library\\n')\n"
        "query_devices = query_hostapis = list\n"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert "from" not in streamfilt(*arguments, env=env).stderr
    shown = streamfilt(*arguments, "--debug", env=env).stderr
    assert "audio process: from Python" in shown
    assert r"audio process: from a \x1b[2J library" in shown
