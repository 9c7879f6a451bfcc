"""The adaptive highpass as a node: its state, and the choice between C and Python."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.adaptive.design import (
    FILE_LOOKAHEAD_MS,
    MAX_LOOKAHEAD_MS,
    STREAM_LOOKAHEAD_MS,
    TRACE_FIELDS,
    AdaptiveDesign,
)
from streamfilt.engine.backends import KERNEL_PATHS, SCIPY, Floats, chosen_backend
from streamfilt.engine.sample_formats import zero_nonfinite

__all__ = [
    "FILE_LOOKAHEAD_MS",
    "MAX_LOOKAHEAD_MS",
    "STREAM_LOOKAHEAD_MS",
    "TRACE_FIELDS",
    "AdaptiveDesign",
    "AdaptiveFilter",
]

Trace = NDArray[np.float32]


def _implementation(backend: str) -> Callable[..., int]:
    # Both use the same state, so a pickle also loads where there is no kernel.
    if backend != SCIPY and KERNEL_PATHS:
        from streamfilt.engine import _kernel

        return _kernel.adapt
    from streamfilt.engine.adaptive.reference import adapt

    return adapt


class AdaptiveFilter:
    """A highpass whose cutoff rises during pops and gusts. Its output is `latency_frames` late.

    `cutoffs_hz` is each channel's current cutoff; `process` updates it in place, and any thread
    may read it. Copies and pickles continue from the same state.
    """

    def __init__(self, design: AdaptiveDesign, backend: str | None = None) -> None:
        self.design = design
        self.latency_frames = design.latency_frames
        self.warm_up_frames = design.warm_up_frames
        self._backend = backend or chosen_backend()
        self._position = 0
        self._state = design.initial_state()
        self._delay = np.zeros((len(self._state), self.latency_frames))
        self.cutoffs_hz: NDArray[np.float64] = self._state["cutoff_hz"][: design.channels]
        self._adapt = _implementation(self._backend)
        self._arguments = (
            design.tuning(),
            self._state,
            self._delay,
            design.decimation,
            not design.per_channel,
            design.lanes,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return AdaptiveFilter, (self.design, self._backend), self.__getstate__()

    def __getstate__(self) -> tuple[Any, ...]:
        return self._position, self._state.copy(), self._delay.copy()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._position, self._state[...], self._delay[...] = state

    def reset(self, position: int = 0) -> None:
        """Forget all input. `position` is the next frame's, which sets where the steps fall."""
        self.__setstate__((position, self.design.initial_state(), 0))

    def settle(self, frame: Floats) -> None:
        """Take the state that a constant input of `frame` would have left. The position stays."""
        self.reset(self._position)
        state, level, n = self._state, np.reshape(frame, -1).astype(float), self.design.decimation
        zero_nonfinite(level)
        summed = self._position % n
        self._delay[...] = state["decimated"] = state["integrators"][..., 1] = level[:, None]
        state["sum"], state["ramp"] = level * summed, level * summed * (summed - 1) / 2
        state["last_ramp"] = level * n * (n + 1) / 2
        # Each band starts with a highpass, so nothing gets past its first section.
        b0, _, b2, _, _ = self._arguments[0]["sections"][0, 0]
        state["sections"][:, 0] = level[:, None, None] * [-b0, b2]

    def new_trace(self, frames: int) -> Trace:
        """Return an array for the trace of the next block, as (steps, channels, TRACE_FIELDS).

        A row is written whenever the input reaches a multiple of `design.step_frames`.
        """
        step = self.design.step_frames
        steps = (self._position % step + frames) // step
        return np.empty((steps, self.design.channels, len(TRACE_FIELDS)), np.float32)

    def process(self, block: Floats, out: Floats | None, trace: Trace | None = None) -> int:
        """Filter a contiguous block into `out`, and return how many samples were not finite.

        `out` may be the block itself, or None to run only for the state or the trace.
        """
        nonfinite = self._adapt(*self._arguments, self._position, block, out, trace)
        if nonfinite < 0:
            raise ValueError(
                f"the block and the output must be contiguous floats of shape (frames, "
                f"{len(self._state)}), and the trace must come from new_trace"
            )
        self._position += len(block)
        return nonfinite
