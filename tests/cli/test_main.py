"""What every command shares: exit codes, tracebacks, and standard streams."""

import errno
import io
import os
import shutil
import subprocess
import sys

import pytest

from streamfilt.cli.main import run
from streamfilt.render.text import printable
from tests.support import COMMAND, ROOT, streamfilt

VOICE = ROOT / "samples/voice.wav"


def with_redirection(redirection, *arguments):
    command = ["sh", "-c", f'"$@" {redirection}', "sh", *COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("arguments", [["proces"], ["process"], ["design", "--cutof", "80"]])
def test_bad_usage_exits_with_2_and_points_to_the_help(arguments):
    done = streamfilt(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: ")
    assert "--help" in done.stderr


def test_no_summary_in_the_list_of_commands_is_cut_short():
    commands = streamfilt("--help").stdout.partition("Commands:")[2]
    assert "analyze" in commands
    assert "..." not in commands


def test_only_debug_shows_a_traceback():
    bad = ["design", "--cutoff", "0"]
    assert "Traceback" not in streamfilt(*bad).stderr
    assert "Traceback" in streamfilt(*bad, "--debug").stderr
    assert "Traceback" in streamfilt("--debug", *bad).stderr


@pytest.mark.parametrize("chosen", [{}, {"PYTHONIOENCODING": "cp1252"}], ids=["default", "cp1252"])
def test_redirected_output_takes_a_name_in_any_script(chosen, tmp_path):
    shutil.copy(VOICE, tmp_path / "鳥 é.wav")
    done = streamfilt("analyze", "鳥 é.wav", cwd=tmp_path, env=os.environ | chosen, text=False)
    assert done.returncode == 0
    assert (b"\\u9ce5 \xe9.wav" if chosen else "鳥 é.wav".encode()) in done.stdout


@pytest.mark.posix
@pytest.mark.parametrize("closed", ["<&-", ">&-", "2>&-", "<&- >&- 2>&-"])
def test_a_closed_stream_does_not_affect_a_file_job(closed, tmp_path):
    job = ["process", VOICE, "--cutoff", 80, "-o"]
    streamfilt(*job, tmp_path / "expected.wav")
    assert with_redirection(closed, *job, tmp_path / "out.wav").returncode == 0
    assert (tmp_path / "out.wav").read_bytes() == (tmp_path / "expected.wav").read_bytes()


@pytest.mark.posix
@pytest.mark.parametrize("redirection", [">&-", ">/dev/full"])
@pytest.mark.parametrize("command", [["process", VOICE, "-o", "-"], ["design"]])
def test_data_that_cannot_be_written_is_one_error_line(redirection, command):
    done = with_redirection(redirection, *command, "--cutoff", 80)
    assert done.returncode == 1
    assert [line.split(":")[0] for line in done.stderr.splitlines()] == ["error"]
    assert "unexpected" not in done.stderr


def test_garbage_is_collected_again_once_the_command_runs():
    program = "import atexit, gc; atexit.register(lambda: print(gc.isenabled())); "
    program += "from streamfilt.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "presets"], capture_output=True, check=True
    )
    assert done.stdout.split()[-1] == b"True"


def test_control_characters_and_stray_bytes_are_shown_as_text():
    assert printable("é\x1b[2J\n\udcff\u202e") == "é\\x1b[2J\\n\\xff\\u202e"


@pytest.mark.parametrize("arguments", [["schema"], ["presets"], ["design", "--cutoff", "80"]])
def test_a_pipe_closed_on_windows_is_no_error(arguments, monkeypatch, capsys):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    assert run(arguments) == 0
    assert capsys.readouterr().err == ""
