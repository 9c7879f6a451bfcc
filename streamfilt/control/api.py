"""The routes of the API and the panel. `Guards` must wrap them."""

import pathlib
import threading
from functools import partial
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Header, Path, Request
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from streamfilt import __version__
from streamfilt.config import Config, decode_json, dump_toml, load_preset
from streamfilt.config.limits import MAX_BYTES
from streamfilt.config.model import Model, parse
from streamfilt.config.presets import listed_presets, preset_names, preset_summary
from streamfilt.config.rules import Switch
from streamfilt.control import commands, metrics
from streamfilt.control.commands import DeviceChoice, LearnOptions
from streamfilt.control.events import EventFeed, EventStream
from streamfilt.control.graph import FrequencyResponse, frequency_response
from streamfilt.control.openapi import openapi_document, refuses, request_body, returns_config
from streamfilt.control.refusals import AsciiJson, refusal
from streamfilt.errors import ConfigError, DeviceError, FileError, Problem, StreamfiltError
from streamfilt.live import LiveFilter, Status
from streamfilt.live.status import State

# Not `mimetypes`: Windows often registers .js as plain text, which browsers refuse as a module.
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_FOLDER = pathlib.Path(__file__).with_name("panel")

# Listed once, so that no part of a request is ever used as a file name.
_PANEL_FILES = {"/": (_FOLDER / "index.html", "text/html")} | {
    f"/panel/{path.name}": (path, _MEDIA_TYPES[path.suffix])
    for path in _FOLDER.iterdir()
    if path.suffix in _MEDIA_TYPES
}
OPEN_PATHS = {"/healthz", *_PANEL_FILES}  # These need no token.

_STATUS_OF_ERROR = {
    commands.NoSuchStageError: HTTPStatus.NOT_FOUND,
    commands.StaleConfigError: HTTPStatus.PRECONDITION_FAILED,
    FileError: HTTPStatus.CONFLICT,
    DeviceError: HTTPStatus.SERVICE_UNAVAILABLE,
}


class Health(BaseModel):
    state: State


class Preset(BaseModel):
    name: str
    summary: str
    live: bool = Field(description="False if it uses automation, which needs a file.")
    listed: bool = Field(description="False for an example.")
    stages: list[dict[str, Any]]


class Monitor(Model):
    """What the output device plays."""

    removed: Annotated[bool, Switch("True plays only what the filter removes.")]


class Learned(BaseModel, extra="allow"):
    """The keys of 'streamfilt analyze --json', and the config before and after."""

    reasons: list[str]
    notes: list[str] = Field(description="What was set, removed, bypassed or kept.")
    previous: dict[str, Any] = Field(description="Send this to PUT /api/config to undo.")
    previous_etag: str
    config: dict[str, Any]


class MenuEntry(BaseModel):
    name: str
    value: str | int = Field(description="Send this to PUT /api/devices.")


class Saved(BaseModel):
    path: str
    warnings: list[str]


async def _live(request: Request) -> LiveFilter:
    live: LiveFilter = request.app.state.live
    return live


async def _read_body(request: Request) -> bytes:
    """Read the body, checking its size as it arrives: a chunked body declares no length."""
    data = bytearray()
    async for chunk in request.stream():
        data += chunk
        if len(data) > MAX_BYTES:
            raise HTTPException(413, "the request is larger than the limit of 1 MiB")
    return bytes(data)


RawBody = Annotated[bytes, Depends(_read_body)]


def _body(data: RawBody) -> object:
    return decode_json(data)


Filter = Annotated[LiveFilter, Depends(_live)]
Body = Annotated[object, Depends(_body)]
StageNumber = Annotated[int, Path(description="The stage, counted from 1.", examples=[1])]
IfMatch = Annotated[str | None, Header(description="Refuse unless this is the config's ETag.")]

_open = APIRouter(responses=refuses(403))
_guarded = APIRouter(responses=refuses(401, 403))


def _config_response(config: Config, status: int = HTTPStatus.OK) -> Response:
    return AsciiJson(config.to_data(), status, {"ETag": commands.etag_of(config)})


@_guarded.get("/api/status", response_model=Status)
def get_status(live: Filter) -> Response:
    """The state of the run, its devices, counts and levels."""
    return AsciiJson(vars(live.status()))


