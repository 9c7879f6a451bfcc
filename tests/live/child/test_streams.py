"""The streams and their session in this process, between fake hosts that run on simulated time."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from streamfilt import AdaptiveHighpass, DeviceError, Highpass
from streamfilt.config import as_config
from streamfilt.engine import prepare
from streamfilt.live import session
from streamfilt.live.child import streams
from streamfilt.live.child.hosts.interface import NO_FLAGS, Flags
from streamfilt.live.devices import WASAPI, Device
from streamfilt.live.protocol import Format, Offer, Playback, Start, StreamRequest
from streamfilt.live.shared import FRAMES
from tests.live.alsa_rig import fit_tone
from tests.support import wait_until

pytestmark = [pytest.mark.posix, pytest.mark.needs("samplerate")]

CONFIG = as_config(Highpass(cutoff_hz=80))
TONE_HZ = 997


class FakeStream:
    """Captures a tone, and keeps what it is given to play. Each direction takes one block."""

    def __init__(self, input_channels, output_channels, rate, callback):
        self._channels, self._rate = (input_channels, output_channels), rate
        self._callback = callback
        self.due_s, self.ppm, self.sizes = 0.0, 0, [rate // 100]
        self.flags, self.silent, self.played = NO_FLAGS, False, []
        self.rumble = 0.0
        self.latency_s = 0.01 * bool(input_channels), 0.01 * bool(output_channels)
        self.start = self.close = lambda: None

    def call_back(self):
        frame_s = 1 / (self._rate * (1 + self.ppm / 1e6))
        frames, *rest = self.sizes
        self.sizes = [*rest, frames]
        times = self.due_s + np.arange(-frames, 0) * frame_s
        source, target = (np.full((frames, count), np.nan, np.float32) for count in self._channels)
        source.T[:] = 0 if self.silent else np.sin(2 * np.pi * TONE_HZ * times) / 2
        source.T[:] += self.rumble * np.sin(2 * np.pi * 30 * times)
        self._callback(*(b for b in (source, target) if b.size), frames, None, self.flags)
        self.played.append((times + 0.02, target))
        self.due_s += self.sizes[0] * frame_s

    def last(self, frames):
        return [np.concatenate(parts)[-frames:] for parts in zip(*self.played, strict=True)]


class FakeProcess:
    """Stands in for `AudioProcess`, and runs the child's `Streams` here."""

    def __init__(self, monkeypatch, file):
        self.memory, self.now_s, self.streams = file.fileno(), 0.0, {}
        monkeypatch.setattr(session, "AudioProcess", lambda _cancelled: self)
        monkeypatch.setattr(session, "time", SimpleNamespace(monotonic=lambda: self.now_s))
        monkeypatch.setattr(streams, "perf_counter", lambda: self.now_s)
        monkeypatch.setattr(streams, "open_stream", self._open_stream)
        monkeypatch.setattr(streams, "_prepare_interpreter", lambda: None)
        monkeypatch.setattr(streams, "request_realtime", lambda: None)
        monkeypatch.setattr(streams, "_REPORT_INTERVAL_S", 0.01)
        self.before_start = self.check = lambda: None

    def _open_stream(self, spec):
        _, device, channels, outputs, rate, callback, *_ = spec
        stream = FakeStream(channels, sum(o.format.channels for o in outputs), rate, callback)
        self.streams[(device or outputs[0].device).name] = stream
        return stream

    def start(self, output, virtual_mic=None, *, host="Core Audio", rate=48000):
        """Each output is None, or its sample rate and whether it is resampled."""

        def device(name):
            return Device(0, name, host, 2, 2, rate)

        outputs = {"speakers": output, "call": virtual_mic}
        playbacks = (o and Playback(device(n), Format(o[0], 2), o[1]) for n, o in outputs.items())
        self._offer = Offer(device("mic"), Format(rate, 1), *playbacks)
        request = StreamRequest(*[None] * 7)
        return session.Session(request, lambda offer: prepare(CONFIG, *offer.format), bool)

    def ask(self, message, _answer):
        if isinstance(message, Start):
            self._audio = streams.Streams(
                StreamRequest(*[None] * 7), self._offer, message, None, print
            )
            self.update, self.close = self._audio.update, self._audio.close
            self.before_start()
        return self._offer

    def wait_until(self, condition):
        wait_until(lambda: self.run(0.1) or condition())

    def run(self, seconds, live=None):
        stop_s = self.now_s + seconds
        while (stream := min(self.streams.values(), key=lambda s: s.due_s)).due_s < stop_s:
            self.now_s = stream.due_s
            stream.call_back()
            if live:
                live.check()
        self.now_s = stop_s


