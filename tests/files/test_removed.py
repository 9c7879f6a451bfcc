"""`--removed`, measured on tones in real files."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt import AdaptiveHighpass, Config, Gain, Highpass, Notch, Sections
from streamfilt.config import dump_toml
from streamfilt.engine.adaptive import FILE_LOOKAHEAD_MS
from tests.support import streamfilt

RATE = 16000
TONES_HZ = 20, 100, 500  # Rumble, hum and the voice.
CHAIN = [Highpass(cutoff_hz=80), Notch(frequency_hz=50, harmonics=3)]


def tones(seconds=4, frequencies_hz=TONES_HZ):
    time = np.arange(round(seconds * RATE)) / RATE
    return sum(0.1 * np.sin(2 * np.pi * hz * time) for hz in frequencies_hz)


def write(path, samples):
    path.parent.mkdir(exist_ok=True, parents=True)
    soundfile.write(path, samples, RATE, "DOUBLE")


def read(path):
    return soundfile.read(path)[0]


def levels_db(samples, frequencies_hz=TONES_HZ):
    """Each tone's level in the last second, relative to its level in `tones`."""
    spectrum = np.abs(np.fft.rfft(samples[-RATE:]))[list(frequencies_hz)] * 2 / RATE
    return 20 * np.log10(np.maximum(spectrum, 1e-12) / 0.1)


def assert_is_rumble_and_hum(samples):
    rumble, hum, voice = levels_db(samples)
    assert (rumble, hum) == pytest.approx((0, 0), abs=1)
    assert voice < -40


@pytest.fixture
def process(tmp_path):
    def run(*arguments, code=0, **config):
        (tmp_path / "c.toml").write_text(dump_toml(Config(**{"stages": CHAIN} | config)))
        result = streamfilt("process", "-c", "c.toml", *arguments, cwd=tmp_path)
        assert result.returncode == code, result.stderr
        return result.stderr

    return run


@pytest.fixture
def removed(process, tmp_path):
    def run(samples, *flags, **config):
        write(tmp_path / "in.wav", samples)
        process("in.wav", "-o", "out.wav", "--removed", "r.wav", "--overwrite", *flags, **config)
        result = read(tmp_path / "r.wav")
        assert result.shape == samples.shape
        return result

    return run


@pytest.mark.parametrize(
    ("stages", "flags"),
    [
        (CHAIN, ()),
        (CHAIN, ["--zero-phase"]),
        ([Gain(gain_db=20), *CHAIN], ["--on-clip", "attenuate", "--encoding", "pcm16"]),
        ([Highpass(cutoff_hz=80, family="elliptic"), CHAIN[1]], ()),
        ([AdaptiveHighpass(cutoff_hz=60, max_cutoff_hz=120), CHAIN[1]], ()),
        ([CHAIN[1], AdaptiveHighpass(cutoff_hz=60, max_cutoff_hz=120)], ()),
        ([CHAIN[0], AdaptiveHighpass(max_cutoff_hz=120), CHAIN[1]], ()),
    ],
)
def test_rumble_and_hum_come_at_their_true_level_and_the_voice_stays_out(removed, stages, flags):
    assert_is_rumble_and_hum(removed(tones(), *flags, stages=stages))


def test_the_output_is_the_same_as_without_the_flag(removed, process, tmp_path):
    stages = [AdaptiveHighpass(), *CHAIN]
    removed(tones(), "--encoding", "pcm16", stages=stages)
    process("in.wav", "-o", "plain.wav", "--encoding", "pcm16", stages=stages)
    assert (tmp_path / "out.wav").read_bytes() == (tmp_path / "plain.wav").read_bytes()


def test_a_butterworth_highpass_gives_scipys_matching_lowpass_twice(removed):
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, (100_000, 2))
    sos = np.tile(signal.butter(4, 80, fs=RATE, output="sos"), (2, 1))
    expected = signal.sosfilt(sos, noise, axis=0)
    np.testing.assert_allclose(removed(noise, stages=CHAIN[:1]), expected, atol=1e-9)


def test_without_the_kernel_it_is_the_same(removed, monkeypatch):
    stages = [AdaptiveHighpass(), *CHAIN]
    expected = removed(tones(0.5), stages=stages)
    monkeypatch.setenv("STREAMFILT_BACKEND", "scipy")
    np.testing.assert_allclose(removed(tones(0.5), stages=stages), expected, atol=1e-8)


