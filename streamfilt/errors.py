"""Every error that streamfilt raises. A message names the value, the rule and the way out."""


class StreamfiltError(Exception):
    """The base of all our errors. `exit_code` is what the command line exits with."""

    exit_code = 1


class UsageError(StreamfiltError, ValueError):
    """A request that cannot be carried out as given, whatever the audio holds."""

    exit_code = 2


class ConfigError(UsageError):
    """A config or one of its values breaks a rule."""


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
