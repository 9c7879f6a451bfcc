"""Reading TOML and JSON with the standard parsers, after a scan that enforces the limits.

The limits cannot be checked after parsing: `tomllib` needs time and memory in the square of a
dotted key's length (245 MiB for a key of 16 kB), and seconds for a megabyte of table headers.
The scan follows only brackets, commas and keys, and leaves syntax errors to the parser.
"""

import re
from collections import Counter
from typing import Any

from streamfilt.config.limits import check_depth, check_entries, check_keys
from streamfilt.config.readers.text import duplicate_key, syntax_error
from streamfilt.errors import ConfigError

# No alternative can backtrack, so the scan takes linear time.
_TOKEN = r'''(?x)
    \n\s* | [][{},=:]
  | [^][{},=:\s"'\#]+
  | """ (?:[^"\\]++ | \\[\s\S] | "(?!""))*+ "{0,5}
  | \'\'\' (?:[^']++ | '(?!\'\'))*+ '{0,5}
  | " (?:[^"\\\n]++ | \\.)*+ "?
  | ' [^'\n]* '?
  | \# .*
'''
_MAX_WORD = 1000  # Python refuses to convert an integer of more than 4300 digits.
_TABLE_LISTS = ("stages", "automation", "jobs")


def read_toml(text: str) -> dict[str, Any]:
    import tomllib

    _scan(text, toml=True)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).rpartition(" (at ")
        line = re.match(r"line (\d+)", place)
        if twice := re.match(r"Cannot declare \('(\w+)',\) twice", reason):
            reason = f"duplicate table {twice[1]}"
            reason += f"; start each with [[{twice[1]}]]" * (twice[1] in _TABLE_LISTS)
        elif reason.startswith(("Cannot overwrite", "Cannot mutate", "Cannot redefine")):
            reason = "duplicate key"
        elif line and re.match(r"[^#=]*=\s*\d+:\d\d", text.split("\n")[int(line[1]) - 1]):
            reason = 'a time needs quotes, as in "0:08"'
        raise syntax_error("TOML", reason, text, int(line[1]) if line else len(text)) from None
    check_depth(_depth(data))  # Headers, dotted keys and brackets add up.
    return data


def _depth(value: object) -> int:
    if isinstance(value, dict):
        return 1 + max(map(_depth, value.values()), default=0)
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def read_json(text: str) -> Any:
    import json

    _scan(text, toml=False)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        before = text[: error.pos].rstrip()
        if before.endswith(",") and text.startswith(("]", "}"), error.pos):
            line = before.count("\n") + 1
            raise syntax_error("JSON", "a comma follows the last entry", text, line) from None
        raise syntax_error("JSON", error.msg.removesuffix(" at"), text, error.lineno) from None


class _Bracket:
    """An open list or table: the key that it is under, its commas and its own keys."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.commas = 0
        self.keys: set[str] = set()


def _scan(text: str, *, toml: bool) -> None:
    brackets: list[_Bracket] = []
    headers: Counter[str] = Counter()
    names: set[str] = set()
    key = word = previous = ""
    dots = key_count = 0
    in_header = False
    for match in re.finditer(_TOKEN, text):
        token = match[0]
        mark = token[0]
        if mark == "#" or (mark == "\n" and brackets):
            continue
        if previous == "," and mark not in "]}" and brackets:
            check_entries(brackets[-1].key, brackets[-1].commas + 1)
        if mark in "\"'":
            word = token.strip(mark)
        elif mark not in "\n[]{},=:":
            if toml:
                dots += token.count(".")
                check_depth(dots)
            if len(token) > _MAX_WORD:
                raise _error_at(match, f"a number or a key is longer than {_MAX_WORD} characters")
            word = token
        else:
            if mark == ("=" if toml else ":") or (mark == "]" and in_header):
                key = word
                # A valid key has one dot at most; each further dot creates another table.
                if key not in names or dots > 1:
                    names.add(key)
                    check_keys(key_count := key_count + dots + 1)
            if mark in "[{":
                in_header |= toml and not brackets and previous != "="
                brackets.append(_Bracket(key if previous in "=:" and mark == "[" else ""))
                check_depth(len(brackets))
            elif mark in "]}" and brackets:
                if in_header and len(brackets) == 2:
                    headers[key] += 1
                    check_entries(key, headers[key])
                in_header = False
                brackets.pop()
            elif mark == "," and brackets:
                brackets[-1].commas += 1
            elif mark == ":" and brackets and not toml and previous == '"':
                _add_json_key(brackets[-1], key, match)
            dots = 0
        previous = mark


def _add_json_key(table: _Bracket, key: str, place: re.Match[str]) -> None:
    """Refuse a duplicate key, of which the JSON parser would silently keep the last."""
    key = re.sub(r"\\u([0-9a-fA-F]{4})", lambda c: chr(int(c[1], 16)), key) if "\\" in key else key
    if key in table.keys:
        raise _error_at(place, duplicate_key(key))
    table.keys.add(key)


def _error_at(place: re.Match[str], message: str) -> ConfigError:
    line = place.string.count("\n", 0, place.start()) + 1
    return ConfigError(f"line {line}: {message}")
