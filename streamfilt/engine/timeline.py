"""Turns `[[automation]]` entries into changes of the chain, each at a frame of the stream.

The stream is divided into segments wherever an entry starts or a sweep ends. Within a segment the
same keys are sweeping, and the sweep is played as a series of fixed filters that fade into each
other.
"""

from __future__ import annotations

import bisect
import contextlib
import math
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from streamfilt.design import design_filter
from streamfilt.engine.coefficients import WARM_UP_DECAY_DB, CoefficientTables, settling_frames
from streamfilt.engine.designer import Designer
from streamfilt.errors import ConfigError, DesignError

if TYPE_CHECKING:
    from streamfilt.config import Automation, Config, Stage

Stages: TypeAlias = "tuple[Stage, ...]"

# One fade at a time would move in pulses. Three overlapping ones give an even speed, to about 1%.
SWEEP_OVERLAP = 3
MIN_STEP_S = 0.01
STEP_SIZE = 0.01  # A slow sweep takes a step whenever the response has changed by about this much.


class _Ramp(NamedTuple):
    """One key of one stage, moving from one value to another between two frames."""

    entry: int
    stage: int
    key: str
    start: int
    end: int
    first: Any
    last: Any

    def value_at(self, frame: int) -> Any:
        if frame >= self.end:
            return self.last
        progress = (frame - self.start) / (self.end - self.start)
        return _interpolate(self.key, self.first, self.last, progress)


class _Segment(NamedTuple):
    """Step 0 is a plain change to `stages`, if `jumps`. Steps 1 to `steps` follow the ramps.

    The steps are planned up to `horizon`, where the first ramp ends. A later entry may cut them
    short, but has no effect before its own frame.
    """

    start: int
    stages: Stages
    jumps: bool
    ramps: tuple[_Ramp, ...]
    horizon: int
    steps: int

    def boundary(self, index: int) -> int:
        """Return the frame at which step `index` + 1 starts."""
        intervals = self.steps + SWEEP_OVERLAP - 1
        return self.start + index * (self.horizon - self.start) // intervals


class Timeline(NamedTuple):
    """A config's automation, checked for one sample rate and channel count.

    Its frames are those of the input. The output, and so each change, is later by the designer's
    latency, which is the most that any of the filters has.
    """

    segments: tuple[_Segment, ...]
    designer: Designer
    fade_frames: int
    warm_up_frames: int  # The most that any of its filters needs.

    def stages_at(self, frame: int) -> Stages:
        index = bisect.bisect_right(self.segments, frame, key=lambda segment: segment.start) - 1
        return _stages_at(frame, self.segments[index].stages, self.segments[index].ramps)


class TimedChange(NamedTuple):
    frame: int
    fade_frames: int
    is_sweep_step: bool


class Step(NamedTuple):
    """The filter for one change.

    In mid-sweep, the stages that are not moving are placed first, which does not change the
    response. `fixed_stages` lists them, and `moving_frames` is the warm-up that the others need.
    """

    tables: CoefficientTables
    fixed_stages: Stages = ()
    moving_frames: int = 0


def plan_timeline(config: Config, designer: Designer, fade_frames: int) -> Timeline:
    """Build the timeline, or raise a `DesignError` that names the entry at fault.

    Both ends of every segment are designed. The limits on a stage (the Nyquist frequency, the
    order of its edges) are linear in octaves, as sweeps are, so they also hold in between.
    """
    planner = _Planner(config.stages, designer)
    entries = sorted(enumerate(config.automation), key=lambda numbered: numbered[1].at_s)
    queue = deque((round(entry.at_s * designer.sample_rate), i, entry) for i, entry in entries)
    segments, frame = [], 0
    while True:
        jumps = False
        while queue and queue[0][0] == frame:
            jumps |= planner.apply(*queue.popleft())
        segments.append(planner.start_segment(frame, jumps))
        ahead = [ramp.end for ramp in planner.ramps] + ([queue[0][0]] if queue else [])
        if not ahead:
            break
        frame = min(ahead)
        planner.move_to(frame)
    # The margin is for designs by specification, whose order can be higher in mid-sweep.
    warm_up_frames = 2 * planner.warm_up_frames
    designer = designer._replace(latency_frames=planner.latency_frames)
    return Timeline(tuple(segments), designer, fade_frames, warm_up_frames)


