"""The two ends of a job: a source that gives samples, and a sink that takes them."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

from streamfilt.engine import SampleFormat

if TYPE_CHECKING:
    from streamfilt.files.tags import Tags
    from streamfilt.files.wav.fmt import WavFormat
    from streamfilt.files.wav.parts import WavParts

DOUBLES = SampleFormat("float", 8, 64, big_endian=sys.byteorder == "big")

Progress = Callable[[int], object]


class Samples(Protocol):
    """Interleaved samples in `format`, from start to end."""

    format: SampleFormat

    def read(self, buffer: memoryview) -> int:
        """Put whole frames into `buffer`; return the number of bytes, which is 0 at the end."""

    def rewind(self) -> None:
        """Go back to the first frame."""


class Sink(Protocol):
    """Takes interleaved samples in `format`."""

    format: SampleFormat

    def write(self, data: memoryview) -> None:
        """Take whole frames."""

    def finish(self) -> None:
        """Complete the output."""


class Source(NamedTuple):
    """An open input."""

    container: str  # libsndfile's name for it, such as "WAV" or "FLAC".
    encoding: str  # Such as "pcm24" or "vorbis".
    bits: int  # The precision of a sample; 16 for lossy encodings.
    sample_rate: int
    channels: int
    frames: int | None  # What the header promises. A stream may promise nothing.
    size_bytes: int | None  # None for a stream, which can be read only once.
    samples: Samples
    tags: Callable[[], "Tags"]  # The metadata, in the form that crosses between containers.
    wav: "tuple[WavParts, WavFormat] | None" = None
