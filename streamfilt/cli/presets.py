"""`streamfilt presets`: list the presets, or print one."""

import click

from streamfilt.cli.messages import print_data
from streamfilt.config.presets import listed_presets, preset_summary, preset_text


@click.command()
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the presets, or print one to copy and edit.

    Use a preset with --preset NAME, or with preset = "NAME" in a job.

    \b
    Examples:
      streamfilt presets
      streamfilt presets voice > my-voice.toml
    """
    if name is not None:
        print_data(preset_text(name).removesuffix("\n"))
        return
    names = listed_presets()
    width = max(map(len, names)) + 2
    for preset in names:
        print_data(f"{preset:{width}}{preset_summary(preset)}")
