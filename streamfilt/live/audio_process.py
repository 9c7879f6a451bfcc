"""The parent's handle on one audio process. No call blocks for long if the child hangs."""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from queue import SimpleQueue
from typing import TypeVar

from streamfilt.errors import DeviceError, StreamfiltError
from streamfilt.live.devices import Device
from streamfilt.live.protocol import CrashError, send

T = TypeVar("T")

_LOG = logging.getLogger("streamfilt.live")
WORKER = ("-m", "streamfilt.live.child.worker")
_REPLY_TIMEOUT_S = 15.0
_POLL_S = 0.01
_EXIT_TIMEOUT_S, _KILL_TIMEOUT_S = 0.7, 0.2
# Limits the child to 50 updates a second, since each one competes with the callback for the GIL.
# The interval is just over the default fade, which an update would have to wait for anyway.
_PLAN_INTERVAL_S = 0.021


class AudioProcess:
    """Create and close it in one thread: Linux kills the child when its creating thread ends.

    `on_reply` is called from another thread when the child has answered, failed or ended.
    """

    def __init__(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._cancelled = cancelled
        self.on_reply: Callable[[], None] = lambda: None
        self.memory = _new_memory()
        try:
            self._child = _spawn(self.memory)
        except OSError as problem:
            self._close_memory()
            raise DeviceError(f"cannot start the audio process: {problem}") from problem
        self._replies: SimpleQueue[object] = SimpleQueue()
        self._outbox: dict[type, object] = {}
        self._closing = False
        self._changed = threading.Condition()
        for job in self._read, self._write, self._log_output:
            threading.Thread(target=job, name="streamfilt-pipe", daemon=True).start()

    def ask(self, message: object, answer: type[T]) -> T:
        """Send a message and wait for the answer, or raise the child's error."""
        self.update(message)
        self.wait_until(lambda: not self._replies.empty())
        return self._next_reply(answer)

    def wait_until(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _REPLY_TIMEOUT_S
        while not condition():
            if self._cancelled() or time.monotonic() > deadline:
                raise DeviceError("the audio system is not responding; try restarting its server")
            time.sleep(_POLL_S)

    def update(self, message: object) -> None:
        """Send a message to the child, replacing any of its type that is still queued."""
        with self._changed:
            self._outbox[type(message)] = message
            self._changed.notify()

    def check(self) -> None:
        """Raise an error if the child has failed or ended."""
        if not self._replies.empty():
            self._next_reply(type(None))

    def close(self, broken: bool = False) -> None:
        """End the child. A `broken` child has probably hung, so it is killed sooner."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        try:
            self._child.wait(_KILL_TIMEOUT_S if broken else _EXIT_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._child.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):  # Stuck in a driver.
                self._child.wait(_KILL_TIMEOUT_S)
        self._close_memory()

    def _close_memory(self) -> None:
        if isinstance(self.memory, int):
            os.close(self.memory)

    def _next_reply(self, kind: type[T]) -> T:
        reply = self._replies.get()
        if isinstance(reply, StreamfiltError):
            raise reply
        assert isinstance(reply, kind)
        return reply

    def _write(self) -> None:
        assert self._child.stdin
        with contextlib.suppress(OSError), self._child.stdin as pipe:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._outbox or self._closing)
                    if self._closing:
                        return
                    message = self._outbox.pop(next(iter(self._outbox)))
                send(pipe, message)
                time.sleep(_PLAN_INTERVAL_S)

    def _log_output(self) -> None:
        if self._child.stderr:
            with self._child.stderr as pipe:
                for line in pipe:
                    _LOG.debug("audio process: %s", line.decode(errors="replace").rstrip())

    def _read(self) -> None:
        assert self._child.stdout
        with contextlib.suppress(EOFError, pickle.UnpicklingError), self._child.stdout as pipe:
            while True:
                self._replies.put(pickle.load(pipe))
                self.on_reply()
        code = self._child.wait()
        how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
        self._replies.put(CrashError(f"the audio process {how}"))
        self.on_reply()


def list_portaudio_devices() -> list[Device]:
    """List the current devices, in a new process because PortAudio scans only at start-up."""
    with contextlib.closing(AudioProcess()) as process:
        return process.ask(None, list)


def _new_memory() -> int | str:
    """Create an empty handle for `SharedAudio`. It must exist early for the child to inherit it."""
    if sys.platform == "win32":
        return f"streamfilt-{uuid.uuid4().hex}"
    import fcntl

    create = getattr(os, "memfd_create", None)  # macOS lacks it.
    with open(create("streamfilt"), "rb") if create else tempfile.TemporaryFile() as file:
        # Avoid descriptors 0 to 2: they are free in some daemons, but the child replaces them.
        return fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, 3)


def child_environment() -> dict[str, str]:
    """Return the variables with which another interpreter imports what this one does."""
    search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}


def _spawn(memory: int | str) -> subprocess.Popen[bytes]:
    # Not multiprocessing, which would run the caller's script again.
    return subprocess.Popen(
        [sys.executable, "-P", *WORKER, str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE if _LOG.isEnabledFor(logging.DEBUG) else subprocess.DEVNULL,
        env=child_environment(),
        pass_fds=[memory] if isinstance(memory, int) else [],
        # Keep the terminal's Ctrl-C away from the child. The parent stops it.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
