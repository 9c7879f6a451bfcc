"""The ledger: a rerun does only what changed, and no file is filtered twice or wrongly replaced."""

import errno
import io
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt import FileError, Highpass, UsageError, process_batch
from streamfilt.batch.pipeline import run_pipeline
from streamfilt.files.job import FileJob
from tests.batch.folders import (
    IN_PLACE,
    TO_OUT,
    add_a_tag,
    assert_filtered,
    contents,
    edit_keeping_times,
    first_run,
    names,
    posix,
    record,
    replace_keeping_times,
    reports_of,
    samples,
    versions,
    write_pipeline,
    written_by,
)
from tests.support import streamfilt

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda: None, {}),
        (lambda: os.remove("in/a.wav"), {}),
        (lambda: record("in/c.wav"), {"out/c.wav": "new"}),
        (lambda: record("in/a.wav", frames=3000), {"out/a.wav": "the source changed"}),
        (lambda: edit_keeping_times("in/a.wav"), {"out/a.wav": "the source changed"}),
        (lambda: replace_keeping_times("in/a.wav"), {"out/a.wav": "the source changed"}),
        (lambda: os.remove("out/b.wav"), {"out/b.wav": "the output is missing"}),
        (lambda: os.truncate("out/b.wav", 0), {"out/b.wav": "the output is missing"}),
        (lambda: write_pipeline(TO_OUT | {"stages": [{"cutoff_hz": "80 Hz"}]}, cutoff_hz=9), {}),
    ],
)
def test_a_rerun_writes_only_what_changed(change, expected):
    first_run(TO_OUT)
    change()
    before = versions("out")
    assert written_by() == expected
    after = versions("out")
    written = {f"out/{name}" for name in after if after[name] != before.get(name)}
    assert written - {"out/a.1.wav"} == expected.keys()
    for name in names("in"):
        assert_filtered(f"out/{name}", samples(f"in/{name}"))
    assert written_by() == {}


@pytest.mark.parametrize(
    "setting",
    [{"preset": "wind"}, {"output": {"encoding": "pcm24"}}, {"loop": True}, {"keep_times": True}],
)
def test_other_settings_redo_every_output(setting):
    first_run(TO_OUT)
    write_pipeline(TO_OUT | setting)
    assert written_by() == dict.fromkeys(["out/a.wav", "out/b.wav"], "the settings changed")


def test_a_file_that_the_ledger_did_not_write_is_never_replaced():
    first_run(TO_OUT)
    record("in/c.wav", "out/c.wav")
    Path("out/a.wav").write_bytes(b"mastered by hand")
    record("out/b.wav")  # This one has the size of our output.
    before = contents("out")
    reports = []
    assert run_pipeline("pipeline.json", on_report=reports.append).failed == 1
    assert sum("changed by something else" in "".join(r.warnings) for r in reports) == 2
    write_pipeline(TO_OUT, cutoff_hz=90)
    for _ in range(2):
        failures = run_pipeline("pipeline.json").failures
        assert ["not known to be streamfilt's" in f.error for f in failures] == [True] * 3
    assert contents("out") == before


def test_a_file_that_appears_during_the_work_is_not_replaced(monkeypatch):
    def run(job, real=FileJob.run):
        Path(job.target).write_bytes(b"precious")
        return real(job)

    first_run(TO_OUT)
    write_pipeline(TO_OUT, cutoff_hz=90)
    monkeypatch.setattr(FileJob, "run", run)
    assert run_pipeline("pipeline.json").failed == 2
    assert set(contents("out").values()) == {b"precious"}


def test_a_copy_of_the_source_is_not_taken_for_an_unfinished_output(monkeypatch):
    record("in/a.wav", "out/other.wav")
    write_pipeline(TO_OUT | {"keep_times": True})
    with monkeypatch.context() as patch:
        patch.setattr(FileJob, "run", None)
        assert run_pipeline("pipeline.json").failed == 1
    shutil.copy2("in/a.wav", "out/a.wav")
    assert run_pipeline("pipeline.json").failed == 1
    assert contents("out")["a.wav"] == contents("in")["a.wav"]


