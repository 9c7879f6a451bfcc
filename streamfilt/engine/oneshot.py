"""Filtering a whole array in one call, along any axis."""

from __future__ import annotations

import itertools
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamfilt.design.checks import check_sample_rate
from streamfilt.engine.alignment import filter_aligned
from streamfilt.engine.backends import Floats
from streamfilt.engine.blocks import checked_floats, is_contiguous
from streamfilt.engine.coefficients import Doubles
from streamfilt.engine.plan import Plan, prepare
from streamfilt.engine.processor import Processor
from streamfilt.errors import BlockError, ConfigError, Problem

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from streamfilt.config import Config

_USUAL_MAX_CHANNELS = 8
_PLACEHOLDER_HZ = 1  # Stands in a config for an array of cutoffs.
_SAMPLES_PER_BLOCK = 1 << 16
_LONG_FRAMES = 8192  # From this length, a call for each signal costs less than transposing them.


class _DefaultOrder(int):
    """The default order, told apart from an explicit 4, which conflicts with a slope."""


_DEFAULT_ORDER = _DefaultOrder(4)


def highpass(
    x: ArrayLike,
    cutoff_hz: ArrayLike,
    sample_rate: float,
    order: int = _DEFAULT_ORDER,
    *,
    axis: int | None = None,
    zero_phase: bool = False,
    start: Literal["rest", "settled"] = "rest",
    **stage: Any,
) -> Floats:
    """Apply a highpass filter to an array.

    Parameters
    ----------
    x : array_like
        float32 or float64 samples, with any number of dimensions.
    cutoff_hz : float or array_like
        The -3 dB frequency, in Hz. An array gives each row of a batch its own. Its axes are those
        of `x` without time, from the first: for (clips, channels, frames), give (clips,) or
        (clips, channels).
    sample_rate : float
        In Hz.
    order : int, default 4
        From 1 to 32. Each order adds 6 dB per octave.
    axis : int, optional
        The time axis. By default it is the first, as in (frames, channels). Use -1 for arrays
        from librosa, torchaudio or pedalboard.
    zero_phase : bool, default False
        Filter forward and backward, as `scipy.signal.sosfiltfilt` does. This doubles the
        attenuation in dB.
    start : {"rest", "settled"}, default "rest"
        Start from silence, or as if the first sample had always been there. It has no effect
        with `zero_phase`.
    **stage
        Other keywords of `Highpass`, such as `family` or `slope_db_per_octave`.

    Returns
    -------
    ndarray
        The filtered samples, with the shape and type of `x`.

    Raises
    ------
    ConfigError
        If the filter is invalid or cannot be designed at this sample rate, or the cutoffs do not
        match the rows.
    BlockError
        If `x` does not hold floats, or has no such axis.

    Warns
    -----
    UserWarning
        If `axis` is not given, and time does not seem to be the first axis.

    Examples
    --------
    >>> batch = np.ones((16, 2, 48000), np.float32)
    >>> y = highpass(batch, cutoff_hz=80, sample_rate=48000, axis=-1, start="settled")
    >>> y.shape, bool(abs(y).max() < 1e-9)
    ((16, 2, 48000), True)
    >>> highpass(batch, np.linspace(20, 400, 16), 48000, axis=-1).shape
    (16, 2, 48000)
    """
    from streamfilt.config import Config, Highpass
    from streamfilt.config.rules import is_list

    samples, axis = checked_signal(x, axis)
    _check_keywords(stage)
    if order is not _DEFAULT_ORDER:
        stage["order"] = order
    has_rows = is_list(cutoff_hz) or getattr(cutoff_hz, "ndim", 0) > 0
    stage["cutoff_hz"] = _PLACEHOLDER_HZ if has_rows else cutoff_hz
    config = Config(stages=[Highpass(**stage)], start=start)
    config.refuse_auto("highpass(), unlike process_array(),")
    if zero_phase:
        config = config.patch_section("output", {"zero_phase": True})
    if has_rows:
        return _filter_rows(samples, cutoff_hz, config, sample_rate, axis)
    return filter_signal(samples, config, sample_rate, axis)


