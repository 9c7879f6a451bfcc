"""The container that a name picks, and the encoding in it."""

import time

import numpy as np
import pytest
import soundfile

from streamfilt import FileError, UsageError, process_file
from tests.formats.wavs import HIGHPASS, RATE, config, filtered, names, noise, square, wav

CONTAINERS = {"flac": "FLAC", "AIF": "AIFF", "caf": "CAF", "w64": "W64", "au": "AU", "wav": "WAV"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("bits", [8, 16, 24])
@pytest.mark.parametrize("suffix", CONTAINERS)
def test_lossless_formats_are_rounded_and_limited_like_wav(tmp_path, suffix, bits):
    (tmp_path / "in.wav").write_bytes(wav(square(), f"pcm{bits}"))
    samples, full_scale = square(), 2 ** (bits - 1)
    for source, target in (("in.wav", f"a.{suffix}"), (f"a.{suffix}", f"b.{suffix}")):
        report = process_file(source, target, HIGHPASS)
        samples = (
            np.rint(filtered(samples) * full_scale).clip(-full_scale, full_scale - 1) / full_scale
        )
        assert np.array_equal(soundfile.read(target, always_2d=True)[0], samples)
        assert (soundfile.info(target).format, report.encoding) == (
            CONTAINERS[suffix],
            f"pcm{bits}",
        )


@pytest.mark.parametrize(
    ("suffix", "encoding"), [("ogg", "vorbis"), ("opus", "opus"), ("mp3", "mp3")]
)
def test_lossy_formats_keep_the_length_and_say_when_encoded_again(tmp_path, suffix, encoding):
    tone = 0.3 * np.sin(np.arange(20_001)[:, None] * 0.3)
    (tmp_path / "in.wav").write_bytes(wav(tone + 0.3, rate=48000))
    assert process_file("in.wav", f"a.{suffix}", HIGHPASS).warnings == ()
    result = soundfile.read(f"a.{suffix}", always_2d=True)[0]
    assert (result - filtered(tone + 0.3, 48000)).std() < 0.01
    again = process_file(f"a.{suffix}", f"b.{suffix}", HIGHPASS)
    assert (again.frames, again.encoding) == (20_001, encoding)
    assert "encoded again" in again.warnings[0]
    back = process_file(f"a.{suffix}", "c.wav", HIGHPASS)
    assert (back.encoding, back.warnings) == ("pcm16", ())


def test_every_format_has_the_same_bytes_a_second_later(tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(noise(), "float32"))

    def outputs():
        for suffix in [*CONTAINERS, "ogg", "opus", "mp3", "raw"]:
            process_file("in.wav", f"out.{suffix}", HIGHPASS, overwrite=True)
            yield (tmp_path / f"out.{suffix}").read_bytes()

    first = list(outputs())
    time.sleep(1.1)
    assert list(outputs()) == first


def test_float_into_flac_becomes_24_bits_and_says_so(tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(noise(), "float32"))
    report = process_file("in.wav", "out.flac", HIGHPASS)
    assert report.warnings == ("float32 cannot be written as FLAC; wrote pcm24",)
    assert soundfile.info("out.flac").subtype == "PCM_24"


def test_a_file_is_read_by_its_content_and_keeps_its_kind_in_place():
    soundfile.write("misnamed.wav", noise(), RATE, format="FLAC")
    process_file("misnamed.wav", "misnamed.wav", HIGHPASS, in_place=True)
    process_file("misnamed.wav", "bare", HIGHPASS)
    assert soundfile.info("misnamed.wav").format == soundfile.info("bare").format == "FLAC"


@pytest.mark.parametrize(
    ("data", "target", "settings", "error", "message"),
    [
        (wav(noise()), "out.ape", {}, UsageError, r"cannot write \.ape.*\.wav, \.flac"),
        (wav(noise()), "out.flac", {"encoding": "float32"}, FileError, "FLAC cannot hold float32"),
        (wav(noise(channels=9)), "out.flac", {}, FileError, "9 channels"),
        (wav(noise(channels=3)), "out.mp3", {}, FileError, "3 channels"),
        (wav(noise()), "out.mp3", {"sample_rate": 96000}, FileError, "use --output-rate 48000"),
        (wav(noise()), "out.mp3", {"bitrate": "100k"}, FileError, "choose from 8k"),
        (wav(noise(), rate=384000), "out.wav", {"sample_rate": 1000}, FileError, "two steps"),
        (wav(noise(10, 256)), "out.ogg", {}, FileError, "256 channels"),
        (wav(noise(0)), "out.flac", {}, FileError, "0 frames"),
    ],
    ids=range(9),
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, data, target, settings, error, message):
    (tmp_path / "in.wav").write_bytes(data)
    with pytest.raises(error, match=message):
        process_file("in.wav", target, config(**settings))
    assert names(tmp_path) == ["in.wav"]
