"""The adaptive highpass as a node: the kernel against its reference, and what it does to sound."""

import copy
import itertools
import pickle
import runpy

import numpy as np
import pytest
from scipy import signal

from streamfilt.engine import adaptive
from streamfilt.engine.adaptive import (
    FILE_LOOKAHEAD_MS,
    STREAM_LOOKAHEAD_MS,
    AdaptiveDesign,
    AdaptiveFilter,
)
from streamfilt.engine.backends import KERNEL_PATHS, SCIPY
from tests.support import shared_file

RATE = 16000
POP_S = 0.5

needs_kernel = pytest.mark.skipif(not KERNEL_PATHS, reason="the kernel is not built")


def times(seconds, rate=RATE):
    return np.arange(round(seconds * rate)) / rate


def voice(pitch_hz=120, seconds=1, rate=RATE, slope=1):
    """A held note with nothing above 500 Hz."""
    t = times(seconds, rate)
    harmonics = np.arange(1, 490 // pitch_hz + 1)[:, None]
    note = (np.sin(2 * np.pi * pitch_hz * harmonics * t) / harmonics**slope).sum(axis=0)
    return 0.1 * note * signal.windows.tukey(len(t), 0.1 / seconds)


def pop(seconds=1, rate=RATE):
    t = times(seconds, rate) - POP_S
    return 0.7 * np.exp(-((t / 0.02) ** 2)) * np.cos(2 * np.pi * 30 * t)


def wind(seconds=1, seed=0):
    band = signal.butter(2, [15, 150], "bandpass", fs=RATE, output="sos")
    noise = signal.sosfilt(band, np.random.default_rng(seed).standard_normal(seconds * RATE))
    return 0.15 * noise / noise.std()


def scene(channels, frames=6000):
    """Channels that differ, each with a moving cutoff."""
    columns = [
        voice(100 + 20 * c) + np.roll(pop(), -5000) + wind(seed=c) / 4 for c in range(channels)
    ]
    return np.column_stack(columns)[:frames].copy()


def stream(node, x, sizes=(10**9,)):
    """Return the output and the trace."""
    y, traces, start = np.empty_like(x), [], 0
    for size in itertools.cycle(sizes):
        if start >= len(x):
            return y, np.concatenate(traces)
        block = x[start : start + size]
        traces.append(node.new_trace(len(block)))
        node.process(block, y[start : start + size], traces[-1])
        start += size
    raise AssertionError


def run(x, rate=RATE, cutoff_hz=40, **settings):
    """Return one channel's aligned output, and its cutoff at each step."""
    node = AdaptiveFilter(AdaptiveDesign(rate, (cutoff_hz,), **settings))
    y, trace = stream(node, np.pad(x, (0, node.latency_frames)))
    return y[node.latency_frames :], trace[: len(x) // node.design.step_frames, 0, 0]


def db(ratio):
    return 20 * np.log10(ratio)


DESIGNS = {
    "mono": AdaptiveDesign(RATE, (40,)),
    "linked": AdaptiveDesign(44100, (40, 70), sensitivity=0.8, lookahead_ms=20),
    "per channel": AdaptiveDesign(8000, (40, 30, 50), 300, per_channel=True, lookahead_ms=0),
    "some channels": AdaptiveDesign(48000, (0, 40, 0, 40, 40), lookahead_ms=0.1),
    "lanes": AdaptiveDesign(RATE, (40, 0, 60), lanes=True),
    "long steps": AdaptiveDesign(384000, (40,)),
    "no decimation": AdaptiveDesign(1200, (40,)),
}
each_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)


def input_for(design):
    x = scene(design.channels).repeat(8 if design.sample_rate > 96000 else 1, axis=0)
    return np.tile(x, 3 if design.lanes else 1)


@needs_kernel
@each_design
def test_the_kernel_gives_the_result_of_the_reference(design):
    x = input_for(design)
    y, trace = stream(AdaptiveFilter(design, KERNEL_PATHS[0]), x)
    expected, expected_trace = stream(AdaptiveFilter(design, SCIPY), x, (1, 2000, 7, 333))
    assert trace[..., 0].max() > 100
    np.testing.assert_allclose(y, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(trace, expected_trace, rtol=1e-5, atol=1e-20)


@needs_kernel
@each_design
def test_block_sizes_change_no_bit(design):
    x = input_for(design)
    whole, parts = (
        stream(AdaptiveFilter(design, KERNEL_PATHS[0]), x, sizes)
        for sizes in [(len(x),), (1, 0, 2, 47, 129, 1000)]
    )
    for expected, found in zip(whole, parts, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda n: pickle.loads(pickle.dumps(n))]
)
def test_a_copy_continues_on_its_own(clone):
    x, node = scene(2), AdaptiveFilter(DESIGNS["linked"])
    node.process(x[:3001], None)
    twin = clone(node)
    np.testing.assert_array_equal(stream(twin, x[3001:])[0], stream(node, x[3001:])[0])
    assert not np.shares_memory(twin.cutoffs_hz, node.cutoffs_hz)


@needs_kernel
def test_a_pickle_from_the_kernel_continues_where_there_is_none(monkeypatch):
    x, node = input_for(DESIGNS["lanes"]), AdaptiveFilter(DESIGNS["lanes"], KERNEL_PATHS[0])
    node.process(x[:3001], None)
    monkeypatch.setattr(adaptive, "KERNEL_PATHS", ())
    twin = pickle.loads(pickle.dumps(node))
    np.testing.assert_allclose(stream(twin, x[3001:])[0], stream(node, x[3001:])[0], atol=1e-9)


@pytest.mark.usefixtures("both_backends")
def test_the_current_cutoff_is_one_array_that_follows_the_trace_and_resets():
    node = AdaptiveFilter(AdaptiveDesign(RATE, (40, 0)))
    cutoffs_hz = node.cutoffs_hz
    _, trace = stream(node, scene(2, 3000))
    assert cutoffs_hz[0] > 100
    np.testing.assert_allclose(cutoffs_hz, trace[-1, :, 0], rtol=1e-6)
    node.reset()
    assert cutoffs_hz.tolist() == [40, 0]


def test_a_warmed_up_node_joins_one_that_always_ran():
    design, x = DESIGNS["mono"], np.tile(voice(seconds=2) + wind(2) / 3 + pop(2), 7)
    x[: -6 * RATE] *= 10  # The detector still remembers this louder part at the join.
    at, node = len(x) - RATE + 5, AdaptiveFilter(design)
    node.reset(at - design.warm_up_frames)
    node.process(x[at - design.warm_up_frames : at], None)
    expected = stream(AdaptiveFilter(design), x)[0][at:]
    np.testing.assert_allclose(stream(node, x[at:])[0], expected, rtol=0, atol=1e-4)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("position", [0, 7, 29])
def test_a_settled_node_hears_nothing_in_dc(position):
    node = AdaptiveFilter(AdaptiveDesign(44100, (40, 0)))
    node.reset(position)
    node.settle(np.array([0.5, -0.25]))
    y, trace = stream(node, np.tile([0.5, -0.25], (2000, 1)))
    np.testing.assert_allclose(y, np.tile([0, -0.25], (2000, 1)), rtol=0, atol=1e-12)
    assert trace[..., adaptive.TRACE_FIELDS.index("low")].max() < 1e-20


@needs_kernel
@pytest.mark.parametrize(
    ("block", "out", "trace"),
    [
        (np.zeros((64, 2)), None, None),
        (np.zeros(128)[::2], None, None),
        (np.zeros(64, np.int16), None, None),
        (np.zeros(64), np.zeros(63), None),
        (np.zeros(64), np.broadcast_to(np.zeros(64), 64), None),
        ((memory := np.zeros(65))[:64], memory[1:], None),
        (np.zeros(64), None, np.zeros((3, 1, len(adaptive.TRACE_FIELDS)), np.float32)),
    ],
    ids=["channels", "strided", "integers", "short out", "read-only", "overlap", "short trace"],
)
def test_the_kernel_refuses_a_buffer_that_does_not_fit(block, out, trace):
    with pytest.raises(ValueError, match="contiguous floats"):
        AdaptiveFilter(DESIGNS["mono"], KERNEL_PATHS[0]).process(block, out, trace)


@pytest.mark.parametrize("cutoff_hz", [20, 40, 110])
def test_at_rest_it_is_a_butterworth_highpass_of_order_2(cutoff_hz):
    x = np.sin(2 * np.pi * 200 * times(2))
    expected = signal.sosfilt(signal.butter(2, cutoff_hz, "highpass", fs=RATE, output="sos"), x)
    y, _ = run(x, cutoff_hz=cutoff_hz)
    np.testing.assert_allclose(y[RATE:], expected[RATE:], rtol=0, atol=1e-9)


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 44100, 48000, 96000, 384000])
def test_it_rises_for_a_pop_and_falls_back_at_any_sample_rate(rate):
    _, cutoffs_hz = run(voice(rate=rate) + pop(rate=rate), rate)
    at = np.linspace(0, 1, len(cutoffs_hz))
    assert cutoffs_hz[(at > 0.2) & (at < 0.4) | (at > 0.75) & (at < 0.9)].max() < 41
    assert (
        200 < cutoffs_hz[at > 0.2].max() == pytest.approx(run(voice() + pop())[1][200:].max(), 0.1)
    )


