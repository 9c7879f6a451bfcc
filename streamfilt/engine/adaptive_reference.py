"""The adaptive highpass in Python: the fallback without a compiler, and the tests' reference."""

import math
from typing import Any

import numpy as np

from streamfilt.engine.adaptive_design import SAMPLES_PER_STEP, Records
from streamfilt.engine.sample_formats import zero_nonfinite


def adapt(  # noqa: PLR0913, PLR0917
    tuning: Any, state: Any, delay: Any, decimation: int, linked: bool, lanes: bool,
    position: int, block: Any, out: Any, trace: Any, /,
) -> int:  # fmt: skip
    """Do what `_kernel.adapt` does, on the same state."""
    samples = np.array(block, np.float64).reshape(len(block), len(state))
    nonfinite = zero_nonfinite(samples)
    step, done, row, t = decimation * SAMPLES_PER_STEP, 0, 0, tuning[0]
    heard = state[: len(state) // 3] if lanes else state
    while done < len(samples):
        part = samples[done : done + step - (position + done) % step]
        for c, channel in enumerate(state):
            _decimate(channel, part[:, c].tolist(), position + done, decimation)
            lane = c // len(heard)
            part[:, c] = _filter(t, channel, part[:, c].tolist(), delay[c], position + done, lane)
        done += len(part)
        if (position + done) % step == 0:
            for group in [heard] if linked else heard[:, None]:
                _steer(t, group)
            state["target"] = np.resize(heard["target"], len(state))
            if trace is not None:
                trace[row] = np.stack([heard[k] for k in ("cutoff_hz", "noise", "voice", "low")], 1)
            row += 1
    if out is not None:
        out[...] = samples.reshape(out.shape)
    return nonfinite


def _decimate(channel: Any, samples: list[float], position: int, n: int) -> None:
    total, ramp = float(channel["sum"]), float(channel["ramp"])
    for frame, x in enumerate(samples, position):
        ramp += total
        total += x
        if (frame + 1) % n == 0:
            channel["decimated"][frame // n % 4] = (channel["last_ramp"] + ramp) / (n * n)
            channel["last_ramp"] = n * total - ramp
            total = ramp = 0.0
    channel["sum"], channel["ramp"] = total, ramp


def _filter(  # noqa: PLR0913, PLR0917
    t: Any, channel: Any, samples: list[float], delay: Any, position: int, lane: int
) -> list[float]:
    target, halfway, g = (float(channel[k]) for k in ("target", "halfway", "gain"))
    s, glide, result = channel["integrators"].tolist(), float(t["glide"]), []
    damping = math.sqrt(2)
    for frame, x in enumerate(samples, position):
        y = x
        if len(delay):
            y, delay[frame % len(delay)] = float(delay[frame % len(delay)]), x
        halfway += glide * (target - halfway)
        g += glide * (halfway - g)
        low = allpass = y
        for k in range((1 + (lane == 2)) if channel["resting_hz"] else 0):
            high = (low - (damping + g) * s[2 * k] - s[2 * k + 1]) / (1 + g * (damping + g))
            band = g * high + s[2 * k]
            low = g * band + s[2 * k + 1]
            s[2 * k : 2 * k + 2] = g * high + band, g * band + low
            allpass -= 0 if k else 2 * damping * band
            y = (high, allpass, allpass - low)[lane]
        result.append(y)
    channel["halfway"], channel["gain"], channel["integrators"] = halfway, g, s
    return result


def _steer(t: Any, group: Records) -> None:
    active = [channel for channel in group if channel["resting_hz"]]
    for channel in active:
        _measure(t, channel)
    noise = sum(c["noise"] for c in active)
    voice = 1e-30 + sum(c["voice"] + 0.015 * c["memory"] for c in active)
    wanted = min(100 * (noise / voice / t["threshold"]) ** 0.375, t["max_cutoff_hz"])
    for channel in active:
        channel["cutoff_hz"] = max(wanted, channel["resting_hz"])
        channel["target"] = math.tan(t["radians_per_hz"] * channel["cutoff_hz"])


def _measure(t: Any, c: Any) -> None:
    power = np.zeros(4)
    for n, sample in enumerate(c["decimated"]):
        x = sample
        for (b0, b1, b2, a1, a2), z in zip(t["sections"], c["sections"], strict=True):
            y = b0 * x + z[0]
            z[0], z[1], x = b1 * x - a1 * y + z[1], b2 * x - a2 * y, y
        power += x * x / 4
        if n % 2:
            c["past"] = np.r_[x[1], c["past"][:-1]]
            c["difference"] += t["window_rate"] * ((x[1] - c["past"][7:]) ** 2 - c["difference"])
            c["window"] += t["window_rate"] * (x[1] ** 2 - c["window"])
    c["sub"] += t["sub_rate"] * (power[0] - c["sub"])
    c["low"] += t["sub_rate"] * (power[1] - c["low"])
    for name, release in ("voice", "release_rate"), ("memory", "memory_rate"):
        c[name] += t["attack_rate" if power[2] > c[name] else release] * (power[2] - c[name])
    least = min(2 * c["window"], c["difference"].min())
    aperiodic = c["low"] * (least / (2 * c["window"] + 1e-30)) ** 2.5
    c["noise"] += t["noise_rate"] * (math.sqrt(c["sub"] * aperiodic) - c["noise"])
