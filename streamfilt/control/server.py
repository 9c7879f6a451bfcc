"""`ControlServer`: opens a live filter to the terminal's commands, and to HTTP if asked."""

import os
import socket
import threading
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

from streamfilt.control import instances
from streamfilt.control.address import Address, is_loopback, listen, local_address, parse_address
from streamfilt.errors import UsageError
from streamfilt.extras import require_extra

if TYPE_CHECKING:
    from streamfilt.live import LiveFilter

_SAFE_TOKEN_LENGTH = 16


class ControlServer:
    """Lets `streamfilt status`, `set`, `save` and `panel` reach a `LiveFilter`, and serves HTTP.

    Use it in a `with` block. Entering binds the port, so that a port in use is reported before
    any audio starts. HTTP requests need the token in STREAMFILT_TOKEN, or else a generated one.

    Parameters
    ----------
    address : str or None
        "PORT" or "HOST:PORT". The host defaults to 127.0.0.1, and port 0 picks a free port.
        With None, no port is opened until `streamfilt panel` asks, and no extra is needed.

    Attributes
    ----------
    warnings : list of str
        Warnings for the user. The list is complete once `serve` has returned.

    Raises
    ------
    UsageError
        If the address is not valid, or the `control` extra is not installed.
    StreamfiltError
        On entering, if the port cannot be bound.

    Examples
    --------
    >>> from streamfilt import Highpass, LiveFilter
    >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
    >>> with ControlServer("0") as server, live:
    ...     server.serve(live)
    ...     print(server.panel_url)
    http://127.0.0.1:.../#token=...
    """

    def __init__(self, address: str | None) -> None:
        if address is not None:
            require_extra("control", "the panel")
        self.warnings: list[str] = []
        self._bind = parse_address("0" if address is None else address)
        self._wants_port = address is not None
        self._address: Address | None = None
        self._opening = threading.Lock()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self._wants_port:
            self._open_port()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._cleanup.close()

    @property
    def panel_url(self) -> str:
        """The panel's link. The token is in the fragment, which browsers never send."""
        if self._address is None:
            raise UsageError("there is no panel, because the address is None")
        return f"http://{self._address}/#token={quote(self._token, safe='')}"

    def serve(self, live: "LiveFilter") -> None:
        """Start answering requests on background threads, until the `with` block ends.

        Parameters
        ----------
        live : LiveFilter
            The run to show and control.
        """
        from streamfilt.control import commands

        if self._wants_port:
            self._serve_http(live)
        by_name: instances.Commands = {
            "status": lambda: self._status(live),
            "patch_stage": lambda *data: commands.patch_stage(live, *data).to_data(),
            "choose_devices": lambda data: commands.choose_devices(live, data).to_data(),
            "save": lambda path: commands.save(live, path),
            "panel": lambda: self._panel(live),
        }
        try:
            self._cleanup.enter_context(instances.answering(by_name))
        except OSError as problem:
            self.warnings.append(
                f"'streamfilt status' and 'set' will not find this run: {problem}; "
                "point XDG_STATE_HOME at a folder of your own"
            )

    def _status(self, live: "LiveFilter") -> dict[str, Any]:
        config = live.config
        return vars(live.status()) | {
            "config": config.to_data(),
            "resolved_stages": live.resolve(config).to_data()["stages"],
            "pid": os.getpid(),
            "control": self._address and str(self._address),
        }

    def _panel(self, live: "LiveFilter") -> str:
        with self._opening:
            if self._address is None:
                require_extra("control", "the panel")
                self._open_port()
                self._serve_http(live)
        return self.panel_url

    def _open_port(self) -> None:
        self._token = self._choose_token()
        self._listener = self._cleanup.enter_context(listen(self._bind))
        self._address = local_address(self._listener)
        self._exposed = not is_loopback(self._listener.getsockname()[0])
        if self._exposed:
            self._warn_of_exposure()

    def _serve_http(self, live: "LiveFilter") -> None:
        from streamfilt.control.api import build_app
        from streamfilt.control.connections import serving
        from streamfilt.control.guards import Guards

        app = Guards(build_app(live), self._token, self._host_names(), any_ip=self._exposed)
        self._cleanup.enter_context(serving(app, self._listener))

    def _choose_token(self) -> str:
        given = os.environ.get("STREAMFILT_TOKEN")
        if token := (given or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise UsageError(
                    "STREAMFILT_TOKEN has characters that are not valid in an HTTP header; "
                    "use ASCII letters, digits and punctuation"
                )
            return token
        if given is not None:
            self.warnings.append("STREAMFILT_TOKEN is empty, so a generated token is used")
        try:
            return instances.stored_token()
        except OSError:  # `serve` warns about the folder.
            return instances.new_token()

    def _host_names(self) -> set[str]:
        names = [self._bind.host, *os.environ.get("STREAMFILT_HOSTS", "").split(",")]
        if self._exposed:
            machine = socket.gethostname()
            names += [machine, f"{machine.partition('.')[0]}.local"]
        return {name.strip().lower() for name in names} - {""}

    def _warn_of_exposure(self) -> None:
        self.warnings.append(
            f"other machines can reach the control API on {self._bind.host}, and plain HTTP shows "
            "the token to the network; for TLS, listen on 127.0.0.1 behind a reverse proxy "
            "(see docs/control.md)"
        )
        if len(self._token) < _SAFE_TOKEN_LENGTH:
            self.warnings.append(
                "STREAMFILT_TOKEN is short enough to guess; "
                f"use {_SAFE_TOKEN_LENGTH} or more random characters"
            )
