"""The numbers behind the panel's graph: the spectra of the audio, and the filter's curves."""

from collections.abc import Callable
from contextlib import suppress
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from streamfilt.config import Config, Stage
from streamfilt.design import Design, design_filter
from streamfilt.design.chain import group_channels
from streamfilt.errors import DesignError

LOWEST_HZ = 10.0
FLOOR_DB = -140.0
_BANDS = 320
_BAND_OCTAVES = 1 / 12
_WINDOW_S = 0.3
_MAX_FRAMES = 32768
_MAIN_LOBE_BINS = 4  # Of the Hann window. A narrower band would miss part of a sine.
_CURVE_POINTS = 500
_MAX_EXTRA_POINTS = 100


class SpectrumMeter:
    """Measures narrow bands on a logarithmic axis. A sine reads as its level in dBFS."""

    def __init__(self, sample_rate: float) -> None:
        self.sample_rate = sample_rate
        self.frames = min(_MAX_FRAMES, 2 ** round(np.log2(_WINDOW_S * sample_rate)))
        self.frequencies_hz = np.geomspace(LOWEST_HZ, sample_rate / 2, _BANDS)
        self._window = np.hanning(self.frames + 1)[:-1]
        # By Parseval, the one-sided bins of a full-scale sine sum to this.
        self._full_scale = self.frames * np.sum(self._window**2) / 4
        centres = self.frequencies_hz * self.frames / sample_rate
        widths = np.maximum(centres * np.log(2) * _BAND_OCTAVES, _MAIN_LOBE_BINS)
        self._edges = centres - widths / 2, centres + widths / 2

    def levels_db(self, audio: NDArray[np.float32]) -> NDArray[np.float64]:
        """Return the band levels at the end of `audio`, as the mean power of its channels."""
        recent = np.nan_to_num(audio[-self.frames :].T, posinf=0, neginf=0)
        if not recent.size:
            return np.full(_BANDS, FLOOR_DB)
        bins = np.fft.rfft(recent * self._window[-recent.shape[1] :], self.frames)
        power = np.mean(bins.real**2 + bins.imag**2, axis=0) / self._full_scale
        # Bin k covers k ± 1/2, so a band's power is the running sum's rise between its edges.
        running, borders = np.cumsum(power), np.arange(len(power)) + 0.5
        low, high = (np.interp(edge, borders, running) for edge in self._edges)
        levels: NDArray[np.float64] = 10 * np.log10(np.maximum(high - low, 10 ** (FLOOR_DB / 10)))
        return levels


class ChainCurve(BaseModel):
    """The whole chain, for the channels that go through the same stages."""

    channels: list[int] = Field(description="Counted from 1.")
    gain_db: list[float]


class StageCurve(BaseModel):
    """One stage alone, bypassed or not. A specification and "auto" show what was chosen."""

    order: int
    cutoff_hz: float | tuple[float, ...] | None
    gain_db: list[float]


class FrequencyResponse(BaseModel):
    """Each `gain_db` has a value for each of `frequencies_hz`, and none below -140 dB."""

    sample_rate: int
    frequencies_hz: list[float]
    curves: list[ChainCurve]
    stages: list[StageCurve | None] = Field(description="Null if it cannot be designed here.")


def frequency_response(
    config: Config, resolve: Callable[[Config], Config], sample_rate: int, channels: int
) -> FrequencyResponse:
    """Return the curves, with adaptive stages at rest. `resolve` replaces "auto" by numbers."""
    playing = resolve(config).stages
    # One "auto" stage can become several, or none.
    parts = [
        resolve(config.model_copy(update={"stages": (stage,)})).stages for stage in config.stages
    ]
    designs: dict[Stage, Design] = {}
    for stage in chain(playing, *parts):
        with suppress(DesignError):  # A bypassed stage need not be valid at this sample rate.
            designs[stage] = design_filter(stage, sample_rate)
    frequencies_hz = _frequencies(list(designs.values()), sample_rate)
    gains = {stage: _decibels(d.response(frequencies_hz)) for stage, d in designs.items()}
    flat = np.zeros(len(frequencies_hz))

    def alone(stages: tuple[Stage, ...]) -> StageCurve | None:
        if not stages or stages[0] not in designs:
            return None
        first = stages[0]
        same_channels = [stage for stage in stages[1:] if stage.channels == first.channels]
        total = sum((gains.get(s, flat) for s in same_channels if s.enabled), gains[first])
        design = designs[first]
        return StageCurve(order=design.order, cutoff_hz=design.cutoff_hz, gain_db=_rounded(total))

    return FrequencyResponse(
        sample_rate=sample_rate,
        frequencies_hz=frequencies_hz.tolist(),
        curves=[
            ChainCurve(
                channels=[channel + 1 for channel in members],
                gain_db=_rounded(sum((gains.get(playing[i], flat) for i in indexes), flat)),
            )
            for indexes, members in group_channels(playing, channels).items()
        ],
        stages=[alone(stages) for stages in parts],
    )


def _frequencies(designs: list[Design], sample_rate: int) -> NDArray[np.float64]:
    """Return a logarithmic grid plus the cutoffs and zeros, so that no narrow notch is missed."""
    grid = np.geomspace(LOWEST_HZ, sample_rate / 2, _CURVE_POINTS)
    extra: list[float] = []
    for design in designs:
        extra += np.ravel(design.cutoff_hz or []).tolist()
        extra += (np.angle(design.zeros) * sample_rate / (2 * np.pi)).tolist()
    inside = list(dict.fromkeys(hz for hz in extra if grid[0] < hz < grid[-1]))
    return np.unique(np.concatenate([grid, inside[:_MAX_EXTRA_POINTS]]).round(3))


def _decibels(response: NDArray[np.complex128]) -> NDArray[np.float64]:
    return 20 * np.log10(np.maximum(np.abs(response), np.finfo(np.float64).tiny))


def _rounded(gain_db: NDArray[np.float64]) -> list[float]:
    rounded: list[float] = np.maximum(gain_db, FLOOR_DB).round(2).tolist()
    return rounded
