"""Designs a list of stages, and groups the channels by the sections that they run through."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamfilt.design.checks import as_edges, check_sample_rate, design_error, refuse_auto
from streamfilt.design.filters import design_filter, fixed_highpass
from streamfilt.design.result import Design
from streamfilt.design.sections import Complexes, Floats, response
from streamfilt.errors import DesignError, Problem

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from streamfilt.config import Stage


class Route(NamedTuple):
    """A group of channels that run through the same sections.

    Attributes
    ----------
    channels : tuple of int
        The channels, counted from 0.
    sos : ndarray
        The sections, of shape (n, 6) with a0 = 1. n is 0 if the channels pass unchanged.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> (route,) = design_chain([Highpass(cutoff_hz=80)], 48000, 2).routes
    >>> route.channels, route.sos.shape
    ((0, 1), (2, 6))
    """

    channels: tuple[int, ...]
    sos: Floats


class Chain(NamedTuple):
    """The sections of every channel, as returned by `design_chain`.

    Attributes
    ----------
    routes : tuple of Route
        Each channel belongs to exactly one route.
    sample_rate : float
        The sample rate that the sections were designed for, in Hz.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> chain = design_chain([Highpass(cutoff_hz=80, channels=[2])], 48000, 3)
    >>> [route.channels for route in chain.routes]
    [(0, 2), (1,)]
    """

    routes: tuple[Route, ...]
    sample_rate: float

    def response(self, frequencies_hz: ArrayLike, channel: int = 0) -> Complexes:
        """Compute the frequency response of one channel.

        Parameters
        ----------
        frequencies_hz : array_like
            The frequencies to evaluate, in Hz.
        channel : int, default 0
            The channel, counted from 0.

        Returns
        -------
        ndarray
            The complex response, in the shape of `frequencies_hz`.

        Raises
        ------
        IndexError
            If the chain has no such channel.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> chain = design_chain([Highpass(cutoff_hz=80)], 48000, 2)
        >>> abs(chain.response([80], channel=1)).round(3)
        array([0.707])
        """
        for route in self.routes:
            if channel in route.channels:
                return response(route.sos, frequencies_hz, self.sample_rate)
        raise IndexError(f"the chain has no channel {channel}")


def design_chain(stages: Sequence[Stage], sample_rate: float, channels: int) -> Chain:
    """Design the enabled stages for every channel.

    Parameters
    ----------
    stages : sequence of stages
        The stages, in the order in which they are applied. An `AdaptiveHighpass` gives the
        sections that it equals at rest.
    sample_rate : float
        The sample rate, in Hz.
    channels : int
        The number of channels in the audio.

    Returns
    -------
    Chain
        The sections of each channel.

    Raises
    ------
    DesignError
        If any stage cannot be designed. The message has one line for each such stage.

    Examples
    --------
    >>> from streamfilt import Highpass, Notch
    >>> chain = design_chain([Highpass(cutoff_hz=80), Notch(frequency_hz=50)], 48000, 1)
    >>> chain.routes[0].sos.shape
    (3, 6)
    """
    designs = design_stages(stages, sample_rate, channels)
    routes = (
        Route(members, np.concatenate([np.empty((0, 6)), *(designs[i].sos for i in indexes)]))
        for indexes, members in group_channels(stages, channels).items()
    )
    return Chain(tuple(routes), sample_rate)


def design_removed(stages: Sequence[Stage], sample_rate: float, channels: int) -> Chain:
    """Design the lowpass that plays only what a chain's highpass removes.

    Subtracting the highpass's output from its input would not do: the phase shift would let the
    passband through. If a channel has several highpasses, the highest one is matched.

    Parameters
    ----------
    stages : sequence of stages
        The chain. Only its enabled highpasses matter.
    sample_rate : float
        The sample rate, in Hz.
    channels : int
        The number of channels in the audio.

    Returns
    -------
    Chain
        For each channel, the lowpass of the same family, order and cutoff as its highpass. A
        channel without a highpass is silent.

    Raises
    ------
    DesignError
        If a stage or a matching lowpass cannot be designed.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> removed = design_removed([Highpass(cutoff_hz=80)], 48000, 1)
    >>> abs(removed.response([20, 80, 320])).round(3)
    array([1.   , 0.707, 0.004])
    """
    designs = design_stages(stages, sample_rate, channels)
    stages = [fixed_highpass(stage) if stage.type == "adaptive" else stage for stage in stages]
    routes = []
    for indexes, members in group_channels(stages, channels).items():
        sos = np.array([[0.0, 0, 0, 1, 0, 0]])
        if highpasses := [index for index in indexes if stages[index].type == "highpass"]:
            index = max(highpasses, key=lambda index: as_edges(designs[index].cutoff_hz))
            corner = {"cutoff_hz": designs[index].cutoff_hz, "order": designs[index].order}
            lowpass = stages[index].patched(corner).patched({"type": "lowpass"})
            sos = design_filter(lowpass, sample_rate).sos
        routes.append(Route(members, sos))
    return Chain(tuple(routes), sample_rate)


def design_stages(stages: Sequence[Stage], sample_rate: float, channels: int) -> dict[int, Design]:
    """Return the design of each enabled stage, keyed by its index."""
    check_sample_rate(sample_rate)
    refuse_auto(stages)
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
    """Map each combination of stage indexes to the channels, from 0, that go through it."""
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
        raise design_error(
            "channels",
            f"channels has {max(stage.channels)}, but the audio has {has} {channels}.",
        )
