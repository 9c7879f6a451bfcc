"""Draws docs/images/change.png: our change beside a plain coefficient swap."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from streamfilt import Highpass, Processor
from tests.engine.signals import RATE, always_running, low_tones, run, swap_coefficients

OLD, NEW, AT = Highpass(cutoff_hz=200), Highpass(cutoff_hz=20), RATE + 251
TARGET = Path(__file__).resolve().parent.parent / "docs/images/change.png"


def main():
    x = low_tones(1.2)
    outputs = {
        "streamfilt": run(Processor(OLD, RATE, 1), x, updates={AT: NEW}),
        "New coefficients on the old state": swap_coefficients(OLD, NEW, x, AT),
    }
    shown = slice(AT - RATE // 50, AT + RATE // 12)
    ms = (np.arange(len(x))[shown] - AT) * 1000 / RATE
    old, new = (always_running(stage, x)[shown, 0] for stage in (OLD, NEW))
    above_2_khz = signal.butter(16, 2000, "highpass", fs=RATE, output="sos")

    figure = Figure(figsize=(10, 5.2), dpi=100, layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(3, 2))
    for (wave, click), (title, y), colour in zip(
        axes.T, outputs.items(), ("C0", "C3"), strict=True
    ):
        wave.fill_between(ms, old, new, color="0.85", label="between the two running filters")
        wave.plot(ms, y[shown, 0], color=colour, label="output")
        wave.set_title(title)
        wave.legend(loc="upper right", fontsize=8, ncols=2)
        high = np.abs(signal.sosfilt(above_2_khz, y[:, 0])[shown])
        peaks = high.reshape(-1, 16).max(axis=1)
        click.plot(ms[::16], 20 * np.log10(peaks + 1e-12), color=colour)
        click.set(xlabel="ms after a change from 200 to 20 Hz", ylim=(-180, -20))
        click.grid(alpha=0.3)
    axes[0, 0].set(ylabel="Amplitude", ylim=(-1.45, 1.15))
    axes[1, 0].set_ylabel("Above 2 kHz, dBFS")
    figure.savefig(TARGET)


if __name__ == "__main__":
    main()
