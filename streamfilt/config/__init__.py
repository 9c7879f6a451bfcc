"""What the user wants: frozen models, and reading them from TOML, YAML and JSON."""

from importlib import import_module
from typing import TYPE_CHECKING

from streamfilt.config.automation import Automation
from streamfilt.config.document import Config, ConfigLike, as_config, parse_config
from streamfilt.config.io_settings import Live, Output, Resample
from streamfilt.config.loading import decode_json, dump_toml, load_config, load_preset
from streamfilt.config.stages import (
    AdaptiveHighpass,
    Bandpass,
    Bandstop,
    Gain,
    Highpass,
    Lowpass,
    Notch,
    PassFilter,
    Sections,
    Stage,
)

if TYPE_CHECKING:
    from streamfilt.config.jobs import Job
    from streamfilt.config.presets import preset_names
else:

    def __getattr__(name: str) -> object:
        # Most runs need neither module, and start-up time matters.
        if module := {"Job": "jobs", "preset_names": "presets"}.get(name):
            return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "AdaptiveHighpass",
    "Automation",
    "Bandpass",
    "Bandstop",
    "Config",
    "ConfigLike",
    "Gain",
    "Highpass",
    "Job",
    "Live",
    "Lowpass",
    "Notch",
    "Output",
    "PassFilter",
    "Resample",
    "Sections",
    "Stage",
    "as_config",
    "decode_json",
    "dump_toml",
    "load_config",
    "load_preset",
    "parse_config",
    "preset_names",
]
