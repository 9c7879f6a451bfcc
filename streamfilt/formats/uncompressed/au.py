"""Sun's AU: six numbers, a free-form annotation, and the samples."""

import struct

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes
from streamfilt.formats.chunks import UNKNOWN_SIZE
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.pcm import LAWS, encoding_name
from streamfilt.formats.tags import Tags, opaque, read_tag
from streamfilt.formats.tags.riff import Chunks
from streamfilt.formats.uncompressed.container import (
    Container,
    ParsedFile,
    SampleDescription,
)

_FIXED_BYTES = 24
_ENCODINGS = {
    1: "ulaw",
    2: "pcm8",
    3: "pcm16",
    4: "pcm24",
    5: "pcm32",
    6: "float32",
    7: "float64",
    27: "alaw",
}


def _header(fixed: bytes) -> SampleDescription:
    big_endian = fixed.startswith(b".")
    code, rate, channels = struct.unpack_from(">3I" if big_endian else "<3I", fixed, 12)
    encoding = _ENCODINGS.get(code, "")
    if encoding in LAWS:
        return SampleDescription(ENCODINGS["pcm8"], rate, channels, [(b"", fixed)], encoding)
    stored = SampleFormat("int", 1, 8) if encoding == "pcm8" else ENCODINGS.get(encoding)
    return SampleDescription(
        stored and stored._replace(big_endian=big_endian), rate, channels, [(b"", fixed)]
    )


class _Au(Container):
    name = "AU"
    holds_layout = False

    def parse(self, file: Bytes) -> ParsedFile:
        fixed = file.read(0, _FIXED_BYTES)
        if len(fixed) < _FIXED_BYTES:
            raise FileError(f"is truncated: it ends after {len(fixed)} bytes of its header")
        start, size = struct.unpack_from(">II" if fixed.startswith(b".") else "<II", fixed, 4)
        if start < _FIXED_BYTES:
            raise FileError(f"its header is damaged: it puts the audio at byte {start}")
        note = read_tag(file, _FIXED_BYTES, min(start, file.size) - _FIXED_BYTES)
        metadata = [(b"annotation", note)] if note.strip(b"\0") else []
        return ParsedFile(
            _header(fixed), start, None if size == UNKNOWN_SIZE else size, None, metadata
        )

    def describe(self, source: Source, stored: SampleFormat, law: str | None) -> SampleDescription:
        code = next(
            code for code, name in _ENCODINGS.items() if name == (law or encoding_name(stored))
        )
        return _header(struct.pack(">4s8x3I", b".snd", code, source.sample_rate, source.channels))

    def tags_of(self, metadata: Chunks, sample_rate: int) -> Tags:
        return Tags(opaque(self.name, "'annotation'", note) for _, note in metadata)

    def pack(
        self, header: SampleDescription, tags: Tags, audio_bytes: int, warnings: Warnings
    ) -> bytes:
        tags.convert(self.name, f"{self.name}-end").report(warnings)
        fixed, note = header.chunks[0][1], b"".join(tags.of(self.name)) or bytes(8)
        sizes = (_FIXED_BYTES + len(note), min(audio_bytes, UNKNOWN_SIZE))
        order = ">" if fixed.startswith(b".") else "<"
        return fixed[:4] + struct.pack(order + "II", *sizes) + fixed[12:] + note


AU = _Au()