class _Planner:
    """The stages and the running ramps, while the entries are applied in order."""

    def __init__(self, stages: Stages, designer: Designer) -> None:
        self._stages, self._designer, self._sample_rate = stages, designer, designer.sample_rate
        self._latest_entries: dict[int, int] = {}  # By stage.
        self.ramps: list[_Ramp] = []
        self.warm_up_frames = self.latency_frames = 0
        self._check(0)

    def apply(self, frame: int, number: int, entry: Automation) -> bool:
        """Start an entry, and return whether it is a plain change instead of a sweep."""
        index = entry.stage - 1
        before = after = self._stages[index]
        self._latest_entries[index] = number
        end = frame + round((entry.over_s or 0) * self._sample_rate)
        if end == frame:
            with self._reporting(frame, index):
                after = before.patched(entry.set)
            self._stages = (*self._stages[:index], after, *self._stages[index + 1 :])
        # The entry takes over the keys that it sets, and those that it displaces.
        taken = {key for key in vars(before) if vars(before)[key] != vars(after).get(key)}
        taken.update(entry.set)
        self.ramps = [ramp for ramp in self.ramps if ramp.stage != index or ramp.key not in taken]
        for key, last in entry.set.items() if end > frame else ():
            self.ramps.append(_Ramp(number, index, key, frame, end, getattr(before, key), last))
        return end == frame

    def move_to(self, frame: int) -> None:
        """Follow the ramps to the end of a segment."""
        if self.ramps:
            self._latest_entries.update((ramp.stage, ramp.entry) for ramp in self.ramps)
            ramps, self.ramps = self.ramps, [ramp for ramp in self.ramps if ramp.end > frame]
            with self._reporting(frame, ramps[0].stage):
                self._stages = _stages_at(frame, self._stages, tuple(ramps))
            self._check(frame)

    def start_segment(self, frame: int, jumps: bool) -> _Segment:
        self._check(frame)
        ramps = tuple(self.ramps)
        horizon = min((ramp.end for ramp in ramps), default=frame)
        steps = self._count_steps(frame, horizon) if ramps else 0
        return _Segment(frame, self._stages, jumps, ramps, horizon, steps)

    def _count_steps(self, start: int, horizon: int) -> int:
        ends = [self._stages]
        with contextlib.suppress(ConfigError):  # `move_to` reports it, if the sweep gets there.
            ends.append(_stages_at(horizon, self._stages, tuple(self.ramps)))
        movement = 0.0
        for ramp in self.ramps:
            distance = _distance(ramp.key, ramp.value_at(start), ramp.value_at(horizon))
            if ramp.key.endswith("_hz"):
                distance *= max(_sharpness(end[ramp.stage], self._sample_rate) for end in ends)
            movement += distance
        min_step_frames = max(round(MIN_STEP_S * self._sample_rate), 1)
        most = (horizon - start) // min_step_frames - SWEEP_OVERLAP + 1
        return max(min(math.ceil(movement / STEP_SIZE), most), 1)

    def _check(self, frame: int) -> None:
        with self._reporting(frame):
            chain = self._designer.chain(self._stages)
        adaptive = self._designer.adaptive_designs(self._stages)
        frames = settling_frames(chain, WARM_UP_DECAY_DB) + sum(d.warm_up_frames for d in adaptive)
        self.warm_up_frames = max(self.warm_up_frames, frames)
        self.latency_frames = max(self.latency_frames, sum(d.latency_frames for d in adaptive))

    @contextlib.contextmanager
    def _reporting(self, frame: int, stage: int | None = None) -> Iterator[None]:
        """Attribute an error to the entry that last changed the stage."""
        try:
            yield
        except ConfigError as error:
            keys = slice(None)
            if stage is None:  # From `design_chain`, whose paths are ("stages", index, key).
                stage, keys = int(error.problems[0].path[1]), slice(2, None)
            entry = self._latest_entries[stage]
            path = ("automation", entry, "set")
            problems = [p._replace(path=(*path, *p.path[keys])) for p in error.problems]
            sweeping = any(ramp.stage == stage for ramp in self.ramps)
            when = f"at {frame / self._sample_rate:g} s, during a sweep: " if sweeping else ""
            raise DesignError(f"automation {entry + 1}: {when}{error}", problems) from None


def _stages_at(frame: int, stages: Stages, ramps: tuple[_Ramp, ...]) -> Stages:
    values: dict[int, dict[str, Any]] = {}
    for ramp in ramps:
        values.setdefault(ramp.stage, {})[ramp.key] = ramp.value_at(frame)
    return tuple(s.patched(values[i]) if i in values else s for i, s in enumerate(stages))


