"""The panel's files. They are listed once, so no part of a request ever becomes a file's name."""

from functools import partial
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

# Not `mimetypes`: Windows often registers .js as plain text, which browsers refuse as a module.
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_FOLDER = Path(__file__).with_name("panel")

PANEL_FILES = {"/": (_FOLDER / "index.html", "text/html")} | {
    f"/panel/{path.name}": (path, _MEDIA_TYPES[path.suffix])
    for path in _FOLDER.iterdir()
    if path.suffix in _MEDIA_TYPES
}


async def _send(content: bytes, media_type: str, _request: Request) -> Response:
    return Response(content, media_type=media_type)


def panel_routes() -> list[Route]:
    return [
        Route(url, partial(_send, path.read_bytes(), media_type), include_in_schema=False)
        for url, (path, media_type) in PANEL_FILES.items()
    ]
