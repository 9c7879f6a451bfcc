"""Vorbis comments, the tags of FLAC, Vorbis and Opus, and FLAC's picture blocks."""

import base64
import binascii
import re
import struct

from streamfilt.errors import FileError
from streamfilt.formats.tags import (
    CHAPTERS,
    COVER,
    Chapter,
    Contents,
    Entry,
    Picture,
    Tag,
    Tags,
    check_tags,
    decode_text,
    key_of,
)

_PICTURE_KEY = b"METADATA_BLOCK_PICTURE="
_MASK_KEY = b"WAVEFORMATEXTENSIBLE_CHANNEL_MASK="
_MAX_CHAPTERS = 999


def _sized(data: bytes, order: str) -> bytes:
    return struct.pack(order + "I", len(data)) + data


def picture_item(block: bytes) -> Tag:
    """Read FLAC's picture block, which Ogg carries as a comment."""
    text = 12 + int.from_bytes(block[4:8])  # After the picture's kind and its MIME type.
    end = text + int.from_bytes(block[text - 4 : text])
    picture = Picture(block[end + 20 :], int.from_bytes(block[:4]), decode_text(block[text:end]))
    return Tag("picture", [(COVER, picture if picture.data else None)], block)


def picture_blocks(tags: Tags, contents: Contents) -> list[bytes]:
    """Return the source's blocks, and new ones, which leave the size in pixels unstated."""
    return tags.of("picture") + [
        picture.kind.to_bytes(4)
        + _sized(picture.mime.encode(), ">")
        + _sized(picture.description.encode(), ">")
        + bytes(16)
        + _sized(picture.data, ">")
        for picture in contents.take_pictures()
    ]


def picture_comment(block: bytes) -> bytes:
    return _PICTURE_KEY + base64.b64encode(block)


def mask_comment(mask: int) -> bytes:
    return _MASK_KEY + b"0x%04X" % mask


def take_mask(tags: Tags) -> int | None:
    """Remove FLAC's channel mask from the comments, and return it."""
    for item in tags:
        if item.kind == "comment" and (
            found := re.fullmatch(_MASK_KEY + rb"0X([0-9A-F]{1,8})", item.data.upper())
        ):
            tags.remove(item)
            return int(found[1], 16)
    return None


def read_comments(data: bytes) -> Tags:
    """Read the comments in `data`, which starts at the encoder's name."""
    comments: list[bytes] = []
    try:
        position = 4 + struct.unpack_from("<I", data)[0]
        (count,) = struct.unpack_from("<I", data, position)
        check_tags(0, count)
        position += 4
        for _ in range(count):
            (size,) = struct.unpack_from("<I", data, position)
            comments += struct.unpack_from(f"{size}s", data, position + 4)
            position += 4 + size
        pairs = (comment.partition(b"=")[::2] for comment in comments)
        values = {key.upper(): value for key, value in pairs}
        return Tags(_item(comment, values) for comment in comments).with_stand_ins()
    except (struct.error, binascii.Error):
        raise FileError("its tags are damaged; repair them with a tag editor") from None


def _item(comment: bytes, values: dict[bytes, bytes]) -> Tag:
    key, _, value = comment.partition(b"=")
    if key.upper() + b"=" == _PICTURE_KEY:
        return picture_item(base64.b64decode(value))
    entries: list[Entry] = [(key_of(decode_text(key)), decode_text(value))] if value else []
    chapter = re.fullmatch(rb"(CHAPTER\d+)(NAME)?", key.upper())
    clock = rb"(\d{1,4}):(\d\d):(\d\d(?:\.\d+)?)"
    if chapter and (time := re.fullmatch(clock, values.get(chapter[1], b""))):
        start_ms = round(1000 * (3600 * int(time[1]) + 60 * int(time[2]) + float(time[3])))
        title = decode_text(values.get(chapter[1] + b"NAME", b""))
        entries = [] if chapter[2] else [(CHAPTERS, Chapter(start_ms, title))]
    return Tag("comment", entries, comment)


def make_comments(encoded: bytes, tags: Tags, contents: Contents, extra: list[bytes]) -> bytes:
    """Return a comment block, with the encoder's name taken from the block `encoded`."""
    keys = [key for key in contents if re.fullmatch("[ -<>-}]+", key)]
    lines = [f"{key}={text}" for key, texts in contents.take(str, keys).items() for text in texts]
    chapters = contents.take_chapters(0) if len(contents.get(CHAPTERS, ())) <= _MAX_CHAPTERS else []
    for number, (ms, _, title) in enumerate(chapters, 1):
        clock = f"{ms // 3_600_000:02}:{ms // 60_000 % 60:02}:{ms % 60_000 / 1000:06.3f}"
        lines += [f"CHAPTER{number:03}={clock}", *[f"CHAPTER{number:03}NAME={title}"] * bool(title)]
    comments = [*map(str.encode, lines), *tags.of("comment"), *extra]
    vendor = encoded[: 4 + struct.unpack_from("<I", encoded)[0]]
    return vendor + struct.pack("<I", len(comments)) + b"".join(_sized(c, "<") for c in comments)
