"""`Processor`: the stateful filter used for files, devices and arrays."""

from __future__ import annotations

import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy import empty_like, ndarray
from numpy.typing import NDArray

from streamfilt.engine.backends import BlockFilter, Fades, Floats, chosen_backend, is_kernel
from streamfilt.engine.blocks import checked_block, checked_out, is_contiguous, same_memory
from streamfilt.engine.history import MIN_FRAMES, WARM_UP_S, History
from streamfilt.engine.layers import Layer, SweepCheckpoint, active_layers, block_filter_of
from streamfilt.engine.nodes import CutoffTrace, Series
from streamfilt.engine.plan import Plan, prepare
from streamfilt.engine.sample_formats import zero_nonfinite
from streamfilt.engine.timeline import Schedule
from streamfilt.errors import UsageError

if TYPE_CHECKING:
    from streamfilt.config import Config, ConfigLike

_SAMPLES_PER_COPY = 1 << 16  # Bounds the temporary array for a strided block.
_MAX_CATCH_UP_FRAMES = MIN_FRAMES  # How far a waiting update may lag behind the stream.

# Filters a slice of the frames, given the arguments of `BlockFilter.process` that follow `out`, and
# returns the number of non-finite samples.
ChunkFilter = Callable[[BlockFilter, slice, memoryview | None, int, Fades], int]


class _Update(NamedTuple):
    """What `update` hands to the processing thread."""

    plan: Plan
    layer: Layer
    schedule: Schedule | None
    history: History  # The history used for the warm-up; `reset` replaces it.


