"""What --report and --removed cost, and how large a page gets and how fast it opens (Linux).

python benchmarks/report.py [--only time|files|hours] [--seconds 3] [--rounds 5] [--hours 10]
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from paired import OURS, Table, duration, in_turns
from speed_files import PEAK_KIB, STREAMFILT

MAX_TIME_RATIO = 2
MAX_PAGE_MB = 30
BATCH_FILES, MANY_FILES = 1000, 10_000


def make_folder(folder: Path, files: int, seconds: float, rate: int, channels: int) -> None:
    """Write noise, which no clip compresses, with more rumble in each file: the costliest order."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    frames = round(rate * seconds)
    noise = np.random.default_rng(0).integers(-8000, 8000, (frames, channels), np.int16)
    rumble = 16000 * np.sin(2 * np.pi * 25 * np.arange(frames) / rate)[:, None]
    for number in range(files):
        samples = noise + (rumble * number / files).astype(np.int16)
        soundfile.write(folder / f"take-{number:05}.wav", samples, rate)


def process(root: Path, source: str, *flags: str) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of one command."""
    for output in "out", "removed":
        shutil.rmtree(root / output, ignore_errors=True)
    command = [STREAMFILT, "process", source, "--cutoff", "80", "-q", *flags]
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", PEAK_KIB, *command], cwd=root, capture_output=True, text=True
    )
    if done.returncode or done.stderr:
        sys.exit(f"error: {' '.join(map(str, command))} failed:\n{done.stderr[-500:]}")
    return time.perf_counter() - started, int(done.stdout.split()[-1]) / 1024


def measure_time(table: Table, root: Path, seconds: float, rounds: int) -> None:
    table.section(f"{BATCH_FILES:,} stereo files of {seconds:g} s at 48 kHz")
    make_folder(root / "in", BATCH_FILES, seconds, 48000, 2)

    def timer(*flags: str) -> float:
        if "--in-place" in flags:
            shutil.copytree(root / "in", root / "copy", dirs_exist_ok=True)
        os.sync()  # So that this run does not wait for the last one's data.
        return process(root, "copy" if "--in-place" in flags else "in", *flags)[0]

    for where, flag, most in [
        (["-o", "out"], ["--report", "page.html"], MAX_TIME_RATIO),
        (["--in-place"], ["--report", "page.html"], MAX_TIME_RATIO),
        (["-o", "out"], ["--removed", "removed"], math.inf),
    ]:
        timers = {
            OURS: lambda flags=where + flag: timer(*flags),
            "without it": lambda flags=where: timer(*flags),
        }
        work = f"`{where[0]} {flag[0]}`"
        table.compare(work, in_turns(timers, rounds), most={"without it": most})


def measure_page(table: Table, root: Path, work: str, *flags: str) -> None:
    from playwright.sync_api import sync_playwright

    seconds, megabytes = process(root, *flags, "--report", "page.html")
    page_mb = (root / "page.html").stat().st_size / 1e6
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((root / "page.html").as_uri())
        page.locator(".plot img").first.wait_for()
        # Processor time, since the clock mostly shows Chromium's own start-up.
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable")
        metrics = {m["name"]: m["value"] for m in tools.send("Performance.getMetrics")["metrics"]}
    result = f"{page_mb:.1f} MB, opened in {duration(metrics['ProcessTime'])} of processor time"
    ours, target = f"{duration(seconds)}, {megabytes:.0f} MB", f"under {MAX_PAGE_MB} MB"
    table.row(work, ours, "", result, target, page_mb < MAX_PAGE_MB)


def make_many(root: Path) -> None:
    """Short files, and among them long ones that change most and so fill the page with sound."""
    make_folder(root / "in", MANY_FILES - 20, 0.1, 8000, 1)
    noise = np.random.default_rng(1).uniform(-0.1, 0.1, 48000 * 30)
    for number in range(20):
        rumble = 0.8 * np.sin(2 * np.pi * (20 + number) * np.arange(len(noise)) / 48000)
        soundfile.write(root / f"in/long-{number}.wav", noise + rumble, 48000)


def make_long(root: Path, hours: float, rate: int) -> None:
    """A sample with a pop, over and over."""
    samples = soundfile.read(Path(__file__).parent.parent / "samples/pop.wav", dtype="int16")[0]
    with soundfile.SoundFile(root / "long.wav", "w", rate, 1, format="RF64") as file:
        for _ in range(math.ceil(hours * 3600 * rate / len(samples))):
            file.write(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["time", "files", "hours"])
    parser.add_argument("--seconds", type=float, default=3, help="the length of a batch's files")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--hours", type=float, default=10)
    parser.add_argument("--rate", type=int, default=48000, help="of the long file")
    options, table = parser.parse_args(), Table()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        if options.only in (None, "time"):
            measure_time(table, root, options.seconds, options.rounds)
        if options.only != "time":
            table.section("The page")
        if options.only in (None, "files"):
            make_many(root)
            measure_page(table, root, f"{MANY_FILES:,} files", "in", "-o", "out")
        if options.only in (None, "hours"):
            make_long(root, options.hours, options.rate)
            work = f"{options.hours:g} hours of mono at {options.rate} Hz, dry run"
            measure_page(table, root, work, "long.wav", "--in-place", "--dry-run")
    sys.exit(bool(table.missed))


if __name__ == "__main__":
    main()
