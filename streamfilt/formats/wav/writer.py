"""Writing WAV: new samples between the source's chunks, with correct size fields."""

import io
import struct
from collections.abc import Callable
from typing import IO

import numpy as np

from streamfilt.engine import ENCODINGS, SampleFormat, Transcoder
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import flush, pieces, write_all
from streamfilt.formats.chunks import HEADER_BYTES, UNKNOWN_SIZE, Chunk
from streamfilt.formats.interfaces import Destination, Source, Warnings, Writer
from streamfilt.formats.pcm import LAWS, G711Writer, encoding_name
from streamfilt.formats.wav.fmt import WavFormat, is_extensible, plain_format, set_format
from streamfilt.formats.wav.layout import Layout
from streamfilt.formats.wav.parts import DS64_BYTES, LARGE_FORMS, WavParts

MAX_RIFF_SIZE = UNKNOWN_SIZE - 1
_WRITE_BUFFER_BYTES = 1 << 16
_PLAIN_MASKS = {1: (0, 0x4), 2: (0, 0x3)}  # These layouts need no extensible header.
_BEXT_VERSION_OFFSET = 346
_BEXT_LOUDNESS_OFFSET = 412
_LOUDNESS_FIELDS = 5
_LOUDNESS_UNSET = 0x7FFF  # EBU Tech 3285.
_DERIVED_CHUNKS = {b"PEAK": "peaks", b"levl": "waveform overview", b"MD5 ": "checksum"}


def open_writer(
    source: Source,
    destination: Destination,
    encoding: str,
    warnings: Warnings,
) -> Writer:
    """Open a writer for PCM, float or G.711 samples, with the source's metadata around them."""
    parts, fmt = output_header(source, encoding, warnings)
    file, seekable, _ = destination
    edit = chunk_rescaler(source, warnings)
    writer = WavWriter(
        file, parts, fmt, warnings, frames=source.frames, seekable=seekable, edit=edit
    )
    return G711Writer(writer, encoding) if encoding in LAWS else writer


def chunk_rescaler(source: Source, warnings: Warnings) -> Callable[[Chunk], Chunk] | None:
    """Return what moves a WAV's chunks to the source's sample rate, if that has been changed."""
    layout = source.details
    if not isinstance(layout, Layout) or layout.fmt.sample_rate == source.sample_rate:
        return None
    from fractions import Fraction

    from streamfilt.formats.tags import MAX_TAG_BYTES
    from streamfilt.formats.tags.positions import Rescaler

    rescaler = Rescaler(Fraction(source.sample_rate, layout.fmt.sample_rate), warnings)

    def rescaled(chunk: Chunk) -> Chunk:
        old = chunk.head(MAX_TAG_BYTES)
        new = rescaler.chunk(chunk.name, old, layout.parts.order)
        return Chunk.of(chunk.name, new) if new != old and len(old) == chunk.size else chunk

    return rescaled


def output_header(source: Source, encoding: str, warnings: Warnings) -> tuple[WavParts, WavFormat]:
    layout = source.details
    if not isinstance(layout, Layout):
        from streamfilt.formats.wav.metadata import wav_parts

        parts = wav_parts(source, warnings)
        is_plain = source.channel_mask in _PLAIN_MASKS.get(source.channels, ())
        channel_mask = None if is_plain else source.channel_mask
        if archived := parts.find(b"fmt "):  # It decides whether the header is extensible.
            channel_mask = source.channel_mask if is_extensible(archived) else None
    elif (encoding, source.sample_rate) == (source.encoding, layout.fmt.sample_rate):
        return layout.parts, layout.fmt
    else:
        parts, channel_mask = layout.parts, layout.fmt.channel_mask
    stored = ENCODINGS["pcm8" if encoding in LAWS else encoding]
    stored = stored._replace(big_endian=parts.order == ">")
    fmt = plain_format(encoding, source.sample_rate, source.channels, stored)
    fmt = fmt._replace(channel_mask=channel_mask)
    set_format(parts, fmt)
    return parts, fmt


