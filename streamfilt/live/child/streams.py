"""Connects the callback to the devices.

The main stream reads the input, filters it, and feeds the outputs that share the input's clock.
Every other output has a stream of its own, which reads the filtered audio through a resampler.
"""

import contextlib
import gc
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from streamfilt.engine import Plan, Processor
from streamfilt.live.child.callback import Callback
from streamfilt.live.child.drift import StreamClock
from streamfilt.live.child.hosts import open_stream
from streamfilt.live.child.hosts.interface import HostStream, Latencies, StreamCallback, StreamSpec
from streamfilt.live.child.pipe import PipeOutput
from streamfilt.live.child.resampler import Resampler
from streamfilt.live.devices import ALSA, PIPEWIRE, WASAPI, Device
from streamfilt.live.protocol import Connect, Offer, Playback, Removed, Start, StreamRequest
from streamfilt.live.shared import (
    BUSY_NS,
    DRIFT_PPM,
    DROPOUTS,
    LATENCY_S,
    LINKED,
    OUTPUT_LOST,
    PIPE_IS_READ,
    PROGRESS,
    READY,
    Samples,
    SharedAudio,
)

if TYPE_CHECKING:
    from streamfilt.live.child.hosts.relay import Relay
    from streamfilt.live.child.looper import Looper
if sys.platform == "linux":
    import resource

_FLOAT32 = np.dtype(np.float32)
_GIL_WAIT_S = 0.0002  # The longest that another thread can keep a callback waiting.
_REALTIME_PRIORITY = 20  # Below the sound servers and the kernel's interrupt threads.
_TIMER_BLOCK_S = 0.01
_MAX_TIMER_LAG_S = 0.5
_STARTUP_POLL_S, _REPORT_INTERVAL_S, _IDLE_POLL_S = 0.01, 0.5, 3.0
_MAX_TIMESTAMP_DELAY_S = 10


class Streams:
    """Opens and starts all streams of an offer. `on_end` is called if a host ends one of them."""

    def __init__(
        self,
        request: StreamRequest,
        offer: Offer,
        start: Start,
        looper: "Looper | None",
        on_end: Callable[..., None],
    ) -> None:
        self._request, self._offer, self._on_end = request, offer, on_end
        self._shared = shared = SharedAudio(start.memory, offer.format)
        self._processor = Processor(start.plan, *offer.format)
        self._processor.preallocate()
        self._callback = callback = Callback(
            self._processor, shared, offer.format.sample_rate, offer.input_channels
        )
        self._main = main = _MainStream(offer, callback, shared, looper)
        rings = (lambda: callback.monitor_ring), (lambda: shared.output)
        self._resampled: list[_ResampledStream] = []
        for output, ring in zip((offer.output, offer.virtual_mic), rings, strict=True):
            if output and output.resampled:
                progress = PROGRESS + 1 + len(self._resampled)
                self._resampled.append(_ResampledStream(output, main, ring, shared, progress))
        # The latency shown is that of the monitor output, or else of the virtual microphone.
        first_output = offer.output or offer.virtual_mic
        self._reported = self._resampled[0] if first_output and first_output.resampled else main
        self._streams: list[_Stream] = [main, *self._resampled]
        self._closed, self._connecting = threading.Event(), threading.Lock()

        for stream in self._streams:
            stream.open(request, self._end)
        _prepare_interpreter()
        for stream in reversed(self._streams):
            assert stream.host
            stream.host.start()
        threading.Thread(target=self._report, daemon=True).start()

    def update(self, message: Plan | Removed | Connect) -> None:
        if isinstance(message, Connect):
            self._connect(message)
            return
        with relay.stopped() if (relay := self._main.relay) else contextlib.nullcontext():
            if isinstance(message, Removed):
                self._callback.play_removed(message.plan)
            else:
                self._processor.update(message)

    def close(self) -> None:
        self._closed.set()
        self._connect(Connect(on=False))

    def _connect(self, wanted: Connect) -> None:
        with self._connecting:
            counters = self._shared.counters
            slower = wanted.buffer_s != self._request.buffer_s
            self._request = self._request._replace(buffer_s=wanted.buffer_s)
            for stream in self._streams:
                lost = counters[OUTPUT_LOST] and stream is self._reported
                if not wanted.on or lost or (slower and stream.outputs):
                    stream.close()
            if wanted.on and not self._closed.is_set():
                counters[OUTPUT_LOST] = 0
                for stream in self._streams:
                    if not stream.host:
                        stream.open(self._request, self._end).start()

    def _end(self, reason: str | None = None, device: Device | None = None) -> None:
        if device and device == self._offer.optional_output:
            self._shared.counters[OUTPUT_LOST] = 1
        else:
            self._on_end(reason)

    def _report(self) -> None:
        """Publish the figures that cost too much, or may block, on an audio thread."""
        request_realtime()  # A thread that is preempted while it has the GIL stalls the audio.
        shared, interval_s, reports = self._shared, _STARTUP_POLL_S, 0
        while not self._closed.wait(interval_s if self._main.host else _IDLE_POLL_S):
            if not (self._main.host and all(shared.counters[PROGRESS:][: len(self._streams)])):
                continue
            with self._connecting:
                latency_s = self._reported.latency_s()
            shared.gauges[LATENCY_S] = math.nan if latency_s is None else latency_s
            drifts = (stream.resampler.control.drift_ppm for stream in self._resampled)
            shared.gauges[DRIFT_PPM] = next(drifts, math.nan)
            shared.counters[READY], reports = 1, reports + 1
            # On one graph of PipeWire's, nothing drifts once the links have reported their delays.
            interval_s = _IDLE_POLL_S if self._main.relay and reports > 2 else _REPORT_INTERVAL_S


