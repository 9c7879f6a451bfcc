"""Filtering a whole array in one call."""

from typing import Any

from numpy.typing import ArrayLike

from streamfilt.engine.backends import Floats
from streamfilt.engine.blocks import checked_block
from streamfilt.engine.processor import Processor
from streamfilt.errors import BlockError


def highpass(
    x: ArrayLike, cutoff_hz: float, sample_rate: float, order: int = 4, **stage: Any
) -> Floats:
    """Highpass (frames, channels), or (frames,) of mono, starting from rest as sosfilt does.

    Further keywords, such as `family`, are those of `Highpass`.
    """
    from streamfilt.config import Highpass
    from streamfilt.config.limits import MAX_CHANNELS

    block = checked_block(x, None)
    channels = block.shape[1] if block.ndim == 2 else 1
    if not 1 <= channels <= MAX_CHANNELS:
        raise BlockError(
            f"x has shape {block.shape}, but must be (frames, channels) with 1 to {MAX_CHANNELS} "
            "channels; if its rows are channels, pass x.T"
        )
    settings = Highpass(cutoff_hz=cutoff_hz, order=order, **stage)
    return Processor(settings, sample_rate, channels, updatable=False).process(block)
