"""In place, no recording is cut off, and no audio is filtered twice."""

import errno
import json
import os
import shutil
import struct
import subprocess
import sys
import threading
import time
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt import FileError, Highpass, process_file, run_pipeline
from tests.batch.folders import (
    IN_PLACE,
    append_audio,
    assert_filtered,
    contents,
    edit_keeping_times,
    first_run,
    new_take,
    record,
    reports_of,
    samples,
    write_pipeline,
    written_by,
)
from tests.support import streamfilt, wait_until

STAGE = Highpass(cutoff_hz=80)
SECOND = np.random.default_rng(0).integers(-3000, 3000, 8000).astype("<i2").tobytes()
COMMANDS = [
    "process in/a.wav --in-place --cutoff 80",
    "process in --in-place --cutoff 80 --allow-damaged",
    "run pipeline.json",
    "run pipeline.json --dry-run",
]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses leases and /proc")


def filter_in_place(path="in/a.wav", **options):
    return process_file(path, path, STAGE, in_place=True, **options)


@pytest.fixture(params=[errno.EAGAIN, errno.EACCES], ids=["a share", "another owner"])
def without_leases(request, monkeypatch):
    """Refuse every lease, as a share without oplocks does, or Linux for another user's file."""
    import fcntl

    def refuse(file, command, *arguments, real=fcntl.fcntl):
        if command == fcntl.F_SETLEASE:
            raise OSError(request.param, os.strerror(request.param))
        return real(file, command, *arguments)

    monkeypatch.setattr(fcntl, "fcntl", refuse)


@pytest.fixture
def cannot_tell(monkeypatch):
    """The writer is on another machine, or this is macOS."""
    monkeypatch.setattr("streamfilt.files.output.is_open_for_writing", lambda _: None)
    monkeypatch.setattr("streamfilt.files.output.SETTLE_S", 0.5)


def check_that_an_open_recording_is_refused(command):
    os.mkdir("in")
    write_pipeline(IN_PLACE)
    with open("in/a.wav", "wb", buffering=0) as file, wave.open(file, "wb") as recording:
        recording.setparams((1, 2, 8000, 0, "NONE", ""))
        recording.writeframes(SECOND)
        done = streamfilt(*command.split())
        recording.writeframes(SECOND * 9)
    assert (done.returncode, "is open for writing" in done.stderr) == (1, True)
    assert soundfile.read("in/a.wav", dtype="int16")[0].tobytes() == SECOND * 10


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS cannot tell")
@pytest.mark.parametrize("command", COMMANDS)
def test_a_recording_that_is_still_open_is_refused_by_every_command(command):
    check_that_an_open_recording_is_refused(command)
    assert streamfilt(*command.split()).returncode == 0


@pytest.mark.posix
@on_linux
def test_a_writer_is_found_without_a_lease_too(without_leases):
    check_that_an_open_recording_is_refused(COMMANDS[0])


@pytest.mark.posix
@on_linux
def test_a_refused_lease_alone_does_not_count_as_a_writer(without_leases, monkeypatch):
    monkeypatch.setattr("streamfilt.files.output.SETTLE_S", 0)
    original = new_take("in/a.wav", 1)
    filter_in_place()
    assert_filtered("in/a.wav", original)


