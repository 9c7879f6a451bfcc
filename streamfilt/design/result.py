"""`Design`: a finished filter, as sections, as roots and as polynomials."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.sections import Complexes, Floats, GivenSection, Section, as_sos, response

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

UNSTABLE = "this filter is unstable as b and a, even in float64; filter with its sections"


@dataclass(frozen=True)
class Design:
    """The filter for one stage at one sample rate, as returned by `design_filter`.

    Every array that it returns is a new copy.

    Attributes
    ----------
    sample_rate : float
        The sample rate that the filter was designed for, in Hz.
    order : int
        The filter order. For a bandpass or bandstop it is the order of each edge. A notch stage
        has 2 for each notch, and a gain has 0.
    cutoff_hz : float, pair of floats, or None
        The -3.01 dB point in Hz (-6.02 dB for Linkwitz-Riley), as given or as chosen from a
        specification. It is a pair for a band, and None for a notch, a gain or `Sections`.

    Examples
    --------
    >>> from streamfilt import Highpass, design_filter
    >>> design = design_filter(Highpass(cutoff_hz=80), 48000)
    >>> design
    Design(sample_rate=48000.0, order=4, cutoff_hz=80.0)
    >>> design.sos.shape
    (2, 6)
    """

    sample_rate: float
    order: int
    cutoff_hz: float | tuple[float, ...] | None
    _sections: tuple[Section | GivenSection, ...] = field(repr=False)

    @property
    def sos(self) -> Floats:
        """The sections, as rows of b0 b1 b2 1 a1 a2 for `scipy.signal.sosfilt`."""
        return as_sos(self._sections)

    @property
    def zeros(self) -> Complexes:
        """The zeros in the z plane."""
        return np.array([zero for section in self._sections for zero in section.zeros], complex)

    @property
    def poles(self) -> Complexes:
        """The poles in the z plane."""
        return np.array([pole for section in self._sections for pole in section.poles], complex)

    @property
    def gain(self) -> float:
        """The k in H(z) = k (z - z1)(z - z2)... / (z - p1)(z - p2)..."""
        return math.prod(section.gain for section in self._sections)

    def response(self, frequencies_hz: ArrayLike) -> Complexes:
        """Compute the frequency response.

        Parameters
        ----------
        frequencies_hz : array_like
            The frequencies to evaluate, in Hz.

        Returns
        -------
        ndarray
            The complex response, in the shape of `frequencies_hz`.

        Examples
        --------
        >>> from streamfilt import Highpass, design_filter
        >>> design = design_filter(Highpass(cutoff_hz=80), 48000)
        >>> abs(design.response([40, 80, 160])).round(3)
        array([0.062, 0.707, 0.998])
        """
        return response(self.sos, frequencies_hz, self.sample_rate)

    def polynomials(self) -> tuple[Floats, Floats]:
        """Multiply the sections out into one transfer function.

        This form is for reading. Filter with `sos`, which is far less sensitive to rounding.

        Returns
        -------
        b, a : ndarray
            The numerator and the denominator, in descending powers of z.

        Warns
        -----
        RuntimeWarning
            If rounding makes this form unstable.

        Examples
        --------
        >>> from streamfilt import Highpass, design_filter
        >>> b, a = design_filter(Highpass(cutoff_hz=40, order=2), 100).polynomials()
        >>> b.round(4), a.round(4)
        (array([ 0.0675, -0.1349,  0.0675]), array([1.    , 1.143 , 0.4128]))
        """
        b, a = multiply_out(self)
        if not has_stable_roots(a):
            warnings.warn(UNSTABLE, RuntimeWarning, stacklevel=2)
        return b, a


def multiply_out(design: Design) -> tuple[Floats, Floats]:
    """Return the transfer function's b and a, without checking their stability."""
    sos, length = design.sos, len(design.poles) + 1
    return reduce(np.convolve, sos[:, :3])[:length], reduce(np.convolve, sos[:, 3:])[:length]


def has_stable_roots(a: Floats) -> bool:
    """Apply the Schur-Cohn test, with 400 digits so that rounding cannot affect the result."""
    from decimal import Decimal, localcontext

    if not np.isfinite(a).all():
        return False
    with localcontext(prec=400):
        terms = [Decimal(term) for term in a.tolist()]
        while len(terms) > 1:
            reflection = terms[-1] / terms[0]
            if abs(reflection) >= 1:
                return False
            terms = [x - reflection * y for x, y in zip(terms[:-1], terms[:0:-1], strict=True)]
    return True
