"""WAV metadata that changes what the samples mean: gap markers, time expansion and loops."""

import re
import struct

import numpy as np

from streamfilt.config import Config
from streamfilt.engine import ENCODINGS, Transcoder
from streamfilt.formats.chunks import Chunk
from streamfilt.formats.interfaces import OutputFormat, Reader, Source, Warnings, Writer
from streamfilt.formats.wav.layout import Layout
from streamfilt.formats.wav.parts import WavParts

_SEARCHED_BYTES = 1 << 16
_MARKER_BYTES = 512
_MARKER_FRAMES = 256
_COUNT_FRAMES = 32
_READ_BYTES = 1 << 18
_TIME_EXPANSION = re.compile(rb"^[ \t]*TE[ \t]*:[ \t]*(\d{1,6}(?:\.\d{1,6})?)", re.MULTILINE)
_FREQUENCIES = ("cutoff_hz", "frequency_hz", "passband_hz")
_SMPL_LOOP_COUNT_OFFSET = 28
_SMPL_FIRST_LOOP_BYTES = 52


class RecorderMetadata:
    """Handles this metadata for one WAV. The audio must be read through its `source`."""

    def __init__(self, source: Source, parts: WavParts) -> None:
        self.source = source
        self._parts = parts
        self._markers = None
        layout = source.details
        tags = (chunk for chunk in parts.chunks if chunk.name in (b"LIST", b"guan"))
        if (
            isinstance(layout, Layout)
            and (source.encoding, source.channels) == ("pcm16", 1)
            and source.samples.format == ENCODINGS["pcm16"]
            and layout.audio_start % 2 == 0
            and any(b"AudioMoth" in chunk.head(_SEARCHED_BYTES) for chunk in tags)
        ):
            self._markers = _MarkerReader(source.samples, layout.audio_start)
            self.source = source._replace(samples=self._markers)

    @classmethod
    def of(cls, source: Source) -> "RecorderMetadata | None":
        """Return None for a track that has no such metadata."""
        if isinstance(source.details, Layout):
            parts = source.details.parts
        elif source.container == "FLAC":  # It may have archived the chunks of a WAV.
            parts = WavParts(b"RIFF", [Chunk.of(*chunk) for chunk in source.tags().chunks("WAV")])
        else:
            return None
        # A pipe may still bring such chunks after its audio.
        has_chunks = source.size_bytes is None or any(map(parts.find, (b"LIST", b"guan", b"smpl")))
        return cls(source, parts) if has_chunks else None

    def keep_markers(self, writer: Writer, output: OutputFormat, warnings: Warnings) -> Writer:
        """Wrap `writer`, so that any AudioMoth gap markers replace the filtered samples."""
        if self._markers is None:
            return writer
        if output.sample_rates != (self.source.sample_rate,):
            return _MarkerWriter(writer, self._markers, warnings, restore=False)
        usable = (output.container, output.encodings) == ("WAV", ("pcm16",))
        return _MarkerWriter(writer, self._markers, None if usable else warnings)

    def warn(self, warnings: Warnings, config: Config, frames: int, looped: bool) -> None:
        """Add the warnings. Call this last, since a pipe may have chunks after its audio."""
        texts = self.time_expansion_warning(config), self._sampler_loop_warning(frames, looped)
        for text in filter(None, texts):
            warnings.warn(text)

    def time_expansion_warning(self, config: Config) -> str | None:
        """Warn if GUANO says that the sound is slowed down: filters see stored frequencies."""
        chunk = self._parts.find(b"guan")
        found = chunk and _TIME_EXPANSION.search(chunk.head(_SEARCHED_BYTES))
        if not found or (factor := float(found[1])) <= 1:
            return None
        settings = (
            getattr(s, key, None) for s in config.stages if s.enabled for key in _FREQUENCIES
        )
        given = next((value for value in settings if value not in (None, "auto")), None)
        if given is None:
            return None
        hertz = given[0] if isinstance(given, tuple) else given
        return (
            f"its GUANO metadata gives TE: {factor:g} (time expansion), so {hertz:g} Hz in the "
            f"file was {hertz * factor:g} Hz in the real sound; divide the filter's frequencies "
            f"by {factor:g}: for a real {hertz:g} Hz, use {hertz / factor:g} Hz"
        )

    def _sampler_loop_warning(self, frames: int, looped: bool) -> str | None:
        """Warn if the `smpl` chunk has a loop whose end no longer leads smoothly into its start."""
        chunk = self._parts.find(b"smpl")
        if chunk is None or chunk.size < _SMPL_FIRST_LOOP_BYTES:
            return None
        payload, fields = chunk.head(_SMPL_FIRST_LOOP_BYTES), self._parts.order + "I12xII"
        loops, first, last = struct.unpack_from(fields, payload, _SMPL_LOOP_COUNT_OFFSET)
        whole_file = first == 0 and last >= (self.source.frames or frames) - 1
        if not loops or (whole_file and looped):
            return None
        problem = "filtering can leave a click where it repeats"
        if whole_file:
            return f"it has a sampler loop, and {problem}; add --loop to prevent that"
        return (
            f"it has a sampler loop from frame {first} to {last}, and {problem}; "
            "--loop prevents that only for a loop that is the whole file"
        )


