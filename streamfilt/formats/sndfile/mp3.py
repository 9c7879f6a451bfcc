"""MP3: its packets, its encoder delay and bit rate, and the tags at both ends.

libsndfile guesses the length and the delay. So it decodes a copy that holds only the packets, and
the trimming is done here, by FFmpeg's rules.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from streamfilt.errors import FileError
from streamfilt.formats.bitrates import (
    KBPS_MPEG1,
    KBPS_MPEG2,
    Meter,
    find_level,
    kept_bitrate,
    mp3_kbps,
    read_excerpt,
)
from streamfilt.formats.byte_io import Bytes, FileBytes, pieces
from streamfilt.formats.interfaces import (
    Bitrate,
    Destination,
    OutputFormat,
    Source,
    Warnings,
    Writer,
    missing_ffmpeg,
)
from streamfilt.formats.sndfile.library import (
    DecodedSamples,
    Encoder,
    TaggedWriter,
    edited_copy,
    encode_trial,
)
from streamfilt.formats.tags import Tags, read_tag
from streamfilt.formats.tags.enclosing import appended_start, between_tags, read_enclosing
from streamfilt.formats.tags.id3 import id3_size, make_id3, split_gapless

_KINDS = ("id3", "mp3-end")
_SEARCH_BYTES = 4096
_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3")  # Layer III of any version, or a tag.
_RATES = (44100, 48000, 32000, 0)
_DECODER_DELAY = 529
_ENCODER_DELAYS = (528, 576)  # Of iTunes and LAME.
_LAME_AVERAGE_MODES = (2, 9)


class _Packet(NamedTuple):
    """What MPEG calls a frame."""

    size: int
    sample_rate: int
    channels: int
    frames: int
    kbps: int
    info_offset: int  # Where a Xing header would start.


class _Info(NamedTuple):
    """The header that encoders put into a first, silent packet."""

    packets: int | None = None
    trim: tuple[int, int] | None = None  # The encoder's delay and padding, in frames.
    average_target: int | None = None  # In bit/s.


class _Stream(NamedTuple):
    first: _Packet
    info: _Info | None
    runs: list[range]  # Where the whole packets lie.
    packets: int
    bitrate: Bitrate | None
    is_uniform: bool  # Whether the sample rate and the channels never change.
    is_cut_short: bool  # Whether the last packet is incomplete.


@lru_cache(maxsize=256)
def _packet(header: bytes) -> _Packet | None:
    if len(header) < 4 or header[0] != 0xFF or not _SYNC.match(header):
        return None
    halvings = {3: 0, 2: 1, 0: 2}[header[1] >> 3 & 3]
    kbps = (KBPS_MPEG2 if halvings else KBPS_MPEG1)[header[2] >> 4]
    rate = _RATES[header[2] >> 2 & 3] >> halvings
    if not (kbps and rate):
        return None
    mono, frames = header[3] >> 6 == 3, 576 if halvings else 1152
    side_bytes = ((32, 17), (17, 9))[halvings > 0][mono]
    size = 125 * frames * kbps // rate + (header[2] >> 1 & 1)
    return _Packet(size, rate, 2 - mono, frames, kbps, 4 + side_bytes)


def _packets(file: Bytes, position: int, end: int) -> Iterator[tuple[int, _Packet]]:
    """Yield every Layer III packet and its position, skipping any tags and junk between them."""
    in_step = False
    while position < end:
        header = file.read(position, 4)
        packet = _packet(header)
        if packet and (in_step or _is_followed(file, position, end, packet)):
            yield position, packet
            position, in_step = position + packet.size, True
        elif header in (b"ID3\2", b"ID3\3", b"ID3\4"):
            position, in_step = position + max(id3_size(file, position), 1), False
        else:
            found = _SYNC.search(file.read(position + 1, _SEARCH_BYTES + 2))
            position, in_step = position + 1 + (found.start() if found else _SEARCH_BYTES), False


def _is_followed(file: Bytes, position: int, end: int, packet: _Packet) -> bool:
    """Junk can look like one packet, but hardly like three in a row."""
    for _ in range(2):
        position += packet.size
        following = _packet(file.read(position, 4))
        if position == end:
            break
        if following is None or following.sample_rate != packet.sample_rate:
            return False
        packet = following
    return True


def _read_info(data: bytes, packet: _Packet) -> _Info | None:
    if data[36:40] == b"VBRI":
        return _Info(int.from_bytes(data[50:54]))
    data = data[packet.info_offset :].ljust(160, b"\0")
    if data[:4] not in (b"Xing", b"Info"):
        return None
    flags = data[7]
    packets = int.from_bytes(data[8:12]) if flags & 1 else None
    lame = data[8 + sum(size for bit, size in enumerate((4, 4, 100, 4)) if flags >> bit & 1) :]
    if lame[:4] not in (b"LAME", b"Lavf", b"Lavc"):
        return _Info(packets)
    is_average = lame[9] % 16 in _LAME_AVERAGE_MODES and 0 < lame[20] < 255
    return _Info(
        packets, divmod(int.from_bytes(lame[21:24]), 4096), lame[20] * 1000 if is_average else None
    )


def _scan(file: Bytes) -> _Stream | None:
    """Return None unless Layer III packets follow the ID3 tag and any zeros."""
    start, end = id3_size(file), appended_start(file)
    for piece in pieces(file, start, end):
        start += len(piece) - len(piece.lstrip(b"\0"))
        if piece.strip(b"\0"):
            break
    first = _packet(file.read(start, 4))
    if first is None or not _is_followed(file, start, end, first):
        return None
    info = _read_info(file.read(start, first.size), first)
    meter, runs, rates = Meter(first.sample_rate), list[range](), set[int]()
    count, is_uniform, is_cut_short = 0, True, False
    for position, packet in _packets(file, start + (first.size if info else 0), end):
        if is_cut_short := position + packet.size > end:
            break
        begin = runs.pop().start if runs and runs[-1].stop == position else position
        runs.append(range(begin, position + packet.size))
        is_uniform &= packet[1:3] == first[1:3]
        meter.add(packet.frames, packet.size)
        rates.add(packet.kbps)
        count += 1
    bitrate = meter.result(info.average_target if info else None)
    if bitrate and len(rates) == 1:
        bitrate = bitrate._replace(average=1000 * rates.pop(), constant=True)
    return _Stream(first, info, runs, count, bitrate, is_uniform, is_cut_short)


def _itunes_span(file: Bytes, total: int) -> range | None:
    """Return the frames that `iTunSMPB` selects, unless it is stale or absent."""
    gapless = split_gapless(read_tag(file, 0, id3_size(file)))[1]
    if gapless is None or not gapless[2] or abs(sum(gapless) - total) > 1152:
        return None
    delay, _, length = gapless
    # Some taggers have already added the decoder's delay.
    start = delay if delay - _DECODER_DELAY in _ENCODER_DELAYS else delay + _DECODER_DELAY
    return range(start, min(start + length, total))


def _span(stream: _Stream) -> range:
    """Return the decoded frames that remain without the delay and padding in the LAME header."""
    total = stream.packets * stream.first.frames
    if stream.info is None or stream.info.trim is None:
        return range(total)
    delay, padding = stream.info.trim
    is_whole = stream.info.packets == stream.packets
    return range(delay + _DECODER_DELAY, total - max(padding - _DECODER_DELAY, 0) * is_whole)


def _is_plain(file: Bytes, stream: _Stream) -> bool:
    """Whether the stream is one encoder's whole output, for which libsndfile is proven."""
    if len(stream.runs) != 1 or stream.is_cut_short or not stream.is_uniform:
        return False
    if file.read(id3_size(file), 1) == b"\0":  # FFmpeg ignores a LAME header after padding.
        return False
    header = file.read(stream.runs[0].start, 8)
    side = header[4:] if header[1] & 1 else header[6:]  # A checksum may come first.
    needs_earlier_packets = side[0] or (stream.first.frames == 1152 and side[1] >> 7)
    counted = stream.info.packets if stream.info else None
    return not needs_earlier_packets and counted in (None, stream.packets)


