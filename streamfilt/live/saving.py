"""Replaces a config file in one step, so that no crash or full disk leaves half a config."""

import os

from streamfilt.config import Config
from streamfilt.config.faults import from_source
from streamfilt.config.limits import MAX_BYTES
from streamfilt.config.saving import new_contents, updated_contents
from streamfilt.errors import ConfigError, FileError
from streamfilt.files.staging import StagedFile


def write_config(name: str, config: Config, chosen: set[str]) -> None:
    """Write the filter of `config` into a file, with the `chosen` keys of its [live] table."""
    try:
        status = os.stat(name) if os.path.exists(name) else None
        if status and not (os.path.isfile(name) and os.access(name, os.W_OK)):
            raise FileError(f"{name} is not a file that can be written; save to another one")
        if status and status.st_size:
            with open(name, "rb") as file:
                old = file.read(MAX_BYTES + 1)
            devices = {key: getattr(config.live, key) for key in sorted(chosen)}
            contents = updated_contents(name, old, config, devices)
        else:
            contents = new_contents(name, config)
        with StagedFile(os.path.realpath(name), overwrite=bool(status), replaces=status) as staged:
            with open(staged.file.fileno(), "wb", closefd=False) as file:
                file.write(contents)
            staged.publish()
    except ConfigError as error:
        raise from_source(f"cannot save to {name}", error) from None
    except OSError as error:
        raise FileError(f"cannot save to {name}: {error.strerror or error}") from None
