"""A user's program written against release 0.1.0 (commit c446b59).

Add to this module, but never edit what it expects: a failure here means that a released program
has broken. It leaves later releases free to add names, arguments, fields and keys, and to reword
messages. It uses no private name and no helper from the other tests.
"""

import base64
import http.client
import importlib
import inspect
import json
import logging
import os
import pickle
import re
import signal
import subprocess
import sys
import time
import tomllib
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml
from scipy import signal as dsp
from scipy.io import wavfile

import streamfilt
from streamfilt import (
    Automation,
    Bandpass,
    Bandstop,
    BatchSummary,
    BlockError,
    Config,
    ConfigError,
    Design,
    DesignError,
    DeviceError,
    FileError,
    Gain,
    Highpass,
    Live,
    LiveFilter,
    Lowpass,
    Notch,
    Output,
    Processor,
    Report,
    StreamfiltError,
    UsageError,
    design_filter,
    highpass,
    load_config,
    process_batch,
    process_file,
)
from streamfilt.config import PassFilter, Stage, as_config, decode_json, dump_toml, parse_config
from streamfilt.control import ControlServer
from streamfilt.design import Chain, Route, decay_frames, design_chain
from streamfilt.design.plots import plot_filter
from streamfilt.engine import (
    ENCODINGS,
    Levels,
    Plan,
    SampleFormat,
    Transcoder,
    backend_description,
    prepare,
)
from streamfilt.live import Event, Status

