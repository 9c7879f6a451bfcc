"""Saving a filter into a config file that a person wrote."""

import json
import random

import pytest

from streamfilt import Config, ConfigError, Gain, Highpass, Notch, load_config
from streamfilt.config.loading import read_config
from streamfilt.config.saving import new_contents, updated_contents
from tests.config.support import VERSION_1
from tests.support import ROOT

TOML = """\
# My microphone.
fade_ms = 30  # Slow.

# The rumble.
[[stages]]
cutoff_hz = 80  # For a deep voice.
order = 2

# The hum.
[[stages]]
type = "notch"
frequency_hz = "0.05 kHz"

# The devices.
[live]
input = "USB"  # The blue one.
"""
YAML = """\
# My microphone.
fade_ms: 30  # Slow.
stages:
  # The rumble.
  - cutoff_hz: 80  # For a deep voice.
    order: 2

  # The hum.
  - type: notch
    frequency_hz: 0.05 kHz

# The devices.
live:
  input: USB  # The blue one.
"""
HIGHPASS, NOTCH, GAIN = Highpass(cutoff_hz=80, order=2), Notch(frequency_hz=50), Gain(gain_db=-3)


def saved(name, text, *stages, **devices):
    config = Config(stages=stages, fade_ms=30)
    return updated_contents(name, text.encode(), config, devices).decode()


@pytest.fixture(params=[("a.toml", TOML), ("a.yaml", YAML)], ids=["toml", "yaml"])
def file(request):
    return request.param


def test_a_changed_value_is_the_only_difference(file):
    result = saved(*file, HIGHPASS.patched({"cutoff_hz": 120}), NOTCH)
    assert result == file[1].replace("80", "120")


def test_a_removed_stage_takes_its_own_comments_and_no_others(file):
    for kept, gone in (HIGHPASS, ["The hum"]), (NOTCH, ["The rumble", "deep voice"]):
        result = saved(*file, kept)
        comments = [line.partition("#")[2] for line in file[1].splitlines() if "#" in line]
        assert [line.partition("#")[2] for line in result.splitlines() if "#" in line] == [
            comment for comment in comments if not any(word in comment for word in gone)
        ]


def test_a_note_at_the_end_outlasts_the_last_stage(file):
    text = file[1].partition("# The devices")[0] + "# Later: try virtual_mic.\n"
    assert saved(file[0], text, HIGHPASS).endswith("2\n\n# Later: try virtual_mic.\n")


def test_a_new_stage_or_key_goes_above_the_next_tables_comment(file):
    result = saved(*file, HIGHPASS, NOTCH.patched({"q": 5}), GAIN)
    assert result.endswith(file[1][file[1].index("\n# The devices") :])
    assert result.startswith(file[1][: file[1].index("\n# The devices")])


def test_a_device_changes_only_when_it_is_given(file):
    assert saved(*file, HIGHPASS, NOTCH, input="Webcam") == file[1].replace("USB", "Webcam")
    assert "USB" not in saved(*file, HIGHPASS, NOTCH, input=None, output="no: #1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_and_line_ends_of_a_windows_editor_stay(file, encoding):
    name, text = file
    text = text.replace("My microphone", "Mikrofon für René").replace("\n", "\r\n")
    config = Config(stages=[HIGHPASS.patched({"cutoff_hz": 120}), NOTCH], fade_ms=30)
    result = updated_contents(name, text.encode(encoding), config, {})
    assert result == text.replace("80", "120").encode(encoding)


def test_json_keeps_its_other_keys_and_its_indent():
    data = {"$schema": "s.json", "stages": [{"cutoff_hz": 80, "order": 2}], "fade_ms": 30}
    text = json.dumps(data, indent=4) + "\n"
    assert saved("a.json", text, HIGHPASS.patched({"cutoff_hz": 9})) == text.replace("80", "9")


LAYOUTS = {
    "a.toml": TOML,
    "a.yaml": YAML,
    "inline.toml": "stages = [\n  { cutoff_hz = 80 },  # Rumble.\n]\nlive = { input = 1 }",
    "dotted.toml": "live.input = 'USB'\n[stages]\ncutoff_hz = 80",
    "none.toml": "# Nothing yet.\nstages = []\n",
    "indented.toml": "  [[stages]]  # One.\n  type = 'bandpass'\n  cutoff_hz = [\n  300,\n  900]\n",
    "flow.yaml": "{stages: [{cutoff_hz: 80}], live: {input: 1}}",
    "items.yml": "---\nstages:\n- {cutoff_hz: 80}  # One.\n- cutoff_hz:\n  - 300\n  - 900\n"
    "  type: bandpass\nlive:\n",
    "none.yaml": "stages: []",
    "one.yaml": "stages:\n  cutoff_hz: 80\n",
    "one.json": '{"stages": {"cutoff_hz": 80}, "live": null}',
    "voice.toml.txt": "[[stages]]\ncutoff_hz = 80",
    "pipeline.toml": "[[jobs]]\nfrom = 'a'\nto = 'b'\n[[jobs.stages]]\ncutoff_hz = 50\n",
    "preset.toml": (ROOT / "configs/speech.toml").read_text(),
}
CHANGES = [
    *({"type": kind} for kind in ("highpass", "bandpass", "notch", "gain")),
    {"enabled": False},
    {"enabled": True},
    {"channels": [1, 2]},
    {"channels": None},
]


@pytest.mark.parametrize("name", LAYOUTS)
def test_any_series_of_changes_loads_as_it_was_saved(name):
    chance, contents = random.Random(name), LAYOUTS[name].encode()
    first = read_config(name, contents)
    stages = list(first.stages) or [GAIN]
    for _ in range(25):
        stages = [s.patched(chance.choice(CHANGES)) for s in stages if chance.random() < 0.8]
        stages.insert(chance.randint(0, len(stages)), chance.choice([HIGHPASS, NOTCH, GAIN]))
        config = Config(stages=stages[: chance.choice([0, 9, 9])], fade_ms=chance.choice([20, 5.5]))
        device = chance.choice([None, 2, "no", 'é "1": #', "1e3"])
        contents = updated_contents(name, contents, config, {"input": device})
        loaded = read_config(name, contents)
        assert (loaded.stages, loaded.fade_ms) == (config.stages, config.fade_ms)
        assert (loaded.live.input, loaded.jobs) == (device, first.jobs)


@pytest.mark.parametrize("language", ["toml", "yaml", "json"])
def test_a_file_with_every_key_keeps_all_but_the_changed_one(language):
    path = VERSION_1 / f"every-key.{language}"
    config = load_config(path).patch_stage(1, {"channels": [1]})
    assert (
        read_config(path.name, updated_contents(path.name, path.read_bytes(), config, {})) == config
    )
    assert read_config(path.name, new_contents(path.name, config)) == config


def test_automation_is_never_pointed_at_another_stage():
    text = TOML + "[[automation]]\nat_s = 1\nstage = 1\nset = { enabled = false }\n"
    with pytest.raises(ConfigError, match="stage 1, which has moved"):
        saved("a.toml", text, NOTCH)


def test_an_edit_that_would_change_a_second_stage_is_refused():
    text = "stages:\n- &first {cutoff_hz: 80, order: 2}\n- *first\n"
    with pytest.raises(ConfigError, match="cannot be edited safely"):
        saved("a.yaml", text, HIGHPASS.patched({"order": 3}), HIGHPASS)
