"""`streamfilt devices`: the audio devices that `live` can use."""

import json

import click

from streamfilt.cli.messages import print_data
from streamfilt.errors import DeviceError
from streamfilt.live.devices import DIRECTIONS, NO_DEVICES, Device
from streamfilt.render.text import printable


@click.command("devices")
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
def command(as_json: bool) -> None:
    """List audio devices.

    Give `live` a part of a device's name, or its index. A name may end in its host API, as in
    "USB, WASAPI". The desktop's own devices, on PipeWire or PulseAudio, are listed first.

    \b
    Examples:
      streamfilt devices
      streamfilt devices --json
    """
    from streamfilt.live.routing import list_devices

    devices = [device for device in list_devices() if not device.monitor_of]
    if as_json:
        print_data(json.dumps([_as_data(device) for device in devices], indent=2))
    elif devices:
        print_data(_table(devices))
    if not devices:
        raise DeviceError(NO_DEVICES)


def _as_data(device: Device) -> dict[str, object]:
    return {
        "index": device.number,
        "name": device.name,
        "host_api": device.host_api,
        "input_channels": device.input_channels,
        "output_channels": device.output_channels,
        "sample_rate": device.sample_rate,
        "default_input": device.is_default("input"),
        "default_output": device.is_default("output"),
        "id": device.id if device.on_desktop else None,
    }


def _table(devices: list[Device]) -> str:
    rows = [("Index", "Name", "In", "Out", "Rate", "Host API", "Default")]
    rows += [
        (
            str(device.number),
            printable(device.name),
            str(device.input_channels),
            str(device.output_channels),
            str(device.sample_rate),
            printable(device.host_api),
            ", ".join(way for way in DIRECTIONS if device.is_default(way)),
        )
        for device in sorted(devices, key=lambda device: not device.on_default_host)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip("><>>><<", widths, strict=True))
    return "\n".join(layout.format(*row).rstrip() for row in rows)
