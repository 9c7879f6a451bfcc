"""Reading and rewriting the `fmt ` chunk, which describes how the samples are stored."""

import struct
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes, pieces
from streamfilt.formats.chunks import UNKNOWN_SIZE, Chunk
from streamfilt.formats.interfaces import UnsupportedCodecError, Warnings, check_shape
from streamfilt.formats.pcm import encoding_name
from streamfilt.formats.wav.parts import WavParts

MAX_FMT_BYTES = 18 + 0xFFFF
_FIELDS = "HHIIHH"  # Tag, channels, sample rate, byte rate, block align, bits.
_PCM, _FLOAT, _EXTENSIBLE = 0x0001, 0x0003, 0xFFFE
_EXTENSIBLE_BYTES = 40
# An extensible chunk with only its fixed parts: the extension's size, and the end of the GUID.
_NEW_EXTENSIBLE = struct.pack("<16xH10x", 22) + bytes.fromhex("00001000800000aa00389b71")
_G711 = {0x0006: "alaw", 0x0007: "ulaw"}
_BLOCK_CODECS = {0x0002: "ms_adpcm", 0x0011: "ima_adpcm", 0x0031: "gsm610"}
# FFmpeg accepts more tags than these, but decodes some of them as the wrong codec.
_FOR_FFMPEG = {
    **dict.fromkeys((0x0002, 0x0011, 0x0020, 0x0045, 0x028F), "ADPCM"),
    **dict.fromkeys((0x0092, 0x2000), "AC-3"),
    **dict.fromkeys((0x00FF, 0x1610), "AAC"),
    0x0050: "MPEG",
    0x0055: "MP3",
}
_PROBES = 64
_PROBE_BYTES = 4096


class WavFormat(NamedTuple):
    encoding: str
    sample_rate: int
    channels: int
    block_bytes: int
    stored: SampleFormat | None  # How one sample is stored; None where samples are coded in blocks.
    block_frames: int = 1
    channel_mask: int | None = None  # None unless the header is extensible.


def plain_format(encoding: str, sample_rate: int, channels: int, stored: SampleFormat) -> WavFormat:
    return WavFormat(encoding, sample_rate, channels, channels * stored.width, stored)


def read_format(parts: WavParts, warnings: Warnings) -> WavFormat:
    """Check the `fmt ` chunk. A wrong block size is repaired in `parts`, if the rest agrees."""
    chunk = parts.find(b"fmt ")
    if chunk is None:
        raise FileError("has no 'fmt ' chunk, so its sample format is unknown")
    if not 16 <= chunk.size <= MAX_FMT_BYTES:
        raise FileError(f"its 'fmt ' chunk has {chunk.size} bytes, not 16 to {MAX_FMT_BYTES}")
    payload, order = chunk.head(_EXTENSIBLE_BYTES), parts.order
    tag, channels, rate, byte_rate, block_bytes, bits = struct.unpack_from(order + _FIELDS, payload)
    check_shape(rate, channels)
    for other in parts.chunks:
        if other.name == b"fmt " and other is not chunk and other.head(16) != payload[:16]:
            raise FileError("has two 'fmt ' chunks that disagree on how its samples are stored")

    valid_bits, mask = bits, None
    if tag == _EXTENSIBLE:
        if len(payload) < _EXTENSIBLE_BYTES:
            raise FileError(f"its extensible 'fmt ' chunk is cut short, at {len(payload)} bytes")
        valid_bits, mask, tag = struct.unpack_from(order + "HII", payload, 18)
    if tag in _BLOCK_CODECS and mask is None:
        block_frames = struct.unpack_from(order + "H", payload, 18)[0] if len(payload) >= 20 else 0
        if not block_bytes or not block_frames:
            raise FileError("its 'fmt ' chunk gives no size for its compressed blocks")
        return WavFormat(_BLOCK_CODECS[tag], rate, channels, block_bytes, None, block_frames)
    if tag in _FOR_FFMPEG:
        raise UnsupportedCodecError(f"holds {_FOR_FFMPEG[tag]} audio inside WAV")
    if tag not in (_PCM, _FLOAT, *_G711):
        raise FileError(f"holds an unsupported codec (format tag 0x{tag:04X}); convert it to PCM")

    width, least_width = block_bytes // channels, (bits + 7) // 8
    packed_bytes = channels * least_width
    if block_bytes != packed_bytes:
        fault = f"its block align of {block_bytes} does not fit {channels} x {bits} bits"
        if 0 < packed_bytes <= 0xFFFF and byte_rate == rate * packed_bytes:
            warnings.damage(fault, f"took {packed_bytes}, as its byte rate says")
            width, block_bytes = least_width, packed_bytes
            replace_fmt(parts, chunk.patched(12, struct.pack(order + "H", block_bytes)))
        elif block_bytes % channels or width < least_width or tag != _PCM:
            raise FileError(fault)
    encoding, stored = _describe(tag, width, valid_bits if 0 < valid_bits < bits else bits)
    stored = stored._replace(big_endian=order == ">")
    return WavFormat(encoding, rate, channels, block_bytes, stored, 1, mask)