def _empty_packet(like: bytes) -> tuple[bytes, _Packet]:
    """Return the header of a packet with room for a Xing header, at any sample rate."""
    header = bytes([0xFF, like[1] | 1, 0xE0 | like[2] & 0x0C, like[3]])  # No checksum or padding.
    packet = _packet(header)
    assert packet is not None
    return header, packet


def _lame_header(encoded: Bytes, stream: _Stream, frames: int) -> bytes:
    """Make the packet that gives the delay, which LAME leaves out if its packets are too small."""
    header, made = _empty_packet(encoded.read(0, 4))
    delay = _ENCODER_DELAYS[1]
    trim = delay << 12 | stream.packets * stream.first.frames - delay - frames
    counts = struct.pack(">4sIII", b"Info", 3, stream.packets, made.size + encoded.size)
    lame = b"LAME3.100\1".ljust(21, b"\0") + trim.to_bytes(3)
    return (header.ljust(made.info_offset, b"\0") + counts + lame).ljust(made.size, b"\0")


def _bare_packets(file: Bytes, stream: _Stream) -> Iterator[bytes]:
    """Yield the packets, after a header that counts them and one packet of silence."""
    header, made = _empty_packet(file.read(stream.runs[0].start, 4))
    count = struct.pack(">4sII", b"Xing", 1, stream.packets + 1)
    xing = header.ljust(made.info_offset, b"\0") + count
    start = [xing.ljust(made.size, b"\0"), header.ljust(made.size, b"\0")]
    return chain(start, *(pieces(file, run.start, run.stop) for run in stream.runs))


