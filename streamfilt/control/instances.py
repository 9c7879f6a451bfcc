"""How the terminal's commands find and call a run, using only the standard library.

Each run listens on a Unix socket or a Windows named pipe. It writes that address and a key to a
file in a private folder, and keeps the file locked. The system releases the lock when the process
ends, so a stale file is detected without calling whichever program has the address by then.

A connection carries one JSON request and one JSON answer. Nothing is unpickled.
"""

import hmac
import json
import os
import secrets
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Client, Listener
from pathlib import Path
from typing import IO, Any, NamedTuple

from streamfilt.errors import ConfigError, StreamfiltError, UsageError

Commands = Mapping[str, Callable[..., object]]

_TIMEOUT_S = 10
_MAX_REQUEST_BYTES = 1 << 20
_BACKLOG = 128


class Instance(NamedTuple):
    pid: int
    socket: str  # Empty for a run of an earlier version, which had only HTTP.
    key: str


def state_folder() -> Path:
    """Return a folder that is the same for a shell, a systemd unit and a cron job of one user."""
    base = os.environ.get("XDG_STATE_HOME")
    if not base and sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA")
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


def stored_token() -> str:
    """Return this user's generated token. It is stored so that open panels survive a restart."""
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
def answering(commands: Commands) -> Iterator[None]:
    """Let this user's other processes call `commands`, for as long as the context lasts."""
    folder = _private_folder()
    running_instances()  # Removes the files of killed runs.
    with ExitStack() as stack:
        listener = _listen(folder, stack)
        instance = Instance(os.getpid(), str(listener.address), new_token())
        stopping = threading.Event()
        thread = threading.Thread(
            target=_accept,
            args=(listener, stopping, instance.key, commands),
            name="streamfilt-commands",
            daemon=True,
        )
        thread.start()
        try:
            with _registered(instance, folder):
                yield
        finally:
            stopping.set()
            with suppress(OSError):
                Client(instance.socket).close()  # Ends the wait for a connection.
                thread.join(1)


def _listen(folder: Path, stack: ExitStack) -> Listener:
    name = f"instance-{secrets.token_hex(8)}"
    if sys.platform == "win32":
        return stack.enter_context(Listener(rf"\\.\pipe\streamfilt-{name}"))
    try:
        listener = Listener(f"{folder.absolute()}/{name}.socket", backlog=_BACKLOG)
    except OSError:  # The path is too long for a socket, or the file system has none.
        private = stack.enter_context(tempfile.TemporaryDirectory(prefix="streamfilt-"))
        listener = Listener(f"{private}/socket", backlog=_BACKLOG)

    @stack.callback
    def close() -> None:
        with suppress(FileNotFoundError):
            listener.close()

    os.chmod(str(listener.address), 0o600)
    return listener


def _accept(listener: Listener, stopping: threading.Event, key: str, commands: Commands) -> None:
    while not stopping.is_set():
        try:
            arguments = listener.accept(), key, commands
        except OSError:  # Out of file descriptors, or the client has already left.
            stopping.wait(0.1)
        else:
            threading.Thread(target=_answer, args=arguments, daemon=True).start()


def _answer(connection: Any, key: str, commands: Commands) -> None:
    with connection, suppress(OSError, EOFError, ValueError, TypeError):
        if not connection.poll(_TIMEOUT_S):
            return
        given_key, name, arguments = json.loads(connection.recv_bytes(_MAX_REQUEST_BYTES))
        if not hmac.compare_digest(given_key, key):
            return
        try:
            answer = {"result": commands[name](*arguments)}
        except StreamfiltError as problem:
            answer = {"error": str(problem), "exit_code": problem.exit_code}
        except Exception as problem:
            answer = {"error": f"unexpected {type(problem).__name__}: {problem}", "exit_code": 1}
        connection.send_bytes(json.dumps(answer).encode())


@contextmanager
def _registered(instance: Instance, folder: Path) -> Iterator[None]:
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
    """Return this user's runs, sorted by process id, and remove the files of dead ones."""
    folder = state_folder()
    if not (folder.is_dir() and _is_private(folder)):
        return []
    found = []
    for path in folder.glob("instance-*.json"):
        # A file that does not parse may be one that a run is just about to lock and fill.
        with suppress(OSError, ValueError, TypeError, KeyError):
            with path.open("rb") as file:
                record = json.load(file)
                instance = Instance(record["pid"], record.get("socket", ""), record.get("key", ""))
                held = _is_locked(file)
            if held or not _remove(path):
                found.append(instance)
            elif instance.socket and sys.platform != "win32":
                os.unlink(instance.socket)
                if Path(instance.socket).name == "socket":
                    Path(instance.socket).parent.rmdir()
    return sorted(found)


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


def find_instance(pid: int | None, port: int | None) -> Instance:
    """Return this user's only run, or the one with this process id or this panel's port."""
    running = running_instances()
    if not running:
        raise StreamfiltError(
            "no running instance was found for this user; "
            "start one with: streamfilt live --preset voice --virtual-mic"
        )
    chosen = [instance for instance in running if pid in (None, instance.pid)]
    if len(chosen) == 1 and port is None:
        return chosen[0]
    labels, ports = [], {}
    for instance in running:
        try:
            status = call(instance, "status", timeout_s=2)
        except StreamfiltError:
            labels.append(f"--pid {instance.pid} (no answer)")
            continue
        ports[instance] = status["control"] and int(status["control"].rpartition(":")[2])
        or_port = f" or --port {ports[instance]}" if ports[instance] else ""
        labels.append(f"--pid {instance.pid}{or_port} (input {status['input']})")
    chosen = [instance for instance in chosen if port in (None, ports.get(instance))]
    if len(chosen) == 1:
        return chosen[0]
    choices = ", ".join(labels)
    if chosen:
        raise UsageError(f"{len(chosen)} instances are running; choose one with {choices}")
    where = f"as process {pid}" if port is None else f"on port {port}"
    raise StreamfiltError(f"no instance is running {where}; there is {choices}")


def call(instance: Instance, name: str, *arguments: object, timeout_s: float = _TIMEOUT_S) -> Any:
    """Run a command in `instance`, and return its result or raise its error."""
    if not instance.socket:
        raise StreamfiltError(f"process {instance.pid} runs an earlier streamfilt; restart it")
    try:
        with Client(instance.socket) as connection:
            connection.send_bytes(json.dumps([instance.key, name, arguments]).encode())
            if not connection.poll(timeout_s):
                raise TimeoutError(f"nothing came in {timeout_s} s")
            answer = json.loads(connection.recv_bytes())
    except (OSError, EOFError, ValueError) as problem:
        reason = str(problem) or "it closed the connection"
        raise StreamfiltError(f"process {instance.pid} does not answer: {reason}") from None
    if "error" in answer:
        kind = ConfigError if answer["exit_code"] == ConfigError.exit_code else StreamfiltError
        raise kind(answer["error"])
    return answer["result"]
