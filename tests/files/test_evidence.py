"""The pictures and sound of one file show what is really in it, and what really came out."""

import io
import tracemalloc

import numpy as np
import pytest
import soundfile

from streamfilt import AdaptiveHighpass, Config, FileError, Highpass, process_file
from streamfilt.files.evidence import HIGH_HZ, LOW_HZ, examine

RATE = 16000
HIGHPASS = Highpass(cutoff_hz=80)


def tone(hz, seconds, rate=RATE):
    return 0.1 * np.sin(2 * np.pi * hz * np.arange(round(seconds * rate)) / rate)


def with_thumps(samples, *thumps):
    for at_s, size in thumps:
        samples[round(at_s * RATE) :][:1600] += size * tone(30, 0.1) * np.hanning(1600)
    return samples


@pytest.fixture
def examined(tmp_path):
    def run(samples, config=HIGHPASS, rate=RATE, loop=False):
        soundfile.write(tmp_path / "in.wav", samples, rate, "FLOAT")
        paths = tmp_path / "in.wav", tmp_path / "out.wav"
        report = process_file(*paths, config, overwrite=True, loop=loop)
        return examine(str(paths[0]), report, None, loop, lambda _: None)

    return run


def row_db(power, hz):
    row = int(len(power) * np.log(hz / LOW_HZ) / np.log(HIGH_HZ / LOW_HZ))
    return 10 * np.log10(power[row] + 1e-30)


def clip(data, moment):
    return soundfile.read(io.BytesIO(data))[0] / moment.gain


@pytest.mark.parametrize("rate", [1000, 8000, 44100, 192000])
def test_a_spectrogram_shows_a_tone_at_its_time_frequency_and_level(examined, rate):
    rumble = np.concatenate([np.zeros(rate), tone(40, 1, rate)])
    evidence = examined(rumble + tone(300, 2, rate), rate=rate)
    early, late = (round(evidence.before.shape[1] * share) for share in (0.25, 0.75))
    before, after = row_db(evidence.before, 40), row_db(evidence.after, 40)
    assert before[early] < -80
    assert (before[late], after[late]) == pytest.approx((-23, -23 - 24.3), abs=1)
    assert row_db(evidence.after, 300)[early] == pytest.approx(-23, abs=3)
    assert soundfile.info(io.BytesIO(evidence.moments[0].after)).duration == pytest.approx(2)


def test_the_moments_are_the_worst_ones_in_order_and_do_not_overlap(examined):
    thumps = (3, 2), (9.2, 4), (10.4, 5), (17, 1), (27, 3)
    right = with_thumps(tone(300, 30), *thumps)
    moments = examined(np.stack([tone(300, 30), right], axis=1)).moments
    assert [moment.channel for moment in moments] == [2, 2, 2]
    for moment, at_s in zip(moments, (10.4, 27, 3), strict=True):
        assert moment.start_s + 1 < at_s < moment.start_s + moment.seconds - 1


@pytest.mark.parametrize(
    ("config", "loop"),
    [
        (HIGHPASS, False),
        (HIGHPASS, True),
        (Config(stages=[HIGHPASS], output={"zero_phase": True}), False),
        (AdaptiveHighpass(), False),
    ],
)
def test_the_clips_are_the_real_input_and_the_real_output(examined, tmp_path, config, loop):
    samples = with_thumps(tone(300, 6) + 0.05, (1.6, 5))
    moment = examined(samples, config, loop=loop).moments[0]
    inner = slice(round(moment.start_s * RATE) + 80, round(moment.start_s * RATE) + 4 * RATE - 80)
    output = soundfile.read(tmp_path / "out.wav")[0]
    np.testing.assert_allclose(clip(moment.before, moment)[80:-80], samples[inner], atol=1e-4)
    np.testing.assert_allclose(clip(moment.after, moment)[80:-80], output[inner], atol=1e-4)
    assert clip(moment.removed, moment)[-RATE:-80] == pytest.approx(0.05, abs=0.002)


def test_the_cutoff_follows_a_sweep_on_its_own_channel(examined):
    sweep = {"at_s": 1, "set": {"cutoff_hz": 200}, "over_s": 2}
    config = Config(stages=[Highpass(cutoff_hz=50, channels=[2])], automation=[sweep])
    left, right = examined(np.stack([tone(300, 4)] * 2, axis=1), config).cutoffs_hz.T
    assert not left.any()
    assert right[[0, len(right) // 2, -1]] == pytest.approx([50, 100, 200], rel=0.01)


def test_an_adaptive_cutoff_rises_at_a_thump_which_is_also_an_event(examined):
    evidence = examined(with_thumps(tone(300, 4) / 4, (3, 8)), AdaptiveHighpass())
    cutoff_hz = evidence.cutoffs_hz[:, 0]
    seconds = np.linspace(0, 4, len(cutoff_hz))
    assert cutoff_hz[(seconds > 1) & (seconds < 2.8)].max() < 60
    assert cutoff_hz[(seconds > 3) & (seconds < 3.1)].max() > 150
    assert [event.start_s for event in evidence.events] == pytest.approx([3], abs=0.1)


@pytest.mark.parametrize("samples", [np.ones(1) / 2, np.zeros(5000), np.full(300, np.nan)])
def test_one_frame_silence_and_nans_give_finite_pictures(examined, samples):
    evidence = examined(samples)
    assert np.isfinite([evidence.before, evidence.after]).all()
    assert len(evidence.moments) == 1


def test_a_source_that_has_changed_since_its_job_is_not_shown(tmp_path):
    soundfile.write(source := tmp_path / "in.wav", tone(40, 1), RATE)
    report = process_file(source, tmp_path / "out.wav", HIGHPASS)
    soundfile.write(source, tone(40, 1) / 2, RATE)
    with pytest.raises(FileError, match="has changed since it was filtered"):
        examine(str(source), report, None, False, lambda _: None)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(tmp_path):
    def peak_bytes(seconds):
        soundfile.write(source := tmp_path / "in.wav", tone(40, seconds), RATE)
        report = process_file(source, tmp_path / "out.wav", AdaptiveHighpass(), overwrite=True)
        tracemalloc.start()
        examine(str(source), report, None, False, lambda _: None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(20) * 1.25 > peak_bytes(120)
