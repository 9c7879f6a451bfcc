"""The passes over the audio: read, filter and write in constant memory, and handle clipping."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from threading import Thread
from typing import Protocol, cast

import numpy as np

from streamfilt.config import Config
from streamfilt.engine import (
    Levels,
    Plan,
    Processor,
    SampleFormat,
    Transcoder,
    filter_aligned,
    prepare,
)
from streamfilt.engine.alignment import close_loop
from streamfilt.engine.coefficients import Doubles
from streamfilt.engine.transcoder import needs_dither
from streamfilt.errors import FileError, UsageError
from streamfilt.formats.interfaces import Destination, Progress, Source, Warnings, Writer

# A filter has forgotten its state once that has decayed this far: 1e-13 of full scale.
SETTLED_DB = 260

_BUFFER_BYTES = 1 << 20
_BUFFERS_PER_THREAD = 3
_DECODED_SAMPLES = 1 << 16
_LOOP_FADE_S = 0.05
# For smaller files, threads cost more than they save.
_THREADS_FROM_BYTES = 8 << 20
_THREADS_FROM_COMPRESSED_BYTES = 1 << 20

# Buffers are reused: for a small file, the page faults of new memory cost as much as filtering.
_spare_buffers: list[memoryview] = []


class Surroundings(Protocol):
    """The audio before and after a track, if the track is a loop or part of a longer recording."""

    is_loop: bool

    def before(self, plan: Plan) -> Iterator[Doubles]:
        """Yield enough of the preceding audio to bring the filter into its true state."""

    def after(self, plan: Plan) -> Iterator[Doubles]:
        """Yield enough of the following audio to do the same for a backward pass."""


class ProgressMeter:
    """Converts the frames done in all passes to bytes of input, for the `progress` callback."""

    def __init__(self, sources: Sequence[Source], passes: int, progress: Progress | None) -> None:
        frames = passes * sum(source.frames or 0 for source in sources)
        self._progress = progress
        self._size_bytes = sources[0].size_bytes or 0
        self._bytes_per_frame = self._size_bytes / frames if frames else 0
        self._frames = self._reported_bytes = 0

    def __call__(self, frames: int) -> None:
        self._frames += frames
        self._report(min(round(self._frames * self._bytes_per_frame), self._size_bytes))

    def finish(self) -> None:
        if self._reported_bytes < self._size_bytes:
            self._report(self._size_bytes)

    def _report(self, done_bytes: int) -> None:
        if self._progress is not None:
            self._progress(done_bytes - self._reported_bytes)
        self._reported_bytes = done_bytes


class CountingReader:
    """Reports the frames that someone else reads from a track, which also lets a job cancel."""

    def __init__(self, source: Source, tick: Progress) -> None:
        self.format = source.samples.format
        self._samples = source.samples
        self._frame_bytes = source.channels * self.format.width
        self._tick = tick

    def read(self, buffer: memoryview) -> int:
        count = self._samples.read(buffer)
        self._tick(count // self._frame_bytes)
        return count

    def rewind(self) -> None:
        self._samples.rewind()


class Passes:
    """Filters the audio tracks of one input, each with a processor of its own.

    `sample_rates` are those of the output's tracks; by default, those of the sources.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        config: Config,
        surroundings: Sequence[Surroundings | None],
        meter: ProgressMeter,
        sample_rates: Sequence[int] = (),
    ) -> None:
        rates = sample_rates or [source.sample_rate for source in sources]
        self._tracks = [
            Track(source, config, around, meter, rate)
            for source, around, rate in zip(sources, surroundings, rates, strict=True)
        ]
        self._from_pipe = sources[0].size_bytes is None
        self._removed_tracks: list[Track] = []
        self._meter = meter

    def gain_that_fits(self, writers: Sequence[Writer], scratch_folder: str | None) -> float:
        """Measure without writing, and return the largest gain up to 1 at which nothing clips."""
        pairs = zip(self._tracks, writers, strict=True)
        return min(track.gain_that_fits(writer.format, scratch_folder) for track, writer in pairs)

    def write(
        self,
        writers: Sequence[Writer],
        destination: Destination | None,
        warnings: Warnings,
        *,
        gain: float,
        may_clip: bool,
        holds_float: bool,
    ) -> tuple[list[int], Levels]:
        """Write and finish every track. Return the frames of each, and the levels of all.

        Without a destination it is a dry run, for which the writers only give their formats.
        """

        def refuse_clipping(levels: Levels) -> None:
            if levels.clipped and not may_clip:
                raise FileError(self._describe_clipping(levels, "would clip", holds_float))

        # A pipe cannot take its output back, so there each block is checked before it is written.
        on_pipe = self._from_pipe or (destination is not None and not destination.seekable)
        check = refuse_clipping if on_pipe and not may_clip else None
        results = []
        for track, writer in zip(self._tracks, writers, strict=True):
            results.append(track.write(writer, destination, gain, check))
            refuse_clipping(results[-1][1])
            if destination:
                writer.finish()

        samples = [n * t.source.channels for (n, _), t in zip(results, self._tracks, strict=True)]
        levels = _combine_levels([levels for _, levels in results], samples)
        if levels.clipped:
            warnings.warn(self._describe_clipping(levels, "clipped", holds_float))
        if levels.nonfinite:
            warnings.warn(f"took {_count(levels.nonfinite)} of NaN or infinity as zero")
        if not self._removed_tracks:
            self._meter.finish()
        return [frames for frames, _ in results], levels

    def check_removed(self) -> None:
        """Prepare for `write_removed`, or raise `DesignError` if the filter does not allow it."""
        self._removed_tracks = [track.removed() for track in self._tracks]

    def write_removed(
        self, writers: Sequence[Writer], destination: Destination, warnings: Warnings
    ) -> None:
        """After `write`, write what the filter took out of as many tracks as there are writers."""
        for track, writer in zip(self._removed_tracks, writers, strict=False):
            track.source.samples.rewind()
            _, levels = track.write(writer, destination)
            writer.finish()
            if levels.clipped:
                warnings.warn(f"{_count(levels.clipped)} of the removed audio clipped")
        self._meter.finish()

    def _describe_clipping(self, levels: Levels, verb: str, holds_float: bool) -> str:
        peak_db = 20 * math.log10(levels.peak_out)
        advice = "use --on-clip attenuate"
        if self._from_pipe:
            advice = f"add a gain stage of -{math.floor(10 * max(peak_db, 0) + 1) / 10} dB"
        if holds_float:
            advice += ", or --encoding float32"
        return (
            f"{_count(levels.clipped)} {verb}: the filtered peak is {peak_db:+.2f} dBFS; {advice}"
        )


