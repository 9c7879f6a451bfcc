"""A job's output, which owns every check of "may this path be replaced?".

| The path holds | It is replaced |
|---|---|
| The input | Only in place, and only if it is whole, closed, unchanged and loses nothing |
| A file that the ledger wrote | Yes, but if that cannot be made again, it is kept as `NAME.1.EXT` |
| Any other file | Only with `overwrite` |
| A device or a pipe | Never: it is written to |
"""

import errno
import os
import stat
import sys
import time
from contextlib import ExitStack, suppress
from io import FileIO
from itertools import count
from typing import IO, TYPE_CHECKING

from streamfilt.errors import FileError, UsageError
from streamfilt.files.staging import StagedFile, WritePolicy, exists_error, rename_if_free
from streamfilt.files.status import SETTLE_S, age_s, is_open_for_writing, same_bytes, state_of
from streamfilt.formats.byte_io import FileBytes, pieces, scratch_file, whole
from streamfilt.formats.interfaces import Destination, Progress, Source, Warnings

if TYPE_CHECKING:
    from streamfilt.files.report import Report

_SETTLE_STEP_S = 0.1


class Guard:
    """What a ledger knows about one job. This one, for no ledger, knows nothing.

    An output gets the modification time `mtime_ns`, if that is given. Whoever chose the time can
    then recognise the output, even if its writer was killed before it could report.
    """

    reads_output = False  # `before_publish` opens the finished file.
    compares_bytes = False  # An unknown file may be ours, if it has the bytes of the new output.
    needs_audio = False  # `must_keep` depends on the audio, so even a dry run has to read it.

    def __init__(self, mtime_ns: int | None = None) -> None:
        self.mtime_ns = mtime_ns

    def begin(self, source: str, target: str) -> "Report | None":
        """Return a report if the job turns out to be done already."""
        return None

    def watch(self, sources: list[Source]) -> list[Source]:
        """Return the tracks to read in place of `sources`."""
        return sources

    def owns(self, path: str) -> bool:
        """Whether the file at `path` is streamfilt's own, unchanged output."""
        return False

    def must_keep(self) -> bool:
        """Whether the earlier output could not be made again. The source has been read by now."""
        return False

    def before_publish(self, staged: str, removed: str | None, report: "Report") -> None:
        """See the finished files just before their renames. Raise to cancel."""

    def refusal(self, path: str) -> FileError:
        return exists_error(path)


