"""Reading bytes from files and pipes, and writing them without short writes."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from io import FileIO
from typing import IO, Protocol

from streamfilt.errors import FileError

_HEAD_BYTES = 4096
_PIECE_BYTES = 1 << 16
_MAX_BYTES_PER_READ = 1 << 18


class Bytes(Protocol):
    """Bytes that can be read in any order."""

    size: int

    def read(self, offset: int, count: int) -> bytes:
        """Return `count` bytes, or fewer at the end."""


class MemoryBytes:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.size = len(data)

    def read(self, offset: int, count: int) -> bytes:
        return self._data[offset : offset + count]


class FileBytes:
    """A regular file. Its start is cached, so that most headers cost one system call."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file = file
        self.size = size
        self._head = b""
        self._head = self.read(0, _HEAD_BYTES)

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        if end <= len(self._head) or end <= offset:
            return self._head[offset:end]
        data = bytearray(end - offset)
        self.fill(offset, memoryview(data))
        return bytes(data)

    def fill(self, offset: int, buffer: memoryview) -> None:
        """Read exactly as many bytes as `buffer` holds."""
        while buffer:
            try:
                count = _read_at(self.file, offset, buffer)
            except OSError as problem:
                raise read_error(problem) from problem
            if not count:
                raise FileError("the file shrank while it was being read")
            offset += count
            buffer = buffer[count:]

    def check_not_shrunk(self) -> None:
        """Raise if the file is now shorter. Another decoder would take that for its end."""
        self.fill(self.size - 1, memoryview(bytearray(1)))


if sys.platform == "win32":

    def _read_at(file: IO[bytes], offset: int, buffer: memoryview) -> int:
        # libsndfile may be reading from the same descriptor, so its position is put back.
        position = file.tell()
        file.seek(offset)
        data = file.read(len(buffer))
        file.seek(position)
        buffer[: len(data)] = data
        return len(data)

else:

    def _read_at(file: IO[bytes], offset: int, buffer: memoryview) -> int:
        return os.preadv(file.fileno(), [buffer], offset)


class Incoming:
    """A forward-only stream, such as a pipe, with look-ahead."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        # A buffered file's `read` would wait until it has all that was asked for.
        self._read = getattr(file, "read1", file.read)
        self._waiting = bytearray()
        self._ended = False

    def peek(self, count: int) -> bytes:
        """Return the next `count` bytes without consuming them: fewer only at the end."""
        self._wait_for(count)
        return bytes(self._waiting[:count])

    def take(self, count: int) -> bytes:
        data = self.peek(count)
        del self._waiting[:count]
        return data

    def take_units(self, buffer: memoryview, unit_bytes: int) -> int:
        """Move the whole units that have arrived into `buffer`. Blocks only for the first."""
        self._wait_for(unit_bytes)
        count = min(len(buffer), len(self._waiting))
        count -= count % unit_bytes
        buffer[:count] = self._waiting[:count]
        del self._waiting[:count]
        return count

    def _wait_for(self, count: int) -> None:
        while len(self._waiting) < count and not self._ended:
            data = self._read_some()
            if not data and self._would_block():
                # A non-blocking pipe gives nothing both when it is empty and when it has ended.
                wait_until_ready(self._file, writing=False)
                data = self._read_some()
            self._waiting += data
            self._ended = not data

    def _read_some(self) -> bytes:
        try:
            return self._read(_MAX_BYTES_PER_READ) or b""
        except OSError as problem:
            raise read_error(problem) from problem

    def _would_block(self) -> bool:
        try:
            return sys.platform != "win32" and not os.get_blocking(self._file.fileno())
        except (AttributeError, OSError):
            return False


def open_input(path: str, resources: ExitStack) -> tuple[FileIO, os.stat_result]:
    """Open a file for reading, with errors in plain words."""
    try:
        file = resources.enter_context(FileIO(path))
    except FileNotFoundError:
        raise FileError("no such file") from None
    except IsADirectoryError:
        raise FileError("is a folder, not an audio file") from None
    except OSError as problem:
        raise read_error(problem) from problem
    except ValueError as problem:
        raise FileError(f"is not a file name: {problem}") from None
    return file, os.fstat(file.fileno())


def read_error(problem: OSError) -> FileError:
    return FileError(f"cannot be read: {problem.strerror or problem}")


def pieces(origin: Bytes, start: int, end: int) -> Iterator[bytes]:
    """Yield the bytes from `start` to `end` in small pieces."""
    for offset in range(start, end, _PIECE_BYTES):
        yield origin.read(offset, min(_PIECE_BYTES, end - offset))


def write_all(file: IO[bytes], data: bytes | bytearray | memoryview) -> None:
    """Write all of `data`, even if the file is unbuffered and takes only part at a time."""
    rest = memoryview(data)
    while rest:
        try:
            count: int | None = file.write(rest)
        except BlockingIOError as full:
            count = full.characters_written
        if not count:
            wait_until_ready(file, writing=True)
        rest = rest[count or 0 :]


def flush(file: IO[bytes]) -> None:
    while True:
        try:
            return file.flush()
        except BlockingIOError:
            wait_until_ready(file, writing=True)


def wait_until_ready(file: IO[bytes], *, writing: bool) -> None:
    """Wait on a pipe that another program has made non-blocking."""
    import select

    select.select([] if writing else [file], [file] if writing else [], [])


def scratch_file(folder: str | None) -> IO[bytes]:
    """Open an unbuffered temporary file with no name, so that even a kill leaves nothing."""
    import tempfile

    file: IO[bytes] = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
    return file


def whole(file: IO[bytes]) -> FileBytes:
    """Return everything that has been written to a scratch file."""
    return FileBytes(file, os.fstat(file.fileno()).st_size)
