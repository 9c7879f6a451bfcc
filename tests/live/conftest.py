import pytest

from tests.live.rig import JackRig
from tests.live.support import Events


@pytest.fixture
def rig():
    with JackRig() as rig, rig.visible():
        yield rig


@pytest.fixture
def events():
    return Events()