class Track:
    """One track and its filter. With `removed`, the result is what the filter takes out."""

    def __init__(
        self,
        source: Source,
        config: Config,
        around: Surroundings | None,
        tick: Progress,
        sample_rate: int,
        *,
        removed: bool = False,
    ) -> None:
        self.source, self._config, self._around, self._tick = source, config, around, tick
        self._sample_rate, self._removed = sample_rate, removed
        self._both_ways = config.output.zero_phase and not removed
        if around and not around.is_loop and sample_rate != source.sample_rate:
            raise UsageError(
                f"--continuous cannot change the sample rate from {source.sample_rate} to "
                f"{sample_rate} Hz; filter into WAV or FLAC at the same rate, and convert those "
                "in a second run"
            )
        if removed:
            from streamfilt.engine.removed import prepare_lanes

            self.plan = prepare_lanes(config, source.sample_rate, source.channels, offline=True)
        else:
            self.plan = prepare(config, source.sample_rate, source.channels, offline=True)
        self._looks_ahead = self._both_ways or self.plan.latency_frames > 0
        self.frames_before = 0  # How much of its surroundings `results` ran over first.

    def new_processor(self) -> Processor:
        return Processor(self.plan, self.plan.sample_rate, self.plan.channels, updatable=False)

    def removed(self) -> "Track":
        """Return the track that gives what this one's filter takes out."""
        arguments = self.source, self._config, self._around, self._tick, self._sample_rate
        return Track(*arguments, removed=True)

    def gain_that_fits(self, stored: SampleFormat, scratch_folder: str | None) -> float:
        if stored.kind == "float":
            return 1.0
        _, levels = self._run(stored, _discarding_sink(), scratch_folder)
        self.source.samples.rewind()
        if not levels.clipped:
            return 1.0
        # The top code is one step below full scale. Dither moves a sample by up to another step,
        # both in the peak that was measured and in the pass to come.
        step = 2.0 ** (1 - stored.bits)
        dither = step if needs_dither(self._config.output.dither, self.source.bits, stored) else 0
        return (1 - step - dither) / (levels.peak_out + dither)

    def write(
        self,
        writer: Writer,
        destination: Destination | None,
        gain: float = 1.0,
        check: Callable[[Levels], None] | None = None,
    ) -> tuple[int, Levels]:
        if destination is None:
            return self._run(writer.format, _discarding_sink(), None, gain)
        # A write to a pipe can block for ever, and only the main thread receives Ctrl-C.
        sink = _BufferQueue(writer.write, threaded=destination.seekable and _is_large(self.source))
        return self._run(writer.format, sink, destination.scratch_folder, gain, check)

    def _run(
        self,
        stored: SampleFormat,
        sink: "_BufferQueue",
        scratch_folder: str | None,
        gain: float = 1.0,
        check: Callable[[Levels], None] | None = None,
    ) -> tuple[int, Levels]:
        """Make one pass over the track, and return its number of frames and its levels."""
        source, channels = self.source, self.source.channels
        dither = needs_dither(self._config.output.dither, source.bits, stored)
        transcoder = Transcoder(source.samples.format, stored, channels, dither=dither, gain=gain)
        in_bytes, out_bytes = channels * source.samples.format.width, channels * stored.width
        max_frames = _BUFFER_BYTES // max(in_bytes, out_bytes)
        total = 0

        def submit(buffer: memoryview, frames: int) -> None:
            nonlocal total
            if check:
                check(transcoder.levels)
            sink.submit(buffer, frames * out_bytes)
            total += frames

        with sink, _BufferQueue(source.samples.read, threaded=_is_large(source)) as reader:
            chunks = _read_chunks(reader, max_frames * in_bytes)
            if self._looks_ahead or self._removed or self._sample_rate != source.sample_rate:
                blocks = _decode(chunks, transcoder, in_bytes, channels)
                with closing(self.results(blocks, scratch_folder)) as results:
                    for block in self._at_output_rate(results):
                        for start in range(0, len(block), max_frames):
                            part, (buffer, _) = block[start : start + max_frames], sink.result()
                            transcoder.encode(part, buffer)
                            submit(buffer, len(part))
            else:  # Decoding, filtering and encoding are one call to the kernel.
                processor = self.new_processor()
                for block in self._around.before(self.plan) if self._around else ():
                    processor.process(block)
                    self._tick(0)
                for chunk in chunks:
                    frames, (buffer, _) = len(chunk) // in_bytes, sink.result()
                    transcoder.run(processor, chunk, buffer[: frames * out_bytes])
                    submit(buffer, frames)
                    self._tick(frames)
            for _ in range(sink.depth):  # Wait for the last writes, which may fail.
                sink.result()
        return total, transcoder.levels

    def _at_output_rate(self, blocks: Iterator[Doubles]) -> Iterator[Doubles]:
        if self._sample_rate == self.source.sample_rate:
            return blocks
        from streamfilt.formats.resampling import resampled

        return resampled(blocks, self.source, self._sample_rate, loop=self._around is not None)

    def results(
        self,
        blocks: Iterator[Doubles],
        scratch_folder: str | None = None,
        processor: Processor | None = None,
    ) -> Generator[Doubles, None, None]:
        """Filter the track's blocks together with its surroundings, and yield the track's part.

        Each array is valid until the next one is requested. To watch the processor, pass one from
        `new_processor`.
        """
        plan, around = self.plan, self._around
        start = end = position = 0  # The output never gets ahead of these counts of the input.

        def joined() -> Iterator[Doubles]:
            nonlocal start, end
            for block in around.before(plan) if around else ():
                start = end = self.frames_before = end + len(block)
                yield block
            for block in blocks:
                end += len(block)
                self._tick(len(block) * self._config.output.zero_phase)  # It counts as two passes.
                yield block
            yield from around.after(plan) if around and self._looks_ahead else ()

        def split(results: Iterator[Doubles]) -> Iterator[tuple[Doubles, Doubles]]:
            nonlocal position
            for block in results:
                first, last = max(start - position, 0), max(end - position, 0)
                position += len(block)
                self._tick(len(block[first:last]))
                yield block[:first], block[first:last]

        with closing(self._filter(joined(), scratch_folder, processor)) as results:
            if around and around.is_loop and plan.tables.nodes:
                yield from close_loop(split(results), round(_LOOP_FADE_S * plan.sample_rate))
            else:
                yield from (part for _, part in split(results))

    def _filter(
        self, blocks: Iterator[Doubles], scratch_folder: str | None, processor: Processor | None
    ) -> Generator[Doubles, None, None]:
        plan = self.plan
        if self._both_ways:
            from streamfilt.files.filtfilt import filter_both_ways

            return filter_both_ways(blocks, plan, plan.decay_frames(SETTLED_DB), scratch_folder)
        processor = processor or self.new_processor()
        if self._removed:
            from streamfilt.engine.removed import filter_removed

            results = filter_removed(processor, blocks)
        else:
            results = filter_aligned(processor, blocks)
        return cast("Generator[Doubles, None, None]", results)


