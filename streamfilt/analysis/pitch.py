"""Tracks pitch, decides whether the track is speech, and finds the lowest speaker.

The tracker picks the highest peak of each frame's autocorrelation, divided by the window's own
(Boersma, 1993). The spectrum is first compressed, so that one formant cannot dominate, and
weighted down wherever steady noise or hum is strong.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfilt.analysis.dsp import (
    Array,
    frames_of,
    hann,
    interpolate_peak,
    moving_sum,
    quantile,
    ramp,
    spectrogram,
    with_edges,
)

HOP_S = 0.02
WINDOW_S = 0.056  # Three periods of a very deep voice.
MIN_VOICED_S = 0.8

_BAND_HZ = (80, 1400)
_LAGS_S = np.arange(10, 170) / 8000  # Pitches from 47 to 800 Hz.
_COMPRESSION = 0.75
_OCTAVE_COST = 0.07  # Every multiple of the period is a peak too, so prefer the shortest.
_MIN_CORRELATION = 0.47
_RANGE_DB = 27  # Frames further below the segment's loudest are ignored.
_MAX_STEP_SEMITONES = 1.7
_MIN_RUN_FRAMES = 3
_FLAT_FRAMES, _FLAT_SEMITONES = 5, 0.2
_SYLLABLE_FRAMES = 25
_PHRASE_FRAMES, _MIN_VOICED_PER_PHRASE = 100, 12
_LOWEST_PHRASES = 0.015  # Well under a tenth, because many phrases hold two speakers.
_SPEAKER_RANGE = 1.2  # One speaker's phrases differ in pitch by up to this factor.


class PitchTrack(NamedTuple):
    """One segment's pitch, with what is needed to tell speech from other pitched sounds."""

    pitch_hz: Array  # For each frame; NaN where it is unvoiced.
    flat: Array  # For each frame, whether the pitch is held like a musical note.
    speaking: Array  # For each frame, whether it is loud and its pitch is gliding.
    active_frames: int  # Frames that are clearly above the noise.
    run_s: float  # The typical length of an unbroken stretch of pitch.
    dip_db: float  # How far the level typically falls around a voiced frame.
    purity: float  # The typical share of the strongest harmonic.

    @property
    def voiced_frames(self) -> int:
        return int(np.count_nonzero(self.pitch_hz > 0))


class Pitched(NamedTuple):
    """The pitched sound in one channel."""

    lowest_hz: float
    is_speech: bool


def track_pitch(samples: Array, rate: float) -> PitchTrack:
    """Track one segment of one channel, which must be at least 0.6 s long."""
    length = round(WINDOW_S * rate)
    size, frequencies_hz, band, to_correlation = _tables(length, rate)
    power = spectrogram(samples, length, round(HOP_S * rate), size, len(band))
    noise = 6 * quantile(power, 0.15)  # For Gaussian noise, this is the mean.
    above_rumble = frequencies_hz > 200
    signal = np.average(power.mean(axis=0), weights=band * above_rumble)
    power *= band / (1 + noise / np.float32(0.1 * signal))
    energy, upper_energy = power.sum(axis=1), power[:, above_rumble].sum(axis=1)

    shares = power**_COMPRESSION
    shares /= shares.sum(axis=1, keepdims=True)
    pitch_hz, correlation = _best_peaks(shares @ to_correlation)
    floor = max(2 * quantile(energy, 0.1), quantile(energy, 0.98) * 10 ** (-_RANGE_DB / 10))
    voiced = (correlation > _MIN_CORRELATION) & (energy > floor)
    steps = np.abs(np.diff(np.log2(pitch_hz))) * 12
    runs = np.cumsum(np.append(False, ~(voiced[1:] & voiced[:-1] & (steps < _MAX_STEP_SEMITONES))))
    run_frames = np.bincount(runs)[runs]
    voiced &= run_frames >= _MIN_RUN_FRAMES
    pitch_hz[~voiced] = np.nan

    semitones = 12 * np.log2(pitch_hz)
    flat = np.ptp(_around(semitones, _FLAT_FRAMES), axis=1) < _FLAT_SEMITONES
    gliding = np.ptp(_around(semitones, 3), axis=1) > _FLAT_SEMITONES
    speaking = gliding & (upper_energy > quantile(upper_energy, 0.98) / 30)
    active = int(np.count_nonzero(voiced | (energy > 2 * floor)))
    if not voiced.any():
        return PitchTrack(pitch_hz, flat, speaking, active, 0.0, 0.0, 0.0)
    dips = energy / (_around(energy, _SYLLABLE_FRAMES).min(axis=1) + 1e-4 * energy.max())
    return PitchTrack(
        pitch_hz,
        flat,
        speaking,
        active,
        run_s=float(quantile(run_frames[voiced], 0.5) * HOP_S),
        dip_db=float(10 * np.log10(quantile(dips[voiced], 0.5))),
        purity=float(quantile(moving_sum(shares[voiced], 5).max(axis=1), 0.5)),
    )


