"""Stored samples in, stored samples out: decoding, dither, rounding, clipping and metering."""

import functools
import math
import sys
from typing import Any

import numpy as np

from streamfilt.engine import backends
from streamfilt.engine.backends import Fades, Floats, is_kernel
from streamfilt.engine.coefficients import Doubles
from streamfilt.engine.processor import Processor
from streamfilt.engine.sample_formats import ENCODINGS, Levels, SampleFormat, convert, dither_noise
from streamfilt.errors import BlockError

_DOUBLES = SampleFormat("float", 8, 64, big_endian=sys.byteorder == "big")
_SAMPLES_IN_CACHE = 32768

if backends.KERNEL_PATHS:
    from streamfilt.engine import _kernel


def needs_dither(setting: str, source_bits: int, target: SampleFormat) -> bool:
    """Apply the `dither` setting of `[output]`: "auto" dithers when bits are lost."""
    wanted = setting == "tpdf" or (setting == "auto" and target.bits < source_bits)
    return wanted and target.kind != "float"


@functools.cache
def _kernel_formats(backend: str) -> dict[SampleFormat, int]:
    if backend == backends.SCIPY or sys.byteorder != "little":
        return {}
    return {ENCODINGS[name]: code for code, name in enumerate(_kernel.FORMATS)}


