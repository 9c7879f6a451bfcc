"""`streamfilt status`: show the state of the running instance."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import click

from streamfilt.cli.messages import print_data
from streamfilt.render.text import printable


def instance_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that choose among several runs."""
    port = click.option(
        "--port", type=click.IntRange(1, 65535), metavar="PORT", help="Or by its panel's port."
    )
    pid = click.option(
        "--pid", type=int, metavar="PID", help="Which run, by process id, when there are several."
    )
    return pid(port(command))


@click.command("status")
@instance_options
@click.option("--json", "as_json", is_flag=True, help="Print the status and the config as JSON.")
def command(pid: int | None, port: int | None, as_json: bool) -> None:
    """Show the state, levels and filter of a live run.

    \b
    Examples:
      streamfilt status
      streamfilt status --json
    """
    from streamfilt.control.instances import call, find_instance

    status = call(find_instance(pid, port), "status")
    if as_json:
        print_data(json.dumps(status))
        return
    # A run that started before an upgrade does not send the newer keys.
    for label, text in _rows(defaultdict(lambda: None, status), status["config"]["stages"]):
        print_data(f"{label:12}{printable(text)}")


def stage_text(stage: Mapping[str, Any]) -> str:
    """Format a stage as the KEY=VALUE pairs that `set` accepts."""
    pairs = (f"{key}={_value_text(value)}" for key, value in stage.items())
    return " ".join(pair for pair in pairs if pair != "enabled=true")


def _value_text(value: object) -> str:
    if isinstance(value, list) and value and isinstance(value[0], list):
        return f"({len(value)} row{'s' * (len(value) != 1)})"
    if isinstance(value, list):
        return ",".join(map(_value_text, value))
    return str(value).lower().removesuffix(".0")


def _rows(status: Mapping[str, Any], stages: Sequence[Any]) -> Iterator[tuple[str, str]]:
    yield "state", "sleeping until a program listens" if status["sleeping"] else status["state"]
    for side in ("input", "output"):
        yield side, (status[side] or "none") + _peaks_text(status[f"{side}_peak"])
    if status["sample_rate"]:
        channels = f"{status['channels']} channel{'s' * (status['channels'] != 1)}"
        rates = dict.fromkeys(filter(None, [status["sample_rate"], status["output_sample_rate"]]))
        yield "stream", f"{' to '.join(f'{rate} Hz' for rate in rates)}, {channels}"
    if status["drift_ppm"] is not None:
        yield "drift", f"{status['drift_ppm']:+.1f} ppm"
    yield "latency", "unknown" if status["latency_ms"] is None else f"{status['latency_ms']:.1f} ms"
    if status["monitor_removed"]:
        yield "monitor", "playing only what the filter removes"
    yield "load", f"{status['load']:.1%}"
    yield "dropouts", str(status["dropouts"])
    yield "clips", str(status["clips"])
    for key, label in (
        ("nonfinite_samples", "NaN samples"),
        ("reconnections", "reconnects"),
        ("virtual_mic", "virtual mic"),
        ("virtual_speaker", "speaker"),
        ("recording", "recording"),
        ("control", "control"),
        ("last_error", "last error"),
    ):
        if status[key]:
            yield label, str(status[key])
    for number, stage in enumerate(stages, 1):
        yield f"stage {number}", stage_text(stage)
    if not stages:
        yield "stages", "none"
    if cutoffs_hz := status["adaptive_cutoffs_hz"]:
        yield "adaptive", f"now at {', '.join(f'{hz:.0f}' for hz in cutoffs_hz)} Hz"
    if status["learning"]:
        yield "auto", "waiting for speech"
    for reason in status["learned"] or ():
        yield "auto", reason
    if status["config_file"]:
        yield "config", status["config_file"]
    if status["unsaved"]:
        yield (
            "unsaved",
            f"keep the changes with: streamfilt save{' FILE' * (not status['config_file'])}",
        )


def _peaks_text(peaks: Sequence[float]) -> str:
    levels = ", ".join(f"{20 * math.log10(peak) if peak else -math.inf:.1f}" for peak in peaks)
    return f" (peak {levels} dBFS)" if peaks else ""