def test_it_takes_far_more_of_a_pop_than_its_resting_filter_would():
    y, _ = run(voice() + pop())
    below_the_voice = signal.butter(8, 60, fs=RATE, output="sos")
    assert db(signal.sosfilt(below_the_voice, y).std() / pop().std()) < -20  # At rest: -6.


def test_it_lessens_wind_and_stays_within_its_range():
    y, cutoffs_hz = run(wind(2), cutoff_hz=60, max_cutoff_hz=300)
    assert db(y.std() / wind(2).std()) < -10
    assert 60 <= cutoffs_hz.min() < 250 < cutoffs_hz.max() <= 300


def test_more_sensitivity_gives_a_higher_cutoff():
    x = voice(seconds=2) + wind(2) / 3
    low, middle, high = (run(x, sensitivity=value)[1].mean() for value in (0, 0.5, 1))
    assert 1.2 * low < middle < high / 1.2


@pytest.mark.parametrize("slope", [0, 1, 3])
@pytest.mark.parametrize("pitch_hz", [58, 65, 80, 100, 150, 240])
def test_a_steady_low_voice_leaves_the_cutoff_at_rest(pitch_hz, slope):
    _, cutoffs_hz = run(voice(pitch_hz, 2, slope=slope))
    assert cutoffs_hz[300:1900].max() < 48


