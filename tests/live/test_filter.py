import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import signal

from streamfilt import (
    Config,
    DesignError,
    DeviceError,
    Gain,
    Highpass,
    LiveFilter,
    UsageError,
)
from tests.live.rig import NEEDS, JackRig
from tests.live.support import ON_RIG, assert_plays, audio_process, is_alive, noise, offline
from tests.support import wait_until

pytestmark = pytest.mark.needs(*NEEDS)

HIGHPASS = Highpass(cutoff_hz=200)


def test_the_output_is_the_offline_result_with_no_delay(rig):
    with LiveFilter(Highpass(cutoff_hz=80, order=6), **ON_RIG) as live:
        assert_plays(rig, 80, order=6)
        status, child = live.status(), audio_process()
    assert (status.state, status.input, status.output) == ("running", "rig", "rig")
    assert (status.sample_rate, status.channels, status.block_size) == (48000, 2, 256)
    assert 0 < status.latency_ms < 50
    assert live.status().state == "stopped"
    assert not is_alive(child)
    with pytest.raises(UsageError, match="started only once"):
        live.start()


def test_a_mono_microphone_plays_on_both_speakers():
    with JackRig(inputs=1) as rig, rig.visible(), LiveFilter(HIGHPASS, **ON_RIG) as live:
        rig.wait_for_stream()
        samples = noise(channels=1)
        np.testing.assert_allclose(rig.play(samples), offline(samples, 200)[:, [0, 0]], atol=1e-6)
        assert live.status().channels == 1


def test_a_fixed_block_size_is_used(rig):
    with LiveFilter(HIGHPASS, block_size=100, **ON_RIG) as live:
        assert live.status().block_size == 100


def test_the_output_is_limited_and_clips_and_nans_are_counted(rig):
    samples = np.zeros((1000, 2), np.float32)
    samples[100:103, 0], samples[200, 1], samples[300] = 0.5, -0.5, (np.nan, np.inf)
    with LiveFilter(Gain(gain_db=20), **ON_RIG) as live:
        rig.wait_for_stream()
        np.testing.assert_array_equal(rig.play(samples), np.where(abs(samples) < 1, 2 * samples, 0))
    assert (live.status().clips, live.status().nonfinite_samples) == (4, 2)


def test_meters_and_recent_audio_follow_the_signal(rig):
    with LiveFilter(Gain(gain_db=-20), **ON_RIG) as live:
        rig.start(np.tile([0.5, -0.25], (48000 * 60, 1)))
        wait_until(lambda: live.recent_audio(32768)[0].all())
        heard, filtered = live.recent_audio(1000)
        status = live.status()
    np.testing.assert_allclose(heard, np.tile([0.5, -0.25], (1000, 1)))
    np.testing.assert_allclose(filtered, heard / 10, rtol=1e-6)
    assert status.input_peak == (0.5, 0.25)
    assert status.output_peak == pytest.approx((0.05, 0.025))
    assert 0 < status.load < 1
    assert not live.recent_audio(10)[1].any()


@pytest.mark.slow
def test_the_output_fades_in_at_the_start_and_after_a_reconnection(rig):
    take = rig.start(np.full((48000 * 120, 2), 0.5))
    with LiveFilter(Config(), **ON_RIG) as live:
        wait_until(lambda: take.heard[0, take.position - 1] == 0.5)
        audio_process().kill()
        wait_until(lambda: live.status().reconnections)
        resumed_at = take.position + 4800
        wait_until(lambda: take.position > resumed_at)
    rises = np.diff(take.heard[0, :resumed_at]).clip(0)
    assert rises.sum() == pytest.approx(2 * 0.5)
    assert rises.max() < 0.001


@pytest.mark.slow
def test_rapid_changes_cause_no_click_and_end_on_the_last(rig):
    tone = 0.4 * np.sin(2 * np.pi * 50 * np.arange(2 * 48000) / 48000)
    with LiveFilter(HIGHPASS, **ON_RIG) as live:
        rig.wait_for_stream()
        child = audio_process()
        take = rig.start(np.column_stack([tone, tone]))
        cutoffs = np.random.default_rng(0)
        while not take.done.wait(0.005):
            live.update(Highpass(cutoff_hz=cutoffs.uniform(30, 200)))
        live.update(Highpass(cutoff_hz=300, order=2))
        assert_plays(rig, 300, order=2)
        assert audio_process() == child
    heard = take.result()[:, 0]
    above_2_khz = signal.sosfilt(signal.butter(8, 2000, "high", fs=48000, output="sos"), heard)
    assert np.abs(above_2_khz[24000:]).max() < 1e-6
    assert np.abs(heard[24000:]).max() > 0.02  # The first filter alone leaves 0.002.


def test_a_refused_change_changes_nothing(rig):
    with LiveFilter(HIGHPASS, **ON_RIG) as live:
        with pytest.raises(DesignError, match="30000"):
            live.update(Highpass(cutoff_hz=30000))
        assert (live.config.stages, live.revision) == ((HIGHPASS,), 0)
        assert_plays(rig, 200)