class Processor:
    """Filters a stream block by block, and changes its filter without a click.

    Call `process` and `reset` from one thread at a time. Any thread may call `update`.
    `copy.copy`, `copy.deepcopy` and `pickle` give an independent processor that continues with
    the same output, even during a fade.

    Parameters
    ----------
    config : Config, stage, list of stages or Plan
        The filter.
    sample_rate : float
        In Hz.
    channels : int, default 1
        From 1 to 1024.
    updatable : bool, default True
        False disables `update`, and saves the memory for the recent input that it needs.

    Attributes
    ----------
    nonfinite_samples : int
        The number of samples replaced by zero: NaN, infinity, or beyond float32's range.

    Raises
    ------
    ConfigError
        If an argument is invalid, or a stage is "auto" or cannot be designed at this sample rate.

    Warns
    -----
    UserWarning
        If the config sets `zero_phase`, which needs the whole signal. Use `process_array`.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> processor = Processor(Highpass(cutoff_hz=80), sample_rate=48000, channels=2)
    >>> filtered = processor.process(np.ones((256, 2), np.float32))
    >>> processor.update(Highpass(cutoff_hz=120))
    >>> processor.position, processor.fading
    (256, True)
    """

    def __init__(
        self,
        config: ConfigLike | Plan,
        sample_rate: float,
        channels: int = 1,
        *,
        updatable: bool = True,
    ) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self._plan = self._requested = self._to_plan(config)
        self._backend = chosen_backend()
        self._updatable = updatable
        self._updating = threading.Lock()  # Among callers of `update`; `process` never takes it.
        self._mailbox: deque[_Update] = deque(maxlen=1)
        self._waiting: _Update | None = None
        self._trace: CutoffTrace | None = None
        self.reset()

    def __repr__(self) -> str:
        config = self.config
        shown = config if config is None or config.automation else list(config.stages)
        return (
            f"<Processor of {shown!r}, sample_rate={self.sample_rate:g}, channels={self.channels}, "
            f"position={self._position}{', fading' if self.fading else ''}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        with self._updating:
            state = vars(self) | {"_mailbox": self._mailbox.copy()}
        return state | dict.fromkeys(["_updating", "_ring", "_cascade", "_fades"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _updating=threading.Lock())
        self._prepare_next_block()

    def __copy__(self) -> Processor:
        from copy import deepcopy

        return deepcopy(self)

    @property
    def config(self) -> Config | None:
        """The latest settings, even if their fade is still to come.

        None only for a `Plan` that did not come from `prepare`.
        """
        source = self._requested.source
        return source.get() if source else None

    @property
    def position(self) -> int:
        """Frames processed since the start or the last reset."""
        return self._position

    @property
    def latency_frames(self) -> int:
        """How late the output is, with the latest settings. It is 0 for fixed filters."""
        return self._requested.latency_frames

    @property
    def cutoffs_hz(self) -> Floats | None:
        """Each channel's moving cutoff after the last block, or None without an adaptive stage.

        It is 0 for a channel that no adaptive stage filters. Any thread may read this. The array
        may change with the next block, so copy it to keep it.
        """
        node = self._layers[-1].node
        return node.cutoffs_hz if isinstance(node, Series) else None

    def trace_cutoffs(self) -> CutoffTrace:
        """Start to record the moving cutoffs, about once a millisecond.

        Returns
        -------
        list of (ndarray, ndarray)
            `process` appends pairs to it: the frames of the input, and the cutoffs at those frames
            in Hz, of shape (frames, channels). Clear it as you read it, to keep memory constant.

        Examples
        --------
        >>> from streamfilt import AdaptiveHighpass
        >>> processor = Processor(AdaptiveHighpass(cutoff_hz=50), 48000)
        >>> trace = processor.trace_cutoffs()
        >>> silence = processor.process(np.zeros(480))
        >>> frames, cutoffs_hz = trace.pop()
        >>> float(cutoffs_hz.max())
        50.0
        """
        self._trace = trace = CutoffTrace()
        self._prepare_next_block()
        return trace

    @property
    def fading(self) -> bool:
        """Whether a change is under way, or waiting for its turn."""
        return len(self._layers) > 1 or bool(self._waiting or self._mailbox)

    def reset(self) -> None:
        """Clear the state and start again from frame 0, with the latest settings.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> processor = Processor(Highpass(cutoff_hz=80), 48000)
        >>> first = processor.process(np.ones(100))
        >>> processor.reset()
        >>> np.array_equal(processor.process(np.ones(100)), first)
        True
        """
        if newest := self._mailbox.pop() if self._mailbox else self._waiting:
            self._plan = newest.plan
        self.nonfinite_samples = self._position = 0
        self._layers = [Layer(self._plan.tables, self._backend)]
        self._waiting, self._checkpoint = None, SweepCheckpoint()
        timeline = self._plan.timeline
        self._schedule = timeline and Schedule(timeline, 0)
        frames = round(WARM_UP_S * self.sample_rate)
        if timeline and not self._updatable:
            frames = min(frames, timeline.warm_up_frames)
        self._history = History(frames, self.channels) if self._updatable or timeline else None
        self._prepare_next_block()

    def preallocate(self) -> None:
        """Touch all the memory for recent input, so that `process` causes no page faults.

        This is for real-time use. Call it before the stream starts, and again after `reset`.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> Processor(Highpass(cutoff_hz=80), 48000).preallocate()
        """
        if self._history:
            self._history.frames[self._position :] = 0

    def update(self, config: ConfigLike | Plan) -> None:
        """Crossfade to a new filter, starting with the next block.

        The filter is designed and warmed up in the calling thread. During a fade the update
        waits, and only the latest one is kept.

        Parameters
        ----------
        config : Config, stage, list of stages or Plan
            The new filter. Stages replace the chain and its automation, and keep `fade_ms`.

        Raises
        ------
        ConfigError
            If the filter cannot be designed. The running filter is unchanged.
        UsageError
            If the processor was created with ``updatable=False``.

        Examples
        --------
        >>> from streamfilt import Gain
        >>> processor = Processor(Gain(gain_db=0), 48000)
        >>> before = processor.process(np.ones(1000))
        >>> processor.update(Gain(gain_db=-20))
        >>> processor.process(np.ones(1000))[[0, 479, -1]].round(2).tolist()
        [1.0, 0.55, 0.1]
        """
        if not self._updatable:
            raise UsageError(
                "cannot update a processor created with updatable=False; remove that argument"
            )
        with self._updating:
            is_whole = isinstance(config, Plan) or hasattr(config, "stages")
            plan = self._to_plan(config) if is_whole else self._with_stages(config)
            history, position = cast(History, self._history), self._position
            schedule = plan.timeline and Schedule(plan.timeline, position)
            has_begun = position > plan.latency_frames
            tables = schedule.initial_tables() if schedule and has_begun else plan.tables
            layer = Layer(tables, self._backend, plan.fade_frames)
            layer.warm_up(history, position, self._plan.settled)
            # A slow filter takes a while to warm up. Spare `process` the input that came meanwhile.
            if layer.warm_until is not None:
                layer.catch_up(history, self._position, self._plan.settled)
            self._requested = plan
            self._mailbox.append(_Update(plan, layer, schedule, history))

    def process(self, block: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Filter the next frames of the stream.

        Parameters
        ----------
        block : ndarray
            float32, float64, int16 or int32, of shape (frames, channels), or (frames,) for mono.
            Integers use their whole range as full scale. They are filtered in float64, and then
            rounded and saturated, without dither.
        out : ndarray, optional
            Receives the result. It must match `block` in shape and type, and may be `block`.

        Returns
        -------
        ndarray
            The filtered frames, with the shape and type of `block`.

        Raises
        ------
        BlockError
            If `block` or `out` has the wrong shape or type.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> processor = Processor(Highpass(cutoff_hz=80), 48000)
        >>> processor.process(np.ones(3)).round(3).tolist()
        [0.986, 0.959, 0.933]
        >>> Processor(Highpass(cutoff_hz=80), 48000).process(np.full(3, 1000, np.int16))
        array([986, 959, 933], dtype=int16)
        """
        # Fast path: one kernel call, which returns -1 for any array that it cannot use directly.
        if type(block) is ndarray and block.ndim:
            if self._mailbox and not self._updates_wait and len(block):
                self._start_changes()
                self._prepare_next_block()
            position = self._position
            end = position + len(block)
            if end < self._next_event:
                result = empty_like(block) if out is None else out
                if history := self._history:
                    history.claimed = end
                nonfinite = self._cascade.process(block, result, self._ring, position, self._fades)
                if nonfinite >= 0:
                    self.nonfinite_samples += nonfinite
                    self._position = end
                    return result
                if history:
                    history.claimed = position
        block = checked_block(block, self.channels)
        out = checked_out(out, block)
        if np.may_share_memory(block, out) and not same_memory(block, out):
            block = block.copy()
        if block.dtype.kind == "i":
            self._process_integers(block, out)
        else:
            self._process_any_layout(block, out)
        return out

    def _process_integers(self, block: NDArray[Any], out: NDArray[Any]) -> None:
        full_scale, step = 2.0 ** (8 * block.itemsize - 1), _SAMPLES_PER_COPY // self.channels
        for start in range(0, len(block), step):
            samples = block[start : start + step] / full_scale
            self.process(samples, samples)
            samples *= full_scale
            out[start : start + step] = np.rint(samples).clip(-full_scale, full_scale - 1)

    def _process_any_layout(self, block: Floats, out: Floats) -> None:
        forward = is_contiguous(block) and is_contiguous(out)
        backward = not forward and is_contiguous(block[::-1]) and is_contiguous(out[::-1])

        def filter_chunk(
            cascade: BlockFilter, part: slice, ring: memoryview | None, position: int, fades: Fades
        ) -> int:
            if forward:
                return cascade.process(block[part], out[part], ring, position, fades)
            if backward:
                source, target = block[part][::-1], out[part][::-1]
                return cascade.process(source, target, ring, position, fades, True)
            copy = np.array(block[part], block.dtype.type, order="C")
            nonfinite = cascade.process(copy, copy, ring, position, fades)
            out[part] = copy
            return nonfinite

        limit = len(block) if forward or backward else _SAMPLES_PER_COPY // self.channels
        self._run(len(block), limit, lambda: block[0], filter_chunk)

    def _run(
        self, frames: int, limit: int, first_frame: Callable[[], Floats], filter_chunk: ChunkFilter
    ) -> None:
        """Process `frames` in chunks of at most `limit`, within which no fade starts or ends."""
        done = 0
        while done < frames:
            self._start_changes()
            layers, position = self._layers, self._position
            if position == 0 and self._plan.settled:
                self._settle(first_frame())
            end = min(position + min(frames - done, limit), self._find_next_event())
            if self._history:
                self._history.claimed = end
            part = slice(done, done + end - position)
            cascade, fades = self._block_filter()
            self.nonfinite_samples += filter_chunk(cascade, part, self._ring, position, fades)
            self._position, done = end, part.stop
            self._layers = active_layers(layers, end)
            if self._waiting:
                self._catch_up(self._waiting.layer)  # Per chunk: a fade can outlast the history.
        self._prepare_next_block()

    def _to_plan(self, config: ConfigLike | Plan) -> Plan:
        if not isinstance(config, Plan):
            plan = prepare(config, self.sample_rate, self.channels)
            if plan.source and plan.source.get().output.zero_phase:
                warnings.warn(
                    "zero_phase is ignored, because a Processor sees only one block at a time; "
                    "use process_array to filter a whole array with zero phase",
                    stacklevel=3,
                )
            return plan
        if (config.sample_rate, config.channels) != (self.sample_rate, self.channels):
            raise UsageError(
                f"the plan is for {config.channels} channels at {config.sample_rate:g} Hz; prepare "
                f"it for this processor's {self.channels} at {self.sample_rate:g} Hz"
            )
        return config

    def _with_stages(self, stages: Any) -> Plan:
        """Return the latest plan with its stages replaced and its automation removed."""
        from streamfilt.config import as_config

        config = as_config(stages)
        if latest := self.config:
            config = latest.model_copy(update={"stages": config.stages, "automation": ()})
        plan = prepare(config, self.sample_rate, self.channels)
        return self._requested._replace(tables=plan.tables, timeline=None, source=plan.source)

    def _find_next_event(self) -> int:
        """Return the next frame at which a fade starts or ends, or a waiting update needs input."""
        frames = [layer.fade_end for layer in self._layers[1:]]
        if self._schedule and self._schedule.due:
            frames.append(self._schedule.due.frame)
        if self._waiting or self._mailbox:
            frames.append(self._position + _MAX_CATCH_UP_FRAMES)
        return min(frames, default=sys.maxsize)

    def _update_must_wait(self) -> bool:
        """An update waits for a fade, but not for the steps of a sweep, which can be very long."""
        return not all(layer.is_sweep_step for layer in self._layers[1:])

    def _start_changes(self) -> None:
        if self._mailbox:
            self._accept(self._mailbox.pop())
        if self._waiting and not self._update_must_wait():
            (self._plan, layer, self._schedule, _), self._waiting = self._waiting, None
            if self._position == 0:  # There is no output yet to fade from.
                self._layers = [layer]
            else:
                self._fade_to(layer)
        schedule = self._schedule
        # A schedule that had to wait for a fade starts with changes that are overdue.
        while schedule and (due := schedule.due) and due.frame <= self._position:
            if step := schedule.pop():
                layer = Layer(step.tables, self._backend, due.fade_frames, due.is_sweep_step)
                history = cast(History, self._history)
                self._checkpoint.warm_up(layer, step, history, self._position, self._plan.settled)
                self._fade_to(layer)

    def _accept(self, update: _Update) -> None:
        if update.plan.timeline and update.plan.timeline == self._plan.timeline and self._schedule:
            self._plan, self._waiting = update.plan, None  # Already running.
            return
        if update.history is not self._history:
            update.layer.warm_until = None
            timeline = update.plan.timeline
            update = update._replace(schedule=timeline and Schedule(timeline, self._position))
        self._waiting, self._schedule = update, None  # The old automation stops here.

    def _fade_to(self, layer: Layer) -> None:
        latest = self._layers[-1]
        layer.fade_end = self._position + layer.fade_frames
        arrives_sooner = latest.is_sweep_step and layer.fade_end < latest.fade_end
        if arrives_sooner or not layer.tables.same_filter(latest.tables):
            self._catch_up(layer)
            self._layers = active_layers([*self._layers, layer], self._position)

    def _catch_up(self, layer: Layer) -> None:
        layer.catch_up(cast(History, self._history), self._position, self._plan.settled)

    def _settle(self, frame: Floats) -> None:
        frame = np.array(frame, np.float64)
        zero_nonfinite(frame)
        for layer in self._layers:
            layer.node.settle(frame)

    def _block_filter(self) -> tuple[BlockFilter, Fades]:
        for layer in self._layers if self._trace is not None else ():
            if isinstance(layer.node, Series):
                layer.node.trace = self._trace if layer is self._layers[-1] else None
        return block_filter_of(self._layers)

    def _prepare_next_block(self) -> None:
        """Set the arguments for the fast path, and the frame before which it can be used."""
        self._cascade, self._fades = self._block_filter()
        self._ring = self._history.ring if self._history else None
        # Without automation to stop, an update can stay in the mailbox while a fade runs.
        automated = self._schedule and self._schedule.due
        self._updates_wait = self._update_must_wait() and not automated
        self._next_event = self._find_next_event()
        if self._updates_wait:
            self._next_event = min(self._next_event, self._position + _MAX_CATCH_UP_FRAMES)
        can_start = self._waiting and not self._updates_wait
        checks_arrays = is_kernel(self._cascade) or isinstance(self._cascade, Series)
        if not checks_arrays or can_start or (self._position == 0 and self._plan.settled):
            self._next_event = 0
