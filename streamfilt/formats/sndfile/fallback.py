"""The last resort for a file that FFmpeg cannot read, or when FFmpeg is not installed."""

import re
from contextlib import ExitStack

import soundfile

from streamfilt.formats.byte_io import FileBytes
from streamfilt.formats.interfaces import Source, Warnings, check_shape
from streamfilt.formats.pcm import is_lossy
from streamfilt.formats.sndfile.library import DecodedSamples, Sequential, encoding_of, known_frames
from streamfilt.formats.tags import Tag, Tags, key_of


def open_source(file: FileBytes, warnings: Warnings, resources: ExitStack) -> Source | None:
    """Return None if libsndfile cannot open the file either."""
    try:
        sound = Sequential(file.file)
    except soundfile.LibsndfileError:
        return None
    with sound:
        container, encoding = sound.format, encoding_of(sound.subtype)
        # The length of MPEG audio is a guess, and a wrong guess is no damage.
        frames = None if container == "MP3" else known_frames(sound)
        text = [(key_of(name), value) for name, value in sound.copy_metadata().items()]
        sample_rate, channels = sound.samplerate, sound.channels
    if container in ("WAV", "WAVEX", "RF64", "FLAC", "OGG"):
        return None  # Their own modules have already declined.
    check_shape(sample_rate, channels)
    if is_lossy(encoding):
        warnings.warn(f"{encoding} was decoded without FFmpeg, so its length may be inexact")
    samples = DecodedSamples(file.file, frames, warnings)
    resources.callback(samples.close)
    digits = None if is_lossy(encoding) else re.search(r"\d+$", encoding)
    return Source(
        container=container,
        encoding=encoding,
        bits=int(digits[0]) if digits else 16,
        sample_rate=sample_rate,
        channels=channels,
        frames=frames,
        size_bytes=file.size,
        samples=samples,
        tags=lambda: Tags([Tag("text", text)]),
    )
