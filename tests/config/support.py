"""What the config tests share."""

import copy
import json
import pickle
from pathlib import Path

import pytest
import yaml

from streamfilt.config import Config, dump_toml, load_config, parse_config
from streamfilt.errors import ConfigError

VERSION_1 = Path(__file__).parent / "version1"
LATER_KEYS = VERSION_1.with_name("later-keys.toml")
SPECIFICATION = {
    "passband_hz": 120,
    "stopband_hz": 50,
    "passband_loss_db": 0.5,
    "stopband_attenuation_db": 20,
}


def refusal(function, *arguments, **keywords):
    """The `ConfigError` that a call must raise."""
    with pytest.raises(ConfigError) as caught:
        function(*arguments, **keywords)
    return caught.value


def saved(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def round_trips(config, folder):
    """Yield a copy of `config` made in each way that it can be stored or sent."""
    yield Config(**config.to_data())
    yield parse_config(config.to_data(defaults=False))
    yield Config(**config.model_dump())
    yield Config(**config.model_dump(exclude_defaults=True))
    yield Config(**config.model_dump(exclude_unset=True))
    yield Config.model_validate_json(config.model_dump_json())
    yield load_config(saved(folder, "dumped.toml", dump_toml(config)))
    yield load_config(saved(folder, "dumped.json", json.dumps(config.to_data())))
    yield load_config(saved(folder, "dumped.yaml", yaml.safe_dump(config.to_data())))
    yield pickle.loads(pickle.dumps(config))
    yield copy.deepcopy(config)