@_guarded.get("/api/config", responses=returns_config())
def get_config(live: Filter) -> Response:
    """The current config."""
    return _config_response(live.config)


@_guarded.put(
    "/api/config", responses=returns_config(412, 413, 422), openapi_extra=request_body("Config")
)
def put_config(live: Filter, data: Body, if_match: IfMatch = None) -> Response:
    """Replace the config. `live` must be left out, or be as it is."""
    return _config_response(commands.replace_config(live, data, if_match))


class _Toml(PlainTextResponse):
    media_type = "application/toml"


@_guarded.get("/api/config.toml", response_class=_Toml)
def download_config(live: Filter) -> Response:
    """The current config, as a file that `--config` accepts."""
    disposition = {"Content-Disposition": 'attachment; filename="streamfilt.toml"'}
    return _Toml(dump_toml(live.config_to_keep).encode(errors="replace"), headers=disposition)


@_guarded.post(
    "/api/stages",
    status_code=HTTPStatus.CREATED.value,
    responses=returns_config(412, 413, 422, status=201),
    openapi_extra=request_body("Stage"),
)
def add_stage(live: Filter, data: Body, if_match: IfMatch = None) -> Response:
    """Add a stage at the end of the chain."""
    return _config_response(commands.add_stage(live, data, if_match), HTTPStatus.CREATED)


@_guarded.patch(
    "/api/stages/{n}",
    responses=returns_config(404, 412, 413, 422),
    openapi_extra=request_body("StageChanges"),
)
def patch_stage(live: Filter, n: StageNumber, data: Body, if_match: IfMatch = None) -> Response:
    """Change some keys of a stage, and keep the rest."""
    return _config_response(commands.patch_stage(live, n, data, if_match))


@_guarded.delete("/api/stages/{n}", responses=returns_config(404, 412, 422))
def remove_stage(live: Filter, n: StageNumber, if_match: IfMatch = None) -> Response:
    """Remove a stage. Those after it move up."""
    return _config_response(commands.remove_stage(live, n, if_match))


@_guarded.post("/api/save", response_model=Saved, responses=refuses(409, 422))
def save(live: Filter) -> Response:
    """Write the filter, and devices chosen since the start, into the run's own config file."""
    return AsciiJson(commands.save(live))


@_guarded.get("/api/devices", response_model=dict[str, list[MenuEntry]])
def get_devices(live: Filter) -> Response:
    """The devices that can be chosen, under `output` and, unless it is fixed, `input`."""
    return AsciiJson(commands.device_menu(live))


@_guarded.put(
    "/api/devices",
    responses=returns_config(413, 422, 503),
    openapi_extra=request_body("DeviceChoice"),
)
def put_devices(live: Filter, data: Body) -> Response:
    """Switch to other devices. If they cannot be opened, the old ones come back."""
    return _config_response(commands.choose_devices(live, data))


@_guarded.get("/api/presets")
def get_presets() -> list[Preset]:
    """The presets. To use one, send its stages to PUT /api/config."""
    presets = {name: load_preset(name) for name in preset_names()}
    return [
        Preset(
            name=name,
            summary=preset_summary(name),
            live=not config.automation,
            listed=name in listed_presets(),
            stages=config.to_data()["stages"],
        )
        for name, config in presets.items()
    ]


@_guarded.post(
    "/api/learn",
    response_model=Learned,
    responses=refuses(409, 412, 413, 422, 503),
    openapi_extra=request_body("LearnOptions", required=False),
)
def learn(request: Request, live: Filter, body: RawBody, if_match: IfMatch = None) -> Response:
    """Listen to the input, then tune the highpass to the voice and add notches for any hum."""
    listening: threading.Lock = request.app.state.listening
    if not listening.acquire(blocking=False):
        raise HTTPException(HTTPStatus.CONFLICT, "Learn is already listening; wait for it to end")
    try:
        config, answer = commands.learn(live, decode_json(body) if body else {}, if_match)
    finally:
        listening.release()
    return AsciiJson(
        answer | {"config": config.to_data()}, headers={"ETag": commands.etag_of(config)}
    )


