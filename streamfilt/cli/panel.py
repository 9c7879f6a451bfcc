"""`streamfilt panel`: start the panel of a live run, and print its link."""

import click

from streamfilt.cli.messages import print_data
from streamfilt.cli.status import instance_options

_START_TIMEOUT_S = 60  # The run has to import the web server first.


@click.command("panel")
@instance_options
def command(pid: int | None, port: int | None) -> None:
    """Start a live run's panel if needed, and print its link.

    It listens on a free port of this machine alone, until the run ends. For a fixed port, use
    'live --control', or control under [live].

    \b
    Examples:
      streamfilt panel
      xdg-open "$(streamfilt panel)"
    """
    from streamfilt.control.instances import call, find_instance

    print_data(call(find_instance(pid, port), "panel", timeout_s=_START_TIMEOUT_S))
