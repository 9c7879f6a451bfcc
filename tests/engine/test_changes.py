"""A change sounds as a crossfade between two filters that had both always been running."""

import threading
import tracemalloc

import numpy as np
import pytest

from streamfilt import (
    Bandpass,
    Config,
    DesignError,
    Gain,
    Highpass,
    Lowpass,
    Notch,
    Processor,
)
from streamfilt.engine.history import History
from streamfilt.engine.layers import Layer
from tests.engine.signals import (
    RATE,
    always_running,
    click_dbfs,
    crossfade,
    dbfs,
    low_tones,
    noise,
    run,
    smooth_step,
    swap_coefficients,
    thump_dbfs,
)

FADE = 960
HIGH, LOW = Highpass(cutoff_hz=200), Highpass(cutoff_hz=20)
CHANGES = {
    "cutoff down": (HIGH, LOW),
    "cutoff up": (LOW, HIGH),
    "order": (Highpass(cutoff_hz=60, order=2), Highpass(cutoff_hz=60, order=16)),
    "family": (LOW, Highpass(cutoff_hz=45, order=6, family="elliptic")),
    "type": (HIGH, Lowpass(cutoff_hz=100, family="bessel")),
    "stages added": (HIGH, Config(stages=[LOW, Notch(frequency_hz=50, q=20), Gain(gain_db=3)])),
    "stage removed": (Config(stages=[LOW, Bandpass(cutoff_hz=(40, 300))]), LOW),
    "channels": (HIGH.patched({"channels": [1]}), HIGH.patched({"channels": [2]})),
    "bypass": (HIGH, HIGH.patched({"enabled": False})),
    "bypass ends": (Config(stages=[]), LOW),
    "120 dB in 2 s, notch": (HIGH, Notch(frequency_hz=50, q=22.7)),
    "120 dB in 2 s, order 32": (HIGH, Highpass(cutoff_hz=22.5, order=32)),
    "repeated poles": (HIGH, Config(stages=[Highpass(cutoff_hz=30, order=2)] * 40)),
}


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("name", CHANGES)
def test_any_change_leaves_no_click_and_no_thump(name):
    (old, new), x = CHANGES[name], low_tones(3.6, 2)
    before, after = always_running(old, x), always_running(new, x)
    for at in range(3 * RATE, 3 * RATE + 960, 251):
        y = run(Processor(old, RATE, 2), x, updates={at: new})
        assert click_dbfs(y) <= -120
        assert thump_dbfs(y, before, after) <= -100
        assert dbfs(y - crossfade(before, after, at, smooth_step(FADE))) <= -120


def with_hum_notch(*stages, q=200):
    return Config(stages=[*stages, Notch(frequency_hz=50, q=q)])


SLOWEST_NOTCH = Notch(frequency_hz=50, q=227)  # It decays by 120 dB in 20 s.
SLOW_CHANGES = {
    "cutoff beside a notch": (with_hum_notch(LOW), with_hum_notch(Highpass(cutoff_hz=25))),
    "gain beside a notch": (with_hum_notch(q=60), with_hum_notch(Gain(gain_db=-1), q=60)),
    "to the slowest notch": (HIGH, SLOWEST_NOTCH),
    "to two of them": (HIGH, Config(stages=[SLOWEST_NOTCH] * 2)),
    "to a highpass at 0.29 Hz": (HIGH, Highpass(cutoff_hz=0.29)),
    "to order 32 at 2.25 Hz": (HIGH, Highpass(cutoff_hz=2.25, order=32)),
}


def thump_of_a_late_change(old, new, channels):
    x, at = low_tones(41, channels), 40 * RATE + 251
    y = run(Processor(old, RATE, channels), x, updates={at: new})
    return thump_dbfs(y[at:], always_running(old, x)[at:], always_running(new, x)[at:])


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", SLOW_CHANGES)
def test_a_change_among_slow_designs_leaves_no_thump(name, channels):
    assert thump_of_a_late_change(*SLOW_CHANGES[name], channels) <= -140


def test_control_a_short_history_brings_the_hum_back(monkeypatch):
    monkeypatch.setattr("streamfilt.engine.processor.WARM_UP_S", 2.5)
    assert thump_of_a_late_change(*SLOW_CHANGES["cutoff beside a notch"], 1) > -40


def test_control_cruder_methods_fail_the_same_measures():
    x, at = low_tones(2), RATE + 100
    before, after = always_running(HIGH, x), always_running(LOW, x)
    cold = np.concatenate([before[:at], always_running(LOW, x[at:])])
    for swapped in cold, swap_coefficients(HIGH, LOW, x, at):
        assert click_dbfs(swapped) > -120
        assert thump_dbfs(swapped, before, after) > -100
    assert click_dbfs(crossfade(before, after, at, np.linspace(0, 1, FADE)[:, None])) > -120


