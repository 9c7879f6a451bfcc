"""The OpenAPI document, built from the routes and the config's own models."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel

from streamfilt.config import Config
from streamfilt.config.stages import STAGE_TYPES
from streamfilt.control.refusals import Refusal

Document = dict[str, Any]

_REFERENCE = "#/components/schemas/{model}"
_REFUSALS = {
    401: "The token is missing or wrong.",
    403: "The Host or the Origin is not this service's.",
    404: "There is no such stage.",
    409: "Learn is already listening, or the config file cannot be written.",
    412: "The config no longer has the ETag in If-Match.",
    413: "The body is larger than 1 MiB.",
    422: "The change is not valid at the running sample rate. Nothing was changed.",
    429: "Too many event streams are open.",
    503: "The audio is not running, or a device cannot be opened.",
}


def _reference(model: str) -> Document:
    return {"$ref": _REFERENCE.format(model=model)}


def _json(model: str) -> Document:
    return {"content": {"application/json": {"schema": _reference(model)}}}


def request_body(model: str, required: bool = True) -> Document:
    """Document a body by hand: routes read their own, within the config's limits."""
    return {"requestBody": {"required": required, **_json(model)}}


def refuses(*statuses: int) -> dict[int | str, Document]:
    return {status: {"description": _REFUSALS[status], **_json("Refusal")} for status in statuses}


def returns_config(*refusals: int, status: int = 200) -> dict[int | str, Document]:
    etag = {"description": "For If-Match.", "schema": {"type": "string"}}
    config = {"description": "The current config.", "headers": {"ETag": etag}, **_json("Config")}
    return refuses(*refusals) | {status: config}


def openapi_document(app: FastAPI, *bodies: type[BaseModel]) -> Document:
    document = get_openapi(title=app.title, version=app.version, routes=app.routes)
    refusal = Refusal.model_json_schema(ref_template=_REFERENCE)
    document["components"]["schemas"] |= refusal.pop("$defs") | {"Refusal": refusal}
    document["components"]["schemas"] |= _config_schemas()
    document["components"]["schemas"] |= {
        body.__name__: body.model_json_schema() for body in bodies
    }
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    return document


def _config_schemas() -> Document:
    config = Config.model_json_schema(ref_template=_REFERENCE)
    schemas: Document = config.pop("$defs")
    del config["properties"]["jobs"], schemas["Job"]  # They name files, so the API has none.
    names = [model.__name__ for model in STAGE_TYPES.values()]
    forms: dict[str, list[Document]] = {}
    for name in names:
        for key, form in schemas[name]["properties"].items():
            bare = {word: value for word, value in form.items() if word != "default"}
            if bare not in forms.setdefault(key, [{"type": "null"}]):
                forms[key].insert(-1, bare)
    changes = {
        "description": "Some keys of a stage. Null resets a key.",
        "type": "object",
        "properties": {key: {"anyOf": choices} for key, choices in forms.items()},
        "additionalProperties": False,
        "examples": [{"cutoff_hz": 120, "order": 8}],
    }
    stage = {
        "anyOf": [_reference(name) for name in names],
        "examples": [{"type": "notch", "frequency_hz": 50}],
    }
    return schemas | {"Config": config, "Stage": stage, "StageChanges": changes}
