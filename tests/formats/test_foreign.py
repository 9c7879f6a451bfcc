"""A FLAC file keeps the chunks of its WAV or AIFF, as the reference `flac` program does."""

import io
import struct
import subprocess

import numpy as np
import pytest
import soundfile

from streamfilt import Gain, Highpass, process_file
from streamfilt.files.job import process_stream
from tests.formats.oracle import comments, frame, id3
from tests.formats.wavs import (
    HIGHPASS,
    RATE,
    chunk,
    chunks_of,
    config,
    fmt,
    noise,
    pack,
    rf64,
    riff,
    wav,
    without,
)

pytestmark = pytest.mark.needs("flac", "metaflac")

UNCHANGED = Gain(gain_db=0)
BEXT = chunk(b"bext", (b"Scene 4".ljust(320, b"\0") + b"2024:06:0105-30-00").ljust(602, b"\0"))
GUANO = chunk(
    b"guan", b"GUANO|Version: 1.0\nTimestamp: 2024-06-01T05:30:01\nLoc Position: 10.5 20.25"
)
IXML = chunk(b"iXML", b"<BWFXML><NOTE>wind &amp; rain</NOTE></BWFXML>")
CUE = chunk(b"cue ", struct.pack("<III4s8xI", 1, 5, 1001, b"data", 1001))
INFO = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Dawn\0") + chunk(b"IXYZ", b"odd\0"))
BEFORE, AFTER = BEXT + IXML + INFO, CUE + chunk(b"abcd", b"odd") + GUANO


def aiff(samples):
    rate = struct.pack(">HQ", 16383 + 12, RATE << 51)
    body = b"AIFF" + chunk(b"COMM", struct.pack(">HIH", 2, len(samples), 16) + rate, ">")
    body += chunk(b"NAME", b"Dawn!", ">") + chunk(b"MARK", b"\0\1\0\1\0\0\0\x50\1x", ">")
    body += chunk(b"APPL", b"stocodd", ">") + chunk(
        b"SSND", bytes(8) + pack(samples, order=">"), ">"
    )
    return chunk(b"FORM", body, ">")


def audio(encoding, channels=2, frames=3001):
    return pack(noise(frames, channels), encoding)


FILES = {
    "16.wav": wav(noise(), before=BEFORE, after=AFTER),
    "odd-24.wav": wav(noise(3001, 1), "pcm24", BEFORE, AFTER),
    "8.wav": wav(noise(3001, 1, 8), "pcm8", BEFORE, AFTER),
    "first.wav": riff(BEXT, fmt(), chunk(b"data", audio("pcm16")), AFTER),
    "4-plain.wav": wav(noise(channels=4), "pcm24", BEFORE),
    "stereo-mask.wav": riff(fmt("pcm24", mask=3), BEXT, chunk(b"data", audio("pcm24"))),
    "stereo-no-mask.wav": riff(fmt("pcm24", mask=0), BEXT, chunk(b"data", audio("pcm24"))),
    "6-discrete.wav": riff(fmt("pcm24", 6, mask=0), BEXT, chunk(b"data", audio("pcm24", 6))),
    "5.1.wav": riff(fmt("pcm16", 6, mask=0x3F), BEXT, chunk(b"data", audio("pcm16", 6))),
    "16.rf64": rf64(fmt() + BEFORE, audio("pcm16"), AFTER, frames=3001),
    "24.rf64": rf64(fmt("pcm24") + BEFORE, audio("pcm24"), AFTER, frames=3001),
    "16.aiff": aiff(noise()),
}


