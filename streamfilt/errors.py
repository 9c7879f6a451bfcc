"""Every error that streamfilt raises. A message names the value, the rule and the way out."""

from collections.abc import Iterable
from typing import NamedTuple


class Problem(NamedTuple):
    """One fault in a config. `path` is as in its JSON, such as `("stages", 0, "cutoff_hz")`."""

    path: tuple[str | int, ...]
    message: str


class StreamfiltError(Exception):
    """The base of all our errors. `exit_code` is what the command line exits with."""

    exit_code = 1


class UsageError(StreamfiltError, ValueError):
    """A request that cannot be carried out as given, whatever the audio holds."""

    exit_code = 2


class ConfigError(UsageError):
    """A config breaks a rule. The message has a line a fault, and `problems` locates them."""

    def __init__(self, message: str, problems: Iterable[Problem] = ()) -> None:
        super().__init__(message)
        self.problems = tuple(problems) or (Problem((), message),)


class DesignError(ConfigError):
    """A valid stage has no sound filter at this sample rate or channel count."""


class BlockError(StreamfiltError, ValueError, TypeError):
    """An array has a shape or a sample type that a processor does not take."""


class FileError(StreamfiltError):
    """An input could not be read, or an output could not be written."""


class DeviceError(StreamfiltError):
    """An audio device is missing or refuses the stream."""


class MissingExtraError(UsageError, ImportError):
    """A feature needs an optional dependency that is not installed."""
