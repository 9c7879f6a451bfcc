"""The accuracy, memory and speed of the analysis. Exits with 1 if a target is missed.

Accuracy uses the tests' generators with other seeds: synthesized voices of known pitch, and
espeak-ng voices measured by Praat. `--speech` and `--other` add your own recordings. Speed needs
SoX and 2.5 GB of temporary space.
"""

import argparse
import compileall
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import speed_files
from paired import OURS, Table, in_turns
from scipy import signal
from speed_files import CHECKOUT, PEAK_KIB, STREAMFILT, timer

import streamfilt

sys.path.insert(0, str(CHECKOUT))
from tests.analysis import signals
from tests.analysis.signals import CONDITIONS, NOT_SPEECH, RATE, hum, mix, voice

SEEDS = range(1000, 1040)
HUMS = [(50, [1]), (60, [1, 2, 3]), (49.9, [1, 3, 5, 7]), (60.1, [2, 4])]
TAPE_HUMS = [(48.1, [1]), (51.3, [1, 2, 3]), (58.2, [1, 2, 4, 8]), (62.3, [2, 4])]

analyze = functools.partial(streamfilt.analyze, events=False)


def count(table: Table, work: str, passed: list[bool], detail: str = "") -> None:
    table.row(work, detail, "", f"{sum(passed)} of {len(passed)}", "all", all(passed))


def cutoffs(table: Table, work: str, cases: list[tuple[np.ndarray, float]]) -> None:
    ratios = [analyze(samples, RATE).cutoff_hz / lowest_hz for samples, lowest_hz in cases]
    passed = [0.55 <= ratio <= 0.85 for ratio in ratios]
    count(table, work, passed, f"{min(ratios):.2f} to {max(ratios):.2f} of the lowest pitch")


def voices(table: Table, title: str, cases: list[tuple[np.ndarray, float]]) -> None:
    table.section(title)
    for name, condition in CONDITIONS.items():
        changed = [(condition(x, seed), hz) for seed, (x, hz) in enumerate(cases)]
        cutoffs(table, f"Cutoff in range: {name}", changed)
    without_hum = [x for x, _ in cases if not analyze(x, RATE).hum_lines]
    table.row("No notch as recorded", "", "", f"{len(without_hum)} of {len(cases)}")
    hums(table, "Hum", HUMS, without_hum)
    hums(table, "Hum off speed", TAPE_HUMS, without_hum)


def hums(
    table: Table, title: str, kinds: list[tuple[float, list[int]]], recordings: list[np.ndarray]
) -> None:
    exact, drops_db = [], []
    for speech in recordings:
        seconds = len(speech) / RATE
        for hz, harmonics in kinds:
            findings = analyze(mix(speech, hum(hz, harmonics, seconds), -25), RATE)
            exact.append([round(x.frequency_hz / hz) for x in findings.hum_lines] == harmonics)
            drops_db += [
                signals.line_drop_db(hum(hz, [k], seconds), findings.stages) for k in harmonics
            ]
    count(table, f"{title} at -25 dB: exactly its lines are found", exact)
    detail = f"median {np.median(drops_db):.0f} dB" if drops_db else ""
    count(table, "A line falls by 25 dB", [drop >= 25 for drop in drops_db], detail)


def other_sounds(table: Table, title: str, sounds: list[np.ndarray]) -> None:
    table.section(title)
    each = [analyze(samples, RATE) for samples in sounds]
    count(table, "Cutoff at most 30 Hz", [findings.cutoff_hz <= 30 for findings in each])
    table.row("No notch", "", "", f"{sum(not one.hum_lines for one in each)} of {len(each)}")


def with_praat(recordings: list[np.ndarray]) -> list[tuple[np.ndarray, float]]:
    return [(samples, signals.praat_lowest_pitch(samples)) for samples in recordings]


def accuracy(table: Table) -> None:
    known = [
        voice(hz, seed=seed)
        for hz, seed in zip(np.geomspace(70, 280, len(SEEDS)), SEEDS, strict=True)
    ]
    voices(table, "Synthesized voices of known pitch", known)
    talks = [
        (signals.conversation(np.append(*[x for x, _ in known[-2 - i :][:2]]), low, 1 + i % 4), hz)
        for i, (low, hz) in enumerate(known[:12])
    ]
    cutoffs(table, "Cutoff in range: the low voice has a tenth of the time", talks)
    names = [f"en+{variant}" for variant in ("m1", "m2", "m3", "m7", "f1", "f2", "f3", "f4")]
    spoken = [signals.espeak(name, pitch) for name in names for pitch in (35, 60)]
    voices(table, "espeak-ng voices, against Praat", with_praat(spoken))
    makers = [make for name, make in NOT_SPEECH.items() if name != "hum alone"]
    sounds = [make(seed) for make in makers for seed in SEEDS[:8]]
    other_sounds(table, "Synthesized music, nature, and voices over music", sounds)


