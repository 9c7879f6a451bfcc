"""Designs one stage. Pass filters are designed in `pass_filters`, and the other types here."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache
from typing import TYPE_CHECKING

from streamfilt.design import checks
from streamfilt.design.checks import design_error, format_value
from streamfilt.design.result import Design
from streamfilt.design.sections import GivenSection, Section
from streamfilt.errors import DesignError

if TYPE_CHECKING:
    from streamfilt.config import AdaptiveHighpass, Notch, Sections, Stage

MIN_NOTCH_DEPTH_DB = 60.0
ADAPTIVE_ORDER = 2


def design_filter(stage: Stage, sample_rate: float) -> Design:
    """Design the filter that one stage describes.

    Parameters
    ----------
    stage : Stage
        The stage. Its `enabled` and `channels` are ignored. An `AdaptiveHighpass` gives the
        filter that it is at rest.
    sample_rate : float
        The sample rate of the audio, in Hz.

    Returns
    -------
    Design
        A stable filter that is within 0.001 dB of the request at its cutoff and band edges.

    Raises
    ------
    DesignError
        If a frequency is "auto" or not below half the sample rate, a specification needs an order
        above 32, `Sections` are for another sample rate, or the filter cannot be represented in
        double precision.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> design_filter(Highpass(cutoff_hz=80, order=4), 48000).sos.round(4)
    array([[ 0.9904, -1.9808,  0.9904,  1.    , -1.9807,  0.9808],
           [ 0.996 , -1.992 ,  0.996 ,  1.    , -1.9919,  0.992 ]])

    A specification gets the lowest order that meets it:

    >>> stage = Highpass(
    ...     passband_hz=120, stopband_hz=50, passband_loss_db=0.5, stopband_attenuation_db=20
    ... )
    >>> design_filter(stage, 48000).order
    4
    """
    if not hasattr(stage, "enabled"):
        raise DesignError(
            f"design_filter takes one stage, such as Highpass(cutoff_hz=80) or config.stages[0], "
            f"not a {type(stage).__name__}."
        )
    checks.check_sample_rate(sample_rate)
    checks.refuse_auto([stage])
    return _design(stage, float(sample_rate))


@lru_cache(maxsize=1024)
def _design(stage: Stage, sample_rate: float) -> Design:
    if stage.type == "gain":
        return Design(sample_rate, 0, None, (Section((), (), 10 ** (stage.gain_db / 20)),))
    if stage.type == "notch":
        return _design_notch(stage, sample_rate)
    if stage.type == "sections":
        return _design_sections(stage, sample_rate)
    if stage.type == "adaptive":
        resting = _design(fixed_highpass(stage), sample_rate)
        checks.check_below_nyquist("max_cutoff_hz", stage.max_cutoff_hz, sample_rate)
        return resting
    # Imported here because it needs the config package, and with it pydantic.
    from streamfilt.design.pass_filters import design_pass_filter

    return design_pass_filter(stage, sample_rate)


def fixed_highpass(stage: AdaptiveHighpass, cutoff_hz: float | None = None) -> Stage:
    """Return the fixed stage that an adaptive one equals at `cutoff_hz`; by default, at rest."""
    cutoff = cutoff_hz or stage.cutoff_hz
    return stage.patched({"type": "highpass", "cutoff_hz": cutoff, "order": ADAPTIVE_ORDER})


def _design_sections(stage: Sections, sample_rate: float) -> Design:
    if stage.sample_rate != sample_rate:
        raise design_error(
            "sample_rate",
            f"sample_rate is {format_value(stage.sample_rate)}, but the audio is sampled at "
            f"{format_value(sample_rate)} Hz; design the sections for that rate.",
        )
    sections = tuple(GivenSection(tuple(entry / row[3] for entry in row)) for row in stage.sos)
    return Design(sample_rate, sum(len(section.poles) for section in sections), None, sections)


def notch_frequencies(stage: Notch) -> list[float]:
    (first_hz,) = checks.as_edges(stage.frequency_hz)
    return [first_hz * multiple for multiple in range(1, stage.harmonics + 1)]


def _design_notch(stage: Notch, sample_rate: float) -> Design:
    frequencies, nyquist = notch_frequencies(stage), sample_rate / 2
    checks.check_below_nyquist("frequency_hz", frequencies[0], sample_rate)
    sampled = f"the audio is sampled at {format_value(sample_rate)} Hz"
    if frequencies[-1] >= nyquist:
        raise design_error(
            "harmonics",
            f"harmonics is {stage.harmonics}, which reaches {format_value(frequencies[-1])} Hz, "
            f"but {sampled}; choose at most {sum(f < nyquist for f in frequencies)}.",
        )
    if frequencies[-1] / stage.q >= nyquist:
        raise design_error(
            "q",
            f"q is {format_value(stage.q)}, which makes a notch {frequencies[-1] / stage.q:g} Hz "
            f"wide, but {sampled}; choose a q above {frequencies[-1] / nyquist:g}.",
        )
    sections = tuple(_notch(2 * math.pi * f / sample_rate, stage.q) for f in frequencies)
    design = Design(sample_rate, 2 * len(sections), None, sections)
    try:
        checks.check_levels(design, [(f, -math.inf, -MIN_NOTCH_DEPTH_DB) for f in frequencies])
    except FloatingPointError as cause:
        subject = f"frequency_hz {format_value(frequencies[0])} with q {format_value(stage.q)}"
        remedy = f"choose a lower q, or a frequency further from 0 and {format_value(nyquist)} Hz"
        raise checks.precision_error("frequency_hz", subject, cause, remedy) from None
    return design


def _notch(angle: float, q: float) -> Section:
    """Return a notch at `angle`, in rad/sample, that is `angle / q` wide at -3.01 dB."""
    gain = 1 / (1 + math.tan(angle / q / 2))
    middle = gain * math.cos(angle)
    spread = cmath.sqrt((1 - gain) ** 2 - (gain * math.sin(angle)) ** 2)
    zero = cmath.rect(1, angle)
    return Section((zero, zero.conjugate()), (middle + spread, middle - spread), gain)
