"""What a report shows of one file: spectrograms, the cutoff, events, and the worst moments.

The source is filtered again with the job's resolved config, in constant memory. So the output need
not exist, and only the few files that a page has room for cost any time.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfilt.analysis.events import Event, EventFinder
from streamfilt.config import Config, Lowpass, Stage
from streamfilt.design import design_filter
from streamfilt.design.checks import as_edges
from streamfilt.engine import Processor
from streamfilt.engine.backends import Floats
from streamfilt.engine.coefficients import Doubles
from streamfilt.errors import FileError
from streamfilt.files.continuous import Loop, Neighbours, Part
from streamfilt.files.passes import Track
from streamfilt.files.report import Report
from streamfilt.formats.byte_io import FileBytes, open_input, scratch_file
from streamfilt.formats.interfaces import Progress, Source, Warnings, decoded_blocks
from streamfilt.formats.registry import open_sources

LOW_HZ, HIGH_HZ = 16, 640  # The spectrograms' rows are spaced evenly in octaves between these.

_ROWS, _MAX_COLUMNS = 96, 900
_SPECTRUM_RATE = 2000
_WINDOW, _FFT_SIZE, _MIN_STEP = 256, 512, 24

_HOP_S = 0.5
_MAX_HOP_SAMPLES = 1 << 19
# A moment is this many hops. The weights put its loudest part a little before the middle.
_MOMENT_WEIGHTS = np.array([0.3, 0.5, 0.8, 1.0, 0.8, 0.6, 0.4, 0.3])
_MOMENTS, _MOMENTS_IF_LONG, _LONG_S = 3, 6, 600
_WEAKEST_MOMENT = 0.01  # As a share of the worst moment's power.
_CLIP_RATES = 8000, 48000
_CLIP_PEAK, _MAX_CLIP_GAIN, _CLIP_FADE_S = 0.7, 10.0, 0.005


class Moment(NamedTuple):
    """A few seconds of one channel, counted from 1, as three FLAC files with one common gain."""

    start_s: float
    seconds: float
    channel: int
    gain: float
    before: bytes
    after: bytes
    removed: bytes


class Evidence(NamedTuple):
    """Pictures and sound of a file's first track. Columns divide its length evenly."""

    before: Doubles  # The power in each row and column, lowest frequency first.
    after: Doubles
    cutoffs_hz: Doubles  # The highest cutoff in each column and channel; 0 without a highpass.
    events: tuple[Event, ...]
    moments: list[Moment]  # The worst comes first.


