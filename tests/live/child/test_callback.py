import tempfile
import tracemalloc

import numpy as np
import pytest
from scipy import signal

from streamfilt import AdaptiveHighpass, Config, Gain, Highpass, Processor
from streamfilt.live.child.callback import Callback, OutputWriter
from streamfilt.live.protocol import Format
from streamfilt.live.session import removed_plan
from streamfilt.live.shared import DROPOUTS, SharedAudio
from tests.live.support import callback_for, noise, offline

SMALL_OBJECT_BYTES = 3000  # Room for a few integers and array views, but not for audio.


def test_uneven_blocks_across_the_end_of_the_ring_reach_speakers_and_parent_intact():
    callback, shared = callback_for(Highpass(cutoff_hz=80))
    samples = noise(2 * len(shared.output) + 500)
    speakers, collected, position = np.full_like(samples, np.nan), [], 0
    cuts = np.sort(np.random.default_rng(1).integers(0, len(samples), 300))
    for block, out in zip(np.split(samples, cuts), np.split(speakers, cuts), strict=True):
        callback.run(block, out, False)
        new, position = shared.output_since(position)
        collected.append(new)
    expected = offline(samples, 80)
    np.testing.assert_allclose(np.concatenate(collected), expected, atol=1e-7)
    np.testing.assert_allclose(speakers[2400:], expected[2400:], atol=1e-7)
    np.testing.assert_array_equal(shared.recent(32768)[0], samples[-32768:])


def test_a_parent_that_fell_behind_gets_only_audio_that_was_not_overwritten():
    callback, shared = callback_for(Config())
    samples = noise(len(shared.output) + 48000)
    for block in np.split(samples, 100):
        callback.run(block, None, False)
    left, stop = shared.output_since(0)
    assert stop == len(samples)
    assert 0.9 * len(shared.output) < len(left) < len(shared.output)
    np.testing.assert_array_equal(left, samples[-len(left) :])


def test_a_mono_speaker_gets_the_mean_of_stereo_and_flags_count_as_dropouts():
    callback, shared = callback_for(Config())
    samples, speaker = noise(), np.empty((12000, 1), np.float32)
    for dropped in False, True, True:
        callback.run(samples, speaker, dropped)
    np.testing.assert_allclose(speaker[:, 0], samples.mean(axis=1))
    assert shared.counters[DROPOUTS] == 2


def test_the_outputs_are_clipped_and_never_get_nan():
    writer, speakers = OutputWriter(48000), np.empty((3000, 2), np.float32)
    for channels in 1, 2:
        writer.write(np.resize(np.float32([3, -np.inf, np.nan]), (3000, channels)), speakers)
        assert np.abs(speakers).max() == 1


def removed_by(cutoff_hz):
    return removed_plan(Config(stages=[Highpass(cutoff_hz=cutoff_hz)]), Format(48000, 2))


def test_the_monitor_alone_crossfades_to_a_lowpass_that_had_always_been_running():
    callback, shared = callback_for(Highpass(cutoff_hz=80))
    samples = noise(9 * 48000)  # The switch comes after the ring has wrapped around.
    monitor, virtual_mic, recorded = np.empty_like(samples), np.empty_like(samples), []
    switches = {
        240000: removed_by(80),
        300000: removed_by(200),
        383000: None,
        410000: removed_by(200),
    }
    for start in range(0, len(samples), 500):
        if start in switches:
            callback.play_removed(switches[start])
        part = slice(start, start + 500)
        callback.run(samples[part], monitor[part], False, virtual_mic[part])
        recorded.append(shared.output_since(start)[0])

    def lowpass(cutoff_hz):
        sos = signal.butter(4, cutoff_hz, fs=48000, output="sos")
        return signal.sosfilt(np.tile(sos, (2, 1)), samples, axis=0)  # Twice gives 1 - |H|².

    expected = kept = offline(samples, 80)
    switch, u = np.sin(np.linspace(0, np.pi / 2, 2400)) ** 2, np.arange(1, 961) / 960
    change = u**3 * (10 - 15 * u + 6 * u**2)
    fades = [(lowpass(80), switch), (lowpass(200), change), (kept, switch), (lowpass(200), switch)]
    for start, (target, curve) in zip(switches, fades, strict=True):
        weight = np.interp(np.arange(len(samples)), start + np.arange(len(curve)), curve, left=0)
        expected = expected + weight[:, None] * (target - expected)
    np.testing.assert_allclose(monitor[2400:], expected[2400:], atol=2e-7)
    np.testing.assert_allclose(virtual_mic[2400:], kept[2400:], atol=1e-7)
    np.testing.assert_allclose(np.concatenate(recorded), kept, atol=1e-7)


def peak_bytes(run_block):
    """The most memory that is in use at any moment of 2000 blocks, beyond that at their start."""
    tracemalloc.start()
    try:
        for _ in range(500):  # Past the fade-in, and with NumPy's small caches filled.
            run_block()
        before = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        for _ in range(2000):
            run_block()
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "fault",
    [None, lambda _: bytearray(64 << 10), lambda block: block[:, 0].copy(), [].append],
    ids=["no fault", "control: 64 KiB a block", "control: a copy of a channel", "control: a leak"],
)
def test_the_steady_callback_allocates_no_buffers_and_keeps_no_memory(fault):
    callback, _ = callback_for(Highpass(cutoff_hz=80))
    block, speakers = noise(1024), noise(1024)

    def run_block():
        callback.run(block, speakers, False)
        if fault:
            fault(block)

    assert (peak_bytes(run_block) < SMALL_OBJECT_BYTES) == (fault is None)


def test_an_adaptive_stage_allocates_no_buffers_and_publishes_its_cutoffs():
    stages = [
        Highpass(cutoff_hz=20),
        AdaptiveHighpass(cutoff_hz=40, channels=[2]),
        Gain(gain_db=-1),
    ]
    callback, shared = callback_for(stages)
    block, speakers = noise(1024), noise(1024)
    assert peak_bytes(lambda: callback.run(block, speakers, False)) < SMALL_OBJECT_BYTES
    assert shared.cutoffs_hz[0] == 0
    assert shared.cutoffs_hz[1] >= 40


@pytest.mark.parametrize(("picks", "speakers"), [((1,), 2), ((3, 2), 2), ((0, 1), 1)])
def test_picked_channels_reach_both_outputs_without_allocating_buffers(picks, speakers):
    audio = Format(48000, len(picks))
    with tempfile.TemporaryFile() as file:
        shared = SharedAudio(file.fileno(), audio)
    callback = Callback(Processor(Config(), *audio), shared, 48000, picks)
    block, outputs = noise(1024, 4), np.empty((1024, speakers + 2), np.float32)
    monitor, virtual_mic = np.split(outputs, [speakers], axis=1)
    assert peak_bytes(lambda: callback.run(block, monitor, False, virtual_mic)) < SMALL_OBJECT_BYTES
    picked = block[:, picks]
    heard = picked.mean(axis=1, keepdims=True) if speakers == 1 else picked
    np.testing.assert_array_equal(monitor, np.broadcast_to(heard, monitor.shape))
    np.testing.assert_array_equal(virtual_mic, np.broadcast_to(picked, virtual_mic.shape))
    np.testing.assert_array_equal(shared.recent(1024)[0], picked)


def test_playing_what_is_removed_allocates_no_buffers():
    callback, _ = callback_for(Highpass(cutoff_hz=80))
    callback.play_removed(removed_by(80))
    block, speakers = noise(1024), noise(1024)
    assert peak_bytes(lambda: callback.run(block, speakers, False)) < SMALL_OBJECT_BYTES
