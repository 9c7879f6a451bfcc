"""The table of formats, and the opening of readers and writers for them.

A format is one line in a table here. If FFmpeg alone is not to do the work, the line names a
`Handler`. Handlers are imported when first used, so that a job loads only its own.
"""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from streamfilt.engine import ENCODINGS
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import FileBytes, Incoming
from streamfilt.formats.interfaces import (
    Destination,
    Handler,
    OutputFormat,
    Source,
    UnsupportedCodecError,
    Warnings,
    Writer,
    decoded_blocks,
    missing_ffmpeg,
)
from streamfilt.formats.pcm import LAWS

if TYPE_CHECKING:
    from streamfilt.formats.raw import RawFormat

__all__ = ["AUDIO_SUFFIXES", "FFMPEG_SUFFIXES", "OUTPUT_SUFFIXES", "missing_ffmpeg"]


class FileFormat(NamedTuple):
    """One container."""

    suffixes: str
    encodings: str  # What it takes from other containers. The first is the default, if not PCM.
    handler: str = ""  # A module, or `module:object`.
    magic: bytes = b""  # A regular expression for the start of a file.
    muxer: str = ""  # FFmpeg's name for it, and any options.
    holds: str = "one track"  # Or "tracks" of audio, or "video" as well.


_PLAIN = " ".join((*ENCODINGS, *LAWS))
_IN_SPHERE = "pcm8 pcm16 pcm24 pcm32 ulaw alaw"
_IN_M4A = "aac alac ac3 eac3"
_IN_MP4 = f"{_IN_M4A} mp3 opus flac"
_IN_MKV = "flac aac alac opus vorbis mp3 mp2 ac3 eac3 pcm16 pcm24 pcm32 float32 float64"
_MP3_START = rb"\0*\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|\0{16}"
_MP4_START = rb"....(ftyp|moov|mdat|wide)"
_AIFF_START = rb"FORM....AIF[FC]"
_WAV_START = rb"(RIFF|RIFX|RF64|BW64)(....WAVE|.{0,7}\Z)"
# Any stream of bare packets has the same tags around it as MP3.
_ID3_TAGS = "sndfile.mp3"

BUILT_IN = {
    "WAV": FileFormat(".wav .wave .bwf .rf64 .amb", _PLAIN, "wav_handler", _WAV_START, "wav"),
    "FLAC": FileFormat(".flac", "pcm8 pcm16 pcm24", "sndfile.flac", rb"fLaC"),
    "AIFF": FileFormat(".aiff .aif .aifc", _PLAIN, "uncompressed.apple:AIFF", _AIFF_START, "aiff"),
    "OGG": FileFormat(".ogg .oga .opus", "vorbis opus", "sndfile.ogg", rb"OggS", "ogg"),
    "MP3": FileFormat(".mp3", "mp3", "sndfile.mp3", _MP3_START),
    "CAF": FileFormat(".caf", _PLAIN, "uncompressed.apple:CAF", rb"caff", "caf"),
    "W64": FileFormat(".w64", _PLAIN, "uncompressed.wave64:W64", rb"riff\x2e\x91", "w64"),
    "AU": FileFormat(".au .snd", _PLAIN, "uncompressed.au:AU", rb"\.snd|dns\."),
    "SPHERE": FileFormat(".sph", _IN_SPHERE, "uncompressed.sphere:SPHERE", rb"NIST_1A\n"),
    "RAW": FileFormat(".raw .pcm", _PLAIN, "raw"),
}
BY_FFMPEG = {
    "MP4": FileFormat(".mp4 .m4v .3gp .3g2", _IN_MP4, magic=_MP4_START, muxer="mp4", holds="video"),
    "M4A": FileFormat(".m4a .m4b", _IN_M4A, muxer="mp4 -brand M4A", holds="tracks"),
    "MOV": FileFormat(".mov", f"{_PLAIN} {_IN_M4A}", muxer="mov", holds="video"),
    "MKV": FileFormat(".mkv", _IN_MKV, magic=rb"\x1aE\xdf\xa3", muxer="matroska", holds="video"),
    "MKA": FileFormat(".mka", _IN_MKV, muxer="matroska", holds="tracks"),
    "WEBM": FileFormat(".webm", "opus vorbis", muxer="webm", holds="video"),
    "MTS": FileFormat(".mts .m2ts", "ac3 aac mp2", muxer="mpegts -mpegts_copyts 1", holds="video"),
    "AVI": FileFormat(".avi", "pcm16 pcm24 mp3 ac3", muxer="avi", holds="video"),
    "AAC": FileFormat(".aac", "aac", _ID3_TAGS, muxer="adts"),
    "AC3": FileFormat(".ac3", "ac3", _ID3_TAGS, muxer="ac3"),
    "MP2": FileFormat(".mp2", "mp2", _ID3_TAGS, muxer="mp2"),
    "WV": FileFormat(".wv", "wavpack", "ape_handler", rb"wvpk", muxer="wv"),
    "TTA": FileFormat(".tta", "tta", "ape_handler", rb"TTA1", muxer="tta"),
}
FORMATS = BUILT_IN | BY_FFMPEG

