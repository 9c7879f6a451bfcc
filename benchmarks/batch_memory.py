"""Peak memory of `streamfilt process` on a batch, and on ten times as many files (Linux).

python benchmarks/batch_memory.py [--files 1000]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from paired import Table
from speed_files import PEAK_KIB, ours

MOST_GROWTH = 1.05
MOST_MEGABYTES = 100
LAYOUTS = {"in one folder": "take-{0:06}.wav", "a folder each": "take-{0:06}/left-right.wav"}


def peak_megabytes(source: Path, target: Path, files: int, *flags: str) -> float:
    command = [sys.executable, "-S", "-c", PEAK_KIB, *ours(source, target), "--json", *flags]
    *reports, peak_kib = subprocess.check_output(command, stderr=subprocess.DEVNULL).splitlines()
    if sum(b'"error": null' in report for report in reports) != files:
        sys.exit(f"error: not all of the {files} files in {source} were done")
    return int(peak_kib) * 1024 / 1e6


def measure(layout: str, files: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        source, target = Path(scratch, "in"), Path(scratch, "out")
        # A tenth of a second each: memory by length is the speed benchmark's to measure.
        short = Path(scratch, "short.wav")
        soundfile.write(short, np.random.default_rng(0).uniform(-0.4, 0.4, (4800, 2)), 48000)
        for number in range(files):
            path = source / layout.format(number)
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(short, path)
        return {
            "first run": peak_megabytes(source, target, files),
            "resumed": peak_megabytes(source, target, files, "--skip-existing"),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1000, help="the size of the smaller batch")
    files = parser.parse_args().files
    table = Table()
    table.section("Peak memory of a batch")
    for name, layout in LAYOUTS.items():
        few, many = measure(layout, files), measure(layout, 10 * files)
        for run in few:
            growth = many[run] / few[run]
            table.row(
                f"{10 * files:,} files, {name}, {run}",
                f"{many[run]:.1f} MB",
                f"{files:,} files {few[run]:.1f} MB",
                f"{growth:.3f}x its memory",
                f"at most {MOST_GROWTH}x and {MOST_MEGABYTES} MB",
                growth <= MOST_GROWTH and many[run] <= MOST_MEGABYTES,
            )
    sys.exit(bool(table.missed))


if __name__ == "__main__":
    main()
