"""A config's stages with their designs. Tables, plots and exports are made from this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamfilt.config import PassFilter
from streamfilt.design.chain import design_stages, group_channels
from streamfilt.design.checks import as_edges
from streamfilt.design.filters import notch_frequencies
from streamfilt.design.result import Design
from streamfilt.design.sections import Floats, decibels

if TYPE_CHECKING:
    from streamfilt.config import Stage

OTHER_CHANNELS = "other channels"
FAMILY_NAMES = {
    "butterworth": "Butterworth",
    "chebyshev1": "Chebyshev I",
    "chebyshev2": "Chebyshev II",
    "elliptic": "Elliptic",
    "bessel": "Bessel",
    "linkwitz-riley": "Linkwitz-Riley",
}


class Requirement(NamedTuple):
    """One edge of a specification: the limit that was asked, and the level that was reached."""

    band: str  # "passband" or "stopband"
    frequency_hz: float
    asked_db: float
    reached_db: float


class DesignedStage(NamedTuple):
    number: int  # Counted from 1, as in the config.
    stage: Stage
    design: Design

    @property
    def title(self) -> str:
        if isinstance(self.stage, PassFilter):
            return f"{FAMILY_NAMES[self.stage.family]} {self.stage.type}"
        is_adaptive = self.stage.type == "adaptive"
        return "Adaptive highpass at rest" if is_adaptive else self.stage.type.capitalize()

    @property
    def corners_hz(self) -> Sequence[float]:
        """The cutoffs, or the notches."""
        if self.stage.type == "notch":
            return notch_frequencies(self.stage)
        return as_edges(self.design.cutoff_hz)

    @property
    def features_hz(self) -> Sequence[float]:
        """Where the response changes: the corners, or for given sections the poles' frequencies."""
        if self.stage.type != "sections":
            return self.corners_hz
        poles, rate = self.design.poles, self.design.sample_rate
        frequencies_hz = np.abs(np.log(poles[poles != 0])) * rate / (2 * np.pi)
        return [float(hz) for hz in frequencies_hz if hz < rate / 2]

    @property
    def requirements(self) -> list[Requirement]:
        stage = self.stage
        if not isinstance(stage, PassFilter):
            return []
        bands = (
            ("passband", stage.passband_hz, stage.passband_loss_db),
            ("stopband", stage.stopband_hz, stage.stopband_attenuation_db),
        )
        return [
            Requirement(band, edge, -loss_db, float(decibels(self.design.response(edge))))
            for band, edges, loss_db in bands
            for edge in as_edges(edges)
            if loss_db is not None
        ]


class ChannelGroup(NamedTuple):
    """The stages that some channels, counted from 1, go through. No label means all channels."""

    label: str
    channels: tuple[int, ...]
    entries: tuple[DesignedStage, ...]

    @property
    def sos(self) -> Floats:
        """The sections. Without stages it is one identity section, so it is never empty."""
        parts = [entry.design.sos for entry in self.entries]
        return np.concatenate(parts) if parts else np.array([[1.0, 0, 0, 1, 0, 0]])


class Overview(NamedTuple):
    sample_rate: float
    channels: int | None  # None where the number is not known.
    entries: tuple[DesignedStage, ...]
    cascades: tuple[ChannelGroup, ...]

    @property
    def cascades_in_use(self) -> tuple[ChannelGroup, ...]:
        """The groups that have a stage, or all groups if none has."""
        return tuple(cascade for cascade in self.cascades if cascade.entries) or self.cascades

    def frequencies_hz(self, lowest_hz: float) -> Floats:
        """Return a sorted grid up to Nyquist that is dense around every peak and notch."""
        nyquist, hz_per_radian = self.sample_rate / 2, self.sample_rate / (2 * np.pi)
        parts = [np.geomspace(lowest_hz, nyquist, 1000), np.linspace(lowest_hz, nyquist, 1000)]
        pole_count = sum(len(entry.design.poles) for entry in self.entries)
        offsets = np.sinh(np.linspace(-4, 4, 41 if pole_count < 1000 else 3))
        for entry in self.entries:
            poles = entry.design.poles[entry.design.poles.imag > 0, None]
            parts.append((np.angle(poles) + (1 - np.abs(poles)) * offsets).ravel() * hz_per_radian)
            parts.append(np.angle(entry.design.zeros) * hz_per_radian * (1 - 1e-9))
        grid: Floats = np.unique(np.concatenate(parts, dtype=float))
        return grid[(grid >= lowest_hz) & (grid < nyquist)]


def make_overview(
    stages: Sequence[Stage], sample_rate: float, channels: int | None = None
) -> Overview:
    """Design the enabled stages, and group the channels by the stages that they go through."""
    # If the channel count is unknown, one extra channel stands for all that no stage names.
    named = max((max(stage.channels or (0,)) for stage in stages if stage.enabled), default=0)
    count = channels or named + 1
    entries = {
        index: DesignedStage(index + 1, stages[index], design)
        for index, design in design_stages(stages, sample_rate, count).items()
    }
    groups = group_channels(stages, count)
    cascades = []
    for indexes, members in groups.items():
        numbers = tuple(member + 1 for member in members)
        label = OTHER_CHANNELS if not channels and count in numbers else channel_list(numbers)
        chosen = tuple(entries[index] for index in indexes)
        cascades.append(ChannelGroup(label if len(groups) > 1 else "", numbers, chosen))
    cascades.sort(key=lambda cascade: cascade.label == OTHER_CHANNELS)
    return Overview(sample_rate, channels, tuple(entries.values()), tuple(cascades))


def one_channel(stages: Sequence[Stage], channel: int) -> list[Stage]:
    """Disable the stages that skip `channel`, counted from 1, and apply the rest to all."""
    return [
        stage.patched({"channels": None} if channel in stage.channels else {"enabled": False})
        if stage.channels
        else stage
        for stage in stages
    ]


def channel_list(numbers: Sequence[int]) -> str:
    return f"channel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
