"""Config files, in three languages and as editors really save them."""

import json
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilt.config import (
    Automation,
    Config,
    Highpass,
    Job,
    Live,
    Output,
    decode_json,
    load_config,
)
from streamfilt.config.model import rules_of
from streamfilt.config.stages import STAGE_TYPES, stage_rules
from streamfilt.errors import ConfigError
from tests.config.support import LATER_KEYS, VERSION_1, refusal, round_trips, saved

LANGUAGES = ("toml", "yaml", "json")
TEXTS = {name: (VERSION_1 / f"every-key.{name}").read_text("utf-8") for name in LANGUAGES}
EVERY_KEY = load_config(VERSION_1 / "every-key.toml")
PIPELINE_DATA = json.loads((VERSION_1 / "pipeline.json").read_bytes())
PLAIN = Config(stages=[Highpass(cutoff_hz=80)])


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_stored_version_1_config_still_means_the_same(language):
    stored = json.loads(TEXTS["json"])
    stored["output"]["clip_in_place"] = False  # Added later.
    assert load_config(VERSION_1 / f"every-key.{language}").to_data() == stored


@pytest.mark.parametrize("language", ["toml", "json"])
def test_a_stored_pipeline_still_means_the_same(language):
    assert load_config(VERSION_1 / f"pipeline.{language}").to_data(defaults=False) == PIPELINE_DATA


def test_the_stored_configs_have_every_key_and_type():
    data, later = json.loads(TEXTS["json"]), tomllib.loads(LATER_KEYS.read_text("utf-8"))
    stages = data["stages"] + later["stages"]
    assert set(data | PIPELINE_DATA | later) == set(rules_of(Config))
    assert set().union(*stages) == set(stage_rules())
    assert {stage["type"] for stage in stages} == set(STAGE_TYPES)
    assert set().union(*data["automation"]) == set(rules_of(Automation))
    assert set().union(*PIPELINE_DATA["jobs"], *later["jobs"]) == set(rules_of(Job))
    for name, model in ("output", Output), ("live", Live):
        assert set(data[name] | PIPELINE_DATA[name] | later[name]) == set(rules_of(model))


def test_the_later_keys_mean_what_they_say_and_survive_being_written(tmp_path):
    config = load_config(LATER_KEYS)
    assert config.to_data(defaults=False) == tomllib.loads(LATER_KEYS.read_text("utf-8"))
    assert set(round_trips(config, tmp_path)) == {config}


