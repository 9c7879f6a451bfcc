"""A ledger of format version 1. Release 0.1.0 wrote `written_by_0_1`: never regenerate it."""

import json
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
import soundfile

from streamfilt import FileError
from tests.batch.folders import (
    add_a_tag,
    append_audio,
    assert_filtered,
    contents,
    edit_keeping_times,
    names,
    new_take,
    reports_of,
    samples,
    versions,
    written_by,
)

PIPELINE = "pipeline.toml"


def change_ledger(statement, *values):
    with closing(sqlite3.connect("pipeline.ledger")) as database, database:
        database.execute(statement, values)


def copy_project(*, with_tracks=False):
    shutil.copytree(Path(__file__).parent / "written_by_0_1", ".", dirs_exist_ok=True)
    for name, mtime_ns in json.loads(Path("times.json").read_text()).items():
        os.utime(name, ns=(mtime_ns, mtime_ns))  # Git keeps no times.
    if not with_tracks:
        os.remove("field/c.mka")  # FFmpeg is slow to start.


@pytest.fixture(
    params=["moved to another disk", pytest.param("in its place", marks=pytest.mark.posix)]
)
def project(request):
    copy_project()
    for name in ("a", "b") if request.param == "in its place" else ():
        for source, target in ("card/%s.wav", "archive"), ("archive/%s.flac", "previews"):
            status = os.stat(source % name)
            inode, key = f"{status.st_ino}:{status.st_ctime_ns}", f"{target}/{name}.flac".encode()
            change_ledger("UPDATE outputs SET source_inode = ? WHERE target = ?", inode, key)


def set_cutoff(cutoff_hz):
    Path(PIPELINE).write_text(Path(PIPELINE).read_text().replace("= 80", f"= {cutoff_hz}"))


def test_nothing_is_done_again_and_a_dry_run_leaves_the_old_format(project):
    before = contents(".")
    assert written_by(PIPELINE, dry_run=True) == {}
    assert contents(".") == before
    files = {name: v for name, v in versions(".").items() if name != "pipeline.ledger"}
    assert written_by(PIPELINE) == written_by(PIPELINE) == {}
    assert files.items() < versions(".").items()
    with closing(sqlite3.connect("pipeline.ledger")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)


@pytest.mark.parametrize("rerun_first", [False, True])
def test_new_settings_replace_the_outputs_and_leave_files_in_place_alone(project, rerun_first):
    field = contents("field")
    if rerun_first:
        written_by(PIPELINE)
    set_cutoff(120)
    assert len(written_by(PIPELINE)) == 4
    assert names("archive") == names("previews") == ["a.flac", "b.flac"]
    assert_filtered("archive/a.flac", samples("card/a.wav"), 120)
    assert contents("field") == field


@pytest.mark.parametrize("rerun_first", [False, True])
def test_the_next_card_keeps_what_the_old_release_archived(project, rerun_first):
    earlier = contents("archive")["a.flac"]
    if rerun_first:
        written_by(PIPELINE)
    new_take("card/a.wav", 9, 400)
    written_by(PIPELINE)
    assert contents("archive")["a.1.flac"] == earlier
    assert names("archive") == names("previews") == ["a.1.flac", "a.flac", "b.flac"]


def test_after_one_run_the_content_decides(project):
    written_by(PIPELINE)
    append_audio("card/a.wav")
    append_audio("field/a.wav")
    edit_keeping_times("previews/b.flac")
    before = contents("field"), contents("previews")["b.flac"]
    set_cutoff(120)
    failed = {Path(report.target).as_posix() for report in reports_of(PIPELINE) if report.error}
    assert failed == {"field/a.wav", "previews/b.flac"}
    assert (contents("field"), contents("previews")["b.flac"]) == before
    assert names("archive") == ["a.flac", "b.flac"]


def test_a_file_in_place_that_was_moved_and_retagged_before_the_upgrade_is_known(project):
    add_a_tag("field/a.wav")
    os.renames("field/a.wav", "field/owls/a.wav")
    assert written_by(PIPELINE) == {}


@pytest.mark.parametrize("was_written", [False, True])
def test_an_output_of_a_killed_run_is_ours(project, was_written):
    mtime_ns = os.stat("archive/a.flac").st_mtime_ns
    statement = "UPDATE outputs SET claim = ?, stamp = NULL WHERE target = ?"
    change_ledger(statement, str(mtime_ns), b"archive/a.flac")
    if not was_written:
        os.remove("archive/a.flac")
    set_cutoff(120)
    written_by(PIPELINE)
    assert names("archive") == ["a.flac", "b.flac"]
    assert_filtered("archive/a.flac", samples("card/a.wav"), 120)


def test_a_copy_without_times_goes_on_and_keeps_what_it_cannot_be_sure_of():
    copy_project()
    for name in names("."):
        os.utime(name)
    earlier = contents("archive")["a.flac"]
    set_cutoff(120)
    written_by(PIPELINE)
    assert_filtered("archive/a.flac", samples("card/a.wav"), 120)
    assert contents("archive")["a.1.flac"] == earlier
    assert written_by(PIPELINE) == {}


def test_outputs_are_found_after_the_project_moved_away_from_them():
    copy_project()
    change_ledger("UPDATE outputs SET target = CAST('../old/' || target AS BLOB)")
    set_cutoff(120)
    written_by(PIPELINE)
    assert names("archive") == ["a.flac", "b.flac"]


@pytest.mark.slow
@pytest.mark.needs("ffmpeg")
def test_a_silent_first_track_is_neither_filtered_twice_nor_skipped_in_silence():
    copy_project(with_tracks=True)
    soundfile.write("silence.wav", [0.0] * 400, 48000)
    inputs = ["-i", "silence.wav", "-i", "card/a.wav", "-map", "0", "-map", "1"]
    subprocess.run(["ffmpeg", "-v", "error", *inputs, "-c", "copy", "field/d.mka"], check=True)
    before = contents("field")
    (error,) = (report.error for report in reports_of(PIPELINE) if report.error)
    assert "d.mka: its first track is silent" in error
    assert contents("field") == before


@pytest.mark.parametrize("had_records", [False, True])
def test_a_new_ledger_that_a_full_disk_cut_short_is_made_again(had_records):
    copy_project()
    data = Path("pipeline.ledger").read_bytes()[:8192]
    changes = data[24:28] if had_records else b"\0\0\0\5"  # As in a ledger that was never used.
    Path("pipeline.ledger").write_bytes(data[:24] + changes + data[28:])
    if had_records:
        with pytest.raises(FileError, match="damaged"):
            reports_of(PIPELINE)
    else:
        assert written_by(PIPELINE, overwrite=True)
