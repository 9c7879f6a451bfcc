"""`process_file` and `process_stream`: one job from Python. `filtering.py` does the work."""

import io
import os
from typing import IO, TYPE_CHECKING

from streamfilt.config import ConfigLike, as_config
from streamfilt.errors import UsageError
from streamfilt.files.filtering import FileJob
from streamfilt.files.report import Report
from streamfilt.files.staging import WritePolicy
from streamfilt.formats.interfaces import Progress

if TYPE_CHECKING:
    from streamfilt.formats.raw import RawFormat

__all__ = ["FileJob", "process_file", "process_stream"]


def process_file(
    source: str | os.PathLike[str] | IO[bytes],
    target: str | os.PathLike[str] | IO[bytes],
    config: ConfigLike,
    *,
    overwrite: bool = False,
    in_place: bool = False,
    allow_damaged: bool = False,
    progress: Progress | None = None,
    format: str | None = None,
    loop: bool = False,
    keep_times: bool = False,
) -> Report:
    """Filter one audio file into another.

    The output keeps the source's sample rate, channels, length, encoding and metadata. It appears
    under its name only when it is complete, and missing folders are created.

    Parameters
    ----------
    source : str, path or binary file object
        The file to read. Its format is recognised from its content. A file object is read from its
        current position, and left open.
    target : str, path or binary file object
        The file to write. Its extension selects the format; without one, the source's is kept. A
        file object is written to only once the result is complete, and left open.
    config : Config, stage or list of stages
        The filter, and the `[output]` settings. "auto" is resolved by analysing the source.
    overwrite : bool, default False
        Replace `target` if it exists.
    in_place : bool, default False
        Replace the source, which `target` must then name too. A result that clips is refused,
        unless the config sets `on_clip`. So is a file that another program is still writing.
    allow_damaged : bool, default False
        With `in_place`, replace a damaged source too.
    progress : callable, optional
        Called with the number of input bytes done since its last call. It may raise to cancel.
    format : str, optional
        The output format as an extension, such as "flac", if the target's name has none.
    loop : bool, default False
        Treat the source as one period of a loop, so that the result repeats without a click.
    keep_times : bool, default False
        Give the output the source's modification and access times.

    Returns
    -------
    Report
        The length, the levels before and after, and any warnings.

    Raises
    ------
    FileError
        If the source cannot be read or the target cannot be written. Nothing is then changed.
    DesignError
        If the filter cannot be designed for the file's sample rate or channels.
    UsageError
        If the arguments contradict each other.

    Examples
    --------
    >>> from streamfilt import Highpass, process_file
    >>> report = process_file("samples/field.wav", "clean/field.flac", Highpass(cutoff_hz=80))
    >>> report.rms_out < report.rms_in
    True

    From memory to memory:

    >>> import io, pathlib
    >>> upload, result = io.BytesIO(pathlib.Path("samples/voice.wav").read_bytes()), io.BytesIO()
    >>> _ = process_file(upload, result, Highpass(cutoff_hz=80), format="flac")
    >>> result.getvalue()[:4]
    b'fLaC'
    """
    return FileJob(
        _path_or_file(source, "read"),
        _path_or_file(target, "write"),
        as_config(config),
        WritePolicy(overwrite, in_place, allow_damaged),
        progress,
        format=format,
        loop=loop,
        keep_times=keep_times,
        streaming=False,
    ).run()


def process_stream(
    source: str | os.PathLike[str] | IO[bytes],
    target: str | os.PathLike[str] | IO[bytes],
    config: ConfigLike,
    *,
    raw: "RawFormat | None" = None,
    overwrite: bool = False,
) -> Report:
    """Filter between pipes, writing each block as soon as it has been read.

    Parameters
    ----------
    source, target : str, path or binary stream
        A stream carries WAV, or raw samples with `raw`. Streams are left open.
    config : Config, stage or list of stages
        The filter, and the `[output]` settings.
    raw : RawFormat, optional
        The sample format, rate and channel count of a source that has no header.
    overwrite : bool, default False
        Replace `target` if it is a file that exists.

    Returns
    -------
    Report
        The length, the levels before and after, and any warnings.

    Raises
    ------
    BrokenPipeError
        If the program that reads `target` closes it. Other errors are those of `process_file`.

    Examples
    --------
    >>> import io
    >>> from streamfilt import Highpass
    >>> from streamfilt.formats.raw import RawFormat
    >>> silence, raw = io.BytesIO(bytes(400)), RawFormat("s16le", 48000, 2)
    >>> process_stream(silence, io.BytesIO(), Highpass(cutoff_hz=80), raw=raw).frames
    100
    """
    if raw is not None:
        from streamfilt.formats.raw import check_raw

        check_raw(raw)
    policy = WritePolicy(overwrite=overwrite)
    source, target = _path_or_file(source, "read"), _path_or_file(target, "write")
    return FileJob(source, target, as_config(config), policy, raw=raw).run()


def _path_or_file(end: str | os.PathLike[str] | IO[bytes], method: str) -> str | IO[bytes]:
    if isinstance(end, str | bytes | os.PathLike):
        return os.fsdecode(end)
    if not hasattr(end, method):
        raise TypeError(f"expected a path or a binary file object, not {type(end).__name__}")
    if isinstance(end, io.TextIOBase) or getattr(end, "closed", False):
        raise UsageError(f"a file object must be open, in binary mode ('{method[0]}b')")
    return end
