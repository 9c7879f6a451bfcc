"""Finding wind, pops and thumps, with the adaptive highpass's detector.

The filter must decide at once, and rising in a pause does no harm. An event has to matter. So the
detector's trace is averaged into slices of about 32 ms, and each slice is judged against the
seconds before and after it.
"""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from streamfilt.engine.adaptive import TRACE_FIELDS, AdaptiveDesign, AdaptiveFilter
from streamfilt.engine.backends import Floats

Kind = Literal["wind", "burst"]
Array = NDArray[np.float64]

_MIN_SAMPLE_RATE = 4000
_SAMPLES_PER_CHUNK = 1 << 18
_STEPS_PER_SLICE = 32
_FIELDS = [TRACE_FIELDS.index(name) for name in ("burst", "wind", "low", "voice", "sub", "floor")]
_QUIETEST_POWER = 1e-6  # -60 dBFS
_STRONG_POWER = 1e-4  # -40 dBFS

# Lengths, in slices. A window reaches this far to each side.
_SYLLABLE = 4
_GUST = 12
_HUM = 30
_SURROUNDINGS = 250
_CONTEXT = _SURROUNDINGS + _GUST
_BATCH = 4 * _CONTEXT
_LONGEST_GAP: dict[Kind, int] = {"wind": 24, "burst": 3}
_SHORTEST: dict[Kind, int] = {"wind": 20, "burst": 1}


@dataclass(frozen=True)
class Event:
    """A stretch of wind, or a pop or a thump.

    Attributes
    ----------
    kind : {"wind", "burst"}
        A burst is a pop or a thump.
    start_s, end_s : float
        Seconds from the start of the recording, accurate to about 0.05 for a burst.
    channels : tuple of int
        Where it was found, counted from 1.
    level_dbfs : float
        The RMS level from 20 to 250 Hz during the event, on the loudest of those channels.

    Examples
    --------
    >>> Event("burst", 2.0, 2.1, (1,), -12.5).kind
    'burst'
    """

    kind: Kind
    start_s: float
    end_s: float
    channels: tuple[int, ...]
    level_dbfs: float


@dataclass
class _Run:
    """Slices of one kind on one channel, with only short gaps between them."""

    start: int
    end: int
    count: int = 0
    energy: float = 0.0


