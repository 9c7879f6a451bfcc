"""Finds mains hum, its exact frequency, and the harmonics that are really present.

Each possible harmonic is demodulated. A hum line then keeps a constant amplitude and an evenly
turning phase, and speech or a bass line does not. Each moment is weighted by the inverse of its
power, so the pauses decide: hum is what remains when everything else stops.

Hum on a tape that plays off speed lies among the bass notes, so it needs stronger evidence.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfilt.analysis.dsp import (
    TINY_POWER,
    Array,
    frames_of,
    hann,
    interpolate_peak,
    moving_sum,
    quantile,
    rfft,
    with_edges,
)

MAINS_HZ = (50, 60)
MAX_LINES = 16

_TOP_HZ = 1250
_WINDOW_S = 0.1  # A Hann window of this length rejects every other multiple of 50 and 60 Hz.
_HOP_S = 0.025
_PIECE_S = 4.0  # Short enough that real mains drift leaves the phase coherent.
_MIN_PIECE_S = 1.5
_FFT_SIZE = 512
_OFFSETS_HZ = np.linspace(-0.6, 0.6, 161)  # The nearest musical note, G1, is 1 Hz from 50 Hz.
_SIGNIFICANT = 14.0  # Noise reaches this with a probability of about e^-14.
_MIN_COHERENCE = 0.4  # About 10 dB above the noise in a spectrum of one-second frames.
_AUDIBLE_DB = 48  # Hum further below the programme is left alone.
_HARMLESS_DB = 30  # Hum further below the programme does not disturb the pitch tracker.
_SMOOTHING_FRAMES = 41  # The hum that is subtracted follows changes slower than about 1 s.
_MIN_POWER = 1e-10  # -100 dBFS
_LINE_RANGE_DB = 54  # Once there is hum, its lines count down to this far below the programme.
_HIDING_DB = 36  # Noise around the mains within this of the programme hides hum that matters.

_MAX_SPEED_ERROR = 0.043
_OFF_SPEED_HZ = np.concatenate(
    [np.arange(hz * (1 - _MAX_SPEED_ERROR), hz * (1 + _MAX_SPEED_ERROR), 0.03) for hz in MAINS_HZ]
)
_COMB_HARMONICS = np.arange(1, 9)
_COMB_BAND_HZ = 16
_OFF_SPEED_SHARE = 0.7
_OFF_SPEED_AUDIBLE_DB = 36  # Many rooms have a fainter tone from a fan or a motor.
_LOUD_DB = 13  # A tone within this of the programme may be part of it.
_EXACT_NOTE_CENTS, _NEAR_NOTE_CENTS = 1.3, 12


class HumLine(NamedTuple):
    """One harmonic of the mains that is present in a recording.

    Attributes
    ----------
    frequency_hz : float
        The measured frequency, in Hz.
    level_dbfs : float
        The RMS level, in dB relative to full scale.
    drift_hz : float
        How far the frequency moves to either side during the recording, in Hz.

    Examples
    --------
    >>> from streamfilt.analysis import analyze
    >>> analyze("samples/voice.wav").hum_lines[0]
    HumLine(frequency_hz=50.0, level_dbfs=-3..., drift_hz=0.0)
    """

    frequency_hz: float
    level_dbfs: float
    drift_hz: float


class HumFit(NamedTuple):
    """The best fit of one mains frequency to a few seconds. Arrays have a value per harmonic."""

    tuned_hz: int  # The frequency around which the fit searched.
    frequency_hz: float
    power: Array
    coherence: Array  # The line's share of the weighted power around it, from 0 to 1.
    significance: Array
    total_power: float
    background: Array  # The power around each line, in the quietest moments.

    @property
    def off_speed(self) -> bool:
        return self.tuned_hz != self.mains_hz

    @property
    def mains_hz(self) -> int:
        return min(MAINS_HZ, key=lambda hz: abs(hz - self.tuned_hz))

    @property
    def found(self) -> bool:
        audible = self.power > max(self.total_power * 10 ** (-_AUDIBLE_DB / 10), _MIN_POWER)
        lines = audible & (self.significance > _SIGNIFICANT) & (self.coherence > _MIN_COHERENCE)
        # One high line alone is more likely a test tone or a machine.
        return bool(lines[:4].any() or lines.sum() >= 3)


class Hum(NamedTuple):
    """The hum of one channel."""

    mains_hz: int
    frequency_hz: float
    lines: tuple[HumLine, ...]
    off_speed: bool
    relative_db: float  # The level of all its lines, against the programme's.
    strength: float

    @property
    def loud(self) -> bool:
        return self.relative_db > -_LOUD_DB


class _Piece(NamedTuple):
    """A few seconds of one channel, cut into overlapping frames."""

    samples: Array
    frames: Array
    energy: Array
    sounding: Array  # For each frame. Edited-in silence says nothing about hum.

    @classmethod
    def of(cls, samples: Array, rate: float) -> "_Piece":
        frames = frames_of(samples, round(_WINDOW_S * rate), round(_HOP_S * rate)).copy()
        energy = np.einsum("ij,ij->i", frames, frames)
        return cls(samples, frames, energy, energy > 1e-9 * energy.max())


def fit_hum(samples: Array, rate: float, scale: float) -> tuple[list[HumFit], Array]:
    """Fit both mains frequencies to each piece of a segment, which was divided by `scale`.

    If the pieces suggest hum off speed, each gets a third fit. Also return the segment without its
    hum.
    """
    if len(samples) < _MIN_PIECE_S * rate or rate <= 2 * min(MAINS_HZ):
        return [], samples
    samples = samples.copy()
    parts = np.array_split(samples, max(1, round(len(samples) / rate / _PIECE_S)))
    pieces = [_Piece.of(part, rate) for part in parts]
    pieces = [piece for piece in pieces if piece.sounding.sum() * _HOP_S >= 0.9 * _MIN_PIECE_S]
    tunings_hz = [hz for hz in (*MAINS_HZ, *_likely_off_speed(pieces, rate)) if hz < rate / 2]
    fits = []
    for piece in pieces:
        own = [_fit(piece, hz, rate, scale) for hz in tunings_hz]
        fits += own
        if found := [fit for fit in own if fit.found]:
            _subtract(piece, rate, max(found, key=_strength))
    return fits, samples


def _strength(fit: HumFit) -> float:
    return float(fit.significance.sum())


def _likely_off_speed(pieces: Sequence[_Piece], rate: float) -> list[int]:
    """Return the whole frequency off the mains whose harmonics stand out in all pieces, if any."""
    if not pieces or rate < 3 * max(MAINS_HZ):
        return []
    prominence = np.min([_comb(piece, rate) for piece in pieces], axis=0)
    # Noise exceeds three times its median amplitude in one bin of 500.
    scores = np.log(np.maximum(prominence / 3, 1)).sum(axis=0)
    best_hz = float(_OFF_SPEED_HZ[scores.argmax()])
    nominal = min(abs(best_hz - hz) for hz in MAINS_HZ) < _OFFSETS_HZ[-1] - 0.05
    return [] if nominal or scores.max() < 0.2 else [round(best_hz)]


def _comb(piece: _Piece, rate: float) -> Array:
    """Return how far each harmonic of each of `_OFF_SPEED_HZ` stands out in the quiet moments."""
    floor = quantile(piece.energy[piece.sounding], 0.2)
    weights = piece.sounding * np.sqrt(floor / np.maximum(piece.energy, floor))
    weights = np.repeat(weights, round(_HOP_S * rate))
    centred = piece.samples[(len(piece.samples) - len(weights)) // 2 :][: len(weights)]
    size = 1 << (len(piece.samples) - 1).bit_length()
    lines_hz = np.outer(_COMB_HARMONICS, _OFF_SPEED_HZ)
    lines_hz = lines_hz[lines_hz[:, -1] + 1.1 * _COMB_BAND_HZ < rate / 2]
    bins, width = np.rint(lines_hz * size / rate).astype(int), round(_COMB_BAND_HZ * size / rate)
    bands = np.abs(rfft(centred * weights, size)[: (bins.max() // width + 1) * width])
    bands = bands.reshape(-1, width)
    result: Array = (bands / (quantile(bands.T, 0.5)[:, None] + TINY_POWER)).ravel()[bins]
    return result


def _subtract(piece: _Piece, rate: float, fit: HumFit) -> None:
    """Subtract each clear line in place, with the amplitude and phase of the nearest pauses."""
    clear = fit.significance > _SIGNIFICANT / 2
    if fit.power[clear].sum() < fit.total_power * 10 ** (-_HARMLESS_DB / 10):
        return
    hop, lines_hz = round(_HOP_S * rate), (np.flatnonzero(clear) + 1) * fit.frequency_hz
    lines, _, weights = _demodulate(piece, _demodulator(lines_hz, rate))
    # A frame's phase counts from its start.
    starts_s = np.arange(0, len(piece.samples), hop) / rate
    carriers = np.exp(2j * np.pi * np.outer(lines_hz, starts_s))
    window, lead = hann(_SMOOTHING_FRAMES), (_SMOOTHING_FRAMES - round(_WINDOW_S / _HOP_S)) // 2
    for line, weight, carrier in zip(lines, weights**2 + 1e-12, carriers, strict=True):
        steady = np.convolve(weight * line / carrier[: len(line)], window)
        carrier *= 2 * (steady / np.convolve(weight, window))[lead:][: len(carrier)]
    within_hop = np.exp(2j * np.pi * np.outer(lines_hz, np.arange(hop) / rate))
    piece.samples[:] -= (carriers.T @ within_hop).real.ravel()[: len(piece.samples)]


def _demodulate(piece: _Piece, demodulator: Array) -> tuple[Array, Array, Array]:
    """Return each line's complex amplitude in each frame, its power, and the frame's weight."""
    lines = np.ascontiguousarray((piece.frames @ demodulator).view(np.complex64).T)
    power = lines.real**2 + lines.imag**2 + TINY_POWER
    smoothed = moving_sum(with_edges(power, 1), 3)
    floor = quantile(smoothed.T[piece.sounding], 0.1)[:, None]
    return lines, power, piece.sounding * floor / np.maximum(smoothed, floor)


def _fit(piece: _Piece, tuned_hz: int, rate: float, scale: float) -> HumFit:
    hop = round(_HOP_S * rate)
    demodulator, bins = _tables(tuned_hz, rate, hop)
    harmonics = np.arange(1, len(bins) + 1)
    lines, power, weights = _demodulate(piece, demodulator)
    weight, weighted_power = weights.sum(axis=1), (weights * power).sum(axis=1)
    spectra = np.fft.fft(weights * lines, _FFT_SIZE, norm="ortho")
    coherences = np.abs(np.take_along_axis(spectra, bins, 1)) ** 2
    coherences /= (weight * weighted_power / _FFT_SIZE)[:, None]
    # Overlapping frames are correlated, so only about half of them count as independent.
    independent = weight**2 / (weights**2).sum(axis=1) / 2
    significances = -independent[:, None] * np.log1p(-np.minimum(coherences, 0.99999))
    best = np.maximum(significances - 4, 0).sum(axis=0).argmax()
    coherence = coherences[:, best]

    # Neighbouring offsets may share a bin of the low harmonics, so refine with the bins' peaks.
    strongest = significances[:, best].argmax()
    around = np.abs(spectra[strongest, (bins[strongest, best] + np.arange(-1, 2)) % _FFT_SIZE])
    shift = np.clip(interpolate_peak(*around)[0], -1, 1)
    frame_rate, harmonic = rate / hop, harmonics[strongest]
    coarse_hz = harmonic * (tuned_hz + _OFFSETS_HZ[best])
    step_hz = frame_rate / _FFT_SIZE
    frequency_hz = (round(coarse_hz / step_hz) + float(shift)) * step_hz / harmonic
    background = (2 * weighted_power / weight).astype(float) * scale**2
    significance, total = significances[:, best].copy(), float(piece.samples.var()) * scale**2
    power = coherence * background
    return HumFit(tuned_hz, frequency_hz, power, coherence, significance, total, background)


@lru_cache(maxsize=12)
def _tables(tuned_hz: int, rate: float, hop: int) -> tuple[Array, Array]:
    """Return the matrix from a frame to its harmonics, and each one's FFT bin at every offset."""
    harmonics = np.arange(1, max(1, min(_TOP_HZ, 0.45 * rate) // tuned_hz) + 1)
    bins = np.round(np.outer(harmonics, tuned_hz + _OFFSETS_HZ) * hop / rate * _FFT_SIZE)
    return _demodulator(harmonics * tuned_hz, rate), bins.astype(int) % _FFT_SIZE


def _demodulator(lines_hz: Array, rate: float) -> Array:
    """Return the matrix from a frame to the real and imaginary part of each line."""
    window = hann(round(_WINDOW_S * rate))
    turns = np.outer(np.arange(len(window)) / rate, lines_hz)
    demodulator = (window / window.sum())[:, None] * np.exp(-2j * np.pi * turns)
    result: Array = demodulator.astype(np.complex64).view(np.float32)
    return result


def off_speed_hum(fits: Sequence[HumFit]) -> Hum | None:
    """Return the off-speed hum that lasts through a channel, unless it is a loud, exact note."""
    pieces = sum(fit.tuned_hz == MAINS_HZ[0] for fit in fits)
    hum = _steady_hum([fit for fit in fits if fit.off_speed], fits, _OFF_SPEED_SHARE * pieces)
    if hum is None or hum.relative_db < -_OFF_SPEED_AUDIBLE_DB:
        return None
    # The ranges of the overtones are so wide that any fan could be in one of them.
    if len(hum.lines) == 1 and hum.lines[0].frequency_hz > 1.5 * hum.frequency_hz:
        return None
    return None if hum.loud and _cents_from_a_note(hum) < _EXACT_NOTE_CENTS else hum


def could_be_a_note(hum: Hum) -> bool:
    """Return whether off-speed hum could be a held note of the music around it."""
    return hum.loud or _cents_from_a_note(hum) < _NEAR_NOTE_CENTS


def _cents_from_a_note(hum: Hum) -> float:
    return abs(math.remainder(1200 * math.log2(hum.frequency_hz / 440), 100))


def judge_hum(fits: Sequence[HumFit], min_share: float, off_speed: Hum | None) -> Hum | None:
    """Return the hum that a channel has for `min_share` of its time, or else `off_speed`."""
    candidates = []
    for mains_hz in MAINS_HZ:
        own = [fit for fit in fits if fit.tuned_hz == mains_hz]
        candidates.append(_steady_hum(own, fits, min_share * len(own)))
    # 300 Hz and its multiples belong to both, so take the one that explains more.
    return max(filter(None, [*candidates, off_speed]), key=lambda hum: hum.strength, default=None)


def is_hidden(fits: Sequence[HumFit], rumble_power: float) -> bool:
    """Return whether rumble that outlasts the pauses could hide hum at a level that matters."""
    nominal = [fit for fit in fits if not fit.off_speed]
    around_mains = max(
        quantile(np.array([fit.background[0] for fit in nominal if fit.tuned_hz == hz] or [0]), 0.3)
        for hz in MAINS_HZ
    )
    above = quantile(np.array([fit.background[-1] for fit in nominal]), 0.3)
    limit = max(_programme_power(fits) * 10 ** (-_HIDING_DB / 10), 4 * above, _MIN_POWER)
    return bool(min(around_mains, rumble_power) > limit)


def _programme_power(fits: Sequence[HumFit]) -> float:
    """Return the power of the loud parts: in a long pause, the faintest hum would stand out."""
    return float(quantile(np.array([fit.total_power for fit in fits]), 0.95))


def _steady_hum(own: Sequence[HumFit], fits: Sequence[HumFit], min_count: float) -> Hum | None:
    """Return the hum that at least `min_count` of `own` found at about one frequency."""
    if not own:
        return None
    programme = _programme_power(fits)
    found = [fit for fit in (one._replace(total_power=programme) for one in own) if fit.found]
    if not found:
        return None
    centre_hz = quantile(np.array([fit.frequency_hz for fit in found]), 0.5)
    found = [fit for fit in found if abs(fit.frequency_hz - centre_hz) < 0.3]
    if len(found) < min_count or not (levels_db := _lines(found)):
        return None
    frequencies_hz = np.array([fit.frequency_hz for fit in found])
    low_hz, high_hz = quantile(frequencies_hz, 0.1), quantile(frequencies_hz, 0.9)
    middle_hz, drift_hz = float(low_hz + high_hz) / 2, float(high_hz - low_hz) / 2
    strongest = sorted(levels_db, key=lambda harmonic: -levels_db[harmonic])[:MAX_LINES]
    lines = tuple(
        HumLine(round(k * middle_hz, 2), round(levels_db[k], 1), round(k * drift_hz, 2))
        for k in sorted(strongest)
    )
    power = sum(10 ** (level_db / 10) for level_db in levels_db.values())
    relative_db = 10 * math.log10(power / programme)
    strength = sum(map(_strength, found))
    return Hum(found[0].mains_hz, middle_hz, lines, found[0].off_speed, relative_db, strength)


def _lines(fits: Sequence[HumFit]) -> dict[int, float]:
    """Return the level in dBFS of each harmonic that is present in `fits`."""
    count = min(len(fit.power) for fit in fits)
    power = np.median([fit.power[:count] for fit in fits], axis=0)
    coherence = np.median([fit.coherence[:count] for fit in fits], axis=0)
    # A line under the voice shows only in the fits that have a pause, so add up the evidence.
    # For noise, each fit's significance has a mean and a standard deviation of at most 1.
    significance = np.minimum([fit.significance[:count] for fit in fits], _SIGNIFICANT).mean(axis=0)
    deviations = np.where(coherence > _MIN_COHERENCE / 3, 3, 7)
    present = significance > np.maximum(1 + deviations / len(fits) ** 0.5, 2)
    present &= power > fits[0].total_power * 10 ** (-_LINE_RANGE_DB / 10)
    return {int(k) + 1: float(10 * np.log10(power[k])) for k in np.flatnonzero(present)}
