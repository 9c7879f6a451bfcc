"""Holds FFmpeg's decoding to the length that a container states.

FFmpeg 5 leaves an encoder's padding at the end. FFmpeg 8 and 9 trim it, but can cut real audio too.
"""

import struct
from fractions import Fraction

from streamfilt.formats.byte_io import Bytes
from streamfilt.formats.ffmpeg import mp4
from streamfilt.formats.ffmpeg.probe import Json, Media, Track, is_cover
from streamfilt.formats.interfaces import Warnings
from streamfilt.formats.pcm import is_lossy
from streamfilt.formats.tags.id3 import gapless_numbers
from streamfilt.formats.uncompressed.apple import CAF

_MAX_PADDING = 8192  # In frames: two of the largest packets.
_COUNTED = ("wv", "tta", "ape", "tak")  # These state the exact number of frames.
_TIMED = ("matroska", "asf", "dsf")


def scan_exactly(file: Bytes, media: Media, warnings: Warnings) -> None:
    """Scan a file, give each track its stated length, and report audio that is missing."""
    span = _caf_span(file) if media.demuxer == "caf" else _itunes_span(file, media)
    if span:
        media.options += ("-flags2", "+skip_manual")  # FFmpeg trims nothing.
        media.options += ("-ignore_editlist", "1") if media.demuxer == "mov" else ()
    media.scan()
    for track in media.tracks:
        if span:
            track.skip = min(span.start, track.frames)
            track.frames, track.start_s = track.frames - track.skip, 0.0
            # FFmpeg's own CAF files count their last packet as a full one.
            excess, slack = track.frames - len(span), track.meter.packet_frames - 1
        else:
            excess, slack = _excess(file, media, track)
        is_mp4 = media.demuxer == "mov"
        is_padding = (span or is_mp4) and excess <= _MAX_PADDING
        # FFmpeg was told to ignore the edit list of an MP4 with a span, which can hide much more.
        if 0 < excess < track.frames and (is_padding or (span and is_mp4)):
            track.frames, track.padding = track.frames - excess, excess
        elif track.frames and -excess > slack and not warnings.faults:
            fault = (
                f"truncated: {track.frames} of its {track.frames - excess} frames can be decoded"
            )
            warnings.damage(fault, "filtered those")
        if (hidden := track.skip + track.padding) > 2 * _MAX_PADDING:  # It is audio, then.
            track.decoded_bytes -= track.decoded_bytes * hidden // (track.frames + hidden)


def _excess(file: Bytes, media: Media, track: Track) -> tuple[int, int]:
    """Return how many frames were decoded past the stated end, and how many may be missing.

    Timestamps also cover a codec's delay, and a recorder's jitter.
    """
    stream, rate = track.stream, track.sample_rate
    if media.demuxer == "mov" and (edit := _edit(file, media, stream)):
        decoded = round((track.end_s - track.start_s) * rate)
        is_exact = not is_lossy(stream["codec_name"])
        return decoded - round(edit.length_s * rate), rate // 500 if is_exact else rate // 4
    if media.demuxer in _COUNTED and "duration" in stream:
        return track.frames - round(stream["duration_ts"] * Fraction(stream["time_base"]) * rate), 0
    # With other streams, the file's duration may be theirs.
    if media.demuxer in _TIMED and len(media.streams) == 1 and "bit_rate" in media.format:
        return round((track.end_s - float(media.format.get("duration", 0))) * rate), rate
    return 0, 0


def _edit(file: Bytes, media: Media, stream: Json) -> mp4.Edit | None:
    return mp4.edit_of(file, [s for s in media.streams if not is_cover(s)].index(stream))


def _caf_span(file: Bytes) -> range | None:
    """Return the frames that the packet table calls valid."""
    table = dict(CAF.parse(file).header.chunks).get(b"pakt", b"")
    frames, delay = struct.unpack_from(">8xqi", table) if len(table) >= 20 else (0, 0)
    return range(delay, delay + frames) if delay >= 0 else None


def _itunes_span(file: Bytes, media: Media) -> range | None:
    """Return the frames of a file that has `iTunSMPB`, which FFmpeg 9 applies even if stale."""
    numbers = gapless_numbers(media.format.get("tags", {}).get("iTunSMPB", ""))
    audio = media.of_type("audio")
    if media.demuxer != "mov" or media.videos or len(audio) != 1 or not numbers:
        return None
    # These count the track's ticks, and for HE-AAC a tick can be two frames.
    tick_s, rate = Fraction(audio[0]["time_base"]), int(audio[0].get("sample_rate", 0))
    delay_s, padding_s, length_s = (number * tick_s for number in numbers)
    if (edit := _edit(file, media, audio[0])) is None:
        return None
    # The track's own length may or may not include the padding.
    spare_s, rounding_s = edit.start_s + edit.length_s - delay_s - length_s, Fraction(1, 500)
    if edit.start_s not in (0, delay_s) or not -rounding_s <= spare_s <= padding_s + rounding_s:
        delay_s, length_s = edit
    return range(round(delay_s * rate), round((delay_s + length_s) * rate))
