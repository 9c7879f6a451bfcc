"""NIST SPHERE, the format of speech corpora: lines of `name -type value`, and the samples."""

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.tags import Tags, opaque, read_tag
from streamfilt.formats.tags.riff import Chunks
from streamfilt.formats.uncompressed.container import (
    Container,
    ParsedFile,
    SampleDescription,
)

_BLOCK_BYTES = 1024
_FORMAT_FIELDS = (
    b"channel_count",
    b"sample_rate",
    b"sample_n_bytes",
    b"sample_byte_format",
    b"sample_coding",
    b"sample_sig_bits",
)
_STALE_FIELDS = (b"sample_count", b"sample_checksum", b"sample_min", b"sample_max")
_LAWS = {b"ulaw": "ulaw", b"mu-law": "ulaw", b"alaw": "alaw"}


def _value(lines: Chunks, name: bytes, default: bytes = b"") -> bytes:
    return dict(lines)[name].split()[-1] if name in dict(lines) else default


def _number(lines: Chunks, name: bytes, default: int = 0) -> int:
    try:
        return round(float(_value(lines, name) or default))
    except (ValueError, OverflowError):
        raise FileError(f"its header is damaged: {name.decode()} is not a number") from None


def _header(lines: Chunks) -> SampleDescription:
    coding, width = _value(lines, b"sample_coding", b"pcm"), _number(lines, b"sample_n_bytes")
    stored = ENCODINGS["pcm8"] if coding in _LAWS else None
    order = _value(lines, b"sample_byte_format", b"01")
    if coding == b"pcm" and 1 <= width <= 4 and order.isdigit():
        stored = SampleFormat("int", width, 8 * width, big_endian=not order.startswith(b"0"))
    rate, channels = _number(lines, b"sample_rate"), _number(lines, b"channel_count", 1)
    own = [line for line in lines if line[0] in _FORMAT_FIELDS]
    return SampleDescription(stored, rate, channels, own, _LAWS.get(coding))


class _Sphere(Container):
    name = "SPHERE"
    holds_layout = False

    def parse(self, file: Bytes) -> ParsedFile:
        size_text = file.read(8, 8).strip()
        start = int(size_text) if size_text.isdigit() else 0
        text, found, _ = read_tag(file, 16, max(start - 16, 0)).partition(b"end_head")
        if not found:
            raise FileError("its SPHERE header is truncated or damaged")
        lines = [(line.split()[0], line + b"\n") for line in text.split(b"\n") if line.strip()]
        header, frames = _header(lines), _number(lines, b"sample_count")
        size = frames * header.frame_bytes if header.stored and frames > 0 else None
        rest = [line for line in lines if line[0] not in _FORMAT_FIELDS + _STALE_FIELDS]
        return ParsedFile(header, start, size, None, rest)

    def describe(self, source: Source, stored: SampleFormat, law: str | None) -> SampleDescription:
        order, coding = "0123"[: stored.width], law or "pcm"
        lines = [
            f"channel_count -i {source.channels}\n".encode(),
            f"sample_rate -i {source.sample_rate}\n".encode(),
            f"sample_n_bytes -i {stored.width}\n".encode(),
            f"sample_byte_format -s{len(order)} {order if stored.width > 1 else 1}\n".encode(),
            f"sample_coding -s{len(coding)} {coding}\n".encode(),
        ]
        return _header([(line.split()[0], line) for line in lines])

    def tags_of(self, metadata: Chunks, sample_rate: int) -> Tags:
        return Tags(
            opaque(self.name, ascii(name.decode("latin-1")), line) for name, line in metadata
        )

    def pack(
        self, header: SampleDescription, tags: Tags, audio_bytes: int, warnings: Warnings
    ) -> bytes:
        tags.convert(self.name, f"{self.name}-end").report(warnings)
        text = b"".join([*tags.of(self.name), *(line for _, line in header.chunks)])
        size = -(-(len(text) + 64) // _BLOCK_BYTES) * _BLOCK_BYTES  # With room for any count.
        count = b"sample_count -i %d\nend_head\n" % (audio_bytes // header.frame_bytes)
        return (b"NIST_1A\n%7d\n" % size + text + count).ljust(size)


SPHERE = _Sphere()
