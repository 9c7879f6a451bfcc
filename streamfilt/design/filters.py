"""From one stage and a sample rate to a checked design."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache
from typing import TYPE_CHECKING

from streamfilt.design import checks
from streamfilt.design.checks import refusal, written
from streamfilt.design.result import Design
from streamfilt.design.sections import Section
from streamfilt.errors import DesignError

if TYPE_CHECKING:
    from streamfilt.config import Notch, Stage

LEAST_NOTCH_DEPTH_DB = 60.0


def design_filter(stage: Stage, sample_rate: float) -> Design:
    """Design the filter that `stage` describes, for audio at `sample_rate` Hz.

    The result is finite and stable and meets what was asked; otherwise `DesignError` says why.
    A stage's `enabled` and `channels` play no part here.
    """
    if not hasattr(stage, "enabled"):
        raise DesignError(
            f"design_filter takes one stage, such as Highpass(cutoff_hz=80) or config.stages[0], "
            f"not a {type(stage).__name__}."
        )
    checks.check_sample_rate(sample_rate)
    return _design(stage, float(sample_rate))


@lru_cache(maxsize=1024)
def _design(stage: Stage, sample_rate: float) -> Design:
    if stage.type == "gain":
        return Design(sample_rate, 0, None, (Section((), (), 10 ** (stage.gain_db / 20)),))
    if stage.type == "notch":
        return _design_notch(stage, sample_rate)
    # Imported here because it needs the config package, and with it pydantic.
    from streamfilt.design.pass_filters import design_pass_filter

    return design_pass_filter(stage, sample_rate)


def notch_frequencies(stage: Notch) -> list[float]:
    return [stage.frequency_hz * multiple for multiple in range(1, stage.harmonics + 1)]


def _design_notch(stage: Notch, sample_rate: float) -> Design:
    checks.check_below_nyquist("frequency_hz", stage.frequency_hz, sample_rate)
    frequencies, nyquist = notch_frequencies(stage), sample_rate / 2
    sampled = f"the audio is sampled at {written(sample_rate)} Hz"
    if frequencies[-1] >= nyquist:
        raise refusal(
            "harmonics",
            f"harmonics is {stage.harmonics}, which reaches {written(frequencies[-1])} Hz, but "
            f"{sampled}; choose at most {sum(f < nyquist for f in frequencies)}.",
        )
    if frequencies[-1] / stage.q >= nyquist:
        raise refusal(
            "q",
            f"q is {written(stage.q)}, which makes a notch {frequencies[-1] / stage.q:g} Hz wide, "
            f"but {sampled}; choose a q above {frequencies[-1] / nyquist:g}.",
        )
    sections = tuple(_notch(2 * math.pi * f / sample_rate, stage.q) for f in frequencies)
    design = Design(sample_rate, 2 * len(sections), None, sections)
    try:
        checks.check_levels(design, [(f, -math.inf, -LEAST_NOTCH_DEPTH_DB) for f in frequencies])
    except FloatingPointError as cause:
        subject = f"frequency_hz {written(stage.frequency_hz)} with q {written(stage.q)}"
        way_out = f"choose a lower q, or a frequency further from 0 and {written(nyquist)} Hz"
        raise checks.beyond_float64("frequency_hz", subject, cause, way_out) from None
    return design


def _notch(angle: float, q: float) -> Section:
    """Zeros at `angle`, in radians a sample, with the -3.01 dB points exactly `angle / q` apart."""
    gain = 1 / (1 + math.tan(angle / q / 2))
    middle = gain * math.cos(angle)
    spread = cmath.sqrt((1 - gain) ** 2 - (gain * math.sin(angle)) ** 2)
    zero = cmath.rect(1, angle)
    return Section((zero, zero.conjugate()), (middle + spread, middle - spread), gain)
