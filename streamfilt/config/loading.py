"""Config files: loading TOML, YAML and JSON, and writing TOML."""

import os
import re
from collections.abc import Mapping
from typing import Any

from streamfilt.config.document import Config, parse_config
from streamfilt.config.faults import config_error, from_source
from streamfilt.config.limits import MAX_BYTES
from streamfilt.config.readers.text import check_strings, decode_text
from streamfilt.config.readers.toml_json import read_json, read_toml
from streamfilt.config.stages import CLEARED
from streamfilt.errors import ConfigError, Problem


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read a config from a TOML, YAML or JSON file.

    Parameters
    ----------
    path : str or path-like
        The file. Its suffix chooses the language; without a known one, its first line does.

    Returns
    -------
    Config

    Raises
    ------
    ConfigError
        If the file cannot be read or is not valid. Each line of the message names the file.

    Examples
    --------
    >>> load_config("configs/voice.toml").stages
    (Highpass(cutoff_hz=80.0, order=4),)
    """
    name = os.fsdecode(path)
    try:
        return read_config(name, _contents(name))
    except ConfigError as error:
        raise from_source(name, error) from None


def read_config(name: str, contents: bytes) -> Config:
    """Read the contents of the file called `name`. Errors do not name the file."""
    # Text copied from a web page has no-break spaces, which the parsers reject.
    data = _read(name, decode_text(contents).replace("\xa0", " "))
    check_strings(data)
    return _parse_document(data)


def load_preset(name: str) -> Config:
    """Load one of the configs that come with streamfilt.

    Parameters
    ----------
    name : str
        Such as "voice", "speech" or "wind". `streamfilt presets` lists them all.

    Returns
    -------
    Config

    Raises
    ------
    ConfigError
        If there is no such preset. The message lists the names.

    Examples
    --------
    >>> load_preset("voice").stages
    (Highpass(cutoff_hz=80.0, order=4),)
    """
    return Config().with_preset(name)


def _contents(name: str) -> bytes:
    try:
        with open(name, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ConfigError(f"cannot read the config: {reason}") from None


def _read(name: str, text: str) -> Any:
    if not text.strip():
        return None
    language = language_of(name, text)
    if language == "toml":
        return read_toml(text)
    if language == "json":
        return read_json(text)
    from streamfilt.config.readers.yaml_format import read_yaml

    return read_yaml(text)


def language_of(name: str, text: str) -> str:
    """Choose by the suffix or, for a pipe or Notepad's `voice.toml.txt`, by the first line."""
    suffix = name.rpartition(".")[2].lower()
    if suffix in ("toml", "json", "yaml", "yml"):
        return suffix
    first = re.search(r"(?m)^[ \t]*([^\s#].{0,200})", text)
    if not first or re.match(r"\[|[^:]*=", first[1]):
        return "toml"
    return "json" if first[1].startswith(("{", "/")) else "yaml"


def _parse_document(data: object) -> Config:
    """Refuse a file without `stages`: a partly saved file must not switch the filter off."""
    if data is None or data == {}:
        raise ConfigError("the config is empty; it needs at least one stage")
    config = parse_config(data)
    if isinstance(data, Mapping) and data.get("stages") is not None:
        return config
    if not config.jobs:
        message = "stages is missing; add a stage, or an empty list to pass the audio unchanged"
        raise config_error([Problem(("stages",), message)])
    message = "the job has no filter; give it a preset or stages, or add top-level stages"
    if problems := [
        Problem(("jobs", index, "stages"), message)
        for index, job in enumerate(config.jobs)
        if job.preset is None and job.stages is None
    ]:
        raise config_error(problems)
    return config


def decode_json(data: bytes) -> Any:
    """Decode JSON within the size and depth limits of a config.

    Parameters
    ----------
    data : bytes
        JSON text in UTF-8, UTF-16 or UTF-32.

    Returns
    -------
    object
        The decoded value, for `parse_config`.

    Raises
    ------
    ConfigError
        If the text is not valid JSON, has a duplicate key, or exceeds a limit.

    Examples
    --------
    >>> decode_json(b'{"stages": [{"cutoff_hz": 80}]}')
    {'stages': [{'cutoff_hz': 80}]}
    """
    value = read_json(decode_text(data))
    check_strings(value)
    return value


def dump_toml(config: Config) -> str:
    """Write a config as TOML.

    Parameters
    ----------
    config : Config

    Returns
    -------
    str
        Text that `load_config` reads as an equal config.

    Examples
    --------
    >>> print(dump_toml(Config(stages=[{"cutoff_hz": 80}])), end="")
    version = 1
    fade_ms = 20
    start = "rest"
    <BLANKLINE>
    [[stages]]
    type = "highpass"
    family = "butterworth"
    cutoff_hz = 80
    enabled = true
    """
    data = config.to_data()
    data["output"] = config.output.to_data(defaults=False)
    tables: list[tuple[str, Mapping[str, Any]]] = []
    for name in ("stages", "automation"):
        tables += [(f"[[{name}]]", table) for table in data.pop(name)]
    for name in ("output", "live"):
        tables += [(f"[{name}]", table)] if (table := data.pop(name)) else []
    tables += [("[[jobs]]", job) for job in data.pop("jobs", ())]
    lines = _toml_pairs(data if config.stages else data | {"stages": []})
    for header, table in tables:
        lines += ["", header, *_toml_pairs(table)]
    return "\n".join(lines) + "\n"


def _toml_pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_toml_value(value)}" for key, value in table.items()]


def _toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_toml_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    if value is None:
        return _toml_value(CLEARED)
    if isinstance(value, str):
        return f'"{"".join(map(_escape, value))}"'
    return repr(value).lower().removesuffix(".0")


def _escape(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08x}"
