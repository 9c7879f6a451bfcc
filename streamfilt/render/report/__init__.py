"""A run as one HTML page that needs no server and no network. `page.js` draws the data."""

import base64
import hashlib
import json
import math
import os
import re
import struct
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import lru_cache
from html import escape
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilt import __version__
from streamfilt.config import Config
from streamfilt.engine.coefficients import Doubles
from streamfilt.files.evidence import HIGH_HZ, LOW_HZ, Evidence, Moment
from streamfilt.files.report import Report
from streamfilt.render.methods import methods_sentence, short_label
from streamfilt.render.overview import channel_list
from streamfilt.render.text import printable

# Together with the pictures of the examined files, these keep a page under 30 MB.
_TABLE_BYTES, _SOUND_BYTES = 12_000_000, 13_000_000
_MAX_TEXT = 2000
_MAX_EVENTS, _MAX_CURVES = 300, 6
_SENTENCES_IN_VIEW = 8

_RANGE_DB, _SHADES = 60, 64
_COLOURS = ["#0a0e14", "#171a30", "#3d3470", "#3f6fa3", "#2fc4cc", "#f0fdff"]
_MAX_CHANGE_DB = 140.0


class Entry(NamedTuple):
    """One file of a run. `evidence` is a text if it was wanted but could not be made."""

    report: Report
    evidence: Evidence | str | None = None


def level_change_db(report: Report) -> float | None:
    """Return by how much the filter changed the RMS level, apart from any overall gain."""
    if report.error or not report.config or not report.frames:
        return None
    if not (report.rms_in and report.rms_out):
        return -_MAX_CHANGE_DB if report.rms_in else 0.0
    config = report.config
    gains = (s.gain_db for s in config.stages if s.type == "gain" and s.enabled and not s.channels)
    change_db = 20 * math.log10(report.rms_out / report.rms_in / report.gain)
    change_db -= sum(gains) * (1 + config.output.zero_phase)
    return change_db if math.isfinite(change_db) else None


def report_html(entries: Iterable[Entry], *, dry_run: bool, interrupted: bool = False) -> bytes:
    """Return the page, in UTF-8. Failures and warnings come first, then the largest changes."""
    ranked = sorted(entries, key=_rank)
    table = _Table()
    shown = [entry for entry in ranked if table.add(entry)]
    examined = {n: e.evidence for n, e in enumerate(shown) if isinstance(e.evidence, Evidence)}
    moments = _moments_that_fit(examined)
    run = {
        "dryRun": dry_run,
        "interrupted": interrupted,
        "counts": Counter(_result(entry.report) for entry in ranked),
        "leftOut": len(ranked) - len(shown),
        "seconds": sum(_seconds(entry.report) or 0 for entry in ranked),
        "scale": {"lowHz": LOW_HZ, "highHz": HIGH_HZ, "rangeDb": _RANGE_DB, "colours": _COLOURS},
        "texts": list(table.texts),
    }
    blocks = [_data_block("run", _json(run)), _data_block("rows", f"[{','.join(table.rows)}]")]
    blocks += [
        _data_block(f"file-{n}", _json(_details(e, moments[n]))) for n, e in examined.items()
    ]
    script = _resource("page.js")
    fields = {
        "script_hash": _base64(hashlib.sha256(script.encode()).digest()),
        "style": _resource("page.css"),
        "made": f"{datetime.now():%Y-%m-%d %H:%M}, version {__version__}",
        "methods": _methods(table.sentences),
        "data": "\n".join(blocks),
        "script": script,
    }
    # One pass, so that nothing in a file's name is taken for a field.
    return re.sub(r"\{\{(\w+)\}\}", lambda m: fields[m[1]], _resource("page.html")).encode()


def _result(report: Report) -> str:
    if report.error:
        return "failed"
    return "warning" if report.warnings else "skipped" if report.skipped else "done"


def _rank(entry: Entry) -> tuple[bool, bool, float, str]:
    report, change_db = entry.report, level_change_db(entry.report)
    size = -1 if change_db is None else abs(change_db)
    return not report.error, not report.warnings, -size, report.source


def _seconds(report: Report) -> float | None:
    return report.frames / report.sample_rate if report.sample_rate else None


def _dbfs(level: float) -> float | None:
    return round(20 * math.log10(level), 1) if 0 < level < math.inf else None


@lru_cache(maxsize=64)
def _in_words(config: Config, rate: int, version: str, gain: float) -> tuple[str, str]:
    return short_label(config, rate), methods_sentence(config, rate, version, gain)


class _Table:
    """The rows as JSON. Texts that many rows share are stored once, and referred to by number."""

    def __init__(self) -> None:
        self.rows: list[str] = []
        self.texts: dict[str, int] = {}
        self.sentences: dict[str, list[str]] = {}  # With the names of the files that each is for.
        self._bytes = 0

    def add(self, entry: Entry) -> bool:
        """Add a row, unless the table is full. A file that has pictures always gets one."""
        report, change_db = entry.report, level_change_db(entry.report)
        label = sentence = ""
        if report.config and report.version and (rate := report.input_sample_rate):
            label, sentence = _in_words(report.config, rate, report.version, report.gain)
        fits = self._bytes < _TABLE_BYTES or isinstance(entry.evidence, Evidence)
        if sentence and (fits or sentence in self.sentences):
            if sentence not in self.sentences:
                self._bytes += len(_method(sentence, [report.source] * 2).encode())
            self.sentences.setdefault(sentence, []).append(report.source)
        if not fits:
            return False
        error = report.error and report.error.removeprefix(f"{report.source}: ")
        levels = report.peak_in, report.peak_out, report.rms_in, report.rms_out
        notes = (*report.notes, *([entry.evidence] if isinstance(entry.evidence, str) else ()))
        row = {
            "source": self._path(report.source),
            "target": self._path(report.target),
            "result": _result(report),
            "skipped": self._text(report.reason) if report.skipped else None,
            "problems": [self._text(text) for text in ([error] if error else report.warnings)],
            "notes": [self._text(note) for note in notes],
            "filter": self._text(label),
            "change": None if change_db is None else round(change_db, 2),
            "seconds": None if (seconds := _seconds(report)) is None else round(seconds, 3),
            "format": [report.input_sample_rate, report.channels],
            "levels": [_dbfs(level) for level in levels],
        }
        self.rows.append(_json(list(row.values())))
        self._bytes += len(self.rows[-1])
        return True

    def _path(self, path: str) -> tuple[int, str]:
        name = os.path.basename(path)
        return self._text(path[: len(path) - len(name)]), _readable(name)

    def _text(self, text: str) -> int:
        text = _readable(text)
        if text not in self.texts:
            self.texts[text] = len(self.texts)
            self._bytes += len(_json(text))
        return self.texts[text]