CONTAINERS = {suffix: name for name, row in FORMATS.items() for suffix in row.suffixes.split()}
OUTPUT_SUFFIXES = frozenset(CONTAINERS)
AUDIO_SUFFIXES = frozenset(
    s for s, name in CONTAINERS.items() if name in BUILT_IN and name != "RAW"
)
FFMPEG_SUFFIXES = frozenset(s for s, name in CONTAINERS.items() if name in BY_FFMPEG)

# Audio that can be read with FFmpeg, but not written under the same name.
_READ_ONLY = (
    ".3ga .aa .act .amr .ape .asf .awb .dff .dsf .dss .dts .dv .eac3 .ec3 .f4a .f4v .flv .m2a .m2t "
    ".m4r .mlp .mp1 .mpa .mpc .mpeg .mpg .mxf .ogv .oma .qcp .ra .rm .rmvb .shn .sox .spx .tak "
    ".thd .ts .vob .voc .weba .wma .wmv .wtv .mod"
)
READ_ONLY_SUFFIXES = frozenset(_READ_ONLY.split())
# Source code has these suffixes too, so the start of such a file decides.
_AMBIGUOUS = {".ts": rb"(....)?G.{187}(....)?G.{187}(....)?G", ".mod": rb"\0\0\1\xba"}

_MAGIC_BYTES = 16
_NOT_AUDIO = "is not audio in a format that can be read, such as WAV, FLAC, AIFF, Ogg or MP3"


def _handler(container: str) -> Handler | None:
    if container not in FORMATS or not FORMATS[container].handler:
        return None
    module, _, name = FORMATS[container].handler.partition(":")
    found = import_module(f"streamfilt.formats.{module}")
    handler: Handler = getattr(found, name) if name else found
    return handler


def open_sources(
    origin: FileBytes | Incoming,
    warnings: Warnings,
    resources: ExitStack,
    raw: "RawFormat | None" = None,
) -> list[Source]:
    """Open each audio track of an input, which is recognised by its content."""
    if raw is not None:
        from streamfilt.formats.raw import open_raw

        return [open_raw(origin, raw, warnings)]
    if isinstance(origin, Incoming):
        from streamfilt.formats.wav.reader import open_wav_stream

        return [open_wav_stream(origin, warnings)]
    if not origin.size:
        raise FileError("is empty")
    sources = _open_file(origin, warnings, resources)
    return [source._replace(file=origin, tags=cache(source.tags)) for source in sources]


def _recognise(file: FileBytes) -> str:
    """Return the container that a file's first bytes announce, or "" if there is none."""
    start, names = file.read(0, _MAGIC_BYTES), list(FORMATS)
    if start.startswith(b"ID3"):
        from streamfilt.formats.tags.id3 import id3_size

        start, names = file.read(id3_size(file), _MAGIC_BYTES), ["FLAC", "MP3"]
        if re.match(_WAV_START, start, re.DOTALL):
            raise FileError("has other bytes before its WAV header; remove them with a tag editor")
    return next(
        (n for n in names if FORMATS[n].magic and re.match(FORMATS[n].magic, start, re.DOTALL)), ""
    )


