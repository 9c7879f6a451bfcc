"""Whole `streamfilt process` commands against SoX, FFmpeg, `cp` and Python's own start-up.

Inputs are in the page cache. Outputs are deleted and the disk synced before each timed run.
"""

import math
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile
from paired import Table, Timer, duration, paired

RATE, MINUTE, HOUR = 48000, 60, 3600
STREAMFILT = Path(sys.executable).with_name("streamfilt")
CODECS = {"PCM_16": "pcm_s16le", "PCM_24": "pcm_s24le", "FLOAT": "pcm_f32le"}
# How far a peer may be from us: a step of the format, or SoX's 24 bits for floats.
TOLERANCES = {"PCM_16": 2.0**-15, "PCM_24": 2.0**-23, "FLOAT": 2.0**-23}
Q_OF_SECTIONS = [1 / (2 * math.cos(angle)) for angle in (math.pi / 8, 3 * math.pi / 8)]
BARE_PYTHON = "import numpy, pydantic\nclass M(pydantic.BaseModel):\n    x: float\nM(x=1)"
# A child's peak starts from its parent's size, so a bare interpreter stands in between.
PEAK_KIB = """import os, sys
print(os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[2].ru_maxrss)"""

Command = list[str | Path]


def ours(source: Path, target: Path) -> Command:
    return [STREAMFILT, "process", source, "-o", target, "--cutoff", "80"]


def sox(source: Path | str, target: Path | str) -> Command:
    effects = [word for q in Q_OF_SECTIONS for word in ("highpass", "80", f"{q}q")]
    return ["sox", "-D", source, target, *effects]


def ffmpeg(source: Path, target: Path, subtype: str) -> Command:
    filters = ",".join(f"highpass=f=80:w={q}:r=f64" for q in Q_OF_SECTIONS)
    return ["ffmpeg", "-nostdin", "-i", source, "-af", filters, "-c:a", CODECS[subtype], target]