def flac(*arguments):
    done = subprocess.run(
        ["flac", "-s", "--keep-foreign-metadata", *arguments], capture_output=True
    )
    assert done.returncode == 0, done.stderr


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", FILES)
def test_flac_and_streamfilt_both_restore_every_chunk(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    process_file(name, f"direct-{name}", HIGHPASS)
    assert process_file(name, "a.flac", HIGHPASS).warnings == ()
    assert process_file("a.flac", "b.flac", UNCHANGED).warnings == ()
    assert (tmp_path / "b.flac").read_bytes() == (tmp_path / "a.flac").read_bytes()
    flac("-d", "b.flac", "-o", f"theirs-{name}")
    assert process_file("b.flac", f"ours-{name}", UNCHANGED).warnings == ()
    direct, theirs, ours = (
        (tmp_path / f"{by}-{name}").read_bytes() for by in ("direct", "theirs", "ours")
    )
    # `flac` writes a format chunk of its own.
    wanted = without(chunks_of(direct), b"fmt ", b"ds64")
    assert without(chunks_of(theirs), b"fmt ", b"ds64") == wanted
    assert without(chunks_of(ours), b"fmt ", b"ds64") == wanted
    assert ours == direct or name in ("24.rf64", "stereo-no-mask.wav")


@pytest.mark.parametrize("name", ["16.wav", "16.rf64", "16.aiff"])
def test_streamfilt_restores_what_flac_has_kept(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    flac(name, "-o", "a.flac")
    assert process_file("a.flac", f"b-{name}", UNCHANGED).warnings == ()
    assert (tmp_path / f"b-{name}").read_bytes() == FILES[name]


@pytest.mark.parametrize("encoding", ["pcm16", "pcm24"])
def test_wave64_is_kept_too(tmp_path, encoding):
    (tmp_path / "a.wav").write_bytes(wav(noise(), encoding))
    process_file("a.wav", "a.w64", UNCHANGED)
    extra = b"bext" + bytes(12) + (24 + 3).to_bytes(8, "little") + b"odd" + bytes(5)
    (tmp_path / "a.w64").write_bytes((tmp_path / "a.w64").read_bytes() + extra)
    assert process_file("a.w64", "a.flac", HIGHPASS).warnings == ()
    flac("-d", "a.flac", "-o", "theirs.w64")
    process_file("a.flac", "ours.w64", UNCHANGED)
    assert all(extra in (tmp_path / name).read_bytes() for name in ("theirs.w64", "ours.w64"))


def test_players_see_the_time_the_place_and_the_description(tmp_path):
    (tmp_path / "a.wav").write_bytes(FILES["16.wav"])
    (tmp_path / "b.wav").write_bytes(wav(noise(), before=BEXT))
    for name in "ab":
        process_file(f"{name}.wav", f"{name}.flac", HIGHPASS)
    assert set(comments("a.flac")) == {
        *("TITLE=Dawn", "IXYZ=odd", "CHAPTER001=00:00:00.125", "LOCATION=10.5 20.25"),
        *("DATE=2024-06-01T05:30:01", "COMMENT=Scene 4", "wind & rain"),
    }
    assert set(comments("b.flac")) == {"DATE=2024-06-01T05:30:00", "COMMENT=Scene 4"}


def test_float_and_a_pipe_are_archived_as_the_flac_holds_them(tmp_path):
    data = wav(noise(), "float32", BEFORE, AFTER)
    process_stream(io.BytesIO(data), "a.flac", HIGHPASS)
    flac("-d", "a.flac", "-o", "b.wav")
    restored = chunks_of((tmp_path / "b.wav").read_bytes())
    assert without(restored, b"fmt ", b"data") == without(chunks_of(data), b"fmt ", b"data")
    assert np.array_equal(soundfile.read("b.wav")[0], soundfile.read("a.flac")[0])


def test_a_later_edit_of_the_flacs_tags_wins_over_the_archived_ones(tmp_path):
    (tmp_path / "a.wav").write_bytes(FILES["16.wav"])
    process_file("a.wav", "a.flac", HIGHPASS)
    edits = ["--remove-tag=LOCATION", "--remove-tag=TITLE", "--set-tag=TITLE=Dusk"]
    subprocess.run(["metaflac", *edits, "a.flac"], check=True)
    for name in ("b.wav", "b.flac", "b.mp3"):
        process_file("a.flac", name, UNCHANGED)
    assert comments("b.flac") == comments("a.flac")
    assert b"20.25" not in (tmp_path / "b.mp3").read_bytes()
    with soundfile.SoundFile("b.wav") as file:
        assert file.title == "Dusk"
    assert all(part in (tmp_path / "b.wav").read_bytes() for part in (BEXT, AFTER, b"IXYZ"))


def test_what_describes_the_old_samples_is_not_archived(tmp_path):
    (tmp_path / "a.wav").write_bytes(
        wav(noise(), before=BEXT + chunk(b"MD5 ", b"0123456789abcdef"))
    )
    assert "cleared the 'MD5' chunk" in process_file("a.wav", "a.flac", HIGHPASS).warnings[0]
    assert b"0123456789abcdef" not in (tmp_path / "a.flac").read_bytes()


def test_a_plain_wav_needs_no_archive_and_a_huge_chunk_is_named(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(noise(), after=chunk(b"huge", bytes(1 << 24))))
    assert process_file("a.wav", "a.flac", HIGHPASS).warnings[0].endswith(": 'huge'")
    assert b"riff" not in (tmp_path / "a.flac").read_bytes()


def test_time_expansion_is_still_noticed_in_the_flac(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(noise(), after=chunk(b"guan", b"TE: 10")))
    process_file("a.wav", "a.flac", UNCHANGED)
    assert "TE: 10" in process_file("a.flac", "b.flac", Highpass(cutoff_hz=1500)).warnings[0]


@pytest.mark.needs("samplerate")
def test_an_archive_at_another_rate_is_restored_with_its_cues_in_place(tmp_path):
    (tmp_path / "a.wav").write_bytes(FILES["16.wav"])
    process_file("a.wav", "a.flac", config(sample_rate=2 * RATE))
    process_file("a.flac", "b.flac", config(sample_rate=6 * RATE))
    flac("-d", "b.flac", "-o", "b.wav")
    cue = dict(chunks_of((tmp_path / "b.wav").read_bytes()))[b"cue "]
    assert (soundfile.info("b.wav").frames, cue[-4:]) == (18_000, (6006).to_bytes(4, "little"))


def test_a_picture_too_large_for_flac_is_named_and_the_rest_is_kept(tmp_path):
    tag = id3(frame(b"TIT2", b"\0Dawn") + frame(b"APIC", b"\0image/png\0\3\0" + b"x" * (1 << 24)))
    (tmp_path / "a.wav").write_bytes(wav(noise(), before=BEXT, after=chunk(b"id3 ", tag)))
    assert "cover art of more than 16 MiB" in process_file("a.wav", "a.flac", HIGHPASS).warnings[0]
    assert "TITLE=Dawn" in comments("a.flac")
    flac("-d", "a.flac", "-o", "b.wav")
    assert BEXT in (tmp_path / "b.wav").read_bytes()
