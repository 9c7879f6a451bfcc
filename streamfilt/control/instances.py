"""The private folder where a running service leaves its address, for `status` and `set` to find.

A service holds its file open and locked. The system lets go when the process ends, however it
ends, so a stale file is known without sending its token to whoever has the port by then.
"""

import json
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from streamfilt.control.address import Address


class Instance(NamedTuple):
    host: str
    port: int
    token: str
    pid: int
    input: str

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


def state_folder() -> Path:
    """The same folder for a shell, a systemd unit and a cron job of one user."""
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_STATE_HOME")
    return Path(base or os.path.expanduser("~/.local/state"), "streamfilt")


def _is_private(folder: Path) -> bool:
    if sys.platform == "win32":  # The profile's access list already keeps others out.
        return True
    status = folder.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o077


def _private_folder() -> Path:
    folder = state_folder()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.chmod(0o700)
    if not _is_private(folder):
        raise PermissionError(f"{folder} is not private to this user")
    return folder


def new_token() -> str:
    return secrets.token_urlsafe(24)


def kept_token() -> str:
    """This user's generated token. It outlives a run, so that an open panel rejoins the next."""
    path = _private_folder() / "token"
    with suppress(FileNotFoundError, UnicodeError):
        token = path.read_text("ascii").strip()
        if len(token) >= len(new_token()) and token.isprintable():
            return token
    token = new_token()
    descriptor, staged = tempfile.mkstemp(dir=path.parent)  # Readable by its owner alone.
    with open(descriptor, "w", encoding="ascii") as file:
        file.write(token)
    os.replace(staged, path)
    return token


@contextmanager
def announced(instance: Instance) -> Iterator[None]:
    """Let `running_instances` find `instance` for as long as the context lasts."""
    folder = _private_folder()
    running_instances()  # Clears what killed runs left behind.
    descriptor, name = tempfile.mkstemp(".json", "instance-", folder)
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
            json.dump(instance._asdict(), file)
            file.flush()
            yield
    finally:
        with suppress(OSError):
            os.unlink(name)


def running_instances() -> list[Instance]:
    """This user's services, by port. Stale files are removed on the way."""
    folder = state_folder()
    if not (folder.is_dir() and _is_private(folder)):
        return []
    found = []
    for path in folder.glob("instance-*.json"):
        # A file that does not parse may be one that a service is just about to lock and fill.
        with suppress(OSError, ValueError, TypeError, KeyError):
            with path.open("rb") as file:
                record = json.load(file)
                instance = Instance(*(record[field] for field in Instance._fields))
                held = _is_locked(file)
            if held or not _remove(path):
                found.append(instance)
    return sorted(found, key=lambda instance: instance.port)


def _is_locked(file: IO[bytes]) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _remove(path: Path) -> bool:
    """Windows has no flock, but there a file that its service holds open cannot be removed."""
    try:
        path.unlink()
    except PermissionError:
        return sys.platform != "win32"
    return True
