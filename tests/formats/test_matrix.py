"""What FFmpeg, SoX and libsndfile can write comes back right, or is refused with the true cause.

The table in docs/formats.md is made from `MATRIX`: run this module to print it.
"""

import subprocess
from typing import NamedTuple

import pytest

from streamfilt import FileError, process_file
from streamfilt.formats.registry import FORMATS
from tests.formats.oracle import (
    assert_close,
    assert_read_right,
    decode,
    expected,
    filter_beside,
    kind,
    make,
    other_warnings,
    raw_input,
    slow_but,
    without_padding,
)
from tests.formats.wavs import HIGHPASS, ffmpeg, names
from tests.support import ROOT

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe", "sox")

LOSSLESS = dict.fromkeys(("PCM", "FLAC", "ALAC", "WavPack", "TTA"), 2e-4) | {"float": 1e-6}


class Case(NamedTuple):
    suffix: str
    codec: str
    recipe: str = ""
    layout: str = "stereo"
    rate: int = 48000

    def __str__(self):
        return f"{self.suffix} {self.codec} {self.layout} {self.recipe}".strip()


BUILT_IN = [
    Case("wav", "PCM", "-c:a pcm_s24le", "5.1"),
    Case("wav", "float", "sox -e float -b 32"),
    Case("wav", "G.711", "-c:a pcm_alaw"),
    Case("wav", "ADPCM", "sndfile MS_ADPCM"),
    Case("wav", "GSM", "sox -e gsm-full-rate", "mono", 8000),
    Case("flac", "FLAC", "", "5.1"),
    Case("flac", "FLAC", "sox -b 16", "mono", 44100),
    Case("aiff", "PCM", "-c:a pcm_s24be", "5.1"),
    Case("aiff", "PCM", "-c:a pcm_s16le"),
    Case("aifc", "float", "sox -e float"),
    Case("aiff", "G.711", "sndfile ULAW", "mono"),
    Case("ogg", "Vorbis", "sox", "stereo", 44100),
    Case("ogg", "Vorbis", "-q:a 6", "5.1"),
    Case("opus", "Opus", "-b:a 96k"),
    Case("mp3", "MP3", "-b:a 192k", "stereo", 44100),
    Case("mp3", "MP3", "-q:a 4"),
    Case("mp3", "MP3", "-abr 1 -b:a 100k"),
    Case("mp3", "MP3", "-b:a 32k", "mono"),  # Too small for LAME's own header.
    Case("caf", "PCM", "sndfile PCM_24"),
    Case("caf", "float", "-c:a pcm_f32le", "7.1"),
    Case("caf", "G.711", "-c:a pcm_alaw"),
    Case("w64", "PCM", "-c:a pcm_s24le", "5.1"),
    Case("w64", "float", "-c:a pcm_f32le"),
    Case("w64", "G.711", "sndfile ULAW"),
    Case("au", "PCM", "sox -b 16"),
    Case("au", "float", "-c:a pcm_f64be"),
    Case("au", "G.711", "-c:a pcm_mulaw", "mono", 8000),
    Case("sph", "PCM", "sox -b 16"),
    Case("sph", "G.711", "sox -e mu-law", "mono", 8000),
]
WITH_FFMPEG = [
    Case("aiff", "ADPCM", "-c:a adpcm_ima_qt"),
    Case("oga", "FLAC", "-c:a flac", "5.1"),
    Case("opus", "Opus", "-b:a 64k -vbr off"),
    Case("opus", "Opus", "-mapping_family 255", "6 discrete"),
    Case("caf", "ALAC", "-c:a alac"),
    Case("w64", "ADPCM", "sndfile MS_ADPCM", "mono", 8000),
    Case("mp4", "AAC", "-use_editlist 0"),
    Case("mp4", "AC-3", "-c:a ac3", "5.1(side)"),
    Case("mp4", "E-AC-3", "-c:a eac3"),
    Case("mp4", "Opus", "-c:a libopus"),
    Case("mp4", "FLAC", "-c:a flac -sample_fmt s16 -strict experimental"),
    Case("m4a", "AAC", "-b:a 64k", "mono", 44100),
    Case("m4a", "AAC", "", "5.1"),
    Case("m4a", "ALAC", "-c:a alac -sample_fmt s16p"),
    Case("m4a", "ALAC", "-c:a alac", "7.1(wide)"),
    Case("mov", "AAC", "", "quad"),
    Case("mov", "PCM", "-c:a pcm_s24be", "5.1"),
    Case("mov", "float", "-c:a pcm_f32le", "4 discrete"),
    Case("mkv", "AAC", "-c:a aac"),
    Case("mkv", "AC-3", "-c:a ac3", "5.1(side)"),
    Case("mkv", "Vorbis", "-c:a libvorbis"),
    Case("mka", "FLAC", "-c:a flac", "6.1"),
    Case("mka", "PCM", "-c:a pcm_s24le", "10 discrete"),
    Case("mka", "MP3", "-c:a libmp3lame"),
    Case("webm", "Opus", "-mapping_family 1", "6.1"),
    Case("webm", "Vorbis", "-c:a libvorbis", "stereo", 44100),
    Case("mts", "AC-3", "-c:a ac3"),
    Case("avi", "PCM", "-c:a pcm_s16le"),
    Case("tta", "TTA", "-sample_fmt s16"),
    Case("aac", "AAC"),
    Case("ac3", "AC-3"),
    Case("mp2", "MP2"),
    Case("wv", "WavPack", "-sample_fmt s16p"),
]
MATRIX = BUILT_IN + WITH_FFMPEG


