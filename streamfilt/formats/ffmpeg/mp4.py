"""Copies the metadata boxes of an MP4 or QuickTime file into FFmpeg's output, byte for byte.

FFmpeg itself keeps only the tags that it knows, which leaves out most of a camera's or a tagger's.
"""

import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilt.formats.byte_io import Bytes, MemoryBytes, pieces
from streamfilt.formats.chunks import check_limits
from streamfilt.formats.tags import read_tag

_METADATA = (b"udta", b"meta", b"uuid")
# At the top level, these hold the media, index it, or fill space.
_STRUCTURAL = b"ftyp moov mdat free skip wide moof mfra sidx ssix styp prft pdin".split()
_OFFSET_TYPES = {b"stco": ">u4", b"co64": ">u8"}
_TO_OFFSETS = (b"moov", b"trak", b"mdia", b"minf", b"stbl")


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
