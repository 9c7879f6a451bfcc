"""`streamfilt check`."""

import os
import subprocess

import pytest

from tests.config.support import saved
from tests.support import COMMAND, ROOT, streamfilt


def test_every_preset_is_valid_at_the_telephone_rate():
    presets = sorted((ROOT / "configs").iterdir())
    result = streamfilt("check", *presets, "--rate", "8 kHz")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count(": valid at 8000 Hz") == len(presets)
    assert "sweep.toml: valid at 8000 Hz (1 stage, 2 timed changes)" in result.stdout


def test_faults_get_a_line_each_and_later_files_are_still_checked(tmp_path):
    saved(tmp_path, "bad.toml", "[[stages]]\ncutoff_hz = 0\nordr = 2")
    saved(tmp_path, "good.yaml", "stages: []")
    result = streamfilt("check", "bad.toml", "gone.json", "good.yaml", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "good.yaml: valid (0 stages)\n")
    assert result.stderr.splitlines() == [
        "error: bad.toml: stage 1: cutoff_hz is 0, but it must be a number above 0 Hz",
        'error: bad.toml: stage 1: unknown key "ordr"; did you mean order?',
        "error: gone.json: cannot read the config: No such file or directory",
    ]


def test_a_rate_finds_cutoffs_at_nyquist_in_stages_and_in_automation(tmp_path):
    saved(tmp_path, "now.yaml", "stages: [cutoff_hz: 4000]")
    automation = "automation: [{at_s: 1, set: {cutoff_hz: 9000}}]"
    saved(tmp_path, "later.yaml", f"stages: [cutoff_hz: 80]\n{automation}")
    assert streamfilt("check", "now.yaml", "later.yaml", cwd=tmp_path).returncode == 0
    result = streamfilt("check", "now.yaml", "later.yaml", "--rate", 8000, cwd=tmp_path)
    now, later = result.stderr.splitlines()
    assert result.returncode == 2
    assert now.startswith("error: now.yaml: stage 1: cutoff_hz is 4000")
    assert later.startswith("error: later.yaml: automation")
    assert all(words in later for words in ("cutoff_hz is 9000", "below 4000"))


def test_a_stage_s_channels_are_checked_only_against_a_given_count(tmp_path):
    path = saved(tmp_path, "a.yaml", "stages: [{cutoff_hz: 80, channels: [6]}]")
    assert streamfilt("check", path, "--rate", 48000).returncode == 0
    result = streamfilt("check", path, "--rate", 48000, "--channels", 2)
    assert result.returncode == 2
    assert "stage 1: channels" in result.stderr


@pytest.mark.posix
def test_a_ripple_that_has_no_effect_is_a_warning():
    text = "stages: [{cutoff_hz: 80, passband_loss_db: 1}]"
    result = streamfilt("check", "/dev/stdin", input=text)
    assert result.returncode == 0
    assert result.stderr.startswith("warning: /dev/stdin: stage 1: passband_loss_db has no effect")


def test_a_bad_rate_is_refused_by_its_flag():
    result = streamfilt("check", ROOT / "configs/voice.toml", "--rate", "48,000")
    assert result.returncode == 2
    assert result.stderr.startswith('error: --rate is "48,000", but a comma')


def test_a_rate_checks_the_filter_of_each_job(tmp_path):
    jobs = "- {from: a, to: b, preset: speech}\n- {from: a, to: c, stages: [cutoff_hz: 5000]}"
    saved(tmp_path, "a.yaml", f"jobs:\n{jobs}")
    result = streamfilt("check", "a.yaml", "--rate", 48000, cwd=tmp_path)
    assert result.stdout == "a.yaml: valid at 48000 Hz (2 jobs)\n"
    result = streamfilt("check", "a.yaml", "--rate", 8000, cwd=tmp_path)
    assert result.returncode == 2
    assert result.stderr.startswith("error: a.yaml: job 2: stage 1: cutoff_hz is 5000")


def test_jobs_that_form_a_cycle_are_refused(tmp_path):
    saved(tmp_path, "a.yaml", "stages: []\njobs: [{from: a, to: b}, {from: b, to: a}]")
    result = streamfilt("check", "a.yaml", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("error: a.yaml: job ")
    assert [path.name for path in tmp_path.iterdir()] == ["a.yaml"]


def test_a_pattern_that_the_shell_did_not_expand_is_expanded():
    assert streamfilt("check", "configs/mains*.toml", cwd=ROOT).stdout.count(": valid") == 2


def test_a_closed_pipe_does_not_hide_an_invalid_config():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        command = [*COMMAND, "check", ROOT / "configs/voice.toml", "gone.toml"]
        assert subprocess.call(command, stdout=closed, stderr=closed) == 2
