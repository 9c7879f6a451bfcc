"""The filter families. Each prototype is scaled so that all families share the same cutoff."""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfilt.config.family_rules import CUTOFF_LOSS_DB, SHAPED_BY
from streamfilt.design import butterworth
from streamfilt.design.checks import TOLERANCE_DB
from streamfilt.design.prototype import Factor, Prototype, arrange, factorise, loss_db
from streamfilt.design.sections import Complexes, Floats, Section, decibels
from streamfilt.design.transforms import prewarp, to_band, to_digital

DEFAULT_RIPPLE_DB = 0.5
DEFAULT_FLOOR_DB = 60.0
WITH_RIPPLE = SHAPED_BY["passband_loss_db"]
WITH_FLOOR = SHAPED_BY["stopband_attenuation_db"]


class PrototypeParameters(NamedTuple):
    """The parameters of a prototype. Families without a ripple or a floor ignore those fields."""

    family: str
    order: int
    ripple_db: float
    floor_db: float


def design_sections(
    parameters: PrototypeParameters, band: str, cutoffs_hz: tuple[float, ...], sample_rate: float
) -> tuple[Section, ...]:
    """Return the sections of a filter of type `band`, with one cutoff or two."""
    if parameters.family == "butterworth":
        return butterworth.design_butterworth(parameters.order, band, cutoffs_hz, sample_rate)
    analog = to_band(prototype(parameters), band, prewarp(cutoffs_hz, sample_rate))
    return tuple(to_digital(section, sample_rate) for section in analog)


def design_highpasses(
    parameters: PrototypeParameters, cutoffs_hz: Floats, sample_rate: float
) -> Floats:
    """Do as `design_sections` does for many highpasses at once, as (cutoffs, sections, 6)."""
    factors = prototype(parameters).factors
    warped = np.tan(np.pi / sample_rate * cutoffs_hz)  # In units of twice the sample rate.
    sos = np.zeros((len(cutoffs_hz), len(factors), 6))
    for index, factor in enumerate(factors):
        analog = np.multiply.outer([1j / factor.zero, 1 / factor.pole], warped)
        roots = (1 + analog) / (1 - analog)
        rows = np.zeros((3, *roots.shape))
        rows[0] = 1
        rows[1] = -len(factor.poles) * roots.real
        rows[2] = (roots.real**2 + roots.imag**2) * factor.paired
        zero_distance, pole_distance = np.abs(1 + roots) ** len(factor.poles)
        sos[:, index, :3] = (rows[:, 0] * (factor.gain * pole_distance / zero_distance)).T
        sos[:, index, 3:] = rows[:, 1].T
    return sos


@lru_cache(maxsize=256)
def prototype(parameters: PrototypeParameters) -> Prototype:
    if parameters.family == "butterworth":
        return butterworth.prototype(parameters.order)
    if parameters.family == "linkwitz-riley":
        return _linkwitz_riley(parameters.order)
    factors = _scipy_factors(parameters)
    cutoff = _frequency_at(factors, CUTOFF_LOSS_DB)
    return Prototype(
        tuple(f._replace(pole=f.pole / cutoff, zero=f.zero / cutoff) for f in factors),
    )


