"""Click and thump of a change, by our method and by cruder ones, and for very slow designs.

The signal is 0.4 sin(50 Hz) + 0.2 sin(220 Hz) + 0.1 at 48 kHz. Each figure is the worst of four
moments. Run from the repository's root: python -m benchmarks.changes
"""

import itertools
from functools import partial

import numpy as np

from streamfilt import AdaptiveHighpass, Config, Highpass, Notch, Processor, design_filter
from streamfilt.design import decay_frames
from tests.engine.signals import (
    RATE,
    always_running,
    click_dbfs,
    crossfade,
    low_tones,
    swap_coefficients,
    thump_dbfs,
)

OLD, NEW = Highpass(cutoff_hz=200), Highpass(cutoff_hz=20)
MOMENTS = range(40 * RATE, 40 * RATE + 960, 251)
X = low_tones(41)


def ours(new, at, channels=1, old=OLD):
    processor = Processor(old, RATE, channels)
    y = np.empty_like(X)
    edges = sorted({*range(0, len(X) + 1, RATE // 100), at})
    for start, end in itertools.pairwise(edges):
        if start == at:
            processor.update(new)
        y[start:end] = processor.process(np.repeat(X[start:end], channels, axis=1))[:, :1]
    return y


def cold_start(new, at):
    return np.concatenate([always_running(OLD, X[:at]), always_running(new, X[at:])])


def cold_crossfade(new, at):
    return crossfade(always_running(OLD, X), cold_start(new, at), at, np.linspace([0], [1], 960))


def unchanged(stage, x):
    return Processor(stage, RATE).process(x)


def row(name, method, new=NEW, old=OLD, reference=always_running):
    outputs = [method(new, at) for at in MOMENTS]
    bounds = reference(old, X), reference(new, X)
    click = max(click_dbfs(y) for y in outputs)
    thump = max(thump_dbfs(y, *bounds) for y in outputs)
    print(f"| {name} | {click:.0f} | {f'{round(thump)}' if thump > -200 else 'below -200'} |")


def main():
    print("| Change | Click, dBFS | Thump, dBFS |\n|---|---|---|")
    row("200 to 20 Hz, streamfilt", ours)
    row(
        "The same, new coefficients with the state kept",
        lambda n, at: swap_coefficients(OLD, n, X, at),
    )
    row("The same, new coefficients with the state zeroed", cold_start)
    row("The same, linear 20 ms fade without warm-up", cold_crossfade)
    row("The same, streamfilt at 1024 channels", lambda new, at: ours(new, at, 1024))
    slow = {
        f"a 50 Hz notch with q = {q}": Notch(frequency_hz=50, q=q)
        for q in (30, 60, 200, 227, 400, 1000)
    }
    slow["a highpass at 1 Hz"] = Highpass(cutoff_hz=1)
    for name, stage in slow.items():
        seconds = decay_frames(design_filter(stage, RATE).sos, 120) / RATE
        row(f"To {name}, 120 dB down after {seconds:.1f} s", ours, stage)
    for q in 60, 200:
        old, new = ([Highpass(cutoff_hz=hz), Notch(frequency_hz=50, q=q)] for hz in (20, 25))
        row(f"20 to 25 Hz beside a notch with q = {q}", partial(ours, old=old), new, old)
    adaptive = AdaptiveHighpass()
    for name, old, new in [
        ("200 Hz to the adaptive stage", OLD, adaptive),
        ("The adaptive stage to 200 Hz", adaptive, OLD),
        ("Its look-ahead from 5 to 20 ms", adaptive, AdaptiveHighpass(lookahead_ms=20)),
    ]:
        row(name, partial(ours, old=old), new, old, unchanged)
    print(f"| The adaptive stage with no change | {click_dbfs(unchanged(adaptive, X)):.0f} | |")
    for over_s in 1, 30:
        sweep = {"at_s": 5, "over_s": over_s, "set": {"cutoff_hz": 20}}
        swept = Processor(Config(stages=[OLD], automation=[sweep]), RATE, 1).process(X)
        print(f"| A sweep from 200 to 20 Hz in {over_s} s | {click_dbfs(swept):.0f} | |")


if __name__ == "__main__":
    main()
