import os
import time
from pathlib import Path

import pytest

from streamfilt import Config, Highpass, LiveFilter, load_config
from streamfilt.live import watcher
from tests.control.service import VOICE, looping, reachable
from tests.support import streamfilt, wait_until

TEXT = """\
# My voice.
[[stages]]
cutoff_hz = 80  # Deep.

[[jobs]]
from = "card"
to = "clean"
"""
FILE = Path("voice.toml")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(watcher, "_POLL_S", 0.01)
    FILE.write_text(TEXT)


@pytest.fixture
def live():
    with reachable(looping()) as live:
        yield live


def run(*arguments, exit_code=0):
    done = streamfilt(*arguments)
    assert done.returncode == exit_code, done.stderr
    return done.stdout + done.stderr


def test_only_the_changed_value_is_written_and_the_file_is_still_followed(live):
    live.watch(FILE)
    assert "unsaved" not in run("status")
    run("set", "cutoff=120")
    assert "unsaved" in run("status")
    assert run("save") == f"saved {FILE.absolute()}\n"
    assert FILE.read_text() == TEXT.replace("80", "120")
    assert "unsaved" not in run("status")
    FILE.write_text(TEXT)
    wait_until(lambda: live.config.stages == (Highpass(cutoff_hz=80),))


def test_a_flag_does_not_undo_the_saved_value_but_gets_a_warning(live):
    live.watch(FILE, lambda: load_config(FILE).patch_stage(1, {"cutoff_hz": 100}))
    run("set", "cutoff=120")
    assert "warning: this run's flags still override" in run("save")
    time.sleep(0.3)  # Several polls of the file.
    assert live.config.stages == load_config(FILE).stages == (Highpass(cutoff_hz=120),)


@pytest.mark.parametrize("name", ["new.toml", "folder/new.yaml", "new.json"])
def test_a_run_without_a_file_takes_a_new_one_as_its_own(live, name):
    assert "streamfilt save voice.toml" in run("save", exit_code=2)
    run("save", name)
    run("set", "cutoff=auto")
    run("save")
    assert load_config(name) == Config(stages=[Highpass(cutoff_hz="auto")])


def test_a_new_file_keeps_the_virtual_microphone():
    live = LiveFilter(Highpass(cutoff_hz=80), input="USB", virtual_mic=True)
    live.save("new.toml")
    live.stop()
    assert load_config("new.toml").live == live.config.live


def test_saving_a_copy_leaves_the_runs_own_file_alone(live):
    live.watch(FILE)
    run("set", "order=2")
    run("save", "copy.toml")
    assert (FILE.read_text(), load_config("copy.toml").stages[0].order) == (TEXT, 2)
    assert live.status().unsaved


@pytest.mark.parametrize("contents", [b"[[stages]]\ncutoff_hz =", VOICE.read_bytes()], ids=len)
def test_a_file_that_is_not_a_valid_config_is_never_replaced(live, contents):
    FILE.write_bytes(contents)
    assert "cannot save to" in run("save", FILE, exit_code=2)
    assert FILE.read_bytes() == contents


def test_a_failed_save_leaves_the_changes_unsaved(live):
    run("set", "order=2")
    assert "cannot save to" in run("save", FILE / "new.toml", exit_code=1)
    assert "not a file" in run("save", ".", exit_code=1)
    assert live.status().unsaved


@pytest.mark.posix
def test_a_link_and_the_permissions_stay(live):
    FILE.chmod(0o640)
    os.symlink(FILE, "link.toml")
    live.watch("link.toml")
    run("set", "cutoff=120")
    run("save")
    assert os.path.islink("link.toml")
    assert (FILE.read_text(), FILE.stat().st_mode & 0o777) == (TEXT.replace("80", "120"), 0o640)


def test_a_device_that_failed_does_not_get_the_runs_output_none_saved(live):
    live.start().watch(FILE)
    run("set", "output=no such device", exit_code=1)
    run("save")
    assert FILE.read_text() == TEXT
