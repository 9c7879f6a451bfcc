import asyncio
import contextlib
import os
import signal
import socket
import stat
import sys
import threading

import httpx
import psutil
import pytest
from starlette.responses import Response

from streamfilt import UsageError
from streamfilt.control import ControlServer, connections
from streamfilt.control.address import parse_address
from tests.control.service import ON_FILE, private_env, running, serving
from tests.support import streamfilt


@pytest.fixture(autouse=True)
def _own_state(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.delenv("STREAMFILT_TOKEN", raising=False)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":8080", ("127.0.0.1", 8080)),
        ("localhost:0", ("localhost", 0)),
        ("[::1]:80", ("::1", 80)),
    ],
)
def test_the_host_is_loopback_unless_one_is_named(text, address):
    assert parse_address(text) == address


@pytest.mark.parametrize("text", ["", "localhost", "65536", "-1", "80.5", "²", "host:"])
def test_an_address_with_no_port_says_how_to_write_one(text):
    with pytest.raises(UsageError, match=r"as in 8080 or 0\.0\.0\.0:8080"):
        ControlServer(text)


def test_a_taken_port_is_reported_before_audio_starts(tmp_path):
    take = tmp_path / "take.wav"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = streamfilt("live", "--cutoff", 80, *ON_FILE, "--record", take, "--control", port)
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: cannot listen on 127.0.0.1:{port}: the port is already")
    assert done.stderr.count("\n") == 1
    assert not take.exists()


def test_another_host_gets_a_warning_that_points_to_tls():
    with ControlServer("0") as private, ControlServer("0.0.0.0:0") as exposed:
        assert private.warnings == []
        [warning] = exposed.warnings
        assert "TLS" in warning
        assert "reverse proxy" in warning
        assert exposed.panel_url.startswith("http://127.0.0.1:")


def test_the_token_comes_from_the_environment(live, tmp_path):
    with serving(live, tmp_path, STREAMFILT_TOKEN="a+b/c #&=%41\n") as api:
        assert api.token == "a+b/c #&=%41"
        assert api.status()["state"] == "running"


@pytest.mark.parametrize("empty", ["", "  "])
def test_an_empty_token_does_not_disable_authentication(live, tmp_path, empty):
    with serving(live, tmp_path, STREAMFILT_TOKEN=empty) as api:
        assert len(api.token) >= 32
        assert "STREAMFILT_TOKEN is empty" in api.warnings[0]
        assert api.get("/api/status", headers={"Authorization": "Bearer"}).status_code == 401


def test_a_token_that_is_not_ascii_is_refused(monkeypatch):
    monkeypatch.setenv("STREAMFILT_TOKEN", "pässword")
    with pytest.raises(UsageError, match="use ASCII"), ControlServer("0"):
        pass


def test_a_generated_token_lasts_until_its_file_is_deleted_or_emptied(tmp_path):
    def token():
        with ControlServer("0") as server:
            return server.panel_url.partition("#token=")[2]

    first = token()
    assert token() == first == (tmp_path / "streamfilt/token").read_text()
    (tmp_path / "streamfilt/token").unlink()
    second = token()
    (tmp_path / "streamfilt/token").write_text("")
    assert len({first, second, token(), ""}) == 4


@pytest.mark.posix
def test_only_the_owner_can_read_the_token_whatever_the_umask(live, tmp_path):
    folder = tmp_path / "streamfilt"
    umask = os.umask(0)
    try:
        folder.mkdir(0o777)
        with serving(live, tmp_path) as api:
            assert (folder / "token").read_text() == api.token
            modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]
    finally:
        os.umask(umask)
    assert modes[0] == 0o700
    assert set(modes[1:]) == {0o600}


def test_with_nowhere_to_keep_the_token_it_still_serves_and_says_so(live, tmp_path):
    (tmp_path / "file").touch()
    with serving(live, tmp_path / "file") as api:
        assert api.status()["state"] == "running"
        assert "will not find this run" in api.warnings[0]


@pytest.mark.posix
def test_a_run_listens_on_loopback_logs_no_request_and_stops_with_requests_open(tmp_path):
    with (
        running("--cutoff", 80, *ON_FILE, env=private_env(tmp_path)) as api,
        contextlib.ExitStack() as stack,
    ):
        sockets = psutil.Process(api.process.pid).net_connections()
        assert [tuple(s.laddr) for s in sockets] == [("127.0.0.1", api.port)]
        api.get("/api/status", params={"token": api.token})
        stack.enter_context(api.raw_request("NOT HTTP AT ALL")).recv(1)
        api.raw_request("PUT /api/config", "Content-Length: 10").close()
        stack.enter_context(api.raw_request("PUT /api/config", "Content-Length: 10"))
        for _ in range(5):
            stack.enter_context(api.raw_request("GET /api/events")).recv(1)
        api.process.send_signal(signal.SIGINT)
        assert api.process.wait(30) == 130
        log = api.log.read_text()
    assert log.count(api.token) == 1
    assert not any(word in log for word in ("HTTP", "/api/", "Traceback", "error"))
    assert [path.name for path in (tmp_path / "streamfilt").iterdir()] == ["token"]


def test_on_windows_it_avoids_the_loop_that_a_reset_connection_can_stop(monkeypatch):
    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    with listener, httpx.Client(trust_env=False, timeout=30) as client:
        monkeypatch.setattr(sys, "platform", "win32")
        monkeypatch.setattr(asyncio, "ProactorEventLoop", lambda: 1 / 0, raising=False)
        with connections.serving(Response("up"), listener):
            assert client.get(url).text == "up"


@pytest.mark.timeout(60)
def test_stopping_closes_open_requests_instead_of_waiting_for_them(live, tmp_path, monkeypatch):
    # With both timeouts out of reach, only closing the connections can end the server's thread.
    monkeypatch.setattr(connections, "IDLE_TIMEOUT_S", 3600)
    monkeypatch.setattr(connections, "_STOP_TIMEOUT_S", 30)
    others = set(threading.enumerate())
    with contextlib.ExitStack() as requests:
        with serving(live, tmp_path) as api:
            [thread] = [t for t in set(threading.enumerate()) - others if t.name == "control"]
            requests.enter_context(api.raw_request("PUT /api/config", "Content-Length: 10"))
            requests.enter_context(api.raw_request("GET /api/events")).recv(1)
        assert not thread.is_alive()
