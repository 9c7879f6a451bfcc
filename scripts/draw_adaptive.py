"""Draws docs/images/adaptive.png: a pop and a gust, before and after, with the moving cutoff."""

from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure
from scipy import signal

from streamfilt import AdaptiveHighpass, Processor, highpass

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / "docs/images/adaptive.png"
GUST_S = 2.55, 3.6


def recording():
    """The sample with the pop, and a synthesized gust over its last word."""
    x, rate = soundfile.read(ROOT / "samples/pop.wav")
    start, end = (round(seconds * rate) for seconds in GUST_S)
    band = signal.butter(2, [20, 150], "bandpass", fs=rate, output="sos")
    gust = signal.sosfilt(band, np.random.default_rng(0).standard_normal(end - start))
    x[start:end] += 0.12 * gust / gust.std() * signal.windows.tukey(len(gust), 0.4)
    return x, rate


def main():
    x, rate = recording()
    processor, blocks, cutoffs_hz = Processor(AdaptiveHighpass(), rate, 1), [], []
    for block in x.reshape(-1, rate // 1000):
        blocks.append(processor.process(block))
        cutoffs_hz.append(processor.cutoffs_hz[0])
    outputs = {
        "Input": x,
        "Fixed highpass at 80 Hz": highpass(x, 80, rate),
        "Adaptive highpass": np.concatenate(blocks)[processor.latency_frames :],
    }

    figure = Figure(figsize=(10, 4.6), dpi=100, layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=(2, 3))
    for (wave, spectrum), (title, y) in zip(axes.T, outputs.items(), strict=True):
        wave.plot(np.arange(len(y)) / rate, y, linewidth=0.4)
        wave.set_title(title)
        hz, seconds, power = signal.spectrogram(y, rate, "hann", 3072, 2816, 8192, detrend=False)
        levels = 10 * np.log10(power[hz < 620] + 1e-20)
        spectrum.pcolormesh(seconds, hz[hz < 620], levels, vmin=-70, vmax=-25, cmap="magma")
        spectrum.set(xlabel="Seconds", xlim=(0.25, 3.75), ylim=(0, 600))
    for label, at_s in ("pop", 2.1), ("gust", np.mean(GUST_S)):
        axes[0, 0].text(at_s, 0.78, label, horizontalalignment="center")
    axes[1, 2].plot(np.arange(len(cutoffs_hz)) / 1000, cutoffs_hz, "c", linewidth=1, label="cutoff")
    axes[1, 2].legend(loc="upper left", fontsize=8)
    axes[0, 0].set(ylabel="Amplitude", ylim=(-0.7, 1))
    axes[1, 0].set_ylabel("Hz")
    figure.savefig(TARGET)


if __name__ == "__main__":
    main()