@pytest.mark.slow
@pytest.mark.posix
@on_linux
@pytest.mark.needs("ffmpeg")
def test_a_wav_that_ffmpeg_is_recording_is_refused():
    source = ["-f", "s16le", "-ar", "8000", "-probesize", "32", "-i", "-"]
    command = ["ffmpeg", "-v", "error", *source, "-flush_packets", "1", "a.wav"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as ffmpeg:
        ffmpeg.stdin.write(SECOND * 5)
        wait_until(lambda: os.path.exists("a.wav") and os.path.getsize("a.wav") > 8000)
        with pytest.raises(FileError, match="open for writing"):
            filter_in_place("a.wav")
        ffmpeg.communicate(SECOND * 5)
    assert soundfile.info("a.wav").duration == 10


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS cannot tell")
def test_a_writer_that_opens_the_file_during_the_job_is_noticed():
    def open_it(_):
        writers.append(open("in/a.wav", "ab"))  # noqa: SIM115

    record("in/a.wav")
    writers, before = [], contents("in")
    with pytest.raises(FileError, match="open for writing"):
        filter_in_place(progress=open_it)
    for writer in writers:
        writer.close()
    assert contents("in") == before


def test_where_the_system_cannot_tell_an_unfinished_header_is_damage(cannot_tell):
    record("in/a.wav")
    with open("in/a.wav", "r+b") as file:
        for offset in 4, 40:  # As FFmpeg leaves the sizes until it ends.
            file.seek(offset)
            file.write(struct.pack("<I", 0xFFFFFFFF))
    with pytest.raises(FileError, match=r"header is unfinished.*--allow-damaged"):
        filter_in_place()
    assert filter_in_place(allow_damaged=True).frames == 2000


def test_where_the_system_cannot_tell_a_recent_change_must_settle(cannot_tell, monkeypatch):
    def sleep(seconds):
        append_audio("in/a.wav")

    monkeypatch.setattr("streamfilt.files.output.SETTLE_S", 60)
    monkeypatch.setattr(time, "sleep", sleep)
    original = new_take("in/a.wav", 1)
    with pytest.raises(FileError, match="still being written"):
        filter_in_place()
    np.testing.assert_array_equal(samples("in/a.wav")[:2000], original)


@pytest.mark.posix
def test_another_file_with_the_same_size_and_time_is_not_replaced_by_the_result():
    def swap(_):
        if os.path.exists("other.wav"):
            os.replace("other.wav", "in/a.wav")

    record("in/a.wav", "other.wav")
    shutil.copystat("in/a.wav", "other.wav")
    other = Path("other.wav").read_bytes()
    with pytest.raises(FileError, match="changed while"):
        filter_in_place(progress=swap)
    assert contents("in") == {"a.wav": other}


@pytest.mark.parametrize("cutoff_hz", [80, 200])
def test_a_copied_pipeline_and_its_original_know_each_others_files(cutoff_hz):
    first_run(IN_PLACE)
    write_pipeline(IN_PLACE, cutoff_hz=cutoff_hz, path="copy.json")
    original = new_take("in/new.wav", 1)
    assert written_by("copy.json") == {"in/new.wav": "new"}
    Path("accounts.ledger").write_text("2026-01-01 A file of another program")
    assert written_by() == {}
    assert_filtered("in/new.wav", original, cutoff_hz)


def test_a_copied_pipeline_knows_the_files_of_one_that_is_still_running():
    def run_the_copy(_report):
        thread = threading.Thread(target=lambda: results.append(written_by("copy.json")))
        thread.start()
        thread.join()

    results = []
    record("in/a.wav")
    write_pipeline(IN_PLACE)
    shutil.copy("pipeline.json", "copy.json")
    run_pipeline("pipeline.json", on_report=run_the_copy)
    assert results == [{}]


@pytest.mark.parametrize("change", [append_audio, edit_keeping_times])
def test_a_file_that_was_added_to_or_edited_is_refused_and_not_filtered_twice(change):
    first_run(IN_PLACE)
    change("in/a.wav")
    before = contents("in")
    for dry_run in True, False, False:
        (error,) = (report.error for report in reports_of(dry_run=dry_run) if report.error)
        assert "added to or edited since" in error
    assert contents("in") == before


def test_recordings_that_begin_with_the_same_silence_or_dither_are_all_filtered():
    os.mkdir("in")
    write_pipeline(IN_PLACE)
    dither = np.tile([1, -1, 0, 0, 0], 400) / 2**15
    for seed in range(3):
        take = np.random.default_rng(seed).uniform(-0.2, 0.3, 500)
        soundfile.write(f"in/{seed}.wav", np.concatenate([np.zeros(9000), dither, take]), 48000)
        assert written_by() == {f"in/{seed}.wav": "new"}
    append_audio("in/1.wav")
    assert [bool(report.error) for report in reports_of()].count(True) == 1


def test_episodes_whose_common_jingle_is_left_unfiltered_are_all_filtered():
    automation = [{"at_s": 0.02, "set": {"enabled": True}}]
    stages = [{"cutoff_hz": 80, "enabled": False}]
    config = {"stages": stages, "automation": automation, "jobs": [IN_PLACE]}
    Path("pipeline.json").write_text(json.dumps(config))
    for seed in 1, 2:
        new_take(f"in/{seed}.wav", 0, 900)
        append_audio(f"in/{seed}.wav", 2000 + seed)
        assert written_by() == {f"in/{seed}.wav": "new"}


def write_two_tracks(path, first, second):
    os.makedirs("in", exist_ok=True)
    maps = ["-map", "0", "-map", "1", "-c:a", "pcm_s16le"]
    subprocess.run(["ffmpeg", "-v", "error", "-i", first, "-i", second, *maps, path], check=True)


@pytest.mark.slow
@pytest.mark.needs("ffmpeg")
def test_every_track_counts_so_a_silent_first_track_hides_nothing():
    soundfile.write("silence.wav", np.zeros(2000), 48000)
    write_pipeline(IN_PLACE)
    for seed in 1, 2:
        new_take("take.wav", seed)
        write_two_tracks(f"in/{seed}.mka", "silence.wav", "take.wav")
        assert written_by() == {f"in/{seed}.mka": "new"}
    retag = ["-map", "0", "-c", "copy", "-metadata", "title=Owl", "in/retagged.mka"]
    subprocess.run(["ffmpeg", "-v", "error", "-i", "in/2.mka", *retag], check=True)
    assert written_by() == {}


@pytest.mark.parametrize(
    ("keys", "flags"), [({"allow_damaged": True}, []), ({}, ["--allow-damaged"])]
)
def test_run_accepts_the_allow_damaged_that_it_advises(keys, flags):
    record("in/a.wav")
    os.truncate("in/a.wav", 1044)
    write_pipeline(IN_PLACE)
    assert "add --allow-damaged" in streamfilt("run", "pipeline.json").stderr
    write_pipeline(IN_PLACE | keys)
    assert streamfilt("run", "pipeline.json", *flags).returncode == 0
    assert soundfile.info("in/a.wav").frames == 500
