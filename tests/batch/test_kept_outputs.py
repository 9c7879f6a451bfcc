"""An output is replaced only if it is ours, and is kept if it cannot be made again."""

import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt import Highpass, process_batch
from streamfilt.files.job import FileJob
from tests.batch.folders import (
    TO_OUT,
    add_a_tag,
    append_audio,
    assert_filtered,
    contents,
    edit_keeping_times,
    first_run,
    names,
    new_take,
    record,
    replace_keeping_times,
    reports_of,
    samples,
    versions,
    write_pipeline,
    written_by,
)
from tests.support import streamfilt

ARCHIVE = {"from": "card", "to": "archive", "format": "flac"}
PREVIEWS = {"from": "archive", "to": "previews", "stages": [{"cutoff_hz": 200}]}
HOUR_NS = 3600 * 10**9


@pytest.mark.parametrize("keep_times", [False, True])
@pytest.mark.parametrize("frames", [1000, 2000, 3000])
def test_the_next_card_takes_the_name_and_the_earlier_output_is_kept(frames, keep_times):
    write_pipeline(ARCHIVE | {"keep_times": keep_times}, PREVIEWS)
    takes = []
    for number in range(3):
        takes.append(new_take("card/ZOOM0001.WAV", number, frames if number else 2000))
        os.utime("card/ZOOM0001.WAV", (1e9, 1e9))  # The recorder has no clock.
        predicted, reports = reports_of(dry_run=True), reports_of()
        assert sorted(r[:2] for r in predicted) == sorted(r[:2] for r in reports)
        assert [r.kept for r in predicted if r.kept] == [r.kept for r in reports if r.kept]
    (warning,) = (text for report in reports for text in report.warnings)
    assert warning.endswith(f"is kept as {Path('archive/ZOOM0001.2.flac')}")
    expected = ["ZOOM0001.1.flac", "ZOOM0001.2.flac", "ZOOM0001.flac"]
    assert names("archive") == names("previews") == expected
    for name, take in zip(expected, takes, strict=True):
        assert_filtered(f"archive/{name}", take)
        assert_filtered(f"previews/{name}", samples(f"archive/{name}"), 200)
    assert written_by() == {}


def test_two_folders_that_take_turns_in_one_output_folder_keep_one_copy_of_each():
    record("one/a.wav", "two/a.wav")
    for folder in ["one", "two"] * 3:
        assert process_batch(folder, "out", Highpass(cutoff_hz=80), ledger="ledger").filtered == 1
    assert names("out") == ["a.1.wav", "a.2.wav", "a.wav"]
    assert_filtered("out/a.1.wav", samples("one/a.wav"))
    assert_filtered("out/a.wav", samples("two/a.wav"))


@pytest.mark.parametrize(("keys", "flags"), [({"overwrite": True}, []), ({}, ["--overwrite"])])
def test_overwrite_discards_the_earlier_output(keys, flags):
    write_pipeline(ARCHIVE | keys, PREVIEWS)
    for seed in 1, 2:
        take = new_take("card/a.wav", seed)
        assert streamfilt("run", "pipeline.json", *flags).returncode == 0
    assert names("archive") == names("previews") == ["a.flac"]
    assert_filtered("archive/a.flac", take)


@pytest.mark.parametrize("cutoff_hz", [80, 90])
@pytest.mark.parametrize("change", [append_audio, add_a_tag])
def test_an_output_that_can_be_made_again_is_simply_replaced(change, cutoff_hz):
    new_take("card/a.wav", 1)
    write_pipeline(ARCHIVE, PREVIEWS)
    written_by()
    change("card/a.wav")
    write_pipeline(ARCHIVE, PREVIEWS, cutoff_hz=cutoff_hz)
    assert "archive/a.flac" in written_by()
    assert names("archive") == names("previews") == ["a.flac"]
    assert_filtered("archive/a.flac", samples("card/a.wav"), cutoff_hz)


def test_a_preview_is_kept_once_it_is_the_only_copy():
    new_take("card/a.wav", 1)
    write_pipeline(ARCHIVE, PREVIEWS)
    written_by()
    only_copy = contents("previews")["a.flac"]
    os.remove("archive/a.flac")
    new_take("card/a.wav", 2)
    written_by()
    assert contents("previews")["a.1.flac"] == only_copy
    new_take("card/a.wav", 3)  # Now the archive has an a.1.flac, whose preview needs that name.
    written_by()
    assert names("previews") == ["a.1.1.flac", "a.1.flac", "a.flac"]
    assert contents("previews")["a.1.1.flac"] == only_copy


