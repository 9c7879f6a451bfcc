"""Speed and memory as ratios to peers in the same run. Exits with 1 if a target is missed.

The filter is a Butterworth highpass of order 4 at 80 Hz, on noise at 48 kHz; files are stereo
16-bit WAV unless a row says otherwise. Each pair is first checked to give the same audio.
The file part needs SoX, FFmpeg and 4 GB of temporary space; ten-hours runs only when named, and
needs 7 GB.
"""

import argparse
import compileall
import os
import sys
import tempfile
from pathlib import Path

import psutil
import speed_blocks
import speed_files
from paired import Table

import streamfilt
from streamfilt.engine import backend_description


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["blocks", "files", "ten-hours"])
    parser.add_argument("--rounds", type=int, default=3, help="pairs of runs for each command")
    options = parser.parse_args()
    # An installed wheel has its bytecode compiled; a checkout may not.
    compileall.compile_dir(Path(streamfilt.__file__).parent, quiet=1)

    print(f"streamfilt {streamfilt.__version__}, {backend_description()}, {os.cpu_count()} cores")
    table = Table()
    psutil.cpu_times_percent()
    if options.only in (None, "blocks"):
        speed_blocks.measure(table)
    with tempfile.TemporaryDirectory(prefix="streamfilt-bench-") as folder:
        if options.only in (None, "files"):
            speed_files.measure(table, Path(folder), options.rounds)
        if options.only == "ten-hours":
            speed_files.ten_hours(table, Path(folder))
    # On a virtual machine, neighbours slow each side by different amounts.
    if stolen := getattr(psutil.cpu_times_percent(), "steal", 0):
        print(f"\nCPU time taken away by a hypervisor: {stolen:.0f}%")
    if table.missed:
        print(f"\nMissed: {'; '.join(table.missed)}")
    return bool(table.missed)


if __name__ == "__main__":
    sys.exit(main())