def test_overwrite_and_skip_existing_apply_only_to_files_that_the_ledger_did_not_write():
    def counts(**options):
        summary = process_batch("in", "out", Highpass(cutoff_hz=80), ledger="ledger", **options)
        return summary.filtered, summary.skipped, summary.failed

    record("in/a.wav", "in/b.wav", "out/b.wav")
    assert counts() == (1, 0, 1)
    assert counts(skip_existing=True) == (0, 2, 0)
    assert counts(overwrite=True) == (1, 1, 0)
    assert_filtered("out/b.wav", samples("in/b.wav"))


@pytest.mark.parametrize("copy", [shutil.copy2, shutil.copy])
def test_a_copied_folder_is_up_to_date_with_or_without_its_times(copy):
    record("here/in/a.wav")
    write_pipeline(TO_OUT, path="here/pipeline.json")
    written_by("here/pipeline.json")
    shutil.copytree("here", "far/away", copy_function=copy)
    assert written_by("far/away/pipeline.json") == {}
    assert contents("far/away/out") == contents("here/out")


def swap_names():
    for old, new in ("a", "x"), ("b", "a"), ("x", "b"):
        os.rename(f"in/{old}.wav", f"in/{new}.wav")


@pytest.mark.parametrize("keep_times", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda: os.renames("in/a.wav", "in/owls/tawny.wav"),
        lambda: os.rename("in/c.flac", "in/d.flac"),
        lambda: shutil.copy("in/a.wav", "in/copy.wav"),
        lambda: os.utime("in/a.wav", (1, 1)),
        lambda: add_a_tag("in/a.wav"),
        lambda: os.chdir(shutil.copytree(".", "moved", copy_function=shutil.copy)),
        swap_names,
    ],
)
def test_a_file_filtered_in_place_is_known_whatever_happens_to_it(change, keep_times):
    first_run(IN_PLACE | {"keep_times": keep_times}, ["in/a.wav", "in/b.wav", "in/c.flac"])
    change()
    before = versions("in")
    assert written_by(dry_run=True) == written_by() == written_by() == {}
    assert versions("in") == before


def test_an_original_that_comes_back_is_filtered_again():
    first_run(IN_PLACE | {"keep_times": True})
    status = os.stat("in/a.wav")
    record("in/a.wav")
    os.utime("in/a.wav", ns=(status.st_atime_ns, status.st_mtime_ns))
    original = samples("in/a.wav")
    assert written_by() == {"in/a.wav": "new"}
    assert_filtered("in/a.wav", original)


def test_a_click_is_not_taken_for_the_silence_that_was_filtered_before():
    os.mkdir("in")
    soundfile.write("in/silence.wav", np.zeros(2000), 48000)
    write_pipeline(IN_PLACE)
    written_by()
    soundfile.write("in/click.wav", 0.5 * (np.arange(2000) == 1001), 48000)
    assert written_by() == {"in/click.wav": "new"}


def test_a_renamed_pipeline_does_not_start_again_without_its_ledger():
    first_run(IN_PLACE)
    os.rename("pipeline.json", "clean.json")
    with pytest.raises(UsageError, match=r"pipeline\.ledger has no config.* to clean\.ledger"):
        run_pipeline("clean.json")
    os.rename("pipeline.ledger", "clean.ledger")
    assert written_by("clean.json") == {}
    record("other/a.wav")
    write_pipeline(IN_PLACE | {"from": "other"})  # A second pipeline in the folder is no rename.
    assert written_by() == {"other/a.wav": "new"}


def test_a_dry_run_in_place_goes_on_after_a_file_that_cannot_be_read():
    first_run(IN_PLACE)
    Path("in/a-bad.wav").touch()
    summary = run_pipeline("pipeline.json", dry_run=True)
    assert [posix(report.error) for report in summary.failures] == ["in/a-bad.wav: is empty"]
    assert summary.skipped == 2


@pytest.mark.slow
@pytest.mark.needs("ffmpeg")
@pytest.mark.parametrize("job", [TO_OUT, IN_PLACE])
def test_a_video_without_audio_is_no_work_for_a_rerun_until_it_changes(job):
    def film(*flags):
        command = ["ffmpeg", "-v", "error", "-y", "-f", "lavfi", "-i", "color=s=16x16:d=0.1"]
        subprocess.run([*command, *flags, "in/film.mov"], check=True)

    first_run(job)
    film()
    assert written_by() == written_by(dry_run=True) == {}
    record("sound.wav")
    film("-i", "sound.wav", "-c:a", "pcm_s16le")
    assert [Path(target).name for target in written_by()] == ["film.mov"]


