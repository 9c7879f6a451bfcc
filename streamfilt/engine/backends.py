"""The two back ends, the C kernel and `scipy.signal.sosfilt`, behind one small interface."""

import os
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.coefficients import CoefficientTables, Doubles
from streamfilt.engine.sample_formats import zero_nonfinite
from streamfilt.errors import UsageError

try:
    from streamfilt.engine import _kernel
except ImportError:
    KERNEL_PATHS: tuple[str, ...] = ()
else:
    KERNEL_PATHS = _kernel.PATHS

SCIPY = "scipy"
_FLUSH_BELOW = 1e-150
_FRAMES_BETWEEN_FLUSHES = 8192
_MAX_CHUNK_SAMPLES = 1 << 17

Floats = NDArray[np.floating[Any]]


# For each cascade that is fading in: its first frame, its length, and whether it overtakes the
# one before it. `layers.py` explains how fades combine.
Fades = tuple[tuple["BlockFilter", int, int, bool], ...]


class BlockFilter(Protocol):
    """What a processor calls for each block."""

    def process(
        self,
        block: Floats,
        out: Floats | None,
        history: Any,
        position: int,
        fades: Fades = (),
        backward: bool = False,
        /,
    ) -> int:
        """Filter a contiguous block into `out`, and return how many samples were not finite.

        `history`, unless None, is a float32 ring that receives the input from frame `position` on.
        With `backward`, the last frame is filtered first. Only the kernel and `layers.Mixer` take
        fades, each of which must cover the whole block.
        """


class Cascade(BlockFilter, Protocol):
    """A chain of sections with its state, which starts at rest."""

    def set_state(self, values: Doubles, /) -> None:
        """Set the state from an array laid out as `CoefficientTables.steady`."""

    def get_raw_state(self) -> bytes:
        """Return the exact state, for a cascade of the same size, form and back end."""

    def set_raw_state(self, state: bytes, /) -> None:
        """Restore what `get_raw_state` returned."""


def chosen_backend() -> str:
    """Return the kernel path or "scipy" that STREAMFILT_BACKEND names; by default the fastest."""
    available = (*KERNEL_PATHS, SCIPY)
    wanted = os.environ.get("STREAMFILT_BACKEND", "")
    name = wanted.strip().lower() or available[0]
    if name not in available:
        raise UsageError(
            f"STREAMFILT_BACKEND is {wanted!r}, but this installation supports "
            f"{', '.join(available)}; choose one of them or unset it"
        )
    return name


def backend_description() -> str:
    """Describe the back end that new processors will use.

    Returns
    -------
    str
        "C kernel" with its instruction set, or "SciPy back end" with the reason.

    Raises
    ------
    UsageError
        If the environment variable STREAMFILT_BACKEND names a back end that is not available.

    Examples
    --------
    >>> backend_description().startswith(("C kernel", "SciPy back end"))
    True
    """
    name = chosen_backend()
    if name != SCIPY:
        return f"C kernel ({name})"
    reason = "STREAMFILT_BACKEND=scipy" if KERNEL_PATHS else "no compiler built the kernel"
    return f"SciPy back end ({reason})"


def compatible_backend(name: str) -> str:
    """Return a back end that can continue from the state of `name`, perhaps on another machine."""
    if name == SCIPY or name in KERNEL_PATHS:
        return name
    if not KERNEL_PATHS:
        raise UsageError(
            "this processor was pickled with the C kernel, which is not installed here; install "
            "it, or set STREAMFILT_BACKEND=scipy where the processor is created"
        )
    return KERNEL_PATHS[0]


def new_cascade(tables: CoefficientTables, backend: str) -> Cascade:
    if backend == SCIPY:
        return _ScipyCascade(tables)
    return _kernel.KernelCascade(tables.coefficients, tables.literal, compatible_backend(backend))


def is_kernel(cascade: BlockFilter) -> bool:
    return bool(KERNEL_PATHS) and isinstance(cascade, _kernel.KernelCascade)


def settle(cascade: Cascade, tables: CoefficientTables, frame: Floats) -> None:
    """Put a cascade in the state that it would have if `frame` had always been its input."""
    literal = tables.literal or isinstance(cascade, _ScipyCascade)
    steady = tables.steady_literal if literal else tables.steady
    cascade.set_state(steady * frame.reshape(-1, 1, 1))


class _ScipyCascade:
    def __init__(self, tables: CoefficientTables) -> None:
        from scipy.signal import sosfilt

        self._sosfilt = sosfilt
        self._channels = tables.channels
        # Each route's channels, its sections, and its state as (sections, channels, 2).
        self._routes = [
            (list(channels), np.array(sos), np.zeros((len(sos), len(channels), 2)))
            for channels, sos in tables.chain.routes
            if len(sos)
        ]

    def set_state(self, values: Doubles, /) -> None:
        for channels, sos, state in self._routes:
            state[...] = values[channels, : len(sos), -2:].swapaxes(0, 1)

    def get_raw_state(self) -> bytes:
        return b"".join(state.tobytes() for _, _, state in self._routes)

    def set_raw_state(self, state: bytes, /) -> None:
        values = np.frombuffer(state)
        for _, _, mine in self._routes:
            mine.flat[:], values = values[: mine.size], values[mine.size :]

    def process(
        self,
        block: Floats,
        out: Floats | None,
        history: Any,
        position: int,
        _fades: Fades = (),
        backward: bool = False,
        /,
    ) -> int:
        order = slice(None, None, -1 if backward else 1)
        block = block.reshape(-1, self._channels)[order]
        nonfinite, step = 0, min(_FRAMES_BETWEEN_FLUSHES, _MAX_CHUNK_SAMPLES // self._channels)
        for start in range(0, len(block), step):
            samples = np.array(block[start : start + step].T, np.float64, order="C")
            nonfinite += zero_nonfinite(samples)
            if history is not None:
                _write_ring(samples.T, np.asarray(history), position + start)
            for channels, sos, state in self._routes:
                samples[channels], state[...] = self._sosfilt(sos, samples[channels], zi=state)
                size = np.abs(state).sum(axis=2)
                state[(size < _FLUSH_BELOW) | ~np.isfinite(size)] = 0
            if out is not None:
                out.reshape(-1, self._channels)[order][start : start + step] = samples.T
        return nonfinite


def _write_ring(frames: Floats, ring: Floats, position: int) -> None:
    while len(frames):
        free = ring[position % len(ring) :][: len(frames)]
        free[...] = frames[: len(free)]
        frames, position = frames[len(free) :], position + len(free)
