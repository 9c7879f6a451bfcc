"""`streamfilt analyze`, and `--cutoff auto` and `--dehum` in the other commands."""

import json
import re
import shutil

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt import analyze, load_config
from tests.analysis.signals import NOT_SPEECH, RATE, hum, mix, rumble, voice, with_events
from tests.support import streamfilt


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    (folder / "talks" / "more").mkdir(parents=True)
    for name, samples in {
        "talks/high.wav": mix(voice(190, seed=190)[0], hum(50, [1, 3]), -25) + 0.02,
        "talks/more/low.flac": mix(voice(95, seed=95)[0], hum(50, [1]), -25),
        "music.wav": NOT_SPEECH["bass line"](),
    }.items():
        soundfile.write(folder / name, samples, RATE)
    (folder / "talks" / "notes.txt").write_text("Not audio.")
    return folder


@pytest.fixture(autouse=True)
def _among_the_recordings(recordings, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(recordings, tmp_path, dirs_exist_ok=True))


def json_lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_the_text_gives_each_finding_and_the_reasons():
    result = streamfilt("analyze", "talks/high.wav", "music.wav")
    assert (result.returncode, result.stderr) == (0, "")
    talk, music, joint = result.stdout.split("\n\n")
    expected = r"""talks/high.wav
  Audio         0:12.0, 1 channel at 8000 Hz
  RMS level     -25.4 dBFS
  DC offset     \+0.0200 \(-34.0 dBFS\)
  Rumble        -5\d.\d dBFS
  Lowest pitch  (1\d\d) Hz
  Hum           50.0\d Hz at -5\d dBFS, 150.0\d Hz at -5\d dBFS
  Events        none
  Suggested     highpass at 1\d\d Hz: the lowest voice goes down to \1 Hz
                notches at 50.0\d, 150.0\d Hz: 50 Hz mains hum is present"""
    assert re.fullmatch(expected, talk), talk
    assert "no clear voice" in music
    assert "highpass at 20 Hz: there is music" in music
    assert re.match(r"For all 2 files\n.*highpass at 20 Hz.*\n +no notch", joint)


def write_interview():
    deep = mix(voice(75)[0], hum(50, [1]), -20)
    soundfile.write("two.wav", np.transpose([deep, with_events(voice(190, seed=190)[0])]), RATE)


def test_events_are_listed_with_their_times_and_channels():
    write_interview()
    text = streamfilt("analyze", "two.wav").stdout
    expected = r"""  Events        1 burst, wind [12]\d% of the time
 +0:0[12].\d\d to 0:02.\d\d  burst at -\d+ dBFS, channel 2
 +0:0[56].\d\d to 0:0[78].\d\d  wind at -\d+ dBFS, channel 2
"""
    assert re.search(expected, text), text
    (line,) = json_lines(streamfilt("analyze", "two.wav", "--json"))
    assert (line["sample_rate"], line["channels"], line["damaged"]) == (RATE, 2, False)
    assert [list(event) for event in line["events"]] == [
        ["kind", "start_s", "end_s", "channels", "level_dbfs"]
    ] * 2


def test_of_very_many_events_the_text_lists_the_loudest():
    calm = voice(190, seed=190)[0]
    parts = [with_events(calm)[: 4 * RATE] * (1 if n == 23 else 0.3) for n in range(24)]
    soundfile.write("pops.wav", np.concatenate(parts), RATE)
    text = streamfilt("analyze", "pops.wav").stdout
    assert "24 bursts, no wind; these are the 20 loudest" in text
    assert (text.count(" burst at "), bool(re.search(r"1:3[34].\d\d to", text))) == (20, True)


def test_hum_that_rumble_could_hide_is_not_called_none():
    soundfile.write("rumble.wav", mix(voice(150)[0], rumble(70), 0), RATE)
    assert "  Hum           could not be measured\n" in streamfilt("analyze", "rumble.wav").stdout


