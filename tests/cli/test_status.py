import json
import os
import subprocess
import sys
from multiprocessing.connection import Client

import psutil
import pytest

from streamfilt import AdaptiveHighpass, Sections
from streamfilt.control import instances
from streamfilt.errors import StreamfiltError
from tests.control.service import (
    ON_FILE,
    TWO_CLOCKS,
    looping,
    private_env,
    reachable,
    reporting,
    serving,
    started,
)
from tests.support import streamfilt, wait_until


@pytest.fixture(scope="module")
def live():
    with looping() as live:
        yield live


@pytest.fixture
def status(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    return lambda *flags: streamfilt("status", *flags)


def test_it_finds_the_instance_by_itself(live, status, tmp_path):
    with serving(live, tmp_path, STREAMFILT_TOKEN="known only to the service") as api:
        done = status()
        as_json = json.loads(status("--json").stdout)
    rows = {line[:12].strip(): line[12:] for line in done.stdout.splitlines()}
    assert rows["state"] == as_json["state"] == "running"
    assert rows["stream"] == "48000 Hz, 1 channel"
    assert rows["stage 1"] == "type=highpass family=butterworth cutoff_hz=80"
    assert api.token not in done.stdout
    assert as_json["config"] == live.config.to_data()


def test_it_shows_both_rates_the_drift_and_an_unknown_latency(live, status, tmp_path):
    with serving(live, tmp_path), reporting(live, **TWO_CLOCKS, monitor_removed=True):
        rows = {line[:12].strip(): line[12:] for line in status().stdout.splitlines()}
    assert rows["stream"] == "44100 Hz to 48000 Hz, 1 channel"
    assert (rows["drift"], rows["latency"]) == ("-123.4 ppm", "unknown")
    assert "what the filter removes" in rows["monitor"]


def test_with_no_instance_it_says_how_to_start_one(status):
    done = status()
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("error: no running instance")
    assert "streamfilt live" in done.stderr


def test_with_two_instances_it_lists_them_and_takes_a_port(live, status, tmp_path):
    with serving(live, tmp_path) as one, serving(live, tmp_path) as other:
        done = status()
        assert done.returncode == 2
        assert "2 instances are running" in done.stderr
        assert all(f"--port {api.port} " in done.stderr for api in (one, other))
        assert f"127.0.0.1:{other.port}\n" in status("--port", other.port).stdout
        assert "no instance is running on port 1;" in status("--port", 1).stderr


WITHOUT_EXTRAS = [
    sys.executable,
    "-c",
    "import sys; sys.modules.update(fastapi=None, uvicorn=None, starlette=None, httpx=None);"
    "from streamfilt.cli.main import main; main()",
]


def test_a_run_with_no_flag_needs_no_extra_and_no_port_and_is_forgotten_when_killed(
    status, tmp_path
):
    options = {"env": private_env(tmp_path), "command": WITHOUT_EXTRAS}
    with started("--preset", "voice", *ON_FILE, **options) as process:
        assert streamfilt("set", "cutoff=95").returncode == 0
        assert "cutoff_hz=95" in subprocess.check_output([*WITHOUT_EXTRAS, "status"], text=True)
        assert "'control' extra" in streamfilt("panel").stderr
        pid = json.loads(status("--json").stdout)["pid"]
        assert psutil.Process(pid).net_connections("inet") == []
        assert status("--pid", pid).returncode == 0
        psutil.Process(pid).kill()
        process.wait()
    (tmp_path / "streamfilt/instance-damaged.json").write_text("[")
    assert "no running instance" in status().stderr
    assert [path.name for path in tmp_path.glob("streamfilt/*")] == ["instance-damaged.json"]


def test_a_request_without_the_owners_key_changes_nothing(status):
    with reachable(looping()) as live:
        [instance] = instances.running_instances()
        with pytest.raises(StreamfiltError, match="does not answer"):
            instances.call(instance._replace(key="guess"), "patch_stage", 1, {"order": 2})
        assert live.revision == 0


def test_a_client_that_sends_nothing_or_garbage_holds_up_no_other(status):
    with reachable(looping()):
        [instance] = instances.running_instances()
        with Client(instance.socket), Client(instance.socket) as confused:
            confused.send_bytes(b"\x80 not JSON")
            assert status().returncode == 0


@pytest.mark.posix
def test_a_state_folder_too_deep_for_a_socket_still_works(status, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / ("deep" * 40)))
    with reachable(looping()):
        assert status().returncode == 0
        folder = os.path.dirname(instances.running_instances()[0].socket)
        assert os.stat(folder).st_mode & 0o777 == 0o700
    assert not os.path.exists(folder)


def test_a_run_from_before_an_upgrade_is_named(status, monkeypatch):
    monkeypatch.setattr(instances, "running_instances", lambda: [instances.Instance(7, "", "")])
    assert "process 7 runs an earlier streamfilt; restart it" in status().stderr


def test_it_shows_an_adaptive_stages_delay_and_cutoff_and_given_sections(status):
    def latency_ms():
        return json.loads(status("--json").stdout)["latency_ms"]

    with reachable(looping().start()) as live:
        fixed_ms = latency_ms()
        rows = Sections(sos=[[1, 0, 0, 1, 0, 0]], sample_rate=48000)
        live.update([AdaptiveHighpass(lookahead_ms=30), rows])
        wait_until(lambda: latency_ms() == pytest.approx(fixed_ms + 30, abs=0.1))
        wait_until(lambda: "adaptive    now at " in status().stdout)
        assert "type=sections sos=(1 row)" in status().stdout


@pytest.mark.posix
def test_a_name_cannot_drive_the_terminal(status, tmp_path):
    path = tmp_path / "\x1b[2J.wav"
    path.write_bytes(ON_FILE[1].read_bytes())
    with looping(path) as live, serving(live, tmp_path):
        assert r"\x1b[2J.wav" in status().stdout
