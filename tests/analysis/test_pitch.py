"""For a voice, the cutoff is between 0.55 and 0.85 of its lowest pitch."""

import numpy as np
import pytest
from scipy import signal

from streamfilt import analyze
from tests.analysis import signals
from tests.analysis.signals import CONDITIONS, RATE, mix, voice


def assert_suits(findings, lowest_hz):
    assert 0.55 <= findings.stages[0].cutoff_hz / lowest_hz <= 0.85, findings.reasons
    assert "lowest voice" in findings.reasons[0]


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("centre_hz", [72, 95, 130, 190, 260])
def test_a_voice_of_known_pitch(centre_hz, condition):
    speech, lowest_hz = voice(centre_hz, seed=centre_hz)
    findings = analyze(CONDITIONS[condition](speech), RATE)
    assert_suits(findings, lowest_hz)
    assert findings.lowest_pitch_hz == pytest.approx(lowest_hz, rel=0.07)


@pytest.mark.slow
@pytest.mark.needs("espeak-ng", "parselmouth")
@pytest.mark.parametrize(("name", "pitch"), signals.ESPEAK_VOICES)
def test_spoken_text_agrees_with_praat(name, pitch):
    speech = signals.espeak(name, pitch)
    lowest_hz = signals.praat_lowest_pitch(speech)
    assert analyze(speech, RATE).lowest_pitch_hz == pytest.approx(lowest_hz, rel=0.07)
    for condition in CONDITIONS.values():
        assert_suits(analyze(condition(speech), RATE), lowest_hz)


@pytest.mark.parametrize(("turns", "level_db"), [(1, 0), (4, 0), (4, -12)])
def test_a_low_voice_decides_with_a_tenth_of_the_time(turns, level_db):
    low, lowest_hz = voice(90)
    talk = signals.conversation(voice(200, 20)[0], low * 10 ** (level_db / 20), turns)
    assert_suits(analyze(talk, RATE), lowest_hz)


def test_a_slow_low_speaker_counts_by_time_and_not_by_syllables():
    low, lowest_hz = voice(90)
    halting = low * (signals.times(12) % 1.5 < 0.5)
    talk = signals.conversation(voice(200, 20)[0], halting, turns=2)
    assert_suits(analyze(talk, RATE), lowest_hz)


@pytest.mark.slow
def test_a_low_voice_is_found_in_the_last_tenth_of_a_recording_that_is_only_sampled():
    low, lowest_hz = voice(90)
    talk = signals.conversation(voice(200, 20)[0], np.tile(low, 20), turns=1)
    findings = analyze(talk.astype(np.float32), RATE, events=False)
    assert findings.seconds == 2400
    assert_suits(findings, lowest_hz)


@pytest.mark.parametrize("place", [0, 2])
def test_the_lowest_channel_decides_even_if_it_is_quiet(place):
    low, lowest_hz = voice(90)
    channels = [voice(190, seed=190)[0], np.zeros(len(low))]
    channels.insert(place, 0.1 * low)
    assert_suits(analyze(np.transpose(channels), RATE), lowest_hz)


@pytest.mark.parametrize(("hz", "protects"), [(100, True), (330, False)])
def test_an_unclear_channel_keeps_the_bass_only_if_it_goes_lower(hz, protects):
    speech, lowest_hz = voice(190, seed=190)
    findings = analyze(np.transpose([speech, signals.calls(hz, 0.4)]), RATE)
    assert [one.content for one in findings.by_channel] == ["speech", "unclear"]
    if protects:
        assert (findings.cutoff_hz, findings.lowest_pitch_hz) == (20, None)
    else:
        assert_suits(findings, lowest_hz)


@pytest.mark.parametrize(("hz", "harmonics"), [(60, [1, 2, 3, 5]), (50, [1, 2, 3]), (58.2, [1, 4])])
def test_hum_in_long_pauses_does_not_hide_a_deep_voice(hz, harmonics):
    speech, lowest_hz = voice(72, seed=72)
    talk = signals.with_pauses(speech, talk_s=4, pause_s=12)
    humming = talk + signals.hum(hz, harmonics, len(talk) / RATE) * 10 ** (-16 / 20)
    findings = analyze(humming, RATE, events=False)
    assert findings.lowest_pitch_hz == pytest.approx(lowest_hz, rel=0.05)
    assert findings.hum_hz == round(hz, -1)


def test_channels_of_opposite_polarity_do_not_cancel():
    speech, lowest_hz = voice(90)
    assert_suits(analyze(np.outer(speech, [1, -1]), RATE), lowest_hz)


def test_long_pauses_with_a_distant_radio_do_not_count():
    speech, lowest_hz = voice(130, seed=130)
    talk = np.concatenate([speech, np.zeros(48 * RATE), speech])
    assert_suits(analyze(mix(talk, signals.melody(98, 0.4), -45), RATE), lowest_hz)


def test_loud_buzz_under_quiet_words_is_not_a_deep_voice():
    speech, lowest_hz = voice(190, seed=190)
    talk = np.append(speech, 0.15 * speech[: 6 * RATE])
    assert_suits(analyze(CONDITIONS["buzz"](talk), RATE), lowest_hz)


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 44100, 48000, 96000, 192000, 384000])
def test_every_rate_gives_the_same_voice_and_hum(rate):
    speech, lowest_hz = voice(130, 6)
    samples = signal.resample_poly(mix(speech, signals.hum(60, [1, 3], 6), -25), rate, RATE)
    findings = analyze(samples, rate)
    assert_suits(findings, lowest_hz)
    assert [line.frequency_hz for line in findings.hum_lines] == pytest.approx([60, 180], rel=1e-3)
