"""Measures the clocks of two streams, and steers a resampler so that their delay stays constant.

This is arithmetic on times and frame counts only, so the tests can run it on simulated time.
"""

import math
from collections import deque
from typing import NamedTuple

# Measuring a clock.
_WINDOW_S = 0.125
_STARTUP_WINDOWS = 3  # Before the output starts.
_SETTLE_CALLBACKS, _SETTLE_S = 4, 0.02  # Enough to include one punctual callback.
_MAX_SKEW = 0.01
_INITIAL_SKEW_VARIANCE = 1000e-6**2
_SKEW_VARIANCE_PER_S = 0.01e-6**2  # How fast a crystal wanders, as a random walk.
_INITIAL_JITTER_S = 300e-6
_MIN_JITTER_S = 30e-6  # The time to wake a thread shifts by this much with the machine's load.
_JITTER_WINDOWS = 12  # The length of the jitter's running average.
_OUTLIER_JITTERS = 4
_IGNORED_OUTLIERS = 2  # One more in a row is a step in the line.
_GAP_S = 0.003  # A larger step than this is lost audio.
_BUFFER_WINDOWS = 32
_BUFFER_GROWS_S, _BUFFER_SHRINKS_S = 0.003, 0.002  # Smaller changes leave the delay alone.

# Steering the resampler.
_SAFETY_S = 0.004  # Added to the buffer that the input was seen to need.
_MAX_CORRECTION = 2000e-6  # 3.5 cents, which is too little to hear.
_FASTEST_S, _SLOWEST_S = 0.25, 120.0  # The range of the loop's time constant.
_SLOWING_S = 2.5  # The time constant grows by a factor of e in this time.
_TOLERANCE_S = 150e-6  # A larger error in the delay makes the loop faster again.
_BUSY_S = 0.001  # A busy machine can delay every callback by this much, for seconds.
_SETTLED_S = 36.0  # A smaller error than that does not take the time constant back below this.


class Timing(NamedTuple):
    """A straight line from a stream's frame count to the earliest time a callback can reach it."""

    frame: int
    time_s: float
    frame_s: float  # The true duration of one frame.

    def time_of(self, frame: float) -> float:
        return self.time_s + (frame - self.frame) * self.frame_s

    def frame_at(self, time_s: float) -> float:
        return self.frame + (time_s - self.time_s) / self.frame_s