def _check_keywords(keywords: dict[str, Any]) -> None:
    """Refuse an unknown keyword here, since a stage would give advice about config files."""
    from streamfilt.config import Highpass
    from streamfilt.config.faults import config_error, near_match

    for name in (name for name in keywords if name not in Highpass.model_fields):
        advice = "see help(highpass)"
        if name in ("out", "output", "inplace", "in_place"):
            advice = "it returns a new array; to fill your own, use Processor.process(x, out=y)"
        elif near := near_match(name, [*Highpass.model_fields, "axis", "zero_phase", "start"]):
            advice = f"did you mean {near}?"
        raise config_error([Problem((name,), f"highpass() has no argument {name}; {advice}")])


def _filter_rows(
    x: Floats, cutoffs_hz: ArrayLike, config: Config, sample_rate: float, axis: int
) -> Floats:
    from streamfilt.engine.rows import filter_ordinary_rows

    check_sample_rate(sample_rate)
    if config.stages[0].channels:
        raise ConfigError("channels does not go with an array of cutoffs; pass only those rows")
    time_last = np.moveaxis(x, axis, -1)
    cutoffs = _cutoff_of_each_row(cutoffs_hz, x.shape, axis)
    rows = time_last.reshape(cutoffs.size, x.shape[axis])
    if not is_contiguous(rows):
        rows = np.array(rows, rows.dtype.type, order="C")
    out = np.empty_like(rows)
    done = filter_ordinary_rows(rows, out, cutoffs.ravel(), config, sample_rate)
    for row in np.flatnonzero(~done).tolist():
        try:
            own = config.patch_stage(1, {"cutoff_hz": cutoffs.flat[row]})
            out[row] = filter_signal(rows[row], own, sample_rate, 0)
        except ConfigError as error:
            index = ", ".join(map(str, np.unravel_index(row, cutoffs.shape)))
            raise type(error)(f"row {index}: {error.problems[0].message}", error.problems) from None
    return np.ascontiguousarray(np.moveaxis(out.reshape(time_last.shape), -1, axis), x.dtype)


def _cutoff_of_each_row(cutoffs_hz: ArrayLike, shape: tuple[int, ...], axis: int) -> Doubles:
    try:
        cutoffs = np.asarray(cutoffs_hz)
    except ValueError:  # The rows of a list differ in length.
        cutoffs = np.asarray(None)
    if cutoffs.dtype.kind not in "iuf":
        raise ConfigError("cutoff_hz must be one frequency, or an array of numbers in Hz")
    rows, given = shape[:axis] + shape[axis + 1 :], cutoffs.shape
    if cutoffs.ndim == len(shape) > 1 and given[axis] == 1:  # As if from keepdims=True.
        cutoffs = cutoffs.squeeze(axis)
    try:
        missing_axes = (1,) * (len(rows) - cutoffs.ndim)
        return np.broadcast_to(cutoffs.reshape(cutoffs.shape + missing_axes), rows).astype(float)
    except ValueError:
        wanted = f", or one for each row, in shape {rows[:1]}" if rows else ""
        raise ConfigError(
            f"cutoff_hz has shape {given}, but x has shape {shape} with time along axis {axis}; "
            f"give one cutoff{wanted}"
        ) from None


def checked_signal(x: ArrayLike, axis: int | None) -> tuple[Floats, int]:
    """Return the samples, and their time axis counted from 0."""
    from streamfilt.config.limits import MAX_CHANNELS

    samples = checked_floats(x, "x")
    shape = samples.shape
    if not shape:
        raise BlockError("x is a single number; give an array of samples")
    if axis is None:
        widest = max(shape[1:], default=1)
        advice = "if time is its last axis, pass axis=-1 (or pass x.T); otherwise pass axis=0"
        if widest > max(MAX_CHANNELS, shape[0]):
            raise BlockError(f"x has shape {shape}, which looks transposed; {advice}")
        if 0 < shape[0] < widest > _USUAL_MAX_CHANNELS:
            message = f"x has shape {shape}, and is filtered as {shape[0]} frames; {advice}"
            warnings.warn(message, stacklevel=3)
        return samples, 0
    if not (isinstance(axis, numbers.Integral) and -len(shape) <= axis < len(shape)):
        raise BlockError(
            f"axis is {axis!r}, but x has shape {shape}; "
            f"choose from {-len(shape)} to {len(shape) - 1}"
        )
    return samples, int(axis) % len(shape)


