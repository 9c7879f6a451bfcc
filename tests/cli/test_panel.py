import re

import psutil
import pytest

from tests.control.service import ON_FILE, Client, looping, private_env, reachable, started
from tests.support import streamfilt


def ports():
    connections = psutil.Process().net_connections("inet")
    return {tuple(c.laddr) for c in connections if c.status == psutil.CONN_LISTEN}


@pytest.mark.posix  # Wine does not list a process's ports.
def test_it_starts_one_panel_on_loopback_which_ends_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    before = ports()
    with reachable(looping()):
        assert ports() == before
        link = streamfilt("panel").stdout
        assert streamfilt("panel").stdout == link
        with Client(link.strip()) as api:
            assert api.status()["state"] == "starting"
            assert api.anonymous("GET", "/api/status").status_code == 401
        assert ports() - before == {("127.0.0.1", api.port)}
    assert ports() == before


def test_control_in_the_config_starts_the_panel(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    path = tmp_path / "voice.toml"
    path.write_text("[[stages]]\ncutoff_hz = 80\n[live]\ncontrol = 0\n")
    with started("--config", path, *ON_FILE, env=private_env(tmp_path)) as process:
        assert re.search(r"(?m)^control +127\.0\.0\.1:", streamfilt("status").stdout)
        link = streamfilt("panel").stdout
        assert f"panel: {link}" in process.log.read_text()
        with Client(link.strip()) as api:
            api.put("/api/config", json=api.config()).raise_for_status()
            assert "control = 0" in api.get("/api/config.toml").text