class OutputFile:
    """It is checked on creation. Then `open` it, write, `complete` and `publish`."""

    def __init__(
        self,
        target: str | IO[bytes],
        source: os.stat_result | None,
        policy: WritePolicy,
        guard: Guard,
        *,
        streaming: bool = False,
        compares_bytes: bool = False,
    ) -> None:
        self._target = target
        self._path = target if isinstance(target, str) else ""
        self._source = source
        self._policy = policy
        self._guard = guard
        self._staged: StagedFile | None = None
        self._scratch: IO[bytes] | None = None
        self._status = status = (
            _path_status(target) if isinstance(target, str) else status_of(target)
        )
        regular = status is not None and stat.S_ISREG(status.st_mode)
        self.is_stream = status is not None and not regular if self._path else streaming
        self._replaces = bool(self._path) and regular

        same = bool(status and source and os.path.samestat(status, source))
        if policy.in_place and not (same and regular):
            raise UsageError("in_place needs a regular file as both the source and the target")
        if same and regular and not policy.in_place:
            raise FileError("the output is the input itself; name another, or use --in-place")
        # Only the finished file can tell whether the one in its way is the same.
        self.is_undecided = self._replaces and not self._may_replace()
        if self.is_undecided and not (compares_bytes or guard.compares_bytes):
            raise guard.refusal(self._path)

    def wait_for_writers(self, progress: Progress | None) -> None:
        """In place, refuse a recording in progress: what came later would go to the old file."""
        if self._policy.in_place and not self._check_is_closed():
            state = state_of(self._path)
            for _ in range(round((SETTLE_S - age_s(self._path)) / _SETTLE_STEP_S)):
                time.sleep(_SETTLE_STEP_S)
                if state_of(self._path) != state:
                    raise FileError("is still being written; run again when it is complete")
                if progress:
                    progress(0)

    def check_source(self, name: str, warnings: Warnings) -> None:
        """Refuse to lose anything of an original, or to publish part of a stalled copy."""
        policy = self._policy
        fault = warnings.faults[0] if warnings.faults else None
        if not (policy.in_place or policy.stall_s):
            return
        if not fault and warnings.unfinished and is_open_for_writing(name) is not False:
            fault = "its header is unfinished, so a program may still be recording it"
        if fault and not policy.allow_damaged:
            if policy.in_place:
                raise FileError(
                    f"{fault}; refusing to overwrite a damaged file: "
                    "write to another name, or add --allow-damaged"
                )
            if age_s(name) < policy.stall_s:
                raise FileError(
                    f"{fault}; waiting {policy.stall_s / 60:g} minutes, in case it is still being "
                    "copied; add --allow-damaged to take such files at once"
                )
        if policy.in_place and warnings.losses:
            raise FileError(
                f"{warnings.losses[0]}; refusing to overwrite the original: write to another name"
            )
        if policy.in_place and self._status is not None and self._status.st_nlink > 1:
            warnings.warn("its other hard links keep the unfiltered audio")

    def open(self, resources: ExitStack, *, dry_run: bool = False) -> Destination:
        """Open the output. A dry run gets a temporary file, which it must not publish."""
        target = self._target
        if isinstance(target, str) and not self.is_stream:
            overwrite = self._replaces or self._policy.overwrite
            # Replace the file that a symbolic link points to, not the link.
            if overwrite and os.path.islink(target):
                target = os.path.realpath(target)
            if dry_run:
                import tempfile

                _check_can_create(target)
                target = os.path.join(resources.enter_context(tempfile.TemporaryDirectory()), "dry")
            staged = StagedFile(target, overwrite=overwrite, replaces=self._status)
            self._staged = resources.enter_context(staged)
            return Destination(staged.file, True, staged.folder)
        if not self.is_stream:
            self._scratch = resources.enter_context(scratch_file(None))
            return Destination(self._scratch, True, None)
        if isinstance(target, str):
            flags = os.O_WRONLY | getattr(os, "O_NOCTTY", 0) | getattr(os, "O_BINARY", 0)
            target = resources.enter_context(
                FileIO(target, "w", opener=lambda path, _: os.open(path, flags))
            )
        if _is_terminal(target):
            raise UsageError("audio is not written to a terminal; redirect it, or name a file")
        return Destination(target, self._can_rewrite(target), None)

    def read_back(self) -> FileBytes:
        """Return what was written to a named file. Nothing more may be written."""
        assert self._staged is not None
        self._staged.allow_reading()
        return whole(self._staged.file)

    def complete(self, *, keep_times: bool) -> str | None:
        """Do all but the rename, and return the hidden path if the target is a named file."""
        if self._staged is None:
            return None
        if self._replaces or self._guard.reads_output:
            self._staged.allow_reading()
        self._staged.complete(self._source if keep_times else None)
        if (mtime_ns := self._guard.mtime_ns) and not keep_times:
            with suppress(OSError):  # Some network shares refuse it.
                os.utime(self._staged.path, ns=(mtime_ns, mtime_ns))
        return self._staged.path

    def name_for_earlier(self, source: str) -> str | None:
        """Return the name under which the file in the way must be kept, or None if it may go."""
        if not (self._replaces and os.path.exists(self._path) and os.path.getsize(self._path)):
            return None
        if self._may_replace():
            if self._policy.overwrite or not self._guard.must_keep() or self._is_repeat():
                return None
        elif self._is_repeat():
            return None
        else:
            raise self._guard.refusal(self._path)
        # A number is not free if a source has it, since that one's output will.
        numbers = (n for n in count(1) if not os.path.lexists(_numbered(source, n)))
        names = (_numbered(self._path, number) for number in numbers)
        # Two cards that take turns would otherwise add a copy each time.
        return next(n for n in names if not os.path.lexists(n) or _is_copy(n, self._path))

    def publish(self, keep_as: str | None = None) -> None:
        if self._policy.in_place:
            self._check_is_unchanged()
        if keep_as and not _is_copy(keep_as, self._path):
            try:
                os.link(os.path.realpath(self._path), keep_as)  # So the name is never missing.
            except OSError:
                rename_if_free(os.path.realpath(self._path), keep_as)
        if self._staged is not None:
            self._staged.publish()
        elif self._scratch is not None and not isinstance(self._target, str):
            result = whole(self._scratch)
            for piece in pieces(result, 0, result.size):
                while piece:  # A raw file may take only a part, and some classes return no count.
                    piece = piece[self._target.write(piece) or len(piece) :]
            if hasattr(self._target, "flush"):
                self._target.flush()

    def _may_replace(self) -> bool:
        if self._policy.overwrite or self._policy.in_place or self._guard.owns(self._path):
            return True
        # A Dask worker can die after writing a file, and another then repeats its job.
        return os.stat(self._path).st_mtime_ns == self._guard.mtime_ns

    def _is_repeat(self) -> bool:
        return self._staged is not None and same_bytes(self._staged.path, self._path)

    def _check_is_closed(self) -> bool:
        """Return False if the system cannot tell."""
        if is_open := is_open_for_writing(self._path):
            raise FileError(
                "is open for writing in another program, which may still be recording; "
                "run again when that has closed it, or write to another name"
            )
        return is_open is not None

    def _check_is_unchanged(self) -> None:
        assert self._source is not None
        now, before = os.stat(self._path), self._source
        unchanged = (now.st_size, now.st_mtime_ns) == (before.st_size, before.st_mtime_ns)
        if not (unchanged and os.path.samestat(now, before)):
            raise FileError("changed while it was being filtered, and so was left as it is")
        self._check_is_closed()

    def _can_rewrite(self, file: IO[bytes]) -> bool:
        """Whether the header can be corrected. After `>>`, every write lands at the end."""
        if self._status is None:
            return file.seekable()
        if sys.platform == "win32" or not stat.S_ISREG(self._status.st_mode):
            return False
        import fcntl

        return not fcntl.fcntl(file.fileno(), fcntl.F_GETFL) & os.O_APPEND


