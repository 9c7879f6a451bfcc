"""Wave64, which is WAV with 64-bit sizes; and the chunks of a WAV whose codec needs FFmpeg."""

import struct

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes
from streamfilt.formats.channels import SPEAKERS, stated_mask
from streamfilt.formats.chunks import KNOWN_NAMES, UNKNOWN_SIZE
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.tags import Tags
from streamfilt.formats.tags.riff import Chunks, riff_tags
from streamfilt.formats.uncompressed.container import (
    ChunkedContainer,
    ParsedFile,
    SampleDescription,
)

_FMT = struct.Struct("<HHIIHH")  # Tag, channels, rate, bytes a second, block size, bits.
_EXTENSION = struct.Struct("<HHII12s")  # Its size, valid bits, channel mask, tag, end of a GUID.
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_LAWS = {6: "alaw", 7: "ulaw"}
_TAG_GUID_END = bytes.fromhex("00001000800000aa00389b71")
_NAME_GUID_END = bytes.fromhex("f3acd3118cd100c04f8edb8a")
_RIFF_GUID = b"riff" + bytes.fromhex("2e91cf11a5d628db04c10000")


class _Wave64(ChunkedContainer):
    name = "W64"
    alignment = 8
    first_chunk = 40
    chunk_header = struct.Struct("<16sq")
    counted_header_bytes = 24
    known_names = tuple(KNOWN_NAMES)

    def is_unknown_size(self, size: int) -> bool:
        return not 0 <= size < 1 << 62

    def parse(self, file: Bytes) -> ParsedFile:
        chunks, start, size, end = self.walk(file)
        fmt = self.required(chunks, b"fmt ", _FMT.size)
        tag, channels, rate, _, block_bytes, bits = _FMT.unpack_from(fmt)
        width, layout = (bits + 7) // 8, None
        if tag == _EXTENSIBLE and len(fmt) >= _FMT.size + _EXTENSION.size:
            _, valid_bits, mask, tag, _ = _EXTENSION.unpack_from(fmt, _FMT.size)
            bits = valid_bits if 1 < valid_bits < bits else bits
            layout = tuple(bit for bit in SPEAKERS.values() if bit & mask)
            layout = layout if len(layout) in (0, channels) else None
        stored = None
        if block_bytes == channels * width:
            if tag == _PCM and 1 < bits <= 32 and width <= 4:
                stored = SampleFormat("uint" if width == 1 else "int", width, bits)
            elif tag == _FLOAT:
                stored = ENCODINGS.get(f"float{8 * width}")
            elif tag in _LAWS and width == 1:
                stored = ENCODINGS["pcm8"]
        own = [chunk for chunk in chunks if chunk[0][:4] in (b"fmt ", b"fact")]
        unused = (b"fmt ", b"fact", b"junk", b"peak", b"levl")
        rest = [chunk for chunk in chunks if chunk[0][:4].lower() not in unused]
        return ParsedFile(
            SampleDescription(stored, rate, channels, own, _LAWS.get(tag), layout),
            start,
            size,
            end,
            rest,
        )

    def describe(self, source: Source, stored: SampleFormat, law: str | None) -> SampleDescription:
        rate, channels = source.sample_rate, source.channels
        tag = next(
            (t for t, name in _LAWS.items() if name == law),
            _FLOAT if stored.kind == "float" else _PCM,
        )
        block_bytes = channels * stored.width
        fields = (channels, rate, min(rate * block_bytes, UNKNOWN_SIZE), block_bytes, stored.bits)
        fmt = _FMT.pack(tag, *fields)
        if (channels > 2 or (tag, stored.bits) == (_PCM, 24)) and source.channel_mask is not None:
            extension = (22, stored.bits, stated_mask(source) or 0, tag, _TAG_GUID_END)
            fmt = _FMT.pack(_EXTENSIBLE, *fields) + _EXTENSION.pack(*extension)
        return SampleDescription(stored, rate, channels, [(b"fmt " + _NAME_GUID_END, fmt)], law)

    def tags_of(self, metadata: Chunks, sample_rate: int) -> Tags:
        return Tags(
            item._replace(kind=self.name) for item in riff_tags(self.name, metadata, sample_rate)
        )

    def pack(
        self, header: SampleDescription, tags: Tags, audio_bytes: int, warnings: Warnings
    ) -> bytes:
        tags.convert(self.name, f"{self.name}-end").report(warnings)
        frames = (audio_bytes // header.frame_bytes).to_bytes(8, "little")
        chunks = [
            self.packed(name, frames if name[:4] == b"fact" and header.stored else payload)
            for name, payload in header.chunks
        ]
        body = b"".join(chunks) + self.own_chunks(tags)
        return self._enclosed(body, audio_bytes, audio_bytes + -audio_bytes % self.alignment)

    def _enclosed(self, body: bytes, audio_bytes: int, padded_bytes: int) -> bytes:
        pack, head_bytes = self.chunk_header.pack, self.chunk_header.size
        body = (
            b"wave"
            + _NAME_GUID_END
            + body
            + pack(b"data" + _NAME_GUID_END, head_bytes + audio_bytes)
        )
        return pack(_RIFF_GUID, head_bytes + len(body) + padded_bytes) + body


class _CompressedWav(_Wave64):
    """Keeps the chunks of a WAV that FFmpeg decodes. All other WAV is for `formats.wav`."""

    name = "WAV"
    alignment = 2
    first_chunk = 12
    chunk_header = struct.Struct("<4sI")
    counted_header_bytes = 0

    def is_unknown_size(self, size: int) -> bool:
        return size in (0, UNKNOWN_SIZE)

    def _enclosed(self, body: bytes, audio_bytes: int, padded_bytes: int) -> bytes:
        size = 12 + len(body) + padded_bytes
        if size >= UNKNOWN_SIZE:
            raise FileError("the output passes 4 GiB; write a .w64")
        pack = self.chunk_header.pack
        return pack(b"RIFF", size) + b"WAVE" + body + pack(b"data", audio_bytes)


W64, COMPRESSED_WAV = _Wave64(), _CompressedWav()
