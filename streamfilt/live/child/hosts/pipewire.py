"""Streams on PipeWire, through libpipewire.

The input and the outputs are separate nodes, which mixers show and the session manager links. The
input's node triggers the outputs' nodes within the same graph cycle, so the filter adds no delay.

The declarations match the headers of PipeWire 0.3.65 and 1.4.2. If anything here fails, the parent
starts another audio process, which uses PipeWire's PulseAudio socket.
"""

import json
import math
import os
import re
import struct
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from cffi import FFI

from streamfilt.errors import DeviceError
from streamfilt.live.child.hosts.interface import (
    MAX_BLOCK_FRAMES,
    NEVER_MOVE,
    NO_FLAGS,
    OVERFLOW,
    SAMPLE_BYTES,
    UNDERFLOW,
    Flags,
    Latencies,
    OutputBuffer,
    StreamSpec,
)
from streamfilt.live.child.hosts.relay import ffi as relay_ffi
from streamfilt.live.devices import Device, Direction

_ffi = FFI()
_ffi.include(relay_ffi)
_ffi.cdef("""
typedef struct {
    uint32_t version; void *destroy; void (*state_changed)(void *, int, int, const char *);
    void *unused[5]; void (*process)(void *); void *drained;
} Events;
// libpipewire has no functions for these. Its headers call them through tables of methods.
typedef struct { const char *type; uint32_t version; void *methods, *object; } Proxy;
typedef struct {
    uint32_t version; void *unused[5]; Proxy *(*get_registry)(void *, uint32_t, size_t);
    void *(*create_object)(void *, const char *, const char *, uint32_t, void *, size_t);
} CoreMethods;
typedef struct { uint32_t flags, count; struct { const char *key, *value; } *items; } Dict;
typedef void (*Added)(void *, uint32_t, uint32_t, const char *, uint32_t, Dict *);
typedef void (*Removed)(void *, uint32_t);
typedef struct { uint32_t version; Added added; Removed removed; } RegistryEvents;
typedef struct {
    uint32_t version; int (*add_listener)(void *, void *, RegistryEvents *, void *);
} RegistryMethods;

const char *pw_get_library_version(void);
void pw_init(void *, void *);
void *pw_properties_new_string(const char *);
void pw_properties_free(void *);
void pw_proxy_destroy(void *);
void *pw_thread_loop_new(const char *, void *);
void *pw_thread_loop_get_loop(void *);
int pw_thread_loop_start(void *);
void pw_thread_loop_lock(void *);
void pw_thread_loop_unlock(void *);
void *pw_context_new(void *, void *, size_t);
void *pw_context_connect(void *, void *, size_t);
void *pw_stream_new(void *, const char *, void *);
void pw_stream_add_listener(void *, void *, Events *, void *);
int pw_stream_connect(void *, int, uint32_t, int, char **, uint32_t);
void pw_stream_destroy(void *);
uint32_t pw_stream_get_node_id(void *);
int pw_stream_get_time_n(void *, Time *, size_t);
int pw_stream_trigger_process(void *);
Buffer *pw_stream_dequeue_buffer(void *);
int pw_stream_queue_buffer(void *, Buffer *);
""")

_AUTOCONNECT, _MAP_BUFFERS, _RT_PROCESS, _DONT_RECONNECT, _TRIGGER = 1, 4, 16, 128, 512
_UNCONNECTED = 0  # The only lower state is "error".
_ANY_NODE = 0xFFFFFFFF
_INTERFACE_VERSION = 3
_STUCK_S = 2  # On a busy PipeWire 0.3.65, a new output stream now and then never takes a buffer.
_PORT, _LINK = b"PipeWire:Interface:Port", b"PipeWire:Interface:Link"
_BLOCK_S = {None: 256 / 48000, "low": 256 / 48000, "high": 1024 / 48000}
# PipeWire's number for each of PulseAudio's channel positions. The 32 in the middle are AUX.
_POSITIONS = (2, 3, 4, 5, 11, 12, 13, 6, 9, 10, 7, 8, *range(0x1000, 0x1020))
_POSITIONS += (14, 15, 17, 16, 18, 20, 19)


class _Connection(NamedTuple):
    lib: Any
    loop: Any
    core: Any


