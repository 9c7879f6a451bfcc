"""Samples with no header."""

from contextlib import ExitStack
from typing import IO, NamedTuple

from streamfilt.config.limits import MAX_CHANNELS
from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import UsageError
from streamfilt.formats.byte_io import FileBytes, Incoming, flush, write_all
from streamfilt.formats.channels import note_lost_layout
from streamfilt.formats.interfaces import (
    MAX_SAMPLE_RATE,
    Destination,
    OutputFormat,
    Reader,
    Source,
    Warnings,
    Writer,
)
from streamfilt.formats.pcm import (
    LAWS,
    G711Samples,
    G711Writer,
    StoredSamples,
    StreamSamples,
    encoding_name,
    note_partial_frame,
)
from streamfilt.formats.tags import Tags

_WIDE = {"s16": "pcm16", "s24": "pcm24", "s32": "pcm32", "f32": "float32", "f64": "float64"}
_LAW_OF = {"mulaw": "ulaw", "alaw": "alaw"}

# FFmpeg's names. It has none for ALSA's S24_LE, which is 24 bits at the low end of 4 bytes.
RAW_FORMATS: dict[str, SampleFormat] = {
    "u8": ENCODINGS["pcm8"],
    "s8": SampleFormat("int", 1, 8),
    **{
        name + order: ENCODINGS[encoding]._replace(big_endian=order == "be")
        for name, encoding in _WIDE.items()
        for order in ("le", "be")
    },
    "s24_32le": SampleFormat("int", 4, 24, low_aligned=True),
    **dict.fromkeys(_LAW_OF, ENCODINGS["pcm8"]),
}


class RawFormat(NamedTuple):
    """The format of samples that have no header.

    Parameters
    ----------
    name : str
        A key of `RAW_FORMATS`, such as ``"s16le"``.
    sample_rate : int
        Frames per second, in Hz.
    channels : int
        The number of interleaved channels.

    Examples
    --------
    >>> RawFormat("s16le", 48000, 2).channels
    2
    """

    name: str
    sample_rate: int
    channels: int


def check_raw(raw: RawFormat) -> None:
    if raw.name not in RAW_FORMATS:
        raise UsageError(f"the raw format is {raw.name!r}; choose from {', '.join(RAW_FORMATS)}")
    if not 1 <= raw.sample_rate <= MAX_SAMPLE_RATE or raw.sample_rate % 1:
        allowed = f"a whole number of Hz from 1 to {MAX_SAMPLE_RATE}"
        raise UsageError(f"the rate is {raw.sample_rate}; give {allowed}")
    if not 1 <= raw.channels <= MAX_CHANNELS:
        raise UsageError(f"channels is {raw.channels}; give a number from 1 to {MAX_CHANNELS}")


def open_raw(origin: FileBytes | Incoming, raw: RawFormat, warnings: Warnings) -> Source:
    stored = RAW_FORMATS[raw.name]
    samples: Reader
    if isinstance(origin, Incoming):
        frames = size_bytes = None
        samples = StreamSamples(origin, raw.channels, stored, warnings)
    else:
        size_bytes, frame_bytes = origin.size, raw.channels * stored.width
        frames = size_bytes // frame_bytes
        note_partial_frame(warnings, size_bytes, frame_bytes)
        samples = StoredSamples(origin, 0, frames, raw.channels, stored)
    encoding = _LAW_OF.get(raw.name) or encoding_name(stored)
    if encoding in LAWS:
        samples = G711Samples(samples, encoding)
    rate, bits = int(raw.sample_rate), samples.format.bits
    return Source("RAW", encoding, bits, rate, raw.channels, frames, size_bytes, samples, Tags)


def open_writer(
    source: Source,
    destination: Destination,
    output: OutputFormat,
    warnings: Warnings,
    resources: ExitStack,
) -> Writer:
    (encoding,) = output.encodings
    note_lost_layout(source, "raw output", warnings)
    source.tags().convert().report(warnings)
    if encoding in LAWS:
        return G711Writer(_RawWriter(destination.file, ENCODINGS["pcm8"]), encoding)
    same = (source.container, source.encoding) == ("RAW", encoding)
    return _RawWriter(destination.file, source.samples.format if same else ENCODINGS[encoding])


class _RawWriter:
    def __init__(self, file: IO[bytes], stored: SampleFormat) -> None:
        self.format = stored
        self._file = file

    def write(self, data: memoryview) -> None:
        write_all(self._file, data)
        flush(self._file)

    def finish(self) -> None:
        """Raw samples need no ending."""
