"""`streamfilt save`: write the filter of a live run into its config."""

import os

import click

from streamfilt.cli.messages import say, warn
from streamfilt.cli.status import instance_options
from streamfilt.errors import UsageError


@click.command("save")
@click.argument("path", metavar="[FILE]", required=False)
@instance_options
def command(path: str | None, pid: int | None, port: int | None) -> None:
    """Write the filter of a live run into its config, or into FILE.

    Devices chosen with 'set' or the panel are written too. The file's comments and its other
    settings stay.

    \b
    Examples:
      streamfilt save
      streamfilt save voice.toml
    """
    from streamfilt.control.instances import call, find_instance

    if path in ("", "-"):
        raise UsageError(f"FILE is {path!r}; give a file's name, or leave it out")
    saved = call(find_instance(pid, port), "save", path and os.path.abspath(path))
    say(f"saved {path or saved['path']}")
    for warning in saved["warnings"]:
        warn(warning)
