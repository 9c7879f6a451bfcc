"""`run_pipeline`: jobs in order, and what is refused before any work."""

import os
import shutil
from pathlib import Path

import pytest
import soundfile

from streamfilt import ConfigError, UsageError, load_config
from streamfilt.batch.pipeline import check_pipeline, run_pipeline
from tests.batch.folders import (
    assert_filtered,
    names,
    posix,
    record,
    samples,
    versions,
    write_pipeline,
    written_by,
)
from tests.support import ROOT

ARCHIVE = {"from": "card", "to": "archive", "format": "flac"}


def test_each_job_has_its_own_inputs_filter_and_format_counted_from_the_config():
    record("p[1]/card/a.wav", "p[1]/card/rejects/b.wav", "p[1]/extra/x/c.wav", "p[1]/extra/d.aiff")
    write_pipeline(
        ARCHIVE | {"from": ["card", "extra/**/*.wav"], "exclude": ["**/rejects/**"]},
        {"from": "card", "to": "wide", "stages": [{"cutoff_hz": 200}]},
        {"from": "card/a.wav", "to": "deep", "output": {"encoding": "pcm24"}},
        path="p[1]/pipeline.json",
    )
    assert run_pipeline(Path("p[1]/pipeline.json")).filtered == 5
    assert names("p[1]/archive") == ["card/a.flac", "x/c.flac"]
    assert_filtered("p[1]/archive/card/a.flac", samples("p[1]/card/a.wav"))
    assert_filtered("p[1]/wide/a.wav", samples("p[1]/card/a.wav"), 200)
    assert soundfile.info("p[1]/deep/a.wav").subtype == "PCM_24"


@pytest.mark.parametrize("given", ["archive", "archive/*.flac", "archive/a.flac"])
def test_a_job_reads_an_earlier_output_and_a_dry_run_predicts_it(given):
    record("card/a.wav")
    second = {"from": given, "to": "again", "stages": [{"cutoff_hz": 200}]}
    for cutoff_hz, reasons in (
        (80, ["new", "new"]),
        (90, ["the settings changed", "the source changed"]),
    ):
        write_pipeline(ARCHIVE, second, cutoff_hz=cutoff_hz)
        before = versions(".")
        predicted = written_by(dry_run=True)
        assert versions(".") == before
        expected = dict(zip(["archive/a.flac", "again/a.flac"], reasons, strict=True))
        assert predicted == written_by() == expected
        assert_filtered("again/a.flac", samples("archive/a.flac"), 200)
    assert written_by() == {}


def test_a_later_job_sees_a_change_that_keeps_the_size_and_the_time():
    record("card/a.wav")
    first = {"from": "card", "to": "archive", "keep_times": True}
    for cutoff_hz in 80, 90:
        write_pipeline(
            first, {"from": "archive", "to": "b", "preset": "voice"}, cutoff_hz=cutoff_hz
        )
        assert list(written_by()) == ["archive/a.wav", "b/a.wav"]


def test_a_file_that_fails_in_one_job_is_not_reported_again_by_the_next():
    record("card/a.wav")
    Path("card/bad.wav").touch()
    write_pipeline(ARCHIVE, {"from": "archive", "to": "again"})
    summary = run_pipeline("pipeline.json")
    assert (summary.filtered, [posix(report.source) for report in summary.failures]) == (
        2,
        ["card/bad.wav"],
    )


def test_an_empty_folder_is_no_failure_but_a_missing_one_is():
    write_pipeline(ARCHIVE, {"from": "archive", "to": "again"})
    (failure,) = run_pipeline("pipeline.json").failures
    assert posix(failure.error).startswith("card/: cannot list this folder: ")
    os.mkdir("card")
    assert written_by() == {}


CYCLES = [
    ([{"from": "card", "to": "a"}, {"from": "a", "to": "card", "format": "flac"}], "job 1 reads"),
    ([{"from": "a", "to": "b"}, {"from": "card", "to": "a"}], "put job 2 first"),
    ([{"from": "**/*.wav", "to": "a"}, {"from": "card", "to": "b"}], "later job 2"),
    ([{"from": "card", "to": "a"}, {"from": "card", "in_place": True}], "later job 2"),
    ([{"from": "card", "to": "card", "format": "flac"}], "job 1: it reads its own outputs"),
]


@pytest.mark.posix
@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        *CYCLES,
        (
            [ARCHIVE, ARCHIVE | {"preset": "wind"}],
            "job 1 and job 2 would both write archive/a.flac",
        ),
        ([ARCHIVE, ARCHIVE | {"to": "link"}], "would both write"),
        ([ARCHIVE, {"from": "archive", "to": "b"}, ARCHIVE | {"to": "b"}], "job 2 and job 3"),
        ([ARCHIVE, {"from": "archive", "in_place": True}], "would both write"),
        ([ARCHIVE, ARCHIVE | {"to": "b", "format": "doc"}], "job 2: format is 'doc'"),
        ([ARCHIVE, ARCHIVE | {"to": "pipeline.json"}], "job 2: pipeline.json is not a folder"),
        ([], "no jobs"),
    ],
)
def test_collisions_and_cycles_are_refused_before_any_work(jobs, message):
    record("card/a.wav")
    os.symlink("archive", "link")
    write_pipeline(*jobs)
    with pytest.raises(UsageError, match=message):
        run_pipeline("pipeline.json")
    assert names(".") == ["card/a.wav", "link", "pipeline.json"]


@pytest.mark.parametrize(("jobs", "message"), CYCLES)
def test_check_finds_a_cycle_before_any_folder_exists(jobs, message):
    write_pipeline(*jobs)
    with pytest.raises(ConfigError, match=f"^pipeline.json: .*{message}"):
        check_pipeline(load_config("pipeline.json"), "pipeline.json")


@pytest.mark.parametrize(
    ("jobs", "count"),
    [
        ([{"from": ".", "to": "clean"}], 1),
        ([{"from": "card/*.wav", "to": "card", "format": "flac"}], 1),
        ([{"from": ".", "exclude": "b", "to": "a"}, {"from": "a", "to": "b"}], 2),
        ([{"from": "card", "in_place": True}, ARCHIVE], 2),
        ([ARCHIVE, ARCHIVE | {"format": "aiff"}], 2),
    ],
)
def test_folders_may_overlap_where_no_output_is_read_back(jobs, count):
    record("card/a.wav")
    write_pipeline(*jobs)
    assert len(written_by()) == count
    assert written_by() == {}


def test_the_example_runs_on_the_samples():
    shutil.copytree(ROOT / "samples", "samples")
    os.mkdir("examples")
    shutil.copy(ROOT / "examples/pipeline.toml", "examples")
    written = written_by("examples/pipeline.toml")
    assert {"out/archive/voice.flac", "out/previews/voice.mp3"} <= written.keys()
    assert soundfile.info("out/previews/voice.mp3").format == "MP3"
    assert written_by("examples/pipeline.toml") == {}
