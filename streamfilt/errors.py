"""The errors that streamfilt raises. Each message names the value, the rule and the fix."""

from collections.abc import Iterable
from typing import NamedTuple


class Problem(NamedTuple):
    """One mistake in a config, and its path, such as `("stages", 0, "cutoff_hz")`."""

    path: tuple[str | int, ...]
    message: str


class StreamfiltError(Exception):
    """The base class of every error that streamfilt raises.

    Attributes
    ----------
    exit_code : int
        The command's exit code for this error: 2 for a `UsageError`, and 1 for any other.

    Examples
    --------
    >>> import streamfilt
    >>> try:
    ...     streamfilt.load_config("missing.toml")
    ... except streamfilt.StreamfiltError as error:
    ...     print(error.exit_code)
    2
    """

    exit_code = 1


class UsageError(StreamfiltError, ValueError):
    """The arguments are invalid or contradict each other, whatever the audio contains.

    It is also a `ValueError`.

    Examples
    --------
    >>> from streamfilt import Highpass, process_batch
    >>> process_batch("samples", "clean", Highpass(cutoff_hz=80), in_place=True)
    Traceback (most recent call last):
    streamfilt.errors.UsageError: ...
    """

    exit_code = 2


class ConfigError(UsageError):
    """A config is invalid or cannot be read.

    Parameters
    ----------
    message : str
        One line for each mistake.
    problems : iterable of (path, message), optional
        The same mistakes with their locations. By default there is one, with an empty path.

    Attributes
    ----------
    problems : tuple
        Each has a `message`, and a `path` of keys and list indexes into the config.

    Examples
    --------
    >>> from streamfilt import Config, ConfigError
    >>> try:
    ...     Config(stages=[{"cutoff_hz": 0}])
    ... except ConfigError as error:
    ...     print(error.problems[0].path)
    ('stages', 0, 'cutoff_hz')
    """

    def __init__(self, message: str, problems: Iterable[Problem] = ()) -> None:
        super().__init__(message)
        self.problems = tuple(problems) or (Problem((), message),)


class DesignError(ConfigError):
    """A valid stage cannot be designed at this sample rate or channel count.

    Parameters
    ----------
    message, problems
        As for `ConfigError`.

    Examples
    --------
    >>> from streamfilt import Highpass, design_filter
    >>> design_filter(Highpass(cutoff_hz=9000), sample_rate=8000)
    Traceback (most recent call last):
    streamfilt.errors.DesignError: ...9000...
    """


class BlockError(StreamfiltError, ValueError, TypeError):
    """An array has the wrong shape or data type. It is also a `ValueError` and a `TypeError`.

    Examples
    --------
    >>> import numpy as np
    >>> from streamfilt import Highpass, Processor
    >>> Processor(Highpass(cutoff_hz=80), 48000).process(np.zeros(256, np.uint8))
    Traceback (most recent call last):
    streamfilt.errors.BlockError: ...uint8...
    """


class FileError(StreamfiltError):
    """An input could not be read, or an output could not be written.

    Examples
    --------
    >>> from streamfilt import Highpass, process_file
    >>> process_file("missing.wav", "clean.wav", Highpass(cutoff_hz=80))
    Traceback (most recent call last):
    streamfilt.errors.FileError: missing.wav: no such file
    """


class DeviceError(StreamfiltError):
    """An audio device is missing, or cannot be opened with the requested settings.

    Examples
    --------
    >>> from streamfilt import Highpass, LiveFilter
    >>> LiveFilter(Highpass(cutoff_hz=80), input="no such device", output="none").start()
    Traceback (most recent call last):
    streamfilt.errors.DeviceError: ...
    """


class MissingExtraError(UsageError, ImportError):
    """A feature needs an optional dependency that is not installed."""