def _discarding_sink() -> "_BufferQueue":
    return _BufferQueue(lambda _: None, threaded=False)


def _decode(
    chunks: Iterator[memoryview], decoder: Transcoder, frame_bytes: int, channels: int
) -> Iterator[Doubles]:
    """Like `decoded_blocks`, but from the reading thread, and with the pass's own level meter."""
    step = _DECODED_SAMPLES // channels * frame_bytes
    for chunk in chunks:
        for start in range(0, len(chunk), step):
            yield decoder.decode(chunk[start : start + step])


def _is_large(source: Source) -> bool:
    least = _THREADS_FROM_COMPRESSED_BYTES if source.compressed else _THREADS_FROM_BYTES
    return (source.size_bytes or 0) >= least


def _combine_levels(tracks: list[Levels], samples: list[int]) -> Levels:
    if len(tracks) == 1:
        return tracks[0]
    peaks_in, rms_in, peaks_out, rms_out, clipped, nonfinite = zip(*tracks, strict=True)
    weights = np.array(samples) / max(sum(samples), 1)
    mean_in, mean_out = np.sqrt(np.square([rms_in, rms_out]) @ weights).tolist()
    return Levels(max(peaks_in), mean_in, max(peaks_out), mean_out, sum(clipped), sum(nonfinite))


