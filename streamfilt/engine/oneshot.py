"""Filtering a whole array in one call, along any axis."""

from __future__ import annotations

import itertools
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamfilt.engine.alignment import filter_aligned
from streamfilt.engine.backends import Floats
from streamfilt.engine.blocks import checked_floats
from streamfilt.engine.plan import Plan, prepare
from streamfilt.engine.processor import Processor
from streamfilt.errors import BlockError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from streamfilt.config import Config

_USUAL_MAX_CHANNELS = 8
_SAMPLES_PER_BLOCK = 1 << 16
_LONG_FRAMES = 8192  # From this length, a call for each signal costs less than transposing them.


class _DefaultOrder(int):
    """The default order, told apart from an explicit 4, which conflicts with a slope."""


_DEFAULT_ORDER = _DefaultOrder(4)


def highpass(
    x: ArrayLike,
    cutoff_hz: float,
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
    cutoff_hz : float
        The -3 dB frequency, in Hz.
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
        If the filter is invalid, or cannot be designed at this sample rate.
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
    """
    from streamfilt.config import Config, Highpass

    samples, axis = checked_signal(x, axis)
    if order is not _DEFAULT_ORDER:
        stage["order"] = order
    config = Config(stages=[Highpass(cutoff_hz=cutoff_hz, **stage)], start=start)
    config.refuse_auto("highpass(), unlike process_array(),")
    if zero_phase:
        config = config.patch_section("output", {"zero_phase": True})
    return filter_signal(samples, config, sample_rate, axis)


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
            width = source.shape[1] if links_channels else MAX_CHANNELS
            _filter_columns(source, target, config, sample_rate, width)
        return out
    time_first = np.moveaxis(x, axis, 0)
    columns = np.empty((frames, math.prod(time_first.shape[1:])), x.dtype)
    _filter_columns(time_first.reshape(columns.shape), columns, config, sample_rate, MAX_CHANNELS)
    return np.ascontiguousarray(np.moveaxis(columns.reshape(time_first.shape), 0, axis))


def _links_channels(config: Config) -> bool:
    """Return whether it matters which signals are the channels of one recording."""
    tables = [*map(vars, config.stages), *(entry.set for entry in config.automation)]
    return any(
        keys.get("channels") or (keys.get("type") == "adaptive" and not config.per_channel)
        for keys in tables
    )


def _filter_columns(x: Floats, out: Floats, config: Config, sample_rate: float, width: int) -> None:
    """Filter (frames, columns), with a processor for each `width` columns."""
    for first in range(0, x.shape[1], width):
        source, target = x[:, first : first + width], out[:, first : first + width]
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
