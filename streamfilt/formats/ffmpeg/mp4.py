"""The boxes of MP4 and QuickTime: edit lists, iTunes' tags, and copying all metadata byte for byte.

FFmpeg itself keeps only the tags that it knows, which leaves out most of a camera's or a tagger's.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilt.formats.byte_io import Bytes, MemoryBytes, pieces
from streamfilt.formats.chunks import check_limits
from streamfilt.formats.tags import (
    COVER,
    FIELDS,
    Contents,
    Entry,
    Picture,
    check_tags,
    decode_text,
    key_of,
    name_in,
    read_tag,
)
from streamfilt.formats.tags.id3 import genre_name

_METADATA = (b"udta", b"meta", b"uuid")
# At the top level, these hold the media, index it, or fill space.
_STRUCTURAL = b"ftyp moov mdat free skip wide moof mfra sidx ssix styp prft pdin".split()
_OFFSET_TYPES = {b"stco": ">u4", b"co64": ">u8"}
_TO_OFFSETS = (b"moov", b"trak", b"mdia", b"minf", b"stbl")
# The items that are not text, and how their numbers are stored.
_NUMBERS = {"trkn": ">2xHH2x", "disk": ">2xHH", "tmpo": ">H", "cpil": ">B"}
_TEXT, _INTEGER = 1, 21  # The types of an item's data.
_IMAGES = {"image/jpeg": 13, "image/png": 14, "image/bmp": 27}
_STALE_KEYS = ("iTunSMPB", "Encoding Params", "ENCODER")  # These describe the old encoding.
_READ_BY_FFMPEG = b"pgap stik rtng pcst hdvd soco sosn tvsh tvnn tven tvsn tves ldes catg egid purd"


class _Box(NamedTuple):
    name: bytes
    start: int
    payload: int  # Where its content starts.
    end: int


def _boxes(file: Bytes, start: int, end: int) -> Iterator[_Box]:
    while start + 8 <= end:
        size, name, large_size = struct.unpack(">I4sQ", file.read(start, 16).ljust(16, b"\0"))
        payload = start + (16 if size == 1 else 8)
        stop = start + (large_size if size == 1 else size) if size else end
        if not payload <= stop <= end:
            return
        yield _Box(name, start, payload, stop)
        start = stop


def _children(file: Bytes, parent: _Box, *names: bytes) -> list[_Box]:
    return [box for box in _boxes(file, parent.payload, parent.end) if box.name in names]


def media_bytes(file: Bytes) -> int:
    """Return the size of all the packets in a file."""
    return sum(box.end - box.payload for box in _boxes(file, 0, file.size) if box.name == b"mdat")


def _find(file: Bytes, parent: _Box, *path: bytes) -> list[_Box]:
    """Return the boxes at the end of a path of names."""
    boxes = [parent]
    for name in path:
        boxes = [child for box in boxes for child in _children(file, box, name)]
    return boxes


def _root(file: Bytes) -> _Box:
    return _Box(b"", 0, 0, file.size)


def _content(file: Bytes, parent: _Box, *path: bytes) -> bytes:
    boxes = _find(file, parent, *path)
    return read_tag(file, boxes[0].payload, boxes[0].end - boxes[0].payload) if boxes else b""


class Edit(NamedTuple):
    """The part of a track's media that is played."""

    start_s: Fraction
    length_s: Fraction


