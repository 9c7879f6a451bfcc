"""`Processor`: the stateful filter that files and devices both feed."""

from __future__ import annotations

import threading
from collections import deque
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy import empty_like, ndarray

from streamfilt.engine.automation import Schedule
from streamfilt.engine.backends import SCIPY, Floats, chosen_backend, settle
from streamfilt.engine.blocks import checked_block, checked_out, is_plain
from streamfilt.engine.formats import zero_nonfinite
from streamfilt.engine.history import History
from streamfilt.engine.layers import Layer, mix, still_heard
from streamfilt.engine.plan import Plan, prepare
from streamfilt.errors import UsageError

if TYPE_CHECKING:
    from streamfilt.config import Config, Stage
    from streamfilt.engine import _kernel

_SAMPLES_A_PIECE = 1 << 16  # Bounds the temporary arrays of a fade or a strided block.


class _Update(NamedTuple):
    """What `update` hands to the processing thread."""

    plan: Plan
    layer: Layer
    schedule: Schedule | None
    history: History  # That the layer was warmed from; `reset` makes a new one.


class Processor:
    """Filters a stream block by block, and changes its filter without a click.

    `process` and `reset` belong to one thread at a time; `update` may come from any. With
    `updatable=False` no input is kept for `update` to warm up from, which saves that memory.
    """

    def __init__(
        self,
        config: Config | Stage | Plan,
        sample_rate: float,
        channels: int = 1,
        *,
        updatable: bool = True,
    ) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self._plan = self._requested = self._planned(config)
        self._backend = chosen_backend()
        self._updatable = updatable
        self._updating = threading.Lock()  # Among callers of `update`; `process` never takes it.
        self._mailbox: deque[_Update] = deque(maxlen=1)
        self._waiting: _Update | None = None
        self.reset()

    @property
    def position(self) -> int:
        """Frames processed since the start or the last reset."""
        return self._position

    @property
    def fading(self) -> bool:
        """Whether a change is under way, or waiting for its turn."""
        return len(self._layers) > 1 or bool(self._waiting or self._mailbox)

    def reset(self) -> None:
        """Forget all input and start again from frame 0, with the latest settings."""
        if newest := self._mailbox.pop() if self._mailbox else self._waiting:
            self._plan = newest.plan
        self.nonfinite_samples = self._position = 0
        self._layers = [Layer(self._plan.tables, self._backend)]
        self._waiting = None
        timeline = self._plan.timeline
        self._schedule = timeline and Schedule(timeline, 0)
        keep = self._updatable or timeline
        self._history = History(self.sample_rate, self.channels) if keep else None
        self._ring = self._history.ring if self._history else None
        self._note_whether_steady()

    def update(self, config: Config | Stage | Plan) -> None:
        """Fade to new settings. A lone stage replaces the chain and keeps the fade's length.

        Design and warm-up happen here, in the caller's thread. Settings that are refused raise
        `ConfigError` and change nothing.
        """
        if not self._updatable:
            raise UsageError("this processor was made with updatable=False; leave that out")
        with self._updating:
            plan = self._planned(config)
            if hasattr(config, "type"):
                plan = self._requested._replace(tables=plan.tables, timeline=None)
            history, position = cast(History, self._history), self._position
            schedule = plan.timeline and Schedule(plan.timeline, position)
            tables = schedule.timeline.tables(schedule.stages) if schedule else plan.tables
            layer = Layer(tables, self._backend, plan.fade_frames)
            layer.warm_up(history, position, self._plan.settled)
            self._requested = plan
            self._mailbox.append(_Update(plan, layer, schedule, history))

    def process(self, block: Floats, out: Floats | None = None) -> Floats:
        """Filter the next (frames, channels), or (frames,) of mono, as float32 or float64.

        `out` receives the result if given, and may be `block` itself.
        """
        # The usual case costs one call: the kernel turns down any array that is not plain.
        kernel = self._steady_kernel
        if kernel and not self._mailbox and type(block) is ndarray and block.ndim:
            result = empty_like(block) if out is None else out
            end = self._position + len(block)
            if history := self._history:
                history.claimed = end
            nonfinite = kernel.process(block, result, self._ring, self._position)
            if nonfinite >= 0:
                self.nonfinite_samples += nonfinite
                self._position = end
                return result
            if history:
                history.claimed = self._position
        block = checked_block(block, self.channels)
        out = checked_out(out, block)
        if out is not block and np.may_share_memory(block, out):
            block = block.copy()
        if block.ndim == 1:
            self._process_in_pieces(block[:, None], out[:, None])
        else:
            self._process_in_pieces(block, out)
        return out

    def _lend_kernel(self, frames: int) -> _kernel.Cascade | None:
        """For `Transcoder`: the kernel, if the next frames need no more; they count as done."""
        if self._history or not self._steady_kernel:
            return None
        self._position += frames
        return self._steady_kernel

    def _planned(self, config: Config | Stage | Plan) -> Plan:
        if not isinstance(config, Plan):
            return prepare(config, self.sample_rate, self.channels)
        if (config.sample_rate, config.channels) != (self.sample_rate, self.channels):
            raise UsageError(
                f"the plan is for {config.channels} channels at {config.sample_rate:g} Hz; prepare "
                f"it for this processor's {self.channels} at {self.sample_rate:g} Hz"
            )
        return config

    def _process_in_pieces(self, block: Floats, out: Floats) -> None:
        done = 0
        while done < len(block):
            self._start_changes()
            if self._position == 0 and self._plan.settled:
                self._settle(block[0])
            piece = slice(done, done + self._frames_until_next_event(len(block) - done))
            self._process_piece(block[piece], out[piece])
            done = piece.stop
        self._note_whether_steady()

    def _process_piece(self, block: Floats, out: Floats) -> None:
        position, end = self._position, self._position + len(block)
        if self._history:
            self._history.claimed = end
        if len(self._layers) == 1 and is_plain(block) and is_plain(out):
            nonfinite = self._layers[0].cascade.process(block, out, self._ring, position)
        else:
            doubles = np.array(block, np.float64, order="C")
            nonfinite = mix(self._layers, doubles, out, self._ring, position)
        self.nonfinite_samples += nonfinite
        self._position = end
        self._layers = still_heard(self._layers, end)
        if self._waiting:
            self._catch_up(self._waiting.layer)  # Piece by piece, or a long fade would outrun it.

    def _frames_until_next_event(self, most: int) -> int:
        position = self._position
        events = [layer.fade_end for layer in self._layers if layer.fade_end > position]
        if self._schedule and self._schedule.due:
            events.append(self._schedule.due.frame)
        if self._history and self._waiting:
            events.append(position + self._history.reach)
        return min(most, _SAMPLES_A_PIECE // self.channels, *(at - position for at in events))

    def _start_changes(self) -> None:
        if self._mailbox:
            self._accept(self._mailbox.pop())
        if self._waiting and len(self._layers) == 1:
            (self._plan, layer, self._schedule, _), self._waiting = self._waiting, None
            if self._position == 0:  # Nothing has been heard yet that could be faded from.
                self._layers = [layer]
            self._fade_to(layer)
        schedule = self._schedule
        # A schedule that had to wait for a fade starts with changes that are overdue.
        while schedule and schedule.due and schedule.due.frame <= self._position:
            _, fade_frames, stages = schedule.due
            self._fade_to(Layer(schedule.timeline.tables(stages), self._backend, fade_frames))
            schedule.advance()

    def _accept(self, update: _Update) -> None:
        if update.plan.timeline and update.plan.timeline == self._plan.timeline and self._schedule:
            self._plan, self._waiting = update.plan, None  # It is being played already.
            return
        if update.history is not self._history:
            update.layer.warm_until = None
            timeline = update.plan.timeline
            update = update._replace(schedule=timeline and Schedule(timeline, self._position))
        # The old automation stops here, or its sweep would keep the update waiting.
        self._waiting, self._schedule = update, None

    def _fade_to(self, layer: Layer) -> None:
        if not layer.tables.same_filter(self._layers[-1].tables):
            self._catch_up(layer)
            layer.fade_end = self._position + len(layer.curve)
            self._layers = still_heard([*self._layers, layer], self._position)

    def _catch_up(self, layer: Layer) -> None:
        layer.catch_up(cast(History, self._history), self._position, self._plan.settled)

    def _settle(self, frame: Floats) -> None:
        frame = frame.astype(np.float64)
        zero_nonfinite(frame)
        for layer in self._layers:
            settle(layer.cascade, layer.tables, frame)

    def _note_whether_steady(self) -> None:
        busy = (
            len(self._layers) > 1
            or self._waiting
            or (self._schedule and self._schedule.due)
            or (self._position == 0 and self._plan.settled)
            or self._backend == SCIPY
        )
        self._steady_kernel: _kernel.Cascade | None = (
            None if busy else cast(Any, self._layers[0].cascade)
        )
