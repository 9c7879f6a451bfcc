"""`analyze` and `Analyzer`: arrays, files and blocks, bad input, and memory."""

import tracemalloc

import numpy as np
import pytest
import soundfile

from streamfilt import (
    BlockError,
    FileError,
    Highpass,
    UsageError,
    analyze,
    process_array,
    process_file,
)
from streamfilt.analysis import Analyzer, analyzer
from tests.analysis import signals
from tests.analysis.signals import RATE, hum, mix, voice

SPEECH = mix(voice(200, 20)[0], hum(50, [1, 3], 20), -25).astype(np.float32)


def test_an_array_a_file_and_any_blocks_give_the_same_findings(tmp_path):
    stereo = np.transpose([SPEECH, SPEECH[::-1]])
    expected = analyze(stereo, RATE)
    assert (expected.seconds, expected.hum_hz) == (20, 50)
    soundfile.write(tmp_path / "talk.wav", stereo, RATE, "FLOAT")
    assert analyze(tmp_path / "talk.wav") == analyze(str(tmp_path / "talk.wav"), RATE) == expected
    blockwise = Analyzer(RATE, 2)
    for block in np.split(stereo, [0, 1, 8, 1001, 64000, 64001, 130003]):
        blockwise.feed(block)
        blockwise.findings()
    assert blockwise.findings() == expected


def test_a_long_file_is_sampled_like_the_same_array(tmp_path, monkeypatch):
    monkeypatch.setattr(analyzer, "MAX_SEGMENTS", 12)
    talk = np.tile(SPEECH, 15) * np.linspace(0.5, 2, 15 * len(SPEECH), dtype=np.float32)
    soundfile.write(tmp_path / "talk.wav", talk, RATE, "FLOAT")
    assert analyze(tmp_path / "talk.wav") == analyze(talk, RATE)


def test_memory_does_not_grow_with_the_length(monkeypatch):
    monkeypatch.setattr(analyzer, "MAX_SEGMENTS", 8)  # Reach the limit sooner.

    def peak_bytes(repeats):
        tracemalloc.start()
        try:
            listener = Analyzer(RATE, 1)
            for _ in range(repeats):
                listener.feed(SPEECH)
            assert listener.findings().lowest_pitch_hz
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(1)  # Fills the caches.
    assert peak_bytes(60) < 1.1 * peak_bytes(5)


def test_events_and_the_level_cover_what_the_sample_of_segments_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr(analyzer, "MAX_SEGMENTS", 1)
    calm = voice(130, seed=130)[0]
    talk = np.transpose([np.tile(calm, 3), np.append([calm, calm], signals.with_events(calm))])
    soundfile.write(tmp_path / "talk.wav", talk, RATE, "DOUBLE")
    findings = analyze(tmp_path / "talk.wav")
    burst, wind = findings.events
    assert (burst.kind, burst.channels, wind.kind) == ("burst", (2,), "wind")
    assert [burst.start_s, wind.start_s, wind.end_s] == pytest.approx([26, 30, 32], abs=0.4)
    assert (findings.bursts, findings.wind_share) == (1, pytest.approx(2 / 36, abs=0.02))
    assert [one.events for one in findings.by_channel] == [(), (burst, wind)]
    levels = [findings.rms_dbfs, *(one.rms_dbfs for one in findings.by_channel)]
    powers = [np.mean(talk**2), *np.mean(talk**2, axis=0)]
    assert levels == pytest.approx(10 * np.log10(powers), abs=0.06)


def test_auto_does_not_pay_for_events(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "talk.wav", SPEECH, RATE, "FLOAT")
    expected = analyze(SPEECH, RATE).stages[:1]
    monkeypatch.delattr(analyzer, "EventFinder")
    auto = Highpass(cutoff_hz="auto")
    assert process_file(tmp_path / "talk.wav", tmp_path / "out.wav", auto).stages == expected
    assert process_array(SPEECH, auto, RATE).shape == SPEECH.shape


def test_dc_and_rumble_are_measured_in_the_worst_channel():
    tone = 0.1 * np.sqrt(2) * np.sin(2 * np.pi * 25 * signals.times(20))
    findings = analyze(np.transpose([SPEECH + 0.01, SPEECH + tone - 0.03]), RATE)
    assert findings.dc == pytest.approx(-0.03, abs=1e-4)
    assert findings.rumble_dbfs == pytest.approx(-20, abs=0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_a_few_invalid_samples_do_not_change_the_choice(value):
    damaged = SPEECH.astype(float)
    damaged[::30011] = value
    given = damaged.copy()
    findings = analyze(damaged, RATE)
    assert findings.cutoff_hz == pytest.approx(analyze(SPEECH, RATE).cutoff_hz, abs=1)
    assert len(findings.hum_lines) == 2
    assert findings.rms_dbfs == pytest.approx(20 * np.log10(SPEECH.std()), abs=0.1)
    np.testing.assert_array_equal(damaged, given)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gain", [0.02, 32768, 1e30])
def test_the_level_does_not_change_the_choice(gain):
    assert analyze(SPEECH * gain, RATE).stages == analyze(SPEECH, RATE).stages


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [1, 30, 101, 400, 2999, 3000, 6599, 48000])
@pytest.mark.parametrize("seconds", [0.01, 0.61, 1.51, 2, 8.001, 8.7])
def test_noise_of_any_rate_and_length_gets_one_valid_highpass(rate, seconds):
    noise = np.random.default_rng(0).normal(0, 0.1, round(rate * seconds))
    (highpass,) = analyze(noise, rate).stages
    assert highpass.cutoff_hz <= min(30, rate / 4)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((SPEECH,), UsageError, "sample_rate=48000"),
        ((SPEECH, 0), UsageError, "sample.rate"),
        ((SPEECH[None], RATE), BlockError, "transpose"),
        ((np.zeros((9, 2, 2)), RATE), BlockError, r"\(frames, channels\)"),
        ((np.zeros(9, np.int16), RATE), BlockError, "int16"),
        (("absent.wav",), FileError, "absent.wav"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, words):
    with pytest.raises(error, match=words):
        analyze(*arguments)


def test_a_wrong_rate_for_a_file_and_a_wrong_shape_for_a_block_are_refused(tmp_path):
    soundfile.write(tmp_path / "talk.wav", SPEECH, RATE)
    with pytest.raises(UsageError, match="sampled at 8000 Hz"):
        analyze(tmp_path / "talk.wav", 48000)
    with pytest.raises(BlockError, match=r"must be \(frames, 2\)"):
        Analyzer(RATE, 2).feed(SPEECH)
