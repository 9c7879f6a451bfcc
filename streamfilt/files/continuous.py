"""Audio that continues past a file's edges: a recording split into files, or a loop.

A filter forgets its state, so a job only has to run over a little of the audio before its file, and
for zero phase or a look-ahead after it. The jobs of one recording are therefore independent.
"""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from streamfilt.config import Config
from streamfilt.engine import Plan, prepare
from streamfilt.engine.coefficients import Doubles
from streamfilt.engine.zero_phase import ZeroPhase
from streamfilt.errors import ConfigError, FileError, StreamfiltError
from streamfilt.files.passes import SETTLED_DB
from streamfilt.formats.byte_io import FileBytes, open_input
from streamfilt.formats.interfaces import NoAudioError, Source, Warnings, decoded_blocks
from streamfilt.formats.pcm import StoredSamples
from streamfilt.formats.registry import open_sources

_REPEATED_SAMPLES = 1 << 16  # A shorter loop is repeated in memory, and not read again.

_Shape = tuple[tuple[int, int], ...]  # The sample rate and the channel count of each track.


class Part(NamedTuple):
    """One file's place in a recording."""

    config: Config  # With "auto" resolved for the whole recording.
    before: tuple[str, ...] = ()  # The neighbouring files that its job reads, in order.
    after: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # The reasons for what "auto" chose.
    skipped_frames: int = 0  # Of the files earlier than `before`, if the filter depends on that.


class _File(NamedTuple):
    path: str
    shape: _Shape | None  # None if the file cannot be read.
    frames: int  # Of its shortest track.


def plan_parts(paths: Iterable[str], config: Config) -> Iterator[Part]:
    """Yield a `Part` for each of these consecutive files.

    A new recording starts where the sample rate or the channels change, and after a file that
    cannot be read. That file's own job reports the error.
    """
    previous = None
    for shape, group in groupby(_read_headers(paths), lambda file: file.shape):
        files = list(group)
        if shape is None:
            yield from (Part(config) for _ in files)
        else:
            parts = _plan_recording(files, shape, config)
            yield next(parts)._replace(warnings=_restart_warning(previous, shape))
            yield from parts
        previous = files[-1]


def _read_headers(paths: Iterable[str]) -> Iterator[_File]:
    shape: _Shape | None = None
    for path in paths:
        frames = 0
        try:
            with _open_tracks(path) as tracks:
                shape = tuple((track.sample_rate, track.channels) for track in tracks)
                frames = min(t.frames or sum(map(len, decoded_blocks(t))) for t in tracks)
        except NoAudioError:
            pass  # It is not a part of the recording, and does not interrupt it.
        except StreamfiltError:
            shape = None
        yield _File(path, shape, frames)


def _plan_recording(files: list[_File], shape: _Shape, config: Config) -> Iterator[Part]:
    notes: tuple[str, ...] = ()
    needed = latency = 0
    period = 1
    with suppress(ConfigError):  # Each job fails with the same error, and names its file.
        if config.has_auto:
            config, notes = _resolve_auto(files, shape, config)
        plans = [prepare(config, *track, offline=True) for track in shape]
        latency = max(plan.latency_frames for plan in plans)
        period = math.lcm(*(plan.period_frames for plan in plans))
        needed = max(map(_frames_to_settle, plans))
    # Automation counts time from the start of the recording, so it needs every earlier file.
    needed_before = float("inf") if config.automation else needed
    needed_after = needed if config.output.zero_phase else latency
    starts = [0, *accumulate(file.frames for file in files)]
    start_of = {file.path: start for file, start in zip(files, starts, strict=False)}
    for number in range(len(files)):
        before = _nearest(files, range(number - 1, -1, -1), needed_before)
        after = _nearest(files, range(number + 1, len(files)), needed_after)
        skipped = start_of[before[-1]] % period if before else 0
        yield Part(config, before[::-1], after, notes=notes, skipped_frames=skipped)


def _nearest(files: list[_File], numbers: range, frames: float) -> tuple[str, ...]:
    paths = []
    for number in numbers:
        if frames <= 0:
            break
        if files[number].frames:
            paths.append(files[number].path)
            frames -= files[number].frames
    return tuple(paths)


def _resolve_auto(
    files: list[_File], shape: _Shape, config: Config
) -> tuple[Config, tuple[str, ...]]:
    from streamfilt.files.auto import AutoResolver

    resolver = AutoResolver(shape)
    for file in files:
        with suppress(FileError), _open_tracks(file.path) as tracks:
            resolver.feed(tracks)
    return resolver.resolve(config)


