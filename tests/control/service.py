"""Real services on loopback, for the control tests, the benchmark and the README's picture."""

import contextlib
import dataclasses
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from unittest import mock
from urllib.parse import unquote

import httpx

from streamfilt import Highpass, LiveFilter
from streamfilt.control import ControlServer
from tests.support import COMMAND, ROOT, wait_until

VOICE = ROOT / "samples" / "voice.wav"
ON_FILE = ("--input", VOICE, "--output", "none")
ON_RIG = ("--input", "rig", "--output", "rig")

# Without these Chromium makes network requests at every start.
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
]


class Client(httpx.Client):
    """Talks to the service whose panel is at `link`, with its token."""

    def __init__(self, link):
        self.link = link
        self.url, _, token = link.partition("/#token=")
        self.token = unquote(token)
        self.port = int(self.url.rpartition(":")[2])
        headers = {"Authorization": f"Bearer {self.token}"}
        limits = httpx.Limits(keepalive_expiry=1)  # Well before the server closes an idle one.
        super().__init__(
            base_url=self.url, headers=headers, limits=limits, trust_env=False, timeout=30
        )

    def config(self):
        return self.get("/api/config").raise_for_status().json()

    def stage(self, number=1):
        return self.config()["stages"][number - 1]

    def status(self):
        return self.get("/api/status").raise_for_status().json()

    def use(self, *stages):
        self.put("/api/config", json={"stages": stages}).raise_for_status()

    def anonymous(self, method, path, **options):
        return httpx.request(method, self.url + path, trust_env=False, timeout=30, **options)

    def events(self):
        """(name, data) for ever. The stream ends when the generator is closed."""
        with self.stream("GET", "/api/events") as response:
            for line in response.raise_for_status().iter_lines():
                if line.startswith("event: "):
                    name = line.removeprefix("event: ")
                elif line:
                    yield name, json.loads(line.removeprefix("data: "))

    def raw_request(self, line, *headers):
        """A connected socket that has sent the head of a request, and read nothing."""
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.settimeout(30)
        connection.connect(("127.0.0.1", self.port))
        head = [f"{line} HTTP/1.1", "Host: localhost", f"Authorization: Bearer {self.token}"]
        connection.sendall("\r\n".join([*head, *headers, "", ""]).encode())
        return connection


@contextlib.contextmanager
def started(*arguments, env=None, command=COMMAND):
    """Run `streamfilt live`. Gives its process, with a `log`, once commands can reach it."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        with log.open("w") as file:
            process = subprocess.Popen(
                [*command, "live", *map(str, arguments)],
                env=env or private_env(folder),
                cwd=ROOT,
                stdout=file,
                stderr=file,
            )

        def is_up():
            if process.poll() is not None:
                raise RuntimeError(f"the service did not start:\n{log.read_text()}")
            return "running:" in log.read_text()

        process.log = log
        try:
            wait_until(is_up, 90)
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            finally:
                process.kill()


@contextlib.contextmanager
def running(*arguments, env=None, port=0):
    """Run `streamfilt live --control`. Gives a `Client`, with the `process` and its `log`."""
    with started(*arguments, "--control", port, env=env) as process:
        link = wait_until(lambda: re.search(r"(http://\S+)\n", process.log.read_text()))[1]
        with Client(link) as client:
            client.process, client.log = process, process.log
            yield client


@contextlib.contextmanager
def reachable(live):
    """Let the terminal's commands reach `live`, with no flag. It need not be started."""
    with contextlib.ExitStack() as stack, ControlServer(None) as server:
        stack.callback(live.stop)
        server.serve(live)
        yield live


def private_env(folder):
    """An environment that sees none of the user's own instances, nor they its."""
    env = {key: value for key, value in os.environ.items() if key != "STREAMFILT_TOKEN"}
    return env | {"XDG_STATE_HOME": str(folder)}


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_OFFLINE
        )
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def serving(live, folder, port=0, **variables):
    """Serve `live` from this process, with the environment's `variables` set. Gives a `Client`."""
    with contextlib.ExitStack() as stack:
        with mock.patch.dict(os.environ, private_env(folder) | variables, clear=True):
            server = stack.enter_context(ControlServer(str(port)))
            server.serve(live)
        client = stack.enter_context(Client(server.panel_url))
        client.warnings = server.warnings
        yield client


TWO_CLOCKS = {
    "sample_rate": 44100,
    "output_sample_rate": 48000,
    "drift_ppm": -123.44,
    "latency_ms": None,
}


def reporting(live, **fields):
    """Make `live` report these status fields, in a `with` block."""
    status = live.status
    return mock.patch.object(
        live, "status", side_effect=lambda: dataclasses.replace(status(), **fields)
    )


def looping(path=VOICE):
    """A `LiveFilter` that needs no sound card."""
    return LiveFilter(Highpass(cutoff_hz=80), input_file=path, output="none")
