"""FLAC's foreign metadata: the chunks of a WAV, AIFF or Wave64, each in an application block.

Together the blocks are the whole file but its samples, so that `flac -d --keep-foreign-metadata`
can restore it. That program writes the sizes and the format itself, and checks them against these.
"""

from functools import partial

from streamfilt.engine import ENCODINGS
from streamfilt.errors import FileError
from streamfilt.formats.byte_io import MemoryBytes
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.tags import Tags
from streamfilt.formats.tags.riff import STRUCTURAL, riff_tags
from streamfilt.formats.uncompressed.apple import AIFF
from streamfilt.formats.uncompressed.container import ChunkedContainer
from streamfilt.formats.uncompressed.wave64 import COMPRESSED_WAV, W64
from streamfilt.formats.wav.fmt import set_format
from streamfilt.formats.wav.writer import output_header, without_audio

APPLICATIONS: dict[bytes, ChunkedContainer] = {b"riff": COMPRESSED_WAV, b"aiff": AIFF, b"w64 ": W64}


def archived_tags(application: bytes, blocks: list[bytes], sample_rate: int) -> Tags | None:
    """Read the blocks of one application, without its name. Return None if they are damaged."""
    container = APPLICATIONS[application]
    preamble, *chunks = blocks
    try:
        if container.name == "WAV":
            sizes = (int.from_bytes(chunk[4:8], "little") for chunk in chunks)
            pairs = [
                (chunk[:4], chunk[8 : 8 + size])
                for chunk, size in zip(chunks, sizes, strict=True)
                if len(chunk) >= 8
            ]
            tags = riff_tags("WAV", [pair for pair in pairs if pair[0] != b"PEAK"], sample_rate)
        else:  # The header of the audio goes last, so that nothing lies where its samples would.
            chunks.sort(key=lambda chunk: chunk.startswith(container.audio_name))
            tags = container.read_tags(MemoryBytes(preamble + b"".join(chunks)))
    except FileError:
        return None
    return Tags(item._replace(archived=True) for item in tags)


def archive(
    source: Source, tags: Tags, bits: int, frames: int, mask: int, warnings: Warnings
) -> tuple[str, list[bytes]]:
    """Return the kind of chunks that the source has, and the blocks that keep them, if any.

    `mask` is the channel mask that `flac` will write, which is never 0.
    """
    for application, container in APPLICATIONS.items():
        own = Tags(item for item in tags if item.kind in (container.name, "id3"))
        names = [item.name[:4] for item in own if item.name or item.kind == "id3"]
        if not tags.chunks(container.name) or set(names) <= set(STRUCTURAL):
            continue
        source = source._replace(
            details=None, tags=partial(Tags, own), frames=frames, channel_mask=mask
        )
        if container.name == "WAV":
            parts, fmt = output_header(source, f"pcm{bits}", warnings)
            if parts.form == b"RF64" and (bits > 16 or source.channels > 2):  # As `flac` does.
                set_format(parts, fmt._replace(channel_mask=mask))
            head, tail = without_audio(parts, fmt, frames, warnings)
        else:
            header = container.describe(source, ENCODINGS[f"pcm{bits}"], None)
            head, tail = container.pack(header, own, frames * header.frame_bytes, warnings), b""
        blocks = [
            head[: container.first_chunk],
            *_split(head[container.first_chunk :], container),
            *_split(tail, container),
        ]
        return container.name, [application + block for block in blocks]
    return "", []


def _split(data: bytes, container: ChunkedContainer) -> list[bytes]:
    """Cut chunks apart. That of the audio is last, and its size runs past the end."""
    chunks, position = [], 0
    while position < len(data):
        size = container.chunk_header.unpack_from(data, position)[1]
        size += container.chunk_header.size - container.counted_header_bytes
        chunks.append(data[position : (position := position + size + -size % container.alignment)])
    return chunks
