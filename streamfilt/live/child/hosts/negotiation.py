"""Turns a request into an offer: the devices, their formats, and which outputs need a resampler."""

import os
from itertools import chain

from streamfilt.errors import DeviceError, UsageError
from streamfilt.extras import require_extra
from streamfilt.live.child.hosts import portaudio
from streamfilt.live.devices import (
    JACK,
    PIPEWIRE,
    PULSE_VARIABLES,
    PULSEAUDIO,
    Choice,
    Device,
    Direction,
    choose,
    is_silent,
    merge,
)
from streamfilt.live.protocol import PIPE_FORMAT, Format, Offer, Playback, StreamRequest

_COMMON_RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 176400, 192000)
_STEREO = 2


def negotiate(request: StreamRequest, file: Format | None) -> Offer:
    """Find the devices, and formats that they accept. `file` is the input file's format, if any."""
    devices = _find_devices(request, need_input=not file)
    source = devices.get("input")
    picks = tuple(channel - 1 for channel in request.input_channels or ())
    if file:
        audio = Format(file.sample_rate, len(picks) or file.channels)
    else:
        assert source
        opened = _input_channels(request, source)
        audio = Format(_input_rate(request, devices, opened), len(picks) or opened)
    if request.virtual_mic and audio.channels > _STEREO:
        raise UsageError(
            f"the virtual microphone takes 1 or 2 channels, but the input has {audio.channels}; "
            "choose them with --input-channels"
        )
    # With a file, the first output sets the pace.
    leader = source or devices.get("output") or request.virtual_mic
    output, virtual_mic = (
        _playback(request, device, audio, leader) if device and leader else None
        for device in (devices.get("output"), request.virtual_mic)
    )
    for playback in filter(None, [output, virtual_mic]):
        if playback.resampled or playback.format.sample_rate != audio.sample_rate:
            require_extra("resample", f"playing on '{playback.device.name}' with its own clock")
    used = list(devices.values())
    return Offer(source, audio, output, virtual_mic, picks, hint=_hint(request, used))


def _find_devices(request: StreamRequest, need_input: bool) -> dict[Direction, Device]:
    wanted: dict[Direction, Choice] = {"input": request.input} if need_input else {}
    if not is_silent(request.output):
        wanted["output"] = request.output
    if not wanted:
        return {}
    # PortAudio opens every device that it lists, so start it only if it may have the answer.
    if all(
        choice.on_desktop if isinstance(choice, Device) else choice is None and request.desktop
        for choice in wanted.values()
    ):
        listed = merge([], request.desktop)
    else:
        try:
            listed = merge(portaudio.query_devices(), request.desktop)
        except DeviceError:
            if not request.desktop:
                raise
            listed = merge([], request.desktop)
    chosen = choose(listed, wanted)
    for way, device in chosen.items():
        # Through ALSA's `pulse`, the server could swap the device that the variable names for
        # another, or pick the virtual microphone. Open the same device directly instead.
        variable = os.environ.get(PULSE_VARIABLES[way]) or None
        direct = variable or request.virtual_mic or any(d.monitor_of for d in chosen.values())
        if request.desktop and device.is_server_plugin and direct:
            chosen |= choose(merge([], request.desktop), {way: variable})
        elif wanted[way] is None and any(other.on_desktop for other in chosen.values()):
            chosen |= choose(merge([], request.desktop), {way: None})
    source = chosen.get("input")
    if source and request.virtual_mic and source.port == request.virtual_mic.port:
        raise DeviceError(
            f"'{source.name}' is this run's own virtual microphone, so it cannot be the input; "
            "choose a real microphone from 'streamfilt devices'"
        )
    if source and (target := chosen.get("output")):
        _refuse_loop(request, source, target)
    return chosen


def _refuse_loop(request: StreamRequest, source: Device, target: Device) -> None:
    def on_server(device: Device, way: Direction) -> Device:
        default = (d for d in request.desktop if d.is_default(way) and device.is_server_plugin)
        return next(default, device)

    if on_server(source, "input").hears(on_server(target, "output")):
        raise DeviceError(
            f"the input '{source.name}' hears what '{target.name}' plays, so the sound would go "
            "round in a loop; choose another --output, or filter the desktop with --virtual-speaker"
        )


def _input_channels(request: StreamRequest, device: Device) -> int:
    """Return the number of channels to open."""
    most = device.input_channels
    if request.input_channels:
        if (highest := max(request.input_channels)) > most:
            raise DeviceError(
                f"the input device '{device.name}' has no channel {highest}; "
                f"choose --input-channels from 1 to {most}"
            )
        return highest
    if not request.channels:
        return min(_STEREO, most)  # ALSA's software devices claim 32 or more.
    if request.channels > most and not request.adapt:
        raise _too_many(request.channels, device, "input")
    return min(request.channels, most)