@lru_cache(maxsize=4)
def _tables(length: int, rate: float) -> tuple[int, Array, Array, Array]:
    """Return the FFT size, the bins in Hz, their weights, and the matrix from power to lags."""
    size = 32 * round(length * 1.7 / 32)
    all_hz = np.fft.rfftfreq(size, 1 / rate)
    cosines = np.cos(2 * np.pi * np.outer(all_hz, _LAGS_S))
    window = np.abs(np.fft.rfft(hann(length), size)) ** (2 * _COMPRESSION)
    window[1:] *= 2
    low_hz, high_hz = _BAND_HZ
    hz = all_hz[all_hz < high_hz]
    band = (hz**4 + 1) / (hz**4 + low_hz**4) * np.minimum((high_hz - hz) / 400, 1)
    to_correlation = cosines[: len(hz)] / (window @ cosines / window.sum())
    return size, hz, band.astype(np.float32), to_correlation.astype(np.float32)


def _best_peaks(correlations: Array) -> tuple[Array, Array]:
    """Return each frame's most likely pitch in Hz, and the correlation at that pitch."""
    before, middle, after = correlations[:, :-2], correlations[:, 1:-1], correlations[:, 2:]
    offsets, heights = interpolate_peak(before, middle, after)
    heights = np.minimum(heights, 1) * ((middle > before) & (middle >= after))
    lags_s = _LAGS_S[1:-1].astype(np.float32)
    best = (heights * (1 - _OCTAVE_COST * np.log2(lags_s / lags_s[0]))).argmax(axis=1)
    frames = np.arange(len(best))
    periods_s = lags_s[best] + offsets[frames, best].clip(-1, 1) * (lags_s[1] - lags_s[0])
    return 1 / periods_s, heights[frames, best]


def _around(values: Array, width: int) -> Array:
    """Return a row of the `width` neighbours of each value."""
    return frames_of(with_edges(values, width // 2), width, 1)


def judge_pitch(tracks: Sequence[PitchTrack]) -> Pitched | None:
    """Describe a channel's pitched sound, or return None if it has too little to judge."""
    weights = np.array([track.voiced_frames for track in tracks])
    if weights.sum() * HOP_S < MIN_VOICED_S:
        return None
    pitch_hz = np.concatenate([track.pitch_hz for track in tracks])
    lowest_hz, voiced = lowest_pitch(pitch_hz), pitch_hz > 0
    flat, pitch_hz = np.concatenate([track.flat for track in tracks])[voiced], pitch_hz[voiced]
    traits = [(track.run_s, track.dip_db, track.purity) for track in tracks]
    run_s, dip_db, purity = np.average(traits, axis=0, weights=weights)
    voiced_share = weights.sum() / sum(track.active_frames for track in tracks)
    # Each term is 0 for ordinary speech, and 1 where it alone rules speech out.
    doubts = (
        ramp(flat.mean(), 0.15, 0.45),  # Held notes: instruments and singing.
        ramp(flat[pitch_hz < 1.05 * lowest_hz].mean(), 0.25, 0.65),  # A bass line under a voice.
        ramp(run_s, 0.6, 1.4),  # Long calls, and insects.
        ramp(run_s, 0.13, 0.04),  # Drums.
        ramp(dip_db, 11, 5),  # No syllables.
        ramp(purity, 0.6, 0.95),  # Whistles and hoots.
        ramp(lowest_hz, 260, 420) + ramp(lowest_hz, 60, 44),  # Outside a speaker's range.
        ramp(voiced_share, 0.35, 0.12),  # Mostly noise.
        ramp(float(np.mean(weights > 10)), 0.05, 0.02),  # One call in a long recording.
    )
    return Pitched(lowest_hz, sum(doubts) < 1)


def lowest_pitch(pitch_hz: Array) -> float:
    """Return the 10th percentile of the lowest speaker, given a track that is NaN where unvoiced.

    The track is cut into phrases of equal time, so that a speaker with few voiced frames counts
    in full. The phrases whose median is close to the lowest ones are taken to be one speaker's.
    """
    overall_hz = float(quantile(pitch_hz[pitch_hz > 0], 0.1))
    phrases = frames_of(pitch_hz, min(_PHRASE_FRAMES, len(pitch_hz)), _PHRASE_FRAMES // 4)
    phrases = phrases[(phrases > 0).sum(axis=1) >= _MIN_VOICED_PER_PHRASE]
    if len(phrases) < 8:
        return overall_hz
    medians_hz = np.sort(phrases)[np.arange(len(phrases)), (phrases > 0).sum(axis=1) // 2]
    # A speaker needs more than a moment, or one creaky word would count as one.
    lowest_hz = quantile(medians_hz, max(_LOWEST_PHRASES, 2 / len(phrases)))
    speaker_hz = phrases[medians_hz < _SPEAKER_RANGE * lowest_hz]
    speaker_hz = speaker_hz[speaker_hz > 0]
    without_creak_hz = float(max(quantile(speaker_hz, 0.1), 0.75 * quantile(speaker_hz, 0.5)))
    # A small difference is only the low phrases of a single speaker.
    return without_creak_hz if without_creak_hz < 0.9 * overall_hz else overall_hz