class _MarkerReader:
    """Reads an AudioMoth recording, and remembers its gap markers so that they can be restored.

    In triggered mode the recorder replaces skipped time by a 512-byte block, aligned to the start
    of the file: a count in 32 samples of +1 or -1, and then zeros.
    """

    def __init__(self, samples: Reader, audio_start: int) -> None:
        self.format = samples.format
        self.found: dict[int, bytes] = {}  # Each marker's count, by its first frame.
        self._samples = samples
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self.audio_start = self._offset = audio_start
        self._pending = self._buffer[:0]

    def read(self, buffer: memoryview) -> int:
        if not self._pending:
            self._pending = self._read_whole_blocks()
        count = min(len(buffer) - len(buffer) % 2, len(self._pending))
        buffer[:count], self._pending = self._pending[:count], self._pending[count:]
        return count

    def rewind(self) -> None:
        self._samples.rewind()
        self._offset, self._pending = self.audio_start, self._buffer[:0]

    def _read_whole_blocks(self) -> memoryview:
        """Read up to a block boundary, so that no part of a marker is written unrecognised."""
        first = -self._offset % _MARKER_BYTES
        count = self._samples.read(self._buffer[: first + _READ_BYTES - _MARKER_BYTES])
        while missing := (first - count) % _MARKER_BYTES:
            if not (more := self._samples.read(self._buffer[count : count + missing])):
                break
            count += more
        words = np.frombuffer(self._buffer[first:count], "<i2")
        blocks = words[: len(words) - len(words) % _MARKER_FRAMES].reshape(-1, _MARKER_FRAMES)
        first_frame = (self._offset - self.audio_start + first) // 2
        for row in np.flatnonzero((np.abs(blocks[:, :_COUNT_FRAMES]) == 1).all(axis=1)).tolist():
            if not blocks[row, _COUNT_FRAMES:].any():
                marker = blocks[row, :_COUNT_FRAMES].tobytes()
                self.found[first_frame + row * _MARKER_FRAMES] = marker
        self._offset += count
        return self._buffer[:count]


class _MarkerWriter:
    def __init__(
        self,
        writer: Writer,
        markers: _MarkerReader,
        warnings: Warnings | None,
        restore: bool = True,
    ) -> None:
        self._restore = restore
        self.format = writer.format
        self._writer = writer
        self._markers = markers
        self._warnings = warnings
        self._converter = Transcoder(ENCODINGS["pcm16"], writer.format, 1)
        self._position = 0

    def write(self, data: memoryview) -> None:
        width, start = self.format.width, self._position
        end = self._position = start + len(data) // width
        first = start - (start + self._markers.audio_start // 2) % _MARKER_FRAMES
        for frame in range(first, end, _MARKER_FRAMES):
            if self._restore and (count := self._markers.found.get(frame)):
                marker = bytearray(_MARKER_FRAMES * width)
                block = self._converter.decode(count.ljust(_MARKER_BYTES, b"\0"))
                self._converter.encode(block, marker)
                low, high = max(frame, start), min(frame + _MARKER_FRAMES, end)
                part = marker[(low - frame) * width : (high - frame) * width]
                data[(low - start) * width : (high - start) * width] = part
        self._writer.write(data)

    def finish(self) -> None:
        if self._warnings and self._markers.found:
            self._warnings.lose(
                "its AudioMoth gap markers work only in 16-bit WAV, so the skipped time is lost; "
                "keep the format, or first expand the file with the AudioMoth Configuration App"
            )
        self._writer.finish()
