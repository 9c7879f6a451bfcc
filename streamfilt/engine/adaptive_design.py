"""The adaptive highpass's constants, and the layout of its state, for one sample rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

STREAM_LOOKAHEAD_MS = 5.0
FILE_LOOKAHEAD_MS = 15.0
MAX_LOOKAHEAD_MS = 100.0

TRACE_FIELDS = ("cutoff_hz", "noise", "voice", "low")

SAMPLES_PER_STEP = 4
_MAX_DETECTOR_RATE = 4010
_WARM_UP_S = 8

Records = NDArray[Any]


def _record(**shapes: int | tuple[int, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()])


TUNING = _record(
    sections=(3, 5, 4), radians_per_hz=(), max_cutoff_hz=(), glide=(), sub_rate=(), window_rate=(),
    noise_rate=(), attack_rate=(), release_rate=(), memory_rate=(), threshold=(),
)  # fmt: skip
CHANNEL = _record(
    resting_hz=(), cutoff_hz=(), target=(), halfway=(), gain=(), integrators=4, sum=(), ramp=(),
    last_ramp=(), decimated=4, sections=(3, 2, 4), past=33, difference=26, sub=(), low=(),
    window=(), voice=(), memory=(), noise=(),
)  # fmt: skip


@dataclass(frozen=True)
class AdaptiveDesign:
    """An adaptive highpass for one sample rate and channel count.

    `cutoffs_hz` has each channel's resting cutoff, or 0 for a channel that is only delayed.
    """

    sample_rate: float
    cutoffs_hz: tuple[float, ...]
    max_cutoff_hz: float = 500
    sensitivity: float = 0.5
    lookahead_ms: float = STREAM_LOOKAHEAD_MS
    per_channel: bool = False
    lanes: bool = False

    @property
    def channels(self) -> int:
        return len(self.cutoffs_hz)

    @property
    def latency_frames(self) -> int:
        return int(self.lookahead_ms * self.sample_rate / 1000)

    @property
    def warm_up_frames(self) -> int:
        return int(_WARM_UP_S * self.sample_rate)

    @property
    def decimation(self) -> int:
        return math.ceil(self.sample_rate / _MAX_DETECTOR_RATE)

    @property
    def step_frames(self) -> int:
        return SAMPLES_PER_STEP * self.decimation

    def tuning(self) -> Records:
        rate = self.sample_rate / self.decimation
        step_ms = 1000 * SAMPLES_PER_STEP / rate

        def section(kind: str, hz: float, q: float) -> list[float]:
            g = math.tan(math.pi * min(hz / rate, 0.45))
            top = (g * g, 2 * g * g, g * g) if kind == "low" else (1, -2, 1)
            return [x / (1 + g / q + g * g) for x in (*top, 2 * g * g - 2, 1 - g / q + g * g)]

        bands = [
            [("high", 15, 0.707), ("low", 48, 0.541), ("low", 48, 1.307)],
            [("high", 15, 0.707), ("low", 250, 0.541), ("low", 250, 1.307)],
            [("high", 250, 0.541), ("high", 250, 1.307), ("low", 1500, 0.707)],
        ]
        tuning = np.zeros(1, TUNING)
        for band, sections in enumerate(bands):
            tuning["sections"][0, :, :, band] = [section(*row) for row in sections]
        tuning["radians_per_hz"] = math.pi / self.sample_rate
        tuning["max_cutoff_hz"] = self.max_cutoff_hz
        tuning["glide"] = -math.expm1(-1000 / self.sample_rate)
        times = {"sub": 3, "window": 40, "noise": 5, "attack": 2, "release": 13, "memory": 2000}
        for name, ms in times.items():
            tuning[f"{name}_rate"] = -math.expm1(-step_ms / ms)
        tuning["threshold"] = 0.031 * 10 ** (2 * (0.5 - self.sensitivity))
        return tuning

    def initial_state(self) -> Records:
        state = np.zeros(self.channels * (3 if self.lanes else 1), CHANNEL)
        state["resting_hz"] = state["cutoff_hz"] = np.resize(self.cutoffs_hz, len(state))
        gains = np.tan(np.pi * state["resting_hz"] / self.sample_rate)
        state["target"] = state["halfway"] = state["gain"] = gains
        return state