def test_a_channel_that_no_stage_filters_is_silent(removed):
    stages = [stage.patched({"channels": [2]}) for stage in CHAIN]
    stages.append(AdaptiveHighpass(channels=[2], max_cutoff_hz=120))
    result = removed(np.stack([tones()] * 3, axis=1), stages=stages)
    assert not result[:, [0, 2]].any()
    assert_is_rumble_and_hum(result[:, 1])


def test_it_holds_the_pop_that_the_adaptive_stage_took_and_is_in_time_with_it(removed, tmp_path):
    voice = tones(4, [300, 600, 900]) / 3
    pop = np.zeros_like(voice)
    noise = np.random.default_rng(2).normal(0, 2, 1600) * np.hanning(1600)
    pop[2 * RATE :][:1600] = signal.sosfilt(signal.butter(4, 90, fs=RATE, output="sos"), noise)
    result = removed(voice + pop, stages=[AdaptiveHighpass(lookahead_ms=50)])

    def energy(samples):
        return np.sum(samples[2 * RATE :][:2000] ** 2)

    assert energy(read(tmp_path / "out.wav")) < energy(voice) + energy(pop) / 10
    assert 10 * np.log10(energy(result) / energy(pop)) == pytest.approx(0, abs=1)
    assert levels_db(result, [300, 600]).max() < -50


def test_it_comes_from_the_same_moving_cutoff_as_the_output(removed):
    gusts = signal.sosfilt(
        signal.butter(2, 150, fs=RATE, output="sos"),
        np.random.default_rng(3).normal(0, 0.5, 2 * RATE) * (tones(2, [2]) > 0),
    )
    samples = tones(2, [600]) + gusts
    default = removed(samples, stages=[AdaptiveHighpass()])
    stated = removed(samples, stages=[AdaptiveHighpass(lookahead_ms=FILE_LOOKAHEAD_MS)])
    np.testing.assert_array_equal(default, stated)


@pytest.mark.parametrize("over_s", [None, 0.5])
def test_it_follows_automation(removed, over_s):
    automation = [{"at_s": 2, "set": {"cutoff_hz": 200}, "over_s": over_s}]
    result = removed(tones(), stages=[Highpass(cutoff_hz=40)], automation=automation)
    assert levels_db(result[: 2 * RATE])[1] < -40
    assert_is_rumble_and_hum(result)
    change = result[round(1.8 * RATE) : round(2.8 * RATE)]
    assert levels_db(change)[2] < -40


@pytest.mark.parametrize("stages", [CHAIN, [AdaptiveHighpass(max_cutoff_hz=120), CHAIN[1]]])
def test_a_loops_removed_part_is_in_its_steady_state_from_the_start(removed, stages):
    steady = removed(tones(14), stages=stages)[-3 * RATE : -RATE]
    np.testing.assert_allclose(removed(tones(2), "--loop", stages=stages), steady, atol=1e-6)


@pytest.mark.parametrize("stages", [CHAIN, [AdaptiveHighpass(), CHAIN[1]]])
def test_the_parts_of_a_continuous_recording_join_up(removed, process, tmp_path, stages):
    whole = removed(tones(), stages=stages)
    for number, part in enumerate(np.array_split(tones(), 3)):
        write(tmp_path / f"card/day/{number}.wav", part)
    process("card", "-o", "clean", "--removed", "gone", "--continuous", stages=stages)
    parts = [read(tmp_path / f"gone/day/{number}.wav") for number in range(3)]
    np.testing.assert_allclose(np.concatenate(parts), whole, atol=1e-6)


def test_in_place_it_comes_from_the_original(process, tmp_path):
    write(tmp_path / "card/a.wav", tones())
    process("card", "--in-place", "--removed", "gone")
    assert_is_rumble_and_hum(read(tmp_path / "gone/a.wav"))
    assert levels_db(read(tmp_path / "card/a.wav"))[0] < -40


@pytest.mark.parametrize("later", [False, True])
def test_sections_that_boost_fail_before_anything_is_written(process, tmp_path, later):
    write(tmp_path / "in.wav", tones(1))
    peak, poles = signal.iirpeak(1000, 2, RATE)
    stage = Sections(sos=[[*(poles + peak), *poles]], sample_rate=RATE, enabled=not later)
    config = {"stages": [stage], "automation": [{"at_s": 0.5, "set": {"enabled": True}}] * later}
    message = process("in.wav", "-o", "o.wav", "--removed", "r.wav", code=2, **config)
    assert "stage 1: the sections boost" in message
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.toml", "in.wav"]


def test_zero_phase_starts_settled_so_an_offset_is_removed_from_the_first_frame(removed):
    result = removed(np.full(RATE, 0.25), "--zero-phase")
    np.testing.assert_allclose(result, 0.25, atol=1e-9)
