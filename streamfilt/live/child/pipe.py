"""Feeds a virtual microphone that reads a named pipe.

The server passes on whatever arrives, so the call runs on the input's clock. Audio that a busy
machine delays comes late, but none is lost.
"""

import contextlib
import os
import sys

import numpy as np

from streamfilt.live.child.callback import OutputWriter
from streamfilt.live.child.hosts.interface import MAX_BLOCK_FRAMES
from streamfilt.live.child.resampler import CONVERTER
from streamfilt.live.protocol import PIPE_FORMAT
from streamfilt.live.shared import Samples

_CAPACITY_BYTES = 1 << 20  # Room for the backlog of a stall of 2.7 s.


class PipeOutput:
    def __init__(self, path: str, sample_rate: int, writer: OutputWriter) -> None:
        self._pipe = os.open(path, os.O_RDWR)
        if sys.platform == "linux":
            import fcntl

            os.set_blocking(self._pipe, False)
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _CAPACITY_BYTES)
        self._samples = np.zeros((MAX_BLOCK_FRAMES, PIPE_FORMAT.channels), np.float32)
        self._writer, self._was_read = writer, False
        self._ratio, self._converter = PIPE_FORMAT.sample_rate / sample_rate, None
        if self._ratio != 1:
            import samplerate

            self._converter = samplerate.Resampler(CONVERTER, PIPE_FORMAT.channels)

    def buffer(self, frames: int, is_read: bool) -> Samples | None:
        """Return the array to fill and `send`, or None while no call reads the pipe."""
        if is_read != self._was_read:
            self._was_read = is_read
            self._writer.restart_fade()
            self._discard()  # The next call must not hear what was left over from this one.
        return self._samples[:frames] if is_read else None

    def send(self, samples: Samples) -> bool:
        """Return False if audio was lost, because the server has stopped reading."""
        if self._converter:
            samples = self._converter.process(samples, self._ratio).clip(-1, 1)
        try:
            if os.write(self._pipe, samples.data) == samples.nbytes:
                return True
        except BlockingIOError:
            pass
        self._discard()
        return False

    def _discard(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while os.read(self._pipe, _CAPACITY_BYTES):
                pass
