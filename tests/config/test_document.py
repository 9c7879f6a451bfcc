"""A whole config: its sections, its errors, its round trips and its cost at start-up."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilt.config import (
    Config,
    Gain,
    Highpass,
    Job,
    Live,
    Output,
    as_config,
    dump_toml,
    load_config,
    parse_config,
)
from streamfilt.config.model import rules_of
from streamfilt.config.stages import stage_rules
from streamfilt.errors import ConfigError
from tests.config.support import VERSION_1, refusal, round_trips
from tests.support import ROOT

EVERY_KEY = load_config(VERSION_1 / "every-key.toml")
PIPELINE = load_config(VERSION_1 / "pipeline.toml")


def test_the_defaults_pass_audio_through():
    assert Config().to_data() == {
        "version": 1,
        "fade_ms": 20,
        "start": "rest",
        "stages": [],
        "automation": [],
        "output": {
            "encoding": "same",
            "dither": "auto",
            "on_clip": "warn",
            "zero_phase": False,
            "clip_in_place": False,
        },
        "live": {},
    }
    assert {Config()} == {Config(output=Output(), live=Live())}


def test_an_error_holds_none_of_pydantics_which_a_dask_worker_could_not_send():
    assert refusal(parse_config, {"stages": [{"cutoff_hz": 0}]}).__context__ is None
    assert refusal(lambda: Highpass(cutoff_hz=0)).__context__ is None


def test_a_config_pickled_under_another_pydantic_is_still_equal():
    stage = Highpass(cutoff_hz=80)
    for private in None, {}:
        loaded = Highpass.__new__(Highpass)
        loaded.__setstate__(stage.__getstate__() | {"__pydantic_private__": private})
        assert loaded == stage


def test_every_fault_gets_a_line_and_a_path():
    data = {"fade_ms": 10_001, "stages": [{"cutoff_hz": 80}, {"cutoff_hz": 0}], "live": {"inpt": 1}}
    error = pickle.loads(pickle.dumps(refusal(parse_config, data)))
    assert str(error).splitlines() == [
        "fade_ms is 10001, but it must be a number from 0 to 10000 ms",
        "stage 2: cutoff_hz is 0, but it must be a number above 0 Hz",
        'live: unknown key "inpt"; did you mean input?',
    ]
    paths = [problem.path for problem in error.problems]
    assert paths == [("fade_ms",), ("stages", 1, "cutoff_hz"), ("live", "inpt")]


def test_a_newer_version_is_the_only_error():
    error = refusal(parse_config, {"version": 2, "stages": [{"type": "shelf"}], "future": 1})
    assert str(error) == (
        "version is 2, but this streamfilt reads configs up to version 1; upgrade streamfilt"
    )


@pytest.mark.parametrize(
    ("key", "typed", "value"),
    [
        ("input", "USB", "USB"),
        ("input", "3", 3),
        ("input", Path("take.wav"), "take.wav"),
        ("sample_rate", "44.1 kHz", 44100),
        ("latency", "Low", "low"),
        ("latency", "10 ms", 0.01),
        ("input_channels", 2, (2,)),
        ("input_channels", "4, 3", (4, 3)),
        ("input_channels", [4, "3"], (4, 3)),
        ("input_channels", "all", None),
        ("virtual_mic", "yes", True),
        ("resample", "Never", "never"),
    ],
)
def test_live_values_are_normalised(key, typed, value):
    assert getattr(Live(**{key: typed}), key) == value


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("input", ""),
        ("input", True),
        ("input", -1),
        ("sample_rate", 48),
        ("latency", 10),
        *[("input_channels", value) for value in (0, "", [], [2, 2], "1-2", True, 1.5)],
        ("resample", True),
    ],
)
def test_bad_live_values_are_refused(key, value):
    assert refusal(Live, **{key: value}).problems[0].path == (key,)


def test_patch_stage_counts_from_1_and_locates_faults():
    config = Config(stages=[Highpass(cutoff_hz=80), Gain(gain_db=0)], fade_ms=5)
    patched = config.patch_stage(2, {"gain_db": -3})
    assert patched == Config(stages=[Highpass(cutoff_hz=80), Gain(gain_db=-3)], fade_ms=5)
    error = refusal(config.patch_stage, 2, {"gain_db": "loud"})
    assert error.problems[0].path == ("stages", 1, "gain_db")
    for number in (0, 3):
        assert "has stages 1 to 2" in str(refusal(config.patch_stage, number, {}))


def test_patch_stage_checks_the_automation_again():
    assert "automation entry 1" in str(refusal(EVERY_KEY.patch_stage, 1, {"type": "gain"}))


def test_patch_section_ignores_none():
    patched = EVERY_KEY.patch_section("output", {"encoding": "PCM_16", "dither": None})
    assert (patched.output.encoding, patched.output.dither) == ("pcm16", "tpdf")
    assert "live: channels is 0" in str(refusal(patched.patch_section, "live", {"channels": 0}))


def test_a_dump_does_not_turn_output_defaults_into_choices():
    assert dump_toml(Config(output={"dither": "none"})).endswith('[output]\ndither = "none"\n')


def test_as_config_wraps_stages_and_explains_anything_else():
    assert as_config(Gain(gain_db=1)) == Config(stages=[Gain(gain_db=1)])
    for stages in [Gain(gain_db=1), {"cutoff_hz": 80}], (Gain(gain_db=1), Highpass(cutoff_hz=80)):
        assert as_config(stages).stages == (Gain(gain_db=1), Highpass(cutoff_hz=80))
    assert str(refusal(as_config, [Gain(gain_db=1), 80])).startswith("stage 2: ")
    assert as_config(EVERY_KEY) is EVERY_KEY
    assert "load_config(path)" in str(refusal(as_config, "voice.toml"))


@pytest.mark.parametrize(
    "config",
    [EVERY_KEY, PIPELINE, Config(), Config(fade_ms=1e-7, live=Live(input='"a\\b"\n\xa0\x7f🎤'))],
)
def test_a_config_survives_every_round_trip(config, tmp_path):
    assert set(round_trips(config, tmp_path)) == {config}


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(0, 100)
    | st.floats()
    | st.text("0123456789.,-+ ekHz{}\ud800²", max_size=8)
    | st.sampled_from(["notch", "bandpass", "gain", "bessel", "LR", "default", "auto", "warn"]),
    lambda values: st.lists(values, max_size=3),
    max_leaves=4,
)


def tables(keys):
    return st.dictionaries(st.sampled_from([*keys, "{x}", "\ud800", 1]), VALUES, max_size=3)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    tables(stage_rules()),
    tables(stage_rules()),
    tables(rules_of(Live)),
    tables(rules_of(Config)),
    tables(rules_of(Output)),
    tables(rules_of(Job)),
)
def test_any_data_is_a_config_or_a_printable_config_error(stage, changes, live, top, output, job):
    stages = [{"cutoff_hz": 80}]
    for data in (
        {"stages": [stages[0] | stage]},
        {"stages": stages, "automation": [{"at_s": 0, "set": changes}]},
        {"stages": stages, "automation": [{"at_s": 0, "set": changes, "over_s": 1}]},
        {"live": live},
        {"output": output},
        {"jobs": [{"from": "a", "to": "b", "output": output} | job]},
        top,
    ):
        try:
            config = parse_config(data)
        except ConfigError as error:
            lines = str(error).split("\n")
            assert len(lines) == len(error.problems)  # noqa: PT017
            assert all(line.isprintable() for line in lines)
        else:
            assert parse_config(config.to_data()) == config
            assert parse_config(config.to_data(defaults=False)) == config


def test_a_small_config_builds_and_imports_only_what_it_uses():
    script = """
import sys
from streamfilt import config
config.load_config("configs/voice.toml")
print([n for n, v in sorted(vars(config).items()) if getattr(v, "__pydantic_complete__", False)])
unused = "yaml", "difflib", "numpy", "streamfilt.config.jobs", "streamfilt.config.presets"
print([name for name in unused if name in sys.modules])
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert output.splitlines() == ["['Config', 'Highpass']", "[]"]
