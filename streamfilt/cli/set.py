"""`streamfilt set`: change a stage or the devices of a live run."""

import re
from collections.abc import Sequence

import click

from streamfilt.cli.messages import print_data
from streamfilt.cli.status import instance_options, stage_text
from streamfilt.errors import UsageError
from streamfilt.render.text import printable

_DEVICE_KEYS = {"input", "output"}
_DEVICE_TIMEOUT_S = 60

# The other commands' flags have no unit in their names, so accept those names too.
_FULL_KEYS = {
    "cutoff": "cutoff_hz",
    "frequency": "frequency_hz",
    "gain": "gain_db",
    "lookahead": "lookahead_ms",
    "max_cutoff": "max_cutoff_hz",
    "passband": "passband_hz",
    "passband_loss": "passband_loss_db",
    "slope": "slope_db_per_octave",
    "stopband": "stopband_hz",
    "stopband_attenuation": "stopband_attenuation_db",
}


@click.command("set")
@click.argument("words", metavar="KEY=VALUE...", nargs=-1, required=True)
@click.option("--stage", metavar="N", help="Which stage, counted from 1. Default: 1.")
@instance_options
def command(words: Sequence[str], stage: str | None, pid: int | None, port: int | None) -> None:
    """Change a stage or the devices of a live run.

    The keys are a stage's in a config, or input and output. All of them are applied at once, or
    none. KEY=default resets a key. To keep the change, use 'streamfilt save'.

    \b
    Examples:
      streamfilt set cutoff_hz=120 order=8
      streamfilt set --stage 2 enabled=false
      streamfilt set type=bandpass cutoff=300,3.4k
      streamfilt set input=USB output=Headphones
    """
    from streamfilt.control.instances import call, find_instance

    texts = read_pairs([*words, *([] if stage is None else [f"stage={stage}"])])
    if texts.keys() & _DEVICE_KEYS:
        _set_devices(texts, pid, port)
        return
    number = _stage_number(texts.pop("stage", "1"))
    if not texts or "fade_ms" in texts:
        raise UsageError(
            "set changes the keys of a stage, as in cutoff_hz=120, or a device; "
            "for anything else, such as fade_ms, edit and save the config file"
        )
    instance = find_instance(pid, port)
    kind = texts.get("type")
    if kind is None:
        stages = call(instance, "status")["config"]["stages"]
        kind = stages[number - 1]["type"] if number <= len(stages) else ""
    is_band = kind.lower().startswith("band")
    changes = {key: read_value(key, text, is_band) for key, text in texts.items()}
    config = call(instance, "patch_stage", number, changes)
    print_data(f"stage {number}: {stage_text(config['stages'][number - 1])}")


def _set_devices(texts: dict[str, str], pid: int | None, port: int | None) -> None:
    from streamfilt.control.instances import call, find_instance

    if others := texts.keys() - _DEVICE_KEYS:
        raise UsageError(f"{min(others)} belongs to a stage; set the devices in a separate command")
    instance = find_instance(pid, port)
    devices = {key: read_value(key, text, is_band=False) for key, text in texts.items()}
    call(instance, "choose_devices", devices, timeout_s=_DEVICE_TIMEOUT_S)
    status = call(instance, "status")
    for key in texts:
        print_data(f"{key}: {printable(status[key] or 'none')}")


def read_pairs(words: Sequence[str]) -> dict[str, str]:
    """Return values by key. The words are joined first, so `cutoff = 1.2 kHz` needs no quotes."""
    before, *parts = re.split(r"(?:^|\s)([A-Za-z][\w-]*)\s*=", " ".join(words))
    if before.strip() or not parts:
        raise UsageError(f"{before.strip()!r} is not KEY=VALUE; write it as in cutoff_hz=120")
    pairs: dict[str, str] = {}
    for name, text in zip(parts[::2], parts[1::2], strict=True):
        key = name.lower().replace("-", "_")
        key = _FULL_KEYS.get(key, key)
        if key in pairs:
            raise UsageError(f"{key} is given twice; keep one")
        pairs[key] = text.strip(" ,;\"'")
        if not pairs[key]:  # An empty value is usually an unset shell variable.
            raise UsageError(f"{key} has no value; give one, or write {key}=default")
    return pairs


def read_value(key: str, text: str, is_band: bool) -> object:
    """Parse lists only: the service accepts numbers, units and names as text.

    A comma separates the two edges of a band. Elsewhere it may be a decimal comma.
    """
    if text.lower() in ("default", "null"):
        return None
    if key == "channels" and text.lower() != "all":
        return re.findall(r"[^\s,\[\]]+", text)
    if key.endswith("_hz") and (text.startswith("[") or (is_band and text.count(",") == 1)):
        return [edge.strip() for edge in text.strip("[]").split(",")]
    return int(text) if re.fullmatch(r"-?[0-9]{1,9}", text) else text


def _stage_number(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,5}", text):
        raise UsageError(f"stage is {text!r}, but it must be a stage's number, counted from 1")
    return int(text)
