"""Opens each audio track of a file that FFmpeg decodes."""

import re
from contextlib import ExitStack
from typing import NamedTuple

from streamfilt.engine import ENCODINGS
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import FileBytes
from streamfilt.formats.ffmpeg.codecs import encoding_of, mask_of, raw_name
from streamfilt.formats.ffmpeg.lengths import scan_exactly
from streamfilt.formats.ffmpeg.mp4 import item_entries, media_bytes
from streamfilt.formats.ffmpeg.probe import (
    Json,
    Media,
    Track,
    is_cover,
    is_picture,
    is_remade,
    stream_label,
)
from streamfilt.formats.ffmpeg.process import INPUT_LIMITS, Argument, Program, shareable
from streamfilt.formats.interfaces import (
    Bitrate,
    NoAudioError,
    Source,
    UnsupportedCodecError,
    Warnings,
    check_shape,
)
from streamfilt.formats.pcm import is_lossy
from streamfilt.formats.tags import CHAPTERS, COVER, Chapter, Entry, Picture, Tag, Tags, key_of
from streamfilt.formats.tags.enclosing import appended_start

_UNRECOGNISED = ": Invalid data found when processing input"  # It adds nothing to our message.
_MIN_PROBE_SCORE = 26  # Random bytes can score up to 25.
_CONTAINERS = {"asf": "WMA", "mpegts": "MTS", "nistsphere": "SPHERE"}
_PIPE_ENCODINGS = {"u8": "pcm16", "s16": "pcm16", "s32": "pcm32", "flt": "float32"}
_MAX_PICTURES = 16  # Each takes a run of FFmpeg.
GAPS = "the gaps in its timeline"
# Tags that describe the container or the old encoding, and not the recording.
_TECHNICAL = re.compile(
    r"major_brand|minor_version|compatible_brands|handler_name|vendor_id|encoder|software|itunsmpb"
    r"|gapless_playback|encoding params"
    r"|(duration|bps|number_of_\w+|_statistics_\w+)(-\w+)?|wmfsdk\w+|isvbr|deviceconformance\w+"
)
# FFmpeg always says this of the tags between joined MP3 files, and of some cuts.
_HARMLESS = re.compile(r"Header missing|invalid pts")


class Probed(NamedTuple):
    """The `details` of a source that FFmpeg decodes."""

    media: Media
    track: Track


def open_sources(
    file: FileBytes, failure: str, warnings: Warnings, resources: ExitStack
) -> list[Source]:
    """Open every audio track. `failure` starts the message if FFmpeg cannot open the file."""
    item_entries(file)  # FFmpeg would take minutes over more tags than the limit allows.
    shared = shareable(file, resources)
    try:
        media = Media(shared, failure)
    except FileError as problem:
        if "moov atom not found" in str(problem):
            raise FileError(
                "is unfinished or truncated: its index (the 'moov' box) is missing"
            ) from None
        raise UnsupportedCodecError(str(problem).removesuffix(_UNRECOGNISED)) from None
    if media.format.get("probe_score", 100) < _MIN_PROBE_SCORE and file.read(0, 3) != b"ID3":
        raise UnsupportedCodecError(failure)
    if not (audio := media.of_type("audio")):
        raise NoAudioError("has no audio track")
    if any(stream.get("codec_tag_string") in ("enca", "drms", "aavd") for stream in audio):
        raise FileError("its audio is encrypted, and cannot be decoded")
    for stream in audio:
        check_shape(int(stream.get("sample_rate", 0)) or 1, stream.get("channels") or 1)
    scan_exactly(file, media, warnings)
    file.check_not_shrunk()
    media.tracks = [track for track in media.tracks if track.frames]
    if not media.tracks:
        cause = media.errors[0] if media.errors else "it is empty, or FFmpeg lacks its codec"
        raise UnsupportedCodecError(f"{stream_label(audio[0])} cannot be decoded: {cause}")
    _note_faults(file, media, warnings)
    return [_open_track(file, media, track, warnings, resources) for track in media.tracks]


