"""ID3 tags: versions 1 to 2.4 are read, and 2.4 is written."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from itertools import islice

from streamfilt.formats.byte_io import Bytes, MemoryBytes
from streamfilt.formats.tags import (
    CHAPTERS,
    COVER,
    FIELDS,
    MAX_TAG_BYTES,
    MAX_TAGS,
    Chapter,
    Contents,
    Entry,
    Frame,
    Picture,
    Tag,
    Tags,
    check_tags,
    key_of,
    name_in,
)

_HEADER_BYTES = 10
_UNSYNCHRONISED, _EXTENDED, _FOOTER = 0x80, 0x40, 0x10
_CHARSETS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
# A frame's flags for: has a group, is compressed, is encrypted, is unsynchronised, has its length.
_FLAGS = {3: (0x20, 0x80, 0x40, 0, 0x80), 4: (0x40, 0x08, 0x04, 0x02, 0x01)}
_WITH_LANGUAGE = (b"COMM", b"USLT", b"COM", b"ULT")
_DERIVED = (b"CTOC", b"TLEN", b"TLE", b"TSIZ", b"TDAT", b"TDA", b"TIME", b"TIM")


def id3_size(file: Bytes, offset: int = 0) -> int:
    """Return the length of the ID3v2 tags that start at `offset`, or 0 if there are none."""
    return max((end for _, end in _extents(file, offset)), default=offset) - offset


def _extents(file: Bytes, end: int) -> Iterator[tuple[int, int]]:
    count = 0
    while len(header := file.read(end, _HEADER_BYTES)) == _HEADER_BYTES and header[:3] == b"ID3":
        check_tags(0, count := count + 1)
        size = from_synchsafe(header[6:]) + _HEADER_BYTES * (2 if header[5] & _FOOTER else 1)
        yield end, (end := end + size)


def _frames(
    data: bytes, position: int, version: int
) -> Iterator[tuple[bytes, bytes | None, slice]]:
    """Yield each frame's name, its body or None if that cannot be read, and its extent."""
    name_bytes, header_bytes = (3, 6) if version == 2 else (4, 10)
    for count in range(1, MAX_TAGS + 2):
        if position + header_bytes > len(data) or not data[position]:
            return
        check_tags(0, count)
        name, size = (data[at : at + name_bytes] for at in (position, position + name_bytes))
        # Old versions of iTunes wrote plain sizes into version 2.4.
        length = from_synchsafe(size) if version == 4 and size.isascii() else int.from_bytes(size)
        extent = slice(position, position + header_bytes + length)
        if extent.stop > len(data) or not name.strip(b"\0 ").isalnum():
            yield b"", None, extent
            return
        body = data[position + header_bytes : extent.stop]
        yield name, body if version == 2 else _plain(body, data[position + 9], version), extent
        position = extent.stop


