"""Opens the sink that writes a source's audio and metadata in a given container and encoding."""

from contextlib import ExitStack
from typing import IO, NamedTuple

from streamfilt.engine import ENCODINGS
from streamfilt.files.ends import Sink, Source
from streamfilt.files.g711 import LAWS, G711Sink
from streamfilt.files.report import Notes
from streamfilt.files.wav.fmt import WavFormat, plain_format, set_format
from streamfilt.files.wav.parts import WavParts
from streamfilt.files.wav.writer import WavWriter


class Destination(NamedTuple):
    file: IO[bytes]
    seekable: bool
    scratch_folder: str | None  # None for the system's.


def open_sink(
    source: Source,
    destination: Destination,
    container: str,
    encoding: str,
    notes: Notes,
    resources: ExitStack,
) -> Sink:
    sink: Sink
    if container == "WAV":
        parts, fmt = _wav_header(source, encoding, notes)
        if fmt.stored is None:
            from streamfilt.files.sndfile.block_codecs import BlockSink

            return BlockSink(destination, parts, fmt, notes, resources)
        file, seekable, _ = destination
        sink = WavWriter(file, parts, fmt, notes, frames=source.frames, seekable=seekable)
    elif container == "RAW":
        from streamfilt.files.raw import RawSink

        source.tags().report((), {}, notes)
        same = (source.container, source.encoding) == ("RAW", encoding) and encoding not in LAWS
        stored = source.samples.format if same else ENCODINGS.get(encoding, ENCODINGS["pcm8"])
        sink = RawSink(destination.file, stored)
    else:
        from streamfilt.files.sndfile.writer import TaggedSink

        return TaggedSink(source, destination, container, encoding, notes, resources)
    return G711Sink(sink, encoding) if encoding in LAWS else sink


def _wav_header(source: Source, encoding: str, notes: Notes) -> tuple[WavParts, WavFormat]:
    if source.wav is None:
        from streamfilt.files.wav.info import tag_chunks

        parts, channel_mask = WavParts(b"RIFF", tag_chunks(source.tags(), notes)), None
    elif encoding == source.encoding:
        return source.wav
    else:
        parts, channel_mask = source.wav[0], source.wav[1].channel_mask
    stored = ENCODINGS["pcm8" if encoding in LAWS else encoding]
    stored = stored._replace(big_endian=parts.order == ">")
    fmt = plain_format(encoding, source.sample_rate, source.channels, stored)
    fmt = fmt._replace(channel_mask=channel_mask)
    set_format(parts, fmt)
    return parts, fmt