def recordings(x: Floats, out: Floats, axis: int) -> Iterator[tuple[Floats, Floats]]:
    """Yield matching (frames, channels) views. Channels are the last axis that is not time."""
    if x.ndim == 1:
        x, out = x[:, None], out[:, None]
    if axis != x.ndim - 2:
        x, out = np.moveaxis(x, axis, -2), np.moveaxis(out, axis, -2)
    for index in itertools.product(*map(range, x.shape[:-2])):
        yield x[index], out[index]


def filter_signal(x: Floats, config: Config, sample_rate: float, axis: int) -> Floats:
    """Filter every signal in `x` along `axis`, with a config that has no "auto"."""
    from streamfilt.config.limits import MAX_CHANNELS

    if not x.size:
        prepare(config, sample_rate, MAX_CHANNELS, offline=True)  # A bad config is still an error.
        return np.empty(x.shape, x.dtype)
    frames = x.shape[axis]
    links_channels = _links_channels(config)
    # Short signals are filtered side by side, to share the cost of setting up a processor. So are
    # all signals under automation, which each processor designs again.
    is_long = frames >= _LONG_FRAMES * (4 if config.output.zero_phase else 1)
    if (axis == 0 and x.ndim <= 2) or links_channels or (is_long and not config.automation):
        out = np.empty(x.shape, x.dtype)
        # With time last, each row is contiguous, and is fastest as a mono recording.
        by_row = axis == x.ndim - 1 and not links_channels
        views = (x[..., None], out[..., None]) if by_row else (x, out)
        for source, target in recordings(*views, axis):
            if links_channels and source.shape[1] > MAX_CHANNELS:
                raise BlockError(
                    f"x has shape {x.shape}, so a recording has {source.shape[1]} channels, and "
                    f"the limit is {MAX_CHANNELS}; if they are clips, add a channel axis"
                )
            _filter_columns(source, target, config, sample_rate)
        return out
    time_first = np.moveaxis(x, axis, 0)
    columns = np.empty((frames, math.prod(time_first.shape[1:])), x.dtype)
    _filter_columns(time_first.reshape(columns.shape), columns, config, sample_rate)
    return np.ascontiguousarray(np.moveaxis(columns.reshape(time_first.shape), 0, axis))


def _links_channels(config: Config) -> bool:
    """Return whether it matters which signals are the channels of one recording."""
    tables = [*map(vars, config.stages), *(entry.set for entry in config.automation)]
    return any(
        keys.get("channels") or (keys.get("type") == "adaptive" and not config.per_channel)
        for keys in tables
    )


def _filter_columns(x: Floats, out: Floats, config: Config, sample_rate: float) -> None:
    """Filter (frames, columns), with as many processors as the columns need."""
    from streamfilt.config.limits import MAX_CHANNELS

    for first in range(0, x.shape[1], MAX_CHANNELS):
        source, target = x[:, first : first + MAX_CHANNELS], out[:, first : first + MAX_CHANNELS]
        plan = prepare(config, sample_rate, source.shape[1], offline=True)
        if config.output.zero_phase:
            _filter_both_ways(source, target, plan)
        else:
            _filter_forward(source, target, plan)


def _filter_forward(x: Floats, out: Floats, plan: Plan) -> None:
    processor = Processor(plan, plan.sample_rate, plan.channels, updatable=False)
    if not plan.latency_frames:
        processor.process(x, out)
        return
    step, done = _SAMPLES_PER_BLOCK // plan.channels, 0
    for block in filter_aligned(processor, (x[i : i + step] for i in range(0, len(x), step))):
        out[done : done + len(block)] = block
        done += len(block)


def _filter_both_ways(x: Floats, out: Floats, plan: Plan) -> None:
    from streamfilt.engine.zero_phase import ZeroPhase

    ends = ZeroPhase(plan)
    doubles = np.asarray(x, np.float64)
    # The forward result stays in float64, so float32 output is rounded only once.
    result = out if out.dtype == np.float64 else np.empty(x.shape)
    forward = ends.forward(doubles)
    forward.process(doubles, result)
    ends.backward(forward, doubles).process(result[::-1], result[::-1])
    if result is not out:
        out[...] = result
