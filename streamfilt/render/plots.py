"""Pictures of a filter: magnitude, phase, group delay and the pole-zero plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamfilt.config import Config, Highpass, PassFilter, Stage, as_config
from streamfilt.design import families
from streamfilt.design.checks import as_edges
from streamfilt.design.filters import design_filter, fixed_highpass
from streamfilt.design.pass_filters import mirrored_lowpass, resolve
from streamfilt.design.prototype import loss_db
from streamfilt.design.sections import Complexes, Floats, decibels, group_delay_frames, response
from streamfilt.errors import UsageError
from streamfilt.extras import require_extra
from streamfilt.render.overview import ChannelGroup, Overview, make_overview

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_filter"]

MASK_STYLE = {"color": "tab:red", "alpha": 0.15, "linewidth": 0}
INFINITE_DB = 1000  # Stands for infinity, which cannot be drawn.


class Trace(NamedTuple):
    label: str
    overview: Overview
    cascade: ChannelGroup


def plot_filter(
    config: Config | Stage, sample_rate: float, *, orders: Sequence[int] = (), explain: bool = False
) -> Figure:
    """Plot a filter's magnitude, poles and zeros, phase and group delay.

    Parameters
    ----------
    config : Config, stage or list of stages
        The filter to plot. An adaptive stage is drawn at rest and at its highest cutoff.
    sample_rate : float
        The sample rate, in Hz.
    orders : sequence of int, optional
        Plot one curve for each of these orders of the first stage.
    explain : bool, default False
        Also plot the analog and digital lowpass from which the first highpass is derived.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. A notebook shows it, and ``savefig`` saves it.

    Raises
    ------
    DesignError
        If a stage cannot be designed at this sample rate.
    UsageError
        If `orders` is given and the first stage has no order, or if Matplotlib is missing.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> figure = plot_filter(Highpass(cutoff_hz=80), 48000, orders=[2, 4, 8])
    >>> figure.savefig("highpass.svg")
    """
    return plot_stages(as_config(config).stages, sample_rate, None, orders, explain)


def plot_stages(
    stages: Sequence[Stage],
    sample_rate: float,
    channels: int | None,
    orders: Sequence[int],
    explain: bool,
) -> Figure:
    require_extra("plot", "Plotting")
    from streamfilt.render.notebook import NotebookFigure

    asked = make_overview(stages, sample_rate, channels)
    variants = {
        f"order {order}": make_overview(
            _with_order(stages, order, sample_rate), sample_rate, channels
        )
        for order in orders
    } or {"": asked}
    if not orders and any(entry.stage.type == "adaptive" for entry in asked.entries):
        raised = [fixed_highpass(s, s.max_cutoff_hz) if s.type == "adaptive" else s for s in stages]
        variants = {"at rest": asked, "fully raised": make_overview(raised, sample_rate, channels)}
    curves = [
        Trace(", ".join(filter(None, (name, cascade.label))), variant, cascade)
        for name, variant in variants.items()
        for cascade in variant.cascades_in_use
    ]
    explain = explain and any(entry.stage.type == "highpass" for entry in asked.entries)

    figure = NotebookFigure(figsize=(10, 10 if explain else 7), layout="constrained")
    figure.suptitle(_title(asked, show_order=not orders))
    *lowpass_row, (magnitude, plane), (phase, delay) = figure.subplots(2 + explain, 2)
    if explain:
        analog, digital = lowpass_row[0]
        _draw_lowpasses(analog, digital, curves)
    _draw_magnitude(magnitude, curves, asked)
    _draw_plane(plane, curves)
    _draw_phase(phase, curves)
    _draw_group_delay(delay, curves)
    if labels := magnitude.get_legend_handles_labels()[1]:
        figure.legend(loc="outside lower center", ncols=min(len(labels), 5), frameon=False)
    return figure


def _with_order(stages: Sequence[Stage], order: int, sample_rate: float) -> list[Stage]:
    """Change the first stage's order and keep its cutoff, even if a specification chose it."""
    if not (stages and isinstance(stages[0], PassFilter) and stages[0].enabled):
        raise UsageError(
            "orders are compared for the first stage, which must be an enabled highpass, "
            "lowpass, bandpass or bandstop."
        )
    design = design_filter(stages[0], sample_rate)
    return [stages[0].patched({"cutoff_hz": design.cutoff_hz, "order": order}), *stages[1:]]


