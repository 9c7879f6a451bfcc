"""The limits of a config. The readers check the size limits before they parse."""

from streamfilt.errors import ConfigError

MAX_ORDER = 32
MAX_STAGES = 64
MAX_SECTIONS = 128
MAX_CHANNELS = 1024
MAX_AUTOMATION = 10_000
MAX_JOBS = 1000
MAX_BYTES = 1 << 20
MAX_DEPTH = 16

_MAX_KEYS = 1000
_MAX_ENTRIES = {
    "stages": MAX_STAGES,
    "sos": MAX_SECTIONS,
    "channels": MAX_CHANNELS,
    "automation": MAX_AUTOMATION,
    "jobs": MAX_JOBS,
}


def check_size(size: int, what: str = "the config") -> None:
    if size > MAX_BYTES:
        raise ConfigError(f"{what} is larger than the limit of 1 MiB")


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ConfigError(f"the config is nested deeper than the limit of {MAX_DEPTH} levels")


def check_keys(count: int) -> None:
    if count > _MAX_KEYS:
        raise ConfigError(f"there are over {_MAX_KEYS} unknown keys; is this the right file?")


def check_entries(key: str, count: int) -> None:
    """Refuse a list that is too long for `key`. Other keys get the largest limit."""
    limit = _MAX_ENTRIES.get(key, MAX_AUTOMATION)
    if count > limit:
        name = key if key.isidentifier() else "a list"
        message = f"{name[:40]} has more entries than the limit of {limit}"
        raise ConfigError(message)
