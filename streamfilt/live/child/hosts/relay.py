"""Hands PipeWire's blocks to C while the filter is fixed sections that are not changing.

A block finds the caches cold, so entering Python costs several times as much as the filtering.
Python still takes the first blocks, every fade and anything unusual, and then lends C the kernel's
cascade again. Without a compiler, it takes every block.
"""

import contextlib
import threading
from collections.abc import Iterator
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from cffi import FFI

from streamfilt.live import shared

if TYPE_CHECKING:
    from streamfilt.live.child.callback import Callback

ffi = FFI()
ffi.cdef(files("streamfilt.live.child.hosts").joinpath("relay.h").read_text())


def new_relay(callback: "Callback", memory: shared.SharedAudio, sample_rate: int) -> "Relay | None":
    """Return None if the kernel, whose file also holds relay.c, was not built."""
    try:
        from streamfilt.engine import _kernel
    except ImportError:
        return None
    return Relay(ffi.dlopen(_kernel.__file__), callback, memory, sample_rate)


class Relay:
    def __init__(
        self, lib: Any, callback: "Callback", memory: shared.SharedAudio, sample_rate: int
    ) -> None:
        self._lib, self._callback = lib, callback
        self._lock = threading.Lock()
        self._attached = self._held = self._lent = False
        channels = memory.input.shape[1]
        self._picks = ffi.new("size_t[]", list(callback.input_channels or range(channels)))
        counters = ffi.from_buffer("int64_t[]", memory.counters)
        self._c = c = ffi.new("Relay *")
        c.sample_rate, c.picks, c.channels = sample_rate, self._picks, channels
        c.input, c.output = (ffi.from_buffer("float[]", r) for r in (memory.input, memory.output))
        c.ring_frames = len(memory.input)
        for name in "frames", "block_size", "busy_ns", "dropouts", "nonfinite", "progress":
            setattr(c, name, counters + getattr(shared, name.upper()))

    def attach(self, pipewire: Any, index: int, stream: Any, channels: int, python: Any) -> Any:
        """Take the input's stream, with index 0, or an output's, in order.

        Return the process callback to use in place of `python`, and its argument.
        """
        c = self._c
        c.dequeue, c.queue = pipewire.pw_stream_dequeue_buffer, pipewire.pw_stream_queue_buffer
        c.trigger, c.get_time = pipewire.pw_stream_trigger_process, pipewire.pw_stream_get_time_n
        c.ports[index], c.output_count, c.next_tick = (c, stream, channels, 0, python), index, 0
        self._attached = True
        return self._lib.relay_play if index else self._lib.relay_capture, c.ports + index

    def detach(self) -> None:
        """Stop using the streams, because one of them is about to end."""
        self._attached = False
        self._stop()

    def start(self, next_tick: int) -> None:
        """Let C take the next blocks, if it can. Call this on the audio thread, after a block."""
        with self._lock:
            if self._attached and not self._held and (loan := self._callback.lend()):
                c, (cascade, history) = self._c, loan
                c.cascade, c.next_tick = ffi.cast("void *", cascade), next_tick
                c.history, c.history_frames = ffi.from_buffer("float[]", history), len(history)
                self._lent = True
                self._lib.relay_start(c)

    def stop(self) -> int:
        """Call this before a block in Python. Return the tick that C expected for it, or 0."""
        self._stop()
        next_tick, self._c.next_tick = int(self._c.next_tick), 0
        return next_tick

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """A context for one other thread to change the filter."""
        self._held = True
        try:
            self._stop()
            yield
        finally:
            self._held = False

    def _stop(self) -> None:
        with self._lock:
            if self._lent:
                self._lib.relay_stop(self._c)
                self._callback.take_back()
                self._lent = False