@_guarded.put(
    "/api/monitor",
    response_model=Status,
    responses=refuses(413, 422),
    openapi_extra=request_body("Monitor"),
)
def put_monitor(live: Filter, data: Body) -> Response:
    """Choose what the output plays. A recording and the virtual microphone are not affected."""
    live.monitor_removed = parse(Monitor, "the request", data).removed
    return get_status(live)


@_guarded.get("/api/response", responses=refuses(503))
def get_response(live: Filter) -> FrequencyResponse:
    """The filter's curve at the running sample rate."""
    status = live.status()
    if not (status.sample_rate and status.channels):
        raise HTTPException(HTTPStatus.SERVICE_UNAVAILABLE, "the sample rate is not known yet")
    return frequency_response(live.config, live.resolve, status.sample_rate, status.channels)


@_guarded.get("/api/events", status_code=200, response_class=EventStream, responses=refuses(429))
async def get_events(request: Request) -> Response:
    """Server-sent events: `config` at first and at each change, `status` and `spectra` always."""
    return EventStream(request.app.state.feed)


@_guarded.get("/metrics", response_class=PlainTextResponse)
def get_metrics(live: Filter) -> Response:
    """The status in Prometheus's text format."""
    text = metrics.metrics_text(live.status(), live.revision)
    return Response(text.encode(errors="replace"), media_type=metrics.MEDIA_TYPE)


_HEALTH_ROUTE: dict[str, Any] = {
    "path": "/healthz",
    "response_model": Health,
    "responses": {503: {"model": Health, "description": "No audio is running."}},
    "openapi_extra": {"security": [{}]},
}


@_open.head(**_HEALTH_ROUTE, name="head_health")
@_open.get(**_HEALTH_ROUTE)
def get_health(live: Filter) -> Response:
    """200 while audio runs. It needs no token."""
    state = live.status().state
    status = HTTPStatus.OK if state == "running" else HTTPStatus.SERVICE_UNAVAILABLE
    return AsciiJson({"state": state}, status)


def _allowed_methods(path: str) -> str:
    """List the methods of every route with this path; Starlette lists only the first route's."""
    routes = [
        r
        for r in (*_guarded.routes, *_open.routes)
        if isinstance(r, APIRoute) and r.path_regex.match(path)
    ]
    return ", ".join(method for route in routes for method in route.methods or ()) or "GET"


async def _refuse(request: Request, problem: Exception) -> Response:
    if isinstance(problem, HTTPException) and problem.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
        allowed = _allowed_methods(request.scope["path"])
        return refusal(405, f"this route takes {allowed}", headers={"Allow": allowed})
    if isinstance(problem, HTTPException):
        return refusal(problem.status_code, problem.detail)
    for kind, status in _STATUS_OF_ERROR.items():
        if isinstance(problem, kind):
            return refusal(status, str(problem))
    if isinstance(problem, ConfigError):
        return refusal(422, str(problem), problem.problems)
    if isinstance(problem, RequestValidationError):  # The stage's number is all that FastAPI reads.
        message = "a stage's number must be a whole number, counted from 1"
        return refusal(422, message, [Problem(("stages",), message)])
    return refusal(500, f"unexpected {type(problem).__name__}: {problem}")


async def _send_file(content: bytes, media_type: str, _request: Request) -> Response:
    return Response(content, media_type=media_type)


def _panel_routes() -> list[Route]:
    return [
        Route(url, partial(_send_file, path.read_bytes(), media_type), include_in_schema=False)
        for url, (path, media_type) in _PANEL_FILES.items()
    ]


def build_app(live: LiveFilter) -> FastAPI:
    kinds: list[Any] = [HTTPException, StreamfiltError, RequestValidationError, Exception]
    app = FastAPI(
        title="streamfilt",
        version=__version__,
        routes=list(_panel_routes()),
        exception_handlers=dict.fromkeys(kinds, _refuse),
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        # Disabled because both pages load their scripts from a CDN.
        docs_url=None,
        redoc_url=None,
    )
    app.state.live, app.state.feed = live, EventFeed(live)
    app.state.listening = threading.Lock()
    app.include_router(_guarded)
    app.include_router(_open)
    app.openapi = lambda: openapi_document(app, DeviceChoice, LearnOptions, Monitor)  # type: ignore[method-assign]
    return app
