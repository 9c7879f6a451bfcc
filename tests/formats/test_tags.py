"""Tags and cover art, written by FFmpeg and read back by it."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from streamfilt import process_file
from tests.formats.oracle import slow_but
from tests.formats.wavs import HIGHPASS, chunk, chunks_of, ffmpeg, noise, wav

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")
TEXT = {"title": "Größe ☃", "artist": "A & B", "comment": "two words"}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Tagged files. The picture is noise, so that it spans several Ogg pages."""
    folder = tmp_path_factory.mktemp("tagged")
    if shutil.which("ffmpeg"):
        (folder / "in.wav").write_bytes(wav(noise(), rate=48000))
        (folder / "art.pgm").write_bytes(
            b"P5 400 400 255\n" + np.random.default_rng(1).bytes(160_000)
        )
        text = [
            a for pair in (TEXT | {"mood": "calm"}).items() for a in ("-metadata", "=".join(pair))
        ]
        art = ["-map", 0, "-map", 1, "-c:v", "png", "-disposition:v", "attached_pic"]
        outputs = {"flac": art, "mp3": art, "aiff": [*art, "-write_id3v2", 1]}
        outputs |= {suffix: ["-map", 0] for suffix in ("ogg", "opus", "wav", "caf", "au")}
        arguments = (a for s, flags in outputs.items() for a in (*flags, *text, folder / f"a.{s}"))
        ffmpeg("-i", folder / "in.wav", "-i", folder / "art.pgm", *arguments)
    return folder


def probe(path):
    """The tags, and a checksum of each picture."""
    command = ["ffprobe", "-v", "error", "-of", "json", "-show_format", "-show_streams"]
    command += ["-show_packets", "-show_data_hash", "md5", path]
    done = subprocess.run(command, capture_output=True, check=True)
    assert done.stderr == b""
    found = json.loads(done.stdout)
    tags = found["format"].get("tags", {}) | found["streams"][0].get("tags", {})
    pictures = [p["data_hash"] for p in found["packets"] if p["codec_type"] == "video"]
    return {key.lower(): value for key, value in tags.items() if key.lower() != "encoder"}, pictures


def lost(report):
    return "".join(text for text in report.warnings if "cannot follow" in text)


@pytest.mark.parametrize(
    "route",
    slow_but(
        [
            "flac flac",
            "mp3 mp3",
            "aiff aiff",
            "ogg ogg",
            "opus opus",
            "caf caf",
            "au au",
            "flac ogg ogg opus flac",
            "mp3 wav aiff",
        ],
        0,
        1,
        7,
    ),
)
def test_all_tags_and_cover_art_follow_among_formats_of_a_family(tmp_path, originals, route):
    first, *rest = route.split()
    path = originals / f"a.{first}"
    expected = probe(path)
    assert expected[0]["artist"] == TEXT["artist"]
    assert len(expected[1]) == (first not in ("ogg", "opus", "caf", "au"))
    for number, suffix in enumerate(rest):
        report = process_file(path, path := tmp_path / f"{number}.{suffix}", HIGHPASS)
        assert (probe(path), lost(report)) == (expected, "")


def test_wav_chunks_that_cannot_follow_are_named(tmp_path):
    data = wav(noise(), before=chunk(b"bext", bytes(602)), after=chunk(b"acid", bytes(24)))
    (tmp_path / "in.wav").write_bytes(data)
    for name in ("out.ogg", "out.raw"):
        report = process_file(tmp_path / "in.wav", tmp_path / name, HIGHPASS)
        assert lost(report).endswith("'bext', 'acid'")


def test_aiff_keeps_its_markers_and_unknown_chunks(tmp_path, originals):
    extra = chunk(b"MARK", b"\0\1\0\1\0\0\0\7\1x", ">") + chunk(b"APPL", b"stocodd", ">")
    data = (originals / "a.aiff").read_bytes() + extra
    data = b"FORM" + (len(data) - 8).to_bytes(4, "big") + data[8:]
    (tmp_path / "a.aiff").write_bytes(data)
    process_file(tmp_path / "a.aiff", tmp_path / "b.aiff", HIGHPASS)
    written = dict(chunks_of((tmp_path / "b.aiff").read_bytes()))
    assert written | {b"SSND": b""} == dict(chunks_of(data)) | {b"SSND": b""}


@pytest.mark.parametrize("suffix", ["mp3", "flac"])
def test_a_tag_at_the_end_stays_there(tmp_path, originals, suffix):
    tag = b"TAG" + b"A title".ljust(125, b"\0")
    (tmp_path / f"a.{suffix}").write_bytes((originals / f"a.{suffix}").read_bytes() + tag)
    report = process_file(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}", HIGHPASS)
    assert (tmp_path / f"b.{suffix}").read_bytes().endswith(tag)
    assert (report.frames, lost(report)) == (3000, "")


def test_wave64_keeps_its_unknown_chunks(tmp_path, originals):
    process_file(originals / "in.wav", tmp_path / "a.w64", HIGHPASS)
    extra = b"bext" + bytes(12) + (24 + 3).to_bytes(8, "little") + b"odd" + bytes(5)
    (tmp_path / "a.w64").write_bytes((tmp_path / "a.w64").read_bytes() + extra)
    report = process_file(tmp_path / "a.w64", tmp_path / "b.w64", HIGHPASS)
    assert extra in (tmp_path / "b.w64").read_bytes()
    assert len(ffmpeg("-i", tmp_path / "b.w64", "-f", "s16le", "-")) == 4 * report.frames == 12_000


def test_replaygain_is_kept_and_called_stale(tmp_path, originals):
    ffmpeg(
        "-i", originals / "in.wav", "-metadata", "REPLAYGAIN_TRACK_GAIN=-3 dB", tmp_path / "a.flac"
    )
    report = process_file(tmp_path / "a.flac", tmp_path / "b.flac", HIGHPASS)
    assert probe(tmp_path / "b.flac")[0] == {"replaygain_track_gain": "-3 dB"}
    assert "ReplayGain" in report.warnings[0]
