"""Reading and writing a container of plain samples, given how to parse and pack its header."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import (
    Bytes,
    FileBytes,
    flush,
    pieces,
    scratch_file,
    whole,
    write_all,
)
from streamfilt.formats.channels import (
    Speakers,
    from_stored_order,
    note_lost_layout,
    stated_mask,
    stored_order,
    to_stored_order,
)
from streamfilt.formats.chunks import MIN_MISSED_AUDIO_BYTES, check_limits, is_appended, is_name
from streamfilt.formats.interfaces import (
    Destination,
    OutputFormat,
    Reader,
    Source,
    Warnings,
    Writer,
    check_shape,
)
from streamfilt.formats.pcm import (
    LAWS,
    G711Samples,
    G711Writer,
    StoredSamples,
    encoding_name,
    note_partial_frame,
)
from streamfilt.formats.tags import Tags, check_tags, opaque, read_tag
from streamfilt.formats.tags.enclosing import appended_start
from streamfilt.formats.tags.riff import Chunks


class SampleDescription(NamedTuple):
    """What a file says about its samples."""

    stored: SampleFormat | None  # None for compressed audio.
    sample_rate: int
    channels: int
    chunks: Chunks  # The same facts as the container stores them.
    law: str | None = None  # "ulaw" or "alaw".
    speakers: Speakers | None = None  # Empty for discrete channels.

    @property
    def encoding(self) -> str:
        return self.law or (encoding_name(self.stored) if self.stored else "")

    @property
    def frame_bytes(self) -> int:
        return self.channels * self.stored.width if self.stored else 1


class ParsedFile(NamedTuple):
    header: SampleDescription
    audio_start: int
    audio_bytes: int | None  # As claimed; None if the header marks it as unknown.
    chunks_end: int | None  # Where the chunks after the audio stop, if there are any.
    metadata: Chunks


class Container(ABC):
    """The `Handler` for one such format."""

    name: str
    alignment = 1  # The audio is padded to a multiple of this many bytes.
    holds_layout = True

    @abstractmethod
    def parse(self, file: Bytes) -> ParsedFile:
        """Read the header and the metadata."""

    @abstractmethod
    def describe(self, source: Source, stored: SampleFormat, law: str | None) -> SampleDescription:
        """Make a header for samples like `stored`, in this container's byte order."""

    @abstractmethod
    def tags_of(self, metadata: Chunks, sample_rate: int) -> Tags:
        """Convert what `parse` found."""

    @abstractmethod
    def pack(
        self, header: SampleDescription, tags: Tags, audio_bytes: int, warnings: Warnings
    ) -> bytes:
        """Return all that precedes the audio. Its length must not depend on `audio_bytes`."""

    def open_source(
        self, file: FileBytes, warnings: Warnings, resources: ExitStack
    ) -> Source | None:
        layout = self.parse(file)
        header, size = layout.header, self._audio_bytes(file, layout, warnings)
        if header.stored is None:
            return None
        check_shape(header.sample_rate, header.channels)
        is_padding = size % self.alignment == 0 and size % header.frame_bytes < self.alignment
        if not (is_padding or warnings.faults):
            note_partial_frame(warnings, size, header.frame_bytes)
        frames = size // header.frame_bytes
        samples: Reader = StoredSamples(
            file, layout.audio_start, frames, header.channels, header.stored
        )
        if header.law:
            samples = G711Samples(samples, header.law)
        return Source(
            container=self.name,
            encoding=header.encoding,
            bits=samples.format.bits,
            sample_rate=header.sample_rate,
            channels=header.channels,
            frames=frames,
            size_bytes=file.size,
            samples=from_stored_order(samples, header.speakers or ()),
            tags=lambda: self.read_tags(file),
            details=header,
            channel_mask=None if header.speakers is None else sum(header.speakers),
        )

    def _audio_bytes(self, file: Bytes, layout: ParsedFile, warnings: Warnings) -> int:
        """Return the true size of the audio, which a killed writer has not put in the header."""
        start, claimed = layout.audio_start, layout.audio_bytes
        present = max(file.size - start, 0)
        if claimed is None:
            warnings.unfinished = True
            return present
        if claimed > present:
            if claimed % self.alignment or claimed - present >= self.alignment:
                warnings.damage(
                    "truncated: the file ends inside its audio", "filtered all that is there"
                )
            return present
        extra = self._unexplained(file, layout)
        if layout.chunks_end is None and len(extra) >= (MIN_MISSED_AUDIO_BYTES if claimed else 1):
            fault = f"unfinished: its header leaves out the last {len(extra)} bytes of audio"
            warnings.damage(fault, "filtered all that is there")
            return extra.stop - start
        if len(extra) >= MIN_MISSED_AUDIO_BYTES:
            warnings.damage(f"its last {len(extra)} bytes are not a whole chunk", "left them out")
        return claimed

    def _unexplained(self, file: Bytes, layout: ParsedFile) -> range:
        """Return where the bytes lie that are not audio, chunks or an appended tag."""
        if layout.audio_bytes is None:
            return range(0)
        size = layout.audio_bytes + -layout.audio_bytes % self.alignment
        start = layout.chunks_end or layout.audio_start + size
        return range(start, start if is_appended(file, start) else appended_start(file))

    def read_tags(self, file: Bytes) -> Tags:
        layout = self.parse(file)
        tags = self.tags_of(layout.metadata, max(layout.header.sample_rate, 1))
        extra = self._unexplained(file, layout)
        if layout.audio_bytes and extra.stop < file.size and extra.stop:
            data = read_tag(file, extra.stop, file.size - extra.stop)
            tags.append(opaque(f"{self.name}-end", "the tag after the last chunk", data))
        is_small = layout.audio_bytes and 0 < len(extra) < MIN_MISSED_AUDIO_BYTES
        if is_small and file.read(extra.start, len(extra)).strip(b"\0"):
            tags.append(opaque("stray", "the bytes after the last chunk"))
        return tags

    def open_writer(
        self,
        source: Source,
        destination: Destination,
        output: OutputFormat,
        warnings: Warnings,
        resources: ExitStack,
    ) -> Writer | None:
        (encoding,) = output.encodings
        old, wanted = source.details, (self.name, encoding, source.sample_rate)
        if isinstance(old, SampleDescription) and (
            (source.container, old.encoding, old.sample_rate) == wanted
        ):
            header = old
        elif encoding in LAWS:
            header = self.describe(source, ENCODINGS["pcm8"], encoding)
        elif encoding in ENCODINGS:
            header = self.describe(source, ENCODINGS[encoding], None)
        else:
            return None
        if not self.holds_layout:
            note_lost_layout(source, self.name, warnings)
        writer: Writer = _Writer(self, header, source, destination, warnings, resources)
        if header.law:
            writer = G711Writer(writer, header.law)
        mask = stated_mask(source)
        order = stored_order(mask, header.speakers) if mask and header.speakers else None
        return to_stored_order(writer, order or ())

    def with_tags(self, encoded: Bytes, source: Source, warnings: Warnings) -> Iterator[bytes]:
        layout, tags = self.parse(encoded), source.tags()
        size = self._audio_bytes(encoded, layout, Warnings())
        yield self.pack(layout.header, tags, size, warnings)
        yield from pieces(encoded, layout.audio_start, layout.audio_start + size)
        yield self.ending(tags, size)

    def ending(self, tags: Tags, audio_bytes: int) -> bytes:
        """Return all that follows the audio."""
        return bytes(-audio_bytes % self.alignment) + b"".join(tags.of(f"{self.name}-end"))


