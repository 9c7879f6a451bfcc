"""Runs uvicorn on a thread, with a bound on how many connections there are and how long they idle.

uvicorn alone would keep a silent or stalled client for ever. Each costs a file descriptor, and the
supervisor needs those to reopen a device.
"""

import asyncio
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, cast

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 128
IDLE_TIMEOUT_S = 10.0
_STOP_TIMEOUT_S = 0.5


class _TimeoutTransport:
    """Drops its connection once nothing has been written to it for `IDLE_TIMEOUT_S`.

    That one rule covers a request that never ends and a stream that nobody reads, because uvicorn
    stops writing while its buffer is full. It does not apply while `is_working()` is true.
    """

    def __init__(self, transport: asyncio.Transport, is_working: Callable[[], bool]) -> None:
        self._transport = transport
        self._is_working = is_working
        self._start_timer()

    def _start_timer(self) -> None:
        self.timer = asyncio.get_running_loop().call_later(IDLE_TIMEOUT_S, self._time_out)

    def _time_out(self) -> None:
        if self._is_working():
            self._start_timer()
        else:
            self._transport.abort()

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self.timer.cancel()
            self._start_timer()
            self._transport.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _Connection(H11Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._with_timeout = _TimeoutTransport(transport, self._is_working)
        super().connection_made(cast(asyncio.Transport, self._with_timeout))
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def _is_working(self) -> bool:
        """Return whether the client is waiting for a slow route, such as Learn."""
        request = self.cycle
        if request is None or self.flow.write_paused:
            return False
        return not (request.more_body or request.response_started)

    def connection_lost(self, exc: Exception | None) -> None:
        self._with_timeout.timer.cancel()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        """Close at once, because an event stream never finishes."""
        self.transport.abort()


class _Server(uvicorn.Server):
    """Waits to be stopped. uvicorn's own loop wakes up ten times a second to check."""

    def __init__(self, config: uvicorn.Config, stopping: "Future[None]") -> None:
        super().__init__(config)
        self._stopping = stopping

    async def main_loop(self) -> None:
        await asyncio.wrap_future(self._stopping)


@contextmanager
def serving(app: ASGIApp, listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        app,
        http=_Connection,
        ws="none",
        lifespan="off",
        proxy_headers=False,
        server_header=False,
        # Logging would disturb the meters, and let a client write to the terminal.
        access_log=False,
        log_config=None,
        log_level="critical",
    )
    stopping: Future[None] = Future()
    server = _Server(config, stopping)

    def run() -> None:
        # Windows's default loop closes the listener if a client resets while it is being accepted.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(server.serve([listener]))

    thread = threading.Thread(target=run, name="control", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set_result(None)
        thread.join(_STOP_TIMEOUT_S)
