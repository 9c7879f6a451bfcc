"""The sample recordings are what their script makes, and what the docs take them for."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile

from streamfilt import analyze
from tests.support import ROOT

SAMPLES = ROOT / "samples"


@pytest.mark.slow
def test_the_script_makes_the_samples_again(tmp_path):
    subprocess.run([sys.executable, SAMPLES / "make_samples.py", tmp_path], check=True)
    for name, bits in [("voice.wav", 16), ("pop.wav", 16), ("field.wav", 24)]:
        made, kept = (soundfile.read(folder / name)[0] for folder in (tmp_path, SAMPLES))
        # Another maths library may round a sample the other way.
        np.testing.assert_allclose(made, kept, rtol=0, atol=2.0 ** (1 - bits))
        assert (tmp_path / name).stat().st_size == (SAMPLES / name).stat().st_size


@pytest.mark.parametrize(
    ("name", "channels", "subtype"), [("voice.wav", 1, "PCM_16"), ("field.wav", 2, "PCM_24")]
)
def test_a_sample_has_the_format_that_the_docs_name(name, channels, subtype):
    info = soundfile.info(SAMPLES / name)
    assert (info.samplerate, info.channels, info.subtype) == (48000, channels, subtype)


def test_the_voice_has_an_offset_rumble_hum_and_speech():
    samples, rate = soundfile.read(SAMPLES / "voice.wav")
    amplitude = 2 * np.abs(np.fft.rfft(samples)) / len(samples)
    hz = np.fft.rfftfreq(len(samples), 1 / rate)
    assert samples.mean() == pytest.approx(0.04, abs=0.001)
    assert amplitude[np.argmin(np.abs(hz - 50))] > 0.03
    for low_hz, high_hz in [(5, 45), (120, 4000)]:
        assert np.linalg.norm(amplitude[(hz > low_hz) & (hz < high_hz)]) > 0.05


def test_the_voice_loops_without_a_step():
    samples, _ = soundfile.read(SAMPLES / "voice.wav")
    assert abs(samples[0] - samples[-1]) <= np.abs(np.diff(samples[:4800])).max() < 0.005


@pytest.mark.parametrize(
    ("name", "kinds"), [("voice.wav", []), ("pop.wav", ["burst"]), ("field.wav", ["wind"])]
)
def test_a_sample_has_the_events_that_the_docs_name(name, kinds):
    assert [event.kind for event in analyze(*soundfile.read(SAMPLES / name)).events] == kinds


@pytest.mark.needs("ffprobe")
def test_the_field_recording_carries_timecode_markers_and_tags():
    probe = ["ffprobe", "-v", "error", "-show_format", "-show_chapters", SAMPLES / "field.wav"]
    lines = subprocess.check_output(probe, text=True).splitlines()
    expected = {"TAG:time_reference=950400000", "TAG:title=Bird 3", "TAG:title=Dawn birds in wind"}
    assert expected <= set(lines)
