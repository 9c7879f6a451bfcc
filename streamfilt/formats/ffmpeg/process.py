"""Runs `ffmpeg` and `ffprobe` so that they open only our files, and never outlive us."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import IO

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import FileBytes, pieces, scratch_file, whole, write_all

# Where this exists, FFmpeg gets descriptors and never sees a file's name.
_DESCRIPTORS = "/proc/self/fd" if os.path.isdir("/proc/self/fd") else None
_MAX_LOG_BYTES = 1 << 16
# The guard leads a process group that holds only itself and one FFmpeg. Its input is a pipe from
# us, which closes however we end, and it then kills that group.
_GUARD = ("/bin/sh", "-c", "read line; kill -9 0")
# Formats whose demuxers read one file and nothing else. Playlists and manifests are not here.
_DEMUXERS = (
    "aa aac ac3 act adx aea afc aiff alp amr apc ape apm argo_asf asf ast au avi avr bfstm binka "
    "brstm caf dsf dss dts dtshd dv eac3 epaf flac flv fsb hca hcom iff ilbc ircam kvag loas "
    "matroska mlp mmf mov mp3 mpc mpc8 mpeg mpegts mxf nistsphere nut ogg oma pvf qcp rm rso sds "
    "shn sol sox tak truehd tta vag voc vqf w64 wav wsaud wsd wtv wv wve xa xwma"
)
INPUT_LIMITS = ("-protocol_whitelist", "file", "-format_whitelist", ",".join(_DEMUXERS.split()))

Argument = str | IO[bytes]


def exchange_file(folder: str | None, resources: ExitStack) -> IO[bytes]:
    """Open a scratch file that FFmpeg can open too."""
    if _DESCRIPTORS:
        file = resources.enter_context(scratch_file(folder))
        with suppress(OSError):  # On an SMB share, a file with no name cannot be opened again.
            os.close(os.open(f"{_DESCRIPTORS}/{file.fileno()}", os.O_RDWR))
            return file
    private = resources.enter_context(tempfile.TemporaryDirectory(prefix="streamfilt-"))
    return resources.enter_context(open(os.path.join(private, "data"), "w+b", buffering=0))


def shareable(file: FileBytes, resources: ExitStack) -> IO[bytes]:
    """Return the input, or a copy of it if FFmpeg could not open the input itself."""
    name = getattr(file.file, "name", None)
    if _DESCRIPTORS or (isinstance(name, str) and os.path.isfile(name) and not _is_temporary(file)):
        return file.file
    copy = exchange_file(None, resources)
    for piece in pieces(file, 0, file.size):
        write_all(copy, piece)
    return copy


def _is_temporary(file: FileBytes) -> bool:
    """Windows lets no other program open a file that is to be deleted on closing."""
    return type(file.file).__module__ == "tempfile"


def _url(file: IO[bytes]) -> str:
    if _DESCRIPTORS:
        return f"file:{_DESCRIPTORS}/{file.fileno()}"
    return "file:" + os.path.abspath(file.name)


class Program:
    """One run of `ffmpeg` or `ffprobe`. Open files among the arguments are passed as URLs."""

    def __init__(self, name: str, arguments: Sequence[Argument], *, fed: bool = False) -> None:
        words = [word if isinstance(word, str) else _url(word) for word in arguments]
        command = [shutil.which(name) or name, "-v", "error", *words]
        if name == "ffmpeg":
            command.insert(1, "-nostdin")
        shared = [word.fileno() for word in arguments if _DESCRIPTORS and not isinstance(word, str)]
        # FFREPORT would write a log file, and the others would colour the messages.
        environment = {
            k: v for k, v in os.environ.items() if not k.startswith(("FFREPORT", "AV_LOG_"))
        }
        with ExitStack() as resources:
            self._log = resources.enter_context(scratch_file(None))
            try:
                self._process = subprocess.Popen(
                    command,
                    bufsize=0,
                    stdin=subprocess.PIPE if fed else subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL if fed else subprocess.PIPE,
                    stderr=self._log,
                    env=environment,
                    pass_fds=shared,
                    process_group=_start_guard(resources),
                )
            except OSError as problem:
                raise FileError(f"cannot run {name}: {problem.strerror or problem}") from problem
            resources.enter_context(self._process)
            resources.callback(self._process.kill)
            self._resources = resources.pop_all()
        pipe = self._process.stdin or self._process.stdout
        assert pipe is not None
        self.pipe: IO[bytes] = pipe
        _enlarge(pipe)

    def wait(self, failure: str) -> list[str]:
        """Wait for the end, and return the error messages. If it failed, raise with `failure`."""
        self.pipe.close()
        status = self._process.wait()
        log = whole(self._log).read(0, _MAX_LOG_BYTES).decode(errors="replace")
        self.close()
        lines = [_plain(line) for line in log.splitlines() if line[:1].strip()]
        if status < 0 or status == 255:  # FFmpeg exits with 255 after a signal that it handles.
            raise FileError(f"{failure}: FFmpeg was killed")
        # Some versions exit with 0 although the end of the file could not be written.
        if status or any(
            "Error writing trailer" in line or "Error closing" in line for line in lines
        ):
            raise FileError(f"{failure}: {lines[0] if lines else f'FFmpeg exited with {status}'}")
        return lines

    def close(self) -> None:
        """Stop the program if it is still running."""
        self._resources.close()

    def __enter__(self) -> "Program":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()


def _plain(line: str) -> str:
    """Turn `[aac @ 0x55d0] Text.` into `aac: Text`, and drop our URLs and control characters."""
    line = re.sub(r"\[([^\]@]*) @ \w+\] ", r"\1: ", re.sub(r"file:\S+?(: |$)", "", line))
    return "".join(char for char in line if char.isprintable()).strip(" .")


def _start_guard(resources: ExitStack) -> int | None:
    """Return the process group for FFmpeg. On Windows, FFmpeg ends when its pipe closes."""
    if sys.platform == "win32":
        return None
    quiet = subprocess.DEVNULL
    guard = subprocess.Popen(
        _GUARD, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
    )
    resources.enter_context(guard)
    resources.callback(guard.kill)  # A forked process could be holding its input open.
    return guard.pid


def _enlarge(pipe: IO[bytes]) -> None:
    """A pipe that holds a whole block lets FFmpeg work while we filter."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe.fileno(), fcntl.F_SETPIPE_SZ, 1 << 20)
