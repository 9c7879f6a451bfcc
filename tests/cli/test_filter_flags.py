"""The flags that choose a filter, alone and over a config file."""

import click
import pytest

from streamfilt.cli.filter_flags import filter_options
from streamfilt.config import AdaptiveHighpass, Bandpass, Config, Gain, Highpass, Notch, load_preset
from tests.config.support import SPECIFICATION, refusal, saved
from tests.support import ROOT

SPECIFIED = ROOT / "configs/specification.toml"
SPECIFICATION_FLAGS = "--passband 120 --stopband 50 --passband-loss 0.5 --stopband-attenuation 20"


@click.command()
@filter_options
@click.option("--other", default="kept")
def command(filter_flags, other):
    assert other == "kept"
    return filter_flags


def flags(line, path=None):
    arguments = line.split() + (["--config", str(path)] if path else [])
    return command.main(arguments, standalone_mode=False)


def test_no_flags_are_no_filter():
    assert not flags("").given
    assert flags("").load() == Config()


@pytest.mark.parametrize(
    ("line", "stage"),
    [
        ("--cutoff 80", Highpass(cutoff_hz=80)),
        (
            "--cutoff 1.2kHz --order 3 --family Bessel",
            Highpass(cutoff_hz=1200, order=3, family="bessel"),
        ),
        ("--type bandpass --cutoff 300-3400", Bandpass(cutoff_hz=[300, 3400])),
        (SPECIFICATION_FLAGS, Highpass(**SPECIFICATION)),
    ],
)
def test_flags_alone_make_one_stage(line, stage):
    assert flags(line).given
    assert flags(line).load() == Config(stages=[stage])


def test_flags_override_the_first_stage_on_every_load(tmp_path):
    text = "fade_ms: 5\nstages: [{cutoff_hz: 80, order: 2}, {type: gain, gain_db: -3}]"
    chosen = flags("--cutoff 120", saved(tmp_path, "a.yaml", text))
    stages = [Highpass(cutoff_hz=120, order=2), Gain(gain_db=-3)]
    assert chosen.load() == Config(fade_ms=5, stages=stages)
    saved(tmp_path, "a.yaml", "fade_ms: 9\nstages: []")
    assert chosen.load() == Config(fade_ms=9, stages=[Highpass(cutoff_hz=120)])


@pytest.mark.parametrize(
    ("line", "stages"),
    [
        ("--cutoff auto --order 2", [Highpass(cutoff_hz="auto", order=2)]),
        ("--dehum", [Notch(frequency_hz="auto")]),
        ("--dehum --cutoff 80", [Highpass(cutoff_hz=80), Notch(frequency_hz="auto")]),
        ("--preset voice --cutoff 100", [Highpass(cutoff_hz=100, order=4)]),
        ("--preset speech --dehum", load_preset("speech").stages),
        ("--adaptive", [AdaptiveHighpass()]),
        ("--adaptive --cutoff 60", [AdaptiveHighpass(cutoff_hz=60)]),
        ("--adaptive --cutoff auto", [AdaptiveHighpass(cutoff_hz="auto")]),
        ("--adaptive --preset voice", [AdaptiveHighpass(), *load_preset("voice").stages]),
        (
            "--adaptive --cutoff 20 --order 8",
            [AdaptiveHighpass(cutoff_hz=20), Highpass(cutoff_hz=20, order=8)],
        ),
    ],
)
def test_presets_auto_and_dehum_combine(line, stages):
    assert flags(line).given
    assert flags(line).load() == Config(stages=stages)


def test_adaptive_enables_the_stage_of_a_config_instead_of_adding_one(tmp_path):
    path = saved(tmp_path, "a.yaml", "stages: [{type: adaptive, sensitivity: 1, enabled: false}]")
    assert flags("--adaptive", path).load().stages == (AdaptiveHighpass(sensitivity=1),)


def test_automation_keeps_its_stage_when_an_adaptive_one_goes_before_it(tmp_path):
    text = "stages: [cutoff_hz: 80]\nautomation: [{at_s: 1, stage: 1, set: {cutoff_hz: 90}}]"
    config = flags("--adaptive", saved(tmp_path, "a.yaml", text)).load()
    assert config.stages[config.automation[0].stage - 1] == Highpass(cutoff_hz=80)


def test_per_channel_sets_the_key_but_is_no_filter():
    assert flags("--per-channel --dehum").load().per_channel
    assert not flags("--per-channel").given


def test_a_preset_replaces_the_stages_of_a_file_and_keeps_its_devices(tmp_path):
    path = saved(tmp_path, "a.yaml", "stages: [cutoff_hz: 30]\nlive: {input: USB}")
    expected = load_preset("wind").patch_section("live", {"input": "USB"})
    assert flags("--preset wind", path).load() == expected


def test_jobs_are_left_out_but_never_leave_the_audio_unfiltered(tmp_path):
    path = saved(tmp_path, "a.yaml", "jobs: [{from: a, to: b, preset: wind}]")
    assert flags("--cutoff 80", path).load() == Config(stages=[Highpass(cutoff_hz=80)])
    assert str(refusal(flags("", path).load)).startswith(f"{path}: this config has jobs but no")


def test_a_cutoff_and_a_specification_replace_each_other():
    assert flags("--cutoff 80", SPECIFIED).load().stages == (Highpass(cutoff_hz=80),)
    specified = flags(SPECIFICATION_FLAGS, ROOT / "configs/voice.toml").load()
    assert specified.stages == (Highpass(**SPECIFICATION),)


def test_a_family_that_cannot_meet_the_file_s_specification_is_refused():
    assert flags("--family elliptic", SPECIFIED).load().stages[0].by_specification
    message = str(refusal(flags("--family bessel", SPECIFIED).load))
    assert message.startswith(f'{SPECIFIED} with --family: stage 1: family is "bessel", but it')


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--cutoff 0", '--cutoff is "0", but it must be a number above 0 Hz'),
        (
            "--cutoff 80 --order 3 --family LR",
            "--order is 3, but a linkwitz-riley needs an even order",
        ),
        ("--order 2", "a highpass needs --cutoff, or a specification: --passband, --stopband,"),
        (
            "--passband 9 --stopband 5",
            "a specification also needs --passband-loss and --stopband-at",
        ),
        ("--cutoff 50 --type notch", '--type is "notch", but it must be highpass, lowpass,'),
    ],
)
def test_an_error_in_a_flag_names_the_flag(line, message):
    assert str(refusal(flags(line).load)).startswith(message)
