"""FLAC (RFC 9639): its metadata blocks, and the true length of its audio."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import NamedTuple

from streamfilt.errors import FileError
from streamfilt.formats import foreign
from streamfilt.formats.byte_io import Bytes, FileBytes, pieces
from streamfilt.formats.channels import stated_mask
from streamfilt.formats.interfaces import Destination, OutputFormat, Source, Warnings, Writer
from streamfilt.formats.sndfile.library import DecodedSamples, Encoder, TaggedWriter, edited_copy
from streamfilt.formats.tags import (
    CHAPTERS,
    MAX_BLOCK_BYTES,
    Chapter,
    Contents,
    Entry,
    Tag,
    Tags,
    check_tags,
    read_tag,
)
from streamfilt.formats.tags.enclosing import appended_start, with_appended
from streamfilt.formats.tags.id3 import id3_item, id3_size
from streamfilt.formats.tags.positions import cue_sheet_tracks
from streamfilt.formats.tags.vorbis import (
    make_comments,
    mask_comment,
    picture_blocks,
    picture_item,
    read_comments,
    take_mask,
)

_STREAMINFO, _PADDING, _APPLICATION, _SEEKTABLE, _COMMENTS, _CUESHEET, _PICTURE = range(7)
_LAST = 0x80
_KINDS = ("comment", "picture", "flac", "flac-start", "flac-end")
_STREAMINFO_BYTES = 34
_MAX_HEADER_BYTES = 16
_SEARCH_BYTES = 1 << 20
_STREAM_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_LIBSNDFILE_BITS = (8, 16, 24)
_DEFAULT_MASKS = (0x4, 0x3, 0x7, 0x33, 0x607, 0x60F, 0x70F, 0x63F)  # For 1 to 8 channels.


class _StreamInfo(NamedTuple):
    block_frames: int
    sample_rate: int
    channels: int
    bits: int
    frames: int  # 0 if unknown.


def _blocks(file: Bytes) -> tuple[list[tuple[int, bytes]], int]:
    """Return the metadata blocks with their types, and where the audio starts."""
    position = id3_size(file) + len(b"fLaC")
    blocks: list[tuple[int, bytes]] = []
    while len(header := file.read(position, 4)) == 4:
        size = int.from_bytes(header[1:], "big")
        blocks.append((header[0] & ~_LAST, file.read(position + 4, size)))
        position += 4 + size
        check_tags(position, len(blocks))
        if header[0] & _LAST:
            break
    if position > file.size or not blocks or len(blocks[0][1]) != _STREAMINFO_BYTES:
        raise FileError("is damaged or truncated inside its FLAC headers")
    return blocks, position


def _stream_info(payload: bytes) -> _StreamInfo:
    packed = int.from_bytes(payload[10:18])
    return _StreamInfo(
        int.from_bytes(payload[2:4]),
        packed >> 44,
        (packed >> 41 & 7) + 1,
        (packed >> 36 & 31) + 1,
        packed % (1 << 36),
    )


def _crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x107) if crc & 0x80 else crc << 1
    return crc


def _block_span(header: bytes, info: _StreamInfo) -> range | None:
    """Return the frames that a block holds, or None if these bytes are not a block's header."""
    header = header.ljust(_MAX_HEADER_BYTES, b"\0")
    size_code, rate_code = divmod(header[2], 16)
    # The block's number is coded like a character in UTF-8.
    ones = 8 - (header[4] ^ 0xFF).bit_length()
    number, position = header[4] & (0x7F >> ones), 4 + max(ones, 1)
    for byte in header[5:position]:
        number = number << 6 | byte & 0x3F
    size_bytes = {6: 1, 7: 2}.get(size_code, 0)
    end = position + size_bytes + {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
    if size_code == 0 or ones in (1, 8) or _crc8(header[:end]) != header[end]:
        return None
    if size_bytes:
        size = int.from_bytes(header[position : position + size_bytes]) + 1
    else:
        size = 192 if size_code == 1 else 144 << size_code if size_code < 6 else 1 << size_code
    start = number if header[1] & 1 else number * info.block_frames
    return range(start, start + size)


def _count_frames(file: Bytes, audio: range, info: _StreamInfo) -> int | None:
    """Count from the first and last blocks. libsndfile would stop at the header's count."""
    head = file.read(audio.start, _MAX_HEADER_BYTES)
    if len(audio) < 6 or head[0] != 0xFF or (first := _block_span(head, info)) is None:
        return None if audio else 0
    longest = min(info.block_frames * info.channels * 4 + 1024, len(audio))
    tail = file.read(audio.stop - longest, longest)
    at = len(tail)
    while (at := tail.rfind(head[:2], 0, at)) >= 0:
        header = tail[at : at + _MAX_HEADER_BYTES]
        # The rate and the depth must be those of the first block.
        if len(header) > 5 and (header[2] ^ head[2]) % 16 == (header[3] ^ head[3]) % 16 == 0:
            last = _block_span(header, info)
            if last and last.start >= first.start and len(last) <= info.block_frames:
                return last.stop - first.start
    return None


def _check_one_stream(file: Bytes, audio: range) -> None:
    for start in range(audio.start, audio.stop, _SEARCH_BYTES):
        if _STREAM_START.search(file.read(start, _SEARCH_BYTES + 8)):
            raise FileError("holds several FLAC files joined together; split it first")


def open_source(file: FileBytes, warnings: Warnings, resources: ExitStack) -> Source | None:
    blocks, start = _blocks(file)
    info = _stream_info(blocks[0][1])
    audio = range(start, appended_start(file))
    _check_one_stream(file, audio)
    frames = _count_frames(file, audio, info)
    warnings.unfinished |= not info.frames
    if frames is None:
        frames = info.frames or None
    elif frames != info.frames != 0:
        cause = "truncated or cut" if frames < info.frames else "unfinished"
        fault = f"{cause}: its header gives {info.frames} frames, but it holds {frames}"
        warnings.damage(fault, "filtered those")
    if info.bits not in _LIBSNDFILE_BITS or not info.sample_rate:
        return None
    coded = file.file
    if frames and frames > info.frames > 0:
        unknown = blocks[0][1][:13] + bytes([blocks[0][1][13] & 0xF0]) + bytes(20)
        coded = edited_copy(
            chain(
                [b"fLaC", _packed(_STREAMINFO | _LAST, unknown)],
                pieces(file, audio.start, audio.stop),
            ),
            resources,
        )
    samples = DecodedSamples(coded, frames, warnings)
    resources.callback(samples.close)
    mask = take_mask(read_comments(dict(blocks).get(_COMMENTS, bytes(8))))
    return Source(
        container="FLAC",
        encoding=f"pcm{info.bits}",
        bits=info.bits,
        sample_rate=info.sample_rate,
        channels=info.channels,
        frames=frames,
        size_bytes=file.size,
        samples=samples,
        tags=lambda: read_tags(file),
        channel_mask=_DEFAULT_MASKS[info.channels - 1] if mask is None else mask,
    )


def open_writer(
    source: Source,
    destination: Destination,
    output: OutputFormat,
    warnings: Warnings,
    resources: ExitStack,
) -> Writer:
    rate, folder = source.sample_rate, destination.scratch_folder
    encoder = Encoder("FLAC", output.encodings[0], rate, source.channels, folder, resources)
    return TaggedWriter(
        encoder, lambda encoded: with_tags(encoded, source, warnings), destination.file
    )


def block_tags(blocks: list[tuple[int, bytes]], sample_rate: int) -> Tags:
    tags = Tags()
    for kind, payload in blocks:
        if kind == _COMMENTS:
            tags += read_comments(payload)
        elif kind == _PICTURE:
            tags.append(picture_item(payload))
        elif kind not in (_STREAMINFO, _PADDING, _SEEKTABLE):  # These describe the old stream.
            label = "application data" if kind == _APPLICATION else f"a block of type {kind}"
            entries = _tracks(payload, sample_rate) if kind == _CUESHEET else [(label, None)]
            tags.append(Tag("flac", entries, payload, bytes([kind])))
    take_mask(tags)
    return tags


def _tracks(cue_sheet: bytes, sample_rate: int) -> list[Entry]:
    """Return a chapter for each track. The last entry of a cue sheet only marks the end."""
    starts = [int.from_bytes(cue_sheet[at : at + 8]) for at, _ in cue_sheet_tracks(cue_sheet)][:-1]
    chapters = ((CHAPTERS, Chapter(round(1000 * at / sample_rate), "")) for at in starts[:255])
    return [*chapters, ("the rest of the cue sheet", None)]


def read_tags(file: Bytes) -> Tags:
    blocks, archived = _blocks(file)[0], None
    rate = _stream_info(blocks[0][1]).sample_rate or 1
    for name in foreign.APPLICATIONS:
        own = [data[4:] for kind, data in blocks if kind == _APPLICATION and data[:4] == name]
        if own and (archived := foreign.archived_tags(name, own, rate)):
            blocks = [
                (kind, data) for kind, data in blocks if (kind, data[:4]) != (_APPLICATION, name)
            ]
            break
    tags = block_tags(blocks, rate)
    if size := id3_size(file):
        tags.append(id3_item(read_tag(file, 0, size), "flac-start"))
    return Tags(with_appended(tags, file, "flac-end") + (archived or []))


def _packed(kind: int, payload: bytes) -> bytes:
    if len(payload) >= 1 << 24:
        raise FileError("has a tag of more than 16 MiB, which FLAC cannot hold")
    return bytes([kind]) + len(payload).to_bytes(3, "big") + payload


def tag_blocks(
    encoder_comments: bytes,
    source: Source,
    tags: Tags,
    contents: Contents,
    archive: Sequence[bytes] = (),
) -> list[bytes]:
    """Return the metadata blocks that follow STREAMINFO."""
    mask = _mask(source)
    extra = [] if mask == _DEFAULT_MASKS[source.channels - 1] else [mask_comment(mask)]
    blocks = [(_COMMENTS, make_comments(encoder_comments, tags, contents, extra))]
    for picture in picture_blocks(tags, contents):
        if len(picture) >> 24:
            contents["cover art of more than 16 MiB"] = [None]
        else:
            blocks.append((_PICTURE, picture))
    blocks += [(name[0], payload) for name, payload in tags.chunks("flac")]
    blocks += [(_APPLICATION, payload) for payload in archive]
    return [
        _packed(kind | _LAST * (number == len(blocks)), payload)
        for number, (kind, payload) in enumerate(blocks, 1)
    ]


def _mask(source: Source) -> int:
    if source.channel_mask == 0 and source.channels > 2:
        return 0
    return stated_mask(source) or _DEFAULT_MASKS[source.channels - 1]


def with_tags(encoded: Bytes, source: Source, warnings: Warnings) -> Iterator[bytes]:
    made, audio_start = _blocks(encoded)
    info, tags = _stream_info(made[0][1]), Tags()
    for item in source.tags():
        is_too_large = len(item.data) > MAX_BLOCK_BYTES and item.kind not in _KINDS
        tags.append(item._replace(kind="too large") if is_too_large else item)
    mask = _mask(source) or _DEFAULT_MASKS[source.channels - 1]
    kind, archive = foreign.archive(source, tags, info.bits, info.frames, mask, warnings)
    kept = (*_KINDS, kind, "id3") if archive else _KINDS
    # Players see no archived chunk, so its text goes into comments too, but only the first time.
    contents = tags.convert(*(kept if source.container == "FLAC" else _KINDS))
    blocks = tag_blocks(dict(made).get(_COMMENTS, bytes(4)), source, tags, contents, archive)
    for key in tags.convert(*_KINDS).keys() - tags.convert(*kept).keys():  # These are archived.
        contents.pop(key, None)
    contents.report(warnings)
    yield from tags.of("flac-start")
    yield b"fLaC" + _packed(*made[0])
    yield from blocks
    yield from pieces(encoded, audio_start, encoded.size)
    yield from tags.of("flac-end")
