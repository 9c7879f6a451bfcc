"""`process_batch`: what it finds, where it writes, and how it fails and stops."""

import os
import threading

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt import Config, FileError, Highpass, Output, UsageError, process_batch
from streamfilt.files.job import FileJob
from tests.batch.folders import contents, long_recording, names, posix, record, versions
from tests.support import wait_until

STAGE = Highpass(cutoff_hz=80)


def test_a_folder_is_mirrored_and_each_file_is_filtered_at_its_own_rate():
    rates = {"a.wav": 8000, "day 1/B.WAV": 44100, "day 1/deep/c.flac": 96000}
    for name, rate in rates.items():
        record(f"in/{name}", rate=rate)
    summary = process_batch("in", "out", STAGE)
    assert (summary.filtered, summary.skipped, summary.failed) == (3, 0, 0)
    assert names("out") == sorted(rates)
    for name, rate in rates.items():
        sos = signal.butter(4, 80, "highpass", fs=rate, output="sos")
        expected = signal.sosfilt(sos, soundfile.read(f"in/{name}")[0])
        np.testing.assert_allclose(soundfile.read(f"out/{name}")[0], expected, atol=0.5001 / 2**15)


def test_several_inputs_keep_their_own_names(tmp_path):
    record("card/one/take.wav", "card/two/take.wav", "loose/extra.wav")
    process_batch(["card/one", "card/two/", tmp_path / "loose/extra.wav"], tmp_path / "out", STAGE)
    assert names("out") == ["extra.wav", "one/take.wav", "two/take.wav"]


@pytest.mark.posix
def test_any_name_that_the_system_allows_is_found():
    odd = ["-.wav", ".hidden.wav", "line\nbreak.wav", "ü/ß.wav", os.fsdecode(b"\xe9/\xff.wav")]
    record(*(f"in/{name}" for name in [*odd, "x" * 251 + ".wav"]))
    assert process_batch("in", "out", STAGE).filtered == 6
    assert names("out") == names("in")


@pytest.mark.posix
def test_clutter_is_passed_over(tmp_path):
    record("in/a.wav", "in/.Trashes/501/b.wav", "in/__MACOSX/c.wav", "in/$RECYCLE.BIN/d.wav")
    for name in ("._a.wav", ".DS_Store", "notes.txt", "a.wav.asd"):
        (tmp_path / "in" / name).write_bytes(b"not audio")
    os.mkfifo("in/pipe.wav")
    summary = process_batch("in", "out", STAGE)
    assert (summary.filtered, summary.failed, summary.ignored) == (1, 0, 5)
    assert names("out") == ["a.wav"]


@pytest.mark.posix
@pytest.mark.parametrize("output", ["in/clean", "link"])
def test_an_output_folder_inside_the_input_is_not_filtered_again(output):
    record("in/a.wav", "in/z/b.wav")
    os.mkdir("in/clean")
    os.symlink("in/clean", "link")
    for _ in range(2):
        assert process_batch("in", output, STAGE, overwrite=True).filtered == 2
    assert names("in/clean") == ["a.wav", "z/b.wav"]


@pytest.mark.posix
def test_links_to_files_are_read_and_links_to_folders_are_named_but_not_followed():
    record("elsewhere/a.wav", "in/b.wav")
    os.symlink("../elsewhere/a.wav", "in/linked.wav")
    os.symlink("gone.wav", "in/broken.wav")
    os.symlink(".", "in/loop")
    warnings = []
    summary = process_batch("in", "out", STAGE, on_warning=warnings.append)
    assert names("out") == ["b.wav", "linked.wav"]
    assert [report.source for report in summary.failures] == ["in/broken.wav"]
    assert [text.split(":")[0] for text in warnings] == ["in/loop"]


def test_bad_files_do_not_stop_the_rest(tmp_path):
    record("in/a.wav", "in/z.wav")
    record("in/slow.wav", rate=100)
    (tmp_path / "in/empty.wav").touch()
    (tmp_path / "in/text.wav").write_text("not audio, whatever the name says")
    summary = process_batch(["in", "missing.wav"], "out", STAGE)
    assert names("out") == ["in/a.wav", "in/z.wav"]
    failed = sorted(posix(report.source) for report in summary.failures)
    assert failed == ["in/empty.wav", "in/slow.wav", "in/text.wav", "missing.wav"]
    assert all(report.source in report.error for report in summary.failures)


