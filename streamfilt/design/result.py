"""A finished design, and the ways to look at it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.sections import Complexes, Floats, Section, as_sos, response

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Design:
    """One stage at one sample rate, from `design_filter`. Each array it gives is a new copy.

    `order` is that of each edge for the band types. `cutoff_hz` is a pair for the band types,
    and None for a notch or a gain.
    """

    sample_rate: float
    order: int
    cutoff_hz: float | tuple[float, ...] | None
    _sections: tuple[Section, ...] = field(repr=False)

    @property
    def sos(self) -> Floats:
        """Rows of b0 b1 b2 1 a1 a2, as `scipy.signal.sosfilt` takes them."""
        return as_sos(self._sections)

    @property
    def zeros(self) -> Complexes:
        return np.array([zero for section in self._sections for zero in section.zeros], complex)

    @property
    def poles(self) -> Complexes:
        return np.array([pole for section in self._sections for pole in section.poles], complex)

    @property
    def gain(self) -> float:
        """The k in H(z) = k (z - z1)(z - z2)... / (z - p1)(z - p2)..."""
        return math.prod(section.gain for section in self._sections)

    def response(self, frequencies_hz: ArrayLike) -> Complexes:
        """The complex response at each frequency."""
        return response(self.sos, frequencies_hz, self.sample_rate)

    def polynomials(self) -> tuple[Floats, Floats]:
        """The transfer function's b and a, for reading. Filter with `sos`, never with these.

        Warns with a `RuntimeWarning` where rounding has made this form unstable.
        """
        import warnings

        from streamfilt.design.polynomials import UNSTABLE, expand, has_stable_roots

        b, a = expand(self)
        if not has_stable_roots(a):
            warnings.warn(UNSTABLE, RuntimeWarning, stacklevel=2)
        return b, a
