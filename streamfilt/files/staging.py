"""Writes a file beside its target, and gives it the real name only when it is whole.

A run holds a lock on its unfinished file. The system drops the lock however the run ends, so an
unfinished file that can be locked is a leftover.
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

from streamfilt.errors import FileError

_UNFINISHED = re.compile(r"\.streamfilt-[0-9a-f]{8}-[0-9]+\.part")
_CREATE = os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


def is_leftover(name: str) -> bool:
    """Whether `name` is of the kind that an unfinished output has."""
    return _UNFINISHED.fullmatch(name) is not None


def clear_leftovers(folder: str | os.PathLike[str]) -> None:
    """Delete what killed runs left in `folder`. Spares running jobs, and never raises."""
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
        self._status: os.stat_result | None = None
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
            # Windows deletes no open file; elsewhere the lock must outlive the name.
            if sys.platform == "win32":
                self.file.close()
            with suppress(OSError):
                if self._holds(self._path):
                    os.unlink(self._path)
            with suppress(OSError):
                self.file.close()

    def publish(self) -> None:
        """Give the finished file its real name."""
        assert self._path is not None
        descriptor = self.file.fileno()
        if self._replaces is not None:
            _inherit(descriptor, self._target, self._replaces)
            os.fsync(descriptor)
        else:
            os.close(os.dup(descriptor))  # Network file systems report a full disk on close.
        if not self._holds(self._path):
            raise FileError(f"the unfinished {self._target} was deleted meanwhile; run again")
        if sys.platform == "win32":
            self.file.close()
        if self._overwrite:
            os.replace(self._path, self._target)
        else:
            _rename_if_free(self._path, self._target)
        self._path = None
        self.file.close()

    def _create(self) -> None:
        # The name follows from the target's, so a rerun meets its own leftover without a scan.
        key = zlib.crc32(os.fsencode(os.path.basename(self._target)))
        mode = 0o666 if self._replaces is None else 0o600
        for number in count():
            path = os.path.join(self.folder, f".streamfilt-{key:08x}-{number}.part")
            if self._claim(path, mode) or (_delete_if_abandoned(path) and self._claim(path, mode)):
                return

    def _claim(self, path: str, mode: int) -> bool:
        try:
            self.file = FileIO(os.open(path, _CREATE, mode), "r+")
        except FileExistsError:
            return False
        self._path = path
        with suppress(OSError):  # Where there are no locks, nothing is taken for a leftover.
            _lock(self.file.fileno(), wait=True)
        self._status = os.fstat(self.file.fileno())
        if self._status.st_nlink == 0:  # Another run cleared it before we had the lock.
            self._path = None
            self.file.close()
        return self._path is not None

    def _holds(self, path: str) -> bool:
        """Whether `path` still names our file. Where locks do not reach, it may be another's."""
        try:
            return self._status is None or os.path.samestat(os.lstat(path), self._status)
        except FileNotFoundError:
            return False


if sys.platform == "win32":

    def _lock(descriptor: int, *, wait: bool) -> None:
        """Being open is lock enough: Windows refuses to delete an open file."""

    def _delete_if_abandoned(path: str) -> bool:
        try:
            os.unlink(path)
        except OSError:
            return False
        return True

    def _inherit(descriptor: int, path: str, status: os.stat_result) -> None:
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

    def _inherit(descriptor: int, path: str, status: os.stat_result) -> None:
        """Take over a file's owner, permissions and attributes, as far as the system lets us."""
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


def _rename_if_free(path: str, target: str) -> None:
    """Unlike a rename, a link fails if the target has appeared meanwhile."""
    try:
        os.link(path, target)
    except OSError as problem:
        if problem.errno == errno.EEXIST or os.path.lexists(target):
            raise exists_error(target) from None
        os.rename(path, target)  # FAT, exFAT and some network shares have no links.
    else:
        os.unlink(path)