@pytest.mark.parametrize("fault", ["", "no warm-up"])
def test_after_the_fade_the_output_is_the_new_filters_and_without_warm_up_it_is_not(
    fault, monkeypatch
):
    if fault:
        monkeypatch.setattr(Layer, "warm_up", lambda *_: None)
    x = low_tones(2)
    y, after = run(Processor(HIGH, RATE, 1), x, updates={RATE: LOW}), always_running(LOW, x)
    assert (dbfs((y - after)[RATE + FADE :]) <= -140) == (not fault)
    assert (thump_dbfs(y, always_running(HIGH, x), after) <= -100) == (not fault)


def test_the_fade_starts_at_the_next_frame():
    x = noise(3000)
    changed = run(Processor(HIGH, RATE, 2), x, updates={1234: LOW})
    assert np.flatnonzero((changed != Processor(HIGH, RATE, 2).process(x)).any(axis=1))[0] == 1234


@pytest.mark.parametrize("start", ["rest", "settled"])
def test_an_early_change_warms_up_from_the_streams_own_start(start):
    x = low_tones(0.5)
    old, new = (Config(stages=[stage], start=start) for stage in (HIGH, LOW))
    y = run(Processor(old, RATE, 1), x, updates={100: new})
    assert dbfs((y - Processor(new, RATE, 1).process(x))[100 + FADE :]) <= -140


def test_a_change_before_the_first_frame_needs_no_fade():
    x = noise(500)
    y = run(Processor(HIGH, RATE, 2), x, updates={0: LOW})
    assert np.array_equal(y, Processor(LOW, RATE, 2).process(x))


@pytest.mark.parametrize("fade_ms", [0, 5, 4000])
def test_a_single_stage_keeps_the_configs_fade_length(fade_ms):
    x = low_tones(5.1)
    y = run(Processor(Config(stages=[HIGH], fade_ms=fade_ms), RATE, 1), x, updates={RATE: LOW})
    curve = smooth_step(fade_ms * 48)
    assert dbfs(y - crossfade(always_running(HIGH, x), always_running(LOW, x), RATE, curve)) <= -140


def test_updates_during_a_fade_wait_for_its_end_and_the_latest_wins():
    x, last = low_tones(1.5), Highpass(cutoff_hz=90, order=3)
    updates = {RATE: LOW, RATE + 10: Highpass(cutoff_hz=5000), RATE + 500: last}
    y = run(Processor(HIGH, RATE, 1), x, updates=updates)
    first = crossfade(always_running(HIGH, x), always_running(LOW, x), RATE, smooth_step(FADE))
    expected = crossfade(first, always_running(last, x), RATE + FADE, smooth_step(FADE))
    assert dbfs(y - expected) <= -140


@pytest.mark.parametrize("size", [128, 1 << 30])
def test_an_update_can_wait_for_longer_than_the_history_lasts(size, monkeypatch):
    monkeypatch.setattr("streamfilt.engine.processor.WARM_UP_S", 2.5)
    x, processor = low_tones(10), Processor(Config(stages=[HIGH], fade_ms=4000), RATE, 1)
    y = run(processor, x, (size,), {RATE: Gain(gain_db=0), RATE + 1: LOW})
    assert dbfs((y - always_running(LOW, x))[9 * RATE + 1 :]) <= -140


def rapid_updates():
    cutoffs = np.geomspace(20, 400, 200) * np.random.default_rng(0).uniform(0.8, 1.25, 200)
    return {RATE + 240 * i: Highpass(cutoff_hz=c, order=2 + i % 7) for i, c in enumerate(cutoffs)}


def test_rapid_updates_stay_clean_and_end_on_the_last():
    x, updates = low_tones(2.2), rapid_updates()
    processor = Processor(HIGH, RATE, 1)
    y = run(processor, x, (128,), updates)
    outputs = [always_running(stage, x) for stage in (HIGH, *updates.values())]
    assert click_dbfs(y) <= -120
    assert thump_dbfs(y, *outputs) <= -100
    assert dbfs((y - outputs[-1])[2 * RATE + 2 * FADE :]) <= -140
    assert not processor.fading


def test_control_rapid_updates_without_fades_click():
    processor = Processor(Config(stages=[HIGH], fade_ms=0), RATE, 1)
    assert click_dbfs(run(processor, low_tones(2.2), (128,), rapid_updates())) > -60


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_changes_give_the_same_bits_for_every_block_size(dtype):
    x = noise(RATE + 9000).astype(dtype)
    updates = {at: stage for at, stage in rapid_updates().items() if at < RATE + 5000}
    whole, *cut = (
        run(Processor(HIGH, RATE, 2), x, sizes, updates)
        for sizes in [(1 << 30,), (128,), (1, 0, 7, 333)]
    )
    assert all(np.array_equal(y, whole) for y in cut)
    strided = run(Processor(HIGH, RATE, 2), np.asfortranarray(x), (128,), updates)
    assert np.array_equal(strided, whole)
    late = run(Processor(HIGH, RATE, 2), x, updates={at + 1: s for at, s in updates.items()})
    assert not np.array_equal(late, whole)