def _readable(text: str) -> str:
    """Show control characters and undecodable bytes as escapes, and limit the length."""
    text = printable(text)
    return text if len(text) <= _MAX_TEXT else text[:_MAX_TEXT] + "…"


def _method(sentence: str, sources: list[str]) -> str:
    name = _readable(os.path.basename(sources[0]))
    files = name if len(sources) == 1 else f"{len(sources):,} files, such as {name}"
    return f"<li><p>{escape(sentence)}</p><small>{escape(files)}</small></li>"


def _methods(sentences: dict[str, list[str]]) -> str:
    items = [_method(*item) for item in sorted(sentences.items(), key=lambda item: -len(item[1]))]
    if not items:
        return "<p>No filter is recorded for these files.</p>"
    html = f"<ul>{''.join(items[:_SENTENCES_IN_VIEW])}</ul>"
    if others := items[_SENTENCES_IN_VIEW:]:
        summary = f"<summary>{len(others):,} more</summary>"
        html += f"<details>{summary}<ul>{''.join(others)}</ul></details>"
    return html


def _moments_that_fit(examined: dict[int, Evidence]) -> dict[int, list[Moment]]:
    """Take every file's worst moment, then every file's second, and so on while there is room."""
    chosen: dict[int, list[Moment]] = {number: [] for number in examined}
    places = sorted((n, number) for number, e in examined.items() for n in range(len(e.moments)))
    room = _SOUND_BYTES
    for place, number in places:
        moment = examined[number].moments[place]
        size = len(moment.before + moment.after + moment.removed) * 4 // 3
        if size <= room:
            chosen[number].append(moment)
            room -= size
    return chosen


def _details(evidence: Evidence, moments: Sequence[Moment]) -> dict[str, object]:
    top_db = 5 * math.ceil(2 * math.log10(max(evidence.before.max(), evidence.after.max(), 1e-12)))
    strongest = sorted(evidence.events, key=lambda event: -event.level_dbfs)[:_MAX_EVENTS]
    curves: dict[bytes, list[int]] = {}
    cutoffs_hz = evidence.cutoffs_hz.T.round(1)
    for channel, curve in enumerate(cutoffs_hz, 1):
        if curve.any():
            curves.setdefault(curve.tobytes(), []).append(channel)
    return {
        "before": _spectrogram_url(evidence.before, top_db),
        "after": _spectrogram_url(evidence.after, top_db),
        "topDb": top_db,
        "cutoffs": [
            {
                "channels": "" if len(group) == len(cutoffs_hz) else channel_list(group),
                "hz": cutoffs_hz[group[0] - 1].tolist(),
            }
            for group in list(curves.values())[:_MAX_CURVES]
        ],
        "eventCounts": Counter(event.kind for event in evidence.events),
        "events": [
            {
                "kind": event.kind,
                "start": event.start_s,
                "end": event.end_s,
                "channels": channel_list(event.channels)[:80],
                "level": event.level_dbfs,
            }
            for event in sorted(strongest, key=lambda event: event.start_s)
        ],
        "moments": [
            {
                "start": moment.start_s,
                "seconds": moment.seconds,
                "channel": moment.channel,
                "gainDb": round(20 * math.log10(moment.gain), 1),
                "clips": [_base64(clip) for clip in (moment.before, moment.after, moment.removed)],
            }
            for moment in moments
        ],
    }


def _spectrogram_url(power: Doubles, top_db: float) -> str:
    level = (10 * np.log10(np.maximum(power[::-1], 1e-30)) - top_db) / _RANGE_DB + 1
    shades = np.rint(level.clip(0, 1) * (_SHADES - 1)).astype(np.uint8)
    return "data:image/png;base64," + _base64(_png(shades))


def _png(shades: NDArray[np.uint8]) -> bytes:
    """Encode a picture whose pixels are numbers in the palette."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in _COLOURS])
    places = np.linspace(0, len(stops) - 1, _SHADES)
    palette = np.transpose([np.interp(places, range(len(stops)), part) for part in stops.T])
    chunks = [
        b"IHDR" + struct.pack(">2I5B", shades.shape[1], shades.shape[0], 8, 3, 0, 0, 0),
        b"PLTE" + palette.round().astype(np.uint8).tobytes(),
        b"IDAT" + zlib.compress(np.pad(shades, ((0, 0), (1, 0))).tobytes(), 1),
        b"IEND",
    ]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


_encode_json = json.JSONEncoder(separators=(",", ":")).encode


def _json(value: object) -> str:
    """Return ASCII in which nothing can end the script element that holds it."""
    return _encode_json(value).replace("<", "\\u003c")


def _data_block(name: str, text: str) -> str:
    return f'<script type="application/json" id="{name}">{text}</script>'


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _resource(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")
