"""Decoding and encoding with soundfile, without losing samples or hiding a failure.

It gets descriptors, never Python file objects: an exception in one of its callbacks, Ctrl-C
included, would be swallowed.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from streamfilt.engine import SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes, FileBytes, flush, scratch_file, whole, write_all
from streamfilt.formats.interfaces import DOUBLES, Warnings

_FRAMES_PER_WRITE = 4096  # The Vorbis encoder puts a whole write on the stack.
_ENCODINGS = {
    "PCM_S8": "pcm8",
    "PCM_U8": "pcm8",
    "PCM_16": "pcm16",
    "PCM_24": "pcm24",
    "PCM_32": "pcm32",
    "FLOAT": "float32",
    "DOUBLE": "float64",
    "MPEG_LAYER_I": "mp1",
    "MPEG_LAYER_II": "mp2",
    "MPEG_LAYER_III": "mp3",
}
_UNKNOWN_FRAMES = 1 << 60  # libsndfile's placeholders for an unknown length are larger.


class Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """Read or written from start to end."""

    def __init__(self, file: IO[bytes], mode: str = "r", **options: Any) -> None:
        file.seek(0)
        super().__init__(os.dup(file.fileno()), mode, **options)

    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every call, which restarts the lossy decoders.
        return False

    def flush(self) -> None:
        """Scratch files need not reach the disk."""


def _as_array(buffer: memoryview) -> NDArray[np.uint8]:
    """Python 3.11 crashes if it collects a traceback in which soundfile holds a memoryview."""
    return np.frombuffer(buffer, np.uint8)


def encoding_of(subtype: str) -> str:
    return _ENCODINGS.get(subtype, subtype.lower())


def reason(problem: soundfile.LibsndfileError) -> str:
    return str(problem.error_string).removeprefix("Error : ").rstrip(".")


def known_frames(sound: Sequential) -> int | None:
    return int(sound.frames) if 0 <= sound.frames < _UNKNOWN_FRAMES else None


def edited_copy(parts: Iterable[bytes], resources: ExitStack) -> IO[bytes]:
    """Write a scratch file for libsndfile, where it would misread the original."""
    file = resources.enter_context(scratch_file(None))
    for part in parts:
        write_all(file, part)
    return file


class DecodedSamples:
    """What libsndfile decodes from `file`: `frames`, if that is known, after the first `skip`."""

    def __init__(
        self, file: IO[bytes], frames: int | None, warnings: Warnings, skip: int = 0
    ) -> None:
        self.format = DOUBLES
        self._skip = skip
        self._file = whole(file)
        self._frames = frames
        self._warnings = warnings
        self._sound: Sequential | None = None
        self._done = 0

    def read(self, buffer: memoryview) -> int:
        try:
            if self._sound is None:
                self._sound = Sequential(self._file.file)
                self._sound.read(self._skip)
            frame_bytes: int = self._sound.channels * DOUBLES.width
            wanted = len(buffer) // frame_bytes
            if self._frames is not None:
                wanted = min(wanted, self._frames - self._done)
            frames: int = self._sound.buffer_read_into(
                _as_array(buffer[: wanted * frame_bytes]), "float64"
            )
        except soundfile.LibsndfileError as problem:
            self._file.check_not_shrunk()
            raise FileError(
                f"is damaged or truncated after frame {self._done}: {reason(problem)}"
            ) from problem
        self._done += frames
        if wanted and not frames:
            self._file.check_not_shrunk()
        if wanted and not frames and self._frames is not None:
            fault = f"truncated: {self._done} of its {self._frames} frames could be decoded"
            self._warnings.damage(fault, "filtered those")
            self._frames = self._done
        return frames * frame_bytes

    def rewind(self) -> None:
        self.close()
        self._sound, self._done = None, 0

    def close(self) -> None:
        if self._sound is not None:
            self._sound.close()


class Encoder:
    """Has libsndfile write a whole file of its own into a scratch file.

    `level` is the compression, from 0 (the highest bit rate) to 1. `mode` is MP3's bit rate mode.
    """

    def __init__(
        self,
        container: str,
        encoding: str,
        sample_rate: int,
        channels: int,
        folder: str | None,
        resources: ExitStack,
        level: float | None = None,
        mode: str | None = None,
    ) -> None:
        self._dtype, self.format = _sample_type(encoding)
        self._container = container
        self._frame_bytes = channels * self.format.width
        self.frames = 0
        self._scratch = resources.enter_context(scratch_file(folder))
        subtypes = [name for name, known in _ENCODINGS.items() if known == encoding]
        subtypes = [name for name in subtypes if soundfile.check_format(container, name)]
        try:
            self.sound = Sequential(
                self._scratch,
                "w",
                samplerate=sample_rate,
                channels=channels,
                format=container,
                subtype=subtypes[0] if subtypes else encoding.upper(),
                compression_level=level,
                bitrate_mode=mode,
            )
        except (soundfile.LibsndfileError, OverflowError) as problem:
            self._raise_if_disk_is_full()
            shape = f"{channels} channel{'s' * (channels > 1)} at {sample_rate} Hz"
            raise FileError(
                f"the {encoding} encoder refuses {shape}; try --output-rate 48000, or write a .wav"
            ) from problem
        resources.callback(self._abandon)

    def write(self, data: memoryview) -> None:
        step = _FRAMES_PER_WRITE * self._frame_bytes
        try:
            for start in range(0, len(data), step):
                self.sound.buffer_write(_as_array(data[start : start + step]), self._dtype)
        except (
            soundfile.LibsndfileError,
            AssertionError,
        ) as problem:  # It asserts on a short write.
            self._raise_if_disk_is_full()
            raise FileError(f"the {self._container} encoder failed: {problem}") from problem
        self.frames += len(data) // self._frame_bytes

    def result(self) -> FileBytes:
        """Return the finished file. Its end is read back, as libsndfile hides errors in closing."""
        with suppress(soundfile.LibsndfileError):
            self.sound.close()
            self._scratch.seek(0)
            with soundfile.SoundFile(os.dup(self._scratch.fileno())) as check:
                complete = check.frames >= self.frames
                if complete and self.frames and self._container == "FLAC":
                    check.seek(self.frames - 1)  # Its length comes from the header alone.
                    complete = len(check.read(1)) == 1
            if complete:
                return whole(self._scratch)
        raise self.incomplete()

    def incomplete(self) -> FileError:
        """Return the error for a result that lacks audio."""
        self._raise_if_disk_is_full()
        return FileError(
            f"{self.frames} frames could not be stored as {self._container}; write a .wav"
        )

    def _raise_if_disk_is_full(self) -> None:
        """libsndfile hides the system's error, so provoke it again with a write of our own."""
        self._scratch.seek(0, os.SEEK_END)
        write_all(self._scratch, bytes(1 << 16))

    def _abandon(self) -> None:
        with suppress(soundfile.LibsndfileError):
            self.sound.close()


