"""Keeps the sound server's list of devices up to date, and the virtual devices in place.

One thread makes every call to the server, since a server that hangs would block the caller.
"""

import contextlib
import functools
import logging
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from streamfilt.errors import DeviceError
from streamfilt.live.desktop.microphone import VirtualMic
from streamfilt.live.desktop.virtual import VirtualDevice, connect, is_pipewire, owner_of
from streamfilt.live.devices import (
    PIPEWIRE,
    PULSE_VARIABLES,
    PULSEAUDIO,
    Device,
    Direction,
)

_LOG = logging.getLogger("streamfilt.live")
_REPLY_TIMEOUT_S = 10.0
_CLOSE_TIMEOUT_S = 3.0
_POLL_S = 0.01
_IDLE_S, _SILENCE_S = 1.0, 0.02
_RETRY_S = 1.0
_USUAL_RATE = 48000


class SoundServer:
    """`devices` is empty while there is no server. It follows the server from the first `scan`.

    `on_change` is called from its thread, after `devices` or a virtual device may have changed.
    """

    def __init__(
        self,
        cancelled: Callable[[], bool] = lambda: False,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.devices: tuple[Device, ...] = ()
        self._cancelled, self._on_change = cancelled, on_change
        self._wanted: Sequence[VirtualDevice] = ()
        self._owned: list[VirtualDevice] = []  # Including those that are still to be removed.
        self._closing = self._changed = False
        self._scans_asked = self._scans_done = 0
        self._problem: DeviceError | None = None
        self._pulse: Any = None
        self._pulse_lock, self._asked = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="streamfilt-desktop", daemon=True)

    def scan(self, virtual: Sequence[VirtualDevice] = ()) -> tuple[Device, ...]:
        """Create these virtual devices, remove others, and return the devices as they are now."""
        if sys.platform == "linux":
            self._wanted = virtual
            self._owned += [device for device in virtual if device not in self._owned]
            self._scans_asked += 1
            if self._thread.ident is None:
                self._thread.start()
            deadline = time.monotonic() + _REPLY_TIMEOUT_S
            while self._scans_done < self._scans_asked:
                if self._cancelled() or time.monotonic() > deadline:
                    raise DeviceError("the sound server is not responding; try restarting it")
                self.interrupt()
                time.sleep(_POLL_S)
        if virtual and self._problem:
            raise self._problem
        return self.devices

    def interrupt(self) -> None:
        """End the thread's wait for news. If this comes just before the wait, it has no effect."""
        self._asked.set()
        with self._pulse_lock:
            if self._pulse:
                self._pulse.event_listen_stop()

    def close(self) -> None:
        """Remove the virtual devices and disconnect."""
        self._wanted = ()
        self._scans_asked += bool(self._owned)
        self._closing = True
        deadline = time.monotonic() + _CLOSE_TIMEOUT_S
        while self._thread.is_alive() and time.monotonic() < deadline:
            self.interrupt()
            self._thread.join(_POLL_S)

    def _is_done(self) -> bool:
        return self._closing and self._scans_done == self._scans_asked

    def _run(self) -> None:
        retry_at = math.inf  # A server that has never answered is tried only on request.
        while not self._is_done():
            if (asked := self._scans_asked) == self._scans_done and time.monotonic() < retry_at:
                self._asked.wait(_RETRY_S)
                self._asked.clear()
                continue
            try:
                _keep_sample_rates()
                with connect() as pulse:
                    retry_at = 0
                    self._follow(pulse)
            except Exception as problem:  # No library, no server, or a server that has quit.
                _LOG.debug("no connection to a sound server: %r", problem)
                self.devices = ()
                self._problem = DeviceError("the sound server is not running")
                if retry_at == math.inf and (wanted := self._wanted):
                    self._problem = wanted[0].unavailable()
                self._scans_done = max(asked, self._scans_done)
                retry_at = max(retry_at, time.monotonic() + _RETRY_S)
                self._on_change()
        for device in self._owned:
            device.release()

    def _follow(self, pulse: Any) -> None:
        pulse.event_callback_set(self._note_event)
        pulse.event_mask_set("sink", "source", "server", "sink_input", "source_output")
        self._pulse, self._changed = pulse, True
        try:
            while not self._is_done():
                mics = [device for device in self._wanted if isinstance(device, VirtualMic)]
                writes_silence = any(mic.write_silence() for mic in mics)
                if (asked := self._scans_asked) > self._scans_done or self._changed:
                    self._changed = False
                    for device in self._wanted:
                        if not device.in_use:
                            device.check_use(pulse)
                            self._on_change()
                    self._maintain(pulse)
                    self.devices = _list_devices(pulse)
                    self._scans_done = asked
                    self._on_change()
                else:
                    pulse.event_listen(timeout=_SILENCE_S if writes_silence else _IDLE_S)
        finally:
            with self._pulse_lock:
                self._pulse = None

    def _note_event(self, event: Any) -> None:
        # Only a virtual device cares about streams and volumes, whose events come in bursts.
        device_came_or_went = event.facility in ("sink", "source") and event.t != "change"
        if self._wanted or device_came_or_went or event.facility == "server":
            self._changed = True
            self.interrupt()

    def _maintain(self, pulse: Any) -> None:
        import pulsectl

        problem = None
        for device in list(self._owned):
            try:
                if device in self._wanted:
                    device.maintain(pulse)
                else:
                    device.remove(pulse)
                    device.release()
                    self._owned.remove(device)
            except DeviceError as error:
                problem = error
            except pulsectl.PulseError as error:
                problem = DeviceError(
                    f"the sound server refused to create the virtual {device.kind} ({error}); "
                    "allow it to load modules, or use a virtual device of your own"
                )
        self._problem = problem


