"""Choosing devices from a list: by index, by part of a name, by default, or as used before."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from streamfilt.errors import DeviceError

Direction = Literal["input", "output"]
DIRECTIONS: tuple[Direction, ...] = ("input", "output")

# Values of `Device.host_api`. The first two are the desktop's; the others are PortAudio's.
PIPEWIRE, PULSEAUDIO = "PipeWire", "PulseAudio"
ALSA, JACK, CORE_AUDIO = "ALSA", "JACK Audio Connection Kit", "Core Audio"
WASAPI, MME = "Windows WASAPI", "MME"

# PulseAudio's clients take their devices from these, if they are set.
PULSE_VARIABLES = {"input": "PULSE_SOURCE", "output": "PULSE_SINK"}

NO_DEVICES = (
    "no audio device was found; connect one or start the sound server, "
    "or try a file with: streamfilt live --input FILE --output none"
)

_HOST_WORD = r"(pipewire|pulseaudio|alsa|jack|core ?audio|wasapi|mme|directsound|wdm-ks|asio)"
_NAME_THEN_HOST = re.compile(
    rf"(.+?)[\s,]+\(?(?:windows )?{_HOST_WORD}(?: audio connection kit)?\)?"
)


class Device(NamedTuple):
    number: int
    name: str
    host_api: str
    input_channels: int
    output_channels: int
    sample_rate: int
    host_default_for: tuple[Direction, ...] = ()
    on_default_host: bool = False
    id: str = ""  # The sound server's name for it, or ALSA's for its card.
    port: str = ""  # Where it is plugged in.
    card: str = ""  # ALSA's number for its card.
    positions: tuple[int, ...] = ()  # Of its channels, in PulseAudio's numbering.
    monitor_of: str = ""  # The id of the output that it repeats.
    plays_on: str = ""  # The id of the output behind one of the server's own filters.
    secondary: bool = False  # A monitor or a virtual device: matched only if nothing else is.
    twins: tuple[str, ...] = ()  # The names of other devices of its model, when it was chosen.
    # How to feed the virtual microphone: through a named pipe, or a link to a node of PipeWire's.
    pipe: str = ""
    node: int = 0

    def channels(self, direction: Direction) -> int:
        return self.input_channels if direction == "input" else self.output_channels

    @property
    def on_desktop(self) -> bool:
        """Whether it is opened through the desktop's sound server, rather than PortAudio."""
        return self.host_api in (PIPEWIRE, PULSEAUDIO) and bool(self.id)

    @property
    def is_plugin(self) -> bool:
        """Whether this is an ALSA software device, such as `pulse`, rather than a card."""
        return self.host_api == ALSA and "(hw:" not in self.name

    @property
    def is_server_plugin(self) -> bool:
        """Whether this is an ALSA device that may lead to the sound server's default device."""
        return self.host_api == ALSA and self.name in ("default", "pulse", "pipewire")

    def hears(self, output: "Device") -> bool:
        """Whether this input is the monitor of `output`, or of a sink that `output` may play on."""
        is_virtual_speaker = output.secondary  # It can move to any output.
        return bool(self.monitor_of) and (
            is_virtual_speaker or self.monitor_of in (output.id, output.plays_on)
        )

    def opens_like(self, other: "Device | None") -> bool:
        """Whether a stream that was set up for this desktop device also fits `other`."""
        return other is not None and (self.id, self.positions) == (other.id, other.positions)

    def is_default(self, direction: Direction) -> bool:
        return self.on_default_host and direction in self.host_default_for


Choice = Device | str | int | None


def is_silent(output: Choice) -> bool:
    return isinstance(output, str) and output.strip().casefold() == "none"


def merge(portaudio: Sequence[Device], desktop: Sequence[Device]) -> list[Device]:
    """Number the desktop's devices after PortAudio's, whose indexes then stay as they are."""
    merged = [d._replace(on_default_host=d.on_default_host and not desktop) for d in portaudio]
    return merged + [d._replace(number=n) for n, d in enumerate(desktop, len(merged))]


def choose(devices: Sequence[Device], wanted: dict[Direction, Choice]) -> dict[Direction, Device]:
    """Return one device for each direction in `wanted`, on one host API if possible."""
    found = {way: _candidates(devices, way, choice) for way, choice in wanted.items()}
    ranked = sorted(devices, key=lambda device: not device.on_default_host)
    hosts = list(dict.fromkeys(device.host_api for device in ranked))
    common = [h for h in hosts if all(any(d.host_api == h for d in c) for c in found.values())]
    chosen = {}
    for way, candidates in found.items():
        usable = [d for host in common or hosts for d in candidates if d.host_api == host]
        best = [d for d in usable if d.host_api == usable[0].host_api]
        # One device is often listed under several host APIs. On Windows every device is.
        others = best[0].host_api != WASAPI and any(d.name != best[0].name for d in usable)
        if wanted[way] is not None and (len(best) > 1 or others):
            raise DeviceError(
                f"{_label(wanted[way])} matches several {way} devices: {_listed(usable)}; "
                "give more of the name, or the index"
            )
        twins = tuple(d.name for d in _same_model(devices, way, best[0]) if d != best[0])
        earlier = wanted[way]
        chosen[way] = best[0]._replace(
            twins=twins or (earlier.twins if isinstance(earlier, Device) else ())
        )
    return chosen