@cache
def _connect() -> _Connection:
    os.environ.pop("PIPEWIRE_NODE", None)  # It would replace the chosen devices.
    try:
        lib = _ffi.dlopen("libpipewire-0.3.so.0")
        lib.pw_stream_get_time_n  # noqa: B018 (the newest function used here, from 0.3.50)
    except (OSError, AttributeError) as problem:
        raise DeviceError(f"cannot load libpipewire 0.3.50 or later: {problem}") from None
    lib.pw_init(_ffi.NULL, _ffi.NULL)
    loop = lib.pw_thread_loop_new(b"streamfilt", _ffi.NULL)
    # The config asks the system for real-time priority. Since 1.3.81 the ordinary one does that.
    version = [int(n) for n in re.findall(rb"\d+", _ffi.string(lib.pw_get_library_version()))]
    config = "client.conf" if version >= [1, 3, 81] else "client-rt.conf"
    settings = _properties(lib, {"config.name": config, "application.name": "streamfilt"})
    context = loop and lib.pw_context_new(lib.pw_thread_loop_get_loop(loop), settings, 0)
    core = context and lib.pw_context_connect(context, _ffi.NULL, 0)
    if not core or lib.pw_thread_loop_start(loop) < 0:
        raise DeviceError(f"cannot connect to PipeWire: {os.strerror(_ffi.errno)}")
    return _Connection(lib, loop, core)


class _Node:
    """One direction of a stream, linked to one device and never to another."""

    def __init__(
        self,
        server: _Connection,
        spec: StreamSpec,
        direction: Direction,
        device: Device,
        channels: int,
        process: Callable[[], None],
        index: int,
    ) -> None:
        self._lib, self._direction, self._device = server.lib, direction, device
        self._format = _format_pod(spec.sample_rate, device.positions[:channels])
        self.feeds_virtual_mic = bool(device.node)
        self.frame_bytes = channels * SAMPLE_BYTES
        self.time = _ffi.new("Time *")
        self.lost = False
        self.unsent_frames = 0  # Filtered since this output last took a buffer.

        def state_changed(_user: Any, _old: int, state: int, _error: Any) -> None:
            if state <= _UNCONNECTED:
                self.lost = True
                if spec.relay:
                    spec.relay.detach()
                spec.report_lost(direction, device)

        # libpipewire keeps pointers to these three.
        self._callbacks = {
            "state_changed": _ffi.callback("void(void *, int, int, const char *)", state_changed),
            "process": _ffi.callback("void(void *)", lambda _user: process()),
        }
        self._events, self._hook = _ffi.new("Events *", self._callbacks), _ffi.new("void *[16]")
        properties = _properties(self._lib, _node_properties(spec, direction, device))
        self.stream = self._lib.pw_stream_new(server.core, b"streamfilt", properties)
        if not self.stream:
            raise DeviceError(f"cannot open '{device.name}': {os.strerror(_ffi.errno)}")
        user = _ffi.NULL
        if relay := spec.relay:
            in_python = self._events.process
            self._events.process, user = relay.attach(
                self._lib, index, self.stream, channels, in_python
            )
        self._lib.pw_stream_add_listener(self.stream, self._hook, self._events, user)

    def connect(self, triggered: bool) -> None:
        flags = _MAP_BUFFERS | _RT_PROCESS | _DONT_RECONNECT | _TRIGGER * triggered
        flags |= 0 if self._device.node else _AUTOCONNECT
        pod = _ffi.new("char[]", self._format)
        is_output = self._direction == "output"
        code = self._lib.pw_stream_connect(self.stream, is_output, _ANY_NODE, flags, [pod], 1)
        if code < 0:
            raise DeviceError(f"cannot open '{self._device.name}': {os.strerror(-code)}")

    def read_time(self, time: Any) -> Any:
        self._lib.pw_stream_get_time_n(self.stream, time, _ffi.sizeof("Time"))
        return time