def test_the_notes_of_an_earlier_card_are_kept_unless_they_were_only_added_to():
    write_pipeline(TO_OUT | {"copy_others": True})
    os.mkdir("in")
    for text in "owl", "owl, twice", "fox":
        Path("in/notes.txt").write_text(text)
        written_by()
    assert contents("out") == {"notes.1.txt": b"owl, twice", "notes.txt": b"fox"}


def test_the_removed_audio_is_written_replaced_and_kept_with_its_output():
    def process(cutoff_hz, *flags):
        line = f"process in -o out --ledger ledger --cutoff {cutoff_hz}"
        assert streamfilt(*line.split(), *flags).returncode == 0
        return contents("gone")

    new_take("in/a.wav", 1)
    process(80)
    first, second = (process(hz, "--removed", "gone") for hz in (80, 200))
    assert list(first) == list(second) == names("out") == ["a.wav"]
    assert first != second
    new_take("in/a.wav", 2)
    assert process(200, "--removed", "gone")["a.1.wav"] == second["a.wav"]


def test_an_earlier_output_is_kept_on_a_disk_without_links(monkeypatch):
    def refuse(*_):
        raise PermissionError("as on exFAT")

    monkeypatch.setattr(os, "link", refuse)
    first_run(TO_OUT)
    before = contents("out")["a.wav"]
    new_take("in/a.wav", 1)
    written_by()
    assert contents("out")["a.1.wav"] == before


def test_a_card_that_is_swapped_just_before_its_job_loses_nothing(monkeypatch):
    def run(job, real=FileJob.run):
        new_take(job.source, 1)
        return real(job)

    first_run(TO_OUT, ["in/a.wav"])
    before = contents("out")["a.wav"]
    write_pipeline(TO_OUT, cutoff_hz=90)
    monkeypatch.setattr(FileJob, "run", run)
    written_by()
    assert contents("out")["a.1.wav"] == before


@pytest.fixture(params=["with a time of change", "as on FAT"])
def any_disk(request, monkeypatch):
    """FAT has no time of change, and no lasting inode numbers."""
    inodes = {}

    def stat(path, real=os.stat, **options):
        status = real(path, **options)
        if not str(path).endswith(".wav"):
            return status
        fields = {"st_mtime_ns": status.st_mtime_ns, "st_atime_ns": 0, "st_ctime_ns": 0}
        inode = 1 + inodes.setdefault(os.path.abspath(path), len(inodes))
        return os.stat_result((status[0], inode, *status[2:]), fields)

    if request.param == "as on FAT":
        monkeypatch.setattr(os, "stat", stat)
    return request.param


def test_a_take_with_the_same_size_and_time_is_a_new_recording(any_disk):
    write_pipeline(TO_OUT)
    for seed in 1, 2:
        take = new_take("in/a.wav", seed)
        os.utime("in/a.wav", (1e9, 1e9))
        assert list(written_by()) == ["out/a.wav"]
    assert_filtered("out/a.wav", take)
    assert names("out") == ["a.1.wav", "a.wav"]


def test_an_edit_that_keeps_the_time_reaches_every_job_of_a_chain():
    new_take("card/a.wav", 1, 50_000)  # The edit is far from its start, middle and end.
    jobs = {"from": "card", "to": "archive"}, PREVIEWS
    write_pipeline(*(job | {"keep_times": True} for job in jobs))
    written_by()
    edit_keeping_times("card/a.wav")
    assert {"archive/a.wav", "previews/a.wav"} <= written_by().keys()
    assert_filtered("previews/a.wav", samples("archive/a.wav"), 200)


