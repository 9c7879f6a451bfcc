"""The tags around a stream of bare packets: ID3v2 before it, and APE, Lyrics3 or ID3 after it."""

import struct
from collections.abc import Iterator

from streamfilt.formats.byte_io import Bytes, pieces
from streamfilt.formats.chunks import ID3V1_BYTES
from streamfilt.formats.tags import (
    COVER,
    Contents,
    Entry,
    Picture,
    Tag,
    Tags,
    check_tags,
    decode_text,
    key_of,
    name_in,
    opaque,
    read_tag,
)
from streamfilt.formats.tags.id3 import (
    from_synchsafe,
    id3_item,
    id3_size,
    id3v1_entries,
    split_gapless,
)

_LYRICS3_V1_BYTES = 5120
_APE_FRAME = struct.Struct("<8sIIII8x")  # Its mark, version, size, count of items, and flags.
_APE_COVERS = {
    3: "Cover Art (Front)",
    4: "Cover Art (Back)",
    6: "Cover Art (Media)",
    0: "Cover Art (Other)",
}


def _appended(file: Bytes) -> Iterator[tuple[str, range]]:
    """Yield the label and the extent of each tag at the end of a file, from the last one back."""
    end, count = file.size, 0
    while (found := _last_tag(file, end)) and 0 < found[1] <= end:
        check_tags(file.size - end + found[1], count := count + 1)
        yield found[0], range(end - found[1], end)
        end -= found[1]


def _last_tag(file: Bytes, end: int) -> tuple[str, int] | None:
    """Return the label and size of the tag that stops at `end`."""
    tail = file.read(max(end - _LYRICS3_V1_BYTES, 0), min(end, _LYRICS3_V1_BYTES))
    if tail[-32:].startswith(b"APETAGEX") and len(tail) >= 32:
        size, _, flags = struct.unpack("<III", tail[-20:-8])
        return "the APE tag", size + (32 if flags >> 31 else 0)
    if tail.endswith(b"LYRICS200") and tail[-15:-9].isdigit():
        return "the Lyrics3 tag", int(tail[-15:-9]) + 15
    if tail.endswith(b"LYRICSEND") and b"LYRICSBEGIN" in tail:
        return "the Lyrics3 tag", len(tail) - tail.rindex(b"LYRICSBEGIN")
    if tail[-10:].startswith(b"3DI\4"):
        return "the ID3 tag at the end", from_synchsafe(tail[-4:]) + 20
    if end == file.size >= ID3V1_BYTES and tail[-ID3V1_BYTES:].startswith(b"TAG"):
        return "the ID3v1 tag", ID3V1_BYTES
    return None


def appended_start(file: Bytes) -> int:
    """Return where the tags at the end of a file start."""
    return min((extent.start for _, extent in _appended(file)), default=file.size)


def between_tags(file: Bytes) -> Iterator[bytes]:
    return pieces(file, id3_size(file), appended_start(file))


def with_appended(tags: Tags, file: Bytes, kind: str) -> Tags:
    """Add the tags at the end of a file to its others."""
    for label, extent in reversed(list(_appended(file))):
        data = file.read(extent.start, len(extent))
        if label == "the ID3v1 tag":  # It is a rough copy of any other tag.
            keys = {key for item in tags for key, _ in item.entries}
            tags.append(Tag(kind, [e for e in id3v1_entries(data) if e[0] not in keys], data))
        elif label == "the APE tag":
            tags.append(Tag(kind, list(_ape_entries(data)), data))
        else:
            tags.append(id3_item(data, kind) if data[:3] == b"ID3" else opaque(kind, label, data))
    return tags


def read_enclosing(file: Bytes, start_kind: str, end_kind: str) -> Tags:
    size = id3_size(file)
    first = [id3_item(split_gapless(read_tag(file, 0, size))[0], start_kind)] if size else []
    return with_appended(Tags(first), file, end_kind)


def _ape_entries(tag: bytes) -> Iterator[Entry]:
    _, _, size, count, _ = _APE_FRAME.unpack(tag[-_APE_FRAME.size :].rjust(_APE_FRAME.size))
    check_tags(0, count)
    position, kinds = len(tag) - size, {name.lower(): kind for kind, name in _APE_COVERS.items()}
    for _ in range(count):
        start = tag.find(b"\0", position + 8) + 1
        if not start:
            yield "a part of the APE tag that cannot be read", None
            return
        size, flags = struct.unpack_from("<II", tag, position)
        name, value = decode_text(tag[position + 8 : start]), tag[start : start + size]
        if name.lower().startswith("cover art"):  # A file name comes first.
            yield COVER, Picture(value.partition(b"\0")[2], kinds.get(name.lower(), 0))
        elif flags & 6 == 2:  # Binary.
            yield name, None
        else:
            check_tags(0, count := count + value.count(b"\0"))
            yield from ((key_of(name), decode_text(text)) for text in value.split(b"\0") if text)
        position = start + size


def make_ape(contents: Contents) -> bytes:
    """Return an APEv2 tag, or nothing if there is nothing to put into one."""
    contents.join_totals()
    keys = [key for key in contents if key.isascii() and key.isprintable() and 1 < len(key) < 256]
    items = {
        name_in("ape", key) or key: (0, "\0".join(values).encode())
        for key, values in contents.take(str, keys).items()
    }
    for picture in contents.take_pictures():
        name = _APE_COVERS.get(picture.kind, _APE_COVERS[0])
        if name in items:
            contents["a second picture of one kind"] = [None]
        items.setdefault(name, (2, b"cover.%b\0%b" % (picture.mime[6:].encode(), picture.data)))
    body = b"".join(
        struct.pack("<II", len(value), flags) + name.encode() + b"\0" + value
        for name, (flags, value) in items.items()
    )
    header, footer = (
        _APE_FRAME.pack(b"APETAGEX", 2000, len(body) + _APE_FRAME.size, len(items), flags << 24)
        for flags in (0xA0, 0x80)
    )
    return header + body + footer if items else b""
