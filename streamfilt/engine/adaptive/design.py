"""The adaptive highpass's method, its constants, and the layout of its state.

The audio is delayed by the look-ahead and passes through a Butterworth highpass of order 2. A
detector hears it undelayed, at about 4 kHz, and moves the cutoff once a *step* (about 1 ms):

1. It follows the power in four bands (`_BANDS`, `_ENVELOPES_MS`), and divides each envelope by
   the recent peak of the voice. So nothing depends on the level.
2. It measures how aperiodic the two upper bands are. A voice repeats within 3.5 to 18 ms, and
   wind does not. This is what protects a deep voice, whose power lies where the wind's does.
3. It multiplies powers of those figures into three scores (`_WEIGHTS`).
4. The odds for raising the cutoff are `burst` plus the harmonic sum of `wind` and `reach`, which
   is about the smaller of the two. Odds of 1 put the cutoff halfway up its range, in octaves.

The exponents and times were fitted by gradient descent to speech mixed with wind, pops and
thumps, and then rounded. `benchmarks/adaptive.py` scores the result.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

STREAM_LOOKAHEAD_MS = 5.0
FILE_LOOKAHEAD_MS = 15.0  # With more, the cutoff falls before a pop has passed.
MAX_LOOKAHEAD_MS = 100.0

# As in kernel/adaptive.h. The lags are at half the detector's rate: pitches of 55 to 285 Hz.
SAMPLES_PER_STEP = 4
SHORTEST_LAG = 7
LAGS = 30
PAST = SHORTEST_LAG + LAGS + 1

_MAX_DETECTOR_RATE = 4010  # A little over 44100 / 11.
_GLIDE_MS = 0.4
_WARM_UP_S = 10  # Five times the longest release.

# Each band's edges in Hz, and the order of its upper edge. The lower edge has order 2.
_BANDS = {
    "low": (20, 250, 4),  # Wind, and the fundamental of a voice.
    "voice": (220, 850, 4),  # The first formant.
    "thump": (6, 35, 2),  # Below any voice. The gentle edge lets it react in a few ms.
    "sub": (18, 45, 4),  # Slower, but deaf even to a very deep voice.
}
_APERIODICITY_WINDOWS_MS = {"low": 30, "voice": 10}
# Attack and release.
_ENVELOPES_MS = {
    "low": (1, 12),
    "voice": (1, 12),
    "thump": (1, 12),
    "sub": (1, 500),
    "floor": (1500, 60),  # The low band's aperiodic power. Only lasting noise builds it up.
    "peak": (1, 2000),  # The voice band, and a share of the low band for a hummed note.
}
# A score is the exponential of these weights times the logarithms of the envelopes and of the
# low band's aperiodicity, the voice band's aperiodicity itself, and 1.
_WEIGHTS = {
    #          low  voice thump  sub  floor  aperiodicity  1
    # Sudden aperiodic power below the voice: a pop or a thump.
    "burst": (0.0, -0.4, 0.7, 0.0, 0.0, 0.7, 0.0, 0.1),
    # Lasting aperiodic power that extends below the voice: there is wind.
    "wind": (0.0, -0.3, 0.0, 0.75, 1.5, 3.0, 0.0, 14.0),
    # How far up that wind covers the voice: further if it is strong above the sub band.
    "reach": (0.5, -0.3, 0.0, -1.0, 0.75, 0.75, 2.5, 1.7),
}  # fmt: skip

# A row of the trace: the cutoff, the scores, and the powers that the envelopes follow.
TRACE_FIELDS = ("cutoff_hz", *_WEIGHTS, *_ENVELOPES_MS)

Records = NDArray[np.void]


def _record(**shapes: int | tuple[int, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()])


_TUNING = _record(
    sections=(3, 5, 4), decay=2, attack=6, release=6, weights=(3, 8), radians_per_hz=(), glide=()
)
_CHANNEL = _record(
    resting_hz=(), log_range=(), cutoff_hz=(), target=(), gains=3, integrators=(2, 2),
    sum=(), ramp=(), last_ramp=(), decimated=SAMPLES_PER_STEP, sections=(3, 2, 4),
    past=(PAST, 2), energy=(PAST, 2), correlation=(LAGS, 2), envelopes=6,
)  # fmt: skip


@dataclass(frozen=True)
class AdaptiveDesign:
    """An adaptive highpass for one sample rate and channel count.

    `cutoffs_hz` has each channel's resting cutoff, or 0 for a channel that is only delayed.
    Unless `per_channel` is set, the filtered channels share one detector.

    With `lanes`, a block holds all the channels three times, and the detector hears the first
    set. That set gets the highpass H. On the same moving cutoff, the second gets the allpass A
    that has H's poles, and the third A |H|^2. The second less the third is what H removes.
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
        """Return the constants for this sample rate, as one record."""
        frame_ms = 1000 / self.sample_rate
        step_ms, rate = self.step_frames * frame_ms, self.sample_rate / self.decimation
        bands = [_band(low / rate, high / rate, order) for low, high, order in _BANDS.values()]
        decay = np.exp(-step_ms / np.array([*_APERIODICITY_WINDOWS_MS.values()]))
        attack, release = -np.expm1(-step_ms / np.transpose([*_ENVELOPES_MS.values()]))
        weights = np.array([*_WEIGHTS.values()])
        # The ends of the sensitivity's range divide and multiply the odds by ten.
        weights[:, -1] += (2 * self.sensitivity - 1) * math.log(10)
        radians_per_hz, glide = math.pi / self.sample_rate, -math.expm1(-frame_ms / _GLIDE_MS)
        fields = np.transpose(bands, (1, 2, 0)), decay, attack, release, weights
        return np.array([(*fields, radians_per_hz, glide)], _TUNING)

    def initial_state(self) -> Records:
        """Return a record for each column of a block, at rest and in silence."""
        resting_hz = np.array(self.cutoffs_hz * (3 if self.lanes else 1), float)
        state = np.zeros(len(resting_hz), _CHANNEL)
        state["resting_hz"] = state["cutoff_hz"] = resting_hz
        state["log_range"] = np.log(self.max_cutoff_hz / np.where(resting_hz, resting_hz, 1))
        state["target"] = np.tan(np.pi * resting_hz / self.sample_rate)
        state["gains"] = state["target"][:, None]
        return state


def _band(low: float, high: float, order: int) -> list[list[float]]:
    """Return three Butterworth sections as b0 b1 b2 a1 a2. The edges are shares of the rate."""

    def section(edge: float, angle: float, *, highpass: bool = False) -> list[float]:
        # Only at sample rates too low for speech does an edge have to be lowered.
        g, damping = math.tan(math.pi * min(edge, 0.45)), 2 * math.cos(angle)
        numerator = (1, -2, 1) if highpass else (g * g, 2 * g * g, g * g)
        row = *numerator, 2 * g * g - 2, 1 - g * damping + g * g
        return [value / (1 + g * damping + g * g) for value in row]

    upper = [section(high, math.pi * k / (2 * order)) for k in range(1, order, 2)]
    unchanged = [[1.0, 0.0, 0.0, 0.0, 0.0]] * (2 - len(upper))
    return [section(low, math.pi / 4, highpass=True), *upper, *unchanged]
