"""From a list of stages to the sections that each channel runs through."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamfilt.design.checks import check_sample_rate, refusal
from streamfilt.design.filters import design_filter
from streamfilt.design.result import Design
from streamfilt.design.sections import Complexes, Floats, response
from streamfilt.errors import DesignError, Problem

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from streamfilt.config import Stage


class Route(NamedTuple):
    """Channels, counted from 0, that share a cascade: (n, 6) rows with a0 = 1, perhaps none."""

    channels: tuple[int, ...]
    sos: Floats


class Chain(NamedTuple):
    """Every channel's cascade. A channel is in exactly one route."""

    routes: tuple[Route, ...]
    sample_rate: float

    def response(self, frequencies_hz: ArrayLike, channel: int = 0) -> Complexes:
        """The complex response of one channel, counted from 0."""
        for route in self.routes:
            if channel in route.channels:
                return response(route.sos, frequencies_hz, self.sample_rate)
        raise IndexError(f"the chain has no channel {channel}")


def design_chain(stages: Sequence[Stage], sample_rate: float, channels: int) -> Chain:
    """Design the enabled stages. One `DesignError` lists all that fail, a line each."""
    designs = design_stages(stages, sample_rate, channels)
    routes = (
        Route(members, np.concatenate([np.empty((0, 6)), *(designs[i].sos for i in indexes)]))
        for indexes, members in group_channels(stages, channels).items()
    )
    return Chain(tuple(routes), sample_rate)


def design_stages(stages: Sequence[Stage], sample_rate: float, channels: int) -> dict[int, Design]:
    """The design of each enabled stage, by its index."""
    check_sample_rate(sample_rate)
    designs, lines, problems = {}, [], []
    for index, stage in enumerate(stages):
        if not stage.enabled:
            continue
        try:
            _check_channels(stage, channels)
            designs[index] = design_filter(stage, sample_rate)
        except DesignError as error:
            lines.append(f"stage {index + 1}: {error}")
            problems += [Problem(("stages", index, *p.path), p.message) for p in error.problems]
    if lines:
        raise DesignError("\n".join(lines), tuple(problems))
    return designs


def group_channels(
    stages: Sequence[Stage], channels: int
) -> dict[tuple[int, ...], tuple[int, ...]]:
    """The channels, from 0, that go through each combination of stage indexes."""
    chosen = {i: frozenset(stage.channels or ()) for i, stage in enumerate(stages) if stage.enabled}
    if not any(chosen.values()):
        return {tuple(chosen): tuple(range(channels))}
    groups: dict[tuple[int, ...], list[int]] = {}
    for channel in range(channels):
        indexes = tuple(i for i, only in chosen.items() if not only or channel + 1 in only)
        groups.setdefault(indexes, []).append(channel)
    return {indexes: tuple(members) for indexes, members in groups.items()}


def _check_channels(stage: Stage, channels: int) -> None:
    if stage.channels and max(stage.channels) > channels:
        has = "1 channel; choose" if channels == 1 else f"{channels} channels; choose from 1 to"
        raise refusal(
            "channels",
            f"channels has {max(stage.channels)}, but the audio has {has} {channels}.",
        )