def open_source(file: FileBytes, warnings: Warnings, resources: ExitStack) -> Source | None:
    stream = _scan(file)
    if stream is None or not stream.runs:
        return None
    first, info = stream.first, stream.info
    # Some encoders count the header's own packet.
    if stream.is_cut_short or (info and info.packets and info.packets > stream.packets + 1):
        warnings.damage("truncated: the file ends inside its audio", "filtered all that is there")
    extent = appended_start(file) - stream.runs[0].start
    if (unread := extent - sum(map(len, stream.runs))) > max(extent // 4, 1 << 14):
        warnings.lose(f"holds much more data than was decoded: {unread} bytes are not MP3 audio")
    span = None if info and info.trim else _itunes_span(file, stream.packets * first.frames)
    if not stream.is_uniform:
        if missing := missing_ffmpeg():
            raise FileError(f"changes its sample rate or channels midway, which {missing}")
        return None
    if span is None and not _is_plain(file, stream) and not missing_ffmpeg():
        return None
    span = span or _span(stream)
    skip = first.frames - _DECODER_DELAY + span.start  # libsndfile has dropped the decoder's delay.
    samples = DecodedSamples(
        edited_copy(_bare_packets(file, stream), resources), len(span), warnings, skip
    )
    resources.callback(samples.close)
    return Source(
        container="MP3",
        encoding="mp3",
        bits=16,
        sample_rate=first.sample_rate,
        channels=first.channels,
        frames=len(span),
        size_bytes=file.size,
        samples=samples,
        tags=lambda: read_tags(file),
        bitrate=stream.bitrate,
    )


def open_writer(
    source: Source,
    destination: Destination,
    output: OutputFormat,
    warnings: Warnings,
    resources: ExitStack,
) -> Writer | None:
    if output.encodings != ("mp3",):
        return None
    level, mode = _settings(source, output)
    rate, folder = source.sample_rate, destination.scratch_folder
    encoder = Encoder("MP3", "mp3", rate, source.channels, folder, resources, level, mode)

    def complete(encoded: Bytes) -> Iterator[bytes]:
        stream = _scan(encoded)
        if (
            not stream
            or stream.is_cut_short
            or stream.packets * stream.first.frames < encoder.frames
        ):
            raise encoder.incomplete()
        header = b"" if stream.info else _lame_header(encoded, stream, encoder.frames)
        return with_tags(encoded, source, warnings, header)

    return TaggedWriter(encoder, complete, destination.file)


def _settings(source: Source, output: OutputFormat) -> tuple[float, str]:
    """Return libsndfile's compression level and bit rate mode."""
    rate, kept = source.sample_rate, kept_bitrate(source, "mp3", output)
    table = mp3_kbps(rate)

    def level(bitrate: int) -> float:
        # libsndfile rounds the rate down to whole kbit/s, and refuses a level of 1.
        exact = (table[-1] - bitrate / 1000 - 0.25) / (table[-1] - table[0])
        return min(max(exact, 0), 0.999)

    def measure(encoded: Bytes) -> int:
        stream = _scan(encoded)
        return stream.bitrate.average if stream and stream.bitrate else 0

    if output.bitrate is not None:
        return level(output.bitrate), "CONSTANT"
    if kept is None:
        return 0.0, "VARIABLE"
    if kept.constant:
        return level(kept.average), "CONSTANT"
    if kept.nominal:
        return level(kept.nominal), "AVERAGE"
    samples = read_excerpt(source, kept.excerpt)
    found = find_level(
        lambda level: encode_trial(samples, "MP3", "mp3", rate, level, measure),
        kept.excerpt_average,
        4,
    )
    return found, "VARIABLE"


def read_tags(file: Bytes) -> Tags:
    """Read the tags around MP3, or around any other stream of bare packets."""
    return read_enclosing(file, *_KINDS)


def with_tags(
    encoded: Bytes, source: Source, warnings: Warnings, header: bytes = b""
) -> Iterator[bytes]:
    tags = source.tags()
    contents = tags.convert(*_KINDS)
    yield make_id3(tags, contents, source.duration_ms)
    contents.report(warnings)
    yield header
    yield from between_tags(encoded)
    yield from tags.of("mp3-end")