@pytest.mark.parametrize("gain", [1e-5, 32768])
def test_the_cutoff_does_not_depend_on_the_level(gain):
    x = scene(1)[:, 0]
    np.testing.assert_allclose(run(gain * x)[1], run(x)[1], rtol=1e-4)


def test_linked_channels_hear_a_pop_on_one_side_or_in_opposite_phase():
    for gains in [0, 1], [1, -1]:
        x = voice()[:, None] + np.outer(pop(), gains)
        _, trace = stream(AdaptiveFilter(AdaptiveDesign(RATE, (40, 40))), x)
        assert trace[round(1000 * POP_S), :, 0].min() > 150


def test_a_channel_that_is_not_filtered_does_not_move_the_cutoff():
    x = np.column_stack([wind(), voice()])
    y, _ = stream(AdaptiveFilter(AdaptiveDesign(RATE, (0, 40), lookahead_ms=0)), x)
    np.testing.assert_array_equal(y[:, 0], x[:, 0])
    np.testing.assert_allclose(y[:, 1], run(voice(), lookahead_ms=0)[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("rate", [16000, 44100, 96000])
@pytest.mark.parametrize("pitch_hz", [80, 240, 480])
def test_what_it_adds_above_2_khz_is_85_db_under_the_peak(rate, pitch_hz):
    knocks = np.zeros(rate)
    knocks[rate // 4 :: rate // 4] = rate / 100
    knocks = signal.sosfilt(signal.ellip(14, 0.1, 160, 400, fs=rate, output="sos"), knocks)
    above = signal.ellip(14, 0.1, 180, 2000, "highpass", fs=rate, output="sos")
    for noise in knocks, pop(rate=rate):
        x = (3 * voice(pitch_hz, rate=rate) + noise) * signal.windows.hann(rate) ** 2
        y, cutoffs_hz = run(x, rate, sensitivity=1)
        assert cutoffs_hz[200:].max() > 100
        assert db(np.abs(signal.sosfilt(above, y)).max() / np.abs(x).max()) < -85


UPSETS = {
    "silence": np.zeros(RATE),
    "subnormals": np.resize([5e-324, -1e-310, 1e-160], RATE),
    "not finite": np.resize([np.nan, np.inf, -np.inf, 1e300], 100),
    "full-scale DC": np.ones(RATE),
}


@pytest.mark.parametrize("upset", UPSETS.values(), ids=UPSETS)
def test_bad_input_does_no_lasting_harm(upset):
    after = np.tile(voice() + pop(), 6)
    y, cutoffs_hz = run(np.concatenate([voice(), upset, after]))
    assert np.abs(y).max() < 1.5
    assert cutoffs_hz.min() >= 40
    expected, _ = run(np.concatenate([voice(), np.zeros(len(upset)), after]))
    np.testing.assert_allclose(y[-RATE:], expected[-RATE:], rtol=0, atol=1e-3)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_each_sample_that_is_not_finite_is_counted_once(channels):
    x = np.full((50, channels), np.nan, np.float32)
    assert AdaptiveFilter(AdaptiveDesign(RATE, (40,) * channels)).process(x, x) == x.size
    assert not x.any()


def test_silence_after_sound_becomes_exact_zeros_at_rest():
    y, cutoffs_hz = run(np.pad(wind(), (0, 3 * RATE)))
    assert not y[-RATE:].any()
    assert (cutoffs_hz[-1000:] == 40).all()


def removed(x):
    y, _ = stream(AdaptiveFilter(AdaptiveDesign(RATE, (40,), lanes=True)), np.tile(x[:, None], 3))
    return db((y[RATE:, 1] - y[RATE:, 2]).std() / x.std())


def test_the_lanes_give_rumble_at_its_true_level_and_leave_out_a_tone():
    assert removed(np.sin(2 * np.pi * 25 * times(2))) == pytest.approx(0, abs=0.1)
    assert removed(np.sin(2 * np.pi * 500 * times(2))) < -80


@pytest.mark.parametrize(
    ("lookahead_ms", "rate", "least"),
    [
        (STREAM_LOOKAHEAD_MS, 16000, [8, 10, 25, 11.5, 35, 38.5]),
        pytest.param(FILE_LOOKAHEAD_MS, 16000, [8, 10, 26, 12, 36, 39], marks=pytest.mark.slow),
        pytest.param(
            STREAM_LOOKAHEAD_MS, 44100, [8, 10, 25, 11.5, 35, 38.5], marks=pytest.mark.slow
        ),
    ],
)
def test_real_speech_with_real_noise_keeps_its_scores(lookahead_ms, rate, least):
    score = runpy.run_path(shared_file("bursts/score.py"))["score"]
    scores = score(lambda x, _: run(x, rate, lookahead_ms=lookahead_ms)[0], rate=rate)
    found = [scores[k] for k in ("wind", "gust", "pops", "thumps", "clean deep", "clean other")]
    assert np.greater_equal(found, least).all(), found
