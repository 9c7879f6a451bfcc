"""The virtual microphone, and the rules that keep a call on it.

It is a source with no sink behind it, so no other program's sound can be routed into a call. On
PipeWire the audio process links to its node. On PulseAudio it writes to a named pipe.
"""

import contextlib
import os
import time
from collections.abc import Callable
from typing import Any

from streamfilt.errors import DeviceError
from streamfilt.live.desktop.pinning import pin, pin_to_default
from streamfilt.live.desktop.virtual import (
    VirtualDevice,
    ignoring_gone,
    is_pipewire,
    is_real,
    runtime_folder,
)
from streamfilt.live.protocol import PIPE_FORMAT
from streamfilt.live.status import Reporter

_FRAME_BYTES = 4 * PIPE_FORMAT.channels
_MAX_SILENCE_S = 0.1
_MUTE_TIMEOUT_S = 1.0
_JUST_PLUGGED_S = 2.0


class VirtualMic(VirtualDevice):
    kind, flag, direction, first_name = "microphone", "--virtual-mic", "input", "streamfilt"

    def __init__(self, report: Reporter) -> None:
        super().__init__(report)
        self.libpipewire = True  # Without it, PipeWire needs the pipe too.
        self.silent = True  # Whether the audio process is not feeding it.
        self.pipe, self.node = "", 0  # Where the audio process sends its audio.
        self._path = runtime_folder() / f"{self.name}-microphone.pipe"
        self._silent_until_s = 0.0
        self._pinned: set[int] = set()
        self._known_calls: set[int] = set()
        self._plugged: dict[int, float] = {}  # When each real microphone was first seen.
        self._default = ""
        self._is_fallback = self._holds_default = self._warned = False

    def maintain(self, pulse: Any) -> None:
        server = pulse.server_info()
        on_pipewire, default = is_pipewire(server), server.default_source_name
        real = {source.name: source.index for source in pulse.source_list() if is_real(source)}
        if default in real:
            self._remember_default(default)
        self._create(pulse, on_pipewire)
        if not (source := self._source(pulse)):
            return
        self.node = 0 if self.pipe else int(source.proplist["object.id"])
        self._take_back_calls(pulse, source, set(real.values()))
        calls = _calls(pulse, source)
        self._index, self.running = source.index, source.state == "running"
        self.check_use(pulse)

        # A server moves the calls on the default source along when the default changes. This one
        # becomes the default when the last microphone is unplugged, until a microphone returns.
        if default != self.name:
            self._is_fallback = self._holds_default = False
        elif self._default != self.name:
            self._is_fallback = self.real_default not in real
        self._default = default
        self._known_calls |= {call.index for call in calls}
        self._pinned &= {call.index for call in calls}
        loose = [call for call in calls if call.index not in self._pinned]
        for call in loose:
            if default != self.name:
                pin(pulse, call, source, on_pipewire)
                self._pinned.add(call.index)
            elif pin_to_default(pulse, call, source, on_pipewire):
                self._pinned.add(call.index)
            else:
                self._guard_loose_call(pulse, call)
        if not calls:
            self._give_back_default(pulse)

    def write_silence(self) -> bool:
        """Keep a call's clock running while nothing else fills the pipe. True if it is needed."""
        now_s = time.monotonic()
        if not (self.pipe and self.silent and self.in_use):
            self._silent_until_s = now_s
            return False
        seconds = min(now_s - self._silent_until_s, _MAX_SILENCE_S)
        self._silent_until_s = now_s
        with contextlib.suppress(OSError), self._open_pipe() as pipe:
            pipe.write(bytes(round(seconds * PIPE_FORMAT.sample_rate) * _FRAME_BYTES))
        return True

    def remove(self, pulse: Any) -> None:
        self._give_back_default(pulse)
        super().remove(pulse)
        self._path.unlink(missing_ok=True)

    def _create(self, pulse: Any, on_pipewire: bool) -> None:
        description = f"device.description='{self.description}'"
        layout = f"format=float32le channels={PIPE_FORMAT.channels}"
        if on_pipewire and self.libpipewire:
            properties = f"{description} media.class=Audio/Source/Virtual"
            arguments = f'sink_name={self.name} {layout} sink_properties="{properties}"'
            self._load(pulse, "module-null-sink", arguments, on_pipewire)
            self.pipe = ""
            return
        arguments = (
            f'source_name={self.name} {layout} rate={PIPE_FORMAT.sample_rate} file="{self._path}" '
            f'source_properties="{description}"'
        )
        if not self._has_reader():  # The server refuses a pipe that it did not create.
            self._path.unlink(missing_ok=True)
        self._load(pulse, "module-pipe-source", arguments, on_pipewire)
        if not self._has_reader():
            raise DeviceError(
                f"the sound server cannot read {self._path}; set XDG_RUNTIME_DIR to a folder that "
                "has the same path for the server"
            )
        with contextlib.suppress(OSError):
            self._path.chmod(0o600)  # The server lets every user read and write it.
        self.pipe = str(self._path)

    def _has_reader(self) -> bool:
        with contextlib.suppress(OSError), self._open_pipe():
            return True
        return False

    def _open_pipe(self) -> Any:
        flags = os.O_WRONLY | getattr(os, "O_NONBLOCK", 0)
        return os.fdopen(os.open(self._path, flags), "wb", buffering=0)

    def _source(self, pulse: Any) -> Any:
        sources = [source for source in pulse.source_list() if source.name == self.name]
        return max(sources, key=lambda source: source.index, default=None)

    def _guard_loose_call(self, pulse: Any, call: Any) -> None:
        """Do what is left to do for a call that will follow the default."""
        if self._is_fallback and not self._holds_default:
            pulse.source_default_set(self.name)
            self._holds_default = True
        elif not (self._is_fallback or self._warned or call.resample_method == "peaks"):
            self._warned = True  # A mixer's meter, which is the one with "peaks", is no call.
            self._report(
                "warning",
                "a call could hear a newly plugged microphone for a moment, even if muted; make a "
                f"real microphone the default input, and choose '{self.description}' in the call",
            )

    def _take_back_calls(self, pulse: Any, source: Any, real: set[int]) -> None:
        """Move a call back if the server did move it to a microphone that was just plugged in."""
        now_s = time.monotonic()
        first_seen_s = now_s if self._default else -_JUST_PLUGGED_S
        self._plugged = {index: self._plugged.get(index, first_seen_s) for index in real}
        streams = [s for s in pulse.source_output_list() if s.index in self._known_calls]
        self._known_calls &= {stream.index for stream in streams}
        for stream in streams:
            if now_s - self._plugged.get(stream.source, -_JUST_PLUGGED_S) < _JUST_PLUGGED_S:
                with ignoring_gone():
                    pulse.source_output_move(stream.index, source.index)
            elif stream.source in real:
                self._known_calls.remove(stream.index)

    def _give_back_default(self, pulse: Any) -> None:
        if self._holds_default and (real := [s.name for s in pulse.source_list() if is_real(s)]):
            self._holds_default = False
            with ignoring_gone():
                pulse.source_default_set(
                    self.real_default if self.real_default in real else real[0]
                )

    def _hand_over(self, pulse: Any) -> None:
        *old, new = sorted(
            (source for source in pulse.source_list() if source.name == self.name),
            key=lambda source: source.index,
        )
        self._pinned.clear()
        for source in old:
            if _is_muted(source):
                _mute(pulse, [new], pulse.source_list)
            for call in _calls(pulse, source):
                with ignoring_gone():
                    pulse.source_output_move(call.index, new.index)

    def _remove(self, pulse: Any, name: str) -> None:
        self._carry_mute_over(pulse, name)
        super()._remove(pulse, name)

    def _carry_mute_over(self, pulse: Any, name: str) -> None:
        """The server will move the calls to the default source. Keep them muted if they are."""
        sources = pulse.source_list()
        calls = [c for s in sources if s.name == name and _is_muted(s) for c in _calls(pulse, s)]
        if not calls:
            return
        default = pulse.server_info().default_source_name
        real = [source for source in sources if is_real(source)]
        # If the default is about to go too, the server may choose any microphone.
        next_ones = [s for s in real if default in (s.name, name)]
        _mute(
            pulse, next_ones or calls, pulse.source_list if next_ones else pulse.source_output_list
        )
        what = " and ".join(f"'{s.description}'" for s in next_ones) or "its recording stream"
        self._report(
            "warning", f"a call was muted, so streamfilt muted {what}; unmute in the sound settings"
        )


def _calls(pulse: Any, source: Any) -> list[Any]:
    return [stream for stream in pulse.source_output_list() if stream.source == source.index]


def _is_muted(source: Any) -> bool:
    return bool(source.mute or not source.volume.value_flat)


def _mute(pulse: Any, targets: list[Any], listed: Callable[[], list[Any]]) -> None:
    """Mute sources or streams, and wait for it: PipeWire answers before it has taken effect."""
    for target in targets:
        with ignoring_gone():
            pulse.mute(target)
    indexes, deadline = {target.index for target in targets}, time.monotonic() + _MUTE_TIMEOUT_S
    while time.monotonic() < deadline and any(t.index in indexes and not t.mute for t in listed()):
        time.sleep(0.01)