class EventFinder:
    """Lists the events in a recording, which is fed in order and in blocks of any size.

    Apart from the events themselves, it keeps under a minute of slices.
    """

    def __init__(self, sample_rate: float, channels: int) -> None:
        # No audio is needed, so the cutoff does not matter.
        design = AdaptiveDesign(sample_rate, (40.0,) * channels, lookahead_ms=0, per_channel=True)
        self._detector = AdaptiveFilter(design) if sample_rate >= _MIN_SAMPLE_RATE else None
        self._started = False
        self._slice_s = _STEPS_PER_SLICE * design.step_frames / sample_rate
        self._steps = np.empty((0, channels, len(TRACE_FIELDS)), np.float32)
        self._slices = np.empty((0, channels, len(_FIELDS)))
        self._first = self._judged = 0  # The first slice kept, and the next to judge.
        self._runs: dict[tuple[Kind, int], list[_Run]] = {}

    def feed(self, block: Floats) -> None:
        """Take the next frames, as floats of shape (frames, channels)."""
        if self._detector is None:
            return
        size = max(1, _SAMPLES_PER_CHUNK // self._detector.design.channels)
        for start in range(0, len(block), size):
            chunk = np.require(block[start : start + size], block.dtype.char, ["C", "A"])
            if not self._started:  # An offset that was always there is no thump.
                self._detector.settle(chunk[0])
                self._started = True
            trace = self._detector.new_trace(len(chunk))
            self._detector.process(chunk, None, trace)
            self._add_steps(trace)

    def events(self) -> tuple[Event, ...]:
        """Return the events so far, by their start. More audio may be fed afterwards."""
        runs = copy.deepcopy(self._runs)
        self._judge(self._first + len(self._slices), runs)
        found = sorted(
            (run.start, run.end, kind, channel + 1, run.energy / run.count)
            for (kind, channel), each in runs.items()
            for run in each
            if run.count >= _SHORTEST[kind]
        )
        events: list[Event] = []
        latest: dict[Kind, int] = {}
        for start, end, kind, channel, power in found:
            start_s, end_s = round(start * self._slice_s, 3), round(end * self._slice_s, 3)
            event = Event(kind, start_s, end_s, (channel,), round(10 * math.log10(power), 1))
            if kind in latest and event.start_s <= events[latest[kind]].end_s:
                events[latest[kind]] = _joined(events[latest[kind]], event)
            else:
                latest[kind] = len(events)
                events.append(event)
        return tuple(events)

    def _add_steps(self, trace: NDArray[np.float32]) -> None:
        steps = np.concatenate([self._steps, trace])
        whole = len(steps) - len(steps) % _STEPS_PER_SLICE
        self._steps = steps[whole:].copy()
        by_slice = steps[:whole].reshape(-1, _STEPS_PER_SLICE, *steps.shape[1:])
        self._slices = np.concatenate([self._slices, by_slice.mean(1, float)[..., _FIELDS]])
        ready = self._first + len(self._slices) - _CONTEXT
        if ready - self._judged >= _BATCH:
            self._judge(ready, self._runs)
            self._slices = self._slices[-2 * _CONTEXT :]
            self._first, self._judged = ready - _CONTEXT, ready

    def _judge(self, end: int, runs: dict[tuple[Kind, int], list[_Run]]) -> None:
        """Add the slices that have not been judged, up to number `end`, to the runs."""
        if end == self._judged:
            return
        wanted = slice(self._judged - self._first, end - self._first)
        for channel in range(self._slices.shape[1]):
            columns = self._slices[:, channel].T.copy()
            for kind, marks in _classify(columns).items():
                mine = runs.setdefault((kind, channel), [])
                for index in np.flatnonzero(marks[wanted]).tolist():
                    number = self._judged + index
                    if not mine or number - mine[-1].end > _LONGEST_GAP[kind]:
                        if mine and mine[-1].count < _SHORTEST[kind]:
                            mine.pop()
                        mine.append(_Run(number, number))
                    mine[-1].end = number + 1
                    mine[-1].count += 1
                    mine[-1].energy += float(columns[2, wanted.start + index])


def _around(values: Array, reach: int, statistic: Callable[..., Array]) -> Array:
    """Return a statistic of the window around each value. The ends are mirrored."""
    windows = sliding_window_view(np.pad(values, reach, "symmetric"), 2 * reach + 1)
    return statistic(windows, axis=1)


def _classify(columns: Array) -> dict[Kind, NDArray[np.bool_]]:
    """Mark one channel's slices. All but the two scores are powers."""
    burst_score, wind_score, low, voice, sub, aperiodic = columns
    # Noise dips often, and hum never does.
    hum = _around(_around(sub, _HUM, np.min), _HUM, np.max)
    loudest_voice = _around(_around(voice, _SYLLABLE, np.mean), _SURROUNDINGS, np.max)
    mean, median = _around(sub, _GUST, np.mean), _around(sub, _GUST, np.median)
    # Wind comes in gusts, or is strong above the sub band too. The rumble of traffic is neither.
    gusty = mean > 4 * _around(mean, _SURROUNDINGS, np.min)
    strong = _around(aperiodic, _GUST, np.median) > np.maximum(mean, _STRONG_POWER)
    wind = (
        (_around(wind_score, _GUST, np.median) > 2)
        & (median > 0.005 * loudest_voice)
        & (median > 2 * hum)
        & (median > 0.4 * mean)  # Not a row of bursts.
        & (gusty | strong)
    )
    noise = sub - 2 * hum
    burst = (burst_score > 0.3) & (noise > 0.15 * loudest_voice) & (noise > 15 * median) & ~wind
    audible = low > _QUIETEST_POWER
    return {"wind": wind & audible, "burst": burst & audible}


def _joined(first: Event, second: Event) -> Event:
    channels = tuple(sorted({*first.channels, *second.channels}))
    end_s, level_dbfs = max(first.end_s, second.end_s), max(first.level_dbfs, second.level_dbfs)
    return Event(first.kind, first.start_s, end_s, channels, level_dbfs)


def wind_seconds(events: Iterable[Event]) -> float:
    """Return for how long there is wind on any channel, given one recording's events."""
    return sum(event.end_s - event.start_s for event in events if event.kind == "wind")
