"""Second-order sections, as poles and zeros and as arrays in SciPy's `sos` layout."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = "NDArray[np.float64]"
Complexes: TypeAlias = "NDArray[np.complex128]"
Roots: TypeAlias = tuple[complex, ...]

_SECTIONS_PER_PASS = 32  # Limits the memory needed to evaluate a long chain.


class Section(NamedTuple):
    """Up to two poles, the same number of zeros, and a gain. Complex roots come in pairs."""

    zeros: Roots
    poles: Roots
    gain: float

    def coefficients(self) -> tuple[float, ...]:
        """Return b0, b1, b2, 1, a1, a2."""
        b1, b2 = _expand(self.zeros)
        return (self.gain, self.gain * b1, self.gain * b2, 1.0, *_expand(self.poles))


class GivenSection(NamedTuple):
    """A section that the user gave as coefficients, which are kept exactly."""

    row: tuple[float, ...]

    @property
    def zeros(self) -> Roots:
        return self._roots(self.row[:3])

    @property
    def poles(self) -> Roots:
        return self._roots(self.row[3:])

    @property
    def gain(self) -> float:
        return next((b for b in self.row[:3] if b), 0.0)

    def coefficients(self) -> tuple[float, ...]:
        return self.row

    def _roots(self, terms: tuple[float, ...]) -> Roots:
        order = max(power for power in range(3) if self.row[power] or self.row[3 + power])
        return tuple(map(complex, np.roots(terms[: order + 1])))


def _expand(roots: Roots) -> tuple[float, float]:
    first, second, *_ = (*roots, 0j, 0j)
    # Adding zero turns -0.0, which would show in exports, into 0.0.
    return -(first + second).real + 0.0, (first * second).real + 0.0


def as_sos(sections: Iterable[Section | GivenSection]) -> Floats:
    """Return a new (n, 6) array, as `scipy.signal.sosfilt` takes it."""
    return np.array([section.coefficients() for section in sections], float).reshape(-1, 6)


def response(sos: Floats, frequencies_hz: ArrayLike, sample_rate: float) -> Complexes:
    """Return the complex frequency response, in the shape of `frequencies_hz`."""
    values = _on_unit_circle(sos[:_SECTIONS_PER_PASS], frequencies_hz, sample_rate)
    result: Complexes = (values[..., 0::2] / values[..., 1::2]).prod(axis=-1)
    if len(sos) > _SECTIONS_PER_PASS:
        result *= response(sos[_SECTIONS_PER_PASS:], frequencies_hz, sample_rate)
    return result


def _on_unit_circle(sos: Floats, frequencies_hz: ArrayLike, sample_rate: float) -> Complexes:
    """Evaluate c0 z + c1 + c2/z for each numerator and denominator, along a new last axis.

    Near z = 1 and z = -1 the three terms almost cancel, so the value is computed as an offset
    from the nearer of those points. That keeps a cutoff of 1 Hz accurate to the last digits.
    """
    c0, c1, c2 = sos.reshape(-1, 3).T
    half = np.asarray(frequencies_hz, float)[..., None] * (math.pi / sample_rate)
    sine, cosine = np.sin(half), np.cos(half)
    low = np.abs(sine) < np.abs(cosine)
    side = np.where(low, 1.0, -1.0)
    real = (side * c0 + c1 + side * c2) - (c0 + c2) * (2 * side * np.where(low, sine, cosine) ** 2)
    result: Complexes = real + (c0 - c2) * (2j * sine * cosine)
    return result


def group_delay_frames(sos: Floats, frequencies_hz: ArrayLike, sample_rate: float) -> Floats:
    """Return the group delay. The jump in phase at a zero on the unit circle is left out."""
    sos, rest = sos[:_SECTIONS_PER_PASS], sos[_SECTIONS_PER_PASS:]
    c0, c1, c2 = sos.reshape(-1, 3).T
    cosine = np.cos(np.asarray(frequencies_hz, float)[..., None] * (2 * math.pi / sample_rate))
    powers = np.abs(_on_unit_circle(sos, frequencies_hz, sample_rate)) ** 2
    # The slope of the phase of c0 z + c1 + c2/z. With its roots on the circle, it is a constant.
    single = (c2 == 0) & (abs(c0) == abs(c1))
    on_circle = single | np.isclose(c0, c2, rtol=1e-14, atol=0) | (powers == 0)
    slopes = (c0 - c2) * (c0 + c1 * cosine + c2) / np.where(on_circle, 1, powers)
    slopes = np.where(on_circle, single / 2, slopes)
    result: Floats = (slopes[..., 1::2] - slopes[..., 0::2]).sum(axis=-1)
    if len(rest):
        result += group_delay_frames(rest, frequencies_hz, sample_rate)
    return result


def is_stable(sos: Floats) -> bool:
    """Return whether every pole of the rounded coefficients is inside the unit circle."""
    return all(a2 < 1 and (1 - abs(a1)) + a2 > 0 for *_, a1, a2 in sos.tolist())


def decay_frames(sos: Floats, decay_db: float) -> int:
    """Return how many frames the slowest pole of a stable cascade takes to decay.

    Parameters
    ----------
    sos : ndarray
        Second-order sections of shape (n, 6), as `Design.sos` gives them.
    decay_db : float
        How far the pole's response must fall, in dB.

    Returns
    -------
    int
        The number of frames, or 0 if the cascade has no poles.

    Examples
    --------
    >>> from streamfilt import Highpass, design_filter
    >>> decay_frames(design_filter(Highpass(cutoff_hz=80), 48000).sos, 60)
    1724
    """
    radius = max((abs(slowest_pole(a1, a2)) for *_, a1, a2 in sos.tolist()), default=0.0)
    if radius == 0:
        return 0
    return math.ceil(decay_db / (-20 * math.log10(min(radius, math.nextafter(1, 0)))))


def slowest_pole(a1: float, a2: float) -> complex:
    """Return the root of z² + a1 z + a2 that is furthest from the origin."""
    root = complex(a1 * a1 / 4 - a2) ** 0.5
    return max(-a1 / 2 + root, -a1 / 2 - root, key=abs)


def decibels(values: ArrayLike) -> Floats:
    """Return the magnitude in dB, which is minus infinity for zero."""
    with np.errstate(divide="ignore"):
        result: Floats = 20 * np.log10(np.abs(values))
    return result
