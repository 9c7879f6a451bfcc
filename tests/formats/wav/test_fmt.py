"""Encodings, and the `fmt ` chunk that describes them."""

import io
import struct

import numpy as np
import pytest
import soundfile

from streamfilt import FileError
from streamfilt.formats.interfaces import Destination, Source, Warnings
from streamfilt.formats.tags import Tags
from streamfilt.formats.wav.writer import open_writer
from tests.formats.wavs import (
    chunk,
    chunks_of,
    config,
    filtered,
    fmt,
    noise,
    pack,
    riff,
    run,
    wav,
    without,
)

ENCODINGS = ["pcm8", "pcm16", "pcm24", "pcm32", "float32", "float64"]
SUBTYPES = dict(
    zip(ENCODINGS, ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"], strict=True)
)
STEPS = dict(zip(ENCODINGS, [2**-7, 2**-15, 2**-23, 2**-31, 2**-24, 0], strict=True))


@pytest.mark.parametrize("target", ENCODINGS)
@pytest.mark.parametrize("source", ENCODINGS)
def test_every_encoding_becomes_every_other_rounded_and_with_its_chunks(tmp_path, source, target):
    samples = noise(1001, 3, bits=8)
    data = wav(samples, source, chunk(b"bext", b"abc"), chunk(b"cue ", bytes(28)))
    report, output = run(tmp_path, data, config(encoding=target, dither="none"))
    assert (report.encoding, soundfile.info(io.BytesIO(output)).subtype) == (
        target,
        SUBTYPES[target],
    )
    error = soundfile.read(io.BytesIO(output))[0] - filtered(samples)
    assert np.abs(error).max() <= STEPS[target] / 2 + 1e-12
    changed = (b"fmt ", b"fact", b"data")
    assert without(chunks_of(output), *changed) == without(chunks_of(data), *changed)


def test_a_new_encoding_keeps_the_channel_mask_and_the_ambisonic_guid(tmp_path):
    extension = {"mask": 0x33, "guid_end": bytes.fromhex("2107d3118644c8c1ca000000")}
    data = riff(fmt("pcm16", 4, **extension), chunk(b"data", pack(noise(100, 4))))
    chunks = dict(chunks_of(run(tmp_path, data, config(encoding="float32"))[1]))
    assert chunks[b"fmt "] == fmt("float32", 4, **extension)[8:]
    assert chunks[b"fact"] == struct.pack("<I", 100)


def test_twenty_bits_in_three_bytes_are_rounded_to_twenty(tmp_path):
    samples = noise(bits=20)
    _, output = run(tmp_path, riff(fmt(bits=20), chunk(b"data", pack(samples, "pcm24"))))
    rounded = np.rint(filtered(samples) * 2**19) / 2**19
    assert output == riff(fmt(bits=20), chunk(b"data", pack(rounded, "pcm24")))


@pytest.mark.parametrize("shift", [0, 8], ids=["low", "high"])
@pytest.mark.parametrize(
    "header",
    [fmt("pcm24", block=8), fmt("pcm32", mask=3, valid=24)],
    ids=["plain", "extensible"],
)
def test_24_bits_in_4_bytes_are_read_at_whichever_end_they_are(tmp_path, header, shift):
    def build(samples):
        words = np.rint(samples * 2**23).astype("<i4") << shift
        return riff(header, chunk(b"data", words.tobytes()))

    for silent_frames in (0, 400_000):
        samples = np.concatenate([np.zeros((silent_frames, 2)), noise(bits=24)])
        report, output = run(tmp_path, build(samples))
        assert (output, report.warnings) == (build(filtered(samples)), ())


def test_a_wrong_block_align_is_repaired_if_the_other_fields_agree(tmp_path):
    data = riff(fmt("pcm24", block=4, byte_rate=48000), chunk(b"data", pack(noise(), "pcm24")))
    report, output = run(tmp_path, data)
    assert output == wav(filtered(noise()), "pcm24")
    assert report.damaged
    assert "block align of 4" in report.warnings[0]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (fmt(channels=0), "0 channels"),
        (fmt(channels=1025), "1025 channels; 1 to 1024"),
        (fmt(rate=0), "sample rate of 0"),
        (fmt(block=3), "block align of 3"),
        (fmt(bits=0, block=0), "0-bit"),
        (fmt("float16"), "16-bit float"),
        (fmt(tag=0x55), "MP3 audio"),
        (fmt(tag=0x1234), "0x1234"),
        (fmt(tag=0xFFFE), "cut short"),
        (fmt(tag=0x11), "no size for its compressed blocks"),
        (fmt("pcm24", block=8), "fill all 32 bits"),
        (chunk(b"fmt ", bytes(14)), "14 bytes"),
        (fmt() + fmt("pcm8"), "two 'fmt ' chunks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_cannot_be_trusted_is_refused_by_name(tmp_path, header, cause):
    with pytest.raises(FileError, match=cause):
        run(tmp_path, riff(header, chunk(b"data", pack(noise()))))


@pytest.mark.parametrize(
    ("channels", "mask", "written"), [(6, 0x60F, 0x60F), (4, 0, 0), (1, 0x8, 0x8), (2, 0x3, None)]
)
def test_the_layout_of_another_format_is_written_as_a_channel_mask(channels, mask, written):
    source = Source("FLAC", "pcm16", 16, 8000, channels, 0, 0, None, Tags, channel_mask=mask)
    file = io.BytesIO()
    open_writer(source, Destination(file, True, None), "pcm16", Warnings()).finish()
    assert file.getvalue() == riff(fmt(channels=channels, mask=written), chunk(b"data", b""))
