"""The audio systems: PipeWire and PulseAudio for the desktop's devices, PortAudio for the rest."""

from streamfilt.live.child.hosts.interface import HostStream, StreamSpec
from streamfilt.live.devices import PIPEWIRE


def open_stream(spec: StreamSpec) -> HostStream:
    """Open one stream on devices of one host API, without starting it."""
    device = spec.input or spec.outputs[0].device
    if not device.on_desktop:
        from streamfilt.live.child.hosts.portaudio import PortAudioStream

        return PortAudioStream(spec)
    if device.host_api == PIPEWIRE and spec.request.libpipewire:
        from streamfilt.live.child.hosts.pipewire import PipeWireStream

        return PipeWireStream(spec)
    from streamfilt.live.child.hosts.pulseaudio import PulseAudioStream

    return PulseAudioStream(spec)