@pytest.fixture
def fake(monkeypatch):
    with tempfile.TemporaryFile() as file:
        process = FakeProcess(monkeypatch, file)
        yield process
        process.close()


def test_priming_is_silent_and_neither_a_dropout_nor_part_of_the_fade_in(fake):
    def prime():
        mic = fake.streams["mic"]
        mic.silent, mic.flags = True, Flags(input_underflow=True)
        fake.run(0.2)
        mic.silent, mic.flags = False, NO_FLAGS

    fake.before_start = prime
    live = fake.start((48000, False))
    _, played = fake.streams["mic"].last(0)
    primed = len(played) - live.shared.counters[FRAMES]
    assert primed >= 9600
    assert not played[:primed].any()
    assert 0 < np.abs(played[primed : primed + 240]).max() < 0.02
    assert (live.counts.dropouts, live.drift_ppm, live.latency_s) == (0, None, 0.02)


def test_on_macos_silence_with_input_underflow_means_that_the_input_is_gone(fake):
    live, mic = fake.start((48000, False)), fake.streams["mic"]
    mic.silent = True
    fake.run(3, live)  # A muted microphone is not gone.
    mic.flags = Flags(input_underflow=True)
    fake.run(1, live)
    with pytest.raises(DeviceError, match="the device is gone"):
        fake.run(1, live)
    assert live.counts.dropouts == 1


@pytest.mark.parametrize(("resampled", "side"), [(False, "mic"), (True, "mic"), (True, "speakers")])
def test_on_wasapi_lost_audio_is_counted_although_no_flag_is_set(fake, resampled, side):
    live = fake.start((48000, resampled), host=WASAPI)
    fake.run(3, live)
    assert live.counts.dropouts == 0
    fake.streams[side].due_s += 0.01
    fake.run(1, live)
    assert live.counts.dropouts == 1


@pytest.mark.parametrize("side", ["mic", "speakers"])
def test_either_stream_stopping_is_an_error(fake, side):
    live = fake.start((44100, True))
    fake.streams[side].due_s = np.inf
    with pytest.raises(DeviceError, match="the device" if side == "mic" else "device 'speakers'"):
        fake.run(2, live)


