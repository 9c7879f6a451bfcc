"""The values that a key accepts. A rule validates a value and gives its JSON Schema."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Number as AnyNumber
from typing import Any, Final, NoReturn

from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import core_schema

from streamfilt.config.faults import config_error, listed, near_match, shown, validation_error
from streamfilt.config.limits import MAX_CHANNELS, MAX_SECTIONS, check_entries
from streamfilt.config.quantities import (
    HERTZ,
    PLAIN,
    AmbiguousNumberError,
    Unit,
    read_quantity,
    to_ascii,
)
from streamfilt.errors import ConfigError, Problem

JsonSchema = dict[str, Any]

AUTO: Final = "auto"  # A frequency that is found by analyzing each file.
AUTO_RULE = "only a highpass's cutoff and a notch's frequency can be found automatically"

_NUMBER_TEXT: JsonSchema = {"type": "string", "pattern": r"^\s*[^0-9A-Za-z]{0,3}[0-9]"}


def refuse(key: str, value: object, reason: str) -> NoReturn:
    raise config_error([Problem((), f"{key} is {shown(value)}, but {reason}")])


def to_python(value: object) -> object:
    """Convert NumPy scalars and arrays to Python values, without importing NumPy."""
    return value.tolist() if hasattr(value, "tolist") else value


def is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray)


def normalize_name(name: str) -> str:
    """Remove case and separators, so that `High-Pass` is `highpass`."""
    return "".join(filter(str.isalnum, to_ascii(name[:100]).lower()))


class Rule:
    """An `Annotated` marker that replaces pydantic's validation of a field's type.

    That gives every key one set of spellings and messages, and keeps schemas cheap to build.
    """

    key: str | None = None  # The key's name in a file, if that is not the field's name.

    def __init__(self, description: str) -> None:
        self.description = description

    def read(self, key: str, value: object) -> Any:
        """Return `value` normalized, or raise `ConfigError` with paths relative to the value."""
        raise NotImplementedError

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        """Return the JSON Schemas of the values that `read` accepts, normalized forms first."""
        raise NotImplementedError

    def __get_pydantic_core_schema__(
        self, _source: object, handler: GetCoreSchemaHandler
    ) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            partial(self._validate, self.key or handler.field_name or "value"),
            serialization=self._serialization(),
        )

    def _serialization(self) -> "core_schema.SerSchema | None":
        return None

    def _validate(self, key: str, value: object) -> Any:
        try:
            return self.read(key, value)
        except ConfigError as error:
            raise validation_error(error.problems) from None

    def __get_pydantic_json_schema__(
        self, _schema: core_schema.CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchema:
        return {"anyOf": self.forms(handler), "description": self.description}


class Number(Rule):
    """A finite number from `least` to `most`; `above` is an exclusive lower bound."""

    def __init__(
        self,
        description: str,
        unit: Unit = PLAIN,
        *,
        least: float = -math.inf,
        above: float = -math.inf,
        most: float = math.inf,
        whole: bool = False,
    ) -> None:
        super().__init__(description)
        self.unit, self.least, self.above, self.most, self.whole = unit, least, above, most, whole

    @property
    def allowed(self) -> str:
        if self.least > -math.inf:
            bounds = f"from {shown(self.least)} to {shown(self.most)}"
        elif self.most < math.inf:
            bounds = f"above {shown(self.above)} and at most {shown(self.most)}"
        elif self.above > -math.inf:
            bounds = f"above {shown(self.above)}"
        else:
            return "a finite number"
        return f"a {'whole ' * self.whole}number {bounds} {self.unit.symbol}".rstrip()

    def read(self, key: str, value: object) -> Any:
        value = to_python(value)
        try:
            number = self._number(value)
        except AmbiguousNumberError as ambiguity:
            refuse(key, value, str(ambiguity))
        in_range = number is not None and self.least <= number <= self.most and number > self.above
        if number is None or not in_range or math.isinf(number) or (self.whole and number % 1):
            refuse(key, value, f"it must be {self.allowed}")
        return int(number) if self.whole else number + 0.0  # The sum turns -0.0 into 0.0.

    def _number(self, value: Any) -> float | None:
        if isinstance(value, str):
            return read_quantity(value, self.unit)
        if isinstance(value, bool) or not isinstance(value, int | float | AnyNumber):
            return None
        try:
            return float(value)  # type: ignore[arg-type]
        except (OverflowError, TypeError, ValueError):  # Huge, complex, or a signalling NaN.
            return None

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        bounds = {"minimum": self.least, "exclusiveMinimum": self.above, "maximum": self.most}
        finite = {name: bound for name, bound in bounds.items() if math.isfinite(bound)}
        return [{"type": "integer" if self.whole else "number", **finite}, dict(_NUMBER_TEXT)]


SAMPLE_RATE = Number("", HERTZ, least=1, most=2**32 - 1, whole=True)  # The range of a WAV header.


class Frequencies(Rule):
    """One frequency, the two edges of a band, or either; with `auto`, also "auto"."""

    _FREQUENCY = Number("", HERTZ, above=0)
    _SEPARATOR = r"(?<=[0-9zZkK])\s*(?:-|\u2013|to|\.\.)\s*(?=[0-9.])"

    def __init__(
        self, description: str, *, single: bool = False, band: bool = False, auto: bool = False
    ) -> None:
        super().__init__(description)
        self.single, self.band, self.auto = single, band, auto

    def read(self, key: str, value: object) -> Any:
        edges: Any = to_python(value)
        if isinstance(edges, str) and normalize_name(edges) == AUTO:
            if not self.auto:
                refuse(key, edges, AUTO_RULE)
            return AUTO
        if self.auto and isinstance(edges, str) and edges.startswith(("a", "A")):
            refuse(key, edges, f'it must be {self._FREQUENCY.allowed}, or "auto"')
        if self.band and isinstance(edges, str) and len(edges) < 100:
            parts = re.split(self._SEPARATOR, edges)
            edges = parts if len(parts) == 2 else edges
        if self.single and not is_list(edges):
            return self._FREQUENCY.read(key, edges)
        if not self.band:
            refuse(key, edges, "only a bandpass or a bandstop takes more than one frequency")
        if not is_list(edges) or len(edges) != 2:
            refuse(key, edges, "a band needs two frequencies, as in [300, 3400]")
        low, high = (self._FREQUENCY.read(f"an edge of {key}", edge) for edge in edges)
        if low >= high:
            refuse(key, (low, high), "the low edge must come first and be below the high edge")
        return low, high

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        number, text = self._FREQUENCY.forms(handler)
        edge = {"anyOf": self._FREQUENCY.forms(handler)}
        auto = Choice("", [AUTO]).forms(handler)
        pair = {"type": "array", "items": edge, "minItems": 2, "maxItems": 2}
        return [number] * self.single + [pair] * self.band + [text] + auto * self.auto


class SectionRows(Rule):
    """Stable second-order sections, as rows of b0 b1 b2 a0 a1 a2, or one such row alone."""

    _COEFFICIENT = Number("")

    def read(self, key: str, value: object) -> tuple[tuple[float, ...], ...]:
        rows: Any = to_python(value)
        if not is_list(rows) or not rows:
            refuse(key, rows, "it must list rows of six numbers, as in [[1, -1, 0, 1, -0.99, 0]]")
        rows = rows if is_list(to_python(rows[0])) else [rows]
        check_entries(key, len(rows))
        return tuple(self._row(f"row {n} of {key}", row) for n, row in enumerate(rows, 1))

    def _row(self, name: str, value: object) -> tuple[float, ...]:
        entries: Any = to_python(value)
        if not is_list(entries) or len(entries) != 6:
            advice = 'ask SciPy for output="sos", or convert b and a with scipy.signal.tf2sos'
            refuse(name, entries, f"it must be six numbers, b0 b1 b2 a0 a1 a2; {advice}")
        row = tuple(self._COEFFICIENT.read(f"an entry in {name}", entry) for entry in entries)
        if not row[3] or not all(math.isfinite(entry / row[3]) for entry in row):
            refuse(name, row, "it cannot be divided by a0, its fourth number, which is usually 1")
        a1, a2 = row[4] / row[3], row[5] / row[3]
        if not (a2 < 1 and (1 - abs(a1)) + a2 > 0):
            fault = "it is unstable, with a pole on or outside the unit circle"
            refuse(name, row, f"{fault}; check that a1 and a2 have SciPy's signs and every digit")
        return row

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        def row() -> JsonSchema:
            number = {"anyOf": self._COEFFICIENT.forms(handler)}
            return {"type": "array", "items": number, "minItems": 6, "maxItems": 6}

        return [{"type": "array", "items": row(), "minItems": 1, "maxItems": MAX_SECTIONS}, row()]


class Choice(Rule):
    """One of some names, in any case and with any separators, or one of their aliases."""

    def __init__(
        self, description: str, names: Iterable[str], aliases: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(description)
        self.names = tuple(names)
        self.spellings = {normalize_name(name): name for name in self.names} | dict(aliases or {})

    def read(self, key: str, value: object) -> Any:
        reason = f"it must be {listed(self.names)}"
        if isinstance(value, str):
            if name := self.spellings.get(value) or self.spellings.get(normalize_name(value)):
                return name
            if near := near_match(value, self.spellings):
                reason += f"; did you mean {self.spellings[near]}?"
        refuse(key, to_python(value), reason)

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [{"type": "string", "enum": list(self.names)}, _any_spelling(self.spellings)]


class Switch(Rule):
    """True or false."""

    _ON, _OFF = ("true", "yes", "on"), ("false", "no", "off")

    def read(self, key: str, value: object) -> bool:
        value = to_python(value)
        if isinstance(value, bool):
            return value
        if isinstance(value, str) and normalize_name(value) in self._ON + self._OFF:
            return normalize_name(value) in self._ON
        refuse(key, value, "it must be true or false")

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [{"type": "boolean"}, _any_spelling(self._ON + self._OFF)]


class Channels(Rule):
    """Channel numbers, counted from 1, or `all`."""

    _CHANNEL = Number("", least=1, most=MAX_CHANNELS, whole=True)

    def read(self, key: str, value: object) -> tuple[int, ...] | None:
        entries: Any = to_python(value)
        if isinstance(entries, str) and normalize_name(entries) == "all":
            return None
        # A bare 2 could be the second channel or the first two.
        if not (is_list(entries) or isinstance(entries, set | frozenset)) or not entries:
            refuse(key, entries, 'it must list channels from 1, as in [2] or [1, 2], or be "all"')
        return tuple(sorted(self._numbers(key, entries)))

    def _numbers(self, key: str, entries: Any) -> list[int]:
        check_entries(key, len(entries))
        # Every patch of a stage reads its channels again, so plain integers are taken in bulk.
        numbers = list(entries) if set(map(type, entries)) == {int} else []
        if not numbers or min(numbers) < 1 or max(numbers) > MAX_CHANNELS:
            numbers = [self._CHANNEL.read(f"an entry of {key}", entry) for entry in entries]
        if len(set(numbers)) < len(numbers):
            refuse(key, entries, "it must name each channel once")
        return numbers

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        items = {"anyOf": self._CHANNEL.forms(handler)}
        bounds = {"minItems": 1, "maxItems": MAX_CHANNELS, "uniqueItems": True}
        return [{"type": "array", "items": items, **bounds}, _any_spelling(["all"])]


class OrderedChannels(Channels):
    """Channel numbers in the order given: a list, one number, or text such as "3,4"."""

    def read(self, key: str, value: object) -> tuple[int, ...] | None:
        entries: Any = to_python(value)
        if isinstance(entries, str):
            if normalize_name(entries) == "all":
                return None
            entries = re.findall(r"[^\s,;\[\]]+", entries)
        elif not is_list(entries):
            entries = [entries]
        if not entries:
            refuse(key, value, "it must list channels from 1, as in [2] or [3, 4]")
        return tuple(self._numbers(key, entries))

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return super().forms(handler) + self._CHANNEL.forms(handler)


class DeviceName(Rule):
    """An audio device's index, or a name. Digits alone are an index, as on the command line."""

    _INDEX = Number("", least=0, most=9999, whole=True)

    def read(self, key: str, value: object) -> Any:
        value = os.fsdecode(value) if isinstance(value, os.PathLike) else to_python(value)
        if isinstance(value, str) and value.strip() and "\0" not in value:
            if not value.strip().isdecimal():
                return value
        elif isinstance(value, bool) or not isinstance(value, int | float):
            refuse(key, value, "it must be a device's name or index; see 'streamfilt devices'")
        return self._INDEX.read(key, value)

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [{"type": "string", "minLength": 1}, self._INDEX.forms(handler)[0]]


def _any_spelling(words: Iterable[str]) -> JsonSchema:
    """Match any spelling of `words`. JSON Schema has no case-insensitive flag."""
    gap = "[^0-9A-Za-z]*"
    spelled = (gap.join(f"[{c.upper()}{c}]" if c.isalpha() else c for c in word) for word in words)
    return {"type": "string", "pattern": f"^{gap}({'|'.join(spelled)}){gap}$"}
