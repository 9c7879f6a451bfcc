"""CAF, Wave64, AU and the rarer formats, of whose metadata only what libsndfile knows follows."""

import struct
from collections.abc import Iterator

from streamfilt.files.byte_io import Bytes
from streamfilt.files.report import Notes
from streamfilt.files.tags import Tag, Tags
from streamfilt.files.wav.chunks import check_limits

_STRUCTURAL = (b"desc", b"data", b"free", b"peak", b"kuki", b"pakt", b"fmt ", b"fact", b"junk")
_AU_HEADER_BYTES = 24


def _chunks(file: Bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and where its payload starts and claims to end."""
    magic = file.read(0, 4)
    if magic in (b".snd", b"dns."):
        order = ">" if magic == b".snd" else "<"
        start, size = struct.unpack(order + "II", file.read(4, 8))
        if file.read(_AU_HEADER_BYTES, min(start - _AU_HEADER_BYTES, 4096)).strip(b"\0"):
            yield b"annotation", _AU_HEADER_BYTES, start
        yield b"data", start, file.size if size == 0xFFFFFFFF else start + size
    elif magic in (b"caff", b"riff"):
        caf = magic == b"caff"
        position, layout = (8, struct.Struct(">4sq")) if caf else (40, struct.Struct("<4s12xq"))
        count = 0
        while len(header := file.read(position, layout.size)) == layout.size:
            name, size = layout.unpack(header)
            end = position + size + (layout.size if caf else 0)
            if end < position + layout.size or size >= 1 << 62:  # Unknown, as from a pipe.
                return
            yield name, position + layout.size, end
            position = end if caf else end + -end % 8
            count += 1
            check_limits(count, 0)


def check(file: Bytes, notes: Notes) -> None:
    # A Wave64 size may count the padding to 8 bytes, which the file need not have.
    if any(name == b"data" and end >= file.size + 8 for name, _, end in _chunks(file)):
        notes.damage("truncated: the file ends inside its audio", "filtered all that is there")


def read_tags(file: Bytes, text: dict[str, str]) -> Tags:
    items = [Tag("text", field, field=field) for field in text]
    for name, start, _ in _chunks(file):
        all_read = name == b"info" and file.read(start, 4) == struct.pack(">I", len(text))
        if name not in _STRUCTURAL and not all_read:
            items.append(Tag("other", ascii(name.decode("latin-1").strip())))
    return Tags(text, items)
