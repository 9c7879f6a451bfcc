"""WAV's `Handler`. `wav/` does plain samples, libsndfile ADPCM and GSM, and FFmpeg the rest."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes, FileBytes
from streamfilt.formats.interfaces import Destination, OutputFormat, Source, Warnings, Writer
from streamfilt.formats.pcm import is_lossy
from streamfilt.formats.wav import reader, writer
from streamfilt.formats.wav.parts import PREAMBLE_BYTES

if TYPE_CHECKING:
    from streamfilt.formats.tags import Tags


def open_source(file: FileBytes, warnings: Warnings, resources: ExitStack) -> Source:
    if file.size < PREAMBLE_BYTES:
        raise FileError(f"is truncated: it ends after {file.size} bytes of its header")
    if source := reader.open_wav(file, warnings):
        return source
    from streamfilt.formats.sndfile import block_codecs

    return block_codecs.open_source(file, warnings, resources)


def open_writer(
    source: Source,
    destination: Destination,
    output: OutputFormat,
    warnings: Warnings,
    resources: ExitStack,
) -> Writer | None:
    if source.container == "WAV" and source.by_ffmpeg:
        return None
    if not is_lossy(output.encodings[0]):
        return writer.open_writer(source, destination, output.encodings[0], warnings)
    from streamfilt.formats.sndfile.block_codecs import BlockWriter

    return BlockWriter(source, destination, warnings, resources)


def read_tags(file: Bytes) -> "Tags":
    from streamfilt.formats.uncompressed.wave64 import COMPRESSED_WAV

    return COMPRESSED_WAV.read_tags(file)


def with_tags(encoded: Bytes, source: Source, warnings: Warnings) -> Iterator[bytes]:
    from streamfilt.formats.uncompressed.wave64 import COMPRESSED_WAV

    return COMPRESSED_WAV.with_tags(encoded, source, warnings)
