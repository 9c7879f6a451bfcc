"""A track has the length that its container states, whatever FFmpeg's version makes of it."""

import os
import struct

import pytest
import soundfile

from streamfilt import FileError, process_file
from streamfilt.formats.reading import open_audio
from tests.formats.oracle import (
    RATE,
    add_items,
    assert_close,
    decode,
    filter_beside,
    itunes_item,
    make,
    slow_but,
    sweeps,
)
from tests.formats.wavs import HIGHPASS, filtered

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")


def add_itunes_tag(path, delay, length):
    text = b" 00000000 %08X %08X %016X" % (delay, -(delay + length) % 1024, length)
    add_items(path, itunes_item(b"iTunSMPB", text))


@pytest.mark.parametrize(
    ("stated_by", "frames", "rate"),
    slow_but(
        [
            ("edit list", 30_001, 44100),
            ("edit list", 20_480, RATE),
            ("tag", 30_001, 44100),
            ("both", 29_000, RATE),
        ],
        2,
    ),
)
def test_aac_keeps_its_length_and_its_start_in_place(tmp_path, stated_by, frames, rate):
    path = make(tmp_path / "a.m4a", "-use_editlist 0" * (stated_by == "tag"), "mono", frames, rate)
    if stated_by != "edit list":
        add_itunes_tag(path, 1024, frames)
    report = process_file(path, path, HIGHPASS, in_place=True)
    assert (report.frames, len(report.warnings)) == (frames, 1)
    assert_close(decode(path)[0], filtered(sweeps("mono", frames, rate), rate), 0.2)


@pytest.mark.slow
def test_an_itunes_tag_of_another_encoding_cuts_nothing(tmp_path):
    add_itunes_tag(path := make(tmp_path / "a.m4a"), 1024, 25_000)
    assert filter_beside(path, ".wav")[1].frames == 30_001


def alac_in_caf(path, valid_frames):
    """Write 10,000 frames. Apple's own files count the last packet's unused frames too."""
    soundfile.write(path, sweeps(frames=10_000), RATE, "ALAC_16")
    data = bytearray(path.read_bytes())
    struct.pack_into(">qii", data, data.index(b"pakt") + 20, valid_frames, 0, -10_000 % 4096)
    path.write_bytes(data)
    return path


def test_alac_in_caf_keeps_its_last_packet_in_place(tmp_path):
    path = alac_in_caf(tmp_path / "a.caf", 10_000)
    assert process_file(path, path, HIGHPASS, in_place=True).warnings == ()
    assert_close(decode(path)[0], filtered(sweeps(frames=10_000), RATE), 1e-3)


def test_a_caf_with_less_audio_than_it_states_is_damaged(tmp_path):
    path = alac_in_caf(tmp_path / "a.caf", 20_000)
    with pytest.raises(FileError, match=r"10000 of its 20000 frames.*refusing to overwrite"):
        process_file(path, path, HIGHPASS, in_place=True)


def test_a_caf_that_states_far_too_little_loses_nothing(tmp_path):
    assert filter_beside(alac_in_caf(tmp_path / "a.caf", 1000), ".wav")[1].frames == 10_000


def test_wavpack_that_ends_early_between_two_blocks_is_damaged(tmp_path):
    data = make(tmp_path / "a.wv", frames=60_000).read_bytes()
    (tmp_path / "a.wv").write_bytes(data[: data.rindex(b"wvpk")])
    report = filter_beside(tmp_path / "a.wv", ".wav")[1]
    assert report.damaged
    assert "of its 60000 frames" in report.warnings[0]


@pytest.mark.parametrize(
    ("name", "recipe"), [("a.m4a", "-movflags +faststart"), ("a.flac", ""), ("a.ogg", "")]
)
def test_a_file_that_shrinks_while_it_is_read_fails(tmp_path, name, recipe):
    path = make(tmp_path / name, recipe, frames=120_000)
    with open_audio(path) as audio:
        os.truncate(path, path.stat().st_size * 2 // 3)
        with pytest.raises(FileError, match="shrank while it was being read"):
            list(audio.blocks(4096))
