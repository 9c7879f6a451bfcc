"""Compares what FFmpeg wrote with its source, since FFmpeg changes and drops things silently."""

from collections import Counter
from collections.abc import Iterator, Sequence

from streamfilt.errors import FileError
from streamfilt.formats.channels import note_lost_layout, same_layout, stated_mask
from streamfilt.formats.ffmpeg.codecs import mask_of
from streamfilt.formats.ffmpeg.command import MuxCommand
from streamfilt.formats.ffmpeg.probe import (
    Json,
    Media,
    is_cover,
    is_picture,
    is_remade,
    stream_label,
)
from streamfilt.formats.ffmpeg.reader import described_tags
from streamfilt.formats.interfaces import Warnings
from streamfilt.formats.tags import CHAPTERS, describe_lost, key_of, warn_of_loudness_tags

_SYNC_S = 0.003  # Matroska rounds each time to a millisecond.
# Containers spell these differently, so only their presence is compared.
_RESPELLED_TAGS = ("creation_time", "language")

_Item = tuple[str, object]  # A label for messages, and a value to compare.


def check_audio(
    made: Media, command: MuxCommand, frames: Sequence[int], warnings: Warnings
) -> None:
    """Check each track's channels, rate, length and layout."""
    container = command.container
    if [track.channels for track in made.tracks] != [t.source.channels for t in command.tracks]:
        raise FileError(f"{command.failure}: FFmpeg's result has other tracks or channels")
    for found, track, written in zip(made.tracks, command.tracks, frames, strict=True):
        name, rate = track.name, track.source.sample_rate
        if found.sample_rate != rate and name != "opus":  # Opus is always decoded at 48 kHz.
            way_out = f"use --output-rate {found.sample_rate}"
            raise FileError(f"{container} cannot hold {name} at {rate} Hz; {way_out}")
        extra = round(found.frames * rate / found.sample_rate) - written
        if extra < 0:
            raise FileError(f"{command.failure}: FFmpeg's result lacks {-extra} frames")
        if extra:
            cause = f"{container} cannot hide the delay and padding of {name}"
            warnings.lose(f"the output is {extra} frames longer: {cause}")
        mask, new_mask = stated_mask(track.source), mask_of(found.stream.get("channel_layout", ""))
        if mask and not same_layout(mask, new_mask or 0):
            note_lost_layout(track.source, f"{name} in {container}", warnings)
        if command.media and track.probed:
            if track.probed.is_irregular:
                warnings.lose("its audio has irregular timestamps, so it may drift out of sync")
            elif made.videos and not extra:
                video_shift = _start_s(made.videos[0]) - _start_s(command.media.videos[0])
                shift = found.start_s - track.probed.start_s - video_shift
                if abs(shift) > _SYNC_S:
                    warnings.lose(
                        f"the audio has moved by {1000 * shift:+.0f} ms against the video"
                    )


def _start_s(stream: Json) -> float:
    return float(stream.get("start_time", 0))


def name_losses(made: Media, command: MuxCommand, warnings: Warnings) -> None:
    """Warn of the streams, chapters and tags that did not arrive."""
    media = command.media
    if media is None:
        found = {key_of(key).upper() for key in described_tags(made.format)}
        found |= {CHAPTERS.upper()} if made.chapters else set()
        command.contents |= {k: v for k, v in command.written.items() if k.upper() not in found}
        return
    before, after = (Counter(_contents(one, command)) for one in (media, made))
    if lost := before - after:
        warnings.lose(describe_lost(label for label, _ in lost))
    for old, new in zip(media.videos, made.videos, strict=False):
        if command.copies_boxes and int(old.get("nb_frames", 0)) > int(new.get("nb_frames", 0)):
            warnings.lose("left out the video frames that its edit list hides")
    kept = (key for owner in (media.format, *media.streams) for key in described_tags(owner))
    warn_of_loudness_tags(kept, warnings)


def _contents(media: Media, command: MuxCommand) -> Iterator[_Item]:
    """Yield what a file holds besides audio, except what is copied after FFmpeg has run."""
    copies_boxes, videos = command.copies_boxes, media.videos if command.holds_video else []
    streams = [stream for stream in media.streams if stream in videos or stream not in media.videos]
    for stream in streams:
        is_audio = stream.get("codec_type") == "audio"
        if not (is_audio or is_remade(stream) or (copies_boxes and is_cover(stream))):
            yield stream_label(stream), None
    for side_data in (item for video in videos for item in video.get("side_data_list", ())):
        name, rotation = side_data.get("side_data_type", ""), side_data.get("rotation")
        if rotation != 0 and name != "CPB properties":
            yield "rotation" if rotation else name, rotation
    yield from [("chapters", None)] * len(media.chapters)
    owners = [stream for stream in streams if not is_picture(stream)]
    owners += [] if copies_boxes else [media.format]
    pairs = sorted(pair for owner in owners for pair in described_tags(owner).items())
    yield from {(key[:40], None if key in _RESPELLED_TAGS else value): 0 for key, value in pairs}