RATE = 48000
STAGE = Highpass(cutoff_hz=80)
SOS = dsp.butter(4, 80, "highpass", fs=RATE, output="sos")
PCM = np.random.default_rng(0).integers(-8000, 8000, (RATE // 2, 2), np.int16)
NOISE = PCM / 32768
FILTERED = dsp.sosfilt(SOS, NOISE, axis=0)
STEP = 1 / 32768  # Of 16-bit PCM.
TOKEN = "a-token-for-the-release-tests"


# Helpers


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Each test works in a folder of its own, which holds in.wav."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    # Commands must run the copy of streamfilt that was imported above.
    monkeypatch.setenv("PYTHONPATH", str(Path(streamfilt.__file__).parents[1]), os.pathsep)
    for name in ("STREAMFILT_TOKEN", "STREAMFILT_HOSTS"):
        monkeypatch.delenv(name, raising=False)
    write_wav("in.wav")


def write_wav(path, samples=PCM):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    wavfile.write(path, RATE, samples)


def write_truncated_wav(path):
    """All of the noise, under a header that promises twice as much."""
    write_wav(path, np.concatenate([PCM, PCM]))
    Path(path).write_bytes(Path(path).read_bytes()[: -PCM.nbytes])


def read_wav(path):
    rate, samples = wavfile.read(path)
    assert rate == RATE
    return samples if samples.dtype.kind == "f" else samples / -float(np.iinfo(samples.dtype).min)


def assert_close(actual, expected, within=1e-9):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=within)


def assert_is_filtered(path):
    assert_close(read_wav(path), FILTERED, STEP)


def assert_is_filtered_loop(path, channels):
    recorded = read_wav(path).reshape(-1, channels)
    assert len(recorded)
    looped = np.resize(NOISE[:, :channels], recorded.shape)
    assert_close(recorded, dsp.sosfilt(SOS, looped, axis=0), 1e-6)


def assert_holds(actual, expected):
    """Equal, except that any dict in `actual` may have more keys."""
    if isinstance(expected, dict):
        assert actual.keys() >= expected.keys()
        for key, value in expected.items():
            assert_holds(actual[key], value)
    elif isinstance(expected, list):
        for entry, expected_entry in zip(actual, expected, strict=True):
            assert_holds(entry, expected_entry)
    else:
        assert actual == expected


def assert_has_keys(data, names):
    assert set(names.split()) - set(data) == set()


def fields(value, names):
    return tuple(getattr(value, name) for name in names.split())


def response_of(sos, frequencies_hz):
    return dsp.sosfreqz(sos, np.array(frequencies_hz, float), fs=RATE)[1]


def rms(samples):
    return np.sqrt(np.mean(samples**2))


def wait_until(happened):
    """The suite's timeout fails a test whose event never comes."""
    while not (result := happened()):
        time.sleep(0.01)
    return result


# Names and signatures

CONFIG_NAMES = "Automation Bandpass Bandstop Config Gain Highpass Live Lowpass Notch Output"
NAMES = {
    "streamfilt": f"""{CONFIG_NAMES} BatchSummary BlockError ConfigError Design DesignError
        DeviceError FileError LiveFilter Processor Report StreamfiltError UsageError design_filter
        highpass load_config process_batch process_file""",
    "streamfilt.config": f"""{CONFIG_NAMES} PassFilter Stage as_config decode_json dump_toml
        load_config parse_config""",
    "streamfilt.control": "ControlServer",
    "streamfilt.design": "Chain Design Route decay_frames design_chain design_filter",
    "streamfilt.design.plots": "plot_filter",
    "streamfilt.engine": """ENCODINGS Levels Plan Processor SampleFormat Transcoder
        backend_description highpass prepare""",
    "streamfilt.live": "Event LiveFilter Status",
}


@pytest.mark.parametrize("path", NAMES)
def test_each_released_path_exports_the_objects_that_these_tests_use(path):
    exported = {}
    exec(f"from {path} import *", exported)
    for name in NAMES[path].split():
        assert exported[name] is getattr(importlib.import_module(path), name) is globals()[name]


# A default of ... means that the argument is optional, whatever stands for its absence.
ANY_STAGE = "channels=None, enabled=True"
PASS_FILTER = f"""{ANY_STAGE}, family='butterworth', cutoff_hz=None, order=None,
    slope_db_per_octave=None, passband_hz=None, stopband_hz=None, passband_loss_db=None,
    stopband_attenuation_db=None, match='middle'"""
SIGNATURES = {
    "Automation": "*, at_s, stage=1, set, over_s=None",
    "Bandpass": f"*, type='bandpass', {PASS_FILTER}",
    "Bandstop": f"*, type='bandstop', {PASS_FILTER}",
    "BatchSummary": "",
    "Chain": "routes, sample_rate",
    "Chain.response": "self, frequencies_hz, channel=0",
    "Config": """*, version=1, fade_ms=20, start='rest', stages=(), automation=(), output=...,
        live=...""",
    "Config.patch_section": "self, section, changes",
    "Config.patch_stage": "self, number, changes",
    "Config.to_data": "self",
    "ConfigError": "message, problems=()",
    "ControlServer": "address",
    "ControlServer.serve": "self, live",
    "Design.polynomials": "self",
    "Design.response": "self, frequencies_hz",
    "DesignError": "message, problems=()",
    "Event": "level, message",
    "Gain": f"*, type='gain', {ANY_STAGE}, gain_db",
    "Gain.patched": "self, changes",
    "Highpass": f"*, type='highpass', {PASS_FILTER}",
    "Highpass.patched": "self, changes",
    "Levels": "peak_in, rms_in, peak_out, rms_out, clipped, nonfinite",
    "Live": """*, input=None, output=None, sample_rate=None, channels=None, block_size=None,
        latency=None""",
    "LiveFilter": """config, *, input=None, output=None, sample_rate=None, channels=None,
        block_size=None, latency=None, input_file=None, record=None, overwrite=False,
        on_event=None""",
    "LiveFilter.modify": "self, change",
    "LiveFilter.recent_audio": "self, frames",
    "LiveFilter.start": "self",
    "LiveFilter.status": "self",
    "LiveFilter.stop": "self",
    "LiveFilter.update": "self, config",
    "LiveFilter.watch": "self, path, load=None",
    "Lowpass": f"*, type='lowpass', {PASS_FILTER}",
    "Notch": f"*, type='notch', {ANY_STAGE}, frequency_hz, q=30, harmonics=1",
    "Notch.patched": "self, changes",
    "Output": "*, encoding='same', dither='auto', on_clip='warn', zero_phase=False",
    "Plan": "tables, fade_frames, settled, timeline",
    "Processor": "config, sample_rate, channels=1, *, updatable=True",
    "Processor.process": "self, block, out=None",
    "Processor.reset": "self",
    "Processor.update": "self, config",
    "Report": """source, target, frames=0, sample_rate=0, channels=0, encoding='', peak_in=0,
        rms_in=0, peak_out=0, rms_out=0, clipped=0, nonfinite=0, damaged=False, warnings=(),
        error=None, skipped=False""",
    "Report.failed": "source, target, message",
    "Report.to_data": "self",
    "Route": "channels, sos",
    "SampleFormat": "kind, width, bits, big_endian=False, low_aligned=False",
    "Status": """state, input=None, output=None, sample_rate=None, channels=None, block_size=None,
        latency_ms=None, load=0, dropouts=0, clips=0, nonfinite_samples=0, reconnections=0,
        input_peak=(), output_peak=(), last_error=None, recording=None""",
    "Transcoder": "source, target, channels, *, dither=False",
    "Transcoder.decode": "self, data",
    "Transcoder.encode": "self, block, out",
    "Transcoder.run": "self, processor, data, out",
    "as_config": "stage_or_config",
    "backend_description": "",
    "decay_frames": "sos, decay_db",
    "decode_json": "data",
    "design_chain": "stages, sample_rate, channels",
    "design_filter": "stage, sample_rate",
    "dump_toml": "config",
    "highpass": "x, cutoff_hz, sample_rate, order=4",  # And the keywords of Highpass: see below.
    "load_config": "path",
    "parse_config": "data",
    "plot_filter": "config, sample_rate, *, orders=(), explain=False",
    "prepare": "config, sample_rate, channels",
    "process_batch": """inputs, output, config, *, overwrite=False, skip_existing=False,
        in_place=False, allow_damaged=False, jobs=None, scheduler=None, on_report=...,
        on_progress=..., on_warning=...""",
    "process_file": """source, target, config, *, overwrite=False, in_place=False,
        allow_damaged=False, progress=None""",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_each_argument_keeps_its_name_position_and_default(name):
    released = inspect.signature(eval(f"(lambda {SIGNATURES[name]}: None)")).parameters
    today = inspect.signature(eval(name))
    today.bind(**released)  # Each goes by keyword, and no new one is required.
    for position, old in enumerate(released.values()):
        new = today.parameters[old.name]
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert (list(today.parameters).index(old.name), new.kind) == (position, old.kind)
        if old.default is ...:
            assert new.default is not new.empty, old.name
        elif old.default is not old.empty:
            assert new.default == old.default, old.name


@pytest.mark.parametrize(
    ("kind", "bases", "exit_code"),
    [
        (StreamfiltError, [Exception], 1),
        (UsageError, [StreamfiltError, ValueError], 2),
        (ConfigError, [UsageError], 2),
        (DesignError, [ConfigError], 2),
        (BlockError, [StreamfiltError, ValueError, TypeError], 1),
        (FileError, [StreamfiltError], 1),
        (DeviceError, [StreamfiltError], 1),
    ],
)
def test_each_error_keeps_its_bases_and_exit_code(kind, bases, exit_code):
    error = kind("text")
    assert all(isinstance(error, base) for base in bases)
    assert (str(error), error.exit_code) == ("text", exit_code)


# Configs

FULL_DATA = {
    "version": 1,
    "fade_ms": 10,
    "start": "settled",
    "stages": [
        {"type": "highpass", "family": "butterworth", "cutoff_hz": 80, "order": 3, "enabled": True},
        {
            "type": "lowpass",
            "passband_hz": 6000,
            "stopband_hz": 12000,
            "passband_loss_db": 1,
            "stopband_attenuation_db": 30,
            "match": "passband",
        },
        {
            "type": "bandpass",
            "family": "bessel",
            "cutoff_hz": [40, 9000],
            "slope_db_per_octave": 12,
        },
        {"type": "bandstop", "cutoff_hz": [2000, 2500], "channels": [2]},
        {"type": "notch", "frequency_hz": 50, "q": 20, "harmonics": 2, "enabled": False},
        {"type": "gain", "gain_db": -3},
    ],
    "automation": [{"at_s": 0.2, "stage": 6, "set": {"gain_db": -9}, "over_s": 0.05}],
    "output": {"encoding": "float64", "dither": "none", "on_clip": "fail", "zero_phase": False},
    "live": {
        "input": "USB",
        "output": "none",
        "sample_rate": 48000,
        "channels": 2,
        "block_size": 256,
        "latency": "high",
    },
}


def full_config():
    first, second, third, fourth, fifth, sixth = FULL_DATA["stages"]
    return Config(
        version=1,
        fade_ms=10,
        start="settled",
        stages=[
            Highpass(**first),
            Lowpass(**second),
            Bandpass(**third),
            Bandstop(**fourth),
            Notch(**fifth),
            Gain(**sixth),
        ],
        automation=[Automation(at_s=0.2, stage=6, set={"gain_db": -9}, over_s=0.05)],
        output=Output(**FULL_DATA["output"]),
        live=Live(**FULL_DATA["live"]),
    )


def test_a_config_goes_to_plain_data_and_back():
    config = full_config()
    assert_holds(config.to_data(), FULL_DATA)
    assert parse_config(FULL_DATA) == Config(**FULL_DATA) == config
    assert parse_config(data=decode_json(data=json.dumps(config.to_data()).encode())) == config
    assert_holds(config.automation[0].to_data(), FULL_DATA["automation"][0])
    assert_holds([stage.to_data() for stage in config.stages], FULL_DATA["stages"])
    assert_holds(config.output.to_data(), FULL_DATA["output"])
    assert_holds(config.live.to_data(), FULL_DATA["live"])


def test_a_config_loads_from_toml_yaml_and_json():
    config = full_config()
    Path("a.toml").write_text(dump_toml(config=config))
    Path("a.yaml").write_text(yaml.safe_dump(FULL_DATA))
    Path("a.json").write_text(json.dumps(FULL_DATA | {"$schema": "streamfilt.schema.json"}))
    assert load_config("a.toml") == load_config(Path("a.yaml")) == load_config(path="a.json")
    assert load_config("a.toml") == config


def test_a_config_is_frozen_and_patched_by_copy():
    config = as_config(STAGE)
    assert as_config(stage_or_config=config) == config == Config(stages=[STAGE])
    steeper = Highpass(cutoff_hz=80, order=8)
    assert STAGE.patched({"order": 8}) == steeper
    assert steeper.patched(changes={"order": None}) == STAGE
    assert config.patch_stage(1, {"order": 8}).stages == (steeper,)
    assert config.patch_section("output", {"encoding": "pcm24"}).output.encoding == "pcm24"
    assert config.patch_section(section="live", changes={"channels": 1}).live.channels == 1
    with pytest.raises((ValueError, AttributeError)):
        config.fade_ms = 5
    assert {config: "found"}[Config(stages=[STAGE])] == "found"


def test_stages_tell_their_kind_and_order():
    stages = full_config().stages
    assert all(isinstance(stage, Stage) for stage in stages)
    assert [isinstance(stage, PassFilter) for stage in stages] == [True] * 4 + [False] * 2
    assert [stage.by_specification for stage in stages[:2]] == [False, True]
    assert [stage.effective_order for stage in (STAGE, stages[0], stages[2])] == [4, 3, 2]
    assert Highpass(cutoff_hz="1.2 kHz", family="Chebyshev II") == Highpass(
        cutoff_hz=1200, family="chebyshev2"
    )


def test_a_pass_filter_takes_the_keys_of_each_pass_type():
    for data in FULL_DATA["stages"][:4]:
        assert_holds(PassFilter(**data).to_data(), data)


def test_a_config_error_locates_its_faults():
    with pytest.raises(ConfigError) as caught:
        Config(stages=[{"cutoff_hz": 0}])
    (problem,) = caught.value.problems
    assert problem.path == ("stages", 0, "cutoff_hz")
    assert "cutoff_hz" in problem.message
    assert ConfigError(message="text", problems=[problem]).problems == (problem,)
    with pytest.raises(ConfigError, match=r"missing\.toml"):
        load_config("missing.toml")


# Pickles, made by the release with protocol 4. Never make them again: they name the release's
# modules, and lack every field that was added since.

PICKLED_CONFIG = """
gASV/wUAAAAAAACMGnN0cmVhbWZpbHQuY29uZmlnLmRvY3VtZW50lIwGQ29uZmlnlJOUKYGUfZQojAhfX2RpY3RfX5R9lCiM
B3ZlcnNpb26USwGMB2ZhZGVfbXOUR0AkAAAAAAAAjAVzdGFydJSMB3NldHRsZWSUjAZzdGFnZXOUKIwYc3RyZWFtZmlsdC5j
b25maWcuc3RhZ2VzlIwISGlnaHBhc3OUk5QpgZR9lChoBX2UKIwEdHlwZZSMCGhpZ2hwYXNzlIwIY2hhbm5lbHOUTowHZW5h
YmxlZJSIjAZmYW1pbHmUjAtidXR0ZXJ3b3J0aJSMCWN1dG9mZl9oepRHQFQAAAAAAACMBW9yZGVylEsDjBNzbG9wZV9kYl9w
ZXJfb2N0YXZllE6MC3Bhc3NiYW5kX2h6lE6MC3N0b3BiYW5kX2h6lE6MEHBhc3NiYW5kX2xvc3NfZGKUTowXc3RvcGJhbmRf
YXR0ZW51YXRpb25fZGKUTowFbWF0Y2iUjAZtaWRkbGWUdYwSX19weWRhbnRpY19leHRyYV9flE6MF19fcHlkYW50aWNfZmll
bGRzX3NldF9flI+UKGgYaBmQjBRfX3B5ZGFudGljX3ByaXZhdGVfX5ROdWJoDIwHTG93cGFzc5STlCmBlH2UKGgFfZQoaBKM
B2xvd3Bhc3OUaBROaBWIaBZoF2gYTmgZTmgaTmgbR0C3cAAAAAAAaBxHQMdwAAAAAABoHUc/8AAAAAAAAGgeR0A+AAAAAAAA
aB+MCHBhc3NiYW5klHVoIU5oIo+UKGgeaB9oG2gdaByQaCROdWJoDIwIQmFuZHBhc3OUk5QpgZR9lChoBX2UKGgSjAhiYW5k
cGFzc5RoFE5oFYhoFowGYmVzc2VslGgYR0BEAAAAAAAAR0DBlAAAAAAAhpRoGU5oGkdAKAAAAAAAAGgbTmgcTmgdTmgeTmgf
aCB1aCFOaCKPlChoFmgaaBiQaCROdWJoDIwIQmFuZHN0b3CUk5QpgZR9lChoBX2UKGgSjAhiYW5kc3RvcJRoFEsChZRoFYho
FmgXaBhHQJ9AAAAAAABHQKOIAAAAAACGlGgZTmgaTmgbTmgcTmgdTmgeTmgfaCB1aCFOaCKPlChoGGgUkGgkTnViaAyMBU5v
dGNolJOUKYGUfZQoaAV9lChoEowFbm90Y2iUaBROaBWJjAxmcmVxdWVuY3lfaHqUR0BJAAAAAAAAjAFxlEdANAAAAAAAAIwJ
aGFybW9uaWNzlEsCdWghTmgij5QoaEVoR2hGaBWQaCROdWJoDIwER2FpbpSTlCmBlH2UKGgFfZQoaBKMBGdhaW6UaBROaBWI
jAdnYWluX2RilEfACAAAAAAAAHVoIU5oIo+UKGhPkGgkTnVidJSMCmF1dG9tYXRpb26UjBxzdHJlYW1maWx0LmNvbmZpZy5h
dXRvbWF0aW9ulIwKQXV0b21hdGlvbpSTlCmBlH2UKGgFfZQojARhdF9zlEc/yZmZmZmZmowFc3RhZ2WUSwaMA3NldJRoU4wI
X0NoYW5nZXOUk5QpgZR9lIwHX3ZhbHVlc5R9lGhPR8AiAAAAAAAAc3NijAZvdmVyX3OURz+pmZmZmZmadWghTmgij5QoaFlo
WmhbaGKQaCROdWKFlIwGb3V0cHV0lIwac3RyZWFtZmlsdC5jb25maWcuc2VjdGlvbnOUjAZPdXRwdXSUk5QpgZR9lChoBX2U
KIwIZW5jb2RpbmeUjAdmbG9hdDY0lIwGZGl0aGVylIwEbm9uZZSMB29uX2NsaXCUjARmYWlslIwKemVyb19waGFzZZSJdWgh
Tmgij5QoaHBobGhuaHKQaCROdWKMBGxpdmWUaGaMBExpdmWUk5QpgZR9lChoBX2UKIwFaW5wdXSUjANVU0KUaGVob4wLc2Ft
cGxlX3JhdGWUTYC7aBRLAowKYmxvY2tfc2l6ZZRNAAGMB2xhdGVuY3mUjARoaWdolHVoIU5oIo+UKGh+aH1oemh8aGVoFJBo
JE51YnVoIU5oIo+UKGgJaAdoC2h0aFJoZWgIkGgkTnViLg==
"""
PICKLED_PLAIN_CONFIG = """
gASV1wIAAAAAAACMGnN0cmVhbWZpbHQuY29uZmlnLmRvY3VtZW50lIwGQ29uZmlnlJOUKYGUfZQojAhfX2RpY3RfX5R9lCiM
B3ZlcnNpb26USwGMB2ZhZGVfbXOUR0A0AAAAAAAAjAVzdGFydJSMBHJlc3SUjAZzdGFnZXOUjBhzdHJlYW1maWx0LmNvbmZp
Zy5zdGFnZXOUjAhIaWdocGFzc5STlCmBlH2UKGgFfZQojAR0eXBllIwIaGlnaHBhc3OUjAhjaGFubmVsc5ROjAdlbmFibGVk
lIiMBmZhbWlseZSMC2J1dHRlcndvcnRolIwJY3V0b2ZmX2h6lEdAVAAAAAAAAIwFb3JkZXKUTowTc2xvcGVfZGJfcGVyX29j
dGF2ZZROjAtwYXNzYmFuZF9oepROjAtzdG9wYmFuZF9oepROjBBwYXNzYmFuZF9sb3NzX2RilE6MF3N0b3BiYW5kX2F0dGVu
dWF0aW9uX2RilE6MBW1hdGNolIwGbWlkZGxllHWMEl9fcHlkYW50aWNfZXh0cmFfX5ROjBdfX3B5ZGFudGljX2ZpZWxkc19z
ZXRfX5SPlChoGJCMFF9fcHlkYW50aWNfcHJpdmF0ZV9flE51YoWUjAphdXRvbWF0aW9ulCmMBm91dHB1dJSMGnN0cmVhbWZp
bHQuY29uZmlnLnNlY3Rpb25zlIwGT3V0cHV0lJOUKYGUfZQoaAV9lCiMCGVuY29kaW5nlIwEc2FtZZSMBmRpdGhlcpSMBGF1
dG+UjAdvbl9jbGlwlIwEd2FybpSMCnplcm9fcGhhc2WUiXVoIU5oIo+UaCROdWKMBGxpdmWUaCiMBExpdmWUk5QpgZR9lCho
BX2UKIwFaW5wdXSUTmgnTowLc2FtcGxlX3JhdGWUTmgUTowKYmxvY2tfc2l6ZZROjAdsYXRlbmN5lE51aCFOaCKPlGgkTnVi
dWghTmgij5QoaAuQaCROdWIu
"""
PICKLED_REPORT = """
gASVhwAAAAAAAACMF3N0cmVhbWZpbHQuZmlsZXMucmVwb3J0lIwGUmVwb3J0lJOUKIwGaW4ud2F2lIwHb3V0LndhdpRNwF1N
gLtLAowFcGNtMTaURz/gAAAAAAAARz/QAAAAAAAARz/ZmZmZmZmaRz/JmZmZmZmaSwNLAYiMCWEgd2FybmluZ5SFlE6JdJSB
lC4=
"""


def unpickled(text):
    return pickle.loads(base64.b64decode(text))


@pytest.mark.parametrize(
    ("text", "today"),
    [(PICKLED_CONFIG, full_config()), (PICKLED_PLAIN_CONFIG, Config(stages=[STAGE]))],
    ids=["full", "plain"],
)
def test_a_pickled_config_is_the_same_as_one_built_today(text, today):
    old = unpickled(text)
    assert old == today
    assert hash(old) == hash(today)
    assert old.to_data() == today.to_data()
    assert dump_toml(old) == dump_toml(today)
    assert pickle.loads(pickle.dumps(old)) == today
    assert old.patch_stage(1, {"order": 2}) == today.patch_stage(1, {"order": 2})
    for section, changes in ("output", {"dither": "tpdf"}), ("live", {"channels": 1}):
        assert old.patch_section(section, changes) == today.patch_section(section, changes)
    # Fields that were added since have their defaults.
    for table, new in (old, today), (old.output, today.output), (old.live, today.live):
        names = " ".join(inspect.signature(type(new)).parameters)
        assert fields(table, names) == fields(new, names)


def test_a_pickled_config_filters_a_file_as_scipy_does():
    process_file("in.wav", "out.wav", unpickled(PICKLED_CONFIG))
    order, corner_hz = dsp.buttord(6000, 12000, 1, 30, fs=RATE)
    for_both = [
        dsp.butter(3, 80, "highpass", fs=RATE, output="sos"),
        dsp.butter(order, corner_hz, fs=RATE, output="sos"),
        dsp.bessel(2, [40, 9000], "bandpass", norm="mag", fs=RATE, output="sos"),
    ]
    for_second = dsp.butter(4, [2000, 2500], "bandstop", fs=RATE, output="sos")
    before, after = slice(RATE // 5), slice(RATE * 3 // 10, None)  # The sweep of the gain.
    written = read_wav("out.wav")
    for channel, sos in enumerate([np.vstack(for_both), np.vstack([*for_both, for_second])]):
        x = NOISE[:, channel]
        y, _ = dsp.sosfilt(sos, x, zi=dsp.sosfilt_zi(sos) * x[0])
        assert_close(written[before, channel], y[before] * 10 ** (-3 / 20))
        assert_close(written[after, channel], y[after] * 10 ** (-9 / 20), 1e-5)


def test_a_pickled_config_runs_blocks_batches_and_live_audio():
    old = unpickled(PICKLED_PLAIN_CONFIG)
    assert_close(Processor(old, RATE, 2).process(NOISE), FILTERED)
    assert process_batch("in.wav", "out", old).filtered == 1
    assert_is_filtered("out/in.wav")
    with LiveFilter(old, input_file="in.wav", output="none") as live:
        live.update(old)
        assert live.status().state == "running"


REPORT_FIELDS = """source target frames sample_rate channels encoding peak_in rms_in peak_out
    rms_out clipped nonfinite damaged warnings error skipped"""


def test_a_pickled_report_keeps_its_fields():
    levels = (0.5, 0.25, 0.4, 0.2, 3, 1)
    values = ("in.wav", "out.wav", 24000, RATE, 2, "pcm16", *levels, True, ("a warning",))
    old = unpickled(PICKLED_REPORT)
    assert fields(old, REPORT_FIELDS) == (*values, None, False)
    assert old == Report(*values)
    assert old.to_data()["warnings"] == ["a warning"]


# Designs

PROBES_HZ = [20, 50, 80, 300, 1000, 5000]


def test_a_design_shows_scipys_filter_in_every_form():
    design = design_filter(stage=Highpass(cutoff_hz=1000, order=3), sample_rate=RATE)
    zeros, poles, gain = dsp.butter(3, 1000, "highpass", fs=RATE, output="zpk")
    expected = response_of(dsp.zpk2sos(zeros, poles, gain), PROBES_HZ)
    assert isinstance(design, Design)
    assert fields(design, "sample_rate order cutoff_hz") == (RATE, 3, 1000)
    assert_close(design.zeros, zeros)
    assert_close(np.sort_complex(design.poles), np.sort_complex(poles))
    assert_close(design.gain, gain)
    assert_close(design.polynomials(), dsp.zpk2tf(zeros, poles, gain))
    assert_close(design.response(frequencies_hz=PROBES_HZ), expected)
    assert_close(response_of(design.sos, PROBES_HZ), expected)
    slowest_db = -20 * np.log10(abs(poles).max())
    assert decay_frames(design.sos, 60) == np.ceil(60 / slowest_db)
    with pytest.raises(DesignError):
        design_filter(Highpass(cutoff_hz=30000), RATE)


@pytest.mark.parametrize(
    "family", ["butterworth", "chebyshev1", "chebyshev2", "elliptic", "bessel", "linkwitz-riley"]
)
def test_each_family_keeps_its_level_at_the_cutoff(family):
    design = design_filter(Highpass(cutoff_hz=80, family=family), RATE)
    assert_close(
        abs(design.response([80])), [0.5 if family == "linkwitz-riley" else 0.5**0.5], 1e-4
    )


def test_a_chain_routes_each_channel_through_its_stages():
    chain = design_chain([STAGE, Notch(frequency_hz=50, channels=[2])], RATE, 2)
    first, second = chain.routes
    assert isinstance(chain, Chain)
    assert isinstance(first, Route)
    assert (first.channels, second.channels, chain.sample_rate) == ((0,), (1,), RATE)
    notched = np.vstack([SOS, np.hstack(dsp.iirnotch(50, 30, fs=RATE))])
    assert_close(chain.response(PROBES_HZ), response_of(SOS, PROBES_HZ))
    assert_close(chain.response(PROBES_HZ, 1), response_of(notched, PROBES_HZ), 1e-7)
    rebuilt = Chain(routes=(Route(channels=(0,), sos=second.sos),), sample_rate=RATE)
    assert_close(rebuilt.response(PROBES_HZ), chain.response(PROBES_HZ, channel=1))


def test_plot_filter_returns_a_figure():
    plain = plot_filter(STAGE, RATE)
    full = plot_filter(config=as_config(STAGE), sample_rate=RATE, orders=[2, 4], explain=True)
    assert len(full.axes) > len(plain.axes) > 0
    assert callable(full.savefig)


# Arrays and blocks


def test_highpass_equals_sosfilt():
    assert_close(highpass(NOISE, 80, RATE), FILTERED)
    assert_close(highpass(NOISE[:, 0], 80, RATE, 4), FILTERED[:, 0])
    bessel = dsp.bessel(2, 80, "highpass", norm="mag", fs=RATE, output="sos")
    filtered = highpass(x=NOISE, cutoff_hz=80, sample_rate=RATE, order=2, family="bessel")
    assert_close(filtered, dsp.sosfilt(bessel, NOISE, axis=0))


def test_a_processor_equals_sosfilt_block_by_block_and_after_an_update():
    processor = Processor(STAGE, RATE, 2)
    assert_close(np.vstack([processor.process(x) for x in np.array_split(NOISE, 7)]), FILTERED)
    assert fields(processor, "sample_rate channels position fading") == (RATE, 2, len(PCM), False)
    processor.update(config=Highpass(cutoff_hz=500, order=2))
    assert processor.fading
    sos = dsp.butter(2, 500, "highpass", fs=RATE, output="sos")
    expected = dsp.sosfilt(sos, NOISE, axis=0)
    assert_close(processor.process(NOISE)[-1000:], expected[-1000:])
    processor.reset()
    block = NOISE.copy()
    assert processor.process(block=block, out=block) is block
    assert_close(block, expected)


def test_a_processor_keeps_float32_counts_nans_and_refuses_misuse():
    processor = Processor(config=as_config(STAGE), sample_rate=RATE, updatable=False)
    assert processor.process(np.array([0, np.nan], np.float32)).dtype == np.float32
    assert processor.nonfinite_samples == 1
    with pytest.raises(BlockError):
        processor.process(PCM[:, 0].astype(np.int64))
    with pytest.raises(UsageError):
        processor.update(STAGE)


def test_a_prepared_plan_pickles_and_drives_a_processor():
    plan = pickle.loads(pickle.dumps(prepare(STAGE, RATE, 2)))
    assert isinstance(plan, Plan)
    assert isinstance(plan.chain, Chain)
    assert fields(plan, "sample_rate channels fade_frames settled") == (RATE, 2, 960, False)
    rebuilt = Plan(*fields(plan, "tables fade_frames settled timeline"))
    processor = Processor(rebuilt, RATE, channels=2)
    processor.update(plan)
    assert_close(processor.process(NOISE), FILTERED)


def test_a_transcoder_filters_stored_samples_and_keeps_their_levels():
    assert_holds(
        dict(ENCODINGS),
        {
            "pcm8": SampleFormat("uint", 1, 8),
            "pcm16": SampleFormat("int", 2, 16),
            "pcm24": SampleFormat("int", 3, 24),
            "pcm32": SampleFormat("int", 4, 32),
            "float32": SampleFormat("float", 4, 32),
            "float64": SampleFormat("float", 8, 64),
        },
    )
    transcoder = Transcoder(ENCODINGS["pcm16"], ENCODINGS["float64"], 2)
    out = np.empty(NOISE.shape, "<f8")
    transcoder.run(Processor(STAGE, RATE, 2), PCM.astype("<i2").tobytes(), out)
    assert_close(out, FILTERED)
    assert isinstance(transcoder.levels, Levels)
    assert_close(
        fields(transcoder.levels, "peak_in rms_in peak_out rms_out clipped nonfinite"),
        (abs(NOISE).max(), rms(NOISE), abs(FILTERED).max(), rms(FILTERED), 0, 0),
    )


def test_a_transcoder_decodes_and_encodes_with_dither():
    odd = SampleFormat(kind="int", width=4, bits=16, big_endian=True, low_aligned=True)
    transcoder = Transcoder(source=odd, target=ENCODINGS["pcm16"], channels=2, dither=True)
    block = transcoder.decode(data=PCM.astype(">i4").tobytes())
    assert_close(block, NOISE)
    out = np.empty(PCM.shape, "<i2")
    transcoder.encode(block=block, out=out)
    assert abs(out - PCM).max() == 1


def test_streamfilt_backend_chooses_the_back_end(monkeypatch):
    monkeypatch.setenv("STREAMFILT_BACKEND", "scipy")
    assert "scipy" in backend_description().lower()
    assert_close(highpass(NOISE, 80, RATE), FILTERED)
    monkeypatch.setenv("STREAMFILT_BACKEND", "no-such-back-end")
    with pytest.raises(UsageError, match="STREAMFILT_BACKEND"):
        backend_description()


# Files and batches


@pytest.mark.posix
def test_process_file_filters_a_file_and_reports_on_it():
    done = []
    report = process_file("in.wav", Path("new/out.wav"), STAGE, progress=done.append)
    assert_is_filtered("new/out.wav")
    assert sum(done) >= PCM.nbytes
    assert isinstance(report, Report)
    levels = [abs(NOISE).max(), rms(NOISE), abs(FILTERED).max(), rms(FILTERED)]
    assert fields(report, REPORT_FIELDS) == (
        *("in.wav", "new/out.wav", len(PCM), RATE, 2, "pcm16"),
        *(pytest.approx(level, abs=STEP) for level in levels),
        *(0, 0, False, (), None, False),
    )
    assert_has_keys(report.to_data(), REPORT_FIELDS)
    assert Report.failed("a", "b", "why") == Report(source="a", target="b", error="why")


def test_process_file_replaces_a_file_only_when_told_to():
    write_wav("out.wav")
    with pytest.raises(FileError, match=r"out\.wav"):
        process_file("in.wav", "out.wav", STAGE)
    process_file(source="in.wav", target="out.wav", config=STAGE, overwrite=True)
    assert_is_filtered("out.wav")
    with pytest.raises(StreamfiltError):
        process_file("in.wav", "in.wav", STAGE, overwrite=True)
    process_file("in.wav", "in.wav", STAGE, in_place=True)
    assert_is_filtered("in.wav")
    write_truncated_wav("cut.wav")
    with pytest.raises(FileError, match=r"cut\.wav"):
        process_file("cut.wav", "cut.wav", STAGE, in_place=True)
    assert process_file("cut.wav", "cut.wav", STAGE, in_place=True, allow_damaged=True).damaged
    assert_is_filtered("cut.wav")


def counts(summary):
    assert isinstance(summary, BatchSummary)
    return fields(summary, "filtered skipped failed ignored")


@pytest.mark.posix
def test_process_batch_mirrors_a_folder_and_goes_on_after_a_failure():
    write_wav("card/day/a.wav")
    Path("card/empty.wav").touch()
    Path("card/notes.txt").touch()
    Path("card/link").symlink_to("day")
    reports, progress, warnings = [], [], []
    summary = process_batch(
        "card",
        "out",
        STAGE,
        jobs=2,
        on_report=reports.append,
        on_progress=lambda done, total: progress.append((done, total)),
        on_warning=warnings.append,
    )
    assert_is_filtered("out/day/a.wav")
    assert counts(summary) == (1, 0, 1, 1)
    assert [report.source for report in summary.failures] == ["card/empty.wav"]
    assert sorted(report.source for report in reports) == ["card/day/a.wav", "card/empty.wav"]
    assert progress[-1][0] == progress[-1][1] > 0
    assert any("card/link" in warning for warning in warnings)
    assert counts(BatchSummary()) == (0, 0, 0, 0)


def test_process_batch_replaces_files_only_when_told_to():
    write_wav("out/in.wav")
    batch = {"inputs": [Path("in.wav")], "output": Path("out"), "config": STAGE}
    assert counts(process_batch(**batch)) == (0, 0, 1, 0)
    assert counts(process_batch(**batch, skip_existing=True)) == (0, 1, 0, 0)
    assert counts(process_batch(**batch, overwrite=True)) == (1, 0, 0, 0)
    assert_is_filtered("out/in.wav")
    write_truncated_wav("cut.wav")
    assert process_batch("cut.wav", None, STAGE, in_place=True).failed == 1
    assert process_batch("cut.wav", None, STAGE, in_place=True, allow_damaged=True).filtered == 1
    assert_is_filtered("cut.wav")


@pytest.mark.slow
@pytest.mark.needs("distributed")
def test_a_batch_runs_on_a_dask_scheduler():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        address = cluster.scheduler_address
        assert process_batch("in.wav", "python", STAGE, scheduler=address).filtered == 1
        run(f"process in.wav -o shell --cutoff 80 --scheduler {address}")
    assert_is_filtered("python/in.wav")
    assert_is_filtered("shell/in.wav")


# Live audio

STATUS_FIELDS = """state input output sample_rate channels block_size latency_ms load dropouts clips
    nonfinite_samples reconnections input_peak output_peak last_error recording"""


def test_a_live_filter_records_what_sosfilt_gives():
    Path("take.wav").touch()
    events = []
    live = LiveFilter(
        config=STAGE,
        input=None,
        output="none",
        sample_rate=RATE,
        channels=1,
        block_size=256,
        latency="high",
        input_file=Path("in.wav"),
        record=Path("take.wav"),
        overwrite=True,
        on_event=events.append,
    )
    try:
        assert live.start() is live
        wait_until(lambda: events and live.recent_audio(4096)[1][0].any())
        assert [audio.shape for audio in live.recent_audio(frames=64)] == [(64, 1), (64, 1)]
        status = live.status()
    finally:
        live.stop()
    assert isinstance(status, Status)
    assert Status(*fields(status, STATUS_FIELDS)).state == "running"
    assert fields(status, "sample_rate channels block_size last_error") == (RATE, 1, 256, None)
    assert (Path(status.input).name, Path(status.recording).name) == ("in.wav", "take.wav")
    assert live.status().state == "stopped"
    assert isinstance(events[0], Event)
    assert fields(Event("info", "text"), "level message") == ("info", "text")
    assert events[0].level == "info"
    assert_is_filtered_loop("take.wav", channels=1)


def test_a_live_filter_is_changed_by_calls_and_by_a_watched_file(caplog):
    caplog.set_level(logging.INFO, "streamfilt.live")
    with LiveFilter(STAGE, input_file="in.wav", output="none") as live:
        revision = live.revision
        live.update(Highpass(cutoff_hz=120))
        changed = live.modify(lambda config: config.patch_stage(1, {"order": 8}))
        with pytest.raises(ConfigError):
            live.update(config=Highpass(cutoff_hz=30000))
        assert live.config.stages == changed.stages == (Highpass(cutoff_hz=120, order=8),)
        assert live.revision == revision + 2
        Path("a.toml").write_text("[[stages]]\ncutoff_hz = 200\n")
        live.watch("a.toml")()
        wait_until(lambda: live.config.stages == (Highpass(cutoff_hz=200),))
        live.watch(path=Path("a.toml"), load=lambda: as_config(STAGE))()
        wait_until(lambda: live.config.stages == (STAGE,))
    assert "streamfilt.live" in {record.name for record in caplog.records}


def test_a_missing_device_is_a_device_error():
    with pytest.raises(DeviceError):
        LiveFilter(STAGE, input="no such device", output="none").start()


# HTTP


@contextmanager
def request(port, method, path, body=None, token=TOKEN, headers=()):
    headers = dict(headers) | ({"Authorization": f"Bearer {token}"} if token else {})
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        with connection.getresponse() as answer:
            yield answer


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    """Of one service, which the tests of the routes share."""
    folder = tmp_path_factory.mktemp("service")
    write_wav(folder / "in.wav")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder))
        patch.setenv("STREAMFILT_TOKEN", TOKEN)
        patch.setenv("STREAMFILT_HOSTS", "one.example,two.example")
        with (
            LiveFilter(STAGE, input_file=folder / "in.wav", output="none") as live,
            ControlServer(address="127.0.0.1:0") as server,
        ):
            server.serve(live=live)
            link = urlsplit(server.panel_url)
            assert (link.hostname, link.fragment) == ("127.0.0.1", f"token={TOKEN}")
            assert list(server.warnings) == []
            patch.undo()
            yield link.port


@pytest.fixture
def call(port):
    """Gives a route's JSON or text, having checked the status. The filter starts as STAGE."""

    def call(method, path, body=None, status=200, **options):
        with request(port, method, path, body, **options) as answer:
            text = answer.read().decode()
            assert answer.status == status, text
            return json.loads(text) if "json" in answer.headers["Content-Type"] else text

    call("PUT", "/api/config", {"stages": [{"cutoff_hz": 80}]})
    return call


ROUTES = [
    ("GET", "/api/status"),
    ("GET", "/api/config"),
    ("PUT", "/api/config"),
    ("GET", "/api/config.toml"),
    ("POST", "/api/stages"),
    ("PATCH", "/api/stages/{n}"),
    ("DELETE", "/api/stages/{n}"),
    ("GET", "/api/response"),
    ("GET", "/api/events"),
    ("GET", "/metrics"),
]
METRICS = """info state sample_rate_hertz latency_seconds load_ratio input_peak_ratio
    output_peak_ratio dropouts_total clipped_samples_total nonfinite_samples_total
    reconnections_total config_changes_total"""


def test_the_reading_routes_describe_the_run(call):
    status = call("GET", "/api/status")
    assert_has_keys(status, STATUS_FIELDS)
    assert_holds(status, {"state": "running", "sample_rate": RATE, "channels": 2})
    assert parse_config(call("GET", "/api/config")).stages == (STAGE,)
    assert parse_config(tomllib.loads(call("GET", "/api/config.toml"))).stages == (STAGE,)
    assert_has_keys(re.findall(r"# TYPE streamfilt_(\w+)", call("GET", "/metrics")), METRICS)
    paths = call("GET", "/openapi.json")["paths"]
    assert all(method.lower() in paths[path] for method, path in [*ROUTES, ("GET", "/healthz")])


def test_the_response_route_gives_scipys_curve(call):
    response = call("GET", "/api/response")
    expected = abs(response_of(SOS, response["frequencies_hz"]))
    gain_db = pytest.approx(20 * np.log10(expected), abs=0.02)
    assert_holds(
        response,
        {
            "sample_rate": RATE,
            "curves": [{"channels": [1, 2], "gain_db": gain_db}],
            "stages": [{"order": 4, "cutoff_hz": 80, "gain_db": gain_db}],
        },
    )


def test_the_changing_routes_answer_with_the_new_config(call):
    gain, notch = {"type": "gain", "gain_db": -3}, {"type": "notch", "frequency_hz": 50}
    assert_holds(call("PUT", "/api/config", {"stages": [gain]})["stages"], [gain])
    assert_holds(call("POST", "/api/stages", notch, 201)["stages"], [gain, notch])
    assert_holds(call("PATCH", "/api/stages/2", {"q": 5})["stages"], [gain, notch | {"q": 5}])
    assert_holds(call("DELETE", "/api/stages/1")["stages"], [notch | {"q": 5}])
    assert_holds(call("PATCH", "/api/stages/1", {"q": None})["stages"], [notch | {"q": 30}])


def test_a_bad_or_stale_change_is_refused(call, port):
    refusal = call("PATCH", "/api/stages/1", {"order": 0}, 422)
    assert_has_keys(refusal, "error problems")
    assert_has_keys(refusal["problems"][0], "path message")
    assert refusal["problems"][0]["path"] == ["stages", 0, "order"]
    call("DELETE", "/api/stages/9", status=404)
    with request(port, "GET", "/api/config") as answer:
        as_read = {"If-Match": answer.headers["ETag"]}
    call("PATCH", "/api/stages/1", {"order": 2}, headers=as_read)
    call("PATCH", "/api/stages/1", {"order": 3}, 412, headers=as_read)
    call("PUT", "/api/config", {"stages": []}, 412, headers=as_read)
    call("POST", "/api/stages", {"cutoff_hz": 50}, 412, headers=as_read)
    call("DELETE", "/api/stages/1", status=412, headers=as_read)


def test_the_event_stream_sends_config_status_and_spectra(port):
    wanted = {
        "config": "config etag response",
        "status": STATUS_FIELDS,
        "spectra": "frequencies_hz input_db output_db",
    }
    with request(port, "GET", "/api/events") as answer:
        assert answer.headers["Content-Type"].startswith("text/event-stream")
        name = None
        for line in answer:
            field, _, value = line.decode().partition(":")
            if field == "event":
                name = value.strip()
            elif field == "data" and name in wanted:
                assert_has_keys(json.loads(value), wanted.pop(name))
            if not wanted:
                break
    assert not wanted


def test_only_the_panel_and_the_health_check_need_no_token(call):
    assert call("GET", "/healthz", token=None)["state"] == "running"
    files = re.findall(r'(?:src|href)="/?(panel/[^"]+)"', call("GET", "/", token=None))
    assert files
    for name in files:
        assert call("GET", f"/{name}", token=None)
    for method, path in [*ROUTES, ("GET", "/openapi.json")]:
        call(method, path.format(n=1), status=401, token=None)


def test_streamfilt_hosts_names_the_hosts_that_are_answered(call):
    call("GET", "/api/status", headers={"Host": "two.example"})
    call("GET", "/api/status", status=403, headers={"Host": "three.example"})
    call("GET", "/api/status", status=403, headers={"Origin": "http://three.example"})


# The command line

# What the release's installed `streamfilt` script runs.
SCRIPT = [
    sys.executable,
    "-c",
    "import sys; from streamfilt.cli.main import main; sys.exit(main())",
]


def run(line, exit_code=0, stdin=b""):
    done = subprocess.run([*SCRIPT, *line.split()], input=stdin, capture_output=True, check=False)
    assert done.returncode == exit_code, done.stderr.decode()
    return done


def said(done, prefix):
    """The messages of one kind."""
    return "\n".join(re.findall(f"(?m)^{prefix}.*", done.stderr.decode()))


@contextmanager
def live_command(line):
    """Gives the process, and the port and token of the link that it prints."""
    with subprocess.Popen([*SCRIPT, "live", *line.split()], stderr=subprocess.PIPE) as process:
        try:
            pattern = re.compile(rb"http://127\.0\.0\.1:(\d+)/#token=(\S+)")
            link = next(filter(None, map(pattern.search, process.stderr)), None)
            assert link, "the command ended before it printed a link"
            yield process, int(link[1]), link[2].decode()
        finally:
            process.kill()


def test_the_command_gives_its_version_and_help():
    assert streamfilt.__version__ in run("--version").stdout.decode()
    commands = "process live design devices check schema status set"
    assert_has_keys(run("-h").stdout.decode().split(), commands)
    as_module = [sys.executable, "-m", "streamfilt", "process", "--help"]
    assert subprocess.check_output(as_module).count(b"--cutoff")


def test_failures_have_their_exit_codes_and_debug_adds_the_traceback():
    assert "--no-such-flag" in said(run("design --no-such-flag", 2), "error:")
    assert "33" in said(run("design --cutoff 80 --order 33", 2), "error:")
    failing = "process missing.wav -o out.wav --cutoff 80"
    failed = run(failing, 1)
    assert "missing.wav" in said(failed, "error:")
    assert b"Traceback" not in failed.stderr
    assert b"Traceback" in run(f"--debug {failing}", 1).stderr
    assert b"Traceback" in run(f"{failing} --debug", 1).stderr


BY_CUTOFF = "--type lowpass --family butterworth --cutoff 1k --order 3"
BY_CUTOFF_SOS = dsp.butter(3, 1000, fs=RATE, output="sos")
BY_SPECIFICATION = "--passband 200 --stopband 50 --passband-loss 1 --stopband-attenuation 40"
SPECIFIED = Highpass(
    passband_hz=200, stopband_hz=50, passband_loss_db=1, stopband_attenuation_db=40
)


def test_process_takes_the_filter_and_output_flags():
    flags = "--encoding float64 --zero-phase --json --plot out.png"
    report = json.loads(run(f"process in.wav --output out.wav {BY_CUTOFF} {flags}").stdout)
    assert_close(read_wav("out.wav"), dsp.sosfiltfilt(BY_CUTOFF_SOS, NOISE, axis=0))
    assert_has_keys(report, REPORT_FIELDS)
    assert_holds(report, {"source": "in.wav", "encoding": "float64", "warnings": [], "error": None})
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    run(f"process in.wav -o out.wav --overwrite {BY_SPECIFICATION} --dither tpdf")
    expected = dsp.sosfilt(design_filter(SPECIFIED, RATE).sos, NOISE, axis=0)
    assert 0.6 * STEP < abs(read_wav("out.wav") - expected).max() <= 1.5 * STEP


def test_process_warns_of_clipping_fails_or_attenuates():
    Path("loud.toml").write_text('[[stages]]\ntype = "gain"\ngain_db = 20\n')
    assert "in.wav" in said(run("process in.wav -o a.wav -c loud.toml --on-clip warn"), "warning:")
    run("process in.wav -o b.wav --config loud.toml --on-clip fail", 1)
    assert not Path("b.wav").exists()
    run("process in.wav -o c.wav -c loud.toml --on-clip attenuate")
    assert_close(read_wav("c.wav"), NOISE / abs(NOISE).max(), 1e-3)


@pytest.mark.posix
def test_process_runs_and_resumes_batches_and_works_in_place():
    write_wav("card/a.wav")
    run("process card -o out --cutoff 80 -j 1")
    assert_is_filtered("out/a.wav")
    Path("card/empty.wav").touch()
    resumed = run("process card -o out --cutoff 80 --jobs 2 --skip-existing --json", 1)
    reports = {report["source"]: report for report in map(json.loads, resumed.stdout.splitlines())}
    assert reports["card/a.wav"]["skipped"]
    assert reports["card/empty.wav"]["error"]
    assert "card/empty.wav" in said(resumed, "error:")
    write_truncated_wav("cut.wav")
    done = run("process in.wav cut.wav --in-place --allow-damaged --cutoff 80")
    assert "cut.wav" in said(done, "warning:")
    assert_is_filtered("in.wav")
    assert_is_filtered("cut.wav")


def test_process_filters_wav_and_raw_pipes():
    piped = run("process - -o - --cutoff 80", stdin=Path("in.wav").read_bytes())
    Path("out.wav").write_bytes(piped.stdout)
    assert_is_filtered("out.wav")
    flags = f"--raw s16be --rate {RATE} --channels 2"
    raw = run(f"process - -o - --cutoff 80 {flags}", stdin=PCM.astype(">i2").tobytes())
    assert_close(np.frombuffer(raw.stdout, ">i2").reshape(-1, 2) * STEP, FILTERED, STEP)


def test_design_prints_json():
    design = json.loads(run(f"design {BY_CUTOFF} --rate {RATE} --format json").stdout)
    stage = {"stage": 1, "type": "lowpass", "family": "butterworth", "order": 3, "cutoff_hz": 1000}
    cascade = {"channels": None, "stages": [1]}
    assert_holds(design, {"sample_rate": RATE, "stages": [stage], "cascades": [cascade]})
    assert_has_keys(design["stages"][0], "channels sos zeros poles gain specification")
    assert_close(
        dsp.sosfilt(design["cascades"][0]["sos"], NOISE), dsp.sosfilt(BY_CUTOFF_SOS, NOISE)
    )
    specified = json.loads(run(f"design {BY_SPECIFICATION} --format json").stdout)["stages"][0]
    assert specified["order"] == dsp.buttord(200, 50, 1, 40, fs=RATE)[0]
    assert_has_keys(specified["specification"][0], "band frequency_hz asked_db reached_db")


@pytest.mark.parametrize(
    ("flags", "before_a1", "sign"),
    [
        ("--format sox --config a.toml --only-channel 2", r" 1\.0 ", 1),
        ("--format ffmpeg -c a.toml --channels 2", "a1=", 1),
        ("--format camilladsp -c a.toml", "a1: ", 1),
        ("--format minidsp -c a.toml --only-channel 2", "a1=", -1),
        ("--format cmsis -c a.toml --only-channel 2", r"(?:\S+f, ){3}", -1),
    ],
)
def test_design_exports_scipys_coefficients(flags, before_a1, sign):
    Path("a.toml").write_text("[[stages]]\ncutoff_hz = 1000\norder = 2\nchannels = [2]\n")
    _, a = dsp.butter(2, 1000, "highpass", fs=RATE)
    exported = re.findall(rf"{before_a1}(-?[\d.]+)", run(f"design {flags}").stdout.decode())
    assert pytest.approx(sign * a[1]) in [float(number) for number in exported]


def test_design_explains_and_draws():
    flags = "--format table --explain --plot out.svg --compare-orders 2,3"
    done = run(f"design --cutoff 40 --order 5 --rate 100 {flags}")
    assert b"97.96" in done.stdout  # The pre-warped cutoff.
    assert "<svg" in Path("out.svg").read_text()


def test_check_validates_configs_and_schema_lists_their_keys():
    Path("a.json").write_text(json.dumps(FULL_DATA))
    Path("bad.toml").write_text("[[stages]]\ncutoff_hz = 0\n")
    assert b"a.json" in run(f"check a.json --rate {RATE} --channels 2").stdout
    assert "a.json" in said(run(f"check a.json --rate {RATE} --channels 1", 2), "error:")
    assert "bad.toml" in said(run("check a.json bad.toml", 2), "error:")
    assert json.loads(run("schema").stdout)["properties"].keys() >= FULL_DATA.keys()


@pytest.mark.posix
def test_live_records_until_ctrl_c_and_keeps_a_generated_token():
    Path("take.wav").touch()
    stream = f"--rate {RATE} --channels 1 --block-size 256 --latency 20ms"
    flags = f"--input in.wav --output none {stream} --record take.wav --overwrite --control 0"
    with live_command(f"--cutoff 80 --order 4 {flags}") as (process, _, token):
        assert Path("state/streamfilt/token").read_text().strip() == token
        status = json.loads(run("status --json").stdout)
        wait_until(lambda: Path("take.wav").stat().st_size > 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert_has_keys(status, STATUS_FIELDS)
    assert_holds(status, {"sample_rate": RATE, "channels": 1, "block_size": 256})
    assert_holds(status["config"], {"stages": [{"cutoff_hz": 80}], "live": {"latency": 0.02}})
    assert_is_filtered_loop("take.wav", channels=1)


@pytest.mark.posix
def test_live_is_changed_by_set_reloaded_by_sighup_and_ended_by_sigterm(monkeypatch):
    monkeypatch.setenv("STREAMFILT_TOKEN", TOKEN)
    Path("a.toml").write_text(dump_toml(Config(stages=[STAGE, Gain(gain_db=-3)])))
    flags = f"-c a.toml --type highpass --family butterworth {BY_SPECIFICATION} -i in.wav -o none"
    with live_command(f"{flags} --control 127.0.0.1:0") as (process, port, token):

        def stages():
            with request(port, "GET", "/api/config") as answer:
                return parse_config(json.load(answer)).stages

        assert token == TOKEN
        assert stages() == (SPECIFIED, Gain(gain_db=-3))
        run("set cutoff=1.2k order=8")
        run(f"set --stage 2 --port {port} gain_db=-6")
        assert said(run("set order=0", 2), "error:")
        assert stages() == (Highpass(cutoff_hz=1200, order=8), Gain(gain_db=-6))
        assert b"1200" in run(f"status --port {port}").stdout
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: stages() == (SPECIFIED, Gain(gain_db=-3)))
        process.terminate()
        assert process.wait() == 0
    assert said(run("status", 1), "error:")


def test_live_refuses_a_missing_device():
    Path("a.toml").write_text(dump_toml(as_config(STAGE)))
    assert said(run("live --config a.toml --input no-such-device --output none", 1), "error:")


@pytest.mark.needs("jackd", "libportaudio")
def test_devices_lists_a_virtual_sound_card(monkeypatch):
    name = f"release-{os.getpid()}"
    monkeypatch.setenv("JACK_DEFAULT_SERVER", name)
    monkeypatch.setenv("JACK_NO_START_SERVER", "1")
    jackd = f"jackd --no-realtime --name {name} -d dummy --rate {RATE} --period 2048"

    def jack_devices():
        assert server.poll() is None
        listed = subprocess.run([*SCRIPT, "devices", "--json"], capture_output=True, check=False)
        return [device for device in json.loads(listed.stdout) if "JACK" in device["host_api"]]

    with subprocess.Popen(jackd.split()) as server:
        try:
            device = wait_until(jack_devices)[0]
            assert device["name"] in run("devices").stdout.decode()
        finally:
            server.terminate()
    assert_has_keys(device, "index default_input default_output")
    assert_holds(device, {"input_channels": 2, "output_channels": 2, "sample_rate": RATE})