def _count(samples: int) -> str:
    return f"{samples} sample{'' if samples == 1 else 's'}"


class _BufferQueue:
    """Calls `work` on buffers in order, either at once or on a thread of its own.

    It owns `depth` buffers. `result` hands out the next one that is done, with what `work`
    returned for it, and `submit` takes it back. All buffers start as done.
    """

    def __init__(self, work: Callable[[memoryview], int | None], *, threaded: bool) -> None:
        self.depth = _BUFFERS_PER_THREAD if threaded else 1
        self._work = work
        self._thread: Thread | None = None

    def __enter__(self) -> "_BufferQueue":
        self._buffers = [_borrow_buffer() for _ in range(self.depth)]
        self._latest = self._buffers[0], 0
        if self.depth > 1:
            from queue import SimpleQueue

            self._submitted: SimpleQueue[tuple[memoryview, int] | None] = SimpleQueue()
            self._done: SimpleQueue[tuple[memoryview, int] | Exception] = SimpleQueue()
            for buffer in self._buffers:
                self._done.put((buffer, 0))
            self._thread = Thread(target=self._serve, name="streamfilt-io", daemon=True)
            self._thread.start()
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        if self._thread:
            self._submitted.put(None)
            self._thread.join()
        if not failure:  # After a second Ctrl-C, the thread could still be using the buffers.
            _spare_buffers.extend(self._buffers)

    def submit(self, buffer: memoryview, size: int) -> None:
        if self._thread:
            self._submitted.put((buffer, size))
        else:
            self._latest = self._call(buffer, size)

    def result(self) -> tuple[memoryview, int]:
        result = self._done.get() if self._thread else self._latest
        if isinstance(result, Exception):
            raise result
        return result

    def _call(self, buffer: memoryview, size: int) -> tuple[memoryview, int]:
        return buffer, self._work(buffer[:size]) or 0

    def _serve(self) -> None:
        try:
            while request := self._submitted.get():
                self._done.put(self._call(*request))
        except Exception as problem:
            self._done.put(problem)


def _borrow_buffer() -> memoryview:
    try:
        return _spare_buffers.pop()
    except IndexError:
        return np.empty(_BUFFER_BYTES, np.uint8).data


def _read_chunks(reader: _BufferQueue, size: int) -> Iterator[memoryview]:
    """Yield a track's bytes. Nothing is read before the first request, or after the last."""
    for _ in range(reader.depth):
        reader.submit(reader.result()[0], size)
    for _ in range(reader.depth):  # Each buffer comes back empty once.
        buffer, count = reader.result()
        while count:
            yield buffer[:count]
            reader.submit(buffer, size)
            buffer, count = reader.result()