def _interpolate(key: str, first: Any, last: Any, progress: float) -> Any:
    """Interpolate linearly in dB for a level, and linearly in octaves for other keys."""
    if isinstance(first, tuple):
        return tuple(_interpolate(key, *ends, progress) for ends in zip(first, last, strict=True))
    if key.endswith("_db"):
        return first + (last - first) * progress
    return first * (last / first) ** progress


def _distance(key: str, first: Any, last: Any) -> float:
    """Return the natural logarithm of the ratio between two values of a key."""
    if isinstance(first, tuple):
        return max(_distance(key, *ends) for ends in zip(first, last, strict=True))
    return float(
        abs((last - first) * math.log(10) / 20 if key.endswith("_db") else math.log(last / first))
    )


def _sharpness(stage: Stage, sample_rate: float) -> float:
    """Estimate the change in response per relative change in frequency: twice the highest Q."""
    try:
        poles = design_filter(stage, sample_rate).poles.tolist()
    except DesignError:
        return 1.0
    return float(max(abs(1 - pole) / max(1 - abs(pole), 1e-12) for pole in poles))


class Schedule:
    """A position in the output. `due` is the next change, or None after the last."""

    def __init__(self, timeline: Timeline, position: int) -> None:
        self.timeline, self._designer = timeline, timeline.designer
        position = max(position - self._designer.latency_frames, 0)
        self._index = max(bisect.bisect_left([s.start for s in timeline.segments], position) - 1, 0)
        segment = timeline.segments[self._index]
        self._step = 0
        if position > 0:
            self._step = 1 + bisect.bisect_left(
                range(segment.steps), position, key=segment.boundary
            )
        self._joined = segment, max(self._step - 1, 0)
        self._find_due()

    def initial_tables(self) -> CoefficientTables:
        """Design the latest change before the position at which the schedule was created."""
        segment, step = self._joined
        latest = self._design(segment, step)
        return latest.tables if latest else self._designer.tables(segment.stages)

    def pop(self) -> Step | None:
        """Design the change that is due, and advance. None means that the step is skipped."""
        segment, step = self.timeline.segments[self._index], self._step
        self._step += 1
        self._find_due()
        return self._design(segment, step)

    def _design(self, segment: _Segment, step: int) -> Step | None:
        if step == 0:
            return Step(self._designer.tables(segment.stages))
        is_last = step == segment.steps
        # Aiming half a step past the middle of its fade keeps the mix on the sweep's true course.
        frame = segment.horizon if is_last else segment.boundary(step + (SWEEP_OVERLAP - 1) // 2)
        try:
            stages = _stages_at(frame, segment.stages, segment.ramps)
            indexes = {ramp.stage for ramp in segment.ramps}
            fixed = tuple(stage for i, stage in enumerate(stages) if i not in indexes)
            # A stage cannot move past an adaptive one without changing what that one hears.
            if is_last or not fixed or self._designer.adaptive_designs(stages[min(indexes) :]):
                return Step(self._designer.tables(stages))
            moving = tuple(stages[i] for i in sorted(indexes))
            frames = settling_frames(self._designer.chain(moving), WARM_UP_DECAY_DB)
            frames += self._designer.latency_frames
            return Step(self._designer.tables(fixed + moving), fixed, frames)
        except ConfigError:
            # Either rounding has spoilt this one design, or the step aims beyond the point where
            # another entry takes over. The neighbouring steps cover the gap.
            return None

    def _find_due(self) -> None:
        segments, fade_frames = self.timeline.segments, self.timeline.fade_frames
        latency = self._designer.latency_frames
        self.due: TimedChange | None = None
        while self._index < len(segments):
            segment = segments[self._index]
            if self._step == 0 and segment.jumps:
                self.due = TimedChange(segment.start + latency, fade_frames, is_sweep_step=False)
                return
            self._step = max(self._step, 1)
            if self._step <= segment.steps:
                frame = segment.boundary(self._step - 1)
                length = segment.boundary(self._step - 1 + SWEEP_OVERLAP) - frame
                if frame < segments[self._index + 1].start:
                    length = length if segment.steps > 1 else max(length, fade_frames)
                    self.due = TimedChange(frame + latency, length, is_sweep_step=True)
                    return
            self._index, self._step = self._index + 1, 0
