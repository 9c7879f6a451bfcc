"""Measures a lossy track's bit rate, and finds an encoder setting that gives it again.

A variable-rate file seldom records its encoder's setting, and the setting does not follow from the
average rate. So encoders are tried on a few seconds of the source.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from streamfilt.errors import FileError
from streamfilt.formats.interfaces import Bitrate, OutputFormat, Source, decoded_blocks

OPUS_MIN, OPUS_MAX = 6000, 256_000  # In bit/s for each channel.
KBPS_MPEG1 = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
KBPS_MPEG2 = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_SEARCHED_S, _EXCERPT_S = 60, 3
_PADDING_BYTES = 2  # Packets of a constant bit rate differ by this much.

Excerpt = NDArray[np.float64]


class Meter:
    """Adds up a track's packets, in constant memory."""

    def __init__(self, sample_rate: int) -> None:
        self._rate = sample_rate
        self._frames = self._bytes = self._packets = self.packet_frames = 0
        self._smallest, self._largest = math.inf, 0
        self._marks = [(0, 0)]  # Frames and bytes so far, about once a second.

    def add(self, frames: int, size: int) -> None:
        self._frames += frames
        self._bytes += size
        self._packets += 1
        self.packet_frames = max(self.packet_frames, frames)
        self._smallest, self._largest = min(self._smallest, size), max(self._largest, size)
        if len(self._marks) <= _SEARCHED_S and self._frames >= self._marks[-1][0] + self._rate:
            self._marks.append((self._frames, self._bytes))

    def result(self, nominal: int | None = None) -> Bitrate | None:
        if self._frames <= 0:
            return None
        constant = self._packets > 2 and self._largest - self._smallest <= _PADDING_BYTES
        # Trimming shortens the first and last packets, which would overstate a constant rate.
        frames = self._packets * self.packet_frames if constant else self._frames
        spans = [
            (range(first[0], last[0]), self._per_second(last[1] - first[1], last[0] - first[0]))
            for first, last in zip(self._marks, self._marks[_EXCERPT_S:], strict=False)
        ]
        average = self._per_second(self._bytes, frames)
        busiest = max(spans, key=lambda span: span[1], default=(range(self._frames), average))
        return Bitrate(average, constant, *busiest, nominal)

    def _per_second(self, size: int, frames: int) -> int:
        return round(8 * size * self._rate / frames)


def kept_bitrate(source: Source, encoding: str, output: OutputFormat) -> Bitrate | None:
    """Return the bit rate to reproduce. Rates of different codecs are not comparable."""
    return source.bitrate if output.bitrate is None and encoding == source.encoding else None


def mp3_kbps(sample_rate: int) -> tuple[int, ...]:
    """Return the constant bit rates that LAME writes at a sample rate."""
    if sample_rate >= 32000:
        return KBPS_MPEG1[1:-1]
    return KBPS_MPEG2[1 : -1 if sample_rate >= 16000 else 9]


def check_mp3_bitrate(bitrate: int, sample_rate: int) -> None:
    if bitrate / 1000 not in mp3_kbps(sample_rate):
        choices = ", ".join(f"{kbps}k" for kbps in mp3_kbps(sample_rate))
        raise FileError(
            f"MP3 at {sample_rate} Hz cannot have {bitrate / 1000:g} kbit/s; choose from {choices}"
        )


def read_excerpt(source: Source, span: range) -> Excerpt:
    """Decode some of a source's frames, and rewind it."""
    blocks, position = [np.empty((0, source.channels))], 0
    for block in decoded_blocks(source):
        blocks.append(block[max(span.start - position, 0) : span.stop - position].copy())
        if (position := position + len(block)) >= span.stop:
            break
    source.samples.rewind()
    return np.vstack(blocks)


def find_level(rate_at: Callable[[float], int], wanted: int, steps: int) -> float:
    """Bisect for the compression level, from 0 to 1, whose bit rate is nearest to `wanted`."""
    low, high, best = 0.0, 1.0, (math.inf, 0.0)
    for _ in range(steps):
        level = (low + high) / 2
        rate = rate_at(level)
        best = min(best, (abs(rate - wanted), level))
        low, high = (level, high) if rate > wanted else (low, level)
    return best[1]


def opus_target(source: Source, kept: Bitrate, trial: Callable[[Excerpt, int], int]) -> int:
    """Return the target at which libopus reproduces a rate. It overshoots on tonal sound.

    `trial` encodes samples with a target, and returns the bit rate that resulted.
    """

    def allowed(rate: float) -> int:
        return round(min(max(rate, OPUS_MIN * source.channels), OPUS_MAX * source.channels))

    if kept.constant or not len(excerpt := read_excerpt(source, kept.excerpt)):
        return allowed(kept.average)
    target = allowed(kept.excerpt_average)
    for _ in range(2):
        error = kept.excerpt_average / max(trial(excerpt, target), 1)
        target = allowed(target * min(error, 1.5))
        if abs(error - 1) < 0.1:
            break
    return target
