"""What a stage must satisfy at a given sample rate, before and after it is designed."""

from __future__ import annotations

import cmath
import math
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.sections import Section, decibels, is_stable, response
from streamfilt.errors import DesignError, Problem

if TYPE_CHECKING:
    from collections.abc import Sequence

    from streamfilt.design.result import Design

TOLERANCE_DB = 0.001
# a1 and a2 together are off by up to two units in the last place, and so is their polynomial.
_LEAST_DENOMINATOR = 2 * math.ulp(1.0) / (10 ** (TOLERANCE_DB / 20) - 1)


def refusal(key: str, message: str) -> DesignError:
    return DesignError(message, (Problem((key,), message),))


def as_edges(value: float | tuple[float, ...] | None) -> tuple[float, ...]:
    """A frequency field's values, be they none, one or a band's two."""
    if value is None:
        return ()
    return value if isinstance(value, tuple) else (value,)


def written(value: float | tuple[float, ...]) -> str:
    """A value as a config would have it."""
    return f"[{', '.join(map(written, value))}]" if isinstance(value, tuple) else f"{value:.12g}"


def check_sample_rate(sample_rate: float) -> None:
    try:
        if 0 < sample_rate < math.inf:
            return
    except TypeError:
        pass
    raise DesignError(f"sample_rate is {sample_rate!r}; give a number of Hz above 0.")


def check_below_nyquist(
    key: str, value: float | tuple[float, ...] | None, sample_rate: float
) -> None:
    if value is not None and max(as_edges(value)) >= sample_rate / 2:
        raise refusal(
            key,
            f"{key} is {written(value)}, but the audio is sampled at {written(sample_rate)} Hz; "
            f"choose {'frequencies' if isinstance(value, tuple) else 'a frequency'} "
            f"below {written(sample_rate / 2)}.",
        )


def check_margins(sections: Sequence[Section]) -> None:
    """Raise `FloatingPointError` if rounding could move any pole's peak by over the tolerance."""
    for section in sections:
        nearest = cmath.rect(1, cmath.phase(max(section.poles, key=abs)))
        if not math.prod(abs(nearest - pole) for pole in section.poles) > _LEAST_DENOMINATOR:
            raise FloatingPointError("a pole lies too near the unit circle")


def check_levels(design: Design, limits: Sequence[tuple[float, float, float]]) -> None:
    """Raise `FloatingPointError` unless the rounded coefficients are sound and within `limits`.

    Each limit is a frequency in Hz, and the least and the most dB allowed there.
    """
    sos = design.sos
    if not (np.isfinite(sos).all() and is_stable(sos)):
        raise FloatingPointError("rounding makes it unstable")
    levels = decibels(response(sos, [limit[0] for limit in limits], design.sample_rate))
    for level, (frequency_hz, least, most) in zip(levels.tolist(), limits, strict=True):
        if not least - TOLERANCE_DB <= level <= most + TOLERANCE_DB:
            wanted = min(max(level, least), most)
            raise FloatingPointError(
                f"rounding leaves {level:.3f} dB at {frequency_hz:g} Hz in place of {wanted:.3f}"
            )


def beyond_float64(key: str, subject: str, cause: Exception, way_out: str) -> DesignError:
    """The refusal of a design that is right on paper but not in double precision."""
    reason = str(cause) if type(cause) is FloatingPointError else "its numbers go out of range"
    return refusal(key, f"{subject} is beyond double precision ({reason}); {way_out}.")