def _title(asked: Overview, show_order: bool) -> str:
    rate = f"fs = {asked.sample_rate:.12g} Hz"
    if len(asked.entries) != 1:
        return f"{len(asked.entries)} stages, {rate}"
    (entry,) = asked.entries
    parts = [entry.title]
    if entry.stage.type == "adaptive":
        parts = [
            f"Adaptive highpass, fc = {entry.corners_hz[0]:g} to {entry.stage.max_cutoff_hz:g} Hz"
        ]
    elif entry.design.cutoff_hz:
        parts += [f"order {entry.design.order}"] * show_order
        parts.append(f"fc = {' to '.join(f'{corner:.6g}' for corner in entry.corners_hz)} Hz")
    return ", ".join([*parts, rate])


def _frequency_axis(axes: Axes, title: str, unit: str, curves: Sequence[Trace]) -> list[Floats]:
    """Set up the axes, and return the frequencies at which to draw each curve.

    The axis is linear if every cutoff is clearly visible that way, and logarithmic otherwise.
    """
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    nyquist = curves[0].overview.sample_rate / 2
    entries = [entry for curve in curves for entry in curve.cascade.entries]
    features = [f for entry in entries for f in entry.features_hz]
    features += [need.frequency_hz for entry in entries for need in entry.requirements]
    lowest_hz = min(features, default=nyquist)
    if lowest_hz > nyquist / 4:
        start_hz = nyquist * 1e-4
        axes.set_xlim(0, nyquist)
    else:
        start_hz = lowest_hz / 10
        axes.set_xscale("log")
        axes.set_xlim(start_hz, nyquist)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if nyquist < 1e4 * start_hz else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(_tick))
        axes.xaxis.set_minor_formatter(NullFormatter())
    _label(axes, title, "Frequency (Hz)", unit)
    return [curve.overview.frequencies_hz(start_hz) for curve in curves]


def _tick(frequency_hz: float, _position: int | None) -> str:
    return f"{frequency_hz / 1000:g}k" if frequency_hz >= 1000 else f"{frequency_hz:g}"


def _label(axes: Axes, title: str, xlabel: str, ylabel: str) -> None:
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
    axes.grid(which="both", alpha=0.25)


def _depth_db(curves: Sequence[Trace]) -> float:
    """Return a dB range that is deep enough to show any floor or stopband limit."""
    stages = [entry.stage for curve in curves for entry in curve.cascade.entries]
    depths = [
        (stage.stopband_attenuation_db or families.DEFAULT_FLOOR_DB) + 20
        for stage in stages
        if isinstance(stage, PassFilter)
    ]
    return max(depths, default=60)


def _draw_magnitude(axes: Axes, curves: Sequence[Trace], asked: Overview) -> None:
    peaks = []
    for curve, grid in zip(curves, _frequency_axis(axes, "Magnitude", "dB", curves), strict=True):
        values = response(curve.cascade.sos, grid, curve.overview.sample_rate)
        levels = np.maximum(decibels(values), -INFINITE_DB)
        axes.plot(grid, levels, label=curve.label)
        peaks.append(levels.max())
    depth_db = _depth_db(curves)
    axes.set_ylim(min(0, *peaks) - depth_db, max(0, *peaks) + depth_db / 16)
    _draw_masks(axes, asked)


def _draw_masks(axes: Axes, asked: Overview) -> None:
    """Shade what each specification forbids, and mark the level reached at its edges."""
    label = "outside the specification"
    for entry in asked.entries:
        for band in ("passband", "stopband"):
            if not (needs := [need for need in entry.requirements if need.band == band]):
                continue
            edges = [need.frequency_hz for need in needs]
            bounds = [0, *edges, asked.sample_rate / 2]
            starts_at_zero = (entry.stage.type in ("lowpass", "bandstop")) == (band == "passband")
            beyond = -INFINITE_DB if band == "passband" else INFINITE_DB
            for start in range(0 if starts_at_zero else 1, len(bounds) - 1, 2):
                span = bounds[start : start + 2]
                axes.fill_between(span, needs[0].asked_db, beyond, label=label).set(**MASK_STYLE)
                label = ""
            axes.plot(edges, [need.reached_db for need in needs], "k.")


def _draw_phase(axes: Axes, curves: Sequence[Trace]) -> None:
    for curve, grid in zip(curves, _frequency_axis(axes, "Phase", "Degrees", curves), strict=True):
        # Each section's phase stays within ±180 degrees, so the sum needs no unwrapping.
        sections = (response(row, grid, curve.overview.sample_rate) for row in curve.cascade.sos)
        axes.plot(grid, sum(np.angle(values, deg=True) for values in sections))


