"""Making up for a filter's latency, where the input has an end."""

from collections.abc import Generator, Iterable
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.backends import Floats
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
