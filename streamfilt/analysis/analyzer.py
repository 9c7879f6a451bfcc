"""Reads audio of any length in constant memory, and decides on a cutoff and notches.

The audio is cut into segments, and each is downsampled and measured on its own. Of a long
recording only an evenly spread sample of segments is measured. Events and the level come from
all of it.
"""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamfilt.analysis.dsp import TINY_POWER, Array, Downsampler, quantile, rfft
from streamfilt.analysis.events import EventFinder
from streamfilt.analysis.findings import (
    CUTOFF_PER_PITCH,
    SAFE_CUTOFF_HZ,
    Content,
    Findings,
    join_channels,
)
from streamfilt.analysis.hum import (
    Hum,
    HumFit,
    could_be_a_note,
    fit_hum,
    is_hidden,
    judge_hum,
    off_speed_hum,
)
from streamfilt.analysis.music import Notes, find_notes, has_music, without_hum
from streamfilt.analysis.pitch import PitchTrack, judge_pitch, track_pitch
from streamfilt.config.limits import MAX_CHANNELS
from streamfilt.design.checks import check_sample_rate
from streamfilt.engine import Transcoder
from streamfilt.engine.blocks import checked_floats
from streamfilt.errors import BlockError, FileError, UsageError
from streamfilt.formats.interfaces import Progress, Source
from streamfilt.formats.reading import AudioTrack, open_audio

SEGMENT_S = 8
MAX_SEGMENTS = 64  # A speaker who has a tenth of the time is in about six of them.
MIN_SECONDS = 2.0

_ANALYSIS_RATE_HZ = 4000
_MIN_PITCH_RATE_HZ = 3000
_MIN_PITCH_SEGMENT_S = 0.6
# Under speech, hum may come and go. Otherwise it must outlast any bass note.
_MIN_HUM_SHARE, _MIN_HUM_SHARE_IN_SPEECH = 0.7, 0.3
_MIN_OFF_SPEED_S = 6.0  # Without speech, a shorter tone may be a note.
_SAMPLES_PER_BLOCK = 1 << 16
_RUMBLE_EDGES_HZ = np.arange(0, 81, 5)
_PAUSE = 0.02  # -34 dB
_SILENCE = 1e-5  # -100 dBFS
_MAX_SAMPLE = float(np.finfo(np.float32).max)  # Anything larger counts as not finite.
# Multiples of the golden ratio spread evenly over any stretch, and follow no regular pattern.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class _Measurement(NamedTuple):
    """One segment of one channel."""

    frames: int
    mean: float
    peak: float  # Without the mean.
    power_below: Array  # At each of _RUMBLE_EDGES_HZ.
    hum: list[HumFit]
    peak_without_hum: float = 0.0
    track: PitchTrack | None = None
    notes: Notes | None = None


class _WholeRecording:
    """Measures what needs every frame: the events and the level."""

    def __init__(self, sample_rate: float, channels: int) -> None:
        self._finder = EventFinder(sample_rate, channels)
        self._energy = np.zeros(channels)
        self._frames = 0

    def add(self, block: Array) -> None:
        samples = np.asarray(block, float)
        energy = np.einsum("ij,ij->j", samples, samples)
        if not (energy < _MAX_SAMPLE**2).all():
            samples = np.where(np.abs(samples) < _MAX_SAMPLE, samples, 0)
            energy = np.einsum("ij,ij->j", samples, samples)
        self._finder.feed(samples)
        self._energy += energy
        self._frames += len(samples)

    def added_to(self, findings: Findings) -> Findings:
        events, power = self._finder.events(), self._energy / max(self._frames, 1)
        by_channel = tuple(
            replace(
                one,
                rms_dbfs=_decibels(power[number - 1]),
                events=tuple(event for event in events if number in event.channels),
            )
            for number, one in enumerate(findings.by_channel, 1)
        )
        rms_dbfs = _decibels(power.mean())
        return replace(findings, rms_dbfs=rms_dbfs, events=events, by_channel=by_channel)


