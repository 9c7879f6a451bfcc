"""What every format provides: a `Source` with a `Reader` for each audio track, and `Writer`s.

Channels are always in WAV order here. A format that stores another order converts.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, TYPE_CHECKING, NamedTuple, Protocol

from streamfilt.config.limits import MAX_CHANNELS
from streamfilt.engine import SampleFormat, Transcoder
from streamfilt.engine.coefficients import Doubles
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes, FileBytes

if TYPE_CHECKING:
    from streamfilt.formats.tags import Tags

DOUBLES = SampleFormat("float", 8, 64, big_endian=sys.byteorder == "big")

MAX_SAMPLE_RATE = 10_000_000

_BLOCK_SAMPLES = 1 << 16
_INSTALL = {"darwin": "brew install ffmpeg", "win32": "winget install Gyan.FFmpeg"}

Progress = Callable[[int], object]


def missing_ffmpeg() -> str | None:
    """Return None if FFmpeg is installed, or else a phrase that says how to install it."""
    import shutil

    if shutil.which("ffmpeg") and shutil.which("ffprobe"):
        return None
    return f"needs FFmpeg; install it with: {_INSTALL.get(sys.platform, 'sudo apt install ffmpeg')}"


def check_shape(sample_rate: int, channels: int) -> None:
    """Refuse what a header claims, if it is past the limits."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise FileError(f"its header gives {channels} channels; 1 to {MAX_CHANNELS} are allowed")
    if not 1 <= sample_rate <= MAX_SAMPLE_RATE:
        allowed = f"1 Hz to {MAX_SAMPLE_RATE // 10**6} MHz are allowed"
        raise FileError(f"its header gives a sample rate of {sample_rate} Hz; {allowed}")


class UnsupportedCodecError(FileError):
    """One reader does not know the file's codec or container, but another may."""


class NoAudioError(FileError):
    """A valid media file has no audio track."""


class Reader(Protocol):
    """Gives interleaved samples in `format`, from start to end."""

    format: SampleFormat

    def read(self, buffer: memoryview) -> int:
        """Put whole frames into `buffer`; return the number of bytes, which is 0 at the end."""

    def rewind(self) -> None:
        """Go back to the first frame."""


class Writer(Protocol):
    """Takes interleaved samples in `format`."""

    format: SampleFormat

    def write(self, data: memoryview) -> None:
        """Write whole frames."""

    def finish(self) -> None:
        """Complete the track. Finishing a file's last track completes the file."""


class Bitrate(NamedTuple):
    """How much data a lossy track uses. Rates are in bit/s."""

    average: int
    constant: bool
    excerpt: range  # The frames of a few busy seconds, on which an encoder can be tried.
    excerpt_average: int
    nominal: int | None = None  # The encoder's target, if the header records it.


class Source(NamedTuple):
    """One audio track of an open input."""

    container: str  # Such as "WAV" or "FLAC".
    encoding: str  # Such as "pcm24" or "vorbis".
    bits: int  # The precision of a sample; 16 for lossy encodings.
    sample_rate: int
    channels: int
    frames: int | None  # None if the header does not give the length.
    size_bytes: int | None  # None for a stream, which can be read only once.
    samples: Reader
    tags: Callable[[], "Tags"]  # Reads the metadata, in the form that all containers share.
    details: object = None  # The reading format's own data, for its writer.
    channel_mask: int | None = None  # WAV's speaker bits; 0 for discrete, None if not stated.
    bitrate: Bitrate | None = None
    file: Bytes | None = None  # The whole input, for writers that copy from it.
    by_ffmpeg: bool = False  # Whether FFmpeg decodes it.

    @property
    def duration_ms(self) -> int:
        """The length, or 0 if it is unknown."""
        return round(1000 * (self.frames or 0) / self.sample_rate)

    @property
    def compressed(self) -> bool:
        """Whether decoding is enough work to be worth a thread."""
        return self.container == "FLAC" or not self.encoding.startswith(("pcm", "float"))


def decoded_blocks(source: Source, frames: int | None = None) -> Iterator[Doubles]:
    """Yield the rest of a track as new arrays of shape (frames, channels)."""
    reader, channels = source.samples, source.channels
    decoder = Transcoder(reader.format, reader.format, channels)
    frames = frames or _BLOCK_SAMPLES // channels
    buffer = memoryview(bytearray(frames * channels * reader.format.width))
    while count := reader.read(buffer):
        yield decoder.decode(buffer[:count])


class OutputFormat(NamedTuple):
    """The kind of file to write."""

    container: str
    encodings: tuple[str, ...]  # One for each track.
    bits: tuple[int, ...]  # The precision of each track's samples.
    sample_rates: tuple[int, ...]  # Of each track, in Hz.
    bitrate: int | None  # In bit/s; None keeps the source's.
    holds_float: bool  # Whether `--encoding float32` would be accepted.


class Destination(NamedTuple):
    """An open output."""

    file: IO[bytes]
    seekable: bool
    scratch_folder: str | None  # None for the system's temporary folder.


class Warnings:
    """Collects a job's warnings, each once. `faults` and `losses` decide about `--in-place`."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.faults: list[str] = []
        self.losses: list[str] = []
        self.unfinished = False  # Whether a file's header marks its length as unknown.

    def warn(self, text: str) -> None:
        if text not in self.messages:
            self.messages.append(text)

    def damage(self, fault: str, remedy: str) -> None:
        """Record a fault in the source, and what was done about it."""
        self.faults.append(fault)
        self.warn(f"{fault}; {remedy}")

    def lose(self, text: str) -> None:
        """Record that the output lacks something, so that it must not replace the source."""
        self.losses.append(text)
        self.warn(text)


class Handler(Protocol):
    """A module or object that knows one container. Where it returns None, FFmpeg does the work."""

    def open_source(
        self, file: FileBytes, warnings: Warnings, resources: ExitStack
    ) -> Source | None:
        """Check a file for damage, and open it if it can be decoded correctly here."""

    def open_writer(
        self,
        source: Source,
        destination: Destination,
        output: OutputFormat,
        warnings: Warnings,
        resources: ExitStack,
    ) -> Writer | None:
        """Open a writer, if this output can be encoded correctly here."""

    def read_tags(self, file: Bytes) -> "Tags":
        """Read a file's metadata, whichever program decodes its audio."""

    def with_tags(self, encoded: Bytes, source: Source, warnings: Warnings) -> Iterator[bytes]:
        """Yield an encoder's output, with the source's metadata in place of its own."""