def test_an_earlier_jobs_new_gain_reaches_the_next_job(any_disk):
    def write_square_wave(path, level):
        wave = np.zeros(50_000)  # Silent at its start, middle and end.
        wave[5000:9800] = np.tile(np.repeat([level, -level], 480), 5)
        soundfile.write(path, wave, 48000, "PCM_16")

    os.mkdir("card")
    first = {"from": "card", "to": "archive", "output": {"on_clip": "attenuate-all"}}
    second = {"from": "archive", "to": "previews", "stages": [{"type": "gain", "gain_db": 0}]}
    write_pipeline(first | {"keep_times": True}, second)
    write_square_wave("card/quiet.wav", 0.1)
    written_by()
    write_square_wave("card/loud.wav", 0.9)
    assert written_by()["archive/quiet.wav"] == "the common gain changed"
    assert contents("previews") == contents("archive")


@pytest.mark.parametrize("keep_times", [False, True])
def test_an_output_that_was_edited_with_its_size_and_time_kept_is_not_replaced(keep_times):
    job = TO_OUT | {"keep_times": keep_times}
    first_run(job)
    edit_keeping_times("out/a.wav")
    before = contents("out")["a.wav"]
    write_pipeline(job, cutoff_hz=90)
    for _ in range(2):
        assert [report.target for report in reports_of() if report.error] == [
            str(Path("out/a.wav"))
        ]
    assert contents("out")["a.wav"] == before


def test_a_stopped_run_does_not_make_a_later_edit_look_like_its_output(monkeypatch):
    def stop(_job):
        raise KeyboardInterrupt

    job = TO_OUT | {"keep_times": True}
    first_run(job, ["in/a.wav"])
    write_pipeline(job, cutoff_hz=90)
    with monkeypatch.context() as patch:
        patch.setattr(FileJob, "run", stop)
        with pytest.raises(KeyboardInterrupt):
            written_by()
    write_pipeline(job)
    assert written_by() == {}
    replace_keeping_times("out/a.wav")
    assert written_by() == {}


def every_file(action):
    for name in names("."):
        action(name)


def copy_without_times():
    os.chdir(shutil.copytree(".", "../copy", copy_function=shutil.copy))


def restore_from_tar():
    with tarfile.open("../backup.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(".")
    with tarfile.open("../backup.tar") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall("../restored")
    os.chdir("../restored")


def shift_by_an_hour():
    every_file(lambda name: os.utime(name, ns=(0, os.stat(name).st_mtime_ns + HOUR_NS)))


def move_the_project():
    os.chdir("..")
    os.renames("project", "deeper/down/project")
    os.chdir("deeper/down/project")


@pytest.mark.parametrize("rerun_first", [False, True])
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        copy_without_times,
        restore_from_tar,
        shift_by_an_hour,
        move_the_project,
        lambda: every_file(lambda name: os.chmod(name, 0o600)),
    ],
)
def test_outputs_stay_ours_whatever_happens_to_their_times_and_paths(
    tmp_path, change, continuous, rerun_first
):
    os.mkdir("project")
    os.chdir("project")
    out = str(tmp_path / "out") if change is move_the_project else "out"
    job = {"from": "in", "to": out, "continuous": continuous}
    first_run(job)
    change()
    if rerun_first:
        before = versions(out)
        assert written_by() == {}
        assert versions(out) == before
    write_pipeline(job, cutoff_hz=90)
    assert list(written_by().values()) == ["the settings changed"] * 2
    assert names(out) == ["a.wav", "b.wav"]
    assert_filtered(f"{out}/a.wav", samples("in/a.wav"), 90)


def test_a_rerun_reads_no_file_once_it_knows_the_new_times(monkeypatch):
    first_run(TO_OUT)
    shift_by_an_hour()
    written_by()
    monkeypatch.setattr("streamfilt.batch.ledger.outputs.file_digest", None)
    assert written_by() == {}


def test_an_output_stays_ours_on_a_share_that_gives_a_cached_time_after_a_rename(monkeypatch):
    def replace(staged, target, real=os.replace):
        real(staged, target)
        replaced.append(target)

    replaced = []
    monkeypatch.setattr(os, "replace", replace)
    first_run(TO_OUT)
    for cutoff_hz in 90, 100:
        write_pipeline(TO_OUT, cutoff_hz=cutoff_hz)
        assert len(written_by()) == 2
        while replaced:  # The client's cache expires, and the server's time shows.
            status = os.stat(path := replaced.pop())
            os.utime(path, ns=(0, status.st_mtime_ns + 260_000_000))
    assert names("out") == ["a.wav", "b.wav"]
