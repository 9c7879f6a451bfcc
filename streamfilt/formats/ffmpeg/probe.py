"""Asks `ffprobe` what a file holds, and what decoding its audio really gives."""

import io
import json
from typing import IO, Any

from streamfilt.errors import FileError
from streamfilt.formats.bitrates import Meter
from streamfilt.formats.ffmpeg.process import INPUT_LIMITS, Program

Json = dict[str, Any]

# A smaller jump in the timestamps is jitter, and is below what lip sync can show.
_GAP_S = 0.03
_MAX_GAPS = 64
_TIMED_DEMUXERS = ("mov", "matroska", "mpegts", "mpeg", "flv")
_ENTRIES = (
    "packet=stream_index,size,pos,pts_time"
    ":frame=stream_index,best_effort_timestamp_time,nb_samples,channels"
)


class Track:
    """One audio stream, and the totals of its packets and decoded frames."""

    def __init__(self, stream: Json, is_timed: bool) -> None:
        self.stream = stream
        self.sample_rate = int(stream["sample_rate"])
        self.channels: int = stream["channels"]
        self.frames = 0
        self.skip = 0  # Decoded frames before `frames`, which are an encoder's delay.
        self.padding = 0  # Decoded frames after them.
        self.start_s = 0.0
        self.end_s = 0.0
        self.hidden_s = 0.0  # How much of its start the container says to skip.
        self.gaps: list[tuple[int, int]] = []  # Before which frame, and how many frames long.
        self.is_irregular = False  # Whether its timestamps have more faults than `gaps` lists.
        self.changes_channels = False
        self.decoded_bytes = 0
        self.end = 0  # The offset after its last packet.
        self.meter = Meter(self.sample_rate)
        self._is_timed = is_timed
        self._first_packet_s: float | None = None
        self._packet_bytes = self._gap_frames = 0

    def add_packet(self, fields: dict[str, str]) -> None:
        self._packet_bytes = int(fields["size"])
        if self._first_packet_s is None:
            self._first_packet_s = _seconds(fields.get("pts_time"))
        position = fields.get("pos", "")
        self.end = (int(position) if position.isdigit() else self.end) + self._packet_bytes

    def add_frames(self, fields: dict[str, str]) -> None:
        count, channels = int(fields["nb_samples"]), int(fields["channels"])
        time_s = _seconds(fields.get("best_effort_timestamp_time")) if self._is_timed else None
        if self.frames == 0:
            self.channels, self.start_s = channels, time_s or 0.0
            self.hidden_s = self.start_s - (self._first_packet_s or 0.0)
        elif time_s is not None:
            late_s = time_s - self.start_s - (self.frames + self._gap_frames) / self.sample_rate
            if late_s > _GAP_S and len(self.gaps) < _MAX_GAPS:
                self.gaps.append((self.frames, round(late_s * self.sample_rate)))
                self._gap_frames += self.gaps[-1][1]
            else:
                self.is_irregular |= abs(late_s) > 2 * _GAP_S
        self.changes_channels |= channels != self.channels
        self.frames += count
        self.end_s = (self.end_s if time_s is None else time_s) + count / self.sample_rate
        self.meter.add(count, self._packet_bytes)
        self.decoded_bytes += self._packet_bytes
        self._packet_bytes = 0

    def gaps_at(self, sample_rate: int) -> list[tuple[int, int]]:
        ratio = sample_rate / self.sample_rate
        return [(round(at * ratio), round(length * ratio)) for at, length in self.gaps]


class Media:
    """A probed file. `tracks` are the audio streams that could be decoded."""

    def __init__(self, file: IO[bytes], failure: str) -> None:
        self.file = file
        shown = ("-show_format", "-show_streams", "-show_chapters", "-show_versions", "-of", "json")
        with Program("ffprobe", [*INPUT_LIMITS, *shown, file]) as program:
            output = program.pipe.read()
            program.wait(failure)
        try:
            found = json.loads(output.decode(errors="replace"))
            self.format: Json = found["format"]
            self.streams: list[Json] = found["streams"]
            self.chapters: list[Json] = found["chapters"]
            majors = {library["name"]: library["major"] for library in found["library_versions"]}
            # Builds name their own version freely, but libavformat 59 always means FFmpeg 5.
            self.ffmpeg_version: int = majors["libavformat"] - 54
        except (ValueError, KeyError):
            raise FileError(f"{failure}: ffprobe's answer could not be read") from None
        self.demuxer: str = self.format["format_name"].split(",")[0]
        self.tracks: list[Track] = []
        self.errors: list[str] = []
        self.options: tuple[str, ...] = INPUT_LIMITS  # For every decoding of its audio.

    def of_type(self, kind: str) -> list[Json]:
        return [stream for stream in self.streams if stream.get("codec_type") == kind]

    @property
    def videos(self) -> list[Json]:
        """The video streams that are not cover art."""
        return [stream for stream in self.of_type("video") if not is_picture(stream)]

    def scan(self) -> None:
        """Decode all audio once. Headers often misstate its length, start and bit rate."""
        tracks = {
            str(stream["index"]): Track(stream, self.demuxer in _TIMED_DEMUXERS)
            for stream in self.of_type("audio")
            if "sample_fmt" in stream and stream.get("channels") and int(stream["sample_rate"])
        }
        arguments = ("-select_streams", "a", "-show_entries", _ENTRIES, "-of", "compact")
        with Program("ffprobe", [*self.options, *arguments, self.file]) as program:
            for line in io.TextIOWrapper(io.BufferedReader(program.pipe), "latin-1"):  # type: ignore[type-var]
                kind, *pairs = line.rstrip().split("|")
                fields = dict(pair.partition("=")[::2] for pair in pairs)
                if track := tracks.get(fields.get("stream_index", "")):
                    (track.add_packet if kind == "packet" else track.add_frames)(fields)
            errors = program.wait("cannot be decoded")
        self.tracks = list(tracks.values())
        # Probing also decodes a little video, and its complaints say nothing about the audio.
        ours = (self.demuxer, *(track.stream["codec_name"] for track in self.tracks))
        self.errors = [line for line in errors if line.startswith(ours)]


def is_picture(stream: Json) -> bool:
    return bool(stream.get("disposition", {}).get("attached_pic"))


def is_cover(stream: Json) -> bool:
    """Whether a stream is a picture from the tags. Pictures for chapters are a track."""
    return is_picture(stream) and not stream["disposition"].get("timed_thumbnails")


def is_remade(stream: Json) -> bool:
    """Whether a stream only holds the timecode or the titles of chapters, which are tags too."""
    return stream.get("codec_type") == "data" and stream.get("codec_tag_string") in ("tmcd", "text")


def stream_label(stream: Json) -> str:
    if is_picture(stream):
        return "cover art"
    codec = stream.get("codec_name") or stream.get("codec_tag_string", "unknown")
    return f"the {stream.get('codec_type', 'data')} track ({codec})"


def _seconds(text: str | None) -> float | None:
    return None if text in (None, "N/A") else float(text or 0)
