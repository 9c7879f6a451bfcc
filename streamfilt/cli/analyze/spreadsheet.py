"""The CSV of a survey: the JSON's values, written so that Excel and LibreOffice keep them."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from streamfilt.render.overview import channel_list
from streamfilt.render.table import clock_time
from streamfilt.render.text import printable

COLUMNS = (
    *("source", "sample_rate", "channels", "seconds", "rms_dbfs", "dc", "rumble_dbfs"),
    *("lowest_pitch_hz", "hum_hz", "hum_measured", "wind_share", "bursts", "damaged", "error"),
    *("warnings", "stages", "reasons", "hum_lines", "events"),
)

_MAX_CELL_CHARACTERS = 32_000  # Excel's limit is 32,767.
# Control characters, and the bytes of a name that are not valid Unicode.
_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff]")


def _stage(stage: Mapping[str, Any]) -> str:
    where = f" on {channel_list(stage['channels'])}" if stage.get("channels") else ""
    return f"{stage['type']} {stage.get('cutoff_hz') or stage['frequency_hz']:g} Hz{where}"


# How an entry of each list is written. The others hold sentences.
_ENTRIES: dict[str, Callable[[Any], str]] = {
    "stages": _stage,
    "hum_lines": "{0[frequency_hz]:g} Hz at {0[level_dbfs]:g} dBFS".format,
    "events": lambda event: f"{event['kind']} {clock_time(event['start_s'], 2)}",
}


def as_csv(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Return the file's bytes. Excel reads it as UTF-8 only with a byte order mark."""
    text = io.StringIO()
    csv.writer(text).writerow(COLUMNS)
    # All text is quoted, because an import may also split at semicolons and tabs.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_cell(name, row.get(name)) for name in COLUMNS] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _cell(column: str, value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        value = " | ".join(map(_ENTRIES.get(column, str), value))
    if not isinstance(value, str):
        return value
    text = _UNWRITABLE.sub(lambda match: printable(match[0]), value)
    if unicodedata.normalize("NFKC", text).lstrip().startswith(("=", "+", "-", "@")):
        # It would be read as a formula. A name in this form is still a path to the file.
        text = (os.curdir + os.sep if column in ("source", "error") else "'") + text
    return text if len(text) <= _MAX_CELL_CHARACTERS else f"{text[:_MAX_CELL_CHARACTERS]}..."
