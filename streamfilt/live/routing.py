"""Decides which devices a run opens next: the same ones as before, or the new defaults."""

import contextlib
import threading
from collections.abc import Callable, Sequence

from streamfilt.config import Live
from streamfilt.errors import DeviceError, UsageError
from streamfilt.live.audio_process import list_portaudio_devices
from streamfilt.live.desktop.microphone import VirtualMic
from streamfilt.live.desktop.server import SoundServer
from streamfilt.live.desktop.speaker import VirtualSpeaker
from streamfilt.live.desktop.virtual import VirtualDevice
from streamfilt.live.devices import (
    CORE_AUDIO,
    DIRECTIONS,
    WASAPI,
    Choice,
    Device,
    Direction,
    choose,
    find_again,
    is_silent,
    merge,
)
from streamfilt.live.protocol import Offer, StreamRequest
from streamfilt.live.status import Reporter

_POLLED_HOSTS = (WASAPI, CORE_AUDIO)  # PortAudio passes on no news of their default devices.
DEFAULTS_POLL_S = 3.0


class Router:
    """`live` is the last `[live]` table that worked, and `offer` is what it opened.

    `on_news` is called from another thread when the sound server reports a change.
    """

    def __init__(
        self,
        live: Live,
        input_file: str | None,
        stopping: threading.Event,
        report: Reporter,
        on_news: Callable[[], None],
    ) -> None:
        self.live = live
        self.offer: Offer | None = None
        self.chosen: dict[Direction, Device] = {}  # The offer's, and a monitor that is unplugged.
        self.mic: VirtualMic | None = None
        self.speaker: VirtualSpeaker | None = None
        self._input_file, self._stopping, self._report = input_file, stopping, report
        self._server = SoundServer(stopping.is_set, on_news)
        self._polled: Sequence[Device] = ()
        self._poller = threading.Thread(target=self._poll, name="streamfilt-defaults", daemon=True)
        self._refused_default = ""

    @property
    def virtual(self) -> list[VirtualDevice]:
        return [device for device in (self.mic, self.speaker) if device]

    def request(self, live: Live, libpipewire: bool) -> StreamRequest:
        """Create the virtual device if it is missing, and return what the child must open."""
        choices = self._choices(live)
        # An existing virtual device stays until the new settings have proved to work.
        if live.virtual_mic:
            self.mic = self.mic or VirtualMic(self._report)
            self.mic.libpipewire = libpipewire
        if live.virtual_speaker:
            self.speaker = self.speaker or VirtualSpeaker(self._report)
        desktop: tuple[Device, ...] = ()
        if choices or self.virtual:
            self._server.scan(self.virtual)
            desktop = self._desktop(live)
        for way, last in self.chosen.items():
            # Indexes can change, so an unchanged choice reopens the same device.
            unchanged_choice = getattr(live, way) == getattr(self.live, way)
            if way in choices and way in self._choices(self.live) and unchanged_choice:
                choices[way] = self._successor(way, last, desktop) if choices[way] is None else last
        output, channels = choices.get("output"), live.channels
        if live.virtual_mic and isinstance(output, Device) and "input" in choices:
            if not output.on_desktop:
                self._polled = list_portaudio_devices()
            if not self._find("output", output):  # The call goes on without its monitor.
                del choices["output"]
        if live.virtual_speaker:
            monitor, choices["output"] = self._speaker_ends(output, desktop)
            choices["input"], channels = monitor, monitor.input_channels
            desktop = self._desktop(live)
        for way, choice in choices.items():
            if isinstance(choice, Device) and choice.on_desktop:
                choose(desktop, {way: choice})  # Fail now, without starting a process.
        unchanged = self.offer if live == self.live else None
        return StreamRequest(
            choices.get("input"),
            choices.get("output", "none"),
            self._input_file,
            live.sample_rate or _earlier_rate(unchanged, choices.get("input"), desktop),
            channels,
            live.block_size,
            live.latency,
            adapt=bool(unchanged),
            input_channels=live.input_channels,
            resample=live.resample,
            desktop=desktop,
            virtual_mic=self._mic_as_output() if live.virtual_mic else None,
            libpipewire=libpipewire,
        )

    def opened(self, live: Live, offer: Offer) -> None:
        devices = offer.input, offer.output.device if offer.output else None
        chosen = {way: device for way, device in zip(DIRECTIONS, devices, strict=True) if device}
        if "output" in self._choices(live) and not offer.output:
            chosen["output"] = self.chosen["output"]
        if self.speaker and live.virtual_speaker:
            self.speaker.claims_default = not (self.offer and self.live.virtual_speaker)
            self.speaker.keeps_default = live.output is None
        self.live, self.offer, self.chosen, self._polled = live, offer, chosen, ()
        if self.virtual:
            self.mic = self.mic if live.virtual_mic else None
            self.speaker = self.speaker if live.virtual_speaker else None
            self.set_feeding(True)
            with contextlib.suppress(DeviceError):  # A slow server catches up later.
                self._server.scan(self.virtual)
        if self._needs_polling() and self._poller.ident is None:
            self._poller.start()

    def following(self) -> dict[Direction, Device]:
        """Return the devices that are in use as the system's defaults, and change with them."""
        choices = self._choices(self.live)
        return {
            way: device
            for way, device in self.chosen.items()
            if (way, None) in choices.items()
            and (device.on_desktop or device.host_api in _POLLED_HOSTS)
        }

    def is_outdated(self) -> bool:
        """Whether a default has changed, or a monitor that was left out has returned."""
        assert self.offer
        for way, device in self.following().items():
            devices = self._desktop(self.live) if device.on_desktop else self._polled
            default = _default(devices, way, device.host_api)
            if default and default != find_again(devices, way, device):
                return True
        return not self.offer.output and self.find_output() is not None

    def check_devices(self) -> None:
        """Raise an error if a desktop device has changed. An open stream notices that itself."""
        assert self.offer
        for way, device in self.chosen.items():
            in_use = device.on_desktop and device in self.offer.devices
            if in_use and not device.opens_like(self._find(way, device)):
                raise DeviceError(f"the {way} device '{device.name}' was disconnected")
        if (mic := self.offer.virtual_mic) and mic.device.node != self._mic_as_output().node:
            raise DeviceError("the sound server has replaced the virtual microphone")

    def find_output(self) -> Device | None:
        """Return the chosen output as it is listed now, or None if it is not connected."""
        return self._find("output", self.chosen["output"]) if "output" in self.chosen else None

    def set_feeding(self, on: bool) -> None:
        """Say whether the audio process is there to feed the virtual microphone."""
        if self.mic:
            self.mic.silent = not on
            self._server.interrupt()

    def close(self) -> None:
        self._server.close()

    def _choices(self, live: Live) -> dict[Direction, Choice]:
        if live.virtual_speaker:
            _check_speaker_settings(live, self._input_file)
            return {"output": live.output}
        choices: dict[Direction, Choice] = {} if self._input_file else {"input": live.input}
        if not (is_silent(live.output) or (live.output is None and live.virtual_mic)):
            choices["output"] = live.output
        return choices

    def _find(self, way: Direction, device: Device) -> Device | None:
        return find_again(self._server.devices if device.on_desktop else self._polled, way, device)

    def _mic_as_output(self) -> Device:
        mic = self.mic
        assert mic
        if not (source := next((d for d in self._server.devices if d.id == mic.name), None)):
            raise DeviceError("the sound server does not list the virtual microphone")
        return source._replace(output_channels=source.input_channels, pipe=mic.pipe, node=mic.node)

    def _speaker_ends(self, choice: Choice, desktop: Sequence[Device]) -> tuple[Device, Device]:
        """Fit the virtual speaker to the chosen output. Return its monitor, and that output."""
        assert self.speaker
        by_index = isinstance(choice, int) or (isinstance(choice, str) and choice.isdecimal())
        listed = _with_portaudio(desktop) if by_index else merge([], desktop)
        output = choose(listed, {"output": choice})["output"]
        if output.secondary or not output.on_desktop:
            raise DeviceError(
                f"the virtual speaker cannot play on '{output.name}'; "
                "choose one of the desktop's real outputs from 'streamfilt devices'"
            )
        self.speaker.output = output.id
        devices, name = self._server.scan(self.virtual), self.speaker.name
        if not (monitor := next((d for d in devices if d.monitor_of == name), None)):
            raise DeviceError("the sound server does not list the virtual speaker")
        return monitor, output

    def _successor(self, way: Direction, last: Device, desktop: Sequence[Device]) -> Device:
        """Return the device to open in place of `last`, which was opened as the default."""
        return _default(desktop if last.on_desktop else self._polled, way, last.host_api) or last

    def _desktop(self, live: Live) -> tuple[Device, ...]:
        """Return the server's devices, with any default that this run must not use replaced."""
        devices = self._server.devices
        for way in DIRECTIONS:
            default = next((device for device in devices if device.is_default(way)), None)
            if default and (usable := self._usable(live, way, default, devices)) != default:
                devices = tuple(
                    d._replace(host_default_for=(way,) * (d == usable)) if d.channels(way) else d
                    for d in devices
                )
        return devices

    def _usable(
        self, live: Live, way: Direction, default: Device, devices: Sequence[Device]
    ) -> Device | None:
        """Return the server's default, or what stands in for it."""
        virtual = next((device for device in self.virtual if device.direction == way), None)
        real = [device for device in devices if device.channels(way) and not device.secondary]
        last, source = self.chosen.get(way), self.chosen.get("input")
        if virtual and default.secondary:
            remembered = [device for device in real if device.id == virtual.real_default]
            return next(
                filter(None, [*remembered, last and find_again(real, way, last), *real]), None
            )
        if way == "output" and last and source and source.hears(default) and live == self.live:
            if live.output is None and self._refused_default != default.id:
                self._refused_default = default.id
                self._report(
                    "warning",
                    f"not following the default output to '{default.name}': the input is what it "
                    "plays, so the sound would go round in a loop",
                )
            return find_again(devices, way, last)
        if default.monitor_of:  # The server falls back on one when the last microphone goes.
            if last:
                return find_again(devices, way, last)
            speakers = (device for device in devices if device.is_default("output"))
            if live.output is None and any(map(default.hears, speakers)):
                return next(iter(real), None)
        return default

    def _needs_polling(self) -> bool:
        if self.offer and not self.offer.output and (monitor := self.chosen.get("output")):
            return not monitor.on_desktop
        return any(device.host_api in _POLLED_HOSTS for device in self.following().values())

    def _poll(self) -> None:
        while not self._stopping.wait(DEFAULTS_POLL_S):
            if self._needs_polling():
                with contextlib.suppress(DeviceError):
                    self._polled = list_portaudio_devices()


