"""Converts a WAV's chunks to and from `Tags`, for another container."""

from streamfilt.formats.chunks import Chunk
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.tags import MAX_BLOCK_BYTES, Tags, check_tags, opaque
from streamfilt.formats.tags.riff import Chunks, chunk_label, riff_tags, wav_chunks
from streamfilt.formats.wav.parts import DS64_BYTES, WavParts


def wav_tags(parts: WavParts, sample_rate: int) -> Tags:
    """List the chunks in their order. An empty 'data' chunk marks the place of the audio."""
    audio = Chunk.of(b"data", b"")
    chunks, lost = Chunks(), Tags()
    total = 0
    for chunk in (*parts.before, audio, *parts.after):
        is_second_audio = chunk.name == b"data" and chunk is not audio
        if is_second_audio or (chunk.size > MAX_BLOCK_BYTES and chunk.name.lower() != b"id3 "):
            lost.append(opaque("stray", chunk_label(chunk.name)))
        elif chunk.name != b"PEAK":  # It describes the old samples.
            check_tags(total := total + chunk.size)
            chunks.append((chunk.name, chunk.head(chunk.size)))
    if parts.trailer and parts.trailer.head(4096).strip(b"\0"):
        lost.append(opaque("stray", "the bytes after the last chunk"))
    kind = "WAV" if parts.order == "<" else "RIFX"  # Its numbers would be misread in a WAV.
    return Tags(riff_tags(kind, chunks, sample_rate, parts.order) + lost)


def wav_parts(source: Source, warnings: Warnings) -> WavParts:
    """Return the chunks for a source that is not a WAV, although it may have archived one."""
    parts = WavParts(b"RIFF", [])
    chunks = parts.before
    for name, payload in wav_chunks(
        source.tags(), source.sample_rate, source.duration_ms, warnings
    ):
        if name == b"data":
            chunks = parts.after
        elif name == b"ds64":
            parts.form = b"RF64"
            parts.before.insert(0, Chunk.of(name, bytes(DS64_BYTES)))
        elif name != b"fmt " or not parts.find(name):
            (parts.before if name == b"fmt " else chunks).append(Chunk.of(name, payload))
    return parts
