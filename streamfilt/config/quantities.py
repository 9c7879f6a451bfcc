"""Numbers as people type them: `80`, `"80 Hz"`, `"1.2 kHz"`, `"0,5 dB"`, `"48 000"`."""

import re
from collections.abc import Mapping
from typing import NamedTuple


class Unit(NamedTuple):
    """A key's unit, and the power of ten for each suffix that its values may carry."""

    symbol: str
    exponents: Mapping[str, int]


PLAIN = Unit("", {})
HERTZ = Unit("Hz", {"hz": 0, "khz": 3, "k": 3})
DECIBELS = Unit("dB", {"db": 0})
SLOPE = Unit("dB/octave", {"db": 0, "db/oct": 0, "db/octave": 0, "dbperoctave": 0})
BIT_RATE = Unit("bit/s", {"bit/s": 0, "bps": 0, "k": 3, "kbit/s": 3, "kb/s": 3, "kbps": 3})
SECONDS = Unit("s", {"s": 0, "sec": 0, "ms": -3})
MILLISECONDS = Unit("ms", {"ms": 0, "s": 3, "sec": 3})

_MAX_CHARACTERS = 64
_QUANTITY = r"([-+]?) ?([0-9.,][0-9.,_' ]*?)(?:e([-+]?[0-9]{1,3}))? ?([a-z][a-z/ ]*)?"
_CLOCK_TIME = r"([0-9]+(?::[0-5][0-9]){1,2})(?:[.,]([0-9]+))?"


class AmbiguousNumberError(ValueError):
    """Text that means different numbers in different countries. The message gives both."""


def to_ascii(text: str) -> str:
    """Replace wide letters, thin spaces and typographic dashes with ASCII."""
    if text.isascii():
        return text
    from unicodedata import normalize

    return normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})


def read_quantity(text: str, unit: Unit) -> float | None:
    """Return the number in `text`, converted to `unit`, or None if it is not a number."""
    if len(text) > _MAX_CHARACTERS:
        return None
    if text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text)
    parts = re.fullmatch(_QUANTITY, " ".join(to_ascii(text).lower().split()))
    if not parts:
        return None
    sign, digits, exponent, suffix = parts.groups("")
    shift = unit.exponents.get(suffix.replace(" ", "")) if suffix else 0
    decimal = _with_decimal_point(digits)
    if shift is None or decimal is None:
        return None
    # Scaling in the exponent keeps "1.1 kHz" exactly 1100.
    return float(f"{sign}{decimal}e{int(exponent or 0) + shift}")


def read_clock_time(text: str) -> float | None:
    """Return the seconds in "m:ss" or "h:mm:ss", which may end in a fraction, or else None."""
    parts = re.fullmatch(_CLOCK_TIME, to_ascii(text[: _MAX_CHARACTERS + 1]).strip())
    if not parts or len(text) > _MAX_CHARACTERS:
        return None
    whole = sum(int(part) * 60**power for power, part in enumerate(parts[1].split(":")[::-1]))
    return float(f"{whole}.{parts[2] or 0}")


def _with_decimal_point(digits: str) -> str | None:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        whole, fraction = digits.replace(",", ""), digits.replace(",", ".").rstrip("0").rstrip(".")
        raise AmbiguousNumberError(
            f"a comma can mark thousands or decimals; write {whole} or {fraction}"
        )
    if re.fullmatch(r"\d+[.,]?\d*|[.,]\d+", digits):
        return digits.replace(",", ".")
    grouped = r"([1-9]\d{0,2}([.,_' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?"
    if parts := re.fullmatch(grouped, digits):
        return f"{parts[1].replace(parts[2], '')}.{parts[3] or 0}"
    return None
