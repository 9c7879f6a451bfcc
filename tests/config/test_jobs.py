"""The jobs of a pipeline, and the config that each one runs with."""

from pathlib import Path

import pytest

from streamfilt.config import Config, Highpass, Job, Output, load_config, load_preset
from tests.config.support import refusal, round_trips, saved

ROUTE = {"from": "card", "to": "clean"}
TOP = {
    "fade_ms": 5,
    "stages": [{"cutoff_hz": 80}],
    "automation": [{"at_s": 1, "set": {"order": 2}}],
    "output": {"encoding": "pcm16", "dither": "none"},
}


def for_job(top, **keys):
    pipeline = Config(**top, jobs=[ROUTE | keys])
    return pipeline.for_job(pipeline.jobs[0])


def test_paths_stay_as_written_and_one_is_a_list_of_one():
    job = Job(sources=Path("../card"), exclude="*.bak", to="~/clean", format=".FLAC")
    assert (job.sources, job.exclude, job.to, job.format) == (
        (str(Path("../card")),),
        ("*.bak",),
        "~/clean",
        "flac",
    )
    assert Job(**job.to_data()) == job


def test_a_job_without_a_filter_uses_the_top_level():
    assert for_job(TOP) == Config(**TOP) == Config(**TOP, jobs=[ROUTE]).without_jobs()


@pytest.mark.parametrize("stages", [[], [Highpass(cutoff_hz=120)]])
def test_a_jobs_stages_replace_the_stages_and_their_automation(stages):
    assert for_job(TOP, stages=stages) == Config(fade_ms=5, stages=stages, output=TOP["output"])


def test_a_jobs_preset_brings_its_own_automation_and_start():
    assert for_job(TOP, preset="sweep").automation == load_preset("sweep").automation
    assert for_job(TOP, preset="voice").automation == ()
    settled = for_job(TOP, preset="dc-removal")
    assert (settled.start, settled.fade_ms) == ("settled", 5)


def test_output_keys_come_from_the_job_then_the_top_level_then_the_preset():
    output = for_job(TOP, preset="wind", output={"encoding": "same"}).output
    assert output == Output(encoding="same", dither="none", on_clip="attenuate")
    assert for_job({"output": {"on_clip": "warn"}}, preset="wind").output.on_clip == "warn"
    assert for_job(TOP, output=Output(bitrate="96k")).output == Output(
        **TOP["output"], bitrate=96000
    )


@pytest.mark.parametrize(
    ("output", "policy"),
    [
        ({}, "fail"),
        (Output(), "fail"),
        ({"on_clip": "warn"}, "warn"),
        (Output(on_clip="warn"), "warn"),
    ],
)
def test_only_an_explicit_on_clip_lifts_a_jobs_clipping_guard(output, policy, tmp_path):
    for copy in round_trips(Config(**TOP, jobs=[ROUTE | {"output": output}]), tmp_path):
        assert copy.for_job(copy.jobs[0]).output.clip_policy(in_place=True) == policy


@pytest.mark.parametrize(
    ("keys", "path", "message"),
    [
        ({"from": None}, ("from",), "from is missing"),
        ({"from": []}, ("from",), "from is empty"),
        ({"from": ["a", " "]}, ("from",), 'an entry of from is " ", but it must be a path'),
        ({"from": "C:\new"}, ("from",), 'from is "C:\\new", but it has a control character'),
        ({"to": 2024}, ("to",), "to is 2024, but it must be a path in quotes"),
        ({"to": None}, ("to",), "to is missing"),
        ({"in_place": True}, ("in_place",), "in_place is true, but to is given too"),
        ({"format": "../x"}, ("format",), 'format is "../x", but it must be a file suffix'),
        ({"preset": "wnid"}, ("preset",), 'preset is "wnid", but it must be dc-removal,'),
        ({"preset": "wind", "stages": []}, ("preset",), "preset and stages are both given"),
        ({"stages": [{"cutoff_hz": 0}]}, ("stages", 0, "cutoff_hz"), "stage 1: cutoff_hz is 0"),
        ({"output": {"dither": 1}}, ("output", "dither"), "output: dither is 1"),
        ({"encoding": "pcm16"}, ("encoding",), "encoding does not go here; it belongs under [out"),
        ({"keep_time": True}, ("keep_time",), 'unknown key "keep_time"; did you mean keep_times?'),
    ],
)
def test_an_error_names_its_job_and_key(keys, path, message):
    error = refusal(Config, jobs=[ROUTE, ROUTE | keys])
    assert [problem.path for problem in error.problems] == [("jobs", 1, *path)]
    assert str(error).startswith(f"job 2: {message}")


def test_a_file_needs_top_level_stages_only_for_jobs_without_a_filter(tmp_path):
    text = "[[jobs]]\nfrom = 'a'\nto = 'b'\npreset = 'voice'\n"
    pipeline = load_config(saved(tmp_path, "a.toml", text))
    assert "streamfilt run" in str(refusal(pipeline.without_jobs))
    text += "[[jobs]]\nfrom = 'b'\nto = 'c'\n"
    error = refusal(load_config, saved(tmp_path, "a.toml", text))
    assert "job 2: the job has no filter" in str(error)
    assert len(load_config(saved(tmp_path, "a.toml", "stages = []\n" + text)).jobs) == 2


def test_a_jobs_key_at_the_top_level_is_told_where_it_belongs():
    assert str(refusal(Config, preset="voice")).endswith("it belongs in a job, under [[jobs]]")
