"""Making up for a filter's latency, where the input has an end or is a loop."""

from collections.abc import Generator, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.backends import Floats
from streamfilt.engine.layers import fade_curve
from streamfilt.engine.processor import Processor


def filter_aligned(
    processor: Processor, blocks: Iterable[Floats]
) -> Generator[NDArray[Any], None, None]:
    """Filter blocks, and yield output that is aligned with them and as long in total.

    Parameters
    ----------
    processor : Processor
        The filter. At the end it is flushed with silence.
    blocks : iterable of ndarray
        Floats of shape (frames, channels). Each is read only after the last result was taken.

    Yields
    ------
    ndarray
        The filtered frames. The first results are shorter than their blocks, and may be empty.

    Examples
    --------
    >>> from streamfilt import AdaptiveHighpass
    >>> processor = Processor(AdaptiveHighpass(lookahead_ms=5), 48000)
    >>> [len(y) for y in filter_aligned(processor, [np.zeros((1000, 1))] * 2)]
    [760, 1000, 240]
    """
    early = processor.latency_frames
    for block in chain(blocks, [np.zeros((early, processor.channels))] if early else ()):
        yield processor.process(block)[early:]
        early = max(early - len(block), 0)


def close_loop(blocks: Iterable[tuple[Floats, Floats]], frames: int) -> Iterator[NDArray[Any]]:
    """Yield a filtered loop, with its last `frames` faded into the output that led up to it.

    Each pair holds the next output from before the loop, and the next from the loop itself. An
    adaptive stage's steps do not divide the loop's length, so its output does not repeat exactly,
    and would jump at the joint.
    """
    lead_in = held = None
    for before, part in blocks:
        lead_in = np.concatenate([before[:0] if lead_in is None else lead_in, before])[-frames:]
        held = np.concatenate([part[:0] if held is None else held, part])
        yield held[:-frames]
        held = held[-frames:]
    if lead_in is not None and held is not None and len(held):
        weights = fade_curve(np.arange(1, len(held) + 1)[:, None] / len(held))
        yield held + (lead_in[-len(held) :] - held) * weights
