import pytest
import soundfile

from streamfilt import Config, Highpass
from tests.control.service import VOICE, looping, serving


@pytest.fixture(scope="package")
def _looping():
    with looping() as live:
        yield live


@pytest.fixture
def live(_looping):
    """A mono 48 kHz run with one highpass at 80 Hz."""
    _looping.update(Config(stages=[Highpass(cutoff_hz=80)]))
    _looping.monitor_removed = False
    return _looping


@pytest.fixture(scope="package")
def _served(_looping, tmp_path_factory):
    with serving(_looping, tmp_path_factory.mktemp("state")) as client:
        yield client


@pytest.fixture
def api(_served, live):
    return _served


@pytest.fixture
def instant_speech(live, monkeypatch):
    """Lets Learn have the sample at once, instead of listening to it for six seconds."""
    samples = soundfile.read(VOICE, dtype="float32", always_2d=True)[0]
    monkeypatch.setattr(live, "capture_input", lambda seconds: samples)