def examine(path: str, report: Report, part: Part | None, loop: bool, tick: Progress) -> Evidence:
    """Examine the unfiltered audio of a job. `tick` gets the frames done, and may raise."""
    config = report.config
    assert config is not None
    with ExitStack() as resources:
        # Each signal has a reader of its own, because zero phase may read far ahead.
        def open_tracks() -> list[Source]:
            file, status = open_input(path, resources)
            return open_sources(FileBytes(file, status.st_size), Warnings(), resources)

        def filtered(*, removed: bool) -> Track:
            own = open_tracks()[0]
            around = Neighbours(part, 0, own) if part else Loop(own) if loop else None
            return Track(own, config, around, lambda _: None, own.sample_rate, removed=removed)

        source, *other_tracks = open_tracks()
        rate, channels = source.sample_rate, source.channels
        frames = source.frames or round(report.frames * rate / report.sample_rate)
        before, after = (_Spectrogram(rate, channels, frames) for _ in range(2))
        kept, removed = filtered(removed=False), filtered(removed=True)
        cutoffs = _Cutoffs(kept, config, frames, before.columns)
        signals = [decoded_blocks(source)]
        for track, processor in (kept, cutoffs.processor), (removed, None):
            results = track.results(decoded_blocks(track.source), processor=processor)
            signals.append(resources.enter_context(closing(results)))

        finder = EventFinder(rate, channels)
        moments = _Moments(rate, _MOMENTS_IF_LONG if frames > _LONG_S * rate else _MOMENTS)
        hop = max(min(round(_HOP_S * rate), _MAX_HOP_SAMPLES // channels), 1)
        energy = samples = 0.0
        for blocks in zip(*(_in_hops(signal, hop, channels) for signal in signals), strict=False):
            np.multiply(blocks[1], report.gain, out=blocks[1])
            before.feed(blocks[0])
            after.feed(blocks[1])
            cutoffs.follow()
            finder.feed(blocks[0])
            moments.feed(blocks)
            energy += float(np.einsum("ij,ij->", blocks[0], blocks[0]))
            samples += blocks[0].size
            tick(len(blocks[0]))
    # A report's level is that of all the tracks together, so only a single one can be checked.
    rms = math.sqrt(energy / max(samples, 1))
    if not samples or not (other_tracks or math.isclose(rms, report.rms_in, rel_tol=1e-6)):
        raise FileError("its audio has changed since it was filtered")
    return Evidence(before.power(), after.power(), cutoffs.hz(), finder.events(), moments.worst())


def _in_hops(blocks: Iterator[Doubles], frames: int, channels: int) -> Iterator[Doubles]:
    """Yield the same audio as new arrays of `frames` frames. The last may be shorter."""
    hop, filled = np.empty((frames, channels)), 0
    for block in blocks:
        while count := min(len(block), frames - filled):
            hop[filled : filled + count] = block[:count]
            block, filled = block[count:], filled + count
            if filled == frames:
                yield hop
                hop, filled = np.empty((frames, channels)), 0
    if filled:
        yield hop[:filled]


class _Spectrogram:
    """The low frequencies' power over time, averaged over the channels and within each column."""

    def __init__(self, sample_rate: int, channels: int, frames: int) -> None:
        self._factor = max(sample_rate // _SPECTRUM_RATE, 1)
        self._rate = sample_rate / self._factor
        stages = [Lowpass(cutoff_hz=1.1 * HIGH_HZ, order=8)] if self._factor > 1 else []
        self._lowpass = Processor(stages, sample_rate, channels, updatable=False)
        self._length = max(frames // self._factor, 1)
        self._step = min(max(self._length // _MAX_COLUMNS, _MIN_STEP), _WINDOW // 2)
        self.columns = min(max(self._length // self._step, 1), _MAX_COLUMNS)
        self._bins = min(math.ceil(HIGH_HZ / self._rate * _FFT_SIZE), _FFT_SIZE // 2) + 1
        window = np.hanning(_WINDOW)
        self._window = (window * math.sqrt(2) / window.sum()).astype(np.float32)  # Gives RMS.
        self._pending = np.zeros((channels, _WINDOW // 2), np.float32)  # Centres the windows.
        self._windows = 0
        self._sums, self._counts = np.zeros((self.columns, self._bins)), np.zeros(self.columns)

    def feed(self, block: Doubles) -> None:
        first = -self._lowpass.position % self._factor
        self._add(self._lowpass.process(block)[first :: self._factor].T)

    def _add(self, samples: Floats) -> None:
        self._pending = pending = np.concatenate([self._pending, samples], 1, dtype=np.float32)
        if pending.shape[1] < _WINDOW:
            return
        windows = sliding_window_view(pending, _WINDOW, axis=1)[:, :: self._step]
        spectra = np.fft.rfft(windows * self._window, _FFT_SIZE)[..., : self._bins]
        numbers = self._windows + np.arange(windows.shape[1])
        columns = np.minimum(numbers * self._step * self.columns // self._length, self.columns - 1)
        starts = np.flatnonzero(np.diff(columns, prepend=-1))
        power = np.square(np.abs(spectra), dtype=float).mean(axis=0)
        self._sums[columns[starts]] += np.add.reduceat(power, starts)
        self._counts[columns[starts]] += np.diff(starts, append=len(columns))
        self._windows += len(numbers)
        self._pending = pending[:, len(numbers) * self._step :]

    def power(self) -> Doubles:
        """Finish, and return the power in each row and column."""
        # Mirrored, since a step to silence would show as a thump.
        self._add(self._pending[:, : -_WINDOW // 2 - 1 : -1])
        mean = (self._sums / np.maximum(self._counts, 1)[:, None]).T
        rows_hz = np.geomspace(LOW_HZ, HIGH_HZ, 2 * _ROWS + 1)[1::2]
        fraction, below = np.modf(rows_hz / self._rate * _FFT_SIZE)
        mean = np.concatenate([mean, np.zeros((2, self.columns))])  # For rows above Nyquist.
        lower = np.minimum(below.astype(int), self._bins)
        result: Doubles = mean[lower] + fraction[:, None] * (mean[lower + 1] - mean[lower])
        return result


class _Cutoffs:
    """The highest highpass cutoff of each channel over time."""

    def __init__(self, track: Track, config: Config, frames: int, columns: int) -> None:
        self._track, self._stages, self._frames = track, config.stages, max(frames, 1)
        self._moving = np.zeros((columns, track.source.channels))
        self.processor = track.new_processor()
        self._trace = self.processor.trace_cutoffs()

    def follow(self) -> None:
        """Take what the adaptive stages have done since the last call."""
        for frames, cutoffs_hz in self._trace:
            columns = (frames - self._track.frames_before) * len(self._moving) // self._frames
            starts = np.flatnonzero(np.diff(columns, prepend=columns[:1] - 1))
            highest, columns = np.maximum.reduceat(cutoffs_hz, starts), columns[starts]
            inside = (columns >= 0) & (columns < len(self._moving))
            np.maximum.at(self._moving, columns[inside], highest[inside])
        self._trace.clear()

    def hz(self) -> Doubles:
        if not (timeline := self._track.plan.timeline):
            return np.maximum(self._moving, self._fixed(self._stages))
        middles = (np.arange(len(self._moving)) + 0.5) * self._frames / len(self._moving)
        frames = self._track.frames_before + middles.astype(int)
        fixed = [self._fixed(timeline.stages_at(frame)) for frame in frames.tolist()]
        return np.maximum(self._moving, fixed)

    def _fixed(self, stages: tuple[Stage, ...]) -> Doubles:
        source = self._track.source
        cutoffs_hz = np.zeros(source.channels)
        for stage in stages:
            if stage.enabled and stage.type in ("highpass", "bandpass", "adaptive"):
                edge_hz = as_edges(design_filter(stage, source.sample_rate).cutoff_hz)[0]
                chosen = np.array(stage.channels) - 1 if stage.channels else slice(None)
                cutoffs_hz[chosen] = np.maximum(cutoffs_hz[chosen], edge_hz)
        return cutoffs_hz


class _Stretch(NamedTuple):
    power: float
    start: int
    end: int
    channel: int
    hops: list[tuple[Floats, ...]]  # Before, after and removed.


class _Moments:
    """Keeps the stretches, which do not overlap, in which the most was removed."""

    def __init__(self, sample_rate: int, count: int) -> None:
        self._rate, self._count = sample_rate, count
        self._hops: deque[tuple[Doubles, ...]] = deque(maxlen=len(_MOMENT_WEIGHTS))
        self._powers: deque[Doubles] = deque(maxlen=len(_MOMENT_WEIGHTS))
        self._end = 0
        self._latest: _Stretch | None = None  # One that overlaps it may still replace it.
        self._kept: list[_Stretch] = []

    def feed(self, blocks: tuple[Doubles, ...]) -> None:
        self._hops.append(blocks)
        self._powers.append(np.einsum("ij,ij->j", blocks[2], blocks[2]))
        self._end += len(blocks[2])
        if len(self._hops) == self._hops.maxlen:
            self._consider()

    def _consider(self) -> None:
        powers = (np.array(self._powers) * _MOMENT_WEIGHTS[: len(self._powers), None]).max(axis=0)
        start = self._end - sum(len(blocks[0]) for blocks in self._hops)
        if self._latest and self._latest.end <= start:
            self._keep_latest()
        if not self._latest or powers.max() > self._latest.power:
            channel = int(powers.argmax())
            self._latest = _Stretch(powers[channel], start, self._end, channel, list(self._hops))

    def _keep_latest(self) -> None:
        stretch, self._latest = self._latest, None
        if stretch and (len(self._kept) < self._count or stretch.power > self._kept[-1].power):
            signals = zip(*stretch.hops, strict=True)
            joined = tuple(
                np.concatenate([block[:, stretch.channel] for block in blocks], dtype=np.float32)
                for blocks in signals
            )
            self._kept.append(stretch._replace(hops=[joined]))
            self._kept = sorted(self._kept, key=lambda kept: -kept.power)[: self._count]

    def worst(self) -> list[Moment]:
        if len(self._hops) < len(_MOMENT_WEIGHTS):
            self._consider()
        self._keep_latest()
        least = self._kept[0].power * _WEAKEST_MOMENT
        others = [stretch for stretch in self._kept[1:] if stretch.power > least]
        return [self._encode(stretch) for stretch in (self._kept[0], *others)]

    def _encode(self, stretch: _Stretch) -> Moment:
        from streamfilt.formats.sndfile.library import Sequential

        signals, frames = np.array(stretch.hops[0]), stretch.end - stretch.start
        fade = np.linspace(0, 1, min(round(_CLIP_FADE_S * self._rate), frames // 2))
        signals[:, : len(fade)] *= fade
        signals[:, frames - len(fade) :] *= fade[::-1]
        rate = min(max(self._rate, _CLIP_RATES[0]), _CLIP_RATES[1])
        if rate != self._rate:
            length = max(round(frames * rate / self._rate), 1)
            signals = np.fft.irfft(np.fft.rfft(signals), length) * (length / frames)
        gain = _CLIP_PEAK / float(max(signals.max(), -signals.min(), _CLIP_PEAK / _MAX_CLIP_GAIN))
        signals *= gain * 2**15
        clips = []
        for samples in np.rint(signals, out=signals).astype(np.int16):
            with scratch_file(None) as file:
                options = {"samplerate": rate, "channels": 1, "compression_level": 0.0}
                with Sequential(file, "w", format="FLAC", subtype="PCM_16", **options) as flac:
                    flac.write(samples)
                file.seek(0)
                clips.append(file.read())
        seconds = frames / self._rate
        return Moment(stretch.start / self._rate, seconds, stretch.channel + 1, gain, *clips)
