"""Small signal-processing tools that the measurements share.

They use NumPy alone, because importing `scipy.signal` takes longer than most analyses.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

TINY_POWER = 1e-20  # Keeps logarithms and ratios finite in digital silence.

_TAPS_PER_PHASE = 12
_KAISER_BETA = 7.0


class Downsampler:
    """Lowpass filters one segment, block by block, and keeps every `factor`-th frame.

    The result is flat and free of aliases up to a third of the new sample rate.
    """

    def __init__(self, factor: int, channels: int, max_frames: int) -> None:
        length = _TAPS_PER_PHASE * factor if factor > 1 else 1
        taps = np.sinc((np.arange(length) - (length - 1) / 2) / factor)
        taps *= np.kaiser(length, _KAISER_BETA)
        self._phases = (taps / taps.sum()).astype(np.float32).reshape(-1, factor)
        self._output = np.zeros((channels, max_frames // factor + len(self._phases)), np.float32)
        self._pending = np.empty((channels, 0), np.float32)
        self._count = 0

    @np.errstate(all="ignore")  # Non-finite samples and overflows are replaced by zero.
    def add(self, block: Array) -> None:
        """Take the next (frames, channels) of the segment."""
        samples = np.concatenate([self._pending, block.T], axis=1, dtype=np.float32)
        if not np.isfinite(samples.sum()):
            np.nan_to_num(samples, copy=False, posinf=0, neginf=0)
        count, rest = divmod(samples.shape[1], factor := self._phases.shape[1])
        self._pending = samples[:, samples.shape[1] - rest :].copy()
        # Polyphase form: one matrix product, whose rows are then added with their delays.
        groups = samples[:, : count * factor].reshape(len(samples), count, factor)
        products = self._phases @ groups.transpose(0, 2, 1)
        for delay in range(len(self._phases)):
            start = self._count + delay
            self._output[:, start : start + count] += products[:, -1 - delay]
        self._count += count

    def result(self) -> Array:
        """Return the (channels, frames) so far, without the filter's start-up."""
        return np.nan_to_num(self._output[:, len(self._phases) - 1 : self._count], False, 0, 0, 0)


def hann(length: int) -> Array:
    return (np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2).astype(np.float32)


def frames_of(samples: Array, length: int, hop: int) -> Array:
    """Return a view with one row for each frame."""
    return sliding_window_view(samples, length)[::hop]


def rfft(samples: Array, size: int) -> Array:
    """Return the orthonormal FFT. With its default scaling, NumPy works in double precision."""
    return np.fft.rfft(samples, size, norm="ortho")


def spectrogram(samples: Array, length: int, hop: int, size: int, bins: int) -> Array:
    """Return the power in the first `bins` bins of a `size`-point FFT, for each Hann frame."""
    spectra = rfft(frames_of(samples, length, hop) * hann(length), size)[:, :bins]
    power: Array = spectra.real**2 + spectra.imag**2 + TINY_POWER
    return power


def quantile(values: Array, share: float) -> Any:
    """Return a quantile along the first axis. For small arrays this beats `np.quantile`."""
    return np.sort(values, axis=0)[round(share * (len(values) - 1))]


def with_edges(values: Array, count: int) -> Array:
    """Repeat both ends of the last axis `count` times. For small arrays this beats `np.pad`."""
    return values.take(np.arange(-count, values.shape[-1] + count), axis=-1, mode="clip")


def moving_sum(values: Array, width: int) -> Array:
    """Return the sum of each `width` neighbours along the last axis."""
    count = values.shape[-1] - width + 1
    total = values[..., :count].copy()
    for shift in range(1, width):
        total += values[..., shift : shift + count]
    return total


def interpolate_peak(before: Array, peak: Array, after: Array) -> tuple[Array, Array]:
    """Return the offset and the height of the parabola through three neighbouring values."""
    offset = 0.5 * (before - after) / np.minimum(before - 2 * peak + after, -1e-9)
    return offset, peak - 0.25 * (before - after) * offset


def ramp(value: float, start: float, end: float) -> float:
    """Return 0 at `start` and 1 at `end`, and continue that line except below 0."""
    return max(0.0, (value - start) / (end - start))
