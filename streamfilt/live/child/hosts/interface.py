"""What every audio system's stream is given, and what it provides."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from streamfilt.live.devices import Device, Direction
from streamfilt.live.protocol import Playback, StreamRequest

if TYPE_CHECKING:
    from streamfilt.live.child.hosts.relay import Relay

# As for sounddevice's raw streams: (input, output, frames, time, flags), where the buffers hold
# interleaved float32, and the buffer of a missing direction is left out.
StreamCallback = Callable[..., None]
Latencies = tuple[float | None, float | None]

SAMPLE_BYTES = 4
MAX_BLOCK_FRAMES = 1 << 16
# From 0.5 on, WirePlumber needs these properties to keep a stream off every other device.
NEVER_MOVE = {"node.dont-fallback": True, "node.dont-move": True, "state.restore-target": False}


class StreamSpec(NamedTuple):
    request: StreamRequest
    input: Device | None
    input_channels: int
    outputs: tuple[Playback, ...]  # The callback fills their channels side by side.
    sample_rate: int
    callback: StreamCallback
    on_end: Callable[..., None]  # Called from any thread, with the reason and the device if known.
    on_linked: Callable[[bool], None]  # Told whether any program is linked to the virtual mic.
    relay: "Relay | None" = None  # Can stand in for `callback` on PipeWire.

    def application_id(self, device: Device) -> str:
        """Servers remember a mixer's volume by this, so muting the monitor never mutes a call."""
        return "streamfilt.microphone" if device.node else "streamfilt"

    def report_lost(self, direction: Direction, device: Device) -> None:
        self.on_end(f"the {direction} device '{device.name}' was disconnected", device)


class HostStream(Protocol):
    @property
    def latency_s(self) -> Latencies:
        """The input's and the output's delay, or None where it is unknown."""

    def start(self) -> None: ...

    def close(self) -> None: ...


class Flags(NamedTuple):
    """Stands in for sounddevice's `CallbackFlags`."""

    input_overflow: bool = False
    output_underflow: bool = False
    input_underflow: bool = False
    output_overflow: bool = False

    def __bool__(self) -> bool:
        return any(self)


NO_FLAGS = Flags()
OVERFLOW, UNDERFLOW = Flags(input_overflow=True), Flags(output_underflow=True)


class OutputBuffer:
    """Runs the callback, and holds its output until each device has copied its own channels."""

    def __init__(self, spec: StreamSpec) -> None:
        import numpy as np  # Not at the top, so that polling for a missing device stays cheap.

        self._callback = spec.callback
        edges = np.cumsum([0, *(output.format.channels for output in spec.outputs)])
        self._samples = np.zeros((MAX_BLOCK_FRAMES, edges[-1]), np.float32)
        self._parts = np.split(self._samples, edges[1:-1], axis=1)
        self._view: Any = np.ndarray

    def fill(self, source: object | None, frames: int, flags: Flags) -> None:
        if source is None:
            self._callback(self._samples, frames, None, flags)
        elif self._samples.size:
            self._callback(source, self._samples, frames, None, flags)
        else:
            self._callback(source, frames, None, flags)

    def copy(self, index: int, target: object, frames: int) -> None:
        part = self._parts[index][:frames]
        self._view(part.shape, part.dtype, target)[:] = part
