"""JSON answers, and the one shape in which every request is refused."""

import json
from collections.abc import Iterable, Mapping

from pydantic import BaseModel, Field
from starlette.responses import JSONResponse, Response

from streamfilt.errors import Problem


class AsciiJson(JSONResponse):
    """Escapes all that is not ASCII: a file's name may hold bytes that UTF-8 cannot carry."""

    def render(self, content: object) -> bytes:
        return json.dumps(content, separators=(",", ":")).encode() + b"\n"


class Fault(BaseModel):
    path: list[str | int] = Field(description='In the config, as in ["stages", 0, "cutoff_hz"].')
    message: str


class Refusal(BaseModel):
    """Why nothing was done. `error` has a line for each fault."""

    error: str
    problems: list[Fault]


def refusal(
    status: int,
    message: str,
    problems: Iterable[Problem] = (),
    headers: Mapping[str, str] | None = None,
) -> Response:
    body = {"error": message, "problems": [problem._asdict() for problem in problems]}
    return AsciiJson(body, status, headers)