def status_of(file: IO[bytes]) -> os.stat_result | None:
    """Return the file's status, or None if it has no descriptor, like a `BytesIO`."""
    try:
        return os.fstat(file.fileno())
    except (AttributeError, OSError):
        return None


def _path_status(path: str) -> os.stat_result | None:
    if not os.path.basename(path):
        raise FileError(f"the output '{path}' names no file; add a file name")
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    except ValueError as problem:
        raise FileError(f"the output is not a file name: {problem}") from None
    if stat.S_ISDIR(status.st_mode) or stat.S_ISBLK(status.st_mode):
        kind = "folder" if stat.S_ISDIR(status.st_mode) else "disk"
        raise FileError(f"the output {path} is a {kind}; name a file")
    return status


def _numbered(path: str, number: int) -> str:
    stem, suffix = os.path.splitext(path)
    return f"{stem}.{number}{suffix}"


def _is_copy(path: str, original: str) -> bool:
    return os.path.isfile(path) and not os.path.islink(path) and same_bytes(path, original)


def _check_can_create(path: str) -> None:
    folder = os.path.dirname(os.path.abspath(path))
    while not os.path.lexists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    if not os.path.isdir(folder):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
    effective_ids = os.access in os.supports_effective_ids
    if not os.access(folder, os.W_OK | os.X_OK, effective_ids=effective_ids):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


def _is_terminal(file: IO[bytes]) -> bool:
    if not file.isatty():
        return False
    if sys.platform == "win32":  # There `isatty` is true for NUL too, which has no size.
        try:
            os.get_terminal_size(file.fileno())
        except OSError:
            return False
        except ValueError:  # It is not a standard stream, but a device that was named.
            return os.path.basename(str(file.name)).upper().startswith("CON")
    return True
