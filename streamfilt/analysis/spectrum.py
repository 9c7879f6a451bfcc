"""The long-term spectrum of files, and a file's peaks over time, in constant memory."""

import os
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamfilt.formats.reading import open_audio

Floats = NDArray[np.float64]

# Semitone bands from 1 Hz up, after one band that holds DC. Files of any rate share them.
_EDGES_HZ = np.concatenate([[0.0], 2 ** (np.arange(20 * 12 + 1) / 12)])
_MAX_WINDOW_SAMPLES = 1 << 21
_LOWEST_DRAWN_HZ = 8
_MAX_PEAKS_PER_S = 100
_FLOOR_DB = -200.0
_MAX_SAMPLE = 1e100  # A float file may hold values whose square overflows.


class Spectrum:
    """Mean power by frequency, over all channels and all the time of the files added."""

    def __init__(self) -> None:
        self.files = 0
        self._seconds = 0.0
        self._top_hz = 0.0
        self._energy_below = np.zeros(len(_EDGES_HZ))

    def add(self, path: str | os.PathLike[str]) -> None:
        """Measure a file by Welch's method, with windows of at least a second if possible."""
        with open_audio(path) as audio:
            rate = audio.sample_rate
            size = 1 << (min(2 * rate, _MAX_WINDOW_SAMPLES // audio.channels).bit_length() - 1)
            power, windows = np.zeros(size // 2 + 1), 0
            for segment in _segments(audio.blocks(size // 2), size):
                power += _power(segment, size)
                windows += 1
            seconds = audio.frames / rate
        self.files += 1
        if windows:
            bin_tops_hz = np.minimum((np.arange(len(power)) + 0.5) * rate / size, rate / 2)
            below = np.interp(_EDGES_HZ, [0, *bin_tops_hz], [0, *np.cumsum(power)])
            self._energy_below += below * seconds / windows
            self._seconds += seconds
            self._top_hz = max(self._top_hz, rate / 2)

    def include(self, other: "Spectrum") -> None:
        """Add the files that another spectrum has measured."""
        self.files += other.files
        self._seconds += other._seconds
        self._top_hz = max(self._top_hz, other._top_hz)
        self._energy_below += other._energy_below

    def level_db(self, low_hz: float, high_hz: float) -> float:
        """Return the RMS level between two frequencies, in dB below full scale."""
        return float(self._levels_db(np.array([low_hz, high_hz]))[0])

    def bands(self) -> tuple[Floats, Floats]:
        """Return the centre in Hz and the level in dB of each semitone band below Nyquist."""
        edges_hz = _EDGES_HZ[(_EDGES_HZ >= _LOWEST_DRAWN_HZ) & (self._top_hz >= _EDGES_HZ)]
        return np.sqrt(edges_hz[:-1] * edges_hz[1:]), self._levels_db(edges_hz)

    def _levels_db(self, edges_hz: Floats) -> Floats:
        power = np.diff(np.interp(edges_hz, _EDGES_HZ, self._energy_below)) / (self._seconds or 1)
        return 10 * np.log10(np.maximum(power, 10 ** (_FLOOR_DB / 10)))


def peaks_over_time(path: str | os.PathLike[str], points: int) -> tuple[Floats, Floats]:
    """Return up to `points` evenly spaced times in seconds, and the peak in dBFS around each."""
    with open_audio(path) as audio:
        step = max(-(-audio.frames // points), audio.sample_rate // _MAX_PEAKS_PER_S, 1)
        peaks, position = np.zeros(-(-audio.frames // step)), 0
        for block in audio.blocks(max(_MAX_WINDOW_SAMPLES // 32 // audio.channels, 1)):
            indexes = np.arange(position, position + len(block)) // step
            starts = np.flatnonzero(np.diff(indexes, prepend=-1))
            tops = np.fmax.reduceat(np.abs(block).ravel(), starts * audio.channels)
            np.fmax.at(peaks, np.minimum(indexes[starts], len(peaks) - 1), tops)
            position += len(block)
        times_s = (np.arange(len(peaks)) + 0.5) * step / audio.sample_rate
    return times_s, 20 * np.log10(peaks.clip(10 ** (_FLOOR_DB / 20), _MAX_SAMPLE))


def _segments(blocks: Iterable[Floats], size: int) -> Iterator[Floats]:
    """Yield half-overlapping segments of `size` frames, or all of a shorter file."""
    held: Floats | None = None
    whole = False
    for block in blocks:
        held = block if held is None else np.concatenate([held, block])
        while len(held) >= size:
            yield held[:size]
            held, whole = held[size // 2 :], True
    if held is not None and len(held) > 1 and not whole:
        yield held


def _power(segment: Floats, size: int) -> Floats:
    """Return the mean square in each bin of a one-sided spectrum, averaged over channels."""
    window = np.sin(np.pi * np.arange(len(segment)) / len(segment)) ** 2
    bins = np.fft.rfft(segment.T.clip(-_MAX_SAMPLE, _MAX_SAMPLE) * window, size)
    power: Floats = (bins.real**2 + bins.imag**2).mean(axis=0) / (size * (window**2).sum())
    power[1:-1] *= 2
    return power
