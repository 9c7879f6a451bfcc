"""Frequency transforms: from a lowpass prototype to any band type, and from analog to digital."""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

from streamfilt.design.prototype import Factor
from streamfilt.design.sections import Roots

INFINITY = complex(math.inf)


class AnalogSection(NamedTuple):
    """Roots in rad/s, and the gain that the section is to have in the middle of the passband."""

    zeros: Roots
    poles: Roots
    gain: float


def prewarp(frequency_hz: float, sample_rate: float) -> float:
    """The analog frequency, in Hz, that the bilinear transform takes to `frequency_hz`."""
    return sample_rate / math.pi * math.tan(math.pi * frequency_hz / sample_rate)


def bilinear(root: complex, sample_rate: float) -> complex:
    """Map a point of the s plane, in rad/s, to the z plane."""
    if root == INFINITY:
        return -1 + 0j
    half_step = root / (2 * sample_rate)
    return (1 + half_step) / (1 - half_step)


def passband_middle(band: str, edges: tuple[float, ...]) -> complex:
    """The point of the s plane that the prototype's 0 rad/s moves to."""
    if band == "bandpass":
        return 1j * math.sqrt(edges[0] * edges[1])
    return INFINITY if band == "highpass" else 0j


def transform(factor: Factor, band: str, edges: tuple[float, ...]) -> Iterator[AnalogSection]:
    """Move a prototype's factor to the cutoff or the two band `edges`, in rad/s."""
    pole, zero = factor.pole, factor.zero
    if band in ("highpass", "bandstop"):
        pole, zero = 1 / pole.conjugate(), 1 / zero
    if len(edges) == 1:
        count = len(factor.poles)
        zeros, poles = _on_axis(zero * edges[0]), _with_conjugate(pole * edges[0])
        yield AnalogSection(zeros[:count], poles[:count], factor.gain)
        return

    # Each root r splits into the two solutions of s² - r·width·s + centre² = 0.
    width, centre_squared = edges[1] - edges[0], edges[0] * edges[1]
    high_pole = _larger_root(pole * width, centre_squared)
    high_zero = (zero * width + math.sqrt((zero * width) ** 2 + 4 * centre_squared)) / 2
    low_pole, low_zero = centre_squared / high_pole, centre_squared / high_zero
    if factor.paired:
        # Each pole keeps the zeros on its own side, so that neither half strays far from 0 dB.
        yield AnalogSection(_on_axis(low_zero), _with_conjugate(low_pole), factor.gain)
        yield AnalogSection(_on_axis(high_zero), _with_conjugate(high_pole), 1.0)
    else:
        zeros = (0j, INFINITY) if band == "bandpass" else _on_axis(low_zero)
        poles = _with_conjugate(high_pole) if high_pole.imag else (low_pole, high_pole)
        yield AnalogSection(zeros, poles, factor.gain)


def _larger_root(total: complex, product: float) -> complex:
    """Of two numbers with this sum and product, the one that is found without cancellation."""
    spread = cmath.sqrt(total * total - 4 * product)
    return max(total + spread, total - spread, key=abs) / 2


def _with_conjugate(root: complex) -> Roots:
    return root, root.conjugate()


def _on_axis(frequency: float) -> Roots:
    return (INFINITY, INFINITY) if math.isinf(frequency) else _with_conjugate(1j * frequency)
