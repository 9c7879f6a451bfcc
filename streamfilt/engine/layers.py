"""Filters that run side by side: warming one up from the history, and fading between them.

The output starts as that of the oldest layer. Each later layer then adds its curve c, which rises
from 0 to 1, times its difference from one of two signals:

- Normally from the layer before it. Overlapping fades then add up to an even motion. A layer's
  weight is its own c minus that of the next layer, which is never ahead.
- If its fade ends before that of the layer before it, from the whole mix so far. All earlier
  weights are then scaled by 1 - c.

Either way no weight is negative, and the weights sum to one.
"""

import itertools
from typing import Any

import numpy as np

from streamfilt.engine.backends import BlockFilter, Fades, Floats, is_kernel
from streamfilt.engine.coefficients import CoefficientTables
from streamfilt.engine.history import History
from streamfilt.engine.nodes import CascadeNode, Series
from streamfilt.engine.timeline import Step

_SAMPLES_PER_MIX = 1 << 15


class Layer:
    """One running filter, and the fade that brings it in."""

    def __init__(
        self,
        tables: CoefficientTables,
        backend: str,
        fade_frames: int = 0,
        is_sweep_step: bool = False,
    ) -> None:
        self.tables = tables
        self.node = Series(tables, backend) if tables.nodes else CascadeNode(tables, backend)
        self.fade_frames, self.is_sweep_step = fade_frames, is_sweep_step
        self.fade_end = 0
        self.warm_until: int | None = None

    @property
    def block_filter(self) -> BlockFilter:
        return self.node if isinstance(self.node, Series) else self.node.cascade

    def warm_up(self, history: History, position: int, starts_settled: bool, lag: int = 0) -> None:
        """Run over the input up to `lag` frames ago, unless `process` overwrites it meanwhile."""
        end = position - lag
        start = max(end - self.tables.warm_up_frames, position - history.max_frames, 0)
        self.node.reset(start)
        # At the stream's first frame the true state is known. Later, the steady state is a guess.
        if start < end and (start > 0 or starts_settled):
            self.node.settle(history.views(start, start + 1)[0])
        self._run_over(history, start, end)

    def catch_up(self, history: History, position: int, starts_settled: bool) -> None:
        """Run over the input since the warm-up, or repeat the warm-up if that input is gone."""
        if self.warm_until is not None and self.warm_until < position:
            self._run_over(history, self.warm_until, position)
        if self.warm_until is None:
            self.warm_up(history, position, starts_settled)

    def _run_over(self, history: History, start: int, end: int) -> None:
        if history.holds(start):
            for frames in history.views(start, end):
                self.node.process(frames, None)
        self.warm_until = end if history.holds(start) else None


class SweepCheckpoint:
    """Spares each step of a sweep the long warm-up of the other stages, such as a narrow notch.

    Those stages come first in a step's chain, so their state is the same in every step. Each
    step saves its state from a short while ago, and the next one starts from there. That state is
    wrong for the moving stages, but the error has decayed by the present.
    """

    def __init__(self) -> None:
        self._layout: object = None
        self._frame = 0
        self._states: list[Any] = []

    def warm_up(
        self, layer: Layer, step: Step, history: History, position: int, starts_settled: bool
    ) -> None:
        """Warm up a step's layer as far as the new checkpoint, if that saves work."""
        tables, lag = step.tables, step.moving_frames * 5 // 4  # The next step may need more.
        full_warm_up = min(tables.warm_up_frames, history.max_frames, position)
        if not step.fixed_stages or 3 * lag >= full_warm_up:
            return
        cascades = [node for node in tables.nodes if isinstance(node, CoefficientTables)] or [
            tables
        ]
        sizes = [(route.channels, len(route.sos)) for c in cascades for route in c.chain.routes]
        layout = step.fixed_stages, [cascade.literal for cascade in cascades], sizes
        if layout == self._layout and step.moving_frames <= position - self._frame < full_warm_up:
            for node, state in zip(layer.node.nodes, self._states, strict=True):
                node.__setstate__(state)
            layer.warm_until = self._frame
            self._frame = max(self._frame, position - lag)
            layer.catch_up(history, self._frame, starts_settled)
        else:
            layer.warm_up(history, position, starts_settled, lag)
            self._frame = position - lag
        self._layout, self._states = layout, [node.__getstate__() for node in layer.node.nodes]


def active_layers(layers: list[Layer], position: int) -> list[Layer]:
    """Drop the layers before the latest one whose fade is complete."""
    latest = max(i for i, layer in enumerate(layers) if i == 0 or layer.fade_end <= position)
    return layers[latest:]


def block_filter_of(layers: list[Layer]) -> tuple[BlockFilter, Fades]:
    """Return what runs and mixes the layers, and the fades to pass to it."""
    first, fades = layers[0].block_filter, []
    for old, new in itertools.pairwise(layers):
        start, overtakes = new.fade_end - new.fade_frames, new.fade_end < old.fade_end
        fades.append((new.block_filter, start, new.fade_frames, overtakes))
    if fades and not all(is_kernel(layer.block_filter) for layer in layers):
        first = Mixer(first, layers[0].tables.channels)
    return first, tuple(fades)


def fade_curve(u: Floats) -> Floats:
    """Rise from 0 to 1 with no jump in slope or curvature, as `blend` in the kernel does."""
    return u * u * u * (10 + u * (6 * u - 15))


class Mixer:
    """Fades from one filter to others in NumPy, where they are not all cascades in the kernel."""

    def __init__(self, first: BlockFilter, channels: int) -> None:
        self._first, self._channels = first, channels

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
        assert out is not None
        order = slice(None, None, -1 if backward else 1)
        block, out = (array.reshape(-1, self._channels)[order] for array in (block, out))
        nonfinite, step = 0, _SAMPLES_PER_MIX // self._channels
        for start in range(0, len(block), step):
            samples = np.array(block[start : start + step], np.float64, order="C")
            mix = previous = np.empty_like(samples)
            nonfinite += self._first.process(samples, mix, history, position + start)
            frames = position + start + np.arange(1, len(samples) + 1)[:, None]
            for incoming, first_frame, length, overtakes in fades:
                current, u = np.empty_like(samples), (frames - first_frame) / length
                incoming.process(samples, current, None, position + start)
                mix = mix + (current - (mix if overtakes else previous)) * fade_curve(u)
                previous = current
            out[start : start + step] = mix
        return nonfinite