def test_per_channel_suggests_what_process_then_uses(tmp_path):
    write_interview()
    result = streamfilt("analyze", "two.wav", "--per-channel", "--write-config", "two.toml")
    assert re.search(
        r"(?s)Channel 1\n.*pitch  [67]\d Hz.*Channel 2\n.*pitch  1[67]\d Hz", result.stdout
    )
    (line,) = json_lines(streamfilt("analyze", "two.wav", "--per-channel", "--json"))
    assert [one["hum_hz"] for one in line["by_channel"]] == [50, None]
    assert [stage["channels"] for stage in line["stages"]] == [[1], [2], [1]]
    flags = "--cutoff", "auto", "--dehum", "--per-channel", "--json"
    (report,) = json_lines(streamfilt("process", "two.wav", "-o", "auto.wav", *flags))
    assert (report["stages"], report["notes"]) == (line["stages"], line["reasons"])
    streamfilt("process", "two.wav", "-o", "fixed.wav", "--config", "two.toml")
    assert (tmp_path / "auto.wav").read_bytes() == (tmp_path / "fixed.wav").read_bytes()


def test_a_config_for_mono_and_stereo_files_names_no_channel():
    write_interview()
    result = streamfilt("analyze", "two.wav", "talks", "--per-channel", "--write-config", "a.toml")
    assert "different numbers of channels" in result.stderr
    assert {stage.channels for stage in load_config("a.toml").stages} == {None}


def test_with_an_auto_cutoff_music_gets_no_adaptive_stage(tmp_path):
    result = streamfilt("process", "music.wav", "-o", "a.wav", "--cutoff", "auto", "--adaptive")
    streamfilt("process", "music.wav", "-o", "b.wav", "--cutoff", "20")
    assert "no adaptive highpass: there is music" in result.stderr
    assert (tmp_path / "a.wav").read_bytes() == (tmp_path / "b.wav").read_bytes()


def test_json_has_a_line_for_each_file_in_a_folder():
    result = streamfilt("analyze", "talks", "music.wav", "--json")
    high, low, music = lines = json_lines(result)
    assert (result.returncode, result.stderr) == (0, "")
    for line in lines:
        assert line == {"source": line["source"]} | analyze(line["source"]).to_data()
    assert (high["hum_hz"], high["dc"]) == (50, pytest.approx(0.02, abs=1e-4))
    assert [round(line["frequency_hz"]) for line in high["hum_lines"]] == [50, 150]
    assert low["lowest_pitch_hz"] == pytest.approx(voice(95, seed=95)[1], rel=0.05)
    assert (music["lowest_pitch_hz"], music["hum_hz"], music["hum_lines"]) == (None, None, [])
    assert music["rumble_dbfs"] > -40
    assert [stage["cutoff_hz"] for stage in music["stages"]] == [20]


@pytest.mark.parametrize("name", ["new/talks.toml", "talks.yaml", "talks.json"])
def test_the_written_config_is_safe_for_every_file(name):
    assert streamfilt("analyze", "talks", "--write-config", name).returncode == 0
    highpass, *notches = load_config(name).stages
    assert highpass == analyze("talks/more/low.flac").stages[0]
    assert [round(notch.frequency_hz) for notch in notches] == [50, 150]


def test_a_config_is_replaced_only_with_overwrite(tmp_path):
    (config := tmp_path / "mine.toml").write_text("# Edited.")
    refused = streamfilt("analyze", "music.wav", "--write-config", config)
    assert (refused.returncode, refused.stdout, config.read_text()) == (1, "", "# Edited.")
    assert "--overwrite" in refused.stderr
    streamfilt("analyze", "music.wav", "--write-config", config, "--overwrite")
    assert "there is music" in config.read_text()


def test_the_plot_is_written_and_json_stays_alone_on_standard_output(tmp_path):
    result = streamfilt("analyze", "talks", "--json", "--plot", "talks.svg")
    assert (result.returncode, len(json_lines(result))) == (0, 2)
    for words in "50 Hz hum", "Wind and bursts", "high.wav", "0:10":
        assert words in (tmp_path / "talks.svg").read_text("utf-8")


