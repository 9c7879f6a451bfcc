"""Makes files with FFmpeg, SoX and libsndfile, and judges results by FFmpeg's decoding."""

import json
import struct
import subprocess

import numpy as np
import pytest
import soundfile

from streamfilt import process_file
from tests.formats.wavs import HIGHPASS, config, ffmpeg, filtered, pack

RATE = 48000
CHANNELS = {"mono": 1, "stereo": 2, "3.0": 3, "quad": 4, "5.0": 5, "5.1": 6, "5.1(side)": 6}
CHANNELS |= {"6.1": 7, "7.1": 8, "7.1(wide)": 8}
CHANNELS |= {"4 discrete": 4, "6 discrete": 6, "10 discrete": 10}


def sweeps(layout="stereo", frames=30_001, rate=RATE):
    """A different sweep in each channel, over rumble. The LFE's stays in the bass."""
    time = np.arange(frames)[:, None] / rate
    pitch = 300.0 + 170 * np.arange(CHANNELS[layout])
    if ".1" in layout:
        pitch[3] = 100
    phase = pitch * (time + 0.3 * time**2 / time[-1])
    hiss = np.random.default_rng(1).normal(0, 0.002, phase.shape)
    return 0.3 * np.sin(2 * np.pi * phase) + 0.2 * np.sin(2 * np.pi * 25 * time) + hiss


def raw_input(folder, layout="stereo", frames=30_001, rate=RATE):
    """Return FFmpeg's arguments for reading `sweeps`."""
    path = folder / f"{layout}-{frames}-{rate}.f32"
    path.write_bytes(pack(sweeps(layout, frames, rate), "float32"))
    named = ("-guess_layout_max", 0) if "discrete" in layout else ("-channel_layout", layout)
    return ["-f", "f32le", "-ar", rate, "-ac", CHANNELS[layout], *named, "-i", path]


def make(path, recipe="", layout="stereo", frames=30_001, rate=RATE):
    """Write `sweeps`. The recipe is FFmpeg's options, `sox OPTIONS`, or `sndfile SUBTYPE`."""
    words = recipe.split()
    if words[:1] == ["sndfile"]:
        soundfile.write(path, sweeps(layout, frames, rate), rate, *words[1:])
    elif words[:1] == ["sox"]:
        raw = ["-t", "f32", "-r", rate, "-c", CHANNELS[layout], "-"]
        samples = pack(sweeps(layout, frames, rate), "float32")
        subprocess.run(["sox", "-R", *map(str, raw), *words[1:], path], input=samples, check=True)
    else:
        ffmpeg(*raw_input(path.parent, layout, frames, rate), *words, path)
    return path


def probe(path, *options):
    shown = ["-show_format", "-show_streams", "-show_chapters", *options]
    command = ["ffprobe", "-v", "quiet", "-of", "json", *shown, path]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def decode(path, track=0):
    """Return FFmpeg's decoding, and its sample rate."""
    command = ["ffmpeg", "-nostdin", "-v", "quiet", "-guess_layout_max", "0", "-i", path]
    command += ["-map", f"0:a:{track}", "-c:a", "pcm_f64be", "-f", "au", "-"]
    data = subprocess.run(command, capture_output=True, check=True).stdout
    start, _, _, rate, channels = np.frombuffer(data, ">u4", 5, 4).tolist()
    return np.frombuffer(data[start:], ">f8").reshape(-1, channels), rate


def expected(path, track=0):
    return filtered(*decode(path, track))


def kind(path):
    """Return what must stay the same, and the bit rate of the packets."""
    found = probe(path, "-select_streams", "a:0", "-show_entries", "packet=size")
    (stream,) = found["streams"]
    keys = ("codec_name", "sample_rate", "channels", "channel_layout", "bits_per_raw_sample")
    size = sum(int(packet["size"]) for packet in found["packets"])
    return [found["format"]["format_name"], *map(stream.get, keys)], size


def assert_close(result, wanted, tolerance=0.15):
    """Check the length, and each channel's error relative to its level. A shift fails this."""
    assert result.shape == wanted.shape
    assert ((result - wanted).std(axis=0) / wanted.std(axis=0)).max() < tolerance


def assert_read_right(path, tolerance=2e-5, frames=None):
    """Filter into a WAV of doubles, compare each sample, and return the report."""
    target = path.with_name("doubles.wav")
    report = process_file(path, target, config(encoding="float64"), overwrite=True)
    result, wanted = soundfile.read(target, always_2d=True)[0], expected(path)[:frames]
    assert result.shape == wanted.shape
    assert np.abs(result - wanted).max() < tolerance
    return report


def without_padding(wanted, result):
    """Cut the last packet's padding, which FFmpeg 5 leaves in MP4. See test_lengths.py."""
    return wanted[: len(result)] if 0 < len(wanted) - len(result) < 1024 else wanted


def filter_beside(path, suffix=None, settings=HIGHPASS):
    """Filter into a new file, by default of the same kind. Return its path and the report."""
    target = path.with_name(f"{path.stem}-out{suffix or path.suffix}")
    return target, process_file(path, target, settings, overwrite=True)


def other_warnings(report):
    return [text for text in report.warnings if "encoded again" not in text]


def frame(name, body, version=3, flags=0):
    if version == 2:
        return name + len(body).to_bytes(3) + body
    return (
        name
        + (synchsafe(len(body)) if version == 4 else len(body).to_bytes(4))
        + flags.to_bytes(2)
        + body
    )


def synchsafe(size):
    return bytes(size >> shift & 127 for shift in (21, 14, 7, 0))


def id3(body, version=3, flags=0):
    return b"ID3" + bytes([version, 0, flags]) + synchsafe(len(body)) + body


def comments(path):
    command = ["metaflac", "--no-utf8-convert", "--export-tags-to=-", path]
    return subprocess.check_output(command, encoding="utf-8").splitlines()


def box(name, payload):
    return struct.pack(">I4s", 8 + len(payload), name) + payload


def itunes_item(name, value):
    owner = box(b"mean", b"\0\0\0\0com.apple.iTunes") + box(b"name", bytes(4) + name)
    return box(b"----", owner + box(b"data", b"\0\0\0\1\0\0\0\0" + value))


def add_items(path, items):
    """Add to the tags of an MP4 file that FFmpeg wrote."""
    data = bytearray(path.read_bytes())
    for name in (b"moov", b"udta", b"meta", b"ilst"):  # Each is the last in the one before.
        at = data.rindex(name) - 4
        data[at : at + 4] = (int.from_bytes(data[at : at + 4]) + len(items)).to_bytes(4)
    path.write_bytes(data + items)


def slow_but(cases, *quick):
    """Mark all of a test's cases as slow, except those with these numbers."""
    rows = (case if type(case) is tuple else (case,) for case in cases)
    return [
        pytest.param(*row, marks=() if number in quick else pytest.mark.slow)
        for number, row in enumerate(rows)
    ]
