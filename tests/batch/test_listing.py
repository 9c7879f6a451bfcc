"""Which files a batch takes, and what their outputs are called."""

import glob
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import soundfile

from streamfilt import FileError, Highpass, UsageError, process_batch
from streamfilt.batch.listing import Listing
from streamfilt.batch.options import Selection
from streamfilt.batch.patterns import expand_patterns
from tests.batch.folders import assert_filtered, contents, names, posix, record, samples

STAGE = Highpass(cutoff_hz=80)
TREE = ["a.wav", "b.flac", "day1/a.wav", "day1/x/a.wav", "day2/c.wav", "day2/rejects/d.wav"]


def listed(*inputs, **selection):
    return sorted(
        posix(task.source) for task in Listing(inputs, "out", print, Selection(**selection))
    )


@pytest.mark.parametrize(
    "pattern",
    ["in/*.wav", "in/**/*.wav", "in/day?/*.wav", "in/*/**/[ac].*", "**/rejects/*", "in/**/x/**/a*"],
)
def test_a_pattern_takes_the_files_that_glob_finds(pattern):
    record(*(f"in/{name}" for name in [*TREE, ".hidden.wav", ".git/a.wav"]))
    assert listed(pattern) == sorted(map(posix, glob.glob(pattern, recursive=True))) != []


@pytest.mark.parametrize(
    ("pattern", "outputs"),
    [
        ("in/*.wav", ["a.wav"]),
        ("in/**/a.wav", ["a.wav", "day1/a.wav", "day1/x/a.wav"]),
        ("in/*2", ["day2/c.wav", "day2/rejects/d.wav"]),
    ],
)
def test_a_pattern_keeps_the_folders_from_its_first_wildcard_on(pattern, outputs):
    record(*(f"in/{name}" for name in TREE))
    process_batch(pattern, "out", STAGE)
    assert names("out") == outputs


def test_a_name_that_exists_is_not_a_pattern():
    record("[live]/take[1].wav", "[live]/take1.wav", "l/take1.wav")
    assert listed("[live]/take[1].wav") == ["[live]/take[1].wav"]
    assert listed("[live]/*1.wav") == ["[live]/take1.wav"]
    names_given = ["[live]/*1.wav", "l/take[1].wav", "*.toml"]
    assert list(map(posix, expand_patterns(names_given))) == [
        "[live]/take1.wav",
        "l/take1.wav",
        "*.toml",
    ]


def test_a_pattern_without_a_match_is_a_failure():
    record("a.wav")
    with pytest.raises(FileError, match=r"no audio files in \*\.flac"):
        process_batch("*.flac", "out", STAGE)
    summary = process_batch(["*.wav", "*.flac"], "out", STAGE)
    assert (summary.filtered, [report.source for report in summary.failures]) == (1, ["*.flac"])


@pytest.mark.parametrize(
    "pattern",
    ["**/rejects/**", "rejects", "d.*", "day2/rejects", "in/day2/rej*", "{}/top/in/*/rejects"],
)
def test_exclude_counts_from_the_base_or_the_input_and_a_bare_name_matches_anywhere(pattern):
    record(*(f"top/in/{name}" for name in TREE))
    kept = listed("top/in", exclude=(pattern.format(os.getcwd()),), base="top")
    assert kept == [f"top/in/{name}" for name in TREE[:-1]]


def test_format_converts_audio_and_copy_others_copies_the_rest_with_their_times():
    record("in/a.WAV", "in/day/b.aiff")
    for name in ("day/notes.txt", "._a.WAV", ".DS_Store"):
        Path("in", name).write_text("wind from the north")
    for number, name in enumerate(["a.WAV", "day/b.aiff", "day/notes.txt"], 1):
        os.utime(f"in/{name}", ns=(0, number * 10**18))
    options = {"format": ".FLAC", "copy_others": True, "keep_times": True, "ledger": "in/ledger"}
    for expected in (2, 1, 0), (0, 0, 3):
        summary = process_batch("in", "out", STAGE, **options)
        assert (summary.filtered, summary.copied, summary.skipped) == expected
    assert names("out") == ["a.flac", "day/b.flac", "day/notes.txt"]
    assert [os.stat(f"out/{name}").st_mtime_ns / 10**18 for name in names("out")] == [1, 2, 3]
    assert soundfile.info("out/day/b.flac").format == "FLAC"
    assert_filtered("out/a.flac", samples("in/a.WAV"))
    assert contents("out")["day/notes.txt"] == b"wind from the north"


