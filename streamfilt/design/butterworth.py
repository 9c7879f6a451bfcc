"""The Butterworth design, in six steps. Every other family differs from it in step 1 alone.

For a highpass of order N with its cutoff at fc, at sample rate fs:

1. Prototype lowpass poles: -sin t + j cos t, for t = (2k - 1)π/(2N), k = 1..N.
2. Pre-warp: Fc = (fs/π) tan(π fc/fs).
3. Highpass poles: pa = 2π Fc / (prototype pole).
4. Bilinear transform: p = (1 + pa/(2fs)) / (1 - pa/(2fs)).
5. N zeros at z = 1.
6. Unit gain at z = -1, in second-order sections.

After N. Robertson, "Design IIR Highpass Filters" (2018).
"""

import math
from functools import cache
from typing import NamedTuple

from streamfilt.design import bands
from streamfilt.design.prototype import Prototype, arrange, factorise
from streamfilt.design.sections import Section, section_with_gain


class Steps(NamedTuple):
    """What steps 2 to 6 come to."""

    prewarped_hz: tuple[float, ...]
    analog: list[bands.AnalogSection]
    sections: tuple[Section, ...]


def prototype_poles(order: int) -> list[complex]:
    """Step 1: poles spread evenly over the left half of the unit circle."""
    angles = ((2 * k - 1) * math.pi / (2 * order) for k in range(1, order + 1))
    return [complex(-math.sin(angle), math.cos(angle)) for angle in angles]


@cache
def prototype(order: int) -> Prototype:
    return Prototype(arrange(factorise(prototype_poles(order))))


def follow_steps(
    lowpass: Prototype, band: str, cutoffs_hz: tuple[float, ...], sample_rate: float
) -> Steps:
    """Take a prototype to a digital filter of type `band`, with one cutoff or two."""
    # Step 2: the bilinear transform will squeeze the frequency axis, so aim that much higher.
    prewarped_hz = tuple(bands.prewarp(cutoff, sample_rate) for cutoff in cutoffs_hz)
    edges = tuple(2 * math.pi * frequency for frequency in prewarped_hz)

    # Step 3: the analog filter of the wanted type.
    analog = [part for factor in lowpass.factors for part in bands.transform(factor, band, edges)]

    middle = bands.bilinear(bands.passband_middle(band, edges), sample_rate)
    sections = []
    for part in analog:
        # Step 4: the digital poles.
        poles = tuple(bands.bilinear(pole, sample_rate) for pole in part.poles)
        # Step 5: the digital zeros. A Butterworth highpass has them all at s = 0, so at z = 1.
        zeros = tuple(bands.bilinear(zero, sample_rate) for zero in part.zeros)
        # Step 6: the gain, set a section at a time so that no tiny overall factor ever arises.
        sections.append(section_with_gain(zeros, poles, part.gain, middle))
    return Steps(prewarped_hz, analog, tuple(sections))
