"""`streamfilt process` on folders: the summary, JSON lines, and being stopped in mid-batch."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from streamfilt import Highpass, process_batch
from streamfilt.cli.main import run
from tests.batch.folders import contents, long_recording, names, posix, record, running, unfinished
from tests.support import COMMAND, ROOT, streamfilt, wait_until

BATCH = ["process", "in", "-o", "out", "--cutoff", "80"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_summary_names_a_bad_file_and_the_exit_code_is_1():
    record("in/a.wav", "in/b.wav", "in/c.wav", "out/c.wav")
    os.truncate("in/b.wav", 1044)
    Path("in/bad.wav").touch()
    Path("in/notes.txt").touch()
    done = streamfilt(*BATCH, "--skip-existing", "--jobs", 1)
    assert (done.returncode, done.stdout) == (1, "")
    warning, error, *summary = posix(done.stderr).splitlines()
    assert warning.startswith("warning: in/b.wav: ")
    assert error.startswith("error: in/bad.wav: ")
    assert summary == [
        "Filtered 2 files into out; 1 with warnings; 1 skipped as done; 1 ignored as not audio; "
        "1 failed:",
        "  in/bad.wav",
    ]


def test_a_long_list_of_failures_is_cut_short_in_the_summary_only():
    done = streamfilt("process", *(f"{n}.wav" for n in range(25)), "-o", "out", "--cutoff", 80)
    assert done.stderr.count("error: ") == 25
    assert done.stderr.endswith("\n  and 5 more\n")


@pytest.mark.posix
def test_json_gives_a_line_for_every_file_and_odd_names_stay_text():
    good, bad = os.fsdecode(b"in/caf\xe9.wav"), "in/\x1b[2J[red]\n.wav"
    record(good)
    Path(bad).touch()
    done = streamfilt(*BATCH, "--json")
    lines = {line["source"]: line for line in map(json.loads, done.stdout.splitlines())}
    assert (lines.keys(), lines[good]["frames"], lines[good]["error"]) == ({good, bad}, 2000, None)
    assert lines[bad]["error"].startswith(bad)
    assert "\x1b" not in done.stderr
    assert r"in/\x1b[2J[red]\n.wav" in done.stderr


def test_the_batch_is_finished_even_if_nobody_reads_its_json():
    record(*(f"in/{n}.wav" for n in range(20)))
    with running(*BATCH, "--json") as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == ("Filtered 20 files into out.\n", 0)
    assert names("out") == names("in")


def test_two_inputs_for_one_output_exit_with_2():
    record("a/x.wav", "b/x.wav")
    assert streamfilt("process", "a/x.wav", "b/x.wav", *BATCH[2:]).returncode == 2
    assert not Path("out").exists()


@pytest.mark.posix
def test_a_file_that_does_not_fit_leaves_nothing_and_the_rest_are_done():
    import resource

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    record("in/a.wav", "in/z.wav")
    record("in/large.wav", frames=200_000)
    done = streamfilt(*BATCH, preexec_fn=limit_file_size)
    assert done.returncode == 1
    assert "error: in/large.wav: cannot write out/large.wav" in done.stderr
    assert names("out") == ["a.wav", "z.wav"]


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_batch_that_is_stopped_leaves_only_whole_files_and_resumes(name):
    record("in/a.wav", "in/b.wav", "in/z.wav")
    long_recording("in/long/1.wav")
    long_recording("in/long/2.wav")
    with running(*BATCH, "--jobs", 2) as child:
        wait_until(lambda: len(unfinished("out/long")) == 2)
        child.send_signal(getattr(signal, name))
        _, messages = child.communicate()
    if name == "SIGKILL":
        assert len(unfinished("out/long")) == len(names("out/long")) == 2
    else:
        assert (child.returncode, names("out/long")) == (130, [])
        assert messages == (
            "Interrupted after 3 files.\nRun it again with --skip-existing to resume.\n"
        )

    os.remove("in/long/2.wav")  # Its leftover must go even so.
    record("in/long/1.wav")
    done = streamfilt(*BATCH, "--skip-existing")
    assert (done.returncode, done.stderr) == (0, "Filtered 1 file into out; 3 skipped as done.\n")
    process_batch("in", "undisturbed", Highpass(cutoff_hz=80))
    assert contents("out") == contents("undisturbed")


@pytest.mark.posix
def test_a_stopped_batch_in_place_names_the_files_that_it_replaced():
    record("in/a.wav")
    long_recording("in/long/1.wav")
    before = os.stat("in/long/1.wav")
    with running("process", "in", "--in-place", "--cutoff", 80, "--jobs", 1) as child:
        wait_until(lambda: unfinished("in/long"))
        child.terminate()
        wrote, summary, advice = child.communicate()[1].splitlines()
    assert wrote.startswith("Wrote in/a.wav: ")
    assert (summary, "twice" in advice) == ("Interrupted after 1 file.", True)
    assert names("in") == ["a.wav", "long/1.wav"]
    assert os.path.samestat(os.stat("in/long/1.wav"), before)


@pytest.mark.posix
def test_one_file_that_is_terminated_leaves_nothing():
    long_recording("long.wav")
    with running("process", "long.wav", "-o", "out/long.wav", "--cutoff", 80) as child:
        wait_until(lambda: unfinished("out"))
        child.terminate()
        assert (child.communicate(), child.returncode) == (("", ""), 130)
    assert names("out") == []


@pytest.mark.slow
@pytest.mark.posix
def test_a_run_under_nohup_outlives_its_terminal():
    record("in.wav", frames=200_000)
    command = ["nohup", *COMMAND, "process", "in.wav", "-o", "-", "--cutoff", "80"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        start = child.stdout.read(4)  # The rest is more than a pipe holds, so the run waits.
        child.send_signal(signal.SIGHUP)
        assert len(start + child.stdout.read()) == os.path.getsize("in.wav")
    assert child.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(("bad_files", "code"), [(0, 0), (1, 1)])
def test_the_batch_is_finished_even_if_nobody_reads_its_messages(bad_files, code):
    record(*(f"in/{n}.wav" for n in range(200)))
    originals = contents("in")
    for number in range(bad_files):
        Path(f"in/bad{number}.wav").touch()
    reader, writer = os.pipe()
    os.close(reader)
    with running("process", "in", "--in-place", "--cutoff", 80, stderr=writer) as child:
        os.close(writer)
        assert child.wait() == code
    assert originals.items().isdisjoint(contents("in").items())


@pytest.mark.parametrize(
    ("stream", "number", "code"),
    [("stdout", errno.EINVAL, 0), ("stderr", errno.EINVAL, 0), ("stdout", errno.ENOSPC, 1)],
)
def test_a_closed_pipe_on_windows_is_ignored_but_a_full_disk_is_not(
    monkeypatch, stream, number, code
):
    class Unwritable(io.StringIO):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    record("in/a.wav", "in/b.wav")
    monkeypatch.setattr(sys, stream, Unwritable())
    assert run([*BATCH, "--json"]) == code
    assert code or names("out") == names("in")


def test_files_from_reads_standard_input_and_quiet_prints_nothing():
    record("in/a/x.wav", "in/b/x.wav")
    flags = ["--files-from", "-", "--format", "flac", "--quiet"]
    done = streamfilt("process", *BATCH[2:], *flags, input="in/a/x.wav\nin/b/x.wav\n")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert names("out") == ["in/a/x.flac", "in/b/x.flac"]


def test_the_stages_that_auto_chose_are_shown_for_each_file(capsys):
    assert run(["process", str(ROOT / "samples/*.wav"), "-o", "out", "--cutoff", "auto"]) == 0
    shown = capsys.readouterr().err
    assert run(["process", str(ROOT / "samples"), "-o", "json", "--cutoff", "auto", "--json"]) == 0
    for line in map(json.loads, capsys.readouterr().out.splitlines()):
        assert f"{line['source']}: used highpass at {line['stages'][0]['cutoff_hz']:g} Hz." in shown
