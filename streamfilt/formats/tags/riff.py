"""What the chunks of WAV and Wave64 say, and the chunks for another container's tags."""

import html
import re
import struct
from collections.abc import Iterator

from streamfilt.formats.byte_io import MemoryBytes
from streamfilt.formats.chunks import walk
from streamfilt.formats.tags import (
    CHAPTERS,
    FIELDS,
    Chapter,
    Entry,
    Tag,
    Tags,
    WarningSink,
    check_tags,
    decode_text,
    key_of,
    name_in,
)
from streamfilt.formats.tags.id3 import id3_item, make_id3

Chunks = list[tuple[bytes, bytes]]  # Names and payloads.

STRUCTURAL = (b"fmt ", b"fact", b"ds64", b"data", b"JUNK", b"junk", b"PAD ", b"FLLR")
_CUE_POINT = struct.Struct("<II4s8xI")  # Its number, place in the playlist, chunk, and frame.
# Where recorders put the time, the place and the description. The first that is found counts.
_XML = r"<{0}>\s*([^<\s][^<]*)</{0}>".format
_GUANO = r"(?m)^[ \t]*{}[ \t]*:(.*)$".format
_RECORDER_FIELDS = (
    ("CREATION_TIME", b"guan", _GUANO("Timestamp")),
    ("LOCATION", b"guan", _GUANO("Loc Position")),
    ("LOCATION", b"iXML", _XML("LOCATION_GPS")),
    ("LOCATION", b"iXML", _XML("LOCATION_NAME")),
    ("DESCRIPTION", b"guan", _GUANO("Note")),
    ("DESCRIPTION", b"iXML", _XML("NOTE")),
)


def chunk_label(name: bytes) -> str:
    return ascii(name[:4].decode("latin-1").strip())


def riff_tags(kind: str, chunks: Chunks, sample_rate: int, order: str = "<") -> Tags:
    """Return an item of this kind for each chunk, but one of the kind "id3" for an ID3 tag."""
    tags = Tags()
    for name, payload in chunks:
        entries: list[Entry] = [] if name[:4] in STRUCTURAL else [(chunk_label(name), None)]
        if name.lower() == b"id3 " and not tags.of("id3"):
            tags.append(id3_item(payload, name=name))
            continue
        if name == b"LIST" and payload.startswith(b"INFO"):
            texts = ((chunk_label(n), decode_text(text)) for n, text in _listed(payload, order))
            entries = [(key_of(label[1:-1]), text) for label, text in texts if text]
        elif name == b"LIST" and payload.startswith(b"adtl"):
            inner = _listed(payload, order)  # The labels are read with the cues.
            entries = [("the notes and lengths of cues", None) for n, _ in inner if n != b"labl"]
        elif name == b"cue " and order == "<":
            entries = list(_cues(payload, chunks, sample_rate))
        tags.append(Tag(kind, entries, payload, name))
    payloads = {name[:4]: payload for name, payload in reversed(chunks)}
    return Tags([*tags, Tag(kind, list(_recorder_text(payloads).items()))]).with_stand_ins()


def _listed(payload: bytes, order: str = "<") -> Chunks:
    return [
        (chunk.name, chunk.head(chunk.size)) for chunk in walk(MemoryBytes(payload), 4, order)[0]
    ]


