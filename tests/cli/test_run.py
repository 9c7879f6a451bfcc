"""`streamfilt run`: what it prints, its exit codes, and `--watch` with real events."""

import json
import os
from pathlib import Path

import pytest

from streamfilt.cli.main import run
from tests.batch.folders import assert_filtered, names, record, running, samples, write_pipeline


@pytest.fixture(autouse=True)
def _beside_a_pipeline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record("card/a.wav")
    write_pipeline({"from": "card", "to": "Archive"}, {"from": "Archive", "to": "again"})


@pytest.fixture
def command(capsys):
    return lambda flags="": (run(["run", "pipeline.json", *flags.split()]), *capsys.readouterr())


def test_each_job_gets_a_summary_and_a_failure_gives_exit_code_1(command):
    assert command() == (
        0,
        "",
        "Job 1: filtered 1 file into Archive.\nJob 2: filtered 1 file into again.\n",
    )
    Path("card/bad.wav").touch()
    assert command("--quiet") == (1, "", f"error: {Path('card/bad.wav')}: is empty\n")


@pytest.mark.posix
def test_a_dry_run_lists_each_file_with_its_reason(command):
    command()
    record("card/\x1bb.wav")
    code, out, err = command("--dry-run")
    assert (code, names("Archive")) == (0, ["a.wav"])
    assert sorted(out.splitlines()) == [
        "skip  Archive/a.wav -> again/a.wav (up to date)",
        "skip  card/a.wav -> Archive/a.wav (up to date)",
        r"write Archive/\x1bb.wav -> again/\x1bb.wav (new)",
        r"write card/\x1bb.wav -> Archive/\x1bb.wav (new)",
    ]
    assert err.startswith("Job 1: would filter 1 file into Archive; 1 skipped as done.\n")
    lines = [json.loads(line) for line in command("--dry-run --json")[1].splitlines()]
    assert [line["dry_run"] for line in lines] == [True] * 4


@pytest.mark.parametrize("flags", ["--watch --dry-run", "--jobs 0", "--watch --jobs 0"])
def test_bad_usage_exits_with_2_and_writes_nothing(command, flags):
    assert command(flags)[0] == 2
    assert names(".") == ["card/a.wav", "pipeline.json"]


@pytest.mark.posix
def test_watch_takes_a_dropped_file_and_ends_with_0_on_sigterm():
    with running("run", "pipeline.json", "--watch", "--json") as child:
        assert child.stderr.readline() == "Watching card, Archive.\n"
        record("card/new/b.wav", os.fsdecode(b"card/\xff.wav"))
        lines = [json.loads(child.stdout.readline()) for _ in range(6)]
        child.terminate()
        repeated, errors = child.communicate()  # The signal may interrupt the last report.
    assert (errors, child.returncode) == ("", 0)
    assert not repeated or json.loads(repeated) == lines[-1]
    assert [line["reason"] for line in lines] == ["new"] * 6
    assert_filtered("again/new/b.wav", samples("Archive/new/b.wav"))