def test_new_settings_in_place_leave_finished_files_alone_and_say_why():
    first_run(IN_PLACE)
    os.rename("in/b.wav", "in/renamed.wav")
    before, warnings = contents("in"), []
    record("in/c.wav")
    original = samples("in/c.wav")
    write_pipeline(IN_PLACE, cutoff_hz=200)
    assert written_by(on_warning=warnings.append) == {"in/c.wav": "new"}
    assert before.items() <= contents("in").items()
    assert_filtered("in/c.wav", original, 200)
    (warning,) = warnings
    assert warning.startswith("job 1: 2 files were already filtered in place with other settings")
    assert "the originals are gone" in warning


def killed_copies():
    subprocess.run([sys.executable, HERE / "kill_points.py", "template"], check=True)
    folders = sorted(Path().glob("killed-*"))
    assert len(folders) >= 12
    return folders


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("keep_times", [False, True])
def test_wherever_kill_9_strikes_a_file_in_place_is_filtered_exactly_once(keep_times):
    record("template/in/a.wav", "template/in/b.wav")
    write_pipeline(IN_PLACE | {"keep_times": keep_times}, path="template/pipeline.json")
    remaining = set()
    for folder in killed_copies():
        os.rename(folder / "in/a.wav", folder / "in/renamed.wav")
        remaining.add(len(written_by(folder / "pipeline.json")))
        assert names(folder / "in") == ["b.wav", "renamed.wav"]
        assert_filtered(folder / "in/renamed.wav", samples("template/in/a.wav"))
        assert_filtered(folder / "in/b.wav", samples("template/in/b.wav"))
    assert remaining == {0, 1, 2}


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("keep_times", [False, True])
def test_wherever_kill_9_strikes_the_next_run_owns_and_finishes_the_outputs(keep_times):
    job = TO_OUT | {"keep_times": keep_times}
    record("template/in/old.wav")
    write_pipeline(job, cutoff_hz=40, path="template/pipeline.json")
    written_by("template/pipeline.json")
    record("template/in/new.wav")
    write_pipeline(job, path="template/pipeline.json")
    for killed in killed_copies():
        for cutoff_hz in 40, 80, 200:  # The old settings, those of the killed run, and others.
            folder = shutil.copytree(killed, Path(f"{cutoff_hz}-{killed}"))
            write_pipeline(job, cutoff_hz=cutoff_hz, path=folder / "pipeline.json")
            written_by(folder / "pipeline.json")
            assert names(folder / "out") == ["new.wav", "old.wav"]
            for name in names(folder / "out"):
                assert_filtered(folder / "out" / name, samples(folder / "in" / name), cutoff_hz)


@pytest.mark.posix
def test_a_second_run_at_the_same_time_is_refused():
    def start_another(_report):
        others.append(streamfilt("run", "link.json"))

    others = []
    record("in/a.wav")
    write_pipeline({"from": ".", "to": "out", "copy_others": True, "exclude": "*.json"})
    os.symlink("pipeline.json", "link.json")
    run_pipeline("pipeline.json", on_report=start_another)
    (other,) = others
    assert other.returncode == 1
    assert other.stderr.startswith("error: another run is already using the ledger")


@pytest.mark.posix
def test_no_file_is_replaced_once_the_ledger_is_gone(monkeypatch):
    def run(job, real=FileJob.run):
        Path("pipeline.ledger").unlink(missing_ok=True)
        return real(job)

    record("in/a.wav", "in/b.wav")
    write_pipeline(IN_PLACE)
    before = contents("in")
    monkeypatch.setattr(FileJob, "run", run)
    with pytest.raises(FileError, match="deleted or replaced during the run"):
        run_pipeline("pipeline.json")
    assert contents("in") == before


def damaged_versions(data):
    yield from (b"", b"not a database", data[:100], data[:-4096], data[:-100], bytes(len(data)))
    for page in range(0, len(data), 4096):
        yield data[:page] + bytes(4096) + data[page + 4096 :]
    # One bit of the schema, of a fingerprint in the table, and of one in the index.
    for at in data.index(b"fingerprint TEXT"), data.index(b"audio:", 4096), data.rindex(b"audio:"):
        yield data[: at + 7] + bytes([data[at + 7] ^ 1]) + data[at + 8 :]


