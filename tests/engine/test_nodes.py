"""An adaptive stage among other stages: its latency, changes, automation, copies and arrays."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest

from streamfilt import (
    AdaptiveHighpass,
    BlockError,
    Config,
    ConfigError,
    DesignError,
    Gain,
    Highpass,
    Lowpass,
    Notch,
    Processor,
    process_array,
)
from streamfilt.engine import ENCODINGS, Transcoder, filter_aligned, prepare
from streamfilt.engine.adaptive import FILE_LOOKAHEAD_MS, AdaptiveDesign, AdaptiveFilter
from streamfilt.engine.layers import SweepCheckpoint
from tests.engine.signals import (
    RATE,
    always_running,
    click_dbfs,
    crossfade,
    dbfs,
    gusty,
    low_tones,
    run,
    smooth_step,
)

ADAPTIVE = AdaptiveHighpass(lookahead_ms=5)
FIXED = Highpass(cutoff_hz=80)
HUM = Notch(frequency_hz=50)
LATENCY = 240
X = gusty(1, channels=2)


def adapted(x, cutoffs_hz=(40, 40), **settings):
    """What the node alone makes of `x`."""
    y = np.empty(x.shape)
    AdaptiveFilter(AdaptiveDesign(RATE, cutoffs_hz, **settings)).process(x.copy(), y)
    return y


def delayed(x, frames=LATENCY):
    return np.pad(x, ((frames, 0), (0, 0)))[: len(x)]


def streamed(config, x=X):
    return Processor(config, RATE, x.shape[1]).process(x)


def test_the_test_signal_moves_the_cutoff():
    assert dbfs(adapted(X) - delayed(always_running(ADAPTIVE, X))) > -30


@pytest.mark.parametrize(
    ("stages", "frames"),
    [
        ([FIXED], 0),
        ([AdaptiveHighpass()], 240),
        ([AdaptiveHighpass(enabled=False)], 0),
        ([AdaptiveHighpass(lookahead_ms=0)], 0),
        ([ADAPTIVE, AdaptiveHighpass(lookahead_ms=20)], 1200),
        ([AdaptiveHighpass(channels=[1]), AdaptiveHighpass(cutoff_hz=90, channels=[2])], 240),
    ],
)
def test_latency_frames_is_how_late_an_impulse_comes_out(stages, frames):
    processor, x = Processor(stages, RATE, 2), np.zeros((2000, 2))
    x[10] = 1
    assert processor.latency_frames == frames
    assert processor.process(x).argmax(axis=0).tolist() == [10 + frames] * 2


@pytest.mark.usefixtures("both_backends")
def test_stages_run_in_their_order_whatever_the_block_sizes():
    before, after, x = Lowpass(cutoff_hz=300), [HUM, Gain(gain_db=-6, channels=[2])], X[:18000]
    expected = always_running(after, adapted(always_running(before, x)))
    y = run(Processor([before, ADAPTIVE, *after], RATE, 2), x, (1, 9000, 47, 480))
    assert np.abs(y - expected).max() <= 1e-9
    assert dbfs(streamed([ADAPTIVE, before, *after], x) - expected) > -60


def test_a_channel_that_the_stage_leaves_out_is_only_delayed():
    y = streamed(AdaptiveHighpass(channels=[2]))
    assert np.array_equal(y[:, :1], delayed(X[:, :1]))
    assert np.abs(y[:, 1:] - adapted(X[:, 1:], (40,))).max() <= 1e-9


def test_per_channel_filters_each_channel_as_if_it_were_alone_also_after_an_update():
    stages = [AdaptiveHighpass(channels=[1]), AdaptiveHighpass(cutoff_hz=90, channels=[2])]
    alone = np.hstack([adapted(X[:, :1], (40,)), adapted(X[:, 1:], (90,))])
    assert np.abs(streamed(Config(stages=stages, per_channel=True)) - alone).max() <= 1e-9
    processor = Processor(Config(stages=[FIXED], per_channel=True), RATE, 2)
    processor.update(ADAPTIVE)
    y = processor.process(X)
    assert np.abs(y[:, :1] - alone[:, :1]).max() <= 1e-9
    assert dbfs(y - streamed(ADAPTIVE)) > -60


@pytest.mark.parametrize("layout", [np.asfortranarray, lambda x: x[::-1].copy()[::-1], np.copy])
@pytest.mark.parametrize("dtype", ["f4", ">f8"])
def test_any_layout_can_be_filtered_in_place(layout, dtype):
    x = layout(X.astype(dtype))
    expected = adapted(x.astype(float))
    assert Processor(ADAPTIVE, RATE, 2).process(x, out=x) is x
    assert np.abs(x - expected).max() <= 1e-7


def test_an_output_that_overlaps_the_block_does_not_overwrite_unread_frames():
    memory = np.concatenate([X, X[:100]])
    y = Processor(ADAPTIVE, RATE, 2).process(memory[:-100], out=memory[100:])
    assert np.array_equal(y, streamed(ADAPTIVE))


@pytest.mark.parametrize(
    ("block", "out"),
    [(X[:, :1], None), (X.astype("f2"), None), (X, X[:5].copy()), (X, X.astype("f4")), (X, [0])],
)
def test_a_bad_block_or_output_is_refused_and_changes_nothing(block, out):
    processor = Processor(ADAPTIVE, RATE, 2)
    with pytest.raises(BlockError):
        processor.process(block, out)
    assert np.array_equal(processor.process(X), streamed(ADAPTIVE))


def test_samples_that_are_not_finite_are_counted_once_even_in_a_fade():
    x, clean = X.copy(), X.copy()
    x[[5, 30100], 0], clean[[5, 30100], 0] = (np.nan, 1e39), 0
    processor, updates = Processor(ADAPTIVE, RATE, 2), {30000: [ADAPTIVE, HUM]}
    y = run(processor, x, updates=updates)
    assert processor.nonfinite_samples == 2
    assert np.array_equal(y, run(Processor(ADAPTIVE, RATE, 2), clean, updates=updates))


@pytest.mark.parametrize("lookahead_ms", [0, 5])
def test_a_settled_start_takes_dc_for_no_thump(lookahead_ms):
    adaptive = AdaptiveHighpass(lookahead_ms=lookahead_ms, channels=[1])
    config = Config(stages=[Gain(gain_db=-20), adaptive, HUM], start="settled")
    assert np.abs(streamed(config, np.ones((5000, 2))) - [0, 0.1]).max() <= 1e-9


CHANGES = {
    "on": ([FIXED], [ADAPTIVE]),
    "off": ([ADAPTIVE, HUM], [HUM]),
    "settings": ([ADAPTIVE], [AdaptiveHighpass(sensitivity=0.9, max_cutoff_hz=200)]),
    "latency": ([ADAPTIVE], [AdaptiveHighpass(lookahead_ms=20)]),
    "from its resting filter": ([Highpass(cutoff_hz=40, order=2)], [ADAPTIVE]),
    "order": ([FIXED, ADAPTIVE], [ADAPTIVE, FIXED]),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("at", [30_001, 12 * RATE + 7], ids=["early", "after the warm-up"])
def test_a_change_is_a_crossfade_between_filters_that_had_always_run(name, at):
    (old, new), x = CHANGES[name], gusty(at / RATE + 0.3) + 0.1
    processor = Processor(old, RATE)
    y = run(processor, x, (4001,), {at: new})
    expected = crossfade(streamed(old, x), streamed(new, x), at, smooth_step(960))
    assert dbfs(y - expected) <= (-130 if at < RATE else -80)
    assert processor.latency_frames == Processor(new, RATE).latency_frames


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_leaves_no_click(name):
    old, new = CHANGES[name]
    y = run(Processor(old, RATE), low_tones(1.5), updates={RATE: new})
    steady = max(click_dbfs(streamed(stages, low_tones(1.5))[RATE // 2 :]) for stages in (old, new))
    assert click_dbfs(y[RATE // 2 :]) <= max(steady + 6, -120)


def test_an_update_to_the_same_settings_changes_no_sample():
    y = run(Processor([ADAPTIVE, HUM], RATE, 2), X, updates={20000: [ADAPTIVE, HUM]})
    assert np.array_equal(y, streamed([ADAPTIVE, HUM]))


def test_a_range_beyond_half_the_sample_rate_is_refused():
    with pytest.raises(DesignError, match="max_cutoff_hz is 500, but the audio is sampled at 1000"):
        Processor(ADAPTIVE, 1000)


SWITCHED = Config(
    stages=[AdaptiveHighpass(lookahead_ms=5, enabled=False), HUM],
    automation=[
        {"at_s": 0.25, "set": {"enabled": True}},
        {"at_s": 0.5, "set": {"lookahead_ms": 20}},
        {"at_s": 0.75, "set": {"enabled": False}},
    ],
)


def test_automation_keeps_one_latency_and_changes_at_the_frames_of_the_input():
    expected = always_running(HUM, X)
    longer = AdaptiveHighpass(lookahead_ms=20)
    for at, stages in (12000, [ADAPTIVE, HUM]), (24000, [longer, HUM]), (36000, [HUM]):
        expected = crossfade(expected, process_array(X, stages, RATE), at, smooth_step(960))
    assert dbfs(process_array(X, SWITCHED, RATE) - expected) <= -130
    processor = Processor(SWITCHED, RATE, 2)
    assert processor.latency_frames == 960
    assert dbfs(run(processor, X, (500, 1))[960:] - expected[:-960]) <= -130


@pytest.mark.parametrize("at", [100, 12_500, 30_000])
def test_an_update_joins_automation_where_the_output_is(at):
    y = run(Processor(FIXED, RATE, 2), X, updates={at: SWITCHED})
    assert dbfs((y - streamed(SWITCHED))[at + 960 :]) <= -130


def test_a_sweep_beside_an_adaptive_stage_keeps_the_order_of_the_stages():
    sweep = {"at_s": 0.3, "over_s": 0.2, "set": {"cutoff_hz": 100.001}}
    stages = [Highpass(cutoff_hz=100), ADAPTIVE]
    config = Config(stages=stages, automation=[sweep, sweep | {"set": {"cutoff_hz": 103}}])
    assert -90 < dbfs(streamed(config) - streamed(stages)) < -35


@pytest.mark.parametrize("more", [[], [{"at_s": 0.01, "set": {"lookahead_ms": 2}}]])
def test_a_sweep_after_an_adaptive_stage_does_not_warm_it_up_at_every_step(more, monkeypatch):
    sweep = {"at_s": 0.6, "over_s": 0.2, "stage": 2, "set": {"cutoff_hz": 2000}}
    config = Config(stages=[ADAPTIVE, Highpass(cutoff_hz=1000), HUM], automation=[sweep, *more])
    process, frames = AdaptiveFilter.process, []

    def counting(self, block, *rest):
        frames.append(len(block))
        return process(self, block, *rest)

    monkeypatch.setattr(AdaptiveFilter, "process", counting)
    quick, quick_frames = streamed(config), sum(frames)
    frames.clear()
    monkeypatch.setattr(SweepCheckpoint, "warm_up", lambda *_: None)
    assert dbfs(quick - streamed(config)) < -160
    assert 3 * quick_frames < sum(frames)


@pytest.mark.parametrize("clone", [copy.copy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize(("config", "at"), [(ADAPTIVE, 9001), (SWITCHED, 13_100)])
def test_a_copy_continues_with_the_same_bits_even_in_a_fade(clone, config, at):
    processor = Processor(clone(prepare(config, RATE, 2)), RATE, 2)
    run(processor, X[:at], updates={9000: [HUM, ADAPTIVE]} if config is ADAPTIVE else None)
    assert processor.fading
    twin = clone(processor)
    assert np.array_equal(twin.process(X[at:]), processor.process(X[at:]))


def test_reset_clears_the_delay_and_the_detector():
    processor = Processor(ADAPTIVE, RATE, 2)
    first = processor.process(X[:15001])
    processor.reset()
    assert np.array_equal(processor.process(X[:15001]), first)


def test_a_transcoder_runs_the_stage_and_its_fades():
    pcm = np.rint(X * 32768).astype("<i2")
    transcoder, out = Transcoder(ENCODINGS["pcm16"], ENCODINGS["pcm16"], 2), np.empty_like(pcm)
    transcoder.run(Processor(SWITCHED, RATE, 2), pcm, out)
    assert np.array_equal(out, np.rint(streamed(SWITCHED, pcm / 32768) * 32768))
    assert transcoder.levels.peak_in == np.abs(pcm).max() / 32768


def test_the_cutoff_can_be_read_now_or_traced():
    assert Processor(FIXED, RATE).cutoffs_hz is None
    processor = Processor(AdaptiveHighpass(channels=[1]), RATE, 2)
    trace, seen = processor.trace_cutoffs(), []
    for block in np.split(X, 100):
        processor.process(block)
        seen.append(processor.cutoffs_hz.copy())
    frames, cutoffs = map(np.concatenate, zip(*trace, strict=True))
    assert np.array_equal(frames, np.arange(0, RATE, frames[1]))
    assert np.max(seen, axis=0) == pytest.approx([cutoffs[:, 0].max(), 0], rel=0.2)
    assert cutoffs[:, 0].max() > 100


def test_a_steady_stream_allocates_no_arrays():
    processor, block = Processor([ADAPTIVE, HUM], RATE, 2), X[:4096].astype(np.float32)
    processor.process(block, out=block)
    tracemalloc.start()
    processor.process(block, out=block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < block.nbytes / 8


@pytest.mark.parametrize("frames", [0, 1, 239, 240, 241, 5000])
def test_aligned_output_is_the_stream_without_its_latency(frames):
    x = X[:frames]
    results = filter_aligned(Processor(ADAPTIVE, RATE, 2), np.array_split(x, 30))
    expected = adapted(np.pad(x, ((0, LATENCY), (0, 0))))[LATENCY:]
    assert np.array_equal(np.concatenate(list(results)), expected)
    assert np.array_equal(process_array(x, ADAPTIVE, RATE, axis=0), expected)


def test_an_array_looks_further_ahead_by_default():
    y = process_array(X, AdaptiveHighpass(), RATE)
    assert np.array_equal(
        y, process_array(X, AdaptiveHighpass(lookahead_ms=FILE_LOOKAHEAD_MS), RATE)
    )
    assert not np.array_equal(y, process_array(X, ADAPTIVE, RATE))


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("frames", [7000, 20000])
def test_the_recordings_of_a_batch_do_not_move_each_others_cutoffs(frames, per_channel):
    config = Config(stages=[ADAPTIVE], per_channel=per_channel)
    batch = np.stack([X[:frames].T, X[-frames:].T])
    for y, recording in zip(process_array(batch, config, RATE, axis=-1), batch, strict=True):
        assert np.abs(y.T - process_array(recording.T, config, RATE)).max() <= 1e-9


def test_a_batch_that_would_be_too_many_channels_is_refused_with_advice():
    with pytest.raises(BlockError, match=r"2000 channels.*add a channel axis"):
        process_array(np.zeros((2000, 9)), ADAPTIVE, RATE, axis=-1)


def test_zero_phase_is_refused_with_the_reason():
    with pytest.raises(ConfigError, match=r"zero_phase cannot run an adaptive .* would not cancel"):
        process_array(X, Config(stages=[ADAPTIVE], output={"zero_phase": True}), RATE)