def edit_of(file: Bytes, number: int) -> Edit | None:
    """Return None for a track that is in fragments, or is played in several parts."""

    def ticks_per_second(header: bytes) -> int:
        return int.from_bytes(header[20:24] if header[:1] == b"\1" else header[12:16])

    def rows(table: bytes, kind: str) -> NDArray[Any]:
        return np.frombuffer(table[8:], kind, max(len(table) - 8, 0) // np.dtype(kind).itemsize)

    root = _root(file)
    tracks = _find(file, root, b"moov", b"trak")
    if number >= len(tracks) or _find(file, root, b"moov", b"mvex"):
        return None
    movie_rate = ticks_per_second(_content(file, root, b"moov", b"mvhd"))
    rate = ticks_per_second(_content(file, tracks[number], b"mdia", b"mdhd"))
    runs = rows(_content(file, tracks[number], b"mdia", b"minf", b"stbl", b"stts"), ">u4,>u4")
    ticks = int(runs["f0"].astype(np.uint64) @ runs["f1"])
    table = _content(file, tracks[number], b"edts", b"elst")
    edits = rows(table, ">u8,>i8,>i4" if table[:1] == b"\1" else ">u4,>i4,>i4")
    played = edits[edits["f1"] >= 0][:2].tolist()  # The others are pauses.
    if not (movie_rate and rate and ticks) or len(played) > 1:
        return None
    length, start, _ = played[0] if played else (0, 0, 0)
    # An edit's length is rounded to the movie's ticks, often milliseconds. The media's is exact.
    rest_s = Fraction(ticks - start, rate)
    is_shorter = length and length + 1 <= rest_s * movie_rate
    return Edit(Fraction(start, rate), Fraction(length, movie_rate) if is_shorter else rest_s)


def _packed(name: bytes, payload: bytes) -> bytes:
    return struct.pack(">I4s", 8 + len(payload), name) + payload


def item_entries(file: Bytes) -> list[Entry]:
    """Read iTunes' list of tags. A file of another format has none."""
    entries: list[Entry] = []
    is_mp4 = file.read(4, 4) in _STRUCTURAL
    for meta in _find(file, _root(file), b"moov", b"udta", b"meta") if is_mp4 else ():
        for items in _children(file, meta._replace(payload=meta.payload + 4), b"ilst"):
            for count, item in enumerate(_boxes(file, items.payload, items.end), 1):
                check_tags(items.end - items.payload, max(count, len(entries)))
                entries += _item_entries(file, item)
    return [(key, value) for key, value in entries if value != "" and key not in _STALE_KEYS]


def _item_entries(file: Bytes, item: _Box) -> Iterator[Entry]:
    name = item.name.decode("latin-1")
    key = key_of(decode_text(_content(file, item, b"name")[4:]) if name == "----" else name)
    for count, box in enumerate(_children(file, item, b"data")):
        check_tags(0, count)
        kind, data = (
            file.read(box.payload + 3, 1),
            file.read(box.payload + 8, box.end - box.payload - 8),
        )
        if name == "covr":
            yield COVER, Picture(data)
        elif name == "gnre":
            yield "GENRE", genre_name(max(int.from_bytes(data[:2]) - 1, 0))
        elif name in ("trkn", "disk"):
            number, total = int.from_bytes(data[2:4]), int.from_bytes(data[4:6])
            yield key, f"{number}/{total}" if total else str(number or "")
        elif name in _NUMBERS:
            yield key, str(int.from_bytes(data[:4]) or "")
        elif key in FIELDS or name == "----":
            yield key, decode_text(data) if kind == bytes([_TEXT]) else None
        elif item.name not in _READ_BY_FFMPEG.split() and item.name[0]:  # Nor a numbered key.
            yield key, None


def _item(name: str, values: Iterable[tuple[int, bytes]], head: bytes = b"") -> bytes:
    boxes = (_packed(b"data", struct.pack(">I4x", kind) + data) for kind, data in values)
    return _packed(name.encode("latin-1"), head + b"".join(boxes))


def _item_list(contents: Contents) -> Iterator[bytes]:
    contents.join_totals()
    for key, texts in contents.take(str).items():
        name, values = name_in("mp4", key), [(_TEXT, text.encode()) for text in texts]
        if name and name not in _NUMBERS:
            yield _item(name, values)
        elif name and (data := _numbers(_NUMBERS[name], texts)):
            yield _item(name, [(0 if "x" in _NUMBERS[name] else _INTEGER, data)])
        else:
            owner = _packed(b"mean", b"\0\0\0\0com.apple.iTunes")
            yield _item("----", values, owner + _packed(b"name", bytes(4) + key.encode()))
    pictures = sorted(contents.take_pictures(), key=lambda picture: picture.kind != 3)
    contents[COVER] = contents.get(COVER, []) + [p for p in pictures if p.mime not in _IMAGES]
    if covers := [(_IMAGES[p.mime], p.data) for p in pictures if p.mime in _IMAGES]:
        yield _item("covr", covers)


def _numbers(layout: str, texts: list[str]) -> bytes | None:
    """Pack a value such as "3/12", or return None if it is not such numbers."""
    numbers = re.fullmatch(r"(\d+)(?:/(\d+))?" if "x" in layout else r"(\d+)", "\n".join(texts))
    try:
        return numbers and struct.pack(layout, *map(int, numbers.groups("0")))
    except (struct.error, ValueError):
        return None


def with_items(made: Bytes, contents: Contents) -> Iterator[bytes]:
    """Yield FFmpeg's output, whose index comes last, with a list of tags in that index."""

    def without(parent: _Box, name: bytes) -> bytes:
        boxes = (box for box in _boxes(made, parent.payload, parent.end) if box.name != name)
        return b"".join(made.read(box.start, box.end - box.start) for box in boxes)

    (movie,) = _find(made, _root(made), b"moov")
    handler = _packed(b"hdlr", bytes(8) + b"mdirappl" + bytes(9))
    meta = _packed(b"meta", bytes(4) + handler + _packed(b"ilst", b"".join(_item_list(contents))))
    chapters = b"".join(without(box, b"meta") for box in _children(made, movie, b"udta"))
    yield from pieces(made, 0, movie.start)
    yield _packed(b"moov", without(movie, b"udta") + _packed(b"udta", meta + chapters))


def _without_gapless(data: bytes) -> bytes:
    """Remove the `iTunSMPB` tag from a metadata box, because it describes the old encoding."""
    before = data.partition(b"name\0\0\0\0iTunSMPB")[0]
    start = before.rfind(b"----") - 4
    if before == data or start < 0:
        return data
    size = int.from_bytes(data[start : start + 4])
    edited = bytearray(data[:start] + data[start + size :])
    # The boxes around it are `ilst`, `meta`, and usually `udta`.
    items = before.rfind(b"ilst") - 4
    for at in {0, items, before.rfind(b"meta", 0, items) - 4}:
        edited[at : at + 4] = max(int.from_bytes(edited[at : at + 4]) - size, 0).to_bytes(4)
    return bytes(edited)


def _merged(made: Bytes, new: _Box, original: Bytes, old: _Box, tracks: list[_Box]) -> bytes:
    """Return the box `new` with the metadata of `old`. `tracks` are the originals of its tracks."""
    parts, remaining = [], iter(tracks)
    for box in _boxes(made, new.payload, new.end):
        if box.name == b"trak" and (track := next(remaining, None)):
            parts.append(_merged(made, box, original, track, []))
        elif box.name == b"mdia" and (same := _children(original, old, box.name)):
            parts.append(_merged(made, box, original, same[0], []))
        elif box.name == b"hdlr" and (same := _children(original, old, box.name)):
            # It holds the track's name, which MP4 and QuickTime store differently.
            parts.append(read_tag(original, same[0].start, same[0].end - same[0].start))
        elif box.name not in _METADATA:
            parts.append(made.read(box.start, box.end - box.start))
    for box in _children(original, old, *_METADATA):
        parts.append(_without_gapless(read_tag(original, box.start, box.end - box.start)))
    return _packed(new.name, b"".join(parts))


def _shifted(movie: bytes, shift: int) -> bytes | None:
    """Add `shift` to the offsets of the media, or return None if they would overflow."""
    edited, file = bytearray(movie), MemoryBytes(movie)
    boxes = _find(file, _root(file), *_TO_OFFSETS)
    for table in (child for box in boxes for child in _children(file, box, *_OFFSET_TYPES)):
        offsets = np.frombuffer(
            memoryview(edited)[table.payload + 8 : table.end], _OFFSET_TYPES[table.name]
        )
        if int(offsets.max(initial=0)) + shift > np.iinfo(offsets.dtype).max:
            return None
        offsets[:] = offsets.astype(np.int64) + shift
    return bytes(edited)


def with_metadata(
    made: Bytes, original: Bytes, numbers: list[int], keep_type: bool
) -> Iterator[bytes]:
    """Yield the file `made`. `numbers` gives the original's track for each of its first tracks."""
    new = {box.name: box for box in _boxes(made, 0, made.size)}
    old: dict[bytes, _Box] = {}
    others = []
    for box in _boxes(original, 0, original.size):
        old.setdefault(box.name, box)
        if box.name not in _STRUCTURAL:
            others.append(box)
            check_limits(len(others), 0)
    tracks = _children(original, old[b"moov"], b"trak") if b"moov" in old else []
    if len(tracks) <= max(numbers):  # The index is compressed or damaged.
        yield from pieces(made, 0, made.size)
        return
    movie = _merged(made, new[b"moov"], original, old[b"moov"], [tracks[n] for n in numbers])
    owner, box = (original, old[b"ftyp"]) if keep_type and b"ftyp" in old else (made, new[b"ftyp"])
    file_type, media = read_tag(owner, box.start, box.end - box.start), new[b"mdat"]
    # An index before the media lets a file play while it downloads, so it stays there.
    is_first = old[b"moov"].start < old.get(b"mdat", old[b"moov"]).start
    if is_first and (index := _shifted(movie, len(file_type) + len(movie) - media.start)):
        head, tail = file_type + index, b""
    elif index := _shifted(movie, len(file_type) - media.start):
        head, tail = file_type, index
    else:
        head, tail = made.read(0, media.start), movie
    yield head
    yield from pieces(made, media.start, media.end)
    yield tail
    for box in others:
        yield from pieces(original, box.start, box.end)
