"""Detects music, also when it is quiet and under a voice.

A note is a spectral peak that holds its frequency and does not belong to the voice. There are
three signs of music: notes below the voice, notes that fit one equal-tempered scale, and a
regular beat in the bass.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from streamfilt.analysis import pitch
from streamfilt.analysis.dsp import (
    Array,
    frames_of,
    interpolate_peak,
    moving_sum,
    quantile,
    ramp,
    spectrogram,
)
from streamfilt.analysis.hum import MAINS_HZ

_WINDOW_S = 0.256
_PITCH_HOPS = 2  # The hop, in frames of the pitch track.
_HOP_S = _PITCH_HOPS * pitch.HOP_S
_BAND_HZ = (32, 1300)
_NEIGHBOURS = 8
_PROMINENCE_DB = 9
_RANGE_DB = 50
_BASS_RANGE_DB = 40
_DRONE_RANGE_DB = 20
_LOWEST_DRONE_HZ = 40
_OVERTONES, _OVERTONE_TOLERANCE = 16, 0.005
_BELOW_VOICE = 0.72
_REVERBERATION_S = 0.2
_BEAT_PERIODS_S = (0.28, 2.6)
_SEGMENTS_PER_PASSAGE = 3
_MIN_PASSAGE_S = 8
_FAINT_SCORE, _CLEAR_SCORE = 0.75, 3  # Speech alone seldom scores above 0.6.
_PEAK = np.dtype([("frame", "i2"), ("hz", "f4"), ("db", "f4"), ("constant", "?")])


class Notes(NamedTuple):
    """The signs of music in one segment. Levels are in dB from an arbitrary, fixed reference."""

    frames: int
    top_db: float
    peaks: Array  # Records of _PEAK: the steady peaks that are neither the voice nor overtones.
    bass_top_hz: float  # Notes below this are below the voice.
    beat: float  # The autocorrelation of the onsets in the bass, at its best period.


def find_notes(samples: Array, rate: float, scale: float, track: pitch.PitchTrack) -> Notes:
    """Measure one segment of one channel, which was divided by `scale`."""
    size = 64 * round(_WINDOW_S * rate / 64)
    bin_hz, hop = rate / size, _PITCH_HOPS * round(pitch.HOP_S * rate)
    power = spectrogram(samples, size, hop, size, round(_BAND_HZ[1] / bin_hz))
    level_db = 10 * np.log10(power) + 20 * math.log10(scale)
    peaks = _steady_peaks(level_db, bin_hz)
    peaks = peaks[~_belongs_to_voice(peaks["frame"], peaks["hz"], track)]
    # Overtones lie close to a scale by nature, so one steady vowel would look like a chord.
    peaks = peaks[~_is_overtone(peaks["frame"], peaks["hz"], len(power))]

    voice_hz = quantile(track.pitch_hz[track.speaking], 0.25) if track.speaking.any() else 100
    bass_top_hz = float(_BELOW_VOICE * voice_hz)
    bass = power[:, round(_BAND_HZ[0] / bin_hz) : round(min(bass_top_hz, 90) / bin_hz) + 1]
    beat = _beat(bass.sum(axis=1)) if bass.sum() > 1e-3 * power.sum() else 0.0
    return Notes(len(power), float(level_db.max()), peaks, bass_top_hz, beat)


def _belongs_to_voice(frames: Array, hz: Array, track: pitch.PitchTrack) -> Array:
    """Return, for each peak, whether the voice could have caused it."""

    def during_window(pitch_hz: Array, lead_s: float) -> Array:
        before, after = round(lead_s / pitch.HOP_S), round(_WINDOW_S / pitch.HOP_S)
        padded = np.pad(pitch_hz, (before, after), constant_values=np.inf)
        rows: Array = frames_of(padded, before + after, _PITCH_HOPS)[frames]
        return rows

    # While the voice is loud or still reverberates, only what lies below it can be music.
    loud_hz = during_window(np.where(track.speaking, track.pitch_hz, np.inf), _REVERBERATION_S)
    covered = hz >= _BELOW_VOICE * loud_hz.min(axis=1)
    # Of a quiet syllable, only the fundamental is taken to be the voice.
    any_hz = during_window(np.where(track.flat, np.inf, track.pitch_hz), 0)
    result: Array = covered | ((np.abs(any_hz / hz[:, None] - 1) < 0.04).sum(axis=1) >= 5)
    return result


def _is_overtone(frames: Array, hz: Array, frame_count: int) -> Array:
    """Return, for each peak, whether it is a multiple of another one within two frames."""
    divided_hz = hz[:, None] / np.arange(1, _OVERTONES + 1)
    cells: Array = np.round(np.log(divided_hz) / _OVERTONE_TOLERANCE).astype(int)
    occupied = np.zeros((frame_count + 4, cells.max(initial=0) + 2), bool)
    for shift, side in product(range(5), (-1, 0, 1)):
        occupied[frames + shift, cells[:, 0] + side] = True
    return np.asarray(occupied[frames[:, None] + 2, cells[:, 1:]].any(axis=1))


def _steady_peaks(level_db: Array, bin_hz: float) -> Array:
    """Return the peaks that hold their frequency, except for mains hum."""
    # A peak must stand above both of its sides, or the edge of a band of rumble would count.
    sides = moving_sum(np.pad(level_db, ((0, 0), (_NEIGHBOURS,) * 2), "reflect"), _NEIGHBOURS - 1)
    count = level_db.shape[1]
    surroundings = np.maximum(sides[:, :count], sides[:, -count:]) / (_NEIGHBOURS - 1)
    is_peak = level_db > np.maximum(surroundings + _PROMINENCE_DB, level_db.max() - _RANGE_DB)
    is_peak[:, 1:-1] &= level_db[:, 1:-1] >= np.maximum(level_db[:, :-2], level_db[:, 2:])
    is_peak[:, : round(_BAND_HZ[0] / bin_hz)] = is_peak[:, -1] = False
    frames, bins = np.nonzero(is_peak)
    offsets, peak_db = interpolate_peak(*(level_db[frames, bins + side] for side in (-1, 0, 1)))
    hz = (bins + offsets) * bin_hz

    # The frequency of the peak at or next to each bin, with silent frames around the segment.
    reach = 4
    nearby_hz = np.zeros((len(level_db) + 2 * reach, level_db.shape[1]), np.float32)
    for side in (-1, 1, 0):
        nearby_hz[frames + reach, bins + side] = hz
    drift_hz = np.abs([nearby_hz[frames + shift, bins] - hz for shift in range(2 * reach + 1)])
    holds = drift_hz < np.maximum(0.8, 0.002 * hz)

    # Noise has brief peaks too, so a short note must also be loud for its own bin.
    ranked_db = np.sort(level_db, axis=0)
    quiet_db, usual_db = (ranked_db[round(share * len(ranked_db)), bins] for share in (0.15, 0.4))
    short = holds[reach - 1 : reach + 2].all(axis=0) & (peak_db > usual_db + 8.5)
    long, constant = holds.all(axis=0), ~short & (peak_db < quiet_db + 9)
    keep = short | long
    for mains_hz in MAINS_HZ:
        keep &= ~_is_hum(hz, constant, mains_hz)
    keep &= ~constant | (hz > _LOWEST_DRONE_HZ)
    peaks: Array = np.asarray(np.rec.fromarrays([frames, hz, peak_db, constant], dtype=_PEAK))
    return peaks.compress(keep)


def _is_hum(hz: Array, constant: Array, mains_hz: float) -> Array:
    distance_hz = np.abs(hz - mains_hz * np.round(hz / mains_hz))
    result: Array = distance_hz <= np.where(constant, 0.013 * hz, 0.3 + 0.0015 * hz)
    return result


def without_hum(notes: Notes, mains_hz: float) -> Notes:
    """Leave out the peaks of hum at a measured frequency, which may be off speed."""
    peaks = notes.peaks
    return notes._replace(peaks=peaks[~_is_hum(peaks["hz"], peaks["constant"], mains_hz)])


def _note_pitches(frames: Array, hz: Array) -> Array:
    """Return one pitch, in semitones, for each note and each second in which it sounds."""
    semitones = 12 * np.log2(hz)
    slots = np.round(semitones) * 1000 + frames // round(1 / _HOP_S)
    counts = np.unique(slots, return_counts=True)[1]
    middles: Array = semitones[
        np.argsort(slots, kind="stable")[np.cumsum(counts) - 1 - counts // 2]
    ]
    return middles


def _in_tune(semitones: Array) -> float:
    """Return the Rayleigh statistic for lying on one equal-tempered scale, of any tuning.

    It is about 1 for unrelated pitches, and at most the number of different notes. So a tone or a
    phrase that is repeated does not add up like a melody.
    """
    _, note, repeats = np.unique(np.round(semitones), return_inverse=True, return_counts=True)
    vectors = np.zeros(len(repeats), complex)
    np.add.at(vectors, note, np.exp(2j * np.pi * semitones) / repeats[note] ** 0.75)
    return float(abs(vectors.sum()) ** 2 / max(np.sum(np.abs(vectors) ** 2), 1))


def _beat(bass_power: Array) -> float:
    shortest, longest = (round(period_s / _HOP_S) for period_s in _BEAT_PERIODS_S)
    if len(bass_power) < 1.5 * longest:
        return 0.0
    amplitude = np.sqrt(bass_power, dtype=float)
    onsets = np.maximum(amplitude[2:] - amplitude[:-2], 0)
    onsets -= onsets.mean()
    correlation = np.correlate(onsets, onsets, "full")[len(onsets) - 1 :]
    # The second term keeps the ripple of a steady tone from counting as a beat.
    scale = correlation[0] + 1e-3 * bass_power.sum()
    return float(correlation[shortest:longest].max() / scale)


def has_music(segments: Sequence[Notes]) -> bool:
    """Return whether a channel has faint music in much of its length, or clear music anywhere."""
    if not segments:
        return False
    loud_db = quantile(np.array([notes.top_db for notes in segments]), 0.95)
    count = math.ceil(len(segments) / _SEGMENTS_PER_PASSAGE)
    bounds = [len(segments) * passage // count for passage in range(count + 1)]
    scores = np.array([_score(segments[start:stop], loud_db) for start, stop in pairwise(bounds)])
    return bool(np.mean(scores >= _FAINT_SCORE) > 0.3 or scores.max() >= _CLEAR_SCORE)


def _score(segments: Sequence[Notes], loud_db: float) -> float:
    """Return the evidence for music in a passage. Each sign adds 1 when it is clear."""
    bass_frames, semitones = 0, []
    for notes in segments:
        # A tone that never stops is a machine, unless it is loud enough to be a drone.
        range_db = np.where(notes.peaks["constant"], _DRONE_RANGE_DB, _RANGE_DB)
        peaks = notes.peaks[notes.peaks["db"] > loud_db - range_db]
        semitones.append(_note_pitches(peaks["frame"], peaks["hz"]))
        bass_frames += _bass_frames(peaks[peaks["hz"] < notes.bass_top_hz], loud_db)
    frames = sum(notes.frames for notes in segments)
    beat = sum(notes.beat * notes.frames for notes in segments) / frames
    return (
        ramp(bass_frames / max(frames, _MIN_PASSAGE_S / _HOP_S), 0.015, 0.065)
        + ramp(_in_tune(np.concatenate(semitones)), 2, 5.5)
        + ramp(beat, 0.28, 0.5)
    )


def _bass_frames(peaks: Array, loud_db: float) -> int:
    """Count the frames with a bass note. One faint tone that comes and goes is not a bass line."""
    peaks = peaks[peaks["db"] > loud_db - _BASS_RANGE_DB]
    if len(peaks):
        same = np.abs(peaks["hz"] / quantile(peaks["hz"], 0.5) - 1) < 0.03
        if same.mean() > 0.75:
            peaks = peaks[~same | (peaks["db"] > loud_db - _DRONE_RANGE_DB)]
    return len(set(peaks["frame"].tolist()))
