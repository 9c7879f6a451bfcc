"""Reading WAV from a file or from a pipe."""

from typing import TYPE_CHECKING

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import FileBytes, Incoming, MemoryBytes
from streamfilt.formats.chunks import (
    HEADER_BYTES,
    KNOWN_NAMES,
    MIN_MISSED_AUDIO_BYTES,
    check_limits,
    header_at,
    is_appended,
    is_name,
)
from streamfilt.formats.interfaces import Reader, Source, UnsupportedCodecError, Warnings
from streamfilt.formats.pcm import (
    LAWS,
    G711Samples,
    StoredSamples,
    StreamSamples,
    note_partial_frame,
)
from streamfilt.formats.wav.fmt import (
    WavFormat,
    detect_alignment,
    has_spare_byte,
    read_format,
    with_padding_bits,
)
from streamfilt.formats.wav.layout import (
    Header,
    Layout,
    note_wrong_size,
    read_header,
    read_layout,
    read_tail,
)
from streamfilt.formats.wav.parts import PREAMBLE_BYTES, byte_order, is_wav

if TYPE_CHECKING:
    from streamfilt.formats.tags import Tags

MAX_STREAM_METADATA_BYTES = 16 << 20  # Before the audio, and again after it; held in memory.


def open_wav(file: FileBytes, warnings: Warnings) -> Source | None:
    """Open a WAV file, or return None if it holds ADPCM or GSM, which need libsndfile."""
    parts, fmt, start, size = read_layout(file, warnings)
    if has_spare_byte(fmt):
        fmt = detect_alignment(fmt, file, start, size)
    if fmt.stored is None:
        return None
    frames = size // fmt.block_bytes
    samples = StoredSamples(file, start, frames, fmt.channels, with_padding_bits(fmt.stored))
    return wav_source(Layout(parts, fmt, start, size), samples, frames, file.size)


def wav_source(
    layout: Layout, samples: Reader, frames: int | None, size_bytes: int | None
) -> Source:
    parts, fmt = layout.parts, layout.fmt

    def tags() -> "Tags":
        from streamfilt.formats.wav.metadata import wav_tags

        return wav_tags(parts, fmt.sample_rate)

    bits = 16 if fmt.stored is None or fmt.encoding in LAWS else fmt.stored.bits
    return Source(
        container="WAV",
        encoding=fmt.encoding,
        bits=bits,
        sample_rate=fmt.sample_rate,
        channels=fmt.channels,
        frames=frames,
        size_bytes=size_bytes,
        samples=G711Samples(samples, fmt.encoding) if fmt.encoding in LAWS else samples,
        tags=tags,
        details=layout,
        channel_mask=fmt.channel_mask,
    )


def open_wav_stream(stream: Incoming, warnings: Warnings) -> Source:
    header = read_header(MemoryBytes(_take_header(stream)))
    parts = header.parts
    try:
        fmt = read_format(parts, warnings)
    except UnsupportedCodecError as problem:
        raise FileError(f"{problem}, which cannot be read from a pipe; name the file") from None
    if fmt.stored is None:
        raise FileError(f"{fmt.encoding} audio cannot be read from a pipe; give the file's name")
    if has_spare_byte(fmt) and fmt.channel_mask is None:
        fmt = fmt._replace(stored=fmt.stored._replace(low_aligned=True))
    samples = _WavStreamSamples(stream, header, fmt, warnings)
    frames, size = None, header.audio_bytes
    if size == 0 and samples.read_tail(0, 0):
        parts.recount, frames = False, 0
    elif size:
        parts.recount = False
        frames = size // fmt.block_bytes
        parts.expected_tail_bytes = max(header.riff_end - header.audio_start - size - size % 2, 0)
        if parts.expected_tail_bytes > MAX_STREAM_METADATA_BYTES:
            parts.expected_tail_bytes = 0
    return wav_source(Layout(parts, fmt, header.audio_start, size or 0), samples, frames, None)


def _take_header(stream: Incoming) -> bytes:
    """Read everything before the first sample, inserting any missing pad bytes."""
    header = bytearray(stream.take(PREAMBLE_BYTES))
    if not header:
        raise FileError("is empty: the program before it in the pipe wrote nothing")
    if not is_wav(bytes(header)):
        raise FileError("is not WAV; a pipe carries WAV, or raw samples with --raw")
    order = byte_order(bytes(header[:4]))
    chunks = 0
    while True:
        start = stream.take(HEADER_BYTES)
        header += start
        name, size = header_at(MemoryBytes(start), 0, order)
        if name in (b"data", b""):
            return bytes(header)
        chunks += 1
        check_limits(chunks, 0)
        _check_size(len(header) + size)
        header += stream.take(size)
        if size % 2:
            header += b"\0" if stream.peek(4) in KNOWN_NAMES else stream.take(1)


def _check_size(metadata_bytes: int) -> None:
    if metadata_bytes > MAX_STREAM_METADATA_BYTES:
        limit = f"{MAX_STREAM_METADATA_BYTES >> 20} MiB"
        raise FileError(f"has more than {limit} of metadata, the limit on a pipe; name the file")


class _WavStreamSamples(StreamSamples):
    """Stops at the size in the header, unless more audio follows."""

    def __init__(
        self, stream: Incoming, header: Header, fmt: WavFormat, warnings: Warnings
    ) -> None:
        assert fmt.stored is not None
        super().__init__(stream, fmt.channels, with_padding_bits(fmt.stored), warnings)
        self._header = header
        self._limit = header.audio_bytes

    def read(self, buffer: memoryview) -> int:
        if self._limit is not None:
            left = self._limit - self._audio_bytes
            if left >= self._frame_bytes:
                return super().read(buffer[:left])
            if self.read_tail(self._limit, left):
                note_partial_frame(self._warnings, self._limit, self._frame_bytes)
                return 0
            self._limit = None
        return super().read(buffer)

    def read_tail(self, size: int, partial_bytes: int) -> bool:
        """Read what follows the declared audio, or return False if it is more audio."""
        header = self._header
        end_in_rest = header.riff_end - header.audio_start - size + partial_bytes
        # A size of 0 may mean live audio, so wait for no more than one chunk header.
        wanted = partial_bytes + (MIN_MISSED_AUDIO_BYTES if size else PREAMBLE_BYTES)
        rest = MemoryBytes(self._stream.peek(wanted))
        if rest.size == wanted:
            starts = {partial_bytes, partial_bytes + size % 2}
            if not any(self._is_metadata(rest, start, end_in_rest) for start in starts):
                return False
            rest = MemoryBytes(self._stream.peek(MAX_STREAM_METADATA_BYTES + 1))
            _check_size(rest.size)
        return rest.size >= partial_bytes and read_tail(
            rest,
            header.parts,
            self._warnings,
            audio_end=partial_bytes,
            audio_bytes=size,
            block_bytes=self._frame_bytes,
            riff_end=end_in_rest,
        )

    def _is_metadata(self, rest: MemoryBytes, start: int, riff_end: int) -> bool:
        name, size = header_at(rest, start, self._header.parts.order)
        promised = start + HEADER_BYTES + size <= min(riff_end, MAX_STREAM_METADATA_BYTES)
        return name in KNOWN_NAMES or (is_name(name) and promised) or is_appended(rest, start)

    def _at_end(self) -> None:
        declared = self._header.audio_bytes
        self._header.parts.expected_tail_bytes = 0
        self._header.parts.recount = True
        if declared is None:
            super()._at_end()
        else:
            note_wrong_size(self._warnings, declared, self._audio_bytes)
