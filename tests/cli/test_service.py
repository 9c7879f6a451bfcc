"""`streamfilt service`, with the real systemctl and systemd-analyze but no running systemd."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import streamfilt

pytestmark = pytest.mark.needs("systemctl", "systemd-analyze")

STAGES = "[[stages]]\ncutoff_hz = 80\n"
UNITS = Path("settings/systemd/user")
UNIT = UNITS / "streamfilt.service"
ENABLED = UNITS / "default.target.wants/streamfilt.service"


@pytest.fixture(autouse=True)
def _own_systemd_folders(tmp_path, monkeypatch):
    """Offline, systemctl changes unit files and ignores the commands for a running systemd."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SYSTEMD_OFFLINE", "1")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "settings"))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    monkeypatch.delenv("DBUS_SESSION_BUS_ADDRESS", raising=False)
    Path("voice.toml").write_text(STAGES)


def service(*arguments, exit_code=0):
    done = streamfilt("service", *arguments)
    assert done.returncode == exit_code, done.stderr
    return done.stderr


def verified_command(unit=UNIT):
    """Verify a unit, and return its command's words as systemd reads them."""
    verify = ["systemd-analyze", "--user", "verify", unit]
    quiet = subprocess.run(verify, capture_output=True, text=True)
    assert quiet.returncode == 0, quiet.stderr
    assert unit.name not in quiet.stderr
    debug = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    dump = subprocess.run(verify, capture_output=True, text=True, env=debug).stdout
    line = re.search(r"-> ExecStart:\s+Command Line: (.*)", dump)[1]
    words = re.findall(rb'"((?:\\.|[^"])*)"|(\S+)', line.encode())
    escaped = (re.sub(rb"\\([$`])", rb"\1", quoted or plain) for quoted, plain in words)
    return [os.fsdecode(word.decode("unicode_escape").encode("latin-1")) for word in escaped]


@pytest.mark.parametrize("name", ["voice.toml", "my 100%h $HOME.toml", 'é "a"\\\n\udcff;.toml'])
def test_the_unit_runs_the_config_whatever_its_name(name, tmp_path):
    Path(name).write_text(STAGES)
    service("install", "--config", name)
    arguments = ["-P", "-m", "streamfilt", "live", "--config", str(tmp_path / name)]
    assert verified_command() == [sys.executable, *arguments]
    assert ENABLED.samefile(UNIT)


@pytest.mark.parametrize("folder", ["my 100%h tools", "o'brien"])
def test_the_unit_runs_a_python_in_any_folder(folder, tmp_path):
    (tmp_path / folder).symlink_to(sys.prefix)
    python = tmp_path / folder / Path(sys.executable).relative_to(sys.prefix)
    subprocess.run([python, "-m", "streamfilt", "service", "install", "-c", "voice.toml"])
    command = verified_command()
    assert str(python) in command[:2]
    assert "--cutoff" in subprocess.check_output([*command, "--help"], text=True)


def test_a_pipeline_is_watched_in_a_service_beside_the_live_one(tmp_path):
    Path("inbox.toml").write_text(STAGES + '[[jobs]]\nfrom = "inbox"\nto = "clean"\n')
    service("install", "--config", "voice.toml")
    service("install", "--config", "inbox.toml", "--name", "inbox")
    pipeline = verified_command(UNITS / "streamfilt-inbox.service")
    assert pipeline[-3:] == ["run", "--watch", str(tmp_path / "inbox.toml")]
    assert "live" in verified_command()


def test_install_restarts_the_service_and_status_tells_when_it_is_down(tmp_path, monkeypatch):
    spy = tmp_path / "bin/systemctl"
    spy.parent.mkdir()
    spy.write_text('#!/bin/sh\necho "$*" >>calls\n[ "$3" != status ] || exit 3\n')
    spy.chmod(0o755)
    monkeypatch.setenv("PATH", str(spy.parent), os.pathsep)
    service("install", "--config", "voice.toml")
    calls = [line.split()[1] for line in Path("calls").read_text().splitlines()]
    assert calls == ["enable", "daemon-reload", "restart"]
    service("status", exit_code=1)


def test_remove_leaves_only_the_config():
    service("install", "--config", "voice.toml")
    service("status")
    service("remove")
    assert not UNIT.exists()
    assert not os.path.lexists(ENABLED)
    assert Path("voice.toml").read_text() == STAGES
    for action in "status", "remove":
        assert "not installed" in service(action, exit_code=1)


def test_a_unit_that_the_user_wrote_is_kept():
    UNITS.mkdir(parents=True)
    UNIT.write_text("[Service]\nExecStart=/bin/true\n")
    assert "--overwrite" in service("install", "--config", "voice.toml", exit_code=1)
    service("remove", exit_code=1)
    assert "/bin/true" in UNIT.read_text()
    service("install", "--config", "voice.toml", "--overwrite")
    service("install", "--config", "voice.toml")
    assert "live" in verified_command()


def test_a_config_that_cannot_run_live_installs_nothing():
    Path("bad.toml").write_text("[[stages]]\ncutoff_hz = 0\n")
    assert "cutoff_hz is 0" in service("install", "--config", "bad.toml", exit_code=2)
    assert not UNITS.exists()


@pytest.mark.parametrize(
    ("table", "warns"),
    [
        ("", True),
        ("virtual_mic = true\noutput = 'Speakers'", True),
        ("output = 3", True),
        ("virtual_mic = true", False),
        ("virtual_speaker = true", False),
        ("output = 'None'", False),
        ("output = 'USB Headphones'", False),
    ],
)
def test_it_warns_of_a_microphone_that_would_play_through_speakers(table, warns):
    Path("voice.toml").write_text(f"[[stages]]\ncutoff_hz = 'auto'\n[live]\n{table}\n")
    assert ("speakers will howl" in service("install", "--config", "voice.toml")) == warns
    assert UNIT.exists()


def test_without_a_login_session_the_error_says_so(monkeypatch):
    monkeypatch.setenv("SYSTEMD_OFFLINE", "0")
    assert "login session" in service("install", "--config", "voice.toml", exit_code=1)


def test_without_systemd_the_error_names_another_way(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert shutil.which("systemctl") is None
    assert "login items" in service("install", "--config", "voice.toml", exit_code=2)