@functools.cache
def _keep_sample_rates() -> None:
    """Make pulsectl copy each sample rate while its C struct is valid.

    There is no public way: it gives no rate for the server, and a device's `sample_spec` points to
    freed memory. If a later version drops this hook, `_rate` does without it.
    """
    import pulsectl

    with contextlib.suppress(AttributeError):
        base = pulsectl.pulsectl.PulseObject
        original = base._init_from_struct

        def copy_rate(info: Any, struct: Any) -> None:
            original(info, struct)
            with contextlib.suppress(AttributeError):
                info.sample_rate = struct.sample_spec.rate

        base._init_from_struct = copy_rate


def _rate(info: Any) -> int:
    return getattr(info, "sample_rate", _USUAL_RATE)  # Any rate works: the server converts it.


def _list_devices(pulse: Any) -> tuple[Device, ...]:
    server = pulse.server_info()
    on_pipewire = is_pipewire(server)
    defaults = {"input": server.default_source_name, "output": server.default_sink_name}

    def device(direction: Direction, info: Any) -> Device:
        properties, owner = info.proplist, owner_of(info.name)
        is_monitor = direction == "input" and bool(info.monitor_of_sink_name)
        default = os.environ.get(PULSE_VARIABLES[direction]) or defaults[direction]
        return Device(
            number=0,
            name=info.description or info.name,
            host_api=PIPEWIRE if on_pipewire else PULSEAUDIO,
            input_channels=info.channel_count if direction == "input" else 0,
            output_channels=info.channel_count if direction == "output" else 0,
            # PipeWire converts every device to the rate of its graph.
            sample_rate=_rate(server if on_pipewire else info),
            host_default_for=(direction,) if info.name == default else (),
            on_default_host=True,
            id=info.name,
            port=owner
            or properties.get("device.bus_path")
            or properties.get("device.bus-path", ""),
            card=properties.get("alsa.card", ""),
            positions=tuple(info.channel_list_raw),
            monitor_of=info.monitor_of_sink_name if is_monitor else "",
            plays_on="" if direction == "input" else properties.get("device.master_device", ""),
            secondary=is_monitor or bool(owner),
        )

    def by_priority(infos: list[Any]) -> list[Any]:
        return sorted(infos, key=lambda info: -_priority(info))

    devices = [device("input", info) for info in by_priority(pulse.source_list())]
    devices += [device("output", info) for info in by_priority(pulse.sink_list())]
    # Last come the devices that are not listed, so that the others' indexes have no gaps.
    return tuple(sorted(devices, key=lambda device: (bool(device.monitor_of), device.secondary)))


def _priority(info: Any) -> int:
    text = info.proplist.get("priority.session", "")
    return int(text) if text.isdecimal() else 0
