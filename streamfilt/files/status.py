"""What the system knows about a file: whether it changed, and whether a program is writing it."""

import os
import stat
import sys
import time
from contextlib import suppress
from functools import lru_cache

SETTLE_S = 4.0  # A file that has not changed for this long is probably complete.


def state_of(path: str) -> str:
    """Return "size:mtime:inode:ctime", which changes when the file does, or "" if it is missing."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return ""
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ino}:{changed_at_ns(path, status)}"


def age_s(path: str) -> float:
    """Return the time since a file last changed. A share's clock may be ahead of ours."""
    status = os.stat(path)
    return abs(time.time_ns() - (changed_at_ns(path, status) or status.st_mtime_ns)) / 1e9


def same_bytes(first: str, second: str) -> bool:
    """Unlike `filecmp.cmp`, this keeps no results: files with one size and time can differ."""
    if os.path.getsize(first) != os.path.getsize(second):
        return False
    with open(first, "rb") as one, open(second, "rb") as other:
        while (chunk := one.read(1 << 20)) == other.read(1 << 20):
            if not chunk:
                return True
    return False


if sys.platform == "win32":
    import _winapi

    _SHARE_READ, _SHARE_WRITE, _SHARE_DELETE = 1, 2, 4
    _READ_ATTRIBUTES = 0x80
    _SHARING_VIOLATION = 32
    _TICKS_BEFORE_1970 = 116_444_736_000_000_000  # Windows counts 100 ns from the year 1601.

    def _open(path: str, access: int, share: int) -> int:
        return _winapi.CreateFile(path, access, share, 0, _winapi.OPEN_EXISTING, 0, 0)

    def changed_at_ns(path: str, status: os.stat_result) -> int:
        """Return when the file last changed in any way, or 0. Here `st_ctime` is its creation."""
        import ctypes

        info = (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO, whose fourth field is ChangeTime.
        with suppress(OSError):
            handle = _open(path, _READ_ATTRIBUTES, _SHARE_READ | _SHARE_WRITE | _SHARE_DELETE)
            query = ctypes.windll.kernel32.GetFileInformationByHandleEx
            query(ctypes.c_void_p(handle), 0, info, ctypes.sizeof(info))
            _winapi.CloseHandle(handle)
        return max(int(info[3]) - _TICKS_BEFORE_1970, 0) * 100

    def is_open_for_writing(path: str) -> bool | None:
        """Whether a program has the file open for writing, or None if the system cannot tell."""
        try:
            _winapi.CloseHandle(_open(path, _winapi.GENERIC_READ, _SHARE_READ | _SHARE_DELETE))
        except OSError as problem:
            return True if problem.winerror == _SHARING_VIOLATION else None
        return False

else:

    def changed_at_ns(path: str, status: os.stat_result) -> int:
        """Return when the file last changed in any way."""
        return status.st_ctime_ns

    def is_open_for_writing(path: str) -> bool | None:
        """Whether a program has the file open for writing, or None if the system cannot tell."""
        granted = _try_lease(path)
        if granted:
            return False
        real = os.path.realpath(path)
        if granted is False and _grants_leases(os.path.dirname(real)):
            return True
        # The list is kept for a second, so a file that is on it may have been closed since.
        listed = real in _open_for_writing(int(time.monotonic()))
        return (listed and real in _open_for_writing(time.monotonic())) or None


def _try_lease(path: str) -> bool | None:
    """Linux refuses a read lease while there is a writer. Only the file's owner may ask."""
    if sys.platform == "linux":
        import fcntl
        import signal

        with suppress(OSError), open(path, "rb", buffering=0) as file:
            # A writer that opens the file during the lease signals us; SIGURG is ignored.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            try:
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except BlockingIOError:
                return False
            return True
    return None


def _grants_leases(folder: str) -> bool:
    """A share without oplocks or delegations refuses every lease, so try a new, unnamed file."""
    if sys.platform == "linux":
        with suppress(OSError):
            with open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o600), "wb") as writer:
                reader = os.open(f"/proc/self/fd/{writer.fileno()}", os.O_RDONLY)
            with open(reader, "rb"):
                return bool(_try_lease(f"/proc/self/fd/{reader}"))
    return False


@lru_cache(maxsize=1)
def _open_for_writing(_time: float) -> set[str]:
    """List the files that are open for writing, in the processes that /proc lets us see."""
    import glob

    paths = set()
    for link in glob.iglob("/proc/[0-9]*/fd/*"):
        with suppress(OSError):
            if os.lstat(link).st_mode & stat.S_IWUSR:
                paths.add(os.readlink(link))
    return paths
