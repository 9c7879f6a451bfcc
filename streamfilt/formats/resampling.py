"""Converts a track to another sample rate with libsamplerate, and its description with it."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import cycle

import numpy as np

from streamfilt.engine.coefficients import Doubles
from streamfilt.formats.byte_io import scratch_file, whole, write_all
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.tags.positions import Rescaler, scaled

_MAX_CHANNELS = 128  # Of one converter.
_SAMPLES_PER_CALL = 1 << 16
_FLUSH_FRAMES = 4096
_HALF_FILTER_FRAMES = 150  # At the lower of the two rates.


def at_rate(source: Source, sample_rate: int, warnings: Warnings) -> Source:
    """Describe a track as it will be after conversion. Its `samples` stay as they are."""
    if (ratio := Fraction(sample_rate, source.sample_rate)) == 1:
        return source
    return source._replace(
        sample_rate=sample_rate,
        frames=source.frames and scaled(source.frames, ratio),
        tags=lambda: Rescaler(ratio, warnings).tags(source.tags()),
    )


def resampled(
    blocks: Iterator[Doubles], source: Source, sample_rate: int, *, loop: bool = False
) -> Iterator[Doubles]:
    """Yield a track's blocks at another rate, with the same start and duration.

    With `loop`, the track is one period, and the result repeats without a click too.
    """
    ratio = Fraction(sample_rate, source.sample_rate)
    if loop:
        return _one_period(blocks, source.channels, ratio)
    return _converted(blocks, source.channels, ratio)


def _converted(blocks: Iterable[Doubles], channels: int, ratio: Fraction) -> Iterator[Doubles]:
    import samplerate

    groups = np.array_split(np.arange(channels), -(-channels // _MAX_CHANNELS))
    converters = [samplerate.Resampler("sinc_best", len(group)) for group in groups]
    step = max(int(_SAMPLES_PER_CALL / max(float(ratio), 1) / channels), 1)

    def convert(block: Doubles) -> Doubles:
        parts = [
            converter.process(np.ascontiguousarray(block[:, group], np.float32), float(ratio))
            for converter, group in zip(converters, groups, strict=True)
        ]
        return np.hstack(parts, dtype=np.float64)

    frames_in = frames_out = 0
    for block in blocks:
        frames_in += len(block)
        for start in range(0, len(block), step):
            result = convert(block[start : start + step])
            frames_out += len(result)
            yield result
    # The converter holds back half of its filter's length, which silence pushes out.
    while (missing := scaled(frames_in, ratio) - frames_out) > 0:
        result = convert(np.zeros((min(step, _FLUSH_FRAMES), channels)))[:missing]
        frames_out += len(result)
        yield result


def _one_period(blocks: Iterator[Doubles], channels: int, ratio: Fraction) -> Iterator[Doubles]:
    """Convert repeats of a loop, at the nearest ratio that gives it a whole number of frames."""
    with scratch_file(None) as file:
        for block in blocks:
            write_all(file, block.tobytes())
        stored, frame_bytes = whole(file), 8 * channels
        frames, step = stored.size // frame_bytes, _SAMPLES_PER_CALL // channels * frame_bytes
        if not (length := scaled(frames, ratio)):
            return
        repeats = (
            np.frombuffer(stored.read(offset, step)).reshape(-1, channels)
            for offset in cycle(range(0, stored.size, step))
        )
        # The first periods only fill the converter's filter.
        position = -length * -(-_HALF_FILTER_FRAMES // min(frames, length))
        for block in _converted(repeats, channels, Fraction(length, frames)):
            yield block[max(-position, 0) : length - position]
            if (position := position + len(block)) >= length:
                return
