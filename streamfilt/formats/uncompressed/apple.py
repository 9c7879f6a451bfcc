"""AIFF, AIFF-C and CAF, which share Core Audio's description of a channel layout."""

import math
import struct

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes
from streamfilt.formats.channels import SPEAKERS, Speakers, speakers, stated_mask
from streamfilt.formats.chunks import UNKNOWN_SIZE
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.pcm import LAWS
from streamfilt.formats.tags import (
    CHAPTERS,
    Chapter,
    Entry,
    Tag,
    Tags,
    check_tags,
    decode_text,
    key_of,
    name_in,
)
from streamfilt.formats.tags.id3 import id3_item, make_id3
from streamfilt.formats.tags.positions import aiff_markers
from streamfilt.formats.tags.riff import Chunks, chunk_label
from streamfilt.formats.uncompressed.container import (
    ChunkedContainer,
    ParsedFile,
    SampleDescription,
)

_BY_LABELS, _BY_BITMAP, _DISCRETE = 0, 1, 147
_AIFF_TEXT = {b"NAME": "TITLE", b"AUTH": "ARTIST", b"ANNO": "COMMENT", b"(c) ": "COPYRIGHT"}
# Core Audio's layout tags. 116 and 128 are listed in WAV order, which is how FFmpeg writes them.
_LAYOUTS = {
    100: "FC",
    101: "FL FR",
    108: "FL FR BL BR",
    113: "FL FR FC",
    114: "FC FL FR",
    115: "FL FR FC BC",
    116: "FL FR FC BC",
    117: "FL FR FC SL SR",
    118: "FL FR SL SR FC",
    119: "FL FC FR SL SR",
    120: "FC FL FR SL SR",
    121: "FL FR FC LFE SL SR",
    122: "FL FR SL SR FC LFE",
    123: "FL FC FR SL SR LFE",
    124: "FC FL FR SL SR LFE",
    125: "FL FR FC LFE SL SR BC",
    126: "FL FR FC LFE SL SR FLC FRC",
    127: "FC FLC FRC FL FR SL SR LFE",
    128: "FL FR FC LFE BL BR SL SR",
    131: "FL FR BC",
    132: "FL FR SL SR",
    133: "FL FR LFE",
    141: "FC FL FR SL SR BC",
    142: "FC FL FR SL SR BC LFE",
}


def _read_speakers(payload: bytes, channels: int) -> Speakers | None:
    """Return None for a layout that a channel mask cannot express, such as ambisonics."""
    if len(payload) < 12:
        return None
    kind, _, bitmap = struct.unpack_from(">HHI", payload)
    bits = list(SPEAKERS.values())
    if kind == _DISCRETE:
        return ()
    if kind == _BY_BITMAP:
        found = tuple(bit for bit in bits if bit & bitmap)
    elif kind == _BY_LABELS:
        labels = [int.from_bytes(payload[at : at + 4]) for at in range(12, len(payload), 20)]
        found = tuple(bits[label - 1] for label in labels if 1 <= label <= len(bits))
    else:
        found = speakers(_LAYOUTS.get(kind, ""))
    return found if len(set(found)) == len(found) == channels else None


def _layout_chunks(name: bytes, source: Source) -> Chunks:
    mask = stated_mask(source)
    if source.channel_mask == 0 and source.channels > 2:
        return [(name, struct.pack(">HHII", _DISCRETE, source.channels, 0, 0))]
    if mask is None or mask in (sum(speakers("FC")), sum(speakers("FL FR"))):
        return []
    return [(name, struct.pack(">HHII", _BY_BITMAP, 0, mask, 0))]


def _signed(stored: SampleFormat) -> SampleFormat:
    return stored._replace(kind="float" if stored.kind == "float" else "int", big_endian=True)


def _whole_hertz(rate: float) -> int:
    return round(rate) if math.isfinite(rate) else 0