class _Stream:
    """A stream of a host's, which can be closed and opened again without losing the filter."""

    def __init__(
        self,
        input: Device | None,
        input_channels: int,
        outputs: tuple[Playback, ...],
        clock: StreamClock,
        callback: StreamCallback,
        shared: SharedAudio,
    ) -> None:
        self.outputs, self.clock, self._counters = outputs, clock, shared.counters
        self._layout = input, input_channels, outputs, clock.sample_rate, callback
        self.host: HostStream | None = None
        self._first_block = True

    def open(self, request: StreamRequest, on_end: Callable[..., None]) -> HostStream:
        def end(*details: object) -> None:
            if self.host is host:  # Closing ends a stream too.
                on_end(*details)

        def note_linked(linked: bool) -> None:
            self._counters[LINKED] = linked

        self._first_block = True
        self.clock.restart()
        host = None
        self.host = host = self._open(StreamSpec(request, *self._layout, end, note_linked))
        return host

    def close(self) -> None:
        host, self.host = self.host, None
        if host:
            host.close()
        self.clock.restart()

    def _open(self, spec: StreamSpec) -> HostStream:
        return open_stream(spec)

    def _host_latency_s(self) -> Latencies:
        return self.host.latency_s if self.host else (None, None)


class _MainStream(_Stream):
    """The input device or file, with the outputs that need no resampler."""

    def __init__(
        self,
        offer: Offer,
        callback: Callback,
        shared: SharedAudio,
        looper: "Looper | None",
    ) -> None:
        self._callback, self._looper = callback, looper
        self._input_channels = max(offer.input_channels, default=offer.format.channels - 1) + 1
        playbacks = offer.output, offer.virtual_mic
        outputs = tuple(p for p in playbacks if p and not (p.resampled or p.device.pipe))
        self._monitor_channels, self._mic_channels = (
            p.format.channels if p and p in outputs else 0 for p in playbacks
        )
        rate = offer.format.sample_rate
        pipe = offer.virtual_mic and offer.virtual_mic.device.pipe
        self._pipe = PipeOutput(pipe, rate, callback.virtual_mic) if pipe else None
        device = offer.input or (outputs[0].device if outputs else None)
        self._unreported_gaps = _hides_dropouts(device)
        self._timed = self._unreported_gaps or any(p and p.resampled for p in playbacks)
        self._timestamps = _has_timestamps(offer.input)
        self._input_age_s = self._round_trip_s = math.nan
        self._input_missing = False
        run = (self._duplex if outputs else self._listen) if offer.input else self._play
        channels = self._input_channels if offer.input else 0
        clock = StreamClock(rate, _skips_wakeups(device))
        super().__init__(offer.input, channels, outputs, clock, run, shared)
        self.relay: Relay | None = None
        if offer.input and offer.input.host_api == PIPEWIRE and not (self._timed or pipe):
            from streamfilt.live.child.hosts.relay import new_relay

            self.relay = new_relay(callback, shared, rate)

    def _open(self, spec: StreamSpec) -> HostStream:
        self._callback.monitor.restart_fade()
        self._callback.virtual_mic.restart_fade()
        if spec.input or spec.outputs:
            return open_stream(spec._replace(relay=self.relay))
        frames = spec.request.block_size or max(1, round(_TIMER_BLOCK_S * spec.sample_rate))
        return _Timer(frames, spec.sample_rate, self._play)

    def latency_s(self) -> float | None:
        input_s, output_s = self._host_latency_s()
        if input_s is None or output_s is None:
            return None
        return _measured(self._round_trip_s, input_s + output_s)

    def input_age_s(self) -> float | None:
        """How long before the time that `clock` gives for a frame it was captured."""
        if self._looper:
            return 0.0
        input_s = self._host_latency_s()[0]
        if input_s is None:
            return None
        return _measured(self._input_age_s, max(0.0, input_s - self.clock.block_s))

    def _listen(self, source: Any, frames: int, times: Any, flags: Any) -> None:
        self._duplex(source, None, frames, times, flags)

    def _duplex(self, source: Any, target: Any, frames: int, times: Any, flags: Any) -> None:
        now_s = perf_counter()
        block = ndarray((frames, self._input_channels), _FLOAT32, source)
        dropped = bool(flags)
        # PortAudio invents silence while it primes the output, and on macOS after an unplug.
        missing = dropped and flags.input_underflow and not block.any()
        if missing and not self._callback.has_started:  # Save the fade-in for real audio.
            if target is not None:
                channels = self._monitor_channels + self._mic_channels
                ndarray((frames, channels), _FLOAT32, target).fill(0)
            return
        self._run(now_s, block, target, dropped and not (missing and self._input_missing))
        self._input_missing = missing
        if self._timestamps and times.inputBufferAdcTime:
            captured_s = times.inputBufferAdcTime
            played_s = times.currentTime if target is None else times.outputBufferDacTime
            if timing := self.clock.timing:
                start_s = timing.time_of(self.clock.frames - frames)
                self._input_age_s = start_s - now_s + times.currentTime - captured_s
            self._round_trip_s = played_s - captured_s
        if not missing:
            self._counters[PROGRESS] += 1

    def _play(self, target: Any, frames: int, _times: Any, flags: Any) -> None:
        now_s = perf_counter()
        assert self._looper
        block, late = self._looper.take(frames)
        self._run(now_s, block, target, late or bool(flags))
        self._counters[PROGRESS] += 1

    def _run(self, now_s: float, block: Samples, target: Any, dropped: bool) -> None:
        if self._first_block:
            self._first_block = False
            request_realtime()
        frames, monitor_channels = len(block), self._monitor_channels
        monitor = virtual_mic = None
        if self._mic_channels:
            both = ndarray((frames, monitor_channels + self._mic_channels), _FLOAT32, target)
            monitor = both[:, :monitor_channels] if monitor_channels else None
            virtual_mic = both[:, monitor_channels:]
        elif monitor_channels:
            monitor = ndarray((frames, monitor_channels), _FLOAT32, target)
        if pipe := self._pipe:
            virtual_mic = pipe.buffer(frames, self._counters[PIPE_IS_READ] > 0)
        self._callback.run(block, monitor, dropped, virtual_mic)
        if pipe and virtual_mic is not None and not pipe.send(virtual_mic):
            self._counters[DROPOUTS] += 1
        # Only now that the block is in the ring may the resamplers learn of it.
        if self._timed and self.clock.tick(now_s, frames, dropped) and self._unreported_gaps:
            self._counters[DROPOUTS] += 1


