"""`streamfilt service`: run a config at every login, as a systemd user service."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamfilt.cli.messages import say, warn
from streamfilt.errors import FileError, StreamfiltError, UsageError

if TYPE_CHECKING:
    from streamfilt.config import Config

_HEADER = "# Written by 'streamfilt service install', which replaces it."

_UNIT = """\
{header}
[Unit]
Description=streamfilt {kind}
After=pipewire-pulse.service pulseaudio.service
StartLimitIntervalSec=0

[Service]
# The colon turns off the expansion of variables.
ExecStart=:{command}
{reload}\
# Signal only the main process, which finishes or removes the files that it is writing.
KillMode=mixed
SuccessExitStatus=130
# Wait for a device or folder that is absent at login, but give up on a bad config.
Restart=on-failure
RestartSec=3
RestartPreventExitStatus=2

[Install]
WantedBy=default.target
"""


def _unit_name(_context: click.Context, _option: click.Parameter, name: str | None) -> str:
    if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        raise UsageError(f"--name is {name!r}; use up to 64 letters, digits, - and _")
    return f"streamfilt-{name}.service" if name else "streamfilt.service"


_name_option = click.option(
    "--name",
    "unit",
    metavar="NAME",
    callback=_unit_name,
    help="Use streamfilt-NAME.service, to have more than one service.",
)


@click.group("service")
def command() -> None:
    """Run a config at every login, as a systemd user service.

    A config with [[jobs]] runs as 'streamfilt run --watch', and any other as 'streamfilt live'.

    \b
    Examples:
      streamfilt service install --config microphone.toml
      streamfilt service install --config pipeline.toml --name inbox
      streamfilt service status
      streamfilt service remove
    """


@command.command()
@click.option("-c", "--config", "path", metavar="FILE", required=True, help="The config to run.")
@_name_option
@click.option("--overwrite", is_flag=True, help="Replace a unit file that you wrote yourself.")
def install(path: str, unit: str, overwrite: bool) -> None:
    """Write the service's unit file, enable it and start it."""
    from streamfilt.config import load_config

    _require_systemd()
    config = load_config(path)
    text = _unit_text(path, config)
    file = _unit_file(unit)
    if os.path.lexists(file) and not (overwrite or _is_ours(file)):
        raise FileError(f"{file} was not written by streamfilt; add --overwrite, or use --name")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.unlink(missing_ok=True)  # It may be a link to a file elsewhere.
    file.write_text(text, encoding="utf-8")
    say(f"wrote {file}")
    _warn_of_feedback(path, config)
    _systemctl("enable", unit)
    _systemctl("daemon-reload")
    _systemctl("restart", unit)
    say(f"started {unit}; to follow its messages: journalctl --user -u {unit} -f")


@command.command()
@_name_option
def status(unit: str) -> None:
    """Show the service's state and last messages. Exits with 1 unless it is running."""
    _installed_file(unit)
    if subprocess.run(["systemctl", "--user", "--no-pager", "status", unit]).returncode:
        click.get_current_context().exit(1)


@command.command()
@_name_option
def remove(unit: str) -> None:
    """Stop the service and delete its unit file. The config stays."""
    file = _installed_file(unit)
    if not _is_ours(file):
        raise FileError(
            f"{file} was not written by streamfilt, so it is kept; "
            f"to turn it off: systemctl --user disable --now {unit}"
        )
    _systemctl("stop", unit)
    _systemctl("disable", unit)
    file.unlink()
    _systemctl("daemon-reload")
    say(f"removed {file}")


def _warn_of_feedback(path: str, config: "Config") -> None:
    live = config.live
    output = "none" if live.output is None and live.virtual_mic else live.output
    harmless = re.search(r"(?i)^none$|head(phone|set)|ear(phone|bud)", str(output or ""))
    if config.jobs or live.virtual_speaker or harmless:
        return
    where = "the default output" if output is None else f"the output '{output}'"
    way_out = "add virtual_mic = true" if output is None else "remove output, and use virtual_mic"
    warn(
        f"{path} plays the microphone through {where} at every login, and speakers will howl; "
        f"for calls, {way_out} under [live]"
    )


def _unit_text(path: str, config: "Config") -> str:
    if not os.path.isfile(path):
        raise UsageError(f"{path} is not a regular file; save the config, and give that file")
    # Links are not resolved: a virtual environment's Python is one, and a config may be too.
    path = os.path.abspath(path)
    if config.jobs:
        kind, arguments, reload = "pipeline", ["run", "--watch", path], ""
    else:
        kind, arguments = "live filter", ["live", "--config", path]
        reload = "ExecReload=kill -HUP $MAINPID\n"
    # -P keeps a folder named streamfilt in the home folder from being imported.
    words = [sys.executable, "-P", "-m", "streamfilt", *arguments]
    if re.search(r"""["'\\]""", sys.executable):  # systemd refuses these in a program's path.
        words.insert(0, "env")
    return _UNIT.format(
        header=_HEADER, kind=kind, command=" ".join(map(_quote, words)), reload=reload
    )


def _quote(word: str) -> str:
    """Quote one word of a command line, as systemd.syntax(7) describes."""
    if re.fullmatch(r"[A-Za-z0-9_./-]+", word):
        return word
    escaped = "".join(
        character
        if character.isprintable() and character not in '"\\'
        else "".join(f"\\x{byte:02x}" for byte in os.fsencode(character))
        for character in word
    )
    return f'"{escaped.replace("%", "%%")}"'


def _unit_file(unit: str) -> Path:
    folder = os.environ.get("XDG_CONFIG_HOME", "")
    return Path(folder if os.path.isabs(folder) else Path.home() / ".config", "systemd/user", unit)


def _installed_file(unit: str) -> Path:
    _require_systemd()
    if not (file := _unit_file(unit)).exists():
        raise StreamfiltError(
            f"{unit} is not installed; install it with: streamfilt service install --config FILE"
        )
    return file


def _is_ours(file: Path) -> bool:
    return file.is_file() and file.read_bytes().startswith(_HEADER.encode())


def _require_systemd() -> None:
    if shutil.which("systemctl") is None:
        raise UsageError(
            "'streamfilt service' needs systemd, and systemctl was not found; add 'streamfilt "
            "live' or 'streamfilt run --watch' to your system's login items instead"
        )


def _systemctl(*arguments: str) -> None:
    words = ["systemctl", "--user", *arguments]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    if done.returncode:
        reason = " ".join(done.stderr.split()).rstrip(".") or f"exit code {done.returncode}"
        raise StreamfiltError(
            f"'{' '.join(words)}' failed: {reason}; "
            "run this command in your own login session, without sudo"
        )
