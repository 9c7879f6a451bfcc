"""`process_array`: any config on a whole array, including stages that are "auto"."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamfilt.config import ConfigLike, as_config
from streamfilt.engine.oneshot import checked_signal, filter_signal, recordings

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from streamfilt.engine.backends import Floats


def process_array(
    x: ArrayLike, config: ConfigLike, sample_rate: float, axis: int | None = None
) -> Floats:
    """Filter a whole array with any config.

    The config's stages, automation, `start` and `zero_phase` apply. The last axis that is not time
    holds the channels, and any further axes hold separate recordings. The channels of a recording
    share one choice for "auto" and one moving cutoff, unless the config has `per_channel`. The
    output is aligned with the input, whatever an adaptive stage's look-ahead.

    Parameters
    ----------
    x : array_like
        float32 or float64 samples, with any number of dimensions.
    config : Config, stage or list of stages
        The filter.
    sample_rate : float
        In Hz.
    axis : int, optional
        The time axis. By default it is the first, as in (frames, channels). Use -1 for arrays
        from librosa, torchaudio or pedalboard.

    Returns
    -------
    ndarray
        The filtered samples, with the shape and type of `x`.

    Raises
    ------
    ConfigError
        If a stage cannot be designed, or `zero_phase` comes with automation or an adaptive stage.
    BlockError
        If `x` does not hold floats, or has no such axis.

    Warns
    -----
    UserWarning
        If `axis` is not given, and time does not seem to be the first axis.

    Examples
    --------
    >>> from streamfilt import Gain, Lowpass
    >>> stages = [Lowpass(cutoff_hz=1000), Gain(gain_db=-20, channels=[2])]
    >>> process_array(np.ones((2, 4800)), stages, 48000, axis=-1)[:, -1].round(6).tolist()
    [1.0, 0.1]
    """
    samples, axis = checked_signal(x, axis)
    config = as_config(config)
    if not config.has_auto:
        return filter_signal(samples, config, sample_rate, axis)

    from streamfilt.analysis import analyze, resolve_auto

    out = np.empty(samples.shape, samples.dtype)
    for source, target in recordings(samples, out, axis) if samples.size else ():
        resolved, _ = resolve_auto(config, analyze(source, sample_rate, events=False))
        target[...] = filter_signal(source, resolved, sample_rate, 0)
    return out