def test_an_unforeseen_error_costs_only_its_own_file(monkeypatch):
    def run(job, real=FileJob.run):
        if posix(job.source) == "in/a.wav":
            raise MemoryError("no room")
        return real(job)

    monkeypatch.setattr(FileJob, "run", run)
    record("in/a.wav", "in/b.wav")
    (failure,) = process_batch("in", "out", STAGE, jobs=1).failures
    assert posix(failure.error) == "in/a.wav: unexpected MemoryError: no room"
    assert names("out") == ["b.wav"]


def test_a_folder_that_cannot_be_listed_is_a_failure(monkeypatch):
    # The tests may run as root, whom no permission stops.
    def scandir(path, real=os.scandir):
        if posix(path) == "in/locked/":
            raise PermissionError(13, "Permission denied")
        return real(path)

    record("in/locked/a.wav", "in/open/b.wav")
    monkeypatch.setattr(os, "scandir", scandir)
    (failure,) = process_batch("in", "out", STAGE).failures
    assert posix(failure.error) == "in/locked/: cannot list this folder: Permission denied"
    assert names("out") == ["open/b.wav"]


def test_the_summary_counts_every_failure_but_keeps_a_hundred():
    summary = process_batch([f"missing{n}.wav" for n in range(700)], "out", STAGE)
    assert (summary.failed, len(summary.failures)) == (700, 100)


def test_a_folder_without_audio_is_an_error_but_an_empty_list_is_not():
    os.mkdir("in")
    with pytest.raises(FileError, match="no audio files in in"):
        process_batch("in", "out", STAGE)
    assert process_batch([], "out", STAGE).filtered == 0


def test_dithered_bytes_do_not_depend_on_the_number_of_jobs():
    record(*(f"in/{n}.wav" for n in range(12)), subtype="PCM_24")
    config = Config(stages=[STAGE], output=Output(encoding="pcm16"))
    for jobs in (1, 5):
        assert process_batch("in", f"out{jobs}", config, jobs=jobs).filtered == 12
    assert contents("out1") == contents("out5")


def test_jobs_run_at_the_same_time(monkeypatch):
    together = threading.Barrier(3, timeout=30)

    def run(job, real=FileJob.run):
        together.wait()
        return real(job)

    monkeypatch.setattr(FileJob, "run", run)
    record("in/a.wav", "in/b.wav", "in/c.wav")
    assert process_batch("in", "out", STAGE, jobs=3).filtered == 3


@pytest.mark.parametrize(
    ("options", "counts", "kept"),
    [
        ({}, (1, 0, 1), True),
        ({"skip_existing": True}, (1, 1, 0), True),
        ({"overwrite": True}, (2, 0, 0), False),
    ],
)
def test_an_existing_output_is_replaced_only_when_asked(options, counts, kept):
    record("in/a.wav", "in/b.wav", "out/a.wav")
    old = contents("out")["a.wav"]
    summary = process_batch("in", "out", STAGE, **options)
    assert (summary.filtered, summary.skipped, summary.failed) == counts
    assert (contents("out")["a.wav"] == old) == kept


def test_in_place_gives_the_same_bytes_as_another_folder():
    record("in/a.wav", "in/sub/b.wav")
    process_batch("in", "out", STAGE)
    assert process_batch("in", None, STAGE, in_place=True).filtered == 2
    assert contents("in") == contents("out")


def test_callbacks_run_in_the_calling_thread_and_progress_ends_at_the_bytes_filtered():
    record("in/a.wav", "in/b.wav", "out/b.wav")
    threads, progress = [], []
    process_batch(
        "in",
        "out",
        STAGE,
        skip_existing=True,
        on_report=lambda _: threads.append(threading.current_thread()),
        on_progress=lambda *both: progress.append(both),
    )
    assert threads == [threading.current_thread()] * 2
    assert progress[-1] == (os.path.getsize("in/a.wav"),) * 2


