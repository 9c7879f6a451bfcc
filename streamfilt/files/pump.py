"""Moves samples from a source through a conversion to a sink, in constant memory."""

from collections.abc import Callable

import numpy as np

from streamfilt.files.ends import Progress, Samples, Sink

BUFFER_BYTES = 1 << 20
_BUFFERS_IN_FLIGHT = 3

Convert = Callable[[memoryview, memoryview], None]

# Fresh memory costs a page fault every 4 KiB, which for a small file is as much as filtering it.
_spare_buffers: list[memoryview] = []


def _borrow() -> memoryview:
    try:
        return _spare_buffers.pop()
    except IndexError:
        return np.empty(BUFFER_BYTES, np.uint8).data


def pump(
    samples: Samples, convert: Convert, sink: Sink, channels: int, tick: Progress, *, overlap: bool
) -> int:
    """Return the number of frames, of which `tick` hears as they go.

    With `overlap`, a second thread writes while this one reads and converts.
    """
    in_bytes, out_bytes = channels * samples.format.width, channels * sink.format.width
    block_frames = BUFFER_BYTES // max(in_bytes, out_bytes)
    buffer = _borrow()
    block = buffer[: block_frames * in_bytes]
    writer = _ThreadedWriter(sink) if overlap else _Writer(sink)
    total = 0
    try:
        while count := samples.read(block):
            frames = count // in_bytes
            out = writer.next_buffer()
            convert(block[:count], out[: frames * out_bytes])
            writer.write(out, frames * out_bytes)
            total += frames
            tick(frames)
    finally:
        writer.stop()
        _spare_buffers.append(buffer)
    writer.check()
    return total


class _Writer:
    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._buffer = _borrow()

    def next_buffer(self) -> memoryview:
        return self._buffer

    def write(self, buffer: memoryview, count: int) -> None:
        self._sink.write(buffer[:count])

    def stop(self) -> None:
        _spare_buffers.append(self._buffer)

    def check(self) -> None:
        """A failed write has raised already."""


class _ThreadedWriter:
    def __init__(self, sink: Sink) -> None:
        from queue import SimpleQueue
        from threading import Thread

        self._sink = sink
        self._buffers = [_borrow() for _ in range(_BUFFERS_IN_FLIGHT)]
        self._free: SimpleQueue[memoryview] = SimpleQueue()
        self._full: SimpleQueue[tuple[memoryview, int] | None] = SimpleQueue()
        self._failure: Exception | None = None
        for buffer in self._buffers:
            self._free.put(buffer)
        self._thread = Thread(target=self._drain, name="streamfilt-writer", daemon=True)
        self._thread.start()

    def next_buffer(self) -> memoryview:
        buffer = self._free.get()
        self.check()
        return buffer

    def write(self, buffer: memoryview, count: int) -> None:
        self._full.put((buffer, count))

    def stop(self) -> None:
        self._full.put(None)
        self._thread.join()
        _spare_buffers.extend(self._buffers)

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _drain(self) -> None:
        while (item := self._full.get()) is not None:
            buffer, count = item
            if self._failure is None:
                try:
                    self._sink.write(buffer[:count])
                except Exception as problem:
                    self._failure = problem
            self._free.put(buffer)
