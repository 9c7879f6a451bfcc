"""Rewrites the metadata that counts frames, for another sample rate."""

import re
import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

from streamfilt.formats.byte_io import MemoryBytes
from streamfilt.formats.chunks import walk
from streamfilt.formats.tags import Tag, Tags, WarningSink

CUE_SHEET = b"\5"  # The name of FLAC's block.
_COUNTING_KEYS = ("LOOPSTART", "LOOPEND", "LOOPLENGTH", "LOOP_START", "LOOP_END", "TIME_REFERENCE")
_UNKNOWN_LAYOUTS = (b"regn", b"r64m", b"strc", b"elm1", b"minf", b"mark", b"axml", b"cart")
_XML_RATE = re.compile(rb"(<(?:FILE|TIMESTAMP)_SAMPLE_RATE>\s*)(\d{1,9})")
_XML_COUNT = re.compile(rb"(<SYNC_POINT_EVENT_DURATION>\s*)(\d{1,18})")
# iXML splits a count of frames into two 32-bit elements, in either order.
_XML_PAIR = re.compile(
    rb"(<(TIMESTAMP_SAMPLES_SINCE_MIDNIGHT|BWF_TIME_REFERENCE|SYNC_POINT)_(LO|HI)\w*>\s*)(\d{1,10})"
    rb"(\s*</\w+>\s*<\2_(?:LO|HI)\w*>\s*)(\d{1,10})"
)
_GUANO_RATE = re.compile(rb"(?m)(^[ \t]*Samplerate[ \t]*:[ \t]*)(\d{1,9})")


def scaled(frames: int, ratio: Fraction) -> int:
    return int(frames * ratio + Fraction(1, 2))


class Rescaler:
    """Multiplies positions, lengths and stated sample rates by `ratio`."""

    def __init__(self, ratio: Fraction, warnings: WarningSink) -> None:
        self._ratio = ratio
        self._frames = partial(scaled, ratio=ratio)
        self._warnings = warnings

    def tags(self, tags: Tags) -> Tags:
        return Tags(map(self._item, tags))

    def _item(self, item: Tag) -> Tag:
        entries = [
            (key, str(self._frames(int(value))))
            if key.upper() in _COUNTING_KEYS
            and isinstance(value, str)
            and re.fullmatch("[0-9]{1,18}", value)
            else (key, value)
            for key, value in item.entries
        ]
        if entries != list(item.entries) and not item.archived:
            return Tag("text", entries)  # No writer copies this kind, so it is written again.
        return item._replace(data=self.chunk(item.name[:4], item.data, "<"))

    def chunk(self, name: bytes, payload: bytes, order: str) -> bytes:
        """Return the payload of a chunk of WAV, Wave64 or AIFF, or of a block of FLAC."""
        data = bytearray(payload)

        def scale(kind: str, *offsets: int, how: Callable[[int], int] = self._frames) -> None:
            size = struct.calcsize(kind)
            for offset in (offset for offset in offsets if offset + size <= len(data)):
                value = how(*struct.unpack_from(kind, data, offset))
                struct.pack_into(kind, data, offset, min(max(value, 0), 256**size - 1))

        word, end = order + "I", len(data)
        if name == b"bext":
            scale(order + "Q", 338)
        elif name == b"cue ":
            scale(word, *range(8, end, 24), *range(24, end, 24))
        elif name == b"plst":
            scale(word, *range(8, end, 12))
        elif name == b"smpl" and end >= 36:
            end = min(end, 36 + 24 * struct.unpack_from(word, data, 28)[0])
            scale(word, 8, how=lambda period_ns: round(period_ns / self._ratio))
            scale(word, *range(44, end, 24))
            scale(word, *range(48, end, 24), how=lambda last: self._frames(last + 1) - 1)
        elif name == b"LIST" and data.startswith(b"adtl"):  # The lengths of regions.
            inner = walk(MemoryBytes(payload), 4, order)[0]
            scale(word, *(chunk.offset + 4 for chunk in inner if chunk.name == b"ltxt"))
        elif name == b"MARK":
            scale(">I", *(offset for offset, _ in aiff_markers(payload)))
        elif name == CUE_SHEET and end > 396:
            data[136] &= 0x7F  # It no longer describes a CD.
            scale(">Q", 128)
            for track, indexes in cue_sheet_tracks(payload):
                scale(">Q", track, *indexes)
        elif name == b"iXML":
            return _XML_PAIR.sub(
                self._pair, _XML_COUNT.sub(self._number, _XML_RATE.sub(self._number, payload))
            )
        elif name == b"guan":
            return _GUANO_RATE.sub(self._number, payload)
        elif name in _UNKNOWN_LAYOUTS:
            self._warnings.warn(
                f"any positions in its '{name.decode()}' chunk are at the old sample rate"
            )
        return bytes(data)

    def _number(self, match: re.Match[bytes]) -> bytes:
        return b"%b%d" % (match[1], self._frames(int(match[2])))

    def _pair(self, match: re.Match[bytes]) -> bytes:
        step = -1 if match[3] == b"LO" else 1
        high, low = (int(match[4]), int(match[6]))[::step]
        first, second = divmod(self._frames((high << 32) + low), 1 << 32)[::step]
        return b"%b%d%b%d" % (match[1], first, match[5], second)


def aiff_markers(payload: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield where each marker's position is stored in a `MARK` chunk, and its name."""
    at = 2
    for _ in range(int.from_bytes(payload[:2])):
        if at + 7 <= len(payload):
            yield at + 2, payload[at + 7 : at + 7 + payload[at + 6]]
            at += 6 + (payload[at + 6] | 1) + 1


def cue_sheet_tracks(payload: bytes) -> Iterator[tuple[int, range]]:
    """Yield where each track's position is stored in FLAC's cue sheet, and those of its indexes."""
    at = 396
    while at + 36 <= len(payload):
        indexes = range(at + 36, at + 36 + 12 * payload[at + 35], 12)
        yield at, indexes
        at = indexes.stop