def _check_speaker_settings(live: Live, input_file: str | None) -> None:
    clashes = {
        "--input": live.input is not None or input_file,
        "--virtual-mic": live.virtual_mic,
        "--channels": live.channels,
        "--input-channels": live.input_channels,
        "--output none": is_silent(live.output),
    }
    if flag := next((flag for flag, given in clashes.items() if given), None):
        raise UsageError(
            "--virtual-speaker filters all that the desktop plays, so it cannot be combined with "
            f"{flag}; leave that out, or start a second run for it"
        )


def _earlier_rate(earlier: Offer | None, source: Choice, desktop: Sequence[Device]) -> int | None:
    """Keep the rate, which the filter and a recording fit, unless the input has more to give."""
    if not earlier:
        return None
    found = find_again(desktop, "input", source) if isinstance(source, Device) else None
    return max(earlier.format.sample_rate, found.sample_rate if found else 0)


def _default(devices: Sequence[Device], way: Direction, host_api: str) -> Device | None:
    return next((d for d in devices if d.host_api == host_api and way in d.host_default_for), None)


def list_devices() -> list[Device]:
    """Return PortAudio's devices and the desktop's, with the indexes that `live` takes."""
    with contextlib.closing(SoundServer()) as server:
        return _with_portaudio(server.scan())


def _with_portaudio(desktop: Sequence[Device]) -> list[Device]:
    try:
        return merge(list_portaudio_devices(), desktop)
    except DeviceError:
        if not desktop:
            raise
        return merge([], desktop)