def test_an_update_to_the_same_settings_changes_no_sample():
    x, same = noise(9000), Highpass(cutoff_hz=200, slope_db_per_octave=24)
    assert np.array_equal(
        run(Processor(HIGH, RATE, 2), x, updates={1000: same, 2000: Config(stages=[HIGH])}),
        Processor(HIGH, RATE, 2).process(x),
    )
    assert np.array_equal(
        run(Processor(HIGH, RATE, 2), x, updates={1000: LOW, 1100: HIGH, 1200: LOW}),
        run(Processor(HIGH, RATE, 2), x, updates={1000: LOW}),
    )


def test_a_refused_update_changes_nothing():
    x, processor = noise(6000), Processor(HIGH, RATE, 2)
    first = processor.process(x[:1000])
    processor.update(LOW)
    for bad in Highpass(cutoff_hz=24000), HIGH.patched({"channels": [3]}):
        with pytest.raises(DesignError):
            processor.update(bad)
    y = np.concatenate([first, processor.process(x[1000:])])
    assert np.array_equal(y, run(Processor(HIGH, RATE, 2), x, updates={1000: LOW}))


def test_a_nan_in_the_history_does_not_reach_the_next_filter():
    x = low_tones(1.2)
    x[RATE - 5] = np.nan
    processor = Processor(HIGH, RATE, 1)
    y = run(processor, x, updates={RATE: LOW})
    assert dbfs((y - always_running(LOW, np.nan_to_num(x)))[RATE + FADE :]) <= -140
    assert processor.nonfinite_samples == 1


@pytest.mark.parametrize("pause_in", ["views", "warm_up"])
@pytest.mark.parametrize("stalled_s", [0.1, 40], ids=["briefly", "past the history"])
def test_an_update_stalled_in_another_thread_never_blocks_process(pause_in, stalled_s, monkeypatch):
    inside, resume = threading.Event(), threading.Event()
    owner = History if pause_in == "views" else Layer
    real = getattr(owner, pause_in)

    def stalling(*arguments):
        result = real(*arguments) if pause_in == "warm_up" else None
        if threading.current_thread() is updater:
            inside.set()
            assert resume.wait(60)
        return real(*arguments) if pause_in == "views" else result

    monkeypatch.setattr(owner, pause_in, stalling)
    x, at, processor = (
        low_tones(stalled_s + 1.5),
        round((1 + stalled_s) * RATE),
        Processor(HIGH, RATE, 1),
    )
    updater = threading.Thread(target=processor.update, args=[LOW])
    parts = [processor.process(x[:RATE])]
    updater.start()
    assert inside.wait(60)
    parts.append(run(processor, x[RATE:at], (512,)))
    assert updater.is_alive()
    resume.set()
    updater.join()
    y = np.concatenate([*parts, processor.process(x[at:])])
    ideal = crossfade(always_running(HIGH, x), always_running(LOW, x), at, smooth_step(FADE))
    assert dbfs(y - ideal) <= -140


def test_updates_from_racing_threads_take_effect_and_stay_clean():
    x, processor, stop = low_tones(30), Processor(HIGH, RATE, 1), threading.Event()
    stages, updated = (LOW, Highpass(cutoff_hz=60)), [threading.Event(), threading.Event()]

    def keep_updating(stage, done):
        while not stop.wait(0.0002):
            processor.update(stage)
            done.set()

    threads = [
        threading.Thread(target=keep_updating, args=pair)
        for pair in zip(stages, updated, strict=True)
    ]
    parts = [processor.process(x[:RATE])]
    for thread in threads:
        thread.start()
    try:
        for second in np.split(x[RATE:-RATE], 28):
            for done in updated:  # Both threads update at least once per second of audio.
                assert done.wait(60)
                done.clear()
            parts.append(run(processor, second, (64, 64, 20_000)))
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    y = np.concatenate([*parts, processor.process(x[-RATE:])])
    outputs = [always_running(stage, x) for stage in stages]
    assert click_dbfs(y) <= -120
    # Neither thread asks for the first filter, so it must be gone after the first fade.
    assert thump_dbfs(y[RATE + FADE :], *(out[RATE + FADE :] for out in outputs)) <= -100
    assert min(dbfs((y - out)[-RATE // 2 :]) for out in outputs) <= -140


@pytest.mark.parametrize("rate", [RATE, 768_000])
def test_history_stays_within_64_mib_at_1024_channels(rate):
    block = np.zeros((256, 1024), np.float32)
    tracemalloc.start()
    processor = Processor(HIGH, rate, 1024)
    for _ in range(100):
        processor.process(block, out=block)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 65 << 20