def _linkwitz_riley(order: int) -> Prototype:
    """Square a Butterworth of half the order. A doubled real pole becomes one section."""
    factors = []
    for factor in factorise(butterworth.prototype_poles(order // 2)):
        factors += [factor, factor] if factor.paired else [factor._replace(paired=True)]
    return Prototype(arrange(factors), cutoff_db=-2 * CUTOFF_LOSS_DB)


@lru_cache(maxsize=256)
@np.errstate(all="ignore")  # Extreme levels give NaN or infinity, which fail the checks below.
def _scipy_factors(parameters: PrototypeParameters) -> tuple[Factor, ...]:
    """Factorise SciPy's prototype. If it has a passband ripple, that ends at 1 rad/s."""
    from scipy import signal

    family, order, ripple_db, floor_db = parameters
    if family == "chebyshev1":
        zeros, poles, _ = signal.cheb1ap(order, ripple_db)
    elif family == "chebyshev2":
        zeros, poles, _ = signal.cheb2ap(order, floor_db)
    elif family == "elliptic":
        zeros, poles = _elliptic_roots(order, ripple_db, floor_db)
    else:
        zeros, poles, _ = signal.besselap(order, norm="mag")
    poles = poles.ravel().tolist()
    if len(poles) != order or not all(pole.real < 0 and cmath.isfinite(pole) for pole in poles):
        raise FloatingPointError("the prototype's poles are lost in rounding")
    starts_in_a_trough = family in WITH_RIPPLE and order % 2 == 0
    dc_gain = 10 ** (-ripple_db / 20) if starts_in_a_trough else 1.0
    return arrange(factorise(poles, zeros.tolist()), dc_gain)


def _elliptic_roots(order: int, ripple_db: float, floor_db: float) -> tuple[Complexes, Complexes]:
    """Call `ellipap` and verify its ripple, which is wrong at high orders with a shallow floor."""
    from scipy import signal

    zeros, poles, gain = signal.ellipap(order, ripple_db, floor_db)
    passband = 1 - np.geomspace(1e-15, 1, 4000)  # The ripples crowd towards the edge.
    levels = decibels(signal.freqs_zpk(zeros, poles, gain, passband)[1])
    if not -ripple_db - TOLERANCE_DB <= levels.min() <= levels.max() <= TOLERANCE_DB:
        raise FloatingPointError("the prototype exceeds its ripple")
    return zeros, poles


def _frequency_at(factors: Sequence[Factor], wanted_db: float) -> float:
    """Find the frequency at which the loss reaches `wanted_db`, by bisection.

    The loss rises monotonically from the ripple to the first zero, so the answer is unique.
    """
    low, high = 1e-20, min(1e20, *(factor.zero for factor in factors))
    while low < (middle := math.sqrt(low * high)) < high:
        low, high = (middle, high) if loss_db(factors, middle) < wanted_db else (low, middle)
    return low


def band_edges(parameters: PrototypeParameters) -> tuple[float, float]:
    """Return the frequencies at which the prototype's loss reaches `ripple_db` and `floor_db`."""
    if parameters.family == "butterworth":
        root = 1 / (2 * parameters.order)
        return epsilon_squared(parameters.ripple_db) ** root, epsilon_squared(
            parameters.floor_db
        ) ** root
    factors = _scipy_factors(parameters)
    cutoff = _frequency_at(factors, CUTOFF_LOSS_DB)
    passband = (
        1.0 if parameters.family in WITH_RIPPLE else _frequency_at(factors, parameters.ripple_db)
    )
    return passband / cutoff, _frequency_at(factors, parameters.floor_db) / cutoff


def epsilon_squared(level_db: float) -> float:
    """Return the e in |H|² = 1 / (1 + e) that gives a loss of `level_db`."""
    return math.expm1(level_db * math.log(10) / 10)


def order_needed(family: str, selectivity: float, ripple_db: float, floor_db: float) -> float:
    """Return the fractional order at which the ratio of the `band_edges` is `selectivity`."""
    discrimination = epsilon_squared(floor_db) / epsilon_squared(ripple_db)
    if family == "butterworth":
        return math.log(discrimination) / (2 * math.log(selectivity))
    if family == "elliptic":
        return _period_ratio(1 / discrimination) / _period_ratio(selectivity**-2)
    return math.acosh(math.sqrt(discrimination)) / math.acosh(selectivity)


def _period_ratio(parameter: float) -> float:
    """Return K'/K, where K is the complete elliptic integral of the first kind."""
    from scipy.special import ellipk, ellipkm1

    return float(ellipkm1(parameter) / ellipk(parameter))
