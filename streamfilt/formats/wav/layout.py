"""Finds the audio in a WAV file and what follows it, even if the size fields are wrong."""

import re
import struct
from itertools import islice
from typing import NamedTuple

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes, pieces
from streamfilt.formats.chunks import (
    HEADER_BYTES,
    ID3V1_BYTES,
    KNOWN_NAMES,
    MIN_MISSED_AUDIO_BYTES,
    UNKNOWN_SIZE,
    Chunk,
    check_limits,
    header_at,
    is_appended,
    is_name,
    skip_pad,
    walk,
)
from streamfilt.formats.interfaces import Warnings
from streamfilt.formats.pcm import note_partial_frame
from streamfilt.formats.wav.fmt import WavFormat, read_format
from streamfilt.formats.wav.parts import (
    DS64_BYTES,
    LARGE_FORMS,
    PREAMBLE_BYTES,
    WavParts,
    byte_order,
)

_SEARCHED_BYTES = 1 << 18
_SEARCHED_NAMES = 32
_TEXT = bytes(range(0x20, 0x7F)) + b"\t\r\n"


class Header(NamedTuple):
    """The part of a WAV before its audio."""

    parts: WavParts
    audio_start: int
    audio_bytes: int | None  # None if the size is marked as unknown.
    riff_end: int


class Layout(NamedTuple):
    parts: WavParts
    fmt: WavFormat
    audio_start: int
    audio_bytes: int


def read_header(file: Bytes) -> Header:
    form = file.read(0, 4)
    order = byte_order(form)
    before, position = walk(file, PREAMBLE_BYTES, order, until=b"data")
    name, size = header_at(file, position, order)
    if name != b"data":
        raise FileError(f"has no 'data' chunk, and so no audio: {_why_no_data(name, position)}")
    parts = WavParts(form, before)
    riff_size = header_at(file, 0, order)[1]
    known = not _is_placeholder(size)
    if form in LARGE_FORMS:
        ds64 = parts.find(b"ds64")
        if ds64 is None or ds64.size < DS64_BYTES:
            raise FileError(f"is {form.decode()}, but has no whole 'ds64' chunk to give its sizes")
        riff_size, large_size = struct.unpack("<QQ", ds64.head(16))
        if size == UNKNOWN_SIZE:
            size, known = large_size, riff_size > 0 and large_size < (1 << 63) - 1
    return Header(parts, position + HEADER_BYTES, size if known else None, HEADER_BYTES + riff_size)


def _why_no_data(name: bytes, position: int) -> str:
    if not name:
        return "the file ends before it"
    if is_name(name):
        return f"the '{name.decode('latin-1')}' chunk at byte {position} runs past the file's end"
    return f"the header is damaged at byte {position}"


def _is_placeholder(size: int) -> bool:
    """Programs that write to a pipe mark the size as unknown with about 2 or 4 GiB."""
    return 0x7FFF0000 <= size <= 0x80000000 or size >= 0xFFFF0000


def read_layout(file: Bytes, warnings: Warnings) -> Layout:
    """Parse a whole file. Damage that leaves the audio readable is reported to `warnings`."""
    parts, start, declared, riff_end = read_header(file)
    fmt = read_format(parts, warnings) if parts.find(b"fmt ") else None

    def ends_after(size: int) -> bool:
        return start + size <= file.size and read_tail(
            file,
            parts,
            warnings,
            audio_end=start + size,
            audio_bytes=size,
            block_bytes=fmt.block_bytes if fmt else 1,
            riff_end=riff_end,
        )

    # A size that looks like a placeholder can be the real size.
    size = header_at(file, start - HEADER_BYTES, parts.order)[1] if declared is None else declared
    size_is_correct = ends_after(size)
    if not size_is_correct:
        size = find_audio_end(file, start, parts.order) - start
        ends_after(size)
        parts.data_pad = b"\0"
        warnings.unfinished |= declared is None
    if parts.after or fmt is None:
        check_limits(len(parts.chunks), sum(chunk.size for chunk in parts.chunks))
        fmt = read_format(parts, warnings)
    if declared is not None and not size_is_correct:
        note_wrong_size(warnings, declared, size)
    parts.recount = not size_is_correct or size % fmt.block_bytes != 0
    # Only ADPCM can decode part of a block.
    if "adpcm" not in fmt.encoding and (size_is_correct or declared is None or size > declared):
        note_partial_frame(warnings, size, fmt.block_bytes)
    return Layout(parts, fmt, start, size)


