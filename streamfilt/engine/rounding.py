"""Decides when the kernel must round exactly as sosfilt does.

The fast forms and sosfilt round at different places. For ordinary designs the two results are
far closer than the promised 1e-9. For extreme ones, sosfilt's own rounding noise is larger than
that, or look-ahead moves a pole to where it is ill-conditioned.
"""

import cmath

import numpy as np
from numpy.typing import NDArray

TOLERANCE = 1e-9
UNIT_ROUNDOFF = 2.0**-53
ROUNDINGS_A_FRAME = 6  # On a constant input they repeat, and so add up in full.


def needs_literal_form(sos: NDArray[np.float64], poles: list[complex], channels: int) -> bool:
    return len(sos) > 0 and not rounding_estimate(sos, poles, channels) < TOLERANCE


def rounding_estimate(sos: NDArray[np.float64], poles: list[complex], channels: int) -> float:
    """The worst difference from sosfilt to expect for input at full scale.

    Each section rounds at the level of the signal in it. That error rings in the section's own
    feedback, and then passes through the sections after it.
    """
    frames_a_step = {1: 4, 2: 2}.get(channels, 1)
    ringing = [max(_peak_gain(pole), _peak_gain(pole**frames_a_step)) for pole in poles]
    # Gains peak near the poles or at the ends of the band.
    delay = np.exp(-1j * np.array([0, np.pi, *(abs(cmath.phase(pole)) for pole in poles)]))
    powers = delay ** np.arange(3)[:, None]
    with np.errstate(all="ignore"):
        gains = np.abs((sos[:, :3] @ powers) / (sos[:, 3:] @ powers))
        ones = np.ones_like(gains[:1])
        up_to = np.cumprod(np.concatenate([ones, gains]), axis=0).max(axis=1)
        after = np.cumprod(np.concatenate([ones, gains[:0:-1]]), axis=0).max(axis=1)[::-1]
        level = np.maximum(up_to[:-1] * np.abs(sos[:, :3]).max(axis=1), up_to[1:])
        return float(ROUNDINGS_A_FRAME * UNIT_ROUNDOFF * (level * ringing * after).sum())


def _peak_gain(pole: complex) -> float:
    """About the peak of 1 / A(z) for this pole and its conjugate."""
    margin = max(1 - abs(pole), UNIT_ROUNDOFF)
    return 1 / (margin * (margin + 2 * abs(pole.imag)))
