"""Test signals, the SciPy oracle, and the measures of a click and a thump."""

import itertools

import numpy as np
from scipy import signal

from streamfilt import design_filter
from streamfilt.config import as_config

RATE = 48000


def noise(frames, channels=2, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (frames, channels))


def low_tones(seconds, channels=1):
    t = np.arange(round(seconds * RATE))[:, None] / RATE
    tones = 0.4 * np.sin(2 * np.pi * 50 * t) + 0.2 * np.sin(2 * np.pi * 220 * t) + 0.1
    return np.repeat(tones, channels, axis=1)


def gusty(seconds, channels=1, rate=RATE, seed=0):
    """A voice-like chord under rumble that comes and goes, differently in each channel."""
    t = np.arange(round(seconds * rate))[:, None] / rate
    voice = sum(0.05 * np.sin(2 * np.pi * hz * t) for hz in (180, 360, 540, 720))
    low = signal.butter(12, 60, fs=rate, output="sos")
    rumble = signal.sosfilt(low, noise(len(t), channels, seed), axis=0) * (rate / 3000) ** 0.5
    return voice + rumble * np.sin(5 * t + np.arange(channels) * np.pi / 2) ** 8


def always_running(config, x, rate=RATE):
    """What sosfilt makes of all of `x`, stage by stage."""
    y = np.array(x, np.float64)
    for stage in as_config(config).stages:
        if stage.enabled:
            columns = [c - 1 for c in stage.channels] if stage.channels else slice(None)
            y[:, columns] = signal.sosfilt(design_filter(stage, rate).sos, y[:, columns], axis=0)
    return y


def run(processor, x, sizes=(1 << 30,), updates=None):
    """Process `x` in blocks of `sizes` in turn, cut also where `updates` has a config."""
    updates, sizes, parts, at = updates or {}, itertools.cycle(sizes), [], 0
    pending = sorted(updates)
    while at < len(x):
        if pending and pending[0] == at:
            processor.update(updates[pending.pop(0)])
        end = min(at + next(sizes), pending[0] if pending else len(x))
        parts.append(processor.process(x[at:end]))
        at = end
    return np.concatenate(parts)


def dbfs(values):
    return 20 * np.log10(np.abs(values).max() + 1e-300)


def click_dbfs(y):
    """The peak above 2 kHz, once the start of the signal has died away."""
    above = signal.butter(16, 2000, "highpass", fs=RATE, output="sos")
    return dbfs(signal.sosfilt(above, y, axis=0)[RATE // 4 :])


def thump_dbfs(y, *outputs):
    """How far `y` leaves the range of the always-running filters' outputs."""
    return dbfs(y - np.clip(y, np.min(outputs, axis=0), np.max(outputs, axis=0)))


def smooth_step(frames):
    u = np.arange(1, frames + 1)[:, None] / frames
    return 10 * u**3 - 15 * u**4 + 6 * u**5


def crossfade(old, new, at, curve):
    weight = np.concatenate([np.zeros((at, 1)), curve, np.ones((len(old), 1))])[: len(old)]
    return old + weight * (new - old)


def swap_coefficients(old, new, x, at):
    """The plain way to change a filter: new coefficients on the old state."""
    old, new = (design_filter(stage, RATE).sos for stage in (old, new))
    before, state = signal.sosfilt(old, x[:at], 0, np.zeros((len(old), 2, x.shape[1])))
    return np.concatenate([before, signal.sosfilt(new, x[at:], 0, state)[0]])
