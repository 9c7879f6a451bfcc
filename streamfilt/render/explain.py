"""The text of `design --explain`: each step of the design procedure, with its numbers.

The text is ASCII, so that it works in any terminal or pipe: W stands for Ω and w for ω.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from streamfilt.design import families, transforms
from streamfilt.design.checks import as_edges
from streamfilt.design.filters import fixed_highpass
from streamfilt.design.pass_filters import OrderSelection, ResolvedStage, mirrored_lowpass, resolve
from streamfilt.design.result import UNSTABLE, Design, has_stable_roots, multiply_out
from streamfilt.render.overview import DesignedStage, Overview
from streamfilt.render.table import columns, hertz, level, section_rows

if TYPE_CHECKING:
    from streamfilt.config import PassFilter

POLE_FORMULAS = {
    "highpass": "pa = 2 pi Fc / (prototype pole)",
    "lowpass": "pa = 2 pi Fc (prototype pole)",
    "bandpass": "the roots of pa^2 - 2 pi (F2 - F1) (prototype pole) pa + 4 pi^2 F1 F2",
    "bandstop": "the roots of pa^2 - 2 pi (F2 - F1) pa / (prototype pole) + 4 pi^2 F1 F2",
}
LOWPASS_MAPS = {
    "highpass": "Mirror to a lowpass and pre-warp: w = tan((pi - W)/2)",
    "lowpass": "Pre-warp: w = tan(W/2)",
    "bandpass": "Pre-warp and fold to a lowpass: w = |t - c^2/t|, t = tan(W/2), c the centre's t",
    "bandstop": "Pre-warp and fold to a lowpass: w = 1/|t - c^2/t|, t = tan(W/2), c the centre's t",
}
UNIT_GAIN_AT = {"highpass": "z = -1", "bandpass": "the band's centre"}


def explain(overview: Overview) -> str:
    return "\n\n".join("\n".join(_stage(entry)) for entry in overview.entries)


def _stage(entry: DesignedStage) -> Iterator[str]:
    stage, design = entry.stage, entry.design
    yield f"Stage {entry.number}, step by step: {entry.title}, fs = {design.sample_rate:.12g} Hz"
    if stage.type == "gain":
        yield f"   k = 10^(gain_db/20) = {design.gain:.6g}"
    elif stage.type == "notch":
        yield "   For each notch, W = 2 pi f/fs and k = 1 / (1 + tan(W/(2q))). Its section is"
        yield "   b = k (1, -2 cos W, 1) and a = (1, -2k cos W, 2k - 1)."
    elif stage.type == "sections":
        yield "   Nothing is designed: each given row is divided by its a0."
    elif stage.type == "adaptive":
        yield "   The same filter moves with the cutoff. These are its steps at rest."
        resting = cast("PassFilter", fixed_highpass(stage))
        yield from [
            "",
            *_from_order_and_cutoff(entry, resting, resolve(resting, design.sample_rate)),
        ]
    else:
        resolved = resolve(stage, design.sample_rate)
        if resolved.selection:
            yield from ["", *_from_specification(entry, stage, resolved, resolved.selection)]
        yield from ["", *_from_order_and_cutoff(entry, stage, resolved)]


def _from_specification(
    entry: DesignedStage, stage: PassFilter, resolved: ResolvedStage, selection: OrderSelection
) -> Iterator[str]:
    parameters, sample_rate = resolved.parameters, entry.design.sample_rate
    lowpass, exact_order, fit = selection
    is_butterworth = parameters.family == "butterworth"
    losses = f"Amax = {parameters.ripple_db:g} dB, Amin = {parameters.floor_db:g} dB"
    yield f"From the specification: {losses}"
    yield f"1. {LOWPASS_MAPS[stage.type]}"
    for name, edges, mapped in (
        ("p", stage.passband_hz, lowpass.passband),
        ("s", stage.stopband_hz, lowpass.stopband),
    ):
        given = (f"{2 * edge / sample_rate:.6g} pi ({hertz(edge)} Hz)" for edge in as_edges(edges))
        yield f"   W{name} = {', '.join(given)}, w{name} = {mapped:.4f}"

    formula = "log(es/ep) / (2 log(ws/wp))" if is_butterworth else "the family's order formula"
    yield f"2. Order: ep = 10^(Amax/10) - 1, es = 10^(Amin/10) - 1, n = ceil({formula})"
    ep, es = (
        families.epsilon_squared(parameters.ripple_db),
        families.epsilon_squared(parameters.floor_db),
    )
    yield f"   ep = {ep:.4f}, es = {es:.4f}, n = ceil({exact_order:.2f}) = {parameters.order}"

    bounds = "wp / ep^(1/2n) <= w0 <= ws / es^(1/2n)"
    yield f"3. Lowpass cutoff: {bounds if is_butterworth else 'any w0 that clears both edges'}"
    yield f"   {fit.lowest:.4f} <= w0 <= {fit.highest:.4f}"
    yield f"   w0 = {fit.chosen:.4f} (match = {stage.match})"

    cutoffs = ", ".join(f"{cutoff:.2f}" for cutoff in resolved.cutoffs_hz)
    if stage.type == "highpass":
        yield from _through_the_lowpass(entry.design, resolved, fit.chosen)
        yield f"   That is the highpass at fc = fs (pi - 2 atan w0) / (2 pi) = {cutoffs} Hz."
    else:
        yield f"4. Undo step 1 for w0: fc = {cutoffs} Hz"
    for need in entry.requirements:
        yield f"   At W{need.band[0]}: {level(need.reached_db)}"


def _through_the_lowpass(design: Design, resolved: ResolvedStage, cutoff: float) -> Iterator[str]:
    decimals = _decimals(design)
    yield "4. Analog lowpass poles: w0 (prototype pole)"
    yield from _roots((cutoff * pole for pole in _prototype_poles(resolved)), 4)
    yield "   The bilinear transform s = (z - 1)/(z + 1) gives the digital lowpass:"
    yield from _polynomials(mirrored_lowpass(resolved, design.sample_rate), decimals)
    yield "   z -> -z changes the sign of every other term, and gives the highpass:"
    yield from _polynomials(design, decimals)


def _from_order_and_cutoff(
    entry: DesignedStage, stage: PassFilter, resolved: ResolvedStage
) -> Iterator[str]:
    design, decimals = entry.design, _decimals(entry.design)
    lowpass = families.prototype(resolved.parameters)
    prewarped_hz = transforms.prewarp(resolved.cutoffs_hz, design.sample_rate)
    analog = transforms.to_band(lowpass, stage.type, prewarped_hz)
    cutoffs = ", ".join(map(hertz, resolved.cutoffs_hz))
    yield f"From order N = {design.order} and cutoff fc = {cutoffs} Hz"

    if stage.family == "butterworth":
        yield "1. Prototype lowpass poles: -sin t + j cos t, for t = (2k - 1) pi/(2N), k = 1..N"
    else:
        yield f"1. Prototype lowpass poles, scaled to {level(lowpass.cutoff_db)} at 1 rad/s"
    yield from _roots(_prototype_poles(resolved), 4)

    yield "2. Pre-warp: Fc = (fs/pi) tan(pi fc/fs)"
    names = ("F1", "F2") if len(prewarped_hz) == 2 else ("Fc",)
    yield from (f"   {n} = {f:.4f} Hz" for n, f in zip(names, prewarped_hz, strict=True))

    yield f"3. Analog {stage.type} poles, in rad/s: {POLE_FORMULAS[stage.type]}"
    yield from _roots((pole for part in analog for pole in part.poles), 4)
    yield "4. Bilinear transform: p = (1 + pa/(2fs)) / (1 - pa/(2fs))"
    yield from _roots(design.poles, decimals)

    zeros = design.zeros
    if (zeros == zeros[0]).all():
        yield f"5. Zeros: {len(zeros)} at z = {zeros[0].real:g}"
    else:
        yield from ["5. Zeros, by the same two transforms", *_roots(zeros, decimals)]

    yield f"6. Gain, set at {UNIT_GAIN_AT.get(stage.type, 'z = 1')}: k = {design.gain:.6g}"
    yield "   In second-order sections:"
    yield from columns(section_rows(entry), indent=5)
    yield "   Multiplied out (for reading only; filter with the sections):"
    yield from _polynomials(design, decimals)


def polynomial_warnings(overview: Overview) -> Iterator[str]:
    """Yield a warning for each unstable b and a that `explain` shows."""
    for entry in overview.entries:
        if entry.design.cutoff_hz and not has_stable_roots(multiply_out(entry.design)[1]):
            yield f"stage {entry.number}: {UNSTABLE}."


def _prototype_poles(resolved: ResolvedStage) -> list[complex]:
    return [
        pole for factor in families.prototype(resolved.parameters).factors for pole in factor.poles
    ]


def _decimals(design: Design) -> int:
    """Return enough decimals to show the slowest pole's distance from the unit circle."""
    return max(4, 3 - math.floor(math.log10(max(1 - np.abs(design.poles).max(), 1e-13))))


def _roots(roots: Iterable[complex], decimals: int) -> Iterator[str]:
    """Yield a line for each real root and each conjugate pair."""
    for root in roots:
        if root.imag >= 0:
            pair = f" +/- {root.imag:.{decimals}f}j" if root.imag else ""
            yield f"     {root.real: z.{decimals}f}{pair}"


def _polynomials(design: Design, decimals: int) -> Iterator[str]:
    for name, terms in zip("ba", multiply_out(design), strict=True):
        shown = (
            f"{term:g}"
            if term in (0, 1)
            else f"{term:.{decimals}{'f' if abs(term) > 1e-3 else 'e'}}"
            for term in terms
        )
        yield f"     {name} = {' '.join(shown)}"
