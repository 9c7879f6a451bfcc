"""Writing a file safely.

A file is written under a hidden name beside its target, and renamed only when it is complete. The
run holds a lock on it, which the system releases however the run ends, so an unfinished file that
can be locked was left by a dead run.
"""

import errno
import os
import re
import stat
import sys
import zlib
from contextlib import suppress
from io import FileIO
from itertools import count
from typing import NamedTuple

from streamfilt.errors import FileError

_UNFINISHED = re.compile(r"\.streamfilt-[0-9a-f]{8}-[0-9]+\.part")
_CREATE = os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


class WritePolicy(NamedTuple):
    """Which existing files a job may replace. `process_file` describes each field."""

    overwrite: bool = False
    in_place: bool = False
    allow_damaged: bool = False
    stall_s: float = 0  # A damaged source that changed more recently may be a stalled copy.


def is_leftover(name: str) -> bool:
    """Whether `name` is the hidden name of an unfinished output."""
    return _UNFINISHED.fullmatch(name) is not None


def clear_leftovers(folder: str | os.PathLike[str]) -> None:
    """Delete what killed runs left in `folder`. Skips running jobs, and never raises."""
    with suppress(OSError, ValueError), os.scandir(folder or os.curdir) as entries:
        for entry in entries:
            if is_leftover(entry.name):
                _delete_if_abandoned(entry.path)


def exists_error(target: str) -> FileError:
    return FileError(f"{target} exists; add --overwrite to replace it")


class StagedFile:
    """An output under a hidden name, which is deleted on exit unless `publish` was called.

    `replaces` is the status of the file that now has the target's name, if there is one.
    """

    def __init__(self, target: str, *, overwrite: bool, replaces: os.stat_result | None) -> None:
        self._target = target
        self._overwrite = overwrite
        self._replaces = replaces
        self._path: str | None = None
        self._completed = False
        self.folder = os.path.dirname(target) or os.curdir

    def __enter__(self) -> "StagedFile":
        try:
            try:
                self._create()
            except FileNotFoundError:
                os.makedirs(self.folder, exist_ok=True)
                self._create()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._path is not None:
            # Windows cannot delete an open file. Elsewhere, keep the lock until it is deleted.
            if sys.platform == "win32":
                self.file.close()
            with suppress(OSError):
                if self._is_ours():
                    os.unlink(self._path)
            with suppress(OSError):
                self.file.close()

    @property
    def path(self) -> str:
        """The hidden name."""
        assert self._path is not None
        return self._path

    def allow_reading(self) -> None:
        """On SMB, our lock also stops us from opening and reading the file, so make it shared."""
        if sys.platform != "win32":
            with FileIO(self.path) as other:
                try:
                    other.read(1)
                except PermissionError:
                    fcntl.flock(self.file, fcntl.LOCK_UN)
                    fcntl.flock(self.file, fcntl.LOCK_SH)

    def complete(self, times_of: os.stat_result | None = None) -> None:
        """Set the file's times and permissions, and flush it. Nothing more may be written."""
        descriptor = self.file.fileno()
        self._check_is_ours()
        if self._replaces is not None:
            _copy_permissions(descriptor, self._target, self._replaces)
            os.fsync(descriptor)
        else:
            os.close(os.dup(descriptor))  # Network file systems report a full disk on close.
        if sys.platform == "win32":  # It cannot rename an open file, and closing sets the time.
            self.file.close()
        if times_of is not None:
            os.utime(self.path, ns=(times_of.st_atime_ns, times_of.st_mtime_ns))
        self._completed = True

    def publish(self) -> None:
        """Give the finished file its real name."""
        if not self._completed:
            self.complete()
        self._check_is_ours()
        if self._overwrite:
            os.replace(self.path, self._target)
        else:
            rename_if_free(self.path, self._target)
        self._path = None
        self.file.close()

    def _create(self) -> None:
        # The name is derived from the target's, so a rerun finds its leftover without a scan.
        key = zlib.crc32(os.fsencode(os.path.basename(self._target)))
        mode = 0o666 if self._replaces is None else 0o600
        for number in count():
            path = os.path.join(self.folder, f".streamfilt-{key:08x}-{number}.part")
            if self._claim(path, mode) or (_delete_if_abandoned(path) and self._claim(path, mode)):
                return

    def _claim(self, path: str, mode: int) -> bool:
        """Create and lock `path`, or return False if the name is not ours."""
        try:
            self.file = FileIO(os.open(path, _CREATE, mode), "r+")
        except FileExistsError:
            return False
        self._path = self.file.name = path
        with suppress(OSError):  # Without lock support, no file counts as abandoned.
            _lock(self.file.fileno(), wait=True)
        # Creating and locking are two steps. Between them the file looks abandoned, so another
        # run may have deleted it, and all that we wrote would be lost.
        if os.fstat(self.file.fileno()).st_nlink == 0:
            self._path = None
            self.file.close()
        return self._path is not None

    def _check_is_ours(self) -> None:
        if not self._is_ours():
            raise FileError(f"the unfinished {self._target} was deleted during the run; run again")

    def _is_ours(self) -> bool:
        """Whether the hidden name is still our file. Without locks, another run may take it."""
        if self.file.closed:
            return True
        # Both are read now: on macOS, a file on FAT changes its inode number at the first write.
        try:
            return os.path.samestat(os.lstat(self.path), os.fstat(self.file.fileno()))
        except FileNotFoundError:
            return False


if sys.platform == "win32":

    def _lock(descriptor: int, *, wait: bool) -> None:
        """No lock is needed: Windows refuses to delete an open file."""

    def _delete_if_abandoned(path: str) -> bool:
        try:
            os.unlink(path)
        except OSError:
            return False
        return True

    def _copy_permissions(descriptor: int, path: str, status: os.stat_result) -> None:
        """A new file takes its access rights from its folder."""

else:
    import fcntl

    def _lock(descriptor: int, *, wait: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))

    def _delete_if_abandoned(path: str) -> bool:
        # NFS locks only what is open for writing, but a leftover may have been made read-only.
        access = os.O_RDWR if os.access(path, os.W_OK) else os.O_RDONLY
        with (
            suppress(OSError),
            FileIO(os.open(path, access | os.O_NOFOLLOW | os.O_NONBLOCK)) as file,
        ):
            _lock(file.fileno(), wait=False)
            if os.path.samestat(os.fstat(file.fileno()), os.lstat(path)):
                os.unlink(path)
                return True
        return False

    def _copy_permissions(descriptor: int, path: str, status: os.stat_result) -> None:
        """Copy a file's owner, permissions and attributes, as far as the system allows."""
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.fchown(descriptor, owner, group)
        if sys.platform == "linux":
            with suppress(OSError):
                for name in os.listxattr(path):
                    with suppress(OSError):
                        os.setxattr(descriptor, name, os.getxattr(path, name))
        with suppress(OSError):
            os.fchmod(descriptor, stat.S_IMODE(status.st_mode))


def rename_if_free(path: str, target: str) -> None:
    """Unlike a rename, a link fails if the target has appeared meanwhile."""
    try:
        os.link(path, target)
    except OSError as problem:
        if problem.errno == errno.EEXIST or os.path.lexists(target):
            raise exists_error(target) from None
        os.rename(path, target)  # FAT, exFAT and some network shares have no links.
    else:
        os.unlink(path)