def without_audio(
    parts: WavParts, fmt: WavFormat, frames: int, warnings: Warnings
) -> tuple[bytes, bytes]:
    """Return the bytes that a WAV of this length has before its audio, and after its pad byte."""
    file = io.BytesIO()
    writer = WavWriter(file, parts, fmt, warnings, frames=frames, seekable=False)
    size = file.tell()
    writer._write_chunks(b"", parts.after, b"", frames * fmt.block_bytes)
    return file.getvalue()[:size], file.getvalue()[size:]


class WavWriter:
    """Writes encoded samples. `frames` is the expected number of frames, if known.

    If the output is `seekable`, its header is corrected at the end where necessary. `edit` is
    applied to each chunk.
    """

    def __init__(
        self,
        file: IO[bytes],
        parts: WavParts,
        fmt: WavFormat,
        warnings: Warnings,
        *,
        frames: int | None,
        seekable: bool,
        edit: Callable[[Chunk], Chunk] | None = None,
    ) -> None:
        self._edit = edit or (lambda chunk: chunk)
        self.format = fmt.stored or ENCODINGS["pcm8"]
        self._file = file
        self._parts = parts
        self._fmt = fmt
        self._warnings = warnings
        self._seekable = seekable
        self._expected_frames = frames
        self._audio_bytes = 0
        self._meter = None
        if seekable and fmt.encoding.startswith(("pcm", "float")) and parts.find(b"PEAK"):
            self._meter = PeakMeter(self.format, fmt.channels)

        self._declared_bytes = None
        if frames is not None:
            self._declared_bytes = -(-frames // fmt.block_frames) * fmt.block_bytes
        parts.enclose_stray_bytes()
        self._before = list(map(self._edit, parts.before))
        self._reserve_ds64()
        self._written_bytes = 0
        self._declared_riff_size = self._write_header(self._declared_bytes)

    def write(self, data: memoryview) -> None:
        if self._meter is not None:
            self._meter.add(data)
        self._put(data)
        self._audio_bytes += len(data)
        if not self._seekable:
            flush(self._file)

    def finish(self) -> None:
        parts, size = self._parts, self._audio_bytes
        if self._seekable or size == self._declared_bytes:
            self._write_chunks(self._pad(size), list(map(self._edit, parts.after)), b"", size)
            if parts.trailer is not None:
                trailer = parts.trailer
                for piece in pieces(trailer.origin, trailer.offset, trailer.offset + trailer.size):
                    self._put(piece)
        elif parts.after or parts.trailer:
            self._warnings.warn("left out the metadata after the audio: a reader would play it")
        declared = (self._declared_bytes, self._declared_riff_size)
        if self._seekable and (self._meter or declared != (size, self._riff_size(size))):
            self.sync_header()
        flush(self._file)

    def sync_header(self) -> None:
        """Make the header describe the audio that has been written."""
        end = self._file.tell()
        written_bytes = self._written_bytes
        self._file.seek(end - written_bytes)
        try:
            self._write_header(self._audio_bytes)
        finally:
            self._written_bytes = written_bytes
            self._file.seek(end)
        flush(self._file)

    def _reserve_ds64(self) -> None:
        """Reserve a first `JUNK` chunk, which can later become the `ds64` chunk of RF64."""
        self._has_room = bool(self._before) and self._before[0][:2] == (b"JUNK", DS64_BYTES)
        if self._declared_bytes is None:
            may_be_large = self._seekable
        else:
            may_be_large = self._riff_size(self._declared_bytes) > MAX_RIFF_SIZE
        if may_be_large and self._parts.form == b"RIFF" and not self._has_room:
            self._before.insert(0, Chunk.of(b"JUNK", bytes(DS64_BYTES)))
            self._has_room = True

    def _pad(self, audio_bytes: int) -> bytes:
        return self._parts.data_pad if audio_bytes % 2 else b""

    def _riff_size(self, audio_bytes: int) -> int:
        parts = self._parts
        size = len(b"WAVE") + HEADER_BYTES + audio_bytes + len(self._pad(audio_bytes))
        for chunk in (*self._before, *map(self._edit, parts.after)):
            size += chunk.stored_bytes
        return size + parts.counted_trailer_bytes + parts.expected_tail_bytes

    def _frames(self, audio_bytes: int) -> int:
        if self._fmt.stored is None and self._expected_frames is not None:
            return self._expected_frames  # The last compressed block may be partly padding.
        return audio_bytes // self._fmt.block_bytes

    def _write_header(self, audio_bytes: int | None) -> int | None:
        """Write everything before the first sample, and return the RIFF size."""
        form, before, order = self._parts.form, self._before, self._parts.order
        riff_size = None if audio_bytes is None else self._riff_size(audio_bytes)
        if riff_size is not None and riff_size > MAX_RIFF_SIZE and form not in LARGE_FORMS:
            if form != b"RIFF" or not self._has_room:
                raise FileError(f"the output passes 4 GiB, which this {form.decode()} cannot hold")
            form, before = b"RF64", [Chunk.of(b"ds64", bytes(DS64_BYTES)), *before[1:]]

        if riff_size is None and form in LARGE_FORMS and not self._seekable:
            # RIFF has a convention for an unknown size, but RF64 has none.
            form = b"RIFF"
            before = [c._replace(name=b"JUNK") if c.name == b"ds64" else c for c in before]

        fields = (UNKNOWN_SIZE, UNKNOWN_SIZE)
        if riff_size is not None and audio_bytes is not None:
            if form in LARGE_FORMS:
                sizes = struct.pack("<3Q", riff_size, audio_bytes, self._frames(audio_bytes))
                before = [c.patched(0, sizes) if c.name == b"ds64" else c for c in before]
            else:
                fields = (riff_size, audio_bytes)
        start = struct.pack(order + "4sI4s", form, fields[0], b"WAVE")
        self._write_chunks(
            start, before, struct.pack(order + "4sI", b"data", fields[1]), audio_bytes
        )
        return riff_size

    def _write_chunks(
        self, start: bytes, chunks: list[Chunk], end: bytes, audio_bytes: int | None
    ) -> None:
        order = self._parts.order
        pending = bytearray(start)
        for original in chunks:
            chunk = _update_derived(original, order, self._meter, self._warnings)
            if chunk.name == b"fact" and self._parts.recount and audio_bytes is not None:
                frames = min(self._frames(audio_bytes), UNKNOWN_SIZE)
                chunk = chunk.patched(0, struct.pack(order + "I", frames))
            pending += struct.pack(order + "4sI", chunk.name, chunk.size)
            for piece in pieces(chunk.origin, chunk.offset, chunk.offset + chunk.size):
                pending += piece
                if len(pending) >= _WRITE_BUFFER_BYTES:
                    self._put(pending)
                    pending = bytearray()
            pending += chunk.pad
        self._put(pending + end)

    def _put(self, data: bytes | bytearray | memoryview) -> None:
        write_all(self._file, data)
        self._written_bytes += len(data)


class GrowingWav:
    """A recording: playable up to the last `sync_header`, and RF64 once it passes 4 GiB.

    `file` is open for writing, can seek, and is closed by `close`. After a failed `write` (a full
    disk), `sync_header` and `close` still make the header cover the writes that succeeded.
    """

    def __init__(
        self, file: IO[bytes], sample_rate: int, channels: int, sample_format: SampleFormat
    ) -> None:
        self._file = file
        parts = WavParts(b"RIFF", [])
        fmt = plain_format(encoding_name(sample_format), sample_rate, channels, sample_format)
        set_format(parts, fmt)
        self._writer = WavWriter(file, parts, fmt, Warnings(), frames=None, seekable=True)
        self._writer.sync_header()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """Append whole frames."""
        end = self._file.tell()
        try:
            self._writer.write(memoryview(data).cast("B"))
            flush(self._file)
        except OSError:
            self._file.truncate(end)
            self._file.seek(end)
            raise

    def sync_header(self) -> None:
        self._writer.sync_header()

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self._writer.sync_header()
                self._writer.finish()


class _Zeros:
    def __init__(self, size: int) -> None:
        self.size = size

    def read(self, offset: int, count: int) -> bytes:
        return bytes(min(count, self.size - offset))


class PeakMeter:
    """Finds each channel's peak and its frame, for a new `PEAK` chunk."""

    def __init__(self, stored: SampleFormat, channels: int) -> None:
        self._stored = stored
        self._decoder = Transcoder(stored, stored, channels)
        self._peaks = np.zeros(channels)
        self._positions = np.zeros(channels, np.int64)
        self._frames = 0

    def add(self, data: memoryview) -> None:
        if self._stored.kind == "float":
            kind = f"{'>' if self._stored.big_endian else '<'}f{self._stored.width}"
            block = np.frombuffer(data, kind).reshape(-1, len(self._peaks))
        else:
            block = self._decoder.decode(data)
        if len(block):
            magnitudes = np.abs(block.T, order="C")
            frames = magnitudes.argmax(axis=1)
            peaks = magnitudes[np.arange(len(frames)), frames]
            higher = peaks > self._peaks
            self._peaks[higher] = peaks[higher]
            self._positions[higher] = self._frames + frames[higher]
        self._frames += len(block)

    def fits(self, chunk: Chunk) -> bool:
        return chunk.size == 8 + 8 * len(self._peaks)

    def update(self, chunk: Chunk, order: str) -> Chunk:
        """Return `chunk` with the new peaks. Its time stamp stays, so runs are repeatable."""
        peaks = np.minimum(self._peaks, np.finfo(np.float32).max)
        positions = np.minimum(self._positions, UNKNOWN_SIZE)
        pairs = zip(peaks.tolist(), positions.tolist(), strict=True)
        return chunk.patched(8, b"".join(struct.pack(order + "fI", *pair) for pair in pairs))


def _update_derived(chunk: Chunk, order: str, meter: PeakMeter | None, warnings: Warnings) -> Chunk:
    """Update or clear a chunk that describes the old samples. Its size never changes."""
    if chunk.name == b"PEAK" and meter is not None and meter.fits(chunk):
        return meter.update(chunk, order)
    if chunk.name in _DERIVED_CHUNKS:
        meaning = _DERIVED_CHUNKS[chunk.name]
        warnings.warn(
            f"cleared the '{chunk.label}' chunk: it held the {meaning} of the old samples"
        )
        return Chunk(b"JUNK", chunk.size, _Zeros(chunk.size), 0, chunk.pad)
    if chunk.name == b"bext" and _has_loudness(chunk, order):
        warnings.warn(
            "cleared the loudness fields of the 'bext' chunk: they measured the old samples"
        )
        unset = struct.pack(order + "H", _LOUDNESS_UNSET) * _LOUDNESS_FIELDS
        return chunk.patched(_BEXT_LOUDNESS_OFFSET, unset)
    return chunk


def _has_loudness(bext: Chunk, order: str) -> bool:
    end = _BEXT_LOUDNESS_OFFSET + 2 * _LOUDNESS_FIELDS
    if bext.size < end:
        return False
    payload = bext.head(end)
    (version,) = struct.unpack_from(order + "H", payload, _BEXT_VERSION_OFFSET)
    values = struct.unpack_from(f"{order}{_LOUDNESS_FIELDS}H", payload, _BEXT_LOUDNESS_OFFSET)
    # Writers that measure nothing leave the fields unset, or zero as in version 1.
    return version >= 2 and not set(values) <= {0, _LOUDNESS_UNSET}
