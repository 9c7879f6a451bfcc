"""The table of `streamfilt design`: each stage, then the response of the whole chain."""

from collections.abc import Iterator, Sequence

from streamfilt.design.families import WITH_FLOOR, WITH_RIPPLE
from streamfilt.design.pass_filters import resolve
from streamfilt.design.sections import decay_frames, decibels, group_delay_frames, response
from streamfilt.render.overview import ChannelGroup, DesignedStage, Overview, channel_list

# The limits of hearing, mains hum, and the usual reference tones.
REFERENCE_HZ = (20, 50, 60, 100, 1000, 10_000, 20_000)
SILENT_DB = -200


def table(overview: Overview) -> str:
    lines = [f"Sample rate {overview.sample_rate:.12g} Hz"]
    for entry in overview.entries:
        lines += ["", *_stage(entry)]
    for cascade in overview.cascades_in_use:
        lines += ["", *_response(cascade, overview.sample_rate)]
    return "\n".join(lines)


def columns(rows: Sequence[Sequence[str]], indent: int) -> Iterator[str]:
    """Yield the rows with their columns right-aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        yield " " * indent + "  ".join(cells)


def section_rows(entry: DesignedStage) -> list[list[str]]:
    rows = [[f"{value:.10g}" for value in section] for section in entry.design.sos]
    return [["b0", "b1", "b2", "a0", "a1", "a2"], *rows]


def hertz(frequency: float) -> str:
    return f"{frequency:.2f}".rstrip("0").rstrip(".") if frequency >= 10 else f"{frequency:.4g}"


def clock_time(seconds: float, decimals: int = 0) -> str:
    """Format a time as a player shows it, such as 0:08 or 1:02:03.5."""
    minutes, seconds = divmod(round(seconds, decimals), 60)
    hours, minutes = divmod(round(minutes), 60)
    start = f"{hours}:{minutes:02}" if hours else str(minutes)
    return f"{start}:{seconds:0{decimals + 2 + bool(decimals)}.{decimals}f}"


def level(level_db: float) -> str:
    return f"{level_db:z.2f} dB" if level_db > SILENT_DB else f"< {SILENT_DB} dB"


def _stage(entry: DesignedStage) -> Iterator[str]:
    where = f", on {channel_list(entry.stage.channels)}" if entry.stage.channels else ""
    yield f"Stage {entry.number}: {entry.title}{where}"
    for name, value in _facts(entry):
        yield f"  {name:<10}{value}"
    yield from columns(section_rows(entry), indent=4)


def _facts(entry: DesignedStage) -> Iterator[tuple[str, str]]:
    stage, design = entry.stage, entry.design
    corners = ", ".join(map(hertz, entry.corners_hz))
    if stage.type == "gain":
        yield "Gain", level(stage.gain_db)
    elif stage.type == "notch":
        yield "Order", str(design.order)
        yield "Notches", f"{corners} Hz"
        yield "Width", f"{hertz(entry.corners_hz[0] / stage.q)} Hz for the first (q = {stage.q:g})"
    elif stage.type == "sections":
        yield "Order", str(design.order)
    elif stage.type == "adaptive":
        yield "Order", f"{design.order} ({6 * design.order} dB per octave)"
        yield (
            "Cutoff",
            f"{corners} Hz at rest, and up to {hertz(stage.max_cutoff_hz)} Hz in a burst",
        )
    else:
        parameters = resolve(stage, design.sample_rate).parameters
        each = " for each edge" if len(entry.corners_hz) == 2 else ""
        slope = "" if stage.family in WITH_FLOOR else f" ({6 * design.order} dB per octave)"
        yield "Order", f"{design.order}{each}{slope}"
        at_cutoff = level(float(decibels(design.response(entry.corners_hz[0]))))
        yield "Cutoff", f"{corners} Hz ({at_cutoff})"
        if stage.family in WITH_RIPPLE:
            yield "Ripple", f"{parameters.ripple_db:g} dB"
        if stage.family in WITH_FLOOR:
            yield "Floor", f"{-parameters.floor_db:g} dB"
    for band, frequency_hz, asked_db, reached_db in entry.requirements:
        asked = f"{level(asked_db)} or {'higher' if band == 'passband' else 'lower'}"
        yield (
            band.capitalize(),
            f"{hertz(frequency_hz)} Hz: asked {asked}, reached {level(reached_db)}",
        )
    yield "Sections", str(len(design.sos))


def _response(cascade: ChannelGroup, sample_rate: float) -> Iterator[str]:
    at_rest = ", at rest" * any(entry.stage.type == "adaptive" for entry in cascade.entries)
    yield (f"Response of {cascade.label}" if cascade.label else "Response") + at_rest
    if not cascade.entries:
        yield "  No stage is enabled, so the audio passes unchanged."
        return
    sos, frequencies = cascade.sos, _useful_frequencies(cascade, sample_rate)
    levels = decibels(response(sos, frequencies, sample_rate))
    delays = group_delay_frames(sos, frequencies, sample_rate) / sample_rate
    rows = [
        [f"{hertz(frequency)} Hz", level(level_db), _time(delay) if level_db > SILENT_DB else "-"]
        for frequency, level_db, delay in zip(frequencies, levels, delays, strict=True)
    ]
    yield from columns([["Frequency", "Level", "Group delay"], *rows], indent=2)
    times = (f"{_time(decay_frames(sos, fall) / sample_rate)} to -{fall} dB" for fall in (60, 120))
    yield f"  Settling time: {', '.join(times)}"


def _useful_frequencies(cascade: ChannelGroup, sample_rate: float) -> list[float]:
    frequencies: list[float] = list(REFERENCE_HZ)
    for entry in cascade.entries:
        ratios = (1,) if entry.stage.type == "notch" else (0.25, 0.5, 1, 2, 4)
        frequencies += [corner * ratio for corner in entry.corners_hz for ratio in ratios]
        frequencies += [need.frequency_hz for need in entry.requirements]
    by_label = {hertz(f): f for f in frequencies if f < sample_rate / 2}
    return sorted(by_label.values())


def _time(seconds: float) -> str:
    return f"{seconds * 1000:z.3f} ms" if seconds < 1 else f"{seconds:.2f} s"
