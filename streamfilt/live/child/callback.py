"""The work of the input's audio thread. It does no I/O, logging or design, and never waits.

The parent reads the shared ring buffers for its meters, clip counts and recording.
"""

from time import perf_counter_ns

import numpy as np

from streamfilt.engine import Plan, Processor, lending
from streamfilt.engine.removed import RemovedProcessor
from streamfilt.live.shared import (
    BLOCK_SIZE,
    BUSY_NS,
    DROPOUTS,
    FRAMES,
    NONFINITE,
    Samples,
    SharedAudio,
)

FADE_S = 0.05
_MAX, _MIN = np.array(1, np.float32), np.array(-1, np.float32)


def _clip(samples: Samples, out: Samples) -> None:
    np.fmin(samples, _MAX, out=out)  # Unlike minimum, fmin never returns NaN.
    np.fmax(out, _MIN, out=out)


def _fade_curve(sample_rate: float) -> Samples:
    """Return a raised cosine from 0 to 1, as a column."""
    rise = np.linspace(0, np.pi / 2, round(FADE_S * sample_rate), dtype=np.float32)
    curve: Samples = np.sin(rise)[:, np.newaxis] ** 2
    return curve


class OutputWriter:
    """Copies audio into a device's buffer: mapped to its channels, clipped to ±1 and faded in."""

    def __init__(self, sample_rate: int) -> None:
        self._fade_in = self._fade_left = _fade_curve(sample_rate)

    @property
    def is_fading(self) -> bool:
        return 0 < len(self._fade_left) < len(self._fade_in)

    def restart_fade(self) -> None:
        self._fade_left = self._fade_in

    def write(self, samples: Samples, target: Samples) -> None:
        channels, target_channels = samples.shape[1], target.shape[1]
        if channels == target_channels and target.flags.c_contiguous:
            _clip(samples, target)
        elif channels == target_channels:
            # One channel at a time from here on, or NumPy would allocate buffers.
            for channel in range(channels):
                _clip(samples[:, channel], target[:, channel])
        else:
            mono = target[:, 0]
            mono[:] = samples[:, 0]
            if channels > 1:
                for channel in range(1, channels):
                    mono += samples[:, channel]
                mono /= channels
            _clip(mono, mono)
            for channel in range(1, target_channels):
                np.positive(mono, out=target[:, channel])
        if len(gain := self._fade_left):
            target[: len(gain)] *= gain[: len(target)]
            self._fade_left = gain[len(target) :]


class _RemovedAudio:
    """A second ring of output, which crossfades between the filter and what it removes."""

    def __init__(self, plan: Plan, shared: SharedAudio) -> None:
        self.processor = RemovedProcessor(plan)
        self.ring: Samples = np.empty_like(shared.output)
        self.ring.fill(0)  # Avoids page faults on the audio thread.
        self.wanted = self._audible = False
        self._shared = shared
        self._fade = _fade_curve(plan.sample_rate)
        self._fade_left = self._fade[:0]
        # Warm up on recent input, leaving the oldest part for the callback to overwrite meanwhile.
        self._position = max(0, shared.counters[FRAMES] - len(self.ring) * 3 // 4)
        for _ in range(2):  # The second pass covers what arrived during the first.
            self.run_until(shared.counters[FRAMES])

    def run_until(self, stop: int) -> None:
        while self._position < stop:
            if not len(self._fade_left) and self._audible != self.wanted:
                self._audible, self._fade_left = not self._audible, self._fade
            start = self._position % len(self.ring)
            frames = min(stop - self._position, len(self.ring) - start)
            if fading := len(self._fade_left):
                frames = min(frames, fading)
            part = slice(start, start + frames)
            result, filtered = self.ring[part], self._shared.output[part]
            self.processor.process(self._shared.input[part], out=result)
            if fading:
                gain, self._fade_left = self._fade_left[:frames], self._fade_left[frames:]
                result -= filtered
                result *= gain if self._audible else 1 - gain
                result += filtered
            elif not self._audible:
                result[:] = filtered
            self._position += frames


class Callback:
    """Filters each block into shared memory, and copies it to the outputs in the same stream.

    `input_channels`, counted from 0, picks the channels to filter; by default all are.
    """

    def __init__(
        self,
        processor: Processor,
        shared: SharedAudio,
        sample_rate: int,
        input_channels: tuple[int, ...] = (),
    ) -> None:
        self._processor, self._shared = processor, shared
        self._counters, self._input, self._output = shared.counters, shared.input, shared.output
        self.input_channels = input_channels
        self._picks = np.array(input_channels, np.intp) if input_channels else None
        self.monitor, self.virtual_mic = OutputWriter(sample_rate), OutputWriter(sample_rate)
        self._removed: _RemovedAudio | None = None
        self.monitor_ring = shared.output  # What the monitor output plays.

    @property
    def has_started(self) -> bool:
        return self._counters[FRAMES] > 0

    def play_removed(self, plan: Plan | None) -> None:
        """Fade the monitor output to `plan`, or back to the filter. Not for the audio thread."""
        if plan and self._removed:
            self._removed.processor.update(plan)
        elif plan:
            self._removed = _RemovedAudio(plan, self._shared)
        if self._removed:
            self._removed.wanted = plan is not None

    def lend(self) -> lending.Loan | None:
        """Lend the processor if the next blocks need only its cascade. Call this after a block."""
        if self._removed or self.monitor.is_fading or self.virtual_mic.is_fading:
            return None
        return lending.lend(self._processor)

    def take_back(self) -> None:
        lending.take_back(self._processor, self._counters[FRAMES], self._counters[NONFINITE])

    def run(
        self,
        block: Samples,
        monitor: Samples | None,
        dropped: bool,
        virtual_mic: Samples | None = None,
    ) -> None:
        start_ns = perf_counter_ns()
        counters = self._counters
        counters[BLOCK_SIZE] = len(block)
        self._filter(block, monitor, virtual_mic)
        if dropped:
            counters[DROPOUTS] += 1
        counters[NONFINITE] = self._processor.nonfinite_samples
        if (cutoffs_hz := self._processor.cutoffs_hz) is not None:
            self._shared.cutoffs_hz[:] = cutoffs_hz
        busy_ns = perf_counter_ns() - start_ns
        counters[BUSY_NS] += busy_ns

    def _filter(self, block: Samples, monitor: Samples | None, virtual_mic: Samples | None) -> None:
        position, frames = self._counters[FRAMES], len(block)
        start = position % len(self._input)
        room = len(self._input) - start
        if frames > room:
            for part in slice(room), slice(room, None):
                outputs = (None if out is None else out[part] for out in (monitor, virtual_mic))
                self._filter(block[part], *outputs)
            return
        part = slice(start, start + frames)
        if self._picks is None:
            self._input[part] = block
        else:
            block = block.take(self._picks, 1, self._input[part], "clip")  # "raise" makes a copy.
        monitored = filtered = self._output[part]
        self._processor.process(block, out=filtered)
        if removed := self._removed:
            removed.run_until(position + frames)
            self.monitor_ring = removed.ring
            monitored = removed.ring[part]
        if monitor is not None:
            self.monitor.write(monitored, monitor)
        if virtual_mic is not None:
            self.virtual_mic.write(filtered, virtual_mic)
        self._counters[FRAMES] = position + frames
