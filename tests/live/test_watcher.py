import contextlib
import os

import pytest

from streamfilt import load_config
from streamfilt.live import watcher as watcher_module
from streamfilt.live.learning import Learner
from streamfilt.live.protocol import Format
from streamfilt.live.watcher import ConfigWatcher
from tests.support import wait_until


def text(cutoff_hz, more=""):
    return f"[[stages]]\ncutoff_hz = {cutoff_hz}\n{more}"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/voice.toml").write_text(text(80))
    if os.name != "posix":
        return tmp_path / "real/voice.toml"
    (tmp_path / "voice.toml").symlink_to("real/voice.toml")
    return tmp_path / "voice.toml"


@pytest.fixture
def watched(path, events, monkeypatch):
    monkeypatch.setattr(watcher_module, "_POLL_S", 0.02)

    def report(level, message):
        events.append(f"{level}: {message}")

    learner = Learner(load_config(path), report)
    settings = learner.settings
    settings.bind(settings.config.live, Format(48000, 2))
    watcher = ConfigWatcher(str(path), lambda: load_config(path), learner, report)
    yield settings, watcher
    watcher.stop()


def in_place(path, content):
    path.write_text(content)


def by_rename(path, content):
    path.with_suffix(".new").write_text(content)

    def renamed():
        with contextlib.suppress(PermissionError):  # On Windows, while the watcher looks at it.
            return path.with_suffix(".new").replace(path)

    wait_until(renamed)


def by_renaming_the_link_target(path, content):
    by_rename(path.resolve(), content)


def by_moving_the_link(path, content):
    target = path.with_name(f"{abs(hash(content))}.toml")
    target.write_text(content)
    path.with_suffix(".new").symlink_to(target)
    path.with_suffix(".new").replace(path)


@pytest.mark.posix
@pytest.mark.parametrize(
    "save", [in_place, by_rename, by_renaming_the_link_target, by_moving_the_link]
)
def test_every_way_of_saving_is_followed_again_and_again(watched, path, events, save):
    settings, _ = watched
    for count, cutoff_hz in enumerate([90, 70], 1):
        save(path, text(cutoff_hz))
        events.wait_for("info: reloaded", count)
        assert settings.config.stages[0].cutoff_hz == cutoff_hz


@pytest.mark.parametrize(
    "content", ["[[stages]]\ncutoff_hz =", "", "fade_ms = 20\n", text(-1), text(30000), None]
)
def test_a_bad_config_is_reported_and_the_last_good_one_stays(watched, path, events, content):
    settings, _ = watched
    path.unlink() if content is None else by_rename(path, content)
    assert events.wait_for("keeping the last good config").startswith(f"error: {path}")
    assert settings.revision == 0
    by_rename(path, text(100))
    wait_until(lambda: settings.config.stages[0].cutoff_hz == 100)
    assert len(events.matching("error")) == 1


def test_a_failed_device_is_tried_again_on_request_but_not_on_every_save(watched, path, events):
    settings, watcher = watched
    working = settings.config.live
    by_rename(path, text(80, "[live]\ninput = 'banjo'"))
    events.wait_for("reloaded")
    settings.revert(settings.config.live, working, Format(48000, 2))
    by_rename(path, text(90, "[live]\ninput = 'banjo'"))
    events.wait_for("reloaded", count=2)
    assert (settings.config.stages[0].cutoff_hz, settings.config.live) == (90, working)
    watcher.reload()
    events.wait_for("reloaded", count=3)
    assert settings.config.live.input == "banjo"