def test_bad_files_are_named_and_the_others_still_analyzed(tmp_path):
    (tmp_path / "broken.wav").write_bytes(b"RIFF, but no more")
    inputs = ["broken.wav", "absent.wav", "*.aiff", "music.wav"]
    result = streamfilt("analyze", *inputs, "--json", "--write-config", "rest.toml")
    lines = {line["source"]: line for line in json_lines(result)}
    assert result.returncode == 1
    assert [name for name in inputs if f"error: {name}" in result.stderr] == inputs[:3]
    assert [name for name, line in lines.items() if "error" in line] == inputs[:2]
    assert lines["music.wav"]["stages"]
    assert "leaves out the files that could not be read" in result.stderr


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("-", 2, "not pipes"),
        ("music.wav --plot music.gif", 2, ".png or .svg"),
        ("music.wav --write-config music.wav --overwrite", 2, ".toml, .yaml or .json"),
        ("empty", 1, "no audio files were found in empty"),
        ("none.wav --plot none.png", 1, "no audio to measure"),
    ],
)
def test_what_cannot_be_done_gets_one_line(tmp_path, line, code, words):
    (tmp_path / "empty").mkdir()
    soundfile.write("none.wav", np.zeros(0), RATE)
    result = streamfilt("analyze", *line.split())
    assert result.returncode == code
    assert words in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_auto_and_dehum_filter_each_file_exactly_with_the_stages_in_the_report():
    flags = ["--cutoff", "auto", "--dehum", "--encoding", "float64", "--format", "wav", "--json"]
    reports = json_lines(streamfilt("process", "talks", "music.wav", "-o", "out", *flags))
    assert len({report["stages"][0]["cutoff_hz"] for report in reports}) == 3
    for report in reports:
        findings = analyze(report["source"]).to_data()
        assert (report["stages"], report["notes"]) == (findings["stages"], findings["reasons"])
        highpass, *notches = report["stages"]
        sections = [*signal.butter(4, highpass["cutoff_hz"], "highpass", fs=RATE, output="sos")]
        sections += [np.hstack(signal.iirnotch(n["frequency_hz"], n["q"], RATE)) for n in notches]
        expected = signal.sosfilt(sections, soundfile.read(report["source"])[0])
        assert np.abs(soundfile.read(report["target"])[0] - expected).max() < 1e-9


def test_the_speech_preset_and_the_written_config_give_the_same_bytes(tmp_path):
    streamfilt("analyze", "talks/high.wav", "--write-config", "high.toml")
    streamfilt("process", "talks/high.wav", "-o", "fixed.wav", "--config", "high.toml")
    result = streamfilt("process", "talks/high.wav", "-o", "auto.wav", "--preset", "speech")
    assert "the lowest voice goes down to" in result.stderr
    assert (tmp_path / "auto.wav").read_bytes() == (tmp_path / "fixed.wav").read_bytes()


def test_dehum_leaves_a_file_without_hum_as_it_is():
    result = streamfilt("process", "music.wav", "-o", "same.wav", "--dehum")
    assert "no mains hum was found" in result.stderr
    np.testing.assert_array_equal(soundfile.read("same.wav")[0], soundfile.read("music.wav")[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "process - -o out.wav --cutoff auto",
        "process - -o - --dehum",
    ],
)
def test_what_cannot_look_ahead_refuses_auto_and_names_the_way_out(tmp_path, line):
    audio = (tmp_path / "music.wav").read_bytes()
    result = streamfilt(*line.split(), input=audio, text=False, timeout=60)
    assert (result.returncode, result.stdout) == (2, b"")
    assert b"streamfilt analyze FILE --write-config CONFIG" in result.stderr
    assert not (tmp_path / "out.wav").exists()