class StreamClock:
    """Estimates a device's clock from the times of its callbacks.

    A callback can be late but never early, so only the earliest one of each window is used. A
    Kalman filter fits a line to those. Lost audio shifts the line and leaves its slope alone.

    `may_skip` is for a driver that reports all lost audio, but whose wake-ups can come just before
    a block is ready. That block waits for the next one, so callbacks can stay one block late.
    If most callbacks of a window are that late, the block is subtracted from their times.

    The stream's thread calls `tick`, and any thread may read the public attributes.
    """

    def __init__(self, sample_rate: int, may_skip: bool = False) -> None:
        self.sample_rate, self._may_skip = sample_rate, may_skip
        self.frames = 0
        self.timing: Timing | None = None  # None at the start, and briefly after a dropout.
        self.skew = 0.0  # How much longer a frame lasts than it should, as a fraction.
        self.jitter_s = _INITIAL_JITTER_S
        self.buffer_s = 0.0  # How far behind `timing` a reader must stay; 0 until it is known.
        self.block_s = 0.0  # The longest block of the last window.
        self._line = Timing(0, 0.0, 1 / sample_rate)
        self._time_variance = self._covariance = 0.0
        self._skew_variance = _INITIAL_SKEW_VARIANCE
        self._last_step = (-math.inf, 0.0)  # Its time and its size.
        self._buffers_s: deque[float] = deque(maxlen=_BUFFER_WINDOWS)
        self.restart()

    def restart(self) -> None:
        """Expect a gap in the stream."""
        self.timing, self._restarted = None, True
        self._outliers, self._last_error_s = 0, 0.0
        self._start_window()

    def _start_window(self) -> None:
        self._callbacks = self._earliest_frame = 0
        self._window_start_s = self._longest_s = 0.0
        self._earliest_s, self._oldest_s = math.inf, -math.inf
        self._skips, self._earliest_skip_s = 0, math.inf

    def tick(self, now_s: float, frames: int, dropped: bool) -> bool:
        """Count a block whose callback began at `now_s`; `dropped` is the driver's report.

        Return True if the timing shows that audio was lost with no such report.
        """
        if dropped:
            self.restart()
        self.frames += frames
        if not self._callbacks:
            self._window_start_s = now_s
        self._callbacks += 1
        late_s = now_s - self._line.time_of(self.frames)
        if late_s < self._earliest_s:
            self._earliest_s, self._earliest_frame = late_s, self.frames
        block_s = frames / self.sample_rate
        if self._may_skip and abs(late_s - block_s) < min(_BUSY_S, block_s / 4):
            self._skips += 1
            self._earliest_skip_s = min(self._earliest_skip_s, late_s - block_s)
        self._oldest_s = max(self._oldest_s, late_s + block_s)
        self._longest_s = max(self._longest_s, block_s)
        elapsed_s = now_s - self._window_start_s
        if elapsed_s >= _WINDOW_S and self._callbacks > 1:
            return self._end_window()
        if self._restarted and self._callbacks >= _SETTLE_CALLBACKS and elapsed_s >= _SETTLE_S:
            self.timing = self._shifted(self._earliest_s)
        return False

    def _shifted(self, by_s: float) -> Timing:
        line, frame = self._line, self._earliest_frame
        return Timing(frame, line.time_of(frame) + by_s, (1 + self.skew) / self.sample_rate)

    def _end_window(self) -> bool:
        error_s, found_gap = self._earliest_s, False
        if 2 * self._skips > self._callbacks and not self._restarted:
            error_s = min(error_s, self._earliest_skip_s)
        limit_s = _OUTLIER_JITTERS * math.sqrt(self.jitter_s**2 + self._predict())
        is_gap = abs(error_s) > limit_s + _GAP_S
        if not (self._restarted or is_gap):
            self._measure_jitter(error_s)
        if self._restarted:
            self._restarted = False
            self._step(error_s)
        elif abs(error_s) <= limit_s:
            self._correct(error_s)
        elif self._outliers < _IGNORED_OUTLIERS and not (
            is_gap and self._callbacks >= _SETTLE_CALLBACKS
        ):
            self._outliers += 1
            self._line = self._shifted(0.0)
        else:
            if not is_gap:
                self._doubt_slope(error_s)
            found_gap = is_gap and error_s > 0
            self._step(error_s)
        self.timing = self._line
        self._size_buffer(self._oldest_s - error_s)
        self._start_window()
        return found_gap

    def _predict(self) -> float:
        """Advance the covariance to this window, and return the variance of the line's time."""
        span_s = (self._earliest_frame - self._line.frame) / self.sample_rate
        self._time_variance += span_s * (2 * self._covariance + span_s * self._skew_variance)
        self._covariance += span_s * self._skew_variance
        self._skew_variance += span_s * _SKEW_VARIANCE_PER_S
        return self._time_variance

    def _correct(self, error_s: float) -> None:
        total = self._time_variance + self.jitter_s**2
        time_gain, skew_gain = self._time_variance / total, self._covariance / total
        self.skew = _clamp(self.skew + skew_gain * error_s, _MAX_SKEW)
        self._line = self._shifted(time_gain * error_s)
        self._skew_variance -= skew_gain * self._covariance
        self._covariance *= 1 - time_gain
        self._time_variance *= 1 - time_gain
        self._outliers = 0
        self._last_error_s -= time_gain * error_s

    def _step(self, error_s: float) -> None:
        """Move the line onto this window's measurement, keeping what is known of the slope."""
        self._line = self._shifted(error_s)
        self._time_variance, self._covariance = self.jitter_s**2, 0.0
        self._outliers, self._last_error_s = 0, 0.0

    def _doubt_slope(self, error_s: float) -> None:
        """Two small steps in one direction suggest that the slope is wrong."""
        last_s, last_error_s = self._last_step
        since_s = self._line.time_s - last_s
        if since_s > 0 and error_s * last_error_s > 0:
            self._skew_variance += (error_s / since_s) ** 2
        self._last_step = self._line.time_s, error_s

    def _measure_jitter(self, error_s: float) -> None:
        # Differences between windows, so that an error in the line does not count as jitter.
        change_s = min(abs(error_s - self._last_error_s), _OUTLIER_JITTERS * self.jitter_s)
        jitter_s = self.jitter_s + (change_s - self.jitter_s) / _JITTER_WINDOWS
        self.jitter_s, self._last_error_s = max(jitter_s, _MIN_JITTER_S), error_s

    def _size_buffer(self, oldest_s: float) -> None:
        """Follow the median wait for a block, so bursts enlarge the buffer but stalls do not."""
        self.block_s = self._longest_s
        self._buffers_s.append(max(oldest_s, 2 * self._longest_s))  # A driver may skip a wake-up.
        if (count := len(self._buffers_s)) >= _STARTUP_WINDOWS:
            usual_s = sorted(self._buffers_s)[(count - 1) // 2]
            change_s = usual_s - self.buffer_s
            if not self.buffer_s or not -_BUFFER_SHRINKS_S < change_s < _BUFFER_GROWS_S:
                self.buffer_s = usual_s


class DriftControl:
    """Decides which input frames each output block plays.

    The ratio is that of the two measured clocks, plus a small correction for the error in the
    delay. The correction starts fast and slows down, because a changing ratio modulates the pitch.

    `lookahead` is how many input frames the resampler reads beyond the one that it plays.
    """

    def __init__(self, source: StreamClock, sink: StreamClock, lookahead: int) -> None:
        self._source, self._sink, self._lookahead = source, sink, lookahead
        self.margin_s = 0.0  # How much later than usual the input may come.
        self.locked = False
        self.jumped = False  # Whether this block does not continue from the previous one.
        self.position = 0.0  # The input frame at the start of this block.
        self.step = source.sample_rate / sink.sample_rate  # Input frames per output frame.
        self.needed = 0  # The number of input frames that this block depends on.
        self.delay_s = 0.0  # From the input's timing to the output's.
        self.dropouts = 0  # Beyond those that the drivers report.
        self._next_position = 0.0
        self._time_constant_s = _FASTEST_S

    @property
    def drift_ppm(self) -> float:
        """How much faster the input's clock runs than the output's."""
        return 1e6 * ((1 + self._sink.skew) / (1 + self._source.skew) - 1)

    def advance(self, frames: int) -> bool:
        """Plan the block that the output's clock has just counted. False means silence."""
        source, sink = self._source.timing, self._sink.timing
        was_locked, self.locked = self.locked, False
        if not (source and sink and self._source.buffer_s):
            return False
        target_s = self._source.buffer_s + _SAFETY_S + self._lookahead * source.frame_s
        target_s += self.margin_s
        start_s = sink.time_of(self._sink.frames - frames)
        position = self._next_position
        error_s = start_s - source.time_of(position) - target_s
        self.jumped = not was_locked or abs(error_s) > target_s
        if self.jumped:
            self.dropouts += was_locked
            position = round(source.frame_at(start_s - target_s))
            if position < self._next_position:  # Wait rather than play anything twice.
                return False
            self.step = sink.frame_s / source.frame_s
        else:
            self._steer(sink.frame_s / source.frame_s, error_s, frames * sink.frame_s)
        end = position + frames * self.step
        self.needed = math.ceil(end) + self._lookahead
        if self.needed >= self._source.frames:
            self.dropouts += not self.jumped
            return False
        self.position, self._next_position = position, end
        self.delay_s = start_s - source.time_of(position)
        self.locked = True
        return True

    def _steer(self, clock_step: float, error_s: float, block_s: float) -> None:
        tolerance_s = max(_TOLERANCE_S, self._source.jitter_s + self._sink.jitter_s)
        slowest_s = _SLOWEST_S / max(1.0, abs(error_s) / tolerance_s) ** 4
        if self._time_constant_s >= _SETTLED_S and abs(error_s) < _BUSY_S:
            slowest_s = max(slowest_s, _SETTLED_S)
        grown_s = self._time_constant_s * (1 + block_s / _SLOWING_S)
        self._time_constant_s = constant_s = max(min(grown_s, slowest_s), _FASTEST_S, 4 * block_s)
        wanted = clock_step * (1 + _clamp(error_s / constant_s, _MAX_CORRECTION))
        # Smoothing over a quarter of the time constant makes the loop critically damped.
        self.step += (wanted - self.step) * block_s / (constant_s / 4)


def _clamp(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