class _ResampledStream(_Stream):
    """An output with a clock or a sample rate of its own."""

    def __init__(
        self,
        output: Playback,
        main: _MainStream,
        ring: Callable[[], Samples],
        shared: SharedAudio,
        progress_index: int,
    ) -> None:
        rate, self._channels = output.format
        clock = StreamClock(rate, _skips_wakeups(output.device))
        super().__init__(None, 0, (output,), clock, self._play, shared)
        self._main, self._progress_index = main, progress_index
        self.resampler = Resampler(ring, main.clock, clock)
        self._unreported_gaps = _hides_dropouts(output.device)
        self._timestamps = _has_timestamps(output.device)
        self._output_wait_s = math.nan

    def _open(self, spec: StreamSpec) -> HostStream:
        self.resampler.control.locked = False
        # Let the input be as late as the output may be.
        self.resampler.control.margin_s = 0.75 * (spec.request.buffer_s or 0)
        return open_stream(spec)

    def latency_s(self) -> float | None:
        input_s, output_s = self._main.input_age_s(), self._host_latency_s()[1]
        if input_s is None or output_s is None:
            return None
        output_s = _measured(self._output_wait_s, output_s + self.clock.block_s)
        return input_s + self.resampler.control.delay_s + output_s

    def _play(self, target: Any, frames: int, times: Any, flags: Any) -> None:
        now_s = perf_counter()
        clock, control, counters = self.clock, self.resampler.control, self._counters
        if self._first_block:
            self._first_block = False
            request_realtime()
        dropped, dropouts = bool(flags), control.dropouts
        dropped |= clock.tick(now_s, frames, dropped) and self._unreported_gaps
        has_started = counters[self._progress_index] > 0
        if self.resampler.fill(ndarray((frames, self._channels), _FLOAT32, target)):
            counters[self._progress_index] += 1
        if has_started and (dropped or control.dropouts > dropouts):
            counters[DROPOUTS] += 1
        if self._timestamps and times.outputBufferDacTime and (timing := clock.timing):
            played_s = now_s + times.outputBufferDacTime - times.currentTime
            self._output_wait_s = played_s - timing.time_of(clock.frames - frames)
        busy_ns = round(1e9 * (perf_counter() - now_s))
        counters[BUSY_NS] += busy_ns


