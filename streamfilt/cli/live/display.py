"""What `live` shows: a line for each event and, in a terminal, meters below those lines."""

import math
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, NoReturn

from streamfilt.cli.messages import error, say, warn
from streamfilt.config import AdaptiveHighpass, Gain, Notch, Sections, Stage
from streamfilt.live import Event, LiveFilter, Status
from streamfilt.render.text import printable

if TYPE_CHECKING:
    from rich.text import Text

_PRINTERS = {"info": say, "warning": warn, "error": error}
_REFRESH_S = 0.1
_IDLE_REFRESH_S = 1.0  # For a log, and while the run sleeps.
_REMINDER_S = 60
_ADVICE = {
    "dropouts": "dropouts so far: {}; if you hear them, raise --latency",
    "clips": "samples beyond full scale so far: {}; lower the input, or add a gain stage",
    "nonfinite_samples": "input samples that were NaN or infinite so far: {}; they count as zero",
}

_FLOOR_DB, _ZONES = -60, (("green", -12), ("yellow", -3), ("red", 0))
_MAX_BAR_WIDTH = 60
_MAX_CHANNELS = 8
_MAX_STAGES = 6
_STATE_STYLES = {"running": "bold green", "reconnecting": "bold red"}


def follow(live: LiveFilter, events: SimpleQueue[Event]) -> NoReturn:
    """Show the run until a signal ends it."""
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        _show_meters(live, events)
    _log(live, events)


def print_events(events: SimpleQueue[Event], wait_s: float = 0) -> None:
    """Print the queued events, waiting up to `wait_s` for the first."""
    with suppress(Empty):
        while True:
            event = events.get(timeout=wait_s)
            with suppress(OSError):  # A closed log must not stop the audio.
                _PRINTERS[event.level](event.message)
            wait_s = 0


def print_events_during(action: Callable[[], None], events: SimpleQueue[Event]) -> None:
    """Run `action` on another thread, and print events until it ends."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(action)
        while not future.done():
            print_events(events, wait_s=_REFRESH_S)
        future.result()


def _log(live: LiveFilter, events: SimpleQueue[Event]) -> NoReturn:
    reported = dict.fromkeys(_ADVICE, (0, -math.inf))
    while True:
        print_events(events, wait_s=_IDLE_REFRESH_S)
        status, now = live.status(), time.monotonic()
        for name, (count, when) in reported.items():
            if getattr(status, name) > count and now - when > _REMINDER_S:
                reported[name] = getattr(status, name), now
                events.put(Event("warning", _ADVICE[name].format(getattr(status, name))))


def _show_meters(live: LiveFilter, events: SimpleQueue[Event]) -> NoReturn:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(file=sys.stderr)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stderr=False) as screen:
        shown = None
        while True:
            if not events.empty():
                screen.update(Text(), refresh=True)  # The lines go where the meters were.
                print_events(events)
                shown = None
            status = live.status()  # This does not keep the run awake: a terminal is often hidden.
            if (now := (status, live.revision, console.width)) != shown:
                shown, stages = now, live.resolve(live.config).stages
                screen.update(dashboard(status, stages, console.width), refresh=True)
            time.sleep(_IDLE_REFRESH_S if status.sleeping else _REFRESH_S)


def dashboard(status: Status, stages: tuple[Stage, ...], width: int) -> "Text":
    from rich.text import Text

    text = Text("\n", no_wrap=True, overflow="ellipsis")
    state = "sleeping" if status.sleeping else status.state
    text.append(state, _STATE_STYLES.get(state, "bold yellow"))
    rates = dict.fromkeys(filter(None, [status.sample_rate, status.output_sample_rate]))
    text.append(printable(f"  {status.route}, {' -> '.join(map(str, rates))} Hz") + "\n")
    if status.monitor_removed:
        text.append("The output plays only what the filter removes.\n", "bold yellow")
    if status.sleeping:
        text.append("The input is closed until a program uses the filter.\n", "dim")
    elif status.learning:
        text.append("Waiting for speech, to choose the cutoff.\n", "yellow")
    lines = [_describe(stage) for stage in stages[:_MAX_STAGES]] or ["none"]
    if len(stages) > _MAX_STAGES:
        lines.append(f"and {len(stages) - _MAX_STAGES} more")
    for number, line in enumerate(lines):
        text.append(f"{'' if number else 'filter':7}", "dim").append(f"{line}\n")
    for label, peaks in ("in", status.input_peak), ("out", status.output_peak):
        if len(peaks) > _MAX_CHANNELS:
            _add_meter(text, f"{label} all", max(peaks), width)
        else:
            for number, peak in enumerate(peaks, 1):
                _add_meter(text, f"{label} {number}", peak, width)
    latency = "unknown" if status.latency_ms is None else f"{status.latency_ms:.1f} ms"
    text.append("latency ", "dim").append(latency)
    if status.drift_ppm is not None:
        text.append("  drift ", "dim").append(f"{status.drift_ppm:+.0f} ppm")
    text.append("  load ", "dim").append(f"{status.load:.1%}")
    counts = {"dropouts": status.dropouts, "clips": status.clips}
    if status.nonfinite_samples:
        counts["NaN"] = status.nonfinite_samples
    for name, count in counts.items():
        text.append(f"  {name} ", "dim").append(str(count), "bold red" if count else "")
    if status.recording:
        text.append("\nrecording ", "red").append(printable(status.recording))
    return text


def _add_meter(text: "Text", label: str, peak: float, width: int) -> None:
    level_db = 20 * math.log10(peak) if peak else -math.inf
    cells = max(1, min(_MAX_BAR_WIDTH, width - 19))
    lit, dark = "█·" if (sys.stderr.encoding or "").lower().startswith("utf") else "#."
    text.append(f"{label:7}", "dim")
    drawn = 0
    for colour, top_db in _ZONES:
        end = math.ceil(cells * (1 - max(min(level_db, top_db), _FLOOR_DB) / _FLOOR_DB))
        text.append(lit * (end - drawn), colour)
        drawn = end
    text.append(dark * (cells - drawn), "dim")
    text.append(f" {level_db if level_db > -100 else -math.inf:5.1f} dBFS\n")


def _describe(stage: Stage) -> str:
    if isinstance(stage, Gain):
        words = f"gain {stage.gain_db:+g} dB"
    elif isinstance(stage, Notch):
        words = f"notch {_hertz(stage.frequency_hz)}, Q {stage.q:g}"
        words += f", {stage.harmonics} harmonics" if stage.harmonics > 1 else ""
    elif isinstance(stage, AdaptiveHighpass):
        words = f"adaptive highpass {_hertz(stage.cutoff_hz)}, up to {_hertz(stage.max_cutoff_hz)}"
    elif isinstance(stage, Sections):
        words = f"{len(stage.sos)} custom section{'s' * (len(stage.sos) != 1)}"
    elif stage.by_specification:
        edges = f"pass {_hertz(stage.passband_hz)}, stop {_hertz(stage.stopband_hz)}"
        words = f"{stage.type}, {stage.family}, {edges}"
    else:
        shape = f"{stage.family}, order {stage.effective_order}"
        words = f"{stage.type} {_hertz(stage.cutoff_hz)}, {shape}"
    if stage.channels:
        words += f", on channel {', '.join(map(str, stage.channels))}"
    return words if stage.enabled else f"{words} (bypassed)"


def _hertz(value: object) -> str:
    edges = value if isinstance(value, tuple) else (value,)
    return "-".join(f"{edge:g}" for edge in edges) + " Hz"
