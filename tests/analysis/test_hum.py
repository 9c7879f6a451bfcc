"""Hum 25 dB below a voice is found and removed, line by line, and nothing else gets a notch."""

import numpy as np
import pytest

from streamfilt import analyze
from tests.analysis import signals
from tests.analysis.signals import CONDITIONS, RATE, hum, mix, voice


def assert_removes(findings, hz, harmonics, **drift):
    assert findings.hum_hz == round(hz, -1)
    expected_hz = [k * hz for k in harmonics]
    notches_hz = [stage.frequency_hz for stage in findings.stages[1:]]
    assert notches_hz == pytest.approx(expected_hz, rel=1e-3)
    for k in harmonics:
        assert signals.line_drop_db(hum(hz, [k], findings.seconds, **drift), findings.stages) >= 25


@pytest.mark.parametrize("centre_hz", [95, 130, 190])
@pytest.mark.parametrize(
    ("hz", "harmonics"),
    [
        (50, [1]),
        (60, [1, 2, 3]),
        (49.8, [1, 3, 5, 7]),
        (60.25, [2, 4]),
        (50, [1, 2, 6, 12]),  # 300 and 600 Hz are multiples of 60 Hz too.
    ],
    ids=str,
)
def test_only_the_lines_that_are_present_get_a_notch(centre_hz, hz, harmonics):
    speech, _ = voice(centre_hz, seed=centre_hz)
    assert_removes(analyze(mix(speech, hum(hz, harmonics), -25), RATE), hz, harmonics)


@pytest.mark.needs("espeak-ng")
@pytest.mark.parametrize(("name", "pitch"), signals.ESPEAK_VOICES)
def test_spoken_text_gets_notches_only_with_hum(name, pitch):
    speech = signals.espeak(name, pitch)
    assert analyze(speech, RATE).hum_lines == ()
    humming = mix(speech, hum(50, [1, 2, 3, 5], len(speech) / RATE), -25)
    assert_removes(analyze(humming, RATE), 50, [1, 2, 3, 5])


def test_the_notches_widen_for_mains_that_drifts_far():
    drift = {"drift_hz": 0.15, "period_s": 120}
    humming = mix(np.tile(voice(200, 20)[0], 6), hum(50, [1, 3], 120, **drift), -25)
    assert_removes(analyze(humming, RATE), 50, [1, 3], **drift)


def test_a_line_is_reported_with_its_level_and_frequency():
    line = 0.004 * np.sqrt(2) * np.sin(2 * np.pi * 59.87 * signals.times(12))
    (found,) = analyze(voice(150)[0] + line, RATE).hum_lines
    assert found.frequency_hz == pytest.approx(59.87, abs=0.011)
    assert found.level_dbfs == pytest.approx(20 * np.log10(0.004), abs=0.5)


def test_hum_in_one_channel_is_found():
    speech, _ = voice(150)
    channels = np.transpose([speech, mix(speech, hum(60, [1, 2]), -25)])
    assert_removes(analyze(channels, RATE), 60, [1, 2])


@pytest.mark.parametrize("condition", sorted(CONDITIONS.keys() - {"hum", "buzz"}))
@pytest.mark.parametrize("centre_hz", [100, 120])
def test_a_voice_at_twice_the_mains_frequency_is_not_hum(centre_hz, condition):
    findings = analyze(CONDITIONS[condition](voice(centre_hz)[0]), RATE)
    assert (findings.hum_hz, len(findings.stages)) == (None, 1)


@pytest.mark.parametrize("hz", [49.0, 51.91, 58.27, 61.74, 98.0, 116.54, 123.47])
def test_a_held_bass_note_beside_the_mains_frequency_is_not_hum(hz):
    note = hum(hz, [1, 2, 3], drift_hz=0)
    for samples in note, mix(voice(150)[0], note, -10):
        assert analyze(samples, RATE).hum_lines == ()


def test_a_bass_note_at_exactly_the_mains_frequency_is_not_hum_if_it_stops():
    notes = [hum(hz, [1, 2], 4, drift_hz=0) for hz in (50, 65.4, 50, 73.4)]
    assert analyze(np.concatenate(notes), RATE).hum_lines == ()