def table():
    lines = ["| Format | Extensions | Codecs | With FFmpeg |", "|---|---|---|---|"]
    for name, row in FORMATS.items():
        suffixes = row.suffixes.split()
        own, more = (
            list(dict.fromkeys(case.codec for case in cases if f".{case.suffix}" in suffixes))
            for cases in (BUILT_IN, WITH_FFMPEG)
        )
        if name != "RAW":
            assert own or more, f"{name} has no case"
            cells = (" ".join(suffixes), ", ".join(own), ", ".join(c for c in more if c not in own))
            lines.append("| {} | `{}` | {} | {} |".format(name, *cells).replace("|  |", "| |"))
    return "\n".join(lines)


def test_the_table_in_the_docs_is_that_of_the_matrix():
    assert f"\n{table()}\n\n" in (ROOT / "docs/formats.md").read_text(encoding="utf-8")


def made(folder, case):
    # FFmpeg decodes Vorbis a little short if all of it is in one page, which holds a second.
    frames = 60_001 if case.codec == "Vorbis" else 30_001
    return make(folder / f"a.{case.suffix}", case.recipe, case.layout, frames, case.rate)


def assert_same_kind_and_right(path, codec):
    target, report = filter_beside(path)
    (before, size), (after, new_size) = kind(path), kind(target)
    assert after == before
    lossy_error = 0.35 if codec == "Vorbis" else 0.2  # libvorbis is coarse in the LFE.
    result, wanted = decode(target)[0], expected(path)
    wanted = without_padding(wanted, result) if before[0].startswith("mov") else wanted
    assert_close(result, wanted, LOSSLESS.get(codec, lossy_error))
    assert codec in LOSSLESS or 0.85 < new_size / size < 1.15
    return report


@pytest.mark.parametrize("case", slow_but(BUILT_IN, 0, 5, 7, 11, 13, 14, 18, 21, 24, 27), ids=str)
@pytest.mark.slow
def test_a_built_in_format_needs_no_ffmpeg(tmp_path, without_ffmpeg, case):
    path = made(tmp_path, case)
    # FFmpeg rounds two codecs differently, and decodes the padding after a WAV's last frame.
    tolerance = {"Opus": 1e-3, "ADPCM": 5e-3}.get(case.codec, 2e-5)
    frames = 30_001 if case.suffix == "wav" else None
    assert not assert_read_right(path, tolerance, frames).damaged
    assert other_warnings(assert_same_kind_and_right(path, case.codec)) == []


