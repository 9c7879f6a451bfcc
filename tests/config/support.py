"""What the config tests share."""

from pathlib import Path

import pytest

from streamfilt.errors import ConfigError

VERSION_1 = Path(__file__).parent / "version1"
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