class _Links:
    """Links a node to the virtual microphone, which a session manager would not do."""

    def __init__(self, server: _Connection, spec: StreamSpec, node: _Node, mic: Device) -> None:
        self._lib, self._spec, self._node, self._mic = server.lib, spec, node, mic
        self._core = _ffi.cast("Proxy *", server.core)
        self._methods = _ffi.cast("CoreMethods *", self._core.methods)
        self._ports: dict[int, tuple[int, bytes]] = {}  # By id: the node and the channel.
        self._linked: set[int] = set()  # The node's own ports.
        self._listeners: set[int] = set()
        registry = self._methods.get_registry(self._core.object, _INTERFACE_VERSION, 0)
        self._proxies = [registry]
        self._callbacks = _ffi.callback("Added", self._add), _ffi.callback("Removed", self._remove)
        self._events = _ffi.new("RegistryEvents *", (0, *self._callbacks))
        self._hook = _ffi.new("void *[16]")
        add_listener = _ffi.cast("RegistryMethods *", registry.methods).add_listener
        add_listener(registry.object, self._hook, self._events, _ffi.NULL)

    def close(self) -> None:
        for proxy in self._proxies:
            self._lib.pw_proxy_destroy(proxy)

    def _add(self, _user: Any, id: int, _access: int, kind: Any, _version: int, props: Any) -> None:
        items = props.items[0 : props.count] if props and props.count else ()
        values = {_ffi.string(item.key): _ffi.string(item.value) for item in items if item.value}
        if _ffi.string(kind) == _LINK and int(values[b"link.output.node"]) == self._mic.node:
            self._listeners.add(id)
            self._spec.on_linked(True)
        elif _ffi.string(kind) == _PORT:
            node, own = int(values[b"node.id"]), self._lib.pw_stream_get_node_id(self._node.stream)
            if (node, values.get(b"port.direction")) in ((own, b"out"), (self._mic.node, b"in")):
                self._ports[id] = node, values.get(b"audio.channel", b"")
                self._link(own)

    def _remove(self, _user: Any, id: int) -> None:
        self._ports.pop(id, None)
        self._linked.discard(id)
        self._listeners.discard(id)
        self._spec.on_linked(bool(self._listeners))
        if id == self._mic.node:
            self._spec.report_lost("output", self._mic)

    def _link(self, own: int) -> None:
        inputs = {channel: id for id, (node, channel) in self._ports.items() if node != own}
        for id, (node, channel) in self._ports.items():
            if node == own and channel in inputs and id not in self._linked:
                self._linked.add(id)
                ends = {"link.output.port": id, "link.input.port": inputs[channel]}
                props = _properties(self._lib, dict(ends))
                arguments = b"link-factory", _LINK, _INTERFACE_VERSION, props, 0
                if link := self._methods.create_object(self._core.object, *arguments):
                    self._proxies.append(link)
                self._lib.pw_properties_free(props)


