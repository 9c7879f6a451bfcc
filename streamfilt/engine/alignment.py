"""Making up for a filter's latency, where the input has an end."""

from collections.abc import Generator, Iterable, Iterator
from itertools import chain

import numpy as np

from streamfilt.engine.backends import Floats
from streamfilt.engine.processor import Processor


def filter_aligned(
    processor: Processor, blocks: Iterable[Floats], after: Iterable[Floats] = ()
) -> Generator[Floats, None, None]:
    """Filter blocks, and yield output that is aligned with them and as long in total.

    Parameters
    ----------
    processor : Processor
        The filter. It may already have run over the audio that comes before the blocks.
    blocks : iterable of ndarray
        Floats of shape (frames, channels). Each is read only when the last result was taken.
    after : iterable of ndarray, optional
        The audio that follows, for the filter to look ahead into. By default it is silence.

    Yields
    ------
    ndarray
        The filtered frames. The first results are shorter than their blocks, and may be empty.

    Examples
    --------
    >>> from streamfilt.config import AdaptiveHighpass
    >>> processor = Processor(AdaptiveHighpass(lookahead_ms=5), 48000)
    >>> [len(y) for y in filter_aligned(processor, [np.zeros((1000, 1))] * 2)]
    [760, 1000, 240]
    """
    early = processor.latency_frames
    for block in chain(blocks, _tail(after, early, processor.channels)):
        yield processor.process(block)[early:]
        early = max(early - len(block), 0)


def _tail(after: Iterable[Floats], frames: int, channels: int) -> Iterator[Floats]:
    following = chain(after, [np.zeros((frames, channels))])
    while frames:
        block = next(following)[:frames]
        frames -= len(block)
        yield block
