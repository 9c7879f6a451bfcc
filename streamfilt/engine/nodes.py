"""The seam for stages that are not fixed sections: nodes, and running them in series.

A plan of sections alone is one `CascadeNode`, whose kernel the processor calls directly. Any other
plan is a `Series`. A new kind of node needs a design, which `designer.py` makes from its stage,
and a line in `_NODE_TYPES`.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.adaptive import AdaptiveDesign, AdaptiveFilter
from streamfilt.engine.backends import Fades, Floats, new_cascade, settle
from streamfilt.engine.blocks import same_memory
from streamfilt.engine.coefficients import CoefficientTables, Doubles

_SCRATCH_SAMPLES = 1 << 14  # Stays in the cache from one node to the next.

# For each block and adaptive stage: frames of the input, and each channel's cutoff at them, in Hz.
CutoffTrace = list[tuple[NDArray[np.int64], NDArray[np.float32]]]


class Node(Protocol):
    """A filter with its state, which can be pickled. Its design is a `NodeDesign`."""

    def process(self, block: Floats, out: Floats | None, /) -> int:
        """Filter contiguous frames into `out`, which may be `block`. Count non-finite samples."""

    def reset(self, position: int, /) -> None:
        """Forget all input. `position` is the frame of the stream that comes next."""

    def settle(self, frame: Floats, /) -> None:
        """Take the state that a constant input of `frame` would have left."""

    def __getstate__(self) -> Any:
        """Return a copy of the state, which also fits another node of the same shape."""

    def __setstate__(self, state: Any, /) -> None:
        """Take a state from `__getstate__`."""


class CascadeNode:
    """Fixed sections."""

    def __init__(self, tables: CoefficientTables, backend: str) -> None:
        self._tables, self._backend = tables, backend
        self.cascade = new_cascade(tables, backend)

    @property
    def nodes(self) -> list[Node]:
        return [self]

    def __reduce__(self) -> tuple[Any, ...]:
        return CascadeNode, (self._tables, self._backend), self.__getstate__()

    def __getstate__(self) -> tuple[bytes]:
        return (self.cascade.get_raw_state(),)

    def __setstate__(self, state: tuple[bytes]) -> None:
        self.cascade.set_raw_state(*state)

    def process(self, block: Floats, out: Floats | None, /) -> int:
        return self.cascade.process(block, out, None, 0)

    def reset(self, _position: int, /) -> None:
        self.cascade.set_state(np.zeros(self._tables.steady.shape))

    def settle(self, frame: Floats, /) -> None:
        settle(self.cascade, self._tables, frame)


class DelayDesign(NamedTuple):
    """Gives every filter of an automation the same latency, so that the audio never jumps."""

    latency_frames: int
    channels: int
    warm_up_frames: int = 0


class _Delay:
    def __init__(self, design: DelayDesign, _backend: str) -> None:
        self._line = np.zeros((design.latency_frames, design.channels))

    def __getstate__(self) -> tuple[Doubles]:
        return (self._line.copy(),)

    def __setstate__(self, state: tuple[Doubles]) -> None:
        self._line = state[0].copy()

    def process(self, block: Floats, out: Floats | None, /) -> int:
        joined = np.concatenate([self._line, block])
        self._line[...] = joined[len(block) :]
        if out is not None:
            out[...] = joined[: len(block)]
        return 0

    def reset(self, _position: int, /) -> None:
        self._line[...] = 0

    def settle(self, frame: Floats, /) -> None:
        self._line[...] = frame


_NODE_TYPES: dict[type, Callable[[Any, str], Node]] = {
    CoefficientTables: CascadeNode,
    AdaptiveDesign: AdaptiveFilter,
    DelayDesign: _Delay,
}


class Series:
    """Nodes that run one after the other, in float64.

    The first is always a cascade, even if it has no sections: it writes the history, and replaces
    non-finite samples.
    """

    def __init__(self, tables: CoefficientTables, backend: str) -> None:
        self._designs, self._channels = tables.nodes, tables.channels
        first, *rest = (_NODE_TYPES[type(design)](design, backend) for design in tables.nodes)
        assert isinstance(first, CascadeNode)
        self._first, self._rest = first, rest
        self.nodes: list[Node] = [first, *rest]
        self._adaptive = [node for node in rest if isinstance(node, AdaptiveFilter)]
        self._frame_shapes = [(self._channels,), ()] if self._channels == 1 else [(self._channels,)]
        self._scratch = np.full((max(_SCRATCH_SAMPLES // self._channels, 64), self._channels), 0.0)
        self.trace: CutoffTrace | None = None

    @property
    def cutoffs_hz(self) -> Doubles | None:
        """Each channel's highest moving cutoff, or None if there is no adaptive stage."""
        cutoffs = [node.cutoffs_hz for node in self._adaptive]
        return np.max(cutoffs, axis=0) if len(cutoffs) > 1 else next(iter(cutoffs), None)

    def reset(self, position: int, /) -> None:
        for node in self.nodes:
            node.reset(position)

    def settle(self, frame: Floats, /) -> None:
        level = np.array(frame, np.float64).reshape(1, -1)
        for node in self.nodes:
            node.settle(level)
            deepcopy(node).process(level, level)

    def process(
        self,
        block: Floats,
        out: Floats | None,
        history: Any = None,
        position: int = 0,
        _fades: Fades = (),
        backward: bool = False,
        /,
    ) -> int:
        """Do as `BlockFilter.process` does, without fades. Return -1 if an array does not fit."""
        if not self._fits(block, out):
            return -1
        if backward:
            block, out = block[::-1], None if out is None else out[::-1]
        if block.ndim == 1:
            block, out = block[:, None], None if out is None else out[:, None]
        nonfinite, step = 0, len(self._scratch)
        for start in range(0, len(block), step):
            part = block[start : start + step]
            samples = self._scratch[: len(part)]
            samples[...] = part
            nonfinite += self._first.cascade.process(samples, samples, history, position + start)
            if self.trace is None:
                for node in self._rest:
                    node.process(samples, samples)
            else:
                self._process_and_trace(samples, position + start, self.trace)
            if out is not None:
                out[start : start + step] = samples
        return nonfinite

    def _fits(self, block: Floats, out: object) -> bool:
        if block.dtype.char not in "fd" or block.shape[1:] not in self._frame_shapes:
            return False
        if out is None:
            return True
        return (
            isinstance(out, np.ndarray)
            and (out.shape, out.dtype) == (block.shape, block.dtype)
            and out.flags.writeable
            and (not np.may_share_memory(block, out) or same_memory(block, out))
        )

    def _process_and_trace(self, samples: Doubles, position: int, trace: CutoffTrace) -> None:
        delay = 0
        for node, design in zip(self._rest, self._designs[1:], strict=True):
            if isinstance(node, AdaptiveFilter):
                rows, step = node.new_trace(len(samples)), node.design.step_frames
                node.process(samples, samples, rows)
                frames = (position // step + np.arange(len(rows))) * step - delay
                trace.append((frames, rows[..., 0]))
            else:
                node.process(samples, samples)
            delay += design.latency_frames
