"""What the virtual microphone and the virtual speaker have in common.

Each is one module of the sound server, so other programs keep it while the audio process is
replaced. A lock file says which run owns it. The system releases the lock if the run is killed, and
the next run then takes the device over.
"""

import contextlib
import itertools
import os
import re
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO, Any, ClassVar

from streamfilt.errors import DeviceError
from streamfilt.live.devices import PIPEWIRE, Direction
from streamfilt.live.status import Reporter

# Version 0.1 also made a sink named "to_streamfilt", which a killed run may have left behind.
_NAME = r"(?:to_)?(streamfilt(?:_speaker)?(?:_\d+)?)"
_DEVICE_NAME = re.compile(rf"{_NAME}(?:\.monitor|\.silence)?")
_MODULE_ARGUMENT = re.compile(rf"(?:source|sink)_name={_NAME} ")
_CABLES = {
    "win32": "install VB-CABLE, and use 'CABLE Input' as {} and 'CABLE Output' as {}",
    "darwin": "install BlackHole, and use it as {} and as {}",
}


def owner_of(device_id: str) -> str | None:
    """Return the name of the virtual device that a source or a sink is part of, if any."""
    found = _DEVICE_NAME.fullmatch(device_id)
    return found[1] if found else None


def is_real(info: Any) -> bool:
    """Whether a source or a sink is neither one of streamfilt's nor the monitor of a sink."""
    return not (owner_of(info.name) or getattr(info, "monitor_of_sink_name", None))


def is_pipewire(server: Any) -> bool:
    return PIPEWIRE in server.server_name


class VirtualDevice(ABC):
    """Claims the first free name, such as `streamfilt`, or `streamfilt_2` beside another run.

    The methods that take `pulse`, a connection, are for the thread of the `SoundServer`.
    """

    kind: ClassVar[str]
    flag: ClassVar[str]
    direction: ClassVar[Direction]  # As other programs see it.
    first_name: ClassVar[str]

    def __init__(self, report: Reporter, name: str | None = None) -> None:
        is_linux = sys.platform == "linux"  # Tested directly, it would hide the rest from mypy.
        if not is_linux:
            raise self.unavailable()
        self._report = report
        self.in_use = False  # Whether a program is recording from it or playing to it.
        self.running = False  # Whether the server passes audio through it, for any reason.
        self._index: int | None = None  # The server's number for it.
        for number in itertools.count(1):
            suffix = f"_{number}" if number > 1 else ""
            self.name = name or self.first_name + suffix
            if file := _lock(self.name):
                break
            if name:
                raise DeviceError(f"another run is using '{name}'")
        assert file
        self._file = file
        self._real_default = file.readline(4096).decode(errors="replace").rstrip("\n")
        self.description = f"streamfilt {self.kind}{suffix.replace('_', ' ')}"

    @classmethod
    def unavailable(cls) -> DeviceError:
        ends = "--output", "the call's microphone"
        if cls.direction == "output":
            ends = "the system's output", "--input"
        way_out = _CABLES.get(
            sys.platform, "start one, or use ALSA's Loopback card (snd-aloop) or a JACK client"
        ).format(*ends)
        return DeviceError(f"{cls.flag} needs a PipeWire or PulseAudio server; {way_out}")

    @property
    def real_default(self) -> str:
        """The id of the last real device that was the default. It outlasts a killed run."""
        return self._real_default

    def _remember_default(self, device_id: str) -> None:
        if device_id != self.real_default:
            self._real_default = device_id
            with contextlib.suppress(OSError):
                self._file.seek(0)
                self._file.write(f"{device_id}\n".encode())

    def check_use(self, pulse: Any) -> None:
        """Update `in_use`, with a single request so that a sleeping run wakes soon."""
        if self.direction == "input":
            used = {s.source for s in pulse.source_output_list() if not s.corked}
        else:
            used = {s.sink for s in pulse.sink_input_list() if not s.corked}
        self.in_use = self._index in used

    @abstractmethod
    def maintain(self, pulse: Any) -> None:
        """Create the device if it is missing, and respond to whatever has changed."""

    def remove(self, pulse: Any) -> None:
        self._remove(pulse, self.name)

    def release(self) -> None:
        self._file.close()

    def _load(self, pulse: Any, module: str, arguments: str, on_pipewire: bool) -> None:
        """Make this the device's only module, and remove what killed runs have left."""
        present = _modules(pulse)
        for name in {name for name, _ in present} - {self.name}:
            if _is_speaker(name) == _is_speaker(self.name) and (abandoned := _lock(name)):
                with abandoned:
                    self._remove(pulse, name)
        old = [(name, m) for name, m in present if name == self.name]
        if any((m.name, m.argument) == (module, arguments) for _, m in old):
            return
        # Only PipeWire allows two devices of one name, so that programs never lose theirs.
        if old and not on_pipewire:
            self._remove(pulse, self.name)
        pulse.module_load(module, arguments)
        if old and on_pipewire:
            self._hand_over(pulse)
            _unload(pulse, old)

    def _remove(self, pulse: Any, name: str) -> None:
        _unload(pulse, _modules(pulse, name))

    def _hand_over(self, pulse: Any) -> None:  # noqa: B027
        """Prepare the device of a new module to replace the old one."""


def connect() -> Any:
    """Return a connection to the sound server, or raise an error if there is none."""
    import pulsectl

    pulse = pulsectl.Pulse("streamfilt", connect=False)
    with contextlib.ExitStack() as stack:
        stack.enter_context(pulse)
        pulse.connect(autospawn=False)
        stack.pop_all()
    return pulse


def runtime_folder() -> Path:
    return Path(os.environ.get("XDG_RUNTIME_DIR") or Path.home() / ".cache")


def ignoring_gone() -> contextlib.suppress:
    """A context for a request about a stream or a device, which may end at any moment."""
    import pulsectl

    return contextlib.suppress(pulsectl.PulseOperationFailed, pulsectl.PulseIndexError)


def _is_speaker(name: str) -> bool:
    return "speaker" in name


def _modules(pulse: Any, only: str | None = None) -> list[tuple[str, Any]]:
    found = ((_MODULE_ARGUMENT.match(m.argument or ""), m) for m in pulse.module_list())
    return [(match[1], module) for match, module in found if match and only in (None, match[1])]


def _unload(pulse: Any, modules: list[tuple[str, Any]]) -> None:
    # A source goes first. Without its sink, the server would connect it to a real microphone.
    for _, module in sorted(modules, key=lambda entry: "source" not in entry[1].name):
        with ignoring_gone():
            pulse.module_unload(module.index)


def _lock(name: str) -> IO[bytes] | None:
    """Return the open lock file of a virtual device, or None if another run holds it."""
    if sys.platform == "win32":
        raise DeviceError("a virtual device needs Linux")
    import fcntl

    folder = runtime_folder()
    path = folder / f"{name}{'' if _is_speaker(name) else '-microphone'}.lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0)
    except OSError as problem:
        raise DeviceError(
            f"cannot create the virtual device's lock file in {folder}: {problem.strerror}; "
            "set XDG_RUNTIME_DIR to a writable folder"
        ) from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file