def _input_rate(request: StreamRequest, devices: dict[Direction, Device], channels: int) -> int:
    """Return a rate that the input accepts, and that an output in its stream accepts too."""
    source, target = devices["input"], devices.get("output")
    rates = [request.sample_rate] if request.sample_rate else []
    if request.virtual_mic and request.virtual_mic.pipe and source.on_desktop:
        rates.append(PIPE_FORMAT.sample_rate)  # The server converts to it.
    if request.adapt or not rates:
        rates += _natural_rates(source)
    accepted = (r for r in dict.fromkeys(rates) if not _refusal(source, "input", channels, r))
    if not (first := next(accepted, None)):
        raise DeviceError(_explain(source, "input", channels, rates[0]))
    if not (target and _may_share_stream(request, source, target)):
        return first
    count = min(_STEREO, target.output_channels)
    shared = (r for r in chain([first], accepted) if not _refusal(target, "output", count, r))
    return next(shared, first)


def _natural_rates(device: Device) -> list[int]:
    # For a plugin PortAudio names 44100 Hz, whatever the server behind it runs at.
    first = [] if device.is_plugin else [device.sample_rate]
    return [*first, 48000, 44100, device.sample_rate, *_COMMON_RATES[::-1]]


def _playback(request: StreamRequest, device: Device, audio: Format, leader: Device) -> Playback:
    if device.pipe:
        return Playback(device, PIPE_FORMAT, resampled=False)
    if audio.channels > max(_STEREO, device.output_channels):
        raise _too_many(audio.channels, device, "output")
    channels = min(max(_STEREO, audio.channels), device.output_channels)
    shares = _may_share_stream(request, leader, device)
    if shares and not _refusal(device, "output", channels, audio.sample_rate):
        return Playback(device, Format(audio.sample_rate, channels), resampled=False)
    if request.resample == "never":
        fault = f"'{leader.name}' and '{device.name}' cannot share one stream"
        if shares:
            fault = _explain(device, "output", channels, audio.sample_rate)
        raise DeviceError(f"{fault}; use --resample auto")
    for rate in dict.fromkeys([*_natural_rates(device), audio.sample_rate]):
        if not _refusal(device, "output", channels, rate):
            return Playback(device, Format(rate, channels), resampled=True)
    raise DeviceError(_explain(device, "output", channels, device.sample_rate))


def _may_share_stream(request: StreamRequest, first: Device, second: Device) -> bool:
    """Whether two devices may run in one stream, with no resampler between them."""
    if first.host_api != second.host_api or request.resample == "always":
        return False
    if request.resample == "never" or first.host_api in (JACK, PIPEWIRE):
        return True  # These two servers run all devices on one clock.
    if first.is_server_plugin and second.is_server_plugin:
        # Without a sound server, ALSA's default may join two cards.
        return bool(request.desktop or request.input_file)
    same_device = (first.number, first.id) == (second.number, second.id)
    return same_device or bool(first.card and first.card == second.card)


def _hint(request: StreamRequest, devices: list[Device]) -> str | None:
    if request.latency or request.block_size or request.input_file:
        return None
    if any(d.is_server_plugin for d in devices) and request.desktop:
        return "for a lower delay, choose the devices by their names in 'streamfilt devices'"
    if any(d.host_api == PULSEAUDIO for d in devices):
        return "for a lower delay, try --latency 10ms, or use PipeWire in place of PulseAudio"
    if any(d.host_api == PIPEWIRE for d in devices) and not request.libpipewire:
        return "for a lower delay, try --latency 10ms; libpipewire failed, and --debug shows why"
    return None


def _too_many(channels: int, device: Device, direction: Direction) -> DeviceError:
    most = device.channels(direction)
    return DeviceError(
        f"the {direction} device '{device.name}' refuses {channels} channels; "
        f"it accepts up to {most}, so use --channels {most}"
    )


def _refusal(device: Device, direction: Direction, channels: int, rate: int) -> str | None:
    # A sound server converts any rate.
    return None if device.on_desktop else portaudio.refusal(device, direction, channels, rate)


def _explain(device: Device, direction: Direction, channels: int, rate: int) -> str:
    subject = f"the {direction} device '{device.name}'"
    known = sorted({*_COMMON_RATES, device.sample_rate})
    if accepted := [str(r) for r in known if not _refusal(device, direction, channels, r)]:
        return f"{subject} refuses {rate} Hz; it accepts {', '.join(accepted)} Hz"
    reason = str(_refusal(device, direction, channels, rate))
    way_out = portaudio.advice(reason, device if direction == "input" else None)
    return f"{subject} cannot be opened ({reason}); {way_out}"
