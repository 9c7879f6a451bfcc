"""What a filter removes, as audio. `design/removed.py` explains the three lanes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.removed import LANES
from streamfilt.engine.backends import Floats
from streamfilt.engine.designer import Designer
from streamfilt.engine.plan import Plan, make_plan
from streamfilt.engine.processor import Processor

if TYPE_CHECKING:
    from streamfilt.config import Config

_SAMPLES_PER_CHUNK = 1 << 15


def prepare_lanes(
    config: Config, sample_rate: float, channels: int, *, offline: bool = False
) -> Plan:
    """Like `prepare`, but for three lanes of each channel."""
    designer = Designer(float(sample_rate), channels, config.per_channel, offline, lanes=True)
    plan = make_plan(config, designer)
    # What zero phase takes out has the same magnitude, but it always starts settled.
    return plan._replace(settled=True) if offline and config.output.zero_phase else plan


def into_lanes(block: Floats, out: Floats | None = None) -> Floats:
    """Copy frames of shape (frames, channels) into every lane."""
    channels = block.shape[1]
    out = np.empty((len(block), LANES * channels), block.dtype) if out is None else out
    # One column at a time is faster for few channels, and NumPy then allocates no buffers.
    for column in range(LANES * channels):
        out[:, column] = block[:, column % channels]
    return out


def removed_part(lanes: Floats, out: Floats | None = None) -> Floats:
    """Return what was removed, given the filtered lanes."""
    channels = lanes.shape[1] // LANES
    out = np.empty((len(lanes), channels), lanes.dtype) if out is None else out
    for channel in range(channels):
        allpass, kept = lanes[:, channels + channel], lanes[:, 2 * channels + channel]
        np.subtract(allpass, kept, out=out[:, channel])
    return out


class RemovedProcessor:
    """Runs a plan from `prepare_lanes` on a live stream of float32, without allocating."""

    def __init__(self, plan: Plan) -> None:
        self._processor = Processor(plan, plan.sample_rate, plan.channels)
        self._processor.preallocate()
        self._lanes = np.empty((max(_SAMPLES_PER_CHUNK // plan.channels, 1), plan.channels), "f4")
        self._lanes.fill(0)  # Avoids page faults on the audio thread.

    def update(self, plan: Plan) -> None:
        """Crossfade to another plan from `prepare_lanes`."""
        self._processor.update(plan)

    def process(self, block: Floats, out: Floats) -> None:
        """Write what is removed from `block`, of shape (frames, channels), to `out`."""
        for start in range(0, len(block), len(self._lanes)):
            part = slice(start, start + len(self._lanes))
            lanes = self._lanes[: len(out[part])]
            self._processor.process(into_lanes(block[part], lanes), out=lanes)
            removed_part(lanes, out[part])
