"""Plays a ring of filtered audio on an output that has a clock or a sample rate of its own."""

import math
from collections.abc import Callable

from streamfilt.live.child.callback import OutputWriter
from streamfilt.live.child.drift import DriftControl, StreamClock
from streamfilt.live.shared import Samples

CONVERTER = "sinc_medium"  # 121 dB over 90% of the band, with a third of the delay of the best.
_HALF_FILTER_FRAMES = 50  # It reads 47 frames ahead, at the lower of the two rates.


class Resampler:
    """Reads `ring()`, which the input's thread fills at the pace of `source`, at that of `sink`."""

    def __init__(self, ring: Callable[[], Samples], source: StreamClock, sink: StreamClock) -> None:
        import samplerate  # It is optional. `negotiate` has checked that it is there.

        step = source.sample_rate / sink.sample_rate
        lookahead = math.ceil(_HALF_FILTER_FRAMES * max(1, step))
        self.control = DriftControl(source, sink, lookahead)
        self._ring, self._source = ring, source
        self._writer = OutputWriter(sink.sample_rate)
        self._supplied = 0
        channels = ring().shape[1]
        self._converter = samplerate.CallbackResampler(self._supply, 1 / step, CONVERTER, channels)

    def fill(self, target: Samples) -> bool:
        """Fill the block that `sink` has just counted. Return False if it is silence."""
        control, converter = self.control, self._converter
        # After a long stall that nobody reported, the next frames may have been overwritten.
        if not control.advance(len(target)) or self._is_overwritten():
            control.locked = False
            target.fill(0)
            return False
        if control.jumped:
            converter.reset()
            self._supplied = round(control.position)
            self._writer.restart_fade()
        # Setting the ratio at once, with no ramp, keeps the converter at `control.position`.
        converter.set_starting_ratio(1 / control.step)
        self._writer.write(converter.read(len(target)), target)
        return True

    def _is_overwritten(self) -> bool:
        return self._source.frames - self.control.position > len(self._ring()) * 3 // 4

    def _supply(self) -> Samples:
        ring = self._ring()
        start = self._supplied % len(ring)
        # libsamplerate would take an empty block for the end of the stream.
        block = ring[start : start + max(1, self.control.needed - self._supplied)]
        self._supplied += len(block)
        return block
