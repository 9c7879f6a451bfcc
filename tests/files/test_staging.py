"""Nothing is lost: each of these failures is really caused."""

import errno
import io
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from streamfilt import FileError, process_file
from streamfilt.files import staging
from streamfilt.files.job import FileJob
from streamfilt.files.output import Guard
from streamfilt.files.staging import WritePolicy, clear_leftovers, is_leftover
from tests.formats.wavs import HIGHPASS, config, filtered, names, noise, run, wav

SOURCE, RESULT = wav(noise(400_000)), wav(filtered(noise(400_000)))
PAUSING = """
import signal, sys, streamfilt
signal.signal(signal.SIGINT, signal.default_int_handler)
def pause(_):
    print(flush=True)
    sys.stdin.readline()
target, stage = sys.argv[1], streamfilt.Highpass(cutoff_hz=80)
streamfilt.process_file("in.wav", target, stage, in_place=target == "in.wav", progress=pause)
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_a_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.wav").write_bytes(SOURCE)


@contextmanager
def halfway(target):
    """Another process, with part of its output written."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", PAUSING, target], **pipes) as process:
        assert process.stdout.readline().isspace()
        yield process
        if process.returncode is None:
            process.communicate()


@contextmanager
def room_for(size_bytes):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("target", ["out.wav", "in.wav"])
def test_kill_9_leaves_only_a_hidden_file_that_the_rerun_clears(tmp_path, target):
    with halfway(target) as process:
        process.kill()
    leftover, source = names(tmp_path)
    assert is_leftover(leftover)
    assert (tmp_path / source).read_bytes() == SOURCE
    process_file("in.wav", target, HIGHPASS, in_place=target == "in.wav")
    assert names(tmp_path) == sorted({"in.wav", target})
    assert (tmp_path / target).read_bytes() == RESULT


@pytest.mark.posix
def test_ctrl_c_leaves_nothing(tmp_path):
    with halfway("in.wav") as process:
        process.send_signal(signal.SIGINT)
        process.wait()
    assert names(tmp_path) == ["in.wav"]
    assert (tmp_path / "in.wav").read_bytes() == SOURCE


@pytest.mark.slow
def test_clearing_deletes_a_dead_runs_file_and_keeps_a_running_jobs_and_the_users(tmp_path):
    (tmp_path / ".streamfilt-notes.part").touch()
    with halfway("live.wav"):
        with halfway("dead.wav") as dead:
            dead.kill()
        assert sum(map(is_leftover, names(tmp_path))) == 2
        clear_leftovers(tmp_path)
        assert sum(map(is_leftover, names(tmp_path))) == 1
    assert names(tmp_path) == [".streamfilt-notes.part", "in.wav", "live.wav"]
    assert (tmp_path / "live.wav").read_bytes() == RESULT


@pytest.mark.slow
def test_of_two_runs_for_one_target_the_later_to_finish_fails(tmp_path):
    with halfway("out.wav") as other:
        process_file("in.wav", "out.wav", config(encoding="pcm24"))
        first = (tmp_path / "out.wav").read_bytes()
        assert b"out.wav exists" in other.communicate()[1]
    assert (tmp_path / "out.wav").read_bytes() == first
    assert names(tmp_path) == ["in.wav", "out.wav"]


def test_a_file_system_without_links_still_gets_its_output_and_loses_none(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "as on exFAT")

    monkeypatch.setattr(os, "link", refuse)
    process_file("in.wav", "out.wav", HIGHPASS)
    assert (tmp_path / "out.wav").read_bytes() == RESULT
    with pytest.raises(FileError, match="exists"):
        process_file("in.wav", "b.wav", HIGHPASS, progress=lambda _: (tmp_path / "b.wav").touch())
    assert (tmp_path / "b.wav").read_bytes() == b""


