"""Folders of recordings for the batch tests, and what is in them afterwards."""

import json
import os
import shutil
import struct
import subprocess
import zlib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from streamfilt.batch.pipeline import run_pipeline
from streamfilt.files.staging import is_leftover
from tests.support import COMMAND

TO_OUT = {"from": "in", "to": "out"}
IN_PLACE = {"from": "in", "in_place": True}


def record(*paths, rate=48000, subtype="PCM_16", frames=2000):
    """Write noise with an offset, different for each path."""
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        noise = np.random.default_rng(zlib.crc32(os.fsencode(path))).uniform(-0.2, 0.3, frames)
        with path.open("wb") as file:
            soundfile.write(file, noise, rate, subtype, format=path.suffix[1:])


def long_recording(path, size_bytes=2**31):
    """Silence that takes long enough to be interrupted, in a sparse file that takes no room."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    riff = struct.pack("<4sI4s", b"RIFF", 36 + size_bytes, b"WAVE")
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 48000, 96000, 2, 16)
    Path(path).write_bytes(riff + layout + struct.pack("<4sI", b"data", size_bytes))
    os.truncate(path, 44 + size_bytes)


def posix(text):
    """Paths as the tests write them, also on Windows."""
    return text.replace(os.sep, "/")


def names(folder):
    """Every file below a folder, hidden ones too."""
    return sorted(
        posix(os.path.relpath(os.path.join(parent, name), folder))
        for parent, _, files in os.walk(folder)
        for name in files
    )


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in names(folder)}


def unfinished(folder):
    return [name for name in names(folder) if is_leftover(name)]


def versions(folder):
    """What changes when a file is written again, even with the same bytes."""
    statuses = {name: os.stat(Path(folder, name)) for name in names(folder)}
    return {name: (status.st_ino, status.st_ctime_ns) for name, status in statuses.items()}


def highpassed(samples, cutoff_hz=80, oracle=signal.sosfilt):
    return oracle(signal.butter(4, cutoff_hz, "highpass", fs=48000, output="sos"), samples)


def assert_filtered(path, original, cutoff_hz=80):
    """Check that a 16-bit file holds the samples `original`, filtered exactly once."""
    expected = highpassed(original, cutoff_hz)
    np.testing.assert_allclose(samples(path), expected, rtol=0, atol=0.5001 / 2**15)


def samples(path):
    return soundfile.read(path)[0]


def write_pipeline(*jobs, cutoff_hz=80, path="pipeline.json"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps({"stages": [{"cutoff_hz": cutoff_hz}], "jobs": jobs}))


def written_by(path="pipeline.json", **options):
    """Run a pipeline that must not fail, and return the reason for each output that it wrote."""
    reports = []
    failures = run_pipeline(path, on_report=reports.append, **options).failures
    assert not failures, [report.error for report in failures]
    return {posix(report.target): report.reason for report in reports if not report.skipped}


@contextmanager
def running(*arguments, **options):
    """The real command in the background, killed if it outlasts the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as child:
        try:
            yield child
        finally:
            child.kill()


def first_run(job, files=("in/a.wav", "in/b.wav")):
    record(*files)
    write_pipeline(job)
    assert len(written_by()) == len(files)


def edit_keeping_times(path):
    status = os.stat(path)
    with open(path, "r+b") as file:
        file.seek(status.st_size // 8 * 2)
        file.write(b"\x11\x11")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def replace_keeping_times(path):
    """Another take of the same length, from a recorder that has no clock."""
    record("other.wav")
    shutil.copystat(path, "other.wav")
    os.replace("other.wav", path)


def add_a_tag(path):
    data = Path(path).read_bytes() + b"LIST\x10\0\0\0INFOINAM\4\0\0\0Owl\0"
    Path(path).write_bytes(data[:4] + struct.pack("<I", len(data) - 8) + data[8:])


def new_take(path, seed, frames=2000):
    """Write another recording under a name, and return its samples."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.random.default_rng(seed).uniform(-0.2, 0.3, frames), 48000, "PCM_16")
    return samples(path)


def append_audio(path, frames=700):
    """Go on recording, as a logger does."""
    with soundfile.SoundFile(path, "r+") as file:
        file.seek(0, soundfile.SEEK_END)
        file.write(np.random.default_rng(file.frames).uniform(-0.2, 0.3, frames))


def reports_of(path="pipeline.json", **options):
    reports = []
    run_pipeline(path, on_report=reports.append, **options)
    return reports
