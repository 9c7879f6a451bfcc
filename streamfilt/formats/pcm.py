"""Readers and writers for uncompressed samples, and for µ-law and A-law (ITU-T G.711)."""

import io
from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.formats.byte_io import FileBytes, Incoming
from streamfilt.formats.interfaces import Reader, Warnings, Writer

LAWS = ("ulaw", "alaw")
# How the names of encodings start, if writing them again costs no more than rounding.
_LOSSLESS = (
    *("pcm", "float", *LAWS, "flac", "alac", "wavpack", "tta", "ape", "tak", "shorten"),
    *("truehd", "mlp", "wmalossless", "mp4als", "s302m", "dsd", "dst", "dpcm", "dwvw"),
)


def is_lossy(encoding: str) -> bool:
    return not encoding.startswith(_LOSSLESS)


def encoding_name(stored: SampleFormat) -> str:
    return f"{'float' if stored.kind == 'float' else 'pcm'}{stored.bits}"


def note_partial_frame(warnings: Warnings, audio_bytes: int, frame_bytes: int) -> None:
    """Report audio that ends inside a frame, unless the extra byte is a pad byte."""
    extra = audio_bytes % frame_bytes
    counted_pad = extra == 1 and audio_bytes % 2 == 0
    if extra and not counted_pad:
        fault = f"its audio ends {extra} of {frame_bytes} bytes into a frame"
        warnings.damage(fault, "left that frame out")


class StoredSamples:
    """The samples that lie between two offsets of a file."""

    def __init__(
        self, file: FileBytes, start: int, frames: int, channels: int, stored: SampleFormat
    ) -> None:
        self.format = stored
        self._file = file
        self._frame_bytes = channels * stored.width
        self._start = self._position = start
        self._end = start + frames * self._frame_bytes

    def read(self, buffer: memoryview) -> int:
        count = min(len(buffer) - len(buffer) % self._frame_bytes, self._end - self._position)
        self._file.fill(self._position, buffer[:count])
        self._position += count
        return count

    def rewind(self) -> None:
        self.seek(0)

    def seek(self, frame: int) -> None:
        self._position = min(self._start + frame * self._frame_bytes, self._end)


class StreamSamples:
    """The samples up to the end of a stream."""

    def __init__(
        self, stream: Incoming, channels: int, stored: SampleFormat, warnings: Warnings
    ) -> None:
        self.format = stored
        self._stream = stream
        self._frame_bytes = channels * stored.width
        self._warnings = warnings
        self._audio_bytes = 0

    def read(self, buffer: memoryview) -> int:
        count = self._stream.take_units(buffer, self._frame_bytes)
        self._audio_bytes += count
        if count == 0:
            self._audio_bytes += len(self._stream.take(self._frame_bytes))
            self._at_end()
        return count

    def rewind(self) -> None:
        raise io.UnsupportedOperation("a stream can be read only once")

    def _at_end(self) -> None:
        note_partial_frame(self._warnings, self._audio_bytes, self._frame_bytes)


@cache
def _levels(law: str) -> NDArray[np.int16]:
    """The 16-bit value of each code: a sign, three bits of segment and four of step."""
    code = np.arange(256) ^ (0xFF if law == "ulaw" else 0xD5)
    segment, step = (code >> 4) & 7, code & 15
    if law == "ulaw":
        magnitude = ((8 * step + 132) << segment) - 132
    else:
        magnitude = np.where(segment == 0, 16 * step + 8, (8 * step + 132) << segment)
    return np.asarray(np.where(code & 0x80, -magnitude, magnitude), "<i2")


@cache
def _codes(law: str) -> NDArray[np.uint8]:
    """The code of the nearest level for each 16-bit value, indexed by the value's bits."""
    # Searched from the top, so that µ-law's zero is the usual 0xFF and not its twin 0x7F.
    levels, from_top = np.unique(_levels(law)[::-1], return_index=True)
    borders = (levels[:-1] + levels[1:].astype(np.float64)) / 2
    values = np.arange(1 << 16).astype(np.int16)
    return (255 - from_top[np.searchsorted(borders, values, side="right")]).astype(np.uint8)


class G711Samples:
    """Decodes the µ-law or A-law bytes that `coded` gives."""

    def __init__(self, coded: Reader, law: str) -> None:
        self.format = ENCODINGS["pcm16"]
        self._coded = coded
        self._levels = _levels(law)

    def read(self, buffer: memoryview) -> int:
        count = self._coded.read(buffer[: len(buffer) // 2])
        buffer[: 2 * count] = self._levels[np.frombuffer(buffer[:count], np.uint8)].tobytes()
        return 2 * count

    def rewind(self) -> None:
        self._coded.rewind()


class G711Writer:
    """Encodes samples as µ-law or A-law bytes, and writes them to `coded`."""

    def __init__(self, coded: Writer, law: str) -> None:
        self.format = ENCODINGS["pcm16"]
        self._coded = coded
        self._codes = _codes(law)

    def write(self, data: memoryview) -> None:
        self._coded.write(self._codes[np.frombuffer(data, "<u2")].data)

    def finish(self) -> None:
        self._coded.finish()
