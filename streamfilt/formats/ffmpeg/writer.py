"""Writes a file with one run of FFmpeg.

The last track is piped to it, and any others wait in scratch files. Its result goes to a scratch
file too, and is checked before it is copied out.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import flush, pieces, whole, write_all
from streamfilt.formats.channels import to_stored_order
from streamfilt.formats.ffmpeg import mp4
from streamfilt.formats.ffmpeg.checks import check_audio, name_losses
from streamfilt.formats.ffmpeg.command import MuxCommand
from streamfilt.formats.ffmpeg.encoder import TrackEncoding
from streamfilt.formats.ffmpeg.lengths import scan_exactly
from streamfilt.formats.ffmpeg.probe import Media, is_cover
from streamfilt.formats.ffmpeg.process import Argument, Program, exchange_file
from streamfilt.formats.interfaces import Destination, Handler, Warnings, Writer


class Muxer:
    """One output file. `handler`, if the container has one, puts in the metadata."""

    def __init__(
        self,
        command: MuxCommand,
        handler: Handler | None,
        destination: Destination,
        warnings: Warnings,
        resources: ExitStack,
    ) -> None:
        self._command = command
        self._handler = handler
        self._destination = destination
        self._warnings = warnings
        self._resources = resources
        self._encoded = self._new_file()
        self._program: Program | None = None
        self._tracks = []
        for track in command.tracks:
            # FFmpeg must be told the length before it starts.
            is_piped = (
                track is command.tracks[-1] and track.source.size_bytes and track.source.frames
            )
            self._tracks.append(_TrackWriter(self, track, None if is_piped else self._new_file()))

    @property
    def writers(self) -> list[Writer]:
        return [to_stored_order(track, track.encoding.order) for track in self._tracks]

    def feed(self, data: memoryview) -> None:
        """Send samples of the last track."""
        program = self._started()
        try:
            write_all(program.pipe, data)
        except OSError:  # A closed pipe, which Windows reports as EINVAL.
            program.wait(self._command.failure)
            raise FileError(f"{self._command.failure}: FFmpeg stopped early") from None

    def finish(self, track: "_TrackWriter") -> None:
        command = self._command
        if not track.frames:
            raise FileError(f"0 frames cannot be stored as {command.container}; write a .wav")
        if track is not self._tracks[-1]:
            return
        self._started().wait(command.failure)
        made = Media(self._encoded, command.failure)
        scan_exactly(whole(self._encoded), made, Warnings())
        check_audio(made, command, [track.frames for track in self._tracks], self._warnings)
        if not self._handler:
            name_losses(made, command, self._warnings)
        for piece in self._with_metadata():
            write_all(self._destination.file, piece)
        flush(self._destination.file)
        command.contents.report(self._warnings)

    def _with_metadata(self) -> Iterator[bytes]:
        command, source, encoded = self._command, self._command.source, whole(self._encoded)
        if self._handler:
            return self._handler.with_tags(encoded, source, self._warnings)
        if command.copies_boxes and command.media and source.file:
            tracks = [stream for stream in command.media.streams if not is_cover(stream)]
            numbers = [tracks.index(stream) for stream in command.streams]
            keep_type = source.container == command.container
            return mp4.with_metadata(encoded, source.file, numbers, keep_type)
        if command.muxer == "mp4" and not command.media:
            return mp4.with_items(encoded, command.contents)
        return pieces(encoded, 0, encoded.size)

    def _new_file(self) -> IO[bytes]:
        return exchange_file(self._destination.scratch_folder, self._resources)

    def _started(self) -> Program:
        if self._program is None:
            samples: list[Argument] = [track.scratch or "pipe:0" for track in self._tracks]
            frames = [
                t.frames if t.scratch else t.encoding.source.frames or 0 for t in self._tracks
            ]
            arguments = [*self._command.arguments(samples, frames, self._new_file), self._encoded]
            self._program = self._resources.enter_context(Program("ffmpeg", arguments, fed=True))
        return self._program


class _TrackWriter:
    def __init__(self, muxer: Muxer, encoding: TrackEncoding, scratch: IO[bytes] | None) -> None:
        self.format = encoding.format
        self.encoding = encoding
        self.scratch = scratch
        self.frames = 0
        self._muxer = muxer

    def write(self, data: memoryview) -> None:
        if self.scratch:
            write_all(self.scratch, data)
        else:
            self._muxer.feed(data)
        self.frames += len(data) // (self.format.width * self.encoding.source.channels)

    def finish(self) -> None:
        self._muxer.finish(self)
