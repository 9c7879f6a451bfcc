"""The filters whose difference is what a chain removes.

Input minus output will not do: a filter H shifts the phase of what it keeps, so much of the
passband stays in the difference. Give both sides the same phase instead. For a section B / D, with
~ for reversed coefficients:

    allpass = D~ / D                      of magnitude 1
    kept    = (B / D) (B~ / D)            of magnitude |H|², and of the allpass's phase

This holds for a cascade of any sections, so allpass - kept has the magnitude 1 - |H|²: the share
of the power that the chain takes out at each frequency.

Each channel runs in three lanes: the real chain, which an adaptive stage listens to, the allpass,
and what is kept. Lane n of channel c is channel n * channels + c.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.chain import Chain, Route, design_chain, group_channels
from streamfilt.design.filters import design_filter
from streamfilt.design.sections import Floats, as_sos
from streamfilt.errors import DesignError, Problem

if TYPE_CHECKING:
    from streamfilt.config import PassFilter, Stage

LANES = 3

_UNEVEN_FAMILIES = ("chebyshev1", "elliptic", "bessel")
_FLAT = 1.06  # A response that stays below this, 0.5 dB, boosts nothing.


def design_lanes(stages: Sequence[Stage], sample_rate: float, channels: int) -> Chain:
    """Design all three lanes of every channel. It raises what `design_chain` does."""
    routes = list(design_chain(stages, sample_rate, channels).routes)
    for indexes, members in group_channels(stages, channels).items():
        parts = [np.empty((0, 6))]
        for index in indexes:
            try:
                parts.append(_removing_sections(stages[index], sample_rate))
            except DesignError as error:
                problem = Problem(("stages", index, "sos"), str(error))
                raise DesignError(f"stage {index + 1}: {error}", (problem,)) from None
        sos = np.concatenate(parts)
        allpass, mirrored = sos.take([5, 4, 3, 3, 4, 5], 1), sos.take([2, 1, 0, 3, 4, 5], 1)
        kept = np.stack([sos, mirrored], axis=1).reshape(-1, 6)
        routes.append(Route(tuple(channels + c for c in members), allpass))
        routes.append(Route(tuple(2 * channels + c for c in members), kept))
    return Chain(tuple(routes), sample_rate)


@lru_cache(maxsize=1024)
def _removing_sections(stage: Stage, sample_rate: float) -> Floats:
    """Return sections that remove what the stage does, and have a passband gain of 1."""
    if stage.type == "gain":
        return np.empty((0, 6))
    if stage.type == "sections":
        sos = design_filter(stage, sample_rate).sos
        sos[0, :3] /= _passband_gain(stage, sample_rate)
        return sos
    if stage.type == "notch" or stage.type == "adaptive":
        return design_filter(stage, sample_rate).sos
    return _without_ripple(stage, sample_rate)


def _without_ripple(stage: PassFilter, sample_rate: float) -> Floats:
    """Replace a passband that ripples or sags by a Butterworth's, as steep at the same cutoff.

    A ripple of 0.5 dB only colours a voice, but would leave it just 19 dB down.
    """
    from streamfilt.config.limits import MAX_ORDER
    from streamfilt.design import families
    from streamfilt.design.pass_filters import resolve
    from streamfilt.design.prototype import loss_db

    parameters, cutoffs_hz, _ = resolve(stage, sample_rate)
    first_order = 2 if stage.family == "linkwitz-riley" else 1
    if stage.family in _UNEVEN_FAMILIES or parameters.order == first_order:
        factors, step = families.prototype(parameters).factors, 1.0001
        slope = (loss_db(factors, step) - loss_db(factors, 1)) / (20 * math.log10(step))
        order = min(max(round(2 * slope), 2), MAX_ORDER)  # A Butterworth's slope is order / 2.
        parameters = parameters._replace(family="butterworth", order=order)
    return as_sos(families.design_sections(parameters, stage.type, cutoffs_hz, sample_rate))


def _passband_gain(stage: Stage, sample_rate: float) -> float:
    """Return the gain of given sections where they remove nothing: usually their peak."""
    design = design_filter(stage, sample_rate)
    grid_hz = np.geomspace(sample_rate / 5000, sample_rate / 2, 2000)
    gains = np.abs(design.response(grid_hz))
    resonances = design.response(np.abs(np.angle(design.poles)) * sample_rate / (2 * math.pi))
    peak = float(max(gains.max(), np.abs(resonances).max(initial=0)))
    if peak < _FLAT or np.mean(np.abs(gains - 1) < 0.03) < 0.2:
        return peak or 1.0
    if peak > math.sqrt(2):
        raise DesignError(
            f"the sections boost some frequencies by {20 * math.log10(peak):.1f} dB, so what they "
            "remove cannot be told from what they add; leave out the boost to hear it."
        )
    return 1.0
