"""The adaptive highpass's scores and speed. Exits with 1 if a target is missed.

The scores come from `score.py` in ../shared/bursts, which mixes real speech with real wind, pops
and thumps. `--recordings` takes another folder of 16 kHz FLAC files named as there. The speed
needs SoX and 400 MB of temporary space. Both need FFmpeg.
"""

import argparse
import functools
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from paired import OURS, Table, in_turns
from speed_files import CHECKOUT, MINUTE, RATE, STREAMFILT, sox, timer

from streamfilt import AdaptiveHighpass, Processor, highpass, process_array

BURSTS = CHECKOUT.parent / "shared" / "bursts"
# FFmpeg's nearest filter, tuned on those recordings.
DYNAMIC_EQUALIZER = (
    "adynamicequalizer=threshold=0.04:dfrequency=30:dqfactor=2:tfrequency=140:tqfactor=0.7"
    ":attack=2:release=40:ratio=3:range=30:slew=20:tftype=lowshelf,highpass=60"
)
CONDITIONS = ("wind", "gust", "pops", "thumps", "clean deep", "clean other")
MAX_NS_PER_SAMPLE = 25


def as_stream(x, rate):
    processor = Processor(AdaptiveHighpass(), rate, 1)
    return processor.process(np.pad(x, (0, processor.latency_frames)))[processor.latency_frames :]


def with_ffmpeg(x, rate):
    raw = ["-f", "f64le", "-ar", str(rate), "-ac", "1"]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", DYNAMIC_EQUALIZER, *raw, "-"]
    return np.frombuffer(subprocess.check_output(command, input=x.tobytes()))


# Each filter, and its least score in each condition.
FILTERS = {
    "No filter": (lambda x, _: x, ()),
    "Fixed 80 Hz": (lambda x, rate: highpass(x, 80, rate), ()),
    "FFmpeg, tuned": (with_ffmpeg, ()),
    "Adaptive, in a stream": (as_stream, (6.5, 7.5, 23, 11, 31, 38)),
    "Adaptive, files and arrays": (
        lambda x, rate: process_array(x, AdaptiveHighpass(), rate),
        (7.5, 9, 26, 12, 33, 38.5),
    ),
}


def scores(table, recordings, rate):
    score = runpy.run_path(BURSTS / "score.py")["score"]
    print(f"\n### Signal-to-distortion ratio in dB, at {rate} Hz\n")
    print("| Filter |", " | ".join(name.capitalize() for name in CONDITIONS), "|")
    print("|---" * (len(CONDITIONS) + 1) + "|")
    for name, (run, targets) in FILTERS.items():
        results = score(run, recordings, rate)
        print(f"| {name} |", " | ".join(f"{results[key]:.1f}" for key in CONDITIONS), "|")
        if recordings == BURSTS:  # The targets were set for these recordings.
            pairs = zip(CONDITIONS, targets, strict=False)
            table.missed += [f"{name}: {key}" for key, least in pairs if results[key] < least]


def speed(table, folder, rounds):
    # Rumble keeps the cutoff moving, which is the slowest case.
    voice, _ = soundfile.read(CHECKOUT / "samples" / "voice.wav")
    stereo = np.column_stack([voice, voice[::-1]])
    source, target = folder / "in.wav", folder / "out.wav"
    with soundfile.SoundFile(source, "w", RATE, 2, "PCM_16") as file:
        for _ in range(10 * MINUTE * RATE // len(stereo)):
            file.write(stereo)
    commands = {
        OURS: [STREAMFILT, "process", source, "-o", target, "--adaptive"],
        "FFmpeg": ["ffmpeg", "-nostdin", "-i", source, "-af", DYNAMIC_EQUALIZER, target],
        "SoX, fixed 80 Hz": sox(source, target),
    }
    table.section("Speed")
    times = in_turns({name: timer(command, target) for name, command in commands.items()}, rounds)
    table.compare("Ten minutes of stereo", times, {"FFmpeg": 2})
    for name, samples in {"mono": voice, "stereo": stereo}.items():
        for frames in 128, len(samples):
            run = functools.partial(ns_per_sample, samples.astype(np.float32), frames)
            low, middle, high = np.percentile([run() for _ in range(4 * rounds)], [10, 50, 90])
            work, result = (
                f"CPU time for a sample of {name}, blocks of {frames}",
                f"{low:.1f} to {high:.1f} ns",
            )
            # Small blocks mostly measure the call from Python.
            limit = "" if frames == 128 else f"{MAX_NS_PER_SAMPLE} ns"
            met = not limit or middle < MAX_NS_PER_SAMPLE
            table.row(work, f"{middle:.1f} ns", "", result, limit, met)


def ns_per_sample(samples, frames):
    processor = Processor(AdaptiveHighpass(), RATE, samples.size // len(samples))
    blocks = np.split(samples, len(samples) // frames)
    out = np.empty_like(blocks[0])
    start = time.process_time_ns()
    for block in blocks:
        processor.process(block, out)
    return (time.process_time_ns() - start) / samples.size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["scores", "speed"])
    parser.add_argument("--recordings", type=Path, default=BURSTS)
    parser.add_argument("--rate", type=int, default=16000, help="the sample rate for the scores")
    parser.add_argument("--rounds", type=int, default=5)
    options, table = parser.parse_args(), Table()
    if options.only != "speed":
        if not BURSTS.is_dir():
            sys.exit(f"error: the scores need {BURSTS}; use --only speed without it")
        scores(table, options.recordings, options.rate)
    if options.only != "scores":
        with tempfile.TemporaryDirectory() as folder:
            speed(table, Path(folder), options.rounds)
    if table.missed:
        sys.exit(f"missed: {', '.join(table.missed)}")


if __name__ == "__main__":
    main()
