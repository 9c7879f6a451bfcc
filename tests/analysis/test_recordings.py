"""Public recordings of real voices, music, nature, rumble and mains."""

import numpy as np
import pytest
from scipy import signal

from streamfilt import analyze
from tests.analysis import signals
from tests.analysis.signals import RATE, mix
from tests.support import shared_file

VOICES = {
    "speech/high-voice-with-hum.ogg": 60,
    "speech/middle-voice.ogg": None,
    "wav/pdx-cs-sound-wavs__voice.wav": None,
}
MUSIC = "speech/music-with-bass.ogg"


def read(name):
    return signals.read(shared_file(name))


@pytest.mark.needs("parselmouth")
@pytest.mark.parametrize(("name", "hum_hz"), VOICES.items())
def test_a_real_voice_agrees_with_praat_also_under_rumble_and_hum(name, hum_hz):
    speech, findings = read(name), analyze(shared_file(name))
    lowest_hz = signals.praat_lowest_pitch(speech)
    assert findings.lowest_pitch_hz == pytest.approx(lowest_hz, rel=0.07)
    assert findings.hum_hz == hum_hz
    for other, level_db in ("speech/rumble.wav", 0), ("speech/mains-50.wav", -25):
        assert (
            0.55 <= analyze(mix(speech, read(other), level_db), RATE).cutoff_hz / lowest_hz <= 0.85
        )


@pytest.mark.parametrize("seconds", [12, pytest.param(400, marks=pytest.mark.slow)])
def test_each_line_of_real_mains_falls_by_25_db(seconds):
    mains = read("speech/mains-50.wav")[RATE:][: seconds * RATE]
    # The recording is nearly a pure tone. Its square has the same drift, at 100 Hz.
    first = signal.sosfilt(signal.butter(2, [40, 60], "bandpass", fs=RATE, output="sos"), mains)
    second = first**2 - np.mean(first**2)
    speech = np.resize(read("speech/middle-voice.ogg"), len(mains))
    findings = analyze(mix(speech, mix(first, second, -6), -25), RATE)
    assert [line.frequency_hz for line in findings.hum_lines] == pytest.approx([50, 100], abs=0.1)
    for line in first, signals.filtered(second, 2, 30, "highpass"):
        assert signals.line_drop_db(line, findings.stages) >= 25


@pytest.mark.parametrize(
    "name", [MUSIC, "speech/rumble.wav", "wav/librosa-data__glacier-bay-humpback-10s.wav"]
)
def test_real_music_and_nature_keep_their_bass(name):
    (highpass,) = analyze(shared_file(name)).stages
    assert highpass.cutoff_hz <= 30


@pytest.mark.slow
@pytest.mark.parametrize("name", VOICES)
def test_a_real_voice_over_real_music_counts_as_music(name):
    assert analyze(mix(read(name), read(MUSIC), -10), RATE).cutoff_hz <= 30


def test_hum_from_a_slow_tape_is_found():
    lines = analyze(shared_file("cases/hum-58.2.wav")).hum_lines
    expected_hz = [58.2, 116.4, 232.8, 465.6]
    assert [line.frequency_hz for line in lines] == pytest.approx(expected_hz, abs=0.1)


def test_a_fan_near_the_mains_frequency_in_a_real_room_is_not_hum():
    findings = analyze(shared_file("bursts/voice-7.flac"))
    assert (findings.hum_hz, findings.hum_measured) == (None, True)