class _Aiff(ChunkedContainer):
    name = "AIFF"
    alignment = 2
    first_chunk = 12
    chunk_header = struct.Struct(">4sI")
    audio_name = b"SSND"
    known_names = (b"COMM", b"SSND", b"ID3 ", b"MARK", b"INST", b"APPL", b"COMT", b"ANNO", b"NAME")

    _COMM = struct.Struct(">HIHHQ")  # Channels, frames, bits, and the rate as an 80-bit float.
    _VERSION = (b"FVER", bytes.fromhex("a2805140"))
    _SOX_UNKNOWN_SIZE = 0x7F000000
    _STALE = (b"PEAK", b"hash", b"FVER")  # These describe the old samples or the old header.

    def is_unknown_size(self, size: int) -> bool:
        return size in (0, UNKNOWN_SIZE) or abs(size - self._SOX_UNKNOWN_SIZE) < 1 << 13

    def parse(self, file: Bytes) -> ParsedFile:
        chunks, start, size, end = self.walk(file)
        comm = self.required(chunks, b"COMM", self._COMM.size)
        channels, _, bits, exponent, mantissa = self._COMM.unpack_from(comm)
        rate = _whole_hertz(math.ldexp(mantissa, min(exponent - 16383, 64) - 63))
        is_aifc = file.read(8, 4) == b"AIFC" and len(comm) >= 22
        kind = comm[18:22].lower().decode("latin-1") if is_aifc else "none"
        own = [self._VERSION, (b"COMM", comm)] if is_aifc else [(b"COMM", comm[:18])]
        layout = _read_speakers(dict(chunks).get(b"CHAN", b""), channels)
        if layout is not None:
            own.append((b"CHAN", dict(chunks)[b"CHAN"]))
        if b"wave" in dict(chunks):  # A codec's settings.
            own.append((b"wave", dict(chunks)[b"wave"]))
        law = kind if kind in LAWS else None
        header = SampleDescription(self._stored(kind, bits), rate, channels, own, law, layout)
        skipped = 8 + int.from_bytes(file.read(start, 4))
        size = None if size is None else max(size - skipped, 0)
        rest = [chunk for chunk in chunks if chunk[0] not in (*self._STALE, *dict(own))]
        return ParsedFile(header, start + skipped, size, end, rest)

    @staticmethod
    def _stored(kind: str, bits: int) -> SampleFormat | None:
        if kind in (*LAWS, "raw "):
            return ENCODINGS["pcm8"]
        if kind in ("fl32", "fl64"):
            return _signed(ENCODINGS[f"float{kind[2:]}"])
        bits = {"in24": 24, "42ni": 24, "in32": 32, "23ni": 32}.get(kind, bits)
        if kind in ("none", "twos", "sowt", "in24", "42ni", "in32", "23ni") and 1 < bits <= 32:
            return SampleFormat("int", (bits + 7) // 8, bits, kind not in ("sowt", "42ni", "23ni"))
        return None

    def describe(self, source: Source, stored: SampleFormat, law: str | None) -> SampleDescription:
        rate, shift = source.sample_rate, source.sample_rate.bit_length() - 1
        bits = 16 if law else stored.bits
        comm = self._COMM.pack(source.channels, 0, bits, 16383 + shift, rate << (63 - shift))
        kind = law or (f"fl{bits}" if stored.kind == "float" else "")
        chunks = (
            [self._VERSION, (b"COMM", comm + kind.encode() + b"\0\0")]
            if kind
            else [(b"COMM", comm)]
        )
        chunks += _layout_chunks(b"CHAN", source)
        return SampleDescription(
            stored if law else _signed(stored), rate, source.channels, chunks, law
        )

    def tags_of(self, metadata: Chunks, sample_rate: int) -> Tags:
        tags = Tags()
        for name, payload in metadata:
            if name.upper() == b"ID3 " and not tags.of("id3"):
                tags.append(id3_item(payload))
                continue
            entries: list[Entry] = [(chunk_label(name), None)]
            if name in _AIFF_TEXT:
                entries = [(_AIFF_TEXT[name], text)] if (text := decode_text(payload)) else []
            elif name == b"MARK":
                marks = (
                    (int.from_bytes(payload[at : at + 4]), n) for at, n in aiff_markers(payload)
                )
                entries = [
                    (CHAPTERS, Chapter(round(1000 * frame / sample_rate), decode_text(title)))
                    for frame, title in sorted(marks)
                ]
            tags.append(Tag(self.name, entries, payload, name))
        return tags.with_stand_ins()

    def pack(
        self, header: SampleDescription, tags: Tags, audio_bytes: int, warnings: Warnings
    ) -> bytes:
        own, frames = dict(header.chunks), min(audio_bytes // header.frame_bytes, UNKNOWN_SIZE)
        if header.stored is not None:
            own[b"COMM"] = own[b"COMM"][:2] + frames.to_bytes(4) + own[b"COMM"][6:]
        contents = tags.convert(self.name, f"{self.name}-end", "id3")
        id3 = make_id3(tags, contents, round(1000 * frames / header.sample_rate))
        contents.report(warnings)
        body = b"AIFC" if b"FVER" in own else b"AIFF"
        body += b"".join(self.packed(*chunk) for chunk in own.items())
        body += self.own_chunks(tags) + (self.packed(b"ID3 ", id3) if id3 else b"")
        size = len(body) + 16 + audio_bytes + audio_bytes % 2
        if size > UNKNOWN_SIZE:
            raise FileError("the output passes 4 GiB, which AIFF cannot hold; write a .wav")
        return b"FORM" + size.to_bytes(4) + body + struct.pack(">4sI8x", b"SSND", audio_bytes + 8)


class _Caf(ChunkedContainer):
    name = "CAF"
    first_chunk = 8
    chunk_header = struct.Struct(">4sq")
    known_names = (b"info", b"pakt", b"mark", b"regn", b"ovvw", b"free", b"uuid", b"strg")

    # The rate, codec, flags, bytes and frames in a packet, channels, and bits.
    _DESC = struct.Struct(">d4sIIIII")
    _IS_FLOAT, _IS_LITTLE_ENDIAN = 1, 2
    _EDIT_COUNT_BYTES = 4

    def is_unknown_size(self, size: int) -> bool:
        return size < 0

    def parse(self, file: Bytes) -> ParsedFile:
        chunks, start, size, end = self.walk(file)
        desc = self.required(chunks, b"desc", self._DESC.size)
        rate, codec, flags, packet_bytes, _, channels, bits = self._DESC.unpack_from(desc)
        law = codec.decode() if codec in (b"ulaw", b"alaw") else None
        stored = ENCODINGS["pcm8"] if law else None
        if codec == b"lpcm" and bits and packet_bytes == channels * ((bits + 7) // 8):
            big_endian = not flags & self._IS_LITTLE_ENDIAN
            if flags & self._IS_FLOAT and bits in (32, 64):
                stored = SampleFormat("float", bits // 8, bits, big_endian)
            elif not flags & self._IS_FLOAT and 1 < bits <= 32:
                stored = SampleFormat("int", (bits + 7) // 8, bits, big_endian)
        layout = _read_speakers(dict(chunks).get(b"chan", b""), channels)
        names = [b"desc", b"kuki", b"pakt"] if stored is None else [b"desc"]
        names += [] if layout is None else [b"chan"]
        own = [chunk for chunk in chunks if chunk[0] in names]
        rest = [chunk for chunk in chunks if chunk[0] not in (*names, b"free", b"peak", b"pakt")]
        header = SampleDescription(stored, _whole_hertz(rate), channels, own, law, layout)
        size = None if size is None else max(size - self._EDIT_COUNT_BYTES, 0)
        return ParsedFile(header, start + self._EDIT_COUNT_BYTES, size, end, rest)

    def describe(self, source: Source, stored: SampleFormat, law: str | None) -> SampleDescription:
        rate, channels = source.sample_rate, source.channels
        codec, flags = (law or "lpcm").encode(), self._IS_FLOAT * (stored.kind == "float")
        desc = self._DESC.pack(
            rate, codec, flags, channels * stored.width, 1, channels, stored.bits
        )
        chunks = [(b"desc", desc), *_layout_chunks(b"chan", source)]
        return SampleDescription(stored if law else _signed(stored), rate, channels, chunks, law)

    def tags_of(self, metadata: Chunks, sample_rate: int) -> Tags:
        tags = Tags()
        for name, payload in metadata:
            entries: list[Entry] = [(chunk_label(name), None)]
            if name == b"info":  # A count, then pairs of strings.
                check_tags(0, payload.count(b"\0", 4, len(payload.rstrip(b"\0"))) // 2)
                words = [decode_text(word) for word in payload[4:].rstrip(b"\0").split(b"\0")]
                pairs = zip(words[::2], words[1::2], strict=False)
                entries = [(key_of(key), value) for key, value in pairs if value]
            tags.append(Tag(self.name, entries, payload, name))
        return tags.with_stand_ins()

    def pack(
        self, header: SampleDescription, tags: Tags, audio_bytes: int, warnings: Warnings
    ) -> bytes:
        contents = tags.convert(self.name, f"{self.name}-end")
        text = contents.take(str)
        contents.report(warnings)
        pairs = ((name_in("ffmpeg", key) or key, "; ".join(texts)) for key, texts in text.items())
        info = "".join(f"{name}\0{value}\0" for name, value in pairs).encode()
        chunks = header.chunks + ([(b"info", len(text).to_bytes(4) + info)] if text else [])
        body = b"".join(self.packed(*chunk) for chunk in chunks) + self.own_chunks(tags)
        data = self.chunk_header.pack(b"data", audio_bytes + self._EDIT_COUNT_BYTES)
        return b"caff\0\1\0\0" + body + data + bytes(self._EDIT_COUNT_BYTES)


AIFF, CAF = _Aiff(), _Caf()
