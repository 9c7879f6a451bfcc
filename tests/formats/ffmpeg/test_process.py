"""FFmpeg opens only the file that it is given, and leaves nothing behind."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from streamfilt import FileError, process_file
from streamfilt.formats.ffmpeg import process
from tests.formats.oracle import assert_close, decode, expected, make
from tests.formats.wavs import HIGHPASS, names, noise, wav
from tests.support import COMMAND, wait_until

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")


@pytest.fixture(params=["descriptors", "names"])
def either_way(request, monkeypatch, tmp_path):
    """Systems without /proc pass names."""
    monkeypatch.chdir(tmp_path)
    if request.param == "names":
        monkeypatch.setattr(process, "_DESCRIPTORS", None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["-x.m4a", "concat:a|b%d.m4a"])
def test_a_name_is_only_a_name(tmp_path, either_way, name):
    wanted = expected(make(tmp_path / "a.m4a", "-c:a alac"))
    os.rename("a.m4a", name)
    process_file(name, name + ".mov", HIGHPASS)
    assert_close(decode(tmp_path / f"{name}.mov")[0], wanted, 1e-5)


def test_a_playlist_opens_nothing_else(tmp_path, either_way):
    make(tmp_path / "other.aac")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        entry = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n".format
        for text in (
            "ffconcat version 1.0\nfile other.aac\n",
            entry(tmp_path / "other.aac"),
            entry(f"http://127.0.0.1:{server.getsockname()[1]}/a.aac"),
        ):
            Path("list.m3u8").write_text(text)
            with pytest.raises(FileError, match="is not audio"):
                process_file("list.m3u8", "out.wav", HIGHPASS)
        with pytest.raises(BlockingIOError):
            server.accept()


def children(pid):
    """Return the ids of a process's children, by their names."""
    ids = (
        word
        for path in Path(f"/proc/{pid}/task").glob("*/children")
        for word in path.read_text().split()
    )
    return {Path(f"/proc/{child}/comm").read_text().strip(): int(child) for child in ids}


def is_running(pid):
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.fixture
def encoding(tmp_path):
    """A command that is in the middle of encoding, and the id of its FFmpeg."""
    if sys.platform != "linux":
        pytest.skip("needs /proc")
    (tmp_path / "in.wav").write_bytes(wav(noise(48000 * 120, 1), rate=48000))
    command = [*COMMAND, "process", "in.wav", "-o", "out.m4a", "--cutoff", "80"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
        try:
            yield run, wait_until(lambda: children(run.pid).get("ffmpeg"))
        finally:
            run.kill()


@pytest.mark.slow
def test_a_killed_ffmpeg_leaves_no_output(tmp_path, encoding):
    run, ffmpeg = encoding
    os.kill(ffmpeg, signal.SIGKILL)
    assert "FFmpeg was killed" in run.communicate()[1]
    assert (run.returncode, names(tmp_path)) == (1, ["in.wav"])


def test_no_ffmpeg_outlives_a_kill(encoding):
    run, ffmpeg = encoding
    with open(f"/proc/{ffmpeg}/fd/0", "wb"):  # Its input stays open, so it cannot end by itself.
        run.kill()
        assert wait_until(lambda: not is_running(ffmpeg), 10)


@pytest.mark.slow
def test_ctrl_c_ends_ffmpeg_and_leaves_no_output(tmp_path, encoding):
    run, ffmpeg = encoding
    run.send_signal(signal.SIGINT)
    run.communicate()
    assert (is_running(ffmpeg), names(tmp_path)) == (False, ["in.wav"])


def test_a_wav_job_loads_no_other_format(tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(noise()))
    script = (
        "import sys, streamfilt as s;"
        "s.process_file('in.wav', 'out.wav', s.Highpass(cutoff_hz=80));"
        "print(*(m.split('.')[2] for m in sys.modules if m.startswith('streamfilt.formats.')))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert set(loaded.split()) == {
        "byte_io",
        "choice",
        "chunks",
        "interfaces",
        "pcm",
        "registry",
        "wav_handler",
        "wav",
    }


def test_a_share_that_cannot_reopen_a_deleted_file_gets_a_named_one(tmp_path, monkeypatch):
    def open_as_smb_does(path, *arguments, **options):
        if str(path).startswith("/proc/"):
            raise FileNotFoundError(path)
        return real_open(path, *arguments, **options)

    real_open = os.open
    monkeypatch.setattr(os, "open", open_as_smb_does)
    with ExitStack() as resources:
        assert os.path.isfile(str(process.exchange_file(str(tmp_path), resources).name))
