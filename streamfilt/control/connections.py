"""Runs uvicorn on a thread, with a bound on how many connections there are and how long they idle.

uvicorn alone would keep a silent or stalled client for ever. Each costs a file descriptor, and the
supervisor needs those to reopen a device.
"""

import asyncio
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 128
PATIENCE_S = 10.0
_STOP_TIMEOUT_S = 0.5


class _ImpatientTransport:
    """Drops its connection once nothing has been written to it for `PATIENCE_S`.

    That one rule covers a request that never ends and a stream that nobody reads, because uvicorn
    stops writing while its buffer is full.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self.timer = self._loop.call_later(PATIENCE_S, transport.abort)

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self.timer.cancel()
            self.timer = self._loop.call_later(PATIENCE_S, self._transport.abort)
            self._transport.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _Connection(H11Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._impatient = _ImpatientTransport(transport)
        super().connection_made(cast(asyncio.Transport, self._impatient))
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._impatient.timer.cancel()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        """An event stream never finishes, so do not wait for it to."""
        self.transport.abort()


@contextmanager
def serving(app: ASGIApp, listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        app,
        http=_Connection,
        loop="asyncio",
        ws="none",
        lifespan="off",
        proxy_headers=False,
        server_header=False,
        # The terminal belongs to the meters, and no client may write to it.
        access_log=False,
        log_config=None,
        log_level="critical",
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="control", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(_STOP_TIMEOUT_S)
