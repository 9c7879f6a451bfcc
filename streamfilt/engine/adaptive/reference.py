"""The adaptive highpass in Python: the fallback without a compiler, and the tests' reference.

It keeps the same state as `kernel/adaptive.c`, but runs each part over a whole chunk at a time.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter, sosfilt

from streamfilt.engine.adaptive.design import (
    LAGS,
    PAST,
    SAMPLES_PER_STEP,
    SHORTEST_LAG,
    TRACE_FIELDS,
    Records,
)
from streamfilt.engine.backends import Floats
from streamfilt.engine.coefficients import Doubles
from streamfilt.engine.sample_formats import zero_nonfinite

_CHUNK_FRAMES = 8192
_FLUSH_BELOW = 1e-100
_SILENCE = 1e-30
_DAMPING = math.sqrt(2)

Record = Any


def adapt(
    tuning: Records, state: Records, delay: Doubles, decimation: int, linked: bool, lanes: bool,
    position: int, block: Floats, out: Floats | None, trace: Floats | None, /,
) -> int:  # fmt: skip
    """Do what `_kernel.adapt` does."""
    if block.size != len(block) * len(state):
        return -1
    heard = state[: len(state) // 3] if lanes else state
    width = len(heard) if linked else 1
    step, nonfinite, rows_done = decimation * SAMPLES_PER_STEP, 0, 0
    for start in range(0, len(block), _CHUNK_FRAMES):
        chunk = slice(start, start + _CHUNK_FRAMES)
        samples = np.array(block[chunk].reshape(-1, len(state)).T, np.float64)
        nonfinite += zero_nonfinite(samples)
        phase = (position + start) % step
        steps = [_decimate(heard[c], samples[c], phase, decimation) for c in range(len(heard))]
        rows = np.hstack(
            [
                _detect(tuning[0], heard[c : c + width], steps[c : c + width])
                for c in range(0, len(heard), width)
            ]
        )
        for c, channel in enumerate(state):
            # A step's cutoff applies during the step after it.
            cutoffs_hz = rows[:, c % len(heard), 0]
            targets = np.append(channel["target"], np.tan(tuning[0]["radians_per_hz"] * cutoffs_hz))
            if len(rows):
                channel["cutoff_hz"], channel["target"] = cutoffs_hz[-1], targets[-1]
            samples[c] = _delay(delay[c], samples[c], position + start)
            if channel["resting_hz"]:
                targets = targets.repeat(step)[phase : phase + samples.shape[1]]
                gains = _glide(channel["gains"], targets, tuning[0]["glide"])
                samples[c] = _filter(channel["integrators"], samples[c], gains, c // len(heard))
        values = state.view(np.float64)
        values[np.abs(values) < _FLUSH_BELOW] = 0
        if out is not None:
            out[chunk] = samples.T.reshape(out[chunk].shape)
        if trace is not None:
            trace[rows_done : rows_done + len(rows)] = rows.clip(max=np.finfo(np.float32).max)
            rows_done += len(rows)
    return nonfinite


def _decimate(channel: Record, samples: Doubles, phase: int, period: int) -> Doubles:
    """Return the detector's input for each step that these samples complete."""
    total, ramp, last_ramp = (float(channel[name]) for name in ("sum", "ramp", "last_ramp"))
    decimated = channel["decimated"][: phase // period].tolist()
    for count, sample in enumerate(samples.tolist(), phase + 1):
        ramp += total
        total += sample
        if count % period == 0:
            decimated.append((last_ramp + ramp) / period**2)
            total, ramp, last_ramp = 0.0, 0.0, period * total - ramp
    channel["sum"], channel["ramp"], channel["last_ramp"] = total, ramp, last_ramp
    whole = len(decimated) - len(decimated) % SAMPLES_PER_STEP
    channel["decimated"][: len(decimated) - whole] = decimated[whole:]
    return np.array(decimated[:whole])


def _detect(tuning: Record, channels: Records, inputs: list[Doubles]) -> Doubles:
    """Return the trace of channels that share a detector."""
    steps = len(inputs[0]) // SAMPLES_PER_STEP
    rows = np.empty((steps, len(channels), len(TRACE_FIELDS)))
    if not steps:
        return rows
    power, products = np.zeros((4, steps)), np.zeros((2, steps, 2 + LAGS))
    for channel, samples in zip(channels, inputs, strict=True):
        if channel["resting_hz"]:
            bands = _split(tuning, channel, samples)
            power += (bands**2).reshape(4, steps, -1).mean(axis=2)
            products += [_products(channel["past"][:, b], bands[b, 1::2]) for b in range(2)]
    detector = channels[0]
    in_low, in_voice = (_aperiodicity(tuning, detector, products[b], b) for b in range(2))
    in_low += 0.003
    power = np.vstack([power, power[0] * in_low**2.5, power[1] + 0.3 * power[0]])
    rates = zip(power, detector["envelopes"], tuning["attack"], tuning["release"], strict=True)
    envelopes = np.array([_follow(*each) for each in rates])
    detector["envelopes"] = envelopes[:, -1]
    least = np.array([[1e-12], [1e-5], [1e-12], [1e-12], [1e-12]])
    relative = envelopes[:-1] / (envelopes[-1] + _SILENCE) + least
    features = np.vstack([np.log(relative), np.log(in_low), in_voice, np.ones(steps)])
    burst, wind, reach = np.exp(tuning["weights"] @ features)
    odds = burst + wind * reach / (wind + reach)
    height = np.maximum(0, (odds - 0.02) / (odds + 1))
    rows[..., 0] = channels["resting_hz"] * np.exp(height[:, None] * channels["log_range"])
    rows[..., 1:] = np.transpose([burst, wind, reach, *power])[:, None]
    return rows


def _split(tuning: Record, channel: Record, samples: Doubles) -> Doubles:
    bands = np.empty((4, len(samples)))
    for b, band in enumerate(bands):
        sos, state = np.insert(tuning["sections"][..., b], 3, 1, 1), channel["sections"][..., b]
        band[:], state[:] = sosfilt(sos, samples, zi=state)
    return bands


def _windows(past: Doubles, values: Doubles) -> Doubles:
    """Return the latest values at each step, newest first. Two arrive in a step."""
    windows = sliding_window_view(np.append(past[::-1], values), PAST)[2::2, ::-1]
    past[:] = windows[-1]
    return windows


def _products(past: Doubles, samples: Doubles) -> Doubles:
    """Return what each step adds to the two newest energies, and to each lag's correlation."""
    x = _windows(past, samples)
    lagged = x[:, :1] * x[:, SHORTEST_LAG:-1] + x[:, 1:2] * x[:, SHORTEST_LAG + 1 :]
    return np.hstack([x[:, :2] ** 2 + x[:, 1:3] ** 2, lagged])


def _aperiodicity(tuning: Record, detector: Record, products: Doubles, band: int) -> Doubles:
    energy, correlation = detector["energy"][:, band], detector["correlation"][:, band]
    decay = tuning["decay"][band]
    before = decay * np.append(energy[:2], correlation)[None]
    sums, _ = lfilter([1], [1, -decay], products, axis=0, zi=before)
    correlation[:] = sums[-1, 2:]
    energies = _windows(energy, sums[:, 1::-1])
    similarity = sums[:, 2:] / (energies[:, :1] + energies[:, SHORTEST_LAG:-1] + _SILENCE)
    return np.asarray(1 - 2 * similarity.max(axis=1, initial=0))


def _follow(power: Doubles, envelope: float, attack: float, release: float) -> list[float]:
    envelope, attack, release = float(envelope), float(attack), float(release)
    return [
        envelope := envelope + (value - envelope) * (attack if value > envelope else release)
        for value in power.tolist()
    ]


def _delay(ring: Doubles, samples: Doubles, position: int) -> Doubles:
    """Pass samples through a ring that holds frame n at n % len(ring)."""
    line = np.append(np.roll(ring, -position), samples)
    ring[:] = np.roll(line[len(samples) :], position + len(samples))
    return line[: len(samples)]


def _glide(state: Doubles, gains: Doubles, rate: float) -> Doubles:
    for k, before in enumerate(state):
        gains, _ = lfilter([rate], [1, rate - 1], gains, zi=[(1 - rate) * before])
        state[k] = gains[-1]
    return gains


def _filter(integrators: Doubles, samples: Doubles, gains: Doubles, lane: int) -> Doubles:
    high, band, low = _state_variable(integrators[0], samples, gains)
    if lane == 0:
        return np.asarray(high)
    allpass: Doubles = high - _DAMPING * band + low
    return allpass if lane == 1 else allpass - _state_variable(integrators[1], low, gains)[2]


def _state_variable(integrators: Doubles, samples: Doubles, gains: Doubles) -> Doubles:
    """Return the highpass, bandpass and lowpass outputs of the trapezoidal filter."""
    (first, second), outputs = integrators.tolist(), []
    for x, g in zip(samples.tolist(), gains.tolist(), strict=True):
        high = (x - (_DAMPING + g) * first - second) / (1 + g * (_DAMPING + g))
        band = g * high + first
        low = g * band + second
        first, second = g * high + band, g * band + low
        outputs.append((high, band, low))
    integrators[:] = first, second
    return np.transpose(outputs)
