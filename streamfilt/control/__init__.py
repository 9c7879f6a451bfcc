"""Control of a live run, from the terminal and over HTTP. Only HTTP loads FastAPI and uvicorn."""

from streamfilt.control.server import ControlServer

__all__ = ["ControlServer"]
