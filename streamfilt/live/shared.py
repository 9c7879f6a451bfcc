"""Shared memory that the callback writes and the parent reads, without locks.

It has no name in any file system, so nothing is left behind however the two processes end.
"""

import mmap
import os
import sys

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.history import read_ring
from streamfilt.live.protocol import Format

Samples = NDArray[np.float32]

# Indexes into `SharedAudio.counters`. FRAMES is written after the audio that it counts.
# From PROGRESS on there is one for each stream, which counts its blocks of real audio.
FRAMES, BLOCK_SIZE, BUSY_NS, DROPOUTS, NONFINITE, READY = range(6)
OUTPUT_LOST = 6  # Set while the offer's optional output is gone.
PIPE_IS_READ = 7  # Set by the parent. Audio that nobody reads would wait for the next call.
LINKED = 8  # Set while any program is linked to the virtual microphone's node on PipeWire.
PROGRESS = 9
# Indexes into `SharedAudio.gauges`, which are valid once READY is set. NaN means unknown.
LATENCY_S, DRIFT_PPM = range(2)
_COUNTER_BYTES, _HEADER_BYTES = 96, 128

RECENT_FRAMES = 32768
_RING_S = 4  # How long the parent may stall before a recording loses audio.


class SharedAudio:
    """Counters, gauges, adaptive cutoffs, and rings of the input and the unclipped output."""

    def __init__(self, handle: int | str, audio: Format) -> None:
        frames = max(2 * RECENT_FRAMES, _RING_S * audio.sample_rate)
        rings_at = _HEADER_BYTES + audio.channels * np.float64().itemsize
        size = rings_at + 2 * frames * audio.channels * np.float32().itemsize
        if sys.platform == "win32":
            memory = mmap.mmap(-1, size, tagname=str(handle))
        else:
            if os.fstat(int(handle)).st_size < size:
                os.ftruncate(int(handle), size)
            memory = mmap.mmap(int(handle), size)
        rings = np.frombuffer(memory, np.float32, offset=rings_at)
        # Both sides open this before the stream starts. Touching every page now avoids page faults
        # on the audio thread, and keeps the parent's resident size constant.
        rings.fill(0)
        self.counters = memoryview(memory)[:_COUNTER_BYTES].cast("q")
        self.gauges = memoryview(memory)[_COUNTER_BYTES:_HEADER_BYTES].cast("d")
        self.cutoffs_hz = np.frombuffer(memory, np.float64, audio.channels, _HEADER_BYTES)
        self.input: Samples
        self.output: Samples
        self.input, self.output = rings.reshape(2, frames, audio.channels)

    def recent(self, frames: int) -> tuple[Samples, Samples]:
        """Return the latest input and output, with silence before the stream's start."""
        stop = self.counters[FRAMES]
        raw, filtered = (read_ring(r, stop - frames, stop) for r in (self.input, self.output))
        return _finite(raw), _finite(filtered)

    def input_since(self, start: int) -> tuple[Samples, int]:
        """Return the input from frame `start` that is not yet overwritten, and its end frame."""
        samples, stop = self._since(self.input, start)
        return _finite(samples), stop

    def output_since(self, start: int) -> tuple[Samples, int]:
        """The same for the output."""
        return self._since(self.output, start)

    def _since(self, ring: Samples, start: int) -> tuple[Samples, int]:
        stop = self.counters[FRAMES]
        start = max(start, stop - len(ring))
        samples = read_ring(ring, start, stop)
        # The callback may have wrapped around during the copy, and may be writing a block now.
        safe = self.counters[FRAMES] + 2 * self.counters[BLOCK_SIZE] - len(ring)
        return samples[max(0, safe - start) :], stop


def _finite(samples: Samples) -> Samples:
    samples[~np.isfinite(samples)] = 0
    return samples