def test_a_callback_that_raises_abandons_open_files_and_leaves_no_thread():
    def stop_once_begun(done_bytes, _total_bytes):
        if done_bytes:
            raise TimeoutError

    long_recording("in/a.wav")
    long_recording("in/b.wav")
    threads = threading.active_count()
    with pytest.raises(TimeoutError):
        process_batch("in", "out", STAGE, on_progress=stop_once_begun)
    assert names("out") == []
    assert threading.active_count() == threads


def test_every_file_written_is_reported_even_if_ctrl_c_comes_in_mid_report():
    heard = []

    def on_report(report):
        heard.append(posix(report.target) if heard else None)
        if len(heard) == 1:
            raise KeyboardInterrupt

    record(*(f"in/{n}.wav" for n in range(50)))
    with pytest.raises(KeyboardInterrupt):
        process_batch("in", "out", STAGE, on_report=on_report)
    assert sorted(heard[1:]) == [f"out/{name}" for name in names("out")] != []


@pytest.mark.parametrize("keeps_raising", [False, True])
def test_every_file_replaced_is_reported_once_even_if_on_report_raises(keeps_raising):
    heard = []

    def on_report(report):
        heard.append(report)
        if len(heard) == 1:
            wait_until(lambda: sum(before[n] != v for n, v in versions_now()) > 5)
        if keeps_raising or len(heard) == 1:
            raise LookupError(len(heard))

    def versions_now():
        return ((name, os.stat(f"in/{name}").st_ino) for name in before)

    record(*(f"in/{n}.wav" for n in range(50)))
    originals = contents("in")
    before = {name: os.stat(f"in/{name}").st_ino for name in originals}
    with pytest.raises(LookupError, match=r"^1$"):
        process_batch("in", None, STAGE, in_place=True, on_report=on_report)
    replaced = [f"in/{name}" for name, data in contents("in").items() if data != originals[name]]
    # On Windows, a file that this test is looking at cannot be replaced, and is reported as failed.
    done = [posix(report.target) for report in heard if os.name != "nt" or not report.error]
    assert sorted(done) == replaced


def test_a_dry_run_gives_a_reason_for_each_file_and_writes_nothing():
    record("in/a.wav", "in/b.wav", "out/b.wav")
    before, reports = versions("."), []
    options = {"skip_existing": True, "dry_run": True, "ledger": "new.ledger"}
    inputs = ["in/a.wav", "in/b.wav", "lost.wav"]
    summary = process_batch(inputs, "out", STAGE, on_report=reports.append, **options)
    assert (summary.filtered, summary.skipped, summary.failed) == (1, 1, 1)
    whys = [report.reason or report.error for report in reports]
    assert whys == ["new", "the output exists", "lost.wav: no such file"]
    assert versions(".") == before


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        (None, {}, "no output"),
        ("", {}, "no output"),
        ("out", {"in_place": True}, "both say where"),
        ("out", {"overwrite": True, "skip_existing": True}, "contradict"),
        (None, {"in_place": True, "skip_existing": True}, "cannot tell"),
        ("out", {"jobs": 0}, "at least 1"),
        ("out", {"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}, "nthreads"),
        (None, {"in_place": True, "scheduler": "tcp://127.0.0.1:1"}, "twice"),
        ("in/a.wav", {}, "not a folder"),
        ("out", {"format": "doc"}, "flac"),
        ("out", {"continuous": True, "loop": True}, "give one of them"),
        ("out", {"start": "soon"}, "settled"),
        ("out", {"files_from": "lost.txt"}, "cannot read the list"),
        ("out", {"ledger": ""}, "--ledger is empty"),
        (None, {"in_place": True, "format": "flac"}, "changes file names"),
        (None, {"in_place": True, "copy_others": True}, "another folder"),
        (None, {"in_place": True, "continuous": True}, "originals of neighbouring"),
    ],
)
def test_options_that_cannot_be_met_are_refused(output, options, message):
    record("in/a.wav")
    before = contents(".")
    with pytest.raises(UsageError, match=message):
        process_batch("in", output, STAGE, **options)
    assert contents(".") == before
