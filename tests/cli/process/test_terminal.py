"""`streamfilt process` in a real terminal: the progress bar, and never any audio."""

import os
import re
import select
import signal
from contextlib import suppress

import pytest

from tests.batch.folders import long_recording, record, running, unfinished
from tests.support import wait_until

pytestmark = pytest.mark.posix

# Slow enough, on any machine and with either back end, for the bar to come up.
SLOW = ["--cutoff", 80, "--order", 32, "--encoding", "pcm8"]


class Terminal:
    def __init__(self):
        self.screen, self.device = os.openpty()
        self._shown = b""

    def run(self, *arguments):
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.device)
        environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
        return running("process", *arguments, env=environment, **streams)

    def text(self):
        """Everything that has been written so far."""
        with suppress(OSError):
            while select.select([self.screen], [], [], 0.05)[0]:
                self._shown += os.read(self.screen, 65536)
        return self._shown.decode(errors="replace")


@pytest.fixture
def terminal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    opened = Terminal()
    yield opened
    os.close(opened.screen)
    os.close(opened.device)


@pytest.mark.parametrize(
    "line",
    [
        "in.wav -o -",
        "in.wav -o /dev/stdout",
        "in.wav -o {terminal}",
        "in.wav -o - --raw s16le --rate 48000 --channels 1",
        "- -o out.wav",
    ],
)
def test_a_terminal_is_never_used_for_audio(terminal, line):
    record("in.wav")
    line = line.format(terminal=os.ttyname(terminal.device))
    with terminal.run(*line.split(), "--cutoff", 80) as child:
        assert child.wait(60) == 2
    assert re.fullmatch(r"error: [ -~]*terminal[ -~]*\r\n", terminal.text())


@pytest.mark.parametrize("given", ["in", "in/long.wav"])
def test_a_long_job_shows_speed_and_time_left_and_gives_the_cursor_back(terminal, given):
    long_recording("in/long.wav", 2**32 - 64)
    with terminal.run(given, "-o", "out", *SLOW) as child:
        wait_until(lambda: unfinished("out"))
        wait_until(lambda: re.search(r"\d+%.*\d [kMG]B/s.*\d:\d\d:\d\d.*left", terminal.text()))
        child.send_signal(signal.SIGINT)
        wait_until(lambda: terminal.text() and child.poll() is not None)
    assert child.returncode == 130
    assert terminal.text().rfind("\x1b[?25h") > terminal.text().rfind("\x1b[?25l") >= 0
