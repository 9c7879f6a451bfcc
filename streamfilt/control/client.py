"""Finds a running service and talks to it, with the standard library alone."""

import json
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Any

from streamfilt.control.instances import Instance, running_instances
from streamfilt.errors import ConfigError, StreamfiltError, UsageError

_TIMEOUT_S = 10


def find_instance(port: int | None) -> Instance:
    """The one service that this user runs, or the one on `port`."""
    running = running_instances()
    if not running:
        raise StreamfiltError(
            "no running instance was found for this user; "
            "start one with: streamfilt live --cutoff 80 --control 8080"
        )
    chosen = [instance for instance in running if port in (None, instance.port)]
    if len(chosen) == 1:
        return chosen[0]
    choices = ", ".join(f"--port {i.port} (process {i.pid}, input {i.input})" for i in running)
    if chosen:
        raise UsageError(f"{len(chosen)} instances are running; choose one with {choices}")
    raise StreamfiltError(f"no instance is running on port {port}; there is {choices}")


def request(instance: Instance, method: str, path: str, body: object = None) -> Any:
    """The JSON answer to one request. Unlike urllib, this heeds no proxy and no redirect."""
    connection = HTTPConnection(instance.host, instance.port, timeout=_TIMEOUT_S)
    headers = {"Authorization": f"Bearer {instance.token}", "Content-Type": "application/json"}
    try:
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        answer = json.load(response)
    except (OSError, HTTPException, ValueError) as problem:
        raise StreamfiltError(
            f"the instance at {instance.address} (process {instance.pid}) "
            f"does not answer: {problem}"
        ) from None
    finally:
        connection.close()
    if response.status in (HTTPStatus.NOT_FOUND, HTTPStatus.UNPROCESSABLE_ENTITY):
        raise ConfigError(answer["error"])
    if response.status >= HTTPStatus.BAD_REQUEST:
        raise StreamfiltError(f"the instance at {instance.address} refused: {answer['error']}")
    return answer