def find_again(devices: Sequence[Device], direction: Direction, known: Device) -> Device | None:
    """Return the device that is `known`, whatever its index is now. Never return its twin."""
    family = _same_model(devices, direction, known)
    if known.port and (same := [d for d in family if d.port == known.port]):
        return next((d for d in same if d.id == known.id), same[0])
    if known.port and known.twins:
        return None  # Twins swap their names and ids when they are connected in another order.
    if known.id:
        pool = [d for d in devices if d.channels(direction)] if known.on_desktop else family
        return next((d for d in pool if d.id == known.id), None)
    if known.name in known.twins:  # Only the index tells them apart, and only if none is missing.
        same = [d for d in family if d.number == known.number and len(family) > len(known.twins)]
    elif not (same := [d for d in family if d.name == known.name]):
        renamed = [d for d in family if d.name not in known.twins]
        same = renamed if len(family) == len(known.twins) + 1 and len(renamed) == 1 else []
    return next((d for d in same if d.number == known.number), same[0] if same else None)


def _candidates(devices: Sequence[Device], direction: Direction, choice: Choice) -> list[Device]:
    if isinstance(choice, Device):
        if device := find_again(devices, direction, choice):
            return [device]
        raise DeviceError(f"the {direction} device {_label(choice)} is not connected")
    able = [d for d in devices if d.channels(direction)]
    if found := _matches(able, direction, choice):
        return found
    if not devices:
        raise DeviceError(NO_DEVICES)
    if not (primary := [d for d in able if not d.secondary]):
        instead = "--input FILE" if direction == "input" else "--output none"
        raise DeviceError(f"no {direction} device was found; connect one, or use {instead}")
    fault = f"no {direction} device matches {_label(choice)}"
    raise DeviceError(f"{fault}; choose from {_listed(primary)}")


def _matches(able: list[Device], direction: Direction, choice: str | int | None) -> list[Device]:
    if choice is None:
        return [d for d in able if direction in d.host_default_for]
    if isinstance(choice, int) or choice.isdecimal():
        return [d for d in able if d.number == int(choice)]
    text = _folded(choice).strip()
    found = _named(able, text)
    if not found and (parts := _NAME_THEN_HOST.fullmatch(text)):
        host = parts[2].replace(" ", "")
        on_host = [d for d in able if host in d.host_api.casefold().replace(" ", "")]
        found = _named(on_host, parts[1])
    return found


def _named(able: list[Device], text: str) -> list[Device]:
    """Match a whole name, or else a part of one."""
    whole = [
        d
        for d in able
        if text == _folded(d.name).strip() or (d.on_desktop and text == d.id.lower())
    ]
    parts = [d for d in able if text in _folded(d.name)]
    renamed = [d for d in able if text in _folded(_model(d))]
    found = whole or [d for d in parts if not d.secondary] or parts or renamed
    # The desktop's entry replaces PortAudio's for the same device. PortAudio's other devices win
    # over the desktop's, so that a name means the same with and without a sound server.
    desktop = [d for d in found if d.on_desktop]
    others = [d for d in found if not any(_is_same_hardware(d, entry) for entry in desktop)]
    return others or desktop


def _folded(name: str) -> str:
    """Return the name without differences of case, or of how accents are encoded."""
    return unicodedata.normalize("NFKC", name).casefold()


def _is_same_hardware(device: Device, desktop: Device) -> bool:
    if device.host_api == JACK:  # Under pw-jack.
        return device.name.startswith(desktop.name)
    return device.on_desktop or bool(device.card and device.card == desktop.card)


def _same_model(devices: Sequence[Device], direction: Direction, known: Device) -> list[Device]:
    able = (d for d in devices if d.host_api == known.host_api and d.channels(direction))
    return [d for d in able if _model(d) == _model(known)]


def _model(device: Device) -> str:
    """Return the name without ALSA's card number or Windows's "2- ", which depend on the port."""
    return re.sub(r"(?<=\(hw:)\d+|(?<=\()\d+- ", "", device.name)


def _label(choice: Choice) -> str:
    if choice is None:
        return "the system's default"
    return f"'{choice.name if isinstance(choice, Device) else choice}'"


def _listed(devices: Sequence[Device]) -> str:
    return ", ".join(f"{d.number} '{d.name}' ({d.host_api})" for d in devices)
