"""Input at a limit loads. Input past one is refused by name, early and in little memory."""

import json
import tomllib
import tracemalloc
from unittest import mock

import pytest

from streamfilt.config import Config, Gain, load_config
from tests.config.support import refusal, saved

MIB = 1 << 20
STAGE = {"cutoff_hz": 80}


def config_text(language, stages=1, entries=0, channels=1):
    numbers = list(range(1, channels + 1))
    if language == "json":
        automation = [{"at_s": i, "stage": 1, "set": STAGE} for i in range(entries)]
        chain = [STAGE | {"channels": numbers}] * stages
        return json.dumps({"stages": chain, "automation": automation})
    if language == "yaml":
        chain = f"- cutoff_hz: 80\n  channels: {numbers}\n" * stages
        entry = "- at_s: 1\n  stage: 1\n  set: {cutoff_hz: 90}\n"
        return f"stages:\n{chain}automation:\n{entry * entries}"
    chain = f"[[stages]]\ncutoff_hz = 80\nchannels = {numbers}\n" * stages
    return chain + "[[automation]]\nat_s = 1\nstage = 1\nset = { cutoff_hz = 90 }\n" * entries


def nested_aliases():
    levels = (f"l{n + 1}: &l{n + 1} [{f'*l{n}, ' * 9}]\n" for n in range(12))
    return "l0: &l0 []\n" + "".join(levels)


def nested_merges():
    levels = (f"l{n + 1}: &l{n + 1} {{<<: [{f'*l{n}, ' * 9}]}}\n" for n in range(7))
    return "l0: &l0 {a: 1}\n" + "".join(levels)


LANGUAGES = ("toml", "yaml", "json")
DEEP = "nested deeper than the limit of 16"
PAST_A_LIMIT = {
    "toml brackets": (lambda: "a = " + "[" * 900_000, DEEP),
    "toml dotted key": (lambda: "a." * 400_000 + "a = 1", DEEP),
    "toml quoted dotted key": (lambda: '"a" . ' * 100_000, DEEP),
    "toml dotted header": (lambda: "[" + "a." * 400_000 + "a]", DEEP),
    "toml header, key and brackets": (lambda: "[a.a.a.a.a.a]\na.a.a.a.a.a = [[[[[]]]]]", DEEP),
    "toml many deep keys": (lambda: ("[[automation]]\n" + "a." * 12 + "a=1\n") * 9000, "keys"),
    "toml many keys": (lambda: "".join(f"k{n}=1\n" for n in range(100_000)), "unknown keys"),
    "toml long list": (lambda: "a = [" + "1," * 500_000 + "]", "limit of 10000"),
    "toml inline stages": (lambda: "stages = [" + "{}," * 300_000 + "]", "limit of 64"),
    "toml jobs": (lambda: "[[jobs]]\n" * 100_000, "jobs has more entries than the limit of 1000"),
    "toml long number": (lambda: "fade_ms = " + "9" * 900_000, "longer than 1000"),
    "json brackets": (lambda: "[" * 900_000, DEEP),
    "json 17 levels": (lambda: '{"a":' * 17 + "1" + "}" * 17, DEEP),
    "json long number": (lambda: '{"fade_ms": ' + "9" * 900_000 + "}", "longer than 1000"),
    "yaml brackets": (lambda: "[" * 900_000, DEEP),
    "yaml dashes": (lambda: "- " * 400_000, DEEP),
    "yaml many keys": (lambda: "".join(f"k{n}: 1\n" for n in range(90_000)), "unknown keys"),
    "yaml long number": (lambda: "fade_ms: " + "9" * 900_000, "fade_ms is inf"),
    "yaml nested aliases": (nested_aliases, "aliases expanded"),
    "yaml nested merges": (nested_merges, "aliases expanded"),
    "yaml repeated text": (lambda: f"a: &a {'x' * 9000}\nb: [{'*a, ' * 200}]", "aliases expanded"),
    "yaml deep aliases": (lambda: f"a: &a {'[' * 9}{']' * 9}\nb: {'[' * 9}*a{']' * 9}", DEEP),
}
for name in LANGUAGES:
    PAST_A_LIMIT |= {
        f"{name} size": (lambda n=name: config_text(n).ljust(MIB + 1), "limit of 1 MiB"),
        f"{name} stages": (
            lambda n=name: config_text(n, stages=65),
            "stages has more entries than the limit of 64",
        ),
        f"{name} channels": (
            lambda n=name: config_text(n, channels=1025),
            "channels has more entries than the limit of 1024",
        ),
        f"{name} automation": (
            lambda n=name: config_text(n, entries=10_001),
            "automation has more entries than the limit of 10000",
        ),
    }


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused_by_name_before_it_is_parsed(case, tmp_path, monkeypatch):
    make, message = PAST_A_LIMIT[case]
    path = saved(tmp_path, f"big.{case.split()[0]}", make())
    if path.stat().st_size > 1000:  # The parsers need seconds or gigabytes for some of these.
        for parser in tomllib, json:
            monkeypatch.setattr(parser, "loads", mock.Mock(side_effect=AssertionError("parsed")))
    tracemalloc.start()
    try:
        assert message in str(refusal(load_config, path)).removeprefix(str(path))
        assert tracemalloc.get_traced_memory()[1] < 20 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_config_at_every_limit_loads(language, tmp_path):
    text = config_text(language, stages=64, entries=10_000, channels=1024).ljust(MIB)
    assert len(text) == MIB
    config = load_config(saved(tmp_path, f"full.{language}", text))
    sizes = len(config.stages), len(config.automation), len(config.stages[0].channels)
    assert sizes == (64, 10_000, 1024)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "a = " + "[" * 15 + "]" * 15),
        ("a.yaml", "a: " + "[" * 15 + "]" * 15),
        ("a.json", '{"a":' * 16 + "1" + "}" * 16),
    ],
)
def test_16_levels_are_within_the_limit(name, text, tmp_path):
    assert 'unknown key "a"' in str(refusal(load_config, saved(tmp_path, name, text)))


def test_python_callers_have_the_same_limits():
    assert "limit of 64" in str(refusal(Config, stages=[Gain(gain_db=0)] * 65))


def test_only_the_first_20_faults_are_listed():
    assert len(refusal(Config, automation=[{"x": 1}] * 10_000).problems) == 20
