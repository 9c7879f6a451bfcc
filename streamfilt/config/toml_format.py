"""Reading and writing TOML."""

import re
from collections.abc import Mapping
from typing import Any

from streamfilt.config.document import Config
from streamfilt.config.text import syntax_error


def read_toml(text: str) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).rpartition(" (at ")
        line = re.match(r"line (\d+)", place)
        raise syntax_error("TOML", reason, text, int(line[1]) if line else len(text)) from None


def dump_toml(config: Config) -> str:
    """TOML that loads as an equal config."""
    data = config.to_data()
    tables: list[tuple[str, Mapping[str, Any]]] = []
    for name in ("stages", "automation"):
        tables += [(f"[[{name}]]", table) for table in data.pop(name)]
    for name in ("output", "live"):
        tables += [(f"[{name}]", table)] if (table := data.pop(name)) else []
    lines = _pairs(data if config.stages else data | {"stages": []})
    for header, table in tables:
        lines += ["", header, *_pairs(table)]
    return "\n".join(lines) + "\n"


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_spelled(value)}" for key, value in table.items()]


def _spelled(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_spelled, value))}]"
    if value is None:
        return '"default"'
    if isinstance(value, str):
        escaped = re.sub(
            r"[\x00-\x1f\x7f\ufeff]",
            lambda c: f"\\u{ord(c[0]):04x}",
            re.sub(r'["\\]', r"\\\g<0>", value),
        )
        return f'"{escaped}"'
    return repr(value).lower().removesuffix(".0")
