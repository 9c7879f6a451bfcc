"""ADPCM and GSM in WAV. libsndfile converts the blocks, and our own code handles the container."""

import struct
from contextlib import ExitStack

import soundfile

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import FileBytes, pieces, scratch_file
from streamfilt.formats.chunks import Chunk
from streamfilt.formats.interfaces import Destination, Source, Warnings
from streamfilt.formats.sndfile.library import DecodedSamples, Encoder, Sequential, reason
from streamfilt.formats.wav.fmt import WavFormat, replace_fmt, require_fact
from streamfilt.formats.wav.layout import Layout, read_layout
from streamfilt.formats.wav.parts import WavParts
from streamfilt.formats.wav.reader import wav_source
from streamfilt.formats.wav.writer import WavWriter, chunk_rescaler

# libsndfile picks ADPCM's block size from rate times channels. The codec ignores the rate, so
# passing one of these selects the block size that the source has.
_SAMPLE_RATE_FOR_BLOCK = {256: 8000, 512: 16000, 1024: 32000, 2048: 48000}


def open_source(file: FileBytes, warnings: Warnings, resources: ExitStack) -> Source:
    """Open a WAV of compressed blocks. libsndfile reads a copy that has a repaired header."""
    parts, fmt, start, size = layout = read_layout(file, warnings)
    frames = _count_frames(parts, fmt, size)
    scratch = resources.enter_context(scratch_file(None))
    header = WavParts(parts.form if parts.order == ">" else b"RIFF", [_fmt_chunk(parts)])
    writer = WavWriter(scratch, header, fmt, Warnings(), frames=frames, seekable=True)
    for piece in pieces(file, start, start + size):
        writer.write(memoryview(piece))
    writer.write(memoryview(bytes(-size % fmt.block_bytes)))
    writer.finish()
    try:
        Sequential(scratch).close()
    except soundfile.LibsndfileError as problem:
        raise FileError(f"its {fmt.encoding} header is damaged: {reason(problem)}") from problem
    samples = DecodedSamples(scratch, frames, warnings)
    resources.callback(samples.close)
    return wav_source(layout, samples, frames, file.size)


def _count_frames(parts: WavParts, fmt: WavFormat, size: int) -> int:
    """Use the count in the `fact` chunk, which excludes padding, if it ends in the last block."""
    blocks, extra_bytes = divmod(size, fmt.block_bytes)
    room = blocks * fmt.block_frames
    if extra_bytes and fmt.encoding != "gsm610":
        # A short ADPCM block lacks two samples for each missing byte; IMA goes 4 bytes a channel.
        missing_bytes = fmt.block_bytes - extra_bytes
        if fmt.encoding == "ima_adpcm":
            missing_bytes += -missing_bytes % (4 * fmt.channels)
        room += max(fmt.block_frames - 2 * missing_bytes // fmt.channels, 0)
    fact = parts.find(b"fact")
    if fact is None or fact.size < 4:
        return room
    counted: int = struct.unpack(parts.order + "I", fact.head(4))[0]
    return counted if room - fmt.block_frames <= counted <= room else room


def _fmt_chunk(parts: WavParts) -> Chunk:
    chunk = parts.find(b"fmt ")
    assert chunk is not None
    return Chunk.of(chunk.name, chunk.head(chunk.size))


class BlockWriter:
    """Encodes as the source was encoded, and writes the blocks between the source's chunks."""

    def __init__(
        self, source: Source, destination: Destination, warnings: Warnings, resources: ExitStack
    ) -> None:
        assert isinstance(source.details, Layout)
        parts, fmt = source.details.parts, source.details.fmt
        if parts.order == ">":
            raise FileError(f"{fmt.encoding} cannot be written as RIFX; add --encoding pcm16")
        self._destination = destination
        self._parts = parts
        self._fmt = fmt
        self._sample_rate = source.sample_rate
        self._edit = chunk_rescaler(source, warnings)
        self._warnings = warnings
        rate = _SAMPLE_RATE_FOR_BLOCK.get(fmt.block_bytes, 8000) // fmt.channels
        folder = destination.scratch_folder
        self._encoder = Encoder("WAV", fmt.encoding, rate, fmt.channels, folder, resources)
        self.format = self._encoder.format

    def write(self, data: memoryview) -> None:
        self._encoder.write(data)

    def finish(self) -> None:
        encoded, frames = self._encoder.result(), self._encoder.frames
        made, fmt, start, _ = read_layout(encoded, Warnings())
        fmt = fmt._replace(sample_rate=self._sample_rate)
        self._describe(_fmt_chunk(made), fmt)
        if frames % fmt.block_frames:
            require_fact(self._parts)
        file, seekable, _ = self._destination
        writer = WavWriter(
            file,
            self._parts,
            fmt,
            self._warnings,
            frames=frames,
            seekable=seekable,
            edit=self._edit,
        )
        size = -(-frames // fmt.block_frames) * fmt.block_bytes
        for piece in pieces(encoded, start, start + size):
            writer.write(memoryview(piece))
        writer.finish()

    def _describe(self, made: Chunk, fmt: WavFormat) -> None:
        """Keep the source's `fmt ` chunk if it fits the new blocks, as it nearly always does."""
        old, new = _fmt_chunk(self._parts).head(made.size), made.head(made.size)
        same_tables = old[18:] == new[18:]  # Frames per block, and MS ADPCM's predictors.
        same_blocks = same_tables and fmt.block_bytes == self._fmt.block_bytes
        if not same_blocks or fmt.sample_rate != self._fmt.sample_rate:
            byte_rate = min(fmt.sample_rate * fmt.block_bytes // fmt.block_frames, 0xFFFFFFFF)
            replace_fmt(
                self._parts, made.patched(4, struct.pack("<II", fmt.sample_rate, byte_rate))
            )
            self._parts.recount = True
        if not same_blocks:
            self._warnings.warn(
                f"rewrote its 'fmt ' chunk for standard {fmt.block_bytes}-byte blocks"
            )
