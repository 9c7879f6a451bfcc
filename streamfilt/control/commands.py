"""What can be asked of a run. The terminal and HTTP both call these, with plain data.

This module needs no extra package.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from streamfilt.config import Config, Live, parse_config
from streamfilt.config.automation import no_such_stage
from streamfilt.config.faults import config_error
from streamfilt.config.model import Model, parse
from streamfilt.config.quantities import SECONDS
from streamfilt.config.rules import DeviceName, Number, Switch
from streamfilt.config.stages import read_changes
from streamfilt.errors import ConfigError, DeviceError, Problem
from streamfilt.live import LiveFilter
from streamfilt.live.devices import DIRECTIONS, Device
from streamfilt.live.learning import with_findings


class NoSuchStageError(ConfigError):
    """A stage's number is beyond the chain."""


class StaleConfigError(ConfigError):
    """The config is no longer the one that the caller read."""


class LearnOptions(Model):
    """How long to listen, and whether to use the result."""

    seconds: Annotated[float, Number("How long to listen.", SECONDS, least=1, most=30)] = 6.0
    apply: Annotated[bool, Switch("False only reports the findings.")] = True


class DeviceChoice(Model):
    """The devices to switch to. Null is the system's default, and a missing key changes nothing."""

    input: Annotated[str | int | None, DeviceName("Part of a name, or an index.")] = None
    output: Annotated[str | int | None, DeviceName("Part of a name, an index, or none.")] = None


def etag_of(config: Config) -> str:
    """Hash the content, so that the tag stays valid after a restart."""
    digest = hashlib.sha256(json.dumps(config.to_data()).encode()).hexdigest()
    return f'"{digest[:20]}"'


def _modify(live: LiveFilter, if_match: str | None, change: Callable[[Config], Config]) -> Config:
    # A compressing proxy marks the tag as weak on its way to the client.
    tags = {tag.strip().removeprefix("W/") for tag in (if_match or "").split(",")}

    def checked(current: Config) -> Config:
        if if_match is not None and tags.isdisjoint({"*", etag_of(current)}):
            raise StaleConfigError(
                "the config was changed elsewhere in the meantime; read it again, then retry"
            )
        return change(current)

    return live.modify(checked)


def replace_config(live: LiveFilter, data: object, if_match: str | None = None) -> Config:
    """Replace all but `live`, so that a config from elsewhere cannot open another microphone."""
    if isinstance(data, Mapping) and data.get("jobs") not in (None, []):
        message = "jobs cannot be set through the API; run them with 'streamfilt run'"
        raise config_error([Problem(("jobs",), message)])

    def change(current: Config) -> Config:
        config = parse_config(data)
        if config.live in (current.live, Live()):
            return parse_config(vars(config) | {"live": current.live})
        raise config_error(
            Problem(("live", key), f"{key} cannot be changed with the config; leave [live] out")
            for key, value in vars(config.live).items()
            if value != getattr(current.live, key)
        )

    return _modify(live, if_match, change)


def patch_stage(live: LiveFilter, number: int, data: object, if_match: str | None = None) -> Config:
    def change(current: Config) -> Config:
        _check_number(current, number)
        changes = data if isinstance(data, Mapping) else read_changes(data)
        return current.patch_stage(number, changes)

    return _modify(live, if_match, change)


def add_stage(live: LiveFilter, stage: object, if_match: str | None = None) -> Config:
    return _modify(
        live, if_match, lambda now: parse_config(vars(now) | {"stages": [*now.stages, stage]})
    )


def remove_stage(live: LiveFilter, number: int, if_match: str | None = None) -> Config:
    def change(current: Config) -> Config:
        _check_number(current, number)
        stages = current.stages[: number - 1] + current.stages[number:]
        return parse_config(vars(current) | {"stages": stages})

    return _modify(live, if_match, change)


def _check_number(config: Config, number: int) -> None:
    if not 1 <= number <= len(config.stages):
        raise NoSuchStageError(no_such_stage(number, len(config.stages)))


def learn(live: LiveFilter, data: object, if_match: str | None) -> tuple[Config, dict[str, Any]]:
    """Listen, and set the filter. Return it, with the findings, the notes and the old config."""
    from streamfilt.analysis import analyze

    options = parse(LearnOptions, "the request", data)
    samples = live.capture_input(options.seconds)
    if (sample_rate := live.status().sample_rate) is None:
        raise DeviceError("the audio stopped; try again when it is running")
    findings = analyze(samples, sample_rate)  # With events, as in 'analyze --json'.
    answer = findings.to_data()

    def change(current: Config) -> Config:
        config, notes = with_findings(current, findings, sample_rate)
        answer.update(previous=current.to_data(), previous_etag=etag_of(current))
        answer["notes"] = notes if options.apply else []
        return config if options.apply else current

    return _modify(live, if_match, change), answer


def device_menu(live: LiveFilter) -> dict[str, list[dict[str, str | int]]]:
    """List the inputs and the outputs, each with the value that chooses it."""
    from streamfilt.live.routing import list_devices

    try:
        devices = [d for d in list_devices() if not (d.secondary or d.monitor_of)]
    except DeviceError:
        devices = []
    # A desktop holds the cards, and Windows lists each device once for each host API.
    devices = [device for device in devices if device.on_default_host] or devices
    menu: dict[str, list[dict[str, str | int]]] = {}
    fixed_input = live.input_file or live.config.live.virtual_speaker
    for way in DIRECTIONS[1:] if fixed_input else DIRECTIONS:
        able = [device for device in devices if device.channels(way)]
        menu[way] = [{"name": d.name, "value": _unique_name(d, able)} for d in able]
    return menu


def _unique_name(device: Device, devices: list[Device]) -> str | int:
    """Prefer the name, which stays valid in a saved config."""
    if sum(other.name == device.name for other in devices) == 1:
        return device.name
    return device.id if device.on_desktop else device.number


def choose_devices(live: LiveFilter, data: object) -> Config:
    choice = parse(DeviceChoice, "the request", data)
    assert isinstance(data, Mapping)
    live.choose_devices(**{way: getattr(choice, way) for way in DIRECTIONS if way in data})
    return live.config


def save(live: LiveFilter, path: str | None = None) -> dict[str, Any]:
    warnings = live.save(path)
    return {"path": path or live.status().config_file, "warnings": warnings}