def _plain(body: bytes, flags: int, version: int) -> bytes | None:
    grouped, compressed, encrypted, escaped, sized = (bool(flags & f) for f in _FLAGS[version])
    body = (body.replace(b"\xff\0", b"\xff") if escaped else body)[grouped + 4 * sized :]
    if not (compressed or encrypted):
        return body
    try:
        # Bounded, so that no number of frames unpacks to much more than the limit for tags.
        inflater = zlib.decompressobj()
        body = inflater.decompress(body, 16 * len(body) + MAX_TAG_BYTES // MAX_TAGS)
    except zlib.error:
        return None
    return body if inflater.eof else None


def _tag_frames(tag: bytes) -> Iterator[tuple[bytes, bytes | None, slice]]:
    """Yield the frames of one tag that has been resynchronised."""
    if len(tag) < _HEADER_BYTES or tag[3] not in (2, 3, 4):
        return iter([(b"", None, slice(0))])
    extended = from_synchsafe(tag[10:14]) + 4 * (tag[3] == 3) if tag[5] & _EXTENDED else 0
    end = _HEADER_BYTES + from_synchsafe(tag[6:10])
    return _frames(tag[:end], _HEADER_BYTES + extended, tag[3])


def _resynchronised(tag: bytes) -> bytes:
    """Undo the escaping of 0xFF that versions before 2.4 apply to the whole tag."""
    if len(tag) < _HEADER_BYTES or tag[3] >= 4 or not tag[5] & _UNSYNCHRONISED:
        return tag
    end = _HEADER_BYTES + from_synchsafe(tag[6:10])
    body = tag[_HEADER_BYTES:end].replace(b"\xff\0", b"\xff")
    return tag[:5] + bytes([tag[5] ^ _UNSYNCHRONISED]) + _synchsafe(len(body)) + body + tag[end:]


def _strings(body: bytes, start: int = 1) -> list[str]:
    text = body[start:].decode(_CHARSETS[body[0] % 4], "replace").replace("\ufeff", "")
    check_tags(0, (text := text.rstrip("\0")).count("\0"))
    return text.split("\0")


def _text(name: bytes, body: bytes) -> tuple[str, list[str]]:
    """Return the key and the values of a text frame, or no key for any other frame."""
    key = key_of(name.decode().strip("\0 "))
    if name in (*_WITH_LANGUAGE, b"TXXX", b"TXX"):
        description, *values = _strings(body, 4 if name in _WITH_LANGUAGE else 1)
        is_named = description and key != "LYRICS"
        return key_of(description) if is_named else key if key in FIELDS else "", values
    return (key, _strings(body)) if key in FIELDS else ("", [])


def _entries(name: bytes, body: bytes, version: int) -> list[Entry]:
    key, values = _text(name, body)
    if key:
        values = (
            [genre for value in values for genre in _genres(value)] if key == "GENRE" else values
        )
        return [(key, value) for value in values if value and key != "iTunSMPB"]
    if name in (b"APIC", b"PIC"):
        mime = b"..." if version == 2 else rb"[^\0]*\0"
        description = rb"(?:..)*?\0\0" if body[0] in (1, 2) else rb"[^\0]*\0"
        if (head := re.match(rb".%b(.)(%b)" % (mime, description), body, re.DOTALL)) and (
            b"-->" not in head[0]  # A link, and not a picture.
        ):
            return [
                (COVER, Picture(body[head.end() :], head[1][0], _strings(body[:1] + head[2])[0]))
            ]
    if name == b"CHAP":
        start = body.find(b"\0") + 1
        inner = {name: data for name, data, _ in _frames(body, start + 16, version)}
        title = _strings(inner.pop(b"TIT2", None) or b"\0")[0]
        chapter = Chapter(int.from_bytes(body[start : start + 4]), title)
        return [(CHAPTERS, chapter), *[("the pictures or links of chapters", None)] * bool(inner)]
    return [(f"ID3's {name.decode()}", None if version == 2 else Frame(name, body))]


def id3_item(data: bytes, kind: str = "id3", name: bytes = b"") -> Tag:
    """Read the ID3v2 tags in `data`, which is usually one."""
    entries: list[Entry] = []
    count = 0
    for start, end in list(_extents(MemoryBytes(data), 0)) or [(0, 0)]:
        tag, old_date = _resynchronised(data[start:end]), {}
        for frame, body, _ in _tag_frames(tag):
            if body is None:
                entries.append(("a part of the ID3 tag that cannot be read", None))
            elif body and frame in _DERIVED:
                old_date[frame[:3]] = _strings(body)[0] if frame[:3] in (b"TDA", b"TIM") else ""
            elif body:
                entries += _entries(frame, body, tag[3])
            check_tags(0, max(count := count + 1, len(entries)))
        if len(day := old_date.get(b"TDA", "")) == 4:  # Before 2.4, a date is three frames.
            time = old_date.get(b"TIM", "")
            rest = f"-{day[2:]}-{day[:2]}" + f"T{time[:2]}:{time[2:]}" * (len(time) == 4)
            entries = [
                (k, f"{v}{rest}" if k == "DATE" and len(str(v)) == 4 else v) for k, v in entries
            ]
    return Tag(kind, entries, data, name)


def id3v1_entries(tag: bytes) -> list[Entry]:
    from tinytag import TinyTag

    # It needs an empty ID3v2 tag, and room for the audio, to take the bytes for an MP3 file.
    file = io.BytesIO(b"ID3\4".ljust(64, b"\0") + tag)
    found = TinyTag.get(file_obj=file, duration=False).as_dict()
    names = ("title", "artist", "album", "year", "comment", "track", "genre")
    pairs = ((name, found.get(name)) for name in names)
    texts = (
        (name, value[0].split("\0")[0].strip()) for name, value in pairs if isinstance(value, list)
    )
    return [(key_of(name), text) for name, text in texts if text]


@cache
def genre_name(number: int) -> str:
    """Return the name of one of ID3v1's numbered genres, or the number if it has none."""
    found = id3v1_entries(b"TAG".ljust(127, b"\0") + bytes([min(number, 255)]))
    return str(found[0][1] if found else number)


def _genres(text: str) -> list[str]:
    """Spell out genres such as "17", "(17)" and "(4)(17)Eurodisco"."""
    numbers = re.match(r"\d{1,3}\Z|(\((\d{1,3}|RX|CR)\)){0,16}", text, re.ASCII)
    assert numbers is not None
    words = {"RX": "Remix", "CR": "Cover"}
    names = [words.get(code) or genre_name(int(code)) for code in re.findall(r"\w+", numbers[0])]
    return [*names, re.sub(r"^\(\(", "(", text[numbers.end() :])]


def split_gapless(tag: bytes) -> tuple[bytes, tuple[int, ...] | None]:
    """Take `iTunSMPB` out of a tag, because it describes the old encoding.

    Returns the remaining tag, and the delay, padding and length in frames if they were given.
    """
    plain = _resynchronised(tag)
    for name, body, extent in _tag_frames(plain):
        key, values = _text(name, body) if body else ("", [])
        if key == "iTunSMPB":
            end = _HEADER_BYTES + from_synchsafe(plain[6:10])
            padding = bytes(extent.stop - extent.start)  # The tag keeps its size.
            rest = plain[: extent.start] + plain[extent.stop : end] + padding + plain[end:]
            return rest, gapless_numbers("".join(values))
    return tag, None


def gapless_numbers(text: str) -> tuple[int, ...] | None:
    numbers = tuple(int(word[0], 16) for word in islice(re.finditer("[0-9A-Fa-f]+", text), 1, 4))
    return numbers if len(numbers) == 3 else None


def make_id3(tags: Tags, contents: Contents, duration_ms: int) -> bytes:
    """Return the source's ID3v2 tag, or a new one if there are `contents` to add, or nothing."""
    if not any(value for values in contents.values() for value in values):
        return b"".join(tags.of("id3"))
    for key, values in Tags(item for item in tags if item.kind == "id3").convert().items():
        contents.setdefault(key, values)
    contents.join_totals()
    frames = []
    for key, texts in contents.take(str).items():
        name = (name_in("id3", key) or "TXXX").encode()
        if name in _WITH_LANGUAGE:  # The language is unknown, and the description empty.
            texts = ["XXX", "\n".join(texts)]
        frames.append(Frame(name, _utf8([key, *texts] if name == b"TXXX" else texts)))
    for picture in contents.take_pictures():
        head = b"\3%b\0%c%b\0" % (
            picture.mime.encode(),
            picture.kind % 256,
            picture.description.encode(),
        )
        frames.append(Frame(b"APIC", head + picture.data))
    if chapters := contents.take_chapters(duration_ms):
        names = [b"ch%d\0" % number for number in range(len(chapters))]
        frames.append(Frame(b"CTOC", b"toc\0\3%c%b" % (len(names[:255]), b"".join(names[:255]))))
        for name, (start, end, title) in zip(names, chapters, strict=True):
            times = struct.pack(">IIq", start % 2**32, end % 2**32, -1)  # No offsets in bytes.
            frames.append(Frame(b"CHAP", name + times + _packed(Frame(b"TIT2", _utf8([title])))))
    frames += [frame for same in contents.take(Frame).values() for frame in same]
    body = b"".join(map(_packed, frames))
    return b"ID3\4\0\0" + _synchsafe(len(body)) + body


def _utf8(texts: list[str]) -> bytes:
    return b"\3" + "\0".join(texts).encode()


def _packed(frame: Frame) -> bytes:
    return frame.name + _synchsafe(len(frame.body)) + b"\0\0" + frame.body


def _synchsafe(size: int) -> bytes:
    return bytes((size >> shift) & 0x7F for shift in (21, 14, 7, 0))


def from_synchsafe(data: bytes) -> int:
    """Decode one of ID3's sizes, which use seven bits of each byte."""
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(data)))