@pytest.mark.posix
def test_another_file_under_our_hidden_name_is_neither_published_nor_deleted(tmp_path):
    def swap(_):
        path = tmp_path / names(tmp_path)[0]
        path.unlink()
        path.write_bytes(b"another machine's")

    with pytest.raises(FileError, match="deleted during the run"):
        process_file("in.wav", "out.wav", HIGHPASS, progress=swap)
    assert [is_leftover(name) for name in names(tmp_path)] == [True, False]


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3", "aiff", "caf"])
def test_a_disk_that_fills_at_any_point_leaves_the_old_output(tmp_path, suffix):
    (tmp_path / "in.wav").write_bytes(wav(noise(20_000)))
    target = tmp_path / f"out.{suffix}"
    process_file("in.wav", target, HIGHPASS)
    old = target.read_bytes()
    for size_bytes in (0, 20, len(old) // 2, len(old) - 100, len(old) - 1):
        with pytest.raises(FileError, match=r"cannot write .*too large"), room_for(size_bytes):
            process_file("in.wav", target, HIGHPASS, overwrite=True)
        assert (names(tmp_path), target.read_bytes()) == (["in.wav", target.name], old)


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("short_by_bytes", [1, 8_000_000])
def test_a_failure_on_the_second_thread_fails_the_job(tmp_path, short_by_bytes):
    data = wav(noise(2_500_000))
    (tmp_path / "in.wav").write_bytes(data)
    with pytest.raises(FileError, match="too large"), room_for(len(data) - short_by_bytes):
        process_file("in.wav", "in.wav", HIGHPASS, in_place=True)
    assert (names(tmp_path), (tmp_path / "in.wav").read_bytes()) == (["in.wav"], data)


@pytest.mark.posix
def test_a_read_only_folder_is_named(tmp_path):
    run(tmp_path, SOURCE)
    user = os.geteuid()
    tmp_path.chmod(0o555)
    os.seteuid(user or 65534)  # Root ignores permissions.
    try:
        clear_leftovers(".")
        with pytest.raises(FileError, match=r"cannot write new\.wav: Permission denied"):
            process_file("in.wav", "new.wav", HIGHPASS)
    finally:
        os.seteuid(user)
        tmp_path.chmod(0o755)
    assert names(tmp_path) == ["in.wav", "out.wav"]


def test_a_replacement_reaches_the_disk_before_it_is_renamed(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append((tmp_path / "in.wav").read_bytes()))
    process_file("in.wav", "in.wav", HIGHPASS, in_place=True)
    assert seen == [SOURCE]


@pytest.mark.posix
@pytest.mark.parametrize("in_place", [False, True])
def test_the_ledger_can_read_an_output_where_locks_are_mandatory_as_on_smb(monkeypatch, in_place):
    import fcntl

    def refuse_if_locked(path):
        with open(path, "rb") as other:
            try:
                fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PermissionError(errno.EACCES, "Permission denied") from None

    class OnSmb(io.FileIO):
        def read(self, size):
            refuse_if_locked(self.name)
            return super().read(size)

    class Reading(Guard):
        reads_output = True

        def before_publish(self, staged, *_):
            refuse_if_locked(staged)
            clear_leftovers(".")  # It is still locked against other runs.

    monkeypatch.setattr(staging, "FileIO", OnSmb)
    target, policy = "in.wav" if in_place else "out.wav", WritePolicy(in_place=in_place)
    FileJob("in.wav", target, config(), policy, guard=Reading()).run()
    assert Path(target).read_bytes() == RESULT


def open_paths():
    return {os.path.realpath(f"/proc/self/fd/{name}") for name in os.listdir("/proc/self/fd")}


@pytest.mark.posix
@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "ogg"])
def test_nothing_is_open_at_the_rename_as_windows_requires(tmp_path, monkeypatch, suffix):
    def replace(path, target, replace=os.replace):
        if open_paths() & {os.path.realpath(path), os.path.realpath(target)}:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(path, target)

    path = tmp_path / f"a.{suffix}"
    process_file(io.BytesIO(wav(noise())), path, HIGHPASS)
    before = path.read_bytes()
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(staging, "sys", SimpleNamespace(platform="win32"))
    process_file(path, path, HIGHPASS, in_place=True, keep_times=True)
    assert path.read_bytes() != before


def test_an_inode_number_may_change_at_the_first_write_as_on_macos_with_fat(tmp_path, monkeypatch):
    def with_placeholder(call):
        def fake(*arguments, **options):
            status = call(*arguments, **options)
            empty = status.st_size == 0
            return os.stat_result((status[0], 999_999_999, *status[2:])) if empty else status

        return fake

    def cancel(_):
        raise KeyboardInterrupt

    for name in ("stat", "lstat", "fstat"):
        monkeypatch.setattr(os, name, with_placeholder(getattr(os, name)))
    with pytest.raises(KeyboardInterrupt):
        process_file("in.wav", "cancelled.wav", HIGHPASS, progress=cancel)
    process_file("in.wav", "out.wav", HIGHPASS)
    assert names(tmp_path) == ["in.wav", "out.wav"]
    assert (tmp_path / "out.wav").read_bytes() == RESULT


class Looking(Guard):
    def before_publish(self, staged, removed, report):
        self.seen = os.stat(staged), report, Path(staged).read_bytes(), Path("in.wav").read_bytes()


def test_the_guard_sees_the_final_file_while_the_original_is_still_there(tmp_path):
    os.utime("in.wav", ns=(1, 1_500_000_000_123_456_700))
    job = FileJob("in.wav", "in.wav", config(), WritePolicy(in_place=True), keep_times=True)
    report = job._replace(guard=(guard := Looking())).run()
    seen = guard.seen
    assert seen[1:] == (report, RESULT, SOURCE)
    assert os.path.samestat(seen[0], os.stat("in.wav"))
    assert seen[0].st_mtime_ns == os.stat("in.wav").st_mtime_ns == 1_500_000_000_123_456_700


@pytest.mark.parametrize("method", [FileJob.run, FileJob.copy])
def test_a_guard_that_raises_prevents_the_rename(tmp_path, method):
    class Refusing(Guard):
        def before_publish(self, *_):
            raise FileError("the ledger is full")

    with pytest.raises(FileError, match="ledger is full"):
        method(FileJob("in.wav", "out.wav", config(), guard=Refusing()))
    assert names(tmp_path) == ["in.wav"]


def test_a_copy_is_unchanged_keeps_its_time_and_replaces_nothing(tmp_path):
    os.utime("in.wav", (1, 2))
    job = FileJob("in.wav", "new/notes.txt", config(), keep_times=True)
    assert job.copy().target == "new/notes.txt"
    assert (Path(job.target).read_bytes(), os.stat(job.target).st_mtime) == (SOURCE, 2)
    with pytest.raises(FileError, match="exists"):
        job.copy()
