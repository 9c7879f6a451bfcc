"""`ControlServer`: takes a port, then serves a live filter on it from a thread."""

import os
import socket
from contextlib import ExitStack
from typing import TYPE_CHECKING, Self
from urllib.parse import quote

from streamfilt.control import instances
from streamfilt.control.address import is_loopback, listen, local_address, parse_address
from streamfilt.errors import UsageError
from streamfilt.extras import require_extra

if TYPE_CHECKING:
    from streamfilt.live import LiveFilter

_SAFE_TOKEN_LENGTH = 16


class ControlServer:
    """The API and the panel at `[HOST:]PORT`.

    Entering takes the port, so that a taken one is reported before any audio starts.
    `warnings` holds what the user should hear of once `serve` has returned.
    """

    def __init__(self, address: str) -> None:
        require_extra("control", "--control")
        self.warnings: list[str] = []
        self._asked = parse_address(address)
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._token = self._choose_token()
        self._listener = self._cleanup.enter_context(listen(self._asked))
        self._address = local_address(self._listener)
        self._exposed = not is_loopback(self._listener.getsockname()[0])
        if self._exposed:
            self._warn_of_exposure()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._cleanup.close()

    @property
    def panel_url(self) -> str:
        """The token rides in the fragment, which browsers never send."""
        return f"http://{self._address}/#token={quote(self._token, safe='')}"

    def serve(self, live: "LiveFilter") -> None:
        """Answer requests about `live` until the context ends."""
        from streamfilt.control.api import build_app
        from streamfilt.control.connections import serving
        from streamfilt.control.guards import Guards

        app = Guards(build_app(live), self._token, self._host_names(), any_ip=self._exposed)
        self._cleanup.enter_context(serving(app, self._listener))
        source = live.status().input or "default"
        instance = instances.Instance(*self._address, self._token, os.getpid(), source)
        try:
            self._cleanup.enter_context(instances.announced(instance))
        except OSError as problem:
            self.warnings.append(
                f"'streamfilt status' and 'set' will not find this run: {problem}; "
                "point XDG_STATE_HOME at a folder of your own"
            )

    def _choose_token(self) -> str:
        given = os.environ.get("STREAMFILT_TOKEN")
        if token := (given or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise UsageError(
                    "STREAMFILT_TOKEN holds characters that an HTTP header cannot carry; "
                    "use ASCII letters, digits and punctuation"
                )
            return token
        if given is not None:
            self.warnings.append("STREAMFILT_TOKEN is empty, so a generated token is in force")
        try:
            return instances.kept_token()
        except OSError:  # `serve` warns about the folder.
            return instances.new_token()

    def _host_names(self) -> set[str]:
        names = [self._asked.host, *os.environ.get("STREAMFILT_HOSTS", "").split(",")]
        if self._exposed:
            machine = socket.gethostname()
            names += [machine, f"{machine.partition('.')[0]}.local"]
        return {name.strip().lower() for name in names} - {""}

    def _warn_of_exposure(self) -> None:
        self.warnings.append(
            f"other machines can reach the control API on {self._asked.host}, and plain HTTP shows "
            "the token to the network; for TLS, listen on 127.0.0.1 behind a reverse proxy "
            "(see docs/control.md)"
        )
        if len(self._token) < _SAFE_TOKEN_LENGTH:
            self.warnings.append(
                "STREAMFILT_TOKEN is short enough to guess; "
                f"use {_SAFE_TOKEN_LENGTH} or more random characters"
            )
