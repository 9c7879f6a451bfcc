"""Lets C code run a processor's cascade directly, for as long as the filter is not changing."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.backends import is_kernel
from streamfilt.engine.processor import Processor

Loan = tuple[int, NDArray[np.float32]]


def lend(processor: Processor) -> Loan | None:
    """Return the address of the kernel's `Cascade` and the history's ring, or None if it cannot.

    Nothing else may use the processor until `take_back`.
    """
    if processor._next_event != sys.maxsize or processor._mailbox or not processor._history:
        return None
    cascade: Any = processor._cascade
    return (cascade.address(), processor._history.frames) if is_kernel(cascade) else None


def take_back(processor: Processor, position: int, nonfinite_samples: int) -> None:
    """Tell the processor how far its cascade and history have got."""
    assert processor._history
    processor._position = processor._history.claimed = position
    processor.nonfinite_samples = nonfinite_samples