class PipeWireStream:
    def __init__(self, spec: StreamSpec) -> None:
        server = _connect()
        self._server, self._lib, self._rate = server, server.lib, spec.sample_rate
        self._buffer, self._on_end, self._relay = OutputBuffer(spec), spec.on_end, spec.relay
        self._frames = 0  # In the latest block.
        self._unplayed = [0] * len(spec.outputs)
        self._next_tick: float | None = None
        self._converted = False  # Whether the graph runs at another rate.
        self._lib.pw_thread_loop_lock(server.loop)
        try:
            self._input = spec.input and _Node(
                server, spec, "input", spec.input, spec.input_channels, self._capture, 0
            )
            self._outputs = [
                _Node(server, spec, "output", device, audio.channels, partial(self._play, i), i + 1)
                for i, (device, audio, _) in enumerate(spec.outputs)
            ]
            pairs = zip(self._outputs, spec.outputs, strict=True)
            self._links = [_Links(server, spec, n, o.device) for n, o in pairs if o.device.node]
        finally:
            self._lib.pw_thread_loop_unlock(server.loop)
        # The first node runs the callback, and triggers the others.
        self._leader, *self._followers = filter(None, [self._input, *self._outputs])

    @property
    def latency_s(self) -> Latencies:
        if not self._frames or self._converted:
            return None, None
        output_s = self._delay_s(self._outputs[0]) if self._outputs else 0.0
        if not self._input:
            return 0.0, output_s or None
        # A virtual device reports no delay, but a block is one block old when it is complete.
        return max(self._delay_s(self._input), self._frames / self._rate), output_s

    def start(self) -> None:
        self._lib.pw_thread_loop_lock(self._server.loop)
        try:
            for node in self._followers:
                node.connect(triggered=True)
            self._leader.connect(triggered=False)
        finally:
            self._lib.pw_thread_loop_unlock(self._server.loop)

    def close(self) -> None:
        if self._relay:
            self._relay.detach()
        self._lib.pw_thread_loop_lock(self._server.loop)
        for links in self._links:
            links.close()
        for node in self._leader, *self._followers:  # The leader stops triggering the others.
            self._lib.pw_stream_destroy(node.stream)
        self._lib.pw_thread_loop_unlock(self._server.loop)

    def _delay_s(self, node: _Node) -> float:
        time = node.read_time(_ffi.new("Time *"))
        return float(max(0, time.delay) * time.tick_num / (time.tick_denom or 1))

    def _capture(self) -> None:
        lib, node = self._lib, self._leader
        if self._relay:
            self._next_tick = self._relay.stop() or self._next_tick
        while buffer := lib.pw_stream_dequeue_buffer(node.stream):
            plane = buffer.content.planes[0]
            size = min(plane.chunk.size, plane.capacity - plane.chunk.offset)
            if frames := min(size // node.frame_bytes, MAX_BLOCK_FRAMES):
                source = _ffi.buffer(plane.bytes + plane.chunk.offset, size)
                self._run(source, frames, OVERFLOW)
            lib.pw_stream_queue_buffer(node.stream, buffer)
        self._trigger_followers()
        self._offer_to_relay()

    def _play(self, index: int) -> None:
        if self._outputs[index] is self._leader:
            self._send(index, run_first=True)
            self._trigger_followers()
        elif self._unplayed[index]:
            self._send(index)
            self._offer_to_relay()

    def _offer_to_relay(self) -> None:
        if self._relay and self._next_tick and not (self._converted or any(self._unplayed)):
            self._relay.start(round(self._next_tick))

    def _send(self, index: int, run_first: bool = False) -> None:
        """Queue the latest block on an output."""
        lib, node = self._lib, self._outputs[index]
        if buffer := lib.pw_stream_dequeue_buffer(node.stream):
            plane, node.unsent_frames = buffer.content.planes[0], 0
            room = min(plane.capacity // node.frame_bytes, MAX_BLOCK_FRAMES)
            if run_first:
                self._run(None, min(buffer.requested or room, room), UNDERFLOW)
            frames, self._unplayed[index] = min(self._unplayed[index], room), 0
            size = frames * node.frame_bytes
            self._buffer.copy(index, _ffi.buffer(plane.bytes, size), frames)
            plane.chunk[0] = 0, size, node.frame_bytes
            lib.pw_stream_queue_buffer(node.stream, buffer)

    def _run(self, source: object | None, frames: int, if_late: Flags) -> None:
        # The graph's clock shows whether a cycle has passed without this node.
        time = self._leader.read_time(self._leader.time)
        block_ticks = frames * time.tick_denom / (self._rate * (time.tick_num or 1))
        late = self._next_tick is not None and time.ticks - self._next_tick > block_ticks / 2
        self._next_tick = time.ticks + block_ticks
        self._converted = block_ticks != frames
        for index, unplayed in enumerate(self._unplayed):
            if unplayed and self._converted:  # PipeWire's resampler will ask for it later.
                self._send(index)
        self._buffer.fill(source, frames, if_late if late else NO_FLAGS)
        self._frames = frames
        for index, node in enumerate(self._outputs):
            self._unplayed[index] = frames
            node.unsent_frames += frames
            if node.feeds_virtual_mic and node.unsent_frames > _STUCK_S * self._rate:
                node.unsent_frames = 0
                self._on_end("the virtual microphone has stopped taking audio")

    def _trigger_followers(self) -> None:
        for node in self._followers:
            if not node.lost:
                self._lib.pw_stream_trigger_process(node.stream)


def _node_properties(spec: StreamSpec, direction: Direction, device: Device) -> dict[str, object]:
    latency = spec.request.latency
    block_s = latency if isinstance(latency, float) else _BLOCK_S[latency]
    # Rounded up, because PipeWire rounds down to a power of two at its own rate.
    frames = spec.request.block_size or math.ceil(block_s * spec.sample_rate)
    return {
        "media.type": "Audio",
        "media.category": "Capture" if direction == "input" else "Playback",
        "application.name": "streamfilt",
        "application.id": spec.application_id(device),
        "node.name": f"streamfilt.{direction}",
        "node.latency": f"{frames}/{spec.sample_rate}",
        "node.group": f"streamfilt-{os.getpid()}",  # One clock for all of this process's nodes.
        "target.object": device.monitor_of or device.id,
        "stream.capture.sink": bool(device.monitor_of),
        "stream.dont-remix": True,
        **NEVER_MOVE,
    }


def _properties(lib: Any, values: dict[str, object]) -> Any:
    return lib.pw_properties_new_string(json.dumps(values, ensure_ascii=False).encode())


def _format_pod(sample_rate: int, positions: tuple[int, ...]) -> bytes:
    """Describe interleaved float32 audio in SPA's binary format; see spa/param/format.h."""
    id_type, int_type, array_type, object_type = 3, 4, 13, 15

    def pod(kind: int, *words: int) -> tuple[int, ...]:
        return 4 * len(words), kind, *words, *[0] * (len(words) % 2)  # Padded to 8 bytes.

    fields = {
        0x1: pod(id_type, 1),  # Media type: audio.
        0x2: pod(id_type, 1),  # Subtype: raw.
        0x10001: pod(id_type, 0x11B),  # Samples: F32_LE.
        0x10003: pod(int_type, sample_rate),
        0x10004: pod(int_type, len(positions)),
        0x10005: pod(array_type, 4, id_type, *(_POSITIONS[p] for p in positions)),
    }
    body = [word for key, value in fields.items() for word in (key, 0, *value)]
    words = pod(object_type, 0x40003, 3, *body)  # A Format object, as an EnumFormat parameter.
    return struct.pack(f"{len(words)}I", *words)