SAVES = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with a mark": lambda text: text.encode("utf-16"),
    "big-endian utf-16 with a mark": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "bare utf-16": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
}


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_any_way_of_saving_gives_the_same_config(language, save, tmp_path):
    assert load_config(saved(tmp_path, f"a.{language}", save(TEXTS[language]))) == EVERY_KEY


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("name", ["voice", "voice.{}.txt", "VOICE.{}"])
def test_the_language_is_found_without_a_usual_suffix(language, name, tmp_path):
    assert load_config(saved(tmp_path, name.format(language.upper()), TEXTS[language])) == EVERY_KEY


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.toml", "[[stages]]\ncutoff_hz = 80"), ("a.yml", "stages:\n- cutoff_hz: 80")],
)
@pytest.mark.parametrize(
    "comment", ["für Sprache…".encode("cp1252"), "表示".encode("cp932"), "\x85\x93".encode()]
)
def test_a_legacy_code_page_in_a_comment_is_harmless(name, text, comment, tmp_path):
    assert load_config(saved(tmp_path, name, b"# " + comment + b"\n" + text.encode())) == PLAIN


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_legacy_code_page_in_a_value_is_not_guessed(language, tmp_path):
    path = saved(tmp_path, f"a.{language}", TEXTS[language].encode("cp1252"))
    assert str(refusal(load_config, path)).endswith("not UTF-8; save the file as UTF-8")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "[stages]\ncutoff_hz = 80"),
        ("a.toml", "stages = [{ cutoff_hz = 80 },]\n[live]\n# " + "[." * 40),
        ("a.json", '{"$schema": "schema.json", "stages": [{"cutoff_hz": 80, "order": null}]}'),
        ("a.yaml", "---\nstages:\n- cutoff_hz: 080\n  enabled: yes\noutput:\n---\n"),
        ("a.yaml", "stages: [{cutoff_hz: 8e1}]"),
    ],
)
def test_other_spellings_of_one_stage(name, text, tmp_path):
    assert load_config(saved(tmp_path, name, text)) == PLAIN


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'''"])
def test_brackets_and_dots_in_a_string_are_only_text(quotes, tmp_path):
    name = "[{.#" * 20
    path = saved(tmp_path, "a.toml", f"stages = []\nlive.input = {quotes}{name}{quotes}")
    assert load_config(path) == Config(live=Live(input=name))


def test_yaml_anchors_merge_and_words_stay_words(tmp_path):
    text = "stages:\n- &a {cutoff_hz: 80, order: 2}\n- *a\n- {order: 3, <<: *a}\nlive: {input: NO}"
    stages = [Highpass(cutoff_hz=80, order=order) for order in (2, 2, 3)]
    assert load_config(saved(tmp_path, "a.yaml", text)) == Config(
        stages=stages, live={"input": "NO"}
    )


def test_yaml_runs_no_code(tmp_path):
    made = tmp_path / "made"
    path = saved(tmp_path, "a.yaml", f"stages: !!python/object/apply:os.mkdir ['{made}']")
    assert "is not allowed" in str(refusal(load_config, path))
    assert not made.exists()


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.toml", "[[stages]]\norder = 2\norder = 3\n", ["line 3", "duplicate key", "order"]),
        ("a.toml", "[stages]\n[stages]\n", ["line 2", "duplicate", "[[stages]]"]),
        ("a.toml", "stages = [{ q = 1, q = 2 }]", ["line 1", "duplicate", "q"]),
        ("a.yaml", "stages:\n- order: 2\n  'order': 3", ['line 3: duplicate key "order"']),
        ("a.json", '{"stages": [{"order": 2,\n"order": 3}]}', ['line 2: duplicate key "order"']),
        ("a.json", '{"stages": [], "\\u0073tages": []}', ['duplicate key "stages"']),
        ("a.toml", "", ["empty"]),
        ("a.json", " \n", ["empty"]),
        ("a.yaml", "# stages:\n", ["empty"]),
        ("a.toml", "fade_ms = 5", ["stages is missing"]),
        ("a.yaml", "stages:\n", ["stages is missing"]),
        ("a.yaml", "stages:\n  -", ["stage 1: the stage is empty"]),
        ("a.toml", "[[stages]]\n", ["stage 1: a highpass needs cutoff_hz"]),
        ("a.toml", "[[stage]]\ncutoff_hz = 80", ["did you mean stages?"]),
        ("a.toml", "cutoff_hz = 80", ["belongs in a stage"]),
        ("a.json", "[1]", ["the config is [1], but it must be a table"]),
        ("a.toml", "[[stages]]\ncutoff_hz = 80 Hz", ["line 2", "in quotes"]),
        ("a.toml", "[[stages]]\ncutoff_hz = 1,200\n", ["line 2", "no commas"]),
        ("a.yaml", "stages:\n- cutoff_hz: 1,200", ["write 1200 or 1.2"]),
        ("a.toml", "start = \u201crest\u201d", ["curly quotes"]),
        ("a.toml", "enabled = True", ["lower case"]),
        ("a.toml", "start: rest", ["key = value"]),
        ("a.toml", 'input = "C:\\Users"', ["backslash"]),
        ("a.toml", "{\\rtf1\\ansi", ["plain text"]),
        ("a.toml", "```toml\nstages = []\n```", ["backticks"]),
        ("a.toml", "stages = [", ["line 1 is not valid TOML"]),
        ("a.toml", b"RIFF\x24\0\0\0WAVE", ["not text"]),
        ("a.yaml", "stages:\n\t- cutoff_hz: 80", ["line 2", "not tabs"]),
        ("a.yaml", "stages: []\n---\nstages: []", ["line 3", "second document"]),
        ("a.yaml", "stages: &a [*a]", ["alias"]),
        ("a.yaml", "stages: []\n# \x07", ["line 2", "control character"]),
        ("a.yaml", "? [1]\n: 2", ["plain name"]),
        ("a.yaml", "<<: 1", ["only tables"]),
        ("a.json", '{"stages": [],\n}', ["line 1", "comma"]),
        ("a.json", '// note\n{"stages": []}', ["no comments"]),
        ("a.json", '{"stages": [{"cutoff_hz": NaN}]}', ["cutoff_hz is nan"]),
    ],
)
def test_a_faulty_file_gets_one_line_with_its_name_and_the_cause(name, text, words, tmp_path):
    path = saved(tmp_path, name, text)
    (line,) = str(refusal(load_config, path)).splitlines()
    assert line.startswith(f"{path}: ")
    assert [word for word in words if word not in line.removeprefix(str(path))] == []


def test_a_missing_file_and_a_folder_are_config_errors(tmp_path):
    assert "No such file" in str(refusal(load_config, tmp_path / "gone.toml"))
    assert "cannot read the config" in str(refusal(load_config, tmp_path))


def test_decode_json_reads_any_value_but_no_broken_text():
    assert decode_json(b'\xef\xbb\xbf[{"a": 1}, {"a": 2}]') == [{"a": 1}, {"a": 2}]
    for data in (b"", b'{"a": 1, "a": 2}', b'{"a": "\\ud800"}', b'{"a": "\xff"}'):
        assert refusal(decode_json, data).problems[0].path == ()


@given(
    st.sampled_from(LANGUAGES),
    st.floats(0, 1),
    st.integers(0, 2000),
    st.text("[]{}\"'\\#&*!:=,.-\n\t <9", max_size=4),
)
def test_a_damaged_file_loads_or_is_refused_by_name(tmp_path_factory, language, at, cut, typed):
    text = TEXTS[language]
    start = int(at * len(text))
    damaged = text[:start] + typed + text[start + cut :]
    path = saved(tmp_path_factory.getbasetemp(), f"damaged.{language}", damaged)
    try:
        outcome = f"{path}: {load_config(path).version}"
    except ConfigError as error:
        outcome = str(error)
    assert all(line.startswith(f"{path}: ") for line in outcome.split("\n"))
