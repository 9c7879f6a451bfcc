"""`open_audio`: any supported file as blocks of float64, for analysis, plots and playback."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from numpy.typing import NDArray

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import FileBytes, open_input
from streamfilt.formats.interfaces import Source, Warnings, decoded_blocks
from streamfilt.formats.registry import AUDIO_SUFFIXES, open_sources

__all__ = ["AUDIO_SUFFIXES", "AudioTrack", "open_audio"]

_COUNTING_FRAMES = 4096


class AudioTrack:
    """An open audio file, as `open_audio` returns it.

    Attributes
    ----------
    sample_rate : int
        Frames per second, in Hz.
    channels : int
        The number of channels, which are in WAV order.
    warnings : list of str
        Faults found in the file so far.
    """

    def __init__(self, name: str, source: Source, warnings: Warnings) -> None:
        self._name = name
        self._source = source
        self._faults = warnings.faults
        self.sample_rate = source.sample_rate
        self.channels = source.channels
        self.warnings = warnings.messages

    @property
    def damaged(self) -> bool:
        """Whether the file is damaged. One of the `warnings` then says how."""
        return bool(self._faults)

    @property
    def frames(self) -> int:
        """The length in frames. If the header does not give it, the file is decoded once."""
        if self._source.frames is None:
            frames = sum(len(block) for block in self.blocks(_COUNTING_FRAMES))
            self._source = self._source._replace(frames=frames)
            return frames
        return self._source.frames

    def blocks(self, frames: int) -> Iterator[NDArray[np.float64]]:
        """Read the audio from its start.

        Parameters
        ----------
        frames : int
            The length of each block. The last block may be shorter.

        Yields
        ------
        numpy.ndarray
            A new float64 array of shape (frames, channels), where 1.0 is full scale.

        Raises
        ------
        FileError
            If the file cannot be decoded.
        """
        with _prefix_errors(self._name):
            self._source.samples.rewind()
            yield from decoded_blocks(self._source, frames)


@contextmanager
def open_audio(path: str | os.PathLike[str]) -> Iterator[AudioTrack]:
    """Open the first audio track of a file, in a `with` statement.

    Parameters
    ----------
    path : str or path-like
        A file in any supported format, which is recognised by its content.

    Returns
    -------
    AudioTrack
        The open track.

    Raises
    ------
    FileError
        If the file is missing, is a pipe, or is not audio. The message starts with its name.

    Examples
    --------
    >>> with open_audio("samples/voice.wav") as audio:
    ...     next(audio.blocks(256)).shape
    (256, 1)
    """
    name, warnings = os.fsdecode(path), Warnings()
    with ExitStack() as resources:
        with _prefix_errors(name):
            if os.path.exists(name) and stat.S_ISFIFO(os.stat(name).st_mode):
                raise FileError("is a pipe, which can be read only once; give a file")
            file, status = open_input(name, resources)
            source = open_sources(FileBytes(file, status.st_size), warnings, resources)[0]
        yield AudioTrack(name, source, warnings)


@contextmanager
def _prefix_errors(name: str) -> Iterator[None]:
    try:
        yield
    except FileError as problem:
        raise FileError(f"{name}: {problem}") from problem
