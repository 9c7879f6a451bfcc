"""Makes a source the chosen one of a recording stream, which then stays when the default changes.

A move in a mixer does that, unless it is to the default source: both servers take such a move to
mean "follow the default". So the default needs another way, and a system may lack it.
"""

import contextlib
import subprocess
from typing import Any

from streamfilt.live.desktop.virtual import ignoring_gone

_RESTORE_ID = "module-stream-restore.id"
_TIMEOUT_S = 2


def pin(pulse: Any, stream: Any, source: Any, on_pipewire: bool) -> None:
    """Pin a stream to the source that it records from, which is not the default."""
    with ignoring_gone():
        if on_pipewire:
            pulse.source_output_move(stream.index, source.index)
            return
        # PulseAudio ignores a move to the same source, so go by way of a silent one.
        name = f"{source.name}.silence"
        module = pulse.module_load("module-null-source", f"source_name={name}")
        try:
            pulse.source_output_move(stream.index, pulse.get_source_by_name(name).index)
            pulse.source_output_move(stream.index, source.index)
        finally:
            pulse.module_unload(module)


def pin_to_default(pulse: Any, stream: Any, source: Any, on_pipewire: bool) -> bool:
    """Do the same for the default source, and return whether that was possible."""
    if on_pipewire:
        target = "target.object", source.proplist["object.serial"], "Spa:Id"
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            command = ["pw-metadata", stream.proplist["object.id"], *target]
            subprocess.run(command, capture_output=True, timeout=_TIMEOUT_S, check=True)
            return True
        return False
    # PulseAudio applies the entry to all of the program's streams, so it must change none of them.
    name = stream.proplist.get(_RESTORE_ID)
    streams = (s for s in pulse.source_output_list() if s.proplist.get(_RESTORE_ID) == name)
    if name and all(_settings(other) == _settings(stream) for other in streams):
        entry = {"volume": stream.volume, "channel_list": stream.channel_list, "mute": stream.mute}
        with ignoring_gone():
            pulse.stream_restore_write(name, "replace", True, device=source.name, **entry)
            return True
    return False


def _settings(stream: Any) -> tuple[int, bool, float]:
    return stream.source, stream.mute, stream.volume.value_flat