@pytest.mark.parametrize("case", slow_but(WITH_FFMPEG, 11), ids=str)
def test_a_whole_file_comes_back_as_the_same_kind(tmp_path, case):
    assert other_warnings(assert_same_kind_and_right(made(tmp_path, case), case.codec)) == []


@pytest.mark.parametrize(
    "recipe",
    slow_but(
        [
            "-f flac",
            "-f au",
            "-f caf",
            "-f mp3",
            "-f opus",
            "-f webm",
            "-f mp4 -movflags frag_keyframe+empty_moov",
        ],
        0,
    ),
)
def test_a_file_written_to_a_pipe_is_read_whole(tmp_path, recipe):
    (tmp_path / "a").write_bytes(ffmpeg(*raw_input(tmp_path), *recipe.split(), "-"))
    report = assert_read_right(tmp_path / "a")
    assert (report.frames >= 30_001, report.warnings) == (True, ())


@pytest.mark.slow
@pytest.mark.parametrize("muxer", ["aiff", "w64"])
def test_so_is_one_that_ffmpeg_cannot_read_back(tmp_path, muxer):
    (tmp_path / "piped").write_bytes(ffmpeg(*raw_input(tmp_path), "-f", muxer, "-"))
    target, _ = filter_beside(tmp_path / "piped", ".wav")
    # FFmpeg takes the padding of a whole Wave64 for audio.
    assert_close(decode(target)[0], expected(make(tmp_path / f"whole.{muxer}"))[:30_001], 2e-4)


UNFINISHED = [
    Case("m4a", "AAC", "-movflags +faststart"),
    Case("mkv", "AAC", "-c:a aac"),
    Case("webm", "Opus"),
    Case("ogg", "Vorbis"),
    Case("opus", "Opus"),
    Case("mp3", "MP3"),
    Case("aac", "AAC"),
    Case("caf", "PCM"),
]


@pytest.mark.parametrize("case", slow_but([*UNFINISHED, Case("flac", "FLAC")], 0), ids=str)
def test_a_file_cut_with_stream_copy_keeps_its_length(tmp_path, case):
    whole, path = (
        make(tmp_path / f"a.{case.suffix}", case.recipe, frames=120_000),
        tmp_path / f"b.{case.suffix}",
    )
    command = ["ffmpeg", "-v", "quiet", "-ss", "0.53", "-i", whole, "-t", "1.5", "-c", "copy", path]
    subprocess.run(command, check=True)
    assert_close(decode(filter_beside(path)[0])[0], expected(path), LOSSLESS.get(case.codec, 0.2))


@pytest.mark.parametrize("case", slow_but(UNFINISHED, 5), ids=str)
def test_what_a_killed_writer_left_is_filtered_with_a_warning(tmp_path, case):
    path = make(tmp_path / f"a.{case.suffix}", case.recipe, frames=120_000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    report = assert_read_right(path)
    assert report.damaged
    assert "truncated" in report.warnings[0]


@pytest.mark.parametrize(
    ("suffix", "cause"), [("m4a", "unfinished or truncated: its index"), ("flac", "truncated")]
)
def test_or_it_is_refused_with_the_cause(tmp_path, suffix, cause):
    (tmp_path / "out").mkdir()
    path = make(tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(FileError, match=cause):
        process_file(path, tmp_path / "out/a.wav", HIGHPASS)
    assert names(tmp_path / "out") == []


@pytest.mark.parametrize(
    ("name", "recipe"),
    slow_but([("a.wma", ""), ("a.voc", "sox -b 16"), ("a.wav", "-c:a libmp3lame")], 0),
)
def test_other_formats_can_be_inputs(tmp_path, name, recipe):
    assert not assert_read_right(make(tmp_path / name, recipe)).damaged


if __name__ == "__main__":
    print(table())
