"""Proves with real files that output past 4 GiB becomes RF64, exactly and in constant memory.

    python scripts/check_large_file.py [FOLDER]

It needs 7 GB free in FOLDER (default: the system's temporary one), and deletes what it wrote.
A 16-bit RIFF of 2.2 GB is filtered to float32, from a file and from a pipe of unknown length.
"""

import os
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

RATE, CHANNELS, BLOCK_FRAMES, BLOCKS = 48000, 2, 1_000_003, 550
FRAMES = BLOCK_FRAMES * BLOCKS
NOTE = b"note" + struct.pack("<I", 10) + b"still here"
COMMAND = [sys.executable, "-m", "streamfilt", "process", "--cutoff", "80", "--encoding", "float32"]
# A child's peak memory starts at its parent's, so a small process stands between.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
BLOCK = np.random.default_rng(1).integers(-8000, 12000, (BLOCK_FRAMES, CHANNELS), "<i2")


def write_source(path):
    size = BLOCK.nbytes * BLOCKS
    fmt = struct.pack("<HHIIHH", 1, CHANNELS, RATE, 2 * CHANNELS * RATE, 2 * CHANNELS, 16)
    with path.open("wb") as file:
        file.write(struct.pack("<4sI4s4sI", b"RIFF", 36 + size + len(NOTE), b"WAVE", b"fmt ", 16))
        file.write(fmt + struct.pack("<4sI", b"data", size))
        for _ in range(BLOCKS):
            file.write(BLOCK)
        file.write(NOTE)


def run(*arguments, feed=()):
    """Return the command's peak memory in MB."""
    command = [sys.executable, "-c", MEASURE, *COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for block in feed:
            process.stdin.write(block)
        peak = int(process.communicate()[0])
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def verify(path, ending):
    """Every sample against SciPy, as libsndfile reads it. Returns the largest error."""
    size = path.stat().st_size
    with path.open("rb") as file:
        assert struct.unpack("<4s16xQ", file.read(28)) == (b"RF64", size - 8)
        file.seek(-len(ending), os.SEEK_END)
        assert file.read(len(ending)) == ending
    assert size > 1 << 32
    assert soundfile.info(path).frames == FRAMES
    sos = signal.butter(4, 80, "highpass", fs=RATE, output="sos")
    state, samples, worst = np.zeros((len(sos), 2, CHANNELS)), BLOCK / 32768, 0.0
    for block in soundfile.blocks(path, BLOCK_FRAMES):
        expected, state = signal.sosfilt(sos, samples, axis=0, zi=state)
        worst = max(worst, np.abs(block - expected).max())
    assert worst < 2**-25
    if shutil.which("ffprobe"):
        probe = ["ffprobe", "-v", "error", "-of", "csv=p=0", "-show_entries", "stream=duration_ts"]
        assert int(subprocess.check_output([*probe, path])) == FRAMES
    return worst


def report(route, path, peak_mb, ending):
    worst = verify(path, ending)
    print(
        f"{route}: RF64 of {path.stat().st_size:,} bytes, {FRAMES:,} frames, "
        f"largest error {worst:.1e}, peak memory {peak_mb:.0f} MB"
    )
    assert peak_mb < 100
    path.unlink()


def main():
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as folder:
        source, target = Path(folder, "in.wav"), Path(folder, "out.wav")
        write_source(source)
        report("file", target, run(source, "-o", target), NOTE)
        source.unlink()
        raw = ["--raw", "s16le", "--rate", RATE, "--channels", CHANNELS]
        report("pipe", target, run("-", "-o", target, *raw, feed=[BLOCK] * BLOCKS), b"")


if __name__ == "__main__":
    main()