@pytest.mark.parametrize("rates", [(48000, 48000), (16000, 48000), (48000, 44100), (192000, 8000)])
def test_uneven_blocks_are_resampled_cleanly_with_the_delay_that_is_shown(fake, rates):
    def drift():
        fake.streams["mic"].ppm = 500
        fake.streams["speakers"].sizes = [rates[1] // 100, 1, 1, 2, 37]

    fake.before_start = drift
    live = fake.start((rates[1], True), rate=rates[0])
    fake.run(12, live)
    times, played = fake.streams["speakers"].last(4 * rates[1])  # Once around the ring.
    for window in zip(np.split(times, 16), np.split(played[:, 0], 16), strict=True):
        tone = fit_tone(*window, TONE_HZ)
        assert tone.residual_db < -110
        assert abs(tone.pitch_error_ppm) < 2
        assert tone.amplitude == pytest.approx(0.5, rel=1e-3)
    np.testing.assert_array_equal(played[:, 0], played[:, 1])
    assert live.counts.dropouts == 0
    wait_until(lambda: live.drift_ppm == pytest.approx(500, abs=0.1))
    # The tone gives the delay modulo its period, after the phase lead of the highpass.
    lead = np.angle(prepare(CONFIG, rates[0], 1).chain.response([TONE_HZ])[0]) / (2 * np.pi)
    cycles = (tone.delay_s - live.latency_s) * TONE_HZ + lead
    assert cycles == pytest.approx(round(cycles), abs=0.02)


@pytest.mark.parametrize("monitor_resampled", [False, True])
@pytest.mark.parametrize("call_resampled", [False, True])
def test_only_the_monitor_plays_what_is_removed(fake, monitor_resampled, call_resampled):
    live = fake.start((48000, monitor_resampled), (48000, call_resampled))

    def levels():
        fake.run(0.5, live)
        monitor = fake.streams["speakers" if monitor_resampled else "mic"].last(4800)[1][:, :2]
        call = fake.streams["call" if call_resampled else "mic"].last(4800)[1][:, -2:]
        return [*np.abs(monitor).max(axis=0), *np.abs(call).max(axis=0)]

    live.play_removed(session.removed_plan(CONFIG, live.offer.format))
    leak = 0.5 * (80 / TONE_HZ) ** 8
    assert levels() == pytest.approx([leak, leak, 0.5, 0.5], rel=0.02, abs=1e-6)
    live.play_removed(None)
    assert levels() == pytest.approx([0.5] * 4, rel=0.02)
    assert live.counts.dropouts == 0


def test_audio_that_was_overwritten_during_a_long_stall_is_not_played(fake):
    fake.start((48000, True))
    speakers = fake.streams["speakers"]
    speakers.played.clear()
    speakers.due_s += 5
    fake.run(5.5)
    _, played = speakers.last(0)
    assert not played[:4800].any()
    assert played[-4800:].max() == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("side", ["mic", "speakers"])
def test_after_a_jump_the_resampled_output_fades_in(fake, side):
    fake.start((48000, True))
    fake.run(1)
    speakers = fake.streams["speakers"]
    speakers.played.clear()
    fake.streams[side].due_s += 0.2
    fake.streams[side].flags = Flags(input_overflow=True)
    fake.run(0.205)
    fake.streams[side].flags = NO_FLAGS
    fake.run(1)
    played = speakers.last(0)[1][:, 0]
    silent = np.flatnonzero(~played.reshape(-1, 480).any(axis=1))
    after = played[480 * (silent[-1] + 1) :]
    assert np.abs(after[:240]).max() < 0.02
    assert np.abs(after[2400:2880]).max() == pytest.approx(0.5, rel=0.02)


def test_the_status_has_an_adaptive_stages_delay_and_its_moving_cutoff(fake):
    live, mic = fake.start((48000, False)), fake.streams["mic"]
    stages = [AdaptiveHighpass(cutoff_hz=40, lookahead_ms=4), AdaptiveHighpass(enabled=False)]
    live.update(prepare(stages, 48000, 1))
    fake.run(1)
    assert live.latency_s == pytest.approx(0.02 + 0.004)
    assert live.adaptive_cutoffs_hz == pytest.approx([40], abs=1)
    mic.rumble = 0.5
    fake.run(0.1)
    assert live.adaptive_cutoffs_hz[0] > 80
    live.update(prepare(CONFIG, 48000, 1))
    assert (live.latency_s, live.adaptive_cutoffs_hz) == (0.02, ())


@pytest.mark.slow
def test_the_resampled_streams_keep_no_memory(fake):
    fake.start((44100, True))

    def bytes_after(seconds):
        for _ in range(10 * seconds):
            fake.run(0.1)
            for stream in fake.streams.values():
                stream.played.clear()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = bytes_after(5)
        assert bytes_after(15) - before < 6000  # Less than one pointer for each block.
    finally:
        tracemalloc.stop()


def test_real_time_priority_is_taken_where_allowed_and_a_refusal_is_no_error():
    script = """
import os, resource, threading
from streamfilt.live.child.streams import request_realtime

def policy():
    found = []
    ask = lambda: found.append(request_realtime() or os.sched_getscheduler(0))
    thread = threading.Thread(target=ask)
    thread.start(), thread.join()
    return found[0] & ~os.SCHED_RESET_ON_FORK

print(policy(), os.sched_getscheduler(0))
resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
if os.getuid() == 0:
    os.setuid(65534)
print(policy())
"""
    allowed = subprocess.run(["chrt", "--fifo", "1", "true"], capture_output=True).returncode == 0
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    expected = [os.SCHED_FIFO if allowed else os.SCHED_OTHER, os.SCHED_OTHER, os.SCHED_OTHER]
    assert list(map(int, result.stdout.split())) == expected