class _Writer:
    """Corrects the header at the end. With a pipe on either side, the audio waits in a file."""

    def __init__(
        self,
        container: Container,
        header: SampleDescription,
        source: Source,
        destination: Destination,
        warnings: Warnings,
        resources: ExitStack,
    ) -> None:
        assert header.stored is not None
        self.format = header.stored
        self._container = container
        self._header = header
        self._source = source
        self._warnings = warnings
        self._file = self._audio_file = destination.file
        self._audio_bytes = 0
        # A piped WAV may bring more tags after its audio, which would lengthen the header.
        if destination.seekable and source.size_bytes is not None:
            self._start = self._file.tell()
            self._write_header((source.frames or 0) * header.frame_bytes)
        else:
            self._audio_file = resources.enter_context(scratch_file(destination.scratch_folder))

    def write(self, data: memoryview) -> None:
        write_all(self._audio_file, data)
        self._audio_bytes += len(data)

    def finish(self) -> None:
        if self._audio_file is self._file:
            end = self._file.tell()
            self._file.seek(self._start)
            self._write_header(self._audio_bytes)
            self._file.seek(end)
        else:
            self._write_header(self._audio_bytes)
            for piece in pieces(whole(self._audio_file), 0, self._audio_bytes):
                write_all(self._file, piece)
        write_all(self._file, self._container.ending(self._source.tags(), self._audio_bytes))
        flush(self._file)

    def _write_header(self, audio_bytes: int) -> None:
        tags = self._source.tags()
        write_all(self._file, self._container.pack(self._header, tags, audio_bytes, self._warnings))


