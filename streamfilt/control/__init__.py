"""The HTTP API and the panel of a live run. FastAPI and uvicorn load only when a server starts."""

from streamfilt.control.server import ControlServer

__all__ = ["ControlServer"]
