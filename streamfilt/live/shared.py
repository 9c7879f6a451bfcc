"""Memory that the callback writes and the parent reads, with no lock between them.

It has no name in any file system, so nothing is left behind however the two processes end.
"""

import mmap
import os
import sys

import numpy as np
from numpy.typing import NDArray

from streamfilt.live.protocol import Format

Samples = NDArray[np.float32]

# Slots of `SharedAudio.counters`. FRAMES is written last, and so vouches for the audio before it.
FRAMES, BLOCK_SIZE, BUSY_NS, DROPOUTS, NONFINITE = range(5)
_COUNTER_BYTES = 64

RECENT_FRAMES = 32768
_RING_S = 4  # How long the parent may be held up before a recording loses audio.


def ring_read(ring: Samples, start: int, stop: int) -> Samples:
    """A copy of frames `start` to `stop` of the stream that passes through `ring`."""
    first = start % len(ring)
    head = ring[first : first + stop - start]
    return np.concatenate([head, ring[: stop - start - len(head)]])


class SharedAudio:
    """Counters, and rings of the latest input and of the latest output before limiting."""

    def __init__(self, handle: int | str, audio: Format) -> None:
        frames = max(2 * RECENT_FRAMES, _RING_S * audio.sample_rate)
        size = _COUNTER_BYTES + 2 * frames * audio.channels * np.float32().itemsize
        if sys.platform == "win32":
            memory = mmap.mmap(-1, size, tagname=str(handle))
        else:
            if os.fstat(int(handle)).st_size < size:
                os.ftruncate(int(handle), size)
            memory = mmap.mmap(int(handle), size)
        rings = np.frombuffer(memory, np.float32, offset=_COUNTER_BYTES)
        # Both sides open this before the stream starts. Touching every page now spares the audio
        # thread its page faults, and the parent a size that creeps up as it reads.
        rings.fill(0)
        self.counters = memoryview(memory)[:_COUNTER_BYTES].cast("q")
        self.input: Samples
        self.output: Samples
        self.input, self.output = rings.reshape(2, frames, audio.channels)

    def recent(self, frames: int) -> tuple[Samples, Samples]:
        """The latest input and output, with silence before the stream's start."""
        stop = self.counters[FRAMES]
        heard, filtered = (ring_read(r, stop - frames, stop) for r in (self.input, self.output))
        return _finite(heard), _finite(filtered)

    def output_since(self, start: int) -> tuple[Samples, int]:
        """The output from frame `start` on, or what is left of it, and the frame after its end."""
        stop = self.counters[FRAMES]
        start = max(start, stop - len(self.output))
        samples = ring_read(self.output, start, stop)
        # The callback may have come round meanwhile, and may be in the middle of a block.
        safe = self.counters[FRAMES] + 2 * self.counters[BLOCK_SIZE] - len(self.output)
        return samples[max(0, safe - start) :], stop


def _finite(samples: Samples) -> Samples:
    samples[~np.isfinite(samples)] = 0
    return samples
