"""What a filter removes, as audio. `design/removed.py` explains the three lanes."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.removed import LANES
from streamfilt.engine.alignment import filter_aligned
from streamfilt.engine.backends import Floats
from streamfilt.engine.designer import Designer
from streamfilt.engine.plan import Plan, make_plan
from streamfilt.engine.processor import Processor

if TYPE_CHECKING:
    from streamfilt.config import Config

_SAMPLES_PER_CHUNK = 1 << 15
_MIN_FRAMES_PER_CHUNK = 1024


def prepare_lanes(
    config: Config, sample_rate: float, channels: int, *, offline: bool = False
) -> Plan:
    """Like `prepare`, but for three lanes of each channel."""
    designer = Designer(float(sample_rate), channels, config.per_channel, offline, lanes=True)
    plan = make_plan(config, designer)
    # What zero phase takes out has the same magnitude, but it always starts settled.
    return plan._replace(settled=True) if offline and config.output.zero_phase else plan


def filter_removed(processor: Processor, blocks: Iterable[Floats]) -> Generator[Floats, None, None]:
    """Like `filter_aligned`, but yield what is removed. Each array is valid until the next."""
    frames = _frames_per_chunk(processor.channels)
    # Small arrays that are reused stay in the cache, and cause no page faults.
    lanes = np.empty((frames, processor.channels))
    out = np.empty((max(frames, processor.latency_frames), processor.channels // LANES))
    chunks = (block[n : n + frames] for block in blocks for n in range(0, len(block), frames))
    for result in filter_aligned(processor, (_into_lanes(chunk, lanes) for chunk in chunks)):
        yield _subtract_lanes(result, out)


def _frames_per_chunk(columns: int) -> int:
    return max(_SAMPLES_PER_CHUNK // columns, _MIN_FRAMES_PER_CHUNK)


def _into_lanes(block: Floats, lanes: Floats) -> Floats:
    # One column at a time is faster for few channels, and NumPy then allocates no buffers.
    lanes = lanes[: len(block)]
    for column in range(lanes.shape[1]):
        lanes[:, column] = block[:, column % block.shape[1]]
    return lanes


def _subtract_lanes(lanes: Floats, out: Floats) -> Floats:
    out, channels = out[: len(lanes)], out.shape[1]
    for channel in range(channels):
        allpass, kept = lanes[:, channels + channel], lanes[:, 2 * channels + channel]
        np.subtract(allpass, kept, out=out[:, channel])
    return out


class RemovedProcessor:
    """Runs a plan from `prepare_lanes` on a live stream of float32, without allocating."""

    def __init__(self, plan: Plan) -> None:
        self._processor = Processor(plan, plan.sample_rate, plan.channels)
        self._processor.preallocate()
        self._lanes = np.empty((_frames_per_chunk(plan.channels), plan.channels), np.float32)
        self._lanes.fill(0)  # Avoids page faults on the audio thread.

    def update(self, plan: Plan) -> None:
        """Crossfade to another plan from `prepare_lanes`."""
        self._processor.update(plan)

    def process(self, block: Floats, out: Floats) -> None:
        """Write what is removed from `block`, of shape (frames, channels), to `out`."""
        for start in range(0, len(block), len(self._lanes)):
            part = slice(start, start + len(self._lanes))
            lanes = _into_lanes(block[part], self._lanes)
            _subtract_lanes(self._processor.process(lanes, out=lanes), out[part])