def test_a_damaged_ledger_stops_the_run_before_any_file_is_touched():
    first_run(IN_PLACE)
    record("in/new.wav")
    before, ledger = versions("in"), Path("pipeline.ledger")
    for data in damaged_versions(ledger.read_bytes()):
        ledger.write_bytes(data)
        with pytest.raises(FileError, match=r"the ledger pipeline\.ledger is damaged .*backup"):
            run_pipeline("pipeline.json")
        assert (versions("in"), ledger.read_bytes()) == (before, data)


@pytest.mark.parametrize(
    ("pragma", "message"),
    [("user_version = 3", "format version 3.*upgrade"), ("application_id = 0", "not a streamfilt")],
)
def test_a_newer_ledger_or_another_database_is_refused(pragma, message):
    first_run(IN_PLACE)
    with closing(sqlite3.connect("pipeline.ledger")) as database:
        database.execute(f"PRAGMA {pragma}")
    with pytest.raises(FileError, match=message):
        run_pipeline("pipeline.json")


@pytest.mark.parametrize("folder", ["version1", "version2"])
def test_a_ledger_of_each_format_version_is_still_understood(folder):
    """Each folder is a frozen run. Never regenerate it."""
    shutil.copytree(HERE / folder, "project")
    for name in names("project"):
        os.utime(f"project/{name}", (1_700_000_000, 1_700_000_000))  # Git keeps no times.
    for _ in range(2):
        reports, warnings = [], []
        run_pipeline("project/pipeline.toml", on_report=reports.append, on_warning=warnings.append)
        assert ([report.reason for report in reports], warnings) == (["up to date"] * 7, [])
    assert {report.version for report in reports} == {f"0.{folder[-1]}.0"}
    (field,) = (report for report in reports if report.source.endswith("a.wav"))
    assert field.config.stages == (Highpass(cutoff_hz=80),)


@pytest.mark.posix
def test_a_first_run_on_a_full_disk_leaves_no_damaged_ledger(monkeypatch):
    class EightKilobytesFree(io.FileIO):
        def write(self, data):
            if self.tell() >= 8192:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data[: 8192 - self.tell()])

    record("in/a.wav")
    write_pipeline(TO_OUT)
    with monkeypatch.context() as patch:
        patch.setattr("streamfilt.files.staging.FileIO", EightKilobytesFree)
        with pytest.raises(FileError, match=r"cannot use the ledger .* No space left"):
            run_pipeline("pipeline.json")
    assert written_by() == {"out/a.wav": "new"}


@pytest.mark.posix
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/locks")
def test_the_ledger_takes_one_lock_and_never_changes_it_as_smb_requires():
    """SQLite's usual locks begin at byte 2**30, and turn a read lock into a write lock."""

    def note_locks(_report):
        lines = (line.split() for line in Path("/proc/locks").read_text().splitlines())
        inode = os.stat("pipeline.ledger").st_ino
        locks.extend((f[3], int(f[6]) - 2**30) for f in lines if f[5].endswith(f":{inode}"))

    locks = []
    record("in/a.wav")
    write_pipeline(TO_OUT)
    run_pipeline("pipeline.json", on_report=note_locks)
    assert locks == [("WRITE", 2)]


@pytest.mark.parametrize("job", [TO_OUT | {"format": "flac"}, IN_PLACE])
def test_a_file_with_no_audio_says_so_and_does_not_fail_every_rerun(job):
    record("in/stopped.wav", frames=0)
    Path("in/empty.wav").touch()
    write_pipeline(job)
    first = {Path(report.source).name: report for report in reports_of()}
    assert first["empty.wav"].error.endswith("is empty")
    assert "holds no audio" in first["stopped.wav"].warnings[0]
    again = {Path(report.source).name: report for report in reports_of()}
    assert [report.error for report in again.values()] == [None, None]
    assert again["empty.wav"].warnings == ("skipped, since it is empty",)
    record("in/stopped.wav", "in/empty.wav")
    assert len(written_by()) == 2
