"""Remove a pop, rumble and hum from the samples, and measure the change. Run by `make demo`."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

from streamfilt import analyze

ROOT = Path(__file__).resolve().parent.parent
POP, HUM = "samples/pop.wav", "samples/voice.wav"
CLEAN, REMOVED, PAGE = "out/clean", "out/removed", "out/report.html"
FILTER = "--cutoff", "auto", "--dehum", "--adaptive"
VOICE_FROM_HZ = 300


def run(*arguments):
    print(f"$ streamfilt {shlex.join(arguments)}", flush=True)
    if code := subprocess.call([sys.executable, "-m", "streamfilt", *arguments], cwd=ROOT):
        sys.exit(code)
    print()


def level_db(path, band_hz, span_s=(0, np.inf)):
    """Return the RMS level in a band of frequencies, during a span of time."""
    samples, rate = soundfile.read(ROOT / path)
    spectrum, hz = np.fft.rfft(samples), np.fft.rfftfreq(len(samples), 1 / rate)
    band = np.fft.irfft(spectrum * ((band_hz[0] <= hz) & (hz < band_hz[1])), len(samples))
    seconds = np.arange(len(samples)) / rate
    return 10 * np.log10(np.mean(band[(span_s[0] <= seconds) & (seconds < span_s[1])] ** 2))


def main():
    run("analyze", POP)
    outputs = "-o", CLEAN, "--removed", REMOVED, "--report", PAGE, "--overwrite"
    run("process", POP, HUM, *FILTER, *outputs)

    pop = max(analyze(ROOT / POP).events, key=lambda event: event.level_dbfs)
    cutoff_hz = analyze(ROOT / HUM).cutoff_hz
    low, voice = (0, VOICE_FROM_HZ), (VOICE_FROM_HZ, np.inf)
    print(f"{'RMS level in dBFS':48}{'before':>8}{'after':>8}{'change':>8}")
    for source, name, *where in [
        (POP, f"the pop at {pop.start_s:.1f} s", low, (pop.start_s, pop.end_s)),
        (POP, f"the voice, above {VOICE_FROM_HZ} Hz", voice),
        (HUM, f"DC, rumble and hum, below {cutoff_hz:g} Hz", (0, cutoff_hz)),
        (HUM, f"the voice, above {VOICE_FROM_HZ} Hz", voice),
    ]:
        file = Path(source).name
        old_db, new_db = level_db(source, *where), level_db(f"{CLEAN}/{file}", *where)
        print(f"{f'{file}: {name}':48}{old_db:8.1f}{new_db:8.1f}{new_db - old_db:+z8.1f}")
    print(f"\nTo see and hear it, best on headphones, open {(ROOT / PAGE).as_uri()}")


if __name__ == "__main__":
    main()
