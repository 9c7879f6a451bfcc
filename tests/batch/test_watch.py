"""Watching a pipeline's folders, on a simulated clock. `tests/cli/test_run.py` uses real events."""

import os
import shutil
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from streamfilt.batch import watch
from streamfilt.batch.runner import Runner
from streamfilt.files.staging import WritePolicy
from tests.batch.folders import (
    IN_PLACE,
    TO_OUT,
    assert_filtered,
    names,
    posix,
    record,
    samples,
    write_pipeline,
    written_by,
)


class Finished(Exception):
    pass


@pytest.fixture
def watching(monkeypatch):
    """Run a script, a generator of seconds to wait, against a watcher that gets no events."""

    def run(script):
        seen = SimpleNamespace(reports=[], warnings=[], now=0.0, wake_at=0.0)
        steps = script(seen)

        def events(_folders):
            while True:
                seen.now += watch._TICK_S
                if seen.now >= seen.wake_at:
                    if (wait_s := next(steps, None)) is None:
                        raise Finished
                    seen.wake_at = seen.now + wait_s
                yield False

        clock = SimpleNamespace(monotonic=lambda: seen.now, thread_time=lambda: 0)
        monkeypatch.setattr(watch, "time", clock)
        monkeypatch.setattr(watch, "_events", events)
        callbacks = {"on_report": seen.reports.append, "on_warning": seen.warnings.append}
        with pytest.raises(Finished):
            watch.watch_pipeline(
                "pipeline.json", WritePolicy(), Runner(ledger="ledger", **callbacks), print
            )

    os.mkdir("in")
    return run


def test_a_file_is_taken_within_ten_seconds_of_its_last_change_and_again_if_it_changes(watching):
    def script(seen):
        for frames in range(1000, 9000, 1000):
            record("in/day/a.wav", frames=frames)
            yield 3
            assert seen.reports == []
        yield 6
        assert [report.frames for report in seen.reports] == [8000] * 2
        record("in/day/a.wav", frames=9000)
        yield 9
        assert_filtered("out/day/a.wav", samples("in/day/a.wav"))
        assert_filtered("again/day/a.wav", samples("out/day/a.wav"))
        assert (len(seen.reports), seen.warnings) == (4, [])

    write_pipeline(TO_OUT, {"from": "out", "to": "again"})
    watching(script)


def test_nothing_runs_while_nothing_changes(watching, monkeypatch):
    def script(seen):
        yield 10
        assert len(seen.reports) == 1
        monkeypatch.setattr(Runner, "run_listed", None)
        yield 100

    record("in/a.wav")
    write_pipeline({"from": "in", "in_place": True})
    watching(script)


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS cannot tell")
@pytest.mark.parametrize("job", [IN_PLACE, TO_OUT])
def test_a_file_waits_while_a_stalled_writer_has_it_open_and_that_is_said(watching, job):
    def script(seen):
        record("in/a.wav")
        with open("in/a.wav", "ab"):
            yield 30
            assert seen.reports == []
            assert ["is open for writing" in text for text in seen.warnings] == [True]
        yield 9
        assert len(seen.reports) == 1

    write_pipeline(job)
    watching(script)


@pytest.mark.parametrize("goes_on", [True, False])
def test_part_of_a_stalled_copy_is_not_published_unless_it_stays_so(watching, monkeypatch, goes_on):
    def script(seen):
        monkeypatch.setattr("streamfilt.files.output.age_s", lambda _: seen.now)
        record("whole.wav")
        Path("in/a.wav").write_bytes(Path("whole.wav").read_bytes()[:1044])
        yield 200
        assert names("out") == []
        assert ["in case it is still being copied" in r.error for r in seen.reports] == [True]
        if goes_on:
            shutil.copy("whole.wav", "in/a.wav")
        yield 9 if goes_on else 300
        assert_filtered("out/a.wav", samples("whole.wav")[: None if goes_on else 500])

    write_pipeline(TO_OUT)
    watching(script)


@pytest.mark.posix
@pytest.mark.skipif(sys.platform != "linux", reason="uses file leases")
def test_a_share_that_refuses_every_lease_does_not_make_a_file_wait_for_ever(watching, monkeypatch):
    def script(seen):
        yield 9
        assert [report.error for report in seen.reports] == [None]

    monkeypatch.setattr("streamfilt.files.status._try_lease", lambda _: False)
    monkeypatch.setattr("streamfilt.files.output.SETTLE_S", 0)
    record("in/a.wav")
    write_pipeline(IN_PLACE)
    watching(script)