def _draw_group_delay(axes: Axes, curves: Sequence[Trace]) -> None:
    for curve, grid in zip(curves, _frequency_axis(axes, "Group delay", "ms", curves), strict=True):
        sample_rate = curve.overview.sample_rate
        delays = group_delay_frames(curve.cascade.sos, grid, sample_rate)
        axes.plot(grid, delays * 1000 / sample_rate)
    if axes.dataLim.ymin > -1e-6:  # Only given sections can have a negative group delay.
        axes.set_ylim(bottom=0)


def _draw_plane(axes: Axes, curves: Sequence[Trace]) -> None:
    _label(axes, "Poles (x) and zeros (o)", "Real", "Imaginary")
    roots = [_roots(curve.cascade) for curve in curves]
    _draw_roots(axes, roots)
    edge = 1.2 * min(max(np.abs(zeros).max(initial=1) for zeros, _ in roots), 10)
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
    if len(curves) == 1:
        places, counts = np.unique(roots[0][0].round(9), return_counts=True)
        for place, count in zip(places[counts > 1], counts[counts > 1], strict=True):
            at = (place.real, place.imag)
            axes.annotate(str(count), at, xytext=(5, 5), textcoords="offset points")

    # At audio cutoffs the poles are all very close to z = 1, so add a magnified inset.
    poles = np.concatenate([poles for _, poles in roots])
    near = poles[np.abs(poles - 1) < 0.1]
    middle_is_free = (np.maximum(np.abs(poles.real), np.abs(poles.imag)) > 0.67).all()
    if near.size and middle_is_free and edge < 1.3:
        reach = 1.2 * np.abs(near - 1).max()
        inset = axes.inset_axes((0.3, 0.28, 0.44, 0.44))
        _draw_roots(inset, roots)
        inset.set(xlim=(1 - 1.5 * reach, 1 + 0.5 * reach), ylim=(-reach, reach))
        inset.set_title("near z = 1", fontsize="small", pad=3)
        inset.locator_params(nbins=3)
        inset.tick_params(labelsize="x-small")


def _roots(cascade: ChannelGroup) -> tuple[Complexes, Complexes]:
    designs = [entry.design for entry in cascade.entries]
    return (
        np.array([zero for design in designs for zero in design.zeros], complex),
        np.array([pole for design in designs for pole in design.poles], complex),
    )


def _draw_roots(axes: Axes, roots: Sequence[tuple[Complexes, Complexes]]) -> None:
    circle = np.exp(1j * np.pi * np.linspace(-1, 1, 401) ** 3)  # Dense near z = 1.
    axes.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    for index, (zeros, poles) in enumerate(roots):
        axes.plot(zeros.real, zeros.imag, "o", color=f"C{index}", fillstyle="none")
        axes.plot(poles.real, poles.imag, "x", color=f"C{index}")


def _draw_lowpasses(analog: Axes, digital: Axes, curves: Sequence[Trace]) -> None:
    """Draw the two lowpasses from which each curve's first highpass is derived."""
    sample_rate = curves[0].overview.sample_rate
    _label(analog, "The analog lowpass", "ω (rad/s)", "dB")
    _label(digital, "The digital lowpass, which z → -z mirrors", "Frequency (Hz)", "dB")
    for index, curve in enumerate(curves):
        stages = (entry.stage for entry in curve.cascade.entries)
        if not (stage := next((s for s in stages if isinstance(s, Highpass)), None)):
            continue
        resolved = resolve(stage, sample_rate)
        lowpass = mirrored_lowpass(resolved, sample_rate)
        cutoff = np.tan(np.pi * as_edges(lowpass.cutoff_hz)[0] / sample_rate)
        factors, ratios = families.prototype(resolved.parameters).factors, np.linspace(0, 4, 1000)
        analog.plot(ratios * cutoff, [-loss_db(factors, r) for r in ratios], color=f"C{index}")
        mirrored = curve.overview.frequencies_hz(resolved.cutoffs_hz[0] * 1e-4)
        grid = sample_rate / 2 - mirrored[mirrored < 8 * resolved.cutoffs_hz[0]]
        digital.plot(grid, decibels(lowpass.response(grid)), color=f"C{index}")
    depth_db = _depth_db(curves)
    for axes in (analog, digital):
        axes.set_ylim(-depth_db, depth_db / 16)
        axes.margins(x=0)
        axes.locator_params("x", nbins=6)