def test_concurrent_changes_lose_no_update(rig):
    def raise_cutoff():
        for _ in range(25):
            live.modify(lambda c: c.patch_stage(1, {"cutoff_hz": c.stages[0].cutoff_hz + 1}))

    with LiveFilter(HIGHPASS, **ON_RIG) as live:
        threads = [threading.Thread(target=raise_cutoff) for _ in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert live.revision == 100
        assert_plays(rig, 300)


def test_automation_is_left_out_with_one_warning(rig, events):
    config = Config(stages=[HIGHPASS], automation=[{"at_s": 0, "stage": 1, "set": {"order": 1}}])
    with LiveFilter(config, on_event=events, **ON_RIG) as live:
        live.update(config.patch_stage(1, {"cutoff_hz": 250}))
        assert_plays(rig, 250)
    assert len(events.matching("warning: automation")) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input": "banjo"}, "no input device matches 'banjo'; choose from .*'rig'"),
        ({"sample_rate": 44100}, "'rig' refuses 44100 Hz; it accepts 48000 Hz"),
        ({"channels": 3}, "'rig' refuses 3 channels; it accepts up to 2"),
    ],
)
def test_a_refusal_at_the_start_says_what_is_accepted(rig, options, message):
    with pytest.raises(DeviceError, match=message):
        LiveFilter(HIGHPASS, **ON_RIG | options).start()


def test_the_stream_outlives_the_thread_that_started_it(rig):
    live = LiveFilter(HIGHPASS, **ON_RIG)
    thread = threading.Thread(target=live.start)
    thread.start()
    thread.join()
    try:
        assert_plays(rig, 200)
        assert live.status().last_error is None
    finally:
        live.stop()


def test_a_script_needs_no_main_guard_and_never_loads_portaudio(rig, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\n"
        "from streamfilt import Highpass, LiveFilter\n"
        "with LiveFilter(Highpass(cutoff_hz=80), input='rig', output='rig') as live:\n"
        "    print(live.status().state, 'sounddevice' in sys.modules)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("running False\n", "")


def test_the_audio_process_loads_neither_pydantic_nor_scipy(rig, monkeypatch):
    monkeypatch.delenv("STREAMFILT_BACKEND", raising=False)
    with LiveFilter(Highpass(cutoff_hz=80, family="elliptic"), **ON_RIG) as live:
        live.update(HIGHPASS)
        assert_plays(rig, 200)
        libraries = " ".join(region.path for region in audio_process().memory_maps())
    assert "libportaudio" in libraries
    assert "/pydantic_core/" not in libraries
    assert "/scipy/" not in libraries


@pytest.mark.parametrize("table", [{}, {"latency": "high"}, {"input": "old", "output": "old"}])
def test_the_constructors_arguments_last_through_changes(table):
    config = Config(stages=[HIGHPASS], live=table)
    live = LiveFilter(config, input="USB", output="none", input_channels=2)
    for change in (
        lambda: live.update(config),
        lambda: live.update(Config(live={"block_size": 64})),
        lambda: live.modify(lambda _playing: Config()),
    ):
        change()
        now = live.config.live
        assert (now.input, now.output, now.input_channels) == ("USB", "none", (2,))


def test_jobs_are_left_out():
    live = LiveFilter(Config(stages=[HIGHPASS], jobs=[{"from": "card", "to": "out"}]))
    assert live.config == Config(stages=[HIGHPASS])


def test_the_captured_input_is_unfiltered_and_has_no_gap(rig):
    ramp = np.arange(48000 * 60) / 2**22
    with LiveFilter(HIGHPASS, **ON_RIG) as live:
        rig.start(np.column_stack([ramp, -ramp]))
        wait_until(lambda: live.recent_audio(1)[0].all())
        captured = live.capture_input(0.5)
    np.testing.assert_array_equal(np.diff(captured, axis=0), [[2**-22, -(2**-22)]] * 23999)
    with pytest.raises(DeviceError, match="no audio is flowing"):
        live.capture_input(0.5)


@pytest.mark.slow
def test_the_removed_part_follows_changes_and_reconnections(rig, events):
    def assert_plays_lowpass(cutoff_hz):
        rig.wait_for_stream()
        # The audio process switches once it has allocated the second filter's memory.
        wait_until(lambda: rig.play(noise()).std() < noise().std() / 4)
        rig.wait_for_stream()
        sos = np.tile(signal.butter(4, cutoff_hz, "lowpass", fs=48000, output="sos"), (2, 1))
        np.testing.assert_allclose(
            rig.play(noise()), signal.sosfilt(sos, noise(), axis=0), atol=1e-6
        )

    with LiveFilter(HIGHPASS, on_event=events, **ON_RIG) as live:
        live.monitor_removed = True
        assert_plays_lowpass(200)
        live.update(Highpass(cutoff_hz=300))
        assert_plays_lowpass(300)
        audio_process().kill()
        events.wait_for("reconnected")
        assert_plays_lowpass(300)
        live.monitor_removed = False
        assert_plays(rig, 300)
