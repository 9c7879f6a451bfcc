"""The virtual speaker: a null sink that is the default output, and whose monitor is filtered.

`python -m streamfilt.live.desktop.speaker NAME` removes one that a killed run has left.
"""

import subprocess
import sys
import time
from typing import Any, NamedTuple

from streamfilt.live.audio_process import child_environment
from streamfilt.live.desktop.virtual import (
    VirtualDevice,
    connect,
    ignoring_gone,
    is_pipewire,
    is_real,
)
from streamfilt.live.status import Reporter

# It waits for its input to end, which happens when this process does, however it is killed.
_WATCHDOG = 'trap \'\' HUP INT TERM; read line; exec "$PYTHON" -P -m "$MODULE" "$SINK"'
_FULL_VOLUME = 0x10000
_MAX_VOLUME_WAIT_S = 0.5


class _Level(NamedTuple):
    volumes: list[float]
    mute: bool

    @classmethod
    def of(cls, sink: Any) -> "_Level":
        return cls(list(sink.volume.values), bool(sink.mute))


class VirtualSpeaker(VirtualDevice):
    kind, flag, direction = "speaker", "--virtual-speaker", "output"
    first_name = "streamfilt_speaker"

    def __init__(self, report: Reporter, name: str | None = None) -> None:
        super().__init__(report, name)
        self.output = ""  # The id of the real output, whose channels and volume it takes.
        self.claims_default = False  # Set once audio flows, and cleared when it is the default.
        self.keeps_default = False  # Whether to claim it again when the user picks a real output.
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._seen: tuple[tuple[int, int], _Level, _Level] | None = None

    def maintain(self, pulse: Any) -> None:
        server = pulse.server_info()
        on_pipewire, default = is_pipewire(server), server.default_sink_name
        sinks = {sink.name: sink for sink in pulse.sink_list()}
        if default_is_real := default in sinks and is_real(sinks[default]):
            self._remember_default(default)
        if real := sinks.get(self.output):
            self._create(pulse, real, on_pipewire)
        if not (sink := next((s for s in pulse.sink_list() if s.name == self.name), None)):
            return
        if real:
            with ignoring_gone():
                self._share_volume(pulse, sink, real, on_pipewire)
        if self.claims_default or (self.keeps_default and default_is_real):
            self.claims_default = False
            pulse.sink_default_set(self.name)
        self._index, self.running = sink.index, sink.state == "running"
        self.check_use(pulse)

    def remove(self, pulse: Any) -> None:
        if pulse.server_info().default_sink_name == self.name and self.real_default:
            with ignoring_gone():
                pulse.sink_default_set(self.real_default)
        super().remove(pulse)

    def release(self) -> None:
        if self._watchdog:
            with self._watchdog:
                self._watchdog.kill()
        super().release()

    def _create(self, pulse: Any, real: Any, on_pipewire: bool) -> None:
        self._watchdog = self._watchdog or subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=child_environment()
            | {"PYTHON": sys.executable, "MODULE": __name__, "SINK": self.name},
            start_new_session=True,
        )
        properties = f"device.description='{self.description}'"
        arguments = f"sink_name={self.name} format=float32le channels={real.channel_count} "
        arguments += f"channel_map={','.join(real.channel_list)} "
        if on_pipewire:
            properties += " monitor.channel-volumes=false"
        else:  # Without norewinds, PulseAudio's null sink can pause for two seconds.
            arguments += "rate=48000 norewinds=1 "
        arguments += f'sink_properties="{properties}"'
        self._load(pulse, "module-null-sink", arguments, on_pipewire)

    def _share_volume(self, pulse: Any, sink: Any, real: Any, on_pipewire: bool) -> None:
        """Keep both at one volume, which only the real output applies. The keys then work as ever.

        PulseAudio always applies a sink's volume, so there the monitor's volume undoes it.
        """

        def set_level(target: Any, level: _Level) -> None:
            if level != _Level.of(target):
                pulse.sink_mute(target.index, level.mute)
                pulse.sink_volume_set(target.index, _volume(level.volumes))

        def undo(level: _Level) -> None:
            if not on_pipewire:
                inverse = [1 / volume if volume > 1e-3 else 1 for volume in level.volumes]
                pulse.source_volume_set(sink.monitor_source, _volume(inverse))

        pair, own, other = (sink.index, real.index), _Level.of(sink), _Level.of(real)
        seen, self._seen = self._seen, (pair, own, other)
        if seen and seen[0] == pair and own != seen[1]:
            undo(own)
            if not on_pipewire:  # Audio from before that is too loud, so let it play first.
                rise = max(own.volumes) / max(*seen[1].volumes, 1e-3) - 1
                time.sleep(_MAX_VOLUME_WAIT_S * min(max(rise, 0), 1))
            set_level(real, own)
        elif not seen or (seen[0], seen[2]) != (pair, other):
            undo(max(own, other))  # Never too loud in between.
            set_level(sink, other)
            undo(other)


def _volume(values: list[float]) -> Any:
    """Return pulsectl's form of a volume, without its limit of 153%."""
    import pulsectl

    volume = pulsectl.PulseVolumeInfo(values)
    struct = volume.to_struct()
    struct.values[: len(values)] = [round(value * _FULL_VOLUME) for value in values]
    volume.to_struct = lambda: struct
    return volume


def _remove_after_kill(name: str) -> None:
    speaker = VirtualSpeaker(lambda *_: None, name)  # This fails if another run has taken it over.
    with connect() as pulse:
        speaker.remove(pulse)


if __name__ == "__main__":
    _remove_after_kill(sys.argv[1])
