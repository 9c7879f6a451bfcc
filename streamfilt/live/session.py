"""The parent's view of one run of the audio process, from opening its devices to its exit."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilt.config import Config
from streamfilt.engine import Plan
from streamfilt.engine.removed import prepare_lanes
from streamfilt.errors import DeviceError
from streamfilt.live.audio_process import AudioProcess
from streamfilt.live.protocol import Connect, Format, Offer, Removed, Start, Started, StreamRequest
from streamfilt.live.shared import (
    BUSY_NS,
    DRIFT_PPM,
    DROPOUTS,
    LATENCY_S,
    LINKED,
    NONFINITE,
    OUTPUT_LOST,
    PIPE_IS_READ,
    PROGRESS,
    READY,
    Samples,
    SharedAudio,
)

_START_TIMEOUT_S = 10.0
_STALL_S = 1.5
_PLUGIN_STALL_S = 2.5  # PulseAudio can pause for 2 s after a dropout, and then carries on.
_STALL_LATENCIES = 4
_LOAD_WINDOW_S = 0.5


class Counts(NamedTuple):
    dropouts: int = 0
    clips: int = 0
    nonfinite_samples: int = 0


def removed_plan(config: Config, audio: Format) -> Plan:
    """Design the filters that play what `config` removes."""
    return prepare_lanes(config, *audio)


class Session:
    """The constructor returns once audio flows. `design` makes the plan for the offered format."""

    def __init__(
        self, request: StreamRequest, design: Callable[[Offer], Plan], cancelled: Callable[[], bool]
    ) -> None:
        self.sleeping, self.buffer_s = False, request.buffer_s
        self.process = process = AudioProcess(cancelled)
        try:
            self.offer = offer = process.ask(request, Offer)
            self._plan = plan = design(offer)
            self.shared = SharedAudio(process.memory, offer.format)
            process.ask(Start(plan, process.memory), Started)
            self._resampled = [p for p in (offer.output, offer.virtual_mic) if p and p.resampled]
            self._expect_progress()
            process.wait_until(self._has_started)
        except BaseException:
            process.close()
            raise
        self.load = 0.0
        self._clips = self._collected = 0
        self._load_start = (0, 0)

    def _expect_progress(self) -> None:
        # Each stream's count of blocks, and when that last changed.
        self._progress = [(0, time.monotonic())] * (1 + len(self._resampled))

    def _has_started(self) -> bool:
        self.process.check()
        self._check_progress(_START_TIMEOUT_S)
        return self.shared.counters[READY] > 0

    @property
    def counts(self) -> Counts:
        counters = self.shared.counters
        return Counts(counters[DROPOUTS], self._clips, counters[NONFINITE])

    @property
    def latency_s(self) -> float | None:
        """The delay from the input to the output, or None if it is unknown."""
        devices_s = self._gauge(LATENCY_S)
        filter_s = self._plan.latency_frames / self.offer.format.sample_rate
        return None if devices_s is None else devices_s + filter_s

    @property
    def adaptive_cutoffs_hz(self) -> tuple[float, ...]:
        """For each adaptive stage that is enabled, the highest cutoff among its channels."""
        stages = self._plan.source.get().stages if self._plan.source else ()
        cutoffs_hz = dict(enumerate(self.shared.cutoffs_hz.tolist(), 1))
        return tuple(
            max(float(stage.cutoff_hz), *(cutoffs_hz[c] for c in stage.channels or cutoffs_hz))
            for stage in stages
            if stage.type == "adaptive" and stage.enabled
        )

    @property
    def drift_ppm(self) -> float | None:
        """How much faster the input's clock runs than the output's, or None on one clock."""
        return self._gauge(DRIFT_PPM)

    def _gauge(self, index: int) -> float | None:
        value = self.shared.gauges[index]
        return None if math.isnan(value) else value

    @property
    def output_lost(self) -> bool:
        """Whether the offer's optional output has gone."""
        return self.shared.counters[OUTPUT_LOST] > 0

    @property
    def is_linked(self) -> bool:
        """Whether a program is linked to the virtual microphone. This counts JACK clients too."""
        return self.shared.counters[LINKED] > 0

    def feed_pipe(self, on: bool) -> None:
        self.shared.counters[PIPE_IS_READ] = on

    def connect(self, on: bool = True) -> None:
        """Release the devices, or open them again with the current `buffer_s`."""
        self.process.update(Connect(on, self.buffer_s))
        self.sleeping, self.load = not on, 0.0
        self._expect_progress()

    def update(self, plan: Plan) -> None:
        """Fade to another filter."""
        self._plan = plan
        self.process.update(plan)

    def play_removed(self, plan: Plan | None) -> None:
        """Fade the monitor output to a plan from `removed_plan`, or back to the filter."""
        self.process.update(Removed(plan))

    def check(self) -> None:
        """Raise an error if any stream has stopped."""
        self.process.check()
        if self.sleeping:
            return
        stall_s = _PLUGIN_STALL_S if self.offer.uses_plugin else _STALL_S
        self._check_progress(max(stall_s, _STALL_LATENCIES * (self.latency_s or 0)))

    def _check_progress(self, timeout_s: float) -> None:
        now, idle_s = time.monotonic(), []
        for stream, (last_blocks, changed_at) in enumerate(self._progress):
            blocks = self.shared.counters[PROGRESS + stream]
            if blocks != last_blocks or (stream == 1 and self.output_lost):
                self._progress[stream] = blocks, (changed_at := now)
            idle_s.append(now - changed_at)
        if (longest_s := max(idle_s)) <= timeout_s:
            return
        if idle_s[0] > timeout_s / 2:  # Without input, the outputs make no progress either.
            raise DeviceError("the audio has stopped: the device is gone or its process stalled")
        name = self._resampled[idle_s.index(longest_s) - 1].device.name
        raise DeviceError(
            f"the audio has stopped: the output device '{name}' is gone or has no steady clock"
        )

    def collect(self) -> tuple[Samples, int]:
        """Update the meters; return the output since the last call and the frames lost."""
        samples, stop = self.shared.output_since(self._collected)
        lost, self._collected = stop - self._collected - len(samples), stop
        self._clips += int(np.count_nonzero(np.abs(samples) > 1))
        busy_ns = self.shared.counters[BUSY_NS]
        played_s = (stop - self._load_start[0]) / self.offer.format.sample_rate
        if played_s >= _LOAD_WINDOW_S:
            self.load = (busy_ns - self._load_start[1]) / 1e9 / played_s
            self._load_start = stop, busy_ns
        return samples, lost