def _restart_warning(previous: _File | None, shape: _Shape) -> tuple[str, ...]:
    if previous is None:
        return ()
    cause = "cannot be read"
    if previous.shape is not None:
        cause = f"has {_describe(previous.shape)}, and this one {_describe(shape)}"
    return (f"--continuous starts a new recording here: the file before, {previous.path}, {cause}",)


def _describe(shape: _Shape) -> str:
    return " and ".join(f"{n} channel{'s' * (n > 1)} at {rate} Hz" for rate, n in shape)


class Neighbours:
    """The same track in the files before and after one part of a recording."""

    is_loop = False

    def __init__(self, part: Part, number: int, source: Source) -> None:
        self._part = part
        self._number = number
        self._shape = source.sample_rate, source.channels

    def before(self, plan: Plan) -> Iterator[Doubles]:
        # An adaptive stage must take its steps at the same frames as in the other files' jobs.
        if padding := self._part.skipped_frames % plan.period_frames:
            yield np.zeros((padding, self._shape[1]))
        for path in self._part.before:
            with self._open(path) as track:
                if not plan.timeline:
                    _skip_to_last(track, _frames_to_settle(plan), plan.period_frames)
                yield from decoded_blocks(track)

    def after(self, plan: Plan) -> Iterator[Doubles]:
        return _first_blocks(self._following(), plan.latency_frames or _frames_to_settle(plan))

    def _following(self) -> Generator[Doubles, None, None]:
        for path in self._part.after:
            with self._open(path) as track:
                yield from decoded_blocks(track)

    @contextmanager
    def _open(self, path: str) -> Iterator[Source]:
        try:
            with _open_tracks(path) as tracks:
                track = tracks[self._number] if self._number < len(tracks) else None
                if track is None or (track.sample_rate, track.channels) != self._shape:
                    raise FileError("changed during the run")
                yield track
        except FileError as problem:
            raise FileError(f"--continuous needs the audio of {path}: {problem}") from problem


class Loop:
    """A track that is surrounded by repeats of itself."""

    is_loop = True

    def __init__(self, source: Source) -> None:
        self._source = source

    def before(self, plan: Plan) -> Iterator[Doubles]:
        frames = _frames_to_settle(plan)
        _skip_to_last(self._source, frames)
        yield from self._repeats(frames)
        self._source.samples.rewind()

    def after(self, plan: Plan) -> Iterator[Doubles]:
        frames = plan.latency_frames or _frames_to_settle(plan)
        self._source.samples.rewind()
        return _first_blocks(self._repeats(frames), frames)

    def _repeats(self, frames: int) -> Generator[Doubles, None, None]:
        """Yield at least `frames` frames, ending where the track ends."""
        source, period = self._source, []
        while frames > 0:
            done = 0
            for block in decoded_blocks(source):
                done += len(block)
                if done * source.channels <= _REPEATED_SAMPLES:
                    period.append(block)
                yield block
            frames -= done
            if done * source.channels <= _REPEATED_SAMPLES:
                break
            source.samples.rewind()
            period.clear()
        if period:
            repeats = np.tile(
                np.concatenate(period), (_REPEATED_SAMPLES // (done * source.channels), 1)
            )
            yield from (repeats for _ in range(0, frames, len(repeats)))


def _first_blocks(blocks: Generator[Doubles, None, None], frames: int) -> Iterator[Doubles]:
    """Yield blocks until they add up to at least `frames` frames."""
    with closing(blocks):
        for block in blocks:
            yield block
            if (frames := frames - len(block)) <= 0:
                return


def _frames_to_settle(plan: Plan) -> int:
    """Return how much audio makes the filter, and zero phase's padding, forget how it began."""
    return plan.decay_frames(SETTLED_DB) + (0 if plan.tables.nodes else ZeroPhase(plan).edge_frames)


def _skip_to_last(track: Source, frames: int, period: int = 1) -> None:
    """Skip all but the last frames of an uncompressed track. Others must be decoded anyway."""
    if isinstance(track.samples, StoredSamples) and track.frames:
        track.samples.seek(max(track.frames - frames, 0) // period * period)


@contextmanager
def _open_tracks(path: str) -> Iterator[list[Source]]:
    with ExitStack() as resources:
        file, status = open_input(path, resources)
        yield open_sources(FileBytes(file, status.st_size), Warnings(), resources)