def _open_file(file: FileBytes, warnings: Warnings, resources: ExitStack) -> list[Source]:
    """Try the format's handler, then FFmpeg, and last whatever libsndfile makes of the file."""
    container = _recognise(file)
    subject, failure = f"reading this {container} file", f"cannot be read as {container}"
    if container in ("", "MP3"):  # MP3's few bytes prove little.
        subject, failure = f"{_NOT_AUDIO}; any other", _NOT_AUDIO
    problem: FileError | None = None
    try:
        handler = _handler(container)
        if handler and (source := handler.open_source(file, warnings, resources)):
            return [source]
    except UnsupportedCodecError as codec:
        subject, problem = f"{codec}, which", FileError(f"{codec}, which cannot be decoded")
    if missing := missing_ffmpeg():
        problem = FileError(f"{subject} {missing}")
    else:
        try:
            return _open_with_ffmpeg(file, failure, warnings, resources)
        except UnsupportedCodecError as unsupported:
            problem = problem or unsupported
    from streamfilt.formats.sndfile import fallback

    if source := fallback.open_source(file, warnings, resources):
        return [_with_own_tags(source, file)]
    raise problem


def _open_with_ffmpeg(
    file: FileBytes, failure: str, warnings: Warnings, resources: ExitStack
) -> list[Source]:
    from streamfilt.formats.ffmpeg import reader

    # FFmpeg would take minutes over more tags than the limit allows.
    if handler := _handler("MP3" if file.read(0, 3) == b"ID3" else _recognise(file)):
        handler.read_tags(file)
    return [
        _with_own_tags(s, file) for s in reader.open_sources(file, failure, warnings, resources)
    ]


def _with_own_tags(source: Source, file: FileBytes) -> Source:
    """Let the container's handler read the metadata, since it keeps more of it."""
    handler = _handler(source.container)
    return source._replace(tags=lambda: handler.read_tags(file)) if handler else source


def open_writers(
    sources: list[Source],
    destination: Destination,
    output: OutputFormat,
    warnings: Warnings,
    resources: ExitStack,
) -> list[Writer]:
    """Open a writer for each track. They must be written and finished in order.

    They take samples at the rates of `output`; `resampling.resampled` converts to those.
    """
    if output.sample_rates != tuple(source.sample_rate for source in sources):
        from streamfilt.formats.resampling import at_rate

        pairs = zip(sources, output.sample_rates, strict=True)
        sources = [at_rate(source, rate, warnings) for source, rate in pairs]
    source = sources[0]
    if handler := _handler(output.container):
        if source.compressed or source.container != output.container:
            source.tags()  # Damaged tags are refused before any work.
        if writer := handler.open_writer(source, destination, output, warnings, resources):
            return [writer]
    from streamfilt.formats.ffmpeg.command import MuxCommand
    from streamfilt.formats.ffmpeg.writer import Muxer

    row = FORMATS[output.container]
    has_video = row.holds == "video"
    command = MuxCommand(
        sources, output, row.muxer, warnings, holds_video=has_video, takes_metadata=not handler
    )
    return Muxer(command, handler, destination, warnings, resources).writers


def verify_output(
    file: FileBytes, sources: list[Source], frames: list[int], sample_rates: Sequence[int] = ()
) -> None:
    """Decode a new file, and check its tracks. The rates are by default those of the sources."""
    if sources[0].container == "WAV" and not sources[0].compressed:
        return
    rates = sample_rates or [source.sample_rate for source in sources]
    expected = list(zip(rates, (source.channels for source in sources), frames, strict=True))
    warnings = Warnings()
    with ExitStack() as resources:
        try:
            new = open_sources(file, warnings, resources)
            found = [(s.sample_rate, s.channels, _decoded_frames(s)) for s in new]
        except FileError as problem:
            found, warnings.faults = [], [str(problem)]
    if warnings.faults or found != expected:
        tracks = ", ".join(f"{n} frames of {c} channels at {rate} Hz" for rate, c, n in found)
        cause = warnings.faults[0] if warnings.faults else f"it has {tracks}"
        raise FileError(
            f"the new file did not read back as it was written ({cause}); kept the original"
        )


def _decoded_frames(source: Source) -> int | None:
    # FFmpeg has already decoded its tracks, to count their frames.
    return source.frames if source.by_ffmpeg else sum(map(len, decoded_blocks(source)))


def suffix_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def is_read_only_audio(path: str) -> bool:
    """Whether a file is named like audio that can be an input, but only for another format."""
    if magic := _AMBIGUOUS.get(suffix := suffix_of(path)):
        try:
            with open(path, "rb") as file:
                return bool(re.match(magic, file.read(400), re.DOTALL))
        except OSError:
            return False
    return suffix in READ_ONLY_SUFFIXES