class ChunkedContainer(Container):
    """A container that is a sequence of named chunks, one of which holds the audio."""

    first_chunk: int
    chunk_header: struct.Struct  # A name and a size.
    counted_header_bytes = 0  # How much of the chunk's own header its size includes.
    audio_name = b"data"
    known_names: tuple[bytes, ...] = ()  # These tell a truncated chunk from more audio.

    @abstractmethod
    def is_unknown_size(self, size: int) -> bool:
        """Whether this size of the audio chunk is a placeholder, as written to a pipe."""

    def walk(self, file: Bytes) -> tuple[Chunks, int, int | None, int | None]:
        """Return the other chunks, the audio chunk's payload offset and size, and `chunks_end`."""
        chunks: Chunks = []
        position, total = self.first_chunk, 0
        audio: tuple[int, int] | None = None
        end = None
        while len(head := file.read(position, self.chunk_header.size)) == self.chunk_header.size:
            name, size = self.chunk_header.unpack(head)
            start, size = position + len(head), size - self.counted_header_bytes
            if audio is None and name[:4] == self.audio_name:
                if self.is_unknown_size(size):
                    return chunks, start, None, None
                audio = start, size
            elif audio and (not is_name(name[:4]) or is_appended(file, position)):
                break
            elif size < 0 or start + size > file.size:
                end = position if name[:4] in self.known_names else end
                break
            else:
                check_tags(total := total + size)
                chunks.append((name, file.read(start, size)))
                check_limits(len(chunks), 0)
                end = self._after(file, start, size) if audio else None
            position = self._after(file, start, size)
        if audio is None:
            raise FileError(
                f"is truncated or damaged: it has no '{self.audio_name.decode()}' chunk"
            )
        return chunks, *audio, end

    def _after(self, file: Bytes, start: int, size: int) -> int:
        """Return where the next chunk starts. Some writers leave out the padding."""
        end = start + size
        return end if file.read(end, 4) in self.known_names else end + -size % self.alignment

    def packed(self, name: bytes, payload: bytes) -> bytes:
        head = self.chunk_header.pack(name, len(payload) + self.counted_header_bytes)
        return head + payload + bytes(-len(payload) % self.alignment)

    def own_chunks(self, tags: Tags) -> bytes:
        return b"".join(self.packed(*chunk) for chunk in tags.chunks(self.name))

    def required(self, chunks: Chunks, name: bytes, size: int) -> bytes:
        """Return the payload of a chunk that must be there, with at least `size` bytes."""
        payload = next((data for found, data in chunks if found[:4] == name), b"")
        if len(payload) < size:
            raise FileError(f"has no whole '{name.decode()}' chunk before its audio ends")
        return payload