@pytest.mark.posix
def test_outputs_stay_ours_when_the_project_is_renamed_under_the_watcher(watching):
    def script(seen):
        yield 9
        os.rename("../project", "../renamed")
        record("in/day/b.wav")
        yield 9
        assert ([report.error for report in seen.reports], seen.warnings) == ([None] * 2, [])

    record("project/in/a.wav")
    os.chdir("project")
    write_pipeline(TO_OUT)
    watching(script)
    os.rename("ledger", "pipeline.ledger")
    write_pipeline(TO_OUT, cutoff_hz=200)
    assert list(written_by().values()) == ["the settings changed"] * 2


def test_a_saved_config_is_loaded_and_a_bad_one_leaves_the_last_good_one(watching):
    def script(seen):
        yield 9
        write_pipeline(TO_OUT, cutoff_hz=200)
        yield 3
        assert_filtered("out/a.wav", samples("in/a.wav"), 200)
        Path("pipeline.json").write_text("{")
        yield 3
        write_pipeline(TO_OUT, {"from": "out", "to": "in", "format": "flac"})
        yield 3
        os.remove("pipeline.json")
        record("in/b.wav")
        yield 9
        assert_filtered("out/b.wav", samples("in/b.wav"), 200)
        assert ["keeping the last valid config" in text for text in seen.warnings] == [True] * 3

    record("in/a.wav")
    write_pipeline(TO_OUT)
    watching(script)


def test_bad_and_colliding_files_are_reported_once_and_the_rest_go_on(watching):
    def script(seen):
        Path("in/bad.wav").touch()
        record("in/twin.wav", "in/twin.aiff", "in/a.wav")
        yield 100
        assert names("out") == ["a.flac"]
        assert [posix(report.source) for report in seen.reports if report.error] == ["in/bad.wav"]
        assert ["would both be written" in text for text in seen.warnings] == [True]
        record("in/bad.wav")
        os.remove("in/twin.aiff")
        yield 9
        assert names("out") == ["a.flac", "bad.flac", "twin.flac"]

    write_pipeline(TO_OUT | {"format": "flac"})
    watching(script)


def test_a_file_that_could_not_be_written_is_tried_again(watching):
    def script(seen):
        Path("out").touch()
        record("in/a.wav")
        yield 9
        assert seen.reports[0].error
        os.remove("out")
        yield 20
        assert names("out") == ["a.wav"]

    write_pipeline(TO_OUT)
    watching(script)


def test_a_folder_may_vanish_for_a_while(watching):
    def script(seen):
        yield 9
        shutil.move("in", "unplugged")
        yield 60
        record("unplugged/b.wav")
        shutil.move("unplugged", "in")
        yield 9
        assert [posix(report.target) for report in seen.reports] == ["out/a.wav", "out/b.wav"]
        assert [text.endswith("waiting for it") for text in seen.warnings] == [True]

    record("in/a.wav")
    write_pipeline(TO_OUT)
    watching(script)


@pytest.mark.posix
def test_work_waits_for_a_missing_ledger_and_is_recorded_in_the_one_that_comes_back(watching):
    def script(seen):
        yield 9
        shutil.copy("ledger", "backup")
        os.remove("ledger")
        record("in/b.wav")
        yield 60
        assert (len(seen.reports), os.path.exists("ledger")) == (1, False)
        assert seen.warnings == ["the ledger ledger is missing; waiting for it"]
        Path("ledger").write_text("damaged")
        yield 9
        assert (len(seen.reports), "is damaged" in seen.warnings[-1]) == (1, True)
        os.replace("backup", "ledger")
        yield 20
        assert [posix(report.target) for report in seen.reports] == ["in/a.wav", "in/b.wav"]

    record("in/a.wav")
    write_pipeline({"from": "in", "in_place": True})
    watching(script)
    os.rename("ledger", "pipeline.ledger")
    assert written_by() == {}


def test_events_come_from_watchfiles_and_a_failure_there_leaves_polling(monkeypatch):
    os.mkdir("in")
    events = watch._events(["in"])
    assert next(events) is False
    Path("in/a.wav").touch()
    assert any(next(events) for _ in range(20))
    events.close()
    monkeypatch.setattr(time, "sleep", lambda _: None)
    assert next(watch._events(["missing"])) is False