class TaggedWriter:
    """A `Writer` that encodes, and then copies the result out through `with_tags`."""

    def __init__(
        self, encoder: Encoder, with_tags: Callable[[Bytes], Iterator[bytes]], file: IO[bytes]
    ) -> None:
        self.format = encoder.format
        self._encoder = encoder
        self._with_tags = with_tags
        self._file = file

    def write(self, data: memoryview) -> None:
        self._encoder.write(data)

    def finish(self) -> None:
        for piece in self._with_tags(self._encoder.result()):
            write_all(self._file, piece)
        flush(self._file)


def encode_trial(
    samples: NDArray[np.float64],
    container: str,
    encoding: str,
    sample_rate: int,
    level: float,
    measure: Callable[[Bytes], int],
) -> int:
    """Encode a few seconds at a variable bit rate, and return what `measure` makes of the file."""
    with ExitStack() as resources:
        mode = "VARIABLE" if encoding == "mp3" else None
        encoder = Encoder(
            container, encoding, sample_rate, samples.shape[1], None, resources, level, mode
        )
        encoder.write(as_int32(samples))
        return measure(encoder.result())


def as_int32(samples: NDArray[np.float64]) -> memoryview:
    """Convert to the sample format of the lossy encoders."""
    words = (samples * 2**31).clip(-(2**31), 2**31 - 1).astype(np.int32)
    return words.reshape(-1).view(np.uint8).data


def _sample_type(encoding: str) -> tuple[str, SampleFormat]:
    """Choose samples that libsndfile only has to shift. It would floor or wrap floats."""
    big_endian = sys.byteorder == "big"
    if encoding.startswith("float"):
        bits = int(encoding.removeprefix("float"))
        return encoding, SampleFormat("float", bits // 8, bits, big_endian)
    bits = {"pcm8": 8, "pcm24": 24, "pcm32": 32}.get(
        encoding, 32 if encoding in ("mp3", "vorbis", "opus") else 16
    )
    width = 2 if bits <= 16 else 4
    return f"int{8 * width}", SampleFormat("int", width, bits, big_endian)
