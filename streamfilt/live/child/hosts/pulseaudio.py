"""Streams on PulseAudio, through libpulse.

ALSA's `pulse` device would also reach the server, but it cannot forbid the server to move a stream
to another device, and its delay is higher.
"""

import threading
from collections.abc import Callable
from typing import Any

from cffi import FFI

from streamfilt.errors import DeviceError
from streamfilt.live.child.hosts.interface import (
    MAX_BLOCK_FRAMES,
    NEVER_MOVE,
    NO_FLAGS,
    OVERFLOW,
    SAMPLE_BYTES,
    UNDERFLOW,
    Latencies,
    OutputBuffer,
    StreamSpec,
)
from streamfilt.live.devices import Device, Direction

_ffi = FFI()
_ffi.cdef("""
typedef struct { int format; uint32_t rate; uint8_t channels; } SampleSpec;
typedef struct { uint8_t channels; int positions[32]; } ChannelMap;
typedef struct { uint32_t most, target, prefill, request, fragment; } BufferSizes;
typedef void (*Notify)(void *, void *);
typedef void (*Transfer)(void *, size_t, void *);

void *pa_mainloop_new(void);
void *pa_mainloop_get_api(void *);
int pa_mainloop_iterate(void *, int, int *);
void pa_mainloop_wakeup(void *);
void pa_mainloop_free(void *);
void *pa_proplist_from_string(const char *);
void *pa_context_new_with_proplist(void *, const char *, void *);
int pa_context_connect(void *, const char *, int, void *);
void pa_context_disconnect(void *);
void pa_context_unref(void *);
void pa_stream_unref(void *);
int pa_context_get_state(void *);
int pa_context_errno(void *);
const char *pa_strerror(int);
void *pa_stream_new(void *, const char *, SampleSpec *, ChannelMap *);
int pa_stream_connect_record(void *, const char *, BufferSizes *, int);
int pa_stream_connect_playback(void *, const char *, BufferSizes *, int, void *, void *);
int pa_stream_get_state(void *);
size_t pa_stream_writable_size(void *);
void pa_stream_set_state_callback(void *, Notify, void *);
void pa_stream_set_underflow_callback(void *, Notify, void *);
void pa_stream_set_read_callback(void *, Transfer, void *);
void pa_stream_set_write_callback(void *, Transfer, void *);
int pa_stream_peek(void *, char **, size_t *);
int pa_stream_drop(void *);
int pa_stream_write(void *, void *, size_t, void *, int64_t, int);
""")
_NULL = _ffi.NULL

_NO_AUTOSPAWN, _CONTEXT_READY, _STREAM_READY, _FLOAT32_LE = 1, 4, 2, 5
_NO_REMIX, _DONT_MOVE, _ADJUST_LATENCY, _EARLY_REQUESTS = 0x20, 0x200, 0x2000, 0x4000
_SERVER_DEFAULT = 0xFFFFFFFF
_OUTPUT_BUFFER_S = {None: 0.02, "low": 0.02, "high": 0.08}
_BLOCKS_PER_BUFFER, _SPARE_BLOCKS = 4, 2


