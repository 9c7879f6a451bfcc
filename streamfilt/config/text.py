"""From a file's bytes to text, however an editor saved it."""

import codecs
import re

from streamfilt.config.faults import shown
from streamfilt.config.limits import check_size
from streamfilt.errors import ConfigError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a mark, the zero bytes of two ASCII characters tell (RFC 4627, section 3).
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}

# Stands for a byte of a legacy code page. It is harmless in a comment, and refused in a value.
UNREADABLE = "\ufffd"


def decode_text(data: bytes) -> str:
    """The text with plain line ends, and without byte-order marks."""
    check_size(len(data))
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    text = data.decode(next(marked, _ZEROS.get(zeros, "utf-8")), errors="replace")
    if "\0" in text:
        raise ConfigError(
            "this is not text in UTF-8 or UTF-16; a config is a TOML, YAML or JSON text file"
        )
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS marks the end with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def syntax_error(language: str, reason: str, text: str, line: int) -> ConfigError:
    """A parser's complaint about a line (from 1), with the likely cause where one shows."""
    lines = text.rstrip().split("\n", line)
    line = min(line, len(lines))
    source = lines[line - 1].strip(" \t")[:200]
    message = f"line {line} is not valid {language}: {reason[:200]}: {shown(source)}"
    hints = {
        "[\u2018\u2019\u201c\u201d\u201e]": "replace the curly quotes with straight ones",
        "[\xa0\u2000-\u200f\u202f\u2060\u3000]": "retype it without the invisible character",
        "\u2212|\u2013": "write the minus sign as -",
        UNREADABLE: "save the file as UTF-8",
        r"[=:] *-?\d+,\d+ *(,|#|$)": "write numbers with a decimal point and no commas",
        r"= *(True|False|TRUE|FALSE)\b": "write true and false in lower case",
        r"^\w+ *= *(?!true|false)([A-Za-z]|[-+\d.]+ *[A-Za-z])": "put words and units in quotes",
        r"\\[^\\\"]": "write a backslash twice",
    }
    likely = (hint for pattern, hint in hints.items() if re.search(pattern, source))
    return ConfigError(f"{message}; {hint}" if (hint := next(likely, None)) else message)


def duplicate_key(key: str) -> str:
    return f"duplicate key {shown(key)}; keep one of the two"