class Transcoder:
    """Converts one stream between sample formats, filters it, and measures its levels.

    Parameters
    ----------
    source, target : SampleFormat
        The formats of the input and of the output. PCM output is rounded and clipped.
    channels : int
        The number of interleaved channels.
    dither : bool, default False
        Add triangular noise of up to one step before rounding to PCM. The noise depends only on
        a sample's position in the stream, so every run gives the same bytes.
    gain : float, default 1.0
        A linear factor for the output, applied before dither.

    Examples
    --------
    >>> from streamfilt import Gain
    >>> transcoder = Transcoder(ENCODINGS["pcm16"], ENCODINGS["float32"], channels=1)
    >>> out = np.empty(2, "<f4")
    >>> transcoder.run(Processor(Gain(gain_db=20), 48000), np.array([1024, -2048], "<i2"), out)
    >>> out.tolist()
    [0.3125, -0.625]
    """

    def __init__(
        self,
        source: SampleFormat,
        target: SampleFormat,
        channels: int,
        *,
        dither: bool = False,
        gain: float = 1.0,
    ) -> None:
        self._source, self._target, self._channels = source, target, channels
        self._backend = backends.chosen_backend()
        self._codes = _kernel_formats(self._backend)
        self._gain = gain
        self._dither = 2.0 ** (1 - target.bits) if dither and target.kind != "float" else 0.0
        self._samples_in = self._samples_out = self._clipped = self._nonfinite = 0
        self._peak_in = self._energy_in = self._peak_out = self._energy_out = 0.0

    @property
    def levels(self) -> Levels:
        """The levels of all samples converted so far."""
        rms_in = math.sqrt(self._energy_in / max(self._samples_in, 1))
        rms_out = math.sqrt(self._energy_out / max(self._samples_out, 1))
        return Levels(
            self._peak_in, rms_in, self._peak_out, rms_out, self._clipped, self._nonfinite
        )

    def run(self, processor: Processor, data: Any, out: Any) -> None:
        """Decode, filter and encode the next frames.

        Parameters
        ----------
        processor : Processor
            The filter, for the same number of channels.
        data : bytes-like
            Whole frames in the source format.
        out : writable bytes-like
            Receives the frames in the target format, at its start.
        """
        data, out = _bytes(data), _bytes(out)
        source, target, channels = self._source, self._target, self._channels
        in_bytes, out_bytes = channels * source.width, channels * target.width
        frames, stray_bytes = divmod(len(data), in_bytes)
        if stray_bytes or len(out) < frames * out_bytes or processor.channels != channels:
            raise BlockError(
                f"run needs whole frames of {in_bytes} bytes, room for them in out, and a "
                f"processor with channels={channels}"
            )
        in_kernel = source in self._codes and target in self._codes

        def first_frame() -> Doubles:
            frame = np.empty(channels)
            convert(data[:in_bytes], source, frame, _DOUBLES)
            return frame

        def filter_chunk(
            cascade: Any, part: slice, ring: memoryview | None, position: int, fades: Fades
        ) -> int:
            if not (in_kernel and is_kernel(cascade)):
                earlier = self._nonfinite
                block = self.decode(data[part.start * in_bytes : part.stop * in_bytes])
                cascade.process(block, block, ring, position, fades)
                self.encode(block, out[part.start * out_bytes :])
                return self._nonfinite - earlier
            stored = data[part.start * in_bytes : part.stop * in_bytes], self._codes[source]
            room = out[part.start * out_bytes : part.stop * out_bytes], self._codes[target]
            scaling = self._gain, self._dither, self._samples_out
            levels = Levels(*cascade.transcode(*stored, *room, *scaling, ring, position, fades))
            self._count_input(levels, (part.stop - part.start) * channels)
            self._count_output(levels, (part.stop - part.start) * channels)
            return levels.nonfinite

        is_fused = in_kernel and is_kernel(processor._cascade)
        limit = frames if is_fused else max(_SAMPLES_IN_CACHE // channels, 1)
        processor._run(frames, limit, first_frame, filter_chunk)

    def decode(self, data: Any, out: Doubles | None = None) -> Doubles:
        """Decode the next frames without filtering them.

        Parameters
        ----------
        data : bytes-like
            Whole frames in the source format.
        out : ndarray, optional
            Contiguous float64 of shape (frames, channels) or longer, to use for the result.

        Returns
        -------
        ndarray
            float64 of shape (frames, channels). Non-finite samples are replaced by zero.
        """
        data = _bytes(data)
        frames = len(data) // (self._source.width * self._channels)
        block = np.empty((frames, self._channels)) if out is None else out[:frames]
        if self._source in self._codes:
            codes = self._codes[self._source], self._codes[_DOUBLES]
            levels = Levels(*self._no_sections.transcode(data, codes[0], block, codes[1]))
        else:
            levels = convert(data, self._source, block, _DOUBLES)
        self._count_input(levels, block.size)
        return block

    def encode(self, block: Floats, out: Any) -> None:
        """Encode the next frames without filtering them.

        Parameters
        ----------
        block : ndarray
            Floats of shape (frames, channels).
        out : writable bytes-like
            Receives the frames in the target format, at its start.
        """
        samples = np.ascontiguousarray(block, np.float64).reshape(-1)
        gain, dither, index = self._gain, self._dither, self._samples_out
        if self._target in self._codes:
            stored = samples, self._codes[_DOUBLES], _bytes(out), self._codes[self._target]
            levels = Levels(*self._no_sections.transcode(*stored, gain, dither, index))
        else:
            if gain != 1:
                samples = samples * gain
            if dither:
                samples = samples + dither_noise(index, len(samples)) * dither
            levels = convert(samples, _DOUBLES, _bytes(out), self._target)
        self._count_output(levels, len(samples))

    @functools.cached_property
    def _no_sections(self) -> "_kernel.KernelCascade":
        return _kernel.KernelCascade(np.empty((1, 0, 9)), False, self._backend)

    def _count_input(self, levels: Levels, samples: int) -> None:
        self._samples_in += samples
        self._peak_in = max(self._peak_in, levels.peak_in)
        self._energy_in += levels.rms_in * levels.rms_in * samples
        self._nonfinite += levels.nonfinite

    def _count_output(self, levels: Levels, samples: int) -> None:
        self._samples_out += samples
        self._peak_out = max(self._peak_out, levels.peak_out)
        self._energy_out += levels.rms_out * levels.rms_out * samples
        self._clipped += levels.clipped


def _bytes(buffer: Any) -> memoryview:
    view = memoryview(buffer)
    return view.cast("B") if view.nbytes else memoryview(bytearray())
