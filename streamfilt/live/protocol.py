"""The messages between parent and child, pickled over the child's standard input and output.

    parent: StreamRequest    child: Offer
    parent: Start            child: Started
    parent: a Plan, Removed or Connect for each change, and the end of the pipe to stop

A first message of None asks for PortAudio's devices instead. At any point the child may send a
`StreamfiltError`, and then it ends.
"""

import pickle
from typing import IO, TYPE_CHECKING, NamedTuple

from streamfilt.errors import DeviceError
from streamfilt.live.devices import PIPEWIRE, PULSEAUDIO, Choice, Device

if TYPE_CHECKING:
    from streamfilt.engine import Plan


class Format(NamedTuple):
    sample_rate: int
    channels: int

    def __str__(self) -> str:
        return f"{self.sample_rate} Hz, {self.channels} channel{'s' * (self.channels != 1)}"


PIPE_FORMAT = Format(48000, 2)  # Of the float32 audio in a virtual microphone's pipe.


class StreamRequest(NamedTuple):
    """The settings that the user asked for. None means the device's default."""

    input: Choice
    output: Choice
    input_file: str | None
    sample_rate: int | None
    channels: int | None
    block_size: int | None
    latency: float | str | None
    adapt: bool = False  # Use the device's own rate or channel count if it refuses these.
    input_channels: tuple[int, ...] | None = None  # Counted from 1.
    resample: str = "auto"
    desktop: tuple[Device, ...] = ()  # The sound server's devices, which the parent keeps track of.
    virtual_mic: Device | None = None  # As an output.
    libpipewire: bool = True  # False reaches PipeWire through its PulseAudio socket instead.
    buffer_s: float | None = None  # Replaces PulseAudio's default latency after repeated dropouts.


class Playback(NamedTuple):
    """One output. Unless it is `resampled`, it is part of the input's stream."""

    device: Device
    format: Format
    resampled: bool


class Offer(NamedTuple):
    """The devices and formats found. `input` is None for a file, and `output` for "none"."""

    input: Device | None
    format: Format  # Of the audio that is filtered and recorded.
    output: Playback | None
    virtual_mic: Playback | None = None
    input_channels: tuple[int, ...] = ()  # Counted from 0. Empty means the first ones.
    warnings: tuple[str, ...] = ()
    hint: str | None = None  # How to get a lower delay.

    @property
    def devices(self) -> list[Device]:
        outputs = [playback.device for playback in (self.output, self.virtual_mic) if playback]
        return [self.input, *outputs] if self.input else outputs

    @property
    def uses_plugin(self) -> bool:
        """Whether the audio passes through software that may pause for a while and then go on."""
        return any(device.is_plugin or device.host_api == PULSEAUDIO for device in self.devices)

    @property
    def optional_output(self) -> Device | None:
        """The output that only monitors a virtual microphone. The call goes on without it."""
        return self.output.device if self.input and self.output and self.virtual_mic else None

    @property
    def uses_pipewire(self) -> bool:
        return any(device.host_api == PIPEWIRE for device in self.devices)


class Start(NamedTuple):
    plan: "Plan"
    memory: int | str


class Started:
    """The streams are open."""


class Removed(NamedTuple):
    """Play `plan` on the monitor output in place of the filter, or the filter again if None."""

    plan: "Plan | None"


class Connect(NamedTuple):
    """Close the streams, or open those that are closed, have lost their output, or need more delay.

    `buffer_s` replaces the default latency on PulseAudio.
    """

    on: bool
    buffer_s: float | None = None


class CrashError(DeviceError):
    """The audio process itself failed, rather than one of its devices."""


def send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()
