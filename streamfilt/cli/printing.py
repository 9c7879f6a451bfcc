"""What `process` and `run` say about each file, and their progress bar."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import TYPE_CHECKING

from streamfilt.cli.messages import print_data, say, warn
from streamfilt.config import Gain, Notch, Stage
from streamfilt.files.report import Report

if TYPE_CHECKING:
    from rich.progress import Progress

_SHOW_AFTER_S = 0.5
_REDRAW_S = 0.1


def print_json(report: Report, **extra: object) -> None:
    import json

    print_data(json.dumps(report.to_data() | extra))


def print_alone(report: Report, *, as_json: bool, quiet: bool, to_file: bool = True) -> None:
    """Report the only file of a run. Its error is raised afterwards, so it is not printed here."""
    for text in report.warnings:
        warn(f"{report.source}: {text}")
    if as_json:
        print_json(report)
    elif not (quiet or report.error):
        for note in report.notes:  # What "auto" chose, and why.
            say(f"{report.source}: {note}.")
        if to_file:
            print_outcome(report)


def print_outcome(report: Report) -> None:
    if report.skipped:
        say(f"Skipped {report.source}: {report.target} exists.")
    elif not report.sample_rate:
        say(f"Copied {report.source} to {report.target}.")
    else:
        seconds = report.frames / report.sample_rate
        say(
            f"Wrote {report.target}: {seconds:.1f} s of {report.encoding}, "
            f"peak {_db(report.peak_in)} to {_db(report.peak_out)} dBFS, "
            f"RMS {_db(report.rms_in)} to {_db(report.rms_out)} dBFS."
        )


def _db(level: float) -> str:
    return f"{20 * math.log10(level) if level else -math.inf:.1f}"


def print_choice(report: Report) -> None:
    """Name the stages that were used in one line, if "auto" chose them."""
    if not report.notes:
        return
    stages = [stage for stage in report.stages if stage.enabled]
    parts = []
    for channels, group in groupby(stages, lambda stage: stage.channels):
        members = list(group)
        names = [_stage_name(stage) for stage in members if not isinstance(stage, Notch)]
        if notches := [f"{s.frequency_hz:g}" for s in members if isinstance(s, Notch)]:
            names.append(f"notch{'es' * (len(notches) > 1)} at {', '.join(notches)} Hz")
        numbers = ", ".join(map(str, channels or ()))
        where = f" on channel{'s' * (len(channels) > 1)} {numbers}" if channels else ""
        parts += [name + where for name in names]
    say(f"{report.source}: used {'; '.join(parts) or 'no filter'}.")


def _stage_name(stage: Stage) -> str:
    if isinstance(stage, Gain):
        return f"gain of {stage.gain_db:+g} dB"
    name = "adaptive highpass" if stage.type == "adaptive" else stage.type
    cutoff_hz = getattr(stage, "cutoff_hz", None)
    return f"{name} at {cutoff_hz:g} Hz" if isinstance(cutoff_hz, float) else name


class ProgressBar:
    """Appears only in a terminal, and only once the work has lasted a moment."""

    def __init__(self, *, quiet: bool) -> None:
        self._wanted = not quiet and sys.stderr.isatty()
        self._draw_at = time.monotonic() + _SHOW_AFTER_S
        self._display: Progress | None = None
        self._visible = False

    def show(self, done_bytes: int, total_bytes: int, label: str = "") -> None:
        if not self._wanted or time.monotonic() < self._draw_at:
            return
        display = self._display = self._display or _new_display(done_bytes)
        if not display.console.is_interactive:
            self._wanted = False
            return
        display.update(
            display.task_ids[0], completed=done_bytes, total=total_bytes, description=label
        )
        if self._visible:
            display.refresh()
        else:
            self._visible = True
            display.start()
        self._draw_at = time.monotonic() + _REDRAW_S

    def hide(self) -> None:
        """Free the line for other text. The next `show` draws the bar again, below it."""
        if self._visible and self._display:
            self._visible = False
            self._display.stop()


@contextmanager
def progress_bar(*, quiet: bool) -> Iterator[ProgressBar]:
    bar = ProgressBar(quiet=quiet)
    try:
        yield bar
    finally:
        bar.hide()


def _new_display(done_bytes: int) -> "Progress":
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.BarColumn(bar_width=28),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    display.add_task("", total=None, completed=done_bytes)
    return display