def test_two_formats_of_one_name_cannot_become_one_file():
    record("in/a.wav", "in/a.aiff")
    with pytest.raises(UsageError, match=r"both be written to out.a\.flac; rename"):
        process_batch("in", "out", STAGE, format="flac")


@pytest.mark.parametrize(
    ("separator", "encoding"),
    [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16"), ("\0", "utf-8")],
)
def test_a_list_of_files_keeps_their_folders_however_it_was_saved(separator, encoding):
    record("a/x.wav", "b/ü x.wav", "b/[1].wav", "b/not listed.wav")
    lines = ["./a/x.wav", "", "b", os.path.abspath("b/ü x.wav"), "b/[1].wav", "a/x.wav", ""]
    Path("list").write_bytes(separator.join(lines).encode(encoding))
    warnings = []
    summary = process_batch([], "out", STAGE, files_from="list", on_warning=warnings.append)
    assert (summary.failed, names("out")) == (0, ["a/x.wav", "b/[1].wav", "b/ü x.wav"])
    assert warnings == ["--files-from takes only files; skipped 1 folder"]


def test_a_listed_file_above_the_current_folder_stays_inside_the_output(tmp_path, monkeypatch):
    record("above/x.wav", "here/y.wav")
    monkeypatch.chdir("here")
    process_batch([], "out", STAGE, files_from=["../above/x.wav"])
    assert names("out") == ["/".join((tmp_path / "above/x.wav").parts[1:])]


@pytest.mark.posix
def test_a_windows_junction_is_not_followed(monkeypatch):
    class Junction:
        """As Python 3.11 shows one: a folder that is not a link, but has a reparse tag."""

        name, path = "junction", "in/junction"

        def is_symlink(self):
            return False

        def is_dir(self, follow_symlinks=True):
            return True

        def stat(self, follow_symlinks=True):
            return SimpleNamespace(st_reparse_tag=0 if follow_symlinks else 0xA0000003)

    @contextmanager
    def scandir(path, real=os.scandir):
        with real(path) as entries:
            yield [Junction() if entry.name == "junction" else entry for entry in entries]

    record("in/a.wav", "in/junction/b.wav")
    monkeypatch.setattr(os, "scandir", scandir)
    warnings = []
    assert [task.source for task in Listing(["in"], "out", warnings.append)] == ["in/a.wav"]
    assert warnings == ["in/junction: a link to a folder is not followed; name it as an input"]


@pytest.mark.slow
@pytest.mark.needs("ffmpeg")
def test_a_folder_takes_phone_files_and_skips_a_silent_film_with_a_warning():
    record("in/a.wav")
    for line in ("-i in/a.wav in/memo.m4a", "-f lavfi -i color=s=16x16:d=0.1 in/film.mp4"):
        subprocess.run(["ffmpeg", "-v", "error", *line.split()], check=True)
    reports = []
    summary = process_batch("in", "out", STAGE, on_report=reports.append)
    assert (summary.failed, summary.ignored, names("out")) == (0, 1, ["a.wav", "memo.m4a"])
    assert ["no audio track" in r.warnings[0] for r in reports if r.skipped] == [True]
    assert process_batch("in/film.mp4", "named", STAGE).failed == 1


@pytest.mark.slow
def test_without_ffmpeg_phone_files_are_skipped_with_one_warning(monkeypatch):
    record("in/a.wav")
    Path("in/memo.m4a").touch()
    Path("in/clip.MOV").touch()
    monkeypatch.setenv("PATH", "")
    warnings = []
    summary = process_batch("in", "out", STAGE, copy_others=True, on_warning=warnings.append)
    assert (summary.failed, summary.ignored, names("out")) == (0, 2, ["a.wav"])
    (warning,) = warnings
    assert warning.startswith("skipped 2 phone or camera files: reading them needs FFmpeg")
