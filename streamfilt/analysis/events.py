"""Finding wind, pops and thumps, with the adaptive highpass's detector."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamfilt.engine.adaptive import AdaptiveDesign, AdaptiveFilter
from streamfilt.engine.backends import Floats

_MIN_SAMPLE_RATE = 4000


@dataclass(frozen=True)
class Event:
    """A stretch of wind, or a pop or thump (a "burst"). Channels are counted from 1."""

    kind: Literal["wind", "burst"]
    start_s: float
    end_s: float
    channels: tuple[int, ...]
    level_dbfs: float


class EventFinder:
    """Lists the events in a recording, which is fed in order and in blocks of any size."""

    def __init__(self, sample_rate: float, channels: int) -> None:
        design = AdaptiveDesign(sample_rate, (40.0,) * channels, per_channel=True, lookahead_ms=0)
        self._detector = AdaptiveFilter(design) if sample_rate >= _MIN_SAMPLE_RATE else None
        self._step_s = design.step_frames / sample_rate
        self._steps = 0
        self._runs: list[list[list[float]]] = [[] for _ in range(channels)]

    def feed(self, block: Floats) -> None:
        if self._detector is None:
            return
        trace = self._detector.new_trace(len(block))
        self._detector.process(np.ascontiguousarray(block), None, trace)
        for step, channel in np.argwhere((trace[..., 0] > 300) & (trace[..., 1] > 1e-4)).tolist():
            runs, at = self._runs[channel], (self._steps + step) * self._step_s
            if not runs or at - runs[-1][1] > 0.25:
                runs.append([at, at, 0])
            runs[-1][1:] = at + self._step_s, max(runs[-1][2], float(trace[step, channel, 3]))
        self._steps += len(trace)

    def events(self) -> tuple[Event, ...]:
        """Return the events so far, by their start. More audio may be fed afterwards."""
        found = [
            Event(
                "wind" if end - start > 0.5 else "burst",
                round(start, 3),
                round(end, 3),
                (channel,),
                round(10 * float(np.log10(power)), 1),
            )
            for channel, runs in enumerate(self._runs, 1)
            for start, end, power in runs
        ]
        return tuple(sorted(found, key=lambda event: event.start_s))


def wind_seconds(events: Iterable[Event]) -> float:
    """Return for how long there is wind on any channel. The events are in order of their start."""
    seconds = reached = 0.0
    for event in events:
        if event.kind == "wind":
            seconds += max(0, event.end_s - max(event.start_s, reached))
            reached = max(reached, event.end_s)
    return seconds
