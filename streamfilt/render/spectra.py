"""Pictures of a recording's long-term spectrum, and of its events over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.analysis import Event, Findings
from streamfilt.analysis.spectrum import Spectrum
from streamfilt.config import Stage
from streamfilt.design.sections import Floats, decibels, response
from streamfilt.render.overview import make_overview
from streamfilt.render.table import clock_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RANGE_DB = 110
_FINDINGS_TOP_HZ = 4000
_MAX_ROWS = 24
_MAX_LABEL = 28
_EVENT_COLOURS = {"wind": "C9", "burst": "C1"}


def plot_comparison(before: Spectrum, after: Spectrum) -> Figure:
    """Draw the spectrum before and after filtering."""
    figure = _figure(height=4.8)
    axes = figure.subplots()
    _label_spectrum(axes, "Spectrum before and after", after.files)
    (before_hz, before_db), (after_hz, after_db) = before.bands(), after.bands()
    top_db = max(before_db.max(), after_db.max()) + 6
    bottom_db = max(top_db - _RANGE_DB, min(before_db.min(), after_db.min()) - 6)
    axes.fill_between(before_hz, bottom_db, before_db, color="0.85", linewidth=0)
    axes.plot(before_hz, before_db, color="0.5", label="before")
    axes.plot(after_hz, after_db, color="C0", label="after")
    axes.set_ylim(bottom_db, top_db)
    axes.legend()
    return figure


def plot_findings(
    spectrum: Spectrum,
    findings: Findings,
    rows: Mapping[str, Findings],
    stages: Sequence[Stage],
    peaks: tuple[Floats, Floats] | None = None,
) -> Figure:
    """Draw the low end of the spectrum with the suggested `stages`, and the events over time.

    `rows` are the channels of one recording, whose `peaks` are drawn too, or several recordings.
    """
    worst = sorted(rows, key=lambda name: -_event_seconds(rows[name].events))[:_MAX_ROWS]
    shown = {name: rows[name] for name in rows if name in worst}
    heights = [4.2, *[1.3] * bool(peaks), 0.25 + 0.22 * len(shown)]
    figure = _figure(height=sum(heights) + 1.8)
    axes, *timelines = figure.subplots(len(heights), height_ratios=heights)
    _draw_findings(axes, spectrum, findings, stages)
    _draw_events(timelines[-1], shown)
    most = f", in the {len(shown)} most affected of {len(rows):,}" * (len(shown) < len(rows))
    timelines[0].set_title(f"Wind and bursts{most}")
    if peaks:
        _draw_peaks(timelines[0], *peaks)
        timelines[0].sharex(timelines[-1])
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _event_seconds(events: Sequence[Event]) -> float:
    return sum(event.end_s - event.start_s for event in events)


def _draw_peaks(axes: Axes, times_s: Floats, peaks_db: Floats) -> None:
    top_db = peaks_db.max() + 3
    axes.fill_between(times_s, top_db - 60, peaks_db, color="0.7", linewidth=0)
    axes.set(ylim=(top_db - 60, top_db), ylabel="Peak (dBFS)")
    axes.tick_params(labelbottom=False)


def _draw_events(axes: Axes, rows: Mapping[str, Findings]) -> None:
    from matplotlib.ticker import MultipleLocator

    lengths_s = [findings.seconds for findings in rows.values()]
    axes.barh(range(len(rows)), lengths_s, 0.7, color="0.92")
    for kind, colour in _EVENT_COLOURS.items():
        label = kind
        for row, findings in enumerate(rows.values()):
            if spans := [
                (e.start_s, e.end_s - e.start_s) for e in findings.events if e.kind == kind
            ]:
                # The outline keeps a short burst visible in a long recording.
                axes.broken_barh(spans, (row - 0.35, 0.7), color=colour, linewidth=1, label=label)
                label = ""
    names = [name if len(name) <= _MAX_LABEL else f"…{name[1 - _MAX_LABEL :]}" for name in rows]
    axes.set_yticks(range(len(rows)), names, fontsize="small", parse_math=False)
    longest_s = max(*lengths_s, 1)
    axes.set(xlim=(0, longest_s), ylim=(len(rows) - 0.5, -0.5), xlabel="Time")
    steps_s = (step * unit for unit in (1, 60, 3600) for step in (1, 2, 5, 10, 15, 30))
    step_s = next((step for step in steps_s if longest_s < 10 * step), longest_s / 10)
    axes.xaxis.set_major_locator(MultipleLocator(step_s))
    axes.xaxis.set_major_formatter(lambda seconds, _position: clock_time(max(seconds, 0)))


def _draw_findings(
    axes: Axes, spectrum: Spectrum, findings: Findings, stages: Sequence[Stage]
) -> None:
    _label_spectrum(axes, "Spectrum and suggested filter", spectrum.files)
    hz, levels_db = spectrum.bands()
    hz, levels_db = hz[hz < _FINDINGS_TOP_HZ], levels_db[hz < _FINDINGS_TOP_HZ]
    top_db = 10 * np.ceil(levels_db.max() / 10) + 10
    bottom_db = top_db - 80
    axes.fill_between(hz, bottom_db, levels_db, color="0.85", linewidth=0)
    axes.plot(hz, levels_db, color="0.4", label="spectrum")
    if findings.lowest_pitch_hz:
        label = f"lowest pitch, {findings.lowest_pitch_hz:.0f} Hz"
        axes.axvline(findings.lowest_pitch_hz, color="C2", linestyle="--", label=label)
    if findings.hum_lines:
        lines_hz, lines_db, _ = zip(*findings.hum_lines, strict=True)
        axes.plot(lines_hz, lines_db, "o", color="C3", label=f"{findings.hum_hz} Hz hum")
    axes.set(xlim=(hz[0], hz[-1]), ylim=(bottom_db, top_db))

    # This far below Nyquist, the response hardly depends on the recording's sample rate.
    overview = make_overview(stages, 48_000, findings.channels)
    grid_hz, gain = overview.frequencies_hz(hz[0]), axes.twinx()
    for index, cascade in enumerate(overview.cascades):
        gain_db = decibels(response(cascade.sos, grid_hz, overview.sample_rate))
        label = f"{cascade.label or 'filter'}, cutoff {cascade.entries[0].corners_hz[0]:g} Hz"
        gain.plot(grid_hz, gain_db, color=f"C{(0, 4, 5, 6, 8)[index % 5]}", label=label)
    gain.set(ylabel="Filter gain (dB)", ylim=(-75, 5))


def _figure(height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(9, height), layout="constrained")


def _label_spectrum(axes: Axes, title: str, files: int) -> None:
    from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

    axes.set(
        title=title + f", mean of {files:,} files" * (files > 1),
        xscale="log",
        xlabel="Frequency (Hz)",
        ylabel="Level in each semitone (dBFS)",
    )
    axes.margins(x=0)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
