"""What `analyze` prints: a few files in full, or many as a table with totals."""

import math
from collections.abc import Iterator, Sequence

from streamfilt.analysis import Event, Findings
from streamfilt.analysis.resolve import suggest
from streamfilt.render.overview import channel_list
from streamfilt.render.table import clock_time
from streamfilt.render.text import printable

_MAX_EVENTS_LISTED = 20
_MIN_DC = 5e-5
_MIN_DBFS = -120
# The name comes last, so that rows can be printed as they come, whatever its length.
_ROW = "{:>8} {:>6} {:>7} {:>7} {:>6} {:>5} {:>6} {:>7}  {}"
TABLE_HEADING = _ROW.format(
    "Length", "RMS dB", "Rumble", "DC", "Hum", "Wind", "Bursts", "Cutoff", "File"
)


def describe(source: str, findings: Findings, per_channel: bool) -> Iterator[str]:
    """Yield the lines that report on one file in full."""
    channels = _count(findings.channels, "channel")
    audio = f"{clock_time(findings.seconds, 1)}, {channels} at {findings.sample_rate:.12g} Hz"
    yield printable(source)
    yield from _labelled("Audio", [audio + ", damaged" * findings.damaged])
    if per_channel and findings.channels > 1:
        for number, one in enumerate(findings.by_channel, 1):
            yield f"  Channel {number}"
            yield from (f"  {line}" for line in _measurements(one))
    else:
        yield from _measurements(findings)
    yield from _labelled("Events", _events(findings))
    yield from suggestion(suggest(findings, per_channel=per_channel)[1])


def suggestion(reasons: Sequence[str]) -> Iterator[str]:
    return _labelled("Suggested", reasons)


def _labelled(label: str, lines: Sequence[str]) -> Iterator[str]:
    return (f"  {'' if index else label:<14}{line}" for index, line in enumerate(lines))


def _measurements(findings: Findings) -> Iterator[str]:
    dc, pitch_hz = findings.dc, findings.lowest_pitch_hz
    offset = f"{dc:+.4f} ({20 * math.log10(abs(dc)):.1f} dBFS)" if abs(dc) >= _MIN_DC else "none"
    hum = (f"{line.frequency_hz:g} Hz at {line.level_dbfs:.0f} dBFS" for line in findings.hum_lines)
    for label, value in {
        "RMS level": _level(findings.rms_dbfs, "{:.1f} dBFS") or "silent",
        "DC offset": offset,
        "Rumble": _level(findings.rumble_dbfs, "{:.1f} dBFS") or "none",
        "Lowest pitch": f"{pitch_hz:.0f} Hz" if pitch_hz else "no clear voice",
        "Hum": ", ".join(hum) or ("none" if findings.hum_measured else "could not be measured"),
    }.items():
        yield from _labelled(label, [value])


def _level(dbfs: float | None, template: str) -> str:
    return template.format(dbfs) if dbfs is not None and dbfs > _MIN_DBFS else ""


def _events(findings: Findings) -> list[str]:
    if not findings.events:
        return ["none"]
    wind = f"wind {_percent(findings.wind_share)} of the time" if findings.wind_share else "no wind"
    summary = f"{_count(findings.bursts, 'burst')}, {wind}"
    if findings.content == "music":
        summary += "; in music, these may be bass and drums"
    loudest = sorted(findings.events, key=lambda event: -event.level_dbfs)[:_MAX_EVENTS_LISTED]
    if len(loudest) < len(findings.events):
        summary += f"; these are the {len(loudest)} loudest, and --json lists all"
    loudest.sort(key=lambda event: event.start_s)
    return [summary, *(_event(event, findings.channels) for event in loudest)]


def _event(event: Event, channels: int) -> str:
    where = f", {channel_list(event.channels)}" * (channels > 1)
    times = f"{clock_time(event.start_s, 2)} to {clock_time(event.end_s, 2)}"
    return f"{times}  {event.kind} at {event.level_dbfs:.0f} dBFS{where}"


def table_rows(source: str, findings: Findings, per_channel: bool) -> list[str]:
    """Return a file's row under `TABLE_HEADING`, or a row for each of its channels."""
    name = printable(source) + " (damaged)" * findings.damaged
    if per_channel and findings.channels > 1:
        return [_row(f"{name}, channel {n}", one) for n, one in enumerate(findings.by_channel, 1)]
    return [_row(name, findings)]


def _row(name: str, findings: Findings) -> str:
    no_hum = "-" if findings.hum_measured else "?"
    return _ROW.format(
        clock_time(findings.seconds),
        _level(findings.rms_dbfs, "{:.1f}") or "-",
        _level(findings.rumble_dbfs, "{:.1f}") or "-",
        f"{findings.dc:+.4f}" if abs(findings.dc) >= _MIN_DC else "-",
        f"{findings.hum_hz} Hz" if findings.hum_hz else no_hum,
        _percent(findings.wind_share) if findings.wind_share else "-",
        findings.bursts or "-",
        f"{findings.cutoff_hz:g} Hz",
        name,
    )


def totals(each: Sequence[Findings], failed: int) -> str:
    """Return one sentence on all the files of the table."""
    bursts = sum(one.bursts for one in each)
    counts = {
        "with hum": sum(one.hum_hz is not None for one in each),
        "where hum could not be measured (?)": sum(not one.hum_measured for one in each),
        "with wind": sum(one.wind_share > 0 for one in each),
        f"with bursts ({bursts:,} in all)": sum(one.bursts > 0 for one in each),
        "damaged": sum(one.damaged for one in each),
    }
    found = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    length = clock_time(sum(one.seconds for one in each))
    unread = f" {_count(failed, 'more file')} could not be read." * bool(failed)
    total = f"Total: {_count(len(each), 'file')}, {length}"
    return f"{total}; {found or 'no hum, wind or bursts'}.{unread}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "<1%"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