def _describe(tag: int, width: int, bits: int) -> tuple[str, SampleFormat]:
    if tag == _PCM and 1 <= width <= 4 and bits > 1:
        stored = SampleFormat("uint" if width == 1 else "int", width, bits)
        return encoding_name(stored), stored
    if tag == _FLOAT and width in (4, 8):
        stored = SampleFormat("float", width, 8 * width)
        return encoding_name(stored), stored
    if tag in _G711 and width == 1:
        return _G711[tag], ENCODINGS["pcm8"]
    kind = {_PCM: "integer", _FLOAT: "float"}.get(tag) or _G711[tag]
    raise UnsupportedCodecError(f"holds {bits}-bit {kind} samples in {width} bytes")


def is_extensible(chunk: Chunk) -> bool:
    return chunk.size >= _EXTENSIBLE_BYTES and chunk.head(2) in (b"\xfe\xff", b"\xff\xfe")


def set_format(parts: WavParts, fmt: WavFormat) -> None:
    """Make `parts` describe PCM, float or G.711 samples. An extensible header stays one."""
    assert fmt.stored is not None
    order, stored = parts.order, fmt.stored
    tags = {name: tag for tag, name in _G711.items()}
    tag = tags.get(fmt.encoding, _FLOAT if stored.kind == "float" else _PCM)
    byte_rate = min(fmt.sample_rate * fmt.block_bytes, UNKNOWN_SIZE)
    fields = (fmt.channels, fmt.sample_rate, byte_rate, fmt.block_bytes)
    if fmt.channel_mask is not None:
        old = parts.find(b"fmt ")
        if old is None or not is_extensible(old):
            old = Chunk.of(b"fmt ", _NEW_EXTENSIBLE)
        # The rest of the sub-format's GUID distinguishes ambisonics, so it is kept.
        extension = struct.pack(order + "HII", stored.bits, fmt.channel_mask, tag)
        head = struct.pack(order + _FIELDS, _EXTENSIBLE, *fields, 8 * stored.width)
        replace_fmt(parts, old.patched(0, head).patched(18, extension))
    else:
        head = struct.pack(order + _FIELDS, tag, *fields, stored.bits)
        replace_fmt(parts, Chunk.of(b"fmt ", head if tag == _PCM else head + b"\0\0"))
    parts.recount = True
    if tag != _PCM:
        require_fact(parts)


def require_fact(parts: WavParts) -> None:
    """Every encoding but PCM needs a `fact` chunk. The writer fills in its frame count."""
    if parts.find(b"fact") is None:
        parts.recount = True
        parts.before.append(Chunk.of(b"fact", b"\xff" * 4))


def replace_fmt(parts: WavParts, new: Chunk) -> None:
    if parts.find(b"fmt ") is None:
        parts.before.insert(0, new)
    for chunks in (parts.before, parts.after):
        chunks[:] = [new if chunk.name == b"fmt " else chunk for chunk in chunks]


def has_spare_byte(fmt: WavFormat) -> bool:
    return fmt.stored is not None and (fmt.stored.width, fmt.stored.bits) == (4, 24)


def detect_alignment(fmt: WavFormat, file: Bytes, start: int, size: int) -> WavFormat:
    """Find out from the samples at which end of 4 bytes their 24 bits are.

    The standard puts them at the high end, and arecord at the low end. For silence, the header
    decides.
    """
    assert fmt.stored is not None
    size -= size % 4
    step = max(size // _PROBES // 4 * 4, _PROBE_BYTES)
    probes = (file.read(start + at, min(_PROBE_BYTES, size - at)) for at in range(0, size, step))
    # If the probes fit both ways, read the whole file until one is ruled out.
    for data in chain([b"".join(probes)], pieces(file, start, start + size)):
        words = np.frombuffer(data, ">u4" if fmt.stored.big_endian else "<u4")
        top = words >> 23  # The top byte, and below it the sign of a low-aligned sample.
        top_is_spare = bool(np.all((top <= 1) | (top == 0x1FF)))
        bottom_is_spare = not np.any(words & 0xFF)
        if not (top_is_spare and bottom_is_spare):
            break
    if fmt.channel_mask is not None:
        low = top_is_spare and not bottom_is_spare
    elif top_is_spare or bottom_is_spare:
        low = top_is_spare
    else:
        raise FileError("its header gives 24 bits in 4 bytes, but the samples fill all 32 bits")
    return fmt._replace(stored=fmt.stored._replace(low_aligned=low))


def with_padding_bits(stored: SampleFormat) -> SampleFormat:
    """Count the bits below the valid ones too: some writers use them, and readers decode them."""
    return stored if stored.low_aligned else stored._replace(bits=8 * stored.width)
