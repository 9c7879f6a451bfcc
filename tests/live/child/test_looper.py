import time

import numpy as np
import pytest
import soundfile

from streamfilt import Config, DeviceError, FileError, Highpass, LiveFilter, UsageError
from tests.live.rig import NEEDS
from tests.live.support import audio_process, noise, offline
from tests.support import wait_until


@pytest.mark.parametrize("frames", [7, 13001])
def test_a_file_loops_in_real_time_without_portaudio(tmp_path, frames):
    samples, source, take = noise(frames, 3), tmp_path / "in.wav", tmp_path / "take.wav"
    soundfile.write(source, samples, 44100, "FLOAT")
    began = time.monotonic()
    with LiveFilter(Highpass(cutoff_hz=80), input_file=source, output="none", record=take) as live:
        wait_until(lambda: soundfile.info(take).frames > 30000)
        assert not any("portaudio" in region.path for region in audio_process().memory_maps())
        assert (live.status().input, live.status().output) == (str(source), "none")
    recorded, rate = soundfile.read(take)
    assert rate == 44100
    assert len(recorded) / rate < time.monotonic() - began
    looped = np.resize(samples, recorded.shape)
    np.testing.assert_allclose(recorded, offline(looped, 80, sample_rate=rate), atol=1e-7)


@pytest.mark.slow
def test_a_file_keeps_its_chosen_channels_when_the_audio_process_is_replaced(tmp_path):
    soundfile.write(tmp_path / "in.wav", noise(channels=3), 48000)
    with LiveFilter(Config(), input_file=tmp_path / "in.wav", output="none", channels=2) as live:
        audio_process().kill()
        wait_until(lambda: live.status().reconnections)
        assert live.status().channels == 2


@pytest.mark.slow
@pytest.mark.needs(*NEEDS)
def test_a_mono_file_plays_on_both_speakers_of_a_device(rig, tmp_path):
    ramp = np.arange(1, 1001) / 1024
    soundfile.write(tmp_path / "in.flac", ramp, 48000)
    with LiveFilter(Config(), input_file=tmp_path / "in.flac", output="rig"):
        rig.play(np.zeros((12000, 2)))
        heard = rig.play(np.zeros((3000, 2)))
    expected = np.resize(np.roll(ramp, 1 - round(heard[0, 0] * 1024)), 3000)
    np.testing.assert_array_equal(heard, np.column_stack([expected, expected]))


@pytest.mark.slow
@pytest.mark.needs(*NEEDS)
def test_a_file_at_a_rate_that_the_device_refuses_says_so_without_the_resampler(rig, tmp_path):
    soundfile.write(tmp_path / "in.wav", noise(), 44100)
    with pytest.raises(DeviceError, match="accepts 48000 Hz; use --resample auto"):
        LiveFilter(Config(), input_file=tmp_path / "in.wav", output="rig", resample="never").start()


@pytest.mark.slow
def test_input_channels_picks_channels_of_a_file(tmp_path):
    samples, source, take = noise(channels=4), tmp_path / "in.wav", tmp_path / "take.wav"
    soundfile.write(source, samples, 48000, "FLOAT")
    with LiveFilter(Config(), input_file=source, output="none", input_channels=[3, 1], record=take):
        wait_until(lambda: soundfile.info(take).frames >= 1000)
    np.testing.assert_array_equal(soundfile.read(take, 1000)[0], samples[:1000, [2, 0]])


@pytest.mark.parametrize(
    ("frames", "options", "kind", "message"),
    [
        (0, {}, FileError, "no audio"),
        (100, {"sample_rate": 44100}, UsageError, "sampled at 48000 Hz"),
        (100, {"channels": 3}, UsageError, "has 2"),
    ],
)
def test_a_file_that_cannot_be_played_is_refused(tmp_path, frames, options, kind, message):
    soundfile.write(tmp_path / "in.wav", noise(frames), 48000)
    with pytest.raises(kind, match=message):
        LiveFilter(Config(), input_file=tmp_path / "in.wav", output="none", **options).start()