def _note_faults(file: FileBytes, media: Media, warnings: Warnings) -> None:
    for stream in media.of_type("audio"):
        if all(stream is not track.stream for track in media.tracks):
            warnings.lose(f"left out {stream_label(stream)}, which cannot be decoded")
    if any(track.changes_channels for track in media.tracks):
        warnings.lose("its number of channels changes midway; all of it was mixed to the first")
    errors = [line for line in media.errors if not _HARMLESS.search(line)]
    if errors and not warnings.faults:
        warnings.damage(f"damaged or truncated ({errors[0]})", "filtered what could be decoded")
    if (unread := _unread_bytes(file, media)) > max(file.size // 4, 1 << 14):
        warnings.lose(f"holds much more data than was decoded: {unread} of {file.size} bytes")


def _unread_bytes(file: FileBytes, media: Media) -> int:
    """Estimate how much of a file that has only audio was not decoded."""
    others = [s for s in media.streams if not (is_picture(s) or s.get("codec_type") == "audio")]
    if media.demuxer == "mov" and not media.videos:
        return media_bytes(file) - sum(track.decoded_bytes for track in media.tracks)
    # Ogg's pages have been checked. Matroska can have large attachments after its audio.
    if others or media.demuxer == "ogg" or (media.demuxer == "matroska" and media.of_type("video")):
        return 0
    return appended_start(file) - max(track.end for track in media.tracks)


def _container(file: FileBytes, media: Media) -> str:
    if media.demuxer == "mov":
        brand = file.read(8, 4) if file.read(4, 4) == b"ftyp" else b"qt  "
        return "MOV" if brand == b"qt  " else "MP4" if media.videos else "M4A"
    if media.demuxer == "matroska":
        return "WEBM" if b"webm" in file.read(0, 48) else "MKV" if media.videos else "MKA"
    if media.demuxer == "ogg" and file.read(0, 1 << 12).count(b"OggS\0\2") > 1:
        return "multiplexed Ogg"  # Several streams start at once.
    if media.demuxer == "mp3" and media.tracks[0].stream["codec_name"] != "mp3":
        return "MP2"
    return _CONTAINERS.get(media.demuxer, media.demuxer.upper())


def _open_track(
    file: FileBytes, media: Media, track: Track, warnings: Warnings, resources: ExitStack
) -> Source:
    stream, container = track.stream, _container(file, media)
    sample_type = stream["sample_fmt"].removesuffix("p")
    bits = int(stream.get("bits_per_raw_sample") or stream.get("bits_per_sample") or 0)
    bits = bits or int(re.sub(r"\D", "", sample_type) or 32)
    bits = 24 if stream["codec_name"].startswith(("dsd", "dst")) else bits  # Not its packing.
    encoding = encoding_of(stream["codec_name"], bits)
    if container == "FLAC":
        encoding = f"pcm{bits}"
    lossy = is_lossy(encoding)
    mask = mask_of(stream.get("channel_layout", ""))
    if mask is None and encoding == "opus":
        mask = 0
    samples = _Decoder(file, media, track, _PIPE_ENCODINGS.get(sample_type, "float64"), warnings)
    resources.callback(samples.rewind)
    return Source(
        container=container,
        encoding=encoding,
        bits=16 if lossy or encoding in ("ulaw", "alaw") else bits,
        sample_rate=track.sample_rate,
        channels=track.channels,
        frames=track.frames,
        size_bytes=file.size,
        samples=samples,
        tags=lambda: _tags(file, media),
        details=Probed(media, track),
        channel_mask=mask if track.channels == stream["channels"] else None,
        bitrate=_bitrate(file, track) if lossy else None,
        file=file,
        by_ffmpeg=True,
    )


def _bitrate(file: FileBytes, track: Track) -> Bitrate | None:
    """Measure the bit rate, and add the encoder's target if a Vorbis header gives it."""
    found = track.meter.result()
    if found and track.stream["codec_name"] == "vorbis":
        header = file.read(0, 1 << 16).partition(b"\x01vorbis")[2]
        most, nominal, least = (
            int.from_bytes(header[at : at + 4], "little", signed=True) for at in (9, 13, 17)
        )
        return found._replace(constant=0 < most == least, nominal=nominal if nominal > 0 else None)
    return found


def described_tags(owner: Json) -> dict[str, str]:
    """Return the tags of a file or a stream that are worth keeping, with lower-case keys."""
    tags = {key.lower(): str(value) for key, value in owner.get("tags", {}).items()}
    return {
        key: value
        for key, value in tags.items()
        if not _TECHNICAL.fullmatch(key) and value not in ("", "und")
    }


def _tags(file: FileBytes, media: Media) -> Tags:
    """List all but audio and video. An output that cannot hold video is not meant to have it."""
    entries = item_entries(file)  # FFmpeg gives only the first value of each.
    known = {key.upper() for key, _ in entries}
    described = described_tags(media.tracks[0].stream) | described_tags(media.format)
    for stream in filter(is_remade, media.streams):
        described |= {k: v for k, v in described_tags(stream).items() if k == "timecode"}
    entries += [
        (key_of(k), value) for k, value in described.items() if key_of(k).upper() not in known
    ]
    for chapter in media.chapters:
        title = described_tags(chapter).get("title", "")
        entries.append(
            (CHAPTERS, Chapter(max(round(1000 * float(chapter["start_time"])), 0), title))
        )
    covers = [] if COVER.upper() in known else [s for s in media.streams if is_cover(s)]
    entries += [(COVER, read_picture(media, stream)) for stream in covers[:_MAX_PICTURES]]
    for stream in media.streams:
        is_read = is_cover(stream) and stream not in covers[_MAX_PICTURES:]
        if not (is_read or is_remade(stream) or stream in (*media.of_type("audio"), *media.videos)):
            entries.append((stream_label(stream), None))
    gaps: list[Entry] = [(GAPS, None)] if media.tracks[0].gaps else []
    return Tags([Tag("ffmpeg", entries + gaps)]).with_stand_ins()


def read_picture(media: Media, stream: Json) -> Picture:
    picked = ("-map", f"0:{stream['index']}", "-c", "copy", "-f", "data", "pipe:1")
    with Program("ffmpeg", [*INPUT_LIMITS, "-i", media.file, *picked]) as program:
        data = program.pipe.read()
        program.wait("its cover art cannot be read")
    return Picture(data)


class _Decoder:
    """A `Reader` that starts FFmpeg at the first read."""

    def __init__(
        self, file: FileBytes, media: Media, track: Track, encoding: str, warnings: Warnings
    ) -> None:
        self._file = file
        self.format = ENCODINGS[encoding]
        self._track = track
        self._warnings = warnings
        trim = f"atrim=start_sample={track.skip}:end_sample={track.skip + track.frames}"
        self._arguments: list[Argument] = [
            *media.options,
            *("-guess_layout_max", "0", "-i"),
            media.file,
            *("-map", f"0:{track.stream['index']}", "-ar", str(track.sample_rate)),
            *(("-ac", str(track.channels)) if track.changes_channels else ()),
            *(("-af", trim) if track.skip or track.padding else ()),
            *("-f", raw_name(self.format), "pipe:1"),
        ]
        self._program: Program | None = None
        self._frames, self._ended = 0, False

    def read(self, buffer: memoryview) -> int:
        frame_bytes = self._track.channels * self.format.width
        count, wanted = 0, len(buffer) - len(buffer) % frame_bytes
        while count < wanted and not self._ended:
            self._program = self._program or Program("ffmpeg", self._arguments)
            received: int = self._program.pipe.readinto(buffer[count:wanted])  # type: ignore[attr-defined]
            count += received
            if not received:
                self._end(self._program, self._frames + count // frame_bytes)
        self._frames += count // frame_bytes
        return count

    def _end(self, program: Program, frames: int) -> None:
        self._file.check_not_shrunk()
        program.wait("cannot be decoded")
        self._ended = True
        if frames != self._track.frames:
            self._warnings.lose(
                f"FFmpeg decoded {frames} frames where its packets hold {self._track.frames}; "
                "the sample rate may change midway"
            )

    def rewind(self) -> None:
        if self._program is not None:
            self._program.close()
        self._program, self._frames, self._ended = None, 0, False