def note_wrong_size(warnings: Warnings, declared_bytes: int, actual_bytes: int) -> None:
    if actual_bytes < declared_bytes:
        fault = f"truncated: {actual_bytes} of the {declared_bytes} bytes of audio are there"
    elif declared_bytes == 0:
        fault = f"unfinished header: its data size is 0, but {actual_bytes} bytes of audio follow"
    else:
        fault = f"stale header: its data size covers {declared_bytes} of {actual_bytes} audio bytes"
    warnings.damage(fault, "used all that is there")


def read_tail(
    file: Bytes,
    parts: WavParts,
    warnings: Warnings,
    *,
    audio_end: int,
    audio_bytes: int,
    block_bytes: int,
    riff_end: int,
) -> bool:
    """Put what follows `audio_end` into `parts`, or return False if the audio ends elsewhere.

    Bytes that are not a chunk, a tag, text or zeros count as audio if there are many. A few count
    as audio if chunks follow them, or if they make whole frames and either the RIFF size covers
    them or they are at least a quarter of the audio.
    """
    start, pad = skip_pad(file, audio_end, audio_bytes, parts.order)
    chunks, end = walk(file, start, parts.order) if start < file.size else ([], start)
    if end < file.size:
        cut = _truncated_chunk(file, end, parts.order, riff_end)
        appended = is_appended(file, end)
        certain = cut or appended or (chunks and (chunks[0].name in KNOWN_NAMES or end == riff_end))
        harmless = appended or _is_filler(file, end)
        extra_bytes = file.size - audio_end
        if not certain and audio_bytes == 0 and extra_bytes >= block_bytes:
            return False
        if not (certain or harmless):
            covered = riff_end == file.size or 4 * extra_bytes >= audio_bytes
            if (
                extra_bytes >= MIN_MISSED_AUDIO_BYTES
                or (covered and extra_bytes % block_bytes == 0)
                or _chunks_start_elsewhere(file, audio_end - audio_bytes, audio_end, parts.order)
            ):
                return False
        if cut:
            warnings.damage(f"the file ends inside its '{cut.label}' chunk", "kept what is there")
            chunks.append(cut)
        else:
            parts.trailer = Chunk(b"", file.size - end, file, end, b"")
            parts.counted_trailer_bytes = riff_end - end if end < riff_end <= file.size else 0
            parts.trailer_is_stray = not appended and (not harmless or audio_bytes < block_bytes)
            if file.read(end + 8, 4) == b"WAVE":
                warnings.damage("a second WAV file is joined to its end", "copied it unfiltered")
            elif not harmless:
                warnings.warn(
                    f"its last {file.size - end} bytes are not a chunk; copied them unchanged"
                )
    if any(chunk.name == b"data" and chunk.size for chunk in chunks):
        warnings.damage("it has more than one 'data' chunk", "filtered the first, copied the rest")
    parts.after = chunks
    parts.expected_tail_bytes = 0
    if audio_bytes % 2:
        parts.data_pad = pad
    return True


def _chunks_start_elsewhere(file: Bytes, audio_start: int, audio_end: int, order: str) -> bool:
    """Whether the data size is slightly wrong. On a pipe the audio is gone, so assume not."""
    if audio_start < 0:
        return False
    end = find_audio_end(file, audio_start, order)
    return end != audio_end and header_at(file, end, order)[0] in KNOWN_NAMES


def _truncated_chunk(file: Bytes, position: int, order: str, riff_end: int) -> Chunk | None:
    """Return what is left of a chunk at `position` that runs past the end of the file."""
    name, size = header_at(file, position, order)
    offset = position + HEADER_BYTES
    promised = is_name(name) and offset + size <= riff_end and not is_appended(file, position)
    if name not in KNOWN_NAMES and not promised:
        return None
    size = file.size - offset
    return Chunk(name, size, file, offset, bytes(size % 2))


def _is_filler(file: Bytes, position: int) -> bool:
    """Whether the rest of the file is a short text, zeros, or text followed by zeros."""
    start = file.read(position, MIN_MISSED_AUDIO_BYTES)
    text = start.rstrip(b"\0")
    if text.translate(None, _TEXT):
        return False
    rest = pieces(file, position + len(start), file.size)
    return not any(piece.strip(b"\0") for piece in rest)


def find_audio_end(file: Bytes, audio_start: int, order: str) -> int:
    """Return where audio of unknown size ends: before any final chunks or ID3v1 tag."""
    end = file.size
    if end - ID3V1_BYTES >= audio_start and is_appended(file, end - ID3V1_BYTES):
        end -= ID3V1_BYTES
    start = max(audio_start, end - _SEARCHED_BYTES)
    names = re.finditer(b"|".join(sorted(KNOWN_NAMES)), file.read(start, end - start))
    for name in islice(names, _SEARCHED_NAMES):
        if walk(file, start + name.start(), order)[1] == end:
            return start + name.start()
    return end