def make_noise(path: Path, seconds: int, subtype: str = "PCM_16") -> Path:
    random = np.random.default_rng(0)
    with soundfile.SoundFile(path, "w", RATE, 2, subtype) as file:
        for _ in range(seconds // 5):
            file.write(random.uniform(-0.4, 0.4, (5 * RATE, 2)))
    return path


def assert_same_audio(first: Path, second: Path, subtype: str = "PCM_16") -> None:
    blocks = (soundfile.blocks(path, 1 << 18) for path in (first, second))
    for mine, theirs in zip(*blocks, strict=True):
        if not np.abs(mine - theirs).max() <= TOLERANCES[subtype]:
            sys.exit(f"error: {first} and {second} hold different audio")


def timer(command: Command, output: Path | None = None) -> Timer:
    def seconds() -> float:
        if output and output.suffix:
            output.unlink(missing_ok=True)
        elif output:
            shutil.rmtree(output, ignore_errors=True)
            output.mkdir()
        os.sync()
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    return seconds


class Bench:
    def __init__(self, table: Table, folder: Path, rounds: int) -> None:
        self.table, self.folder, self.rounds = table, folder, rounds
        self.mine, self.theirs = folder / "ours.wav", folder / "peer.wav"

    def against(
        self, source: Path, peer: Command, subtype: str = "PCM_16"
    ) -> tuple[float, float, float]:
        us, them = timer(ours(source, self.mine), self.mine), timer(peer, self.theirs)
        us(), them()
        assert_same_audio(self.mine, self.theirs, subtype)
        return paired(us, them, self.rounds)

    def long_file(self, work: str, source: Path, subtype: str, least: float = 0) -> None:
        times = self.against(source, sox(source, self.theirs), subtype)
        self.table.speedup(work, "SoX", times, least)
        times = self.against(source, ffmpeg(source, self.theirs, subtype), subtype)
        self.table.speedup(work, "FFmpeg", times, 1)

    def share(
        self, work: str, source: Path, name: str, peer: Timer, rounds: int, most: float = math.inf
    ) -> None:
        """A row for a peer that does less than we do: our time as a multiple of its time."""
        mine, theirs, ratio = paired(timer(ours(source, self.mine), self.mine), peer, rounds)
        target = f"at most {most:g}x" if most < math.inf else ""
        result, against = f"{1 / ratio:.2f}x its time", f"{name} {duration(theirs)}"
        self.table.row(work, duration(mine), against, result, target, 1 / ratio <= most)

    def memory(self, work: str, source: Path) -> None:
        self.mine.unlink(missing_ok=True)
        command = [sys.executable, "-S", "-c", PEAK_KIB, *ours(source, self.mine)]
        megabytes = int(subprocess.check_output(command, stderr=subprocess.DEVNULL)) * 1024 / 1e6
        assert self.mine.stat().st_size >= source.stat().st_size
        self.table.row(work, "", "", f"{megabytes:.0f} MB", "100 MB", megabytes <= 100)

    def many_files(self, short: Path) -> None:
        inputs, mine, theirs = (self.folder / name for name in ("many", "ours", "peer"))
        inputs.mkdir()
        names = [f"{number:04}.wav" for number in range(1000)]
        for name in names:
            shutil.copyfile(short, inputs / name)
        each = shlex.join(map(str, sox(f"{inputs}/{{}}", f"{theirs}/{{}}")))
        us = timer([*ours(inputs, mine), "--jobs", "2"], mine)
        them = timer(
            ["sh", "-c", f"ls {shlex.quote(str(inputs))} | xargs -P2 -I{{}} {each}"], theirs
        )
        us(), them()
        for name in names:
            assert_same_audio(mine / name, theirs / name)
        times = paired(us, them, self.rounds)
        self.table.speedup("1,000 files of five seconds", "`xargs -P2 sox`", times, 5)
        for folder in inputs, mine, theirs:
            shutil.rmtree(folder)


def ten_hours(table: Table, folder: Path) -> None:
    """Silence, which takes no room until it is written out, under a header of unknown size."""
    table.section("Ten hours")
    source = make_noise(folder / "in.wav", 0)
    header = source.read_bytes()
    source.write_bytes(header[:4] + b"\xff" * 4 + header[8:-4] + b"\xff" * 4)
    for work, seconds in ("ten minutes", 10 * MINUTE), ("ten hours", 10 * HOUR):
        os.truncate(source, len(header) + seconds * RATE * 4)
        Bench(table, folder, 1).memory(f"Peak memory, {work}", source)


def measure(table: Table, folder: Path, rounds: int) -> None:
    table.section("Whole commands")
    bench, source = Bench(table, folder, rounds), folder / "in.wav"

    short = make_noise(folder / "short.wav", 5)
    python = timer([sys.executable, "-c", BARE_PYTHON])
    bench.share("Five seconds", short, "Python, NumPy and one model", python, 5 * rounds, 2)
    bench.many_files(short)

    bench.long_file("Ten minutes", make_noise(source, 10 * MINUTE), "PCM_16", 2.3)
    for work, subtype in ("Ten minutes, 24-bit", "PCM_24"), ("Ten minutes, float", "FLOAT"):
        bench.long_file(work, make_noise(source, 10 * MINUTE, subtype), subtype)

    make_noise(source, HOUR)
    table.speedup("One hour", "SoX", bench.against(source, sox(source, bench.theirs)), 5)
    copy = timer(["cp", "--reflink=never", source, bench.theirs], bench.theirs)
    bench.share("One hour", source, "`cp`", copy, rounds)

    tenth = make_noise(folder / "tenth.wav", HOUR // 10)
    tenth_timer = timer(ours(tenth, bench.theirs), bench.theirs)
    bench.share("One hour", source, "ourselves on six minutes", tenth_timer, rounds, 10)
    bench.memory("Peak memory, six minutes", tenth)
    bench.memory("Peak memory, one hour", source)