class Analyzer:
    """Analyses audio that arrives in blocks, in constant memory.

    Parameters
    ----------
    sample_rate : float
        The sample rate, in Hz.
    channels : int
        The number of channels.
    events : bool, default True
        False leaves out the events and the RMS level, which is much faster for long audio. The
        suggested filter is the same.

    Raises
    ------
    UsageError
        If the sample rate or the number of channels is not valid.

    Examples
    --------
    >>> analyzer = Analyzer(48000, channels=1)
    >>> with open_audio("samples/voice.wav") as audio:
    ...     for block in audio.blocks(4096):
    ...         analyzer.feed(block)
    >>> analyzer.findings().hum_hz
    50
    """

    def __init__(self, sample_rate: float, channels: int, *, events: bool = True) -> None:
        check_sample_rate(sample_rate)
        if not 1 <= channels <= MAX_CHANNELS:
            raise BlockError(
                f"the audio has {channels} channels, but the limit is 1 to {MAX_CHANNELS}; "
                "an array must be (frames, channels), so if its rows are channels, transpose it"
            )
        self._sample_rate, self._channels = sample_rate, channels
        self._factor = max(1, int(sample_rate / _ANALYSIS_RATE_HZ + 0.35))
        self._segment_frames = math.ceil(SEGMENT_S * sample_rate)
        self._frames = 0
        self._current: Downsampler | None = None
        # The sample is the segments of lowest priority, so it does not depend on the block sizes.
        self._sample: dict[int, list[_Measurement]] = {}
        self._max_priority = 1.0
        self._whole = _WholeRecording(sample_rate, channels) if events else None

    def feed(self, block: ArrayLike) -> None:
        """Add the next block.

        Parameters
        ----------
        block : array_like
            Floats of shape (frames, channels), or (frames,) for mono. 1.0 is full scale.

        Raises
        ------
        BlockError
            If the block has another shape or does not hold floats.

        Examples
        --------
        >>> Analyzer(48000, channels=2).feed(np.zeros((256, 2)))
        """
        samples = _as_frames(block, "block")
        if samples.shape[1] != self._channels:
            raise BlockError(
                f"block has shape {np.shape(block)}, but must be (frames, {self._channels})"
            )
        if self._whole:
            for start in range(0, len(samples), self._block_frames):
                self._whole.add(samples[start : start + self._block_frames])
        for start, stop, downsampler in self._advance(len(samples)):
            downsampler.add(samples[start:stop])

    def feed_source(self, source: Source, progress: Progress | None = None) -> None:
        """Add all of an open track, and rewind it. This is faster than `feed` for long files.

        Parameters
        ----------
        source : Source
            A track that can be rewound, with this analyzer's sample rate and channels.
        progress : callable, optional
            Called with the number of frames after each block.

        Raises
        ------
        FileError
            If the track cannot be read.

        Examples
        --------
        >>> analyzer = Analyzer(48000, channels=1)
        >>> with open_audio("samples/voice.wav") as audio:
        ...     analyzer.feed_source(audio._source)
        """
        if source.frames:  # Skip the segments that later ones would displace from the sample.
            segments = (self._frames + source.frames) / self._segment_frames
            self._max_priority = min(self._max_priority, 1.1 * MAX_SEGMENTS / segments)
        reader = source.samples
        decoder = Transcoder(reader.format, reader.format, self._channels)
        frame_bytes = reader.format.width * self._channels
        buffer = memoryview(bytearray(4 * self._block_frames * frame_bytes))
        reader.rewind()
        while count := reader.read(buffer):
            if self._whole:
                self.feed(decoder.decode(buffer[:count]))
            else:  # Decode only what is in the sample.
                for start, stop, downsampler in self._advance(count // frame_bytes):
                    downsampler.add(
                        decoder.decode(buffer[start * frame_bytes : stop * frame_bytes])
                    )
            if progress:
                progress(count // frame_bytes)
        reader.rewind()

    def findings(self) -> Findings:
        """Judge the audio so far. More can be added afterwards.

        Returns
        -------
        Findings
            What was found, and the suggested stages.

        Examples
        --------
        >>> Analyzer(48000, channels=1).findings().reasons[0]
        'highpass at 20 Hz: the audio is too short to judge, so the bass is kept'
        """
        segments = [self._sample[index] for index in sorted(self._sample)]
        if self._current:
            segments.append(self._measure(self._current))
        channels = list(zip(*filter(None, segments), strict=True)) or [()] * self._channels
        seconds = self._frames / self._sample_rate
        findings = join_channels([_decide(one, seconds, self._sample_rate) for one in channels])
        return self._whole.added_to(findings) if self._whole else findings

    @property
    def _block_frames(self) -> int:
        return max(_SAMPLES_PER_BLOCK // self._channels, 1024)

    def _advance(self, frames: int) -> Iterator[tuple[int, int, Downsampler]]:
        """Yield each range of the next frames that is in the sample, with its destination."""
        start = 0
        while start < frames:
            index, offset = divmod(self._frames, self._segment_frames)
            if offset == 0 and _priority(index) < self._max_priority:
                self._current = Downsampler(self._factor, self._channels, self._segment_frames)
            count = min(frames - start, self._segment_frames - offset, self._block_frames)
            if self._current:
                yield start, start + count, self._current
            start += count
            self._frames += count
            if self._current and offset + count == self._segment_frames:
                self._sample[index], self._current = self._measure(self._current), None
                if len(self._sample) > MAX_SEGMENTS:
                    displaced = max(self._sample, key=_priority)
                    self._max_priority = _priority(displaced)
                    del self._sample[displaced]

    def _measure(self, segment: Downsampler) -> list[_Measurement]:
        rate = self._sample_rate / self._factor
        return [_measure(samples, rate) for samples in segment.result() if len(samples)]


def _as_frames(values: object, name: str) -> Array:
    samples = checked_floats(values, name)
    if samples.ndim not in (1, 2):
        raise BlockError(
            f"{name} has shape {samples.shape}; give (frames, channels), or (frames,) for mono"
        )
    return samples if samples.ndim == 2 else samples[:, None]


def _decibels(power: float) -> float:
    return round(10 * math.log10(max(power, TINY_POWER)), 1)


def _priority(index: int) -> float:
    return index * _GOLDEN_RATIO % 1


def _measure(samples: Array, rate: float) -> _Measurement:
    mean = float(samples.mean(dtype=float))
    centred = samples.astype(float) - mean
    peak = float(np.abs(centred).max())
    if peak < _SILENCE:
        return _Measurement(len(samples), mean, peak, np.zeros(len(_RUMBLE_EDGES_HZ)), [])
    # At a peak of 1, single precision can neither overflow nor underflow.
    samples = (centred / peak).astype(np.float32)
    size = 1 << (len(samples) - 1).bit_length()
    spectrum = np.abs(rfft(samples, size)[: int(_RUMBLE_EDGES_HZ[-1] * size / rate) + 2])
    cumulative = np.cumsum(spectrum.astype(float) ** 2) * (2 * peak**2 / len(samples))
    power_below = np.interp(_RUMBLE_EDGES_HZ * size / rate, range(len(cumulative)), cumulative)
    fits, rest = fit_hum(samples, rate, peak)
    rest_peak = float(np.abs(rest).max())
    measurement = _Measurement(len(samples), mean, peak, power_below, fits, rest_peak * peak)
    if rate < _MIN_PITCH_RATE_HZ or len(samples) < _MIN_PITCH_SEGMENT_S * rate:
        return measurement
    track = track_pitch(rest, rate)
    return measurement._replace(track=track, notes=find_notes(samples, rate, peak, track))


def _decide(channel: Sequence[_Measurement], seconds: float, rate: float) -> Findings:
    """Judge one channel."""
    fits = [fit for one in channel for fit in one.hum]
    hum = judge_hum(fits, _MIN_HUM_SHARE, off_speed_hum(fits))
    content, any_pitch_hz, reason = _judge_content(channel, seconds, hum)
    if hum and hum.off_speed and _is_doubtful(hum, content, seconds):
        hum = judge_hum(fits, _MIN_HUM_SHARE, None)
        content, any_pitch_hz, reason = _judge_content(channel, seconds, hum)
    pitch_hz = any_pitch_hz if content == "speech" else None
    cutoff_hz = round(CUTOFF_PER_PITCH * pitch_hz) if pitch_hz else min(SAFE_CUTOFF_HZ, rate / 8)
    if pitch_hz:
        hum = judge_hum(fits, _MIN_HUM_SHARE_IN_SPEECH, hum if hum and hum.off_speed else None)
    dc = rumble = 0.0
    if weights := [one.frames for one in channel]:
        dc = float(np.average([one.mean for one in channel], weights=weights))
        below = np.average([one.power_below for one in channel], axis=0, weights=weights)
        top_hz = cutoff_hz if pitch_hz else math.inf
        rumble = float(np.interp(top_hz, _RUMBLE_EDGES_HZ, below))
    obstacle = None
    if not (fits or _is_silent(channel)):
        obstacle = "there is too little sound"
    elif fits and not hum and content != "music" and is_hidden(fits, rumble):
        obstacle = "rumble would hide it"
    return Findings(
        seconds=round(seconds, 3),
        dc=round(dc, 6) + 0.0,
        rumble_dbfs=_decibels(rumble),
        lowest_pitch_hz=pitch_hz,
        hum_hz=hum.mains_hz if hum else None,
        hum_lines=hum.lines if hum else (),
        cutoff_hz=float(cutoff_hz),
        cutoff_reason=reason if pitch_hz else f"{reason}, so the bass is kept",
        hum_reason=f"hum could not be measured, as {obstacle}" if obstacle else _hum_reason(hum),
        hum_measured=obstacle is None,
        content=content,
        any_pitch_hz=any_pitch_hz,
        sample_rate=rate,
    )


def _is_doubtful(off_speed: Hum, content: Content, seconds: float) -> bool:
    if content == "music" and could_be_a_note(off_speed):
        return True
    return content != "speech" and seconds < _MIN_OFF_SPEED_S


def _hum_reason(hum: Hum | None) -> str:
    if hum is None:
        return "no mains hum was found"
    error = hum.frequency_hz / hum.mains_hz - 1
    speed = f", {abs(error):.1%} {'fast' if error > 0 else 'slow'}" * hum.off_speed
    return f"{hum.mains_hz} Hz mains hum is present{speed}"


def _is_silent(channel: Sequence[_Measurement]) -> bool:
    return all(one.peak < _SILENCE for one in channel)


def _judge_content(
    channel: Sequence[_Measurement], seconds: float, hum: Hum | None
) -> tuple[Content, float | None, str]:
    """Return what a channel holds, its lowest pitch, and the reason for its cutoff."""
    if seconds < MIN_SECONDS:
        return "none", None, "the audio is too short to judge"
    if _is_silent(channel):
        return "none", None, "the audio is silent"
    channel = _audible(channel)
    notes = [one.notes for one in channel if one.notes]
    if has_music([without_hum(one, hum.frequency_hz) for one in notes] if hum else notes):
        return "music", None, "there is music or a held tone"
    sound = judge_pitch([one.track for one in channel if one.track])
    if sound is None:
        return "none", None, "no voice was found"
    lowest_hz = round(sound.lowest_hz, 1)
    if not sound.is_speech:
        return "unclear", lowest_hz, "there is a pitched sound that is not clearly speech"
    return "speech", lowest_hz, f"the lowest voice goes down to {lowest_hz:.0f} Hz"


def _audible(channel: Sequence[_Measurement]) -> list[_Measurement]:
    """Leave out the long pauses, in which only the background or hum is heard."""
    loud = quantile(np.array([one.peak for one in channel]), 0.95)
    return [one for one in channel if one.peak_without_hum >= loud * _PAUSE]


def analyze_source(source: Source) -> Findings:
    """Analyse a track that is already open, and rewind it.

    Parameters
    ----------
    source : Source
        A track that can be rewound.

    Returns
    -------
    Findings
        What was found, and the suggested stages.

    Raises
    ------
    FileError
        If the track cannot be read.

    Examples
    --------
    >>> with open_audio("samples/voice.wav") as audio:
    ...     analyze_source(audio._source).hum_hz
    50
    """
    analyzer = Analyzer(source.sample_rate, source.channels)
    analyzer.feed_source(source)
    return analyzer.findings()


def analyze_track(
    audio: AudioTrack, name: str, *, events: bool = True, progress: Progress | None = None
) -> Findings:
    """Analyse an open file, and note its damage. `progress` gets the frames as they are read."""
    try:
        analyzer = Analyzer(audio.sample_rate, audio.channels, events=events)
        analyzer.feed_source(audio._source, progress)
    except (FileError, BlockError) as problem:
        raise FileError(f"{name}: {problem}") from problem
    return replace(analyzer.findings(), damaged=audio.damaged, warnings=tuple(audio.warnings))


def analyze(
    path_or_array: str | os.PathLike[str] | ArrayLike,
    sample_rate: float | None = None,
    *,
    events: bool = True,
) -> Findings:
    """Find the DC offset, rumble, lowest voice, hum, wind and pops in audio, and suggest a filter.

    When in doubt, the suggestion keeps the sound: anything but clear speech gets a cutoff of
    20 Hz, and only hum lines that are present get a notch.

    Parameters
    ----------
    path_or_array : str, path-like or array_like
        An audio file, or floats of shape (frames, channels) or (frames,) with full scale at 1.0.
    sample_rate : float, optional
        The sample rate of an array, in Hz. Leave it out for a file.
    events : bool, default True
        False leaves out the events and the RMS level, which is much faster for long audio. The
        suggested filter is the same.

    Returns
    -------
    Findings
        What was found. Its `stages` can be passed wherever a config is taken.

    Raises
    ------
    FileError
        If the file cannot be read.
    UsageError
        If `sample_rate` is missing for an array, or is given for a file.
    BlockError
        If the array has another shape or does not hold floats.

    Examples
    --------
    >>> findings = analyze("samples/voice.wav")
    >>> 130 < findings.lowest_pitch_hz < 140, findings.hum_hz
    (True, 50)
    >>> findings.stages[0]
    Highpass(cutoff_hz=...)
    """
    if isinstance(path_or_array, str | os.PathLike):
        with open_audio(path_or_array) as audio:
            if sample_rate not in (None, audio.sample_rate):
                raise UsageError(
                    f"sample_rate is {sample_rate!r}, but the file is sampled at "
                    f"{audio.sample_rate} Hz; leave it out for a file"
                )
            return analyze_track(audio, os.fsdecode(path_or_array), events=events)
    if sample_rate is None:
        raise UsageError("an array has no sample rate; call analyze(x, sample_rate=48000)")
    samples = _as_frames(path_or_array, "x")
    analyzer = Analyzer(sample_rate, samples.shape[1], events=events)
    analyzer.feed(samples)
    return analyzer.findings()
