"""The FFmpeg command that encodes the new audio, and copies everything else from the source."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import IO

from streamfilt.formats.byte_io import write_all
from streamfilt.formats.ffmpeg.encoder import MP4_MUXERS, TIMED_MUXERS, TrackEncoding
from streamfilt.formats.ffmpeg.probe import Json, Media, is_picture
from streamfilt.formats.ffmpeg.process import INPUT_LIMITS, Argument
from streamfilt.formats.ffmpeg.reader import GAPS, Probed, described_tags, read_picture
from streamfilt.formats.interfaces import OutputFormat, Source, Warnings
from streamfilt.formats.pcm import LAWS
from streamfilt.formats.tags import CHAPTERS, Contents, Picture, name_in

_DEMUXER_OF = {"mp4": "mov", "webm": "matroska"}  # Where the two names differ.
_REPEATABLE = ("-fflags", "+bitexact", "-flags:a", "+bitexact")


class MuxCommand:
    """What goes into one output. Without `takes_metadata`, that is only the audio."""

    def __init__(
        self,
        sources: list[Source],
        output: OutputFormat,
        muxer: str,
        warnings: Warnings,
        *,
        holds_video: bool,
        takes_metadata: bool,
    ) -> None:
        self.source = source = sources[0]
        self.container = output.container
        self.muxer, *self._options = muxer.split()
        is_mp4 = self.muxer == "mp4"
        if is_mp4 and any(name.startswith(("pcm", "float", *LAWS)) for name in output.encodings):
            # Cameras put PCM into MP4 in QuickTime's way. The file keeps its own type.
            self.muxer, self._options = "mov", []
        self.failure = f"cannot be written as {output.container}"
        self.tracks = [
            TrackEncoding(s, n, output, self.muxer, warnings) for n, s in enumerate(sources)
        ]
        self.holds_video = holds_video
        self._takes_metadata = takes_metadata

        self.media: Media | None = None  # The source, if FFmpeg is to copy from it.
        self.streams: list[Json] = []  # Those of the source that are written, in order.
        self.copies_boxes = False  # Whether `mp4.with_metadata` is to finish the file.
        self.contents = Contents()  # Without `media`: the tags that have not been written.
        self.written = Contents()  # Those that FFmpeg was given.
        media = source.details.media if isinstance(source.details, Probed) else None
        self._is_same_family = media is not None and media.demuxer == _DEMUXER_OF.get(
            self.muxer, self.muxer
        )
        has_streams = len(sources) > 1 or (holds_video and media and media.videos)
        if takes_metadata and media and (self._is_same_family or has_streams):
            self.media = media
            is_same_kind = is_mp4 != (source.container == "MOV")
            self.copies_boxes = self._is_same_family and self.muxer in MP4_MUXERS and is_same_kind
            self._audio = [track.stream for track in media.tracks[: len(sources)]]
            self.streams = [s for s in media.streams if s in self._audio or self._can_copy(s)]

    def _can_copy(self, stream: Json) -> bool:
        kind, tag = stream.get("codec_type"), stream.get("codec_tag_string")
        if is_picture(stream):
            return self.muxer == "mp4" and not self.copies_boxes
        if kind == "video":
            return self.holds_video
        if kind == "data":
            # FFmpeg makes new tracks for chapters, and for a timecode in MP4. It corrupts others.
            return self._is_same_family and (tag == "gpmd" or (tag, self.muxer) == ("tmcd", "mov"))
        if self.muxer == "webm":
            return stream.get("codec_name") == "webvtt"
        return kind != "audio" and self._is_same_family

    def arguments(
        self, samples: Sequence[Argument], frames: Sequence[int], new_file: Callable[[], IO[bytes]]
    ) -> Iterator[Argument]:
        """Yield all but the output's name. `samples` and `frames` are those of each track."""
        yield from ("-y", "-copyts")
        for track, origin in zip(self.tracks, samples, strict=True):
            yield from (*track.input_arguments(), origin)
        if self.media:
            yield from self._copy(self.media, frames, new_file)
        else:
            if self._takes_metadata:
                yield from self._tags(round(1000 * frames[0] / self.source.sample_rate), new_file)
            yield from ("-map", "0", *self.tracks[0].output_arguments(0, frames[0]))
        yield from (*_REPEATABLE, "-strict", "experimental", "-f", self.muxer, *self._options)

    def _tags(self, duration_ms: int, new_file: Callable[[], IO[bytes]]) -> Iterator[Argument]:
        """Pass tags and chapters in a file, since a command line is limited in length."""

        def escaped(text: str) -> str:
            return re.sub(r"[=;#\\\r\n]", r"\\\g<0>", text)

        self.contents = contents = self.source.tags().convert()
        if self.muxer in TIMED_MUXERS:
            contents.pop(GAPS, None)
        contents.join_totals()
        lines = [";FFMETADATA1"]
        for key, texts in {} if self.muxer == "mp4" else contents.take(str).items():
            lines.append(f"{escaped(name_in('ffmpeg', key) or key)}={escaped('; '.join(texts))}")
            self.written[key] = list(texts)
        self.written[CHAPTERS] = contents.get(CHAPTERS, [])
        chapters = contents.take_chapters(duration_ms)
        if chapters and chapters[0][0] and self.muxer in MP4_MUXERS:  # Its first must start at 0.
            chapters.insert(0, (0, chapters[0][0], ""))
        for start, end, title in chapters:
            lines += ["[CHAPTER]", "TIMEBASE=1/1000", f"START={start}", f"END={end}"]
            lines.append(f"title={escaped(title)}")
        write_all(file := new_file(), "\n".join([*lines, ""]).encode(errors="replace"))
        yield from ("-f", "ffmetadata", "-i", file, "-map_metadata", "1", "-map_chapters", "1")
        for index, picture in enumerate(
            contents.take_pictures() if self.muxer == "matroska" else (), 1
        ):
            yield from _attachment(picture, {}, index, new_file())

    def _copy(
        self, media: Media, frames: Sequence[int], new_file: Callable[[], IO[bytes]]
    ) -> Iterator[Argument]:
        """Map the source's streams in their order, with our tracks in place of its audio."""
        # FFmpeg reads an input until each of its streams has caught up. Subtitles and data are
        # sparse, and get a second input, or the video would run far ahead of the audio.
        main, sparse = len(self.tracks), len(self.tracks) + 1
        yield from (*INPUT_LIMITS, "-i", media.file) * 2
        yield from ("-map_metadata", str(main), "-map_chapters", str(main), "-copy_unknown")
        for index, stream in enumerate(self.streams):
            if stream in self._audio:
                number = self._audio.index(stream)
                yield from ("-map", str(number))
                yield from self.tracks[number].output_arguments(index, frames[number])
                yield from _stream_tags(index, dict.fromkeys(_stale_keys(stream), ""))
            else:
                origin = main if stream.get("codec_type") == "video" else sparse
                yield from ("-map", f"{origin}:{stream['index']}")
                yield from (f"-c:{index}", "copy", f"-copyinkf:{index}")
            flags = [name for name, is_set in stream.get("disposition", {}).items() if is_set]
            yield from (f"-disposition:{index}", "+".join(flags) or "0")
            yield from (f"-map_metadata:s:{index}", f"{main}:s:{stream['index']}")
        yield from self._muxer_options(media)
        if self.muxer == "matroska":
            for index, stream in enumerate(filter(is_picture, media.streams), len(self.streams)):
                picture = read_picture(media, stream)
                yield from _attachment(picture, described_tags(stream), index, new_file())

    def _muxer_options(self, media: Media) -> Iterator[str]:
        if self.muxer in MP4_MUXERS and media.videos:
            if self._is_same_family:
                yield from ("-video_track_timescale", media.videos[0]["time_base"].split("/")[1])
            if media.ffmpeg_version >= 5:  # By default, a track starts at a whole millisecond.
                yield from ("-movie_timescale", "48000")
        if self.muxer == "mpegts" and self.source.file and self.source.file.read(4, 1) == b"G":
            yield from ("-mpegts_m2ts_mode", "1")  # Cameras put 4 bytes before each packet.


def _stale_keys(stream: Json) -> list[str]:
    """Return the tags that describe a track's old encoding."""
    kept = (*described_tags(stream), "handler_name", "language")
    return [key for key in stream.get("tags", {}) if key.lower() not in kept]


def _stream_tags(index: int, tags: dict[str, str]) -> Iterator[str]:
    for key, value in tags.items():
        yield from (f"-metadata:s:{index}", f"{key}={value}")


def _attachment(
    picture: Picture, tags: dict[str, str], index: int, file: IO[bytes]
) -> list[Argument]:
    """Matroska keeps cover art as an attached file. A plain copy would become a video track."""
    write_all(file, picture.data)
    names = {"filename": picture.mime.replace("image/", "cover."), "mimetype": picture.mime}
    return ["-attach", file, *_stream_tags(index, names | tags)]