class _Timer:
    """Stands in for a host's stream when no device sets the pace for a file."""

    def __init__(self, frames: int, sample_rate: int, callback: Callable[..., None]) -> None:
        self._frames, self._block_s, self._callback = frames, frames / sample_rate, callback
        self._closed = threading.Event()
        self.latency_s = self._block_s, 0.0

    def start(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        due_s = perf_counter()
        while not self._closed.is_set():
            time.sleep(max(0, due_s - perf_counter()))  # Finer than Event.wait on Windows.
            if late := perf_counter() - due_s > _MAX_TIMER_LAG_S:  # Too far behind to catch up.
                due_s = perf_counter()
            self._callback(None, self._frames, None, late)
            due_s += self._block_s


def _prepare_interpreter() -> None:
    gc.collect()
    gc.freeze()  # A collection during the stream then has almost nothing to scan.
    sys.setswitchinterval(_GIL_WAIT_S)


def request_realtime() -> None:
    """Give this thread real-time priority if Linux allows it. Elsewhere PortAudio sets it."""
    if sys.platform == "linux":
        if os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK in (os.SCHED_FIFO, os.SCHED_RR):
            return  # JACK or PipeWire has chosen a priority.
        limit = resource.getrlimit(resource.RLIMIT_RTPRIO)[0]
        priority = os.sched_param(limit if 0 < limit < _REALTIME_PRIORITY else _REALTIME_PRIORITY)
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, priority)


def _hides_dropouts(device: Device | None) -> bool:
    """PortAudio never sets the overflow and underflow flags on WASAPI."""
    return device is not None and device.host_api == WASAPI


def _skips_wakeups(device: Device | None) -> bool:
    """ALSA ignores an interrupt that comes before a whole period is ready."""
    return device is not None and device.host_api == ALSA


def _has_timestamps(device: Device | None) -> bool:
    """On ALSA, PortAudio's latency is the buffers' size, but its timestamps show their fill."""
    return device is not None and device.host_api == ALSA


def _measured(measured_s: float, reported_s: float) -> float:
    """Prefer a delay from the driver's timestamps, unless there is none (NaN) or it is absurd."""
    return measured_s if abs(measured_s) < _MAX_TIMESTAMP_DELAY_S else reported_s