def test_a_test_tone_is_not_hum():
    assert analyze(0.1 * np.sin(2 * np.pi * 1000 * signals.times(12)), RATE).hum_lines == ()


@pytest.mark.parametrize(
    ("hz", "harmonics", "level_db"),
    [
        (48.0, [1, 2, 3, 5], -25),  # 240 Hz is a multiple of 60 Hz too.
        (49.0, [1], -20),  # This is the note G1.
        (50.58, [1], -16),
        (52.0, [2, 4], -20),
        (57.6, [1, 3, 5], -10),
        (58.2, [1, 2, 4, 8], -5),
        (62.4, [1, 2], -25),
    ],
    ids=str,
)
def test_hum_up_to_4_percent_off_speed_is_removed_and_is_not_music(hz, harmonics, level_db):
    speech, lowest_hz = voice(130, seed=130)
    findings = analyze(mix(speech, hum(hz, harmonics, drift_hz=0.01), level_db), RATE)
    assert_removes(findings, hz, harmonics, drift_hz=0.01)
    assert findings.lowest_pitch_hz == pytest.approx(lowest_hz, rel=0.07)


def test_the_reason_says_how_far_off_speed_the_hum_is():
    findings = analyze(mix(voice(150)[0], hum(58.2, [1], drift_hz=0), -20), RATE)
    assert findings.hum_reason == "60 Hz mains hum is present, 3.0% slow"


def test_faint_hum_off_speed_is_found_under_music():
    music = signals.NOT_SPEECH["band without bass"]()
    findings = analyze(mix(music, hum(48.3, [1, 2]), -25), RATE)
    assert_removes(findings, 48.3, [1, 2])
    assert findings.content == "music"


@pytest.mark.parametrize(
    ("name", "hz", "harmonics", "level_db"),
    [
        ("cello", 48.3, [1, 2], -6),  # A loud drone, out of tune.
        ("cello", 58.5, [1, 2], -25),  # A quiet one, with A at 442 Hz.
        ("speech", 58.2, [1], -43),  # A fan.
        ("speech", 58.2, [2], -20),  # One overtone says too little.
        ("speech", 55, [1, 2], -20),
    ],
    ids=str,
)
def test_other_tones_near_the_mains_are_not_hum(name, hz, harmonics, level_db):
    sound = voice(190, seed=190)[0] if name == "speech" else signals.NOT_SPEECH[name]()
    assert analyze(mix(sound, hum(hz, harmonics), level_db), RATE).hum_lines == ()


def test_a_tone_off_speed_is_not_hum_if_it_stops_or_is_brief():
    tone = np.append(hum(58.2, [1, 2], 4), np.zeros(8 * RATE))
    assert analyze(mix(voice(150)[0], tone, -20), RATE).hum_lines == ()
    assert analyze(hum(58.2, [1, 2], 4), RATE).hum_lines == ()


@pytest.mark.parametrize("rumble_db", [-30, -20, -10, 0, 10])
def test_hum_under_rumble_is_found_or_said_to_be_hidden(rumble_db):
    samples = mix(mix(voice(150)[0], hum(50, [1]), -25), signals.rumble(70), rumble_db)
    findings = analyze(samples, RATE)
    hidden = rumble_db >= -10
    assert (findings.hum_hz, findings.hum_measured) == (None if hidden else 50, not hidden)
    assert ("could not be measured, as rumble would hide it" in findings.reasons[1]) == hidden


@pytest.mark.parametrize("condition", ["clean", "hiss", "room", "telephone"])
def test_without_rumble_the_absence_of_hum_is_measured(condition):
    assert analyze(CONDITIONS[condition](voice(75)[0]), RATE).hum_measured


def test_hum_is_not_measured_in_a_second_of_sound_but_silence_has_none():
    assert not analyze(hum(50, [1], 1), RATE).hum_measured
    assert analyze(np.zeros(5 * RATE), RATE).hum_measured