def write_talk(path: Path, minutes: int) -> Path:
    """Write two speakers with rumble and hum, one in each channel, as 48 kHz 16-bit stereo."""
    speakers = [mix(voice(hz, 60)[0], hum(50, [1, 2, 3], 60), -25) for hz in (110, 200)]
    minute = np.transpose([CONDITIONS["rumble"](speech) for speech in speakers])
    minute = signal.resample_poly(minute, speed_files.RATE, RATE)
    with soundfile.SoundFile(path, "w", speed_files.RATE, 2, "PCM_16") as file:
        for _ in range(minutes):
            file.write(minute)
    return path


def speed(table: Table, folder: Path, minutes: int, rounds: int) -> None:
    table.section("`--cutoff auto --dehum` on stereo speech with rumble and hum")
    compileall.compile_dir(CHECKOUT / "streamfilt", quiet=1)
    source, mine, theirs = (folder / name for name in ("talk.wav", "ours.wav", "peer.wav"))
    command = [STREAMFILT, "process", source, "-o", mine, "--cutoff", "auto", "--dehum"]
    # The sample of segments is full after 8.5 minutes, so memory must stop growing there.
    megabytes = []
    for length in minutes // 3, minutes:
        write_talk(source, length)
        mine.unlink(missing_ok=True)
        measured = [sys.executable, "-S", "-c", PEAK_KIB, *command]
        megabytes.append(int(subprocess.check_output(measured, stderr=subprocess.DEVNULL)) / 977)
        limit = min(100, 1.05 * megabytes[0])
        result, met = f"{megabytes[-1]:.0f} MB", megabytes[-1] <= limit
        table.row(f"Peak memory, {length} minutes", "", "", result, f"{limit:.0f} MB", met)
    findings = analyze(source)
    if not (findings.lowest_pitch_hz and findings.hum_lines):
        sys.exit(f"error: the voice or the hum was not found: {findings.reasons}")
    timers = {OURS: timer(command, mine), "SoX": timer(speed_files.sox(source, theirs), theirs)}
    work = f"{minutes} minutes, {len(findings.stages)} stages; SoX's fixed highpass"
    table.compare(work, in_turns(timers, rounds), {"SoX": 1})


def survey(table: Table, folder: Path, rounds: int) -> None:
    cores = sorted(os.sched_getaffinity(0))
    table.section(f"`analyze --csv` on {len(cores)} cores")
    (card := folder / "card").mkdir()
    first, sheet = write_talk(card / "0.wav", 1), folder / "survey.csv"
    for number in range(1, 40):
        os.link(first, card / f"{number}.wav")
    command = [STREAMFILT, "analyze", card, "--csv", sheet]
    on_one_core = ["taskset", "-c", str(cores[0]), *command]
    timers = {OURS: timer(command, sheet), "one core": timer(on_one_core, sheet)}
    table.compare("40 stereo files of a minute", in_turns(timers, rounds))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    groups = ["accuracy", "speed", "survey"]
    parser.add_argument("--only", nargs="*", choices=groups, default=groups)
    parser.add_argument("--speech", nargs="+", metavar="FILE", help="recordings of one speaker")
    parser.add_argument("--other", nargs="+", metavar="FILE", help="music, nature and the like")
    parser.add_argument("--minutes", type=int, default=60, help="the length of the timed file")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each command")
    options, table = parser.parse_args(), Table()
    if "accuracy" in options.only:
        accuracy(table)
    if options.speech:
        voices(
            table, "Your speech, against Praat", with_praat([*map(signals.read, options.speech)])
        )
    if options.other:
        other_sounds(table, "Your other recordings", [*map(signals.read, options.other)])
    with tempfile.TemporaryDirectory(prefix="streamfilt-bench-") as folder:
        if "speed" in options.only:
            speed(table, Path(folder), options.minutes, options.rounds)
        if "survey" in options.only:
            survey(table, Path(folder), options.rounds)
    if table.missed:
        print(f"\nMissed: {'; '.join(dict.fromkeys(table.missed))}")
    return bool(table.missed)


if __name__ == "__main__":
    sys.exit(main())