class PulseAudioStream:
    """Each block that the input delivers is filtered and written to the outputs at once.

    Without an input, the first output's requests drive the callback.
    """

    def __init__(self, spec: StreamSpec) -> None:
        self._spec, self._buffer = spec, OutputBuffer(spec)
        latency = spec.request.latency or spec.request.buffer_s
        buffer_s = latency if isinstance(latency, float) else _OUTPUT_BUFFER_S[latency]
        self._block = spec.request.block_size or max(
            1, round(buffer_s * spec.sample_rate / _BLOCKS_PER_BUFFER)
        )
        self._flags, self._closing = NO_FLAGS, False
        self._draining = [False] * len(spec.outputs)
        self._callbacks: list[Any] = []  # libpulse keeps pointers to them.
        self._data, self._size = _ffi.new("char **"), _ffi.new("size_t *")
        widest = max((output.format.channels for output in spec.outputs), default=0)
        self._scratch = _ffi.new("char[]", MAX_BLOCK_FRAMES * widest * SAMPLE_BYTES)
        self._thread = threading.Thread(target=self._run, daemon=True)
        # The server's estimates were seen to be tens of milliseconds off.
        self.latency_s: Latencies = None, None

        self._lib = lib = _ffi.dlopen("libpulse.so.0")
        self._loop = lib.pa_mainloop_new()
        self._contexts: list[Any] = []
        self._streams: list[Any] = []

    def start(self) -> None:
        lib, spec = self._lib, self._spec
        self._outputs = [self._open("output", o.device, o.format.channels) for o in spec.outputs]
        for stream in self._outputs:
            self._on(lib.pa_stream_set_underflow_callback, stream, "Notify", self._note_underflow)
        self._input = spec.input and self._open("input", spec.input, spec.input_channels)
        if self._input:
            self._on(lib.pa_stream_set_read_callback, self._input, "Transfer", self._capture)
        else:
            self._on(lib.pa_stream_set_write_callback, self._outputs[0], "Transfer", self._play)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        if self._thread.is_alive():
            self._lib.pa_mainloop_wakeup(self._loop)
            self._thread.join()
        for context in self._contexts:
            self._lib.pa_context_disconnect(context)
            self._lib.pa_context_unref(context)
        for stream in self._streams:
            self._lib.pa_stream_unref(stream)
        self._lib.pa_mainloop_free(self._loop)

    def _open(self, direction: Direction, device: Device, channels: int) -> Any:
        lib = self._lib
        # A connection each: pipewire-pulse holds back input while other messages are queued.
        properties = {"application.id": self._spec.application_id(device), **NEVER_MOVE}
        identity = " ".join(f"{key}={value}" for key, value in properties.items()).lower().encode()
        context = lib.pa_context_new_with_proplist(
            lib.pa_mainloop_get_api(self._loop),
            b"streamfilt",
            lib.pa_proplist_from_string(identity),
        )
        self._contexts.append(context)
        lib.pa_context_connect(context, _NULL, _NO_AUTOSPAWN, _NULL)
        self._wait(lib.pa_context_get_state, context, _CONTEXT_READY, device)
        audio = _ffi.new("SampleSpec *", (_FLOAT32_LE, self._spec.sample_rate, channels))
        positions = _ffi.new("ChannelMap *", (channels, device.positions[:channels]))
        stream = lib.pa_stream_new(context, b"streamfilt", audio, positions)
        if not stream:
            raise self._error(device)
        self._streams.append(stream)
        block = self._block * channels * SAMPLE_BYTES
        name, flags = device.id.encode(), _NO_REMIX | _DONT_MOVE
        sizes = _ffi.new("BufferSizes *", [_SERVER_DEFAULT] * 5)
        if direction == "input":
            sizes.fragment = block
            lib.pa_stream_connect_record(stream, name, sizes, flags | _ADJUST_LATENCY)
        else:
            # The device's own buffer takes one block. An input's blocks need room to come early.
            sizes.request, sizes.prefill = block, (_BLOCKS_PER_BUFFER - 1) * block
            sizes.target = sizes.prefill + (_SPARE_BLOCKS * block if self._spec.input else 0)
            flags |= _EARLY_REQUESTS
            lib.pa_stream_connect_playback(stream, name, sizes, flags, _NULL, _NULL)
        self._wait(lib.pa_stream_get_state, stream, _STREAM_READY, device)
        # A stream that is ready changes its state only to end.
        self._on(
            lib.pa_stream_set_state_callback,
            stream,
            "Notify",
            lambda *_: self._spec.report_lost(direction, device),
        )
        return stream

    def _on(self, setter: Any, stream: Any, kind: str, function: Callable[..., None]) -> None:
        self._callbacks.append(_ffi.callback(kind, function))
        setter(stream, self._callbacks[-1], _NULL)

    def _wait(self, get_state: Any, subject: Any, ready: int, device: Device) -> None:
        while 0 < get_state(subject) < ready:
            self._lib.pa_mainloop_iterate(self._loop, True, _NULL)
        if get_state(subject) != ready:
            raise self._error(device)

    def _error(self, device: Device) -> DeviceError:
        code = self._lib.pa_context_errno(self._contexts[-1])
        reason = _ffi.string(self._lib.pa_strerror(code)).decode(errors="replace")
        return DeviceError(f"cannot open '{device.name}': {reason}")

    def _run(self) -> None:
        if not self._input:  # The first request came before there was a callback for it.
            self._play(None, self._lib.pa_stream_writable_size(self._outputs[0]), None)
        while not self._closing:
            self._lib.pa_mainloop_iterate(self._loop, True, _NULL)

    def _note_underflow(self, _stream: Any, _user: Any) -> None:
        self._flags = UNDERFLOW

    def _capture(self, stream: Any, _bytes: int, _user: Any) -> None:
        lib, data, size = self._lib, self._data, self._size
        while lib.pa_stream_peek(stream, data, size) == 0 and size[0]:
            if data[0]:
                frames = size[0] // (self._spec.input_channels * SAMPLE_BYTES)
                self._write(_ffi.buffer(data[0], size[0]), frames)
            else:  # The server reports a gap.
                self._flags = OVERFLOW
            lib.pa_stream_drop(stream)

    def _play(self, _stream: Any, size: int, _user: Any) -> None:
        self._write(None, size // (self._spec.outputs[0].format.channels * SAMPLE_BYTES))

    def _write(self, source: object | None, frames: int) -> None:
        frames = min(frames, MAX_BLOCK_FRAMES)
        flags, self._flags = self._flags, NO_FLAGS
        self._buffer.fill(source, frames, flags)
        for index, stream in enumerate(self._outputs):
            frame_bytes = self._spec.outputs[index].format.channels * SAMPLE_BYTES
            room = self._lib.pa_stream_writable_size(stream) // frame_bytes
            # The backlog of a stall would delay all later audio, so skip until it has played.
            if room <= (_SPARE_BLOCKS * self._block if self._draining[index] else 0):
                if not self._draining[index]:
                    self._flags, self._draining[index] = OVERFLOW, True
                continue
            self._draining[index], size = False, frames * frame_bytes
            self._buffer.copy(index, _ffi.buffer(self._scratch, size), frames)
            self._lib.pa_stream_write(stream, self._scratch, size, _NULL, 0, 0)
