"""The event stream: status, spectra and the config, as server-sent events.

Nothing is queued: a stream asks for the current state once it has sent the previous one. So a slow
client skips events, all clients share one computation, and without clients nothing is computed.
Reading the spectra keeps the run awake.
"""

import asyncio
import json
import secrets
import time
from http import HTTPStatus
from typing import TYPE_CHECKING, NamedTuple

from starlette.concurrency import run_in_threadpool
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from streamfilt.control.commands import etag_of
from streamfilt.control.graph import SpectrumMeter, frequency_response
from streamfilt.control.refusals import refusal

if TYPE_CHECKING:
    from streamfilt.config import Config
    from streamfilt.live import LiveFilter

MAX_STREAMS = 16
_INTERVAL_S = 0.05


class _Snapshot(NamedTuple):
    config: bytes
    readings: bytes
    expires_at: float


def _event(name: str, data: object) -> bytes:
    return f"event: {name}\ndata: {json.dumps(data, separators=(',', ':'))}\n\n".encode()


class EventFeed:
    """The current state of `live`, encoded once for all streams."""

    def __init__(self, live: "LiveFilter") -> None:
        self.streams = 0
        self._live = live
        self._run = secrets.token_hex(8)  # Tells a panel that the run was restarted.
        self._lock = asyncio.Lock()
        self._snapshot = _Snapshot(b"", b"", -float("inf"))
        self._last_filter: object = None
        self._meter: SpectrumMeter | None = None

    async def snapshot(self) -> _Snapshot:
        async with self._lock:
            if time.monotonic() >= self._snapshot.expires_at:
                self._snapshot = await run_in_threadpool(self._take)
            return self._snapshot

    def _take(self) -> _Snapshot:
        began = time.monotonic()
        status, config_event = self._live.status(), self._snapshot.config
        readings = _event("status", vars(status))
        if status.sample_rate and status.channels:
            config, audio = self._live.config, (status.sample_rate, status.channels)
            if (current := (config, self._live.resolve(config), audio)) != self._last_filter:
                config_event, self._last_filter = self._config_event(config, *audio), current
            if status.state == "running":
                readings += self._spectra_event(status.sample_rate)
        # With very many channels or stages, slow down instead of taking a whole core.
        return _Snapshot(
            config_event, readings, began + max(_INTERVAL_S, 2 * (time.monotonic() - began))
        )

    def _spectra_event(self, sample_rate: int) -> bytes:
        if self._meter is None or self._meter.sample_rate != sample_rate:
            self._meter = SpectrumMeter(sample_rate)
        meter = self._meter
        before, after = self._live.recent_audio(meter.frames)
        spectra = {
            "frequencies_hz": meter.frequencies_hz.round(2).tolist(),
            "input_db": meter.levels_db(before).round(1).tolist(),
            "output_db": meter.levels_db(after).round(1).tolist(),
        }
        return _event("spectra", spectra)

    def _config_event(self, config: "Config", sample_rate: int, channels: int) -> bytes:
        response = frequency_response(config, self._live.resolve, sample_rate, channels)
        data = {"config": config.to_data(), "etag": etag_of(config), "run": self._run}
        return _event("config", data | {"response": response.model_dump()})


class EventStream(Response):
    """One client's stream. It counts against `MAX_STREAMS` until the connection ends."""

    media_type = "text/event-stream"

    def __init__(self, feed: EventFeed, status_code: int = HTTPStatus.OK) -> None:
        self._feed = feed
        self.status_code = status_code
        self.background = None
        self.init_headers({"X-Accel-Buffering": "no"})  # Stops nginx from buffering the events.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._feed.streams >= MAX_STREAMS:
            message = f"{MAX_STREAMS} event streams are open already; close a panel"
            await refusal(HTTPStatus.TOO_MANY_REQUESTS, message)(scope, receive, send)
            return
        self._feed.streams += 1
        disconnected = asyncio.create_task(_wait_for_disconnect(receive))
        try:
            start = {"status": self.status_code, "headers": self.raw_headers}
            await send({"type": "http.response.start", **start})
            sent_config = b""
            while not disconnected.done():
                config, readings, expires_at = await self._feed.snapshot()
                body = readings if config == sent_config else config + readings
                sent_config = config
                await send({"type": "http.response.body", "body": body, "more_body": True})
                await asyncio.wait([disconnected], timeout=expires_at - time.monotonic())
        finally:
            self._feed.streams -= 1
            disconnected.cancel()


async def _wait_for_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