def _cues(payload: bytes, chunks: Chunks, sample_rate: int) -> Iterator[Entry]:
    lists = (_listed(data) for name, data in chunks if name == b"LIST" and data[:4] == b"adtl")
    titles = {data[:4]: data[4:] for inner in lists for name, data in inner if name == b"labl"}
    count = min(int.from_bytes(payload[:4], "little"), max(len(payload) - 4, 0) // _CUE_POINT.size)
    check_tags(0, count)
    points = _CUE_POINT.iter_unpack(payload[4 : 4 + count * _CUE_POINT.size])
    for frame, number in sorted((frame or place, number) for number, place, _, frame in points):
        title = decode_text(titles.get(number.to_bytes(4, "little"), b""))
        yield CHAPTERS, Chapter(round(1000 * frame / sample_rate), title)


def _recorder_text(payloads: dict[bytes, bytes]) -> dict[str, str]:
    """Return the time, place and description from `bext`, GUANO and iXML."""
    found: dict[str, str] = {}
    for key, name, pattern in _RECORDER_FIELDS:
        match = re.search(pattern, decode_text(payloads.get(name, b"")))
        if match and (text := match[1].strip()):
            found.setdefault(
                key, html.unescape(text) if name == b"iXML" else text.replace("\\n", "\n")
            )
    bext = payloads.get(b"bext", b"")
    # Any character may separate the numbers of the date and of the time.
    if time := re.match(rb"([12]\d{3}).(\d\d).(\d\d)(?:(\d\d).(\d\d).(\d\d))?", bext[320:338]):
        parts = [part.decode() for part in time.groups() if part]
        found.setdefault(
            "CREATION_TIME", f"{'-'.join(parts[:3])}T{':'.join(parts[3:])}".rstrip("T")
        )
    if description := decode_text(bext[:256]).strip():
        note = found.get("DESCRIPTION", "")
        found["DESCRIPTION"] = description if note in description else f"{description}\n{note}"
    return found


def _list_chunk(kind: bytes, inner: Chunks) -> tuple[bytes, bytes]:
    packed = (
        struct.pack("<4sI", name, len(data)) + data + bytes(len(data) % 2) for name, data in inner
    )
    return b"LIST", kind + b"".join(packed)


def wav_chunks(tags: Tags, sample_rate: int, duration_ms: int, warnings: WarningSink) -> Chunks:
    """Return the WAV chunks among `tags`, with all else that they say as INFO, cues and ID3."""
    own = tags.chunks("WAV", "id3") if tags.chunks("WAV") else []
    contents, new = tags.convert("WAV", "id3"), Chunks()
    visible = tags.convert("WAV", "id3" if own else "WAV")
    visible.join_totals()
    text = visible.take(str, [key for key in FIELDS if name_in("info", key)])
    # Some programs read only INFO. FFmpeg then ignores ID3's text, which must not have more.
    if visible.take(str) and not own:
        text = {}
    if text:
        lists = [chunk for chunk in own if chunk[0] == b"LIST" and chunk[1].startswith(b"INFO")]
        old = (
            c
            for _, data in lists
            for c in _listed(data)
            if key_of(chunk_label(c[0])[1:-1]) not in text
        )
        info = [(FIELDS[key].info.encode(), "; ".join(text[key]).encode() + b"\0") for key in text]
        new.append(_list_chunk(b"INFO", [*old, *info]))
        own = [chunk for chunk in own if chunk not in lists]
    if not (tags.of("id3") or b"cue " in dict(own)) and (chapters := contents.take_chapters(0)):
        frames = [min(round(ms * sample_rate / 1000), 0xFFFFFFFF) for ms, _, _ in chapters]
        points = [_CUE_POINT.pack(n, frame, b"data", frame) for n, frame in enumerate(frames, 1)]
        labels = [
            (b"labl", struct.pack("<I", n) + c[2].encode() + b"\0")
            for n, c in enumerate(chapters, 1)
        ]
        new += [
            (b"cue ", struct.pack("<I", len(points)) + b"".join(points)),
            _list_chunk(b"adtl", labels),
        ]
    more = (values for key, values in contents.items() if key not in text or len(values) > 1)
    if not (tags.of("id3") or any(map(any, more))):
        contents.take(str)
    if (tag := make_id3(tags, contents, duration_ms)) and tag not in (data for _, data in own):
        own = [chunk for chunk in own if chunk[0].lower() != b"id3 "]
        new.append((b"id3 ", tag))
    contents.report(warnings)
    at = next((n for n, (name, _) in enumerate(own) if name == b"data"), len(own))
    return own[:at] + new + own[at:]
