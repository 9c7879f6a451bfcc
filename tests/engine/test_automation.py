"""Automation acts on the exact frame, for every block size, and sweeps without zipper noise."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from streamfilt import (
    Bandpass,
    Config,
    DesignError,
    Gain,
    Highpass,
    Notch,
    Processor,
    design_filter,
)
from streamfilt.design import Chain, Route
from streamfilt.engine import prepare
from streamfilt.engine import timeline as automation
from streamfilt.engine.coefficients import tabulate
from streamfilt.engine.layers import Layer, SweepCheckpoint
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
    thump_dbfs,
)

BASE = Highpass(cutoff_hz=20)


def automated(*entries, stages=(BASE,), **settings):
    return Config(stages=stages, automation=entries, **settings)


def entry(at_s, over_s=None, stage=1, **changes):
    return {"at_s": at_s, "stage": stage, "set": changes, "over_s": over_s}


def changes_of(config):
    """Return the frame and the sections of every change."""
    schedule, changes = automation.Schedule(prepare(config, RATE, 1).timeline, 0), []
    while schedule.due:
        changes.append((schedule.due.frame, schedule.pop().tables.chain.routes[0].sos))
    return changes


def sos_of(stage):
    return pytest.approx(design_filter(stage, RATE).sos, rel=1e-12)


SWEEP = automated(entry(0.5, over_s=1, cutoff_hz=320))
BUSY = automated(
    entry(0.1, over_s=0.3, cutoff_hz=320),
    entry(0.1234, stage=2, gain_db=-6),
    entry(0.1236, order=7),
    entry(0.25, over_s=0.1, cutoff_hz=50),
    entry(0, stage=2, gain_db=2),
    stages=(BASE, Gain(gain_db=0)),
    start="settled",
)


@pytest.mark.usefixtures("both_backends")
def test_an_entry_is_a_crossfade_from_its_exact_frame():
    x, at = low_tones(1.5), 48_123
    y = Processor(automated(entry(at / RATE, cutoff_hz=200)), RATE, 1, updatable=False).process(x)
    assert np.flatnonzero(y != Processor(BASE, RATE, 1).process(x))[0] == at
    after = always_running(Highpass(cutoff_hz=200), x)
    assert dbfs(y - crossfade(always_running(BASE, x), after, at, smooth_step(960))) <= -140


def test_entries_closer_than_a_fade_each_start_on_their_own_frame():
    x, first = noise(6000, 1), entry(0.05, cutoff_hz=200)
    one = Processor(automated(first), RATE, 1).process(x)
    two = Processor(automated(entry(0.055, order=8), first), RATE, 1).process(x)
    assert np.flatnonzero(one != two)[0] == 2640
    assert dbfs((two - always_running(Highpass(cutoff_hz=200, order=8), x))[3600:]) <= -130


@pytest.mark.usefixtures("both_backends")
def test_every_block_size_gives_the_same_bits():
    x = noise(RATE // 2)
    whole = Processor(BUSY, RATE, 2).process(x)
    for sizes in (128,), (1, 0, 479, 37):
        assert np.array_equal(run(Processor(BUSY, RATE, 2), x, sizes), whole)


@pytest.mark.parametrize("over_s", [0.005, 0.035, 0.2, 2])
@pytest.mark.parametrize(("start", "end"), [(20, 400), (400, 20)])
def test_a_sweep_has_no_click_and_ends_on_its_target(over_s, start, end):
    x, at = low_tones(3.2), RATE + 77
    config = automated(entry(at / RATE, over_s, cutoff_hz=end), stages=[Highpass(cutoff_hz=start)])
    y = Processor(config, RATE, 1).process(x)
    assert click_dbfs(y) <= -120
    over = at + max(round(over_s * RATE), 960)
    assert dbfs((y - always_running(Highpass(cutoff_hz=end), x))[over:]) <= -130


def test_control_a_sweep_in_bare_steps_clicks():
    steps = [entry(1 + i / 100, cutoff_hz=20 * 1.03**i) for i in range(100)]
    assert click_dbfs(Processor(automated(*steps, fade_ms=0), RATE, 1).process(low_tones(2))) > -60


def ripple_dbfs():
    """How far a gain sweep on a constant input departs from a smooth line, at its step rate."""
    config = automated(entry(0, over_s=2, gain_db=-24), stages=[Gain(gain_db=0)])
    y = Processor(config, RATE, 1).process(np.ones(2 * RATE))
    above = signal.butter(8, 60, "highpass", fs=RATE, output="sos")
    return dbfs(signal.sosfilt(above, y)[RATE : RATE * 3 // 2])


def test_a_sweep_moves_evenly_and_without_overlap_it_would_pulse(monkeypatch):
    assert ripple_dbfs() <= -100
    monkeypatch.setattr(automation, "SWEEP_OVERLAP", 1)
    assert ripple_dbfs() > -70


def test_a_sweep_is_even_in_octaves():
    x = np.sin(2 * np.pi * 80 / RATE * np.arange(2 * RATE))
    y = Processor(SWEEP, RATE, 1).process(x)
    one_cycle_half_way = y[RATE - 300 : RATE + 300]  # 80 Hz is half of the four octaves.
    assert dbfs(one_cycle_half_way) == pytest.approx(-3.01, abs=0.3)


def test_both_edges_of_a_band_sweep():
    config = automated(entry(0, 1, cutoff_hz=(400, 4000)), stages=[Bandpass(cutoff_hz=(100, 250))])
    assert changes_of(config)[48] == (48 * 480, sos_of(Bandpass(cutoff_hz=(200, 1000))))


def test_a_later_entry_takes_over_its_keys_and_leaves_the_others_sweeping():
    sweep = entry(0, over_s=1, cutoff_hz=320)
    _, sos = changes_of(automated(sweep, entry(0.5, order=2)))[-1]
    assert sos == sos_of(Highpass(cutoff_hz=320, order=2))
    last = changes_of(automated(sweep, entry(0.505, cutoff_hz=33)))[-1]
    assert last == (24240, sos_of(Highpass(cutoff_hz=33)))


def test_a_slow_sweep_takes_steps_by_how_far_the_filter_moves():
    def steps(over_s, stage=BASE, **changes):
        return len(changes_of(automated(entry(0, over_s, **changes), stages=[stage])))

    assert steps(1800, cutoff_hz=40) == steps(18, cutoff_hz=40) < 200
    assert steps(1800, cutoff_hz=80) == pytest.approx(2 * steps(1800, cutoff_hz=40), abs=2)
    assert steps(1800, Notch(frequency_hz=20), frequency_hz=21) > 200


@pytest.mark.slow
@pytest.mark.parametrize(("start", "end"), [(20, 400), (400, 20), (45, 55)])
def test_a_slow_sweep_has_no_click_and_follows_the_finest_steps(start, end, monkeypatch):
    config = automated(entry(1, 20, cutoff_hz=end), stages=[Highpass(cutoff_hz=start)])
    x = low_tones(21.5)
    y = Processor(config, RATE, 1, updatable=False).process(x)
    monkeypatch.setattr(automation, "STEP_SIZE", 1e-9)
    timeline = automation.plan_timeline(config, automation.Designer(RATE, 1), 960)
    fine = Processor(prepare(config, RATE, 1)._replace(timeline=timeline), RATE, 1).process(x)
    assert click_dbfs(y) <= -150
    assert -130 < dbfs((y - fine)[3 * RATE : 19 * RATE]) <= -70
    assert dbfs(y - fine) <= -45
    assert dbfs((y - always_running(Highpass(cutoff_hz=end), x))[21 * RATE :]) <= -140


SLOW_FADE_OUT = entry(0, over_s=600, gain_db=-1)
UNITY = Gain(gain_db=0)


def test_an_entry_during_a_slow_sweep_acts_at_once_and_not_before_its_frame():
    x, stages = np.ones(2 * RATE), [UNITY, UNITY]
    alone = Processor(automated(SLOW_FADE_OUT, stages=stages), RATE).process(x)
    config = automated(SLOW_FADE_OUT, entry(1, stage=2, gain_db=-20), stages=stages)
    y = Processor(config, RATE).process(x)
    assert np.flatnonzero(y != alone)[0] == RATE
    assert y[RATE + 960 :] == pytest.approx(0.1, rel=1e-3)


def test_an_update_does_not_wait_for_the_steps_of_a_slow_sweep():
    processor = Processor(automated(SLOW_FADE_OUT, stages=[UNITY]), RATE)
    y = run(processor, np.ones(3000), (128,), {1000: Gain(gain_db=-20)})
    assert y[1960:] == pytest.approx(0.1)
    assert not processor.fading


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize(
    ("fade_ms", "entries"),
    [
        (500, [entry(1, gain_db=-60), entry(1.05, over_s=0.05, gain_db=0)]),
        (20, [entry(1, over_s=0.035, gain_db=-60), entry(1.002, gain_db=0)]),
    ],
)
def test_a_short_fade_during_a_longer_one_does_not_overshoot(fade_ms, entries):
    config = automated(*entries, stages=[UNITY], fade_ms=fade_ms)
    y = Processor(config, RATE).process(np.ones(2 * RATE))
    assert y.min() < 0.999
    assert y.max() <= 1 + 1e-12
    assert y[round(1.1 * RATE) :] == pytest.approx(1)


@settings(max_examples=60)
@given(
    entries=st.lists(
        st.builds(
            entry,
            at_s=st.floats(0, 0.1),
            over_s=st.none() | st.floats(0, 0.1),
            stage=st.integers(1, 2),
            gain_db=st.floats(-60, 0) | st.floats(-0.2, 0),
        ),
        min_size=2,
        max_size=6,
    ),
    fade_ms=st.sampled_from([0, 5, 20, 100, 500]),
    backend=st.sampled_from(["", "scipy"]),
)
def test_under_any_automation_the_weights_are_never_negative_and_sum_to_one(
    entries, fade_ms, backend
):
    """Filter n is replaced by one that passes only channel n, so the output is the weights."""
    channels, numbers = 80, itertools.count()

    def indicator(*_):
        chosen = next(numbers)
        others = tuple(channel for channel in range(channels) if channel != chosen)
        routes = Route((chosen,), np.empty((0, 6))), Route(others, np.eye(1, 6, 3))
        return tabulate(Chain(routes, 8000))

    plan = prepare(automated(*entries, stages=[UNITY] * 2, fade_ms=fade_ms), 8000, channels)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STREAMFILT_BACKEND", backend)
        patch.setattr("streamfilt.engine.designer.tabulate", indicator)
        processor = Processor(plan._replace(tables=indicator()), 8000, channels, updatable=False)
        weights = processor.process(np.ones((2000, channels)))
    assert weights[:, 1:].any()
    assert weights.min() >= -1e-12
    assert np.abs(weights.sum(axis=1) - 1).max() <= 1e-12


def test_automation_beside_a_narrow_notch_leaves_no_thump_without_updates():
    notch, x, at = Notch(frequency_hz=50, q=200), low_tones(36), 35 * RATE
    config = automated(entry(35, cutoff_hz=25), stages=[BASE, notch])
    y = Processor(config, RATE, 1, updatable=False).process(x)
    bounds = (always_running([stage, notch], x)[at:] for stage in (BASE, Highpass(cutoff_hz=25)))
    assert thump_dbfs(y[at:], *bounds) <= -140


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize(("start", "end"), [(40, 160), (160, 40)])
def test_a_sweep_does_not_warm_up_a_fixed_notch_in_every_step(start, end, monkeypatch):
    stages = [Highpass(cutoff_hz=start), Notch(frequency_hz=50, q=15, channels=[2])]
    config, x = automated(entry(2.5, 0.5, cutoff_hz=end), stages=stages), low_tones(3.1, 2)
    warm_up, calls = Layer.warm_up, []
    monkeypatch.setattr(Layer, "warm_up", lambda *given: calls.append(warm_up(*given)))
    y = Processor(config, RATE, 2, updatable=False).process(x)
    assert len(calls) <= 3
    assert np.array_equal(run(Processor(config, RATE, 2), x, (1000,)), y)
    monkeypatch.setattr(SweepCheckpoint, "warm_up", lambda *_: None)
    assert dbfs(y - Processor(config, RATE, 2).process(x)) <= -140
    assert len(calls) > 48


def test_automation_alone_keeps_only_as_much_history_as_its_filters_need():
    plan = prepare(SWEEP, RATE, 2)
    tracemalloc.start()
    processor = Processor(plan, RATE, 2, updatable=False)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert processor.position == 0
    assert held < 1 << 20


def test_an_entry_that_fails_only_during_a_sweep_is_refused_before_any_audio():
    sweep, stages = entry(0, over_s=10, frequency_hz=50), [Notch(frequency_hz=5000)]
    message = "automation 2: at 0.5 s, during a sweep: stage 1: harmonics is 10"
    with pytest.raises(DesignError, match=message) as refusal:
        prepare(automated(sweep, entry(0.5, harmonics=10), stages=stages), RATE, 1)
    assert refusal.value.problems[0].path == ("automation", 1, "set", "harmonics")
    prepare(automated(sweep, entry(2, harmonics=10), stages=stages), RATE, 1)


@settings(max_examples=60)
@given(
    entries=st.lists(
        st.tuples(st.floats(0, 0.3), st.none() | st.floats(0, 0.5), st.floats(20, 5000)).map(
            lambda drawn: entry(*drawn[:2], frequency_hz=drawn[2])
        )
        | st.builds(entry, st.floats(0, 0.3), st.none() | st.floats(0, 0.5), q=st.floats(0.1, 9))
        | st.builds(entry, st.floats(0, 0.3), harmonics=st.integers(1, 10))
        | st.builds(entry, st.floats(0, 0.3), enabled=st.booleans()),
        min_size=2,
        max_size=5,
    )
)
def test_whatever_is_accepted_runs_to_its_end_and_arrives(entries):
    config = automated(*entries, stages=[Notch(frequency_hz=2000, q=5)])
    try:
        processor = Processor(config, 8000, updatable=False)
    except DesignError:
        return
    stage = config.stages[0]
    for change in sorted(config.automation, key=lambda change: change.at_s):
        stage = stage.patched(change.set)
    x = noise(8000, 1)
    assert dbfs((processor.process(x) - always_running(stage, x, 8000))[7000:]) <= -130


def test_an_entry_that_cannot_be_designed_is_refused_before_any_audio():
    config = automated(entry(1, cutoff_hz=100), entry(3600, cutoff_hz=9000))
    with pytest.raises(DesignError, match="automation 2: stage 1: cutoff_hz is 9000") as refusal:
        Processor(config, 8000, 1)
    assert refusal.value.problems[0].path[:2] == ("automation", 1)


def test_reset_plays_the_automation_again():
    x, processor = noise(RATE // 2), Processor(BUSY, RATE, 2)
    first = processor.process(x)
    processor.reset()
    assert np.array_equal(processor.process(x), first)


def test_an_update_to_the_running_automation_changes_no_sample():
    x = low_tones(1.6)
    y = run(Processor(SWEEP, RATE, 1), x, updates={RATE + 5: SWEEP})
    assert np.array_equal(y, Processor(SWEEP, RATE, 1).process(x))


def test_an_update_ends_a_sweep_cleanly():
    x, fixed = low_tones(1.6), Highpass(cutoff_hz=45)
    y = run(Processor(SWEEP, RATE, 1), x, updates={RATE + 5: fixed})
    assert click_dbfs(y) <= -120
    assert dbfs((y - always_running(fixed, x))[RATE + 2500 :]) <= -130


def test_an_update_joins_new_automation_at_the_streams_time():
    x = low_tones(1.6)
    y = run(Processor(BASE, RATE, 1), x, updates={RATE + 5: SWEEP})
    assert click_dbfs(y) <= -120
    assert dbfs((y - Processor(SWEEP, RATE, 1).process(x))[RATE + 2500 :]) <= -130


CHOICES = [
    BUSY,
    automated(entry(0.01, over_s=0.1, cutoff_hz=900), entry(0.2, enabled=False), fade_ms=150),
    automated(entry(0.05, order=1), fade_ms=0),
    automated(fade_ms=120),
    Highpass(cutoff_hz=500, order=3),
    Gain(gain_db=-3),
]


@settings(max_examples=60)
@given(
    first=st.sampled_from(CHOICES),
    updates=st.dictionaries(st.integers(0, 14_999), st.sampled_from(CHOICES), max_size=6),
    sizes=st.lists(st.integers(0, 1500), max_size=4),
)
def test_any_mix_of_updates_and_automation_is_the_same_for_every_block_size(first, updates, sizes):
    x = noise(15_000)
    whole = run(Processor(first, RATE, 2), x, updates=updates)
    assert np.array_equal(run(Processor(first, RATE, 2), x, [*sizes, 240], updates), whole)
