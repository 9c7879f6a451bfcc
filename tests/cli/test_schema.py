"""`streamfilt schema`, judged by an independent validator, and the models in OpenAPI."""

import asyncio
import json
import tomllib

import httpx
import pytest
from fastapi import FastAPI
from jsonschema import Draft202012Validator

from streamfilt.config import Config, parse_config
from tests.config.support import LATER_KEYS, VERSION_1, refusal
from tests.support import ROOT, streamfilt


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(streamfilt("schema").stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_editors_accept_the_presets_and_every_key(validator):
    for path in [*(ROOT / "configs").iterdir(), *VERSION_1.glob("*.toml"), LATER_KEYS]:
        data = tomllib.loads(path.read_text("utf-8"))
        assert validator.is_valid(data), path
        assert validator.is_valid(parse_config(data).to_data()), path


@pytest.mark.parametrize(
    "stage",
    [
        {"type": "High-Pass", "family": "Chebyshev II", "cutoff_hz": "1.2 kHz", "order": "4"},
        {"type": "band pass", "cutoff_hz": ["300 Hz", 3400], "enabled": "no", "order": None},
        {"type": "Gain", "gain_db": "-3 dB", "channels": "all"},
    ],
)
def test_editors_accept_the_tolerant_spellings(validator, stage):
    data = {"$schema": "streamfilt.schema.json", "stages": [stage]}
    assert len(parse_config(data).stages) == 1
    assert validator.is_valid(data)


@pytest.mark.parametrize(
    "data",
    [
        {"stages": [{"cutoff": 80}]},
        {"stages": [{"cutoff_hz": 0}]},
        {"stages": [{"cutoff_hz": "low"}]},
        {"stages": [{"cutoff_hz": True}]},
        {"stages": [{"cutoff_hz": 80, "order": 33}]},
        {"stages": [{"cutoff_hz": 80, "family": "besel"}]},
        {"stages": [{"cutoff_hz": [300, 3400]}]},
        {"stages": [{"frequency_hz": 50}]},
        {"stages": [{"type": "notch"}]},
        {"stages": [{"type": "lowpass", "cutoff_hz": "auto"}]},
        {"jobs": [{"to": "b", "preset": "voice"}]},
        {"jobs": [{"from": "a", "to": "b", "preset": "vioce"}]},
        {"jobs": [{"from": "a", "to": "b", "stages": [{"cutoff_hz": 0}]}]},
        {"jobs": [{"from": "a", "to": "b", "output": {"bitrate": 128}}]},
        {"stages": [], "output": {"encoding": "mp3"}},
        {"stages": [], "automation": [{"at_s": 1, "set": {"cutoff": 1}}]},
    ],
)
def test_editors_flag_what_the_loader_refuses(validator, data):
    refusal(parse_config, data)
    assert not validator.is_valid(data)


def test_a_file_needs_stages_or_jobs(validator):
    assert validator.is_valid({"jobs": [{"from": "a", "to": "b", "preset": "voice"}]})
    assert not validator.is_valid({"fade_ms": 5})


def test_every_key_is_described(validator):
    for table in [validator.schema, *validator.schema["$defs"].values()]:
        assert all(key["description"] for key in table["properties"].values())


def test_a_config_is_a_fastapi_body_and_response():
    app = FastAPI()

    @app.put("/")
    def echo(config: Config) -> Config:
        return config

    def put(data):
        client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://app")
        return asyncio.run(client.put("/", json=data)).json()

    data = json.loads((VERSION_1 / "every-key.json").read_bytes())
    assert parse_config(put(data)) == parse_config(data)
    (fault,) = put({"stages": [{"cutoff_hz": 0}]})["detail"]
    assert fault["loc"] == ["body", "stages", 0, "cutoff_hz"]
    assert {"Highpass", "Notch", "Automation"} <= app.openapi()["components"]["schemas"].keys()
