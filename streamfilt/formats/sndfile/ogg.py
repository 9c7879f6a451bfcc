"""Ogg (RFC 3533) with Vorbis, Opus, FLAC or Speex: its pages, tags and codec settings."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import soundfile

from streamfilt.errors import FileError
from streamfilt.formats.bitrates import (
    OPUS_MAX,
    OPUS_MIN,
    Excerpt,
    Meter,
    find_level,
    kept_bitrate,
    opus_target,
    read_excerpt,
)
from streamfilt.formats.byte_io import Bytes, FileBytes, pieces
from streamfilt.formats.channels import (
    VORBIS_SPEAKERS,
    from_stored_order,
    note_lost_layout,
    stated_mask,
    stored_order,
    to_stored_order,
)
from streamfilt.formats.interfaces import (
    Bitrate,
    Destination,
    OutputFormat,
    Source,
    Warnings,
    Writer,
    missing_ffmpeg,
)
from streamfilt.formats.sndfile import flac
from streamfilt.formats.sndfile.library import (
    DecodedSamples,
    Encoder,
    Sequential,
    TaggedWriter,
    as_int32,
    edited_copy,
    encode_trial,
    known_frames,
)
from streamfilt.formats.tags import Tags, check_tags
from streamfilt.formats.tags.enclosing import with_appended
from streamfilt.formats.tags.vorbis import (
    make_comments,
    picture_blocks,
    picture_comment,
    read_comments,
    take_mask,
)

_HEADER = struct.Struct("<4sBBqIIIB")
_CONTINUED, _FIRST, _LAST = 1, 2, 4
_FULL = 255  # The most bytes in a segment, and the most segments in a page.
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_VORBIS, _OPUS, _FLAC, _SPEEX = b"\x01vorbis", b"OpusHead", b"\x7fFLAC", b"Speex   "
_COMMENTS_PREFIX = {_VORBIS: b"\x03vorbis", _OPUS: b"OpusTags", _SPEEX: b""}
_KINDS = ("comment", "picture", "ogg-end")
_OPUS_HZ = 48000  # Opus is always decoded at this rate, and counts its positions in it.
_OPUS_PACKET = 960  # libsndfile writes packets of 20 ms.
_OPUS_INPUT_RATE = slice(12, 16)  # In OpusHead. It records the rate before encoding.
# For audio that had another codec. libsndfile's own defaults are too coarse.
_DEFAULT_LEVELS = {"vorbis": 0.2, "opus": 0.6}


class _Page(NamedTuple):
    flags: int
    granule: int
    segments: bytes
    body: bytes

    @property
    def packet_ends(self) -> list[int]:
        """How many segments lie before the end of each packet."""
        return [number for number, size in enumerate(self.segments, 1) if size < _FULL]

    def packed(self, serial: int, number: int) -> bytes:
        fields = (self.flags, self.granule, serial, number, 0, len(self.segments))
        page = _HEADER.pack(b"OggS", 0, *fields) + self.segments + self.body
        # Ogg's CRC is zlib's with the bits of every byte reversed, and without its inversions.
        crc = zlib.crc32(page.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
        return page[:22] + crc.to_bytes(4, "big").translate(_MIRRORED) + page[26:]


def _pages(file: Bytes) -> Iterator[_Page]:
    """Yield the whole pages of a file that holds one stream."""
    position, number, first_serial = 0, 0, None
    while len(header := file.read(position, _HEADER.size)) == _HEADER.size:
        magic, _, flags, granule, serial, _, _, count = _HEADER.unpack(header)
        segments = file.read(position + len(header), count)
        page = _Page(
            flags, granule, segments, file.read(position + len(header) + count, sum(segments))
        )
        stored = header + segments + page.body
        if magic == b"OggS" and len(stored) < len(header) + count + sum(segments):
            return
        first_serial = serial if first_serial is None else first_serial
        ends = flags & _LAST and file.read(position + len(stored), 4) != b"OggS"
        if magic == b"OggS" and (serial != first_serial or (flags & _FIRST and number)):
            raise FileError("holds several Ogg streams, one after another; split it first")
        if page.packed(serial, number) != stored:
            raise FileError(f"is damaged at byte {position}: an Ogg page is corrupt or missing")
        yield page
        if ends:
            return
        position, number = position + len(stored), number + 1


def _first_packet(file: Bytes) -> bytes:
    return next(_pages(file), _Page(0, 0, b"", b"")).body


def _codec(packet: bytes) -> bytes | None:
    return next((magic for magic in (*_COMMENTS_PREFIX, _FLAC) if packet.startswith(magic)), None)


def _header_packets(pages: Iterator[_Page]) -> list[bytes]:
    """Take the pages before the audio, and return their packets."""
    packets: list[bytes] = []
    packet, total = bytearray(), 0
    for page in pages:
        position = 0
        for size in page.segments:
            packet += page.body[position : position + size]
            position += size
            if size < _FULL:
                packets.append(bytes(packet))
                packet.clear()
        check_tags(total := total + position, len(packets))
        if len(packets) < 2:
            continue
        codec = _codec(packets[0])
        is_last_block = packets[-1][:1] >= b"\x80"
        if is_last_block if codec == _FLAC else len(packets) >= 2 + (codec == _VORBIS):
            return packets
    raise FileError("is truncated inside its Ogg headers")


def is_single_stream(file: Bytes) -> bool:
    """Whether the file holds one audio stream in a codec whose headers are known here."""
    first = next(_pages(file), None)
    if first is None:
        raise FileError("is truncated inside its Ogg headers")
    second = file.read(_HEADER.size + len(first.segments) + len(first.body), 6)
    return _codec(first.body) is not None and not (len(second) == 6 and second[5] & _FIRST)


def _measure(pages: Iterator[_Page], head: bytes) -> tuple[Bitrate | None, int]:
    """Return the bit rate of Vorbis or Opus pages, and the flags of the last page."""
    is_vorbis = head.startswith(_VORBIS) and len(head) >= 28
    rate, most, nominal, least = (
        struct.unpack_from("<Iiii", head, 12) if is_vorbis else (_OPUS_HZ, 0, 0, 0)
    )
    meter, granule, size, flags = Meter(rate or 1), 0, 0, 0
    for page in pages:
        size, flags = size + len(page.body), page.flags
        if page.granule > granule:
            meter.add(page.granule - granule, size)
            granule, size = page.granule, 0
    found = meter.result(nominal if nominal > 0 else None)
    return found and found._replace(constant=0 < most == least), flags


def _bitrate_of(file: Bytes) -> Bitrate | None:
    pages = _pages(file)
    return _measure(pages, _header_packets(pages)[0])[0]


def _starts_at_zero(head: bytes, page: _Page | None) -> bool:
    """Whether a Vorbis stream's first position is the length of its first packets.

    After a cut it is not, and libsndfile then drops audio. An unusual table of modes also gives
    False, which is safe.
    """
    if page is None or len(head) < 29:
        return False
    short, long = 1 << (head[28] & 15), 1 << (head[28] >> 4)
    starts = [sum(page.segments[:end]) for end in [0, *page.packet_ends][:-1]]
    sizes = [long if int.from_bytes(page.body[at : at + 1]) & 2 else short for at in starts]
    missing = sum((a + b) // 4 for a, b in pairwise(sizes)) - page.granule
    return missing == 0 or (bool(page.flags & _LAST) and 0 < missing < long)


def open_source(file: FileBytes, warnings: Warnings, resources: ExitStack) -> Source | None:
    if not is_single_stream(file):
        return None
    pages = _pages(file)
    head, first = _header_packets(pages)[0], next(pages, None)
    # libsndfile would skip a bad page, and stop after the first stream, without an error.
    bitrate, flags = _measure(chain([first] if first else [], pages), head)
    if not flags & _LAST:
        warnings.damage("truncated: its Ogg stream has no last page", "filtered all that is there")
    codec, coded = _codec(head), file.file
    # libopus and FFmpeg's decoder differ in the delay of speech frames, so FFmpeg comes first.
    is_proven = codec == _VORBIS and _starts_at_zero(head, first) and flags & _LAST
    if codec in (_FLAC, _SPEEX) or not (is_proven or missing_ffmpeg()):
        return None
    if codec == _OPUS:  # libsndfile would decode at the input rate, or at 8 kHz if that is 0.
        start = next(_pages(file))
        patched = start._replace(body=_with_input_rate(head, _OPUS_HZ.to_bytes(4, "little")))
        data = patched.packed(int.from_bytes(file.read(14, 4), "little"), 0)
        coded = edited_copy(chain([data], pieces(file, len(data), file.size)), resources)
    try:
        with Sequential(coded) as sound:
            rate, channels, frames = sound.samplerate, sound.channels, known_frames(sound)
    except soundfile.LibsndfileError:
        return None
    samples = DecodedSamples(coded, frames, warnings)
    resources.callback(samples.close)
    is_discrete = codec == _OPUS and head[18] > 1  # The mapping family.
    stored = () if is_discrete else VORBIS_SPEAKERS.get(channels, ())
    return Source(
        container="OGG",
        encoding="opus" if codec == _OPUS else "vorbis",
        bits=16,
        sample_rate=rate,
        channels=channels,
        frames=frames,
        size_bytes=file.size,
        samples=from_stored_order(samples, stored),
        tags=lambda: read_tags(file),
        channel_mask=sum(stored),
        bitrate=bitrate,
    )


def _with_input_rate(head: bytes, rate: bytes) -> bytes:
    return head[: _OPUS_INPUT_RATE.start] + rate + head[_OPUS_INPUT_RATE.stop :]


def open_writer(
    source: Source,
    destination: Destination,
    output: OutputFormat,
    warnings: Warnings,
    resources: ExitStack,
) -> Writer | None:
    (encoding,), channels = output.encodings, source.channels
    if encoding not in _DEFAULT_LEVELS:
        return None
    kept = kept_bitrate(source, encoding, output)
    stored, mask = VORBIS_SPEAKERS.get(channels, ()), stated_mask(source)
    order = stored_order(mask or sum(stored), stored)
    # libsndfile writes neither constant bit rates nor discrete Opus channels. As surround sound,
    # one of six discrete channels would lose all but its bass.
    is_discrete = 2 < channels <= len(VORBIS_SPEAKERS) and not (mask and order)
    if (kept and kept.constant) or (encoding == "opus" and is_discrete):
        if not (missing := missing_ffmpeg()):
            return None
        if encoding == "opus" and is_discrete and source.channel_mask is not None:
            raise FileError(f"Opus with {channels} discrete channels {missing}")
    if kept and kept.constant:
        warnings.warn(f"wrote a variable bit rate, because a constant one {missing_ffmpeg()}")
    if is_discrete:
        note_lost_layout(source, "Ogg", warnings)
        warnings.warn(f"players will take its {channels} channels for surround sound")
        order = stored_order(sum(stored), stored)
    level = (_opus_level if encoding == "opus" else _vorbis_level)(source, kept, output.bitrate)
    folder = destination.scratch_folder
    encoder = Encoder("OGG", encoding, source.sample_rate, channels, folder, resources, level)
    if encoding == "opus":
        return to_stored_order(_OpusWriter(encoder, source, destination, warnings), order or ())
    writer = TaggedWriter(
        encoder, lambda encoded: with_tags(encoded, source, warnings), destination.file
    )
    return to_stored_order(writer, order or ())


def _trial(samples: Excerpt, encoding: str, sample_rate: int, level: float) -> int:
    def measure(encoded: Bytes) -> int:
        found = _bitrate_of(encoded)
        return found.average if found else 0

    return encode_trial(samples, "OGG", encoding, sample_rate, level, measure)


def _opus_level(source: Source, kept: Bitrate | None, wanted: int | None) -> float:
    def level(target: int) -> float:
        return 1 - (target / source.channels - OPUS_MIN) / (OPUS_MAX - OPUS_MIN)

    if kept:
        wanted = opus_target(
            source,
            kept,
            lambda samples, target: _trial(samples, "opus", source.sample_rate, level(target)),
        )
    if wanted is None:
        return _DEFAULT_LEVELS["opus"]
    if not 0 <= level(wanted) <= 1:
        least, most = (rate * source.channels // 1000 for rate in (OPUS_MIN, OPUS_MAX))
        raise FileError(
            f"this Opus cannot have {wanted / 1000:g} kbit/s; choose {least}k to {most}k"
        )
    return level(wanted)


@cache
def _nominal_rate(sample_rate: int, channels: int, level: float) -> int:
    """Return the bit rate that libvorbis announces for a level; 0 or less if it announces none."""
    silence = np.zeros((1, channels))
    return encode_trial(
        silence,
        "OGG",
        "vorbis",
        sample_rate,
        level,
        lambda encoded: int.from_bytes(_first_packet(encoded)[20:24], "little", signed=True),
    )


def _vorbis_level(source: Source, kept: Bitrate | None, wanted: int | None) -> float:
    rate, channels, default = source.sample_rate, source.channels, _DEFAULT_LEVELS["vorbis"]
    nominal = wanted or (kept and kept.nominal)
    if nominal and _nominal_rate(rate, channels, default) > 0:
        # Encoders are nearly always given a whole quality, and those are steps of 0.1.
        level = find_level(lambda level: _nominal_rate(rate, channels, level), nominal, 7)
        return min(
            round(level, 1),
            level,
            key=lambda level: abs(_nominal_rate(rate, channels, level) - nominal),
        )
    if not (wanted or kept) or source.size_bytes is None:
        return default
    samples = read_excerpt(source, kept.excerpt if kept else range(3 * rate))
    average = kept.excerpt_average if kept else wanted or 0
    return find_level(lambda level: _trial(samples, "vorbis", rate, level), average, 5)


class _OpusWriter(TaggedWriter):
    """Fills the last packet itself: libsndfile leaves old samples there, which click."""

    def __init__(
        self, encoder: Encoder, source: Source, destination: Destination, warnings: Warnings
    ) -> None:
        super().__init__(
            encoder,
            lambda encoded: with_tags(encoded, source, warnings, self._length),
            destination.file,
        )
        self._channels = source.channels
        self._step = _OPUS_HZ // source.sample_rate
        self._tail = np.zeros((1, source.channels))
        self._length = 0

    def write(self, data: memoryview) -> None:
        super().write(data)
        last = np.frombuffer(data, np.int32).reshape(-1, self._channels)[-_OPUS_PACKET:]
        self._tail = np.vstack([self._tail, last / 2**31])[-_OPUS_PACKET // self._step :]

    def finish(self) -> None:
        self._length = self._encoder.frames * self._step
        # Continue the waveform by its mirror image, fading out. `with_tags` trims this again.
        mirrored = 2 * self._tail[-1] - self._tail[-2::-1]
        padding = np.zeros((2 * _OPUS_PACKET // self._step, self._channels))
        padding[: len(mirrored)] = mirrored * np.linspace(1, 0, len(mirrored))[:, None] ** 2
        self._encoder.write(as_int32(padding))
        super().finish()


def _trimmed(pages: Iterator[_Page], end: int) -> Iterator[_Page]:
    """Cut libsndfile's Opus pages after the packet that holds position `end`."""
    wanted = -(-end // _OPUS_PACKET)
    for page in pages:
        if len(page.packet_ends) >= wanted:
            segments = page.segments[: page.packet_ends[wanted - 1]]
            yield _Page(page.flags | _LAST, end, segments, page.body[: sum(segments)])
            return
        wanted -= len(page.packet_ends)
        yield page


def read_tags(file: Bytes) -> Tags:
    head, *packets = _header_packets(_pages(file))
    if (codec := _codec(head)) in _COMMENTS_PREFIX:
        tags = read_comments(packets[0][len(_COMMENTS_PREFIX[codec]) :])
        take_mask(tags)
    else:
        blocks = [(packet[0] & 0x7F, packet[4:]) for packet in packets if packet]
        tags = flac.block_tags(blocks, int.from_bytes(head[27:30]) >> 4 or 1)
    return with_appended(tags, file, "ogg-end")


def _paginated(packet: bytes, flags: int) -> Iterator[_Page]:
    segments = bytes([_FULL] * (len(packet) // _FULL) + [len(packet) % _FULL])
    for start in range(0, len(segments), _FULL):
        ends_here = start + _FULL >= len(segments)
        body = packet[start * _FULL : (start + _FULL) * _FULL]
        own_flags = _CONTINUED if start else flags
        yield _Page(own_flags, 0 if ends_here else -1, segments[start : start + _FULL], body)


def _tagged_headers(made: list[bytes], source: Source, warnings: Warnings) -> list[bytes]:
    """Replace the encoder's comments by the source's."""
    head, comments, *rest = made
    codec, tags = _codec(head), source.tags()
    contents = tags.convert(*_KINDS, "flac" if codec == _FLAC else "")
    if codec in _COMMENTS_PREFIX:
        if (
            codec == _OPUS
            and source.file
            and (source.container, source.encoding) == ("OGG", "opus")
        ):
            head = _with_input_rate(head, _first_packet(source.file)[_OPUS_INPUT_RATE])
        prefix = _COMMENTS_PREFIX[codec]
        pictures = [*map(picture_comment, picture_blocks(tags, contents))]
        comments = prefix + make_comments(comments[len(prefix) :], tags, contents, pictures)
        rest = [comments + (b"\1" if codec == _VORBIS else b""), *rest]
    else:
        rest = flac.tag_blocks(comments[4:], source, tags, contents)
        head = head[:7] + len(rest).to_bytes(2) + head[9:]
    contents.report(warnings)
    return [head, *rest]


def with_tags(
    encoded: Bytes, source: Source, warnings: Warnings, opus_length: int | None = None
) -> Iterator[bytes]:
    # libsndfile draws a serial number from the clock. One taken from the audio is the same on
    # every run, and still differs between files, as joining them requires.
    serial = 0
    for page in _pages(encoded):
        serial = zlib.crc32(page.body, serial)

    pages = _pages(encoded)
    packets = _tagged_headers(_header_packets(pages), source, warnings)
    if opus_length is not None:
        pre_skip = int.from_bytes(packets[0][10:12], "little")
        pages = _trimmed(pages, pre_skip + opus_length)
    headers = (_paginated(packet, 0 if index else _FIRST) for index, packet in enumerate(packets))
    for number, page in enumerate(chain(*headers, pages)):
        yield page.packed(serial, number)
    yield from source.tags().of("ogg-end")
