"""Reading JSON, with the limits, and with duplicate keys refused."""

from typing import Any

from streamfilt.config.faults import shown
from streamfilt.config.text import decode_text, syntax_error
from streamfilt.errors import ConfigError


def decode_json(data: bytes) -> Any:
    """The value that `data` holds, or a `ConfigError`."""
    return read_json(decode_text(data))


def read_json(text: str) -> Any:
    import json

    try:
        return json.loads(text, object_pairs_hook=_table)
    except json.JSONDecodeError as error:
        raise syntax_error("JSON", error.msg, text, error.lineno) from None


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ConfigError(f"the key {shown(key)} is given twice; keep one")
        table[key] = value
    return table
